"""Any two options work together, or are refused at once by a message that names both."""

import warnings
from itertools import combinations

import numpy as np
import pytest

import switchsde as sw

_START = sw.Model.from_set_points(
    rates=[[0, 30], [30, 0]], relaxation=3000, set_points=[110, 190], diffusion=1e5, noise_cov=100
)
# Each has its options, and the words of which a refusal must use one.
OPTIONS = {
    "mixture": ({"method": "mixture"}, "mixture"),
    "shared": ({"shared": ()}, "shared"),
    "fixed": ({"fixed": {"noise_cov": 100.0}}, "fixed"),
    "start": ({"start": _START}, "start"),
    "scheme": ({"scheme": sw.Scheme(["C", "O"], tied=[["C -> O", "O -> C"]])}, "scheme"),
    "levels": ({"levels": 2}, "levels"),
    "dimensions": ({"dimensions": 2}, "dimensions"),
    "counts": ({"likelihood": "poisson"}, "poisson|counts"),
    "robust": ({"robust": True}, "robust"),
    "lags": ({"lags": 2}, "lags"),
    "noise": ({"noise": "by-mode"}, "noise"),
    "spread": ({"spread": "by-stay"}, "spread"),
    "motion": ({"motion": "walk"}, "motion"),
    "focal_depth": ({"motion": "walk", "focal_depth": 2000.0}, "focal_depth|motion"),
    "per_recording": ({"per_recording": "offset"}, "per_recording"),
    "bleaching": ({"bleaching": True}, "bleaching"),
    "transient": ({"transient": True}, "transient"),
    "baseline": ({"baseline": True}, "baseline"),
    "mains": ({"mains": 50}, "mains"),
    "refine": ({"refine": False}, "refine"),
}
_NOT_FOR = {"fit": {"levels"}, "select": {"start", "scheme", "mixture", "refine"}}
PAIRS = [
    (call, *pair) for call, out in _NOT_FOR.items() for pair in combinations(OPTIONS, 2) if not out & {*pair}
]


def _sweeps(*, efficiencies, shape=(4, 100)):
    """Counts that step between two levels suit every option, and so do they when scaled to efficiencies."""
    rng = np.random.default_rng(0)
    modes = (rng.integers(2, size=(shape[0], 1)) + np.cumsum(rng.random(shape) < 0.05, axis=1)) % 2
    values = rng.poisson(110 + 80 * modes) / (270 if efficiencies else 1)
    return [sw.Recording(one, dt=1e-3, time_unit="s") for one in values], modes


@pytest.mark.parametrize("name", sorted(_NOT_FOR["select"]))
def test_select_names_what_it_never_takes(name):
    with pytest.raises(sw.InputError, match=f"select.*{OPTIONS[name][1]}"):
        sw.select(_sweeps(efficiencies=False)[0], **OPTIONS[name][0])


@pytest.mark.parametrize(("call", "first", "second"), PAIRS)
def test_the_pair_works_or_both_are_named(call, first, second):
    pair, options = {first, second}, OPTIONS[first][0] | OPTIONS[second][0]
    # A focal depth needs many tracks.
    shape = (20, 20) if "focal_depth" in pair else (4, 100)
    recordings, modes = _sweeps(efficiencies="bleaching" in pair, shape=shape)
    if pair == {"bleaching", "fixed"}:
        options["fixed"] = {"noise_cov": 100 / 270**2}
    try:
        with warnings.catch_warnings(action="ignore", category=sw.FitWarning):
            if call == "fit":
                fit = sw.fit(recordings, 2, threads=1, max_iterations=8, **options)
            else:
                numbers = [2, 3] if "levels" in pair else [1, 2]
                fit = sw.select(recordings, numbers, threads=1, max_iterations=8, **options).best
            found = np.array([one.modes for one in fit.posteriors])
            assert fit.summary()
    except sw.InputError as error:
        message = str(error).lower()
        assert all(any(word in message for word in OPTIONS[name][1].split("|")) for name in pair), message
        return
    assert np.isfinite(fit.log_likelihood)
    # The steps of a walk are no levels.
    if "motion" not in options:
        high = fit.model.levels[found, 0] > fit.model.levels[found, 0].mean()
        assert np.mean(high == modes) > 0.9
