//! The filter's record for each row.

use super::Trace;
use crate::dims::{Dim, Shape};
use crate::dynamics::Dynamics;
use crate::error::Result;
use crate::lanes::Lane;
use crate::law::{Gaussian, Law};
use crate::matrix::{Square, Vector};
use crate::model::{Model, Sizes};
use crate::schedule::Task;
use crate::tape::Sink;

pub fn width(sizes: Sizes) -> usize {
    sizes.modes + 2 * sizes.gaussian() + 2
}

/// As [`super::Filter::rows`] describes.
pub struct Record<L: Lane, S: Shape> {
    entries: Vec<L>,
    noise_scales: Vector<L, S::K>,
    state: Gaussian<L, S::N>,
}

impl<L: Lane, S: Shape> Record<L, S> {
    #[inline(always)]
    pub fn new(shape: S, model: &Model) -> Self {
        let mut noise_scales = Vector::vector(shape.k());
        noise_scales.splat(&model.parameters.noise_scales, 0);
        Self { entries: vec![L::zero(); width(model.sizes)], noise_scales, state: Gaussian::new(shape.n()) }
    }

    #[inline(always)]
    pub fn of(&mut self, probs: &Vector<L, S::K>, law: &Law<L, S>, predicted: &Law<L, S>, cost: L) -> &[L] {
        outlined!(L, {
            law.marginal(&mut self.state);
            let rest = self.state.write(probs.write(&mut self.entries));
            predicted.marginal(&mut self.state);
            self.state.write(rest).copy_from_slice(&[predicted.probs.dot(&self.noise_scales), -cost]);
        });
        &self.entries
    }
}

#[inline(always)]
pub fn write<L: Lane, S: Shape>(task: &Task<L, S>, trace: &Trace<L>, sink: &mut Sink) -> Result<()> {
    let Task { shape, model, tape, watch, .. } = *task;
    let mut dynamics = Dynamics::new(shape, &model.parameters, tape.longest, false)?;
    let mut to_row = Dynamics::new(shape, &model.parameters, tape.longest, false)?;
    let (mut start, mut end, mut probs) = (Law::new(shape), Law::new(shape), Vector::vector(shape.k()));
    let (mut predicted, mut cross) = (Law::new(shape), Square::square(shape.n()));
    let mut record = Record::new(shape, model);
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
            dynamics.modes[i].step.apply(&start.states[i], &mut predicted.states[i], &mut cross);
        }
        predicted.probs.set(&start.probs);

        // A cell's mode is that of its middle, half a cell before the row.
        to_row.set_node(tape.length(cell).half());
        end.read(trace.laws.get(cell));
        probs.set_product(to_row.jump().t(), &end.probs);
        sink.put_row(tape, cell, record.of(&probs, &end, &predicted, trace.costs.get(cell)[0]));
    }
    Ok(())
}
