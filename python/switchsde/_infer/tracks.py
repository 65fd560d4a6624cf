"""The corrections of tracks under a given model, which are estimated from all the tracks together."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from switchsde._base.errors import InputError
from switchsde._data.recording import Recording
from switchsde._infer.classes import class_errors, errors_of, labels_of
from switchsde._infer.flow import shared_drift
from switchsde._infer.setup import Setup
from switchsde._models.model import Model
from switchsde._signal.correction import Correction
from switchsde._signal.fixes import false_fixes
from switchsde._signal.request import Cleaning
from switchsde._signal.turns import Angles

# The first estimate of a drift is weighted by modes that were read through it.
_DRIFT_ROUNDS = 5


def corrections_of(
    model: Model, tracks: Sequence[Recording], cleaning: Cleaning, known: Mapping[str, float]
) -> list[Correction]:
    """Returns one for each track. The errors of the classes are estimated unless all are `known`."""
    if cleaning.mains:
        raise InputError("a motion does not support mains; leave it out")
    found = [Correction() for _ in tracks]
    if tracks[0].period:
        found = [Correction(turns=own) for own in Angles(tracks).unwrapped()]
    rows, _ = false_fixes(applied(found, tracks))
    found = [replace(one, outliers=own) for one, own in zip(found, rows, strict=True)]
    if tracks[0].error_classes is not None:
        sizes, common, own = dict(known), np.diag(model.noise_cov).min(), applied(found, tracks)
        if not set(labels := labels_of(tracks)) <= set(known):
            _, frame, p, settings, _ = Setup.of(model, max(own, key=len))
            step = np.sqrt(common + model.diffusion_coefficients.mean() * frame.tick)
            sizes = class_errors(
                own, dict.fromkeys(labels, step), frame, settings, lambda _: p, np.zeros(0)
            ).sizes
        found = [replace(a, errors=errors_of(b, sizes, common)) for a, b in zip(found, tracks, strict=True)]
    plain = applied(found, tracks) if cleaning else []
    for _ in range(_DRIFT_ROUNDS if cleaning else 0):
        curves, _ = shared_drift(model, plain, applied(found, tracks), cleaning.scale)
        found = [replace(one, baseline=own) for one, own in zip(found, curves, strict=True)]
    return found


def applied(corrections: Sequence[Correction], tracks: Sequence[Recording]) -> list[Recording]:
    return [own.apply(one) for own, one in zip(corrections, tracks, strict=True)]
