"""Random models and awkward recordings, and the core's problems for them."""

import numpy as np

import switchsde as sw
from switchsde._kernel.engine import Problem, Settings
from switchsde._kernel.frame import Frame
from switchsde._kernel.samples import Part, load

UNBROKEN = 10**9
# Modes, dimensions and channels that reach every compiled instance.
SIZES = [(2, 1, 1), (3, 1, 1), (5, 1, 1), (2, 1, 3), (3, 2, 3), (2, 3, 2)]


def random_model(k, n, m, likelihood="gaussian", *, correlated=True, rank=None, seed=0):
    rng = np.random.default_rng([k, n, m, seed])
    root, noise = 0.5 * rng.normal(size=(k, n, rank or n)), 0.2 * rng.normal(size=(m, m))
    noise = noise @ noise.T + 0.1 * np.eye(m)
    return sw.Model(
        rates=rng.uniform(0.1, 0.4, (k, k)) * (1 - np.eye(k)),
        drift_matrix=0.3 / np.sqrt(n) * rng.normal(size=(k, n, n)) - np.eye(n),
        drift_offset=rng.normal(size=(k, n)),
        diffusion=root @ root.mT,
        noise_cov=None if likelihood == "poisson" else noise if correlated else np.diag(noise),
        observation_matrix=rng.choice([-1, 1], (m, n)) * rng.uniform(0.3, 1, (m, n)),
        observation_offset=rng.normal(size=m),
        likelihood=likelihood,
    )


def awkward_recording(model, rows, *, errors=False, gap=40.0, seed=0):
    """Irregular times with a repeated one and a long gap, and values missing alone and in whole rows."""
    rng = np.random.default_rng(seed)
    times = np.cumsum(rng.exponential(0.5, rows))
    times[3] = times[2]
    times[rows // 2 :] += gap
    values = sw.simulate(model, times, seed=seed).recording.values.copy()
    values[rng.random(values.shape) < 0.15] = np.nan
    values[rows // 3] = np.nan
    return sw.Recording(values, times, errors=rng.uniform(0, 0.5, values.shape) if errors else None)


class Case:
    """A model and recordings in standard units, with time left as it is."""

    def __init__(self, model, *recordings):
        self.model, self.frame = model, Frame.around(model, 1.0)
        self.parameters = self.frame.standard(model)
        self.block = load([Part(recording, 0, len(recording)) for recording in recordings], self.frame)

    def problem(self, parameters=None, *, step=0.4, **settings):
        settings = Settings(step, self.model.likelihood, self.model.degrees_of_freedom, **settings)
        return Problem(self.parameters | (parameters or {}), self.block, settings)

    def objectives(self, report):
        """For each pass, the total in the model's units."""
        return report.objectives.sum(axis=1) - self.block.log_scale

    def moments(self, records):
        """The mean and covariance at the front of each record, in the model's units."""
        n = self.model.n_dimensions
        return self.frame.state(records[:, :n], records[:, n : n + n * n].reshape(-1, n, n))
