//! The filter's pass: in each cell predict, update on the sample, and mix at the node.

use super::Trace;
use crate::dims::{Dim, Shape};
use crate::dynamics::Dynamics;
use crate::error::Result;
use crate::lanes::Lane;
use crate::law::{Gaussian, Law, reweigh};
use crate::matrix::{Square, Vector};
use crate::observation::Sensor;
use crate::quadratic::Tilt;
use crate::schedule::Task;

#[inline(always)]
pub fn pass<L: Lane, S: Shape>(task: &Task<L, S>, trace: &mut Trace<L>) -> Result<()> {
    let Task { shape, model, tape, watch, .. } = *task;
    let mut dynamics = Dynamics::new(shape, &model.parameters, tape.longest, false)?;
    let mut sensor = Sensor::new(shape, model);
    let (mut start, mut end) = (Law::new(shape), Law::new(shape));
    let (mut prior, mut tilt, mut cross) =
        (Gaussian::new(shape.n()), Tilt::new(shape.n()), Square::square(shape.n()));
    let mut per_mode = Vector::vector(shape.k());
    let mut log_likelihood = L::zero();

    start.set_initial(&model.parameters);
    for cell in 0..tape.cells {
        watch.tick(cell)?;
        dynamics.set_cell(tape.length(cell));
        dynamics.set_node(tape.node_length(cell));
        let observed = sensor.read(tape.sample(cell));
        for i in 0..shape.k().len() {
            dynamics.modes[i].step.apply(&start.states[i], &mut prior, &mut cross);
            if observed {
                sensor.set_mode(i);
                let (factor, cost) = sensor.update(&prior, &mut tilt, &mut end.states[i]);
                (end.probs[i], per_mode[i]) = (factor * start.probs[i], cost);
            } else {
                end.states[i].set(&prior);
                end.probs[i] = start.probs[i];
            }
        }
        let cost = if observed { reweigh(&mut end.probs, &per_mode) } else { L::zero() };
        log_likelihood -= tape.in_core(cell) * cost;
        trace.costs.get_mut(cell)[0] = cost;
        end.write(trace.laws.get_mut(cell));
        start.set_mixed(&end, dynamics.jump(), &mut per_mode);
    }
    trace.log_likelihood = log_likelihood;
    Ok(())
}
