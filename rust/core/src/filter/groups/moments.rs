//! A weighted Gaussian as its raw moments, on which a [`Crossing`](super::crossing::Crossing) acts.

use super::equation::{count, reach};
use crate::dims::Dim;
use crate::filter::adjoint::Adjoint;
use crate::lanes::Lane;
use crate::law::Gaussian;
use crate::matrix::{Square, Vector};

/// `q`, `q E[y]` and the lower triangle of `q E[y yᵀ]`; or a gradient with respect to those.
#[derive(Clone)]
pub struct Moments<L: Lane, N: Dim> {
    mass: L,
    first: Vector<L, N>,
    second: Square<L, N>,
}

/// Runs a block for each moment within a reach, in the order of `place`, with its index and a reference to it.
macro_rules! each {
    ($($borrow:ident)? [$moments:expr], $reach:expr, |$index:ident, $value:ident| $body:block) => {{
        let (n, mut $index) = ($moments.first.rows(), 0);
        let $value = &$($borrow)? $moments.mass;
        $body
        for a in 0..if $reach > 1 { n } else { 0 } {
            $index += 1;
            let $value = &$($borrow)? $moments.first[a];
            $body
        }
        for a in 0..if $reach > n + 1 { n } else { 0 } {
            for b in 0..a + 1 {
                $index += 1;
                let $value = &$($borrow)? $moments.second[(a, b)];
                $body
            }
        }
    }};
}

/// The entries of the map from one mode to another.
#[inline(always)]
pub fn pair_entries(n: usize) -> usize {
    1 + n * (n + 1) + (count(n) - n - 1) * count(n)
}

impl<L: Lane, N: Dim> Moments<L, N> {
    #[inline(always)]
    pub fn new(n: N) -> Self {
        Self { mass: L::zero(), first: Vector::vector(n), second: Square::square(n) }
    }

    #[inline(always)]
    pub fn clear(&mut self) {
        self.mass = L::zero();
        self.first.clear();
        self.second.clear();
    }

    #[inline(always)]
    pub fn set(&mut self, weight: L, law: &Gaussian<L, N>) {
        self.mass = weight;
        self.first.set_scaled(weight, &law.mean);
        self.second.set_scaled(weight, &law.cov);
        self.second.add_product(L::one(), &self.first, law.mean.t());
    }

    #[inline(always)]
    pub fn copy(&mut self, other: &Self) {
        self.mass = other.mass;
        self.first.set(&other.first);
        self.second.set(&other.second);
    }

    /// Becomes those of a weighted Gaussian about its own mean.
    #[inline(always)]
    pub fn set_centred(&mut self, weight: L, cov: &Square<L, N>) {
        self.mass = weight;
        self.first.clear();
        self.second.set_scaled(weight, cov);
    }

    /// Adds a weighted Gaussian.
    #[inline(always)]
    pub fn add(&mut self, weight: L, law: &Gaussian<L, N>) {
        self.mass += weight;
        self.first.add_scaled(weight, &law.mean);
        for a in self.first.row_indices(0) {
            for b in 0..a + 1 {
                let second = law.mean[a].mul_add(law.mean[b], law.cov[(a, b)]);
                self.second[(a, b)] = weight.mul_add(second, self.second[(a, b)]);
            }
        }
    }

    /// The reverse of [`Self::set`]. Returns the weight.
    #[inline(always)]
    pub fn get(&self, law: &mut Gaussian<L, N>) -> L {
        let share = self.mass.recip();
        law.mean.set_scaled(share, &self.first);
        for a in 0..law.mean.rows() {
            for b in 0..a + 1 {
                let spread = share * self.second[(a, b)] - law.mean[a] * law.mean[b];
                // Rounding must not leave a variance below 0.
                let spread = if a == b { L::zero().max(spread) } else { spread };
                (law.cov[(a, b)], law.cov[(b, a)]) = (spread, spread);
            }
        }
        self.mass
    }

    /// The mean of the function with these coefficients, times the weight.
    #[inline(always)]
    pub fn dot(&self, coefficients: &Self) -> L {
        let mut sum = self.mass * coefficients.mass + self.first.dot(&coefficients.first);
        for a in 0..self.first.rows() {
            for b in 0..a + 1 {
                sum = self.second[(a, b)].mul_add(coefficients.second[(a, b)], sum);
            }
        }
        sum
    }

    /// `self += map · from`
    #[inline(always)]
    pub fn add_mapped(&mut self, map: &[L], from: &Self) {
        inlined_unless!(matches!(N::KNOWN, Some(..3)), L, {
            let (n, mut first) = (self.first.rows(), 0);
            let map = &map[..pair_entries(n)];
            each!(mut [self], count(n), |moment, total| {
                // The total waits for one addition only.
                let mut sum = L::zero();
                each!([from], reach(n, moment), |index, value| {
                    sum = if index == 0 { map[first] * *value } else { map[first + index].mul_add(*value, sum) };
                });
                *total += sum;
                first += reach(n, moment);
            });
            debug_assert_eq!(first, map.len());
        })
    }

    /// `self += mapᵀ · slopes`, where `slopes` is a record of the gradient in the result of [`Self::add_mapped`].
    #[inline(always)]
    pub fn add_unmapped(&mut self, map: &[L], slopes: &[L]) {
        inlined_unless!(matches!(N::KNOWN, Some(..3)), L, {
            let (n, mut first) = (self.first.rows(), 1);
            let (map, slopes) = (&map[..pair_entries(n)], &slopes[..count(n)]);
            self.mass = map[0].mul_add(slopes[0], self.mass);
            for moment in 1..n + 1 {
                each!(mut [self], n + 1, |index, total| {
                    *total = map[first + index].mul_add(slopes[moment], *total);
                });
                first += n + 1;
            }
            for moment in n + 1..count(n) {
                each!(mut [self], count(n), |index, total| {
                    *total = map[first + index].mul_add(slopes[moment], *total);
                });
                first += count(n);
            }
        })
    }

    #[inline(always)]
    pub fn write(&self, record: &mut [L]) {
        let record = &mut record[..count(self.first.rows())];
        each!([self], record.len(), |index, value| { record[index] = *value });
    }

    #[inline(always)]
    pub fn add_moments(&mut self, other: &Self) {
        self.mass += other.mass;
        self.first.add(&other.first);
        self.second.add(&other.second);
    }

    /// Becomes the coefficients of `B(y) = α + βᵀδ + ½ δᵀΓ δ − ½ tr(Γ v)`, for `δ = y − m` and N(m, v) `about`.
    #[inline(always)]
    pub fn set_coefficients(&mut self, adjoint: &Adjoint<L, N>, about: &Gaussian<L, N>) {
        self.first.set(&adjoint.slope);
        self.first.add_product(-L::one(), &adjoint.curvature, &about.mean);
        let linear = adjoint.slope.dot(&about.mean) + self.first.dot(&about.mean);
        self.mass = adjoint.mean - (linear + adjoint.curvature.dot(&about.cov)).half();
        self.second.set(&adjoint.curvature);
        for a in 0..self.first.rows() {
            self.second[(a, a)] = self.second[(a, a)].half();
        }
    }

    /// The reverse: adds the function with these coefficients to `adjoint`.
    #[inline(always)]
    pub fn add_to(&self, adjoint: &mut Adjoint<L, N>, about: &Gaussian<L, N>) {
        let mut mean = self.mass + self.first.dot(&about.mean);
        adjoint.slope.add(&self.first);
        for a in 0..self.first.rows() {
            for b in 0..a + 1 {
                let second = self.second[(a, b)];
                mean = second.mul_add(about.mean[a].mul_add(about.mean[b], about.cov[(a, b)]), mean);
                adjoint.slope[a] = second.mul_add(about.mean[b], adjoint.slope[a]);
                adjoint.slope[b] = second.mul_add(about.mean[a], adjoint.slope[b]);
                adjoint.curvature[(a, b)] += second;
                adjoint.curvature[(b, a)] += second;
            }
        }
        adjoint.mean += mean;
    }
}
