import _thread
import threading
import time
from functools import partial

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from problems import SIZES, Case, awkward_recording, random_model
from switchsde import _core

# A panic is none of these. Negative sizes fail on conversion, with one of the last two.
REFUSALS = (ValueError, FloatingPointError, OverflowError, TypeError)
DETAILS = ["nothing", "marginals", "components", "mode_chain", "full_chain"]

# Below this share, a fuzzer would test little but the checks at the door. It leaves 30 runs of a kernel.
LEAST_ACCEPTED = 1 / 4

numbers = (
    st.sampled_from([0, -1, 1e-320, 1e-30, 1e14, -1e14, 1e150, 1.7e308, np.inf, -np.inf, np.nan])
    | st.floats()
    # Far from the data, and yet valid for most parameters.
    | st.integers(-12, 12).map(lambda power: 10.0**power)
)
sizes = st.integers(0, 40) | st.sampled_from([-1, 2**31, 2**63, 2**64 - 1])
SETTINGS = {
    "step": numbers,
    "tolerance": numbers,
    "degrees_of_freedom": numbers,
    "margin": sizes,
    "widest_margin": sizes,
    "threads": sizes,
    "likelihood": st.sampled_from(["gaussian", "student", "poisson", "other"]),
    "instruction_set": st.sampled_from(["avx512", "avx2", "neon", "scalar", "other"]),
    "pieces": st.lists(st.lists(sizes, min_size=4, max_size=4).map(sorted), max_size=3),
}


@pytest.fixture(scope="module")
def cases():
    kinds = [("gaussian", False), ("gaussian", True), ("student", False), ("poisson", False)]
    models = [(random_model(*size, likelihood), errors) for size in SIZES for likelihood, errors in kinds]
    return [Case(model, awkward_recording(model, 30, errors=errors)) for model, errors in models]


def mostly(draw, plain, odd):
    """Plain three times in four, so that a call often has only one thing wrong with it."""
    return draw(odd) if draw(st.integers(0, 3)) == 3 else plain


def spoiled(draw, array):
    array, number = array.copy(), draw(numbers)
    harm = draw(st.sampled_from(["entry", "entry", "all", "scale", "shorten", "empty"]))
    if harm == "entry" and array.size:
        array.flat[draw(st.integers(0, array.size - 1))] = number
    elif harm == "all":
        array[:] = number
    elif harm == "scale":
        with np.errstate(all="ignore"):
            array *= number
    return array[:-1] if harm == "shorten" else array[:0] if harm == "empty" else array


def spoiled_problem(draw, cases):
    problem = cases[draw(st.integers(0, len(cases) - 1))].problem(margin=4)
    fields = vars(problem)
    names = [*problem.parameters, "values", "variances", "gaps", *SETTINGS]
    for name in draw(st.lists(st.sampled_from(names), min_size=1, max_size=mostly(draw, 1, st.just(3)))):
        holder = problem.parameters if name in problem.parameters else fields
        if name in SETTINGS:
            fields[name] = draw(SETTINGS[name])
        elif holder[name] is not None:
            holder[name] = spoiled(draw, holder[name])
    return problem


def outcome(call, *arguments):
    """The call's result, or None after a refusal that says something."""
    try:
        return call(*arguments)
    except REFUSALS as error:
        message = str(error)
    assert len(message) > 10
    return None


flags, sweeps, details = (
    st.booleans(),
    st.integers(1, 3) | st.integers(0, 3),
    st.sampled_from([*DETAILS, "controls"]),
)
MARKS = np.resize(np.uint32([0, 1, 1]), 30)
OPTIONS = {
    "filter": {"gradient": flags, "rows": flags},
    "filter in groups": {
        "gradient": flags,
        "chain": flags,
        "groups": st.integers(1, 3),
        "zeros_held": flags,
        "diffusion_zeros_held": flags,
        "renewing": st.sampled_from([None, None, None, None, None, ((0, 1), 1), ((0, 1, 0), 1), ((), 2**63)]),
        "gates": st.sampled_from(
            [None] * 6 + [(MARKS, np.array([[1, own], [own, 1]])) for own in (1e-300, 0, 1e300)]
        ),
    },
    "coupled": {"sweeps": sweeps, "gradient": flags, "detail": details},
    "mixture": {
        "sweeps": sweeps,
        "direction": st.sampled_from(["natural", "plain"]),
        "statistics": flags,
        "detail": details,
    },
}


def fuzz(attempt):
    """`attempt` takes a way to draw values, and gives the arrays of a result, or None if it was refused."""
    accepted = []

    @settings(max_examples=120)
    @given(st.data())
    def run(data):
        arrays = attempt(data.draw)
        accepted.append(arrays is not None)
        assert all(np.isfinite(array).all() for array in arrays or ())

    run()
    assert LEAST_ACCEPTED <= np.mean(accepted) < 1


@pytest.mark.parametrize("name", OPTIONS)
def test_the_filter_and_the_sweeps(cases, name):
    def attempt(draw):
        call = partial(getattr(_core, name.split()[0]), **draw(st.fixed_dictionaries(OPTIONS[name])))
        found = outcome(call, spoiled_problem(draw, cases))
        return found and (
            found.objectives,
            found.output,
            found.last_law,
            found.seam,
            *found.gradient.values(),
        )

    fuzz(attempt)


def drawn_chain(draw, cases, detail):
    case = cases[draw(st.integers(0, len(cases) - 1))]
    detail = mostly(draw, detail, st.sampled_from(DETAILS))
    chain = _core.coupled(case.problem(), sweeps=1, detail=detail).output
    return case.model, spoiled(draw, chain) if draw(st.booleans()) else chain


def test_the_likeliest_path(cases):
    def attempt(draw):
        model, chain = drawn_chain(draw, cases, "mode_chain")
        k = model.n_modes
        allowed = np.full(
            mostly(draw, (k, k), st.sampled_from([(k, 1), (1, 1), (0, 0)])), draw(st.booleans())
        )
        path = outcome(
            _core.likeliest_path, chain, allowed, mostly(draw, None, sizes), mostly(draw, 30, sizes)
        )
        assert not path or path[1] < len(allowed)
        return path

    fuzz(attempt)


def test_sampled_paths(cases):
    def attempt(draw):
        model, chain = drawn_chain(draw, cases, "full_chain")
        modes, dimensions = mostly(draw, (model.n_modes, model.n_dimensions), st.tuples(sizes, sizes))
        paths = outcome(_core.sample_paths, chain, modes, dimensions, mostly(draw, 3, sizes), draw(sizes))
        assert not paths or np.all(paths[0] < modes)
        return paths

    fuzz(attempt)


def test_the_longest_gaps_between_frozen_modes(cases):
    problem = cases[0].problem(
        {name: 1e-300 * cases[0].parameters[name] for name in ("rates", "drift_matrix")}
    )
    vars(problem).update(gaps=np.full_like(problem.gaps, 1.7e308), step=np.inf)
    with pytest.raises(FloatingPointError, match="overflowed"):
        _core.filter(problem)


def test_a_result_too_large_for_memory_is_refused():
    model, k, rows = random_model(1, 20, 1), 64, 2_000_000
    case = Case(model, awkward_recording(model, 10))
    per_mode = ("drift_matrix", "drift_offset", "diffusion", "initial_probs", "initial_mean", "initial_cov")
    problem = case.problem(
        {name: np.repeat(case.parameters[name], k, 0) for name in per_mode} | {"rates": np.zeros((k, k))}
    )
    vars(problem).update(values=np.zeros((rows, 1)), gaps=np.ones(rows), pieces=[[0, 0, rows, rows]])
    with pytest.raises(ValueError, match="GB"):
        _core.coupled(problem, sweeps=1, detail="full_chain")


@pytest.mark.parametrize("threads", [1, 2])
def test_ctrl_c_stops_a_call_that_would_take_minutes(threads):
    model = random_model(3, 1, 1)
    problem = Case(model, awkward_recording(model, 20_000)).problem(threads=threads)
    # The timer's thread can run only if the call has let go of the GIL.
    timer, started = threading.Timer(0.1, _thread.interrupt_main), time.monotonic()
    timer.start()
    with pytest.raises(KeyboardInterrupt):
        _core.coupled(problem, sweeps=300_000)
    assert time.monotonic() - started < 30
