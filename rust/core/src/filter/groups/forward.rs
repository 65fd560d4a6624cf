//! For each row: cross the gap, update every group on the sample, and merge each mode's groups.
//!
//! Each stage goes through all the groups, so that one's divisions need not wait for another's. Groups go by the
//! mode that they end in, with the paths that stayed first, and each is a record of [`Gaussian::pack`].

use super::History;
use super::equation::count;
use super::gap::Gap;
use super::meeting::Meeting;
use super::moments::{Moments, pair_entries};
use super::sharpen::sharpen;
use crate::dims::{Dim, Dynamic, PerMode, Shape};
use crate::error::Result;
use crate::filter::rows::Record;
use crate::lanes::Lane;
use crate::law::{Gaussian, LEAST_PROBABILITY, Law, log_weight};
use crate::matrix::{Square, Vector};
use crate::schedule::Task;
use crate::tape::Sink;

struct Work<L: Lane, N: Dim> {
    state: Gaussian<L, N>,
    moments: [Moments<L, N>; 2],
    cross: Square<L, N>,
    origin: Vector<L, N>,
}

impl<L: Lane, N: Dim> Work<L, N> {
    #[inline(always)]
    fn new(n: N) -> Self {
        let moments = [Moments::new(n), Moments::new(n)];
        Self { state: Gaussian::new(n), moments, cross: Square::square(n), origin: Vector::vector(n) }
    }
}

/// G counts the groups of a mode, the stayers too.
pub fn run<L: Lane, S: Shape, G: Dim>(
    task: &Task<L, S>,
    gap: &mut Gap<L, S>,
    meeting: &mut Meeting<L, S>,
    history: &mut History<L>,
) -> Result<()> {
    outlined!(L, pass::<L, S, G>(task, gap, meeting, history))
}

#[inline(always)]
fn pass<L: Lane, S: Shape, G: Dim>(
    task: &Task<L, S>,
    gap: &mut Gap<L, S>,
    meeting: &mut Meeting<L, S>,
    history: &mut History<L>,
) -> Result<()> {
    let Task { shape, model, tape, watch, .. } = *task;
    let (n, k, each) = (shape.n(), shape.k(), G::new(1 + gap.crossing.groups));
    let (groups, width) = (k.len() * each.len(), count(n.len()));
    let (mut law, mut moments, mut work) = (Law::new(shape), k.each(Moments::new(n)), Work::new(n));
    let (mut updated, mut log_likelihood) = (vec![L::zero(); groups * width], L::zero());
    let updated = &mut updated[..groups * width];

    gap.enter(0, None);
    gap.read_initial(&mut law);
    for cell in 0..tape.cells - 1 {
        watch.tick(cell)?;
        gap.enter(cell, None);
        let [priors, factors, notes, sharpened] = history.groups_mut(cell, groups, width);
        predict(gap, each, &mut law, &mut moments, priors, &mut work);
        let (least, constant) = meeting.update(each, tape.sample(cell), priors, notes, factors, updated);
        for (mode, &gate) in gap.gates.get(cell).iter().enumerate() {
            for factor in &mut factors[mode * each.len()..][..each.len()] {
                *factor *= gate;
            }
        }
        for group in 0..groups {
            factors[group] *= log_weight(updated[group * width], least).exp();
            updated[group * width] = priors[group * width] * factors[group];
        }
        if !S::N::SINGLE && !sharpened.is_empty() {
            sharpen(shape, &tape.sample(cell)[..model.sizes.channels], updated, sharpened);
        }
        let (total, share) = merge(each, updated, &mut law, &mut work);
        let cost = least + constant - total.ln();
        factors[groups] = share;
        log_likelihood -= tape.in_core(cell) * cost;
        history.trace.costs.get_mut(cell)[0] = cost;
        law.write(history.trace.laws.get_mut(cell));
    }
    // The last cell only pads the tape.
    law.write(history.trace.laws.get_mut(tape.cells - 1));
    history.trace.log_likelihood = log_likelihood;
    Ok(())
}

/// Takes the law at one row to the groups at the next, before their sample.
#[inline(always)]
fn predict<L: Lane, S: Shape, G: Dim>(
    gap: &Gap<L, S>,
    each: G,
    law: &mut Law<L, S>,
    moments: &mut PerMode<S, Moments<L, S::N>>,
    priors: &mut [L],
    work: &mut Work<L, S::N>,
) {
    scratch!(Work { state, moments: [sum, floor], cross, .. } = *work, S::N::FIXED => Work::new(work.origin.height()));
    let (k, width, pair) = (law.probs.rows(), count(cross.rows()), pair_entries(cross.rows()));
    let (moments, maps) = (&mut moments.as_mut()[..k], &gap.maps[..k * (each.len() - 1) * k * pair]);
    for mode in law.probs.row_indices(0) {
        let Gaussian { mean, cov } = &mut law.states[mode];
        gap.clear_sums(mean, cov);
        moments[mode].set(law.probs[mode], &law.states[mode]);
    }
    for mode in law.probs.row_indices(0) {
        let priors = &mut priors[mode * each.len() * width..][..each.len() * width];
        gap.steps[mode].apply(&law.states[mode], state, cross);
        state.pack(law.probs[mode] * gap.stays[mode], priors);
        // A group that no path reaches takes the law of the stayers, so that it has one.
        floor.set(L::splat(LEAST_PROBABILITY), state);
        for group in each.indices(1) {
            let maps = &maps[(mode * (each.len() - 1) + group - 1) * k * pair..][..k * pair];
            sum.copy(floor);
            for from in law.probs.row_indices(0) {
                // SAFETY: `maps` has a pair's entries for each of the `k` modes.
                sum.add_mapped(unsafe { maps.get_unchecked(from * pair..(from + 1) * pair) }, &moments[from]);
            }
            let weight = sum.get(state);
            state.pack(weight, &mut priors[group * width..][..width]);
        }
    }
}

/// Makes `law` that of the weighted groups. Returns their total weight, and its reciprocal.
#[inline(always)]
fn merge<L: Lane, S: Shape, G: Dim>(
    each: G,
    groups: &[L],
    law: &mut Law<L, S>,
    work: &mut Work<L, S::N>,
) -> (L, L) {
    scratch!(Work { state, moments: [sum, _], origin, .. } = *work, S::N::FIXED => Work::new(work.origin.height()));
    let (width, mut total) = (count(origin.rows()), L::splat(-0.0));
    for mode in law.probs.row_indices(0) {
        let groups = &groups[mode * each.len() * width..][..each.len() * width];
        // Moments about the stayers' mean keep their precision, however far from 0 the state is.
        let weight = state.unpack(groups);
        origin.set(&state.mean);
        sum.set_centred(weight, &state.cov);
        for group in each.indices(1) {
            let weight = state.unpack(&groups[group * width..][..width]);
            state.mean.add_scaled(-L::one(), origin);
            sum.add(weight, state);
        }
        law.probs[mode] = sum.get(state);
        state.mean.add(origin);
        law.states[mode].set(state);
        total += law.probs[mode];
    }
    let share = total.recip();
    for mode in law.probs.row_indices(0) {
        law.probs[mode] = L::splat(LEAST_PROBABILITY).max(share * law.probs[mode]);
    }
    (total, share)
}

/// Writes the filter's record for each row.
pub fn write_rows<L: Lane, S: Shape>(
    task: &Task<L, S>,
    gap: &Gap<L, S>,
    history: &History<L>,
    sink: &mut Sink,
) {
    outlined!(L, {
        let Task { shape, model, tape, .. } = *task;
        let (mut law, mut predicted, mut work) = (Law::new(shape), Law::new(shape), Work::new(shape.n()));
        let (mut record, each) = (Record::new(shape, model), 1 + gap.crossing.groups);
        let (mut gated, width) = (history.priors.get(0).to_vec(), count(shape.n().len()));
        for cell in 0..tape.cells - 1 {
            if sink.wants_row(tape, cell) {
                let (mut priors, gates) = (history.priors.get(cell), gap.gates.get(cell));
                if !gates.is_empty() {
                    gated.copy_from_slice(priors);
                    for group in 0..gates.len() * each {
                        gated[group * width] *= gates[group / each];
                    }
                    priors = &gated;
                }
                merge(Dynamic::new(each), priors, &mut predicted, &mut work);
                law.read(history.trace.laws.get(cell));
                sink.put_row(
                    tape,
                    cell,
                    record.of(&law.probs, &law, &predicted, history.trace.costs.get(cell)[0]),
                );
            }
        }
    })
}
