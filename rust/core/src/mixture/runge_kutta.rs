//! The classical fourth-order Runge-Kutta step, for a mode's moments and for q_Z and ν.
//!
//! The moment equations `μ̇ = Aμ + b` and `Σ̇ = AΣ + ΣAᵀ + D` are linear, so a step is taken once for all
//! starting moments, as `μ' = Gμ + g` and `Σ' = GΣGᵀ + C`, from (G, g, C) = (I, 0, 0). Σ then stays positive,
//! and the multipliers' step is the exact adjoint.

use super::drift_control::Feedback;
use crate::dims::Dim;
use crate::lanes::Lane;
use crate::law::Step;
use crate::matrix::{Square, Vector};
use crate::quadratic::Quadratic;

pub const STAGES: usize = 4;
/// Each stage's share of the step.
pub const SHARES: [f64; STAGES] = [1.0 / 6.0, 1.0 / 3.0, 1.0 / 3.0, 1.0 / 6.0];
/// How far along the step each later stage lies.
pub const REACHES: [f64; STAGES - 1] = [0.5, 0.5, 1.0];

/// One mode's way across one cell.
pub struct Passage<L: Lane, N: Dim> {
    /// The controlled (A, b, D).
    pub equation: Step<L, N>,
    /// `½ ‖g − f‖²_D⁻¹` as a function of y.
    pub penalty: Quadratic<L, N>,
    /// From the cell's start to each later stage.
    pub stages: [Step<L, N>; STAGES - 1],
    /// From the cell's start to its end.
    pub whole: Step<L, N>,
    slope: Step<L, N>,
    pull: Vector<L, N>,
}

impl<L: Lane, N: Dim> Passage<L, N> {
    #[inline(always)]
    pub fn new(n: N) -> Self {
        Self {
            equation: Step::new(n),
            penalty: Quadratic::new(n),
            stages: [Step::new(n), Step::new(n), Step::new(n)],
            whole: Step::new(n),
            slope: Step::new(n),
            pull: Vector::vector(n),
        }
    }

    #[inline(always)]
    pub fn integrate(&mut self, prior: &Step<L, N>, feedback: &Feedback<L, N>, length: L) {
        let Self { equation, penalty, stages, whole, slope, .. } = self;
        feedback.steer(prior, equation, penalty);
        set_along(&mut stages[0], length * L::splat(REACHES[0]), equation);
        set_along(whole, length * L::splat(SHARES[0]), equation);
        for stage in 1..STAGES {
            let at = &stages[stage - 1];
            slope.gain.set_product(&equation.gain, &at.gain);
            slope.offset.set(&equation.offset);
            slope.offset.add_product(L::one(), &equation.gain, &at.offset);
            slope.cov.set(&equation.cov);
            slope.cov.add_product(L::splat(2.0), &equation.gain, &at.cov);
            slope.cov.symmetrise();
            let share = length * L::splat(SHARES[stage]);
            whole.gain.add_scaled(share, &slope.gain);
            whole.offset.add_scaled(share, &slope.offset);
            whole.cov.add_scaled(share, &slope.cov);
            if stage + 1 < STAGES {
                set_along(&mut stages[stage], length * L::splat(REACHES[stage]), slope);
            }
        }
    }

    /// The multipliers' step: `now` is the mean, given the state at the cell's start, of the weighted
    /// penalties at the stages and of `later` at its end.
    #[inline(always)]
    pub fn pull_back(&mut self, weights: [L; STAGES], later: &Quadratic<L, N>, now: &mut Quadratic<L, N>) {
        let Self { penalty, stages, whole, slope, pull, .. } = self;
        now.set_scaled(weights[0], penalty);
        for stage in 1..STAGES {
            add_mean_after(now, weights[stage], penalty, &stages[stage - 1], pull, &mut slope.gain);
        }
        add_mean_after(now, L::one(), later, whole, pull, &mut slope.gain);
        now.curvature.symmetrise();
    }
}

/// `step = (I, 0, 0) + length · slope`
#[inline(always)]
fn set_along<L: Lane, N: Dim>(step: &mut Step<L, N>, length: L, slope: &Step<L, N>) {
    step.gain.set_scaled(length, &slope.gain);
    step.gain.add_diagonal(L::one());
    step.offset.set_scaled(length, &slope.offset);
    step.cov.set_scaled(length, &slope.cov);
}

/// `sum(y) += weight · E[cost(y') | y]`, where y' follows y by `step`.
#[inline(always)]
fn add_mean_after<L: Lane, N: Dim>(
    sum: &mut Quadratic<L, N>,
    weight: L,
    cost: &Quadratic<L, N>,
    step: &Step<L, N>,
    pull: &mut Vector<L, N>,
    work: &mut Square<L, N>,
) {
    pull.set(&cost.slope);
    pull.add_product(-L::one(), &cost.curvature, &step.offset);
    sum.slope.add_product(weight, step.gain.t(), &*pull);
    work.set_product(&cost.curvature, &step.gain);
    sum.curvature.add_product(weight, step.gain.t(), &*work);
    pull.add(&cost.slope);
    let rise = cost.curvature.dot(&step.cov) - pull.dot(&step.offset);
    sum.constant = weight.mul_add(rise.mul_add(L::splat(0.5), cost.constant), sum.constant);
}

/// Steps for vectors with an entry for each mode.
pub struct ModeStepper<L: Lane, K: Dim> {
    at: Vector<L, K>,
    slope: Vector<L, K>,
    start: Vector<L, K>,
}

impl<L: Lane, K: Dim> ModeStepper<L, K> {
    #[inline(always)]
    pub fn new(k: K) -> Self {
        Self { at: Vector::vector(k), slope: Vector::vector(k), start: Vector::vector(k) }
    }

    /// `q̇ = Λ̃ᵀq`. Also sets the `weights` (K, stages).
    #[inline(always)]
    pub fn forward(&mut self, rates: &Square<L, K>, length: L, probs: &mut Vector<L, K>, weights: &mut [L]) {
        self.start.set(probs);
        self.at.set(probs);
        for stage in 0..STAGES {
            let share = length * L::splat(SHARES[stage]);
            for mode in 0..probs.rows() {
                weights[mode * STAGES + stage] = share * self.at[mode];
            }
            self.slope.set_product(rates.t(), &self.at);
            probs.add_scaled(share, &self.slope);
            self.advance(stage, length);
        }
    }

    /// `−ν̇ = Λ̃ν + k + c`, with the drift's `costs` c (K, stages + 1) met in reverse order.
    #[inline(always)]
    pub fn backward(
        &mut self,
        rates: &Square<L, K>,
        divergence: &Vector<L, K>,
        costs: &[L],
        length: L,
        nu: &mut Vector<L, K>,
    ) {
        self.start.set(nu);
        self.at.set(nu);
        for stage in 0..STAGES {
            for mode in 0..nu.rows() {
                self.slope[mode] = divergence[mode] + costs[mode * (STAGES + 1) + STAGES - 1 - stage];
            }
            self.slope.add_product(L::one(), rates, &self.at);
            nu.add_scaled(length * L::splat(SHARES[stage]), &self.slope);
            self.advance(stage, length);
        }
    }

    #[inline(always)]
    fn advance(&mut self, stage: usize, length: L) {
        if stage + 1 < STAGES {
            self.at.set(&self.start);
            self.at.add_scaled(length * L::splat(REACHES[stage]), &self.slope);
        }
    }
}
