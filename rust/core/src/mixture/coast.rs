//! Cells too long for a Runge-Kutta step, which lie deep inside long gaps.
//!
//! There Q follows the prior, exactly and at no cost. Such a lane takes a Runge-Kutta step of no length,
//! and its result is replaced here.

use super::process::Process;
use crate::dims::Dim;
use crate::error::Result;
use crate::lanes::Lane;
use crate::law::Step;
use crate::matrix::Square;
use crate::propagator::Propagator;

/// The prior's steps: of each mode's state if `STATE`, or else of the mode.
pub struct Coast<L: Lane, N: Dim, const STATE: bool> {
    /// Empty if no cell of the tape coasts.
    propagators: Vec<Propagator<L, N, STATE>>,
    limit: f64,
    /// 1 in the lanes that coast through the current cell.
    lanes: L,
    any: bool,
}

impl<L: Lane, N: Dim, const STATE: bool> Coast<L, N, STATE> {
    pub fn new(n: N, process: &Process<L>) -> Result<Self> {
        let (limit, longest) =
            (if STATE { process.drift_limit } else { process.rate_limit }, process.tape.longest);
        let mut coast = Self { propagators: Vec::new(), limit, lanes: L::zero(), any: false };
        if longest <= limit {
            return Ok(coast);
        }
        let equations = if STATE {
            process.equations(n)
        } else {
            let mut master = Step::new(n);
            master.gain.splat(&process.model.parameters.rates, 0);
            vec![master]
        };
        for equation in &equations {
            coast.propagators.push(outlined!(L, Propagator::new(n, equation, longest, false))?);
        }
        Ok(coast)
    }

    /// Prepares steps over `share` of a cell of this `length`.
    #[inline(always)]
    pub fn set_cell(&mut self, length: L, share: f64) {
        self.any = L::splat(self.limit).any_less(length);
        if self.any {
            self.lanes = L::splat(self.limit).if_less(length, L::one(), L::zero());
            self.recompute(length * L::splat(share));
        }
    }

    #[inline(always)]
    fn recompute(&mut self, length: L) {
        outlined!(L, {
            for propagator in &mut self.propagators {
                propagator.set_length(length, length.largest());
            }
        });
    }

    /// Puts the prior's step for `mode` in the lanes that coast.
    #[inline(always)]
    pub fn replace(&self, mode: usize, step: &mut Step<L, N>) {
        if self.any {
            let prior = &self.propagators[mode].step;
            step.gain.set_where(self.lanes, &prior.gain);
            step.offset.set_where(self.lanes, &prior.offset);
            step.cov.set_where(self.lanes, &prior.cov);
        }
    }

    /// The lanes that coast and the prior's transition matrix, if there are any such lanes.
    #[inline(always)]
    pub fn jump(&self) -> Option<(L, &Square<L, N>)> {
        if self.any { Some((self.lanes, &self.propagators[0].step.gain)) } else { None }
    }
}
