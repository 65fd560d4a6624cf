//! Matrix products, with a loop order for each mix of fixed and run-time sizes.

use super::Matrix;
use crate::dims::{Dim, Dynamic, Indices};
use crate::lanes::Lane;

/// A borrowed matrix or its transpose. `strides` keep every in-range index within `entries`.
#[derive(Clone, Copy)]
pub struct View<'a, L, R, C> {
    rows: R,
    columns: C,
    entries: &'a [L],
    strides: (usize, usize),
}

impl<'a, L: Lane, R: Dim, C: Dim> From<&'a Matrix<L, R, C>> for View<'a, L, R, C> {
    #[inline(always)]
    fn from(matrix: &'a Matrix<L, R, C>) -> Self {
        let Matrix { rows, columns, .. } = *matrix;
        View { rows, columns, entries: matrix.flat(), strides: (columns.len(), 1) }
    }
}

impl<'a, L: Lane, R: Dim, C: Dim> View<'a, L, R, C> {
    /// # Safety
    /// `i` and `j` are in range.
    #[inline(always)]
    unsafe fn at(&self, i: usize, j: usize) -> L {
        // SAFETY: a view's strides keep every entry in range within its slice.
        unsafe { *self.entries.as_ptr().add(i * self.strides.0 + j * self.strides.1) }
    }

    #[inline(always)]
    fn dynamic(self) -> View<'a, L, Dynamic, Dynamic> {
        let Self { rows, columns, entries, strides } = self;
        View { rows: Dynamic::new(rows.len()), columns: Dynamic::new(columns.len()), entries, strides }
    }
}

impl<L: Lane, R: Dim, C: Dim> Matrix<L, R, C> {
    #[inline(always)]
    pub fn t(&self) -> View<'_, L, C, R> {
        View {
            rows: self.columns,
            columns: self.rows,
            entries: self.flat(),
            strides: (1, self.columns.len()),
        }
    }

    /// `self = a b`
    #[inline(always)]
    pub fn set_product<'a, I: Dim>(
        &mut self,
        a: impl Into<View<'a, L, R, I>>,
        b: impl Into<View<'a, L, I, C>>,
    ) {
        self.multiply::<I, false>(L::one(), a.into(), b.into());
    }

    /// `self += factor · a b`
    #[inline(always)]
    pub fn add_product<'a, I: Dim>(
        &mut self,
        factor: L,
        a: impl Into<View<'a, L, R, I>>,
        b: impl Into<View<'a, L, I, C>>,
    ) {
        self.multiply::<I, true>(factor, a.into(), b.into());
    }

    #[inline(always)]
    fn multiply<I: Dim, const ADD: bool>(&mut self, factor: L, a: View<L, R, I>, b: View<L, I, C>) {
        let (rows, inner, columns) = (self.rows.len(), a.columns.len(), self.columns.len());
        // Tested with `&`, since each branch costs build time in every pass.
        assert!(
            (a.rows.len() == rows) & (b.rows.len() == inner) & (b.columns.len() == columns) & (inner > 0)
        );
        // SAFETY: the sizes agree, and the inner one is positive.
        unsafe {
            if const { R::FIXED && C::FIXED && !I::FIXED } {
                inlined!(L, self.by_layers::<I, ADD>(factor, a, b));
            } else if const { I::FIXED || C::SINGLE } {
                inlined_unless!(Self::SMALL && I::FIXED, L, self.by_entries::<I, ADD>(factor, a, b));
            } else {
                by_strips::<L, ADD>(self.flat_mut(), &factor, &a.dynamic(), &b.dynamic());
            }
        }
    }

    /// One sum at a time.
    #[inline(always)]
    unsafe fn by_entries<I: Dim, const ADD: bool>(&mut self, factor: L, a: View<L, R, I>, b: View<L, I, C>) {
        let mut entry = self.flat_mut().as_mut_ptr();
        for i in self.rows.indices(0) {
            for j in self.columns.indices(0) {
                // SAFETY: the caller checked the sizes, and `entry` goes through the result once.
                unsafe {
                    let mut sum = a.at(i, 0) * b.at(0, j);
                    for k in a.columns.indices(1) {
                        sum = a.at(i, k).mul_add(b.at(k, j), sum);
                    }
                    *entry = if ADD { factor.mul_add(sum, *entry) } else { sum };
                    entry = entry.add(1);
                }
            }
        }
    }

    /// All the sums at once, for a result that fits in registers.
    #[inline(always)]
    unsafe fn by_layers<I: Dim, const ADD: bool>(&mut self, factor: L, a: View<L, R, I>, b: View<L, I, C>) {
        let mut sums = Self::zeros(self.rows, self.columns);
        for k in a.columns.indices(0) {
            for i in 0..self.rows.len() {
                for j in 0..self.columns.len() {
                    // SAFETY: the caller checked that `a` and `b` have these rows and columns.
                    sums[(i, j)] = unsafe { a.at(i, k).mul_add(b.at(k, j), sums[(i, j)]) };
                }
            }
        }
        if ADD { self.add_scaled(factor, &sums) } else { self.set(&sums) }
    }
}

type Operand<'a, L> = View<'a, L, Dynamic, Dynamic>;

/// Takes the inner index a few values at a time, so that the innermost loop has a fixed length.
#[inline(always)]
unsafe fn by_strips<L: Lane, const ADD: bool>(out: &mut [L], factor: &L, a: &Operand<L>, b: &Operand<L>) {
    // SAFETY: the caller checked the sizes, and the strips cover the inner index exactly.
    outlined!(L, unsafe {
        let (inner, factor) = (a.columns.len(), *factor);
        let first = (inner - 1) % 4 + 1;
        match first {
            1 => strip::<L, ADD, 1>(out, factor, *a, *b, 0),
            2 => strip::<L, ADD, 2>(out, factor, *a, *b, 0),
            3 => strip::<L, ADD, 3>(out, factor, *a, *b, 0),
            _ => strip::<L, ADD, 4>(out, factor, *a, *b, 0),
        }
        for done in 0..(inner - first) / 4 {
            strip::<L, true, 4>(out, factor, *a, *b, first + 4 * done);
        }
    })
}

#[inline(always)]
unsafe fn strip<L: Lane, const ADD: bool, const DEPTH: usize>(
    out: &mut [L],
    factor: L,
    a: Operand<L>,
    b: Operand<L>,
    start: usize,
) {
    // Rows go in pairs, which share their loads of `b`.
    let rows = a.rows.len();
    // SAFETY: each tile lies within the rows, and the caller keeps its strip within the inner size.
    unsafe {
        for pair in Indices::new(0..rows / 2, false) {
            tile::<L, ADD, DEPTH, 2>(out, factor, a, b, (2 * pair, start));
        }
        if rows % 2 == 1 {
            tile::<L, ADD, DEPTH, 1>(out, factor, a, b, (rows - 1, start));
        }
    }
}

/// Multiplies the `HEIGHT` by `DEPTH` block of `a` at `(top, start)` into its rows of the result.
#[inline(always)]
unsafe fn tile<L: Lane, const ADD: bool, const DEPTH: usize, const HEIGHT: usize>(
    out: &mut [L],
    factor: L,
    a: Operand<L>,
    b: Operand<L>,
    (top, start): (usize, usize),
) {
    let (mut block, mut sums, columns) = ([[factor; DEPTH]; HEIGHT], [factor; HEIGHT], b.columns.len());
    for i in 0..HEIGHT {
        for k in 0..DEPTH {
            // SAFETY: the caller placed the block within `a`.
            let given = unsafe { a.at(top + i, start + k) };
            block[i][k] = if ADD { factor * given } else { given };
        }
    }
    for j in b.columns.indices(0) {
        // SAFETY: the result has `a`'s rows and `b`'s columns, and `b` has a row for each column of the block.
        unsafe {
            let column = out.as_mut_ptr().add(top * columns + j);
            for i in 0..HEIGHT {
                sums[i] = if ADD { *column.add(i * columns) } else { L::splat(-0.0) };
                for k in 0..DEPTH {
                    sums[i] = block[i][k].mul_add(b.at(start + k, j), sums[i]);
                }
            }
            for i in 0..HEIGHT {
                *column.add(i * columns) = sums[i];
            }
        }
    }
}
