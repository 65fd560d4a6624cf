"""Whether one more level gains its price. Where levels overlap, no histogram would show it."""

from dataclasses import replace

import numpy as np

from switchsde._base.checks import Floats
from switchsde._base.progress import silent
from switchsde._fitting.checks.evidence import PLAIN_GAP, Evidence
from switchsde._kernel.frame import levels_of
from switchsde._kernel.samples import LEAD, Samples, stretches
from switchsde._learn.ascent.curvature import Peak
from switchsde._learn.ascent.stages import Stages
from switchsde._learn.family.layout import Layout
from switchsde._learn.search import moves
from switchsde._models.levels import least_distance
from switchsde._models.parameters import PER_MODE
from switchsde._models.scheme import Scheme

# The share has this many values, in stretches of this many rows. Only the commonest modes are split.
_VALUES, _LENGTH, _MOST_SPLITS = 2**12, 2**9, 3
# A split is judged after this many iterations, and has the second number at most.
_PATIENCE, _ITERATIONS = 3, 30
# A level is one if it lies this many deviations from every other, and its stays last this many samples.
_DISTINCT, _LASTING = 1.0, 3.0


def finer_levels(evidence: Evidence) -> Floats | None:
    """(K + 1, channels): the levels with one mode split in two, if that lowers the BIC on a share."""
    peak, k = evidence.fit._errors, evidence.fit.model.n_modes
    if (
        not isinstance(peak, Peak)
        or not _DISTINCT < evidence.gap < PLAIN_GAP
        or evidence.structured
        or not peak.layout.spec.sortable
    ):
        return None
    spec, p = peak.layout.spec, peak.layout.parameters(peak.theta)
    parts = stretches(peak.recordings, _VALUES // spec.dimensions, _LENGTH)
    samples = Samples(parts, spec.frame, lead=LEAD * ("lag_weights" in p))
    # The filter is held, so that each pass is cheap and few blocks will do.
    spec = replace(spec, held=spec.held | {name: p[name] for name in ("lag_weights",) if name in p})
    stages = Stages(spec, samples, peak.settings.threads, _ITERATIONS, silent)
    here = stages.begin(Layout(spec, p), samples).contend()
    held = {name: x[[0] * (k + 1)] if name in PER_MODE else x for name, x in spec.held.items()}
    larger, best = replace(spec, scheme=Scheme(k + 1), held=held), here
    for mode in peak.order[np.argsort(-evidence.fit.model.stationary_probs, kind="stable")[:_MOST_SPLITS]]:
        trial = here.rival(Layout(larger, moves.split(p, int(mode), samples.rows)))
        best = max(best, trial.contend(best.merit, _PATIENCE), key=lambda one: one.merit)
    if best is here or -(found := best.parameters)["rates"].min() > 1 / _LASTING:
        return None
    signal = levels_of(found)
    levels = np.exp(signal) if spec.likelihood == "poisson" else spec.frame.centre + spec.frame.scale * signal
    return np.asarray(levels) if least_distance(levels / evidence.noise) > _DISTINCT else None
