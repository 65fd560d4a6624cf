"""New starts for the rates of a scheme in which several modes share a level.

Only the lengths of stays tell such modes apart. Their rates have many peaks, and the search sees too few
stays to choose among them. So once the levels, the filter and the noise are known, the rates are drawn again.
"""

import numpy as np

from switchsde._base.checks import Floats, Ints
from switchsde._kernel.frame import Parameters, set_points
from switchsde._learn.ascent.solution import Solution
from switchsde._learn.ascent.stages import Stages
from switchsde._learn.family.layout import Layout
from switchsde._learn.family.spec import Spec
from switchsde._learn.search.moves import shape_under
from switchsde._models import stationary
from switchsde._models.parameters import PER_MODE
from switchsde._models.scheme import Scheme

# With fewer modes than this beyond one for each level, the search's own starts cover their orders.
_FEWEST_HIDDEN = 2
# About half of the draws reach the highest peak of a five-mode receptor. They end once so many agree.
_MOST_DRAWS, _AGREEING = 8, 3
# With the levels upside down. If that is the right way up, all of these miss about once in sixteen times.
_MIRRORED_DRAWS = 4
# The iterations after which a draw is first judged; and the nats within which two are on one peak.
_PATIENCE, _SAME = 8, 1.5
# Deviations of the logarithms of a mode's share of its level's time, and of a link's share of the switches.
_TIME_SPREAD, _TRAFFIC_SPREAD = 2.0, 0.7
# The traffic on a link within a level, beside one between levels.
_WITHIN = 0.3
# Per sample. A briefer mode can gain by rounding off each step, and would draw every ascent to itself.
_FASTEST = 0.7
# The draws see this many rows, in so few stretches that long stays show.
_ROWS, _STRETCHES = 2**18, 8


def has_many_peaks(spec: Spec) -> bool:
    scheme = spec.scheme
    hidden = len(scheme) - len(np.unique(scheme._levels))
    return hidden >= _FEWEST_HIDDEN and not (spec.dark or scheme._copies)


def redrawn(stages: Stages, first: Solution, rng: np.random.Generator) -> Solution:
    """Returns the best of the draws, on a share of the data that is long enough for slow modes."""
    spec, samples = first.spec, stages.share(_ROWS, _STRETCHES)
    first = stages.climb(first, samples, rough=True, iterations=0)
    values, best, same = list[float](), first, np.arange(spec.modes)
    mirror = _mirror(spec.scheme, first.parameters)
    sources = [same, *([] if mirror is None else [mirror] * _MIRRORED_DRAWS), *[same] * _MOST_DRAWS]
    for modes in sources:
        p = (best if modes is same else first).parameters
        start = p | {name: p[name][modes] for name in PER_MODE if name in p}
        start["rates"] = _drawn(spec.scheme, p["rates"], modes, rng) if values else p["rates"]
        layout, mark = Layout(spec, start), max(values, default=-np.inf)
        layout.cap_rates(_FASTEST)
        found = first.rival(layout).contend(mark - _SAME, _PATIENCE)
        best = found if found.merit > mark + _SAME * (modes is not same) else best
        values.append(found.merit)
        if modes is same and sum(value > max(values) - _SAME for value in values) >= _AGREEING:
            break
    return best.rival(Layout(spec, best.parameters)).contend()


def _mirror(scheme: Scheme, p: Parameters) -> Ints | None:
    """For each mode, one at the opposite level, as if a channel opened the other way, if that differs."""
    firsts = np.unique(scheme._levels, return_index=True)[1]
    rising, opposite = np.argsort(set_points(p)[firsts, 0]), np.arange(len(firsts))
    opposite[rising] = rising[::-1]
    if scheme._ordered or shape_under(opposite, scheme) == shape_under(np.sort(opposite), scheme):
        return None
    return np.asarray(firsts[opposite[scheme._levels]])


def _drawn(scheme: Scheme, rates: Floats, sources: Ints, rng: np.random.Generator) -> Floats:
    """With as many switches between levels as `rates` give, and as much time at the levels of `sources`."""
    levels, probs = scheme._levels, stationary.mode_law(rates).clip(1e-9)
    between = levels[:, None] != levels
    shares = rng.lognormal(0, _TIME_SPREAD, len(levels))
    times = shares / np.bincount(levels, shares)[levels] * np.bincount(levels, probs)[levels[sources]]
    traffic = np.triu(rng.lognormal(0, _TRAFFIC_SPREAD, rates.shape), 1)
    traffic = (traffic + traffic.T) * scheme._open * np.where(between, 1, _WITHIN)
    traffic *= (probs[:, None] * rates)[between].sum() / max(traffic[between].sum(), 1e-300)
    return stationary.generator((traffic / times[:, None]).clip(max=_FASTEST / 2))
