//! ν backward, and the update of Λ̃ and q_Z(0).
//!
//! ```text
//! −ν̇_z = Σ_z' Λ̃_zz' (ν_z' − ν_z) + k_z + ½ E[‖g − f‖²_D⁻¹ | z]      reset: ν_z −= E[ln p(x | y) | z]
//! ```
//!
//! Only differences between modes matter, so the least ν is kept at 0.

use crate::dims::Dim;
use crate::error::Result;
use crate::lanes::Lane;
use crate::law::{LEAST_PROBABILITY, reweigh};
use crate::matrix::{Square, Vector};
use crate::mixture::coast::Coast;
use crate::mixture::line_search::{Direction, LineSearch};
use crate::mixture::process::{Process, prefetch, total};
use crate::mixture::rate_control::Rates;
use crate::mixture::runge_kutta::{ModeStepper, STAGES};

pub fn rates<L: Lane, K: Dim>(k: K, process: &mut Process<L>, direction: Direction) -> Result<()> {
    let mut coast = Coast::<L, K, false>::new(k, process)?;
    outlined!(L, {
        let (modes, prior) = (k.len(), &process.model.parameters);
        let (mut rates, mut stepper) = (Rates::new(k, &prior.rates), ModeStepper::new(k));
        let (mut old, mut change) = (Square::square(k), Square::square(k));
        let [mut later, mut now, mut probs] = [Vector::vector(k), Vector::vector(k), Vector::vector(k)];
        for cell in (0..process.tape.cells).rev() {
            process.watch.tick(cell)?;
            let (length, costs) = (process.steered_length(cell, process.rate_limit), process.costs.get(cell));
            prefetch(&process.costs, cell, 0, modes * (STAGES + 1));
            prefetch(&process.laws, cell, 0, modes);
            let mut least = L::splat(f64::INFINITY);
            for mode in 0..modes {
                later[mode] += process.stage_costs(cell, mode)[STAGES];
                least = least.min(later[mode]);
            }
            for mode in 0..modes {
                later[mode] -= least;
            }
            if !process.multipliers.get(cell).is_empty() {
                later.write(process.multipliers.get_mut(cell));
            }

            probs.read(process.laws.get(cell));
            let (divergence, mut cost) = (old.read(process.tilts.get(cell)), probs.dot(&later));
            for mode in 0..modes {
                let mass = total(process.stage_weights(cell, mode));
                cost += mass.mul_add(divergence[mode], process.drift_cost(cell, mode));
            }
            let mut search = LineSearch::new(direction, cost, L::one());
            if direction == Direction::Plain {
                rates.set_gradient(&old, &later, &probs, length, &mut change);
                change.add(&old);
            } else {
                rates.set_stationary(&later, costs, length, &mut change);
            }

            prefetch(&process.weights, cell, 0, modes * STAGES);
            probs.read(process.laws.get(cell.saturating_sub(1)));
            for trial in 0.. {
                if trial == 1 && search.all_or_nothing() {
                    rates.restore(search.step, process.tilts.get(cell));
                } else {
                    // Tilts span many orders of magnitude, so a difference of two would lose the smaller.
                    rates.tilt.set_scaled(search.step, &change);
                    rates.tilt.add_scaled(L::one() - search.step, &old);
                    rates.settle(length);
                }
                now.set(&later);
                stepper.backward(&rates.generator, &rates.divergence, costs, length, &mut now);
                if search.accepts(probs.dot(&now)) {
                    break;
                }
            }
            prefetch(&process.tilts, cell, 0, modes * (modes + 1));
            rates.write(process.tilts.get_mut(cell));
            later.set(&now);
            coast.set_cell(process.tape.length(cell), 1.0);
            if let Some((lanes, jump)) = coast.jump() {
                now.set_product(jump, &later);
                later.set_where(lanes, &now);
            }
        }

        // The best q_Z(0) is the prior's times exp(−ν − the divergence of the mode's Gaussian).
        for mode in 0..modes {
            probs[mode] = L::splat(prior.initial_probs[mode].max(LEAST_PROBABILITY));
            later[mode] += process.initial_costs[mode];
        }
        reweigh(&mut probs, &later);
        probs.write(process.laws.get_mut(0));
        Ok(())
    })
}
