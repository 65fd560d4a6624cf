//! What each gap does to the moments of the paths that switch in it.
//!
//! Even rows have one gap, whose maps are exact. Other gaps lie between two nodes of a table, and take a blend
//! of their maps. That is the exact map for a gap that is one length or the other, so it is always a law.

use super::equation::Wiring;
use super::maps::Grouping;
use super::nodes::{Layout, Nodes};
use super::variants::{self, Experiment, Fields};
use crate::data::{Data, Piece};
use crate::lanes::{Isa, Lane, MOST_LANES};
use crate::model::Model;
use crate::schedule::{Ledger, Report, Task};

/// Nodes up to this many doublings apart share one series. From a far shorter gap, rounding would show.
const CHAINED: usize = 8;
/// Nodes to a doubling of the gap, as a power of two. A blend is then off by 5e-4 at most.
const NODE_BITS: u32 = 4;
const NODES: usize = 1 << NODE_BITS;
/// In typical gaps. A shorter one blends this with no time at all.
const SHORTEST: f64 = 1.0 / (1 << 20) as f64;

/// Nodes count the leading bits of a float, from 1 at `SHORTEST`. Node 0 is no time at all.
const SHIFT: u32 = f64::MANTISSA_DIGITS - 1 - NODE_BITS;
const FIRST: u64 = (SHORTEST.to_bits() >> SHIFT) - 1;

fn time_of(node: usize) -> f64 {
    if node == 0 { 0.0 } else { f64::from_bits((FIRST + node as u64) << SHIFT) }
}

/// The node at or below a gap, and the share of the next.
#[inline]
fn between(even: bool, gap: f64) -> (usize, f64) {
    if even || gap <= 0.0 {
        return (0, f64::from(gap > 0.0));
    }
    let node = (gap.to_bits() >> SHIFT).saturating_sub(FIRST) as usize;
    (node, (gap - time_of(node)) / (time_of(node + 1) - time_of(node)))
}

pub struct Crossing<'a> {
    /// The entries of each slot's node, end to end.
    entries: Vec<f64>,
    pub layout: Layout<'a>,
    pub groups: usize,
    /// The variants, end to end. Their slots follow those of the nodes.
    records: Vec<f64>,
    pub experiment: Experiment<'a>,
    pieces: &'a [Piece],
    even: bool,
    tables: Vec<Nodes>,
}

impl<'a> Crossing<'a> {
    /// None if a gap is too long for the model, or is no length of time. The pieces must have been checked.
    pub fn new(
        model: &Model,
        data: &Data<'a>,
        grouping: Grouping<'a>,
        experiment: Experiment<'a>,
    ) -> Option<Self> {
        let Experiment { of_rows, variants, .. } = experiment;
        let records = if variants.is_empty() { variants::only(model) } else { variants.to_vec() };
        let (fields, even, groups) = (Fields::of(model.sizes), data.even_gap(), grouping.groups());

        let mut wanted = vec![vec![false; 2]; records.len() / fields.law.end];
        for row in data
            .pieces
            .iter()
            .filter(|_| even.is_none())
            .flat_map(|piece| piece.rows.start + 1..piece.rows.end)
        {
            (0.0..1e15).contains(&data.gaps[row]).then_some(())?;
            let (node, _) = between(false, data.gaps[row]);
            let wanted = &mut wanted[of_rows.get(row).map_or(0, |&own| own as usize)];
            wanted.resize(wanted.len().max(node + 2), false);
            wanted[node..node + 2].fill(true);
        }
        let applied: Vec<_> =
            records.chunks(fields.law.end).map(|own| variants::applied(model, own)).collect();
        let layout = Layout::new(model.sizes, grouping, Wiring::new(model.sizes, &applied, &experiment));
        let (mut entries, mut tables) = (vec![0.0; layout.entries.len()], Vec::new());
        for (wanted, p) in wanted.into_iter().zip(&applied) {
            let mut table = Nodes::new(model.sizes, p, &layout, wanted.len());
            if let Some(gap) = even {
                table.add_chain(&layout, gap, &[(1, 0)], &mut entries)?;
            }
            for first in 1..=NODES {
                let nodes: Vec<_> =
                    (first..wanted.len()).step_by(NODES).filter(|&node| wanted[node]).collect();
                let chain = |node: &usize| (node - nodes[0]) / (NODES * CHAINED);
                for nodes in nodes.chunk_by(|a, b| chain(a) == chain(b)) {
                    let doubled: Vec<_> =
                        nodes.iter().map(|&node| (node, (node - nodes[0]) / NODES)).collect();
                    table.add_chain(&layout, time_of(nodes[0]), &doubled, &mut entries)?;
                }
            }
            tables.push(table);
        }
        let (pieces, even) = (data.pieces, even.is_some());
        Some(Self { entries, layout, groups, records, experiment, pieces, even, tables })
    }

    /// Returns the slots of the two nodes around a gap, and the share of each.
    #[inline(always)]
    fn blend(&self, variant: f64, gap: f64) -> [(usize, f64); 2] {
        let ((node, share), slots) = (between(self.even, gap), &self.tables[variant as usize].slots);
        [(slots[node], 1.0 - share), (slots[node + 1], share)]
    }

    fn record_slot(&self, variant: usize) -> usize {
        self.entries.len() / self.layout.entries.len() + variant
    }

    /// Sets `maps` to those of each lane's variant and gap. Entries that are always 0 are left alone.
    #[inline(never)]
    pub fn gather<L: Lane>(&self, variants: &L, gaps: &L, maps: &mut [L]) {
        outlined!(L, {
            let width = self.layout.entries.len();
            let (mut nodes, mut shares) = ([[&self.entries[..width]; MOST_LANES]; 2], [L::zero(); 2]);
            for lane in 0..L::WIDTH {
                let blend = self.blend(variants.lanes()[lane], gaps.lanes()[lane]);
                for side in 0..2 {
                    nodes[side][lane] = &self.entries[blend[side].0 * width..][..width];
                    shares[side].lanes_mut()[lane] = blend[side].1;
                }
            }
            for i in 0..width {
                let mut ends = [L::zero(); 2];
                for side in 0..2 {
                    for lane in 0..L::WIDTH {
                        // SAFETY: every node has `width` entries.
                        ends[side].lanes_mut()[lane] = unsafe { *nodes[side][lane].get_unchecked(i) };
                    }
                }
                maps[self.layout.entries[i].target] = shares[0].mul_add(ends[0], shares[1] * ends[1]);
            }
            for &[target, first] in &self.layout.copies {
                maps[target] = maps[first];
            }
        })
    }

    /// The adjoint of [`Self::gather`], which moves `by_maps` into the ledger of each window's owner.
    #[inline(never)]
    pub fn scatter<L: Lane>(&self, variants: &L, gaps: &L, by_maps: &mut [L], books: &mut Books) {
        outlined!(L, {
            let width = self.layout.entries.len();
            books.turned.resize(L::WIDTH * width, 0.0);
            for i in 0..width {
                let slope = std::mem::replace(&mut by_maps[self.layout.entries[i].target], L::zero());
                for lane in 0..L::WIDTH {
                    // SAFETY: it was just given this many entries.
                    unsafe { *books.turned.get_unchecked_mut(lane * width + i) = slope.lanes()[lane] };
                }
            }
            for lane in 0..books.owners.len() {
                let (ledger, slopes) =
                    (&mut books.ledgers[books.owners[lane]], &books.turned[lane * width..][..width]);
                for (slot, share) in self.blend(variants.lanes()[lane], gaps.lanes()[lane]) {
                    if slot > 0 && share > 0.0 {
                        let sums = &mut ledger.at(slot, width)[..width];
                        for i in 0..width {
                            sums[i] += share * slopes[i];
                        }
                    }
                }
            }
        })
    }

    /// Sets `record`, whose last axis is the lane, to that of each lane's variant.
    pub fn gather_record(&self, variants: &[f64], record: &mut [f64]) {
        let width = record.len() / variants.len();
        for (lane, &variant) in variants.iter().enumerate() {
            for (i, &value) in self.records[variant as usize * width..][..width].iter().enumerate() {
                record[i * variants.len() + lane] = value;
            }
        }
    }

    /// The adjoint of [`Self::gather_record`], which moves `by_record` into the ledgers.
    pub fn scatter_record(&self, variants: &[f64], by_record: &mut [f64], books: &mut Books) {
        for (lane, &owner) in books.owners.iter().enumerate() {
            let slot = self.record_slot(variants[lane] as usize);
            for (i, sum) in
                books.ledgers[owner].at(slot, by_record.len() / variants.len()).iter_mut().enumerate()
            {
                *sum += by_record[i * variants.len() + lane];
            }
        }
        by_record.fill(0.0);
    }

    /// Those of each lane's piece; empty if pieces have none.
    pub fn readouts<L: Lane, S>(&self, task: &Task<L, S>) -> Vec<L> {
        let width = self.experiment.readouts.len() / self.pieces.len();
        let mut own = vec![L::one(); width];
        for (lane, window) in task.tape.windows.iter().enumerate().filter(|_| width > 0) {
            let piece = self.pieces.partition_point(|piece| piece.rows.end <= window.rows.start);
            own.iter_mut()
                .zip(&self.experiment.readouts[piece * width..])
                .for_each(|(own, &x)| own.lanes_mut()[lane] = x);
        }
        own
    }

    /// Carries each block's ledger on to its gradient in the parameters, and in the variants if they were given.
    pub fn add_gradient(&self, model: &Model, isa: Isa, report: &mut Report) {
        let Some(gradient) = &mut report.scores.gradient else { return };
        let (width, wiring) = (self.records.len() / self.tables.len(), &self.layout.wiring);
        let (mut by_applied, mut by_record) = (model.parameters.zeroed(), Vec::new());
        for (variant, (table, own)) in self.tables.iter().zip(self.records.chunks(width)).enumerate() {
            let slot = self.record_slot(variant);
            let (blocks, ledgers): (Vec<_>, Vec<_>) =
                report.ledgers.iter().enumerate().filter(|(_, ledger)| ledger.get(slot).is_some()).unzip();
            let isa = if blocks.len() > 1 { isa } else { Isa::Scalar };
            let slopes = with_lanes!(isa, L => table.gradients::<L>(&self.layout, &ledgers));
            let applied = variants::applied(model, own);
            for (&block, slopes) in blocks.iter().zip(slopes.chunks(wiring.parameters.len())) {
                report.ledgers[block].get(slot).unwrap_or_default().clone_into(&mut by_record);
                wiring.set_gradient(&applied, slopes, &mut by_applied);
                variants::undo_applied(model, own, &by_applied, &mut by_record, gradient, block);
                if self.experiment.of_rows.is_empty() {
                    variants::undo_only(model.sizes, &by_record, gradient, block);
                } else {
                    report.visits.push([variant, block]);
                    report.by_variant.extend(&by_record);
                }
            }
        }
    }
}

/// The ledgers of a tape's windows. Those of one block all write in the ledger of the first.
pub struct Books {
    pub ledgers: Vec<Ledger>,
    owners: Vec<usize>,
    /// Room for a gradient in the maps, lane by lane.
    turned: Vec<f64>,
}

impl Books {
    pub fn new(blocks: &[usize]) -> Self {
        let owners = blocks.iter().map(|block| blocks.iter().take_while(|other| *other != block).count());
        Self { ledgers: vec![Ledger::default(); blocks.len()], owners: owners.collect(), turned: Vec::new() }
    }
}
