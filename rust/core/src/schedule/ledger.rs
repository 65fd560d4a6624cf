//! Sums that a job keeps for one block, in numbered slots.

use std::ops::Range;

/// It stores only the slots that were used, since a block meets few of the gaps and conditions that there are.
#[derive(Debug, Clone, Default)]
pub struct Ledger {
    /// Where each slot's sums are. The range is empty if it has none.
    places: Vec<Range<usize>>,
    pub sums: Vec<f64>,
}

impl Ledger {
    /// Returns a slot's sums, which start as `width` zeros.
    #[inline]
    pub fn at(&mut self, slot: usize, width: usize) -> &mut [f64] {
        if self.places.len() <= slot {
            self.places.resize(slot + 1, 0..0);
        }
        if self.places[slot].is_empty() {
            self.places[slot] = self.sums.len()..self.sums.len() + width;
            self.sums.resize(self.places[slot].end, 0.0);
        }
        &mut self.sums[self.places[slot].clone()]
    }

    #[inline]
    pub fn get(&self, slot: usize) -> Option<&[f64]> {
        self.places.get(slot).filter(|place| !place.is_empty()).map(|place| &self.sums[place.clone()])
    }

    pub fn add(&mut self, other: Self) {
        if self.sums.is_empty() {
            *self = other;
            return;
        }
        for (slot, place) in other.places.into_iter().enumerate().filter(|(_, place)| !place.is_empty()) {
            self.at(slot, place.len())
                .iter_mut()
                .zip(&other.sums[place])
                .for_each(|(total, part)| *total += part);
        }
    }
}
