//! The exact step of a linear equation over any length of time, and its reverse-mode gradient.
//!
//! A long step is a short one, from its [`Series`], doubled. Carrying E rather than the gain I + E makes
//! needless doublings harmless.

use crate::dims::Dim;
use crate::error::{Error, Result};
use crate::lanes::Lane;
use crate::law::{LEAST_PROBABILITY, Step};
use crate::matrix::Square;
use crate::series::{DEGREE, RADIUS, Series, Terms};

const MOST_DOUBLINGS: usize = 100;

/// `STATE` is false for the mode's own equation, `dp = p Λ dt`, whose step has only a gain.
#[derive(Clone)]
pub struct Propagator<L: Lane, N: Dim, const STATE: bool> {
    /// The step over the current length.
    pub step: Step<L, N>,
    /// The gradient with respect to `step`, summed since the length last changed.
    pub adjoint: Step<L, N>,
    series: Series,
    /// The gradient with respect to the series' entries; empty if none is wanted.
    series_adjoints: Vec<Terms<L>>,
    /// The step before each doubling.
    levels: Vec<Step<L, N>>,
    doublings: usize,
    short_length: L,
    work: Step<L, N>,
}

/// How often `length` must be halved to come within the series' reach, and the share of it that is left.
#[inline]
fn doublings(norm: f64, length: f64) -> (usize, f64) {
    let (mut count, mut share) = (0, 1.0);
    while norm * length * share > RADIUS && count <= MOST_DOUBLINGS {
        (count, share) = (count + 1, share / 2.0);
    }
    (count, share)
}

impl<L: Lane, N: Dim, const STATE: bool> Propagator<L, N, STATE> {
    /// For the equation with coefficients (A, b, D), the same in every lane, over lengths up to `longest`.
    pub fn new(n: N, equation: &Step<L, N>, longest: f64, gradient: bool) -> Result<Self> {
        let parts = [equation.gain.flat(), equation.offset.flat(), equation.cov.flat()];
        let series = Series::new(n.len(), &first_lanes(&parts[..if STATE { 3 } else { 1 }]));
        let (deepest, _) = doublings(series.norm, longest);
        if deepest > MOST_DOUBLINGS {
            return Err(Error::Stiff { rate: series.norm, length: longest });
        }
        let zero = Step::new(n);
        Ok(Self {
            step: zero.clone(),
            adjoint: zero.clone(),
            series_adjoints: vec![[L::zero(); DEGREE]; if gradient { series.entries.len() } else { 0 }],
            series,
            levels: vec![zero.clone(); deepest],
            doublings: 0,
            short_length: L::zero(),
            work: zero,
        })
    }

    /// Makes `step` that over `length`, whose largest lane is `longest`.
    #[inline(always)]
    pub fn set_length(&mut self, length: L, longest: f64) {
        if !self.series_adjoints.is_empty() {
            self.flush();
        }
        self.move_to(length, longest);
    }

    /// The same, for a caller that has flushed any gradient that it gathered.
    #[inline(always)]
    pub fn move_to(&mut self, length: L, longest: f64) {
        let share;
        (self.doublings, share) = doublings(self.series.norm, longest);
        let h = length * L::splat(share);
        self.short_length = h;
        let rest = evaluate(&self.series.entries, h, self.step.gain.flat_mut());
        if STATE {
            let rest = evaluate(rest, h, self.step.offset.flat_mut());
            evaluate(rest, h, self.step.cov.flat_mut());
        }
        for level in &mut self.levels[..self.doublings] {
            Self::set_scaled(level, L::one(), &self.step);
            Self::double(level, &mut self.step, &mut self.work.cov);
            level.gain.add_diagonal(L::one());
        }
        self.step.gain.add_diagonal(L::one());
        if !STATE {
            for probability in self.step.gain.flat_mut() {
                *probability = L::splat(LEAST_PROBABILITY).max(*probability);
            }
        }
    }

    /// With F = I + E: `E ← 2E + E²`, `c ← c + F c`, `Q ← Q + F Q Fᵀ`. `step` starts equal to `half`.
    #[inline(always)]
    fn double(half: &Step<L, N>, step: &mut Step<L, N>, work: &mut Square<L, N>) {
        step.gain.add(&half.gain);
        step.gain.add_product(L::one(), &half.gain, &half.gain);
        if STATE {
            step.offset.add(&half.offset);
            step.offset.add_product(L::one(), &half.gain, &half.offset);
            work.set(&half.cov);
            work.add_product(L::one(), &half.gain, &half.cov);
            step.cov.add(work);
            step.cov.add_product(L::one(), &*work, half.gain.t());
            step.cov.symmetrise();
        } else {
            // An error in a row's sum would double each time.
            for i in 0..work.rows() {
                let mut exits = L::zero();
                for j in (0..i).chain(i + 1..work.rows()) {
                    exits += step.gain[(i, j)];
                }
                step.gain[(i, i)] = -exits;
            }
        }
    }

    /// Takes `adjoint` back through the doublings and into the series.
    #[inline(always)]
    pub fn flush(&mut self) {
        outlined!(L, {
            let Self { adjoint, work, .. } = self;
            for half in self.levels[..self.doublings].iter().rev() {
                Self::set_scaled(work, L::one(), adjoint);
                adjoint.gain.set_product(&work.gain, half.gain.t());
                adjoint.gain.add_product(L::one(), half.gain.t(), &work.gain);
                if STATE {
                    adjoint.gain.add_product(L::one(), &work.offset, half.offset.t());
                    adjoint.offset.add_product(L::one(), half.gain.t(), &work.offset);
                    work.gain.set_product(&work.cov, &half.gain);
                    adjoint.gain.add_product(L::splat(2.0), &work.gain, &half.cov);
                    adjoint.cov.add_product(L::one(), half.gain.t(), &work.gain);
                }
            }
            let mut powers = [self.short_length; DEGREE];
            for p in 1..DEGREE {
                powers[p] = powers[p / 2] * powers[(p - 1) / 2];
            }
            let rest = gather(&mut self.series_adjoints, &powers, adjoint.gain.flat_mut());
            if STATE {
                let rest = gather(rest, &powers, adjoint.offset.flat_mut());
                gather(rest, &powers, adjoint.cov.flat_mut());
            }
        })
    }

    /// Adds the gradient with respect to A, and to b and D if `STATE`, to those arrays. It ends the gathering.
    pub fn add_gradient(&mut self, arrays: &mut [&mut [L]]) {
        self.flush();
        outlined!(L, {
            self.series.carry_back(&mut self.series_adjoints);
            let mut entry = 0;
            for array in arrays {
                for total in &mut **array {
                    *total += self.series_adjoints[entry][0];
                    entry += 1;
                }
            }
        })
    }

    #[inline(always)]
    fn set_scaled(target: &mut Step<L, N>, factor: L, source: &Step<L, N>) {
        target.gain.set_scaled(factor, &source.gain);
        if STATE {
            target.offset.set_scaled(factor, &source.offset);
            target.cov.set_scaled(factor, &source.cov);
        }
    }
}

/// Sets `values` from the front of a series at length `h`, and returns the rest.
#[inline(always)]
fn evaluate<'a, L: Lane>(entries: &'a [Terms<f64>], h: L, values: &mut [L]) -> &'a [Terms<f64>] {
    let (front, rest) = entries.split_at(values.len());
    let square = h * h;
    for i in 0..values.len() {
        // Odd and even powers are summed apart, which halves the wait.
        const { assert!(DEGREE % 2 == 1) };
        let mut sums = [L::splat(front[i][DEGREE - 1]), L::splat(front[i][DEGREE - 2])];
        for p in (0..DEGREE - 2).rev() {
            sums[p % 2] = sums[p % 2].mul_add(square, L::splat(front[i][p]));
        }
        values[i] = sums[1].mul_add(square, sums[0] * h);
    }
    rest
}

/// Moves `adjoints` into the front of a series' gradient, and returns the rest.
#[inline(always)]
fn gather<'a, L: Lane>(
    entries: &'a mut [Terms<L>],
    powers: &Terms<L>,
    adjoints: &mut [L],
) -> &'a mut [Terms<L>] {
    let (front, rest) = entries.split_at_mut(adjoints.len());
    for i in 0..adjoints.len() {
        let adjoint = std::mem::replace(&mut adjoints[i], L::zero());
        for p in 0..DEGREE {
            front[i][p] = powers[p].mul_add(adjoint, front[i][p]);
        }
    }
    rest
}

fn first_lanes<L: Lane>(parts: &[&[L]]) -> Vec<f64> {
    parts.concat().iter().map(|entry| entry.lanes()[0]).collect()
}
