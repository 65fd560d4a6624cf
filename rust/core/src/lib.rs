//! Inference for a Markov jump process Z that steers a linear diffusion Y, seen through noise.
//!
//! A call cuts the [`Data`] into overlapping windows (`schedule`), lays one window in each vector lane
//! (`tape`) and runs a kernel over them: the Gaussian-sum [`filter`] or a variational sweep ([`coupled`]).
//! Kernels are generic over the lane type (`lanes`) and the sizes (`dims`).

#[macro_use]
mod lanes;

pub mod coupled;
mod data;
mod dims;
mod dynamics;
mod error;
pub mod filter;
mod grid;
mod inverse;
mod lags;
mod law;
mod matrix;
pub mod mixture;
mod model;
mod observation;
pub mod paths;
mod posterior;
mod propagator;
mod quadratic;
mod schedule;
mod series;
mod tape;

pub use data::{Data, Piece};
pub use error::{Error, Result};
pub use grid::Grid;
pub use lags::{colour, whiten};
pub use lanes::Isa;
pub use model::{Likelihood, Model, Parameters, Sizes};
pub use posterior::Detail;
pub use schedule::{Report, Scores, Settings};
