//! What each gap does to the moments of the paths that switch in it.
//!
//! Even rows have one gap, whose maps are exact. Other gaps lie between two nodes of a table, and take a blend
//! of their maps. That is the exact map for a gap that is one length or the other, so it is always a law.

use super::algebra::{Id, Record};
use super::equation::{Equation, used};
use super::maps::{Grouping, Maps, RADIUS};
use crate::data::Data;
use crate::model::{Model, Parameters};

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

pub struct Crossing {
    /// The entries of each node that is used, end to end: by group, and then as [`used`] orders them.
    pub entries: Vec<f64>,
    /// Those of one node.
    pub width: usize,
    pub groups: usize,
    even: bool,
    /// Where each node's entries begin.
    places: Vec<usize>,
    equation: Equation,
    record: Record,
    maps: Vec<Id>,
}

impl Crossing {
    /// None if a gap is too long for the model, or is no length of time. The pieces must have been checked.
    pub fn new(model: &Model, data: &Data, grouping: Grouping) -> Option<Self> {
        let (equation, record) = Equation::new(model);
        let (even, groups, mut width) = (data.even_gap(), grouping.groups(), 0);
        used(model.sizes, |_| width += groups);
        let (entries, places, maps) = (vec![0.0; width], vec![0], Vec::new());
        let mut crossing =
            Self { entries, width, groups, even: even.is_some(), places, equation, record, maps };
        if let Some(gap) = even {
            crossing.places.push(0);
            crossing.add_chain(grouping, gap, &[1])?;
            return Some(crossing);
        }

        let mut wanted = Vec::new();
        for &gap in data.pieces.iter().flat_map(|piece| &data.gaps[piece.rows.start + 1..piece.rows.end]) {
            (0.0..1e15).contains(&gap).then_some(())?;
            let (node, _) = crossing.between(gap);
            wanted.resize(wanted.len().max(node + 2), false);
            wanted[node..node + 2].fill(true);
        }
        crossing.places.resize(wanted.len().max(2), 0);
        for first in 1..=NODES {
            let nodes: Vec<_> = (first..wanted.len()).step_by(NODES).filter(|&node| wanted[node]).collect();
            let chain = |node: &usize| (node - nodes[0]) / (NODES * CHAINED);
            for nodes in nodes.chunk_by(|a, b| chain(a) == chain(b)) {
                crossing.add_chain(grouping, time_of(nodes[0]), nodes)?;
            }
        }
        Some(crossing)
    }

    /// Adds `nodes`, of which the first is at `time` and the others are whole doublings of it.
    fn add_chain(&mut self, grouping: Grouping, time: f64, nodes: &[usize]) -> Option<()> {
        let before =
            (self.equation.speed * time / RADIUS).log2().ceil().max(grouping.least_doublings() as f64);
        let after = (nodes[nodes.len() - 1] - nodes[0]) / NODES;
        (before + after as f64 <= f64::from(MOST_DOUBLINGS)).then_some(())?;
        let record = &mut self.record;
        let (mut maps, mut done) = (Maps::short(record, &self.equation, grouping, time / before.exp2()), 0);
        for &node in nodes {
            let needed = before as usize + (node - nodes[0]) / NODES;
            (done..needed).for_each(|_| maps.double(record));
            (done, self.places[node]) = (needed, self.entries.len());
            for map in maps.groups(record) {
                used(self.equation.sizes, |entry| self.entries.push(record.get(map)[entry]));
                self.maps.push(map);
            }
        }
        Some(())
    }

    /// The node at or below a gap, and the share of the next.
    #[inline]
    fn between(&self, gap: f64) -> (usize, f64) {
        if self.even || gap <= 0.0 {
            return (0, f64::from(gap > 0.0));
        }
        let node = (gap.to_bits() >> SHIFT).saturating_sub(FIRST) as usize;
        (node, (gap - time_of(node)) / (time_of(node + 1) - time_of(node)))
    }

    /// Where the entries of the two nodes around a gap begin, and the share of each.
    #[inline]
    pub fn blend(&self, gap: f64) -> [(usize, f64); 2] {
        let (node, share) = self.between(gap);
        [(self.places[node], 1.0 - share), (self.places[node + 1], share)]
    }

    /// Carries a gradient in `entries` on to the parameters.
    pub fn add_gradient(&self, by_entries: &[f64], gradient: &mut Parameters) {
        let (record, mut by_entries) = (&self.record, by_entries.iter().skip(self.width));
        let mut all = record.zero_gradient();
        for &map in &self.maps {
            let own = &mut all[record.place(map)];
            used(self.equation.sizes, |entry| own[entry] += by_entries.next().unwrap_or(&0.0));
        }
        record.carry_back(&mut all);
        self.equation.add_gradient(record, &all, gradient);
    }
}
