//! The value and the gradient of each block.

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
