//! The gradient of the objective in one cell's A and b, and the integral of S, by Runge-Kutta quadrature.
//!
//! With `u = v − W y`, so that `g − f = D u`:
//!
//! ```text
//! ∂b = −∫ q E[u] + Sμ − s dt      ∂A = −∫ q E[u yᵀ] + (Sμ − s) μᵀ + SΣ dt
//! ```

use super::drift_control::Feedback;
use super::process::Process;
use super::runge_kutta::{Passage, REACHES, SHARES, STAGES};
use crate::dims::Dim;
use crate::inverse::invert;
use crate::lanes::Lane;
use crate::law::{Gaussian, Step};
use crate::matrix::{Square, Vector};
use crate::quadratic::Quadratic;

pub struct Gradient<L: Lane, N: Dim> {
    /// ∂A, ∂b and ∫ S dt.
    pub sums: Step<L, N>,
    /// The cell's control, and the moments at its stages.
    pub feedback: Feedback<L, N>,
    pub states: [Gaussian<L, N>; STAGES],
    passage: Passage<L, N>,
    at: Quadratic<L, N>,
    slope: Quadratic<L, N>,
    force: Vector<L, N>,
    square: Square<L, N>,
}

impl<L: Lane, N: Dim> Gradient<L, N> {
    pub fn new(n: N) -> Self {
        Self {
            sums: Step::new(n),
            feedback: Feedback::new(n),
            states: std::array::from_fn(|_| Gaussian::new(n)),
            passage: Passage::new(n),
            at: Quadratic::new(n),
            slope: Quadratic::new(n),
            force: Vector::vector(n),
            square: Square::square(n),
        }
    }

    /// `later` holds S and s at the cell's end.
    pub fn set(
        &mut self,
        n: N,
        process: &Process<L>,
        cell: usize,
        mode: usize,
        prior: &Step<L, N>,
        later: &Quadratic<L, N>,
    ) {
        outlined!(L, {
            let Self { sums, feedback, states, passage, at, slope, force, square } = self;
            let length = process.steered_length(cell, process.drift_limit);
            feedback.read(process.feedbacks.get(cell), mode);
            passage.integrate(prior, feedback, length);
            let [start, rest @ ..] = states;
            process.read_state(n, cell.saturating_sub(1), mode, start);
            for (step, state) in passage.stages.iter().zip(rest) {
                step.apply(start, state, square);
            }

            sums.gain.clear();
            sums.offset.clear();
            sums.cov.clear();
            at.set_scaled(L::one(), later);
            for stage in (0..STAGES).rev() {
                let (weight, state) = (process.stage_weights(cell, mode)[stage], &states[stage]);
                let share = length * L::splat(SHARES[stage]);
                square.set_scaled(weight, &feedback.gain);
                square.add_scaled(-share, &at.curvature);
                force.set_scaled(share, &at.slope);
                force.add_scaled(-weight, &feedback.offset);
                force.add_product(L::one(), &*square, &state.mean);
                sums.offset.add(force);
                sums.gain.add_product(L::one(), &*force, state.mean.t());
                sums.gain.add_product(L::one(), &*square, &state.cov);
                sums.cov.add_scaled(share, &at.curvature);
                if stage > 0 {
                    let Step { gain, offset, .. } = &passage.equation;
                    slope.set_scaled(weight * L::splat(1.0 / SHARES[stage]), &passage.penalty);
                    slope.curvature.add_product(length + length, &at.curvature, gain);
                    slope.curvature.symmetrise();
                    slope.slope.add_product(length, gain.t(), &at.slope);
                    slope.slope.add_product(-length, &at.curvature, offset);
                    at.set_scaled(L::one(), later);
                    at.add_scaled(L::splat(REACHES[STAGES - 1 - stage]), slope);
                }
            }
        });
    }

    /// The change in (W, v) that adds the gradient per unit time to (A, b). D must be invertible.
    pub fn ascent(
        &mut self,
        n: N,
        process: &Process<L>,
        cell: usize,
        mode: usize,
        prior: &Step<L, N>,
        later: &Quadratic<L, N>,
    ) -> &Feedback<L, N> {
        self.set(n, process, cell, mode, prior, later);
        outlined!(L, {
            let (length, inverse) = (process.steered_length(cell, process.drift_limit), &mut self.sums.cov);
            self.square.set(&prior.cov);
            invert(&mut self.square, inverse);
            inverse.scale(L::zero().if_less(length, L::one() / length, L::zero()));
            self.feedback.offset.set_product(&*inverse, &self.sums.offset);
            self.feedback.gain.set_product(&*inverse, &self.sums.gain);
            self.feedback.gain.scale(-L::one());
        });
        &self.feedback
    }
}
