//! Whole paths through a variational process, from the chain of cells that a sweep reports.

mod hidden;
mod likeliest;
mod sample;

pub use hidden::{Smoothed, smoothed};
pub use likeliest::{Run, likeliest};
pub use sample::{Draws, sample};

use crate::error::{Result, require};

/// Records of [`crate::Detail::ModeChain`] or [`crate::Detail::FullChain`].
#[derive(Clone, Copy)]
pub struct Chain<'a> {
    records: &'a [f64],
    width: usize,
    modes: usize,
}

struct Cell<'a> {
    ends_row: bool,
    length: f64,
    probs: &'a [f64],
    /// P̃ (K, K) at the node after the cell.
    jump: &'a [f64],
    /// The state's steps; or, from the filter, how late a switch into each mode would come.
    steps: &'a [f64],
}

impl<'a> Chain<'a> {
    pub fn new(records: &'a [f64], width: usize, modes: usize) -> Result<Self> {
        let fits = (1..=255).contains(&modes) && width >= 2 + modes + modes * modes;
        require(
            fits && !records.is_empty() && records.len().is_multiple_of(width),
            "chain",
            "whole records",
        )?;
        Ok(Self { records, width, modes })
    }

    fn len(&self) -> usize {
        self.records.len() / self.width
    }

    #[inline]
    fn cell(&self, index: usize) -> Cell<'a> {
        let record = &self.records[index * self.width..][..self.width];
        let (probs, rest) = record[2..].split_at(self.modes);
        let (jump, steps) = rest.split_at(self.modes * self.modes);
        Cell { ends_row: record[0] != 0.0, length: record[1], probs, jump, steps }
    }
}
