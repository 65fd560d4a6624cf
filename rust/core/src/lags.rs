//! Each sample regressed on those before it: `u_i = Σ_k w_k x_(i−k)`, and the kernels see u.
//!
//! The density of x is that of u times |w₀| for each row. A row that lacks any of its lags, at the start of a
//! piece or after a missing sample, is taken as it is. The weights sum to 1, so it has the same levels.

use crate::error::{Result, require};

/// Rows are filtered this many at a time, which stay in the nearest cache while the lags go by.
const STRIP: usize = 512;

/// Returns u (rows, channels) for one unbroken piece, and what each row adds to the log density of u to give that
/// of x. `weights` is (channels, lags + 1). The kernels do the same on their tapes.
pub fn whiten(values: &[f64], weights: &[f64], channels: usize) -> Result<[Vec<f64>; 2]> {
    let valid = !weights.is_empty() && weights.len().is_multiple_of(channels);
    require(valid, "weights", "a row for each channel")?;
    let rows = values.len() / channels;
    let (mut whitened, mut log_gains) = (values.to_vec(), vec![0.0; rows]);
    for (c, weights) in weights.chunks(weights.len() / channels).enumerate() {
        let x: Vec<f64> = (0..rows).map(|row| values[row * channels + c]).collect();
        let log_gain = weights[0].abs().ln();
        for first in (weights.len() - 1..rows).step_by(STRIP) {
            let (mut sums, count) = ([0.0; STRIP], STRIP.min(rows - first));
            for (k, weight) in weights.iter().enumerate() {
                sums.iter_mut().zip(&x[first - k..][..count]).for_each(|(sum, x)| *sum += weight * x);
            }
            for (row, &sum) in (first..).zip(&sums[..count]).filter(|(_, sum)| !sum.is_nan()) {
                whitened[row * channels + c] = sum;
                log_gains[row] += log_gain;
            }
        }
    }
    Ok([whitened, log_gains])
}

/// The reverse of one channel's weights: `u` follows the samples in `x`, which are latest last, and joins them.
pub fn colour(weights: &[f64], u: &[f64], x: &mut Vec<f64>) -> Result<()> {
    require(weights.len() == x.len() + 1, "weights", "one more than the earlier samples")?;
    let earlier: Vec<f64> = weights[1..].iter().rev().copied().collect();
    for (row, &sum) in u.iter().enumerate() {
        x.push((sum - dot(&earlier, &x[row..])) / weights[0]);
    }
    Ok(())
}

fn dot(a: &[f64], b: &[f64]) -> f64 {
    // Separate sums let the loop vectorise.
    let ((a, a_rest), (b, b_rest), mut sums) = (a.as_chunks::<16>(), b.as_chunks::<16>(), [0.0; 16]);
    for (a, b) in a.iter().zip(b) {
        (0..16).for_each(|i| sums[i] += a[i] * b[i]);
    }
    sums.iter().sum::<f64>() + a_rest.iter().zip(b_rest).map(|(a, b)| a * b).sum::<f64>()
}
