"""Filtering as samples arrive, and forecasts."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from switchsde import _core
from switchsde._base.checks import Floats
from switchsde._base.errors import InputError
from switchsde._data.insert import query_times
from switchsde._data.recording import Recording
from switchsde._infer.marginals import Marginals, moments
from switchsde._kernel.engine import Problem, thread_count
from switchsde._kernel.frame import Frame
from switchsde._kernel.grid import MOST_CELLS_PER_GAP, cells_per_gap, fastest_rate
from switchsde._kernel.samples import Block, Part, load
from switchsde._kernel.setup import Setup, check_pair
from switchsde._models.model import Model


@dataclass(frozen=True, eq=False, repr=False)
class Filtered(Marginals):
    """The law at each sample given the samples up to it.

    Attributes:
        residuals: (N, channels), as `Posterior.residuals` gives them.
        log_densities: (N,), of each sample given the earlier ones.
    """

    residuals: Floats
    log_densities: Floats

    @classmethod
    def of(cls, model: Model, frame: Frame, recording: Recording, records: Floats) -> Self:
        now = Marginals.unpack(model, frame, recording.times, records)
        mean, cov = frame.state(
            *moments(records[:, model.n_modes + now.mean[0].size + now.cov[0].size :], model)
        )
        before, values = replace(now, mean=mean, cov=cov), recording.values
        spread = np.hypot(before.signal_std, 0 if recording.errors is None else recording.errors)
        densities = records[:, -1] - ~np.isnan(values) @ np.log(frame.scale)
        return cls(
            model, now.times, now.mode_probs, now.mean, now.cov, (values - before.signal) / spread, densities
        )


class OnlineFilter:
    """Follows one recording a chunk at a time. The answer does not depend on how it is cut.

    Attributes:
        log_likelihood: of all the samples so far.
        time: that of the last sample; None before the first.
    """

    def __init__(self, model: Model, *, threads: int | None = None) -> None:
        if not isinstance(model, Model):
            raise InputError(f"model must be a Model, such as fit.model, not {type(model).__name__}")
        self.model, self.log_likelihood = model, 0.0
        self.time: float | None = None
        self._threads = thread_count(threads)
        self._setup: Setup | None = None

    def update(self, chunk: Recording) -> Filtered:
        """Takes the next samples. Their times must follow on, as those of a recording's slices do."""
        check_pair(self.model, chunk)
        setup = self._setup or self._prepare(chunk)
        block = load([Part(chunk, 0, len(chunk))], setup.frame)
        if self.time is not None:
            gap = chunk.start - self.time
            if chunk.dt is not None and abs(gap - chunk.dt) <= 8 * np.spacing(abs(chunk.start) + chunk.dt):
                gap = chunk.dt
            if gap < 0:
                raise InputError(
                    f"the chunk starts at {chunk.start:g}, before the last sample at {self.time:g}; "
                    "give it its own times, or start="
                )
            block = _continued(block, gap / setup.frame.tick)
        report = _core.filter(Problem(setup.parameters, block, setup.settings), rows=True)
        result = Filtered.of(self.model, setup.frame, chunk, report.output[-len(chunk) :])

        k = self.model.n_modes
        mean, cov = moments(report.last_law[k:].reshape(k, -1), self.model)
        law = {"initial_probs": report.last_law[:k], "initial_mean": mean, "initial_cov": cov}
        self._setup = setup._replace(parameters=setup.parameters | law)
        self.time = float(result.times[-1])
        self.log_likelihood += float(result.log_densities.sum())
        return result

    def forecast(self, times: ArrayLike) -> Marginals:
        """The law at later times. Its `signal` and `signal_std` describe a sample taken then."""
        wanted, setup = query_times(times), self._setup
        if setup is None or self.time is None:
            raise InputError("the filter has no samples yet; call update first")
        if wanted.min() < self.time - 4 * np.spacing(abs(self.time)):
            raise InputError(
                f"times holds {wanted.min():g}, before the last sample at {self.time:g}; "
                "a forecast takes times, not horizons"
            )
        ahead, rows = np.unique(np.maximum(wanted - self.time, 0) / setup.frame.tick, return_inverse=True)
        values = np.full((len(ahead) + 1, self.model.n_channels), np.nan)
        block = Block(values, None, np.diff(ahead, prepend=[0, 0]), [[0, 0, len(values), len(values)]], 0.0)
        # With no samples to correct it, the grid's own error would show.
        step = max(0.02 / fastest_rate(setup.parameters), ahead[-1] * 1e-14)
        settings = replace(setup.settings, step=step, margin=len(values))
        try:
            report = _core.filter(Problem(setup.parameters, block, settings), rows=True)
        except FloatingPointError:
            raise InputError(
                f"the model's state grows without bound by time {wanted.max():g}; forecast less far"
            ) from None
        return Marginals.unpack(self.model, setup.frame, wanted, report.output[1 + rows])

    def _prepare(self, first: Recording) -> Setup:
        """Nothing here may depend on how long the first chunk is."""
        setup = Setup.of(self.model, first[:1] if first.dt is not None else first[:2], threads=self._threads)
        step = setup.settings.step
        if first.dt is None:
            cells = cells_per_gap(setup.parameters, self.model.likelihood, gap=0.0)
            step = 1 / min(cells, 2 * MOST_CELLS_PER_GAP * fastest_rate(setup.parameters))
        return setup._replace(settings=replace(setup.settings, step=step, tolerance=1e-11))


def _continued(block: Block, gap: float) -> Block:
    """The block behind an empty row, at which the last law is the initial one."""
    empty, rows = np.full((1, block.values.shape[1]), np.nan), len(block.gaps) + 1
    variances = None if block.variances is None else np.concatenate([empty, block.variances])
    gaps = np.concatenate([[0, gap], block.gaps[1:]])
    return Block(
        np.concatenate([empty, block.values]), variances, gaps, [[0, 0, rows, rows]], block.log_scale
    )
