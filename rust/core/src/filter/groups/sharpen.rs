//! Merges a mode's groups with a lean toward the weightier, where switches renew an axis.
//!
//! A few paths in every gap leave a mode and come back with a fresh level. Merged by their weight, they would blur
//! the level that all the others know well, row after row, and a fit would lower the rates to keep it sharp. So
//! where there is a sample, a group with the share x of its mode's weight gives the share `s x` of its moments:
//!
//! ```text
//! s = x^h / Σ x^(1 + h)
//! ```
//!
//! The mode keeps its total weight. In reverse, let the mode's B have the mean α + Q under a group. That group's
//! weight then has the slope `α + (1 + h) s Q`, and its state s times the usual slopes.

use super::equation::count;
use crate::dims::{Dim, Shape};
use crate::filter::adjoint::Adjoint;
use crate::lanes::Lane;
use crate::law::Gaussian;

/// h, which is two square roots. With 0 the rates of simulated stays were 5 to 25% low, and with 1 up to 8% high.
const LEAN: f64 = 0.25;
/// A smaller share adds nothing to any moment.
const LEAST_SHARE: f64 = 1e-100;

/// Multiplies the weight of each of the `groups` by its s. `kept` takes them all with s in place of the weight, and
/// last h in the lanes that have one of the `values`, or else 0.
#[inline(never)]
pub fn sharpen<L: Lane, S: Shape>(shape: S, values: &[L], groups: &mut [L], kept: &mut [L]) {
    outlined!(L, {
        let (width, per_mode) = (count(shape.n().len()), groups.len() / shape.k().len());
        let mut seen = L::zero();
        for &value in values {
            seen = value.if_equal(value, L::one(), seen);
        }
        kept[..groups.len()].copy_from_slice(groups);
        kept[groups.len()] = seen * L::splat(LEAN);
        for (own, kept) in groups.chunks_exact_mut(per_mode).zip(kept.chunks_exact_mut(per_mode)) {
            let (mut total, mut powers) = (L::zero(), L::zero());
            for at in (0..per_mode).step_by(width) {
                total += own[at];
            }
            let share = total.recip();
            for at in (0..per_mode).step_by(width) {
                let root = L::splat(LEAST_SHARE).max(share * own[at]).inverse_root().inverse_root();
                kept[at] = seen.if_equal(L::one(), root, L::one());
                powers = (share * own[at]).mul_add(kept[at], powers);
            }
            let scale = powers.recip();
            for at in (0..per_mode).step_by(width) {
                kept[at] *= scale;
                own[at] *= kept[at];
            }
        }
    })
}

/// Sets each group's own B, under which the usual reverse of an update and a merge is that of a sharpened one.
/// `merged` is the record of the law that they became.
#[inline(never)]
pub fn own_adjoints<L: Lane, S: Shape>(
    kept: &[L],
    merged: &[L],
    at_modes: &[Adjoint<L, S::N>],
    at_groups: &mut [Adjoint<L, S::N>],
    [whole, state]: &mut [Gaussian<L, S::N>; 2],
) {
    outlined!(L, {
        let (width, each) = (count(state.mean.rows()), at_groups.len() / at_modes.len());
        let (lean, mut states) = (kept[at_groups.len() * width], &merged[at_modes.len()..]);
        for (mode, after) in at_modes.iter().enumerate() {
            states = whole.read(states);
            for group in mode * each..(mode + 1) * each {
                let (factor, own) = (state.unpack(&kept[group * width..][..width]), &mut at_groups[group]);
                let change = after.recentre(whole, state, &mut own.slope) - after.mean;
                own.set(after);
                own.scale(factor);
                own.mean = (lean * factor).mul_add(change, after.mean);
            }
        }
    })
}
