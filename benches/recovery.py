"""Whether fits from scratch find the truth, over many seeds."""

import numpy as np

import switchsde as sw
from measure import public_data
from switchsde._simulation.scenarios import SCENARIOS, accuracy

ONE_DIMENSION = "two-mode", "channel", "slow-filter", "noisy", "volatility", "heavy-filter"
TWO_CLOSED = {"modes": ["C1", "C2", "O"], "levels": ["shut", "shut", "open"]}
TWO_CLOSED |= {"allowed": ["C1 <-> C2", "C2 <-> O"]}


def fits(name, count, samples=None, first=0, **options):
    """A simulation and its fit, for each seed."""
    scenario = SCENARIOS[name]
    for seed in range(first, first + count):
        run = scenario.run(seed, samples)
        yield run, sw.fit(run.recording, scenario.modes, threads=1, **{**scenario.options, **options})


def percent(run, posterior):
    return 100 * accuracy(run.modes, posterior.modes)


def share(flags):
    return f"{sum(map(bool, flags))} of {len(flags)}"


def off_diagonal(matrix):
    return matrix[~np.eye(len(matrix), dtype=bool)]


def _against_oracle(model, pairs, points):
    found = np.array([percent(run, fit.posteriors[0]) for run, fit in pairs])
    oracle = np.array([percent(run, sw.smooth(model, run.recording, threads=1)) for run, _ in pairs])
    return {
        "accuracy %": found.mean(),
        "oracle %": oracle.mean(),
        "worst shortfall": (oracle - found).max(),
        f"within {points} points": share(oracle - found <= points),
        "converged": share([fit.converged for _, fit in pairs]),
        "warned": share([fit.warnings for _, fit in pairs]),
    }


def seeds(quick):
    """Accuracy against a smoother that is given the true parameters; and the mean parameters of two-mode."""
    for name in ONE_DIMENSION:
        model, pairs = SCENARIOS[name].model, list(fits(name, *((1, 2000) if quick else (10, None))))
        yield {"scenario": name} | _against_oracle(model, pairs, 0.5)
        if name == "two-mode":
            models, truth = [fit.model for _, fit in pairs], model
    for name in "rates", "relaxation", "set_points", "diffusion", "noise_cov":
        mean = np.mean([getattr(model, name) for model in models], axis=0)
        errors = 100 * (mean / getattr(truth, name) - 1)
        yield {"two-mode": name, "error of the mean %": off_diagonal(errors) if name == "rates" else errors}


def experiments(quick):
    """The paper's wells and swirls. An error is the largest over the entries."""
    limits = {"four-well": (0.06, 98, np.inf), "three-well": (0.2, 0, np.inf), "swirls": (0.4, 99, 0.3)}
    # The swirls are short and their accuracy is near its limit, so ten seeds say little.
    for name, count in ("four-well", 10), ("three-well", 10), ("swirls", 10), ("swirls", 50):
        scenario, (reach, least, turn), rows = SCENARIOS[name], limits[name], []
        for run, fit in fits(name, *((1, 420) if quick else (count, None))):
            error = np.abs(fit.model.set_points - scenario.set_points).max()
            linear = scenario.minima is None
            twist = np.abs(fit.model.relaxation - scenario.model.relaxation).max() if linear else 0
            best = percent(run, sw.smooth(scenario.model, run.recording, threads=1)) if linear else 0
            rows.append([error, percent(run, fit.posteriors[0]), twist, best])
        errors, right, twists, oracle = np.transpose(rows)
        yield {
            "experiment": name,
            "median set point error": np.median(errors),
            "worst": errors.max(),
            "median accuracy %": np.median(right),
            "lowest": right.min(),
            "median relaxation error": np.median(twists) if linear else None,
            "within limits": share((errors <= reach) & (right >= least) & (twists <= turn)),
            "oracle accurate enough": share(oracle >= least) if linear else None,
        }


def selection(quick):
    """The number of modes that BIC chooses, of 1 to 4."""
    # Surplus modes make two-mode slow to fit, so it is shortened.
    for name, size in ("channel", 20_000), ("two-mode", 5000):
        scenario, size = SCENARIOS[name], 1000 if quick else size
        runs = (scenario.run(seed, size) for seed in range(1 if quick else 10))
        chosen = [sw.select(run.recording, range(1, 5), threads=1).best.model.n_modes for run in runs]
        yield {
            "scenario": name,
            "N": size,
            "chosen": chosen,
            "right": share(np.equal(chosen, scenario.modes)),
        }


def channels(quick):
    """Two opposite rotations in a plane, seen through 20 channels whose weights are learned."""
    for likelihood in "gaussian", "poisson":
        rng = np.random.default_rng(0)
        model = sw.Model.from_set_points(
            rates=[[0, 0.02], [0.02, 0]],
            relaxation=[[[0.1, -0.3], [0.3, 0.1]], [[0.1, 0.3], [-0.3, 0.1]]],
            set_points=[[-0.5, 0], [0.5, 0]],
            diffusion=0.1,
            observation_matrix=rng.normal(size=(20, 2)) / 2,
            observation_offset=rng.uniform(size=20),
            likelihood=likelihood,
            noise_cov=None if likelihood == "poisson" else rng.uniform(0.1, 0.3, 20),
        )
        times = np.arange(500 if quick else 2000)
        runs = [sw.simulate(model, times, seed=seed) for seed in range(1 if quick else 5)]
        pairs = [
            (run, sw.fit(run.recording, 2, dimensions=2, likelihood=likelihood, threads=1)) for run in runs
        ]
        yield {"likelihood": likelihood} | _against_oracle(model, pairs, 2)


def second_closed(quick):
    """Whether outfinaltest44.csv prefers two closed states, and how often open and closed are then right."""
    (both,) = sw.read(public_data() / "channels/outfinaltest44.csv", columns=[1, 2])
    both = both[: 20_000 if quick else None]
    for name, scheme in ("C-O", sw.Scheme(2)), ("C-C-O", sw.Scheme(**TWO_CLOSED)):
        fit = sw.fit(both.replace(values=both.values[:, 0]), scheme=scheme, threads=1)
        opened = fit.posteriors[0].mode_probs[:, -1] > 0.5
        yield {
            "scheme": name,
            "BIC": round(fit.bic),
            "accuracy %": 100 * accuracy(both.values[:, 1], opened),
            "dwell times, ms": 1e3 * fit.model.dwell_times,
        }
