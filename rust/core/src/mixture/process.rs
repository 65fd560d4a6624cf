//! The variational process Q on one tape, as tables with a record for each cell.

use super::runge_kutta::STAGES;
use crate::dims::Dim;
use crate::lanes::Lane;
use crate::law::{Gaussian, Step};
use crate::model::{Model, Sizes};
use crate::quadratic::Quadratic;
use crate::schedule::Watch;
use crate::tape::{Table, Tape};

/// A cell is steered only if its length times the prior's fastest rate is within this.
const PRIOR_REACH: f64 = 0.6;

pub struct Process<'a, L> {
    pub model: &'a Model,
    pub tape: &'a Tape<'a, L>,
    pub watch: &'a Watch<'a>,
    /// q_Z, and each mode's μ and Σ, at the cell's end. The first cell has no length, so it holds Q⁰.
    pub laws: Table<'a, L>,
    /// `−ln p(x | y)` as a quadratic in y; zero where there is no sample.
    pub sites: Table<'a, L>,
    /// Each mode's [`super::drift_control::Feedback`].
    pub feedbacks: Table<'a, L>,
    /// Λ̃ / Λ (K, K), and then each mode's k_z.
    pub tilts: Table<'a, L>,
    /// (K, stages): q_z at each stage, times the stage's share of the cell's length.
    pub weights: Table<'a, L>,
    /// (K, stages + 1): `½ E[‖g − f‖² | z]` at each stage, and then the mean of the site.
    pub costs: Table<'a, L>,
    /// ν, and each mode's s and S, at the cell's end, with its reset made. Empty unless they are wanted.
    pub multipliers: Table<'a, L>,
    /// For each mode, the KL divergence of its initial Gaussian from the prior's.
    pub initial_costs: Vec<L>,
    /// The longest cells in which the drifts and the rates are steered; see `coast`.
    pub drift_limit: f64,
    pub rate_limit: f64,
}

/// Of the tables after `laws`.
pub fn widths(sizes: Sizes, multipliers: bool) -> [usize; 6] {
    let k = sizes.modes;
    let kept = if multipliers { sizes.law() } else { 0 };
    [sizes.gaussian() + 1, k * sizes.gaussian(), k * (k + 1), k * STAGES, k * (STAGES + 1), kept]
}

impl<'a, L: Lane> Process<'a, L> {
    pub fn new(
        model: &'a Model,
        tape: &'a Tape<'a, L>,
        watch: &'a Watch<'a>,
        laws: Table<'a, L>,
        mut memory: &'a mut [L],
        multipliers: bool,
    ) -> Self {
        let (sizes, prior) = (model.sizes, &model.parameters);
        let [sites, feedbacks, tilts, weights, costs, multipliers] =
            widths(sizes, multipliers).map(|width| Table::carve(&mut memory, tape.cells, width));
        let switching = prior.rates.iter().fold(0.0, |most: f64, rate| most.max(rate.abs()));
        let rows = prior.drift_matrix.chunks(sizes.dimensions);
        let moving = rows.map(|row| row.iter().map(|entry| entry.abs()).sum()).fold(switching, f64::max);
        Self {
            model,
            tape,
            watch,
            laws,
            sites,
            feedbacks,
            tilts,
            weights,
            costs,
            multipliers,
            initial_costs: vec![L::zero(); sizes.modes],
            drift_limit: PRIOR_REACH / moving,
            rate_limit: PRIOR_REACH / switching,
        }
    }

    /// The cell's length where it is within `limit`, and 0 in the lanes that coast.
    #[inline(always)]
    pub fn steered_length(&self, cell: usize, limit: f64) -> L {
        let length = self.tape.length(cell);
        L::splat(limit).if_less(length, L::zero(), length)
    }

    /// Where a mode's pair of a vector and a matrix starts, in a record of `laws` or of `multipliers`.
    #[inline(always)]
    pub fn place<N: Dim>(&self, n: N, mode: usize) -> usize {
        self.model.sizes.modes + mode * n.len() * (1 + n.len())
    }

    #[inline(always)]
    pub fn read_state<N: Dim>(&self, n: N, cell: usize, mode: usize, state: &mut Gaussian<L, N>) {
        state.read(&self.laws.get(cell)[self.place(n, mode)..]);
    }

    #[inline(always)]
    pub fn write_state<N: Dim>(&mut self, n: N, cell: usize, mode: usize, state: &Gaussian<L, N>) {
        let place = self.place(n, mode);
        state.write(&mut self.laws.get_mut(cell)[place..]);
    }

    #[inline(always)]
    pub fn read_site<N: Dim>(&self, cell: usize, site: &mut Quadratic<L, N>) {
        site.constant = site.curvature.read(site.slope.read(self.sites.get(cell)))[0];
    }

    #[inline(always)]
    pub fn stage_weights(&self, cell: usize, mode: usize) -> [L; STAGES] {
        let weights = &self.weights.get(cell)[mode * STAGES..][..STAGES];
        [weights[0], weights[1], weights[2], weights[3]]
    }

    #[inline(always)]
    pub fn stage_costs(&self, cell: usize, mode: usize) -> &[L] {
        &self.costs.get(cell)[mode * (STAGES + 1)..][..STAGES + 1]
    }

    /// The drift's cost over the cell, in one mode.
    #[inline(always)]
    pub fn drift_cost(&self, cell: usize, mode: usize) -> L {
        let (weights, costs) = (self.stage_weights(cell, mode), self.stage_costs(cell, mode));
        weights[0].mul_add(costs[0], weights[1] * costs[1])
            + weights[2].mul_add(costs[2], weights[3] * costs[3])
    }

    /// Each mode's (A_p, b_p, D).
    pub fn equations<N: Dim>(&self, n: N) -> Vec<Step<L, N>> {
        let (prior, mut equations) = (&self.model.parameters, vec![Step::new(n); self.model.sizes.modes]);
        for (mode, equation) in equations.iter_mut().enumerate() {
            equation.gain.splat(&prior.drift_matrix, mode);
            equation.offset.splat(&prior.drift_offset, mode);
            equation.cov.splat(&prior.diffusion, mode);
        }
        equations
    }
}

/// Asks for `share` entries, from `part · share` on, of a record that a backward pass will soon need.
/// Processors do not foresee several streams that run backward, and waiting would double a pass's time.
#[inline(always)]
pub fn prefetch<L: Lane>(table: &Table<L>, cell: usize, part: usize, share: usize) {
    #[cfg(target_arch = "x86_64")]
    for entry in (0..share).step_by(8 / L::WIDTH) {
        use std::arch::x86_64::{_MM_HINT_T1, _mm_prefetch};
        let address = table.get(cell.saturating_sub(3)).as_ptr().wrapping_add(part * share + entry);
        // SAFETY: a prefetch reads nothing, and every x86-64 processor has the instruction.
        unsafe { _mm_prefetch::<_MM_HINT_T1>(address.cast()) };
    }
    #[cfg(not(target_arch = "x86_64"))]
    let _ = (table, cell, part, share);
}

#[inline(always)]
pub fn total<L: Lane>(weights: [L; STAGES]) -> L {
    (weights[0] + weights[1]) + (weights[2] + weights[3])
}
