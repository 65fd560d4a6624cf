//! The inverse and determinant of a small matrix in each lane.

use crate::dims::Dim;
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
}

/// Sets `inverse` to the inverse of `a`, whose determinant is positive, and spoils `a`.
#[inline(always)]
pub fn invert<L: Lane, N: Dim>(a: &mut Square<L, N>, inverse: &mut Square<L, N>) -> Determinant<L> {
    let log = L::splat(-0.0);
    if N::SINGLE {
        inverse[(0, 0)] = L::one() / a[(0, 0)];
        return Determinant { factor: a[(0, 0)], log };
    }
    if N::FIXED && a.rows() == 2 {
        let factor = a[(0, 0)] * a[(1, 1)] - a[(0, 1)] * a[(1, 0)];
        inverse.read(&[a[(1, 1)], -a[(0, 1)], -a[(1, 0)], a[(0, 0)]]);
        inverse.scale(L::one() / factor);
        return Determinant { factor, log };
    }
    outlined!(L, eliminate(a, inverse))
}

/// Gauss-Jordan elimination. Each lane pivots for itself, and only when it must.
#[inline(always)]
fn eliminate<L: Lane, N: Dim>(a: &mut Square<L, N>, inverse: &mut Square<L, N>) -> Determinant<L> {
    let n = a.rows();
    let mut determinant = Determinant { factor: L::one(), log: L::zero() };
    inverse.clear();
    inverse.add_diagonal(L::one());
    for k in 0..n {
        for i in k + 1..n {
            let (held, offered) = (L::splat(4.0) * a[(k, k)].abs(), a[(i, k)].abs());
            if held.any_less(offered) {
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
        let reciprocal = L::one() / a[(k, k)];
        for j in 0..n {
            a[(k, j)] *= reciprocal;
            inverse[(k, j)] *= reciprocal;
        }
        for i in (0..k).chain(k + 1..n) {
            let factor = -a[(i, k)];
            for j in k + 1..n {
                a[(i, j)] = factor.mul_add(a[(k, j)], a[(i, j)]);
            }
            for j in 0..n {
                inverse[(i, j)] = factor.mul_add(inverse[(k, j)], inverse[(i, j)]);
            }
        }
    }
    determinant
}
