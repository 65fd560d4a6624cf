//! Takes the law at one row to the groups at the next, before their sample.

use super::crossing::Crossing;
use super::moments::{Moments, pair_entries};
use super::variants::Fields;
use crate::dims::{Dim, PerMode, Shape};
use crate::dynamics::Dynamics;
use crate::error::Result;
use crate::lanes::Lane;
use crate::law::{Gaussian, LEAST_PROBABILITY, Law, Step};
use crate::matrix::{Square, Vector};
use crate::schedule::{Sums, Task};
use crate::tape::{Tape, numbers};

/// Staying is never less likely than the exponential of this, so that weights do not underflow.
const LEAST_LOG_STAY: f64 = -100.0;

/// What each lane's gap does. It is found again only when a lane's length or variant changes.
pub struct Gap<'a, L: Lane, S: Shape> {
    crossing: &'a Crossing<'a>,
    tape: &'a Tape<'a, L>,
    blocks: &'a [usize],
    fields: Fields,
    pub dynamics: Dynamics<L, S>,
    pub length: L,
    variants: L,
    /// The crossing's entries, and the variant's record.
    pub entries: Vec<L>,
    record: Vec<L>,
    /// The step and the weight of the paths that stay.
    pub steps: PerMode<S, Step<L, S::N>>,
    pub stays: Vector<L, S::K>,
    /// Those of each mode at the start.
    pub moments: PerMode<S, Moments<L, S::N>>,
    pub sum: Moments<L, S::N>,
    /// F Σ of the last stayers.
    pub cross: Square<L, S::N>,
    shift: Vector<L, S::N>,
}

/// The gradient in a gap's fields, gathered since it last changed.
pub struct Slopes<L: Lane, S: Shape> {
    pub entries: Vec<L>,
    pub steps: PerMode<S, Step<L, S::N>>,
    pub log_stays: Vector<L, S::K>,
    record: Vec<L>,
    /// In the crossing's nodes, and in the records of its variants.
    pub totals: Sums,
}

impl<L: Lane, S: Shape> Slopes<L, S> {
    #[inline(always)]
    pub fn new(shape: S, gap: &Gap<L, S>) -> Self {
        Self {
            entries: vec![L::zero(); gap.entries.len()],
            steps: shape.k().each(Step::new(shape.n())),
            log_stays: Vector::vector(shape.k()),
            record: vec![L::zero(); gap.record.len()],
            totals: Sums::default(),
        }
    }

    /// The part for the initial law.
    #[inline(always)]
    pub fn law(&mut self, gap: &Gap<L, S>) -> &mut [L] {
        &mut self.record[gap.fields.law.clone()]
    }
}

impl<'a, L: Lane, S: Shape> Gap<'a, L, S> {
    #[inline(always)]
    pub fn new(task: &Task<'a, L, S>, crossing: &'a Crossing, gradient: bool) -> Result<Self> {
        let Task { shape, model, tape, .. } = *task;
        let fields = Fields::of(model.sizes);
        Ok(Self {
            crossing,
            tape,
            blocks: task.blocks,
            dynamics: Dynamics::new(shape, &model.parameters, tape.longest, gradient)?,
            length: L::splat(-1.0),
            variants: L::splat(-1.0),
            entries: vec![L::zero(); crossing.width],
            record: vec![L::zero(); fields.law.end],
            fields,
            steps: shape.k().each(Step::new(shape.n())),
            stays: Vector::vector(shape.k()),
            moments: shape.k().each(Moments::new(shape.n())),
            sum: Moments::new(shape.n()),
            cross: Square::square(shape.n()),
            shift: Vector::vector(shape.n()),
        })
    }

    /// Becomes the gap that `cell` stands for. What `slopes` has gathered goes to the gap that it was.
    #[inline(always)]
    pub fn enter(&mut self, cell: usize, slopes: Option<&mut Slopes<L, S>>) {
        let (length, mut variants) = (self.tape.length(cell), L::zero());
        if !self.crossing.of_rows.is_empty() {
            self.tape.pick(self.crossing.of_rows, cell, variants.lanes_mut());
        }
        let varies = variants.any_differs(self.variants);
        if varies || length.any_differs(self.length) {
            outlined!(L, {
                if let Some(slopes) = slopes.filter(|_| self.length.largest() >= 0.0) {
                    self.leave(slopes, varies);
                }
                (self.length, self.variants) = (length, variants);
                self.gather(varies);
            })
        }
    }

    #[inline(always)]
    fn gather(&mut self, with_record: bool) {
        let width = if with_record { self.record.len() } else { 0 };
        let (entries, record) = (numbers(&mut self.entries), numbers(&mut self.record[..width]));
        self.crossing.gather(self.variants.lanes(), self.length.lanes(), entries, record);
        self.dynamics.set_cell(self.length);
        for mode in self.stays.row_indices(0) {
            let exit = self.record[mode * (self.stays.rows() + 1)] * self.length;
            self.stays[mode] =
                L::splat(LEAST_LOG_STAY).max(exit).exp() * self.record[self.fields.gates.start + mode];
            // A set point that moves by Δ adds (I − F) Δ to the step.
            let (step, own) = (&mut self.steps[mode], &self.dynamics.modes[mode].step);
            self.shift.read(&self.record[self.fields.shifts.start + mode * self.cross.rows()..]);
            step.gain.set(&own.gain);
            step.cov.set(&own.cov);
            step.offset.set(&own.offset);
            step.offset.add(&self.shift);
            step.offset.add_product(-L::one(), &own.gain, &self.shift);
        }
    }

    /// The adjoint of `gather`, which clears what `slopes` has gathered.
    #[inline(always)]
    pub fn leave(&mut self, slopes: &mut Slopes<L, S>, with_record: bool) {
        for mode in self.stays.row_indices(0) {
            let (by_step, own) = (&mut slopes.steps[mode], &mut self.dynamics.modes[mode]);
            let first = self.fields.shifts.start + mode * self.cross.rows();
            self.shift.read(&self.record[first..]);
            by_step.gain.add_product(-L::one(), &by_step.offset, self.shift.t());
            self.shift.read(&slopes.record[first..]);
            self.shift.add(&by_step.offset);
            self.shift.add_product(-L::one(), own.step.gain.t(), &by_step.offset);
            self.shift.write(&mut slopes.record[first..]);
            own.adjoint.gain.add(&by_step.gain);
            own.adjoint.offset.add(&by_step.offset);
            own.adjoint.cov.add(&by_step.cov);
            by_step.gain.clear();
            by_step.offset.clear();
            by_step.cov.clear();
            slopes.record[mode * (self.stays.rows() + 1)] += self.length * slopes.log_stays[mode];
        }
        slopes.log_stays.clear();
        let width = if with_record { self.record.len() } else { 0 };
        let (entries, record) = (numbers(&mut slopes.entries), numbers(&mut slopes.record[..width]));
        self.crossing.scatter(
            self.blocks,
            self.variants.lanes(),
            self.length.lanes(),
            entries,
            record,
            &mut slopes.totals,
        );
    }

    #[inline(always)]
    pub fn read_initial(&self, law: &mut Law<L, S>) {
        law.read(&self.record[self.fields.law.clone()]);
        for mode in law.probs.row_indices(0) {
            law.probs[mode] = L::splat(LEAST_PROBABILITY).max(law.probs[mode]);
        }
    }

    #[inline(always)]
    pub fn begin(&mut self, start: &mut Law<L, S>) {
        for mode in self.stays.row_indices(0) {
            let Gaussian { mean, cov } = &mut start.states[mode];
            self.clear_sums(mean, cov);
            self.moments[mode].set(start.probs[mode], &start.states[mode]);
        }
    }

    /// Clears the summing axes of a mean and a covariance, or of a slope and a curvature.
    #[inline(always)]
    pub fn clear_sums(&self, first: &mut Vector<L, S::N>, second: &mut Square<L, S::N>) {
        for a in first.row_indices(1) {
            if a + self.crossing.summing_axes >= first.rows() {
                first[a] = L::zero();
                for b in first.row_indices(0) {
                    (second[(a, b)], second[(b, a)]) = (L::zero(), L::zero());
                }
            }
        }
    }

    /// Sets the law of a group that ends in `mode`, and returns its weight. Group 0 is the stayers.
    #[inline(always)]
    pub fn predict(
        &mut self,
        start: &Law<L, S>,
        mode: usize,
        group: usize,
        law: &mut Gaussian<L, S::N>,
    ) -> L {
        if group == 0 {
            self.steps[mode].apply(&start.states[mode], law, &mut self.cross);
            return start.probs[mode] * self.stays[mode];
        }
        // A group that no path reaches takes the law of the one before it, so that it has one.
        self.sum.set(L::splat(LEAST_PROBABILITY), law);
        for from in self.stays.row_indices(0) {
            let first = self.first_entry(group, mode, from);
            self.sum.add_mapped(&self.entries[first..], &self.moments[from]);
        }
        self.sum.get(law)
    }

    #[inline(always)]
    pub fn first_entry(&self, group: usize, to: usize, from: usize) -> usize {
        let modes = self.stays.rows();
        (((group - 1) * modes + to) * modes + from) * pair_entries(self.cross.rows())
    }
}
