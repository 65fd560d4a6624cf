//! Mode probabilities with one Gaussian for each mode, and how they move.

use crate::dims::{Dim, PerMode, Shape};
use crate::lanes::Lane;
use crate::matrix::{Square, Vector};
use crate::model::Parameters;

/// No probability is smaller, so that conditional moments stay defined.
pub const LEAST_PROBABILITY: f64 = 1e-60;
/// No log-weight is further below the best. Products with the floor above then never underflow, which is slow.
const LEAST_LOG_WEIGHT: f64 = -300.0;

#[inline(always)]
pub fn log_weight<L: Lane>(cost: L, least_cost: L) -> L {
    L::splat(LEAST_LOG_WEIGHT).max(least_cost - cost)
}

/// Multiplies `probs` by `exp(−costs)` and normalises. Returns minus the log of the normaliser.
#[inline(always)]
pub fn reweigh<L: Lane, K: Dim>(probs: &mut Vector<L, K>, costs: &Vector<L, K>) -> L {
    let mut least = costs[0];
    for i in costs.row_indices(1) {
        least = least.min(costs[i]);
    }
    let mut total = L::zero();
    for i in costs.row_indices(0) {
        probs[i] *= log_weight(costs[i], least).exp();
        total += probs[i];
    }
    probs.scale(total.recip());
    least - total.ln()
}

#[derive(Clone)]
pub struct Gaussian<L: Lane, N: Dim> {
    pub mean: Vector<L, N>,
    pub cov: Square<L, N>,
}

impl<L: Lane, N: Dim> Gaussian<L, N> {
    #[inline(always)]
    pub fn new(n: N) -> Self {
        Self { mean: Vector::vector(n), cov: Square::square(n) }
    }

    #[inline(always)]
    pub fn set(&mut self, other: &Self) {
        self.mean.set(&other.mean);
        self.cov.set(&other.cov);
    }

    #[inline(always)]
    pub fn read<'a>(&mut self, record: &'a [L]) -> &'a [L] {
        self.cov.read(self.mean.read(record))
    }

    #[inline(always)]
    pub fn write<'a>(&self, record: &'a mut [L]) -> &'a mut [L] {
        self.cov.write(self.mean.write(record))
    }

    /// Reads a record that [`Self::pack`] wrote, and returns its weight.
    #[inline(always)]
    pub fn unpack(&mut self, record: &[L]) -> L {
        let mut place = 1 + self.mean.rows();
        self.mean.read(&record[1..]);
        for a in self.mean.row_indices(0) {
            for b in 0..a + 1 {
                (self.cov[(a, b)], self.cov[(b, a)]) = (record[place], record[place]);
                place += 1;
            }
        }
        record[0]
    }

    /// Writes a weight, the mean, and the lower triangle of the covariance.
    #[inline(always)]
    pub fn pack(&self, weight: L, record: &mut [L]) {
        let mut place = 1 + self.mean.rows();
        record[0] = weight;
        self.mean.write(&mut record[1..]);
        for a in self.mean.row_indices(0) {
            for b in 0..a + 1 {
                record[place] = self.cov[(a, b)];
                place += 1;
            }
        }
    }

    /// Matches the moments of a mixture whose `weights` sum to 1.
    #[inline(always)]
    pub fn set_mixture(&mut self, weights: &[L], parts: &[Self]) {
        inlined!(L, self.set_weighted(weights, L::one(), parts));
    }

    /// The same for weights that sum to `1 / scale`.
    #[inline(always)]
    pub fn set_weighted(&mut self, weights: &[L], scale: L, parts: &[Self]) {
        let parts = &parts[..weights.len()];
        for a in self.mean.row_indices(0) {
            let mut sum = weights[0] * parts[0].mean[a];
            for i in 1..weights.len() {
                sum = weights[i].mul_add(parts[i].mean[a], sum);
            }
            self.mean[a] = scale * sum;
            for b in 0..a + 1 {
                let (mut sum, centre) = (L::splat(-0.0), (self.mean[a], self.mean[b]));
                for i in 0..weights.len() {
                    let part = &parts[i];
                    let spread = (part.mean[a] - centre.0).mul_add(part.mean[b] - centre.1, part.cov[(a, b)]);
                    sum = weights[i].mul_add(spread, sum);
                }
                self.cov[(a, b)] = scale * sum;
                self.cov[(b, a)] = scale * sum;
            }
        }
    }
}

/// The step `y' ~ N(gain · y + offset, cov)`.
#[derive(Clone)]
pub struct Step<L: Lane, N: Dim> {
    pub gain: Square<L, N>,
    pub offset: Vector<L, N>,
    pub cov: Square<L, N>,
}

impl<L: Lane, N: Dim> Step<L, N> {
    #[inline(always)]
    pub fn new(n: N) -> Self {
        Self { gain: Square::square(n), offset: Vector::vector(n), cov: Square::square(n) }
    }

    #[inline(always)]
    pub fn read<'a>(&mut self, record: &'a [L]) -> &'a [L] {
        self.cov.read(self.offset.read(self.gain.read(record)))
    }

    /// Moves `from` one step, and leaves `gain · from.cov` in `cross`.
    #[inline(always)]
    pub fn apply(&self, from: &Gaussian<L, N>, to: &mut Gaussian<L, N>, cross: &mut Square<L, N>) {
        outlined_unless!(N::FIXED, L, {
            to.mean.set(&self.offset);
            to.mean.add_product(L::one(), &self.gain, &from.mean);
            cross.set_product(&self.gain, &from.cov);
            to.cov.set(&self.cov);
            to.cov.add_product(L::one(), &*cross, self.gain.t());
        })
    }
}

#[derive(Clone)]
pub struct Law<L: Lane, S: Shape> {
    pub probs: Vector<L, S::K>,
    pub states: PerMode<S, Gaussian<L, S::N>>,
}

impl<L: Lane, S: Shape> Law<L, S> {
    #[inline(always)]
    pub fn new(shape: S) -> Self {
        Self { probs: Vector::vector(shape.k()), states: shape.k().each(Gaussian::new(shape.n())) }
    }

    #[inline(always)]
    pub fn set_initial(&mut self, parameters: &Parameters) {
        for i in 0..self.probs.rows() {
            self.probs[i] = L::splat(parameters.initial_probs[i].max(LEAST_PROBABILITY));
            self.states[i].mean.splat(&parameters.initial_mean, i);
            self.states[i].cov.splat(&parameters.initial_cov, i);
        }
    }

    #[inline(always)]
    pub fn read(&mut self, record: &[L]) {
        let mut rest = self.probs.read(record);
        for i in 0..self.probs.rows() {
            rest = self.states[i].read(rest);
        }
    }

    #[inline(always)]
    pub fn write(&self, record: &mut [L]) {
        let mut rest = self.probs.write(record);
        for i in 0..self.probs.rows() {
            rest = self.states[i].write(rest);
        }
    }

    /// The moments of the state, whatever the mode.
    #[inline(always)]
    pub fn marginal(&self, state: &mut Gaussian<L, S::N>) {
        state.set_mixture(self.probs.flat(), self.states.as_ref());
    }

    /// Becomes `before` after a jump with matrix `jump`: the moments flow along with the probability.
    #[inline(always)]
    pub fn set_mixed(&mut self, before: &Self, jump: &Square<L, S::K>, weights: &mut Vector<L, S::K>) {
        outlined_unless!(S::N::FIXED, L, {
            let modes = self.probs.rows();
            assert!(before.probs.rows() == modes && jump.rows() == modes && weights.rows() == modes);
            for j in 0..modes {
                let mut total = L::splat(-0.0);
                for i in self.probs.row_indices(0) {
                    weights[i] = before.probs[i] * jump[(i, j)];
                    total += weights[i];
                }
                self.probs[j] = L::splat(LEAST_PROBABILITY).max(total);
                self.states[j].set_weighted(weights.flat(), total.recip(), before.states.as_ref());
            }
        })
    }
}
