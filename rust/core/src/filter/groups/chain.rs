//! The modes at the rows given all the samples, as a Markov chain.
//!
//! The probability of a set of paths is the slope of the log-likelihood in the logarithm of their weight. So the
//! reverse pass gives it for each pair of modes at the ends of a gap, with no variational family to confine it.

use super::crossing::Crossing;
use super::reverse::Pairs;
use super::{forward, reverse};
use crate::dims::{Dim, Dynamic, Shape};
use crate::error::Result;
use crate::filter::Trace;
use crate::lanes::Lane;
use crate::law::LEAST_PROBABILITY;
use crate::model::Sizes;
use crate::posterior::Detail;
use crate::schedule::{Job, Output, Tally, Task};
use crate::tape::{Sink, Table};

pub struct Chain<'a>(pub &'a Crossing<'a>);

impl<L: Lane> Pairs<L> for Table<'_, L> {
    const WANTED: bool = true;
    #[inline(always)]
    fn add(&mut self, cell: usize, pair: usize, probability: L) {
        self.get_mut(cell)[pair] += probability;
    }
}

impl Job for Chain<'_> {
    const LOOKS_AHEAD: bool = true;

    fn output(&self, sizes: Sizes) -> Output {
        Detail::ModeChain.output(sizes)
    }

    fn memory(&self, sizes: Sizes) -> usize {
        Trace::<f64>::width(sizes) + sizes.modes * sizes.modes + self.0.gaussians(sizes)
    }

    fn run<L: Lane, S: Shape>(
        &self,
        task: &Task<L, S>,
        mut memory: &mut [L],
        sink: &mut Sink,
    ) -> Result<Tally> {
        let (tape, k) = (task.tape, task.shape.k().len());
        let mut trace = Trace::empty(task, &mut memory);
        let mut ratios = Table::carve(&mut memory, tape.cells, self.0.gaussians(task.model.sizes));
        let (mut pairs, mut none) =
            (Table::carve(&mut memory, tape.cells, k * k), Table::carve(&mut memory, 0, 0));
        forward::run::<L, S, Dynamic, false>(task, self.0, &mut trace, &mut ratios, sink)?;
        outlined!(L, {
            for cell in 0..tape.cells {
                pairs.get_mut(cell).fill(L::zero());
            }
        });
        outlined!(
            L,
            reverse::pass::<L, S, Dynamic, _>(task, self.0, &trace, &ratios, &mut none, &mut pairs)
        )?;
        outlined!(L, {
            let mut record = vec![L::zero(); 2 + k + k * k];
            for cell in 0..tape.cells - 1 {
                // A row's mode stands for half of the gap on either side.
                record[1] = tape.node_length(cell);
                let (probs, jumps) = record[2..].split_at_mut(k);
                for (from, row) in jumps.chunks_exact_mut(k).enumerate() {
                    // The filter is approximate, so a slope can fall a little below 0.
                    for to in 0..k {
                        row[to] = L::splat(LEAST_PROBABILITY).max(pairs.get(cell + 1)[from * k + to]);
                    }
                    probs[from] = normalise(row);
                }
                normalise(probs);
                // Neighbouring windows must agree on these too.
                trace.laws.get_mut(cell)[..k].copy_from_slice(probs);
                sink.put_cell(tape, cell, &mut record);
            }
        });
        Ok(Tally::new(tape, &[trace.log_likelihood], &trace.laws, None))
    }
}

/// Returns the total that it divided by.
#[inline(always)]
fn normalise<L: Lane>(weights: &mut [L]) -> L {
    let mut total = L::zero();
    for &weight in &*weights {
        total += weight;
    }
    for weight in weights {
        *weight = *weight / total;
    }
    total
}
