//! Forward and backward passes of a plain hidden Markov model, from which large fits start.

use crate::error::{Result, require, require_finite};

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
    let (mut probs, mut before, mut log_likelihood) = (likelihoods.to_vec(), vec![1.0 / k as f64; k], 0.0);
    for row in probs.chunks_exact_mut(k) {
        row.iter_mut().zip(&before).for_each(|(prob, prior)| *prob *= prior);
        let total: f64 = row.iter().sum();
        row.iter_mut().for_each(|prob| *prob /= total);
        log_likelihood += total.ln();
        predict(row, jump, &mut before);
    }
    let mut steps = vec![0.0; k * k];
    for row in (1..probs.len() / k).rev() {
        let (now, next) = probs[(row - 1) * k..][..2 * k].split_at_mut(k);
        predict(now, jump, &mut before);
        before.iter_mut().zip(&*next).for_each(|(ratio, prob)| *ratio = prob / *ratio);
        for ((prob, jumps), steps) in now.iter_mut().zip(jump.chunks_exact(k)).zip(steps.chunks_exact_mut(k))
        {
            let filtered = std::mem::take(prob);
            for ((jump, ratio), step) in jumps.iter().zip(&before).zip(steps) {
                *step += filtered * jump * ratio;
                *prob += filtered * jump * ratio;
            }
        }
    }
    require_finite(&steps)?;
    require_finite(&[log_likelihood])?;
    Ok(Smoothed { probs, steps, log_likelihood })
}

fn predict(probs: &[f64], jump: &[f64], next: &mut [f64]) {
    next.fill(0.0);
    for (prob, jumps) in probs.iter().zip(jump.chunks_exact(probs.len())) {
        next.iter_mut().zip(jumps).for_each(|(total, jump)| *total += prob * jump);
    }
}
