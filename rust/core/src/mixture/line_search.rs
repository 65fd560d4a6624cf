//! The back-tracking line search for the step size κ(t): halve it until the objective does not fall.
//!
//! The multipliers are the exact cost-to-go under the controls already chosen for later cells. So the change
//! in the whole objective is a sum over cells, of the change in the cell's own cost plus the cost-to-go after
//! it, under the last forward pass's law. Each cell of each lane can therefore search for itself, and a
//! window takes the same steps as an unbroken sweep.

use crate::lanes::Lane;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Direction {
    /// Toward the controls at which the gradient would vanish, were the multipliers to stay as they are.
    Natural,
    /// Along the gradient, as printed in the paper.
    Plain,
    /// A full natural step with no test, since there is no objective yet.
    Start,
    /// No step: only the multipliers are wanted.
    Hold,
}

/// A rise in cost this small, relative to its terms, is rounding.
const ROUNDING: f64 = 1e-14;

/// A natural step that loses fewer nats than this in its cell is dropped, since half of it would gain little.
const TRIFLE: f64 = 1e-3;

pub struct LineSearch<L> {
    /// κ
    pub step: L,
    bar: L,
    /// A step is halved only if its cost is above this, and if the half is at least `least`.
    retry_bar: L,
    least: f64,
}

impl<L: Lane> LineSearch<L> {
    /// `cost` is that of the old controls, and `size` that of the terms that cancel in it.
    #[inline(always)]
    pub fn new(direction: Direction, cost: L, size: L) -> Self {
        let bar = (cost.abs() + size).mul_add(L::splat(ROUNDING), cost + L::splat(f64::MIN_POSITIVE));
        let search = Self { step: L::one(), bar, retry_bar: bar, least: 1e-9 };
        match direction {
            Direction::Natural => Self { retry_bar: bar + L::splat(TRIFLE), least: 0.1, ..search },
            Direction::Plain => search,
            Direction::Start => Self { bar: L::splat(f64::INFINITY), ..search },
            Direction::Hold => Self { step: L::zero(), ..search },
        }
    }

    /// Whether every lane takes its step, which has this `cost`. The others halve theirs, or give it up.
    #[inline(always)]
    pub fn accepts(&mut self, cost: L) -> bool {
        let (tried, half) = (self.step, cost.if_less(self.retry_bar, L::zero(), self.step.half()));
        self.step = cost.if_less(self.bar, tried, half.if_less(L::splat(self.least), L::zero(), half));
        !self.step.any_differs(tried)
    }

    /// Whether every lane's step is either whole or given up.
    #[inline(always)]
    pub fn all_or_nothing(&self) -> bool {
        !self.step.any_differs(self.step * self.step)
    }
}
