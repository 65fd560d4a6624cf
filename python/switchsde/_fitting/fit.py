"""Fitting a model to recordings."""

import warnings
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from switchsde._base import blas, checks
from switchsde._base.errors import FitWarning, InputError, overflow_named
from switchsde._base.progress import progress_bar
from switchsde._data.recording import Recording, as_recordings
from switchsde._data.tracks import in_kilometres
from switchsde._fitting.advice import Adviser
from switchsde._fitting.cluster import placement
from switchsde._fitting.corrections.loop import learn_corrected
from switchsde._fitting.diagnosis import diagnosed
from switchsde._fitting.focus import check_focus, depth_of, with_focus
from switchsde._infer.setup import check_plain
from switchsde._infer.smooth import posterior_class, posterior_maker
from switchsde._kernel.engine import thread_count
from switchsde._learn.bleaching import with_dyes
from switchsde._learn.coupled import learn
from switchsde._learn.mixture.learn import learn as learn_mixture
from switchsde._learn.options import (
    Options,
    check_together,
    choice_of,
    lags_of,
    likelihood_of,
    motion_of,
    per_recording_of,
    scheme_of,
)
from switchsde._models.model import Model
from switchsde._models.scheme import Scheme
from switchsde._results.result import Fit
from switchsde._signal.request import Cleaning


def fit(
    recordings: Recording | Iterable[Recording],
    modes: int | None = None,
    *,
    method: str = "coupled",
    gradient: str = "natural",
    shared: str | Iterable[str] | None = None,
    fixed: Mapping[str, Any] | None = None,
    start: Model | str | None = None,
    scheme: Scheme | None = None,
    dimensions: int | None = None,
    likelihood: str | None = None,
    lags: int | str = "auto",
    noise: str = "auto",
    spread: str = "auto",
    motion: str | None = None,
    focal_depth: float | None = None,
    per_recording: str | Iterable[str] = (),
    bleaching: bool = False,
    transient: bool = False,
    robust: bool = False,
    baseline: bool | float = False,
    mains: float | None = None,
    refine: bool = True,
    max_iterations: int = 1000,
    seed: int | None = 0,
    threads: int | None = None,
    client: Any = None,
    progress: bool | None = None,
) -> Fit:
    """Finds the modes of one recording, or of several jointly, and the rates at which they switch.

    Args:
        modes: how many. `scheme` or `start` may give the number in its place. With none of the three,
            the fit chooses the levels, the modes at each, their links and the corrections; see `Fit.choice`.
        method, gradient: as for `smooth`.
        shared: which of ``"relaxation"`` and ``"diffusion"`` are common to all modes. By default both for
            one channel, and neither for more.
        fixed: parameters to hold, by their names in `Model`. Entries that are NaN are still learned.
        start: a model to start from, in place of the search among many starts. With the mixture
            method, ``"kmeans"`` is the paper's start.
        scheme: forbidden, fixed and tied rates, and modes that share a level.
        dimensions: of the state; by default one for each channel. With fewer, the observation matrix is
            learned. With a multiple, the state is the signal and its derivatives.
        likelihood: ``"gaussian"``, ``"student"`` or ``"poisson"``. `robust` asks for Student-t noise.
        lags: how many earlier samples each is regressed on, to undo an amplifier's filter. ``"auto"`` tries
            them for one evenly sampled channel, and keeps as many as the data ask for.
        noise: ``"shared"`` by all modes, or ``"by-mode"``. ``"auto"`` tries a noise scale for each mode, and
            a diffusion for each unless `shared` is given.
        spread: ``"by-stay"`` gives each stay a level of its own, about its mode's, as blockades of a pore
            have. ``"auto"`` does so where the data ask for it, and ``"none"`` never.
        motion: for tracks. ``"walk"`` is Brownian, and ``"velocity"`` has a velocity that relaxes. Both treat
            all axes alike, start anywhere, and order the modes by speed. Degrees are projected to kilometres.
        focal_depth: for molecules that walk out of focus: the thickness of the slab in which they are seen,
            in the tracks' unit. The rates and occupancies are then those of all molecules, in focus or not.
        per_recording: which of ``"offset"``, ``"gain"`` and ``"noise"`` each recording has of its own.
        bleaching: for FRET traces, of efficiency or of donor and acceptor: adds dark modes after the live
            ones. Several traces of two channels also get gains of their own.
        transient: whether to take out a waveform that all sweeps under the same conditions share.
        baseline: whether to estimate slow drift too; or the shortest time over which it may change. With a
            `motion`, it is the drift that all tracks share.
        mains: 50 or 60, to estimate hum of that many hertz too, with its harmonics.
        refine: whether to maximise the filter's log-likelihood. If not, the variational bound is maximised,
            which puts rates too low.
        seed: for the starts. The same seed gives the same result, whatever the number of `threads`.
        client: a Dask client, or a scheduler's address, whose workers make the passes over all the data.
        progress: whether to count the passes on standard error. By default, once a fit has taken two seconds,
            on a terminal or in a notebook.
    """
    arguments = dict(locals())
    del arguments["recordings"], arguments["progress"]
    # That module makes its fits with this one.
    from switchsde._fitting.automatic import automatic, is_automatic, repeated

    found = as_recordings(recordings)
    if is_automatic(arguments):
        result = automatic(found, arguments, progress)
    else:
        result = repeated(found, arguments, progress) or fit_quietly(found, options_of(**arguments), progress)
    for message in result.warnings:
        warnings.warn(message, FitWarning, stacklevel=2)
    return result


def options_of(modes: int | None, **given: Any) -> Options:
    """Checks the options of `fit`. Those that need no check here pass through under their own names."""
    values = {name: value for name, value in (fit.__kwdefaults__ or {}).items() if name != "progress"}
    if unknown := set(given) - set(values):
        raise InputError(f"a fit has no option {min(unknown)!r}; it has {', '.join(values)}")
    values |= given
    values["given"] = {"modes": modes, **values}
    posterior_maker(values["method"], values["gradient"])
    if isinstance(values["start"], str) and values["start"] == "kmeans":
        if values["method"] != "mixture":
            raise InputError("start='kmeans' needs method='mixture'; the coupled method tries many starts")
        values.update(start=None, kmeans=True)
    start = values["start"]
    if start is not None and not isinstance(start, Model):
        raise InputError(f"start must be a Model, such as fit.model, not {type(start).__name__}")
    values.update(
        scheme=scheme_of(modes, values["scheme"], None if values["bleaching"] else start),
        method=posterior_class(values["method"]).method,
        likelihood=likelihood_of(values["likelihood"], values.pop("robust"), start),
        lags=lags_of(values["lags"]),
        noise=choice_of("noise", values["noise"], "shared", "by-mode"),
        spread=choice_of("spread", values["spread"], "none", "by-stay"),
        per_recording=per_recording_of(values["per_recording"]),
        cleaning=Cleaning.of(values.pop("baseline"), values.pop("mains")),
        max_iterations=checks.whole("max_iterations", values["max_iterations"], 1, 10**9),
        seed=checks.seed_of(values["seed"]),
        threads=thread_count(values["threads"]),
    )
    values["motion"] = motion_of(values["motion"], start, values["dimensions"], values["likelihood"])
    values["focal_depth"] = depth_of(values["focal_depth"])
    for name in "bleaching", "transient":
        if not isinstance(values[name], bool | np.bool_):
            raise InputError(f"{name} must be True or False, not {values[name]!r}")
        values[name] = bool(values[name])
    options = Options(**values)
    check_together(options)
    return options


def fit_quietly(recordings: Sequence[Recording], options: Options, progress: bool | None) -> Fit:
    """Warnings are kept in the result, and not raised."""
    return checked(learned(recordings, options, progress), recordings, options)


def learned(recordings: Sequence[Recording], options: Options, progress: bool | None) -> Fit:
    """Returns a fit that can be scored, but has not been checked."""
    recordings, options = _for_data(recordings, options)
    with progress_bar(progress, f"fitting {len(options.scheme)} modes") as tick, blas.one_thread():
        learner = learn_mixture if options.method == "mixture" else learn
        with placement(options.client) as place, overflow_named():
            final, coupled = (partial(one, tick=tick, place=place) for one in (learner, learn))
            return learn_corrected(recordings, options, final, coupled)


def checked(found: Fit, recordings: Sequence[Recording], options: Options) -> Fit:
    """Returns what `learned` made of the same recordings and options, with its findings."""
    amended, options = partial(_amended, options), _for_data(recordings, options)[1]
    with blas.one_thread(), overflow_named():
        adviser = Adviser(found, options, recordings, amended, partial(fit_quietly, progress=False))
        found = diagnosed(found, options, adviser)
        return with_focus(found, options) if options.focal_depth else found


def _amended(options: Options, remedy: Mapping[str, Any]) -> Options:
    """Returns the options with a remedy added. A search may have chosen the scheme and the start."""
    found = options_of(**{**options.given, **remedy})
    searched = {name: getattr(options, name) for name in ("scheme", "start", "near", "fastest", "from_stays")}
    return found if "modes" in remedy else replace(found, **searched)


def _for_data(recordings: Sequence[Recording], options: Options) -> tuple[Sequence[Recording], Options]:
    """What the options come to on these recordings."""
    if options.method == "mixture" or not options.refine:
        check_plain(recordings, "method='mixture'" if options.refine else "refine=False")
    if options.focal_depth:
        check_focus(recordings, options)
    if options.per_recording and len(recordings) < 2:
        raise InputError("per_recording needs two recordings or more; leave it out")
    if options.bleaching:
        recordings, options = with_dyes(recordings, options)
    return in_kilometres(recordings) if options.motion else recordings, options
