//! What each gap does to the moments of the paths that switch in it.
//!
//! Even rows have one gap, whose maps are exact. Other gaps lie between two nodes of a table, and take a blend
//! of their maps. That is the exact map for a gap that is one length or the other, so it is always a law.

use std::sync::Arc;

use super::algebra::{Id, Record};
use super::equation::{Equation, count, pattern, used};
use super::maps::{Grouping, Maps, RADIUS};
use super::variants::{self, Experiment, Fields};
use crate::data::{Data, Piece};
use crate::dims::Shape;
use crate::lanes::Lane;
use crate::model::{Model, Parameters, Sizes};
use crate::observation::Sensor;
use crate::schedule::{Sums, Task};

/// Each doubles the rounding error, which this many leave under 1e-5.
const MOST_DOUBLINGS: i32 = 36;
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
    /// The entries of each node that is used, end to end: by group, and then as [`used`] orders them. Those of
    /// no time at all come first.
    pub entries: Vec<f64>,
    /// Those of one node.
    pub width: usize,
    pub groups: usize,
    /// The variants, end to end.
    pub records: Vec<f64>,
    pub of_rows: &'a [u32],
    pub summing_axes: usize,
    readouts: &'a [f64],
    pieces: &'a [Piece],
    even: bool,
    tables: Vec<Nodes>,
}

/// One variant's nodes.
struct Nodes {
    /// Where each node's entries begin.
    places: Vec<usize>,
    gates: Vec<f64>,
    equation: Equation,
    /// It holds only the equation, and each chain starts from a copy.
    record: Record,
    chains: Vec<Chain>,
}

/// Nodes that share one series.
struct Chain {
    record: Record,
    /// Where each node's entries begin, and the map of each of its groups.
    nodes: Vec<(usize, Vec<Id>)>,
}

impl<'a> Crossing<'a> {
    /// None if a gap is too long for the model, or is no length of time. The pieces must have been checked.
    pub fn new(
        model: &Model,
        data: &Data<'a>,
        grouping: Grouping,
        experiment: Experiment<'a>,
    ) -> Option<Self> {
        let Experiment { of_rows, variants, readouts, summing_axes, zeros_held } = experiment;
        let records = if variants.is_empty() { variants::only(model) } else { variants.to_vec() };
        let (fields, even, groups, mut width) =
            (Fields::of(model.sizes), data.even_gap(), grouping.groups(), 0);
        used(model.sizes, |_| width += groups);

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
        let (mut entries, mut tables) = (vec![0.0; width], Vec::new());
        let applied: Vec<_> =
            records.chunks(fields.law.end).map(|own| variants::applied(model, own)).collect();
        let pattern = Arc::new(pattern(model.sizes, &applied, zeros_held));
        for ((own, wanted), p) in records.chunks(fields.law.end).zip(wanted).zip(&applied) {
            let (equation, record) = Equation::new(model.sizes, p, pattern.clone());
            let (places, gates) = (vec![0; wanted.len()], own[fields.gates.clone()].to_vec());
            let mut table = Nodes { places, gates, equation, record, chains: Vec::new() };
            if let Some(gap) = even {
                table.add_chain(grouping, gap, &[1], &mut entries)?;
            }
            for first in 1..=NODES {
                let nodes: Vec<_> =
                    (first..wanted.len()).step_by(NODES).filter(|&node| wanted[node]).collect();
                let chain = |node: &usize| (node - nodes[0]) / (NODES * CHAINED);
                for nodes in nodes.chunk_by(|a, b| chain(a) == chain(b)) {
                    table.add_chain(grouping, time_of(nodes[0]), nodes, &mut entries)?;
                }
            }
            tables.push(table);
        }
        let (pieces, even) = (data.pieces, even.is_some());
        Some(Self { entries, width, groups, records, of_rows, summing_axes, readouts, pieces, even, tables })
    }

    /// Those that meet each sample.
    pub fn gaussians(&self, sizes: Sizes) -> usize {
        sizes.modes * (1 + self.groups)
    }

    /// Where the entries of the two nodes around a gap begin, and the share of each.
    #[inline]
    fn blend(&self, variant: usize, gap: f64) -> [(usize, f64); 2] {
        let ((node, share), places) = (between(self.even, gap), &self.tables[variant].places);
        [(places[node], 1.0 - share), (places[node + 1], share)]
    }

    /// Sets `entries` and `record`, whose last axis is the lane, to those of each lane's variant and gap. Like its
    /// adjoint it is compiled on its own, since iterators are not inlined into a kernel.
    #[inline(never)]
    pub fn gather(&self, variants: &[f64], gaps: &[f64], entries: &mut [f64], record: &mut [f64]) {
        let (lanes, width) = (gaps.len(), record.len() / gaps.len());
        for lane in 0..lanes {
            let [(below, first), (above, second)] = self.blend(variants[lane] as usize, gaps[lane]);
            let (below, above) = (&self.entries[below..][..self.width], &self.entries[above..][..self.width]);
            for i in 0..self.width {
                entries[i * lanes + lane] = first * below[i] + second * above[i];
            }
            for i in 0..width {
                record[i * lanes + lane] = self.records[variants[lane] as usize * width + i];
            }
        }
    }

    /// The adjoint of [`Self::gather`], which moves each window's gradients into its block's `totals`. A node's
    /// slot is where its entries begin, and the variants' slots follow them all.
    #[inline(never)]
    pub fn scatter(
        &self,
        blocks: &[usize],
        variants: &[f64],
        gaps: &[f64],
        entries: &mut [f64],
        record: &mut [f64],
        totals: &mut Sums,
    ) {
        let lanes = gaps.len();
        let mut add = |slot: usize, lane: usize, share: f64, slopes: &[f64]| {
            for (i, total) in totals.at(slot, blocks[lane], slopes.len() / lanes).iter_mut().enumerate() {
                *total += share * slopes[i * lanes + lane];
            }
        };
        for lane in 0..blocks.len() {
            for (place, share) in self.blend(variants[lane] as usize, gaps[lane]) {
                if place > 0 && share > 0.0 {
                    add(place, lane, share, entries);
                }
            }
            if !record.is_empty() {
                add(self.entries.len() + variants[lane] as usize, lane, 1.0, record);
            }
        }
        entries.fill(0.0);
        record.fill(0.0);
    }

    /// Those of each lane's piece; empty if pieces have none.
    pub fn readouts<L: Lane, S>(&self, task: &Task<L, S>) -> Vec<L> {
        let width = self.readouts.len() / self.pieces.len();
        let mut own = vec![L::one(); width];
        for (lane, (first, _)) in task.tape.rows().enumerate().filter(|_| width > 0) {
            let piece = self.pieces.partition_point(|piece| piece.rows.end <= first);
            own.iter_mut()
                .zip(&self.readouts[piece * width..])
                .for_each(|(own, &x)| own.lanes_mut()[lane] = x);
        }
        own
    }

    #[inline(always)]
    pub fn sensor<L: Lane, S: Shape>(&self, task: &Task<L, S>) -> Sensor<L, S> {
        let mut sensor = Sensor::new(task.shape, task.model);
        sensor.set_own(&self.readouts(task));
        sensor
    }

    /// Carries each block's `totals` on to its gradient, with a block in each lane. Returns the gradients in the
    /// variants that were given.
    pub fn add_gradient<L: Lane>(&self, model: &Model, totals: &Sums, gradient: &mut Parameters) -> Sums {
        let (mut by_records, width) = (Sums::default(), self.records.len() / self.tables.len());
        let (mut all, mut by_applied) = (Vec::new(), model.parameters.zeroed::<f64>());
        for (variant, (table, own)) in self.tables.iter().zip(self.records.chunks(width)).enumerate() {
            let (slot, sources) = (self.entries.len() + variant, table.equation.sources(&table.record));
            for block in totals.blocks(slot) {
                by_records
                    .at(variant, block, width)
                    .copy_from_slice(totals.get(slot, block).unwrap_or_default());
            }
            for chain in &table.chains {
                let mut blocks: Vec<_> = chain.nodes.iter().flat_map(|node| totals.blocks(node.0)).collect();
                blocks.sort_unstable();
                blocks.dedup();
                for batch in blocks.chunks(L::WIDTH) {
                    table.carry_back::<L>(chain, totals, batch, &mut all);
                    for (lane, &block) in batch.iter().enumerate() {
                        let mut arrays = by_applied.arrays_mut();
                        arrays.iter_mut().for_each(|array| array.fill(0.0));
                        for &[place, array, index] in &sources {
                            arrays[array][index] += all[place].lanes()[lane] / 2.0;
                        }
                        let by_own = by_records.at(variant, block, width);
                        variants::undo_applied(model, own, &by_applied, by_own, gradient, block);
                    }
                }
            }
        }
        if self.of_rows.is_empty() {
            for ([_, block], by_own) in std::mem::take(&mut by_records).iter() {
                variants::undo_only(model.sizes, by_own, gradient, block);
            }
        }
        by_records
    }
}

impl Nodes {
    /// Adds `nodes`, of which the first is at `time` and the others are whole doublings of it.
    fn add_chain(
        &mut self,
        grouping: Grouping,
        time: f64,
        nodes: &[usize],
        entries: &mut Vec<f64>,
    ) -> Option<()> {
        let before =
            (self.equation.speed * time / RADIUS).log2().ceil().max(grouping.least_doublings() as f64);
        let after = (nodes[nodes.len() - 1] - nodes[0]) / NODES;
        (before + after as f64 <= f64::from(MOST_DOUBLINGS)).then_some(())?;
        let (mut record, mut added) = (self.record.clone(), Vec::new());
        let (mut maps, mut done) =
            (Maps::short(&mut record, &self.equation, grouping, time / before.exp2()), 0);
        for &node in nodes {
            let needed = before as usize + (node - nodes[0]) / NODES;
            (done..needed).for_each(|_| maps.double(&mut record));
            (done, self.places[node]) = (needed, entries.len());
            let groups = maps.groups(&mut record);
            for &map in &groups {
                used(self.equation.sizes, |entry| entries.push(self.gate(entry) * record.get(map, entry)));
            }
            added.push((self.places[node], groups));
        }
        self.chains.push(Chain { record, nodes: added });
        Some(())
    }

    /// Sets `all` to the gradient in every matrix of a chain, with one of `blocks` in each lane.
    fn carry_back<L: Lane>(&self, chain: &Chain, totals: &Sums, blocks: &[usize], all: &mut Vec<L>) {
        all.clear();
        all.resize(chain.record.len(), L::zero());
        for (first, maps) in &chain.nodes {
            for (lane, &block) in blocks.iter().enumerate() {
                let Some(slopes) = totals.get(*first, block) else { continue };
                let mut slopes = slopes.iter();
                for &map in maps {
                    used(self.equation.sizes, |entry| {
                        if let (Some(slope), Some(place)) = (slopes.next(), chain.record.place(map, entry)) {
                            all[place].lanes_mut()[lane] += self.gate(entry) * slope;
                        }
                    });
                }
            }
        }
        outlined!(L, chain.record.carry_back(all));
    }

    /// That of the mode which an entry of a map leads to.
    fn gate(&self, entry: usize) -> f64 {
        self.gates[entry / (self.gates.len() * count(self.equation.sizes.dimensions).pow(2))]
    }
}
