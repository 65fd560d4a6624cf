//! How the time between two rows is cut into cells.

use std::ops::Range;

use crate::error::{Error, Result};

/// A gap of up to this many steps is cut evenly.
const EVEN_CELLS: usize = 16;
/// In a longer gap cells grow by this factor toward the middle, so their number is logarithmic.
const GROWTH: f64 = 1.2;

#[derive(Debug, Clone, Copy)]
pub struct Grid {
    /// The longest cell next to a row. Infinity gives one cell per row.
    pub step: f64,
}

/// The cells of one gap.
#[derive(Clone, Copy)]
pub(crate) struct Cut {
    gap: f64,
    pub cells: usize,
    pub first: f64,
    graded: bool,
}

impl Cut {
    /// A row with no time before it: the first of a window, or a repeated stamp.
    pub const INSTANT: Cut = Cut { gap: 0.0, cells: 1, first: 0.0, graded: false };

    #[cold]
    fn graded(gap: f64, steps: f64) -> Self {
        let side = ((steps / 2.0 * (GROWTH - 1.0)).ln_1p() / GROWTH.ln()).ceil();
        let first = gap / 2.0 * (GROWTH - 1.0) / (GROWTH.powf(side) - 1.0);
        Cut { gap, cells: 2 * side as usize, first, graded: true }
    }

    #[inline]
    pub fn length(&self, cell: usize) -> f64 {
        if self.graded {
            self.first * GROWTH.powi(cell.min(self.cells - 1 - cell) as i32)
        } else {
            self.first
        }
    }
}

impl Grid {
    /// Makes `cut` that of the gap before `row`. With regular sampling it already is.
    #[inline]
    pub(crate) fn recut(&self, cut: &mut Cut, gaps: &[f64], row: usize) -> Result<()> {
        let gap = gaps[row];
        if gap == cut.gap {
            return Ok(());
        }
        let steps = gap / self.step;
        // The slack keeps rounding from adding a cell.
        if gap >= 0.0 && steps - 1e-6 < EVEN_CELLS as f64 {
            let cells = (steps - 1e-6) as i32 + 1;
            *cut = Cut { gap, cells: cells as usize, first: gap / f64::from(cells), graded: false };
        } else if gap >= 0.0 && steps <= 1e15 {
            *cut = Cut::graded(gap, steps);
        } else {
            return Err(Error::Gap { row, gap });
        }
        Ok(())
    }

    /// The cells that lead up to each of `rows`, where row `origin` has one of no length.
    pub(crate) fn count(&self, gaps: &[f64], rows: Range<usize>, origin: usize) -> Result<usize> {
        let (mut cut, mut cells) = (Cut::INSTANT, 0);
        let timed = rows.start.max(origin + 1)..rows.end;
        if !timed.is_empty() && all_equal(&gaps[timed.clone()]) {
            self.recut(&mut cut, gaps, timed.start)?;
            return Ok(timed.start - rows.start + timed.len() * cut.cells);
        }
        for row in rows {
            if row != origin {
                self.recut(&mut cut, gaps, row)?;
            }
            cells += cut.cells;
        }
        Ok(cells)
    }
}

pub fn all_equal(gaps: &[f64]) -> bool {
    // No early exit within a chunk, so that the loop vectorises.
    gaps.chunks(256).all(|chunk| chunk.iter().fold(true, |all, &gap| all & (gap == gaps[0])))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn cells_fill_any_gap_and_stay_few() {
        for gap in [0.0, 0.3, 1.0, 2.5, 16.0, 16.1, 1e3, 1e12] {
            let mut cut = Cut::INSTANT;
            Grid { step: 1.0 }.recut(&mut cut, &[gap], 0).unwrap();
            let total: f64 = (0..cut.cells).map(|cell| cut.length(cell)).sum();
            assert!((total - gap).abs() <= 1e-12 * gap);
            assert!(cut.length(0) <= 1.0 && cut.length(cut.cells - 1) <= 1.0 && cut.cells < 300);
        }
    }
}
