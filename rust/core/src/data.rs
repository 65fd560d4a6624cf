//! The samples of one or more recordings, end to end.

use std::ops::Range;

use crate::error::{Result, require, require_length};
use crate::grid::all_equal;

/// Consecutive rows of one recording. Results cover `core`; the rest of `rows` is context for it.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Piece {
    pub rows: Range<usize>,
    pub core: Range<usize>,
}

#[derive(Debug, Clone, Copy)]
pub struct Data<'a> {
    /// (rows, channels); NaN where missing.
    pub values: &'a [f64],
    /// (rows, channels): known variances, added to the noise's.
    pub variances: Option<&'a [f64]>,
    /// (rows): the time since the row before. It is ignored at the first row of a piece.
    pub gaps: &'a [f64],
    pub pieces: &'a [Piece],
}

impl Data<'_> {
    /// The one gap between all rows, if there is one. Pieces must have been checked.
    pub(crate) fn even_gap(&self) -> Option<f64> {
        let mut timed = self.pieces.iter().map(|piece| &self.gaps[piece.rows.start + 1..piece.rows.end]);
        let gap = timed.clone().find_map(<[f64]>::first).copied().unwrap_or(1.0);
        (gap > 0.0 && timed.all(|gaps| gaps.first().is_none_or(|&first| first == gap) && all_equal(gaps)))
            .then_some(gap)
    }

    pub(crate) fn check(&self, channels: usize) -> Result<()> {
        require_length("values", self.values.len(), self.gaps.len() * channels)?;
        require_length("variances", self.variances.unwrap_or(self.values).len(), self.values.len())?;
        let nested = |Piece { rows, core }: &Piece| {
            rows.start <= core.start
                && core.start < core.end
                && core.end <= rows.end
                && rows.end <= self.gaps.len()
        };
        require(
            !self.pieces.is_empty() && self.pieces.iter().all(nested),
            "pieces",
            "one or more ranges of rows, each around a core that is not empty",
        )
    }
}
