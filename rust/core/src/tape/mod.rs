//! Windows laid side by side on the grid, one in each lane.
//!
//! Each row of a window ends a cell. The first row has a cell of no length, and more such cells pad every
//! lane at the end, so kernels need no special case for either.

mod canvas;

use std::ops::Range;

use crate::data::{Data, Piece};
use crate::error::Result;
use crate::grid::Grid;
use crate::lanes::Lane;
use canvas::{Canvas, Layout};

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
    /// For each window, the cell that each of its rows ends.
    row_cells: Vec<Vec<usize>>,
    windows: Vec<Piece>,
}

impl<'a, L: Lane> Tape<'a, L> {
    /// The entries that a tape takes for each cell.
    pub fn width(data: &Data, channels: usize) -> usize {
        1 + channels * (1 + usize::from(data.variances.is_some()))
    }

    /// `cells` must exceed every window's count.
    pub fn lay(
        data: &Data,
        channels: usize,
        grid: Grid,
        windows: &[Piece],
        cells: usize,
        memory: &mut &'a mut [L],
    ) -> Result<Self> {
        let lengths = Table::carve(memory, cells, 1);
        let samples = Table::<L>::carve(memory, cells, Self::width(data, channels) - 1);
        outlined!(L, samples.entries.fill(L::splat(f64::NAN)));
        let (lanes, length_numbers, sample_numbers) =
            (L::WIDTH, numbers(lengths.entries), numbers(samples.entries));
        let mut canvas =
            Canvas { data, channels, grid, lanes, lengths: length_numbers, samples: sample_numbers };
        let Layout { longest, cores, row_cells } = canvas.lay(windows)?;
        let (mut core_start, mut core_end) = (L::zero(), L::zero());
        for (lane, core) in cores.iter().enumerate() {
            core_start.lanes_mut()[lane] = core.start as f64;
            core_end.lanes_mut()[lane] = core.end as f64;
        }
        Ok(Self {
            cells,
            longest,
            cores,
            core_start,
            core_end,
            lengths,
            samples,
            row_cells,
            windows: windows.to_vec(),
        })
    }

    /// For each window, its first row in the data, and the cell that each of its rows ends.
    pub fn rows(&self) -> impl Iterator<Item = (usize, &[usize])> {
        self.windows.iter().zip(&self.row_cells).map(|(window, cells)| (window.rows.start, cells.as_slice()))
    }

    /// For each lane, the entry of `of_rows` at a cell, where each row is one cell.
    #[inline(never)]
    pub fn pick(&self, of_rows: &[u32], cell: usize, lanes: &mut [f64]) {
        for (own, Piece { rows, .. }) in lanes.iter_mut().zip(&self.windows) {
            *own = f64::from(of_rows[(rows.start + cell).min(rows.end - 1)]);
        }
    }

    /// Whether this row of a window's core ends the cell.
    #[inline(always)]
    fn ends(&self, lane: usize, row: usize, cell: usize) -> bool {
        let Piece { rows, core } = &self.windows[lane];
        row < core.len() && self.row_cells[lane][core.start - rows.start + row] == cell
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
        let cell = L::splat(cell as f64);
        cell.if_less(self.core_start, L::zero(), cell.if_less(self.core_end, L::one(), L::zero()))
    }

    /// 1 in the lanes whose core starts at this cell (`side` 0) or ends just before it (`side` 1).
    #[inline(always)]
    pub fn at_edge(&self, side: usize, cell: usize) -> L {
        let edge = if side == 0 { self.core_start } else { self.core_end };
        edge.if_equal(L::splat(cell as f64), L::one(), L::zero())
    }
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
    for (out, entry) in out.iter_mut().zip(record) {
        *out = entry.lanes()[lane];
    }
}
