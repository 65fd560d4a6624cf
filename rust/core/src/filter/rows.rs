//! The filter's record for each row.

use super::Trace;
use crate::dims::{Dim, Shape};
use crate::dynamics::Dynamics;
use crate::error::Result;
use crate::lanes::Lane;
use crate::law::{Gaussian, Law};
use crate::matrix::{Square, Vector};
use crate::model::Sizes;
use crate::schedule::Task;
use crate::tape::Sink;

pub fn width(sizes: Sizes) -> usize {
    sizes.modes + 2 * sizes.gaussian() + 1
}

#[inline(always)]
pub fn write<L: Lane, S: Shape>(task: &Task<L, S>, trace: &Trace<L>, sink: &mut Sink) -> Result<()> {
    let Task { shape, model, tape, watch } = *task;
    let mut dynamics = Dynamics::new(shape, &model.parameters, tape.longest, false)?;
    let mut to_row = Dynamics::new(shape, &model.parameters, tape.longest, false)?;
    let (mut start, mut end, mut probs) = (Law::new(shape), Law::new(shape), Vector::vector(shape.k()));
    let (mut state, mut cross) = (Gaussian::new(shape.n()), Square::square(shape.n()));
    let (mut predicted, mut record) = (Gaussian::new(shape.n()), vec![L::zero(); width(model.sizes)]);
    for cell in 0..tape.cells {
        watch.tick(cell)?;
        if !sink.wants_row(tape, cell) {
            continue;
        }
        if cell > 0 {
            dynamics.set_node(tape.node_length(cell - 1));
            end.read(trace.laws.get(cell - 1));
            start.set_mixed(&end, dynamics.jump(), &mut probs);
        } else {
            start.set_initial(&model.parameters);
        }
        dynamics.set_cell(tape.length(cell));
        for i in 0..shape.k().len() {
            dynamics.modes[i].step.apply(&start.states[i], &mut end.states[i], &mut cross);
        }
        predicted.set_mixture(start.probs.flat(), end.states.as_ref());

        // A cell's mode is that of its middle, half a cell before the row.
        to_row.set_node(tape.length(cell).half());
        end.read(trace.laws.get(cell));
        probs.set_product(to_row.jump().t(), &end.probs);
        end.marginal(&mut state);
        predicted.write(state.write(probs.write(&mut record)))[0] = -trace.costs.get(cell)[0];
        sink.put_row(tape, cell, &record);
    }
    Ok(())
}
