//! The backward pass: the cost-to-go `V_j(y) = ½ yᵀS_j y − s_jᵀy + r_j` of each mode, and the controls.
//!
//! With (m_i, v_i) the last moments at the end of the cell in mode i:
//!
//! ```text
//! jump    P̃_ij ∝ P_ij exp(−E[V_j])      (W, w, u) = Σ_j P̃_ij (S_j, s_j, r_j + ln(P̃_ij / P_ij))
//! reset   (W, w, u) += the sample's site
//! step    tilt N(F y + c, Q) by (W, w, u):  G = T F,  S = FᵀW̃F,  s = Fᵀρ,  r = −ln ∫
//! ```

use super::Process;
use crate::dims::{Dim, Shape};
use crate::dynamics::Dynamics;
use crate::error::Result;
use crate::lanes::Lane;
use crate::law::{Law, log_weight, reweigh};
use crate::matrix::{Square, Vector};
use crate::observation::Sensor;
use crate::quadratic::{Quadratic, Site, Tilt, half_second_moment};
use crate::schedule::Task;

#[inline(always)]
pub(super) fn pass<L: Lane, S: Shape>(task: &Task<L, S>, process: &mut Process<L, S>) -> Result<()> {
    let Task { shape, model, tape, watch } = *task;
    let (n, modes) = (shape.n(), shape.k().len());
    let mut dynamics = Dynamics::new(shape, &model.parameters, tape.longest, false)?;
    let mut sensor = Sensor::new(shape, model);
    let (mut later, mut now) = (shape.k().each(Quadratic::new(n)), shape.k().each(Quadratic::new(n)));
    let (mut law, mut ahead, mut tilt, mut square) =
        (Law::new(shape), Site::new(n), Tilt::new(n), Square::square(n));
    let (mut costs, mut jump) = (Vector::vector(shape.k()), Vector::vector(shape.k()));

    for cell in (0..tape.cells).rev() {
        watch.tick(cell)?;
        dynamics.set_cell(tape.length(cell));
        dynamics.set_node(tape.node_length(cell));
        law.read(process.laws.get(cell));
        let observed = sensor.read(tape.sample(cell));
        let step_width = n.len() * (1 + 2 * n.len());
        let (mut steps, mut jumps) = process.controls.get_mut(cell).split_at_mut(modes * step_width);
        let mut pulls = process.pulls.get_mut(cell);

        for i in 0..modes {
            let state = &law.states[i];
            half_second_moment(&state.mean, &state.cov, &mut square);
            let (mut least, mut total) = (L::splat(f64::INFINITY), L::zero());
            for j in 0..modes {
                costs[j] = later[j].expected(&state.mean, &square);
                least = least.min(costs[j]);
            }
            for j in 0..modes {
                costs[j] = log_weight(costs[j], least);
                jump[j] = dynamics.jump()[(i, j)] * costs[j].exp();
                total += jump[j];
            }
            let normaliser = L::one() / total;
            jump.scale(normaliser);
            jumps = jump.write(jumps);
            ahead.cost.set_scaled(jump[0], &later[0]);
            for j in 1..modes {
                ahead.cost.add_scaled(jump[j], &later[j]);
            }
            // ln(P̃ / P) is the log-weight plus ln(normaliser), which joins the determinant's logarithm below.
            ahead.cost.constant += jump.dot(&costs);

            if observed {
                sensor.fit_site(state);
                ahead.centre.set(&sensor.site.centre);
                ahead.cost.move_origin(&ahead.centre);
                ahead.cost.add_scaled(L::one(), &sensor.site.cost);
            } else {
                ahead.centre.clear();
            }

            let prior = &dynamics.modes[i].step;
            now[i].constant = tilt.apply(&prior.offset, &prior.cov, &ahead).plus_log(normaliser);
            now[i].slope.set_product(prior.gain.t(), &tilt.pull);
            square.set_product(&tilt.curvature, &prior.gain);
            now[i].curvature.set_product(prior.gain.t(), &square);
            square.set_product(&tilt.shrink, &prior.gain);
            steps = tilt.tilted.write(square.write(steps));
            if !pulls.is_empty() {
                pulls = tilt.curvature.write(tilt.pull.write(pulls));
            }
        }
        std::mem::swap(&mut later, &mut now);

        for (edge, kept) in [tape.core_start, tape.core_end].into_iter().zip(&mut process.edge_costs) {
            let here = edge.if_equal(L::splat(cell as f64), L::one(), L::zero());
            if L::zero().any_less(here) {
                for i in 0..modes {
                    kept[i].set_where(here, &later[i]);
                }
            }
        }
    }

    // The initial law is one more step, with F = 0.
    let initial = &mut process.initial;
    initial.set_initial(&model.parameters);
    ahead.centre.clear();
    for i in 0..modes {
        ahead.cost.set_scaled(L::one(), &later[i]);
        costs[i] = tilt.apply(&initial.states[i].mean, &initial.states[i].cov, &ahead).value();
        initial.states[i].set(&tilt.tilted);
        process.initial_pulls[i].mean.set(&tilt.pull);
        process.initial_pulls[i].cov.set(&tilt.curvature);
    }
    process.total_cost = reweigh(&mut initial.probs, &costs);
    Ok(())
}
