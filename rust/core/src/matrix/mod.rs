//! Small matrices of lanes. Operations write into existing storage, so none allocates.

mod product;

use std::ops::{Index, IndexMut};

use crate::dims::{Dim, Fixed, Flat, Indices};
use crate::lanes::Lane;

#[derive(Clone)]
pub struct Matrix<L: Lane, R: Dim, C: Dim> {
    rows: R,
    columns: C,
    entries: R::Rows<L, C>,
}

pub type Square<L, N> = Matrix<L, N, N>;
pub type Vector<L, N> = Matrix<L, N, Fixed<1>>;

impl<L: Lane, R: Dim, C: Dim> Matrix<L, R, C> {
    /// A call would force so small a matrix out of its registers, and the compiler leaves some calls if it may.
    const SMALL: bool = matches!((R::KNOWN, C::KNOWN), (Some(..3), Some(..3)));

    #[inline(always)]
    pub fn zeros(rows: R, columns: C) -> Self {
        Self { rows, columns, entries: rows.rows(columns, L::zero()) }
    }

    #[inline(always)]
    pub fn rows(&self) -> usize {
        self.rows.len()
    }

    #[inline(always)]
    pub fn height(&self) -> R {
        self.rows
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
    pub fn row_indices(&self, first: usize) -> Indices {
        self.rows.indices(first)
    }

    #[inline(always)]
    fn indices(&self, first: usize) -> Indices {
        Indices::new(first..self.flat().len(), R::FIXED && C::FIXED)
    }

    /// Gives every lane the row-major block number `index` of `values`.
    #[inline(always)]
    pub fn splat(&mut self, values: &[f64], index: usize) {
        inlined!(L, {
            let len = self.flat().len();
            for i in self.indices(0) {
                self.flat_mut()[i] = L::splat(values[index * len + i]);
            }
        })
    }

    /// Adds itself to block number `index` of `totals`.
    #[inline(always)]
    pub fn add_into(&self, totals: &mut [L], index: usize) {
        inlined!(L, {
            let len = self.flat().len();
            for i in self.indices(0) {
                totals[index * len + i] += self.flat()[i];
            }
        })
    }

    /// Copies itself from the front of a record, and returns the rest.
    #[inline(always)]
    pub fn read<'a>(&mut self, record: &'a [L]) -> &'a [L] {
        let (front, rest) = record.split_at(self.flat().len());
        inlined_unless!(Self::SMALL, L, {
            for i in self.indices(0) {
                self.flat_mut()[i] = front[i];
            }
        });
        rest
    }

    /// Copies itself to the front of a record, and returns the rest.
    #[inline(always)]
    pub fn write<'a>(&self, record: &'a mut [L]) -> &'a mut [L] {
        let (front, rest) = record.split_at_mut(self.flat().len());
        inlined_unless!(Self::SMALL, L, {
            for i in self.indices(0) {
                front[i] = self.flat()[i];
            }
        });
        rest
    }

    #[inline(always)]
    pub fn clear(&mut self) {
        inlined!(L, {
            for i in self.indices(0) {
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
            for i in self.indices(0) {
                self.flat_mut()[i] *= factor;
            }
        })
    }

    #[inline(always)]
    pub fn set_scaled(&mut self, factor: L, other: &Self) {
        inlined_unless!(Self::SMALL, L, {
            for i in self.indices(0) {
                self.flat_mut()[i] = factor * other.flat()[i];
            }
        })
    }

    #[inline(always)]
    pub fn add(&mut self, other: &Self) {
        inlined!(L, {
            for i in self.indices(0) {
                self.flat_mut()[i] += other.flat()[i];
            }
        })
    }

    #[inline(always)]
    pub fn add_scaled(&mut self, factor: L, other: &Self) {
        inlined_unless!(Self::SMALL, L, {
            for i in self.indices(0) {
                self.flat_mut()[i] = factor.mul_add(other.flat()[i], self.flat()[i]);
            }
        })
    }

    #[inline(always)]
    pub fn set_difference(&mut self, a: &Self, b: &Self) {
        inlined!(L, {
            for i in self.indices(0) {
                self.flat_mut()[i] = a.flat()[i] - b.flat()[i];
            }
        })
    }

    /// Takes `other`'s entries in the lanes where `flag` is 1.
    #[inline(always)]
    pub fn set_where(&mut self, flag: L, other: &Self) {
        inlined!(L, {
            for i in self.indices(0) {
                self.flat_mut()[i] = flag.if_equal(L::one(), other.flat()[i], self.flat()[i]);
            }
        })
    }

    /// The sum of the entrywise products: `aᵀb` for vectors and `tr(AᵀB)` for matrices.
    #[inline(always)]
    pub fn dot(&self, other: &Self) -> L {
        inlined!(L, {
            let mut sum = self.flat()[0] * other.flat()[0];
            for i in self.indices(1) {
                sum = self.flat()[i].mul_add(other.flat()[i], sum);
            }
            sum
        })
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
