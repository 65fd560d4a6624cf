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
use crate::model::Parameters;
use crate::schedule::Task;
use crate::tape::Table;

/// Gathers the probability of each pair of modes at the ends of each gap, given all the rows.
pub trait Pairs<L> {
    const WANTED: bool;
    fn add(&mut self, cell: usize, pair: usize, probability: L);
}

impl<L> Pairs<L> for () {
    const WANTED: bool = false;
    #[inline(always)]
    fn add(&mut self, _: usize, _: usize, _: L) {}
}

pub struct Gradient<L> {
    pub parameters: Parameters,
    /// As in [`Slopes`].
    pub totals: Vec<f64>,
    /// In each lane's own readout, if it has one.
    pub readouts: Vec<L>,
}

/// It leaves the gradient in each sample in `pulls`.
#[inline(always)]
pub fn pass<L: Lane, S: Shape, G: Dim, P: Pairs<L>>(
    task: &Task<L, S>,
    crossing: &Crossing,
    trace: &Trace<L>,
    pulls: &mut Table<L>,
    pairs: &mut P,
) -> Result<Gradient<L>> {
    let Task { shape, model, tape, watch, .. } = *task;
    let (n, k, each) = (shape.n(), shape.k(), G::new(1 + crossing.groups));
    let (mut gap, mut sensor) = (Gap::new(task, crossing, true)?, crossing.sensor(task));
    let (mut start, mut end, mut work) = (Law::new(shape), Law::new(shape), Work::new(n));
    let (mut prior, mut updated) = (Gaussian::new(n), Gaussian::new(n));
    let (mut at_end, mut at_start) = (k.each(Adjoint::new(n)), k.each(Adjoint::new(n)));
    let (mut at_prior, mut by_group, mut by_start) =
        (Adjoint::new(n), Moments::new(n), k.each(Moments::new(n)));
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
            sensor.set_mode(mode);
            for group in each.indices(0) {
                let (prob, merged) = (gap.predict(&start, mode, group, &mut prior), &end.states[mode]);
                if observed {
                    sensor.find_peak(&prior, &mut work.tilt, &mut updated);
                    let visit = Visit { prob, prior: &prior, updated: &updated, merged, cost, ratio: None };
                    undo_update(&visit, &at_end[mode], &mut at_prior, &mut sensor, &mut work);
                } else {
                    at_prior.mean = at_end[mode].recentre(merged, &prior, &mut at_prior.slope);
                    at_prior.curvature.set(&at_end[mode].curvature);
                    // A blend of two steps keeps the total probability only nearly, so it was normalised.
                    at_prior.scale(cost.exp());
                }
                if group == 0 {
                    let mean = &start.states[mode].mean;
                    add_step_gradient(prob, &at_prior, mean, &gap.cross, &mut slopes.steps[mode]);
                    slopes.log_stays[mode] += prob * at_prior.mean;
                    pairs.add(cell, mode * (k.len() + 1), prob * at_prior.mean);
                    undo_step(&gap.steps[mode], &at_prior, &mut at_start[mode], &mut work.square);
                    at_start[mode].scale(gap.stays[mode]);
                    continue;
                }
                by_group.set_coefficients(&at_prior, &prior);
                for from in k.indices(0) {
                    let first = gap.first_entry(group, mode, from);
                    let (map, by_map) = (&gap.entries[first..], &mut slopes.entries[first..]);
                    by_group.undo_mapped(map, &gap.moments[from], &mut by_start[from], by_map);
                    if P::WANTED {
                        gap.sum.clear();
                        gap.sum.add_mapped(map, &gap.moments[from]);
                        pairs.add(cell, from * k.len() + mode, gap.sum.dot(&by_group));
                    }
                }
            }
        }
        sensor.end_cell(observed, pulls.get_mut(cell));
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
