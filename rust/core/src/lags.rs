//! Each sample regressed on those before it: `u_i = Σ_k w_k x_(i−k)`, and the kernels see u.
//!
//! The density of x is that of u times |w₀| for each row. A row that lacks any of its lags, at the start of a
//! piece or after a missing sample, is taken as it is. The weights sum to 1, so it has the same levels.

use crate::data::Data;
use crate::error::{Result, require};
use crate::lanes::Lane;
use crate::schedule::Scores;
use crate::tape::{Table, Tape};

/// Rows are filtered this many at a time, which stay in the nearest cache while the lags go by.
const STRIP: usize = 512;

/// One channel as recorded.
struct Channel {
    /// 0 where missing.
    values: Vec<f64>,
    /// Whether the row has a value and all its lags.
    whole: Vec<bool>,
    log_gain: f64,
}

pub struct Whitened {
    /// u (rows, channels)
    pub values: Vec<f64>,
    channels: Vec<Channel>,
}

impl Whitened {
    /// `weights` is (channels, lags + 1).
    pub fn new(data: &Data, weights: &[f64], channels: usize) -> Result<Self> {
        require(
            !weights.is_empty() && weights.len().is_multiple_of(channels),
            "weights",
            "a row for each channel",
        )?;
        data.check(channels)?;
        let (rows, mut values) = (data.gaps.len(), data.values.to_vec());
        let each = weights.chunks(weights.len() / channels).enumerate().map(|(c, weights)| {
            let mut x: Vec<f64> = (0..rows).map(|row| data.values[row * channels + c]).collect();
            let mut whole = vec![false; rows];
            for piece in data.pieces {
                let mut run = 0;
                for row in piece.rows.clone() {
                    run = if x[row].is_nan() { 0 } else { run + 1 };
                    whole[row] |= run >= weights.len();
                }
            }
            x.iter_mut().for_each(|value| *value = if value.is_nan() { 0.0 } else { *value });
            for first in (weights.len() - 1..rows).step_by(STRIP) {
                let (mut sums, count) = ([0.0; STRIP], STRIP.min(rows - first));
                for (k, weight) in weights.iter().enumerate() {
                    sums.iter_mut().zip(&x[first - k..][..count]).for_each(|(sum, x)| *sum += weight * x);
                }
                for row in (first..first + count).filter(|&row| whole[row]) {
                    values[row * channels + c] = sums[row - first];
                }
            }
            Channel { values: x, whole, log_gain: weights[0].abs().ln() }
        });
        let channels = each.collect();
        Ok(Self { values, channels })
    }

    /// (rows): what each adds to the log density of u, to give that of x.
    pub fn log_gains(&self) -> Vec<f64> {
        let at = |row: usize| self.channels.iter().map(|c| if c.whole[row] { c.log_gain } else { 0.0 }).sum();
        (0..self.values.len() / self.channels.len()).map(at).collect()
    }

    /// Adds the same over each piece's core to its objectives, and over each block to its score.
    pub(crate) fn add_gains(
        &self,
        data: &Data,
        weights: &[f64],
        objectives: &mut [Vec<f64>],
        scores: &mut Scores,
    ) {
        for (c, channel) in self.channels.iter().enumerate() {
            let (first, mut block) = (c * weights.len() / self.channels.len(), 0);
            for (index, piece) in data.pieces.iter().enumerate() {
                let mut row = piece.core.start;
                while row < piece.core.end {
                    block += usize::from(scores.starts.get(block + 1) == Some(&[index, row]));
                    let next = scores.starts.get(block + 1).filter(|next| next[0] == index);
                    let end = next.map_or(piece.core.end, |next| next[1]);
                    let count = channel.whole[row..end].iter().filter(|&&whole| whole).count() as f64;
                    objectives.iter_mut().for_each(|pass| pass[index] += count * channel.log_gain);
                    scores.values[block] += count * channel.log_gain;
                    if let Some(gradient) = &mut scores.gradient {
                        gradient.lag_weights[block * weights.len() + first] += count / weights[first];
                    }
                    row = end;
                }
            }
        }
    }

    /// `∂w_k += Σ_i ∂u_i x_(i−k)`, where `pulls` holds −∂u for each cell of the tape.
    pub(crate) fn add_gradient<L: Lane>(&self, tape: &Tape<L>, pulls: &Table<L>, gradient: &mut [L]) {
        let (taps, mut slopes) = (gradient.len() / self.channels.len(), Vec::new());
        for (lane, (first, cells)) in tape.rows().enumerate() {
            let skipped = (taps - 1).saturating_sub(first).min(cells.len());
            let (first, cells) = (first + skipped, &cells[skipped..]);
            for (c, channel) in self.channels.iter().enumerate().filter(|_| !cells.is_empty()) {
                slopes.clear();
                slopes.extend(
                    cells
                        .iter()
                        .zip(&channel.whole[first..])
                        .map(|(&cell, &whole)| if whole { -pulls.get(cell)[c].lanes()[lane] } else { 0.0 }),
                );
                for k in 0..taps {
                    gradient[c * taps + k].lanes_mut()[lane] +=
                        dot(&slopes, &channel.values[first - k..][..cells.len()]);
                }
            }
        }
    }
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
