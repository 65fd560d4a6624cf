"""The options of a fit, checked."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

from switchsde._base import checks
from switchsde._base.checks import Floats
from switchsde._base.errors import InputError
from switchsde._base.limits import MAX_LAGS, MAX_MODES
from switchsde._models.model import Model
from switchsde._models.scheme import Scheme
from switchsde._signal.correction import Correction
from switchsde._signal.request import Cleaning

PER_RECORDING = ("offset", "gain", "noise")


@dataclass(frozen=True, kw_only=True)
class Options:
    """See `fit`.

    `smaller` has a mode fewer, and is split for more starts. Unless `deciding`, no addition is tried. The
    last `dark` modes of the scheme were added for bleaching. `given` holds the user's own arguments, to
    which a finding's remedy is added on trial; without them none is tried. If `near`, the rates of `start`
    come from all the data, and no small share may move them. No rate may pass `fastest`, in switches a
    sample. Dark modes are held at those of `dark_levels` that are not NaN. A `rough` fit ends on a share of
    the data, so only its model and its findings may be read. With `from_stays` the rates come from the
    idealised stays, and are checked against those. Drift and hum are held at any `corrections`.
    """

    scheme: Scheme
    method: str = "coupled"
    gradient: str = "natural"
    kmeans: bool = False
    shared: str | Iterable[str] | None = None
    fixed: Mapping[str, Any] | None = None
    start: Model | None = None
    dimensions: int | None = None
    likelihood: str = "gaussian"
    lags: int | str = "auto"
    noise: str = "auto"
    spread: str = "auto"
    motion: str | None = None
    focal_depth: float | None = None
    per_recording: tuple[str, ...] = ()
    bleaching: bool = False
    transient: bool = False
    dark: int = 0
    dark_levels: Floats | None = None
    cleaning: Cleaning = field(default_factory=Cleaning)
    refine: bool = True
    max_iterations: int = 1000
    seed: int = 0
    threads: int = 1
    client: Any = None
    smaller: Model | None = None
    deciding: bool = True
    near: bool = False
    fastest: float = float("inf")
    rough: bool = False
    from_stays: bool = False
    corrections: tuple[Correction, ...] = ()
    given: Mapping[str, Any] = field(default_factory=dict)


def scheme_of(modes: int | None, scheme: Scheme | None, start: object) -> Scheme:
    """The number of modes may come from any of the three, but they must agree."""
    if scheme is not None and not isinstance(scheme, Scheme):
        raise InputError(
            f"scheme must be a Scheme, not {type(scheme).__name__}; Scheme.read opens a TOML file"
        )
    counts = {} if modes is None else {"modes": checks.whole("modes", modes, 1, MAX_MODES)}
    if scheme is not None:
        counts["scheme"] = len(scheme)
    if isinstance(start, Model):
        counts["start"] = start.n_modes
    if not counts:
        raise InputError("give the number of modes, as in modes=2, or a scheme")
    if len(set(counts.values())) > 1:
        raise InputError(
            "the numbers of modes disagree: " + ", ".join(f"{k} has {n}" for k, n in counts.items())
        )
    return scheme or Scheme(min(counts.values()))


def likelihood_of(likelihood: str | None, robust: bool, start: object) -> str:
    if likelihood not in (None, "gaussian", "student", "poisson"):
        raise InputError(f"likelihood must be 'gaussian', 'student' or 'poisson', not {likelihood!r}")
    if robust and likelihood not in (None, "student"):
        raise InputError(f"robust means Student-t noise, so it cannot go with likelihood={likelihood!r}")
    return (
        "student" if robust else likelihood or (start.likelihood if isinstance(start, Model) else "gaussian")
    )


def lags_of(lags: object) -> int | str:
    if isinstance(lags, str) and lags == "auto":
        return lags
    return checks.whole("lags ('auto', or a number)", lags, 0, MAX_LAGS)


def choice_of(name: str, value: object, *choices: str) -> str:
    """Returns an option that is ``"auto"`` or one of two `choices`."""
    if not isinstance(value, str) or value not in ("auto", *choices):
        raise InputError(f"{name} must be 'auto', {' or '.join(map(repr, choices))}, not {value!r}")
    return value


def motion_of(motion: object, start: object, dimensions: int | None, likelihood: str) -> str | None:
    """A start brings its own."""
    motion = (
        start.motion if motion is None and isinstance(start, Model) and start.motion != "free" else motion
    )
    if motion is None:
        return None
    if not isinstance(motion, str) or motion not in ("walk", "velocity"):
        raise InputError(f"motion must be 'walk' or 'velocity', not {motion!r}")
    if dimensions is not None or likelihood == "poisson":
        raise InputError("a motion sets the dimensions, and is not for counts; leave those options out")
    return motion


def per_recording_of(names: object) -> tuple[str, ...]:
    given = [names] if isinstance(names, str) or not isinstance(names, Iterable) else list(names)
    for name in given if names is not None else ():
        if not isinstance(name, str) or name not in PER_RECORDING:
            raise InputError(f"per_recording may name 'offset', 'gain' and 'noise', not {name!r}")
    return tuple(name for name in PER_RECORDING if name in given)


def check_together(options: Options) -> None:
    """Refuses options that contradict each other."""
    scheme, counts = options.scheme, options.likelihood == "poisson"
    asked = {
        "motion": options.motion,
        "per_recording": options.per_recording,
        "bleaching": options.bleaching,
        "transient": options.transient,
        "depends": scheme._depends.names,
        "copies": scheme._copies,
        "method='mixture'": options.method == "mixture",
        "refine=False": not options.refine,
        "lags": options.lags not in (0, "auto"),
        "spread='by-stay'": options.spread == "by-stay",
        "baseline or mains": options.cleaning,
        "mains": options.cleaning.mains,
        "Poisson counts": counts,
        "focal_depth": options.focal_depth,
        "motion='velocity'": options.motion == "velocity",
        "levels that depend on conditions": scheme._depends.linear.any(),
    }
    barred = {
        "spread='by-stay'": ("method='mixture'", "refine=False", "motion"),
        "method='mixture'": ("motion", "per_recording", "bleaching", "transient", "depends", "copies"),
        "refine=False": ("per_recording", "depends"),
        "motion": (
            "per_recording",
            "bleaching",
            "transient",
            "copies",
            "lags",
            "mains",
            "levels that depend on conditions",
        ),
        "Poisson counts": (
            "per_recording",
            "bleaching",
            "transient",
            "copies",
            "levels that depend on conditions",
        ),
        "focal_depth": ("motion='velocity'", "depends", "refine=False"),
        "per_recording": ("baseline or mains",),
        "bleaching": ("baseline or mains", "transient"),
    }
    if options.focal_depth and not options.motion:
        raise InputError("focal_depth is for tracks of molecules; give motion='walk' too")
    for name, others in barred.items():
        for other in others:
            if asked[name] and asked[other]:
                raise InputError(f"{name} does not support {other}; leave one of the two out")
