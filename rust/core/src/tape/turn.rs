//! Turns ranges of a column of the data into lanes.

use std::ops::Range;

use crate::lanes::{Lane, MOST_LANES};

/// Every `stride`-th entry of a slice, from its first.
pub struct Column<T> {
    pub entries: T,
    pub stride: usize,
}

/// Gives each lane of `target` its range of `source`, from a row of its own on. It has `padding` elsewhere.
#[inline(always)]
pub fn turn<L: Lane, T: Copy + Into<f64>>(
    source: Column<&[T]>,
    ranges: &[(usize, Range<usize>)],
    padding: L,
    target: Column<&mut [L]>,
) {
    let rows = target.entries.len().div_ceil(target.stride);
    // Where every lane has a row, whole vectors are stored.
    let (mut shared, mut firsts) = (0..if ranges.len() == L::WIDTH { rows } else { 0 }, [0; MOST_LANES]);
    for (lane, (first, range)) in ranges.iter().enumerate() {
        assert!((range.end - 1) * source.stride < source.entries.len() && first + range.len() <= rows);
        shared = shared.start.max(*first)..shared.end.min(first + range.len());
        firsts[lane] = range.start.wrapping_sub(*first);
    }
    shared.start = shared.start.min(shared.end);
    for row in shared.clone() {
        let mut value = padding;
        for lane in 0..L::WIDTH {
            // SAFETY: the row is within every lane's range, which was checked to lie in the source.
            let entry =
                unsafe { source.entries.get_unchecked(firsts[lane].wrapping_add(row) * source.stride) };
            value.lanes_mut()[lane] = (*entry).into();
        }
        target.entries[row * target.stride] = value;
    }
    for edge in [0..shared.start, shared.end..rows] {
        for row in edge.clone() {
            target.entries[row * target.stride] = padding;
        }
        for (lane, (first, range)) in ranges.iter().enumerate() {
            for row in edge.start.max(*first)..edge.end.min(first + range.len()) {
                let entry = source.entries[(range.start + row - first) * source.stride];
                target.entries[row * target.stride].lanes_mut()[lane] = entry.into();
            }
        }
    }
}
