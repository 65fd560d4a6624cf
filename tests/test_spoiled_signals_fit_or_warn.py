"""Each fault costs under a point of accuracy on the untouched samples, or is named."""

import numpy as np
import pytest

import switchsde as sw
from signals import SAMPLES, THREE, clean_fit, fit, loss, says, trace, two_levels
from switchsde._simulation.scenarios import accuracy


def modes(result):
    return result.posteriors[0].modes


@pytest.mark.parametrize("seed", [0, 1])
def test_the_clean_signal_fits_without_a_warning(seed):
    assert accuracy(trace(seed=seed)[1], modes(clean_fit(seed))) > 0.96
    assert not clean_fit(seed).warnings


@pytest.mark.parametrize(
    ("seed", "rows", "ranges", "robust"),
    [
        (0, [1500], 1e3, False),
        (1, [0], -1e3, False),
        (0, [SAMPLES - 1], 1e150, False),
        (1, [700, 701, 702], 1e3, False),
        (0, [5, 900, 2100], [3, -2, 10], False),
        (1, list(range(50, SAMPLES, 200)), 1e3, False),
        (0, [0, 1200], [1e3, -1e9], True),
    ],
)
def test_spikes_are_set_aside_and_counted(seed, rows, ranges, robust):
    x = trace(seed=seed)[0]
    x[rows] += np.ptp(x) * np.array(ranges)
    result, rest = fit(x, robust=robust), np.delete(np.arange(SAMPLES), rows)
    assert result.posteriors[0].outliers.tolist() == rows
    assert says(result, f"{len(rows)} isolated extreme")
    assert loss(modes(result)[rest], seed, rest) < 1


@pytest.mark.parametrize(
    ("seed", "start", "length", "value"), [(0, 1000, 500, None), (1, 0, 500, 0.5), (0, 2940, 60, 0)]
)
def test_a_run_of_identical_samples_is_named(seed, start, length, value):
    x = trace(seed=seed)[0]
    x[start : start + length] = x[start] if value is None else value
    assert says(fit(x), f"run of {length} identical samples from row {start:,}")


@pytest.mark.parametrize(("seed", "step"), [(0, 0.3), (1, 0.3), (0, 0.1), (1, 0.7)])
def test_rounding_is_harmless_or_named(seed, step):
    result = fit(np.round(trace(seed=seed)[0] / step) * step)
    assert says(result, "rounded") or (loss(modes(result), seed) < 1 and not result.warnings)
    assert step != 0.1 or not result.warnings
    assert step != 0.7 or says(result, "rounded to steps of 0.7")


@pytest.mark.parametrize(
    ("seed", "gain", "offset", "kind"),
    [(0, 1000, 0, "i2"), (1, 12000, -14000, "i2"), (0, 1, 1e4, "f4"), (1, 0.1, -1e4, "f4")],
)
def test_narrow_number_types_lose_nothing(seed, gain, offset, kind):
    result = fit((trace(seed=seed)[0] * gain + offset).astype(kind))
    assert loss(modes(result), seed) < 1
    assert not result.warnings


@pytest.mark.parametrize(("gain", "offset"), [(1, 0), (-2.5, 7)])
def test_a_duplicated_channel_is_refused(gain, offset):
    x = trace()[0]
    with pytest.raises(sw.InputError, match="duplicates"):
        fit(np.stack([x, gain * x + offset], axis=1))


@pytest.mark.parametrize(("seed", "missing"), [(0, 1), (1, 300)])
def test_missing_first_samples(seed, missing):
    x = trace(seed=seed)[0]
    x[:missing] = np.nan
    result = fit(x)
    assert loss(modes(result)[missing:], seed, slice(missing, None)) < 1
    assert not result.warnings


@pytest.mark.parametrize(
    ("seed", "channels", "rows", "dimensions"), [(0, 2, slice(1000, 1600), 2), (1, 4, slice(0, 900), 1)]
)
def test_half_the_channels_missing_for_a_stretch(seed, channels, rows, dimensions):
    run = sw.simulate(THREE, np.arange(SAMPLES, dtype=float), seed=seed)
    x = run.states + np.random.default_rng(seed).normal(0, 0.14, (SAMPLES, channels))
    x[:, -1] = run.recording.values[:, 0]
    x[rows, : channels // 2] = np.nan
    assert loss(modes(fit(x, dimensions=dimensions, max_iterations=15)), seed) < 1


@pytest.mark.parametrize(("seed", "place"), [(0, 0.5), (1, 0.002)])
def test_a_random_third_of_the_samples_and_a_huge_gap(seed, place):
    """Thinning loses information, so the true model on the same samples sets the mark."""
    x, truth = trace(seed=seed)
    rows = np.flatnonzero(np.random.default_rng(seed).random(SAMPLES) < 0.3)
    recording = sw.Recording(x[rows], rows + 1e6 * (rows > place * SAMPLES))
    result = fit(recording)
    assert (
        accuracy(truth[rows], modes(result)) > accuracy(truth[rows], sw.smooth(THREE, recording).modes) - 0.01
    )
    assert not result.warnings


@pytest.mark.parametrize(("seed", "lengths"), [(0, (1, 2, 50, SAMPLES)), (1, (SAMPLES, 50, 1, 2))])
def test_recordings_of_very_unequal_length(seed, lengths):
    result = fit([sw.Recording(trace(seed=seed if n == SAMPLES else n + 2, samples=n)[0]) for n in lengths])
    assert [len(posterior.modes) for posterior in result.posteriors] == list(lengths)
    assert loss(result.posteriors[lengths.index(SAMPLES)].modes, seed) < 1
    assert not result.warnings


@pytest.mark.parametrize(("seed", "asked"), [(0, 6), (1, 3)])
def test_too_many_modes_are_named(seed, asked):
    assert says(fit(trace(two_levels(relaxation=0.5), seed)[0], asked), "duplicate", "empty")


@pytest.mark.parametrize(("seed", "rise"), [(0, 0.5), (1, 1), (0, -2), (1, 6), (0, 100)])
def test_a_ramp_is_named(seed, rise):
    assert says(fit(trace(seed=seed)[0] + np.linspace(0, rise, SAMPLES)), "baseline=True")


@pytest.mark.parametrize(("seed", "low", "high"), [(0, -np.inf, 2.0), (1, -0.2, np.inf)])
def test_clipping_is_named(seed, low, high):
    assert says(fit(trace(seed=seed)[0].clip(low, high)), "clipped")
