//! The filter that takes one step across each gap, with groups of paths kept apart.
//!
//! The paths that end in a mode are split into those that stayed in it, and groups of those that switched.
//! Each group meets the sample as a Gaussian of its own, and only then are they merged. Merged first, the rare
//! wide groups would blur the common narrow one, and a fit would lower the rates to sharpen it.

/// Calls a job's `with_groups`. Most passes have two or three groups, whose loops then unroll.
macro_rules! with_groups {
    ($job:ident, $shape:ty, $arguments:tt) => {
        if const { <$shape>::GAUSSIAN } && $job.groups.crossing.groups == 1 {
            $job.with_groups::<_, $shape, Fixed<2>> $arguments
        } else if const { <$shape>::GAUSSIAN && <$shape as Shape>::K::FIXED && <$shape as Shape>::N::SINGLE }
            && $job.groups.crossing.groups == 2
        {
            $job.with_groups::<_, $shape, Fixed<3>> $arguments
        } else {
            $job.with_groups::<_, $shape, Dynamic> $arguments
        }
    };
}

mod algebra;
mod chain;
mod channel;
mod crossing;
mod equation;
mod forward;
mod gap;
mod maps;
mod meeting;
mod moments;
mod nodes;
mod outer;
mod reverse;
mod sharpen;
mod variants;

use super::{Filter, Trace};
use crate::data::Data;
use crate::dims::{Dim, Dynamic, Fixed, Shape};
use crate::error::Result;
use crate::grid::Grid;
use crate::lanes::{Isa, Lane};
use crate::model::{Model, Sizes};
use crate::observation::Innovations;
use crate::schedule::{self, Job, Output, Report, Settings, Tally, Task};
use crate::tape::{Sink, Table};
use crossing::Crossing;
use gap::{Gap, Slopes};
pub use maps::Grouping;
use meeting::Meeting;
pub use variants::{Experiment, Renewing};

/// None if a gap is too long for the model.
pub fn run(
    filter: &Filter,
    grouping: Grouping,
    model: &Model,
    data: &Data,
    settings: &Settings,
) -> Option<Result<Report>> {
    let crossing = Crossing::new(model, data, grouping, filter.experiment)?;
    let groups = &Groups { crossing, innovations: meeting::innovations(model) };
    let settings = Settings { grid: Grid { step: f64::INFINITY }, ..*settings };
    if filter.chain {
        return Some(schedule::run(&chain::Chain { groups, grouping }, model, data, &settings));
    }
    Some(schedule::run(&Grouped { filter, groups }, model, data, &settings).map(|mut report| {
        groups.crossing.add_gradient(model, settings.isa.unwrap_or(Isa::available()[0]), &mut report);
        report
    }))
}

/// What all the tapes of a call share.
struct Groups<'a> {
    crossing: Crossing<'a>,
    innovations: Option<Innovations>,
}

impl Groups<'_> {
    /// Returns the entries of a cell in each table of a [`History`]'s groups.
    fn widths(&self, sizes: Sizes) -> [usize; 4] {
        let groups = sizes.modes * (1 + self.crossing.groups);
        let notes = self.innovations.as_ref().map_or(0, Innovations::most_notes);
        let records = groups * equation::count(sizes.dimensions);
        let sharpens = self.crossing.experiment.renewing.axes > 0 && sizes.dimensions > 1;
        [records, groups + 1, groups * notes, usize::from(sharpens) * (records + 1)]
    }

    /// Returns the entries for each cell that a [`History`] and a [`Gap`] take.
    fn memory(&self, sizes: Sizes) -> usize {
        let gates = if self.crossing.experiment.marks.is_empty() { 0 } else { sizes.modes };
        Trace::<f64>::width(sizes) + self.widths(sizes).iter().sum::<usize>() + 1 + gates
    }
}

/// What the forward pass leaves for each cell. Its tables are described at [`meeting::Met`].
struct History<'a, L> {
    trace: Trace<'a, L>,
    priors: Table<'a, L>,
    factors: Table<'a, L>,
    notes: Table<'a, L>,
    /// What [`sharpen::sharpen`] keeps. Its records are empty unless switches renew an axis.
    sharpened: Table<'a, L>,
    /// Unless the groups are kept, each cell writes over the last one's, which are then still in the nearest cache.
    keeps: bool,
}

impl<'a, L: Lane> History<'a, L> {
    fn new<S: Shape>(task: &Task<L, S>, groups: &Groups, keeps: bool, memory: &mut &'a mut [L]) -> Self {
        let cells = if keeps { task.tape.cells } else { 1 };
        let [priors, factors, notes, sharpened] =
            groups.widths(task.model.sizes).map(|width| Table::carve(memory, cells, width));
        Self { trace: Trace::empty(task, memory), priors, factors, notes, sharpened, keeps }
    }

    /// Returns a cell's priors, factors and notes. Stating their lengths lets the compiler drop bounds checks.
    #[inline(always)]
    fn groups(&self, cell: usize, groups: usize, width: usize) -> (&[L], &[L], &[L]) {
        (
            &self.priors.get(cell)[..groups * width],
            &self.factors.get(cell)[..groups + 1],
            self.notes.get(cell),
        )
    }

    #[inline(always)]
    fn groups_mut(&mut self, cell: usize, groups: usize, width: usize) -> [&mut [L]; 4] {
        let (cell, Self { priors, factors, notes, sharpened, .. }) =
            (if self.keeps { cell } else { 0 }, self);
        [
            &mut priors.get_mut(cell)[..groups * width],
            &mut factors.get_mut(cell)[..groups + 1],
            notes.get_mut(cell),
            sharpened.get_mut(cell),
        ]
    }
}

struct Grouped<'a> {
    filter: &'a Filter<'a>,
    groups: &'a Groups<'a>,
}

impl Job for Grouped<'_> {
    const LOOKS_AHEAD: bool = false;
    const LEARNS: bool = true;
    const WIDE: bool = true;

    fn output(&self, sizes: Sizes) -> Output {
        self.filter.output(sizes)
    }

    fn memory(&self, sizes: Sizes) -> usize {
        self.groups.memory(sizes) + sizes.pulls()
    }

    fn run<L: Lane, S: Shape>(&self, task: &Task<L, S>, memory: &mut [L], sink: &mut Sink) -> Result<Tally> {
        with_groups!(self, S, (task, memory, sink))
    }
}

impl Grouped<'_> {
    fn with_groups<L: Lane, S: Shape, G: Dim>(
        &self,
        task: &Task<L, S>,
        mut memory: &mut [L],
        sink: &mut Sink,
    ) -> Result<Tally> {
        let (&Task { shape, model, tape, .. }, &Filter { gradient, rows, .. }) = (task, self.filter);
        let (crossing, readouts) = (&self.groups.crossing, self.groups.crossing.readouts(task));
        let mut gap = Gap::new(task, crossing, gradient, &mut memory)?;
        let mut meeting = Meeting::new(shape, model, self.groups.innovations.as_ref(), &readouts);
        let mut history = History::new(task, self.groups, gradient || rows, &mut memory);
        forward::run::<L, S, G>(task, &mut gap, &mut meeting, &mut history)?;
        if rows {
            forward::write_rows(task, &gap, &history, sink);
        }
        let tally =
            |gradient| Tally::new(tape, &[history.trace.log_likelihood], &history.trace.laws, gradient);
        if !gradient {
            return Ok(tally(None));
        }
        let (mut slopes, mut found) = (Slopes::new(task, &gap), model.parameters.zeroed());
        let mut pulls = Table::carve(&mut memory, tape.cells, model.sizes.pulls());
        reverse::run::<L, S, G, _>(task, &mut gap, &mut meeting, &history, &mut slopes, &mut pulls, &mut ())?;
        gap.add_gradient(&mut slopes, &mut found);
        let mut by_readouts = meeting.add_gradient(model, &readouts, &mut found);
        Ok(tally(Some(tape.with_lag_gradient(found, &mut pulls)))
            .with_sums(slopes.books.ledgers, &mut by_readouts))
    }
}
