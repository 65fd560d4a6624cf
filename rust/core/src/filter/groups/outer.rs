//! The gradient in a gap's maps, which is a sum over rows of outer products.
//!
//! A store costs more than two multiplications, so the factors of several rows are kept, and summed at once.

use super::nodes::Layout;
use crate::lanes::Lane;

/// One factor of each of this many rows stays in a register.
const ROWS: usize = 8;

pub struct Outer<L> {
    /// For each row: each mode's moments at the start of the gap, and then the gradient in those of each group
    /// that switched.
    factors: Vec<L>,
    waiting: usize,
    /// They go as the maps do.
    pub sums: Vec<L>,
}

impl<L: Lane> Outer<L> {
    #[inline(always)]
    pub fn new(layout: &Layout, entries: usize) -> Self {
        let width = layout.by_source.len() * (1 + layout.grouping.groups());
        Self { factors: vec![L::zero(); ROWS * width], waiting: 0, sums: vec![L::zero(); entries] }
    }

    /// Returns room for the next row's factors, which are `width` in all.
    #[inline(always)]
    pub fn next(&mut self, width: usize) -> &mut [L] {
        &mut self.factors[self.waiting * width..][..width]
    }

    /// Counts the row that was written.
    #[inline(always)]
    pub fn push(&mut self, layout: &Layout) {
        self.waiting += 1;
        if self.waiting == ROWS {
            self.flush(layout);
        }
    }

    /// Brings `sums` up to date.
    #[inline(never)]
    pub fn flush(&mut self, layout: &Layout) {
        outlined!(L, {
            let (width, waiting) = (self.factors.len() / ROWS, std::mem::take(&mut self.waiting));
            if waiting == ROWS {
                add::<L, ROWS>(layout, &self.factors, &mut self.sums);
            } else {
                for row in 0..waiting {
                    add::<L, 1>(layout, &self.factors[row * width..][..width], &mut self.sums);
                }
            }
        })
    }
}

#[inline(always)]
fn add<L: Lane, const COUNT: usize>(layout: &Layout, factors: &[L], sums: &mut [L]) {
    let (sources, width) = (layout.by_source.len(), factors.len() / COUNT);
    for source in 0..sources {
        let mut own = [L::zero(); COUNT];
        for row in 0..COUNT {
            own[row] = factors[row * width + source];
        }
        for &[target, result] in &layout.by_source[source] {
            assert!(sources + result < width);
            let mut sum = sums[target];
            for row in 0..COUNT {
                // SAFETY: the place is within a row, as was just checked.
                sum =
                    own[row].mul_add(unsafe { *factors.get_unchecked(row * width + sources + result) }, sum);
            }
            sums[target] = sum;
        }
    }
}
