//! The published sweep: a Gaussian process for each mode, evolving on its own, and a jump process over them.
//!
//! The controls are constant on a cell, which is one Runge-Kutta step. The objective,
//!
//! ```text
//! Σ_samples Σ_z q_z E[ln p(x | y) | z] − KL(Q⁰ ‖ P⁰) − ∫ Σ_z q_z (½ E[‖g − f‖²_D⁻¹ | z] + k_z) dt
//! ```
//!
//! with `k_z = Σ_z' Λ̃ ln(Λ̃ / Λ) − Λ̃ + Λ`, is no bound: a mode of no weight is steered for free.
//! A sweep updates the drifts and then the rates, each `backward` with a `line_search`, and then `forward`.

mod backward;
mod coast;
mod drift_control;
mod forward;
mod gradient;
mod line_search;
mod process;
mod rate_control;
mod records;
mod runge_kutta;
mod start;
mod statistics;

use crate::data::Data;
use crate::dims::{Dim, Dynamic, Fixed, Shape};
use crate::error::{Result, require};
use crate::filter::Trace;
use crate::lanes::Lane;
use crate::model::{Likelihood, Model, Sizes};
use crate::schedule::{self, Job, Output, Report, Settings, Tally, Task};
use crate::tape::Sink;
pub use line_search::Direction;
use process::Process;
pub use records::Records;

#[derive(Debug, Clone, Copy)]
pub struct Mixture {
    /// The same for every window. The first is the start, which always takes the natural direction.
    pub sweeps: usize,
    pub direction: Direction,
    /// Whether to put the sums that `statistics` describes in place of the report's gradient.
    pub statistics: bool,
    pub records: Records,
}

impl Mixture {
    /// The report's objectives are the filter's log-likelihood, and then the objective after each sweep.
    pub fn run(&self, model: &Model, data: &Data, settings: &Settings) -> Result<Report> {
        require(self.sweeps > 0, "sweeps", "positive")?;
        require(model.likelihood == Likelihood::Gaussian, "the likelihood", "Gaussian for the mixture")?;
        let mut report = schedule::run(self, model, data, settings)?;
        self.records.finish(&mut report);
        Ok(report)
    }

    fn keeps_multipliers(&self) -> bool {
        self.statistics || self.records == Records::Controls
    }
}

impl Job for Mixture {
    const LOOKS_AHEAD: bool = true;

    fn output(&self, sizes: Sizes) -> Output {
        self.records.output(sizes)
    }

    fn memory(&self, sizes: Sizes) -> usize {
        Trace::<f64>::width(sizes) + process::widths(sizes, self.keeps_multipliers()).iter().sum::<usize>()
    }

    fn run<L: Lane, S: Shape>(
        &self,
        task: &Task<L, S>,
        mut memory: &mut [L],
        sink: &mut Sink,
    ) -> Result<Tally> {
        let (n, k) = (task.shape.n(), task.shape.k());
        let trace = Trace::new(task, &mut memory)?;
        let mut objectives = vec![trace.log_likelihood];
        let process = &mut Process::new(
            task.model,
            task.tape,
            task.watch,
            trace.laws,
            memory,
            self.keeps_multipliers(),
        );
        start::read_samples(task, process)?;
        start::smooth_modes(k, process)?;
        for sweep in 0..self.sweeps {
            let direction = if sweep == 0 { Direction::Start } else { self.direction };
            backward::drifts(n, process, direction)?;
            forward::states(n, process)?;
            objectives.push(sweep_rates(process, direction)?);
        }
        if self.keeps_multipliers() {
            backward::drifts(n, process, Direction::Hold)?;
        }
        let statistics = if self.statistics { Some(statistics::gather(task, process)?) } else { None };
        records::write(self.records, process, sink)?;
        Ok(Tally::new(task.tape, &objectives, &process.laws, statistics))
    }
}

/// These passes depend on no size but K, so they choose their own instance.
fn sweep_rates<L: Lane>(process: &mut Process<L>, direction: Direction) -> Result<L> {
    let modes = process.model.sizes.modes;
    if const { L::WIDTH > 1 } {
        match modes {
            2 => return sweep_rates_on(Fixed::<2>, process, direction),
            3 => return sweep_rates_on(Fixed::<3>, process, direction),
            4 => return sweep_rates_on(Fixed::<4>, process, direction),
            _ => {}
        }
    }
    sweep_rates_on(Dynamic::new(modes), process, direction)
}

fn sweep_rates_on<L: Lane, K: Dim>(k: K, process: &mut Process<L>, direction: Direction) -> Result<L> {
    backward::rates(k, process, direction)?;
    forward::modes(k, process)
}
