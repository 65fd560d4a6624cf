"""Every check of a fit."""

import warnings
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from switchsde._base.errors import FitWarning
from switchsde._data.recording import Recording
from switchsde._fitting.modes import of_modes
from switchsde._fitting.sketch import share_of, sketch
from switchsde._infer.residuals import DRIFT, of_residuals
from switchsde._infer.setup import Setup
from switchsde._infer.values import of_values, set_aside
from switchsde._kernel.samples import stretches
from switchsde._learn.options import Options
from switchsde._models.model import Model
from switchsde._results.result import Fit
from switchsde._signal.baseline import centred, trend
from switchsde._signal.correction import Correction
from switchsde._signal.request import Cleaning
from switchsde._signal.track import followed

_SLIP = (
    "The baseline makes a step about as large as the gap between two levels, so it may have taken a switch "
    "for drift. Look at posterior.baseline; give baseline a longer time scale, or cut the recording there."
)


def diagnosed(fit: Fit, options: Options) -> Fit:
    """The fit with its warnings. Likely causes come before their effects."""
    cleaning = Cleaning(fit.baseline, fit.mains)
    with warnings.catch_warnings(action="ignore", category=FitWarning):
        corrected = [one.apply(raw) for one, raw in zip(fit._corrections, fit.recordings, strict=True)]
        setup = Setup.of(fit.model, max(corrected, key=len), step=fit._step, threads=options.threads)
        found = [*set_aside(fit.n_outliers), *of_values(fit.model, fit.recordings)]
        found += of_residuals(setup, corrected, cleaning)
        if not fit.baseline and DRIFT not in found and _hides_drift(setup, corrected, options):
            found.append(DRIFT)
        if any(_slips(fit.model, one) for one in fit._corrections):
            found.append(_SLIP)
        found += of_modes(fit, setup, corrected)
    return replace(fit, warnings=(*found, *fit.warnings))


def _slips(model: Model, correction: Correction) -> bool:
    """Whether the baseline moves by most of a gap between levels, far faster than it does elsewhere."""
    knots = correction.baseline_freedom // model.n_channels
    if correction.baseline is None or knots < 8:
        return False
    nodes = correction.baseline.values
    span = max(round(2 * len(nodes) / knots), 1)
    changes = nodes[span:] - nodes[:-span]
    sizes = np.linalg.norm(changes - np.median(changes, axis=0), axis=1)
    gaps = np.linalg.norm(model.levels[:, None] - model.levels, axis=2)
    gap = gaps[gaps > 0.1 * gaps.max()].min(initial=np.inf)
    # A recording may well begin or end with a brisk drift.
    inner = span // 2 <= sizes.argmax() < len(sizes) - span // 2
    return bool(inner and sizes.max() > max(0.6 * gap, 5 * np.median(sizes)))


def _hides_drift(setup: Setup, recordings: Sequence[Recording], options: Options) -> bool:
    """Whether the modes have taken up a trend. Slow switching looks like one too, so a fit must decide."""
    if setup.model.likelihood == "poisson":
        return False
    trending = [one for one in recordings if len(one) >= 512 and _has_trend(one)]
    if 4 * sum(map(len, trending)) < sum(map(len, recordings)):
        return False
    trending = sorted(trending, key=len)[-8:]
    parts, means = share_of(trending), [trend(one, 0.0) for one in trending]
    mark, rows = setup.log_likelihood(parts) + 10, sum(map(len, parts))
    # A baseline's price is paid by all the rows, and only a share of them is scored.
    price = np.log(rows) / 2 * rows / sum(map(len, trending))
    tracks = [blocks.through(Correction(), followed(blocks.recording, 1, 0.5)) for blocks in means]
    for guess in tracks, [blocks.fitted(Correction(), least=2) for blocks in means]:
        flat = share_of([c.apply(one) for one, c in zip(trending, centred(trending, guess), strict=True)])
        needed = mark + price * sum(correction.freedom for correction in guess)
        if setup.log_likelihood(flat) > needed or sketch(flat, options)[1] > needed:
            return True
    return False


def _has_trend(recording: Recording) -> bool:
    """Whether a quintic in time holds more of the variance than the signal's memory accounts for."""
    parts = stretches([recording], 2**19 // recording.n_channels, 2**8)
    values = np.concatenate([part.values for part in parts])
    blocks = values[: len(values) // 64 * 64].reshape(64, -1, values.shape[1])
    centre = np.nansum(values, axis=0) / (~np.isnan(values)).sum(axis=0).clip(1)
    blocks = np.nan_to_num(blocks - centre)
    means, basis = blocks.mean(axis=1), np.polynomial.legendre.legvander(np.linspace(-1, 1, 64), 5)
    left = (means - basis @ np.linalg.lstsq(basis, means)[0]).var(axis=0)
    held = means.var(axis=0) - left
    return bool(((held > 0.6 * left) & (held > 0.03 * blocks.var(axis=(0, 1)))).any())
