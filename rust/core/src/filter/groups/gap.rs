//! What each lane's gap does: the maps of the paths that switch, and the steps of those that stay.

use super::crossing::{Books, Crossing};
use super::moments::pair_entries;
use super::outer::Outer;
use super::variants::{Experiment, Fields};
use crate::dims::{Dim, PerMode, Shape};
use crate::dynamics;
use crate::error::Result;
use crate::lanes::Lane;
use crate::law::{LEAST_PROBABILITY, Law, Step};
use crate::matrix::{Square, Vector};
use crate::model::{Parameters, Sizes};
use crate::propagator::Propagator;
use crate::schedule::Task;
use crate::tape::{Table, Tape, numbers};

/// Staying is never less likely than the exponential of this, so that weights do not underflow.
const LEAST_LOG_STAY: f64 = -100.0;

/// It is found again only when a lane's length or variant changes.
pub struct Gap<'a, L: Lane, S: Shape> {
    pub crossing: &'a Crossing<'a>,
    tape: &'a Tape<'a, L>,
    /// The variant of each cell, if there are several.
    labels: Option<Table<'a, L>>,
    /// Each cell's factor on the weight of each mode. Its records are empty if no row has a mark.
    pub gates: Table<'a, L>,
    fields: Fields,
    propagators: Vec<Propagator<L, S::N, true>>,
    length: L,
    variants: L,
    /// They go by mode at the end, group, and mode at the start.
    pub maps: Vec<L>,
    record: Vec<L>,
    /// The step and the weight of the paths that stay.
    pub steps: PerMode<S, Step<L, S::N>>,
    pub stays: Vector<L, S::K>,
    shift: Vector<L, S::N>,
}

/// The gradient in a gap's fields, gathered since it last changed.
pub struct Slopes<L: Lane, S: Shape> {
    pub maps: Outer<L>,
    pub steps: PerMode<S, Step<L, S::N>>,
    pub log_stays: Vector<L, S::K>,
    record: Vec<L>,
    /// They take the gradient in the crossing's nodes, and in the records of its variants.
    pub books: Books,
}

impl<L: Lane, S: Shape> Slopes<L, S> {
    pub fn new(task: &Task<L, S>, gap: &Gap<L, S>) -> Self {
        outlined!(
            L,
            Self {
                maps: Outer::new(&gap.crossing.layout, gap.maps.len()),
                steps: task.shape.k().each(Step::new(task.shape.n())),
                log_stays: Vector::vector(task.shape.k()),
                record: vec![L::zero(); gap.record.len()],
                books: Books::new(task.blocks),
            }
        )
    }

    /// The part for the initial law.
    #[inline(always)]
    pub fn law(&mut self, gap: &Gap<L, S>) -> &mut [L] {
        &mut self.record[gap.fields.law.clone()]
    }
}

impl<'a, L: Lane, S: Shape> Gap<'a, L, S> {
    /// For each cell it takes one entry of `memory`, and one for each mode if there are gates.
    pub fn new<'m: 'a>(
        task: &Task<'a, L, S>,
        crossing: &'a Crossing,
        gradient: bool,
        memory: &mut &'m mut [L],
    ) -> Result<Self> {
        let Task { shape, model, tape, .. } = *task;
        let (fields, Sizes { modes, dimensions, .. }) = (Fields::of(model.sizes), model.sizes);
        let Experiment { of_rows, marks, gates: table, .. } = crossing.experiment;
        let mut labels = (!of_rows.is_empty()).then(|| Table::carve(memory, tape.cells, 1));
        if let Some(labels) = &mut labels {
            tape.lay_labels(of_rows, None, labels);
        }
        let mut gates = Table::carve(memory, tape.cells, if marks.is_empty() { 0 } else { modes });
        if !marks.is_empty() {
            tape.lay_records(marks, &[table, &vec![1.0; modes]].concat(), &mut gates);
        }
        let propagators = dynamics::of_modes(shape, &model.parameters, tape.longest, gradient)?;
        Ok(outlined!(
            L,
            Self {
                crossing,
                tape,
                labels,
                gates,
                propagators,
                length: L::splat(-1.0),
                variants: L::splat(-1.0),
                maps: vec![L::zero(); modes * crossing.groups * modes * pair_entries(dimensions)],
                record: vec![L::zero(); fields.law.end],
                fields,
                steps: shape.k().each(Step::new(shape.n())),
                stays: Vector::vector(shape.k()),
                shift: Vector::vector(shape.n()),
            }
        ))
    }

    /// Becomes the gap that `cell` stands for. What `slopes` has gathered goes to the gap that it was.
    #[inline(always)]
    pub fn enter(&mut self, cell: usize, slopes: Option<&mut Slopes<L, S>>) {
        let length = self.tape.length(cell);
        let variants = if let Some(labels) = &self.labels { labels.get(cell)[0] } else { L::zero() };
        let varies = variants.any_differs(self.variants);
        if varies || length.any_differs(self.length) {
            if let Some(slopes) = slopes {
                self.leave(slopes, varies);
            }
            (self.length, self.variants) = (length, variants);
            self.gather(varies);
        }
    }

    #[inline(never)]
    fn gather(&mut self, with_record: bool) {
        self.crossing.gather(&self.variants, &self.length, &mut self.maps);
        if with_record {
            self.crossing.gather_record(self.variants.lanes(), numbers(&mut self.record));
        }
        outlined!(L, {
            let longest = self.length.largest();
            for mode in 0..self.propagators.len() {
                self.propagators[mode].move_to(self.length, longest);
                let exit = self.record[mode * (self.stays.rows() + 1)] * self.length;
                self.stays[mode] = L::splat(LEAST_LOG_STAY).max(exit).exp();
                // A set point that moves by Δ adds (I − F) Δ to the step.
                let (step, own) = (&mut self.steps[mode], &self.propagators[mode].step);
                self.shift.read(&self.record[self.fields.shifts.start + mode * self.shift.rows()..]);
                step.gain.set(&own.gain);
                step.cov.set(&own.cov);
                step.offset.set(&own.offset);
                step.offset.add(&self.shift);
                step.offset.add_product(-L::one(), &own.gain, &self.shift);
            }
        })
    }

    /// The adjoint of `gather`, which clears what `slopes` has gathered.
    #[inline(never)]
    fn leave(&mut self, slopes: &mut Slopes<L, S>, with_record: bool) {
        outlined!(L, {
            for mode in 0..self.propagators.len() {
                let (by_step, own) = (&mut slopes.steps[mode], &mut self.propagators[mode]);
                let first = self.fields.shifts.start + mode * self.shift.rows();
                self.shift.read(&self.record[first..]);
                by_step.gain.add_product(-L::one(), &by_step.offset, self.shift.t());
                self.shift.read(&slopes.record[first..]);
                self.shift.add(&by_step.offset);
                self.shift.add_product(-L::one(), own.step.gain.t(), &by_step.offset);
                self.shift.write(&mut slopes.record[first..]);
                // The last flush left the propagator's own adjoint clear.
                std::mem::swap(&mut own.adjoint, by_step);
                own.flush();
                slopes.record[mode * (self.stays.rows() + 1)] += self.length * slopes.log_stays[mode];
            }
            slopes.log_stays.clear();
        });
        slopes.maps.flush(&self.crossing.layout);
        self.crossing.scatter(&self.variants, &self.length, &mut slopes.maps.sums, &mut slopes.books);
        if with_record {
            self.crossing.scatter_record(
                self.variants.lanes(),
                numbers(&mut slopes.record),
                &mut slopes.books,
            );
        }
    }

    /// Ends a reverse pass, and adds the gradient through the steps of the paths that stay.
    pub fn add_gradient(&mut self, slopes: &mut Slopes<L, S>, gradient: &mut Parameters<L>) {
        self.leave(slopes, true);
        dynamics::add_gradients(&mut self.propagators, gradient);
    }

    #[inline(always)]
    pub fn read_initial(&self, law: &mut Law<L, S>) {
        law.read(&self.record[self.fields.law.clone()]);
        for mode in law.probs.row_indices(0) {
            law.probs[mode] = L::splat(LEAST_PROBABILITY).max(law.probs[mode]);
        }
    }

    /// Clears the summing axes of a mean and a covariance, or of a slope and a curvature.
    #[inline(always)]
    pub fn clear_sums(&self, first: &mut Vector<L, S::N>, second: &mut Square<L, S::N>) {
        for a in first.row_indices(1) {
            if a + self.crossing.experiment.summing_axes >= first.rows() {
                first[a] = L::zero();
                for b in first.row_indices(0) {
                    (second[(a, b)], second[(b, a)]) = (L::zero(), L::zero());
                }
            }
        }
    }
}
