//! The exact step of a linear equation over any length of time, and its reverse-mode gradient.
//!
//! `dy = (A y + b) dt + D^½ dW` gives `y' ~ N((I + E) y + c, Q)`. E, c and Q are Taylor polynomials in the
//! length, with `E₁ = A`, `c₁ = b`, `Q₁ = D` and
//!
//! ```text
//! p E_p = A E_p−1      p c_p = A c_p−1      p Q_p = A Q_p−1 + Q_p−1 Aᵀ
//! ```
//!
//! A long step is a short one doubled. Carrying E rather than I + E makes needless doublings harmless.

use crate::dims::Dim;
use crate::error::{Error, Result};
use crate::lanes::Lane;
use crate::law::{LEAST_PROBABILITY, Step};
use crate::matrix::Square;

/// With `RADIUS`, this leaves a relative error near 1e-12.
const DEGREE: usize = 11;
const RADIUS: f64 = 0.5;
const MOST_DOUBLINGS: usize = 100;

/// `STATE` is false for the mode's own equation, `dp = p Λ dt`, whose step has only a gain.
#[derive(Clone)]
pub struct Propagator<L: Lane, N: Dim, const STATE: bool> {
    /// The step over the current length.
    pub step: Step<L, N>,
    /// The gradient with respect to `step`, summed since the length last changed.
    pub adjoint: Step<L, N>,
    terms: Vec<Step<L, N>>,
    /// The gradient with respect to `terms`; empty if none is wanted.
    term_adjoints: Vec<Step<L, N>>,
    /// The step before each doubling.
    levels: Vec<Step<L, N>>,
    doublings: usize,
    short_length: L,
    norm: f64,
    work: Step<L, N>,
}

fn doublings(norm: f64, length: f64) -> usize {
    let (mut reach, mut count) = (norm * length, 0);
    while reach > RADIUS && count <= MOST_DOUBLINGS {
        (reach, count) = (reach / 2.0, count + 1);
    }
    count
}

impl<L: Lane, N: Dim, const STATE: bool> Propagator<L, N, STATE> {
    /// For the equation with coefficients (A, b, D), over lengths up to `longest`.
    #[inline(always)]
    pub fn new(n: N, equation: &Step<L, N>, longest: f64, gradient: bool) -> Result<Self> {
        let mut norm = 0.0_f64;
        for i in 0..n.len() {
            let mut row = 0.0;
            for j in 0..n.len() {
                row += equation.gain[(i, j)].lanes()[0].abs();
            }
            // Q moves twice as fast as E.
            norm = norm.max(if STATE { 2.0 * row } else { row });
        }
        let deepest = doublings(norm, longest);
        if deepest > MOST_DOUBLINGS {
            return Err(Error::Stiff { rate: norm, length: longest });
        }
        let mut terms = vec![equation.clone(); DEGREE];
        for p in 1..DEGREE {
            let (done, rest) = terms.split_at_mut(p);
            let (last, term, share) = (&done[p - 1], &mut rest[0], L::splat(1.0 / (p + 1) as f64));
            term.gain.set_product(&equation.gain, &last.gain);
            term.gain.scale(share);
            if STATE {
                term.offset.set_product(&equation.gain, &last.offset);
                term.offset.scale(share);
                term.cov.set_product(&equation.gain, &last.cov);
                term.cov.scale(share + share);
                term.cov.symmetrise();
            }
        }
        let zero = Step::new(n);
        Ok(Self {
            step: zero.clone(),
            adjoint: zero.clone(),
            terms,
            term_adjoints: vec![zero.clone(); if gradient { DEGREE } else { 0 }],
            levels: vec![zero.clone(); deepest],
            doublings: 0,
            short_length: L::zero(),
            norm,
            work: zero,
        })
    }

    /// Makes `step` that over `length`, whose largest lane is `longest`.
    #[inline(always)]
    pub fn set_length(&mut self, length: L, longest: f64) {
        self.flush();
        self.doublings = doublings(self.norm, longest);
        let h = length * L::splat(0.5_f64.powi(self.doublings as i32));
        self.short_length = h;
        let mut power = h;
        Self::set_scaled(&mut self.step, power, &self.terms[0]);
        for term in &self.terms[1..] {
            power *= h;
            Self::add_scaled(&mut self.step, power, term);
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

    /// Takes `adjoint` back through the doublings and into the polynomial's terms.
    #[inline(always)]
    fn flush(&mut self) {
        if self.term_adjoints.is_empty() {
            return;
        }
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
        let mut power = L::one();
        for term in &mut self.term_adjoints {
            power *= self.short_length;
            Self::add_scaled(term, power, adjoint);
        }
        adjoint.gain.clear();
        if STATE {
            adjoint.offset.clear();
            adjoint.cov.clear();
        }
    }

    /// The gradient with respect to (A, b, D). Call it once, at the end.
    #[inline(always)]
    pub fn gradient(&mut self) -> &Step<L, N> {
        self.flush();
        let (a, total) = (&self.terms[0].gain, &mut self.adjoint.gain);
        for p in (1..DEGREE).rev() {
            let (earlier, rest) = self.term_adjoints.split_at_mut(p);
            let (last, last_adjoint, adjoint) = (&self.terms[p - 1], &mut earlier[p - 1], &rest[0]);
            let share = L::splat(1.0 / (p + 1) as f64);
            total.add_product(share, &adjoint.gain, last.gain.t());
            last_adjoint.gain.add_product(share, a.t(), &adjoint.gain);
            if STATE {
                total.add_product(share, &adjoint.offset, last.offset.t());
                last_adjoint.offset.add_product(share, a.t(), &adjoint.offset);
                total.add_product(share + share, &adjoint.cov, &last.cov);
                last_adjoint.cov.add_product(share + share, a.t(), &adjoint.cov);
                last_adjoint.cov.symmetrise();
            }
        }
        self.term_adjoints[0].gain.add(total);
        &self.term_adjoints[0]
    }

    #[inline(always)]
    fn set_scaled(target: &mut Step<L, N>, factor: L, source: &Step<L, N>) {
        target.gain.set_scaled(factor, &source.gain);
        if STATE {
            target.offset.set_scaled(factor, &source.offset);
            target.cov.set_scaled(factor, &source.cov);
        }
    }

    #[inline(always)]
    fn add_scaled(target: &mut Step<L, N>, factor: L, source: &Step<L, N>) {
        target.gain.add_scaled(factor, &source.gain);
        if STATE {
            target.offset.add_scaled(factor, &source.offset);
            target.cov.add_scaled(factor, &source.cov);
        }
    }
}
