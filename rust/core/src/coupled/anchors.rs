//! The laws that the sites of Poisson counts are fitted to.
//!
//! No quadratic lies above the cost of a count. So the anchors trail the process, which keeps the sweeps
//! stable, and the sites' mean cost is swapped for the true one, which keeps the objective a bound.

use super::Process;
use crate::dims::{Dim, Shape};
use crate::error::Result;
use crate::lanes::Lane;
use crate::law::Law;
use crate::observation::Sensor;
use crate::schedule::Task;

/// Moves the anchors, and returns how far the sites understated the cores' mean cost.
#[inline(always)]
pub(super) fn pass<L: Lane, S: Shape>(task: &Task<L, S>, process: &mut Process<L, S>) -> Result<L> {
    let Task { shape, model, tape, watch, .. } = *task;
    let (mut sensor, mut law, mut anchors) = (Sensor::new(shape, model), Law::new(shape), Law::new(shape));
    let mut shortfall = L::zero();
    for cell in 0..tape.cells {
        watch.tick(cell)?;
        if !sensor.read(tape.sample(cell)) {
            continue;
        }
        law.read(process.laws.get(cell));
        anchors.read(process.anchors.get(cell));
        for i in 0..shape.k().len() {
            let state = &law.states[i];
            sensor.fit_site(&anchors.states[i]);
            let stated = sensor.mean_cost(state);
            sensor.fit_site(state);
            shortfall += tape.in_core(cell) * law.probs[i] * (sensor.mean_cost(state) - stated);
            sensor.approach(&mut anchors.states[i], state);
        }
        anchors.write(process.anchors.get_mut(cell));
    }
    Ok(shortfall)
}
