//! What a sweep can report of its variational process.

use crate::dims::{Dim, Shape};
use crate::error::Result;
use crate::lanes::Lane;
use crate::law::{Gaussian, Law};
use crate::matrix::{Square, Vector};
use crate::model::Sizes;
use crate::schedule::{Output, Task};
use crate::tape::{Sink, Table};

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Detail {
    Nothing,
    /// For each row: the mode probabilities (K), and the state's mean (n) and covariance (n, n).
    Marginals,
    /// The same, followed by the state's Gaussian sum: K weights, and then each one's mean and covariance.
    Components,
    /// For each cell: 1 if a row ends it, its length, its mode probabilities (K) and P̃ (K, K) after it.
    ModeChain,
    /// The same, followed by each mode's step (G, g, C). A recording's first cell draws from the initial law.
    FullChain,
}

/// The entries of a cell's controls: the step of each mode, and then P̃.
pub(crate) fn control_width(sizes: Sizes) -> usize {
    sizes.modes * (sizes.step() + sizes.modes)
}

impl Detail {
    pub(crate) fn output(self, sizes: Sizes) -> Output {
        let k = sizes.modes;
        match self {
            Detail::Nothing => Output::Nothing,
            Detail::Marginals => Output::Rows(k + sizes.gaussian()),
            Detail::Components => Output::Rows(k + sizes.gaussian() + sizes.law()),
            Detail::ModeChain => Output::Cells(2 + k + k * k),
            Detail::FullChain => Output::Cells(2 + k + control_width(sizes)),
        }
    }
}

/// Writes records from the law at the end of each cell, and from each cell's controls.
pub(crate) fn write<L: Lane, S: Shape>(
    detail: Detail,
    task: &Task<L, S>,
    laws: &Table<L>,
    controls: &Table<L>,
    sink: &mut Sink,
) -> Result<()> {
    outlined!(
        L,
        match detail.output(task.model.sizes) {
            Output::Nothing => Ok(()),
            Output::Rows(width) => write_rows(task, laws, &mut vec![L::zero(); width], sink),
            Output::Cells(width) => write_cells(task, laws, controls, &mut vec![L::zero(); width], sink),
        }
    )
}

#[inline(always)]
fn write_rows<L: Lane, S: Shape>(
    task: &Task<L, S>,
    laws: &Table<L>,
    record: &mut [L],
    sink: &mut Sink,
) -> Result<()> {
    let Task { shape, tape, watch, .. } = *task;
    let (mut law, mut probs, mut state) =
        (Law::new(shape), Vector::vector(shape.k()), Gaussian::new(shape.n()));
    for cell in 0..tape.cells - 1 {
        watch.tick(cell)?;
        if !sink.wants_row(tape, cell) {
            continue;
        }
        law.read(laws.get(cell));
        law.marginal(&mut state);
        // A row lies between the middles of two cells.
        let span = tape.length(cell) + tape.length(cell + 1);
        let share = L::zero().if_less(span, tape.length(cell) / span, L::zero());
        probs.read(laws.get(cell + 1));
        probs.scale(share);
        probs.add_scaled(L::one() - share, &law.probs);
        let rest = state.write(probs.write(record));
        if !rest.is_empty() {
            law.write(rest);
        }
        sink.put_row(tape, cell, record);
    }
    Ok(())
}

#[inline(always)]
fn write_cells<L: Lane, S: Shape>(
    task: &Task<L, S>,
    laws: &Table<L>,
    controls: &Table<L>,
    record: &mut [L],
    sink: &mut Sink,
) -> Result<()> {
    let Task { shape, model, tape, watch, .. } = *task;
    let (modes, mut law, no_gain) = (shape.k().len(), Law::new(shape), Square::<L, _>::square(shape.n()));
    for cell in 0..tape.cells {
        watch.tick(cell)?;
        let (steps, jump) = controls.get(cell).split_at(modes * model.sizes.step());
        law.read(laws.get(cell));
        record[1] = tape.length(cell);
        let (front, mut rest) = law.probs.write(&mut record[2..]).split_at_mut(modes * modes);
        front.copy_from_slice(jump);
        if cell == 0 && !rest.is_empty() {
            for i in 0..modes {
                rest = law.states[i].write(no_gain.write(rest));
            }
        } else if !rest.is_empty() {
            rest.copy_from_slice(steps);
        }
        sink.put_cell(tape, cell, record);
    }
    Ok(())
}
