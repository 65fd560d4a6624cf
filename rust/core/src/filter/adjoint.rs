//! The steps of a filter, undone.
//!
//! A filter's state is the moments of order 0, 1 and 2 in each mode. A gradient with respect to moments is
//! a quadratic function B(y), whose mean it is. So each step of the filter is undone by carrying B back.

use crate::dims::{Dim, PerMode, Shape};
use crate::lanes::Lane;
use crate::law::{Gaussian, Law, Step, log_weight};
use crate::matrix::{Square, Vector};
use crate::model::Parameters;
use crate::observation::{Exposure, Sensor};
use crate::quadratic::Tilt;

/// B about a law N(m, v): its mean α, its gradient β at m, and its Hessian Γ.
#[derive(Clone)]
pub struct Adjoint<L: Lane, N: Dim> {
    pub mean: L,
    pub slope: Vector<L, N>,
    pub curvature: Square<L, N>,
}

impl<L: Lane, N: Dim> Adjoint<L, N> {
    #[inline(always)]
    pub fn new(n: N) -> Self {
        Self { mean: L::zero(), slope: Vector::vector(n), curvature: Square::square(n) }
    }

    #[inline(always)]
    pub fn clear(&mut self) {
        self.mean = L::zero();
        self.slope.clear();
        self.curvature.clear();
    }

    #[inline(always)]
    pub fn set(&mut self, other: &Self) {
        self.mean = other.mean;
        self.slope.set(&other.slope);
        self.curvature.set(&other.curvature);
    }

    #[inline(always)]
    pub fn scale(&mut self, factor: L) {
        self.mean *= factor;
        self.slope.scale(factor);
        self.curvature.scale(factor);
    }

    /// Sets `slope` and returns the mean of the same B about `to` rather than `from`.
    #[inline(always)]
    pub fn recentre(&self, from: &Gaussian<L, N>, to: &Gaussian<L, N>, slope: &mut Vector<L, N>) -> L {
        let mut change = L::zero();
        for a in 0..slope.rows() {
            slope[a] = self.slope[a];
            for b in 0..slope.rows() {
                slope[a] = self.curvature[(a, b)].mul_add(to.mean[b] - from.mean[b], slope[a]);
                change = self.curvature[(a, b)].mul_add(to.cov[(a, b)] - from.cov[(a, b)], change);
            }
            change = (self.slope[a] + slope[a]).mul_add(to.mean[a] - from.mean[a], change);
        }
        self.mean + change.half()
    }
}

pub struct Work<L: Lane, N: Dim> {
    pub tilt: Tilt<L, N>,
    exposure: Exposure<L, N>,
    pub slope: Vector<L, N>,
    vectors: [Vector<L, N>; 2],
    pub square: Square<L, N>,
}

impl<L: Lane, N: Dim> Work<L, N> {
    #[inline(always)]
    pub fn new(n: N) -> Self {
        Self {
            tilt: Tilt::new(n),
            exposure: Exposure::new(n),
            slope: Vector::vector(n),
            vectors: [Vector::vector(n), Vector::vector(n)],
            square: Square::square(n),
        }
    }
}

/// One Gaussian that met a sample in the forward pass.
pub struct Visit<'a, L: Lane, N: Dim> {
    /// Its weight before the sample.
    pub prob: L,
    pub prior: &'a Gaussian<L, N>,
    /// Its law after the sample, which only counts need.
    pub updated: &'a Gaussian<L, N>,
    /// The law that it became part of, about which B is given.
    pub merged: &'a Gaussian<L, N>,
    /// Minus the log-likelihood of the sample, over all modes.
    pub cost: L,
    /// The factor on its weight, if that was kept; and whether it was merged with no other.
    pub ratio: Option<L>,
    pub alone: bool,
}

/// For each site, with its likelihood ratio w and the terms of [`Tilt`]:
///
/// ```text
/// α⁻ = w α      β⁻ = w (α ρ + Tᵀβ)      Γ⁻ = w (α (ρρᵀ − W̃) + Tᵀβ ρᵀ + ρ βᵀT + TᵀΓ T)
/// ```
///
/// If `exposing`, the sensor gathers its own gradient.
#[inline(always)]
pub fn undo_update<L: Lane, S: Shape>(
    visit: &Visit<L, S::N>,
    after: &Adjoint<L, S::N>,
    before: &mut Adjoint<L, S::N>,
    sensor: &mut Sensor<L, S>,
    work: &mut Work<L, S::N>,
    exposing: bool,
) {
    outlined_unless!(S::N::FIXED, L, {
        let Work { tilt, exposure, slope, vectors: [u, v], square } = work;
        before.clear();
        for component in 0..sensor.components() {
            let scale = sensor.restore_component(component, visit.updated);
            let cost = tilt.apply(&visit.prior.mean, &visit.prior.cov, &sensor.site);
            let (ratio, mean) = if let Some(ratio) = visit.ratio
                && (S::GAUSSIAN || sensor.components() == 1)
            {
                slope.set(&after.slope);
                (
                    ratio,
                    if visit.alone { after.mean } else { after.recentre(visit.merged, &tilt.tilted, slope) },
                )
            } else {
                let (factor, cost) = cost.split::<S::N>();
                (
                    factor * log_weight(cost, visit.cost).exp(),
                    after.recentre(visit.merged, &tilt.tilted, slope),
                )
            };
            let (cov, weight) = (&tilt.tilted.cov, ratio * visit.prob);

            // The moments of B(y) N(y; m, v): first about m, and then about the site's centre.
            if exposing || !S::GAUSSIAN {
                square.set_product(&after.curvature, cov);
                exposure.second.set_scaled(mean, cov);
                exposure.second.add_product(L::one(), cov, &*square);
                if !S::GAUSSIAN && sensor.site_moves() {
                    sensor.add_centre_gradient(&exposure.second, slope);
                }
                u.set_difference(&tilt.tilted.mean, &sensor.site.centre);
                v.set_product(cov, &*slope);
                exposure.first.set(v);
                exposure.first.add_scaled(mean, u);
                exposure.second.add_product(L::one(), &exposure.first, u.t());
                exposure.second.add_product(L::one(), &*u, v.t());
                exposure.mass = weight * mean;
                exposure.first.scale(weight);
                exposure.second.scale(weight);
                sensor.expose(exposure, scale);
            }

            u.set_product(tilt.shrink.t(), &*slope);
            v.set(u);
            v.add_scaled(mean, &tilt.pull);
            square.set_product(&after.curvature, &tilt.shrink);
            before.mean = ratio.mul_add(mean, before.mean);
            before.slope.add_scaled(ratio, v);
            before.curvature.add_product(ratio, tilt.shrink.t(), &*square);
            before.curvature.add_product(ratio, &*v, tilt.pull.t());
            before.curvature.add_product(ratio, &tilt.pull, u.t());
            before.curvature.add_scaled(-ratio * mean, &tilt.curvature);
        }
        before.curvature.symmetrise();
    })
}

/// `∂c = q β`, `∂Q = ½ q Γ` and `∂F = q (β μᵀ + Γ F Σ)`, where `cross` is F Σ.
#[inline(always)]
pub fn add_step_gradient<L: Lane, N: Dim>(
    prob: L,
    after: &Adjoint<L, N>,
    mean: &Vector<L, N>,
    cross: &Square<L, N>,
    gradient: &mut Step<L, N>,
) {
    gradient.offset.add_scaled(prob, &after.slope);
    gradient.cov.add_scaled(prob.half(), &after.curvature);
    gradient.gain.add_product(prob, &after.slope, mean.t());
    gradient.gain.add_product(prob, &after.curvature, cross);
}

#[inline(always)]
pub fn undo_step<L: Lane, N: Dim>(
    step: &Step<L, N>,
    after: &Adjoint<L, N>,
    before: &mut Adjoint<L, N>,
    work: &mut Square<L, N>,
) {
    before.mean = after.mean;
    before.slope.set_product(step.gain.t(), &after.slope);
    work.set_product(&after.curvature, &step.gain);
    before.curvature.set_product(step.gain.t(), &*work);
}

/// From B about the initial law, which it uses up.
#[inline(always)]
pub fn add_initial_gradient<L: Lane, S: Shape>(
    law: &Law<L, S>,
    adjoints: &mut PerMode<S, Adjoint<L, S::N>>,
    gradient: &mut Parameters<L>,
) {
    for i in law.probs.row_indices(0) {
        gradient.initial_probs[i] = adjoints[i].mean;
        adjoints[i].slope.scale(law.probs[i]);
        adjoints[i].slope.add_into(&mut gradient.initial_mean, i);
        adjoints[i].curvature.scale(law.probs[i].half());
        adjoints[i].curvature.add_into(&mut gradient.initial_cov, i);
    }
}
