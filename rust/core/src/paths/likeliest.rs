//! The most likely mode path (Viterbi). Under Q the modes are a Markov chain of their own.

use super::Chain;
use crate::error::{Result, require, require_finite, require_length};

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
    let (mut later, mut now) = (vec![1.0_f64; k], vec![1.0; k]);
    let open: Vec<f64> = (0..k * k).map(|ij| f64::from(allowed[ij] || ij / k == ij % k)).collect();
    for cell in (0..cells - 1).rev() {
        let (jump, mut top) = (chain.cell(cell).jump, f64::MIN_POSITIVE);
        for i in 0..k {
            let (mut best, mut choice) = (0.0, i);
            for j in 0..k {
                let score = open[i * k + j] * jump[i * k + j] * later[j];
                if score > best {
                    (best, choice) = (score, j);
                }
            }
            (now[i], next[cell * k + i]) = (best, choice as u8);
            top = top.max(best);
        }
        // The floor keeps every product with a jump from underflowing.
        let scale = 1.0 / top;
        for i in 0..k {
            later[i] = (now[i] * scale).max(1e-100);
        }
    }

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
