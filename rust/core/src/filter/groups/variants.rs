//! What may differ from row to row, and from piece to piece, under one model.

use std::ops::Range;

use crate::data::Data;
use crate::error::{Result, require, require_length};
use crate::model::{Model, Parameters, Sizes};

#[derive(Debug, Clone, Copy, Default)]
pub struct Experiment<'a> {
    /// (rows): the variant that holds over the gap before each row. Empty if there is only the model.
    pub of_rows: &'a [u32],
    /// For each variant: its rates (K, K); how far it moves each set point (K, n); and the law of a piece that
    /// starts in it, as in [`crate::Report::last_law`].
    pub variants: &'a [f64],
    /// (rows): each row's number among the gates. Empty if there are none.
    pub marks: &'a [u32],
    /// For each mark, a positive factor on the weight of each mode at its rows (K).
    pub gates: &'a [f64],
    /// For each piece, or none: a gain, a factor on the noise, and an offset for each channel. Its samples are
    /// `gain · (C y + d) + offset` and noise. The pieces must then be in order.
    pub readouts: &'a [f64],
    /// This many last axes of the state return to 0 after each row, so that they can add up over a gap.
    pub summing_axes: usize,
    /// Whether no gradient is wanted in the drift's entries that are 0, which saves most of a track's work.
    pub zeros_held: bool,
    /// Whether the same goes for the diffusion's entries that are 0 in every mode.
    pub diffusion_zeros_held: bool,
    pub renewing: Renewing<'a>,
}

/// Axes of the state that a jump between modes of different classes draws afresh.
///
/// Each is then independent of all that went before, with mean 0 and the variance `−D / (2 A)` of its own entries
/// in the mode entered.
#[derive(Debug, Clone, Copy, Default)]
pub struct Renewing<'a> {
    /// (K), unless there are no such axes.
    pub classes: &'a [usize],
    /// They are this many last axes before the summing ones.
    pub axes: usize,
}

impl Experiment<'_> {
    pub fn is_plain(&self) -> bool {
        self.of_rows.is_empty()
            && self.marks.is_empty()
            && self.readouts.is_empty()
            && self.summing_axes + self.renewing.axes == 0
    }

    /// Returns those of `n` axes that a jump renews.
    pub(super) fn renewed(&self, n: usize, from: usize, to: usize) -> Range<usize> {
        let (Renewing { classes, axes }, end) = (self.renewing, n - self.summing_axes);
        if axes > 0 && classes[from] != classes[to] { end - axes..end } else { 0..0 }
    }

    pub(crate) fn check(&self, model: &Model, data: &Data) -> Result<()> {
        let (sizes, n, Renewing { classes, axes }) = (model.sizes, model.sizes.dimensions, self.renewing);
        let count = self.variants.len() / Fields::of(sizes).law.end;
        require_length("variants", self.variants.len(), count * Fields::of(sizes).law.end)?;
        require_length("of_rows", self.of_rows.len(), if count > 0 { data.gaps.len() } else { 0 })?;
        require(all_under(self.of_rows, count), "of_rows", "numbers of variants")?;
        require(self.variants.iter().chain(self.readouts).all(|x| x.is_finite()), "variants", "finite")?;
        let gates = self.gates.len() / sizes.modes;
        require_length("gates", self.gates.len(), gates * sizes.modes)?;
        require_length("marks", self.marks.len(), if gates > 0 { data.gaps.len() } else { 0 })?;
        require(all_under(self.marks, gates), "marks", "numbers of gates")?;
        require(self.gates.iter().all(|&gate| gate > 0.0 && gate.is_finite()), "gates", "positive")?;
        if !self.readouts.is_empty() {
            require_length("readouts", self.readouts.len(), data.pieces.len() * (2 + sizes.channels))?;
            require(data.pieces.is_sorted_by(|a, b| a.rows.end <= b.rows.start), "pieces", "in order")?;
        }
        require(self.summing_axes < n, "summing_axes", "fewer than the dimensions")?;
        let end = n - self.summing_axes;
        require(axes <= end, "the renewed axes", "no more than the dimensions")?;
        require(axes == 0 || classes.len() == sizes.modes, "the renewing classes", "one for each mode")?;
        let relaxes = |drift: &[f64]| (end - axes..end).all(|axis| drift[axis * n + axis] < 0.0);
        require(
            model.parameters.drift_matrix.chunks(n * n).all(relaxes),
            "a renewed axis",
            "one that relaxes",
        )
    }
}

fn all_under(labels: &[u32], count: usize) -> bool {
    labels.iter().copied().reduce(u32::max).is_none_or(|most| (most as usize) < count)
}

/// The parts of a variant's record, or of a gradient in it.
#[derive(Clone)]
pub struct Fields {
    pub rates: Range<usize>,
    pub shifts: Range<usize>,
    pub law: Range<usize>,
}

impl Fields {
    #[inline]
    pub fn of(sizes: Sizes) -> Self {
        let k = sizes.modes;
        let (shifts, law) = (k * k, k * k + k * sizes.dimensions);
        Self { rates: 0..shifts, shifts: shifts..law, law: law..law + sizes.law() }
    }
}

/// The model as its own only variant.
pub fn only(model: &Model) -> Vec<f64> {
    let (Sizes { modes: k, dimensions: n, .. }, p) = (model.sizes, &model.parameters);
    let mut record = [&p.rates[..], &vec![0.0; k * n], &p.initial_probs].concat();
    for (mean, cov) in p.initial_mean.chunks(n).zip(p.initial_cov.chunks(n * n)) {
        record.extend(mean.iter().chain(cov));
    }
    record
}

/// The adjoint of [`only`], which adds to one block's gradient.
pub fn undo_only(sizes: Sizes, by_record: &[f64], gradient: &mut Parameters, block: usize) {
    let (k, n, fields) = (sizes.modes, sizes.dimensions, Fields::of(sizes));
    let (probs, states) = by_record[fields.law].split_at(k);
    add_to(&mut gradient.rates, block, &by_record[fields.rates]);
    add_to(&mut gradient.initial_probs, block, probs);
    for (mode, state) in states.chunks(sizes.gaussian()).enumerate() {
        add_to(&mut gradient.initial_mean, block * k + mode, &state[..n]);
        add_to(&mut gradient.initial_cov, block * k + mode, &state[n..]);
    }
}

/// Adds `own` to part number `index` of an array whose parts all have its length.
pub fn add_to(totals: &mut [f64], index: usize, own: &[f64]) {
    totals[index * own.len()..].iter_mut().zip(own).for_each(|(total, slope)| *total += slope);
}

/// The model with a variant's rates, and with `b − A Δ` for the shift Δ of each set point.
pub fn applied(model: &Model, record: &[f64]) -> Parameters {
    let (n, fields, mut p) = (model.sizes.dimensions, Fields::of(model.sizes), model.parameters.clone());
    p.rates.copy_from_slice(&record[fields.rates]);
    for (entry, drift) in p.drift_matrix.iter().enumerate() {
        p.drift_offset[entry / n] -= drift * record[fields.shifts.start + entry / (n * n) * n + entry % n];
    }
    p
}

/// The adjoint of [`applied`], which adds to one block's gradient.
pub fn undo_applied(
    model: &Model,
    record: &[f64],
    by_applied: &Parameters,
    by_record: &mut [f64],
    gradient: &mut Parameters,
    block: usize,
) {
    let (n, fields) = (model.sizes.dimensions, Fields::of(model.sizes));
    add_to(by_record, 0, &by_applied.rates);
    add_to(&mut gradient.drift_matrix, block, &by_applied.drift_matrix);
    add_to(&mut gradient.drift_offset, block, &by_applied.drift_offset);
    add_to(&mut gradient.diffusion, block, &by_applied.diffusion);
    for (entry, drift) in model.parameters.drift_matrix.iter().enumerate() {
        let (shift, slope) =
            (fields.shifts.start + entry / (n * n) * n + entry % n, by_applied.drift_offset[entry / n]);
        gradient.drift_matrix[block * by_applied.drift_matrix.len() + entry] -= slope * record[shift];
        by_record[shift] -= slope * drift;
    }
}
