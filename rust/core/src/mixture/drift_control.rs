//! The control of a mode's drift, and the directions in which it moves.

use crate::dims::Dim;
use crate::inverse::invert;
use crate::lanes::Lane;
use crate::law::Step;
use crate::matrix::{Square, Vector};
use crate::quadratic::Quadratic;

/// The most that `‖A − A_p‖ h` may be, so that a Runge-Kutta step stays accurate.
const REACH: f64 = 0.5;
/// A mode of less weight is steered as if it had this much.
pub const LEAST_WEIGHT: f64 = 1e-6;

/// The drift `g = f + D (v − W y)`. In this form nothing inverts D, so it may be singular.
#[derive(Clone)]
pub struct Feedback<L: Lane, N: Dim> {
    /// v
    pub offset: Vector<L, N>,
    /// W
    pub gain: Square<L, N>,
}

impl<L: Lane, N: Dim> Feedback<L, N> {
    #[inline(always)]
    pub fn new(n: N) -> Self {
        Self { offset: Vector::vector(n), gain: Square::square(n) }
    }

    /// From a record of every mode's.
    #[inline(always)]
    pub fn read(&mut self, record: &[L], mode: usize) {
        let n = self.offset.rows();
        self.gain.read(self.offset.read(&record[mode * n * (1 + n)..]));
    }

    #[inline(always)]
    pub fn write(&self, record: &mut [L], mode: usize) {
        let n = self.offset.rows();
        self.gain.write(self.offset.write(&mut record[mode * n * (1 + n)..]));
    }

    #[inline(always)]
    pub fn scale(&mut self, factor: L) {
        self.offset.scale(factor);
        self.gain.scale(factor);
    }

    #[inline(always)]
    pub fn add_scaled(&mut self, factor: L, other: &Self) {
        self.offset.add_scaled(factor, &other.offset);
        self.gain.add_scaled(factor, &other.gain);
    }

    /// Sets the controlled (A, b, D), and the `penalty`, `½ (v − W y)ᵀ D (v − W y)`.
    #[inline(always)]
    pub fn steer(&self, prior: &Step<L, N>, equation: &mut Step<L, N>, penalty: &mut Quadratic<L, N>) {
        equation.gain.set_product(&prior.cov, &self.gain);
        equation.offset.set_product(&prior.cov, &self.offset);
        penalty.curvature.set_product(self.gain.t(), &equation.gain);
        penalty.slope.set_product(self.gain.t(), &equation.offset);
        penalty.constant = self.offset.dot(&equation.offset).half();
        equation.gain.scale(-L::one());
        equation.gain.add(&prior.gain);
        equation.offset.add(&prior.offset);
        equation.cov.set(&prior.cov);
    }
}

pub struct Steering<L: Lane, N: Dim> {
    ahead: Feedback<L, N>,
    square: Square<L, N>,
    inverse: Square<L, N>,
    vector: Vector<L, N>,
}

impl<L: Lane, N: Dim> Steering<L, N> {
    #[inline(always)]
    pub fn new(n: N) -> Self {
        let (square, inverse) = (Square::square(n), Square::square(n));
        Self { ahead: Feedback::new(n), square, inverse, vector: Vector::vector(n) }
    }

    /// The stationary control `(W, v) = (S, s) / q`, at the cell's middle. The multipliers are taken there
    /// from its end, by half a step of the prior and then `(q + ½ h S D)⁻¹`. `mass` is `q h`.
    #[inline(always)]
    pub fn set_stationary(
        &mut self,
        prior: &Step<L, N>,
        later: &Quadratic<L, N>,
        mass: L,
        length: L,
        target: &mut Feedback<L, N>,
    ) {
        let Self { ahead, square, inverse, vector } = self;
        let half = length.half();
        inverse.set_scaled(half, &prior.gain);
        inverse.add_diagonal(L::one());
        vector.set(&later.slope);
        vector.add_product(-half, &later.curvature, &prior.offset);
        ahead.offset.set_product(inverse.t(), &*vector);
        square.set_product(&later.curvature, &*inverse);
        ahead.gain.set_product(inverse.t(), &*square);

        // Both sides are multiplied by h, which leaves no control in a cell that is not steered.
        square.set_product(&ahead.gain, &prior.cov);
        square.scale(half * length);
        let least = L::zero().if_less(length, length * L::splat(LEAST_WEIGHT), L::one());
        square.add_diagonal(least.max(mass));
        invert(square, inverse);
        inverse.scale(length);
        target.offset.set_product(&*inverse, &ahead.offset);
        target.gain.set_product(&*inverse, &ahead.gain);
        self.limit(prior, length, target);
    }

    /// Weakens a control that is too strong for one step.
    #[inline(always)]
    pub fn limit(&mut self, prior: &Step<L, N>, length: L, feedback: &mut Feedback<L, N>) {
        self.square.set_product(&prior.cov, &feedback.gain);
        let mut norm = L::zero();
        for i in 0..self.square.rows() {
            let mut row = self.square[(i, 0)].abs();
            for j in 1..self.square.rows() {
                row += self.square[(i, j)].abs();
            }
            norm = norm.max(row);
        }
        let reach = L::splat(REACH);
        feedback.scale(reach * reach.max(norm * length).recip());
    }
}
