//! The forward pass: `m = G μ + g` and `v = G Σ Gᵀ + C` in each cell, and then the moments mix under P̃.

use super::Process;
use crate::dims::{Dim, Shape};
use crate::error::Result;
use crate::lanes::Lane;
use crate::law::{Law, Step};
use crate::matrix::{Square, Vector};
use crate::quadratic::half_second_moment;
use crate::schedule::Task;

/// Returns the cores' share of the bound: the fall in the mean cost-to-go across them.
#[inline(always)]
pub(super) fn pass<L: Lane, S: Shape>(task: &Task<L, S>, process: &mut Process<L, S>) -> Result<L> {
    let Task { shape, tape, watch, .. } = *task;
    let (mut start, mut end) = (process.initial.clone(), Law::new(shape));
    let (mut step, mut square) = (Step::new(shape.n()), Square::square(shape.n()));
    let (mut jump, mut weights) = (Square::square(shape.k()), Vector::vector(shape.k()));
    let mut edge_means = [L::zero(); 2];

    for cell in 0..tape.cells {
        watch.tick(cell)?;
        for side in 0..2 {
            let here = tape.at_edge(side, cell);
            if L::zero().any_less(here) {
                for i in 0..shape.k().len() {
                    half_second_moment(&start.states[i].mean, &start.states[i].cov, &mut square);
                    let cost = process.edge_costs[side][i].expected(&start.states[i].mean, &square);
                    edge_means[side] += here * start.probs[i] * cost;
                }
            }
        }

        let mut controls = process.controls.get(cell);
        for i in 0..shape.k().len() {
            controls = step.read(controls);
            step.apply(&start.states[i], &mut end.states[i], &mut square);
        }
        end.probs.set(&start.probs);
        end.write(process.laws.get_mut(cell));
        jump.read(controls);
        start.set_mixed(&end, &jump, &mut weights);
    }
    // A core that starts its recording bears the cost of the initial law too.
    Ok(edge_means[1] - tape.core_start.if_equal(L::zero(), process.total_cost, edge_means[0]))
}
