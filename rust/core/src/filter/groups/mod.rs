//! The filter that takes one step across each gap, with groups of paths kept apart.
//!
//! The paths that end in a mode are split into those that stayed in it, and groups of those that switched.
//! Each group meets the sample as a Gaussian of its own, and only then are they merged. Merged first, the rare
//! wide groups would blur the common narrow one, and a fit would lower the rates to sharpen it.

mod algebra;
mod chain;
mod crossing;
mod equation;
mod forward;
mod maps;
mod moments;
mod reverse;

use super::{Filter, Trace};
use crate::data::Data;
use crate::dims::{Dim, Dynamic, Fixed, PerMode, Shape};
use crate::dynamics::Dynamics;
use crate::error::Result;
use crate::grid::Grid;
use crate::lanes::Lane;
use crate::law::{Gaussian, LEAST_PROBABILITY, Law};
use crate::matrix::{Square, Vector};
use crate::model::{Model, Sizes};
use crate::schedule::{self, Job, Output, Report, Settings, Tally, Task};
use crate::tape::{Sink, Table, numbers};
use crossing::Crossing;
pub use maps::Grouping;
use moments::{Moments, pair_entries};

/// Staying is never less likely than the exponential of this, so that weights do not underflow.
const LEAST_LOG_STAY: f64 = -100.0;

/// None if a gap is too long for the model.
pub fn run(
    filter: &Filter,
    grouping: Grouping,
    model: &Model,
    data: &Data,
    settings: &Settings,
) -> Option<Result<Report>> {
    let job = Grouped { filter, crossing: Crossing::new(model, data, grouping)? };
    let settings = Settings { grid: Grid { step: f64::INFINITY }, ..*settings };
    if filter.chain {
        return Some(schedule::run(&chain::Chain(&job.crossing), model, data, &settings));
    }
    Some(schedule::run(&job, model, data, &settings).map(|mut report| {
        if let Some(gradient) = &mut report.gradient {
            job.crossing.add_gradient(&report.sums, gradient);
        }
        report
    }))
}

struct Grouped<'a> {
    filter: &'a Filter<'a>,
    crossing: Crossing,
}

impl Job for Grouped<'_> {
    const LOOKS_AHEAD: bool = false;
    const LEARNS: bool = true;

    fn output(&self, sizes: Sizes) -> Output {
        self.filter.output(sizes)
    }

    fn memory(&self, sizes: Sizes) -> usize {
        self.filter.memory(sizes)
    }

    fn run<L: Lane, S: Shape>(
        &self,
        task: &Task<L, S>,
        mut memory: &mut [L],
        sink: &mut Sink,
    ) -> Result<Tally> {
        let mut trace = Trace::empty(task, &mut memory);
        // Most passes of a fit have two groups, which then stay in registers.
        let (crossing, two) = (&self.crossing, self.crossing.groups == 1);
        if self.filter.rows {
            outlined!(L, forward::pass::<L, S, Dynamic, true>(task, crossing, &mut trace, sink))?;
        } else if const { S::GAUSSIAN } && two {
            outlined!(L, forward::pass::<L, S, Fixed<2>, false>(task, crossing, &mut trace, sink))?;
        } else {
            outlined!(L, forward::pass::<L, S, Dynamic, false>(task, crossing, &mut trace, sink))?;
        }
        let (mut gradient, mut sums) = (None, Vec::new());
        if self.filter.gradient {
            let mut pulls = Table::carve(&mut memory, task.tape.cells, task.model.sizes.pulls());
            let found = if const { S::GAUSSIAN } && two {
                outlined!(L, reverse::pass::<L, S, Fixed<2>, _>(task, crossing, &trace, &mut pulls, &mut ()))?
            } else {
                outlined!(L, reverse::pass::<L, S, Dynamic, _>(task, crossing, &trace, &mut pulls, &mut ()))?
            };
            (gradient, sums) = (Some(task.with_lag_gradient(found.0, &pulls)), found.1);
        }
        Ok(Tally::new(task.tape, &[trace.log_likelihood], &trace.laws, gradient).with_sums(sums))
    }
}

/// Takes the law at one row to the groups at the next, before their sample.
struct Gap<'a, L: Lane, S: Shape> {
    crossing: &'a Crossing,
    dynamics: Dynamics<L, S>,
    length: L,
    /// The crossing's, for each lane's length.
    entries: Vec<L>,
    /// Λ_ii, and the probability of staying.
    exits: Vector<L, S::K>,
    stays: Vector<L, S::K>,
    /// Those of each mode at the start.
    moments: PerMode<S, Moments<L, S::N>>,
    sum: Moments<L, S::N>,
    /// F Σ of the last stayers.
    cross: Square<L, S::N>,
}

impl<'a, L: Lane, S: Shape> Gap<'a, L, S> {
    #[inline(always)]
    fn new(task: &Task<L, S>, crossing: &'a Crossing, gradient: bool) -> Result<Self> {
        let Task { shape, model, tape, .. } = *task;
        let mut exits = Vector::vector(shape.k());
        for i in 0..shape.k().len() {
            exits[i] = L::splat(model.parameters.rates[i * (shape.k().len() + 1)]);
        }
        Ok(Self {
            crossing,
            dynamics: Dynamics::new(shape, &model.parameters, tape.longest, gradient)?,
            length: L::splat(-1.0),
            entries: vec![L::zero(); crossing.width],
            stays: exits.clone(),
            exits,
            moments: shape.k().each(Moments::new(shape.n())),
            sum: Moments::new(shape.n()),
            cross: Square::square(shape.n()),
        })
    }

    #[inline(always)]
    fn begin(&mut self, length: L, start: &Law<L, S>) {
        if length.any_differs(self.length) {
            self.dynamics.set_cell(length);
            self.length = length;
            blend::<L>(self.crossing, length.lanes(), numbers(&mut self.entries));
            for i in self.exits.row_indices(0) {
                self.stays[i] = L::splat(LEAST_LOG_STAY).max(self.exits[i] * length).exp();
            }
        }
        for i in self.exits.row_indices(0) {
            self.moments[i].set(start.probs[i], &start.states[i]);
        }
    }

    /// Sets the law of a group that ends in `mode`, and returns its weight. Group 0 is the stayers.
    #[inline(always)]
    fn predict(&mut self, start: &Law<L, S>, mode: usize, group: usize, law: &mut Gaussian<L, S::N>) -> L {
        if group == 0 {
            self.dynamics.modes[mode].step.apply(&start.states[mode], law, &mut self.cross);
            return start.probs[mode] * self.stays[mode];
        }
        // A group that no path reaches takes the law of the one before it, so that it has one.
        self.sum.set(L::splat(LEAST_PROBABILITY), law);
        for from in self.exits.row_indices(0) {
            let first = self.first_entry(group, mode, from);
            self.sum.add_mapped(&self.entries[first..], &self.moments[from]);
        }
        self.sum.get(law)
    }

    #[inline(always)]
    fn first_entry(&self, group: usize, to: usize, from: usize) -> usize {
        let modes = self.exits.rows();
        (((group - 1) * modes + to) * modes + from) * pair_entries(self.cross.rows())
    }
}

/// Sets `out` (entries, lanes) to the crossing's entries for each lane's gap.
#[inline(always)]
fn blend<L: Lane>(crossing: &Crossing, gaps: &[f64], out: &mut [f64]) {
    outlined!(L, {
        for (lane, &gap) in gaps.iter().enumerate() {
            let [(below, first), (above, second)] = crossing.blend(gap);
            let pairs = crossing.entries[below..].iter().zip(&crossing.entries[above..]);
            for (out, (a, b)) in out.chunks_exact_mut(L::WIDTH).zip(pairs) {
                out[lane] = first * a + second * b;
            }
        }
    })
}

/// The adjoint of [`blend`]: moves `gathered` into `totals`.
#[inline(always)]
fn undo_blend<L: Lane>(crossing: &Crossing, gaps: &[f64], gathered: &mut [f64], totals: &mut [f64]) {
    outlined!(L, {
        for (lane, &gap) in gaps.iter().enumerate() {
            for (place, share) in crossing.blend(gap) {
                for (total, slopes) in totals[place..].iter_mut().zip(gathered.chunks_exact(L::WIDTH)) {
                    *total += share * slopes[lane];
                }
            }
        }
        gathered.fill(0.0);
    })
}
