//! λ and Ψ backward, and the update of A, b, μ(0) and Σ(0).
//!
//! Each mode's multipliers are kept as a cost-to-go `½ yᵀS y − sᵀy`, so that `Ψ = S / 2` and `λ = Sμ − s`.
//! With `Ā = A − A_p` and `b̄ = b − b_p`:
//!
//! ```text
//! −Ṡ = AᵀS + SA + q ĀᵀD⁻¹Ā      −ṡ = Aᵀs − Sb − q ĀᵀD⁻¹b̄      reset: S += q R⁻¹,  s += q R⁻¹x
//! ```

use crate::dims::Dim;
use crate::error::Result;
use crate::lanes::Lane;
use crate::law::Gaussian;
use crate::matrix::Square;
use crate::mixture::coast::Coast;
use crate::mixture::drift_control::{Feedback, LEAST_WEIGHT, Steering};
use crate::mixture::forward::mean_of;
use crate::mixture::gradient::Gradient;
use crate::mixture::line_search::{Direction, LineSearch};
use crate::mixture::process::{Process, prefetch, total};
use crate::mixture::runge_kutta::{Passage, STAGES};
use crate::quadratic::{Quadratic, Site, Tilt};

pub fn drifts<L: Lane, N: Dim>(n: N, process: &mut Process<L>, direction: Direction) -> Result<()> {
    let (priors, mut coast) = (process.equations(n), Coast::<L, N, true>::new(n, process)?);
    let (mut to_go, mut gradient) = (vec![Quadratic::new(n); priors.len()], Gradient::new(n));
    outlined!(L, {
        let (mut passage, mut steering) = (Passage::new(n), Steering::new(n));
        let [mut old, mut change, mut trial] = [Feedback::new(n), Feedback::new(n), Feedback::new(n)];
        let (mut site, mut now) = (Quadratic::new(n), Quadratic::new(n));
        let (mut state, mut square) = (Gaussian::new(n), Square::square(n));
        for cell in (0..process.tape.cells).rev() {
            process.watch.tick(cell)?;
            let length = process.steered_length(cell, process.drift_limit);
            coast.set_cell(process.tape.length(cell), 1.0);
            prefetch(&process.sites, cell, 0, 1 + n.len() * (1 + n.len()));
            process.read_site(cell, &mut site);
            for (mode, (prior, later)) in priors.iter().zip(&mut to_go).enumerate() {
                let size = n.len() * (1 + n.len());
                prefetch(&process.laws, cell, mode, 1 + size);
                prefetch(&process.feedbacks, cell, mode, size);
                prefetch(&process.weights, cell, mode, STAGES);
                prefetch(&process.costs, cell, mode, STAGES + 1);
                later.add_scaled(process.laws.get(cell)[mode], &site);
                later.constant = L::zero();
                if direction == Direction::Hold {
                    let place = process.place(n, mode);
                    later.curvature.write(later.slope.write(&mut process.multipliers.get_mut(cell)[place..]));
                }

                process.read_state(n, cell, mode, &mut state);
                let cost = process.drift_cost(cell, mode) + mean_of(later, &state, &mut square);
                let mut search = LineSearch::new(direction, cost, later.curvature.dot(&square));
                let weights = process.stage_weights(cell, mode);
                old.read(process.feedbacks.get(cell), mode);
                if direction == Direction::Plain {
                    let ascent = gradient.ascent(n, process, cell, mode, prior, later);
                    change.offset.set(&ascent.offset);
                    change.gain.set(&ascent.gain);
                } else {
                    steering.set_stationary(prior, later, total(weights), length, &mut change);
                    change.add_scaled(-L::one(), &old);
                }

                process.read_state(n, cell.saturating_sub(1), mode, &mut state);
                loop {
                    trial.offset.set(&old.offset);
                    trial.gain.set(&old.gain);
                    trial.add_scaled(search.step, &change);
                    if direction == Direction::Plain {
                        steering.limit(prior, length, &mut trial);
                    }
                    passage.integrate(prior, &trial, length);
                    coast.replace(mode, &mut passage.whole);
                    passage.pull_back(weights, later, &mut now);
                    if search.accepts(mean_of(&now, &state, &mut square)) {
                        break;
                    }
                }
                trial.write(process.feedbacks.get_mut(cell), mode);
                later.set_scaled(L::one(), &now);
            }
        }
        Ok(())
    })?;
    if direction != Direction::Hold {
        initial_states(n, process, &to_go, direction);
    }
    Ok(())
}

/// The best initial Gaussian is the prior's times `exp(−cost-to-go / q)`.
fn initial_states<L: Lane, N: Dim>(
    n: N,
    process: &mut Process<L>,
    to_go: &[Quadratic<L, N>],
    direction: Direction,
) {
    outlined!(L, {
        let (mut site, mut tilt) = (Site::new(n), Tilt::new(n));
        let (mut prior, mut state, mut square) = (Gaussian::new(n), Gaussian::new(n), Square::square(n));
        for (mode, later) in to_go.iter().enumerate() {
            let weight = process.laws.get(0)[mode];
            prior.mean.splat(&process.model.parameters.initial_mean, mode);
            prior.cov.splat(&process.model.parameters.initial_cov, mode);
            site.cost.set_scaled(L::one() / L::splat(LEAST_WEIGHT).max(weight), later);
            let whole = tilt.apply(&prior.mean, &prior.cov, &site).value();
            let divergence = whole - mean_of(&site.cost, &tilt.tilted, &mut square);

            // The floor on the weight can make it worse than the old one.
            process.read_state(n, 0, mode, &mut state);
            let old = weight * process.initial_costs[mode] + mean_of(later, &state, &mut square);
            let new = weight * divergence + mean_of(later, &tilt.tilted, &mut square);
            let mut search = LineSearch::new(direction, old, later.curvature.dot(&square));
            search.accepts(new);
            state.mean.set_where(search.step, &tilt.tilted.mean);
            state.cov.set_where(search.step, &tilt.tilted.cov);
            process.initial_costs[mode] =
                search.step.if_equal(L::one(), divergence, process.initial_costs[mode]);
            process.write_state(n, 0, mode, &state);
        }
    });
}
