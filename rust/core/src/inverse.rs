//! The inverse and determinant of a small matrix in each lane.

use std::ops::Range;

use crate::dims::{Dim, Indices};
use crate::lanes::Lane;
use crate::matrix::Square;

/// The size of a determinant, `factor · exp(log)`. Leaving the logarithm untaken often saves one.
#[derive(Clone, Copy)]
pub struct Determinant<L> {
    factor: L,
    log: L,
}

impl<L: Lane> Determinant<L> {
    /// `ln(scale · √determinant)`
    #[inline(always)]
    pub fn half_log(self, scale: L) -> L {
        ((self.factor * scale * scale).ln() + self.log).half()
    }

    /// `1 / √determinant`, for a size under 8. There it has no logarithmic part.
    #[inline(always)]
    pub fn inverse_root(self) -> L {
        self.factor.inverse_root()
    }

    #[inline(always)]
    pub fn one() -> Self {
        Self { factor: L::one(), log: L::zero() }
    }
}

/// Sets `inverse` to the inverse of `a`, whose determinant is positive, and spoils `a`.
#[inline(always)]
pub fn invert<L: Lane, N: Dim>(a: &mut Square<L, N>, inverse: &mut Square<L, N>) -> Determinant<L> {
    let log = L::splat(-0.0);
    if N::SINGLE {
        inverse[(0, 0)] = a[(0, 0)].recip();
        return Determinant { factor: a[(0, 0)], log };
    }
    if const { matches!(N::KNOWN, Some(2)) } {
        let factor = a[(0, 0)] * a[(1, 1)] - a[(0, 1)] * a[(1, 0)];
        inverse.read(&[a[(1, 1)], -a[(0, 1)], -a[(1, 0)], a[(0, 0)]]);
        inverse.scale(factor.recip());
        return Determinant { factor, log };
    }
    outlined!(L, eliminate(a, inverse))
}

/// Gauss-Jordan elimination. Each lane pivots for itself, and only when it must.
#[inline(always)]
fn eliminate<L: Lane, N: Dim>(a: &mut Square<L, N>, inverse: &mut Square<L, N>) -> Determinant<L> {
    let n = a.rows();
    // Only the columns of `inverse` before `filled` differ from the identity's.
    let (mut determinant, mut filled) = (Determinant::<L>::one(), if N::FIXED { n } else { 0 });
    inverse.clear();
    inverse.add_diagonal(L::one());
    for k in 0..n {
        filled = filled.max(k + 1);
        for i in k + 1..n {
            let (held, offered) = (L::splat(4.0) * a[(k, k)].abs(), a[(i, k)].abs());
            if held.any_less(offered) {
                filled = filled.max(i + 1);
                for matrix in [&mut *a, &mut *inverse] {
                    for j in 0..n {
                        let (upper, lower) = (matrix[(k, j)], matrix[(i, j)]);
                        matrix[(k, j)] = held.if_less(offered, lower, upper);
                        matrix[(i, j)] = held.if_less(offered, upper, lower);
                    }
                }
            }
        }
        determinant.factor *= a[(k, k)].abs();
        if k % 8 == 7 {
            // A longer product of pivots could overflow.
            determinant = Determinant { factor: L::one(), log: determinant.log + determinant.factor.ln() };
        }
        let reciprocal = a[(k, k)].recip();
        for i in 0..n {
            if i != k {
                let factor = -a[(i, k)] * reciprocal;
                add_row(a, i, factor, k, k + 1..n);
                add_row(inverse, i, factor, k, 0..filled);
            }
        }
        // Later steps change only the columns to the right, so this keeps the row's scale for the end.
        a[(k, k)] = reciprocal;
    }
    for i in 0..n {
        let scale = a[(i, i)];
        let row = &mut inverse.flat_mut()[i * n..][..n];
        for j in Indices::new(0..n, N::FIXED) {
            row[j] *= scale;
        }
    }
    determinant
}

#[inline(always)]
fn add_row<L: Lane, N: Dim>(
    matrix: &mut Square<L, N>,
    to: usize,
    factor: L,
    from: usize,
    columns: Range<usize>,
) {
    let (n, entries) = (matrix.rows(), matrix.flat_mut());
    assert!(to < n && from < n && columns.end <= n);
    for j in Indices::new(columns, N::FIXED) {
        // SAFETY: just checked.
        unsafe {
            let sum =
                factor.mul_add(*entries.get_unchecked(from * n + j), *entries.get_unchecked(to * n + j));
            *entries.get_unchecked_mut(to * n + j) = sum;
        }
    }
}
