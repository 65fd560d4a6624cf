//! The prior's steps across a cell and its jump at a node, recomputed only when a length changes.

use crate::dims::{Dim, Shape};
use crate::error::Result;
use crate::lanes::Lane;
use crate::law::Step;
use crate::matrix::Square;
use crate::model::Parameters;
use crate::propagator::Propagator;

pub struct Dynamics<L: Lane, S: Shape> {
    pub modes: Vec<Propagator<L, S::N, true>>,
    pub node: Propagator<L, S::K, false>,
    cell_length: L,
    node_length: L,
}

impl<L: Lane, S: Shape> Dynamics<L, S> {
    pub fn new(shape: S, parameters: &Parameters, longest: f64, gradient: bool) -> Result<Self> {
        let modes = of_modes(shape, parameters, longest, gradient)?;
        let mut master = Step::new(shape.k());
        master.gain.splat(&parameters.rates, 0);
        let node = Propagator::new(shape.k(), &master, longest, gradient)?;
        Ok(Self { modes, node, cell_length: L::splat(-1.0), node_length: L::splat(-1.0) })
    }

    #[inline(always)]
    pub fn set_cell(&mut self, length: L) {
        if length.any_differs(self.cell_length) {
            self.cell_length = length;
            self.recompute_cell();
        }
    }

    /// Sets the time over which the mode jumps: half of each cell beside the node.
    #[inline(always)]
    pub fn set_node(&mut self, length: L) {
        if length.any_differs(self.node_length) {
            self.node_length = length;
            self.recompute_node();
        }
    }

    fn recompute_cell(&mut self) {
        outlined!(L, {
            let longest = self.cell_length.largest();
            for mode in &mut self.modes {
                mode.set_length(self.cell_length, longest);
            }
        });
    }

    fn recompute_node(&mut self) {
        outlined!(L, self.node.set_length(self.node_length, self.node_length.largest()));
    }

    /// P (K, K), row = from.
    #[inline(always)]
    pub fn jump(&self) -> &Square<L, S::K> {
        &self.node.step.gain
    }

    /// Adds what the propagators' adjoints have gathered.
    pub fn add_gradient(&mut self, gradient: &mut Parameters<L>) {
        add_gradients(&mut self.modes, gradient);
        self.node.add_gradient(&mut [&mut gradient.rates]);
    }
}

/// Returns the propagator of the state in each mode.
pub fn of_modes<L: Lane, S: Shape>(
    shape: S,
    parameters: &Parameters,
    longest: f64,
    gradient: bool,
) -> Result<Vec<Propagator<L, S::N, true>>> {
    let mut modes = Vec::with_capacity(shape.k().len());
    let mut equation = Step::new(shape.n());
    for i in 0..shape.k().len() {
        equation.gain.splat(&parameters.drift_matrix, i);
        equation.offset.splat(&parameters.drift_offset, i);
        equation.cov.splat(&parameters.diffusion, i);
        modes.push(Propagator::new(shape.n(), &equation, longest, gradient)?);
    }
    Ok(modes)
}

/// Adds what the propagators of the modes have gathered.
pub fn add_gradients<L: Lane, N: Dim>(modes: &mut [Propagator<L, N, true>], gradient: &mut Parameters<L>) {
    let Parameters { drift_matrix, drift_offset, diffusion, .. } = gradient;
    let n = drift_offset.len() / modes.len();
    for (i, mode) in modes.iter_mut().enumerate() {
        let (vector, square) = (i * n..(i + 1) * n, i * n * n..(i + 1) * n * n);
        mode.add_gradient(&mut [
            &mut drift_matrix[square.clone()],
            &mut drift_offset[vector],
            &mut diffusion[square],
        ]);
    }
}
