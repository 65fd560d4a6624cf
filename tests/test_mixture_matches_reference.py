"""The Rust sweep against the NumPy one, and both against derivatives and integrals taken independently."""

import copy
from functools import partial

import numpy as np
import pytest
from scipy import integrate, linalg, special

import switchsde as sw
from references.mixture_reference import SHARES, Sweep, lift, moments
from switchsde import _core
from switchsde._infer.mixture import unpack_cells
from switchsde._kernel.engine import Problem, Settings
from switchsde._kernel.frame import Frame
from switchsde._kernel.samples import Part, load


def problem(k, n, rows=7, step=0.1, **settings):
    """A random model, and samples with a repeated stamp, a missing row and a partly missing one."""
    rng = np.random.default_rng(10 * k + n)
    roots, noise = 0.3 * rng.normal(size=(k, n, n)), 0.2 * rng.normal(size=(n, n))
    model = sw.Model(
        rates=rng.uniform(0.2, 0.6, (k, k)) * (1 - np.eye(k)),
        drift_matrix=0.2 * rng.normal(size=(k, n, n)) - np.eye(n),
        drift_offset=rng.normal(size=(k, n)),
        diffusion=roots @ roots.mT + 0.2 * np.eye(n),
        noise_cov=noise @ noise.T + 0.1 * np.eye(n),
    )
    gaps = rng.uniform(0.1, 0.4, rows)
    gaps[2] = 0
    values = sw.simulate(model, gaps.cumsum(), seed=0).recording.values.copy()
    values[3], values[5, 0] = np.nan, np.nan
    frame = Frame.around(model, 1.0)
    block = load([Part(sw.Recording(values, gaps.cumsum()), 0, rows)], frame)
    return Problem(frame.standard(model), block, Settings(step, **settings))


def solve(task, **options):
    """The core's report and its cells, and a reference sweep on the same grid."""
    report = _core.mixture(task, detail="controls", statistics=True, **options)
    cells = unpack_cells(report.output, *task.parameters["drift_offset"].shape)
    values = np.full((len(report.output), task.values.shape[1]), np.nan)
    values[cells["ends_row"] > 0] = task.values
    return report, cells, Sweep(task.parameters, cells["lengths"], values)


def holding(cells, sweep):
    """The reference, given the core's controls and initial conditions."""
    sweep.drifts = np.append(cells["drift_matrix"], cells["drift_offset"][..., None], axis=3)
    sweep.rates, sweep.probs[0] = cells["rates"].copy(), cells["probs"][0]
    sweep.seconds[0] = list(map(lift, cells["mean"][0], cells["cov"][0]))
    return sweep


def slope_of(sweep, change, size=1e-5):
    """The central difference of the objective along `change`, which edits a sweep in place."""
    values = []
    for sign in 1, -1:
        moved = copy.deepcopy(sweep)
        change(moved, sign * size)
        values.append(moved.evaluate())
    return (values[0] - values[1]) / (2 * size)


@pytest.mark.parametrize(("k", "n"), [(3, 1), (2, 2), (2, 3)])
@pytest.mark.parametrize("direction", ["natural", "plain"])
def test_every_instruction_set_takes_the_reference_steps(k, n, direction):
    _, _, sweep = solve(problem(k, n), sweeps=1)
    history, (mean, cov) = sweep.run(3, direction), moments(sweep.seconds)
    expected = {
        "probs": sweep.probs,
        "mean": mean,
        "cov": cov,
        "rates": sweep.rates,
        "drift_matrix": sweep.drifts[..., :-1],
        "drift_offset": sweep.drifts[..., -1],
        "nu": sweep.nu,
        "curvature": sweep.to_go[..., :-1, :-1],
        "slope": -sweep.to_go[..., :-1, -1],
    }
    for name in _core.instruction_sets():
        report, cells, _ = solve(problem(k, n, instruction_set=name), sweeps=3, direction=direction)
        np.testing.assert_allclose(report.objectives[1:, 0], history, atol=1e-8)
        for field, value in expected.items():
            np.testing.assert_allclose(cells[field], value, atol=1e-7, err_msg=f"{field} on {name}")


@pytest.fixture(scope="module")
def unsettled():
    """After one sweep, where the gradients are far from 0."""
    report, cells, sweep = solve(problem(3, 2, step=0.05), sweeps=1)
    holding(cells, sweep).evaluate()
    return report, cells, sweep


def test_multipliers_are_the_gradient_in_the_initial_conditions(unsettled):
    _, cells, sweep = unsettled
    z, probs, mean, cov = 1, cells["probs"][0], cells["mean"][0, 1], cells["cov"][0, 1]
    along, across = np.array([0.3, -0.8]), np.array([[0.5, 0.2], [0.2, -0.4]])

    def move_state(moved, size):
        moved.seconds[0, z] = lift(mean + size * along, cov + size * across)

    def move_probs(moved, size):
        moved.probs[0, :2] += size, -size

    precision, curvature = np.linalg.inv(sweep.p["initial_cov"][z]), cells["curvature"][0, z]
    by_mean = (
        probs[z] * precision @ (mean - sweep.p["initial_mean"][z]) + curvature @ mean - cells["slope"][0, z]
    )
    by_cov = (probs[z] * (precision - np.linalg.inv(cov)) + curvature) / 2
    assert slope_of(sweep, move_state) == pytest.approx(-by_mean @ along - np.vdot(by_cov, across), rel=1e-6)
    by_probs = np.log(probs / sweep.p["initial_probs"]) + sweep.initial_costs() + cells["nu"][0]
    assert slope_of(sweep, move_probs, 1e-7) == pytest.approx(by_probs[1] - by_probs[0], abs=1e-6)


def test_gradients_in_the_controls_match_finite_differences(unsettled):
    _, cells, sweep = unsettled
    cell, z, way = 6, 2, np.array([[0.3, -0.5, 1.0], [0.7, 0.2, -0.4]])
    later = linalg.block_diag(cells["curvature"][cell, z], 0)
    later[-1, :-1] = later[:-1, -1] = -cells["slope"][cell, z]

    def move_drift(moved, size):
        moved.drifts[cell, z] += size * way

    def move_rate(moved, size):
        moved.rates[cell, 0, :2] += -size, size

    # With the prior's controls in this cell, its gradients are large. Later multipliers are as before.
    sweep, h = copy.deepcopy(sweep), sweep.lengths[cell]
    sweep.drifts[cell, z] = sweep.prior[z]
    sweep.evaluate()
    gradient = np.vdot(sweep.drift_gradient(cell, z, later), way)
    assert slope_of(sweep, move_drift) / h == pytest.approx(gradient, rel=1e-3)

    sweep.backward_rates("hold")
    _, stages = sweep.nu_step(cell, sweep.rates[cell], sweep.nu[cell])
    gradients = list(map(partial(sweep.rate_gradient, cell), sweep.stage_probs[cell], stages[::-1]))
    assert slope_of(sweep, move_rate) / h == pytest.approx(np.tensordot(SHARES, gradients, 1)[0, 1], rel=1e-5)


@pytest.mark.parametrize("name", ["rates", "drift_matrix", "drift_offset", "diffusion", "noise_cov"])
def test_statistics_give_the_gradient_in_each_parameter(unsettled, name):
    report, _, sweep = unsettled
    p, sums = sweep.p, report.gradient
    way = np.random.default_rng(0).normal(size=p[name].shape)
    if name == "rates":
        way -= np.diag(way.sum(axis=1))
    elif name in ("diffusion", "noise_cov"):
        way = way + way.mT
    flows, second = sums["rates"].reshape(3, 3), sums["drift_matrix"].reshape(3, 5, 5)
    gradient = {
        "rates": (flows / p["rates"] - np.diag(flows)[:, None]) * (1 - np.eye(3)),
        "drift_matrix": second[:, :2, 2:4],
        "drift_offset": second[:, :2, 4],
        "diffusion": (second[:, :2, :2] - sums["diffusion"].reshape(3, 2, 2)) / 2,
        "noise_cov": sums["noise_cov"],
    }[name]

    def move(moved, size):
        moved.p[name] = p[name] + size * way

    assert slope_of(sweep, move) == pytest.approx(np.vdot(gradient, way), rel=1e-6)


def integrated(sweep):
    """The objective and the last law, from the paper's own equations and an adaptive solver."""
    k, n, p = sweep.k, sweep.n, sweep.p
    mean, cov = moments(sweep.seconds[0])
    first = sweep.probs[0]
    cost = special.rel_entr(first, p["initial_probs"]).sum() + first @ sweep.initial_costs()
    x = np.concatenate([first, mean.ravel(), cov.ravel(), [cost]])

    def parts(x):
        probs, mean, cov, _ = np.split(x, np.cumsum([k, k * n, k * n * n]))
        return probs, mean.reshape(k, n), cov.reshape(k, n, n)

    def slope(_, x, cell):
        (probs, mean, cov), drift, rates = parts(x), sweep.drifts[cell], sweep.rates[cell]
        a, b = drift[..., :-1], drift[..., -1]
        costs = [np.vdot(sweep.penalty(z, drift[z]), lift(mean[z], cov[z])) / 2 for z in range(k)]
        moves = probs @ rates, (a @ mean[..., None])[..., 0] + b, a @ cov + cov @ a.mT + p["diffusion"]
        return np.append(
            np.concatenate([move.ravel() for move in moves]), probs @ (costs + sweep.rate_divergence(rates))
        )

    for cell, h in enumerate(sweep.lengths):
        if h:
            x = integrate.solve_ivp(slope, (0, h), x, "DOP853", args=(cell,), rtol=1e-12, atol=1e-13).y[:, -1]
        probs, mean, cov = parts(x)
        x[-1] += sum(probs[z] * np.vdot(sweep.site(cell), lift(mean[z], cov[z])) / 2 for z in range(k))
    return -x[-1], *parts(x)


def test_stepping_is_fourth_order_on_fixed_controls():
    report, cells, sweep = solve(problem(2, 2), sweeps=4)
    truth, errors = integrated(holding(cells, sweep)), []
    assert sweep.evaluate() == pytest.approx(report.objectives[-1, 0], abs=1e-9)
    assert truth[0] == pytest.approx(report.objectives[-1, 0], rel=1e-3)
    for parts in 2, 4:
        cell = np.append(0, np.arange(1, len(sweep.lengths)).repeat(parts))
        values = np.where(np.diff(cell, append=-1)[:, None] != 0, sweep.values[cell], np.nan)
        fine = holding(
            {name: field[cell] for name, field in cells.items()},
            Sweep(sweep.p, sweep.lengths[cell] / parts, values),
        )
        found = fine.evaluate(), fine.probs[-1], *moments(fine.seconds[-1])
        errors.append([np.abs(a - b).max() for a, b in zip(found, truth, strict=True)])
    np.testing.assert_allclose(np.log2(np.divide(*errors)), 4, atol=0.4)
