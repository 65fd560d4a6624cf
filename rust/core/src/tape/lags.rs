//! The regression of `crate::lags` in each lane, and the gradient in its weights.
//!
//! ```text
//! u_i = Σ_k w_k x_(i−k)        ∂w_k = Σ_i ∂u_i x_(i−k)
//! ```
//!
//! A missing sample is NaN, and so is one from before its piece. So a sum is NaN just where its row lacks a lag.

use super::Table;
use crate::lanes::Lane;

/// This many sums are taken at once, which stay in registers and do not wait for each other.
pub const STRIP: usize = 8;

pub struct Lagged<'a, L> {
    /// (channels, taps)
    weights: &'a [f64],
    taps: usize,
    /// For each channel, x from `taps − 1 + STRIP` rows before the first. It is 0 where missing.
    recorded: Table<'a, L>,
    /// For each channel, 1 at each row that has a value and all its lags, and otherwise 0.
    whole: Table<'a, L>,
    /// For each channel, how many rows of the cores are whole.
    counts: Vec<L>,
}

impl<'a, L: Lane> Lagged<'a, L> {
    /// Sets the front of each record of `samples` to u, from each channel's `recorded` values with NaN for the
    /// missing. `recorded` runs on for a strip past the last row. `cores` has the rows at which they start and stop.
    #[inline(always)]
    pub fn new(
        weights: &'a [f64],
        mut recorded: Table<'a, L>,
        mut whole: Table<'a, L>,
        cores: [L; 2],
        samples: &mut Table<L>,
    ) -> Self {
        let (channels, rows) = (whole.len(), samples.len());
        let (taps, mut counts) = (weights.len() / channels, vec![L::zero(); channels]);
        for c in 0..channels {
            let (x, whole, weights) = (recorded.get_mut(c), whole.get_mut(c), &weights[c * taps..][..taps]);
            let (mut count, mut place) = (L::zero(), L::zero());
            for first in (0..rows).step_by(STRIP) {
                let (mut sums, near) = ([L::zero(); STRIP], &x[STRIP + first..][..taps - 1 + STRIP]);
                for k in 0..taps {
                    let (weight, lagged) = (L::splat(weights[taps - 1 - k]), &near[k..][..STRIP]);
                    for i in 0..STRIP {
                        sums[i] = weight.mul_add(lagged[i], sums[i]);
                    }
                }
                for i in 0..STRIP.min(rows - first) {
                    let (sum, row) = (sums[i], first + i);
                    whole[row] = sum.if_equal(sum, L::one(), L::zero());
                    samples.get_mut(row)[c] = sum.if_equal(sum, sum, near[taps - 1 + i]);
                    count +=
                        place.if_less(cores[0], L::zero(), place.if_less(cores[1], whole[row], L::zero()));
                    place += L::one();
                }
            }
            counts[c] = count;
            for value in x {
                *value = value.if_equal(*value, *value, L::zero());
            }
        }
        Self { weights, taps, recorded, whole, counts }
    }

    /// Returns what the cores add to the log density of u, to give that of x.
    #[inline(always)]
    pub fn log_gain(&self) -> L {
        let mut total = L::zero();
        for c in 0..self.counts.len() {
            // A first weight of 0 does no harm where no row is whole.
            let own = self.counts[c] * L::splat(self.weights[c * self.taps].abs().ln());
            total += self.counts[c].if_equal(L::zero(), L::zero(), own);
        }
        total
    }

    /// `pulls` holds −∂u for each of `rows`, and is spoiled.
    #[inline(always)]
    pub fn add_gradient(&self, rows: usize, pulls: &mut Table<L>, gradient: &mut [L]) {
        for c in 0..self.counts.len() {
            let (x, whole, gradient) =
                (self.recorded.get(c), self.whole.get(c), &mut gradient[c * self.taps..]);
            // Where no lane has a sample, the pull was never written.
            for row in 0..rows {
                let pull = &mut pulls.get_mut(row)[c];
                *pull = whole[row].if_equal(L::one(), *pull, L::zero());
            }
            for first in (0..self.taps).step_by(STRIP) {
                let (mut sums, near) = ([L::zero(); STRIP], &x[self.taps - first..][..rows + STRIP]);
                for row in 0..rows {
                    let (pull, lagged) = (pulls.get(row)[c], &near[row..][..STRIP]);
                    for i in 0..STRIP {
                        sums[i] = pull.mul_add(lagged[STRIP - 1 - i], sums[i]);
                    }
                }
                for i in 0..STRIP.min(self.taps - first) {
                    gradient[first + i] -= sums[i];
                }
            }
            gradient[0] += self.counts[c] / L::splat(self.weights[c * self.taps]);
        }
    }
}
