//! The linear equation of the moments. With ỹ = (1, y) and `X_z = q_z E[ỹ ỹᵀ | z]`:
//!
//! ```text
//! Ẋ_z = Ã_z X_z + X_z Ã_zᵀ + q_z D_z + Λ_zz X_z  +  Σ_(z' ≠ z) Λ_z'z X_z'   =   ((own + jumps) X)_z
//! ```

use std::sync::Arc;

use super::algebra::{Id, Pattern, Record};
use crate::model::{Parameters, Sizes};

/// The place of `E[ỹ_a ỹ_b]` among a mode's moments: the probability, the first moments, and the second.
#[inline(always)]
fn place(n: usize, a: usize, b: usize) -> usize {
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

/// The two matrices of the equation, in a record.
pub struct Equation {
    pub own: Id,
    pub jumps: Id,
    /// A bound on how fast it changes anything.
    pub speed: f64,
    pub sizes: Sizes,
}

impl Equation {
    pub fn new(sizes: Sizes, p: &Parameters, pattern: Arc<Pattern>) -> (Self, Record) {
        let size = sizes.modes * count(sizes.dimensions);
        let largest = |entries: &[f64], width: usize| {
            entries.chunks(width).map(|row| row.iter().map(|x| x.abs()).sum()).fold(0.0, f64::max)
        };
        let speed = 2.0 * largest(&p.drift_matrix, sizes.dimensions) + largest(&p.rates, sizes.modes);
        let (mut own, mut jumps) = (vec![0.0; size * size], vec![0.0; size * size]);
        terms(sizes, |jump, entry, array, index| {
            (if jump { &mut jumps } else { &mut own })[entry] += p.arrays()[array][index];
        });
        let mut record = Record::new(pattern);
        (Self { own: record.given(&own), jumps: record.given(&jumps), speed, sizes }, record)
    }

    /// The matrix that keeps the moments of the chosen modes, and clears the rest.
    pub fn keeping(&self, record: &mut Record, chosen: impl Fn(usize) -> bool) -> Id {
        let each = count(self.sizes.dimensions);
        let size = self.sizes.modes * each;
        let mut entries = vec![0.0; size * size];
        (0..size).filter(|i| chosen(i / each)).for_each(|i| entries[i * size + i] = 1.0);
        record.given(&entries)
    }

    /// Lists what a record's entries add to the gradient: half of the one at a place, to an array's entry.
    pub fn sources(&self, record: &Record) -> Vec<[usize; 3]> {
        let (n, mut sources) = (self.sizes.dimensions, Vec::new());
        terms(self.sizes, |jump, entry, array, index| {
            if let Some(place) = record.place(if jump { self.jumps } else { self.own }, entry) {
                // D is symmetric, and only one of its triangles was read.
                let mirror = index / (n * n) * n * n + index % n * n + index / n % n;
                sources.push([place, array, index]);
                sources.push([place, array, if array == DIFFUSION { mirror } else { index }]);
            }
        });
        sources
    }
}

/// That of the equations of all these parameters. If `zeros_held`, it leaves out the drift's entries that are 0.
pub fn pattern(sizes: Sizes, all: &[Parameters], zeros_held: bool) -> Pattern {
    let each = count(sizes.dimensions);
    let mut links = vec![false; each * each];
    terms(sizes, |_, entry, array, index| {
        let drift = array == DRIFT_MATRIX || array == DRIFT_OFFSET;
        let link = &mut links[entry / (sizes.modes * each) % each * each + entry % each];
        *link = *link || !(zeros_held && drift) || all.iter().any(|p| p.arrays()[array][index] != 0.0);
    });
    Pattern::new(sizes.modes, each, links)
}

/// Visits the entries of a map that can be other than 0, by mode at the end, mode at the start, and moment at
/// the end.
pub fn used(sizes: Sizes, mut visit: impl FnMut(usize)) {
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
