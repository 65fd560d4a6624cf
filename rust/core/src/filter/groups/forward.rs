//! For each row: cross the gap, update every group on the sample, and merge each mode's groups.

use super::crossing::Crossing;
use super::gap::Gap;
use crate::dims::{Dim, PerMode, Shape};
use crate::error::Result;
use crate::filter::{Trace, rows};
use crate::lanes::Lane;
use crate::law::{Gaussian, LEAST_PROBABILITY, Law, log_weight};
use crate::matrix::Matrix;
use crate::quadratic::Tilt;
use crate::schedule::Task;
use crate::tape::{Sink, Table};

/// G counts the groups, the stayers too. With `ROWS`, it writes the filter's record for each row.
/// `ratios` takes the factor by which each row changed each group's weight.
pub fn run<L: Lane, S: Shape, G: Dim, const ROWS: bool>(
    task: &Task<L, S>,
    crossing: &Crossing,
    trace: &mut Trace<L>,
    ratios: &mut Table<L>,
    sink: &mut Sink,
) -> Result<()> {
    outlined!(L, pass::<L, S, G, ROWS>(task, crossing, trace, ratios, sink))
}

#[inline(always)]
fn pass<L: Lane, S: Shape, G: Dim, const ROWS: bool>(
    task: &Task<L, S>,
    crossing: &Crossing,
    trace: &mut Trace<L>,
    ratios: &mut Table<L>,
    sink: &mut Sink,
) -> Result<()> {
    let Task { shape, model, tape, watch, .. } = *task;
    let (n, k, each) = (shape.n(), shape.k(), G::new(1 + crossing.groups));
    let (mut gap, mut sensor) = (Gap::new(task, crossing, false)?, crossing.sensor(task));
    let (mut law, mut prior, mut tilt) = (Law::new(shape), Gaussian::new(n), Tilt::new(n));
    let (mut groups, mut weights) = (k.each(each.each(prior.clone())), Matrix::<L, _, _>::zeros(k, each));
    let (mut factors, mut costs) = (weights.clone(), weights.clone());
    let (mut predicted, mut record) = (Law::new(shape), rows::Record::new(shape, model));
    let mut log_likelihood = L::zero();

    gap.enter(0, None);
    gap.read_initial(&mut law);
    for cell in 0..tape.cells {
        watch.tick(cell)?;
        gap.enter(cell, None);
        gap.begin(&mut law);
        // Each stage goes through all the groups, so that one's divisions need not wait for another's.
        for mode in k.indices(0) {
            for group in each.indices(0) {
                weights[(mode, group)] = gap.predict(&law, mode, group, &mut prior);
                groups[mode][group].set(&prior);
            }
        }
        if ROWS {
            merge::<L, S, G>(&mut predicted, each, &weights, &groups);
        }
        let (observed, mut least) = (sensor.read(tape.sample(cell)), L::splat(f64::INFINITY));
        for mode in k.indices(0) {
            sensor.set_mode(mode);
            for group in each.indices(0) {
                prior.set(&groups[mode][group]);
                (factors[(mode, group)], costs[(mode, group)]) = if observed {
                    sensor.update(&prior, &mut tilt, &mut groups[mode][group])
                } else {
                    (L::one(), L::zero())
                };
                least = least.min(costs[(mode, group)]);
            }
        }
        for mode in k.indices(0) {
            for group in each.indices(0) {
                factors[(mode, group)] *= log_weight(costs[(mode, group)], least).exp();
                weights[(mode, group)] *= factors[(mode, group)];
            }
        }
        let total = merge::<L, S, G>(&mut law, each, &weights, &groups);
        let cost = least - total.ln();
        factors.scale(total.recip());
        factors.write(ratios.get_mut(cell));
        log_likelihood -= tape.in_core(cell) * cost;
        trace.costs.get_mut(cell)[0] = cost;
        law.write(trace.laws.get_mut(cell));
        if ROWS {
            sink.put_row(tape, cell, record.of(&law.probs, &law, &predicted, cost));
        }
    }
    trace.log_likelihood = log_likelihood;
    Ok(())
}

/// Makes `law` that of the weighted groups, and returns their total weight.
#[inline(always)]
fn merge<L: Lane, S: Shape, G: Dim>(
    law: &mut Law<L, S>,
    each: G,
    weights: &Matrix<L, S::K, G>,
    groups: &PerMode<S, G::Each<Gaussian<L, S::N>>>,
) -> L {
    let mut all = L::zero();
    for mode in law.probs.row_indices(0) {
        let (own, mut total) = (&weights.flat()[mode * each.len()..][..each.len()], L::zero());
        for group in each.indices(0) {
            total += own[group];
        }
        law.states[mode].set_weighted(own, total.recip(), groups[mode].as_ref());
        law.probs[mode] = total;
        all += total;
    }
    let share = all.recip();
    for mode in law.probs.row_indices(0) {
        law.probs[mode] = L::splat(LEAST_PROBABILITY).max(share * law.probs[mode]);
    }
    all
}
