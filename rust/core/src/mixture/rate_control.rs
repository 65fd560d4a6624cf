//! The control of the jump rates, and the directions in which it moves.

use super::runge_kutta::{SHARES, STAGES};
use crate::dims::Dim;
use crate::lanes::Lane;
use crate::law::log_weight;
use crate::matrix::{Square, Vector};

/// The most that an exit rate times h may be. Up to here a Runge-Kutta step keeps probabilities positive.
const REACH: f64 = 1.0;
const LEAST_TILT: f64 = 1e-100;

/// Rates `Λ̃ = Λ ∘ tilt`. A transition that the prior forbids stays forbidden.
pub struct Rates<L: Lane, K: Dim> {
    /// Λ, with zeros on the diagonal.
    prior: Square<L, K>,
    pub tilt: Square<L, K>,
    /// Λ̃, with minus the exit rates on the diagonal.
    pub generator: Square<L, K>,
    /// k_z
    pub divergence: Vector<L, K>,
    odds: Vector<L, K>,
}

impl<L: Lane, K: Dim> Rates<L, K> {
    #[inline(always)]
    pub fn new(k: K, rates: &[f64]) -> Self {
        let mut prior = Square::square(k);
        prior.splat(rates, 0);
        for i in 0..k.len() {
            prior[(i, i)] = L::zero();
        }
        let (divergence, odds) = (Vector::vector(k), Vector::vector(k));
        Self { prior, tilt: Square::square(k), generator: Square::square(k), divergence, odds }
    }

    #[inline(always)]
    pub fn read(&mut self, record: &[L]) {
        self.divergence.read(self.tilt.read(record));
        self.set_generator();
    }

    /// Goes back to a record's rates in the lanes where `step` is 0.
    #[inline(always)]
    pub fn restore(&mut self, step: L, record: &[L]) {
        let modes = self.tilt.rows();
        let (tilts, divergence) = record[..modes * (modes + 1)].split_at(modes * modes);
        for i in 0..modes {
            for j in 0..modes {
                self.tilt[(i, j)] = step.if_equal(L::zero(), tilts[i * modes + j], self.tilt[(i, j)]);
            }
            self.divergence[i] = step.if_equal(L::zero(), divergence[i], self.divergence[i]);
        }
        self.set_generator();
    }

    #[inline(always)]
    pub fn write(&self, record: &mut [L]) {
        self.divergence.write(self.tilt.write(record));
    }

    #[inline(always)]
    fn set_generator(&mut self) {
        for i in 0..self.tilt.rows() {
            let mut exits = L::zero();
            for j in 0..self.tilt.rows() {
                if j != i {
                    self.generator[(i, j)] = self.prior[(i, j)] * self.tilt[(i, j)];
                    exits += self.generator[(i, j)];
                }
            }
            self.generator[(i, i)] = -exits;
        }
    }

    /// Brings everything into line with a new `tilt`, which is first limited to what one step can follow.
    #[inline(always)]
    pub fn settle(&mut self, length: L) {
        let (modes, reach) = (self.tilt.rows(), L::splat(REACH));
        for i in 0..modes {
            let (mut exits, mut divergence) = (L::zero(), L::zero());
            for j in 0..modes {
                if j != i {
                    exits = self.prior[(i, j)].mul_add(L::zero().max(self.tilt[(i, j)]), exits);
                }
            }
            let factor = reach * reach.max(exits * length).recip();
            for j in 0..modes {
                if j != i {
                    let tilt = L::splat(LEAST_TILT).max(factor * self.tilt[(i, j)]);
                    self.tilt[(i, j)] = tilt;
                    divergence =
                        self.prior[(i, j)].mul_add(tilt.mul_add(tilt.ln() - L::one(), L::one()), divergence);
                }
            }
            self.divergence[i] = divergence;
        }
        self.set_generator();
    }

    /// The stationary tilt `ψ_j / ψ_i`, where `ψ = exp(−ν)` is taken from the cell's end to its middle.
    #[inline(always)]
    pub fn set_stationary(&mut self, nu: &Vector<L, K>, costs: &[L], length: L, target: &mut Square<L, K>) {
        let (modes, half, mut least) = (nu.rows(), length.half(), L::splat(f64::INFINITY));
        for i in 0..modes {
            self.odds[i] = half.mul_add(mean_cost(costs, i), nu[i]);
            least = least.min(self.odds[i]);
        }
        for i in 0..modes {
            self.odds[i] = log_weight(self.odds[i], least).exp();
        }
        for i in 0..modes {
            let (mut inflow, mut exits) = (L::zero(), L::zero());
            for j in 0..modes {
                if j != i {
                    inflow = self.prior[(i, j)].mul_add(self.odds[j], inflow);
                    exits += self.prior[(i, j)];
                }
            }
            let share = half.mul_add(inflow - exits * self.odds[i], self.odds[i]).recip();
            for j in 0..modes {
                target[(i, j)] = L::zero().if_less(length, share * self.odds[j], L::one());
            }
        }
    }

    /// The change in `tilt` that adds the paper's gradient, `q_i (ν_i − ν_j − ln(Λ̃_ij / Λ_ij))`, to Λ̃.
    #[inline(always)]
    pub fn set_gradient(
        &self,
        tilt: &Square<L, K>,
        nu: &Vector<L, K>,
        probs: &Vector<L, K>,
        length: L,
        change: &mut Square<L, K>,
    ) {
        for i in 0..nu.rows() {
            let weight = L::zero().if_less(length, probs[i], L::zero());
            for j in 0..nu.rows() {
                let (rate, gradient) = (self.prior[(i, j)], weight * (nu[i] - nu[j] - tilt[(i, j)].ln()));
                change[(i, j)] = L::zero().if_less(rate, gradient / rate, L::zero());
            }
        }
    }
}

#[inline(always)]
fn mean_cost<L: Lane>(costs: &[L], mode: usize) -> L {
    let costs = &costs[mode * (STAGES + 1)..][..STAGES];
    (costs[0] + costs[3]).mul_add(L::splat(SHARES[0]), (costs[1] + costs[2]) * L::splat(SHARES[1]))
}
