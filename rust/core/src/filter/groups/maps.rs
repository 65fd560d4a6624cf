//! The maps of the moments across one length of time, and across twice that.
//!
//! `W = exp((own + jumps) h)` maps all paths, `T = exp(own h)` those that stay, and `S = W − T` those that
//! switch. S has its own series and doubling, `S ← S W + T S`, so a rare switch keeps its precision. However S
//! is split into groups, their sum is exact: a grouping only decides which paths share a Gaussian.

use super::algebra::{Id, Record};
use super::equation::Equation;

/// The series is summed to this power, over a time in which nothing changes by more than `RADIUS`. The second
/// moments start two powers late, and are then good to about 1e-13.
const DEGREE: usize = 11;
/// The variance of an exposure to a position that is driven by a velocity starts at the fifth power.
const LEAST_DEGREE: usize = 6;
pub const RADIUS: f64 = 0.25;
/// Time in a mode is counted in parts of a gap that have been doubled at least this often.
const TIMING_DOUBLINGS: usize = 6;

/// How the paths that switch are split.
#[derive(Debug, Clone, Copy)]
pub enum Grouping<'a> {
    /// By the last switch: in the first half of the gap, in the next quarter, and so on, with the last of this
    /// many groups taking the rest. It suits a state that relaxes, and so remembers the last switch best.
    LastSwitch(usize),
    /// By the mean diffusion over the gap, which is all that the step of a walk depends on. Group c is for
    /// 2⁻ᶜ of the largest, and the last for none. Each mode has its own group number.
    TimeSpent { groups: usize, of_modes: &'a [usize] },
}

impl Grouping<'_> {
    pub fn groups(self) -> usize {
        match self {
            Self::LastSwitch(groups) | Self::TimeSpent { groups, .. } => groups,
        }
    }

    /// About where in the gap the last switch of a group falls, from −½ to ½. Groups count from 1.
    pub fn lateness(self, group: usize) -> f64 {
        match self {
            Self::LastSwitch(groups) => {
                0.5 - (if group < groups { 1.5 } else { 1.0 }) / f64::from(1 << group)
            }
            Self::TimeSpent { .. } => 0.0,
        }
    }

    /// Before this many doublings, the groups are not yet there.
    pub fn least_doublings(self) -> usize {
        match self {
            Self::LastSwitch(groups) => groups - 1,
            Self::TimeSpent { .. } => TIMING_DOUBLINGS,
        }
    }
}

pub struct Maps<'a> {
    grouping: Grouping<'a>,
    stay: Id,
    /// S: whole, or by the time spent.
    switches: Vec<Id>,
    /// For each doubling so far, T, S and W before it.
    halves: Vec<[Id; 3]>,
    /// For grouping by the time spent: for each group, the matrix that keeps its modes.
    classes: Vec<Id>,
}

impl<'a> Maps<'a> {
    /// `time` must be within the series' reach.
    pub fn short(record: &mut Record, equation: &Equation, grouping: Grouping<'a>, time: f64) -> Self {
        // Horner's rule: T ← I + (h/p) own T, and S ← (h/p) (own S + jumps W).
        let (eye, mut switch) = (equation.keeping(record, |_| true), Id::ZERO);
        let (mut stay, mut whole) = (eye, eye);
        for share in (1..=degree(equation.speed * time)).rev().map(|power| time / power as f64) {
            switch = record.combine(share, &[(equation.own, switch), (equation.jumps, whole)], &[]);
            stay = record.combine(share, &[(equation.own, stay)], &[(1.0, eye)]);
            whole = record.sum(&[(1.0, stay), (1.0, switch)]);
        }
        let mut maps =
            Self { grouping, stay, switches: vec![switch], halves: Vec::new(), classes: Vec::new() };
        if let Grouping::TimeSpent { groups, of_modes } = grouping {
            let keeping = |c| {
                if of_modes.contains(&c) {
                    equation.keeping(record, |mode| of_modes[mode] == c)
                } else {
                    Id::ZERO
                }
            };
            maps.classes = (0..groups).map(keeping).collect();
            // In so short a time, a path spends half of it in the mode at either end.
            let starting: Vec<_> = maps.classes.iter().map(|&kept| record.product(switch, kept)).collect();
            let alike = maps.classes.iter().zip(&starting).map(|(&kept, &own)| vec![(kept, own)]).collect();
            maps.switches = joined(record, &maps.classes, &starting, alike);
        }
        maps
    }

    pub fn double(&mut self, record: &mut Record) {
        let stay = self.stay;
        self.switches = if let Grouping::TimeSpent { .. } = self.grouping {
            // Paths that stay in modes of two classes cannot follow each other, so they add nothing to unlike pairs.
            let (mut wholes, mut alike) = (Vec::new(), Vec::new());
            for (&switch, &kept) in self.switches.iter().zip(&self.classes) {
                let stay = record.product(kept, stay);
                let whole = record.sum(&[(1.0, stay), (1.0, switch)]);
                wholes.push(whole);
                alike.push(vec![(switch, whole), (stay, switch)]);
            }
            joined(record, &wholes, &wholes, alike)
        } else {
            let switch = self.switches[0];
            let whole = record.sum(&[(1.0, stay), (1.0, switch)]);
            self.halves.push([stay, switch, whole]);
            vec![record.combine(1.0, &[(stay, switch), (switch, whole)], &[])]
        };
        self.stay = record.product(stay, stay);
    }

    /// The map of each group.
    pub fn groups(&self, record: &mut Record) -> Vec<Id> {
        let Grouping::LastSwitch(groups @ 2..) = self.grouping else { return self.switches.clone() };
        let (mut maps, mut before) = (Vec::new(), None);
        let after =
            |record: &mut Record, map, before: Option<Id>| before.map_or(map, |x| record.product(map, x));
        let halves = &self.halves[self.halves.len() + 1 - groups..];
        for &[stay, switch, whole] in halves.iter().rev() {
            let early = record.product(stay, switch);
            maps.push(after(record, early, before));
            before = Some(after(record, whole, before));
        }
        maps.push(after(record, halves[0][1], before));
        maps
    }
}

/// Returns the least power that is as good for this change as `DEGREE` is for `RADIUS`.
fn degree(change: f64) -> usize {
    let last =
        |change: f64, degree: usize| (1..degree - 1).map(|power| change / power as f64).product::<f64>();
    (LEAST_DEGREE..DEGREE).find(|&degree| last(change, degree) <= last(RADIUS, DEGREE)).unwrap_or(DEGREE)
}

/// Follows each group's earlier map by every other group's later one, over equal times, and returns each group's
/// sum of those and of its `products`. A pair's mean diffusion lies between that of the first of its two groups
/// and that of the next, which share it so that the mean is kept.
fn joined(record: &mut Record, later: &[Id], earlier: &[Id], mut products: Vec<Vec<(Id, Id)>>) -> Vec<Id> {
    let last = products.len() - 1;
    let share = |first: usize, second: usize| match second {
        _ if second == first + 1 => 0.5,
        _ if second == last => 0.0,
        _ => 1.0 / f64::from(1 << (second - first)),
    };
    for first in (0..last).filter(|&first| later[first] != Id::ZERO || earlier[first] != Id::ZERO) {
        for next in [false, true] {
            let mut others = |maps: &[Id]| {
                let shares = (first + 1..=last).map(|second| (share(first, second), maps[second]));
                record.sum(
                    &shares.map(|(own, id)| (if next { 1.0 - own } else { own }, id)).collect::<Vec<_>>(),
                )
            };
            let before = others(earlier);
            let after = if later == earlier { before } else { others(later) };
            products[first + usize::from(next)].extend([(later[first], before), (after, earlier[first])]);
        }
    }
    products.iter().map(|own| record.combine(1.0, own, &[])).collect()
}
