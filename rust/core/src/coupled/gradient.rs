//! The gradient of the bound in the parameters, with Q held where the sweeps left it.
//!
//! With `ρ(y) = ρ − W̃ F y`, and means over the state at the cell's start:
//!
//! ```text
//! ∂c = q E[ρ(y)]      ∂F = q E[ρ(y) yᵀ]      ∂Q = ½ q (E[ρ(y) ρ(y)ᵀ] − W̃)      ∂P_ij = q_i P̃_ij / P_ij
//! ```

use super::Process;
use crate::dims::{Dim, Shape};
use crate::dynamics::Dynamics;
use crate::error::Result;
use crate::lanes::Lane;
use crate::law::Law;
use crate::matrix::{Square, Vector};
use crate::model::Parameters;
use crate::observation::Sensor;
use crate::schedule::Task;
use crate::tape::Table;

#[inline(always)]
pub(super) fn pass<L: Lane, S: Shape>(
    task: &Task<L, S>,
    process: &Process<L, S>,
    by_samples: &mut Table<L>,
) -> Result<Parameters<L>> {
    let Task { shape, model, tape, watch, .. } = *task;
    let (n, modes) = (shape.n(), shape.k().len());
    let mut dynamics = Dynamics::new(shape, &model.parameters, tape.longest, true)?;
    let mut sensor = Sensor::new(shape, model);
    let (mut start, mut end) = (process.initial.clone(), Law::new(shape));
    let (mut jump, mut weights) = (Square::square(shape.k()), Vector::vector(shape.k()));
    let (mut pull, mut curvature) = (Vector::vector(n), Square::square(n));
    let (mut response, mut cross) = (Square::square(n), Square::square(n));

    for cell in 0..tape.cells {
        watch.tick(cell)?;
        dynamics.set_cell(tape.length(cell));
        dynamics.set_node(tape.node_length(cell));
        end.read(process.laws.get(cell));
        jump.read(&process.controls.get(cell)[modes * model.sizes.step()..]);
        let observed = sensor.read(tape.sample(cell));
        let mut pulls = process.pulls.get(cell);
        for i in 0..modes {
            let (state, weight, mode) =
                (&start.states[i], tape.in_core(cell) * end.probs[i], &mut dynamics.modes[i]);
            pulls = curvature.read(pull.read(pulls));
            response.set_product(&curvature, &mode.step.gain);
            pull.add_product(-L::one(), &response, &state.mean);
            cross.set_product(&response, &state.cov);
            mode.adjoint.offset.add_scaled(weight, &pull);
            mode.adjoint.gain.add_product(weight, &pull, state.mean.t());
            mode.adjoint.gain.add_scaled(-weight, &cross);
            mode.adjoint.cov.add_product(weight.half(), &pull, pull.t());
            mode.adjoint.cov.add_product(weight.half(), &cross, response.t());
            mode.adjoint.cov.add_scaled(-weight.half(), &curvature);
            for j in 0..modes {
                dynamics.node.adjoint.gain[(i, j)] += weight * jump[(i, j)] / dynamics.node.step.gain[(i, j)];
            }
            if observed {
                sensor.set_mode(i);
                sensor.add_expected_gradient(weight, &end.states[i]);
            }
        }
        sensor.end_cell(observed, by_samples.get_mut(cell));
        start.set_mixed(&end, &jump, &mut weights);
    }

    let mut gradient = model.parameters.zeroed();
    dynamics.add_gradient(&mut gradient);
    sensor.add_gradient(&mut gradient);
    start.set_initial(&model.parameters);
    for i in 0..modes {
        let (weight, pulls) = (tape.in_core(0) * process.initial.probs[i], &process.initial_pulls[i]);
        gradient.initial_probs[i] = weight / start.probs[i];
        pull.set_scaled(weight, &pulls.mean);
        pull.add_into(&mut gradient.initial_mean, i);
        curvature.set_scaled(-weight.half(), &pulls.cov);
        curvature.add_product(weight.half(), &pulls.mean, pulls.mean.t());
        curvature.add_into(&mut gradient.initial_cov, i);
    }
    Ok(gradient)
}
