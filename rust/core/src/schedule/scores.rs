//! The value and the gradient of each block.

use std::collections::BTreeMap;

use super::plan::Plan;
use crate::model::Parameters;

#[derive(Debug, Clone)]
pub struct Scores {
    /// For each block, the piece that it starts in, and its first row.
    pub starts: Vec<[usize; 2]>,
    /// For each block, the last pass's objective.
    pub values: Vec<f64>,
    /// Each array has the block as its first axis.
    pub gradient: Option<Parameters>,
}

impl Scores {
    pub(super) fn new(plan: &Plan) -> Self {
        let firsts = (0..plan.blocks.len()).filter(|&i| i == 0 || plan.blocks[i] != plan.blocks[i - 1]);
        let starts: Vec<_> = firsts.map(|i| [plan.pieces[i], plan.windows[i].core.start]).collect();
        Self { values: vec![0.0; starts.len()], starts, gradient: None }
    }

    /// Adds one window's gradient to its block. The arrays of `tape` have `lanes` as their last axis.
    pub(super) fn add(&mut self, block: usize, tape: &Parameters, lane: usize, lanes: usize) {
        let blocks = self.values.len();
        let zeros =
            || Parameters::from_arrays(tape.arrays().map(|own| vec![0.0; blocks * (own.len() / lanes)]));
        for (totals, own) in
            self.gradient.get_or_insert_with(zeros).arrays_mut().into_iter().zip(tape.arrays())
        {
            let len = own.len() / lanes;
            for (entry, total) in totals[block * len..][..len].iter_mut().enumerate() {
                *total += own[entry * lanes + lane];
            }
        }
    }

    /// Returns the sum of the blocks' gradients.
    pub fn total(&self) -> Option<Parameters> {
        Some(Parameters::from_arrays(self.gradient.as_ref()?.arrays().map(|array| {
            let mut total = vec![0.0; array.len() / self.values.len()];
            for own in array.chunks(total.len().max(1)) {
                total.iter_mut().zip(own).for_each(|(total, part)| *total += part);
            }
            total
        })))
    }
}

/// Sums that a job keeps for itself, in numbered slots for each block. A block has only the slots that it used.
#[derive(Debug, Clone, Default)]
pub struct Sums(BTreeMap<[usize; 2], Vec<f64>>);

impl Sums {
    pub(crate) fn at(&mut self, slot: usize, block: usize, width: usize) -> &mut [f64] {
        self.0.entry([slot, block]).or_insert_with(|| vec![0.0; width])
    }

    pub(crate) fn get(&self, slot: usize, block: usize) -> Option<&[f64]> {
        self.0.get(&[slot, block]).map(Vec::as_slice)
    }

    /// Returns the blocks that used a slot, in order.
    pub(crate) fn blocks(&self, slot: usize) -> impl Iterator<Item = usize> {
        self.0.range([slot, 0]..[slot + 1, 0]).map(|(&[_, block], _)| block)
    }

    pub(crate) fn add(&mut self, other: Self) {
        for (key, own) in other.0 {
            let add = |totals: &mut Vec<f64>| totals.iter_mut().zip(&own).for_each(|(total, x)| *total += x);
            self.0.entry(key).and_modify(add).or_insert(own);
        }
    }

    /// Returns each slot and block with its sums, by slot and then by block.
    pub fn iter(&self) -> impl Iterator<Item = ([usize; 2], &[f64])> {
        self.0.iter().map(|(&key, sums)| (key, sums.as_slice()))
    }
}
