//! What a gap does to the moments of the paths that switch in it.
//!
//! With ỹ = (1, y), each mode's moments `X_z = q_z E[ỹ ỹᵀ | z]` obey a linear equation:
//!
//! ```text
//! Ẋ_z = Ã_z X_z + X_z Ã_zᵀ + q_z D_z + Λ_zz X_z  +  Σ_(z' ≠ z) Λ_z'z X_z'   =   ((own + jumps) X)_z
//! ```
//!
//! Over a time h, `W = exp((own + jumps) h)` maps all paths, `T = exp(own h)` those that stay, and `S = W − T`
//! those that switch. S has its own series and doubling, `S ← S W + T S`, so a rare switch keeps its precision.

use super::algebra::{Id, Record};
use crate::model::{Model, Parameters, Sizes};

/// The series is summed to this power, over a time in which nothing changes by more than `RADIUS`. The second
/// moments start two powers late, and are then good to about 1e-13.
const DEGREE: usize = 11;
const RADIUS: f64 = 0.25;
/// Each doubles the rounding error.
const MOST_DOUBLINGS: i32 = 20;

/// The place of `E[ỹ_a ỹ_b]` among a mode's moments: the probability, the first moments, and the second.
#[inline(always)]
pub fn place(n: usize, a: usize, b: usize) -> usize {
    let (high, low) = (a.max(b), a.min(b));
    if low == 0 { high } else { n + high * (high - 1) / 2 + low }
}

/// The moments of one mode.
#[inline(always)]
pub fn count(n: usize) -> usize {
    (n + 1) * (n + 2) / 2
}

/// A moment depends on this many of the first, since none depends on those of a higher order.
#[inline(always)]
pub fn reach(n: usize, moment: usize) -> usize {
    match moment {
        0 => 1,
        _ if moment <= n => n + 1,
        _ => count(n),
    }
}

pub struct Crossing {
    /// By group, mode at the end, mode at the start, moment at the end, and each moment within its reach.
    pub entries: Vec<f64>,
    sizes: Sizes,
    record: Record,
    own: Id,
    jumps: Id,
    maps: Vec<Id>,
}

impl Crossing {
    /// Groups go by the last switch: in the first half of the gap, in the next quarter, and so on, with the
    /// last group taking the rest. None if the model is too fast for the gap.
    pub fn new(model: &Model, gap: f64, groups: usize) -> Option<Self> {
        let (sizes, p) = (model.sizes, &model.parameters);
        let (k, n) = (sizes.modes, sizes.dimensions);
        let size = k * count(n);
        let largest = |entries: &[f64], width: usize| {
            entries.chunks(width).map(|row| row.iter().map(|x| x.abs()).sum()).fold(0.0, f64::max)
        };
        let speed = 2.0 * largest(&p.drift_matrix, n) + largest(&p.rates, k);
        let doublings = (speed * gap / RADIUS).log2().ceil().max((groups - 1) as f64);
        if doublings > f64::from(MOST_DOUBLINGS) {
            return None;
        }

        let (mut own, mut jumps, mut eye) = [(); 3].map(|()| vec![0.0; size * size]).into();
        (0..size).for_each(|i| eye[i * size + i] = 1.0);
        terms(sizes, |jump, entry, array, index| {
            (if jump { &mut jumps } else { &mut own })[entry] += p.arrays()[array][index];
        });
        let mut record = Record::new(size);
        let (own, jumps, eye) = (record.given(&own), record.given(&jumps), record.given(&eye));

        // Horner's rule: T ← I + (h/p) own T, and S ← (h/p) (own S + jumps W).
        let short = gap / doublings.exp2();
        let (mut stay, mut switch, mut whole) = (eye, record.given(&vec![0.0; size * size]), eye);
        for power in (1..=DEGREE).rev() {
            let share = short / power as f64;
            let parts = (record.product(share, own, switch), record.product(share, jumps, whole));
            let moved = record.product(share, own, stay);
            (switch, stay) = (record.sum(parts.0, parts.1), record.sum(eye, moved));
            whole = record.sum(stay, switch);
        }
        // From the shortest time up: the paths whose last switch is in the first half, and W over that half.
        let (mut halves, mut last) = (Vec::new(), switch);
        for left in (0..doublings as usize).rev() {
            let (early, late) = (record.product(1.0, stay, switch), record.product(1.0, switch, whole));
            halves.push((early, whole));
            (switch, stay) = (record.sum(early, late), record.product(1.0, stay, stay));
            whole = record.sum(stay, switch);
            if left >= groups - 1 {
                last = switch;
            }
        }
        let (mut maps, mut before) = (Vec::new(), eye);
        for &(early, half) in halves.iter().rev().take(groups - 1) {
            maps.push(record.product(1.0, early, before));
            before = record.product(1.0, half, before);
        }
        maps.push(record.product(1.0, last, before));

        let mut entries = Vec::new();
        for &map in &maps {
            used(sizes, |entry| entries.push(record.get(map)[entry]));
        }
        Some(Self { entries, sizes, record, own, jumps, maps })
    }

    pub fn groups(&self) -> usize {
        self.maps.len()
    }

    /// Carries a gradient in `entries` on to the parameters.
    pub fn add_gradient(&self, by_entries: &[f64], gradient: &mut Parameters) {
        let (record, mut by_entries) = (&self.record, by_entries.iter());
        let mut all = record.zero_gradient();
        for &map in &self.maps {
            let own = &mut all[record.place(map)];
            used(self.sizes, |entry| own[entry] += by_entries.next().unwrap_or(&0.0));
        }
        record.carry_back(&mut all);
        let Parameters { rates, drift_matrix, drift_offset, diffusion, .. } = gradient;
        let arrays = [rates, drift_matrix, drift_offset, diffusion];
        terms(self.sizes, |jump, entry, array, index| {
            // D is symmetric, and only one of its triangles was read.
            let n = self.sizes.dimensions;
            let mirror = index / (n * n) * n * n + index % n * n + index / n % n;
            let slope = all[record.place(if jump { self.jumps } else { self.own })][entry];
            for index in [index, if array == DIFFUSION { mirror } else { index }] {
                arrays[array][index] += slope / 2.0;
            }
        });
    }
}

/// Visits the entries of a map that can be other than 0, in the order of [`Crossing::entries`].
fn used(sizes: Sizes, mut visit: impl FnMut(usize)) {
    let (k, n) = (sizes.modes, sizes.dimensions);
    for (to, from) in (0..k * k).map(|pair| (pair / k, pair % k)) {
        for moment in 0..count(n) {
            let first = (to * count(n) + moment) * k * count(n) + from * count(n);
            (first..first + reach(n, moment)).for_each(&mut visit);
        }
    }
}

/// Places in [`Parameters::arrays`].
const RATES: usize = 0;
const DRIFT_MATRIX: usize = 1;
const DRIFT_OFFSET: usize = 2;
const DIFFUSION: usize = 3;

/// Visits each term of the equation: whether it is a jump, its entry of the matrix, and its array and index.
fn terms(sizes: Sizes, mut visit: impl FnMut(bool, usize, usize, usize)) {
    let (k, n) = (sizes.modes, sizes.dimensions);
    for z in 0..k {
        for (a, b) in (0..=n).flat_map(|a| (0..=a).map(move |b| (a, b))) {
            let row = (z * count(n) + place(n, a, b)) * k * count(n);
            let own = row + z * count(n);
            for from in 0..k {
                visit(from != z, row + from * count(n) + place(n, a, b), RATES, from * k + z);
            }
            for (moved, other) in [(a, b), (b, a)].into_iter().filter(|&(moved, _)| moved > 0) {
                let axis = z * n + moved - 1;
                visit(false, own + place(n, 0, other), DRIFT_OFFSET, axis);
                (0..n).for_each(|c| visit(false, own + place(n, c + 1, other), DRIFT_MATRIX, axis * n + c));
            }
            if b > 0 {
                visit(false, own, DIFFUSION, (z * n + a - 1) * n + b - 1);
            }
        }
    }
}
