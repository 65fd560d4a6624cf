"""Choosing the number of modes."""

import warnings
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from switchsde._base import checks, markup
from switchsde._base.errors import FitWarning, InputError
from switchsde._base.limits import MAX_MODES
from switchsde._data.recording import Recording, as_recordings
from switchsde._fitting.fit import fit_quietly, learned, options_of
from switchsde._fitting.hidden.graph import linked
from switchsde._fitting.hidden.links import MOST_MODES
from switchsde._fitting.hidden.search import Search, check_fixed
from switchsde._fitting.scoring import log_likelihoods
from switchsde._kernel.samples import spans
from switchsde._learn.options import Options
from switchsde._learn.search import moves
from switchsde._models.model import Model
from switchsde._models.parameters import STORED
from switchsde._models.scheme import Scheme
from switchsde._results.result import Fit
from switchsde._results.summary import table

_STRETCHES = 48
# In nats for each sample, against the grid solver.
_FILTER_ERROR = 0.001
# In nats. An ascent may end this far from its peak, so only a fit that is further behind has missed it.
_BEHIND = 0.5


@dataclass(frozen=True, eq=False, repr=False)
class Selection:
    """Fits with several numbers of modes.

    Attributes:
        fits: on all the data, by rising number of modes.
        table: a record for each, of `modes`, `n_parameters`, `log_likelihood`, `bic` and `converged`; under
            the held-out criterion also `held_out`, and the standard error of its gap to the highest.
            Likelihoods are taken on one grid, so they may differ a little from the fits' own.
        alternatives: with `levels`, the other schemes that the data cannot tell from the chosen one.
    """

    best: Fit
    fits: tuple[Fit, ...]
    criterion: str
    table: np.recarray[tuple[int], np.dtype[Any]]
    warnings: tuple[str, ...]
    alternatives: tuple[Scheme, ...] = ()

    @property
    def scheme(self) -> Scheme:
        """That of the best fit. With `levels`, its modes are named by level: 0a, 0b, 1a and so on."""
        return self.best.scheme

    def summary(self) -> str:
        held = self.criterion == "held-out"
        rows = [
            [
                "modes",
                "shared",
                "parameters",
                "log-likelihood",
                "BIC",
                "held out, against the highest" * held,
                "",
            ]
        ]
        for fit, row in zip(self.fits, self.table, strict=True):
            gap = f"{row.held_out - self.table.held_out.max():.1f} ± {row.held_out_error:.1f}" if held else ""
            notes = ["chosen"] * (fit is self.best) + ["not converged"] * (not fit.converged)
            counts = str(row.modes), ", ".join(fit.shared), str(row.n_parameters)
            rows.append([*counts, f"{row.log_likelihood:.1f}", f"{row.bic:.1f}", gap, ", ".join(notes)])
        rule = "the fewest modes within two standard errors of the highest" if held else "the lowest BIC"
        lines = [table(rows), "", f"The choice is {rule}."]
        if self.scheme._named:
            lines.append(f"Its modes are named by their level, and linked as: {linked(self.scheme)}")
            lines += [f"The data cannot tell that from: {linked(one)}" for one in self.alternatives]
        return "\n".join([*lines, *(f"Warning: {w}" for w in self.warnings)])

    def __repr__(self) -> str:
        return f"<Selection: {self.best.model.n_modes} modes, by {self.criterion}>"

    def _repr_html_(self) -> str:
        return markup.from_summary(self.summary())


def select(
    recordings: Recording | Iterable[Recording],
    modes: Iterable[int] = range(1, 5),
    *,
    levels: int | None = None,
    criterion: str = "bic",
    progress: bool | None = None,
    **options: Any,
) -> Selection:
    """Fits each number of modes and compares the fits. Other options are those of `fit`.

    Args:
        levels: how many levels the modes share. The search is then for the number of modes at each level,
            and for the links between them. Numbers of `modes` under `levels` are left out.
        criterion: ``"bic"``; or ``"held-out"``, which also fits two thirds of the data and scores the rest.
    """
    if criterion not in ("bic", "held-out"):
        raise InputError(f"criterion must be 'bic' or 'held-out', not {criterion!r}")
    if not isinstance(modes, Iterable) or not (asked := list(modes)):
        raise InputError(f"modes must list the numbers to compare, as in range(1, 5), not {modes!r}")
    for name in "scheme", "start":
        if options.get(name) is not None:
            raise InputError(
                f"select takes no {name}, which has its own number of modes; fit each, and compare their bic"
            )
    counts = sorted({checks.whole("modes", count, 1, MAX_MODES) for count in asked})
    if levels is not None:
        levels = checks.whole("levels", levels, 2, MOST_MODES)
        counts = [count for count in counts if count >= levels]
        if not counts or counts[-1] > MOST_MODES:
            raise InputError(
                f"with levels={levels}, modes must hold numbers from {levels} to {MOST_MODES}, as in "
                f"range({levels}, {min(levels + 3, MOST_MODES + 1)})"
            )
    found, common = as_recordings(recordings), options_of(counts[0], **options)
    if common.method != "coupled" or not common.refine:
        raise InputError(
            "select needs the refined likelihood of the coupled method, so it takes neither "
            "method='mixture' nor refine=False"
        )

    if common.focal_depth and (levels is not None or criterion == "held-out"):
        raise InputError("focal_depth supports neither levels nor criterion='held-out'; leave one out")
    if common.motion and common.cleaning and criterion == "held-out":
        raise InputError("with a motion, baseline does not support criterion='held-out'; leave one out")

    search, candidates = None, []
    if levels is not None:
        check_fixed(plain := replace(common, scheme=Scheme(levels)))
        search = Search(found, fit_quietly(found, plain, progress), plain, progress)
        candidates = [search.of_size(count) for count in counts]
    fits = [search.checked(one) for one in candidates] if search else _series(found, counts, common, progress)
    if search and counts[0] == levels and not common.bleaching:
        # The plain fit's modes are named by their level too.
        fits[0] = replace(fits[0], scheme=candidates[0].graph.scheme)
    scores, free = log_likelihoods(fits), [fit.n_parameters for fit in fits]
    bic = np.array(free) * np.log(fits[0].n_samples) - 2 * np.array(scores)
    columns: dict[str, Any] = {"modes": counts, "n_parameters": free, "log_likelihood": scores, "bic": bic}
    columns["converged"] = [fit.converged for fit in fits]
    chosen = int(np.argmin(bic))
    if criterion == "held-out":
        training, testing = _divide(found)
        trained = (
            [learned(training, one.options, progress) for one in candidates]
            if search
            else _series(training, counts, common, progress)
        )
        held_out = np.array([[fit.score(part) for part in testing] for fit in trained])
        gaps = held_out - held_out[held_out.sum(axis=1).argmax()]
        errors = gaps.std(axis=1, ddof=1) * np.sqrt(len(testing))
        columns |= {"held_out": held_out.sum(axis=1), "held_out_error": errors}
        chosen = int(np.argmax(gaps.sum(axis=1) >= -2 * errors))

    doubts = list(fits[chosen].warnings)
    if len(counts) > 1 and chosen == len(counts) - 1:
        doubts.append(f"The most modes that were tried, {counts[-1]}, did best, so more may do better still.")
    alternatives = search.alternatives(candidates[chosen]) if search else ()
    if alternatives:
        doubts.append(
            f"The data cannot tell the chosen scheme from {len(alternatives)} with other links, so its rates "
            "hold only if its links do. The number of modes at each level, and the levels, are firmer."
        )
    # Modes of one level look alike, so the filter merges them without error.
    if not search and chosen and scores[chosen] - scores[chosen - 1] < _FILTER_ERROR * fits[0].n_samples:
        doubts.append(
            f"{counts[chosen]} modes beat {counts[chosen - 1]} by less than the filter's own error "
            "can be on so many samples. Look at their dwell-time histograms before you choose."
        )
    for message in doubts:
        warnings.warn(message, FitWarning, stacklevel=2)
    kinds = [(name, np.array(column).dtype) for name, column in columns.items()]
    records = np.rec.fromarrays(columns.values(), dtype=kinds)
    return Selection(fits[chosen], tuple(fits), criterion, records, tuple(doubts), alternatives)


def _series(
    recordings: Sequence[Recording], counts: list[int], options: Options, progress: bool | None
) -> list[Fit]:
    """Returns a fit for each count. None scores below the one before it, which it could have copied."""
    fits: list[Fit] = []
    for count in counts:
        smaller = fits[-1] if fits else None
        split = smaller.model if smaller and count - 1 in counts else None
        given = replace(options, scheme=Scheme(count), smaller=split)
        fits.append(fit_quietly(recordings, given, progress))
        if smaller and fits[-1].log_likelihood < smaller.log_likelihood - _BEHIND:
            again = fit_quietly(recordings, replace(given, start=_with_copies(smaller, count)), progress)
            fits[-1] = max(fits[-1], again, key=lambda fit: fit.log_likelihood)
    return fits


def _with_copies(fit: Fit, count: int) -> Model:
    """Returns the same process with so many live modes, of which the new ones copy the commonest."""
    model, live = fit.model, fit._live if fit.bleaching else fit.model.n_modes
    modes = np.insert(
        np.arange(model.n_modes), live, [model.stationary_probs[:live].argmax()] * (count - live)
    )
    arrays = {name: array for name in STORED if (array := getattr(model, name)) is not None}
    return model.replace(**moves.taking(arrays, modes))


def _divide(recordings: Sequence[Recording]) -> tuple[list[Recording], list[Recording]]:
    """Every third stretch is held out. Stretches are long, since neighbouring samples are not independent."""
    length = max(-(-sum(map(len, recordings)) // _STRETCHES), 50)
    parts = [one[start:stop] for one in recordings for start, stop in spans(len(one), length)]
    if len(parts) < 9:
        raise InputError("there are too few samples to hold some out; use criterion='bic'")
    return [part for i, part in enumerate(parts) if i % 3 != 1], parts[1::3]
