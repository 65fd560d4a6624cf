//! The gradient of the log-likelihood on a grid of cells, by carrying each mode's [`Adjoint`] back.

use super::Trace;
use super::adjoint::{Adjoint, Visit, Work, add_initial_gradient, add_step_gradient, undo_step, undo_update};
use crate::dims::{Dim, PerMode, Shape};
use crate::dynamics::Dynamics;
use crate::error::Result;
use crate::lanes::Lane;
use crate::law::{Gaussian, Law};
use crate::matrix::{Square, Vector};
use crate::model::Parameters;
use crate::observation::Sensor;
use crate::propagator::Propagator;
use crate::schedule::Task;
use crate::tape::Table;

/// Leaves the gradient in each sample in `pulls`.
#[inline(always)]
pub fn pass<L: Lane, S: Shape>(
    task: &Task<L, S>,
    trace: &Trace<L>,
    pulls: &mut Table<L>,
) -> Result<Parameters<L>> {
    let Task { shape, model, tape, watch, .. } = *task;
    let (n, modes) = (shape.n(), shape.k().len());
    let mut dynamics = Dynamics::new(shape, &model.parameters, tape.longest, true)?;
    let mut sensor = Sensor::new(shape, model);
    let (mut before, mut start, mut end) = (Law::new(shape), Law::new(shape), Law::new(shape));
    let (mut prior, mut cross, mut weights) =
        (Gaussian::new(n), Square::square(n), Vector::vector(shape.k()));
    let (mut at_end, mut at_start) = (shape.k().each(Adjoint::new(n)), shape.k().each(Adjoint::new(n)));
    let mut at_prior = Adjoint::new(n);
    let mut work = Work::new(n);

    for cell in (0..tape.cells).rev() {
        watch.tick(cell)?;
        dynamics.set_cell(tape.length(cell));
        end.read(trace.laws.get(cell));
        if cell > 0 {
            dynamics.set_node(tape.node_length(cell - 1));
            before.read(trace.laws.get(cell - 1));
            start.set_mixed(&before, dynamics.jump(), &mut weights);
        } else {
            start.set_initial(&model.parameters);
        }
        let observed = sensor.read(tape.sample(cell));
        // The sample's own term, less what normalising takes back, makes B's mean 1 in the core and 0 outside.
        let mut shift = tape.in_core(cell);
        for i in 0..modes {
            shift -= end.probs[i] * at_end[i].mean;
        }
        for i in 0..modes {
            let propagator = &mut dynamics.modes[i];
            propagator.step.apply(&start.states[i], &mut prior, &mut cross);
            at_end[i].mean += shift;
            if observed {
                let (prob, updated, cost) = (start.probs[i], &end.states[i], trace.costs.get(cell)[0]);
                let ratio = Some(end.probs[i] / prob);
                let visit = Visit { prob, prior: &prior, updated, merged: updated, cost, ratio, alone: true };
                sensor.set_mode(i);
                undo_update(&visit, &at_end[i], &mut at_prior, &mut sensor, &mut work, true);
            } else {
                at_prior.set(&at_end[i]);
            }
            add_step_gradient(
                start.probs[i],
                &at_prior,
                &start.states[i].mean,
                &cross,
                &mut propagator.adjoint,
            );
            undo_step(&propagator.step, &at_prior, &mut at_start[i], &mut work.square);
        }
        sensor.end_cell(observed, pulls.get_mut(cell));
        if cell > 0 {
            undo_mixing(
                &before,
                &start,
                &at_start,
                &mut at_end,
                &mut dynamics,
                &mut at_prior,
                &mut work.slope,
            );
        }
    }

    let mut gradient = model.parameters.zeroed();
    dynamics.add_gradient(&mut gradient);
    sensor.add_gradient(&mut gradient);
    add_initial_gradient(&start, &mut at_start, &mut gradient);
    Ok(gradient)
}

/// `B_i = Σ_j P_ij B_j` and `∂P_ij = q_i E_i[B_j]`
#[inline(always)]
fn undo_mixing<L: Lane, S: Shape>(
    from: &Law<L, S>,
    to: &Law<L, S>,
    after: &PerMode<S, Adjoint<L, S::N>>,
    before: &mut PerMode<S, Adjoint<L, S::N>>,
    dynamics: &mut Dynamics<L, S>,
    sum: &mut Adjoint<L, S::N>,
    slope: &mut Vector<L, S::N>,
) {
    outlined_unless!(S::N::FIXED, L, {
        let modes = from.probs.rows();
        let (after, to) = (&after.as_ref()[..modes], &to.states.as_ref()[..modes]);
        let Propagator { step, adjoint, .. } = &mut dynamics.node;
        for i in 0..modes {
            let (jumps, pulls) =
                (&step.gain.flat()[i * modes..][..modes], &mut adjoint.gain.flat_mut()[i * modes..][..modes]);
            let (prob, state) = (from.probs[i], &from.states[i]);
            sum.clear();
            for j in from.probs.row_indices(0) {
                let mean = after[j].recentre(&to[j], state, slope);
                pulls[j] = prob.mul_add(mean, pulls[j]);
                sum.mean = jumps[j].mul_add(mean, sum.mean);
                sum.slope.add_scaled(jumps[j], slope);
                sum.curvature.add_scaled(jumps[j], &after[j].curvature);
            }
            before[i].set(sum);
        }
    })
}
