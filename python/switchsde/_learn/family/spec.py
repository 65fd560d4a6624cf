"""What is to be learned and what is held, in standard units."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from switchsde._base import checks
from switchsde._base.errors import InputError
from switchsde._base.limits import MAX_DIMENSIONS
from switchsde._data.recording import Recording
from switchsde._kernel.frame import Frame, Parameters
from switchsde._kernel.samples import typical_gap
from switchsde._kernel.setup import check_counts
from switchsde._learn.family.fixed import Held, held_values
from switchsde._learn.family.readout import first_readout
from switchsde._learn.family.signal import Signal, check_independent, roughness, signal_of
from switchsde._learn.family.survey import survey
from switchsde._learn.options import Options
from switchsde._models.model import Model
from switchsde._models.parameters import LAW, PER_MODE
from switchsde._models.scheme import Scheme

SHAREABLE = ("relaxation", "diffusion")


@dataclass(frozen=True, eq=False)
class Spec:
    """The family of models to search.

    Attributes:
        held: arrays by name, with NaN for the entries to learn.
        asked: the same in the user's units.
        readout: a first observation matrix and offset.
        rough: the state as read off `sample`, a small share of the data.
        rows, samples: the rows in all the data, and those of them that hold a value.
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
    rows: int
    samples: int

    @property
    def modes(self) -> int:
        return len(self.scheme)

    @property
    def dimensions(self) -> int:
        return len(self.frame.state_scale)

    @property
    def sortable(self) -> bool:
        """Whether nothing tells the modes apart beforehand."""
        arrays = [self.held[name] for name in PER_MODE if name in self.held]
        alike = all(np.array_equal(a, np.broadcast_to(a[0], a.shape), equal_nan=True) for a in arrays)
        return alike and self.scheme._is_plain()

    def wide_law(self) -> Parameters:
        """An initial law that covers the data, whatever the parameters."""
        k, n = self.modes, self.dimensions
        mean = np.tile(self.rough.values.mean(axis=0), (k, 1))
        return {
            "initial_probs": np.full(k, 1 / k),
            "initial_mean": mean,
            "initial_cov": np.tile(np.eye(n), (k, 1, 1)),
        }

    def one_mode_per_level(self) -> "Spec":
        """The same family without its scheme, and without what it holds mode by mode."""
        levels, held = int(self.scheme._levels.max()) + 1, {}
        for name, array in self.held.items():
            if name not in PER_MODE:
                held[name] = array
            elif name != "initial_probs":
                common = np.where((array == array[0]).all(axis=0), array[0], np.nan)
                if name not in LAW or not np.isnan(common).any():
                    held[name] = np.broadcast_to(common, (levels, *common.shape)).copy()
        return replace(self, scheme=Scheme(levels), held=held)


def specify(recordings: Sequence[Recording], options: Options) -> Spec:
    scheme, likelihood, fixed, start = options.scheme, options.likelihood, options.fixed, options.start
    m, k, rows = recordings[0].n_channels, len(scheme), sum(map(len, recordings))
    if not isinstance(fixed or {}, Mapping):
        raise InputError("fixed must map parameters to values, as in fixed={'noise_cov': 0.01}")
    fixed = dict(fixed or {})
    freedom = fixed.pop("degrees_of_freedom", start.degrees_of_freedom if start else 4.0)
    n = _dimensions(options.dimensions, fixed, start, m)
    scheme, held = held_values(fixed, scheme, n, m, likelihood)
    common = _shared(options.shared, m)
    if likelihood == "poisson":
        check_counts(recordings)

    found = survey(recordings, max(8192, 1500 * k), counted=likelihood == "poisson")
    if found.present < 5 * k + 3:
        raise InputError(
            f"{found.present} samples are too few to carry {k} modes; ask for fewer, or give more data"
        )
    signal, tick = signal_of(found.sample, found.centre, likelihood), typical_gap(recordings)
    if not signal.gaps.any():
        raise InputError(
            "no time passes between the samples; give recordings with two or more distinct times"
        )
    if likelihood != "poisson":
        check_independent(signal.values, recordings[0].channels)

    matrix, offset = first_readout(held, signal, n, start, k)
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
    frame = Frame(tick, centre, scale, origin, spread)

    readout = _standard({"observation_matrix": matrix, "observation_offset": offset}, frame)
    rough = Signal((states - origin) / spread, signal.gaps / tick)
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
        rows,
        found.present,
    )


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
