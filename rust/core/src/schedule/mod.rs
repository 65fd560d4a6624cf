//! Runs a job over all the data: in windows, on lanes and threads, with the seams checked.
//!
//! The chain forgets, so a window with a margin of context gives the same results on its core as an unbroken
//! pass would. Neighbours both compute the law at the row between them; margins double until they agree.
//! The windows and the order of every sum depend on the data alone, never on the number of threads.

mod blocks;
mod dispatch;
mod memory;
mod plan;
mod scores;
mod seam;
mod watch;
mod workers;

use crate::data::Data;
use crate::dims::Shape;
use crate::error::{Result, require, require_finite};
use crate::grid::Grid;
use crate::lags::Whitened;
use crate::lanes::{Isa, Lane};
use crate::model::{Model, Parameters, Sizes};
use crate::tape::{Sink, Table, Tape, copy_lane, numbers};
use plan::Plan;
pub use scores::{Scores, Sums};
use seam::{PROBED_SEAMS, Seam, distance};
pub use watch::Watch;

#[derive(Clone, Copy)]
pub struct Settings<'a> {
    pub grid: Grid,
    /// The rows of context to try first. A margin as long as the data gives an unbroken pass.
    pub margin: usize,
    /// Margins do not double past this.
    pub widest_margin: usize,
    /// The disagreement allowed at a seam.
    pub tolerance: f64,
    /// About how many blocks get a score of their own. With 0, all the data are one block.
    pub blocks: usize,
    pub threads: usize,
    /// None chooses the fastest.
    pub isa: Option<Isa>,
    /// Polled on the calling thread; true stops the call.
    pub interrupted: &'a dyn Fn() -> bool,
}

impl Settings<'_> {
    pub fn new(step: f64) -> Self {
        let grid = Grid { step };
        Self {
            grid,
            margin: 32,
            widest_margin: 1 << 16,
            tolerance: 1e-7,
            blocks: 0,
            threads: 1,
            isa: None,
            interrupted: &|| false,
        }
    }
}

#[derive(Debug, Clone)]
pub struct Report {
    /// For each pass, each piece's objective.
    pub objectives: Vec<Vec<f64>>,
    pub scores: Scores,
    /// Records of `width` entries, for the rows or cells of the cores in order.
    pub output: Vec<f64>,
    pub width: usize,
    /// The law at the last row of the last piece: K probabilities, then each mode's mean and covariance.
    pub last_law: Vec<f64>,
    pub margin: usize,
    /// The largest disagreement at a seam.
    pub seam: f64,
    /// Each block's gradient in the variants of a filter's experiment, which are the slots.
    pub by_variant: Sums,
    /// The gradient in each piece's readout, entry by entry. That in a gain or a factor on the noise is in its
    /// logarithm.
    pub by_readout: Vec<Vec<f64>>,
    /// The total of the sums that a job keeps for itself.
    pub(crate) sums: Sums,
}

/// The records that a job writes to its sink, and their width.
#[derive(Clone, Copy)]
pub(crate) enum Output {
    Nothing,
    Rows(usize),
    Cells(usize),
}

pub(crate) trait Job: Sync {
    /// Whether results depend on later rows, so that windows need a margin on both sides.
    const LOOKS_AHEAD: bool;
    /// Whether fits spend their time in it, which earns it more compiled instances.
    const LEARNS: bool = false;
    /// Whether it is compiled for three and four dimensions too.
    const WIDE: bool = false;

    fn output(&self, sizes: Sizes) -> Output;
    /// The entries of `Task::memory` needed for each cell.
    fn memory(&self, sizes: Sizes) -> usize;
    fn run<L: Lane, S: Shape>(&self, task: &Task<L, S>, memory: &mut [L], sink: &mut Sink) -> Result<Tally>;
}

/// One tape of a job.
pub(crate) struct Task<'a, L, S> {
    pub shape: S,
    pub model: &'a Model,
    pub tape: &'a Tape<'a, L>,
    /// The block that each of its windows belongs to.
    pub blocks: &'a [usize],
    pub watch: &'a Watch<'a>,
    /// Where the tape's samples came from, if the model has lags.
    pub whitened: Option<&'a Whitened>,
}

impl<L: Lane, S> Task<'_, L, S> {
    /// `pulls` holds minus the gradient in each cell's sample.
    pub fn with_lag_gradient(&self, mut gradient: Parameters<L>, pulls: &Table<L>) -> Parameters<L> {
        if let Some(whitened) = self.whitened {
            whitened.add_gradient(self.tape, pulls, &mut gradient.lag_weights);
        }
        gradient
    }
}

/// The samples as the kernels see them.
#[derive(Clone, Copy)]
struct Input<'a> {
    data: Data<'a>,
    whitened: Option<&'a Whitened>,
}

/// What a job found on one tape.
pub(crate) struct Tally {
    objectives: Vec<Vec<f64>>,
    /// Each array has the lane as its last axis.
    gradient: Option<Parameters>,
    /// For each window, the law at the row before its core, at its core's last row and at its very end.
    edges: Vec<[Vec<f64>; 3]>,
    by_readout: Vec<Vec<f64>>,
    sums: Sums,
}

impl Tally {
    /// From each pass's objective over the cores, and the law at the end of every cell.
    pub fn new<L: Lane>(
        tape: &Tape<L>,
        objectives: &[L],
        laws: &Table<L>,
        gradient: Option<Parameters<L>>,
    ) -> Self {
        let law_at = |lane: usize, cell: usize| {
            let mut law = vec![0.0; laws.get(cell).len()];
            copy_lane(laws.get(cell), lane, &mut law);
            law
        };
        let edges = tape.cores.iter().enumerate().map(|(lane, core)| {
            [core.start.saturating_sub(1), core.end - 1, tape.cells - 1].map(|cell| law_at(lane, cell))
        });
        let objectives = objectives.iter().map(|pass| pass.lanes()[..tape.cores.len()].to_vec());
        Self {
            objectives: objectives.collect(),
            gradient: gradient
                .map(|mut own| Parameters::from_arrays(own.arrays_mut().map(|x| numbers(x).to_vec()))),
            edges: edges.collect(),
            by_readout: Vec::new(),
            sums: Sums::default(),
        }
    }

    pub fn with_sums<L: Lane>(self, sums: Sums, by_readout: &[L]) -> Self {
        Self { sums, by_readout: by_readout.iter().map(|entry| entry.lanes().to_vec()).collect(), ..self }
    }
}

pub(crate) fn run<J: Job>(job: &J, model: &Model, data: &Data, settings: &Settings) -> Result<Report> {
    data.check(model.sizes.channels)?;
    require(settings.grid.step > 0.0, "step", "positive")?;
    require(
        settings.isa.is_none_or(|isa| Isa::available().contains(&isa)),
        "isa",
        "one that this processor has",
    )?;
    require(settings.tolerance >= 0.0, "tolerance", "at least 0")?;
    if model.sizes.lags == 0 {
        return settled(job, model, Input { data: *data, whitened: None }, settings);
    }
    let weights = &model.parameters.lag_weights;
    let whitened = Whitened::new(data, weights, model.sizes.channels)?;
    let input = Input { data: Data { values: &whitened.values, ..*data }, whitened: Some(&whitened) };
    let mut report = settled(job, model, input, settings)?;
    whitened.add_gains(data, weights, &mut report.objectives, &mut report.scores);
    report.objectives.iter().try_for_each(|pass| require_finite(pass))?;
    Ok(report)
}

/// Widens the margins until the seams agree.
fn settled<J: Job>(job: &J, model: &Model, input: Input, settings: &Settings) -> Result<Report> {
    let data = &input.data;
    let mut margin = settings.margin.clamp(1, data.gaps.len());
    let widest = settings.widest_margin.min(data.gaps.len());
    let rows: usize = data.pieces.iter().map(|piece| piece.core.len()).sum();
    loop {
        let (report, seams) = attempt(job, model, input, settings, margin)?;
        if report.seam <= settings.tolerance || margin >= widest {
            return Ok(report);
        }
        margin *= 2;
        // The worst seams are tried alone, for as long as that costs far less than all the data.
        while margin < widest && 16 * PROBED_SEAMS * margin <= rows {
            let pieces: Vec<_> =
                seams.iter().take(PROBED_SEAMS).map(|seam| seam.neighbourhood(data, margin)).collect();
            let near = Input { data: Data { pieces: &pieces, ..*data }, ..input };
            let (probe, _) = attempt(job, model, near, &Settings { blocks: 0, ..*settings }, margin)?;
            if probe.seam <= settings.tolerance {
                break;
            }
            margin *= 2;
        }
    }
}

/// Also returns the seams, worst first.
fn attempt<J: Job>(
    job: &J,
    model: &Model,
    input: Input,
    settings: &Settings,
    margin: usize,
) -> Result<(Report, Vec<Seam>)> {
    let data = &input.data;
    let plan = Plan::new(job, model.sizes, data, settings, margin)?;
    let (width, lengths) = plan.output_lengths(job.output(model.sizes), data, settings.grid)?;
    let mut output = memory::zeros(lengths.iter().sum())?;
    let (tallies, sums) = workers::run(job, model, input, settings, &plan, &lengths, &mut output)?;

    let mut objectives = vec![vec![0.0; data.pieces.len()]; tallies[0].objectives.len()];
    let mut by_readout = vec![vec![0.0; data.pieces.len()]; tallies[0].by_readout.len()];
    let mut scores = Scores::new(&plan);
    let mut edges = vec![&tallies[0].edges[0]; plan.windows.len()];
    for (group, tally) in plan.groups().zip(&tallies) {
        for (lane, &window) in group.iter().enumerate() {
            edges[window] = &tally.edges[lane];
            scores.values[plan.blocks[window]] += tally.objectives.last().map_or(0.0, |pass| pass[lane]);
            if let Some(gradient) = &tally.gradient {
                scores.add(plan.blocks[window], gradient, lane, plan.isa.width());
            }
            for (totals, pass) in objectives
                .iter_mut()
                .zip(&tally.objectives)
                .chain(by_readout.iter_mut().zip(&tally.by_readout))
            {
                totals[plan.pieces[window]] += pass[lane];
            }
        }
    }
    let mut seams: Vec<_> = (1..edges.len())
        .filter(|&window| plan.pieces[window] == plan.pieces[window - 1])
        .map(|window| Seam {
            piece: plan.pieces[window],
            row: plan.windows[window].core.start,
            distance: distance(model.sizes, &edges[window - 1][1], &edges[window][0]),
        })
        .collect();
    seams.sort_by(|a, b| b.distance.total_cmp(&a.distance));
    let seam = seams.first().map_or(0.0, |seam| seam.distance);
    let last_law = edges[edges.len() - 1][2].clone();

    objectives.iter().chain(&by_readout).try_for_each(|pass| require_finite(pass))?;
    scores.gradient.iter().flat_map(Parameters::arrays).try_for_each(require_finite)?;
    require_finite(&last_law)?;
    sums.iter().try_for_each(|(_, own)| require_finite(own))?;
    Ok((
        Report {
            objectives,
            scores,
            output,
            width,
            last_law,
            margin,
            seam,
            by_variant: Sums::default(),
            by_readout,
            sums,
        },
        seams,
    ))
}
