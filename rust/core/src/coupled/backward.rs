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
use crate::quadratic::{Cost, Quadratic, Site, Tilt, half_second_moment};
use crate::schedule::Task;

#[inline(always)]
pub(super) fn pass<L: Lane, S: Shape>(task: &Task<L, S>, process: &mut Process<L, S>) -> Result<()> {
    let Task { shape, model, tape, watch, .. } = *task;
    let (n, modes) = (shape.n(), shape.k().len());
    let mut dynamics = Dynamics::new(shape, &model.parameters, tape.longest, false)?;
    let mut sensor = Sensor::new(shape, model);
    let (mut later, mut mixed) = (shape.k().each(Quadratic::new(n)), shape.k().each(Quadratic::new(n)));
    let (mut law, mut ahead, mut tilt, mut square) =
        (Law::new(shape), Site::new(n), Tilt::new(n), Square::square(n));
    let (mut log_weights, mut normalisers) = (Square::square(shape.k()), Vector::vector(shape.k()));
    let mut integrals = shape.k().each(Cost::zero());

    // Each stage runs over every mode before the next, so that the processor overlaps their long waits.
    for cell in (0..tape.cells).rev() {
        watch.tick(cell)?;
        dynamics.set_cell(tape.length(cell));
        dynamics.set_node(tape.node_length(cell));
        law.read(process.laws.get(cell));
        let observed = sensor.read(tape.sample(cell));
        let step_width = n.len() * (1 + 2 * n.len());
        let (mut steps, jumps) = process.controls.get_mut(cell).split_at_mut(modes * step_width);
        let mut pulls = process.pulls.get_mut(cell);

        for i in 0..modes {
            let (state, row) = (&law.states[i], &mut log_weights.flat_mut()[i * modes..][..modes]);
            half_second_moment(&state.mean, &state.cov, &mut square);
            let mut least = L::splat(f64::INFINITY);
            for j in shape.k().indices(0) {
                row[j] = later[j].expected(&state.mean, &square);
                least = least.min(row[j]);
            }
            for j in shape.k().indices(0) {
                row[j] = log_weight(row[j], least);
            }
        }
        let (jumps, prior_jumps) = (&mut jumps[..modes * modes], &dynamics.jump().flat()[..modes * modes]);
        for entry in 0..modes * modes {
            jumps[entry] = prior_jumps[entry] * log_weights.flat()[entry].exp();
        }
        for i in 0..modes {
            let mut total = jumps[i * modes];
            for j in shape.k().indices(1) {
                total += jumps[i * modes + j];
            }
            normalisers[i] = total.recip();
        }
        for i in 0..modes {
            let (row, logs) = (&mut jumps[i * modes..][..modes], &log_weights.flat()[i * modes..][..modes]);
            ahead.cost.clear();
            for j in shape.k().indices(0) {
                let jump = row[j] * normalisers[i];
                row[j] = jump;
                ahead.cost.add_scaled(jump, &later[j]);
                // ln(P̃ / P) is this plus ln(normaliser), which joins the determinant's logarithm below.
                ahead.cost.constant = jump.mul_add(logs[j], ahead.cost.constant);
            }
            mixed[i].set_scaled(L::one(), &ahead.cost);
        }

        if !S::GAUSSIAN && !process.anchors.get(cell).is_empty() {
            law.read(process.anchors.get(cell));
        }
        for i in 0..modes {
            ahead.cost.set_scaled(L::one(), &mixed[i]);
            if observed {
                sensor.set_mode(i);
                sensor.fit_site(&law.states[i]);
                ahead.centre.set(&sensor.site.centre);
                ahead.cost.move_origin(&ahead.centre);
                ahead.cost.add_scaled(L::one(), &sensor.site.cost);
            } else {
                ahead.centre.clear();
            }

            let prior = &dynamics.modes[i].step;
            integrals[i] = tilt.apply(&prior.offset, &prior.cov, &ahead);
            later[i].slope.set_product(prior.gain.t(), &tilt.pull);
            square.set_product(&tilt.curvature, &prior.gain);
            later[i].curvature.set_product(prior.gain.t(), &square);
            square.set_product(&tilt.shrink, &prior.gain);
            steps = tilt.tilted.write(square.write(steps));
            if !pulls.is_empty() {
                pulls = tilt.curvature.write(tilt.pull.write(pulls));
            }
        }
        for i in 0..modes {
            later[i].constant = integrals[i].plus_log(normalisers[i]);
        }

        for side in 0..2 {
            let here = tape.at_edge(side, cell);
            if L::zero().any_less(here) {
                for i in 0..modes {
                    process.edge_costs[side][i].set_where(here, &later[i]);
                }
            }
        }
    }

    // The initial law is one more step, with F = 0.
    let (initial, mut costs) = (&mut process.initial, normalisers);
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
