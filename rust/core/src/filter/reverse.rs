//! The gradient of the filter's log-likelihood, in reverse mode.
//!
//! The filter's state is the moments of order 0, 1 and 2 in each mode. A gradient with respect to moments is
//! a quadratic function B(y), whose mean it is. So each step of the filter is undone by carrying B back.

use super::Trace;
use super::twins::Rejoin;
use crate::dims::{Dim, PerMode, Shape};
use crate::dynamics::Dynamics;
use crate::error::Result;
use crate::lanes::Lane;
use crate::law::{Gaussian, Law, Step, log_weight};
use crate::matrix::{Square, Vector};
use crate::model::Parameters;
use crate::observation::{Exposure, Sensor};
use crate::propagator::Propagator;
use crate::quadratic::Tilt;
use crate::schedule::Task;

/// B about a law N(m, v): its mean α, its gradient β at m, and its Hessian Γ.
#[derive(Clone)]
struct Adjoint<L: Lane, N: Dim> {
    mean: L,
    slope: Vector<L, N>,
    curvature: Square<L, N>,
}

impl<L: Lane, N: Dim> Adjoint<L, N> {
    #[inline(always)]
    fn new(n: N) -> Self {
        Self { mean: L::zero(), slope: Vector::vector(n), curvature: Square::square(n) }
    }

    #[inline(always)]
    fn clear(&mut self) {
        self.mean = L::zero();
        self.slope.clear();
        self.curvature.clear();
    }

    #[inline(always)]
    fn set(&mut self, other: &Self) {
        self.mean = other.mean;
        self.slope.set(&other.slope);
        self.curvature.set(&other.curvature);
    }

    /// Sets `slope` and returns the mean of the same B about `to` rather than `from`.
    #[inline(always)]
    fn recentre(&self, from: &Gaussian<L, N>, to: &Gaussian<L, N>, slope: &mut Vector<L, N>) -> L {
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

struct Work<L: Lane, N: Dim> {
    tilt: Tilt<L, N>,
    exposure: Exposure<L, N>,
    slope: Vector<L, N>,
    vectors: [Vector<L, N>; 2],
    square: Square<L, N>,
}

/// One mode in one cell of the forward pass.
struct Visit<'a, L: Lane, N: Dim> {
    /// The mode's probability before the sample and after it.
    prob: L,
    updated_prob: L,
    prior: &'a Gaussian<L, N>,
    posterior: &'a Gaussian<L, N>,
    /// Minus the log-likelihood of the sample, over all modes.
    cost: L,
}

#[inline(always)]
pub fn pass<L: Lane, S: Shape>(task: &Task<L, S>, trace: &Trace<L>) -> Result<Parameters> {
    let Task { shape, model, tape, watch } = *task;
    let (n, modes) = (shape.n(), shape.k().len());
    let mut dynamics = Dynamics::new(shape, &model.parameters, tape.longest, true)?;
    let mut sensor = Sensor::new(shape, model);
    let (mut before, mut start, mut end) = (Law::new(shape), Law::new(shape), Law::new(shape));
    let (mut prior, mut cross, mut weights) =
        (Gaussian::new(n), Square::square(n), Vector::vector(shape.k()));
    let (mut at_end, mut at_start) = (shape.k().each(Adjoint::new(n)), shape.k().each(Adjoint::new(n)));
    let mut at_prior = Adjoint::new(n);
    let mut rejoin = model.twinned.then(|| Rejoin::new(shape));
    let mut work = Work {
        tilt: Tilt::new(n),
        exposure: Exposure::new(n),
        slope: Vector::vector(n),
        vectors: [Vector::vector(n), Vector::vector(n)],
        square: Square::square(n),
    };

    for cell in (0..tape.cells).rev() {
        watch.tick(cell)?;
        dynamics.set_cell(tape.length(cell));
        end.read(trace.laws.get(cell));
        if cell > 0 {
            dynamics.set_node(tape.node_length(cell - 1));
            if let Some(rejoin) = &mut rejoin {
                rejoin.apply(&mut dynamics, &tape.sample(cell - 1)[..shape.m().len()]);
            }
            before.read(trace.laws.get(cell - 1));
            start.set_mixed(&before, dynamics.jump(), &mut weights);
        } else {
            start.set_initial(&model.parameters);
        }
        let observed = sensor.read(tape.sample(cell));
        // The sample's own term, less what normalising takes back, makes B's mean 1 in the core and 0 outside.
        let mut shift = tape.in_core(cell);
        for i in 0..modes {
            shift -= end.probs[i] * at_end[i].mean;
        }
        for i in 0..modes {
            let propagator = &mut dynamics.modes[i];
            propagator.step.apply(&start.states[i], &mut prior, &mut cross);
            at_end[i].mean += shift;
            if observed {
                let (prob, updated_prob, cost) = (start.probs[i], end.probs[i], trace.costs.get(cell)[0]);
                let visit = Visit { prob, updated_prob, prior: &prior, posterior: &end.states[i], cost };
                undo_update(&visit, &at_end[i], &mut at_prior, &mut sensor, &mut work);
            } else {
                at_prior.set(&at_end[i]);
            }
            add_step_gradient(
                start.probs[i],
                &at_prior,
                &start.states[i].mean,
                &cross,
                &mut propagator.adjoint,
            );
            undo_step(&propagator.step, &at_prior, &mut at_start[i], &mut work.square);
        }
        if observed {
            sensor.end_cell();
        }
        if cell > 0 {
            undo_mixing(
                &before,
                &start,
                &at_start,
                &mut at_end,
                &mut dynamics,
                &mut at_prior,
                &mut work.slope,
            );
            if let Some(rejoin) = &rejoin {
                rejoin.undo(&mut dynamics);
            }
        }
    }

    let mut gradient = model.parameters.zeroed();
    dynamics.add_gradient(&mut gradient);
    sensor.add_gradient(&mut gradient);
    for i in 0..modes {
        gradient.initial_probs[i] = at_start[i].mean.sum();
        at_start[i].slope.scale(start.probs[i]);
        at_start[i].slope.sum_into(&mut gradient.initial_mean, i);
        at_start[i].curvature.scale(start.probs[i].half());
        at_start[i].curvature.sum_into(&mut gradient.initial_cov, i);
    }
    Ok(gradient)
}

/// For each site, with its likelihood ratio w and the terms of [`Tilt`]:
///
/// ```text
/// α⁻ = w α      β⁻ = w (α ρ + Tᵀβ)      Γ⁻ = w (α (ρρᵀ − W̃) + Tᵀβ ρᵀ + ρ βᵀT + TᵀΓ T)
/// ```
#[inline(always)]
fn undo_update<L: Lane, S: Shape>(
    visit: &Visit<L, S::N>,
    after: &Adjoint<L, S::N>,
    before: &mut Adjoint<L, S::N>,
    sensor: &mut Sensor<L, S>,
    work: &mut Work<L, S::N>,
) {
    outlined_unless!(S::N::FIXED, L, {
        let Work { tilt, exposure, slope, vectors: [u, v], square } = work;
        before.clear();
        for component in 0..sensor.components() {
            let scale = sensor.restore_component(component, visit.posterior);
            let cost = tilt.apply(&visit.prior.mean, &visit.prior.cov, &sensor.site);
            let (ratio, mean) = if S::GAUSSIAN || sensor.components() == 1 {
                slope.set(&after.slope);
                (visit.updated_prob / visit.prob, after.mean)
            } else {
                let (factor, cost) = cost.split::<S::N>();
                (
                    factor * log_weight(cost, visit.cost).exp(),
                    after.recentre(visit.posterior, &tilt.tilted, slope),
                )
            };
            let (cov, weight) = (&tilt.tilted.cov, ratio * visit.prob);

            // The moments of B(y) N(y; m, v): first about m, and then about the site's centre.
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
fn add_step_gradient<L: Lane, N: Dim>(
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
fn undo_step<L: Lane, N: Dim>(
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

/// `B_i = Σ_j P_ij B_j` and `∂P_ij = q_i E_i[B_j]`
#[inline(always)]
fn undo_mixing<L: Lane, S: Shape>(
    from: &Law<L, S>,
    to: &Law<L, S>,
    after: &PerMode<S, Adjoint<L, S::N>>,
    before: &mut PerMode<S, Adjoint<L, S::N>>,
    dynamics: &mut Dynamics<L, S>,
    sum: &mut Adjoint<L, S::N>,
    slope: &mut Vector<L, S::N>,
) {
    outlined_unless!(S::N::FIXED, L, {
        let modes = from.probs.rows();
        let (after, to) = (&after.as_ref()[..modes], &to.states.as_ref()[..modes]);
        let Propagator { step, adjoint, .. } = &mut dynamics.node;
        for i in 0..modes {
            let (jumps, pulls) =
                (&step.gain.flat()[i * modes..][..modes], &mut adjoint.gain.flat_mut()[i * modes..][..modes]);
            let (prob, state) = (from.probs[i], &from.states[i]);
            sum.clear();
            for j in from.probs.row_indices(0) {
                let mean = after[j].recentre(&to[j], state, slope);
                pulls[j] = prob.mul_add(mean, pulls[j]);
                sum.mean = jumps[j].mul_add(mean, sum.mean);
                sum.slope.add_scaled(jumps[j], slope);
                sum.curvature.add_scaled(jumps[j], &after[j].curvature);
            }
            before[i].set(sum);
        }
    })
}
