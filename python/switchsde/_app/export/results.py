"""A fit, or recordings smoothed under a given model, in words and as JSON."""

import json
import math
import warnings
from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import asdict, dataclass
from functools import cached_property
from typing import Any

import numpy as np

from switchsde import _core
from switchsde._app.export.csv import heading
from switchsde._app.export.kinetics import burst_means, bursts_of, described
from switchsde._base.checks import Floats
from switchsde._base.errors import FitWarning
from switchsde._data.recording import Recording, as_recordings
from switchsde._fitting.fit import fit
from switchsde._infer.posterior import Posterior
from switchsde._infer.smooth import smooth
from switchsde._models.lags import corners
from switchsde._models.model import Model
from switchsde._models.uncertainty import QUANTITIES
from switchsde._read.table import listing
from switchsde._results.result import Fit
from switchsde._results.summary import table


@dataclass(frozen=True, eq=False)
class Smoothed:
    """Recordings under a model that was not fitted to them. `source` is its fit, if it has one."""

    model: Model
    source: Fit | None
    posteriors: list[Posterior]
    log_likelihood: float
    warnings: tuple[str, ...]

    @classmethod
    def of(cls, given: Fit | Model, recordings: Sequence[Recording], **options: Any) -> "Smoothed":
        """`options` are those of `smooth`. A fit's own method, baseline and mains hold by default."""
        if isinstance(given, Fit):
            model, source, recordings = given.model, given, given._alike(recordings)
            options = {name: getattr(given, name) for name in ("method", "baseline", "mains")} | options
            if given.motion and (options["baseline"] or given.class_errors):
                recordings = given._corrected(recordings, options.pop("baseline"))
        else:
            model, source, recordings = given, None, as_recordings(recordings)
        posteriors, total, whose = [], 0.0, defaultdict(list)
        for index, recording in enumerate(recordings):
            with collected() as messages:
                posteriors.append(smooth(model, recording, **options))
                total += posteriors[-1].log_likelihood
            for message in messages:
                whose[message].append(str(index))
        doubts = list(whose)
        if len(recordings) > 1:
            doubts = [f"In recording {listing(indices)}: {message}" for message, indices in whose.items()]
        if source is not None and (source.per_recording or source.transient):
            doubts.append(
                "The fit gave its own recordings an offset, gain, noise or transient, and these have none. "
                "Unless they need none, fit them with the same options, and this fit as the start."
            )
        if source is not None and not source.converged:
            doubts.append("The model comes from a fit that did not converge.")
        return cls(model, source, posteriors, total, tuple(doubts))

    @property
    def recordings(self) -> list[Recording]:
        return [posterior.recording for posterior in self.posteriors]

    @cached_property
    def occupancy(self) -> Floats:
        shares = [posterior.occupancy for posterior in self.posteriors]
        return np.asarray(np.average(shares, axis=0, weights=list(map(len, self.recordings))))

    @cached_property
    def stays(self) -> list[int]:
        """How many in each mode."""
        modes = np.concatenate([posterior._events["mode"] for posterior in self.posteriors])
        return list(np.bincount(modes, minlength=self.model.n_modes).tolist())

    def summary(self) -> str:
        first, rows = self.recordings[0], sum(map(len, self.recordings))
        cells = [["mode", heading("level", first.units[0]), "occupancy", "stays"]]
        for i, name in enumerate(mode_names(self)):
            cells.append(
                [name, f"{self.model.levels[i, 0]:.4g}", f"{self.occupancy[i]:.4f}", f"{self.stays[i]}"]
            )
        sections = [
            f"{rows:,} samples smoothed under a given model ({self.posteriors[0].method} method)\n"
            f"log-likelihood {self.log_likelihood:.2f}",
            table(cells),
            "\n".join(f"Warning: {warning}" for warning in self.warnings),
        ]
        return "\n\n".join(filter(None, sections))


Result = Fit | Smoothed


def fit_alike(recordings: Sequence[Recording], *, start: Any = None, **options: Any) -> Fit:
    """`fit`, which may also start from a `Fit` in the units of the recordings."""
    if isinstance(start, Fit):
        recordings, start = start._alike(recordings), start.model
    return fit(recordings, start=start, **options)


def mode_names(result: Result) -> tuple[str, ...]:
    source = result if isinstance(result, Fit) else result.source
    return source.scheme.names if source else tuple(map(str, range(result.model.n_modes)))


@contextmanager
def collected() -> Iterator[list[str]]:
    """The package's warnings go into a list, once each, in place of being shown."""
    found: list[str] = []
    with warnings.catch_warnings():
        show = warnings.showwarning

        def keep(message: Warning | str, category: type[Warning], *rest: Any, **named: Any) -> None:
            if not issubclass(category, FitWarning):
                show(message, category, *rest, **named)
            elif str(message) not in found:
                found.append(str(message))

        warnings.simplefilter("always", FitWarning)
        warnings.showwarning = keep
        yield found


def document(result: Result) -> dict[str, Any]:
    """Plain data, with None for each number that is not finite."""
    model, first = result.model, result.recordings[0]
    found: dict[str, Any] = {
        "version": _core.VERSION,
        "modes": model.n_modes,
        "mode_names": mode_names(result),
        "likelihood": model.likelihood,
        **{name: getattr(model, name) for name in QUANTITIES},
        **{name: getattr(model, name) for name in _special(model)},
        "level_spreads": model.level_spreads,
        "corner_frequencies": corners(model, model.lag_spacing)
        if model.n_lags and model.lag_spacing
        else None,
        "log_likelihood": result.log_likelihood,
        "time_unit": first.time_unit,
        "units": first.units,
        "channels": first.channels,
        "recordings": [one.name for one in result.recordings],
        "warnings": result.warnings,
        "bursts": burst_means(list(bursts_of(result.posteriors))),
    }
    if isinstance(result, Fit):
        names = (
            "method",
            "converged",
            "bic",
            "n_parameters",
            "n_samples",
            "shared",
            "fixed",
            "baseline",
            "mains",
            "lags",
            "noise",
            "n_outliers",
            *("focal_depth", "class_errors"),
            "choice",
            *("spread", "motion", "per_recording", "bleaching", "transient"),
        )
        found |= {name: getattr(result, name) for name in names}
        found |= {"single_rates": result.single.rates} if result.scheme._copies else {}
        found |= {"efficiencies": result.efficiencies} if result.bleaching else {}
        found["kinetics"] = described(result._kinetics)
        found["findings"] = [asdict(one) for one in result.findings]
        known = not isinstance(result._ready_uncertainty(), str)
        found["errors"] = result.standard_errors if known else None
        found["intervals"] = result.intervals() if known else None
        found["robust_intervals"] = result.intervals(method="robust") if known and result._spread else None
        found["unidentified"] = result.unidentified if known else None
    else:
        found["method"] = result.posteriors[0].method
        found["converged"] = result.source.converged if result.source else None
        found["n_samples"] = sum(map(len, result.recordings))
        found["n_outliers"] = sum(len(posterior.outliers) for posterior in result.posteriors)
        found |= {"occupancy": result.occupancy, "stays": result.stays}
    return dict(plain_data(found))


def _special(model: Model) -> list[str]:
    """The attributes that mean something only for some models."""
    moving = ["diffusion_coefficients"] * bool(model.motion) + ["speeds"] * (model.motion == "velocity")
    dependent = ["conditions", "condition_values", "rate_constants", "rate_slopes", "level_slopes"]
    return moving + dependent * bool(model.conditions)


def plain_data(value: Any) -> Any:
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, dict):
        return {key: plain_data(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain_data(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def as_json(value: Any) -> str:
    return json.dumps(plain_data(value), allow_nan=False)
