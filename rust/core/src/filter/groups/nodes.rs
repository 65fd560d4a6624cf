//! One variant's table of maps, at the lengths of time that are its nodes, and the way back from their gradient.

use super::algebra::{Id, Record};
use super::equation::{Equation, Wiring, count, reach};
use super::maps::{Grouping, Maps, RADIUS};
use crate::lanes::Lane;
use crate::model::{Parameters, Sizes};
use crate::schedule::Ledger;

/// Each doubles the rounding error, which this many leave under 1e-5.
const MOST_DOUBLINGS: i32 = 36;

/// An entry of a node that can be other than 0.
pub struct Entry {
    /// Its place among the kernel's maps, which go by mode at the end, group, mode at the start, and moments.
    pub target: usize,
    group: usize,
    /// Its place in its group's matrix.
    place: usize,
}

/// What the tables of all variants share.
pub struct Layout<'a> {
    pub grouping: Grouping<'a>,
    pub wiring: Wiring,
    pub entries: Vec<Entry>,
    /// Each other target that can be other than 0, with the entry's target that it equals.
    pub copies: Vec<[usize; 2]>,
    /// For each moment of each mode at the start, the entries that read it: each one's target, and the place of
    /// its result among the moments of all groups.
    pub by_source: Vec<Vec<[usize; 2]>>,
}

impl<'a> Layout<'a> {
    pub fn new(sizes: Sizes, grouping: Grouping<'a>, wiring: Wiring) -> Self {
        let (k, n, mut entries, mut target) = (sizes.modes, sizes.dimensions, Vec::new(), 0);
        let (mut by_source, mut copies) = (vec![Vec::new(); k * count(n)], Vec::new());
        let mut firsts = vec![None; wiring.pattern.kept * grouping.groups()];
        for (to, group) in (0..k).flat_map(|to| (0..grouping.groups()).map(move |group| (to, group))) {
            for (from, moment) in (0..k).flat_map(|from| (0..count(n)).map(move |moment| (from, moment))) {
                let row = (to * count(n) + moment) * k * count(n);
                for source in from * count(n)..from * count(n) + reach(n, moment) {
                    if let Some(place) = wiring.pattern.place(row + source) {
                        let first = *firsts[place * grouping.groups() + group].get_or_insert(target);
                        if first == target {
                            entries.push(Entry { target, group, place });
                        } else {
                            copies.push([target, first]);
                        }
                        by_source[source].push([first, (to * grouping.groups() + group) * count(n) + moment]);
                    }
                    target += 1;
                }
            }
        }
        Self { grouping, wiring, entries, copies, by_source }
    }
}

pub struct Nodes {
    /// Each node's number among those of all variants, which is its slot in a ledger. Slot 0 is no time at all.
    pub slots: Vec<usize>,
    equation: Equation,
    /// It holds only the equation, and each chain starts from a copy.
    record: Record,
    chains: Vec<Chain>,
}

/// Nodes that share one series.
struct Chain {
    record: Record,
    /// Each node's slot, and the map of each of its groups.
    nodes: Vec<(usize, Vec<Id>)>,
}

impl Nodes {
    /// Returns a table with room for `count` nodes.
    pub fn new(sizes: Sizes, p: &Parameters, layout: &Layout, count: usize) -> Self {
        let (equation, record) = Equation::new(sizes, p, &layout.wiring);
        Self { slots: vec![0; count], equation, record, chains: Vec::new() }
    }

    /// Adds `nodes`, each with how often it doubles `time`, and appends their entries. Returns None if one is too
    /// long for the model.
    pub fn add_chain(
        &mut self,
        layout: &Layout,
        time: f64,
        nodes: &[(usize, usize)],
        entries: &mut Vec<f64>,
    ) -> Option<()> {
        let least = layout.grouping.least_doublings() as f64;
        let before = (self.equation.speed * time / RADIUS).log2().ceil().max(least);
        (before + nodes.last()?.1 as f64 <= f64::from(MOST_DOUBLINGS)).then_some(())?;
        let (mut record, mut added, mut done) = (self.record.clone(), Vec::new(), 0);
        let mut maps = Maps::short(&mut record, &self.equation, layout.grouping, time / before.exp2());
        for &(node, doublings) in nodes {
            (done..before as usize + doublings).for_each(|_| maps.double(&mut record));
            (done, self.slots[node]) = (before as usize + doublings, entries.len() / layout.entries.len());
            let groups = maps.groups(&mut record);
            entries.extend(
                layout
                    .entries
                    .iter()
                    .map(|entry| record.entries[record.range(groups[entry.group]).start + entry.place]),
            );
            added.push((self.slots[node], groups));
        }
        self.chains.push(Chain { record, nodes: added });
        Some(())
    }

    /// Returns the gradient in the wiring's parameters, for each of `ledgers` in turn.
    ///
    /// Lanes take either the ledgers back through a chain, or the parameters forward, whichever are fewer.
    pub fn gradients<L: Lane>(&self, layout: &Layout, ledgers: &[&Ledger]) -> Vec<f64> {
        let (width, inputs) =
            (layout.wiring.parameters.len(), self.equation.inputs(&self.record, &layout.wiring));
        let (mut gradients, mut slopes) = (vec![0.0; ledgers.len() * width], Vec::<L>::new());
        for chain in &self.chains {
            let uses = |&user: &usize| chain.nodes.iter().any(|node| ledgers[user].get(node.0).is_some());
            let users: Vec<_> = (0..ledgers.len()).filter(uses).collect();
            let passage = Passage { chain, layout, inputs: &inputs, ledgers };
            slopes.resize(chain.record.entries.len(), L::zero());
            if users.len() <= width {
                for users in users.chunks(L::WIDTH) {
                    outlined!(L, passage.back(users, &mut slopes, &mut gradients));
                }
            } else {
                let mut columns = vec![L::zero(); layout.entries.len()];
                for first in (0..width).step_by(L::WIDTH) {
                    outlined!(L, passage.forward(first, &mut slopes, &mut columns, &mut gradients));
                }
            }
        }
        gradients
    }
}

/// The way from a gradient in a chain's nodes to one in the parameters.
struct Passage<'a> {
    chain: &'a Chain,
    layout: &'a Layout<'a>,
    inputs: &'a [(usize, usize)],
    ledgers: &'a [&'a Ledger],
}

impl Passage<'_> {
    /// Adds to the gradients of `users`, with one in each lane.
    #[inline(always)]
    fn back<L: Lane>(&self, users: &[usize], slopes: &mut [L], gradients: &mut [f64]) {
        let (Chain { record, nodes }, width) = (self.chain, self.layout.wiring.parameters.len());
        slopes.fill(L::zero());
        for (slot, maps) in nodes {
            for lane in 0..users.len() {
                let sums = self.ledgers[users[lane]].get(*slot).unwrap_or_default();
                for (entry, sum) in self.layout.entries.iter().zip(sums) {
                    let place = record.range(maps[entry.group]).start + entry.place;
                    slopes[place].lanes_mut()[lane] += sum;
                }
            }
        }
        record.carry_back(slopes);
        for &(place, parameter) in self.inputs {
            for lane in 0..users.len() {
                gradients[users[lane] * width + parameter] += slopes[place].lanes()[lane];
            }
        }
    }

    /// Adds to all the gradients in the parameters from `first` on, with one in each lane. `columns` is room for
    /// that part of a node's Jacobian.
    #[inline(always)]
    fn forward<L: Lane>(&self, first: usize, slopes: &mut [L], columns: &mut [L], gradients: &mut [f64]) {
        let (Chain { record, nodes }, width) = (self.chain, self.layout.wiring.parameters.len());
        let lanes = L::WIDTH.min(width - first);
        slopes.fill(L::zero());
        for &(place, parameter) in self.inputs {
            if (first..first + lanes).contains(&parameter) {
                slopes[place].lanes_mut()[parameter - first] += 1.0;
            }
        }
        record.carry_forward(slopes);
        for (slot, maps) in nodes {
            for (column, entry) in columns.iter_mut().zip(&self.layout.entries) {
                *column = slopes[record.range(maps[entry.group]).start + entry.place];
            }
            for user in 0..self.ledgers.len() {
                if let Some(sums) = self.ledgers[user].get(*slot) {
                    let total = dot(sums, columns);
                    for lane in 0..lanes {
                        gradients[user * width + first + lane] += total.lanes()[lane];
                    }
                }
            }
        }
    }
}

#[inline(always)]
fn dot<L: Lane>(weights: &[f64], terms: &[L]) -> L {
    // Four sums are kept apart, so that none waits for another.
    let ((weights, last_weights), (terms, last_terms)) = (weights.as_chunks::<4>(), terms.as_chunks::<4>());
    let mut sums = [L::zero(); 4];
    for (weights, terms) in weights.iter().zip(terms) {
        for i in 0..4 {
            sums[i] = L::splat(weights[i]).mul_add(terms[i], sums[i]);
        }
    }
    for (&weight, &term) in last_weights.iter().zip(last_terms) {
        sums[0] = L::splat(weight).mul_add(term, sums[0]);
    }
    (sums[0] + sums[1]) + (sums[2] + sums[3])
}
