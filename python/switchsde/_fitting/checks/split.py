"""Whether one more level gains its price. Where levels overlap, no histogram would show it."""

from dataclasses import replace

import numpy as np

from switchsde._base.checks import Floats
from switchsde._fitting.checks.evidence import PLAIN_GAP, Evidence
from switchsde._kernel.groups import Grouping, grouping_for
from switchsde._kernel.samples import Samples, stretches
from switchsde._learn.ascent.bfgs import Ascent
from switchsde._learn.ascent.curvature import Peak
from switchsde._learn.ascent.objective import Objective
from switchsde._learn.family.derived import set_points
from switchsde._learn.family.layout import Layout
from switchsde._learn.search import moves
from switchsde._models.parameters import PER_MODE
from switchsde._models.scheme import Scheme

_VALUES, _LENGTH, _LEAD, _MOST_SPLITS = 2**12, 2**9, 32, 3
# Each split gets a glance. The best goes on in bursts, for as long as its gains could reach the price.
_GLANCE, _BURST, _BURSTS, _NEAR = 3, 4, 8, 0.1
# A level is one if it lies this many deviations from every other, and its stays last this many samples.
_DISTINCT, _LASTING = 1.0, 3.0
_MARGIN, _SEAM = 32, 1.0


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
    samples = Samples(
        stretches(peak.recordings, _VALUES // spec.dimensions, _LENGTH),
        spec.frame,
        lead=_LEAD * ("lag_weights" in p),
    )
    # Both sides cross gaps in the cheapest way, which is fine enough for a noisy signal.
    needs = grouping_for(
        moves.taking(p | spec.wide_law(), [0, *range(k)]), spec.likelihood, even=samples.even
    )
    grouping = Grouping(min(needs.groups, 1) if samples.even else 0)
    settings = replace(
        peak.settings,
        margin=_MARGIN,
        widest_margin=_MARGIN,
        tolerance=_SEAM,
        grouping=grouping,
        twinned=False,
    )
    here = Objective(peak.layout, samples, settings, spec.wide_law())(peak.theta)[0]
    held = {name: x[[0] * (k + 1)] if name in PER_MODE else x for name, x in spec.held.items()}
    larger, field = replace(spec, scheme=Scheme(k + 1), held=held), []
    for mode in peak.order[np.argsort(-evidence.fit.model.stationary_probs, kind="stable")[:_MOST_SPLITS]]:
        layout = Layout(larger, moves.split(p, int(mode), samples.rows))
        objective = Objective(layout, samples, settings, larger.wide_law())
        ascent = Ascent(objective, layout.start, layout.limit, layout.covariance(samples.rows))
        ascent.run(_GLANCE, _NEAR)
        field.append((ascent, layout))
    ascent, layout = max(field, key=lambda pair: pair[0].value)
    mark = here + (len(layout) - len(peak.layout)) * np.log(samples.rows) / 2 + len(peak.layout) / 2
    for _ in range(_BURSTS):
        before = ascent.value
        if ascent.run(_BURST, _NEAR) or ascent.value + _BURST * (ascent.value - before) < mark:
            break
    found = layout.parameters(ascent.theta)
    if not ascent.value > mark or -found["rates"].min() > 1 / _LASTING:
        return None
    signal = set_points(found) @ found["observation_matrix"].T + found["observation_offset"]
    levels = np.exp(signal) if spec.likelihood == "poisson" else spec.frame.centre + spec.frame.scale * signal
    apart = np.linalg.norm((levels[:, None] - levels) / evidence.noise, axis=2)[np.triu_indices(k + 1, 1)]
    return np.asarray(levels) if apart.min() > _DISTINCT else None
