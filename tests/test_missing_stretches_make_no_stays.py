"""Time in which nothing was recorded is part of no stay that is counted or exported."""

import numpy as np
import pytest
from dcio.formats import scn
from matplotlib.figure import Figure
from numpy.testing import assert_allclose, assert_array_equal

import switchsde as sw

pytestmark = pytest.mark.filterwarnings("ignore::switchsde.FitWarning")
STEP, STAY = 0.1, 3.0
TIMES = STEP * np.arange(6000)
VALUES = np.tile(np.repeat([0.0, 5.0], 30), 100) + np.random.default_rng(0).normal(0, 0.3, 6000)


def smoothed(recording, size=1.0, rate=1 / STAY):
    model = sw.Model.from_set_points(
        rates=[[0, rate], [rate, 0]],
        set_points=[0, 5 * size],
        relaxation=400,
        diffusion=size**2,
        noise_cov=(0.3 * size) ** 2,
    )
    return sw.smooth(model, recording)


def holed(*holes):
    values = VALUES.copy()
    for rows in holes:
        values[rows] = np.nan
    return sw.Recording(values, dt=STEP, time_unit="ms")


def segments(path):
    """The start of each, and its dwells."""
    texts = [text.splitlines() for text in path.read_text().split("Segment: ")[1:]]
    assert [(int(head.split()[0]), int(head.split()[2])) for head, *_ in texts] == [
        (i, len(lines) - 1) for i, lines in enumerate(texts, 1)
    ]
    return [(float(head.split()[6]), np.loadtxt(rows, ndmin=2)[:, 1]) for head, *rows in texts]


KEPT = np.r_[:2000, 4000:6000]
LOSSES = {
    "missing": holed(slice(2000, 4000)),
    "excluded": holed().without(199.95, 399.95),
    "no rows": sw.Recording(VALUES[KEPT], TIMES[KEPT], time_unit="ms"),
}


@pytest.mark.parametrize("loss", LOSSES)
def test_a_stretch_is_censored_flagged_and_parts_two_segments(tmp_path, loss):
    posterior = smoothed(LOSSES[loss])
    events = posterior.events()
    reaches = (events.start < 400) & (events.start + events.duration > 199.9)
    assert_array_equal(events.censored[1:-1], reaches[1:-1])
    assert_allclose(events.duration[~events.censored], STAY, atol=STEP)
    assert (events.duration.sum(), events.samples.sum()) == (pytest.approx(599.9), len(LOSSES[loss]))

    for name in "a.scn", "a.dwt":
        sw.write_events(posterior, tmp_path / name)
    assert_array_equal(scn.read(tmp_path / "a.scn").flags, 8 * events.censored)
    starts, dwells = zip(*segments(tmp_path / "a.dwt"), strict=True)
    assert_allclose(starts, [0, 400])
    assert_allclose([own.sum() for own in dwells], 199.9)
    assert max(own.max() for own in dwells) < STAY + STEP


def test_stretches_at_the_ends_and_across_chunks(tmp_path, monkeypatch):
    monkeypatch.setattr("switchsde._signal.correction._CHUNK_VALUES", 256)
    recording = holed(slice(315), slice(1000, 1600), slice(1601, 1700), slice(5515, None))
    nothing = recording.replace(values=np.full(6000, np.nan))
    sw.write_events([smoothed(recording), smoothed(recording)], tmp_path / "a.dwt")
    starts, dwells = zip(*segments(tmp_path / "a.dwt"), strict=True)
    assert_allclose(starts, [31.5, 170, 631.5, 770])
    assert_allclose([own.sum() for own in dwells], [68.4, 381.4] * 2)
    assert min(own.min() for own in dwells) > STEP
    assert smoothed(nothing).events().censored.all()
    with pytest.raises(sw.InputError, match="no run of samples"):
        sw.write_events(smoothed(nothing), tmp_path / "b.dwt")
    assert not (tmp_path / "b.dwt").exists()


@pytest.mark.parametrize(
    ("rows", "rate", "cut"), [(2, 30, False), (4, 30, True), (4, 0.1, False), (8, 0.1, False), (9, 0.1, True)]
)
def test_a_short_hole_cuts_a_stay_only_if_it_could_hide_one(rows, rate, cut):
    events = smoothed(holed(slice(3010, 3010 + rows)), rate=rate).events()
    assert events.censored[1:-1].any() == cut


def test_gaps_at_random_times_cut_no_stay():
    times = sw.poisson_times(1 / STEP, count=6000, seed=0)
    assert smoothed(sw.Recording(VALUES, times)).events().censored.sum() == 2


def test_the_histogram_counts_only_the_time_that_was_recorded():
    whole, part = (
        sw.plot.dwell_times(smoothed(one), Figure().add_subplot(), mode=1)
        for one in (holed(), holed(slice(1515, 4515)))
    )
    assert part.get_xlim()[1] < 3 * STAY
    for expected, drawn in zip(whole.lines, part.lines, strict=True):
        assert drawn.get_ydata().max() == pytest.approx(expected.get_ydata().max() / 2, rel=0.25)


@pytest.mark.parametrize(
    ("unit", "size"),
    [
        ("pA", 1),
        ("A", 1e-12),
        ("amperes", 1e-12),
        ("nA", 1e-3),
        ("µA", 1e-6),
        ("fA", 1e3),
        ("mV", 1),
        (None, 1),
    ],
)
def test_scn_holds_picoamperes(tmp_path, unit, size):
    recording = sw.Recording(VALUES[:600] * size, dt=STEP, time_unit="ms", units=unit)
    sw.write_events(smoothed(recording, size), tmp_path / "a.scn")
    assert_allclose(np.unique(scn.read(tmp_path / "a.scn").amplitudes), [0, 5], rtol=1e-6)
