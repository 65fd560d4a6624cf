//! Poisson counts with a log link: channel c costs `exp(η) − x η + ln x!` at `η = C_c y + d_c`.

use std::sync::LazyLock;

use libm::lgamma;

use super::{Exposure, Readout, Sample};
use crate::dims::Shape;
use crate::lanes::Lane;
use crate::law::Gaussian;
use crate::matrix::{Matrix, Square, Vector};
use crate::quadratic::{Site, Tilt};

/// Log-rates are held within this, so that a wild state stays finite.
const WIDEST_LOG_RATE: f64 = 100.0;
/// Newton's method is trusted to raise a log-rate by this much at once.
const LONGEST_RISE: f64 = 2.0;
const MOST_NEWTON_STEPS: usize = 120;

static LOG_FACTORIALS: LazyLock<Vec<f64>> =
    LazyLock::new(|| (0..1024).map(|x| lgamma(f64::from(x + 1))).collect());

pub struct Counts<L: Lane, S: Shape> {
    log_factorials: L,
    /// At the last expansion: each channel's rate, and its count minus its rate. Both are 0 where missing.
    rates: Vector<L, S::M>,
    surplus: Vector<L, S::M>,
    per_channel: Vector<L, S::M>,
    product: Matrix<L, S::M, S::N>,
    step: Vector<L, S::N>,
}

impl<L: Lane, S: Shape> Counts<L, S> {
    #[inline(always)]
    pub fn new(shape: S) -> Self {
        Self {
            log_factorials: L::zero(),
            rates: Vector::vector(shape.m()),
            surplus: Vector::vector(shape.m()),
            per_channel: Vector::vector(shape.m()),
            product: Matrix::zeros(shape.m(), shape.n()),
            step: Vector::vector(shape.n()),
        }
    }

    #[inline(always)]
    pub fn read(&mut self, sample: &Sample<L, S::M>) {
        let (table, mut total) = (&*LOG_FACTORIALS, L::zero());
        for counts in sample.values.flat() {
            for (total, &count) in total.lanes_mut().iter_mut().zip(counts.lanes()) {
                *total += table.get(count as usize).copied().unwrap_or_else(|| lgamma(count + 1.0));
            }
        }
        self.log_factorials = total;
    }

    /// Sets `per_channel` to `C_c · matrix · C_cᵀ`, and `product` to `C · matrix`.
    #[inline(always)]
    fn project(&mut self, readout: &Readout<L, S>, matrix: &Square<L, S::N>) {
        self.product.set_product(&readout.matrix, matrix);
        for c in 0..self.rates.rows() {
            let mut sum = L::zero();
            for a in 0..matrix.rows() {
                sum = self.product[(c, a)].mul_add(readout.matrix[(c, a)], sum);
            }
            self.per_channel[c] = sum;
        }
    }

    /// Sets the Taylor expansion at `centre`; or with `cov`, the site that matches the mean cost under
    /// `N(centre, cov)`.
    #[inline(always)]
    pub fn expand(
        &mut self,
        sample: &Sample<L, S::M>,
        readout: &Readout<L, S>,
        centre: &Vector<L, S::N>,
        cov: Option<&Square<L, S::N>>,
        site: &mut Site<L, S::N>,
    ) {
        outlined!(L, {
            match cov {
                Some(cov) => self.project(readout, cov),
                None => self.per_channel.clear(),
            }
            self.surplus.set_product(&readout.matrix, centre);
            let (widest, mut constant) = (L::splat(WIDEST_LOG_RATE), self.log_factorials);
            for c in 0..self.rates.rows() {
                let (log_rate, lift) = (self.surplus[c] + readout.offset[c], self.per_channel[c].half());
                let rate = sample.seen[c] * widest.min((-widest).max(log_rate + lift)).exp();
                constant += rate * (L::one() - lift) - sample.values[c] * log_rate;
                (self.rates[c], self.surplus[c]) = (rate, sample.values[c] - rate);
                for a in 0..centre.rows() {
                    self.product[(c, a)] = rate * readout.matrix[(c, a)];
                }
            }
            site.centre.set(centre);
            site.cost.curvature.set_product(readout.matrix.t(), &self.product);
            site.cost.slope.set_product(readout.matrix.t(), &self.surplus);
            site.cost.constant = constant;
        });
    }

    /// Sets `peak.mean` to the most probable state given `prior` and the sample, by damped Newton steps.
    #[inline(always)]
    pub fn find_peak(
        &mut self,
        sample: &Sample<L, S::M>,
        readout: &Readout<L, S>,
        prior: &Gaussian<L, S::N>,
        tilt: &mut Tilt<L, S::N>,
        peak: &mut Gaussian<L, S::N>,
        site: &mut Site<L, S::N>,
    ) {
        peak.mean.set(&prior.mean);
        for _ in 0..MOST_NEWTON_STEPS {
            self.expand(sample, readout, &peak.mean, None, site);
            tilt.apply(&prior.mean, &prior.cov, site);
            self.step.set_difference(&tilt.tilted.mean, &peak.mean);
            self.per_channel.set_product(&readout.matrix, &self.step);
            let (mut rise, mut change) = (L::splat(LONGEST_RISE), L::zero());
            for c in 0..self.rates.rows() {
                rise = rise.max(sample.seen[c] * self.per_channel[c]);
                change = change.max(sample.seen[c] * self.per_channel[c].abs());
            }
            peak.mean.add_scaled(L::splat(LONGEST_RISE) / rise, &self.step);
            // Convergence is quadratic, so the error left is about the square of this.
            if !L::splat(1e-5).any_less(change) {
                break;
            }
        }
    }

    /// The curvature is `Σ_c rate_c C_cᵀ C_c`, so it moves with the centre through the rates.
    #[inline(always)]
    pub fn add_centre_gradient(
        &mut self,
        readout: &Readout<L, S>,
        second: &Square<L, S::N>,
        slope: &mut Vector<L, S::N>,
    ) {
        self.project(readout, second);
        for c in 0..self.rates.rows() {
            self.per_channel[c] *= self.rates[c];
        }
        slope.add_product(L::splat(-0.5), readout.matrix.t(), &self.per_channel);
    }

    /// Adds the gradient in C and d through the last expansion, which was a Taylor one or a mean.
    #[inline(always)]
    pub fn add_gradient(
        &mut self,
        readout: &Readout<L, S>,
        centre: &Vector<L, S::N>,
        exposure: &Exposure<L, S::N>,
        taylor: bool,
        gradient: &mut Readout<L, S>,
    ) {
        self.project(readout, &exposure.second);
        // A mean's rates hold the second moment already.
        self.per_channel.scale(L::splat(if taylor { 0.5 } else { 0.0 }));
        self.per_channel.add_product(L::one(), &readout.matrix, &exposure.first);
        for c in 0..self.rates.rows() {
            let pull = exposure.mass * self.surplus[c] - self.rates[c] * self.per_channel[c];
            gradient.offset[c] += pull;
            for a in 0..centre.rows() {
                gradient.matrix[(c, a)] += pull * centre[a] + self.surplus[c] * exposure.first[a]
                    - self.rates[c] * self.product[(c, a)];
            }
        }
    }
}
