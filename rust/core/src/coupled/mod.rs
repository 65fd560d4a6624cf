//! The coupled variational sweep. Its Q is a true hybrid process, so its objective is a lower bound.
//!
//! The filter gives the first moments. Each sweep then sets the controls backward and the moments forward.
//! Every control is the best one given the rest, so a full step never lowers the bound. Poisson counts are
//! the exception: their objective is a bound after every sweep, but it may dip on its way up (see `anchors`).

mod anchors;
mod backward;
mod forward;
mod gradient;

use crate::data::Data;
use crate::dims::{Dim, PerMode, Shape};
use crate::error::{Result, require};
use crate::filter::Trace;
use crate::lanes::Lane;
use crate::law::{Gaussian, Law};
use crate::model::{Likelihood, Model, Sizes};
use crate::posterior::{self, Detail};
use crate::quadratic::Quadratic;
use crate::schedule::{self, Job, Output, Report, Settings, Tally, Task};
use crate::tape::{Sink, Table};

#[derive(Debug, Clone, Copy)]
pub struct Coupled {
    /// The same for every window, so that windows agree with an unbroken sweep.
    pub sweeps: usize,
    /// Whether to differentiate the bound. The gradient is exact once the sweeps have converged.
    pub gradient: bool,
    pub detail: Detail,
}

impl Coupled {
    /// The report's objectives are the filter's log-likelihood, and then the bound after each sweep.
    pub fn run(&self, model: &Model, data: &Data, settings: &Settings) -> Result<Report> {
        require(self.sweeps > 0, "sweeps", "positive")?;
        let Self { sweeps, gradient, detail } = *self;
        let anchored = model.likelihood == Likelihood::Poisson;
        schedule::run(&Sweeps { sweeps, gradient, detail, anchored }, model, data, settings)
    }
}

struct Sweeps {
    sweeps: usize,
    gradient: bool,
    detail: Detail,
    anchored: bool,
}

impl Sweeps {
    fn pull_width(&self, sizes: Sizes) -> usize {
        if self.gradient { sizes.modes * sizes.gaussian() } else { 0 }
    }

    fn anchor_width(&self, sizes: Sizes) -> usize {
        if self.anchored { sizes.law() } else { 0 }
    }
}

/// The variational process Q on one tape.
struct Process<'a, L: Lane, S: Shape> {
    /// (q, m, v) at the end of each cell.
    laws: Table<'a, L>,
    /// For each cell, the step (G, g, C) of each mode, and then P̃ (K, K) at the node after it.
    controls: Table<'a, L>,
    /// For each cell and mode, ρ and W̃ of [`crate::quadratic::Tilt`]; empty unless a gradient is wanted.
    pulls: Table<'a, L>,
    /// Like `laws`, for fitting sites; empty unless the samples are counts.
    anchors: Table<'a, L>,
    initial: Law<L, S>,
    /// ρ and W̃ of the initial law, in place of a mean and a covariance.
    initial_pulls: PerMode<S, Gaussian<L, S::N>>,
    /// The cost of the whole window.
    total_cost: L,
    /// The cost-to-go from the core's first cell, and from the cell after its last.
    edge_costs: [PerMode<S, Quadratic<L, S::N>>; 2],
}

impl Job for Sweeps {
    const LOOKS_AHEAD: bool = true;
    const WIDE: bool = true;

    fn output(&self, sizes: Sizes) -> Output {
        self.detail.output(sizes)
    }

    fn memory(&self, sizes: Sizes) -> usize {
        Trace::<f64>::width(sizes)
            + posterior::control_width(sizes)
            + self.pull_width(sizes)
            + self.anchor_width(sizes)
            + sizes.pulls()
    }

    fn run<L: Lane, S: Shape>(
        &self,
        task: &Task<L, S>,
        mut memory: &mut [L],
        sink: &mut Sink,
    ) -> Result<Tally> {
        let (shape, sizes, cells) = (task.shape, task.model.sizes, task.tape.cells);
        let trace = Trace::new(task, &mut memory)?;
        let mut objectives = vec![trace.log_likelihood];
        let costs = shape.k().each(Quadratic::new(shape.n()));
        let mut process = Process {
            laws: trace.laws,
            controls: Table::carve(&mut memory, cells, posterior::control_width(sizes)),
            pulls: Table::carve(&mut memory, cells, self.pull_width(sizes)),
            anchors: Table::carve(&mut memory, cells, self.anchor_width(sizes)),
            initial: Law::new(shape),
            initial_pulls: shape.k().each(Gaussian::new(shape.n())),
            total_cost: L::zero(),
            edge_costs: [costs.clone(), costs],
        };
        if self.anchored {
            (0..cells).for_each(|cell| process.anchors.get_mut(cell).copy_from_slice(process.laws.get(cell)));
        }
        for _ in 0..self.sweeps {
            task.watch.check()?;
            outlined!(L, backward::pass(task, &mut process))?;
            let mut bound = outlined!(L, forward::pass(task, &mut process))?;
            if !S::GAUSSIAN && self.anchored {
                bound -= outlined!(L, anchors::pass(task, &mut process))?;
            }
            objectives.push(bound);
        }
        let mut gradient = None;
        if self.gradient {
            let mut by_samples = Table::carve(&mut memory, cells, sizes.pulls());
            let found = outlined!(L, gradient::pass(task, &process, &mut by_samples))?;
            gradient = Some(task.tape.with_lag_gradient(found, &mut by_samples));
        }
        posterior::write(self.detail, task, &process.laws, &process.controls, sink)?;
        Ok(Tally::new(task.tape, &objectives, &process.laws, gradient))
    }
}
