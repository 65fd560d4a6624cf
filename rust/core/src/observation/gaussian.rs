//! Gaussian noise, with missing channels and known extra variances.
//!
//! With `e = x − C y₀ − d` about a centre y₀, and R cut down to the channels seen, a sample costs
//! `½ δᵀ CᵀR⁻¹C δ − δᵀ CᵀR⁻¹e + ½ eᵀR⁻¹e + ½ ln|2πR|` at `y = y₀ + δ`.

use std::f64::consts::TAU;

use super::{Exposure, Readout, Sample};
use crate::dims::{Dim, Shape};
use crate::inverse::invert;
use crate::lanes::Lane;
use crate::matrix::{Matrix, Square, Vector};
use crate::model::Parameters;
use crate::quadratic::Quadratic;

pub struct Noise<L: Lane, S: Shape> {
    /// The sample's cost in the current mode, without `normaliser`.
    pub misfit: Quadratic<L, S::N>,
    /// `½ ln|2πR|`
    pub normaliser: L,
    /// The same two for a scale of 1.
    unscaled: (Quadratic<L, S::N>, L),
    scales: Scales<L, S::K>,
    /// Nearly C's pseudo-inverse. It only chooses the centre, so it need not be exact.
    anchor: Matrix<L, S::N, S::M>,
    independent: Independent<L, S::M>,
    correlated: Option<Correlated<L, S::M>>,
    residual: Vector<L, S::M>,
    /// R⁻¹e and R⁻¹C
    weighted: Vector<L, S::M>,
    gain: Matrix<L, S::M, S::N>,
    /// The cell's exposure with the precision's scale applied, and its mass without.
    exposure: Exposure<L, S::N>,
    plain_mass: L,
    spread: Matrix<L, S::M, S::N>,
}

/// Each mode's noise is s R.
struct Scales<L: Lane, K: Dim> {
    mode: usize,
    inverse: Vector<L, K>,
    half_log: Vector<L, K>,
    /// In ln s.
    gradient: Vector<L, K>,
}

struct Independent<L: Lane, M: Dim> {
    variance: Vector<L, M>,
    inverse: Vector<L, M>,
    normaliser: Vector<L, M>,
    /// For the current sample; 0 where it is missing.
    precision: Vector<L, M>,
    gradient: Vector<L, M>,
}

struct Correlated<L: Lane, M: Dim> {
    cov: Square<L, M>,
    inverse: Square<L, M>,
    half_log_det: L,
    precision: Square<L, M>,
    gradient: Square<L, M>,
    work: Square<L, M>,
}

impl<L: Lane, M: Dim> Independent<L, M> {
    #[inline(always)]
    fn new(m: M, variances: Option<&[f64]>) -> Self {
        let zero = Vector::vector(m);
        let [mut variance, mut inverse, mut normaliser] = [zero.clone(), zero.clone(), zero.clone()];
        for (c, &value) in variances.unwrap_or_default().iter().enumerate() {
            variance[c] = L::splat(value);
            inverse[c] = L::splat(1.0 / value);
            normaliser[c] = L::splat((TAU * value).ln() / 2.0);
        }
        Self { variance, inverse, normaliser, precision: zero.clone(), gradient: zero }
    }

    /// Sets the precision and returns the normaliser.
    #[inline(always)]
    fn read(&mut self, sample: &Sample<L, M>, extra: &[L]) -> L {
        let mut total = L::zero();
        for c in 0..self.variance.rows() {
            let (inverse, normaliser) = if extra.is_empty() {
                (self.inverse[c], self.normaliser[c])
            } else {
                let variance = self.variance[c] + sample.seen[c].if_equal(L::one(), extra[c], L::zero());
                (L::one() / variance, (L::splat(TAU) * variance).ln().half())
            };
            self.precision[c] = sample.seen[c] * inverse;
            total = sample.seen[c].mul_add(normaliser, total);
        }
        total
    }
}

impl<L: Lane, M: Dim> Correlated<L, M> {
    #[inline(always)]
    fn new(m: M, values: &[f64]) -> Self {
        let zero = Square::square(m);
        let [mut cov, mut inverse, mut work] = [zero.clone(), zero.clone(), zero.clone()];
        cov.splat(values, 0);
        work.set(&cov);
        let half_log_det = invert(&mut work, &mut inverse).half_log(L::one());
        Self { cov, inverse, half_log_det, precision: zero.clone(), gradient: zero, work }
    }

    /// Sets the precision and returns the normaliser.
    #[inline(always)]
    fn read(&mut self, sample: &Sample<L, M>, extra: &[L]) -> L {
        let Sample { seen, count, .. } = sample;
        let (m, any) = (seen.rows(), count.min(L::one()));
        let constant = *count * L::splat(TAU.ln() / 2.0);
        if extra.is_empty() && !count.any_differs(any * L::splat(m as f64)) {
            self.precision.set_scaled(any, &self.inverse);
            return any.mul_add(self.half_log_det, constant);
        }
        // A missing channel gets a row and a column of the identity, which leave the others' inverse alone.
        for a in 0..m {
            for b in 0..m {
                self.work[(a, b)] = seen[a] * seen[b] * self.cov[(a, b)];
            }
            let known = if extra.is_empty() { L::zero() } else { extra[a] };
            self.work[(a, a)] += seen[a].if_equal(L::one(), known, L::one());
        }
        let half_log_det = invert(&mut self.work, &mut self.precision).half_log(L::one());
        for a in 0..m {
            self.precision[(a, a)] *= seen[a];
        }
        half_log_det + constant
    }
}

impl<L: Lane, S: Shape> Noise<L, S> {
    #[inline(always)]
    pub fn new(shape: S, readout: &Readout<L, S>, parameters: &Parameters) -> Self {
        let (n, m, cov) = (shape.n(), shape.m(), &parameters.noise_cov[..]);
        let zero = Vector::vector(shape.k());
        let mut scales = Scales { mode: 0, inverse: zero.clone(), half_log: zero.clone(), gradient: zero };
        for mode in shape.k().indices(0) {
            let scale = parameters.noise_scales[mode];
            (scales.inverse[mode], scales.half_log[mode]) =
                (L::splat(1.0 / scale), L::splat(scale.ln() / 2.0));
        }
        let (mut gram, mut inverse, mut anchor) = (Square::square(n), Square::square(n), Matrix::zeros(n, m));
        let diagonal = cov.len() == m.len();
        // A precise channel must be matched closely, or its cost at the centre would swamp the rest.
        let mut weighted = readout.matrix.clone();
        for (entry, value) in weighted.flat_mut().iter_mut().enumerate() {
            *value *= L::splat(1.0 / cov[entry / n.len() * if diagonal { 1 } else { m.len() + 1 }]);
        }
        gram.set_product(weighted.t(), &readout.matrix);
        gram.add_diagonal(weighted.dot(&readout.matrix).mul_add(L::splat(1e-10), L::splat(1e-30)));
        invert(&mut gram, &mut inverse);
        anchor.set_product(&inverse, weighted.t());
        Self {
            misfit: Quadratic::new(n),
            normaliser: L::zero(),
            unscaled: (Quadratic::new(n), L::zero()),
            scales,
            anchor,
            independent: Independent::new(m, diagonal.then_some(cov)),
            correlated: if S::M::SINGLE || diagonal { None } else { Some(Correlated::new(m, cov)) },
            residual: Vector::vector(m),
            weighted: Vector::vector(m),
            gain: Matrix::zeros(m, n),
            exposure: Exposure::new(n),
            plain_mass: L::zero(),
            spread: Matrix::zeros(m, n),
        }
    }

    #[inline(always)]
    pub fn set_own(&mut self, gain: L, factor: L) {
        self.anchor.scale(gain.recip());
        self.scales.inverse.scale(factor.recip());
        for mode in self.scales.half_log.row_indices(0) {
            self.scales.half_log[mode] += factor.ln().half();
        }
    }

    /// The gradient in the logarithm of the factor.
    #[inline(always)]
    pub fn undo_own(&mut self, factor: L) -> L {
        self.scales.inverse.scale(factor);
        let mut total = L::zero();
        for mode in self.scales.gradient.row_indices(0) {
            total += self.scales.gradient[mode];
        }
        total
    }

    #[inline(always)]
    pub fn read(
        &mut self,
        sample: &Sample<L, S::M>,
        extra: &[L],
        readout: &Readout<L, S>,
        centre: &mut Vector<L, S::N>,
    ) {
        let Self { residual, weighted, gain, unscaled: (misfit, normaliser), .. } = self;
        for c in 0..residual.rows() {
            residual[c] = sample.seen[c] * (sample.values[c] - readout.offset[c]);
        }
        centre.set_product(&self.anchor, &*residual);
        residual.add_product(-L::one(), &readout.matrix, &*centre);
        match &mut self.correlated {
            Some(correlated) if !S::M::SINGLE => {
                *normaliser = correlated.read(sample, extra);
                weighted.set_product(&correlated.precision, &*residual);
                gain.set_product(&correlated.precision, &readout.matrix);
            }
            _ => {
                *normaliser = self.independent.read(sample, extra);
                for c in 0..residual.rows() {
                    weighted[c] = self.independent.precision[c] * residual[c];
                    for a in 0..centre.rows() {
                        gain[(c, a)] = self.independent.precision[c] * readout.matrix[(c, a)];
                    }
                }
            }
        }
        misfit.curvature.set_product(readout.matrix.t(), &*gain);
        misfit.slope.set_product(readout.matrix.t(), &*weighted);
        misfit.constant = residual.dot(weighted).half();
    }

    /// `seen` counts the sample's channels.
    #[inline(always)]
    pub fn set_mode(&mut self, mode: usize, seen: L) {
        self.scales.mode = mode;
        self.misfit.set_scaled(self.scales.inverse[mode], &self.unscaled.0);
        self.normaliser = seen.mul_add(self.scales.half_log[mode], self.unscaled.1);
    }

    /// Gathers an exposure to the site whose precision is `scale` times the current mode's.
    #[inline(always)]
    pub fn expose(&mut self, exposure: &Exposure<L, S::N>, scale: L, seen: L) {
        let (Quadratic { curvature, slope, constant }, mode) = (&self.misfit, self.scales.mode);
        let misfit =
            *constant * exposure.mass - slope.dot(&exposure.first) + curvature.dot(&exposure.second).half();
        self.scales.gradient[mode] += scale * misfit - seen.half() * exposure.mass;
        let scale = scale * self.scales.inverse[mode];
        self.plain_mass += exposure.mass;
        self.exposure.mass = scale.mul_add(exposure.mass, self.exposure.mass);
        self.exposure.first.add_scaled(scale, &exposure.first);
        self.exposure.second.add_scaled(scale, &exposure.second);
    }

    /// Turns the gathered exposure (M₀, M₁, M₂) into gradients, and returns ∂d. With `a = R⁻¹e` and `B = R⁻¹C`:
    ///
    /// ```text
    /// ∂d = M₀ a − B M₁     U = a M₁ᵀ − B M₂     ∂C = ∂d y₀ᵀ + U     ∂R = ½ (∂d aᵀ − U Bᵀ − M₀ R⁻¹)
    /// ```
    #[inline(always)]
    pub fn add_gradient(
        &mut self,
        centre: &Vector<L, S::N>,
        gradient: &mut Readout<L, S>,
    ) -> &Vector<L, S::M> {
        let Self { residual: pull, weighted, gain, spread, exposure, .. } = self;
        pull.set_scaled(exposure.mass, weighted);
        pull.add_product(-L::one(), &*gain, &exposure.first);
        spread.set_product(&*weighted, exposure.first.t());
        spread.add_product(-L::one(), &*gain, &exposure.second);
        gradient.offset.add(pull);
        gradient.matrix.add(spread);
        gradient.matrix.add_product(L::one(), &*pull, centre.t());
        match &mut self.correlated {
            Some(Correlated { gradient, precision, .. }) if !S::M::SINGLE => {
                gradient.add_product(L::splat(0.5), &*pull, weighted.t());
                gradient.add_product(L::splat(-0.5), &*spread, gain.t());
                gradient.add_scaled(-self.plain_mass.half(), precision);
            }
            _ => {
                for c in 0..pull.rows() {
                    let mut sum = pull[c] * weighted[c] - self.plain_mass * self.independent.precision[c];
                    for a in 0..centre.rows() {
                        sum -= spread[(c, a)] * gain[(c, a)];
                    }
                    self.independent.gradient[c] += sum.half();
                }
            }
        }
        (self.plain_mass, exposure.mass) = (L::zero(), L::zero());
        exposure.first.clear();
        exposure.second.clear();
        pull
    }

    #[inline(always)]
    pub fn add_own_gradient(&self, totals: &mut Parameters<L>) {
        for mode in self.scales.gradient.row_indices(0) {
            totals.noise_scales[mode] += self.scales.gradient[mode] * self.scales.inverse[mode];
        }
        let totals = &mut totals.noise_cov;
        match &self.correlated {
            Some(correlated) => correlated.gradient.add_into(totals, 0),
            None => self.independent.gradient.add_into(totals, 0),
        }
    }
}
