//! The model's parameters as plain row-major arrays.

use crate::error::{Result, require, require_length};
use crate::lanes::Lane;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Sizes {
    pub modes: usize,
    pub dimensions: usize,
    pub channels: usize,
    pub lags: usize,
}

impl Sizes {
    /// The entries of a mean and a covariance.
    pub(crate) fn gaussian(self) -> usize {
        self.dimensions * (1 + self.dimensions)
    }

    /// The entries of a probability, a mean and a covariance for each mode.
    pub(crate) fn law(self) -> usize {
        self.modes * (1 + self.gaussian())
    }

    /// The entries of a gradient in a cell's sample, which only the lag weights need.
    pub(crate) fn pulls(self) -> usize {
        if self.lags > 0 { self.channels } else { 0 }
    }

    /// The entries of a linear Gaussian step.
    pub(crate) fn step(self) -> usize {
        self.dimensions * (1 + 2 * self.dimensions)
    }
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Likelihood {
    Gaussian,
    /// With these degrees of freedom.
    Student(f64),
    /// Counts of mean `exp(C y + d)`.
    Poisson,
}

/// Values of the parameters, or a gradient with respect to each of their entries.
#[derive(Debug, Clone, PartialEq)]
pub struct Parameters<T = f64> {
    /// Λ (K, K), with minus the exit rates on the diagonal.
    pub rates: Vec<T>,
    /// A (K, n, n)
    pub drift_matrix: Vec<T>,
    /// b (K, n)
    pub drift_offset: Vec<T>,
    /// D (K, n, n)
    pub diffusion: Vec<T>,
    /// C (m, n)
    pub observation_matrix: Vec<T>,
    /// d (m)
    pub observation_offset: Vec<T>,
    /// R (m, m), or its diagonal (m) for independent channels.
    pub noise_cov: Vec<T>,
    /// (K)
    pub initial_probs: Vec<T>,
    /// (K, n)
    pub initial_mean: Vec<T>,
    /// (K, n, n)
    pub initial_cov: Vec<T>,
    /// s (K): the noise in a mode is s R.
    pub noise_scales: Vec<T>,
    /// w (m, lags + 1); see `lags`. With no lags they are not used.
    pub lag_weights: Vec<T>,
}

impl Parameters {
    pub const NAMES: [&'static str; 12] = [
        "rates",
        "drift_matrix",
        "drift_offset",
        "diffusion",
        "observation_matrix",
        "observation_offset",
        "noise_cov",
        "initial_probs",
        "initial_mean",
        "initial_cov",
        "noise_scales",
        "lag_weights",
    ];

    /// Arrays of the same lengths, with 0 in every lane.
    pub(crate) fn zeroed<L: Lane>(&self) -> Parameters<L> {
        Parameters::from_arrays(self.arrays().map(|array| vec![L::zero(); array.len()]))
    }
}

impl<T> Parameters<T> {
    /// From arrays in the order of [`Parameters::NAMES`].
    pub fn from_arrays(arrays: [Vec<T>; 12]) -> Self {
        let mut arrays = arrays.into_iter();
        let mut next = || arrays.next().unwrap_or_default();
        Self {
            rates: next(),
            drift_matrix: next(),
            drift_offset: next(),
            diffusion: next(),
            observation_matrix: next(),
            observation_offset: next(),
            noise_cov: next(),
            initial_probs: next(),
            initial_mean: next(),
            initial_cov: next(),
            noise_scales: next(),
            lag_weights: next(),
        }
    }

    pub fn arrays(&self) -> [&[T]; 12] {
        [
            &self.rates,
            &self.drift_matrix,
            &self.drift_offset,
            &self.diffusion,
            &self.observation_matrix,
            &self.observation_offset,
            &self.noise_cov,
            &self.initial_probs,
            &self.initial_mean,
            &self.initial_cov,
            &self.noise_scales,
            &self.lag_weights,
        ]
    }

    pub(crate) fn arrays_mut(&mut self) -> [&mut [T]; 12] {
        [
            &mut self.rates,
            &mut self.drift_matrix,
            &mut self.drift_offset,
            &mut self.diffusion,
            &mut self.observation_matrix,
            &mut self.observation_offset,
            &mut self.noise_cov,
            &mut self.initial_probs,
            &mut self.initial_mean,
            &mut self.initial_cov,
            &mut self.noise_scales,
            &mut self.lag_weights,
        ]
    }
}

/// Parameters whose sizes agree and whose entries are finite.
#[derive(Debug, Clone)]
pub struct Model {
    pub(crate) sizes: Sizes,
    pub(crate) parameters: Parameters,
    pub(crate) likelihood: Likelihood,
}

impl Model {
    /// Noise scales and lag weights may be left empty.
    pub fn new(mut parameters: Parameters, likelihood: Likelihood) -> Result<Self> {
        let (k, m) = (parameters.initial_probs.len(), parameters.observation_offset.len());
        let n = parameters.drift_offset.len() / k.max(1);
        require(k > 0 && n > 0 && m > 0, "the number of modes, dimensions and channels", "positive")?;
        let noise = if parameters.noise_cov.len() == m { m } else { m * m };
        for (array, length) in [(&mut parameters.noise_scales, k), (&mut parameters.lag_weights, m)] {
            if array.is_empty() {
                array.resize(length, 1.0);
            }
        }
        let taps = parameters.lag_weights.len().div_ceil(m);
        let lengths = [k * k, k * n * n, k * n, k * n * n, m * n, m, noise, k, k * n, k * n * n, k, m * taps];
        for ((name, array), expected) in Parameters::NAMES.into_iter().zip(parameters.arrays()).zip(lengths) {
            require_length(name, array.len(), expected)?;
            require(array.iter().all(|x| x.is_finite()), name, "finite")?;
        }
        require(parameters.noise_scales.iter().all(|&scale| scale > 0.0), "noise_scales", "positive")?;
        require(taps == 1 || likelihood != Likelihood::Poisson, "lag_weights", "left out for counts")?;
        if let Likelihood::Student(freedom) = likelihood {
            require(freedom > 0.0 && freedom.is_finite(), "degrees_of_freedom", "positive")?;
        }
        Ok(Self {
            sizes: Sizes { modes: k, dimensions: n, channels: m, lags: taps - 1 },
            parameters,
            likelihood,
        })
    }

    pub fn sizes(&self) -> Sizes {
        self.sizes
    }
}
