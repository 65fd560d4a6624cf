//! The modes at the rows given all the samples, as a Markov chain.
//!
//! The probability of a set of paths is the slope of the log-likelihood in the logarithm of their weight. So the
//! reverse pass gives it for each pair of modes at the ends of a gap, with no variational family to confine it.

use super::gap::{Gap, Slopes};
use super::meeting::Meeting;
use super::reverse::Pairs;
use super::{Grouping, Groups, History, forward, reverse};
use crate::dims::{Dim, Dynamic, Fixed, Shape};
use crate::error::Result;
use crate::filter::Trace;
use crate::lanes::Lane;
use crate::law::LEAST_PROBABILITY;
use crate::model::Sizes;
use crate::schedule::{Job, Output, Tally, Task};
use crate::tape::{Sink, Table};

pub struct Chain<'a> {
    pub(super) groups: &'a Groups<'a>,
    pub grouping: Grouping<'a>,
}

/// For each cell: the probability of each pair (K, K), and then that of a switch into each mode, times its lateness.
struct Gathered<'a, L> {
    table: Table<'a, L>,
    modes: usize,
    lateness: Vec<f64>,
}

impl<L: Lane> Pairs<L> for Gathered<'_, L> {
    const WANTED: bool = true;
    #[inline(always)]
    fn add(&mut self, cell: usize, from: usize, to: usize, group: usize, probability: L) {
        // The filter is approximate, so a slope can fall a little below 0.
        let (record, probability) = (self.table.get_mut(cell), L::zero().max(probability));
        record[from * self.modes + to] += probability;
        if from != to {
            record[self.modes * self.modes + to] += L::splat(self.lateness[group]) * probability;
        }
    }
}

impl Job for Chain<'_> {
    const LOOKS_AHEAD: bool = true;

    fn output(&self, Sizes { modes: k, .. }: Sizes) -> Output {
        Output::Cells(2 + k * (k + 2))
    }

    fn memory(&self, sizes: Sizes) -> usize {
        self.groups.memory(sizes) + sizes.modes * (sizes.modes + 1)
    }

    fn run<L: Lane, S: Shape>(&self, task: &Task<L, S>, memory: &mut [L], sink: &mut Sink) -> Result<Tally> {
        with_groups!(self, S, (task, memory, sink))
    }
}

impl Chain<'_> {
    fn with_groups<L: Lane, S: Shape, G: Dim>(
        &self,
        task: &Task<L, S>,
        mut memory: &mut [L],
        sink: &mut Sink,
    ) -> Result<Tally> {
        let (tape, crossing, modes) = (task.tape, &self.groups.crossing, task.shape.k().len());
        let mut gap = Gap::new(task, crossing, false, &mut memory)?;
        let mut meeting =
            Meeting::new(task.shape, task.model, self.groups.innovations.as_ref(), &crossing.readouts(task));
        let mut history = History::new(task, self.groups, true, &mut memory);
        let lateness = (0..=crossing.groups).map(|group| self.grouping.lateness(group)).collect();
        let table = Table::carve(&mut memory, tape.cells, modes * (modes + 1));
        let (mut pairs, mut none) = (Gathered { table, modes, lateness }, Table::carve(&mut memory, 0, 0));
        forward::run::<L, S, G>(task, &mut gap, &mut meeting, &mut history)?;
        outlined!(L, {
            for cell in 0..tape.cells {
                pairs.table.get_mut(cell).fill(L::zero());
            }
            // No time passes in the last cell, which the passes leave out.
            for mode in 0..modes {
                pairs.add(tape.cells - 1, mode, mode, 0, history.trace.laws.get(tape.cells - 1)[mode]);
            }
        });
        let mut slopes = Slopes::new(task, &gap);
        reverse::run::<L, S, G, _>(
            task,
            &mut gap,
            &mut meeting,
            &history,
            &mut slopes,
            &mut none,
            &mut pairs,
        )?;
        let mut trace = history.trace;
        outlined!(L, write(task, &pairs.table, &mut trace, sink));
        Ok(Tally::new(tape, &[trace.log_likelihood], &trace.laws, None))
    }
}

#[inline(always)]
fn write<L: Lane, S: Shape>(task: &Task<L, S>, pairs: &Table<L>, trace: &mut Trace<L>, sink: &mut Sink) {
    let (tape, k, least) = (task.tape, task.shape.k().len(), L::splat(LEAST_PROBABILITY));
    let mut record = vec![L::zero(); 2 + k * (k + 2)];
    for cell in 0..tape.cells - 1 {
        // A row's mode stands for half of the gap on either side.
        record[1] = tape.node_length(cell);
        let (probs, rest) = record[2..].split_at_mut(k);
        let ((jumps, late), next) = (rest.split_at_mut(k * k), pairs.get(cell + 1));
        for to in 0..k {
            let mut entering = least;
            for from in 0..k {
                jumps[from * k + to] = least.max(next[from * k + to]);
                entering += if from == to { L::zero() } else { next[from * k + to] };
            }
            late[to] = tape.length(cell + 1) * next[k * k + to] * entering.recip();
        }
        for from in 0..k {
            probs[from] = normalise(&mut jumps[from * k..][..k]);
        }
        normalise(probs);
        // Neighbouring windows must agree on these too.
        trace.laws.get_mut(cell)[..k].copy_from_slice(probs);
        sink.put_cell(tape, cell, &mut record);
    }
}

/// Returns the total that it divided by.
#[inline(always)]
fn normalise<L: Lane>(weights: &mut [L]) -> L {
    let mut total = L::zero();
    for &weight in &*weights {
        total += weight;
    }
    let share = total.recip();
    for weight in weights {
        *weight *= share;
    }
    total
}
