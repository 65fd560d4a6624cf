"""What a model says of its levels: how often each is occupied, and how its stays are distributed.

Modes that look alike make one level. Stays there are a mixture of exponentials, one for each of its modes.
Unlike the rates, that mixture does not depend on which links are assumed.
"""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from switchsde._base import checks
from switchsde._base.checks import Floats, Ints
from switchsde._base.errors import InputError
from switchsde._models import conditions, stationary
from switchsde._models.parameters import DEPENDENCE, LAW, PER_MODE

if TYPE_CHECKING:
    from switchsde._models.model import Model

Records = np.recarray[tuple[int], np.dtype[Any]]
Arrays = dict[str, Floats]

# The quantities in each table of records. Each has an error beside it.
TABLES = {
    "levels": ("value", "occupancy", "dwell_time", "free_energy"),
    "components": ("time_constant", "area"),
    "rates": ("rate",),
    "conductances": ("conductance", "reversal_potential"),
}
# Numbers that differ by less than this share are the same but for rounding.
_SAME, _SAME_TIME_CONSTANT = 1e-12, 1e-5
# Below this many times the resolution, two fifths of a component's stays are too short to see.
_BRIEF = 2.0
# The shortest stay that reaches half of its height, in periods of the corner frequency of a Gaussian filter.
_DEAD_TIME = 0.179
# A chain that can be left for good is begun again at this share of its slowest rate, to count its visits.
_RESTART = 1e-6


@dataclass(frozen=True, eq=False, repr=False)
class Kinetics:
    """What a paper reports, as NumPy record arrays. Times are in the recording's unit.

    Each number has a standard error beside it, as in ``levels.occupancy_error``. It is infinite if the data
    do not determine the number, and NaN if errors were not measured, as for a `Model`.

    Attributes:
        levels: by rising `value`. `occupancy` is the share of the time at equilibrium, which for an open
            level is the open probability. `dwell_time` is the mean stay, with those too brief to see.
            `free_energy` is in kT, above that of level 0.
        components: the exponentials that make up the stays at each `level`, by rising `time_constant`. An
            `area` is a share of that level's stays. A component is `brief` if its time constant is less than
            twice the `resolution`. It is not `exponential` if one-way links give the stays another shape.
        rates: the `rate` from each `source` mode to each `target`. It is `ambiguous` if it holds only for the
            links that were assumed, and other links could fit as well.
        conductances: if levels depend on voltage, each `level`'s `conductance` and `reversal_potential`,
            against the level that depends on it least. The unit is the signal's over the voltage's.
        level_of_mode: the number of each mode's level.
        conditions: those at which all this holds.
        resolution: the time between samples, or the filter's dead time if that is longer.
    """

    levels: Records
    components: Records
    rates: Records
    conductances: Records
    level_of_mode: Ints
    conditions: dict[str, float]
    resolution: float
    _freedom: Arrays = field(default_factory=dict)
    """The degrees of freedom of the errors that are not the curvature's."""

    def intervals(self, level: float = 0.95) -> dict[str, tuple[Floats, Floats]]:
        """The lower and upper ends of confidence intervals, by the name of the field, as in ``"rate"``."""
        from scipy.special import expit, logit, stdtrit

        if not checks.positive("level", level) < 1:
            raise InputError(f"level must be between 0 and 1, as in 0.95, not {level!r}")
        found = {}
        for table, name in ((getattr(self, kind), name) for kind, own in TABLES.items() for name in own):
            x, error = table[name], table[f"{name}_error"]
            width = stdtrit(np.minimum(self._freedom.get(name, np.inf), 1e9), (1 + level) / 2) * error
            reach = np.multiply.outer([-1, 1], width)
            with np.errstate(all="ignore"):
                ends = x + reach
                if name in ("dwell_time", "time_constant", "rate"):
                    ends = np.where(np.isinf(reach), reach.clip(0), x * np.exp(reach / x))
                elif name in ("occupancy", "area"):
                    ends = np.where((x > 0) & (x < 1), expit(logit(x) + reach / (x * (1 - x))), ends)
            low, high = np.where(error == 0, x, ends)
            found[name] = low, high
        return found

    def critical_time(self, shut: int = 0) -> float:
        """The stay at the level `shut` that best divides gaps within bursts from gaps between them.

        It lies between the two neighbouring components whose time constants differ by the largest factor,
        where as many short gaps are taken for long ones as long for short.
        """
        from scipy.optimize import brentq

        own = self.components[self.components.level == checks.whole("shut", shut, 0, len(self.levels) - 1)]
        own = own[(own.area > 0) & np.isfinite(own.time_constant)]
        if len(own) < 2:
            raise InputError(
                f"the stays at level {shut} have one component, so no time divides them into two kinds; "
                "give a critical time, or choose another level as shut"
            )
        within = np.arange(len(own)) <= np.diff(np.log(own.time_constant)).argmax()
        longest = own.time_constant[-1]

        def excess(time: float) -> float:
            return float(own.area @ (np.exp(-time * longest / own.time_constant) - ~within))

        # By the end of this range, no stay of any component is left.
        return float(longest * brentq(excess, 0, 750, xtol=1e-15))

    def __repr__(self) -> str:
        return f"<Kinetics: {len(self.levels)} levels, {len(self.components)} components>"


def shut_level(kinetics: Kinetics) -> int:
    """Returns the level that is nearest to zero, which for a current is the shut one."""
    values = kinetics.levels.value
    return int(np.abs(values).argmin()) if values.ndim == 1 else 0


def alike_modes(model: "Model") -> Ints:
    """For each mode, the first that differs from it only in its rates."""
    same = np.ones((model.n_modes, model.n_modes), bool)
    for looks in (getattr(model, name).reshape(len(same), -1) for name in PER_MODE if name not in LAW):
        same &= (np.abs(looks[:, None] - looks) <= _SAME * np.abs(looks).max(axis=0, initial=0)).all(axis=2)
    return np.asarray(same.argmax(axis=1))


def resolution_of(model: "Model", gap: float | None) -> float:
    """For samples that are typically `gap` apart, if that is known."""
    from switchsde._models.lags import corners

    gap, speed = model.lag_spacing or gap or 0.0, np.abs(np.linalg.eigvals(model.drift_matrix)).max()
    if model.motion or not speed:
        return gap
    return max(
        gap, float(_DEAD_TIME / corners(model, gap).max() if model.n_lags and gap else np.log(2) / speed)
    )


class Levels:
    """A model's modes, sorted into levels under some conditions.

    `quantities` is a smooth function of `parameters`, so that their errors can be carried through it.

    Args:
        labels: equal for modes of one level. Modes past their end are left out.
        units: of the conditions, by name.
    """

    def __init__(
        self,
        model: "Model",
        at: Mapping[str, float],
        labels: Ints | None = None,
        units: Mapping[str, str | None] | None = None,
    ) -> None:
        labels = alike_modes(model) if labels is None else labels
        here, firsts = model.at(**at), np.sort(np.unique(labels, return_index=True)[1])
        self.model, self.at = model, {name: float(at[name]) for name in model.conditions}
        self.firsts = firsts if model.motion else firsts[np.lexsort(here.levels[firsts].T[::-1])]
        self.of_mode = np.asarray((labels[:, None] == labels[self.firsts]).argmax(axis=1))
        self.edges = np.nonzero(model.rates[: len(labels), : len(labels)] > 0)
        self.parameters = {name: getattr(model, name) for name in ("rates", "levels", *DEPENDENCE)}
        self._merged: dict[int, Ints] = {}

        slopes = (model.observation_matrix @ model.level_slopes)[self.firsts, 0]
        volts = [c for c, name in enumerate(self.at) if _is_voltage(name, (units or {}).get(name))]
        self._voltage = next(
            (c for c in volts if np.ptp(slopes[:, c]) and model.likelihood != "poisson"), None
        )
        own = np.zeros(len(slopes)) if self._voltage is None else slopes[:, self._voltage]
        self._shut = int(np.abs(own).argmin())
        self._conducting = np.flatnonzero(own != own[self._shut])
        self.quantities(self.parameters)
        self.component_counts = np.array([len(own) for own in self._merged.values()])

    def quantities(self, p: Arrays) -> Arrays:
        at, count, matrix = np.array([[*self.at.values()]]), len(self.of_mode), self.model.observation_matrix
        rates = stationary.generator(conditions.rates_at(p, at)[0, :count, :count])
        shifts = conditions.shifts_at(p, at)[0] @ matrix.T
        values = p["levels"] * np.exp(shifts) if self.model.likelihood == "poisson" else p["levels"] + shifts
        values, probs = values[self.firsts], stationary.mode_law(rates)
        occupancy = np.bincount(self.of_mode, probs)
        visits = probs if stationary.reachable(rates).all() else self._visits(rates)
        means, times, areas = zip(*(self._stays(rates, visits, i) for i in range(len(values))), strict=True)
        with np.errstate(divide="ignore", invalid="ignore"):
            energies = np.where(occupancy == occupancy[0], 0, np.log(occupancy[0] / occupancy))
        found = {"value": values[:, 0] if len(matrix) == 1 else values, "occupancy": occupancy}
        found |= {"dwell_time": np.array(means), "free_energy": energies, "rate": rates[self.edges]}
        found |= {"time_constant": np.concatenate(times), "area": np.concatenate(areas)}
        if self._voltage is None:
            return found | {name: np.zeros(0) for name in TABLES["conductances"]}
        slopes = (matrix @ p["level_slopes"])[self.firsts, 0, self._voltage]
        slope, step = (x[self._conducting] - x[self._shut] for x in (slopes, values[:, 0]))
        return found | {"conductance": slope, "reversal_potential": at[0, self._voltage] - step / slope}

    def kinetics(
        self, resolution: float, errors: Arrays | None = None, freedom: Arrays | None = None
    ) -> Kinetics:
        x = self.quantities(self.parameters)
        level = np.repeat(np.arange(len(self.firsts)), self.component_counts)
        means = np.bincount(level, x["area"] * x["time_constant"])
        exponential = np.isclose(means[level], x["dwell_time"][level], rtol=10 * _SAME_TIME_CONSTANT, atol=0)

        def records(kind: str, before: dict[str, Any], after: dict[str, Any]) -> Records:
            for name in TABLES[kind]:
                unmeasured = np.full(x[name].shape, np.nan)
                before |= {name: x[name], f"{name}_error": (errors or {}).get(name, unmeasured)}
            return as_records(before | after)

        brief = x["time_constant"] < _BRIEF * resolution
        return Kinetics(
            records("levels", {}, {}),
            records("components", {"level": level}, {"brief": brief, "exponential": exponential}),
            records(
                "rates", {"source": self.edges[0], "target": self.edges[1]}, {"ambiguous": self._ambiguous()}
            ),
            records("conductances", {"level": self._conducting}, {}),
            self.of_mode,
            self.at,
            resolution,
            freedom or {},
        )

    def _ambiguous(self) -> NDArray[np.bool_]:
        """Mixing the modes of a level changes their rates, and nothing that can be seen.

        A mode cannot be mixed with others if a condition speeds its way out.
        """
        marked = (np.abs(self.model.rate_powers) + np.abs(self.model.rate_slopes)).sum(axis=(1, 2)) > 0
        mixed = (np.bincount(self.of_mode, ~marked[: len(self.of_mode)]) > 1)[self.of_mode]
        return np.asarray(mixed[self.edges[0]] | mixed[self.edges[1]])

    def _visits(self, rates: Floats) -> Floats:
        """In proportion to the time in each mode, from the start until long after the chain has settled."""
        count, stated = len(rates), self.model.initial_probs
        first = np.ones(count) if stated is None else stated[:count] + _RESTART
        slowest = rates[rates > 0].min() if rates.any() else 1.0
        return np.linalg.solve((_RESTART * slowest * np.eye(count) - rates).T, first).clip(0)

    def _stays(self, rates: Floats, visits: Floats, level: int) -> tuple[float, Floats, Floats]:
        """Their mean, time constants and areas. Components that coincide at the first call are one."""
        inside = self.of_mode == level
        within, entry = rates[np.ix_(inside, inside)], visits[~inside] @ rates[np.ix_(~inside, inside)]
        entry = entry if entry.any() else visits[inside]
        entry = entry / entry.sum()
        speeds, shapes = np.linalg.eig(-within)
        areas = (entry @ shapes * np.linalg.lstsq(shapes, np.ones(len(entry)))[0]).real
        order = np.argsort(-speeds.real)
        # If some modes lead nowhere else, the slowest component never ends, whatever rounding says.
        ending = stationary.reachable(within) @ rates[np.ix_(inside, ~inside)].sum(axis=1) > 0
        speeds = speeds.real[order] * (ending.all() | (speeds.real[order] > _SAME * speeds.real.max()))
        distinct = np.append(True, speeds[1:] < (1 - _SAME_TIME_CONSTANT) * speeds[:-1])
        firsts = self._merged.setdefault(level, np.flatnonzero(distinct))
        with np.errstate(divide="ignore"):
            times = np.diff(firsts, append=len(speeds)) / np.abs(np.add.reduceat(speeds, firsts))
        mean = entry @ np.linalg.solve(-within, np.ones(len(entry))) if ending.all() else np.inf
        return float(mean), times, np.add.reduceat(areas[order], firsts) / areas.sum()


def as_records(columns: Mapping[str, NDArray[Any]]) -> Records:
    table = np.zeros(
        len(next(iter(columns.values()))), [(k, x.dtype, x.shape[1:]) for k, x in columns.items()]
    )
    for name, values in columns.items():
        table[name] = values
    return table.view(np.recarray)


def _is_voltage(name: str, unit: str | None) -> bool:
    if unit:
        return unit in ("V", "mV", "µV", "uV")
    return bool(re.search(r"volt|potential|^m?v[mh]?$", name, re.IGNORECASE))
