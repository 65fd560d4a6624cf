//! Student-t noise: Gaussian noise whose precision is scaled by λ ~ Gamma(ν/2, ν/2), afresh for each row.

use libm::lgamma;

use super::gaussian::Noise;
use crate::dims::{Dim, Fixed, Shape};
use crate::lanes::Lane;
use crate::law::Gaussian;
use crate::matrix::{Square, Vector};
use crate::model::Likelihood;
use crate::quadratic::{Quadratic, Site, half_second_moment};

/// The filter integrates over λ with this many nodes.
pub const COMPONENTS: usize = 24;

pub struct Tails<L: Lane, N: Dim, M: Dim> {
    freedom: f64,
    /// What the t density's normaliser adds to the Gaussian's, when one channel is seen, or two, and so on.
    normalisers: M::Each<f64>,
    /// λ, ln λ and the log of the node's weight.
    nodes: [(f64, f64, f64); COMPONENTS],
    pub parts: [Gaussian<L, N>; COMPONENTS],
    pub costs: Vector<L, Fixed<COMPONENTS>>,
    pub shares: Vector<L, Fixed<COMPONENTS>>,
    offset: Vector<L, N>,
    half_second: Square<L, N>,
}

/// The trapezoid rule in ln λ, stretched toward small λ so that samples a million deviations out are covered.
/// With ν = 4 the log density is off by at most 0.01 within 100 scales, and by 1% within a million.
pub fn nodes(freedom: f64) -> [(f64, f64, f64); COMPONENTS] {
    let spread = 0.85 * (2.0 / freedom).sqrt();
    let nodes: [_; COMPONENTS] = std::array::from_fn(|node| {
        let t = 3.0 - node as f64;
        let stretch = (-0.125 * t).exp();
        let log = spread * (t - 2.0 * (stretch - 1.0));
        (log.exp(), log, freedom / 2.0 * (log - log.exp_m1()) + (0.25 * stretch).ln_1p())
    });
    let total = nodes.iter().map(|node| node.2.exp()).sum::<f64>().ln();
    nodes.map(|(scale, log, weight)| (scale, log, weight - total))
}

impl<L: Lane, N: Dim, M: Dim> Tails<L, N, M> {
    #[inline(always)]
    pub fn new(n: N, m: M, likelihood: Likelihood) -> Self {
        let (mut freedom, mut normalisers, mut rule) = (1.0, m.each(0.0), [(0.0, 0.0, 0.0); COMPONENTS]);
        if let Likelihood::Student(given) = likelihood {
            (freedom, rule) = (given, nodes(given));
            for c in 0..m.len() {
                let (half, seen) = (freedom / 2.0, (c + 1) as f64 / 2.0);
                normalisers[c] = lgamma(half) - lgamma(half + seen) + seen * half.ln();
            }
        }
        Self {
            freedom,
            normalisers,
            nodes: rule,
            parts: Fixed::<COMPONENTS>.each(Gaussian::new(n)),
            costs: Vector::vector(Fixed),
            shares: Vector::vector(Fixed),
            offset: Vector::vector(n),
            half_second: Square::square(n),
        }
    }

    /// Sets the cost of one node, and returns its λ.
    #[inline(always)]
    pub fn set_component<S: Shape<N = N>>(
        &self,
        node: usize,
        noise: &Noise<L, S>,
        seen: L,
        cost: &mut Quadratic<L, N>,
    ) -> L {
        let (scale, log_scale, log_weight) = self.nodes[node];
        cost.set_scaled(L::splat(scale), &noise.misfit);
        cost.constant += seen.mul_add(L::splat(-log_scale / 2.0), noise.normaliser - L::splat(log_weight));
        L::splat(scale)
    }

    /// The cost is concave in the Gaussian misfit, so its tangent at the mean misfit lies above it. Sets that
    /// tangent, which keeps a sweep's objective a bound, and returns its slope.
    #[inline(always)]
    pub fn fit_site<S: Shape<N = N>>(
        &mut self,
        noise: &Noise<L, S>,
        seen: L,
        state: &Gaussian<L, N>,
        site: &mut Site<L, N>,
    ) -> L {
        self.offset.set_difference(&state.mean, &site.centre);
        half_second_moment(&self.offset, &state.cov, &mut self.half_second);
        let misfit = L::zero().max(noise.misfit.expected(&self.offset, &self.half_second));
        let (freedom, mut normaliser) = (L::splat(self.freedom), seen);
        for lane in normaliser.lanes_mut() {
            *lane = if *lane > 0.0 { self.normalisers[*lane as usize - 1] } else { 0.0 };
        }
        let ratio = misfit.mul_add(L::splat(2.0 / self.freedom), L::one());
        let scale = (freedom + seen) / (freedom * ratio);
        site.cost.set_scaled(scale, &noise.misfit);
        site.cost.constant +=
            noise.normaliser + normaliser + (freedom + seen).half() * ratio.ln() - scale * misfit;
        scale
    }
}
