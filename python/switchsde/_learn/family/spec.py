"""What is to be learned and what is held, in standard units."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from switchsde._base import checks
from switchsde._base.checks import Floats
from switchsde._base.errors import InputError
from switchsde._base.limits import MAX_DIMENSIONS, MAX_PARAMETERS
from switchsde._data.recording import Recording
from switchsde._infer.setup import check_counts, check_exposure
from switchsde._kernel.frame import Frame, Parameters
from switchsde._kernel.groups import moments_of
from switchsde._kernel.samples import even_gap, typical_gap
from switchsde._kernel.territories import Territories
from switchsde._learn.family import dependent, moving
from switchsde._learn.family.fixed import Held, held_values
from switchsde._learn.family.readout import first_readout
from switchsde._learn.family.signal import Signal, check_independent, roughness, signal_of
from switchsde._learn.family.survey import Survey, survey
from switchsde._learn.options import Options
from switchsde._models import initial
from switchsde._models.model import Model
from switchsde._models.parameters import ADDITIONS, DEPENDENCE, LAW, PER_MODE
from switchsde._models.scheme import Scheme
from switchsde._signal.smoothness import is_smooth

SHAREABLE = ("relaxation", "diffusion")
# The first rows of a recording lack their lags, so a shorter one would hardly use them.
_ROWS_PER_LAG, _FEWEST_TRIED_LAGS = 4, 16
# With more axes than this, and fewer values for each parameter, full matrices would mostly describe chance.
_FEW_AXES, _VALUES_PER_PARAMETER = 4, 10
# A model with more than this, and with under two values for each, would take minutes to describe nothing.
_FEW_PARAMETERS = 500
# A spread adds an axis for each channel. Past this many moments it is too slow to try unasked.
_MOST_SPREAD_MOMENTS = 64
# The first share of the data has this many rows, or half as many for a costlier model, and so many a mode.
_FIRST_ROWS, _ROWS_PER_MODE = 2**14, 1500


@dataclass(frozen=True, eq=False)
class Spec:
    """The family of models to search.

    Attributes:
        held: arrays by name, with NaN for the entries to learn.
        asked: the same in the user's units.
        readout: a first observation matrix and offset.
        rough: the state as read off `sample`, a small share of the data.
        rare: those stretches of `sample` that were chosen for their rare levels.
        lags: how many were asked for by number.
        tried: the additions that the data are to decide on, and "diffusion" if they may stop sharing it.
        ties: whether the user has left it open how the modes' diffusions are related.
        rows, samples: the rows in all the data, and those of them that hold a value.
        spreads: the deviation of each condition.
        marked: whether modes are known at some rows.
        dark: how many of the last modes are those of dyes that are out.
        diagonal: whether the relaxation and the noise were made so, for want of data.
        spread: whether the user has asked that each stay have its own level.
        stepped: for a signal that steps, the lowest and the highest level, and the longest lag.
        territories: the levels at which a model with spreads keeps well-measured stays.
        fastest: a limit on the rates, in switches a sample, beside the usual one.
    """

    scheme: Scheme
    frame: Frame
    likelihood: str
    degrees_of_freedom: float
    shared: tuple[str, ...]
    held: Held
    asked: Held
    readout: Parameters
    rough: Signal
    sample: list[Recording]
    rare: list[Recording]
    rows: int
    samples: int
    lags: int = 0
    tried: frozenset[str] = frozenset()
    ties: bool = False
    motion: str | None = None
    spreads: Floats = field(default_factory=lambda: np.zeros(0))
    marked: bool = False
    dark: int = 0
    diagonal: bool = False
    spread: bool = False
    stepped: tuple[float, float, float] | None = None
    territories: Territories | None = None
    fastest: float = np.inf

    @property
    def modes(self) -> int:
        return len(self.scheme)

    @property
    def dimensions(self) -> int:
        return len(self.frame.state_scale)

    @cached_property
    def smooth(self) -> bool:
        """Whether the signal has plainly been through a steep filter."""
        return is_smooth(self.sample)

    @property
    def isotropic(self) -> bool:
        return self.motion in ("walk", "velocity")

    @property
    def alike(self) -> bool:
        """Whether nothing but the scheme tells the modes apart beforehand."""
        arrays = [self.held[name] for name in PER_MODE if name in self.held]
        alike = all(np.array_equal(a, np.broadcast_to(a[0], a.shape), equal_nan=True) for a in arrays)
        return alike and not self.marked

    @property
    def sortable(self) -> bool:
        return self.alike and self.scheme._is_plain()

    def scales_diffusion(self, p: Parameters) -> bool:
        """Under lags the diffusion is the amplifier's noise too, so a mode's scale is to apply to both."""
        return {"lag_weights", "noise_scales"} <= set(p) and "diffusion" in self.shared and self.ties

    def wide_law(self) -> Parameters:
        """An initial law that covers the data, whatever the parameters."""
        k, n = self.modes, self.dimensions
        mean, variances = self.rough.values.mean(axis=0), np.ones(n)
        if self.motion:
            mean, variances[: len(self.frame.scale)] = np.zeros(n), initial.ANYWHERE
        return {
            "initial_probs": np.full(k, 1 / k),
            "initial_mean": np.tile(mean, (k, 1)),
            "initial_cov": np.tile(np.diag(variances), (k, 1, 1)),
        }

    def stationary_law(self, p: Parameters) -> Parameters | None:
        return initial.stationary_law(p, anywhere=bool(self.motion))

    def one_mode_per_level(self, levels: int | None = None) -> "Spec":
        """The same family without its scheme, and without what it holds mode by mode."""
        levels, held = levels or int(self.scheme._levels.max()) + 1, {}
        for name, array in self.held.items():
            if name in DEPENDENCE:
                continue
            if name not in PER_MODE:
                held[name] = array
            elif name != "initial_probs":
                common = np.where((array == array[0]).all(axis=0), array[0], np.nan)
                if name not in LAW + ADDITIONS or not np.isnan(common).any():
                    held[name] = np.broadcast_to(common, (levels, *common.shape)).copy()
        return replace(self, scheme=Scheme(levels), held=held, marked=False, dark=0)


def specify(recordings: Sequence[Recording], options: Options) -> Spec:
    scheme, likelihood, fixed, start = options.scheme, options.likelihood, options.fixed, options.start
    m, k, rows = recordings[0].n_channels, len(scheme), sum(map(len, recordings))
    if not isinstance(fixed or {}, Mapping):
        raise InputError("fixed must map parameters to values, as in fixed={'noise_cov': 0.01}")
    fixed = dict(fixed or {})
    if options.dark_levels is not None and not fixed.keys() & {"set_points", "drift_offset", "drift_matrix"}:
        fixed["set_points"] = options.dark_levels
    freedom = fixed.pop("degrees_of_freedom", start.degrees_of_freedom if start else 4.0)
    asked = m * (1 + (options.motion == "velocity")) if options.motion else options.dimensions
    n = _dimensions(asked, fixed, start, m)
    scheme, held = held_values(fixed, scheme, n, m, likelihood)
    motion = (
        moving.hold(options.motion, held, k, n, m)
        if likelihood != "poisson" and options.method == "coupled"
        else None
    )
    if (options.dark or options.per_recording) and m == n > 1 and options.shared is None:
        # Each channel is a detector of its own. A camera's noise is white, so its state only blurs a switch.
        held.setdefault("relaxation", np.tile(np.diag([np.nan] * n), (k, 1, 1)))
        if options.dark:
            held.setdefault("diffusion", np.zeros((k, n, n)))
    common = _shared(
        options.shared, 1 if options.dark or options.per_recording else 2 if options.motion else m
    )
    dependence, spreads = dependent.surveyed(recordings, scheme)
    held |= dependence
    marks = [one._known.max() for one in recordings if one._known is not None]
    if max(marks, default=0) >= k:
        raise InputError(f"known_modes has a mode {max(marks):.0f}, but the {k} modes count from 0")
    check_exposure(
        recordings,
        likelihood,
        lags=options.lags not in (0, "auto"),
        moving_levels=bool(scheme._depends.linear.any()),
    )
    plain = options.shared is None and start is None and not {"relaxation", "noise_cov"} & set(held)
    count = _fewest_parameters(scheme, held, common, min(n, m))
    if (
        diagonal := plain
        and m == n > _FEW_AXES
        and rows * m < _VALUES_PER_PARAMETER * count
        and options.method == "coupled"
    ):
        held |= {"relaxation": np.tile(np.diag([np.nan] * n), (k, 1, 1)), "noise_cov": np.full(m, np.nan)}
        count = _fewest_parameters(scheme, held, common, n)
    check_count(count, "at least ")
    if count > max(rows * m / 2, _FEW_PARAMETERS):
        raise InputError(
            f"{rows * m:,} values are too few for a model with at least {count:,} free parameters; use fewer "
            "modes, or dimensions= or shared="
        )
    if likelihood == "poisson":
        check_counts(recordings)

    found = survey(
        recordings,
        max(_FIRST_ROWS // (1 + (n > 1 or options.method == "mixture")), _ROWS_PER_MODE * k),
        counted=likelihood == "poisson",
    )
    if found.present < 5 * k + 3:
        raise InputError(
            f"{found.present} samples are too few to carry {k} modes; ask for fewer, or give more data"
        )
    signal, tick = signal_of(found.sample, found.centre, likelihood), typical_gap(recordings)
    if not signal.gaps.any():
        raise InputError(
            "no time passes between the samples; give recordings with two or more distinct times"
        )
    if likelihood != "poisson" and not motion:
        check_independent(signal.values, recordings[0].channels)

    matrix, offset = first_readout(held, signal, n, start, k)
    if motion:
        frame = moving.frame_of(motion, signal, tick, scheme._depends.names)
        states = signal.values @ matrix
    else:
        frame, states = _frame(signal, found, matrix, offset, held, tick, likelihood)
        frame = replace(frame, conditions=scheme._depends.names)
    readout = _standard({"observation_matrix": matrix, "observation_offset": offset}, frame)
    rough = Signal((states - frame.state_centre) / frame.state_scale, signal.gaps / tick)
    freedom = checks.positive("degrees_of_freedom", freedom)
    return Spec(
        scheme,
        frame,
        likelihood,
        freedom,
        common,
        _standard(held, frame),
        held,
        readout,
        rough,
        found.sample,
        found.rare,
        rows,
        found.present,
        *_additions(recordings, options, held),
        options.shared is None and "diffusion" not in held,
        motion,
        spreads,
        bool(marks),
        options.dark,
        diagonal,
        options.spread == "by-stay" and "spreads" not in held,
        fastest=options.fastest,
    )


def _frame(
    signal: Signal, found: Survey, matrix: Floats, offset: Floats, held: Held, tick: float, likelihood: str
) -> tuple[Frame, Floats]:
    """Standard units, and the state as read off the samples."""
    m, n = matrix.shape
    noise = np.maximum(roughness(signal.values), 1e-9 * (1 if likelihood == "poisson" else found.scale))
    weighted = matrix / noise[:, None]
    size = np.linalg.norm(weighted, axis=0)
    size[size == 0] = 1
    states = (signal.values - offset) / noise @ np.linalg.pinv(weighted / size).T / size
    spread = states.std(axis=0)
    if not spread.any():
        raise InputError("the signal is constant along every column of observation_matrix; check that matrix")
    for axis in np.flatnonzero(spread == 0):
        # An axis that no channel shows is taken for a rate of change of one that is shown.
        spread[axis] = spread[axis - m] / tick if axis >= m else spread.max() / tick
    loose = np.isnan(held["observation_matrix"]).any(axis=1) & ~np.isnan(held["observation_offset"])
    origin = np.zeros(n) if "drift_offset" in held or loose.any() else states.mean(axis=0)
    centre, scale = (np.zeros(m), np.ones(m)) if likelihood == "poisson" else (found.centre, found.scale)
    return Frame(tick, centre, scale, origin, spread), states


def check_count(parameters: int, qualifier: str = "") -> None:
    if parameters > MAX_PARAMETERS:
        raise InputError(
            f"the model has {qualifier}{parameters:,} free parameters, past the limit of {MAX_PARAMETERS:,}; "
            "use fewer modes, or dimensions= or shared="
        )


def _fewest_parameters(scheme: Scheme, held: Held, shared: tuple[str, ...], n: int) -> int:
    """A bound that needs no work on the data, for `n` freely moving dimensions."""
    levels, sizes = int(scheme._levels.max()) + 1, {"relaxation": n * n, "diffusion": n * (n + 1) // 2}
    own = sum(size * (1 if name in shared else levels) for name, size in sizes.items() if name not in held)
    return (
        own + len(scheme._rate_map(1.0).free) + levels * n * (not {"set_points", "drift_offset"} & set(held))
    )


def _additions(recordings: Sequence[Recording], options: Options, held: Held) -> tuple[int, frozenset[str]]:
    """The lags that were asked for, and what is to be tried. What cannot be had is refused."""
    lags = options.lags if isinstance(options.lags, int) else 0
    if "lag_weights" in held and options.lags not in ("auto", lags := held["lag_weights"].shape[1] - 1):
        raise InputError(f"lags is {options.lags}, but fixed['lag_weights'] has {lags}; give one of the two")
    if "spreads" in held and (options.spread == "none" or options.motion or not options.refine):
        other = (
            "spread='none'" if options.spread == "none" else "motion" if options.motion else "refine=False"
        )
        raise InputError(f"fixed['spreads'] cannot go with {other}; leave one of the two out")
    counts, known = options.likelihood == "poisson", any(one.errors is not None for one in recordings)
    if (counts or known) and (lags or options.noise == "by-mode" or "noise_scales" in held):
        cause = "Poisson counts have" if counts else "samples with known errors have"
        raise InputError(f"{cause} no lags, and no noise for each mode; leave those options out")
    if lags and even_gap(recordings) is None:
        raise InputError(
            "lags need samples that are evenly spaced, alike in every recording; mark absent rows with NaN, "
            "or leave lags out"
        )
    if lags and max(map(len, recordings)) < _ROWS_PER_LAG * lags:
        raise InputError(f"the recordings are too short for {lags} lags; ask for fewer")

    single = recordings[0].n_channels == 1 and not options.motion
    auto = options.noise == "auto" and options.scheme._levels.any()
    # A camera has no amplifier.
    filtered = single and not options.dark and not any(one.exposure for one in recordings)
    # A noise that the user states is that of the samples as recorded, in every mode.
    free = not (counts or known) and np.isnan(held.get("noise_cov", np.nan)).all()
    long = max(map(len, recordings)) >= _ROWS_PER_LAG * _FEWEST_TRIED_LAGS and even_gap(recordings)
    published = options.lags == 0 and options.noise == "shared"
    axes = recordings[0].n_channels * (2 + any(one.exposure for one in recordings))
    small = moments_of(len(options.scheme), axes) <= _MOST_SPREAD_MOMENTS
    tried = {
        "lag_weights": filtered and free and long and options.lags == "auto",
        "wander": filtered and options.lags != 0 and not (options.per_recording or options.transient),
        "spreads": options.spread == "auto"
        and small
        and options.refine
        and not (published or options.per_recording),
        "noise_scales": (single or options.dark) and free and auto,
        "diffusion": auto and options.shared is None and not counts and not options.dark,
    }
    return lags, frozenset(name for name, wanted in tried.items() if wanted and name not in held)


def _shared(shared: str | Iterable[str] | None, channels: int) -> tuple[str, ...]:
    if shared is None:
        return SHAREABLE if channels == 1 else ()
    names = [shared] if isinstance(shared, str) or not isinstance(shared, Iterable) else list(shared)
    for name in names:
        if name not in SHAREABLE:
            raise InputError(f"shared may name 'relaxation' and 'diffusion', not {name!r}; () shares neither")
    return tuple(name for name in SHAREABLE if name in names)


def _dimensions(asked: int | None, fixed: Mapping[str, Any], start: Model | None, channels: int) -> int:
    if asked is None and start is not None:
        asked = start.n_dimensions
    if asked is None and "observation_matrix" in fixed:
        asked = max(np.asarray(fixed["observation_matrix"], dtype=object).size // channels, 1)
    n = checks.whole(
        "dimensions (by default, the number of channels)",
        channels if asked is None else asked,
        1,
        MAX_DIMENSIONS,
    )
    if start is not None and (start.n_dimensions, start.n_channels) != (n, channels):
        raise InputError(
            f"start has {start.n_dimensions} dimensions and {start.n_channels} channels, "
            f"but the fit has {n} and {channels}"
        )
    return n


def _standard(held: Held, frame: Frame) -> Held:
    """Entry by entry, so that NaN stays where it is."""
    shift = np.nan_to_num(held["observation_matrix"]) @ frame.state_centre - frame.centre
    moved = held | {"observation_offset": held["observation_offset"] + shift}
    return {name: frame.scaled(name, array) for name, array in moved.items()}
