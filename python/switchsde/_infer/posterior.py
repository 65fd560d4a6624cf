"""What a model and one recording say about the hidden mode and state."""

import warnings
from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property, partial
from typing import ClassVar, Self

import numpy as np
from numpy.typing import ArrayLike

from switchsde import _core
from switchsde._base import checks
from switchsde._base.checks import Floats, Ints
from switchsde._base.errors import FitWarning, InputError, as_input_error
from switchsde._base.limits import MAX_RESULT_VALUES
from switchsde._data.insert import query_times, with_rows_at
from switchsde._data.recording import Recording
from switchsde._infer import amplitudes, labelled
from switchsde._infer.bursts import bursts
from switchsde._infer.events import Events, tabulate
from switchsde._infer.marginals import GaussianSums, Marginals, Paths, core_dimensions
from switchsde._infer.online import Filtered, OnlineFilter
from switchsde._infer.runs import by_runs
from switchsde._infer.setup import Setup, suited_to
from switchsde._infer.unbroken import unbroken_parts
from switchsde._kernel.engine import Detail, Engine, Problem, Sweep, bound, filtered_rows, smoothed_chain
from switchsde._kernel.frame import Parameters
from switchsde._kernel.samples import CONTEXT_ROWS, Part, Samples, load, part_of, spans, stretches
from switchsde._kernel.territories import Territories
from switchsde._models.kinetics import Kinetics, Records, shut_level
from switchsde._models.model import Model
from switchsde._models.wander import unrenewed
from switchsde._signal.correction import Correction, chunks, elapsed, sampled
from switchsde._signal.whitening import Colouring, Whitened

_SETTLED_GAIN_PER_ROW = 3e-7
# Larger chunks would each need fresh pages of memory, which cost as much as a pass.
_CHUNK_VALUES = 3 * 2**19
# A larger table of events is handed over, and found again if need be, since a copy would set the peak memory.
_MOST_COPIED_BYTES = 2**26
# The likeliest path through a chunk is chosen with this many later rows in view.
_LOOKAHEAD_ROWS = 2048
# On signals that suit the coupled family, its bound is within this many nats a row of the log-likelihood, and
# its mode probabilities within this total variation of the true ones.
_LOOSE, _APART = 0.015, 0.012
# Per sample. Half this share of a mode's stays lie between two rows, where only cells can find them.
_MOST_EXITS = 0.1
# Under a spread the sweep gives only the state, and that roughly. So it has this margin, and so many sweeps.
_ROUGH_MARGIN, _ROUGH_SWEEPS = 512, 10


class Posterior:
    """The law of mode and state, given a recording. Each field is computed when it is first used.

    Attributes:
        model, recording: what it is conditioned on.
        corrected: the recording less its `baseline` and `hum`, and with its `outliers` missing.
        method: the variational family.
        is_bound: whether `objective` is a lower bound on the log-likelihood.
    """

    method: ClassVar[str] = "coupled"
    is_bound: bool = True

    def __init__(
        self, model: Model, recording: Recording, *, step: float | None = None, threads: int = 1
    ) -> None:
        model = suited_to(model, recording)
        self.model, self.recording, self.corrected = model, recording, recording
        # What only the filter can take into account.
        self._beyond_sweeps = bool(
            model.conditions or model.spreads.any() or recording.exposure or recording._known is not None
        )
        self.is_bound = self.is_bound and not self._beyond_sweeps
        self._correction = Correction()
        self._filtering = Setup.of(model, recording, step=step, threads=threads)
        self._setup = self._filtering.for_sweeps()
        self._whitened = Whitened(self._setup.model, recording)
        if model.spreads.any() and model.likelihood != "poisson" and not model.level_slopes.any():
            setup, probe = self._setup, stretches([self._whitened.recording], 2**17, 2**10)
            block = load([Part(one, 0, len(one)) for one in probe], setup.frame)
            territories = Territories.of(setup.parameters).settled(block)
            self._setup = setup._replace(settings=replace(setup.settings, territories=territories))

    @property
    def times(self) -> Floats:
        """(N,): those of the samples."""
        return self.corrected.times

    @property
    def mode_probs(self) -> Floats:
        """(N, K)"""
        return self._marginals.mode_probs

    @property
    def modes(self) -> Ints:
        """(N,): the likeliest mode at each sample on its own; `events` gives the likeliest whole path."""
        return self._marginals.modes

    @property
    def mean(self) -> Floats:
        """(N, n), of the state."""
        return self._marginals.mean

    @property
    def cov(self) -> Floats:
        """(N, n, n), of the state."""
        return self._marginals.cov

    @property
    def objective(self) -> float:
        """The variational objective; see `is_bound`."""
        return float(self.history[-1])

    @cached_property
    def history(self) -> Floats:
        """The objective after each sweep."""
        for _ in self._reports("nothing"):
            pass
        return self.history

    @cached_property
    def log_likelihood(self) -> float:
        """The Gaussian-sum filter's; exact for one mode with Gaussian noise."""
        return self._filtering.log_likelihood([self.corrected])

    @cached_property
    def occupancy(self) -> Floats:
        """(K,): the expected share of the samples in each mode."""
        return np.asarray(sum(chunk.mode_probs.sum(axis=0) for chunk in self.chunks()) / len(self.corrected))

    @property
    def baseline(self) -> Floats | None:
        """(N, channels): the drift that was taken out; None unless `baseline` was given."""
        return sampled(self._correction.baseline, self.recording)

    @property
    def hum(self) -> Floats | None:
        """(N, channels): the hum that was taken out; None unless `mains` was given."""
        return sampled(self._correction.hum, self.recording)

    @property
    def outliers(self) -> Ints:
        """The rows that were set aside as isolated extreme samples."""
        return self._correction.outliers.copy()

    def chunks(self) -> Iterator[Marginals]:
        """The per-sample fields for one run of rows after another, in bounded memory."""
        if "_marginals" in vars(self):
            yield self._marginals
            return
        model, start = self._setup.model, 0
        colouring = Colouring(model)
        for part, report in self._reports("marginals"):
            seen = part.recording[part.start : part.stop]
            chunk = Marginals.unpack(model, self._setup.frame, seen.times, report.output)
            if self._confined:
                chunk = replace(chunk, mode_probs=self._chain(part)[:, 2 : 2 + model.n_modes])
            if model.n_lags:
                recorded = self._whitened.completed[start : start + len(seen)]
                chunk = chunk._shifted(colouring.shifts(recorded, seen.values, chunk.mean))
            start += len(seen)
            yield chunk

    def at(self, times: ArrayLike) -> GaussianSums:
        """The same fields at any times, in any order, before and after the samples too."""
        wanted, recording = self._checked_times(times), self._whitened.recording
        ranges = list(spans(len(recording), self._chunk_rows("components")))
        owner = np.searchsorted([recording[start:].start for start, _ in ranges[1:]], wanted, side="right")
        records, k = [], self.model.n_modes
        for index in np.unique(owner):
            part = part_of(recording, *ranges[index])
            padded, rows, moved = with_rows_at(part.recording, wanted[owner == index])
            start, stop = min(moved[part.start], rows.min()), max(moved[part.stop - 1], rows.max()) + 1
            report = self._solve(Part(padded, int(start), int(stop)), "components")
            records.append(report.output[rows - start])
            if self.corrected.exposure:
                records[-1][:, :k] = self.mode_probs[self._frames(wanted[owner == index])]
            elif self._confined:
                records[-1][:, :k] = self._chain(Part(padded, int(start), int(stop)))[rows - start, 2 : 2 + k]
        in_order = np.concatenate(records)[np.argsort(np.argsort(owner, kind="stable"))]
        found = GaussianSums.unpack(self._setup.model, self._setup.frame, wanted, in_order)
        return found._shifted(self._shifts(wanted)) if self._setup.model.n_lags else found

    def density(self, y: ArrayLike) -> Floats:
        """(N, m): the state's density at each sample, at m points given as (m, n) or (m,)."""
        return self.at(self.times).density(y)

    def map_path(self) -> Paths:
        """The mode (N,) and state (N, n) of highest joint density, at each sample on its own."""
        return self.at(self.times).map_path()

    def sample(self, count: int = 1, seed: int | None = None, *, times: ArrayLike | None = None) -> Paths:
        """Random paths: modes (count, N) and states (count, N, n), at the samples or at `times`."""
        count, seed = checks.whole("count", count, 1, MAX_RESULT_VALUES), checks.seed_of(seed)
        k, n, frame = self.model.n_modes, self.model.n_dimensions, self._setup.frame
        extra = 0 if times is None else np.size(times)
        per_row = count * (n + 1) + _CHUNK_VALUES / self._chunk_rows("full_chain")
        if (len(self.corrected) + extra) * per_row > MAX_RESULT_VALUES:
            raise InputError(
                "the paths would not fit in memory; draw fewer, or smooth a slice of the recording"
            )
        wanted = self.times if times is None else self._checked_times(times)
        padded, rows, _ = with_rows_at(self._whitened.recording, wanted)
        chain = self._solve(Part(padded, 0, len(padded)), "full_chain").output
        modes, states = _core.sample_paths(chain, k, core_dimensions(self.model), count, seed)
        modes = modes[:, rows]
        if self._confined:
            source, places = (
                (self.corrected, self._frames(wanted)) if self.corrected.exposure else (padded, rows)
            )
            own = np.pad(self._chain(Part(source, 0, len(source))), [(0, 0), (0, 3 * k)])
            # With no length, a cell's mode is that of its row.
            own[:, 1] = 0
            modes = _core.sample_paths(own, k, 1, count, seed)[0][:, places]
        states = frame.state_centre + frame.state_scale * states[:, rows, :n]
        return Paths(wanted, modes, states + self._shifts(wanted) if self._setup.model.n_lags else states)

    def events(self, *, measured: bool = False) -> Events:
        """The most likely path of the mode that makes no forbidden switch, as a NumPy record array.

        Each stay has a `start`, `duration`, `mode`, the mode's `level`, a `confidence` (the mean probability
        of the mode over the stay) and its number of `samples`. A stay is `censored` if its length is not
        known, because it reaches an end of the recording or a stretch with no samples.

        Args:
            measured: whether to add each stay's own level, as `amplitude` and `amplitude_error`. They allow
                for the filter's rise and for coloured noise. A stay with no sample has its mode's level, and
                an infinite error.
        """
        table = self._measured if measured else self._events
        if table.nbytes < _MOST_COPIED_BYTES:
            return table.copy()
        del vars(self)["_measured" if measured else "_events"]
        return table

    def bursts(self, shut: int = 0, critical: float | None = None) -> Records:
        """Runs of openings that only brief gaps divide, as a NumPy record array.

        Each has a `start`, a `duration`, its number of `openings`, and the `open_probability` within it. It
        is `censored` if it may go on past an end of the recording, or into a stretch with no samples.

        Args:
            shut: the number of the shut level, counting from the lowest. All other levels are open.
            critical: a gap at least this long ends a burst. By default, `Kinetics.critical_time`.
        """
        kinetics = self._kinetics
        shut = checks.whole("shut", shut, 0, len(kinetics.levels) - 1)
        if not shut and (nearest := shut_level(kinetics)):
            message = (
                f"Level 0 is taken as shut, but level {nearest} is nearer to zero. If the channel opens "
                f"downward, these are bursts of closures; give shut={nearest}."
            )
            warnings.warn(message, FitWarning, stacklevel=2)
        critical = kinetics.critical_time(shut) if critical is None else checks.positive("critical", critical)
        spans = self.corrected.start + elapsed(self.corrected, self._unbroken)
        return bursts(self._events, kinetics.level_of_mode == shut, critical, spans)

    def forecast(self, times: ArrayLike) -> Marginals:
        """The law at times after the last sample. `signal` and `signal_std` describe a sample taken then."""
        online = OnlineFilter(self._setup.model, threads=self._setup.settings.threads)
        # Whatever came before the last chunk is forgotten by its end.
        first = max(len(self.corrected) - self._chunk_rows("components"), 0)
        last = self._whitened.completed[first : len(self.corrected)]
        online.update(self.corrected[first:].replace(values=last))
        return online.forecast(times)

    def residuals(self) -> Floats:
        """(N, channels): each sample's error as predicted from those before it, in standard deviations.

        Under the right model they are uncorrelated, with variance 1. They are NaN where a sample is missing.
        """
        parts = self._reports("components", filtered_rows)
        found = np.concatenate(
            [
                Filtered.of(
                    self._setup.model,
                    self._setup.frame,
                    part.recording[part.start : part.stop],
                    report.output,
                ).residuals
                for part, report in parts
            ]
        )
        for start, values in chunks(self.corrected) if self._setup.model.n_lags else ():
            found[start : start + len(values)][np.isnan(values)] = np.nan
        return found

    to_pandas, to_xarray = labelled.to_pandas, labelled.to_xarray

    def __repr__(self) -> str:
        return f"<Posterior ({self.method}): {len(self.corrected):,} samples, {self.model.n_modes} modes>"

    def _traced(self, recording: Recording, correction: Correction) -> Self:
        """Notes that the samples it was given are those of `recording`, under `correction`."""
        self.recording, self._correction = recording, correction
        return self

    def _sweep(self, problem: Problem, detail: Detail) -> "_core.Report":
        problem.given = self._softened if detail != "nothing" else unrenewed(problem.given)
        if self._is_rough:
            settings = replace(problem.settings, margin=_ROUGH_MARGIN, widest_margin=_ROUGH_MARGIN)
            problem = Problem(problem.given, problem.block, settings)
        return by_runs(partial(_core.coupled, sweeps=self._sweeps, detail=detail), problem)

    @property
    def _is_rough(self) -> bool:
        return bool(self.model.spreads.any() and self.model.n_modes > 1)

    def _swept(self, problem: Problem, detail: Detail) -> "_core.Report":
        """A rough sweep's seams say nothing of the modes, which come from the filter."""
        report = self._sweep(problem, detail)
        return report if self._is_rough else _checked(report)

    @cached_property
    def _softened(self) -> Parameters:
        return unrenewed(self._setup.softened())

    @cached_property
    def _sweeps(self) -> int:
        """Enough to settle the bound on a sample of the rows. Every window and chunk gets as many."""
        if self._is_rough:
            return _ROUGH_SWEEPS
        setup, probe = self._setup, stretches([self._whitened.recording], 2**13, 2**10)
        engine = Engine(Samples(probe, setup.frame), replace(setup.settings, widest_margin=256))
        for most in 10, 60:
            bounds = engine.run(partial(bound, sweeps=most, gradient=False), self._softened).objectives[1:]
            moving = np.flatnonzero(np.abs(np.diff(bounds)) > _SETTLED_GAIN_PER_ROW * engine.samples.rows)
            needed = int(moving.max(initial=0)) + 3
            if needed <= most:
                break
        return min(needed, most)

    @cached_property
    def _confined(self) -> bool:
        """Whether the variational family cannot hold the modes' law, which then comes from the filter.

        In the family, the next mode does not depend on the state. That fails where modes differ greatly in
        their diffusion: the bound is then loose, and the sweep shuns the quiet mode.
        """
        setup, k = self._setup, self.model.n_modes
        if self._beyond_sweeps and k > 1:
            return True
        if not self.is_bound or not setup.settings.grouping.groups or k == 1:
            return False
        probe = [Part(one, 0, len(one)) for one in stretches([self._whitened.recording], 2**12, 2**10)]
        block, settings = load(probe, setup.frame), replace(setup.settings, widest_margin=256, tolerance=1e-3)
        with as_input_error():
            chain = smoothed_chain(Problem(setup.parameters, block, settings))
            sweep = self._sweep(Problem(setup.parameters, block, settings), "marginals")
        if not chain.output.size:
            return False
        loose = (chain.objectives[0] - sweep.objectives[-1]).sum() / len(block.gaps) > _LOOSE
        return bool(
            loose and np.abs(chain.output[:, 2 : 2 + k] - sweep.output[:, :k]).sum(axis=1).mean() / 2 > _APART
        )

    @property
    def _stays_show(self) -> bool:
        """Whether nearly every stay holds a row, so that one pass of the filter finds the events."""
        setup = self._setup
        lasting = -setup.parameters["rates"].min() < _MOST_EXITS
        return bool(self.is_bound and self.corrected.dt and setup.settings.grouping.groups and lasting)

    @as_input_error()
    def _chain(self, part: Part) -> Floats:
        """The filter's records of the modes at each row, given all the rows."""
        setup, k = self._setup, self.model.n_modes
        found = _checked(
            smoothed_chain(Problem(setup.parameters, load([part], setup.frame), setup.settings))
        ).output[:, : 2 + k * (1 + k)]
        if not found.size:
            raise InputError("a gap is too long for this model's rates; split the recording there")
        return found

    @cached_property
    def _marginals(self) -> Marginals:
        k, n = self.model.n_modes, self.model.n_dimensions
        if len(self.corrected) * (k + n * (1 + n)) > MAX_RESULT_VALUES:
            raise InputError(
                f"results for all {len(self.corrected):,} samples would not fit in memory; "
                "use posterior.chunks() or posterior.events()"
            )
        parts = [(chunk.mode_probs, chunk.mean, chunk.cov) for chunk in self.chunks()]
        return Marginals(self._setup.model, self.times, *map(np.concatenate, zip(*parts, strict=True)))

    def _frames(self, times: Floats) -> Ints:
        """The nearest row to each time. Under an exposure, modes are known only at the rows."""
        own = self.times
        return np.asarray(np.searchsorted(own[:-1] / 2 + own[1:] / 2, times))

    def _shifts(self, times: Floats) -> Floats:
        """(times, n): how the state's mean moves when the filter is put back; 0 beyond the samples."""
        setup, seen = self._setup, self._whitened.recording
        shifts, rows = np.zeros((len(times), self.model.n_dimensions)), (times - seen.start) / (seen.dt or 1)
        for start, stop in spans(len(seen), self._chunk_rows("marginals")):
            if (inside := (rows > start - 1) & (rows < stop)).any():
                first = max(start - CONTEXT_ROWS, 0)
                part = part_of(seen, first, min(stop + 1, len(seen)))
                own = part.recording[part.start : part.stop]
                mean = Marginals.unpack(
                    setup.model, setup.frame, own.times, self._solve(part, "marginals").output
                ).mean
                found = Colouring(setup.model).shifts(
                    self._whitened.completed[first : first + len(own)], own.values, mean
                )
                for axis, column in enumerate(found.T):
                    shifts[inside, axis] = np.interp(rows[inside] - first, np.arange(len(own)), column)
        return shifts

    @cached_property
    def _events(self) -> Events:
        return tabulate(self._runs(), self.model, self.corrected, self._setup.frame.tick, self._unbroken)

    @cached_property
    def _kinetics(self) -> Kinetics:
        """If conditions vary, at those for which the model is stated."""
        model = self.model
        return model.kinetics(**dict(zip(model.conditions, model.condition_values, strict=True)))

    @cached_property
    def _measured(self) -> Events:
        return amplitudes.measured(self._events, self.model, self.corrected, self._setup.frame.tick)

    @cached_property
    def _unbroken(self) -> Ints:
        return unbroken_parts(self.corrected, self.model)

    def _runs(self) -> Iterator[Floats]:
        mode = None
        for part, report in self._reports(
            "mode_chain", smoothed_chain if self._stays_show or self._confined else None, _LOOKAHEAD_ROWS
        ):
            runs, mode = _core.likeliest_path(
                report.output, self.model.rates > 0, mode, part.stop - part.start
            )
            yield runs

    def _reports(
        self, detail: Detail, sweep: Sweep | None = None, ahead: int = 0
    ) -> Iterator[tuple[Part, "_core.Report"]]:
        """One report for each chunk of the recording. A whole pass of sweeps also records `history`."""
        setup, histories, margin = self._setup, [], self._setup.settings.margin
        for start, stop in spans(len(self.corrected), self._chunk_rows(detail, by_row=sweep is not None)):
            part = part_of(self._whitened.recording, start, stop)
            block = load([part._replace(stop=min(part.stop + ahead, len(part.recording)))], setup.frame)
            problem = Problem(setup.parameters, block, replace(setup.settings, margin=margin))
            with as_input_error():
                report = _checked(sweep(problem)) if sweep else self._swept(problem, detail)
            histories.append(report.objectives[1:, 0] - block.log_scale)
            margin = report.margin
            yield part, report
        if sweep is None and not ahead and (detail == "nothing" or problem.given is setup.parameters):
            longest = max(map(len, histories))
            total = sum(np.pad(history, (0, longest - len(history)), "edge") for history in histories)
            vars(self).setdefault("history", total + self._whitened.log_gain)

    @as_input_error()
    def _solve(self, part: Part, detail: Detail) -> "_core.Report":
        setup = self._setup
        return self._swept(Problem(setup.parameters, load([part], setup.frame), setup.settings), detail)

    def _chunk_rows(self, detail: Detail, *, by_row: bool = False) -> int:
        k, n = self.model.n_modes, core_dimensions(self.model)
        if detail in ("mode_chain", "full_chain"):
            steps = n * (1 + 2 * n) if detail == "full_chain" else 0
            width = (2 + k * (1 + k + steps)) * (1 if by_row else max(1 / self._setup.settings.step, 1))
        else:
            width = (k + n * (1 + n)) * (1 + k if detail == "components" else 2)
        return max(int(_CHUNK_VALUES / (width + 2 * self.model.n_channels)), 256)

    def _checked_times(self, times: ArrayLike) -> Floats:
        wanted, model, start = query_times(times), self._setup.model, self.corrected.start
        stated = model.initial_probs is not None or model.initial_mean is not None
        if stated and wanted.min() < start - 4 * np.spacing(abs(start)):
            raise InputError(
                f"times holds {wanted.min():g}, but this model is not stationary: it starts at the first "
                f"sample, at {start:g}"
            )
        return wanted


def _checked(report: "_core.Report") -> "_core.Report":
    if report.seam > 1e-4:
        warnings.warn(
            f"The model forgets so slowly that windows of the recording disagree by {report.seam:.1g} where "
            "they meet, and mode probabilities may be off by as much. Check for modes that look alike.",
            FitWarning,
            stacklevel=2,
        )
    return report
