//! Forward and backward passes of a plain hidden Markov model, from which large fits start.

use crate::dims::{Dim, Dynamic, Fixed};
use crate::error::{Result, require, require_finite};

/// The rows' totals are multiplied together while they stay in this range, since a logarithm costs more than a row.
const KEPT: std::ops::Range<f64> = 1e-50..1e50;

pub struct Smoothed {
    /// (rows, K)
    pub probs: Vec<f64>,
    /// (K, K): the expected number of steps between each pair of modes.
    pub steps: Vec<f64>,
    pub log_likelihood: f64,
}

/// `likelihoods` is (rows, K), and `jump` (K, K) is positive. The first mode is any.
pub fn smoothed(likelihoods: &[f64], jump: &[f64]) -> Result<Smoothed> {
    let k = jump.len().isqrt();
    let whole = k > 0 && k * k == jump.len() && likelihoods.len().is_multiple_of(k);
    require(whole, "likelihoods", "a row of K for each sample")?;
    let found = match k {
        2 => passes(Fixed::<2>, likelihoods, jump),
        3 => passes(Fixed::<3>, likelihoods, jump),
        _ => passes(Dynamic::new(k), likelihoods, jump),
    };
    require_finite(&found.steps)?;
    require_finite(&[found.log_likelihood])?;
    Ok(found)
}

fn passes<K: Dim>(modes: K, likelihoods: &[f64], jump: &[f64]) -> Smoothed {
    let (k, mut probs) = (modes.len(), likelihoods.to_vec());
    let (mut before, mut product, mut log_likelihood) = (modes.each(1.0 / k as f64), 1.0_f64, 0.0);
    let (before, jump) = (&mut before.as_mut()[..k], &jump[..k * k]);
    for row in probs.chunks_exact_mut(k) {
        row.iter_mut().zip(&*before).for_each(|(prob, prior)| *prob *= prior);
        let total: f64 = row.iter().sum();
        row.iter_mut().for_each(|prob| *prob /= total);
        if KEPT.contains(&(product * total)) {
            product *= total;
        } else {
            log_likelihood += std::mem::replace(&mut product, 1.0).ln() + total.ln();
        }
        predict(row, jump, before);
    }
    let mut steps = vec![0.0; k * k];
    for row in (1..probs.len() / k).rev() {
        let (now, next) = probs[(row - 1) * k..][..2 * k].split_at_mut(k);
        predict(now, jump, before);
        before.iter_mut().zip(&*next).for_each(|(ratio, prob)| *ratio = prob / *ratio);
        for i in 0..k {
            let filtered = std::mem::take(&mut now[i]);
            for j in 0..k {
                let pair = filtered * jump[i * k + j] * before[j];
                steps[i * k + j] += pair;
                now[i] += pair;
            }
        }
    }
    Smoothed { probs, steps, log_likelihood: log_likelihood + product.ln() }
}

#[inline(always)]
fn predict(probs: &[f64], jump: &[f64], next: &mut [f64]) {
    let k = next.len();
    for j in 0..k {
        next[j] = (0..k).map(|i| probs[i] * jump[i * k + j]).sum();
    }
}
