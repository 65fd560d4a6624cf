//! The gradient of the log-likelihood, by carrying each mode's [`Adjoint`] back through every group.

use super::History;
use super::equation::count;
use super::gap::{Gap, Slopes};
use super::meeting::{Afters, Meeting, Met};
use super::moments::{Moments, pair_entries};
use super::sharpen::own_adjoints;
use crate::dims::{Dim, Shape};
use crate::error::Result;
use crate::filter::adjoint::{Adjoint, add_step_gradient, undo_step};
use crate::lanes::Lane;
use crate::law::{Gaussian, Law};
use crate::matrix::Square;
use crate::schedule::Task;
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

struct Work<L: Lane, N: Dim> {
    state: Gaussian<L, N>,
    adjoint: Adjoint<L, N>,
    moments: [Moments<L, N>; 3],
    square: Square<L, N>,
}

impl<L: Lane, N: Dim> Work<L, N> {
    #[inline(always)]
    fn new(n: N) -> Self {
        let moments = [Moments::new(n), Moments::new(n), Moments::new(n)];
        Self { state: Gaussian::new(n), adjoint: Adjoint::new(n), moments, square: Square::square(n) }
    }
}

/// It gathers the gradient in `slopes` and in `meeting`, and leaves that in each sample in `pulls`.
pub fn run<L: Lane, S: Shape, G: Dim, P: Pairs<L>>(
    task: &Task<L, S>,
    gap: &mut Gap<L, S>,
    meeting: &mut Meeting<L, S>,
    history: &History<L>,
    slopes: &mut Slopes<L, S>,
    pulls: &mut Table<L>,
    pairs: &mut P,
) -> Result<()> {
    outlined!(L, pass::<L, S, G, P>(task, gap, meeting, history, slopes, pulls, pairs))
}

#[inline(always)]
fn pass<L: Lane, S: Shape, G: Dim, P: Pairs<L>>(
    task: &Task<L, S>,
    gap: &mut Gap<L, S>,
    meeting: &mut Meeting<L, S>,
    history: &History<L>,
    slopes: &mut Slopes<L, S>,
    pulls: &mut Table<L>,
    pairs: &mut P,
) -> Result<()> {
    let Task { shape, tape, watch, .. } = *task;
    let (n, k, each) = (shape.n(), shape.k(), G::new(1 + gap.crossing.groups));
    let (groups, width, pair) = (k.len() * each.len(), count(n.len()), pair_entries(n.len()));
    let (mut start, mut at_modes) = (Law::new(shape), k.each(Adjoint::new(n)));
    let (mut at_groups, switched) = (vec![Adjoint::new(n); groups], groups - k.len());
    let at_groups = &mut at_groups[..groups];
    let (mut work, sharpens) = (Work::new(n), !S::N::SINGLE && !history.sharpened.get(0).is_empty());
    let mut owns = vec![Adjoint::new(n); if sharpens { groups } else { 0 }];
    let mut states = [Gaussian::new(n), Gaussian::new(n)];

    start.read(history.trace.laws.get(tape.cells - 1));
    for cell in (0..tape.cells - 1).rev() {
        watch.tick(cell)?;
        gap.enter(cell, (!P::WANTED).then_some(&mut *slopes));
        scratch!(
            Work { state, adjoint: at_start, moments: [own, by_own, part], square } = work,
            S::N::FIXED => Work::new(n)
        );
        // The sample's own term, less what normalising takes back, makes B's mean 1 in the core and 0 outside.
        let mut shift = if P::WANTED { L::one() } else { tape.in_core(cell) };
        for mode in k.indices(0) {
            shift -= start.probs[mode] * at_modes[mode].mean;
        }
        for mode in k.indices(0) {
            at_modes[mode].mean += shift;
        }
        let (priors, factors, notes) = history.groups(cell, groups, width);
        let (merged, cost) = (history.trace.laws.get(cell), history.trace.costs.get(cell)[0]);
        if sharpens {
            own_adjoints::<L, S>(
                history.sharpened.get(cell),
                merged,
                at_modes.as_ref(),
                &mut owns,
                &mut states,
            );
        }
        let afters = Afters { of_modes: at_modes.as_ref(), of_groups: &owns };
        let met = Met {
            sample: tape.sample(cell),
            priors,
            factors,
            notes,
            merged,
            cost,
            gates: gap.gates.get(cell),
        };
        meeting.undo(each, &met, &afters, at_groups, (!P::WANTED).then_some(pulls.get_mut(cell)));

        if cell > 0 {
            start.read(history.trace.laws.get(cell - 1));
        } else {
            gap.read_initial(&mut start);
        }
        let (sources, by_groups) = slopes.maps.next(groups * width).split_at_mut(k.len() * width);
        for mode in k.indices(0) {
            for group in each.indices(1) {
                let index = mode * each.len() + group;
                state.unpack(&priors[index * width..][..width]);
                by_own.set_coefficients(&at_groups[index], state);
                by_own.write(&mut by_groups[(index - mode - 1) * width..]);
            }
        }
        let (maps, by_groups) = (&gap.maps[..switched * k.len() * pair], &by_groups[..switched * width]);
        for from in k.indices(0) {
            state.set(&start.states[from]);
            gap.clear_sums(&mut state.mean, &mut state.cov);
            own.set(start.probs[from], state);
            own.write(&mut sources[from * width..]);
            by_own.clear();
            for to in k.indices(0) {
                for group in each.indices(1) {
                    let index = to * (each.len() - 1) + group - 1;
                    let first = (index * k.len() + from) * pair;
                    // SAFETY: `index` is less than `switched`, and `from` than the number of modes.
                    let (map, by_group) = unsafe {
                        (
                            maps.get_unchecked(first..first + pair),
                            by_groups.get_unchecked(index * width..(index + 1) * width),
                        )
                    };
                    if P::WANTED {
                        part.clear();
                        part.add_unmapped(map, by_group);
                        pairs.add(cell, from, to, group, own.dot(part));
                        by_own.add_moments(part);
                    } else {
                        by_own.add_unmapped(map, by_group);
                    }
                }
            }
            let (prob, stayed) = (priors[from * each.len() * width], &at_groups[from * each.len()]);
            if !P::WANTED {
                square.set_product(&gap.steps[from].gain, &state.cov);
                add_step_gradient(prob, stayed, &state.mean, square, &mut slopes.steps[from]);
                slopes.log_stays[from] += prob * stayed.mean;
            }
            pairs.add(cell, from, from, 0, prob * stayed.mean);
            undo_step(&gap.steps[from], stayed, at_start, square);
            at_start.scale(gap.stays[from]);
            by_own.add_to(at_start, state);
            gap.clear_sums(&mut at_start.slope, &mut at_start.curvature);
            at_modes[from].set(at_start);
        }
        if !P::WANTED {
            slopes.maps.push(&gap.crossing.layout);
        }
    }

    let (by_probs, mut by_states) = slopes.law(gap).split_at_mut(k.len());
    for mode in k.indices(0) {
        let Adjoint { mean, slope, curvature } = &mut at_modes[mode];
        by_probs[mode] = *mean;
        slope.scale(start.probs[mode]);
        curvature.scale(start.probs[mode].half());
        by_states = curvature.write(slope.write(by_states));
    }
    Ok(())
}
