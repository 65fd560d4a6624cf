//! Where two windows meet.

use crate::data::{Data, Piece};
use crate::model::Sizes;

/// With two windows for each, these fill one tape.
pub const PROBED_SEAMS: usize = 4;

pub struct Seam {
    pub piece: usize,
    /// The first row of the later window's core.
    pub row: usize,
    pub distance: f64,
}

impl Seam {
    /// A piece that a plan with this margin cuts in two at the seam.
    pub fn neighbourhood(&self, data: &Data, margin: usize) -> Piece {
        let rows = data.pieces[self.piece].rows.clone();
        let core = self.row.saturating_sub(margin).max(rows.start)..(self.row + margin).min(rows.end);
        Piece { rows, core }
    }
}

/// How far two laws are apart, in probability and in standardised moments weighted by it.
pub fn distance(sizes: Sizes, a: &[f64], b: &[f64]) -> f64 {
    let mut largest = 0.0_f64;
    for mode in 0..sizes.modes {
        largest = largest.max((a[mode] - b[mode]).abs());
        let first = sizes.modes + mode * sizes.gaussian();
        for i in first..first + sizes.gaussian() {
            largest = largest.max(a[mode].min(b[mode]) * (a[i] - b[i]).abs() / (1.0 + a[i].abs()));
        }
    }
    largest
}
