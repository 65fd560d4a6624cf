//! The most likely mode path (Viterbi). Under Q the modes are a Markov chain of their own.

use super::Chain;
use crate::dims::{Dim, Dynamic, Fixed};
use crate::error::{Result, require, require_finite, require_length};

/// Scores are scaled up once the best is under the first, and none is under the second share of the best. So
/// no product with a jump underflows.
const RESCALED: f64 = 1e-30;
const LEAST_SHARE: f64 = 1e-100;

/// A stay in one mode.
#[derive(Debug, Clone, Copy, Default, PartialEq)]
pub struct Run {
    pub mode: usize,
    pub duration: f64,
    /// The integral over the stay of the mode's probability.
    pub weight: f64,
    /// The rows that end its cells.
    pub rows: usize,
    /// How long after its last cell it is expected to end, if the chain tells.
    pub late: f64,
}

/// The path that makes only `allowed` (K, K) switches. It covers the cells up to the end of row number
/// `rows`; later cells are context. `first` is the first cell's mode, where an earlier call has decided it.
/// Also returns the mode of the next cell.
pub fn likeliest(
    chain: Chain,
    allowed: &[bool],
    first: Option<usize>,
    rows: usize,
) -> Result<(Vec<Run>, usize)> {
    let (k, cells) = (chain.modes, chain.len());
    require_length("allowed", allowed.len(), k * k)?;
    require(first.is_none_or(|mode| mode < k), "first", "a mode")?;
    let mut next = vec![0_u8; cells * k];
    let later = match k {
        2 => choose(Fixed::<2>, chain, allowed, &mut next),
        3 => choose(Fixed::<3>, chain, allowed, &mut next),
        _ => choose(Dynamic::new(k), chain, allowed, &mut next),
    };

    let score = |mode: usize| chain.cell(0).probs[mode] * later[mode];
    let mut mode = first.or((0..k).max_by(|&a, &b| score(a).total_cmp(&score(b)))).unwrap_or(0);
    let (mut runs, mut rows_left) = (Vec::new(), rows);
    let mut run = Run { mode, ..Run::default() };
    for index in 0..cells {
        if rows_left == 0 {
            break;
        }
        if mode != run.mode {
            runs.push(std::mem::replace(&mut run, Run { mode, ..Run::default() }));
        }
        let cell = chain.cell(index);
        run.duration += cell.length;
        run.weight += cell.length * cell.probs[mode];
        run.rows += usize::from(cell.ends_row);
        rows_left -= usize::from(cell.ends_row);
        if index + 1 < cells {
            mode = usize::from(next[index * k + mode]);
            if mode != run.mode && cell.steps.len() == k {
                run.late = cell.steps[mode];
            }
        }
    }
    runs.push(run);
    runs.iter().try_for_each(|run| require_finite(&[run.duration, run.weight, run.late]))?;
    Ok((runs, mode))
}

/// Sets each cell's best `next` mode for each of its own, and returns the score of each mode in the first cell.
fn choose<K: Dim>(modes: K, chain: Chain, allowed: &[bool], next: &mut [u8]) -> Vec<f64> {
    let (k, mut later, mut now) = (modes.len(), modes.each(1.0_f64), modes.each(1.0));
    let open: Vec<f64> = (0..k * k).map(|ij| f64::from(allowed[ij] || ij / k == ij % k)).collect();
    for cell in (0..chain.len() - 1).rev() {
        let (jump, next, mut top) =
            (&chain.cell(cell).jump[..k * k], &mut next[cell * k..][..k], f64::MIN_POSITIVE);
        for i in 0..k {
            let (mut best, mut choice) = (0.0, i);
            for j in 0..k {
                let score = open[i * k + j] * jump[i * k + j] * later[j];
                if score > best {
                    (best, choice) = (score, j);
                }
            }
            (now[i], next[i]) = (best, choice as u8);
            top = if best > top { best } else { top };
        }
        if top < RESCALED {
            (0..k).for_each(|i| now[i] /= top);
            top = 1.0;
        }
        for i in 0..k {
            later[i] = if now[i] > LEAST_SHARE * top { now[i] } else { LEAST_SHARE * top };
        }
    }
    later.as_ref().to_vec()
}
