//! A model and samples of any size, for the tests and the benchmarks.

use rand::{RngExt, SeedableRng};
use rand_pcg::Pcg64Mcg;
use switchsde_core::{Data, Likelihood, Model, Parameters, Piece, Sizes};

pub struct Case {
    pub model: Model,
    values: Vec<f64>,
    gaps: Vec<f64>,
    pieces: [Piece; 1],
}

/// `count` square matrices with these entries on and off the diagonal.
fn matrices(count: usize, size: usize, on: f64, off: f64) -> Vec<f64> {
    let one: Vec<_> =
        (0..size * size).map(|entry| if entry / size == entry % size { on } else { off }).collect();
    one.repeat(count)
}

impl Case {
    /// Modes are levels one unit apart. Gaps are 1, or else random and at most 1.
    pub fn new([k, n, m]: [usize; 3], likelihood: Likelihood, regular: bool, rows: usize) -> Self {
        let level = |mode: usize| mode as f64 - (k - 1) as f64 / 2.0;
        let levels: Vec<_> = (0..k * n).map(|entry| level(entry / n)).collect();
        let parameters = Parameters {
            rates: matrices(1, k, -0.05 * (k - 1) as f64, 0.05),
            drift_matrix: matrices(k, n, -0.5, 0.0),
            drift_offset: levels.iter().map(|level| level / 2.0).collect(),
            diffusion: matrices(k, n, 0.05, 0.01),
            observation_matrix: (0..m * n).map(|entry| f64::from(entry / n % n == entry % n)).collect(),
            observation_offset: vec![0.0; m],
            noise_cov: vec![0.05; m],
            initial_probs: vec![1.0 / k as f64; k],
            initial_mean: levels,
            initial_cov: matrices(k, n, 0.05, 0.0),
            noise_scales: Vec::new(),
            lag_weights: Vec::new(),
        };
        let model = Model::new(parameters, likelihood).unwrap();
        assert_eq!(model.sizes(), Sizes { modes: k, dimensions: n, channels: m, lags: 0 });

        let (mut rng, mut state) = (Pcg64Mcg::seed_from_u64(0), 0.0);
        let values = (0..rows * m).map(|entry| {
            state += 0.4 / m as f64 * (level(entry / m / 20 % k) - state);
            let value = state + rng.random_range(-0.5..0.5);
            if likelihood == Likelihood::Poisson { value.exp().round() } else { value }
        });
        let values = values.collect();
        let gaps = (0..rows).map(|_| if regular { 1.0 } else { rng.random_range(0.2..1.0) }).collect();
        Self { model, values, gaps, pieces: [Piece { rows: 0..rows, core: 0..rows }] }
    }

    pub fn data(&self) -> Data<'_> {
        Data { values: &self.values, variances: None, gaps: &self.gaps, pieces: &self.pieces }
    }
}
