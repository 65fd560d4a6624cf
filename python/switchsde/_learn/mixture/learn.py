"""From recordings to a fit, by the mixture method."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from switchsde._base.errors import InputError
from switchsde._base.progress import Tick
from switchsde._data.recording import Recording
from switchsde._infer.mixture_cells import drift_norms
from switchsde._kernel.engine import Settings
from switchsde._kernel.frame import Parameters, set_points
from switchsde._kernel.samples import Samples, stretches
from switchsde._learn import coupled
from switchsde._learn.family.layout import Layout
from switchsde._learn.family.spec import Spec, specify
from switchsde._learn.mixture.em import Climb
from switchsde._learn.mixture.starts import from_clusters, from_model
from switchsde._learn.mixture.update import FASTEST_RELAXATION, Family
from switchsde._learn.options import Options
from switchsde._learn.search import moves
from switchsde._models.initial import stationary_law
from switchsde._models.lags import published
from switchsde._models.model import Model
from switchsde._models.parameters import ADDITIONS, LAW
from switchsde._results.finding import Finding
from switchsde._results.result import Fit

_GROWTH = 8
_MOST_EXCESS = 0.01
_REMEDY = "leave it out, or use method='coupled'"


def learn(
    recordings: Sequence[Recording], options: Options, tick: Tick, place: coupled.Placement = Samples
) -> Fit:
    _check_options(options, recordings[0].n_channels)
    spec = specify(recordings, options)
    family, model = (
        _family(spec),
        options.start and published(options.start, spec.frame.tick, "method='mixture'"),
    )
    if options.kmeans:
        found = from_clusters(spec, np.random.default_rng(options.seed))
    else:
        rough = replace(
            options,
            method="coupled",
            lags=0,
            noise="shared",
            max_iterations=Options.max_iterations,
        )
        model = model or coupled.learn(recordings, rough, tick, place).model
        found = from_model(spec, model)
    if spec.held.get("noise_cov", found["noise_cov"]).ndim < found["noise_cov"].ndim or spec.dimensions == 1:
        found["noise_cov"] = (
            np.diag(found["noise_cov"]) if found["noise_cov"].ndim == 2 else found["noise_cov"]
        )
    own_law = model is None or model.initial_probs is not None or model.initial_mean is not None

    settings = Settings(1.0, tolerance=1e-4, threads=options.threads)
    for share in _shares(spec, recordings):
        # A stretch does not start where its recording does.
        unheld = family._replace(held={k: v for k, v in family.held.items() if k not in LAW})
        climb = Climb(Samples(share, spec.frame), settings, unheld, options.gradient, False, tick)
        found = climb.run(found, options.max_iterations)
    climb = Climb(place(recordings, spec.frame), settings, family, options.gradient, own_law, tick)
    found = climb.run(found, options.max_iterations)

    order = np.lexsort(set_points(found).T[::-1]) if spec.sortable else np.arange(spec.modes)
    stated = set(LAW) if own_law or stationary_law(found) is None else set(spec.held)
    first, log_likelihood = recordings[0], climb.log_likelihood(found)
    findings = tuple(_findings(climb, found, options, (climb.history[-1] - log_likelihood) / spec.samples))
    return Fit(
        model=_model(spec, moves.taking(found, order), stated),
        method="mixture",
        converged=climb.converged,
        log_likelihood=log_likelihood,
        history=np.array(climb.history),
        shared=spec.shared,
        fixed=tuple(options.fixed or ()),
        scheme=spec.scheme,
        n_parameters=len(Layout(spec, found)) + own_law * _law_size(spec),
        n_samples=spec.samples,
        warnings=tuple(one.message for one in findings),
        _findings=findings,
        recordings=tuple(recordings),
        units=first.units,
        time_unit=first.time_unit,
        channels=first.channels,
        _step=climb.settings.step * spec.frame.tick,
        _threads=options.threads,
        lags=options.lags,
        noise=options.noise,
        spread=options.spread,
        _gradient=options.gradient,
        _errors="method='mixture' does not support them, since its estimates are biased and its objective is "
        "no bound; use method='coupled'",
    )


def _check_options(options: Options, channels: int) -> None:
    start, fixed = options.start, options.fixed if isinstance(options.fixed, dict) else {}
    indirect = start is not None and (
        not np.array_equal(start.observation_matrix, np.eye(channels)) or start.observation_offset.any()
    )
    unsupported = {
        "a scheme": not options.scheme._is_plain(),
        f"likelihood={options.likelihood!r} (robust noise or counts)": options.likelihood != "gaussian",
        "dimensions": options.dimensions not in (None, channels),
        "an observation matrix or offset": indirect
        or {"observation_matrix", "observation_offset"} & set(fixed),
        "refine": not options.refine,
        "lags": options.lags not in (0, "auto"),
        "noise='by-mode'": options.noise == "by-mode",
        "lag weights, noise scales, wander or spreads": set(ADDITIONS) & set(fixed),
    }
    for name, asked in unsupported.items():
        if asked:
            raise InputError(f"method='mixture' does not support {name}; {_REMEDY}")


def _family(spec: Spec) -> Family:
    held = {name: array for name, array in spec.held.items() if not np.isnan(array).all()}
    for name, array in held.items():
        if np.isnan(array).any():
            raise InputError(f"method='mixture' does not support holding part of {name}; {_REMEDY}")
    if "diffusion" in held and np.linalg.eigvalsh(held["diffusion"]).min() <= 1e-12:
        raise InputError(f"method='mixture' cannot learn under a singular fixed diffusion; {_REMEDY}")
    rates = np.where(spec.scheme._open, np.nan, 0.0)
    for edge, rate in spec.scheme._fixed.items():
        rates[edge] = rate * spec.frame.tick
    return Family(spec.shared, held | {"rates": rates})


def _shares(spec: Spec, recordings: Sequence[Recording]) -> list[list[Recording]]:
    """Growing parts of long data to learn on first, each with the survey's rare levels."""
    shares, rows = [], spec.rows // _GROWTH
    while rows > sum(map(len, spec.sample)) // 2:
        shares.append([*stretches(recordings, rows, max(rows // 32, 512)), *spec.sample[-4:]])
        rows //= _GROWTH
    return shares[::-1]


def _law_size(spec: Spec) -> int:
    k, n = spec.modes, spec.dimensions
    sizes = k - 1, k * n, k * n * (n + 1) // 2
    return sum(size for name, size in zip(LAW, sizes, strict=True) if name not in spec.held)


def _model(spec: Spec, p: Parameters, stated: set[str]) -> Model:
    """Held values come back exactly."""
    arrays: dict[str, Any] = spec.frame.restore({k: v for k, v in p.items() if k not in set(LAW) - stated})
    arrays["relaxation"] = -arrays.pop("drift_matrix")
    arrays |= {name: held for name, held in spec.asked.items() if not np.isnan(held).any()}
    for edge, rate in spec.scheme._fixed.items():
        arrays["rates"][edge] = rate
    np.fill_diagonal(arrays["rates"], 0)
    if "set_points" in arrays:
        del arrays["drift_offset"]
        return Model.from_set_points(**arrays)
    return Model(drift_matrix=-arrays.pop("relaxation"), **arrays)


def _findings(climb: Climb, found: Parameters, options: Options, excess: float) -> Iterator[Finding]:
    """Yields what went wrong in the ascent. `excess` is the objective less the log-likelihood, per sample."""
    if excess > _MOST_EXCESS:
        yield Finding(
            "mixture-bias",
            f"The mixture's objective is {excess:.2g} per sample above the log-likelihood, so it gains from "
            "its own approximation: rates, relaxation and diffusion are biased, and modes may be wrong. "
            "Check them with method='coupled'.",
        )
    if not climb.converged:
        yield Finding(
            "unconverged",
            f"The fit did not converge within the limit of {options.max_iterations} iterations, so its "
            "numbers are not the best ones. Raise max_iterations, or try fewer modes.",
        )
    if "relaxation" not in climb.family.held and drift_norms(found).max() > 0.999 * FASTEST_RELAXATION:
        yield Finding(
            "limit",
            "The relaxation is at the limit of what the mixture method can follow, which is "
            f"{FASTEST_RELAXATION:g} per sample. Use method='coupled'.",
        )
    if climb.seam > 1e-3:
        yield Finding(
            "slow-to-forget",
            "The fitted model forgets so slowly that windows of the data disagree where they meet. Check for "
            "modes that look alike.",
        )
