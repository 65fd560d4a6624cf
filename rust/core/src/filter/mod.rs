//! The Gaussian-sum filter, with one Gaussian for each mode.
//!
//! It crosses each gap in one step (`groups`). For a large model, and to start a sweep, it goes cell by
//! cell, and merges what flows into a mode at every node.

mod adjoint;
mod forward;
mod groups;
mod reverse;
mod rows;

pub use groups::{Experiment, Grouping, Renewing};

use crate::data::Data;
use crate::dims::Shape;
use crate::error::{Result, require};
use crate::lanes::Lane;
use crate::model::{Model, Sizes};
use crate::schedule::{self, Job, Output, Report, Settings, Tally, Task};
use crate::tape::{Sink, Table};

/// A product of two steps across a gap has up to the cube of this many terms.
const MOST_MOMENTS: usize = 200;

#[derive(Debug, Clone, Copy, Default)]
pub struct Filter<'a> {
    /// Whether to differentiate the log-likelihood.
    pub gradient: bool,
    /// Whether to give a record for each row: the mode probabilities (K) and the state's mean and covariance
    /// given the rows so far; its mean and covariance, and the mean scale of the noise, given the earlier
    /// rows; and the row's log-likelihood, without the gain of the lags.
    pub rows: bool,
    /// Whether to give records of [`crate::Detail::ModeChain`] instead, with a cell for each row. They are
    /// given all the rows, and there are none if the filter goes cell by cell. Each ends with K more entries:
    /// how long after the middle of the next gap a switch into each mode would be expected.
    pub chain: bool,
    /// How to split the paths that switch between two rows. With None it goes cell by cell.
    pub grouping: Option<Grouping<'a>>,
    /// It needs a grouping, unless it is plain.
    pub experiment: Experiment<'a>,
}

impl Filter<'_> {
    /// The report's objective is the log-likelihood.
    pub fn run(&self, model: &Model, data: &Data, settings: &Settings) -> Result<Report> {
        data.check(model.sizes.channels)?;
        self.experiment.check(model, data)?;
        if let Some(grouping) = self.grouping {
            let moments = model.sizes.modes * (model.sizes.dimensions + 1) * (model.sizes.dimensions + 2) / 2;
            require(moments <= MOST_MOMENTS, "a model with groups", "small enough for 200 moments")?;
            require((1..=16).contains(&grouping.groups()), "groups", "from 1 to 16")?;
            if let Grouping::TimeSpent { groups, of_modes } = grouping {
                let valid = of_modes.len() == model.sizes.modes && of_modes.iter().all(|&own| own < groups);
                require(valid && groups > 1, "classes", "one of two or more groups for each mode")?;
            }
            if let Some(report) = groups::run(self, grouping, model, data, settings) {
                return report;
            }
        }
        require(self.experiment.is_plain(), "each gap", "short enough for the model to cross in one step")?;
        schedule::run(self, model, data, settings)
    }
}

/// What the filter leaves at the end of each cell.
pub(crate) struct Trace<'a, L> {
    pub laws: Table<'a, L>,
    /// Minus the log-likelihood of the cell's sample.
    costs: Table<'a, L>,
    /// Over the cores.
    pub log_likelihood: L,
}

impl<'a, L: Lane> Trace<'a, L> {
    /// Entries for each cell.
    pub fn width(sizes: Sizes) -> usize {
        sizes.law() + 1
    }

    fn empty<S: Shape>(task: &Task<L, S>, memory: &mut &'a mut [L]) -> Self {
        Self {
            laws: Table::carve(memory, task.tape.cells, task.model.sizes.law()),
            costs: Table::carve(memory, task.tape.cells, 1),
            log_likelihood: L::zero(),
        }
    }

    /// Filters a tape, cell by cell.
    pub fn new<S: Shape>(task: &Task<L, S>, memory: &mut &'a mut [L]) -> Result<Self> {
        let mut trace = Self::empty(task, memory);
        outlined!(L, forward::pass(task, &mut trace))?;
        Ok(trace)
    }
}

impl Job for Filter<'_> {
    const LOOKS_AHEAD: bool = false;
    const WIDE: bool = true;

    fn output(&self, sizes: Sizes) -> Output {
        if self.rows { Output::Rows(rows::width(sizes)) } else { Output::Nothing }
    }

    fn memory(&self, sizes: Sizes) -> usize {
        Trace::<f64>::width(sizes) + sizes.pulls()
    }

    fn run<L: Lane, S: Shape>(
        &self,
        task: &Task<L, S>,
        mut memory: &mut [L],
        sink: &mut Sink,
    ) -> Result<Tally> {
        let trace = Trace::new(task, &mut memory)?;
        let mut gradient = None;
        if self.gradient {
            let mut pulls = Table::carve(&mut memory, task.tape.cells, task.model.sizes.pulls());
            let found = outlined!(L, reverse::pass(task, &trace, &mut pulls))?;
            gradient = Some(task.tape.with_lag_gradient(found, &mut pulls));
        }
        if self.rows {
            outlined!(L, rows::write(task, &trace, sink))?;
        }
        Ok(Tally::new(task.tape, &[trace.log_likelihood], &trace.laws, gradient))
    }
}
