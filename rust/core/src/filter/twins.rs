//! A filter with two Gaussians for each mode, for signals whose levels are many deviations apart.
//!
//! One Gaussian for a mode merges the paths that stayed in it with those that left and came back since the
//! last sample. Those are rare but far away, so they widen it, and a fit then lowers the rates to narrow it.
//! Here mode i holds the paths that stayed, and its twin K + i those that switched. At each sample the twin
//! rejoins its mode. This is the same process, so only the approximation changes.

use crate::dims::Shape;
use crate::dynamics::Dynamics;
use crate::lanes::Lane;
use crate::matrix::Square;
use crate::model::{Model, Parameters, Sizes};

/// The model with 2K modes, in which every switch leads to a twin.
pub fn doubled(model: &Model) -> Model {
    let (k, p) = (model.sizes.modes, &model.parameters);
    let mut rates = vec![0.0; 4 * k * k];
    for (entry, place) in places(k) {
        rates[place] = p.rates[entry];
    }
    let parameters = Parameters {
        rates,
        drift_matrix: p.drift_matrix.repeat(2),
        drift_offset: p.drift_offset.repeat(2),
        diffusion: p.diffusion.repeat(2),
        noise_scales: p.noise_scales.repeat(2),
        initial_probs: [p.initial_probs.clone(), vec![0.0; k]].concat(),
        initial_mean: p.initial_mean.repeat(2),
        initial_cov: p.initial_cov.repeat(2),
        ..p.clone()
    };
    Model { sizes: Sizes { modes: 2 * k, ..model.sizes }, parameters, twinned: true, ..model.clone() }
}

/// A gradient in the parameters of [`doubled`], as one in those of the K modes.
pub fn halved(gradient: Parameters, k: usize) -> Parameters {
    let both = |array: &[f64]| {
        let (own, twins) = array.split_at(array.len() / 2);
        own.iter().zip(twins).map(|(a, b)| a + b).collect()
    };
    let mut rates = vec![0.0; k * k];
    for (entry, place) in places(k) {
        rates[entry] += gradient.rates[place];
    }
    Parameters {
        rates,
        drift_matrix: both(&gradient.drift_matrix),
        drift_offset: both(&gradient.drift_offset),
        diffusion: both(&gradient.diffusion),
        noise_scales: both(&gradient.noise_scales),
        initial_probs: gradient.initial_probs[..k].to_vec(),
        initial_mean: both(&gradient.initial_mean),
        initial_cov: both(&gradient.initial_cov),
        ..gradient
    }
}

/// Each entry of Λ, with each of the two places that it has in the doubled Λ.
fn places(k: usize) -> impl Iterator<Item = (usize, usize)> {
    (0..2 * k * k).map(move |index| {
        let (from, j) = (index / k, index % k);
        let to = if j == from % k { from } else { k + j };
        (from % k * k + j, from * 2 * k + to)
    })
}

/// While it is applied, a twin jumps as its mode does, in the lanes that have just had a sample.
pub struct Rejoin<L: Lane, S: Shape> {
    jump: Square<L, S::K>,
    adjoint: Square<L, S::K>,
    sampled: L,
}

impl<L: Lane, S: Shape> Rejoin<L, S> {
    pub fn new(shape: S) -> Self {
        let zero = Square::square(shape.k());
        Self { jump: zero.clone(), adjoint: zero, sampled: L::zero() }
    }

    /// `values` are the channels of the sample before the node.
    pub fn apply(&mut self, dynamics: &mut Dynamics<L, S>, values: &[L]) {
        outlined!(L, {
            let mut sampled = L::zero();
            for &value in values {
                sampled = value.if_equal(value, L::one(), sampled);
            }
            self.sampled = sampled;
            let (jump, adjoint) = (dynamics.node.step.gain.flat_mut(), dynamics.node.adjoint.gain.flat_mut());
            let half = jump.len() / 2;
            for own in 0..half {
                (self.jump.flat_mut()[own], self.adjoint.flat_mut()[own]) =
                    (jump[half + own], adjoint[half + own]);
                jump[half + own] = sampled.if_equal(L::one(), jump[own], jump[half + own]);
                adjoint[half + own] = L::zero();
            }
        });
    }

    /// Restores the jump, and credits the gradient gathered meanwhile to the rows that were used.
    pub fn undo(&self, dynamics: &mut Dynamics<L, S>) {
        outlined!(L, {
            let (jump, adjoint) = (dynamics.node.step.gain.flat_mut(), dynamics.node.adjoint.gain.flat_mut());
            let half = jump.len() / 2;
            jump[half..].copy_from_slice(&self.jump.flat()[..half]);
            for own in 0..half {
                let borrowed = self.sampled * adjoint[half + own];
                adjoint[own] += borrowed;
                adjoint[half + own] += self.adjoint.flat()[own] - borrowed;
            }
        });
    }
}
