"""Starts that are made from a given model."""

import numpy as np

from switchsde._kernel.frame import Parameters
from switchsde._learn.family.spec import Spec
from switchsde._learn.options import Options
from switchsde._learn.search import moves
from switchsde._models.conditions import under
from switchsde._models.lags import SAME_SPACING, without_lags
from switchsde._models.model import Model
from switchsde._models.parameters import ADDITIONS
from switchsde._models.wander import SPREAD


def given(spec: Spec, options: Options, model: Model) -> Parameters:
    """Returns a start, with those of its additions that the options and the recordings allow."""
    spacing = (model.lag_spacing or spec.frame.tick) / spec.frame.tick
    lagged = (spec.lags or "lag_weights" in spec.tried) and abs(spacing - 1) < SAME_SPACING
    lagged = lagged and spec.lags in (0, model.n_lags)
    p = _standard(spec, model if lagged else without_lags(model, spec.frame.tick))
    allowed = {
        "lag_weights": lagged,
        "noise_scales": options.noise == "by-mode" or "noise_scales" in spec.tried,
        **dict.fromkeys(SPREAD, spec.spread or "spreads" in spec.tried),
    }
    slopes = {name: p[name] for name in ("rate_slopes", "level_slopes") if name in p}
    same = model.conditions == spec.frame.conditions and slopes
    p = under(p, spec.held["condition_values"] if same else model.condition_values)
    kept = {k: x for k, x in p.items() if k not in ADDITIONS or allowed.get(k, "wander" in spec.tried)}
    return kept | slopes if same else kept


def _standard(spec: Spec, model: Model) -> Parameters:
    p = spec.frame.standard(model) | spec.wide_law()
    if model.likelihood == "poisson" and spec.likelihood != "poisson":
        p["noise_cov"] = np.full(model.n_channels, 0.5)
    return p


def splits(spec: Spec, smaller: Model | None) -> list[Parameters]:
    """Returns starts in which a mode of a smaller model is split.

    A learned observation matrix defines the same state in both fits only by luck, so it gives none.
    """
    if smaller is None or spec.motion or spec.dark or np.isnan(spec.held["observation_matrix"]).any():
        return []
    p = {name: array for name, array in _standard(spec, smaller).items() if name not in ADDITIONS}
    rows = sum(map(len, spec.sample))
    commonest = np.argsort(-smaller.stationary_probs)[:4].tolist()
    return [moves.split(p, mode, rows, in_level=in_level) for mode in commonest for in_level in (True, False)]
