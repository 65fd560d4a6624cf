//! The gradient of the log-likelihood, by carrying each mode's [`Adjoint`] back through every group.

use super::crossing::Crossing;
use super::gap::{Gap, Slopes};
use super::moments::Moments;
use crate::dims::{Dim, Shape};
use crate::error::Result;
use crate::filter::Trace;
use crate::filter::adjoint::{Adjoint, Visit, Work, add_step_gradient, undo_step, undo_update};
use crate::lanes::Lane;
use crate::law::{Gaussian, Law};
use crate::matrix::{Matrix, Square};
use crate::model::Parameters;
use crate::schedule::{Sums, Task};
use crate::tape::Table;

/// Gathers the probability of each pair of modes at the ends of each gap, given all the rows. If that is
/// wanted, the gradient in the parameters is not, and is left unfinished.
pub trait Pairs<L> {
    const WANTED: bool;
    fn add(&mut self, cell: usize, from: usize, to: usize, group: usize, probability: L);
}

impl<L> Pairs<L> for () {
    const WANTED: bool = false;
    #[inline(always)]
    fn add(&mut self, _: usize, _: usize, _: usize, _: usize, _: L) {}
}

pub struct Gradient<L> {
    pub parameters: Parameters<L>,
    /// As in [`Slopes`].
    pub totals: Sums,
    /// In each lane's own readout, if it has one.
    pub readouts: Vec<L>,
}

/// It leaves the gradient in each sample in `pulls`.
#[inline(always)]
pub fn pass<L: Lane, S: Shape, G: Dim, P: Pairs<L>>(
    task: &Task<L, S>,
    crossing: &Crossing,
    trace: &Trace<L>,
    ratios: &Table<L>,
    pulls: &mut Table<L>,
    pairs: &mut P,
) -> Result<Gradient<L>> {
    let Task { shape, model, tape, watch, .. } = *task;
    let (n, k, each) = (shape.n(), shape.k(), G::new(1 + crossing.groups));
    let (mut gap, mut sensor) = (Gap::new(task, crossing, true)?, crossing.sensor(task));
    let (mut start, mut end, mut work) = (Law::new(shape), Law::new(shape), Work::new(n));
    let (mut prior, mut updated) = (Gaussian::new(n), Gaussian::new(n));
    let (mut at_end, mut at_start) = (k.each(Adjoint::new(n)), k.each(Adjoint::new(n)));
    let (mut by_group, mut by_start) = (Moments::new(n), k.each(Moments::new(n)));
    let (mut priors, mut at_priors) = (k.each(each.each(prior.clone())), k.each(each.each(Adjoint::new(n))));
    let (mut weights, mut crosses) = (Matrix::<L, _, _>::zeros(k, each), k.each(Square::square(n)));
    let mut slopes = Slopes::new(shape, &gap);

    for cell in (0..tape.cells).rev() {
        watch.tick(cell)?;
        gap.enter(cell, Some(&mut slopes));
        end.read(trace.laws.get(cell));
        if cell > 0 {
            start.read(trace.laws.get(cell - 1));
        } else {
            gap.read_initial(&mut start);
        }
        gap.begin(&mut start);
        let (observed, cost) = (sensor.read(tape.sample(cell)), trace.costs.get(cell)[0]);
        // The sample's own term, less what normalising takes back, makes B's mean 1 in the core and 0 outside.
        let mut shift = if P::WANTED { L::one() } else { tape.in_core(cell) };
        for mode in k.indices(0) {
            shift -= end.probs[mode] * at_start[mode].mean;
            at_end[mode].set(&at_start[mode]);
            by_start[mode].clear();
        }
        for mode in k.indices(0) {
            at_end[mode].mean += shift;
            for group in each.indices(0) {
                weights[(mode, group)] = gap.predict(&start, mode, group, &mut prior);
                priors[mode][group].set(&prior);
            }
            crosses[mode].set(&gap.cross);
        }
        let ratios = ratios.get(cell);
        for mode in k.indices(0) {
            sensor.set_mode(mode);
            for group in each.indices(0) {
                let (prob, prior, merged) = (weights[(mode, group)], &priors[mode][group], &end.states[mode]);
                let (ratio, at_prior) = (ratios[mode * each.len() + group], &mut at_priors[mode][group]);
                if observed {
                    sensor.find_peak(prior, &mut work.tilt, &mut updated);
                    let visit = Visit {
                        prob,
                        prior,
                        updated: &updated,
                        merged,
                        cost,
                        ratio: Some(ratio),
                        alone: false,
                    };
                    undo_update(&visit, &at_end[mode], at_prior, &mut sensor, &mut work, !P::WANTED);
                } else {
                    at_prior.mean = at_end[mode].recentre(merged, prior, &mut at_prior.slope);
                    at_prior.curvature.set(&at_end[mode].curvature);
                    at_prior.scale(ratio);
                }
            }
        }
        for mode in k.indices(0) {
            let (prob, stayed) = (weights[(mode, 0)], &at_priors[mode][0]);
            if !P::WANTED {
                add_step_gradient(
                    prob,
                    stayed,
                    &start.states[mode].mean,
                    &crosses[mode],
                    &mut slopes.steps[mode],
                );
            }
            slopes.log_stays[mode] += prob * stayed.mean;
            pairs.add(cell, mode, mode, 0, prob * stayed.mean);
            undo_step(&gap.steps[mode], stayed, &mut at_start[mode], &mut work.square);
            at_start[mode].scale(gap.stays[mode]);
            for group in each.indices(1) {
                by_group.set_coefficients(&at_priors[mode][group], &priors[mode][group]);
                for from in k.indices(0) {
                    let first = gap.first_entry(group, mode, from);
                    let (map, by_map) = (&gap.entries[first..], &mut slopes.entries[first..]);
                    if P::WANTED {
                        by_group.undo_mapped::<false>(map, &gap.moments[from], &mut by_start[from], by_map);
                        gap.sum.clear();
                        gap.sum.add_mapped(map, &gap.moments[from]);
                        pairs.add(cell, from, mode, group, gap.sum.dot(&by_group));
                    } else {
                        by_group.undo_mapped::<true>(map, &gap.moments[from], &mut by_start[from], by_map);
                    }
                }
            }
        }
        sensor.end_cell(observed && !P::WANTED, pulls.get_mut(cell));
        for mode in k.indices(0) {
            by_start[mode].add_to(&mut at_start[mode], &start.states[mode]);
            let Adjoint { slope, curvature, .. } = &mut at_start[mode];
            gap.clear_sums(slope, curvature);
        }
    }

    let (by_probs, mut by_states) = slopes.law(&gap).split_at_mut(k.len());
    for mode in k.indices(0) {
        let Adjoint { mean, slope, curvature } = &mut at_start[mode];
        by_probs[mode] = *mean;
        slope.scale(start.probs[mode]);
        curvature.scale(start.probs[mode].half());
        by_states = curvature.write(slope.write(by_states));
    }
    let mut parameters = model.parameters.zeroed();
    outlined!(L, {
        gap.leave(&mut slopes, true);
        gap.dynamics.add_gradient(&mut parameters);
    });
    let readouts = sensor.undo_own(&crossing.readouts(task));
    sensor.add_gradient(&mut parameters);
    Ok(Gradient { parameters, totals: slopes.totals, readouts })
}
