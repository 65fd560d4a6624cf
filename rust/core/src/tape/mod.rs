//! Windows laid side by side on the grid, one in each lane.
//!
//! Each row of a window ends a cell. The first row has a cell of no length, and more such cells pad every
//! lane at the end, so kernels need no special case for either.

mod canvas;
mod lags;
mod turn;

use std::ops::Range;

use crate::data::{Data, Piece};
use crate::dims::Indices;
use crate::error::Result;
use crate::grid::Grid;
use crate::lanes::Lane;
use crate::model::{Model, Parameters, Sizes};
use canvas::Canvas;
use lags::{Lagged, STRIP};
use turn::{Column, turn};

/// One record of equal size for each cell.
pub struct Table<'a, L> {
    entries: &'a mut [L],
    width: usize,
}

impl<'a, L: Lane> Table<'a, L> {
    /// Takes its storage from the front of `memory`. Records hold stale numbers until written.
    pub fn carve(memory: &mut &'a mut [L], cells: usize, width: usize) -> Self {
        let (entries, rest) = std::mem::take(memory).split_at_mut(cells * width);
        *memory = rest;
        Self { entries, width }
    }

    /// Returns the number of records, which must not be empty ones.
    #[inline(always)]
    fn len(&self) -> usize {
        self.entries.len() / self.width
    }

    #[inline(always)]
    fn column(&mut self, index: usize) -> Column<&mut [L]> {
        Column { entries: &mut self.entries[index..], stride: self.width }
    }

    #[inline(always)]
    pub fn get(&self, cell: usize) -> &[L] {
        &self.entries[cell * self.width..][..self.width]
    }

    #[inline(always)]
    pub fn get_mut(&mut self, cell: usize) -> &mut [L] {
        &mut self.entries[cell * self.width..][..self.width]
    }
}

pub struct Tape<'a, L> {
    pub cells: usize,
    /// The longest cell in any lane.
    pub longest: f64,
    /// For each window, the cells that lead up to its core's rows.
    pub cores: Vec<Range<usize>>,
    /// The same ranges as lanes.
    pub core_start: L,
    pub core_end: L,
    lengths: Table<'a, L>,
    /// The values at the cell's end, and then their known variances if there are any.
    samples: Table<'a, L>,
    /// For each window, the cell that each of its rows ends. It is empty if every row is one cell.
    row_cells: Vec<Vec<usize>>,
    pub windows: Vec<Piece>,
    lagged: Option<Lagged<'a, L>>,
}

impl<'a, L: Lane> Tape<'a, L> {
    /// The entries that a tape takes for each cell: a length, a sample by cell and by row, and the lags' two tables.
    pub fn width(data: &Data, sizes: Sizes) -> usize {
        1 + 2 * (sizes.channels * (1 + usize::from(data.variances.is_some())) + sizes.pulls())
    }

    /// A tape takes memory for this many more cells than it has.
    pub fn spare(sizes: Sizes) -> usize {
        sizes.lags + 2 * STRIP
    }

    /// `origins` has the first row of each window's piece, and `cells` must exceed every window's count.
    pub fn lay(
        model: &'a Model,
        data: &Data,
        grid: Grid,
        windows: Vec<Piece>,
        origins: &[usize],
        cells: usize,
        memory: &mut &'a mut [L],
    ) -> Result<Self> {
        let rows = 1 + windows.iter().map(|window| window.rows.len()).max().unwrap_or(0);
        let width = model.sizes.channels * (1 + usize::from(data.variances.is_some()));
        let (mut lengths, mut samples) = (Table::carve(memory, cells, 1), Table::carve(memory, rows, width));
        let lagged = outlined!(L, Self::lay_rows(model, data, &windows, origins, &mut samples, memory));
        let (longest, row_cells) = if grid.step == f64::INFINITY {
            (outlined!(L, Self::lay_gaps(data, &windows, &mut lengths)), Vec::new())
        } else {
            let by_row = std::mem::replace(&mut samples, Table::carve(memory, cells, width));
            outlined!(L, samples.entries.fill(L::splat(f64::NAN)));
            let (rows, lengths, samples) =
                (numbers(by_row.entries), numbers(lengths.entries), numbers(samples.entries));
            Canvas { gaps: data.gaps, rows, grid, lanes: L::WIDTH, lengths, samples }.lay(&windows)?
        };
        let cores = windows.iter().enumerate().map(|(lane, Piece { rows, core })| {
            let after =
                |row: usize| row_cells.get(lane).filter(|_| row > 0).map_or(row, |ends| ends[row - 1] + 1);
            after(core.start - rows.start)..after(core.end - rows.start)
        });
        let cores: Vec<_> = cores.collect();
        let [core_start, core_end] = edges(cores.iter().cloned());
        Ok(Self { cells, longest, cores, core_start, core_end, lengths, samples, row_cells, windows, lagged })
    }

    /// Sets the record of each row of the windows, under the lag weights if there are any.
    #[inline(always)]
    fn lay_rows(
        model: &'a Model,
        data: &Data,
        windows: &[Piece],
        origins: &[usize],
        samples: &mut Table<L>,
        memory: &mut &'a mut [L],
    ) -> Option<Lagged<'a, L>> {
        let (Sizes { channels, lags, .. }, missing) = (model.sizes, L::splat(f64::NAN));
        let mut ranges: Vec<_> = windows.iter().map(|window| (0, window.rows.clone())).collect();
        for entry in model.sizes.pulls()..samples.width {
            let source = if entry < channels { data.values } else { data.variances.unwrap_or_default() };
            let source = Column { entries: &source[entry % channels..], stride: channels };
            turn(source, &ranges, missing, samples.column(entry));
        }
        if lags == 0 {
            return None;
        }
        for ((first, range), origin) in ranges.iter_mut().zip(origins) {
            let known = lags.min(range.start - origin);
            (*first, range.start) = (STRIP + lags - known, range.start - known);
        }
        let mut recorded = Table::carve(memory, channels, samples.len() + Self::spare(model.sizes));
        for c in 0..channels {
            let source = Column { entries: &data.values[c..], stride: channels };
            turn(source, &ranges, missing, Column { entries: recorded.get_mut(c), stride: 1 });
        }
        let cores =
            edges(windows.iter().map(|Piece { rows, core }| core.start - rows.start..core.end - rows.start));
        let whole = Table::carve(memory, channels, samples.len());
        Some(Lagged::new(&model.parameters.lag_weights, recorded, whole, cores, samples))
    }

    /// Makes each gap a cell, and returns the longest. Counting the cells has checked the gaps.
    #[inline(always)]
    fn lay_gaps(data: &Data, windows: &[Piece], lengths: &mut Table<L>) -> f64 {
        let ranges: Vec<_> =
            windows.iter().map(|window| (1, window.rows.start + 1..window.rows.end)).collect();
        turn(Column { entries: data.gaps, stride: 1 }, &ranges, L::zero(), lengths.column(0));
        let mut longest = L::zero();
        for &length in &*lengths.entries {
            longest = longest.max(length);
        }
        longest.largest()
    }

    /// Starts each of `cells` with its row's entry of `labels`, where each row is one cell. Without a `padding`, a
    /// window's last entry pads it.
    pub fn lay_labels(&self, labels: &[u32], padding: Option<usize>, cells: &mut Table<L>) {
        let ranges: Vec<_> = self.windows.iter().map(|window| (0, window.rows.clone())).collect();
        outlined!(L, {
            let mut last = L::zero();
            for (lane, window) in self.windows.iter().enumerate() {
                last.lanes_mut()[lane] = f64::from(labels[window.rows.end - 1]);
            }
            let padding = if let Some(label) = padding { L::splat(label as f64) } else { last };
            turn(Column { entries: labels, stride: 1 }, &ranges, padding, cells.column(0));
        })
    }

    /// Sets each of `cells` to the one of `records` that its row's label numbers. The last record pads.
    pub fn lay_records(&self, labels: &[u32], records: &[f64], cells: &mut Table<L>) {
        self.lay_labels(labels, Some(records.len() / cells.width - 1), cells);
        outlined!(L, {
            for cell in 0..self.cells {
                let record = cells.get_mut(cell);
                let labels = record[0];
                for lane in 0..L::WIDTH {
                    let own = &records[labels.lanes()[lane] as u32 as usize * record.len()..][..record.len()];
                    for i in 0..record.len() {
                        record[i].lanes_mut()[lane] = own[i];
                    }
                }
            }
        })
    }

    /// Returns what the lags add to the log-likelihood of the cores.
    pub fn log_gain(&self) -> L {
        outlined!(L, if let Some(lagged) = &self.lagged { lagged.log_gain() } else { L::zero() })
    }

    /// Adds the gradient in the lag weights. `pulls` holds minus that in each cell's sample, and is spoiled.
    pub fn with_lag_gradient(&self, mut gradient: Parameters<L>, pulls: &mut Table<L>) -> Parameters<L> {
        let Some(lagged) = &self.lagged else { return gradient };
        for (lane, ends) in self.row_cells.iter().enumerate() {
            for (row, &cell) in ends.iter().enumerate() {
                for c in 0..pulls.width {
                    pulls.get_mut(row)[c].lanes_mut()[lane] = pulls.get(cell)[c].lanes()[lane];
                }
            }
        }
        let rows = self.windows.iter().map(|window| window.rows.len()).max().unwrap_or(0);
        outlined!(L, lagged.add_gradient(rows, pulls, &mut gradient.lag_weights));
        gradient
    }

    /// Whether this row of a window's core ends the cell.
    #[inline(always)]
    fn ends(&self, lane: usize, row: usize, cell: usize) -> bool {
        let Piece { rows, core } = &self.windows[lane];
        let own = core.start - rows.start + row;
        row < core.len() && cell == if self.row_cells.is_empty() { own } else { self.row_cells[lane][own] }
    }

    #[inline(always)]
    pub fn length(&self, cell: usize) -> L {
        self.lengths.entries[cell]
    }

    /// The time between the middle of a cell and that of the next.
    #[inline(always)]
    pub fn node_length(&self, cell: usize) -> L {
        self.length(cell).half() + self.length((cell + 1).min(self.cells - 1)).half()
    }

    #[inline(always)]
    pub fn sample(&self, cell: usize) -> &[L] {
        self.samples.get(cell)
    }

    /// 1 in the lanes where the cell belongs to the core, and 0 in the others.
    #[inline(always)]
    pub fn in_core(&self, cell: usize) -> L {
        // A signed number converts in one instruction.
        let cell = L::splat(cell as i64 as f64);
        cell.if_less(self.core_start, L::zero(), cell.if_less(self.core_end, L::one(), L::zero()))
    }

    /// 1 in the lanes whose core starts at this cell (`side` 0) or ends just before it (`side` 1).
    #[inline(always)]
    pub fn at_edge(&self, side: usize, cell: usize) -> L {
        let edge = if side == 0 { self.core_start } else { self.core_end };
        edge.if_equal(L::splat(cell as f64), L::one(), L::zero())
    }
}

/// Returns the starts of some ranges as lanes, and their ends.
fn edges<L: Lane>(ranges: impl Iterator<Item = Range<usize>>) -> [L; 2] {
    let mut edges = [L::zero(); 2];
    for (lane, range) in ranges.enumerate() {
        (edges[0].lanes_mut()[lane], edges[1].lanes_mut()[lane]) = (range.start as f64, range.end as f64);
    }
    edges
}

pub fn numbers<L: Lane>(entries: &mut [L]) -> &mut [f64] {
    // SAFETY: the layout rule of `Lane`.
    unsafe { std::slice::from_raw_parts_mut(entries.as_mut_ptr().cast(), entries.len() * L::WIDTH) }
}

/// Copies records out of the lanes, into each window's part of a result.
pub struct Sink<'a, 'b> {
    parts: &'a mut [&'b mut [f64]],
    written: Vec<usize>,
}

impl<'a, 'b> Sink<'a, 'b> {
    pub fn new(parts: &'a mut [&'b mut [f64]]) -> Self {
        Self { written: vec![0; parts.len()], parts }
    }

    /// Whether a core row ends at this cell in any lane. Ask for the cells in order.
    #[inline(always)]
    pub fn wants_row<L: Lane>(&self, tape: &Tape<L>, cell: usize) -> bool {
        self.written.iter().enumerate().any(|(lane, &next)| tape.ends(lane, next, cell))
    }

    /// For a result with one record for each row.
    #[inline(always)]
    pub fn put_row<L: Lane>(&mut self, tape: &Tape<L>, cell: usize, record: &[L]) {
        for lane in 0..self.written.len() {
            if tape.ends(lane, self.written[lane], cell) {
                self.put(lane, record);
            }
        }
    }

    /// For a result with one record for each cell. Its first entry is set to 1 where a row ends, or else 0.
    #[inline(always)]
    pub fn put_cell<L: Lane>(&mut self, tape: &Tape<L>, cell: usize, record: &mut [L]) {
        for lane in 0..self.written.len() {
            if tape.cores[lane].contains(&cell) {
                let ends_row = tape.ends(lane, self.written[lane], cell);
                record[0].lanes_mut()[lane] = f64::from(ends_row);
                copy_lane(
                    record,
                    lane,
                    &mut self.parts[lane][(cell - tape.cores[lane].start) * record.len()..],
                );
                self.written[lane] += usize::from(ends_row);
            }
        }
    }

    #[inline(always)]
    fn put<L: Lane>(&mut self, lane: usize, record: &[L]) {
        copy_lane(record, lane, &mut self.parts[lane][self.written[lane] * record.len()..]);
        self.written[lane] += 1;
    }
}

#[inline(always)]
pub fn copy_lane<L: Lane>(record: &[L], lane: usize, out: &mut [f64]) {
    let out = &mut out[..record.len()];
    // A plain range would be compiled to gathers, which are slower.
    for i in Indices::new(0..record.len(), false) {
        out[i] = record[i].lanes()[lane];
    }
}
