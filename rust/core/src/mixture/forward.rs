//! The forward passes: the constraints, integrated from the initial conditions.
//!
//! ```text
//! μ̇ = Aμ + b      Σ̇ = AΣ + ΣAᵀ + D      q̇_z = Σ_z' Λ̃_z'z q_z'
//! ```

use super::coast::Coast;
use super::drift_control::Feedback;
use super::process::{Process, total};
use super::rate_control::Rates;
use super::runge_kutta::{ModeStepper, Passage, STAGES};
use crate::dims::Dim;
use crate::error::Result;
use crate::lanes::Lane;
use crate::law::{Gaussian, LEAST_PROBABILITY};
use crate::matrix::{Square, Vector};
use crate::quadratic::{Quadratic, half_second_moment};

/// Sets μ and Σ, and each mode's costs.
pub fn states<L: Lane, N: Dim>(n: N, process: &mut Process<L>) -> Result<()> {
    let (priors, mut coast) = (process.equations(n), Coast::<L, N, true>::new(n, process)?);
    outlined!(L, {
        let (mut passage, mut feedback, mut site) = (Passage::new(n), Feedback::new(n), Quadratic::new(n));
        let (mut start, mut state, mut square) = (Gaussian::new(n), Gaussian::new(n), Square::square(n));
        for cell in 0..process.tape.cells {
            process.watch.tick(cell)?;
            let length = process.steered_length(cell, process.drift_limit);
            coast.set_cell(process.tape.length(cell), 1.0);
            process.read_site(cell, &mut site);
            for (mode, prior) in priors.iter().enumerate() {
                process.read_state(n, cell.saturating_sub(1), mode, &mut start);
                feedback.read(process.feedbacks.get(cell), mode);
                passage.integrate(prior, &feedback, length);
                coast.replace(mode, &mut passage.whole);

                let costs = &mut process.costs.get_mut(cell)[mode * (STAGES + 1)..][..STAGES + 1];
                costs[0] = mean_of(&passage.penalty, &start, &mut square);
                for stage in 1..STAGES {
                    passage.stages[stage - 1].apply(&start, &mut state, &mut square);
                    costs[stage] = mean_of(&passage.penalty, &state, &mut square);
                }
                passage.whole.apply(&start, &mut state, &mut square);
                state.cov.symmetrise();
                costs[STAGES] = mean_of(&site, &state, &mut square);
                process.write_state(n, cell, mode, &state);
            }
        }
        Ok(())
    })
}

/// Sets q_Z and the stages' weights. Returns the cores' share of the objective.
pub fn modes<L: Lane, K: Dim>(k: K, process: &mut Process<L>) -> Result<L> {
    let mut coast = Coast::<L, K, false>::new(k, process)?;
    outlined!(L, {
        let (tape, prior) = (process.tape, &process.model.parameters);
        let (mut rates, mut stepper) = (Rates::new(k, &prior.rates), ModeStepper::new(k));
        let (mut probs, mut coasted) = (Vector::vector(k), Vector::vector(k));
        let mut objective = L::zero();
        probs.read(process.laws.get(0));
        for mode in 0..k.len() {
            let odds = probs[mode] / L::splat(prior.initial_probs[mode].max(LEAST_PROBABILITY));
            objective -= tape.in_core(0) * probs[mode] * (odds.ln() + process.initial_costs[mode]);
        }
        for cell in 0..tape.cells {
            process.watch.tick(cell)?;
            let length = process.steered_length(cell, process.rate_limit);
            rates.read(process.tilts.get(cell));
            stepper.forward(&rates.generator, length, &mut probs, process.weights.get_mut(cell));
            coast.set_cell(tape.length(cell), 1.0);
            if let Some((lanes, jump)) = coast.jump() {
                coasted.set_product(jump.t(), &probs);
                probs.set_where(lanes, &coasted);
            }
            let mut cost = L::zero();
            for mode in 0..k.len() {
                probs[mode] = L::splat(LEAST_PROBABILITY).max(probs[mode]);
                cost += process.drift_cost(cell, mode)
                    + total(process.stage_weights(cell, mode)) * rates.divergence[mode]
                    + probs[mode] * process.stage_costs(cell, mode)[STAGES];
            }
            objective -= tape.in_core(cell) * cost;
            probs.write(process.laws.get_mut(cell));
        }
        Ok(objective)
    })
}

#[inline(always)]
pub fn mean_of<L: Lane, N: Dim>(
    cost: &Quadratic<L, N>,
    state: &Gaussian<L, N>,
    work: &mut Square<L, N>,
) -> L {
    half_second_moment(&state.mean, &state.cov, work);
    cost.expected(&state.mean, work)
}
