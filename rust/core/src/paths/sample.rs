//! Random paths of the variational process.

use rand::{RngExt, SeedableRng};
use rand_distr::StandardNormal;
use rand_pcg::Pcg64Mcg;

use super::Chain;
use crate::error::{Error, Result, require, require_finite, require_length};

pub struct Draws {
    pub rows: usize,
    /// (count, rows)
    pub modes: Vec<i64>,
    /// (count, rows, n)
    pub states: Vec<f64>,
}

/// Draws `count` paths of a full chain in `n` dimensions, at its rows.
pub fn sample(
    chain: Chain,
    n: usize,
    count: usize,
    seed: u64,
    interrupted: &dyn Fn() -> bool,
) -> Result<Draws> {
    let (k, cells) = (chain.modes, chain.len());
    require((1..=chain.width).contains(&n), "dimensions", "those of the chain")?;
    let step_width = n * (1 + 2 * n);
    require_length("a chain's steps", chain.cell(0).steps.len(), k * step_width)?;
    let rows = (0..cells).filter(|&cell| chain.cell(cell).ends_row).count();
    require(
        count.saturating_mul((rows + 1) * (n + 1)) <= 1 << 30,
        "count",
        "small enough for the paths to fit in 8 GB",
    )?;
    let mut draws = Draws { rows, modes: vec![0; count * rows], states: vec![0.0; count * rows * n] };
    let mut rng = Pcg64Mcg::seed_from_u64(seed);
    let mut modes: Vec<usize> = (0..count).map(|_| choose(chain.cell(0).probs, rng.random())).collect();
    let (mut states, mut moved, mut noise) = (vec![0.0; count * n], vec![0.0; n], vec![0.0; n]);
    let (mut roots, mut rooted_at) = (vec![0.0; k * n * n], vec![usize::MAX; k]);
    let (mut row, mut work) = (0, 0);

    for index in 0..cells {
        work += (count + n) * n * n;
        if work > 1 << 21 {
            work = 0;
            if interrupted() {
                return Err(Error::Interrupted);
            }
        }
        let cell = chain.cell(index);
        let next_length = if index + 1 < cells { chain.cell(index + 1).length } else { 0.0 };
        for (path, (mode, state)) in modes.iter_mut().zip(states.chunks_exact_mut(n)).enumerate() {
            let (gain, rest) = cell.steps[*mode * step_width..][..step_width].split_at(n * n);
            let (offset, cov) = rest.split_at(n);
            let root = &mut roots[*mode * n * n..][..n * n];
            if rooted_at[*mode] != index {
                rooted_at[*mode] = index;
                square_root(cov, n, root);
            }
            noise.fill_with(|| rng.sample(StandardNormal));
            for a in 0..n {
                moved[a] = offset[a]
                    + (0..n).map(|b| gain[a * n + b] * state[b] + root[a * n + b] * noise[b]).sum::<f64>();
            }
            state.copy_from_slice(&moved);
            let next = choose(&cell.jump[*mode * k..][..k], rng.random());
            if cell.ends_row {
                // A switch at the node happened anywhere between the middles of the two cells.
                let switched =
                    next != *mode && rng.random::<f64>() * (cell.length + next_length) < cell.length;
                draws.modes[path * rows + row] = (if switched { next } else { *mode }) as i64;
                draws.states[(path * rows + row) * n..][..n].copy_from_slice(state);
            }
            *mode = next;
        }
        row += usize::from(cell.ends_row);
    }
    require_finite(&draws.states)?;
    Ok(draws)
}

fn choose(probs: &[f64], mut uniform: f64) -> usize {
    let last = probs.len() - 1;
    let passed = |&prob: &f64| {
        uniform -= prob;
        uniform < 0.0
    };
    probs[..last].iter().position(passed).unwrap_or(last)
}

/// The lower Cholesky factor, with a zero column wherever `cov` is singular.
fn square_root(cov: &[f64], n: usize, root: &mut [f64]) {
    for j in 0..n {
        let left = |root: &[f64], i: usize| {
            cov[i * n + j] - (0..j).map(|p| root[i * n + p] * root[j * n + p]).sum::<f64>()
        };
        let pivot = left(root, j);
        let scale = if pivot > 1e-12 * cov[j * n + j].abs() { pivot.sqrt().recip() } else { 0.0 };
        for i in j..n {
            root[i * n + j] = left(root, i) * scale;
        }
    }
}
