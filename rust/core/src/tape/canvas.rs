//! Spreads the rows of a tape over its cells, where a row can have several.

use crate::data::Piece;
use crate::error::Result;
use crate::grid::{Cut, Grid};

/// The lanes take turns over about this many entries, which stay in the nearest cache meanwhile.
const ENTRIES_PER_TURN: usize = 256;
/// A row's length goes to this many cells whatever its count, which spares a branch that is hard to predict.
const CELLS_AT_ONCE: usize = 4;

/// A tape's tables as plain numbers, with the lane as the last axis.
pub struct Canvas<'a> {
    pub gaps: &'a [f64],
    /// The record of each row of the windows.
    pub rows: &'a [f64],
    pub grid: Grid,
    pub lanes: usize,
    pub lengths: &'a mut [f64],
    /// Already filled with NaN.
    pub samples: &'a mut [f64],
}

impl Canvas<'_> {
    /// Returns the longest cell, and for each window the cell that each of its rows ends.
    pub fn lay(&mut self, windows: &[Piece]) -> Result<(f64, Vec<Vec<usize>>)> {
        let width = self.samples.len() / self.lengths.len();
        let turn = (ENTRIES_PER_TURN / (1 + width)).max(1);
        // The cell that each row ends. A window's first row has one of no length.
        let mut ends: Vec<Vec<usize>> = windows.iter().map(|window| vec![0; window.rows.len()]).collect();
        self.lengths[..self.lanes].fill(0.0);
        let mut longest = 0.0_f64;
        for first in (0..ends.iter().map(Vec::len).max().unwrap_or(0)).step_by(turn) {
            for (lane, (window, ends)) in windows.iter().zip(&mut ends).enumerate() {
                let (origin, last) = (window.rows.start, (first + turn).min(ends.len()));
                if first < last {
                    let known = first.max(1) - 1;
                    longest = longest.max(self.lay_lengths(lane, origin + known, &mut ends[known..last])?);
                    self.lay_samples(lane, first, &ends[first..last], width);
                }
            }
        }
        for lane in 0..self.lanes {
            let used = ends.get(lane).map_or(0, |ends| ends[ends.len() - 1] + 1);
            self.lengths[used * self.lanes + lane..]
                .iter_mut()
                .step_by(self.lanes)
                .for_each(|length| *length = 0.0);
        }
        Ok((longest, ends))
    }

    /// `ends[0]` is the cell that `row` ends. Lays the rows after it, and returns their longest cell.
    fn lay_lengths(&mut self, lane: usize, row: usize, ends: &mut [usize]) -> Result<f64> {
        let (lanes, grid, gaps, lengths) = (self.lanes, self.grid, self.gaps, &mut self.lengths[lane..]);
        let (mut cut, mut cell, mut longest) = (Cut::INSTANT, ends[0], 0.0);
        for index in 1..ends.len() {
            grid.recut(&mut cut, gaps, row + index)?;
            let mut middle = cut.first;
            if cut.cells <= CELLS_AT_ONCE && (cell + CELLS_AT_ONCE) * lanes < lengths.len() {
                for part in 0..CELLS_AT_ONCE {
                    // SAFETY: just checked.
                    unsafe { *lengths.get_unchecked_mut((cell + 1 + part) * lanes) = cut.first };
                }
            } else {
                for part in 0..cut.cells {
                    lengths[(cell + 1 + part) * lanes] = cut.length(part);
                }
                middle = cut.length(cut.cells / 2);
            }
            longest = if middle > longest { middle } else { longest };
            cell += cut.cells;
            ends[index] = cell;
        }
        Ok(longest)
    }

    /// Lays a window's rows from `row` on, which end the cells `ends`. A cell's record has `width` entries.
    fn lay_samples(&mut self, lane: usize, row: usize, ends: &[usize], width: usize) {
        let stride = width * self.lanes;
        for entry in (lane..stride).step_by(self.lanes) {
            let (source, target) = (&self.rows[row * stride + entry..], &mut self.samples[entry..]);
            for (index, &cell) in ends.iter().enumerate() {
                target[cell * stride] = source[index * stride];
            }
        }
    }
}
