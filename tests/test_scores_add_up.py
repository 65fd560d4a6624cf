"""Each block's score, against finite differences of its value, unbroken passes, and the total."""

from dataclasses import replace
from functools import partial

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import switchsde as sw
from problems import UNBROKEN, awkward_recording, random_model
from references import walks
from switchsde._infer.setup import Setup
from switchsde._kernel.engine import Engine, log_likelihood
from switchsde._kernel.groups import Grouping
from switchsde._kernel.samples import CONTEXT_ROWS, Samples
from test_gradients_match_finite_differences import direction

PLAIN = random_model(2, 1, 1)
ADDED = {
    "lag_weights": [1.5, -0.7, 0.2],
    "noise_scales": [0.5, 2],
    "wander": [[0.2], [0.4]],
    "wander_relaxation": 0.3,
}
DEPENDENT = PLAIN.replace(
    conditions=["v"],
    condition_values=[0],
    rate_slopes=[[[0], [0.5]], [[-1], [0]]],
    level_slopes=[[[0.1]], [[0.4]]],
)


def even(model, lengths=(230, 1, 70), **rest):
    return [sw.simulate(model, np.arange(rows), seed=rows, **rest).recording for rows in lengths]


def uneven(model):
    return [awkward_recording(model, rows, gap=3, seed=rows) for rows in (150, 70)]


def stepped(model):
    steps = {"v": np.resize([0.0] * 27 + [1.0] * 19 + [0.5] * 40, 200)}
    return even(model, (200,), conditions=steps)


def marked(model):
    return [even(model)[0].replace(known_modes=np.resize([-1] * 20 + [1, -1, 0], 230))]


def marked_steps(model):
    return [stepped(model)[0].replace(known_modes=np.resize([-1] * 20 + [1, -1, 0], 200))]


def track(model, **rest):
    """Its holes are left out of what the core is given."""
    values = even(model, (260,), **rest)[0].values.copy()
    values[np.random.default_rng(0).random(260) < 0.2] = np.nan
    return [sw.Recording(values, **rest)]


# A model, its recordings, and what differs from its usual settings.
KINDS = {
    "groups": (PLAIN, even, {"grouping": Grouping(2)}),
    "cells": (random_model(3, 2, 2), uneven, {"grouping": Grouping()}),
    "uneven gaps": (random_model(3, 2, 3), uneven, {}),
    "counts": (random_model(2, 1, 3, "poisson"), even, {}),
    "heavy tails": (random_model(2, 1, 1, "student"), even, {}),
    "additions": (PLAIN.replace(**ADDED), even, {}),
    "additions in cells": (PLAIN.replace(**ADDED), even, {"grouping": Grouping()}),
    "conditions": (DEPENDENT, stepped, {"settled": ()}),
    "conditions and wander": (DEPENDENT.replace(**ADDED), stepped, {"settled": ()}),
    "known modes": (PLAIN, marked, {}),
    "known modes and conditions": (DEPENDENT, marked_steps, {"settled": ()}),
    "known modes and heavy tails": (random_model(2, 1, 2, "student"), marked, {}),
    "exposure": (PLAIN, partial(even, exposure=0.4), {}),
    "readouts": (PLAIN, even, {"readouts": np.array([[1.1, 0.8, 0.1], [1, 1, 0], [0.9, 1.3, -0.2]])}),
    "track": (random_model(2, 2, 2), track, {"anchored": True, "grouping": Grouping(3, (0, 2))}),
    "blurred track": (random_model(2, 2, 2), partial(track, exposure=0.5), {"anchored": True}),
}


def engine_for(model, recordings, samples=Samples, **settings):
    """Returns an engine with a fixed margin, and the parameters to run it on."""
    setup = Setup.of(model, recordings[0])
    settings = replace(setup.settings, **{"margin": 16, "widest_margin": 16, "blocks": 7} | settings)
    return Engine(samples(recordings, setup.frame), settings), setup.frame.standard(model)


@pytest.mark.parametrize("kind", KINDS)
def test_each_block_has_the_gradient_of_its_value(kind):
    model, make, settings = KINDS[kind]
    engine, p = engine_for(model, recordings := make(model), **settings)
    found, rng, size = engine.run(log_likelihood, p), np.random.default_rng(0), 1e-6
    scores = found.scores
    assert 5 <= len(scores.values) <= 7
    assert scores.rows.sum() == sum(map(len, recordings))
    assert scores.values.sum() == pytest.approx(found.objectives[0] + found.log_scale, abs=1e-9)
    assert scores.gradient.keys() == found.gradient.keys()
    for name, slopes in scores.gradient.items():
        assert_allclose(slopes.sum(axis=0), found.gradient[name], rtol=1e-9, atol=1e-9, err_msg=name)
        change = direction(name, p[name].shape, rng)
        if settings.get("anchored") and name in ("observation_matrix", "observation_offset", "initial_mean"):
            # These move a track's anchor, and no fit of a track frees them.
            continue
        above, below = (
            engine.run(
                partial(log_likelihood, gradient=False), p | {name: p[name] + step * change}
            ).scores.values
            for step in (size, -size)
        )
        along = slopes.reshape(len(slopes), -1) @ change.ravel()
        assert_allclose(along, (above - below) / (2 * size), rtol=2e-5, atol=2e-5, err_msg=name)


def test_a_walk_that_holds_its_zeros_keeps_its_other_slopes_on_any_threads():
    """Most entries of its maps are then equal, and the core keeps one for all."""
    model = walks.model_of(walks.SHORT_STAYS, initial_mean=[0, 0], initial_cov=1)
    recording = walks.walk(walks.SHORT_STAYS, 800, 0)[0].replace(known_modes=np.resize([-1] * 50 + [1], 800))
    (engine, p), (threaded, _) = (
        engine_for(model, [recording], anchored=True, isotropic=True, blocks=20, threads=own)
        for own in (1, 3)
    )
    found, other, size = engine.run(log_likelihood, p).scores, threaded.run(log_likelihood, p).scores, 1e-6
    changes = {"rates": p["rates"] * [[1], [-2]], "diffusion": p["diffusion"] * [1, 3]}
    for name, change in changes.items():
        above, below = (
            engine.run(log_likelihood, p | {name: p[name] + step * change}).scores.values
            for step in (size, -size)
        )
        along = found.gradient[name].reshape(len(above), -1) @ change.ravel()
        assert_allclose(along, (above - below) / (2 * size), rtol=1e-4, atol=1e-4, err_msg=name)
        assert_array_equal(other.gradient[name], found.gradient[name])


@pytest.mark.parametrize("kind", ["groups", "cells", "conditions", "exposure", "track", "blurred track"])
def test_blocks_hold_the_rows_that_they_name(kind):
    model, make, settings = KINDS[kind]
    engine, p = engine_for(
        model, recordings := make(model), **settings | {"widest_margin": 64, "tolerance": 1e-5}
    )
    scores = engine.run(log_likelihood, p).scores
    assert len(scores.values) > 2

    def up_to(recording, stop):
        if not stop:
            return 0
        settings = replace(engine.settings, blocks=0, margin=UNBROKEN)
        found = Engine(Samples([recording[:stop]], engine.samples.frame), settings).run(log_likelihood, p)
        return found.objectives[0] + found.log_scale

    passed = [0] * len(recordings)
    for value, rows, owner in zip(*scores[:3], strict=True):
        first, passed[owner] = passed[owner], passed[owner] + rows
        before, through = (up_to(recordings[owner], stop) for stop in (first, first + rows))
        assert value == pytest.approx(through - before, abs=1e-3)


@pytest.mark.parametrize(
    ("lengths", "blocks", "rows"),
    [
        ((400, 40, 200), 3, [400, 40, 200]),
        ((400, 40, 200), 7, [100] * 4 + [40, 100, 100]),
        ((100, 5), 50, [33, 33, 34, 5]),
        ((30,) * 6 + (90, 90), 4, [90] * 4),
    ],
)
def test_blocks_are_about_equal_and_respect_recordings(lengths, blocks, rows):
    engine, p = engine_for(PLAIN, even(PLAIN, lengths), blocks=blocks)
    assert engine.run(log_likelihood, p).scores.rows.tolist() == rows


def test_batches_share_the_blocks_and_threads_change_no_bit():
    model, rows = PLAIN.replace(lag_weights=[1.5, -0.7, 0.2]), 3 * CONTEXT_ROWS
    recordings = even(model, (rows,))
    whole, threaded, batched = (
        engine.run(log_likelihood, p).scores
        for engine, p in (
            engine_for(model, recordings, blocks=48),
            engine_for(model, recordings, blocks=48, threads=3),
            engine_for(model, recordings, partial(Samples, block_values=CONTEXT_ROWS), blocks=48),
        )
    )
    assert_array_equal(batched.rows.cumsum(), np.arange(1, 49) * rows // 48)
    for other, tolerance in (threaded, 0), (batched, 1e-9):
        assert_allclose(other.values, whole.values, rtol=tolerance)
        for name, slopes in whole.gradient.items():
            assert_allclose(other.gradient[name], slopes, rtol=tolerance, atol=tolerance, err_msg=name)


@pytest.mark.parametrize("margin", [2, 256])
def test_the_widest_margin_is_kept_and_its_seam_is_reported(margin):
    engine, p = engine_for(PLAIN, even(PLAIN, (2000,)), margin=margin, widest_margin=margin)
    for _ in range(2):
        found = engine.run(log_likelihood, p)
        assert (found.margin, found.seam > 1e-4) == (margin, margin == 2)
