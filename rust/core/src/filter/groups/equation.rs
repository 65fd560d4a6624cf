//! The linear equation of the moments. With ỹ = (1, y) and `X_z = q_z E[ỹ ỹᵀ | z]`:
//!
//! ```text
//! Ẋ_z = Ã_z X_z + X_z Ã_zᵀ + q_z D_z + Λ_zz X_z  +  Σ_(z' ≠ z) Λ_z'z X_z'   =   ((own + jumps) X)_z
//! ```
//!
//! A jump that renews some axes carries over none of their moments. In their place it adds `Λ_z'z q_z' v_z` to the
//! second moment of each, where `v_z = −D_z / (2 A_z)` is that axis's stationary variance in the mode entered.

use std::sync::Arc;

use super::algebra::{Id, Kind, Pattern, Record};
use super::variants::Experiment;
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

/// Which parameters feed which entries of the equation. It is the same for every variant of a model.
pub struct Wiring {
    pub pattern: Arc<Pattern>,
    /// The array and the index of each parameter that feeds it. Of D, only the lower triangle does.
    pub parameters: Vec<[usize; 2]>,
    /// For each term: whether it is a jump, its place in the matrix, and the number of its parameter.
    terms: Vec<(bool, usize, usize)>,
    sizes: Sizes,
}

impl Wiring {
    /// It serves all these parameters. It leaves out the zeros that the experiment holds.
    pub fn new(sizes: Sizes, all: &[Parameters], experiment: &Experiment) -> Self {
        let each = count(sizes.dimensions);
        let (mut feeds, mut found) = (vec![Vec::new(); each * each], Vec::new());
        terms(sizes, experiment, |jump, entry, array, index| {
            let square = sizes.dimensions * sizes.dimensions;
            let wanted = |p: &Parameters| match array {
                DRIFT_MATRIX | DRIFT_OFFSET if experiment.zeros_held => p.arrays()[array][index] != 0.0,
                DIFFUSION if experiment.diffusion_zeros_held => {
                    p.diffusion[index % square..].iter().step_by(square).any(|&own| own != 0.0)
                }
                _ => true,
            };
            if all.iter().any(wanted) {
                let (row, column) = (entry / (sizes.modes * each), entry % (sizes.modes * each));
                feeds[row % each * each + column % each].push([row / each, column / each, array, index]);
                found.push(([array, index], jump, entry));
            }
        });
        found.sort_unstable();
        let (pattern, mut parameters, mut terms) =
            (Pattern::new(sizes.modes, each, &feeds), Vec::new(), Vec::new());
        for (parameter, jump, entry) in found {
            if parameters.last() != Some(&parameter) {
                parameters.push(parameter);
            }
            terms.extend(pattern.own_place(entry).map(|place| (jump, place, parameters.len() - 1)));
        }
        Self { pattern: Arc::new(pattern), parameters, terms, sizes }
    }

    /// Returns where the rate of an inflow is, and where the drift and the diffusion of its axis are.
    fn sources(&self, inflow: usize) -> (usize, usize) {
        let (k, n) = (self.sizes.modes, self.sizes.dimensions);
        (inflow / n, inflow % (k * n) * n + inflow % n)
    }

    fn value(&self, p: &Parameters, parameter: usize) -> f64 {
        match self.parameters[parameter] {
            [INFLOW, index] => {
                let (rate, axis) = self.sources(index);
                p.rates[rate] * p.diffusion[axis] / (-2.0 * p.drift_matrix[axis])
            }
            [array, index] => p.arrays()[array][index],
        }
    }

    /// Sets `gradient` from the slopes in `parameters`, and shares each of D's between its two triangles.
    pub fn set_gradient(&self, p: &Parameters, slopes: &[f64], gradient: &mut Parameters) {
        let (n, arrays) = (self.sizes.dimensions, gradient.arrays_mut());
        for (&[array, index], &slope) in self.parameters.iter().zip(slopes) {
            // Inflows come last, so what they add to has been set.
            if array == INFLOW {
                let (rate, axis) = self.sources(index);
                let time = -0.5 / p.drift_matrix[axis];
                let (variance, by_diffusion) = (time * p.diffusion[axis], slope * p.rates[rate] * time);
                arrays[RATES][rate] += slope * variance;
                arrays[DIFFUSION][axis] += by_diffusion;
                arrays[DRIFT_MATRIX][axis] += 2.0 * by_diffusion * variance;
                continue;
            }
            let mirror = if array == DIFFUSION && n > 1 {
                index / (n * n) * n * n + index % n * n + index / n % n
            } else {
                index
            };
            let slope = if mirror == index { slope } else { slope / 2.0 };
            (arrays[array][index], arrays[array][mirror]) = (slope, slope);
        }
    }
}

/// The two matrices of the equation, in a record.
pub struct Equation {
    pub own: Id,
    pub jumps: Id,
    /// A bound on how fast it changes anything.
    pub speed: f64,
    sizes: Sizes,
}

impl Equation {
    pub fn new(sizes: Sizes, p: &Parameters, wiring: &Wiring) -> (Self, Record) {
        let largest = |entries: &[f64], width: usize| {
            entries.chunks(width).map(|row| row.iter().map(|x| x.abs()).sum()).fold(0.0, f64::max)
        };
        let speed = 2.0 * largest(&p.drift_matrix, sizes.dimensions) + largest(&p.rates, sizes.modes);
        let mut record = Record::new(wiring.pattern.clone());
        let renews = wiring.parameters.last().is_some_and(|&[array, _]| array == INFLOW);
        let own = record.given(Kind::WITHIN);
        let jumps = record.given(if renews { Kind::ANY } else { Kind::BETWEEN });
        let equation = Self { own, jumps, speed, sizes };
        for (place, parameter) in equation.inputs(&record, wiring) {
            record.entries[place] += wiring.value(p, parameter);
        }
        (equation, record)
    }

    /// Returns each term's place in the record, with the number of its parameter.
    pub fn inputs(&self, record: &Record, wiring: &Wiring) -> Vec<(usize, usize)> {
        let first = |jump: bool| record.range(if jump { self.jumps } else { self.own }).start;
        wiring.terms.iter().map(|&(jump, place, parameter)| (first(jump) + place, parameter)).collect()
    }

    /// The matrix that keeps the moments of the chosen modes, and clears the rest.
    pub fn keeping(&self, record: &mut Record, chosen: impl Fn(usize) -> bool) -> Id {
        let (each, id) = (count(self.sizes.dimensions), record.given(Kind::DIAGONAL));
        let (size, first) = (self.sizes.modes * each, record.range(id).start);
        for i in (0..size).filter(|i| chosen(i / each)) {
            if let Some(place) = record.pattern.place(i * size + i) {
                record.entries[first + place] = 1.0;
            }
        }
        id
    }
}

/// Places in [`Parameters::arrays`].
const RATES: usize = 0;
const DRIFT_MATRIX: usize = 1;
const DRIFT_OFFSET: usize = 2;
const DIFFUSION: usize = 3;
/// This stands for `Λ_z'z v_z` (K, K, n), which is in no array.
const INFLOW: usize = usize::MAX;

/// Visits each term of the equation: whether it is a jump, its entry of the matrix, and its array and index.
fn terms(sizes: Sizes, experiment: &Experiment, mut visit: impl FnMut(bool, usize, usize, usize)) {
    let (k, n) = (sizes.modes, sizes.dimensions);
    for z in 0..k {
        for (a, b) in (0..=n).flat_map(|a| (0..=a).map(move |b| (a, b))) {
            let row = (z * count(n) + place(n, a, b)) * k * count(n);
            let own = row + z * count(n);
            for from in 0..k {
                let renewed = |axis: usize| axis > 0 && experiment.renewed(n, from, z).contains(&(axis - 1));
                if !renewed(a) && !renewed(b) {
                    visit(from != z, row + from * count(n) + place(n, a, b), RATES, from * k + z);
                } else if a == b {
                    visit(true, row + from * count(n), INFLOW, (from * k + z) * n + a - 1);
                }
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
