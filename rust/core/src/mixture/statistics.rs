//! The sums over the cores that variational EM needs, each in the place of the parameter that it updates.
//!
//! With `u = v − W y`, `ỹ = (y, 1)` and integrals over the cells that are steered:
//!
//! ```text
//! rates          ∫ q_i Λ̃_ij, with ∫ q_i on the diagonal
//! drift_matrix   (K, 2n + 1, 2n + 1): ∫ q_z E[w wᵀ | z] for w = (u, ỹ)
//! diffusion      ∫ S_z
//! noise_cov      the objective's gradient in R
//! initial_*      q_z, q_z μ_z and q_z (Σ_z + μ_z μ_zᵀ) at the start of each recording
//! ```

use super::gradient::Gradient;
use super::process::{Process, total};
use super::runge_kutta::STAGES;
use crate::dims::{Dim, Shape};
use crate::error::Result;
use crate::lanes::Lane;
use crate::law::Gaussian;
use crate::matrix::{Square, Vector};
use crate::model::Parameters;
use crate::observation::Sensor;
use crate::quadratic::{Quadratic, half_second_moment};
use crate::schedule::Task;

pub fn gather<L: Lane, S: Shape>(task: &Task<L, S>, process: &Process<L>) -> Result<Parameters<L>> {
    let mut sums = task.model.parameters.zeroed();
    samples(task, process, &mut sums)?;
    jumps(process, &mut sums);
    sums.drift_matrix.clear();
    for mode in 0..task.model.sizes.modes {
        drift(task.shape.n(), process, mode, &mut sums)?;
    }
    Ok(sums)
}

fn samples<L: Lane, S: Shape>(
    task: &Task<L, S>,
    process: &Process<L>,
    sums: &mut Parameters<L>,
) -> Result<()> {
    outlined!(L, {
        let (n, tape) = (task.shape.n(), task.tape);
        let (mut sensor, mut state) = (Sensor::new(task.shape, task.model), Gaussian::new(n));
        for cell in 0..tape.cells {
            task.watch.tick(cell)?;
            if sensor.read(tape.sample(cell)) {
                sensor.set_mode(0);
                for mode in 0..task.model.sizes.modes {
                    process.read_state(n, cell, mode, &mut state);
                    sensor.add_expected_gradient(tape.in_core(cell) * process.laws.get(cell)[mode], &state);
                }
                sensor.end_cell(true, &mut []);
            }
        }
        sensor.add_gradient(sums);
        Ok(())
    })
}

fn jumps<L: Lane>(process: &Process<L>, sums: &mut Parameters<L>) {
    outlined!(L, {
        let modes = process.model.sizes.modes;
        let mut flows = vec![L::zero(); modes * modes];
        for cell in 0..process.tape.cells {
            let tilts = process.tilts.get(cell);
            for i in 0..modes {
                let mass = process.tape.in_core(cell) * total(process.stage_weights(cell, i));
                for j in 0..modes {
                    flows[i * modes + j] += if i == j { mass } else { mass * tilts[i * modes + j] };
                }
            }
        }
        for (ij, rate) in process.model.parameters.rates.iter().enumerate() {
            sums.rates[ij] = flows[ij] * L::splat(if ij / modes == ij % modes { 1.0 } else { *rate });
        }
    });
}

fn drift<L: Lane, N: Dim>(n: N, process: &Process<L>, mode: usize, sums: &mut Parameters<L>) -> Result<()> {
    let (prior, mut gradient) = (&process.equations(n)[mode], Gradient::new(n));
    outlined!(L, {
        let (tape, size, mut later) = (process.tape, 2 * n.len() + 1, Quadratic::new(n));
        let (mut moments, mut curvature) = (vec![L::zero(); size * size], Square::square(n));
        let (mut state, mut push) = (Gaussian::new(n), Vector::vector(n));
        let (mut cross, mut square) = (Square::square(n), Square::square(n));
        for cell in 0..tape.cells {
            process.watch.tick(cell)?;
            later.curvature.read(later.slope.read(&process.multipliers.get(cell)[process.place(n, mode)..]));
            gradient.set(n, process, cell, mode, prior, &later);
            let steered =
                L::splat(process.drift_limit).if_less(tape.length(cell), L::zero(), tape.in_core(cell));
            curvature.add_scaled(steered, &gradient.sums.cov);

            // The control is constant, so the cell's moments of y give those of u.
            let mut mass = L::zero();
            state.mean.clear();
            state.cov.clear();
            for stage in 0..STAGES {
                let (weight, at) =
                    (steered * process.stage_weights(cell, mode)[stage], &gradient.states[stage]);
                mass += weight;
                state.mean.add_scaled(weight, &at.mean);
                state.cov.add_scaled(weight, &at.cov);
                state.cov.add_product(weight, &at.mean, at.mean.t());
            }
            let (offset, gain) = (&gradient.feedback.offset, &gradient.feedback.gain);
            push.set_scaled(mass, offset);
            push.add_product(-L::one(), gain, &state.mean);
            cross.set_product(offset, state.mean.t());
            cross.add_product(-L::one(), gain, &state.cov);
            square.set_product(&push, offset.t());
            square.add_product(-L::one(), &cross, gain.t());
            for a in 0..n.len() {
                let (u, y) = (a * size, (n.len() + a) * size);
                for b in 0..n.len() {
                    moments[u + b] += square[(a, b)];
                    moments[u + n.len() + b] += cross[(a, b)];
                    moments[y + n.len() + b] += state.cov[(a, b)];
                }
                moments[u + size - 1] += push[a];
                moments[y + size - 1] += state.mean[a];
            }
            moments[size * size - 1] += mass;
        }
        for a in 0..size {
            for b in 0..size {
                sums.drift_matrix.push(moments[a.min(b) * size + a.max(b)]);
            }
        }
        curvature.add_into(&mut sums.diffusion, mode);

        let weight = tape.in_core(0) * process.laws.get(0)[mode];
        process.read_state(n, 0, mode, &mut state);
        half_second_moment(&state.mean, &state.cov, &mut square);
        square.scale(weight + weight);
        square.add_into(&mut sums.initial_cov, mode);
        state.mean.scale(weight);
        state.mean.add_into(&mut sums.initial_mean, mode);
        sums.initial_probs[mode] = weight;
        Ok(())
    })
}
