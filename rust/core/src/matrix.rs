//! Small matrices of lanes. Operations write into existing storage, so none allocates.

use std::ops::{Index, IndexMut};

use crate::dims::{Dim, Fixed, Flat};
use crate::lanes::Lane;

#[derive(Clone)]
pub struct Matrix<L: Lane, R: Dim, C: Dim> {
    rows: R,
    columns: C,
    entries: R::Rows<L, C>,
}

pub type Square<L, N> = Matrix<L, N, N>;
pub type Vector<L, N> = Matrix<L, N, Fixed<1>>;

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

impl<L: Lane, R: Dim, C: Dim> View<'_, L, R, C> {
    /// # Safety
    /// `i` and `j` are in range.
    #[inline(always)]
    unsafe fn at(&self, i: usize, j: usize) -> L {
        unsafe { *self.entries.get_unchecked(i * self.strides.0 + j * self.strides.1) }
    }
}

impl<L: Lane, R: Dim, C: Dim> Matrix<L, R, C> {
    #[inline(always)]
    pub fn zeros(rows: R, columns: C) -> Self {
        Self { rows, columns, entries: rows.rows(columns, L::zero()) }
    }

    #[inline(always)]
    pub fn rows(&self) -> usize {
        self.rows.len()
    }

    #[inline(always)]
    pub fn flat(&self) -> &[L] {
        // SAFETY: `zeros` made this many. Stating the length lets the compiler drop bounds checks.
        unsafe { self.entries.flat().get_unchecked(..self.rows.len() * self.columns.len()) }
    }

    #[inline(always)]
    pub fn flat_mut(&mut self) -> &mut [L] {
        // SAFETY: as in `flat`.
        unsafe { self.entries.flat_mut().get_unchecked_mut(..self.rows.len() * self.columns.len()) }
    }

    #[inline(always)]
    pub fn t(&self) -> View<'_, L, C, R> {
        View {
            rows: self.columns,
            columns: self.rows,
            entries: self.flat(),
            strides: (1, self.columns.len()),
        }
    }

    /// Gives every lane the row-major block number `index` of `values`.
    #[inline(always)]
    pub fn splat(&mut self, values: &[f64], index: usize) {
        inlined!(L, {
            let len = self.flat().len();
            for i in 0..len {
                self.flat_mut()[i] = L::splat(values[index * len + i]);
            }
        })
    }

    /// Adds the sum over lanes to block number `index` of `totals`.
    #[inline(always)]
    pub fn sum_into(&self, totals: &mut [f64], index: usize) {
        inlined!(L, {
            let len = self.flat().len();
            for i in 0..len {
                totals[index * len + i] += self.flat()[i].sum();
            }
        })
    }

    /// Copies itself from the front of a record, and returns the rest.
    #[expect(clippy::manual_memcpy, reason = "a call to memcpy would spill every vector register")]
    #[inline(always)]
    pub fn read<'a>(&mut self, record: &'a [L]) -> &'a [L] {
        let (front, rest) = record.split_at(self.flat().len());
        inlined!(L, {
            for i in 0..self.flat().len() {
                self.flat_mut()[i] = front[i];
            }
        });
        rest
    }

    /// Copies itself to the front of a record, and returns the rest.
    #[expect(clippy::manual_memcpy, reason = "as in `read`")]
    #[inline(always)]
    pub fn write<'a>(&self, record: &'a mut [L]) -> &'a mut [L] {
        let (front, rest) = record.split_at_mut(self.flat().len());
        inlined!(L, {
            for i in 0..self.flat().len() {
                front[i] = self.flat()[i];
            }
        });
        rest
    }

    #[inline(always)]
    pub fn clear(&mut self) {
        inlined!(L, {
            for i in 0..self.flat().len() {
                self.flat_mut()[i] = L::zero();
            }
        })
    }

    #[inline(always)]
    pub fn set(&mut self, other: &Self) {
        self.read(other.flat());
    }

    #[inline(always)]
    pub fn scale(&mut self, factor: L) {
        inlined!(L, {
            for i in 0..self.flat().len() {
                self.flat_mut()[i] *= factor;
            }
        })
    }

    #[inline(always)]
    pub fn set_scaled(&mut self, factor: L, other: &Self) {
        inlined!(L, {
            for i in 0..self.flat().len() {
                self.flat_mut()[i] = factor * other.flat()[i];
            }
        })
    }

    #[inline(always)]
    pub fn add(&mut self, other: &Self) {
        inlined!(L, {
            for i in 0..self.flat().len() {
                self.flat_mut()[i] += other.flat()[i];
            }
        })
    }

    #[inline(always)]
    pub fn add_scaled(&mut self, factor: L, other: &Self) {
        inlined!(L, {
            for i in 0..self.flat().len() {
                self.flat_mut()[i] = factor.mul_add(other.flat()[i], self.flat()[i]);
            }
        })
    }

    #[inline(always)]
    pub fn set_difference(&mut self, a: &Self, b: &Self) {
        inlined!(L, {
            for i in 0..self.flat().len() {
                self.flat_mut()[i] = a.flat()[i] - b.flat()[i];
            }
        })
    }

    /// Takes `other`'s entries in the lanes where `flag` is 1.
    #[inline(always)]
    pub fn set_where(&mut self, flag: L, other: &Self) {
        inlined!(L, {
            for i in 0..self.flat().len() {
                self.flat_mut()[i] = flag.if_equal(L::one(), other.flat()[i], self.flat()[i]);
            }
        })
    }

    /// The sum of the entrywise products: `aᵀb` for vectors and `tr(AᵀB)` for matrices.
    #[inline(always)]
    pub fn dot(&self, other: &Self) -> L {
        inlined!(L, {
            let mut sum = self.flat()[0] * other.flat()[0];
            for i in 1..self.flat().len() {
                sum = self.flat()[i].mul_add(other.flat()[i], sum);
            }
            sum
        })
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
        if const { R::FIXED && I::FIXED && C::FIXED } {
            inlined!(L, self.multiply_fixed::<I, ADD>(factor, a, b));
        } else {
            // One shared copy of the loops keeps the kernels small, and quick to compile.
            outlined!(L, self.multiply_in_place::<I, ADD>(factor, a, b));
        }
    }

    #[inline(always)]
    fn multiply_fixed<I: Dim, const ADD: bool>(&mut self, factor: L, a: View<L, R, I>, b: View<L, I, C>) {
        for i in 0..self.rows.len() {
            for j in 0..self.columns.len() {
                // SAFETY: the types make the sizes agree.
                unsafe { self.tile::<I, ADD, 1, 1>(factor, &a, &b, i, j) };
            }
        }
    }

    #[inline(always)]
    fn multiply_in_place<I: Dim, const ADD: bool>(&mut self, factor: L, a: View<L, R, I>, b: View<L, I, C>) {
        let (rows, inner, columns) = (self.rows.len(), a.columns.len(), self.columns.len());
        assert!(a.rows.len() == rows && b.rows.len() == inner && b.columns.len() == columns && inner > 0);
        // Tiles reuse each load, which is what limits a product of run-time size.
        let (tall, wide) =
            if const { R::FIXED && C::FIXED } { (0, 0) } else { (rows / 2 * 2, columns / 2 * 2) };
        // SAFETY: every tile lies within the sizes just checked.
        unsafe {
            for i in (0..tall).step_by(2) {
                for j in (0..wide).step_by(2) {
                    self.tile::<I, ADD, 2, 2>(factor, &a, &b, i, j);
                }
                for j in wide..columns {
                    self.tile::<I, ADD, 2, 1>(factor, &a, &b, i, j);
                }
            }
            for i in tall..rows {
                for j in 0..columns {
                    self.tile::<I, ADD, 1, 1>(factor, &a, &b, i, j);
                }
            }
        }
    }

    /// # Safety
    /// The `H` by `W` block at `(top, left)` lies within the product, and the inner size is positive.
    #[inline(always)]
    unsafe fn tile<I: Dim, const ADD: bool, const H: usize, const W: usize>(
        &mut self,
        factor: L,
        a: &View<L, R, I>,
        b: &View<L, I, C>,
        top: usize,
        left: usize,
    ) {
        let mut sums = [[factor; W]; H];
        for i in 0..H {
            for j in 0..W {
                sums[i][j] = unsafe { a.at(top + i, 0) * b.at(0, left + j) };
            }
        }
        for k in 1..a.columns.len() {
            for i in 0..H {
                for j in 0..W {
                    sums[i][j] = unsafe { a.at(top + i, k).mul_add(b.at(k, left + j), sums[i][j]) };
                }
            }
        }
        for i in 0..H {
            for j in 0..W {
                let entry = &mut self[(top + i, left + j)];
                *entry = if ADD { factor.mul_add(sums[i][j], *entry) } else { sums[i][j] };
            }
        }
    }
}

impl<L: Lane, N: Dim> Vector<L, N> {
    #[inline(always)]
    pub fn vector(n: N) -> Self {
        Self::zeros(n, Fixed)
    }
}

impl<L: Lane, N: Dim> Square<L, N> {
    #[inline(always)]
    pub fn square(n: N) -> Self {
        Self::zeros(n, n)
    }

    #[inline(always)]
    pub fn add_diagonal(&mut self, value: L) {
        inlined!(L, {
            for i in 0..self.rows() {
                self[(i, i)] += value;
            }
        })
    }

    /// `self = (self + selfᵀ) / 2`
    #[inline(always)]
    pub fn symmetrise(&mut self) {
        if N::SINGLE {
            return;
        }
        inlined!(L, {
            for i in 1..self.rows() {
                for j in 0..i {
                    let mean = (self[(i, j)] + self[(j, i)]).half();
                    self[(i, j)] = mean;
                    self[(j, i)] = mean;
                }
            }
        })
    }
}

impl<L: Lane, R: Dim, C: Dim> Index<(usize, usize)> for Matrix<L, R, C> {
    type Output = L;
    #[inline(always)]
    fn index(&self, (i, j): (usize, usize)) -> &L {
        &self.flat()[i * self.columns.len() + j]
    }
}

impl<L: Lane, R: Dim, C: Dim> IndexMut<(usize, usize)> for Matrix<L, R, C> {
    #[inline(always)]
    fn index_mut(&mut self, (i, j): (usize, usize)) -> &mut L {
        let columns = self.columns.len();
        &mut self.flat_mut()[i * columns + j]
    }
}

impl<L: Lane, N: Dim> Index<usize> for Vector<L, N> {
    type Output = L;
    #[inline(always)]
    fn index(&self, i: usize) -> &L {
        &self.flat()[i]
    }
}

impl<L: Lane, N: Dim> IndexMut<usize> for Vector<L, N> {
    #[inline(always)]
    fn index_mut(&mut self, i: usize) -> &mut L {
        &mut self.flat_mut()[i]
    }
}
