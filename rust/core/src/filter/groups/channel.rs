//! The update of every group on one noisy channel, `x = cᵀy + d + noise`, in the form of innovations.
//!
//! For a group N(m, P), with `k = P c`, `v = cᵀk` and `e = x − d − cᵀm`, and with ρ and r of [`Innovation`]:
//!
//! ```text
//! m⁺ = m + ρ k        P⁺ = P − r k kᵀ = (1 − r v) P + r (v P − k kᵀ)
//! ```
//!
//! The last term is 0 in one dimension, so a precise sample loses nothing to rounding. In reverse, let B have the
//! mean a under N(m⁺, P⁺), the slope s at m⁺ and the Hessian Γ. With `κ = ρ s − r Γ k`, and η and ζ of [`Slopes`]:
//!
//! ```text
//! α⁻ = a      β⁻ = s + η c      Γ⁻ = Γ + κ cᵀ + c κᵀ + ζ c cᵀ      ∂d = η      ∂c = η m + P κ + ζ k
//! ```
//!
//! A lane without a sample has c = 0 and e = 0, which leave its groups as they are.

use std::f64::consts::TAU;

use super::equation::count;
use super::meeting::{Afters, Met};
use crate::dims::{Dim, Shape};
use crate::filter::adjoint::Adjoint;
use crate::lanes::Lane;
use crate::law::Gaussian;
use crate::matrix::Vector;
use crate::model::{Model, Parameters};
use crate::observation::{Innovation, Innovations, Slopes};

pub struct Channel<'a, L: Lane, S: Shape> {
    innovations: &'a Innovations,
    /// c, d and each mode's factor on R, all under the lane's own readout.
    row: Vector<L, S::N>,
    offset: L,
    scales: Vector<L, S::K>,
    variance: L,
    /// The gradient in each of those. That in a factor is in its logarithm.
    by_row: Vector<L, S::N>,
    by_offset: L,
    by_scales: Vector<L, S::K>,
    by_variance: L,
    work: Work<L, S::N>,
}

struct Work<L: Lane, N: Dim> {
    prior: Gaussian<L, N>,
    merged: Gaussian<L, N>,
    /// c, and k.
    row: Vector<L, N>,
    cross: Vector<L, N>,
    apart: Vector<L, N>,
    slope: Vector<L, N>,
    bent: Vector<L, N>,
    by_row: Vector<L, N>,
}

impl<L: Lane, N: Dim> Work<L, N> {
    #[inline(always)]
    fn new(n: N) -> Self {
        Self {
            prior: Gaussian::new(n),
            merged: Gaussian::new(n),
            row: Vector::vector(n),
            cross: Vector::vector(n),
            apart: Vector::vector(n),
            slope: Vector::vector(n),
            bent: Vector::vector(n),
            by_row: Vector::vector(n),
        }
    }
}

/// A row's sample in each lane.
struct Reading<L> {
    /// 1 where there is one, or else 0.
    seen: L,
    /// x − d, or 0.
    value: L,
    /// R with the sample's known variance, or 1.
    variance: L,
}

impl<'a, L: Lane, S: Shape> Channel<'a, L, S> {
    #[inline(always)]
    pub fn new(shape: S, model: &Model, innovations: &'a Innovations, readouts: &[L]) -> Self {
        let (p, zero) = (&model.parameters, Vector::vector(shape.n()));
        let (mut row, mut scales, mut offset) =
            (zero.clone(), Vector::vector(shape.k()), L::splat(p.observation_offset[0]));
        row.splat(&p.observation_matrix, 0);
        scales.splat(&p.noise_scales, 0);
        if let &[gain, noise, own] = readouts {
            row.scale(gain);
            scales.scale(noise);
            offset = gain.mul_add(offset, own);
        }
        Self {
            innovations,
            row,
            offset,
            scales,
            variance: L::splat(p.noise_cov[0]),
            by_row: zero,
            by_offset: L::zero(),
            by_scales: Vector::vector(shape.k()),
            by_variance: L::zero(),
            work: Work::new(shape.n()),
        }
    }

    #[inline(always)]
    fn read(&self, sample: &[L]) -> Reading<L> {
        let (x, variance) =
            (sample[0], if sample.len() > 1 { self.variance + sample[1] } else { self.variance });
        Reading {
            seen: x.if_equal(x, L::one(), L::zero()),
            value: x.if_equal(x, x - self.offset, L::zero()),
            variance: x.if_equal(x, variance, L::one()),
        }
    }

    /// As [`super::meeting::Meeting::update`] describes.
    #[inline(always)]
    pub fn update<G: Dim>(
        &mut self,
        each: G,
        sample: &[L],
        priors: &[L],
        notes: &mut [L],
        factors: &mut [L],
        updated: &mut [L],
    ) -> (L, L) {
        let (reading, mut least) = (self.read(sample), L::splat(f64::INFINITY));
        scratch!(Work { prior: state, row, cross, .. } = self.work, S::N::FIXED => Work::new(self.row.height()));
        row.set_scaled(reading.seen, &self.row);
        let (width, kept) = (count(row.rows()), self.innovations.notes::<S>());
        for mode in self.scales.row_indices(0) {
            let noise = reading.seen.if_equal(L::one(), self.scales[mode] * reading.variance, L::one());
            for group in each.indices(0) {
                let group = mode * each.len() + group;
                state.unpack(&priors[group * width..][..width]);
                cross.set_product(&state.cov, &*row);
                let (spread, error) = (row.dot(cross), reading.value - row.dot(&state.mean));
                let Innovation { factor, cost, pull, precision, shrink } = self.innovations.meet::<L, S>(
                    error,
                    spread,
                    noise,
                    reading.seen,
                    &mut notes[group * kept..][..kept],
                );
                state.mean.add_scaled(pull, cross);
                for a in row.row_indices(0) {
                    for b in 0..a + 1 {
                        let cov = state.cov[(a, b)];
                        state.cov[(a, b)] = if S::N::SINGLE {
                            shrink * cov
                        } else {
                            precision.mul_add(spread * cov - cross[a] * cross[b], shrink * cov)
                        };
                    }
                }
                state.pack(cost, &mut updated[group * width..][..width]);
                (factors[group], least) = (factor, least.min(cost));
            }
        }
        (least, reading.seen * L::splat(TAU.ln() / 2.0))
    }

    /// As [`super::meeting::Meeting::undo`] describes.
    #[inline(always)]
    pub fn undo<G: Dim>(
        &mut self,
        each: G,
        met: &Met<L>,
        afters: &Afters<L, S::N>,
        at_groups: &mut [Adjoint<L, S::N>],
        by_sample: Option<&mut [L]>,
    ) {
        let (reading, modes) = (self.read(met.sample), self.scales.rows());
        scratch!(
            Work { prior, merged, row, cross, apart, slope, bent, by_row } = self.work,
            S::N::FIXED => Work::new(self.row.height())
        );
        row.set_scaled(reading.seen, &self.row);
        by_row.clear();
        let (width, kept) = (count(row.rows()), self.innovations.notes::<S>());
        let (share, mut states) = (met.factors[modes * each.len()], &met.merged[modes..]);
        let (mut by_offset, mut by_log_noise) = (L::zero(), L::zero());
        for mode in self.scales.row_indices(0) {
            states = merged.read(states);
            let (noise, mut by_own) = (self.scales[mode] * reading.variance, L::zero());
            for group in each.indices(0) {
                let group = mode * each.len() + group;
                let after = afters.get(mode, group);
                let base = after.curvature.dot(&merged.cov).mul_add(L::splat(-0.5), after.mean);
                let (ratio, notes) = (share * met.factors[group], &met.notes[group * kept..][..kept]);
                let weight = ratio * prior.unpack(&met.priors[group * width..][..width]);
                cross.set_product(&prior.cov, &*row);
                let (spread, error) = (row.dot(cross), reading.value - row.dot(&prior.mean));
                let (precision, pull) = (notes[0], notes[1]);

                apart.set_difference(&prior.mean, &merged.mean);
                apart.add_scaled(pull, cross);
                slope.set(&after.slope);
                slope.add_product(L::one(), &after.curvature, &*apart);
                bent.set_product(&after.curvature, &*cross);
                let (along, bend) = (slope.dot(cross), bent.dot(cross));
                let twice = after.slope.dot(apart)
                    + slope.dot(apart)
                    + (-precision).mul_add(bend, after.curvature.dot(&prior.cov));
                let mean = twice.mul_add(L::splat(0.5), base);
                let Slopes { location, twice_spread, twice_log_noise } =
                    self.innovations.undo::<L, S>([error, spread, noise], [mean, along, bend], notes);

                // `bent` becomes κ, and `apart` becomes κ + ½ ζ c.
                bent.scale(-precision);
                bent.add_scaled(pull, slope);
                apart.set(bent);
                apart.add_scaled(twice_spread.half(), row);
                slope.add_scaled(location, row);
                let before = &mut at_groups[group];
                before.mean = ratio * mean;
                before.slope.set_scaled(ratio, slope);
                for a in row.row_indices(0) {
                    for b in 0..a + 1 {
                        let own = ratio
                            * apart[a].mul_add(row[b], row[a].mul_add(apart[b], after.curvature[(a, b)]));
                        (before.curvature[(a, b)], before.curvature[(b, a)]) = (own, own);
                    }
                }
                slope.set_product(&prior.cov, &*bent);
                slope.add_scaled(location, &prior.mean);
                slope.add_scaled(twice_spread, cross);
                by_row.add_scaled(weight, slope);
                by_offset = weight.mul_add(location, by_offset);
                by_own = weight.mul_add(twice_log_noise, by_own);
            }
            if by_sample.is_some() {
                let by_own = by_own * reading.seen.half();
                self.by_scales[mode] += by_own;
                by_log_noise += by_own;
            }
        }
        if let Some(by_sample) = by_sample {
            self.by_row.add_scaled(reading.seen, by_row);
            self.by_offset += reading.seen * by_offset;
            self.by_variance += by_log_noise / reading.variance;
            if let [pull] = by_sample {
                *pull = by_offset;
            }
        }
    }

    /// As [`super::meeting::Meeting::add_gradient`] describes.
    #[inline(always)]
    pub fn add_gradient(&mut self, model: &Model, readouts: &[L], gradient: &mut Parameters<L>) -> Vec<L> {
        let (mut by_noise, mut by_readouts) = (L::zero(), Vec::new());
        for mode in self.scales.row_indices(0) {
            gradient.noise_scales[mode] +=
                self.by_scales[mode] / L::splat(model.parameters.noise_scales[mode]);
            by_noise += self.by_scales[mode];
        }
        if let &[gain, _, own] = readouts {
            let by_gain = self.by_row.dot(&self.row) + self.by_offset * (self.offset - own);
            by_readouts = vec![by_gain, by_noise, self.by_offset];
            self.by_row.scale(gain);
            self.by_offset *= gain;
        }
        self.by_row.add_into(&mut gradient.observation_matrix, 0);
        gradient.observation_offset[0] += self.by_offset;
        gradient.noise_cov[0] += self.by_variance;
        by_readouts
    }
}
