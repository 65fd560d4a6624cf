//! What the first sweep starts from: the samples' costs, the prior's controls, and q_Z from the filter.

use super::process::Process;
use super::runge_kutta::{SHARES, STAGES};
use crate::dims::{Dim, Shape};
use crate::error::Result;
use crate::lanes::Lane;
use crate::law::{Gaussian, Step};
use crate::matrix::Vector;
use crate::observation::Sensor;
use crate::propagator::Propagator;
use crate::schedule::Task;

/// Sets the sites, and controls that leave the prior as it is.
pub fn read_samples<L: Lane, S: Shape>(task: &Task<L, S>, process: &mut Process<L>) -> Result<()> {
    outlined!(L, {
        let (mut sensor, modes) = (Sensor::new(task.shape, task.model), task.shape.k().len());
        // A Gaussian site is the same whatever the state.
        let unused = Gaussian::new(task.shape.n());
        for cell in 0..task.tape.cells {
            task.watch.tick(cell)?;
            process.feedbacks.get_mut(cell).fill(L::zero());
            process.costs.get_mut(cell).fill(L::zero());
            let (tilts, divergence) = process.tilts.get_mut(cell).split_at_mut(modes * modes);
            tilts.fill(L::one());
            divergence.fill(L::zero());
            let record = process.sites.get_mut(cell);
            if sensor.read(task.tape.sample(cell)) {
                // All modes have the same noise here.
                sensor.set_mode(0);
                sensor.fit_site(&unused);
                let site = &mut sensor.site;
                site.centre.scale(-L::one());
                site.cost.move_origin(&site.centre);
                site.cost.curvature.write(site.cost.slope.write(record))[0] = site.cost.constant;
            } else {
                record.fill(L::zero());
            }
        }
        Ok(())
    })
}

/// The filter sees a switch late, and the sweeps would keep it there. So its probabilities f are smoothed:
/// `q_k = f_k ∘ P (q_k+1 / Pᵀf_k)`.
pub fn smooth_modes<L: Lane, K: Dim>(k: K, process: &mut Process<L>) -> Result<()> {
    outlined!(L, {
        let (tape, mut master) = (process.tape, Step::new(k));
        master.gain.splat(&process.model.parameters.rates, 0);
        let mut node = Propagator::<L, K, false>::new(k, &master, tape.longest, false)?;
        let [mut probs, mut filtered, mut ratio] = [Vector::vector(k), Vector::vector(k), Vector::vector(k)];
        let mut span = L::splat(-1.0);
        for cell in (0..tape.cells).rev() {
            process.watch.tick(cell)?;
            if span.any_differs(tape.node_length(cell)) {
                span = tape.node_length(cell);
                node.set_length(span, span.largest());
            }
            filtered.read(process.laws.get(cell));
            ratio.set_product(node.step.gain.t(), &filtered);
            for mode in 0..k.len() {
                ratio[mode] = if cell + 1 < tape.cells { probs[mode] / ratio[mode] } else { L::one() };
            }
            probs.set_product(&node.step.gain, &ratio);
            let length = process.steered_length(cell, process.rate_limit);
            for mode in 0..k.len() {
                probs[mode] *= filtered[mode];
                for stage in 0..STAGES {
                    process.weights.get_mut(cell)[mode * STAGES + stage] =
                        length * L::splat(SHARES[stage]) * probs[mode];
                }
            }
            probs.write(process.laws.get_mut(cell));
        }
        Ok(())
    })
}
