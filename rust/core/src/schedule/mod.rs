//! Runs a job over all the data: in windows, on lanes and threads, with the seams checked.
//!
//! The chain forgets, so a window with a margin of context gives the same results on its core as an unbroken
//! pass would. Neighbours both compute the law at the row between them; margins double until they agree.
//! The windows and the order of every sum depend on the data alone, never on the number of threads.

mod blocks;
mod dispatch;
mod ledger;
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
use crate::lanes::{Isa, Lane};
use crate::model::{Model, Parameters, Sizes};
use crate::tape::{Sink, Table, Tape, copy_lane, numbers};
pub(crate) use ledger::Ledger;
use plan::Plan;
pub use scores::Scores;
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
    /// Each variant of a filter's experiment with each block that met it, and that block's gradient in it.
    pub visits: Vec<[usize; 2]>,
    pub by_variant: Vec<f64>,
    /// The gradient in each piece's readout, entry by entry. That in a gain or a factor on the noise is in its
    /// logarithm.
    pub by_readout: Vec<Vec<f64>>,
    /// For each block, the sums that a job keeps for itself.
    pub(crate) ledgers: Vec<Ledger>,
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
}

/// What a job found on one tape.
pub(crate) struct Tally {
    /// For each pass, the objective in each lane.
    objectives: Vec<f64>,
    /// Each array has the lane as its last axis.
    gradient: Option<Parameters>,
    /// For each window, the law at the row before its core, at its core's last row and at its very end.
    edges: Vec<f64>,
    /// For each entry of a readout, the gradient in each lane.
    by_readout: Vec<f64>,
    ledgers: Vec<Ledger>,
}

impl Tally {
    /// From each pass's objective over the cores, and the law at the end of every cell. It adds the gain of the lags.
    pub fn new<L: Lane>(
        tape: &Tape<L>,
        objectives: &[L],
        laws: &Table<L>,
        gradient: Option<Parameters<L>>,
    ) -> Self {
        let width = laws.get(0).len();
        let mut edges = vec![0.0; 3 * tape.cores.len() * width];
        for (lane, core) in tape.cores.iter().enumerate() {
            for (edge, cell) in
                [core.start.saturating_sub(1), core.end - 1, tape.cells - 1].into_iter().enumerate()
            {
                copy_lane(laws.get(cell), lane, &mut edges[(3 * lane + edge) * width..]);
            }
        }
        let gains = tape.log_gain();
        let objectives = objectives.iter().flat_map(|pass| pass.lanes().iter().zip(gains.lanes()));
        Self {
            objectives: objectives.map(|(objective, gain)| objective + gain).collect(),
            gradient: gradient
                .map(|mut own| Parameters::from_arrays(own.arrays_mut().map(|x| numbers(x).to_vec()))),
            edges,
            by_readout: Vec::new(),
            ledgers: Vec::new(),
        }
    }

    pub fn with_sums<L: Lane>(self, ledgers: Vec<Ledger>, by_readout: &mut [L]) -> Self {
        Self { ledgers, by_readout: numbers(by_readout).to_vec(), ..self }
    }
}

/// Widens the margins until the seams agree.
pub(crate) fn run<J: Job>(job: &J, model: &Model, data: &Data, settings: &Settings) -> Result<Report> {
    data.check(model.sizes.channels)?;
    require(settings.grid.step > 0.0, "step", "positive")?;
    require(
        settings.isa.is_none_or(|isa| Isa::available().contains(&isa)),
        "isa",
        "one that this processor has",
    )?;
    require(settings.tolerance >= 0.0, "tolerance", "at least 0")?;
    let mut margin = settings.margin.clamp(1, data.gaps.len());
    let widest = settings.widest_margin.min(data.gaps.len());
    let rows: usize = data.pieces.iter().map(|piece| piece.core.len()).sum();
    loop {
        let (report, seams) = attempt(job, model, data, settings, margin)?;
        if report.seam <= settings.tolerance || margin >= widest {
            return Ok(report);
        }
        margin *= 2;
        // The worst seams are tried alone, for as long as that costs far less than all the data.
        while margin < widest && 16 * PROBED_SEAMS * margin <= rows {
            let pieces: Vec<_> =
                seams.iter().take(PROBED_SEAMS).map(|seam| seam.neighbourhood(data, margin)).collect();
            let near = &Data { pieces: &pieces, ..*data };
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
    data: &Data,
    settings: &Settings,
    margin: usize,
) -> Result<(Report, Vec<Seam>)> {
    let plan = Plan::new(job, model.sizes, data, settings, margin)?;
    let (width, lengths) = plan.output_lengths(job.output(model.sizes), data, settings.grid)?;
    let mut output = memory::zeros(lengths.iter().sum())?;
    let (tallies, ledgers) = workers::run(job, model, data, settings, &plan, &lengths, &mut output)?;

    let (lanes, law) = (plan.isa.width(), model.sizes.law());
    let mut objectives = vec![vec![0.0; data.pieces.len()]; tallies[0].objectives.len() / lanes];
    let mut by_readout = vec![vec![0.0; data.pieces.len()]; tallies[0].by_readout.len() / lanes];
    let (mut scores, mut edges) = (Scores::new(&plan), vec![[&[][..]; 3]; plan.windows.len()]);
    for (group, tally) in plan.groups().zip(&tallies) {
        for (lane, &window) in group.iter().enumerate() {
            edges[window] = [0, 1, 2].map(|edge| &tally.edges[(3 * lane + edge) * law..][..law]);
            scores.values[plan.blocks[window]] += tally.objectives[tally.objectives.len() - lanes + lane];
            if let Some(gradient) = &tally.gradient {
                scores.add(plan.blocks[window], gradient, lane, lanes);
            }
            for (totals, own) in [(&mut objectives, &tally.objectives), (&mut by_readout, &tally.by_readout)]
            {
                for (pass, totals) in totals.iter_mut().enumerate() {
                    totals[plan.pieces[window]] += own[pass * lanes + lane];
                }
            }
        }
    }
    let mut seams: Vec<_> = (1..edges.len())
        .filter(|&window| plan.pieces[window] == plan.pieces[window - 1])
        .map(|window| Seam {
            piece: plan.pieces[window],
            row: plan.windows[window].core.start,
            distance: distance(model.sizes, edges[window - 1][1], edges[window][0]),
        })
        .collect();
    seams.sort_by(|a, b| b.distance.total_cmp(&a.distance));
    let seam = seams.first().map_or(0.0, |seam| seam.distance);
    let last_law = edges[edges.len() - 1][2].to_vec();

    objectives.iter().chain(&by_readout).try_for_each(|pass| require_finite(pass))?;
    scores.gradient.iter().flat_map(Parameters::arrays).try_for_each(require_finite)?;
    require_finite(&last_law)?;
    ledgers.iter().try_for_each(|ledger| require_finite(&ledger.sums))?;
    Ok((
        Report {
            objectives,
            scores,
            output,
            width,
            last_law,
            margin,
            seam,
            visits: Vec::new(),
            by_variant: Vec::new(),
            by_readout,
            ledgers,
        },
        seams,
    ))
}
