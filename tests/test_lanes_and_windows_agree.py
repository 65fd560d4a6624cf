from functools import partial

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import switchsde as sw
from problems import SIZES, UNBROKEN, Case, awkward_recording, random_model
from switchsde import _core

CALLS = {
    "filter": partial(_core.filter, gradient=True, rows=True),
    "rows": partial(_core.coupled, sweeps=3, gradient=True, detail="components"),
    "cells": partial(_core.coupled, sweeps=3, detail="full_chain"),
}


def results(report):
    return {name: getattr(report, name) for name in ("objectives", "output", "last_law")} | report.gradient


def assert_agree(found, expected, tolerance):
    found = results(found)
    for name, value in results(expected).items():
        assert_allclose(found[name], value, rtol=tolerance, atol=tolerance, err_msg=name)


@pytest.mark.parametrize("likelihood", ["gaussian", "student", "poisson"])
@pytest.mark.parametrize(("k", "n", "m"), SIZES)
def test_instruction_sets(k, n, m, likelihood):
    model = random_model(k, n, m, likelihood)
    case = Case(model, *(awkward_recording(model, 8 + 2 * seed, seed=seed) for seed in range(9)))
    for call in CALLS.values():
        *vectors, scalar = (call(case.problem(instruction_set=isa)) for isa in _core.instruction_sets())
        for vector in vectors:
            assert_agree(vector, scalar, 1e-8)


@pytest.mark.parametrize("call", CALLS)
@pytest.mark.parametrize(
    ("sizes", "likelihood"), [((3, 1, 1), "gaussian"), ((2, 2, 2), "student"), ((2, 1, 3), "poisson")]
)
def test_windows_against_an_unbroken_pass(sizes, likelihood, call):
    model = random_model(*sizes, likelihood)
    case = Case(model, awkward_recording(model, 2500), awkward_recording(model, 70, seed=1))
    windowed, unbroken = (
        CALLS[call](case.problem(margin=margin, tolerance=1e-9)) for margin in (1, UNBROKEN)
    )
    assert windowed.margin <= 256
    assert_agree(windowed, unbroken, 1e-6)


@pytest.fixture(scope="module")
def forgetful():
    """Modes so alike and so slow that hundreds of rows bear on each."""
    model = sw.Model.from_set_points(
        rates=[[0, 0.002], [0.002, 0]], relaxation=1, set_points=[0, 0.3], diffusion=1, noise_cov=0.3
    )
    return Case(model, sw.simulate(model, np.arange(60_000), seed=0).recording)


def test_margins_grow_for_slow_forgetting(forgetful):
    call = partial(_core.coupled, sweeps=2, detail="marginals")
    windowed, unbroken = (call(forgetful.problem(step=1, margin=margin)) for margin in (16, UNBROKEN))
    assert 256 <= windowed.margin <= 4096
    assert_agree(windowed, unbroken, 1e-6)


def test_a_margin_held_too_short_shows_in_the_seam(forgetful):
    report = _core.filter(forgetful.problem(step=1, margin=4, widest_margin=16))
    assert report.margin == 16
    assert report.seam > 0.01


@pytest.mark.parametrize("call", CALLS)
def test_threads_change_no_bit(call):
    model = random_model(3, 1, 1)
    case = Case(model, awkward_recording(model, 20_000))
    one, *several = (results(CALLS[call](case.problem(threads=count, margin=4))) for count in (1, 2, 5))
    for other in several:
        for name, value in one.items():
            assert_array_equal(other[name], value, err_msg=name)
