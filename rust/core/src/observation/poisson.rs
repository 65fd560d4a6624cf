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
    tilt: Tilt<L, S::N>,
    /// Whether the site has been expanded for this sample, if only for another mode.
    warm: bool,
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
            tilt: Tilt::new(shape.n()),
            warm: false,
        }
    }

    #[inline(always)]
    pub fn read(&mut self, sample: &Sample<L, S::M>) {
        outlined!(L, {
            let (table, mut total) = (&*LOG_FACTORIALS, L::zero());
            for counts in sample.values.flat() {
                for (total, &count) in total.lanes_mut().iter_mut().zip(counts.lanes()) {
                    *total +=
                        table.get(count as u32 as usize).copied().unwrap_or_else(|| lgamma(count + 1.0));
                }
            }
            (self.log_factorials, self.warm) = (total, false);
        })
    }

    /// Sets `per_channel` to `C_c · matrix · C_cᵀ`, and `product` to `C · matrix`.
    #[inline(always)]
    fn project(&mut self, readout: &Readout<L, S>, matrix: &Square<L, S::N>) {
        outlined!(L, {
            self.product.set_product(&readout.matrix, matrix);
            for c in 0..self.rates.rows() {
                let mut sum = L::zero();
                for a in 0..matrix.rows() {
                    sum = self.product[(c, a)].mul_add(readout.matrix[(c, a)], sum);
                }
                self.per_channel[c] = sum;
            }
        })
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
            self.rates.set_product(&readout.matrix, centre);
            let (m, n) = (self.rates.rows(), centre.rows());
            let (rates, surplus) = (self.rates.flat_mut(), &mut self.surplus.flat_mut()[..m]);
            let (offsets, variances) = (&readout.offset.flat()[..m], &self.per_channel.flat()[..m]);
            let (counts, seen) = (&sample.values.flat()[..m], &sample.seen.flat()[..m]);
            let (widest, mut constant) = (L::splat(WIDEST_LOG_RATE), self.log_factorials);
            // Three short loops let the processor overlap more exponentials than one long one would.
            for c in 0..m {
                let log_rate = rates[c] + offsets[c];
                constant -= counts[c] * log_rate;
                rates[c] = widest.min((-widest).max(log_rate + variances[c].half()));
            }
            for c in 0..m {
                rates[c] = seen[c] * rates[c].exp();
            }
            let (product, matrix) = (self.product.flat_mut(), readout.matrix.flat());
            for c in 0..m {
                let rate = rates[c];
                constant = rate.mul_add(L::one() - variances[c].half(), constant);
                surplus[c] = counts[c] - rate;
                for a in centre.row_indices(0) {
                    product[c * n + a] = rate * matrix[c * n + a];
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
        peak: &mut Gaussian<L, S::N>,
        site: &mut Site<L, S::N>,
    ) {
        outlined!(L, {
            // Modes' peaks are close, so the last one's site gives a good first step for nothing.
            peak.mean.set(if self.warm { &site.centre } else { &prior.mean });
            for step in 0..MOST_NEWTON_STEPS {
                if step > 0 || !self.warm {
                    self.expand(sample, readout, &peak.mean, None, site);
                }
                self.tilt.apply(&prior.mean, &prior.cov, site);
                self.step.set_difference(&self.tilt.tilted.mean, &peak.mean);
                // Convergence is quadratic, so the error left is about the square of this.
                if !L::splat(1e-5).any_less(self.take_step(sample, readout, &mut peak.mean)) {
                    break;
                }
            }
            self.warm = true;
        })
    }

    /// Adds to `mean` as much of `step` as is trusted. Returns the whole step's largest change in a log-rate.
    #[inline(always)]
    fn take_step(
        &mut self,
        sample: &Sample<L, S::M>,
        readout: &Readout<L, S>,
        mean: &mut Vector<L, S::N>,
    ) -> L {
        self.per_channel.set_product(&readout.matrix, &self.step);
        let (mut rise, mut fall) = (L::zero(), L::zero());
        let (changes, seen) = (self.per_channel.flat(), sample.seen.flat());
        for c in self.rates.row_indices(0) {
            let change = seen[c] * changes[c];
            (rise, fall) = (rise.max(change), fall.min(change));
        }
        mean.add_scaled(L::splat(LONGEST_RISE) / L::splat(LONGEST_RISE).max(rise), &self.step);
        rise.max(-fall)
    }

    /// Moves `anchor` toward `state`. A wide law raises the rates, which narrow the next one, so full steps
    /// would oscillate. If log-rates have variances up to v, a share `1 / (1 + v/2)` cancels that to first order.
    #[inline(always)]
    pub fn approach(
        &mut self,
        sample: &Sample<L, S::M>,
        readout: &Readout<L, S>,
        anchor: &mut Gaussian<L, S::N>,
        state: &Gaussian<L, S::N>,
    ) {
        self.step.set_difference(&state.mean, &anchor.mean);
        self.take_step(sample, readout, &mut anchor.mean);
        let mut widest = L::zero();
        for cov in [&anchor.cov, &state.cov] {
            self.project(readout, cov);
            for c in self.rates.row_indices(0) {
                widest = widest.max(sample.seen[c] * self.per_channel[c]);
            }
        }
        let share = (L::one() + widest.half()).recip();
        anchor.cov.scale(L::one() - share);
        anchor.cov.add_scaled(share, &state.cov);
    }

    /// The curvature is `Σ_c rate_c C_cᵀ C_c`, so it moves with the centre through the rates.
    #[inline(always)]
    pub fn add_centre_gradient(
        &mut self,
        readout: &Readout<L, S>,
        second: &Square<L, S::N>,
        slope: &mut Vector<L, S::N>,
    ) {
        outlined!(L, {
            self.project(readout, second);
            for c in 0..self.rates.rows() {
                self.per_channel[c] *= self.rates[c];
            }
            slope.add_product(L::splat(-0.5), readout.matrix.t(), &self.per_channel);
        })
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
        outlined!(L, {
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
        })
    }
}
