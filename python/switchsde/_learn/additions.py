"""Decides what a fit adds to the published model: lags, slow noise, and noise that differs between modes.

Each addition is tried by a short ascent from the best model so far, on a share of the data, and is kept if it
gains more than its price. A trial that shows no promise ends after a few passes.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from switchsde._base.checks import Floats
from switchsde._kernel.frame import Parameters
from switchsde._learn.ascent.optimum import Optimum
from switchsde._learn.ascent.stages import Stages
from switchsde._learn.family.derived import set_points, surprise
from switchsde._learn.family.lagged import first_weights
from switchsde._learn.family.layout import Layout
from switchsde._learn.family.spec import Spec
from switchsde._learn.search.starts import level_starts
from switchsde._models import stationary

Starts = Callable[[Parameters], Sequence[Parameters]]
"""Gives starts for a model with the lag weights that it is given."""

# This many lags show whether any are needed.
_PROBE_LAGS, _MOST_LAGS = 4, 64
# What an addition must gain for each row, in nats, beyond its price by the BIC. Lags must gain what a
# correlation of 0.1 is worth. The others must pass the filter's own error, with exact steps or with cells.
_LAG_GAIN, _GAIN, _GAIN_IN_CELLS = 5e-3, 2e-4, 1e-3
# Three times what a needless parameter gains by chance.
_LEAST_LAG_PRICE = 1.5
# Slow noise starts at this share of the fast noise's deviation, with a memory of about thirty samples.
_WANDER_SHARE, _WANDER_RATE = 0.4, 0.03
# Per sample. Faster than this it is not slow noise: it gives slack to brief stays, and pulls their level in.
_FAST_WANDER = 0.15
# The iterations after which a trial is first judged. One that starts far from the best model needs more.
_GLANCE, _LOOK = 2, 12
# An addition has taken a burst for one noisy stay if it leaves under this share of the switches, moves a
# level by this share of the gap between levels, and makes one mode's variance this many times another's.
_SWITCHES_LEFT, _LEVEL_MOVED, _NOISIER = 0.5, 0.1, 1.5
# Modes whose levels are within this many deviations differ in their noise alone, which is then what was
# sought.
_SAME_LEVEL = 0.3
# A stay that lasts this many of the filter's delays reaches its level.
_SETTLING = 3.0
# A mode with this share of the time shows in any sample of the data.
_VISITED = 0.01


class Additions:
    """`bursts` tells whether an addition was refused because it read bursts of switches as noise."""

    def __init__(self, stages: Stages, starts: Starts) -> None:
        self._stages, self._starts, self.bursts = stages, starts, False
        # The model before any mode had noise of its own.
        self._first: Optimum | None = None

    def __call__(self, best: Optimum) -> Optimum:
        """`best` has what the user asked for by name, and what a given start had."""
        tried, rough = best.spec.tried, best.parameters
        if "lag_weights" in tried and "lag_weights" not in rough:
            best, rough = self._with_lags(best)
        if "wander" in tried and _outside(best) and best.spec.sortable:
            best = self._with_levels(best)
            rough = best.parameters if "wander" in best.parameters else rough
        first = self._first = best
        lagged = "lag_weights" in best.parameters
        best = self._with_unequal_noise(best)
        if (
            lagged
            and "wander" in tried
            and "wander" not in rough
            and (slow := self._with_wander(best, rough))
        ):
            best = self._with_unequal_noise(slow)
        # Where one kind of unequal noise takes up the bursts, any other may slide there too.
        best = first if self.bursts else best
        return self._with_best_count(best) if lagged and "lag_weights" in tried else best

    def _with_lags(self, plain: Optimum) -> tuple[Optimum, Parameters]:
        """Also the start that led there.

        A model without lags may have gone to the slopes of smooth noise, so the search begins again.
        """
        spec, probed = plain.spec, plain.parameters | {"lag_weights": np.eye(1, _PROBE_LAGS + 1)}
        probe = self._tried(plain, spec, probed, _LAG_GAIN, enough=True)
        if probe is None:
            return plain, plain.parameters
        start = self._starts({"lag_weights": first_weights(spec)})[0]
        field = [(self._stages.near(Layout(spec, start), plain), start)]
        if not _outside(plain):
            field.append((self._stages.near(probe.layout, probe, probe.ascent.theta), probed))
        best, start = max(field, key=lambda pair: (not _outside(pair[0]), _merit(pair[0])))
        return (best, start) if _outside(plain) or not _outside(best) else (plain, plain.parameters)

    def _with_levels(self, best: Optimum) -> Optimum:
        """The state has gone to slow noise, and the modes to its jumps. That noise gets its own axis."""
        spec, field = best.spec, []
        for start in level_starts(spec, np.random.default_rng(0), slow=False):
            size = np.sqrt(surprise(start).mean()) * np.linalg.pinv(start["observation_matrix"]).sum(axis=1)
            start |= {"wander": np.tile(size, (spec.modes, 1)), "wander_relaxation": np.array([_WANDER_RATE])}
            start |= {"lag_weights": np.eye(1, _PROBE_LAGS + 1)} if "lag_weights" in best.parameters else {}
            field.append(self._stages.near(Layout(spec, start), best, mark=best.ascent.value, patience=_LOOK))
        found = max(field, key=lambda one: (not _outside(one), _merit(one)))
        return found if not _outside(found) and _merit(found) > _merit(best) else best

    def _with_wander(self, best: Optimum, rough: Parameters) -> Optimum | None:
        """Weights that were learned with slow noise unexplained have bent to it, so it starts from
        `rough`."""
        if self.bursts:
            return None
        spec, size = best.spec, _WANDER_SHARE * np.sqrt(surprise(best.parameters).mean())
        along = np.linalg.pinv(rough["observation_matrix"]).sum(axis=1)
        p = best.parameters
        scales = {"noise_scales": p["noise_scales"]} if "noise_scales" in p else {}
        ratios = np.trace(p["diffusion"], 0, 1, 2) / max(np.trace(p["diffusion"], 0, 1, 2).mean(), 1e-300)
        start = rough | scales | {"diffusion": rough["diffusion"] * ratios[:, None, None]}
        start |= {"wander": np.tile(size * along, (spec.modes, 1))}
        start["wander_relaxation"] = np.array([_WANDER_RATE])
        found = self._tried(best, spec, start, _GAIN_IN_CELLS, _LOOK)
        if found is not None and not _sound(best, found) and spec.sortable:
            # There is slow noise, but it has taken the place of a level.
            found = self._with_levels(best)
        if found is None or found is best or not _sound(best, found) or self.swallows(found):
            return None
        return found if found.parameters["wander_relaxation"][0] < _FAST_WANDER else None

    def _with_unequal_noise(self, best: Optimum) -> Optimum:
        """The better of a noise scale and a diffusion for each mode, and then the other too if it gains."""
        while not self.bursts:
            spec, p, trials = best.spec, best.parameters, []
            if "noise_scales" in spec.tried and "noise_scales" not in p:
                trials.append((spec, p | {"noise_scales": np.ones(spec.modes)}))
            if "diffusion" in spec.tried and "diffusion" in spec.shared:
                trials.append((replace(spec, shared=tuple(x for x in spec.shared if x != "diffusion")), p))
            gain = _GAIN if best.settings.grouping.groups else _GAIN_IN_CELLS
            found = (self._tried(best, *trial, gain) for trial in trials)
            kept = [one for one in found if one and _sound(best, one) and not self.swallows(one)]
            if not kept:
                return best
            # Under lags the two can be the same model, and then the scales say it better.
            best = kept[-1] if _merit(kept[-1]) > _merit(kept[0]) + 1 else kept[0]
        return best

    def _with_best_count(self, best: Optimum) -> Optimum:
        """Doubles the lags for as long as that gains, or else halves them.

        Too few bias the step and too many only cost time, so a lag pays its share of its price on all the
        data.
        """
        first, price = best, max(np.log(best.spec.rows) / 2 * best.rows / best.spec.rows, _LEAST_LAG_PRICE)
        for factor, patience in (2, 2 * _GLANCE), (0.5, _LOOK):
            while 0 < (lags := int(factor * (best.parameters["lag_weights"].shape[1] - 1))) <= _MOST_LAGS:
                p = best.parameters
                weights = np.pad(p["lag_weights"], [(0, 0), (0, lags)])[:, : lags + 1]
                weights[:, -1] += 1 - weights.sum(axis=1)
                found = self._tried(best, best.spec, p | {"lag_weights": weights}, 0, patience, price)
                if found is None or not _sound(best, found):
                    break
                best = found
            if best is not first:
                break
        return best

    def _tried(
        self,
        best: Optimum,
        spec: Spec,
        start: Parameters,
        gain: float,
        patience: int = _GLANCE,
        price: float | None = None,
        enough: bool = False,
    ) -> Optimum | None:
        """None unless it gains `gain` for each row, and `price` for each further parameter."""
        layout = Layout(spec, start)
        more = len(layout) - len(best.layout)
        mark = best.ascent.value + more * (price or np.log(best.rows) / 2) + gain * best.rows
        found = self._stages.near(layout, best, mark=mark, patience=patience, enough=enough)
        return found if found.ascent.value > mark else None

    def swallows(self, after: Optimum) -> bool:
        """Whether noise of a mode's own has taken the place of switches between levels."""
        if (before := self._first) is None or after.spec.dark or after.spec.motion:
            return False
        old, new = before.parameters, after.parameters
        if _switches(new) > _SWITCHES_LEFT * _switches(old) or _outside(before):
            return False
        was, now = set_points(old)[:, 0], set_points(new)[:, 0]
        speeds = np.abs(np.linalg.eigvals(new["drift_matrix"])).max(axis=1)
        variances = new["diffusion"][:, 0, 0] / (2 * speeds) + new.get("wander", 0 * now[:, None])[:, 0] ** 2
        variances += new["noise_cov"].flat[0] * new.get("noise_scales", 1)
        swallows = bool(
            np.abs(now - was).max() > _LEVEL_MOVED * np.diff(np.unique(was)).min(initial=np.inf)
            and variances.max() > _NOISIER * variances.min()
            and np.ptp(now) > _SAME_LEVEL * np.sqrt(variances.min())
            and _reached(before, int(np.abs(now - was).argmax()), now)
        )
        self.bursts |= swallows
        return swallows


def _reached(found: Optimum, mode: int, rivals: Floats) -> bool:
    """Whether the signal really goes to a mode's level. If not, its stays were the peaks of loud noise."""
    p, values = found.parameters, found.spec.rough.values[:, 0]
    weights = p.get("lag_weights", np.ones((1, 1)))[0]
    delay = 1 / np.abs(np.linalg.eigvals(p["drift_matrix"][mode])).max() - weights @ np.arange(len(weights))
    levels = np.array([set_points(p)[mode, 0], rivals[mode]])
    there, elsewhere = (np.abs(values - levels[:, None]) < np.ptp(levels) / 4).sum(axis=1)
    return bool(-p["rates"][mode, mode] * max(delay, 1) < 1 / _SETTLING or there > elsewhere)


def _merit(found: Optimum) -> float:
    """The log-likelihood, less the price of the parameters."""
    return float(found.ascent.value - len(found.layout) * np.log(found.rows) / 2)


def _switches(p: Parameters) -> float:
    return float(-stationary.mode_law(p["rates"]) @ np.diag(p["rates"]))


def _sound(before: Optimum, after: Optimum) -> bool:
    return _outside(before) or not _outside(after)


def _outside(found: Optimum) -> bool:
    """Whether a level lies outside the data, as it does when modes have become slopes."""
    levels, values = set_points(found.parameters), found.spec.rough.values
    if found.spec.scheme._copies:
        # The top of a ladder may never be reached.
        levels = levels[stationary.mode_law(found.parameters["rates"]) > _VISITED]
    shown = np.ptp(values, axis=0) > 0
    return bool(((levels < values.min(axis=0)) | (levels > values.max(axis=0)))[:, shown].any())
