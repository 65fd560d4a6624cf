//! Cuts the data into windows, and groups windows of like length into tapes.

use std::cmp::Reverse;

use super::blocks::{Stretch, evenly, stretches};
use super::{Job, Output, Settings};
use crate::data::{Data, Piece};
use crate::error::Result;
use crate::grid::Grid;
use crate::lanes::Isa;
use crate::model::Sizes;
use crate::tape::Tape;

/// The entries per lane that keep a tape of eight lanes in a core's own cache.
const CACHED_ENTRIES: usize = 12_000;
/// Past this many entries per lane, windows are run one at a time to save memory.
const MOST_VECTOR_ENTRIES: usize = 3_000_000;
/// In a fit, windows have cores of up to this many rows whatever the model, so that two models are scored
/// on the same windows. It keeps a small model's tape in the cache, and a margin of 32 under a tenth of the work.
const SCORED_ROWS: usize = 512;

pub struct Plan {
    /// In the order of the data.
    pub windows: Vec<Piece>,
    /// The piece that each window is from.
    pub pieces: Vec<usize>,
    /// The block that each window belongs to.
    pub blocks: Vec<usize>,
    pub isa: Isa,
    longest_first: Vec<usize>,
}

impl Plan {
    pub fn new<J: Job>(
        job: &J,
        sizes: Sizes,
        data: &Data,
        settings: &Settings,
        margin: usize,
    ) -> Result<Self> {
        let ahead = if J::LOOKS_AHEAD { margin } else { 0 };
        let per_cell = job.memory(sizes) + Tape::<f64>::width(data, sizes);
        let per_row = (per_cell as f64 * cells_per_row(data, settings.grid)?) as usize;
        let thrifty = (8 * (margin + ahead)).min(MOST_VECTOR_ENTRIES / 2 / per_row);
        let rows: usize = data.pieces.iter().map(|piece| piece.core.len()).sum();
        // A whole number of tapes of eight lanes, and an even one if there are several.
        let cached = if J::LEARNS || settings.blocks > 0 { SCORED_ROWS } else { CACHED_ENTRIES / per_row };
        let count = rows.div_ceil(cached.min(MOST_VECTOR_ENTRIES / 2 / per_row).max(thrifty).max(1));
        let core_rows = rows.div_ceil(if count <= 8 { 8 } else { count.next_multiple_of(16) }).max(margin);

        let (mut windows, mut pieces, mut blocks) = (Vec::new(), Vec::new(), Vec::new());
        for Stretch { piece, rows: stretch, block } in stretches(data.pieces, settings.blocks, margin) {
            let (rows, parts) = (&data.pieces[piece].rows, stretch.len().div_ceil(core_rows));
            for core in evenly(stretch, parts) {
                let context =
                    core.start.saturating_sub(margin).max(rows.start)..(core.end + ahead).min(rows.end);
                windows.push(Piece { rows: context, core });
                pieces.push(piece);
                blocks.push(block);
            }
        }
        let mut longest_first: Vec<usize> = (0..windows.len()).collect();
        longest_first.sort_by_key(|&window| Reverse(windows[window].rows.len()));
        let vectors_pay =
            windows.len() > 1 && windows[longest_first[0]].rows.len() * per_row <= MOST_VECTOR_ENTRIES;
        let isa = settings.isa.unwrap_or(if vectors_pay { Isa::available()[0] } else { Isa::Scalar });
        Ok(Self { windows, pieces, blocks, isa, longest_first })
    }

    /// The windows of each tape.
    pub fn groups(&self) -> impl ExactSizeIterator<Item = &[usize]> {
        self.longest_first.chunks(self.isa.width())
    }

    pub fn group(&self, tape: usize) -> &[usize] {
        self.longest_first.chunks(self.isa.width()).nth(tape).unwrap_or_default()
    }

    /// The width of a record, and the entries that each window writes.
    pub fn output_lengths(&self, output: Output, data: &Data, grid: Grid) -> Result<(usize, Vec<usize>)> {
        let width = match output {
            Output::Nothing => 0,
            Output::Rows(width) | Output::Cells(width) => width,
        };
        let length = |Piece { rows, core }: &Piece| match output {
            Output::Cells(_) => Ok(width * grid.count(data.gaps, core.clone(), rows.start)?),
            _ => Ok(width * core.len()),
        };
        Ok((width, self.windows.iter().map(length).collect::<Result<_>>()?))
    }
}

/// An estimate from the first rows of the longest piece.
fn cells_per_row(data: &Data, grid: Grid) -> Result<f64> {
    let rows = data
        .pieces
        .iter()
        .map(|piece| &piece.rows)
        .max_by_key(|rows| rows.len())
        .cloned()
        .unwrap_or_default();
    let sample = rows.start..rows.end.min(rows.start + 512);
    Ok(grid.count(data.gaps, sample.clone(), rows.start)? as f64 / sample.len() as f64)
}
