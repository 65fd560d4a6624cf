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
from switchsde._infer import forecast
from switchsde._infer.marginals import Marginals, moments, noise_variance, width
from switchsde._infer.setup import Setup, check_flat, check_pair
from switchsde._kernel.engine import Problem, filtered_rows, thread_count
from switchsde._kernel.frame import Frame
from switchsde._kernel.grid import MOST_CELLS_PER_GAP, cells_per_gap, fastest_rate
from switchsde._kernel.groups import Grouping
from switchsde._kernel.samples import Block, Part, load, typical_gap
from switchsde._kernel.variants import Variants
from switchsde._models.conditions import under
from switchsde._models.lags import SAME_SPACING, suited
from switchsde._models.model import Model
from switchsde._models.wander import lifted, unrenewed
from switchsde._signal.whitening import Colouring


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
        """`recording` holds the samples as the core saw them."""
        now, values = Marginals.unpack(model, frame, recording.times, records), recording.values
        residuals = standardised(
            model, frame, values, 0 if recording.errors is None else recording.errors**2, records
        )
        densities = records[:, -1] - ~np.isnan(values) @ np.log(frame.scale)
        return cls(model, now.times, now.mode_probs, now.mean, now.cov, residuals, densities)


def standardised(
    model: Model, frame: Frame, values: Floats, known: Floats | float, records: Floats
) -> Floats:
    """Returns the errors of the forecasts in the filter's `records`, in standard deviations.

    `known` is the variance that the samples are known to have beyond the model's noise.
    """
    state = frame.state(*moments(records[:, model.n_modes + width(model) :], model))
    # Neither the times nor the modes enter a forecast of the signal.
    before = Marginals(model, np.empty(0), np.empty((0, model.n_modes)), *state)
    if model.likelihood == "poisson":
        return (values - before.signal) / before.signal_std
    variance = before._spread() + (noise_variance(model) + known) * records[:, -2:-1]
    return np.asarray((values - before.signal) / np.sqrt(variance))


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
        self._conditions = model.condition_values
        self._past = np.full((model.n_lags, model.n_channels), np.nan)
        self._spacing, self._colouring = model.lag_spacing, Colouring(model)

    def update(self, chunk: Recording) -> Filtered:
        """Takes the next samples. Their times must follow on, as those of a recording's slices do."""
        check_pair(self.model, chunk)
        check_flat([chunk], "the online filter")
        setup = self._setup or self._prepare(chunk)
        gap = None if self.time is None else self._gap_before(chunk, self.time)
        seen, gains = self._whitened(setup, chunk, gap)
        block = load([Part(seen, 0, len(chunk))], setup.frame)
        block = block if gap is None else _continued(block, gap / setup.frame.tick)
        report = filtered_rows(Problem(setup.parameters, block, setup.settings))
        result = Filtered.of(setup.model, setup.frame, seen, report.output[-len(chunk) :])
        if setup.model.n_lags:
            result = replace(result, log_densities=result.log_densities + gains)
            result = result._shifted(self._colouring.shifts(chunk.values, seen.values, result.mean))

        k = self.model.n_modes
        mean, cov = moments(report.last_law[k:].reshape(k, -1), self.model, whole=True)
        law = {"initial_probs": report.last_law[:k], "initial_mean": mean, "initial_cov": cov}
        self._setup = setup._replace(
            parameters=setup.parameters | law, settings=replace(setup.settings, settled=())
        )
        if block.variants is not None:
            self._conditions = block.variants.conditions[block.variants.of_rows[-1]]
        self.time = float(result.times[-1])
        self.log_likelihood += float(result.log_densities.sum())
        return result

    def forecast(self, times: ArrayLike) -> Marginals:
        """The law at later times. Its `signal` and `signal_std` describe a sample taken then.

        Conditions stay as they last were.
        """
        wanted, setup = query_times(times), self._setup
        if setup is None or self.time is None:
            raise InputError("the filter has no samples yet; call update first")
        if wanted.min() < self.time - 4 * np.spacing(abs(self.time)):
            raise InputError(
                f"times holds {wanted.min():g}, before the last sample at {self.time:g}; "
                "a forecast takes times, not horizons"
            )
        setup = setup._replace(parameters=unrenewed(under(setup.parameters, self._conditions)))
        ahead = np.maximum(wanted - self.time, 0) / setup.frame.tick
        found = Marginals.unpack(setup.model, setup.frame, wanted, self._unobserved(setup, ahead))
        whole = setup.model.n_lags and not np.isnan(self._past).any()
        return self._as_recorded(setup, found, ahead) if whole else found

    def _unobserved(self, setup: Setup, ahead: Floats, *, by_mode: bool = False) -> Floats:
        """The core's records at these times after the last sample, in standard units."""
        ahead, rows = np.unique(ahead, return_inverse=True)
        values = np.full((len(ahead) + 1, self.model.n_channels), np.nan)
        block = Block(values, None, np.diff(ahead, prepend=[0, 0]), [[0, 0, len(values), len(values)]], 0.0)
        # With no samples to correct it, the grid's own error would show.
        step = max(0.02 / fastest_rate(setup.parameters), ahead[-1] * 1e-14)
        problem = Problem(
            setup.parameters,
            block,
            replace(setup.settings, step=step, margin=len(values), grouping=Grouping()),
        )
        try:
            report = (
                _core.coupled(problem, sweeps=1, detail="components") if by_mode else filtered_rows(problem)
            )
        except FloatingPointError:
            last = (self.time or 0) + ahead[-1] * setup.frame.tick
            raise InputError(
                f"the model's state grows without bound by time {last:g}; forecast less far"
            ) from None
        return report.output[1 + rows]

    def _as_recorded(self, setup: Setup, found: Marginals, ahead: Floats) -> Marginals:
        """The filter acts on whole samples.

        Between them its effect is interpolated, and after them it stays.
        """
        model, frame, k = setup.model, setup.frame, self.model.n_modes
        gap = (self._spacing or frame.tick) / frame.tick
        steps = np.asarray(gap * np.arange(forecast.horizon(model.lag_weights) + 1), np.float64)
        records = self._unobserved(setup, steps, by_mode=True)
        plain, laws = Marginals.unpack(model, frame, steps, records), records[1:, k + width(model) :]
        each = moments(laws[:, k:].reshape(len(laws), k, -1), model, whole=True)
        covariances = forecast.signal_covariances(lifted(setup.parameters), gap, laws[:, :k], *each)
        covariances *= frame.scale[:, None, None] ** 2
        noise = noise_variance(model) * (plain.mode_probs[1:] @ model.noise_scales)[:, None]
        covariances += np.nan_to_num(noise.T, posinf=1e200)[..., None] * np.eye(len(noise))
        mean, variance = forecast.recorded(model.lag_weights, self._past, plain.signal[1:], covariances)

        def at(values: Floats, **ends: float) -> Floats:
            return np.stack([np.interp(ahead, steps, column, **ends) for column in values.T], axis=1)

        shifts = at(np.vstack([self._past[-1], mean]) - plain.signal, right=0)
        variance = found._spread() + at(np.vstack([variance[0], variance]) - plain._spread())
        found = replace(found, _variance=variance.clip(0))
        return found._shifted(shifts @ np.linalg.pinv(model.observation_matrix).T)

    def _gap_before(self, chunk: Recording, last: float) -> float:
        gap = chunk.start - last
        for dt in chunk.dt, self._spacing:
            if dt is not None and abs(gap - dt) <= 8 * np.spacing(abs(chunk.start) + dt):
                return dt
        if gap < 0:
            raise InputError(
                f"the chunk starts at {chunk.start:g}, before the last sample at {last:g}; "
                "give it its own times, or start="
            )
        return gap

    def _whitened(self, setup: Setup, chunk: Recording, gap: float | None) -> tuple[Recording, Floats]:
        """With what that adds to each row's log density. Lags reach back only across even gaps."""
        lags = setup.model.n_lags
        if not lags:
            return chunk, np.zeros(len(chunk))
        gaps = np.append(gap or np.nan, chunk.gaps(1, len(chunk)))
        self._spacing = self._spacing or chunk.dt or gap
        breaks = np.flatnonzero(~(np.abs(gaps / (self._spacing or np.nan) - 1) < SAME_SPACING))
        values = np.insert(np.vstack([self._past, chunk.values]), lags + breaks, np.nan, axis=0)
        rows = np.delete(np.arange(len(values)), lags + breaks + np.arange(len(breaks)))[lags:]
        sums, gains = _core.whitened(values, setup.model.lag_weights)
        self._past = values[-lags:].copy()
        return chunk.replace(values=sums[rows]), gains[rows, 0]

    def _prepare(self, first: Recording) -> Setup:
        """Nothing here may depend on how long the first chunk is."""
        model = suited(self.model, first.dt, typical_gap([first])) if len(first) > 1 else self.model
        setup = Setup.of(model, first[:1] if first.dt is not None else first[:2], threads=self._threads)
        step, grouping = setup.settings.step, setup.settings.grouping
        if first.dt is None:
            # The first gap says little of the others, which may be long enough to need a second group.
            grouping = grouping.finer(Grouping(2 * bool(grouping.groups)))
            cells = cells_per_gap(setup.parameters, self.model.likelihood, gap=0.0)
            step = 1 / min(cells, 2 * MOST_CELLS_PER_GAP * fastest_rate(setup.parameters))
        return setup._replace(
            settings=replace(setup.settings, step=step, tolerance=1e-11, grouping=grouping, anchored=False)
        )


def _continued(block: Block, gap: float) -> Block:
    """The block behind an empty row, at which the last law is the initial one."""
    empty, rows = np.full((1, block.values.shape[1]), np.nan), len(block.gaps) + 1
    variances = None if block.variances is None else np.concatenate([empty, block.variances])
    gaps = np.concatenate([[0, gap], block.gaps[1:]])
    if variants := block.variants:
        # No mode is known at the empty row.
        of_rows = np.insert(variants.of_rows, 0, len(variants.known))
        variants = Variants(
            of_rows, np.vstack([variants.conditions, variants.conditions[:1]]), np.append(variants.known, -1)
        )
    values, pieces = np.concatenate([empty, block.values]), [[0, 0, rows, rows]]
    return block._replace(values=values, variances=variances, gaps=gaps, pieces=pieces, variants=variants)
