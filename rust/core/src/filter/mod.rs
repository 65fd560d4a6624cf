//! The Gaussian-sum filter: one Gaussian for each mode, merged by its moments at every node.

mod forward;
mod reverse;
mod rows;
mod twins;

use crate::data::Data;
use crate::dims::Shape;
use crate::error::{Result, require};
use crate::lanes::Lane;
use crate::model::{Model, Sizes};
use crate::schedule::{self, Job, Output, Report, Settings, Tally, Task};
use crate::tape::{Sink, Table};

#[derive(Debug, Clone, Copy, Default)]
pub struct Filter {
    /// Whether to differentiate the log-likelihood.
    pub gradient: bool,
    /// Whether to give a record for each row: the mode probabilities (K) and the state's mean and covariance
    /// given the rows so far, its mean and covariance given the earlier rows, and the row's log-likelihood.
    pub rows: bool,
}

impl Filter {
    /// The report's objective is the log-likelihood.
    pub fn run(&self, model: &Model, data: &Data, settings: &Settings) -> Result<Report> {
        schedule::run(self, model, data, settings)
    }

    /// The log-likelihood and its gradient alone, more closely: with two Gaussians for each mode.
    pub fn run_twinned(&self, model: &Model, data: &Data, settings: &Settings) -> Result<Report> {
        require(!self.rows, "rows", "left out of a twinned filter")?;
        let report = self.run(&twins::doubled(model), data, settings)?;
        let gradient = report.gradient.map(|gradient| twins::halved(gradient, model.sizes.modes));
        Ok(Report { gradient, last_law: Vec::new(), ..report })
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

    /// Filters a tape.
    pub fn new<S: Shape>(task: &Task<L, S>, memory: &mut &'a mut [L]) -> Result<Self> {
        let mut trace = Self {
            laws: Table::carve(memory, task.tape.cells, task.model.sizes.law()),
            costs: Table::carve(memory, task.tape.cells, 1),
            log_likelihood: L::zero(),
        };
        outlined!(L, forward::pass(task, &mut trace))?;
        Ok(trace)
    }
}

impl Job for Filter {
    const LOOKS_AHEAD: bool = false;

    fn output(&self, sizes: Sizes) -> Output {
        if self.rows { Output::Rows(rows::width(sizes)) } else { Output::Nothing }
    }

    fn memory(&self, sizes: Sizes) -> usize {
        Trace::<f64>::width(sizes)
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
            gradient = Some(outlined!(L, reverse::pass(task, &trace))?);
        }
        if self.rows {
            outlined!(L, rows::write(task, &trace, sink))?;
        }
        Ok(Tally::new(task.tape, &[trace.log_likelihood], &trace.laws, gradient))
    }
}
