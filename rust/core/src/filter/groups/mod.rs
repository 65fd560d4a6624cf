//! The filter that takes one step across each gap, with groups of paths kept apart.
//!
//! The paths that end in a mode are split into those that stayed in it, and groups of those that switched.
//! Each group meets the sample as a Gaussian of its own, and only then are they merged. Merged first, the rare
//! wide groups would blur the common narrow one, and a fit would lower the rates to sharpen it.

/// Calls a job's `with_groups`. Most passes have two or three groups, whose loops then unroll.
macro_rules! with_groups {
    ($job:ident, $shape:ty, $arguments:tt) => {
        if const { <$shape>::GAUSSIAN } && $job.crossing.groups == 1 {
            $job.with_groups::<_, $shape, Fixed<2>> $arguments
        } else if const { <$shape>::GAUSSIAN && <$shape as Shape>::K::FIXED && <$shape as Shape>::N::SINGLE }
            && $job.crossing.groups == 2
        {
            $job.with_groups::<_, $shape, Fixed<3>> $arguments
        } else {
            $job.with_groups::<_, $shape, Dynamic> $arguments
        }
    };
}

mod algebra;
mod chain;
mod crossing;
mod equation;
mod forward;
mod gap;
mod maps;
mod moments;
mod reverse;
mod variants;

use super::{Filter, Trace};
use crate::data::Data;
use crate::dims::{Dim, Dynamic, Fixed, Shape};
use crate::error::Result;
use crate::grid::Grid;
use crate::lanes::{Isa, Lane};
use crate::model::{Model, Sizes};
use crate::schedule::{self, Job, Output, Report, Settings, Tally, Task};
use crate::tape::{Sink, Table};
use crossing::Crossing;
pub use maps::Grouping;
pub use variants::Experiment;

/// None if a gap is too long for the model.
pub fn run(
    filter: &Filter,
    grouping: Grouping,
    model: &Model,
    data: &Data,
    settings: &Settings,
) -> Option<Result<Report>> {
    let job = Grouped { filter, crossing: Crossing::new(model, data, grouping, filter.experiment)? };
    let settings = Settings { grid: Grid { step: f64::INFINITY }, ..*settings };
    if filter.chain {
        return Some(schedule::run(
            &chain::Chain { crossing: &job.crossing, grouping },
            model,
            data,
            &settings,
        ));
    }
    Some(schedule::run(&job, model, data, &settings).map(|mut report| {
        let blocks = report.scores.values.len();
        if let Some(gradient) = &mut report.scores.gradient {
            let isa = if blocks > 1 { settings.isa.unwrap_or(Isa::available()[0]) } else { Isa::Scalar };
            report.by_variant =
                with_lanes!(isa, L => job.crossing.add_gradient::<L>(model, &report.sums, gradient));
        }
        report
    }))
}

struct Grouped<'a> {
    filter: &'a Filter<'a>,
    crossing: Crossing<'a>,
}

impl Job for Grouped<'_> {
    const LOOKS_AHEAD: bool = false;
    const LEARNS: bool = true;
    const WIDE: bool = true;

    fn output(&self, sizes: Sizes) -> Output {
        self.filter.output(sizes)
    }

    fn memory(&self, sizes: Sizes) -> usize {
        self.filter.memory(sizes) + self.crossing.gaussians(sizes)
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
        let (crossing, cells, sizes) = (&self.crossing, task.tape.cells, task.model.sizes);
        let mut trace = Trace::empty(task, &mut memory);
        let mut ratios = Table::carve(&mut memory, cells, crossing.gaussians(sizes));
        if self.filter.rows {
            forward::run::<L, S, Dynamic, true>(task, crossing, &mut trace, &mut ratios, sink)?;
        } else {
            forward::run::<L, S, G, false>(task, crossing, &mut trace, &mut ratios, sink)?;
        }
        let tally = |gradient| Tally::new(task.tape, &[trace.log_likelihood], &trace.laws, gradient);
        if !self.filter.gradient {
            return Ok(tally(None));
        }
        let mut pulls = Table::carve(&mut memory, cells, sizes.pulls());
        let found =
            outlined!(L, reverse::pass::<L, S, G, _>(task, crossing, &trace, &ratios, &mut pulls, &mut ()))?;
        let gradient = task.with_lag_gradient(found.parameters, &pulls);
        Ok(tally(Some(gradient)).with_sums(found.totals, &found.readouts))
    }
}
