"""The posterior under the published variational family."""

import warnings
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, ClassVar, NamedTuple

import numpy as np

from switchsde import _core
from switchsde._base.checks import Floats
from switchsde._base.errors import FitWarning, InputError
from switchsde._base.limits import MAX_RESULT_VALUES
from switchsde._data.recording import Recording
from switchsde._infer.mixture_cells import coasts_too_soon, mixture_step
from switchsde._infer.posterior import Posterior
from switchsde._infer.setup import check_plain, suited_to
from switchsde._kernel.engine import Detail, Engine, Problem
from switchsde._kernel.frame import Parameters
from switchsde._kernel.samples import Samples, stretches, typical_gap
from switchsde._models.lags import published
from switchsde._models.model import Model

_SEAM_TOLERANCE = 1e-6
_SETTLED_GAIN_PER_ROW = 1e-5
_TRIAL_SWEEPS = {"natural": (24, 100), "plain": (100, 500)}


class Controls(NamedTuple):
    """Q's drift `drift_matrix y + drift_offset` (cells, K, ...) and `rates` (cells, K, K), cell by cell.

    A cell ends at its entry of `times`. The first has no length, nor has that of a repeated time stamp.
    """

    times: Floats
    lengths: Floats
    drift_matrix: Floats
    drift_offset: Floats
    rates: Floats


class Multipliers(NamedTuple):
    """The paper's λ (cells, K, n), Ψ (cells, K, n, n) and ν (cells, K), named for what they constrain.

    They are taken at the end of each cell, just before any sample there. Only differences of ν between modes
    matter, and the least is 0.
    """

    times: Floats
    mean: Floats
    cov: Floats
    mode_probs: Floats


class MixturePosterior(Posterior):
    """A posterior with one Gaussian process for each mode. Its `objective` is no bound on the likelihood.

    Attributes:
        gradient: the direction of the sweep's steps, ``"natural"`` or ``"plain"``.
    """

    method: ClassVar[str] = "mixture"
    is_bound = False

    def __init__(
        self,
        model: Model,
        recording: Recording,
        *,
        step: float | None = None,
        threads: int = 1,
        gradient: str = "natural",
    ) -> None:
        check_plain([recording], "method='mixture'")
        model = published(suited_to(model, recording), typical_gap([recording]), "method='mixture'")
        super().__init__(model, recording, step=step, threads=threads)
        if model.likelihood != "gaussian":
            raise InputError(
                f"method='mixture' does not support likelihood={model.likelihood!r}; use method='coupled'"
            )
        setup, self.gradient = self._filtering, gradient
        check_gradient(gradient, setup.parameters)
        cell = mixture_step(setup.parameters) if step is None else setup.settings.step
        self._setup = setup._replace(settings=replace(setup.settings, step=cell, tolerance=_SEAM_TOLERANCE))
        longest = recording.dt or float(recording.gaps(0, len(recording)).max())
        if len(recording) > 1 and coasts_too_soon(setup.parameters, cell, longest / setup.frame.tick):
            warnings.warn(
                f"A gap of {longest:.3g} is too long for the mixture's Runge-Kutta steps, while the model "
                "remembers across it, so results near it are poor. Fill it with missing rows, or use "
                "method='coupled'.",
                FitWarning,
                stacklevel=3,
            )

    @property
    def controls(self) -> Controls:
        """A(z, t), b(z, t) and Λ̃(t), in the user's units."""
        return self._cells[0]

    @property
    def multipliers(self) -> Multipliers:
        """λ(z, t), Ψ(z, t) and ν(z, t), in the user's units."""
        return self._cells[1]

    def _sweep(self, problem: Problem, detail: Detail) -> "_core.Report":
        return _core.mixture(problem, sweeps=self._sweeps, direction=self.gradient, detail=detail)

    @cached_property
    def _sweeps(self) -> int:
        setup, probe = self._setup, stretches([self.corrected], 2**12, 2**9)
        engine = Engine(Samples(probe, setup.frame), replace(setup.settings, widest_margin=32))
        for most in _TRIAL_SWEEPS[self.gradient]:
            sweep = partial(_core.mixture, sweeps=most, direction=self.gradient)
            gains = np.diff(engine.run(sweep, setup.parameters).objectives[1:])
            needed = (
                int(np.flatnonzero(gains > _SETTLED_GAIN_PER_ROW * engine.samples.rows).max(initial=0)) + 3
            )
            if needed <= most:
                return needed
        warnings.warn(
            f"The mixture's objective is still rising after {most} sweeps with gradient={self.gradient!r}.",
            FitWarning,
            stacklevel=2,
        )
        return most

    @cached_property
    def _cells(self) -> tuple[Controls, Multipliers]:
        k, n, frame = self.model.n_modes, self.model.n_dimensions, self._setup.frame
        tables, size = [], 0
        for _, report in self._reports("mode_chain", self._control_sweep):
            tables.append(report.output)
            size += report.output.size
            if size > MAX_RESULT_VALUES / 4:
                raise InputError("the controls would not fit in memory; smooth a slice of the recording")
        cells = unpack_cells(np.concatenate(tables), k, n)

        # Measuring back from the next sample keeps rounding from piling up.
        lengths, ends_row = cells["lengths"] * frame.tick, cells["ends_row"] > 0
        elapsed, row = lengths.cumsum(), ends_row.cumsum() - ends_row
        times = self.times[row] - (elapsed[ends_row][row] - elapsed)
        steered = frame.restore(self._setup.parameters | {name: cells[name] for name in Controls._fields[2:]})
        unit = frame.state_scale
        slope = (cells["curvature"] @ cells["mean"][..., None])[..., 0] - cells["slope"]
        return (
            Controls(times, lengths, *(steered[name] for name in Controls._fields[2:])),
            Multipliers(
                times, slope / unit, cells["curvature"] / 2 / np.outer(unit, unit), cells["nu"].copy()
            ),
        )

    def _control_sweep(self, problem: Problem) -> "_core.Report":
        return _core.mixture(problem, sweeps=self._sweeps, direction=self.gradient, detail="controls")


def unpack_cells(records: Floats, k: int, n: int) -> dict[str, Floats]:
    """The fields of the core's `Records::Controls`, in standard units."""
    widths = [1, 1, k * k, k * n * (1 + 2 * n), k, k * n * (1 + n), k]
    ends_row, lengths, rates, equations, probs, states, nu, costs = np.split(
        records, np.cumsum(widths), axis=1
    )
    equations, states, costs = (part.reshape(len(records), k, -1) for part in (equations, states, costs))
    square = (len(records), k, n, n)
    return {
        "ends_row": ends_row[:, 0],
        "lengths": lengths[:, 0],
        "rates": rates.reshape(-1, k, k),
        "drift_matrix": equations[..., : n * n].reshape(square),
        "drift_offset": equations[..., n * n : n * (1 + n)],
        "probs": probs,
        "mean": states[..., :n],
        "cov": states[..., n:].reshape(square),
        "nu": nu,
        "slope": costs[..., :n],
        "curvature": costs[..., n:].reshape(square),
    }


def check_gradient(gradient: Any, parameters: Parameters | None = None) -> None:
    if not isinstance(gradient, str) or gradient not in _TRIAL_SWEEPS:
        raise InputError(f"gradient must be 'natural' or 'plain', not {gradient!r}")
    if gradient == "plain" and parameters and np.linalg.eigvalsh(parameters["diffusion"]).min() < 1e-12:
        raise InputError("gradient='plain' inverts the diffusion, which is singular; use gradient='natural'")
