"""Kinetic schemes: which switches exist, and what is known about their rates."""

import tomllib
from collections.abc import Hashable, Iterable, Mapping, Sequence
from copy import copy
from os import PathLike
from pathlib import Path
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from switchsde._base import checks
from switchsde._base.checks import Floats, Ints
from switchsde._base.decode import decoded
from switchsde._base.errors import InputError
from switchsde._base.limits import MAX_MODES
from switchsde._models import stationary
from switchsde._models.copies import Copies
from switchsde._models.depends import Depends

Switch = str | tuple[int | str, int | str]
_KEYS = ("modes", "levels", "allowed", "forbidden", "fixed", "tied", "detailed_balance", "depends", "copies")


class RateMap(NamedTuple):
    """``ln rates[edges] = matrix @ ln rates[edges][free] + offset``, with every other rate 0."""

    edges: tuple[Ints, Ints]
    free: Ints
    matrix: Floats
    offset: Floats


class Scheme:
    """A kinetic scheme, for `fit(recording, scheme=...)`.

    A switch is a pair ``(from, to)`` or text, ``"C -> O"``; ``"C <-> O"`` stands for both ways. Modes are
    given by name or by number from 0.

    Args:
        modes: a count, for modes in order of rising level; or names, for modes whose order the fit finds.
        levels: a label for each mode. Modes with the same label look alike, and differ only in their rates.
        allowed, forbidden: the switches that exist, or those that do not. By default all exist.
        fixed: rates held at a value, by switch, in the recording's unit of time.
        tied: groups of switches with equal rates. A group may map switches to multiples of one rate.
        detailed_balance: whether rates multiply to the same both ways around each cycle.
        depends: on a recording's conditions. A switch maps to ``"agonist"`` for a rate of k·c, to
            ``"exp(voltage)"`` for k·exp(q·v), or to a product of those; a mode maps to a condition that its
            level is linear in. `fixed` and `tied` are then about k, and tied rates share their q.
        copies: how many like, independent channels add up to the signal. The scheme then has a mode for each
            way to share them among the modes given.
    """

    def __init__(
        self,
        modes: int | Sequence[str],
        *,
        levels: Sequence[Hashable] | None = None,
        allowed: Iterable[Switch] | None = None,
        forbidden: Iterable[Switch] = (),
        fixed: Mapping[Switch, float] | None = None,
        tied: Iterable[Iterable[Switch] | Mapping[Switch, float]] = (),
        detailed_balance: bool = False,
        depends: Mapping[Switch, str | Sequence[str]] | None = None,
        copies: int = 1,
    ) -> None:
        self._copies: Copies | None = None
        self._single = self
        self._named = isinstance(modes, list | tuple)
        listed = (
            modes if isinstance(modes, list | tuple) else range(checks.whole("modes", modes, 1, MAX_MODES))
        )
        self.names = tuple(str(name) for name in listed)
        k = checks.whole("the number of modes", len(self.names), 1, MAX_MODES)
        if len(set(self.names)) < k or any(not name.strip() or "->" in name for name in self.names):
            raise InputError(f"the scheme's modes need distinct names without '->', not {list(self.names)}")
        labels = [str(label) for label in _listed("levels", range(k) if levels is None else levels)]
        if len(labels) != k:
            raise InputError(
                f"the scheme has {k} modes but {len(labels)} levels; give one label for each mode"
            )
        self._levels = np.array([list(dict.fromkeys(labels)).index(label) for label in labels])
        # Names such as 0a, 0b and 1a, which a search gives, state the order of their levels.
        numbered = not self._named or (levels is not None and [name[:-1] for name in self.names] == labels)
        self._ordered = numbered and (levels is None or not any(isinstance(x, str) for x in levels))
        if not isinstance(detailed_balance, bool) or not isinstance(fixed or {}, Mapping):
            raise InputError("detailed_balance must be true or false, and fixed must map switches to rates")
        self._balanced = detailed_balance

        self._open = ~np.eye(k, dtype=bool) if allowed is None else self._mask("allowed", allowed)
        closed = self._mask("forbidden", forbidden)
        if allowed is not None and (both := np.argwhere(closed & self._open)).size:
            raise InputError(f"the scheme both allows and forbids {self._label(*both[0])}")
        self._open &= ~closed
        self._fixed: dict[tuple[int, int], float] = {}
        for switch, value in (fixed or {}).items():
            for edge in self._edges(switch):
                if np.ndim(value) == 0 and value == 0:
                    self._open[edge] = False
                else:
                    self._fixed[edge] = checks.positive(f"the fixed rate of {self._label(*edge)}", value)
        self._tied = [self._group(group) for group in _listed("tied", tied)]
        self._check_graph()
        self._rate_map(1.0)
        self._depends = self._dependence(depends or {})
        if checks.whole("copies", copies, 1, MAX_MODES) > 1:
            self._multiply(Copies.of(k, copies))

    @classmethod
    def read(cls, path: str | PathLike[str]) -> Self:
        """From a TOML file whose keys are this class's arguments."""
        try:
            table = tomllib.loads(decoded(Path(path).read_bytes()))
        except (OSError, ValueError) as error:
            raise InputError(f"the scheme {path} cannot be read: {error}") from None
        if unknown := set(table) - set(_KEYS):
            raise InputError(f"{path} has a key {min(unknown)!r}; a scheme has {', '.join(_KEYS)}")
        if "modes" not in table:
            raise InputError(f"{path} must give modes, as a count or a list of names")
        return cls(**table)

    def __len__(self) -> int:
        return len(self.names)

    def __repr__(self) -> str:
        return f"<Scheme: {len(self)} modes at {self._levels.max() + 1} levels, {self._open.sum()} switches>"

    def _arguments(self) -> dict[str, Any]:
        """Plain data that builds this scheme again."""
        if self._copies:
            return self._single._arguments() | {"copies": self._copies.number}
        levels, (rates, linear) = self._levels.tolist(), self._depends.texts()
        depends = {self._label(*edge): x for edge, x in rates.items()} | {
            self.names[i]: x for i, x in linear.items()
        }
        return ({"depends": depends} if depends else {}) | {
            "modes": list(self.names) if self._named else len(self),
            "levels": levels if self._ordered else [str(level) for level in levels],
            "allowed": [self._label(*edge) for edge in np.argwhere(self._open)],
            "fixed": {self._label(*edge): rate for edge, rate in self._fixed.items()},
            "tied": [{self._label(*edge): factor for edge, factor in group} for group in self._tied],
            "detailed_balance": self._balanced,
        }

    def _is_plain(self) -> bool:
        """Whether it treats all modes alike, so that they may be put in any order."""
        distinct = self._levels.max() + 1 == len(self) and self._open.sum() == len(self) * (len(self) - 1)
        return bool(distinct and not (self._fixed or self._tied or self._depends.names or self._copies))

    def _rate_map(self, tick: float) -> RateMap:
        """For rates per `tick`. Every constraint is linear in their logarithms."""
        sources, targets = np.nonzero(self._open)
        if self._copies:
            own, places = self._single._rate_map(tick), np.zeros(self._single._open.shape)
            places[own.edges] = np.arange(len(own.offset))
            rows = self._copies.by_pair(places)[sources, targets].astype(np.int64)
            counts = self._copies.by_pair(places * 0 + 1, counted=True)[sources, targets]
            # Each free rate stands for a switch that just one channel can make.
            chosen = np.array(
                [np.flatnonzero((rows == row) & (counts == 1))[0] for row in own.free], np.int64
            )
            return RateMap((sources, targets), chosen, own.matrix[rows], own.offset[rows] + np.log(counts))
        size = len(sources)
        column = np.zeros(self._open.shape, np.int64)
        column[sources, targets] = np.arange(size)
        equations = [
            (f"the fixed rate of {self._label(*e)}", [(e, 1.0)], r * tick) for e, r in self._fixed.items()
        ]
        for (first, base), *others in self._tied:
            for edge, factor in others:
                name = f"the tie of {self._label(*edge)} to {self._label(*first)}"
                equations.append((name, [(edge, 1.0), (first, -1.0)], factor / base))
        if self._balanced:
            equations += [("detailed balance", cycle, 1.0) for cycle in _cycles(self._open)]

        solved: dict[int, Floats] = {}
        for name, terms, value in equations:
            row = np.append(np.zeros(size), np.log(value))
            for edge, weight in terms:
                row[column[edge]] += weight
            for pivot in [pivot for pivot in solved if row[pivot]]:
                row -= row[pivot] * solved[pivot]
            if not (left := np.flatnonzero(np.abs(row[:-1]) > 1e-9)).size:
                if abs(row[-1]) > 1e-6:
                    raise InputError(f"the scheme is inconsistent: {name} contradicts its other rates")
                continue
            row /= row[left[-1]]
            for other in solved.values():
                other -= other[left[-1]] * row
            solved[int(left[-1])] = row
        free = np.array([edge for edge in range(size) if edge not in solved], np.int64)
        matrix, offset = (np.arange(size)[:, None] == free).astype(np.float64), np.zeros(size)
        for pivot, row in solved.items():
            matrix[pivot], offset[pivot] = -row[free], row[-1]
        return RateMap((sources, targets), free, matrix, offset)

    def _dependence(self, depends: Mapping[Switch, object]) -> Depends:
        if not isinstance(depends, Mapping):
            raise InputError("depends must map switches to conditions, as in {'C -> O': 'agonist'}")
        rates: dict[tuple[int, int], object] = {}
        levels: dict[int, object] = {}
        for key, text in depends.items():
            if isinstance(key, tuple) or "->" in str(key):
                rates |= dict.fromkeys(self._edges(key), text)
            else:
                levels |= dict.fromkeys(
                    np.flatnonzero(self._levels == self._levels[self._mode(key)]).tolist(), text
                )
        if closed := [edge for edge in rates if not self._open[edge]]:
            raise InputError(f"depends names {self._label(*closed[0])}, which the scheme does not allow")
        found = Depends.of(len(self), rates, levels)
        for cycle in _cycles(self._open) if self._balanced else ():
            if np.any(sum(weight * found.powers[edge] for edge, weight in cycle)):
                raise InputError("detailed balance needs as many proportional rates each way round a cycle")
        return found

    def _slope_basis(self, condition: int) -> Floats:
        """(K · K, free): the slopes in one condition that ties and detailed balance allow."""
        used = self._depends.exponential[..., condition]
        groups = ([edge for edge, _ in group if used[edge]] for group in self._tied)
        ties = [[(group[0], 1.0), (edge, -1.0)] for group in groups for edge in group[1:]]
        return self._depends.slope_basis(condition, ties + (_cycles(self._open) if self._balanced else []))

    def _multiply(self, copies: Copies) -> None:
        """Becomes the scheme of all the channels together. The single one keeps the constraints."""
        one = self._single = copy(self)
        one._single, self._copies = one, copies
        self.names = tuple(
            " + ".join(
                f"{count} {name}" if one._named else f"{count} in {name}"
                for count, name in zip(row, one.names, strict=True)
                if count
            )
            for row in copies.counts
        )
        at_levels = [tuple(np.bincount(one._levels, row)) for row in copies.counts]
        self._levels = np.array([list(dict.fromkeys(at_levels)).index(own) for own in at_levels])
        self._open = copies.by_pair(one._open) > 0
        moves = copies.moves.tolist()
        self._fixed = {
            (a, b): one._fixed[i, j] * copies.counts[a, i] for a, b, i, j in moves if (i, j) in one._fixed
        }
        names, powers, exponential, linear = one._depends
        self._depends = Depends(
            names,
            copies.by_pair(powers),
            copies.by_pair(exponential) > 0,
            copies.by_mode(linear) > 0,
        )

    def _check_graph(self) -> None:
        for edge in [*self._fixed, *(edge for group in self._tied for edge, _ in group)]:
            if not self._open[edge]:
                raise InputError(f"the scheme fixes or ties {self._label(*edge)}, which it does not allow")
        if self._balanced and (one_way := np.argwhere(self._open & ~self._open.T)).size:
            raise InputError(
                f"detailed balance needs two-way switches; {self._label(*one_way[0])} is one-way"
            )
        linked = stationary.reachable((self._open | self._open.T).astype(np.float64))[0]
        if not linked.all():
            raise InputError(
                f"nothing links mode {self.names[int(linked.argmin())]} with {self.names[0]}; allow a switch"
            )

    def _label(self, source: int, target: int) -> str:
        return f"{self.names[source]} -> {self.names[target]}"

    def _mode(self, mode: object) -> int:
        if isinstance(mode, int | np.integer) and 0 <= mode < len(self):
            return int(mode)
        names = [name.strip() for name in self.names]
        if isinstance(mode, str) and mode.strip() in names:
            return names.index(mode.strip())
        shown = mode.strip() if isinstance(mode, str) else mode
        raise InputError(f"the scheme names mode {shown!r}, which does not exist; it has {', '.join(names)}")

    def _edges(self, switch: object) -> list[tuple[int, int]]:
        both = isinstance(switch, str) and "<->" in switch
        ends = switch.split("<->" if both else "->") if isinstance(switch, str) else switch
        if not isinstance(ends, list | tuple) or len(ends) != 2:
            raise InputError(f"{switch!r} is not a switch; write 'A -> B', 'A <-> B' or a pair (from, to)")
        source, target = map(self._mode, ends)
        if source == target:
            raise InputError(f"{switch!r} is not a switch: it stays in one mode")
        return [(source, target), (target, source)][: 1 + both]

    def _mask(self, name: str, switches: Iterable[Switch]) -> NDArray[np.bool_]:
        mask = np.zeros((len(self), len(self)), bool)
        for edge in (edge for switch in _listed(name, switches) for edge in self._edges(switch)):
            mask[edge] = True
        return mask

    def _group(self, group: Any) -> list[tuple[tuple[int, int], float]]:
        pairs = (
            group.items() if isinstance(group, Mapping) else [(s, 1) for s in _listed("a tied group", group)]
        )
        found = [
            (e, checks.positive("a tied multiple", f)) for switch, f in pairs for e in self._edges(switch)
        ]
        if len(found) < 2:
            raise InputError("each tied group needs two switches or more")
        return found


def _listed(name: str, value: Any) -> list[Any]:
    if isinstance(value, str) or not isinstance(value, Iterable):
        raise InputError(f"{name} must be a list, not {value!r}")
    return list(value)


def _cycles(allowed: NDArray[np.bool_]) -> list[list[tuple[tuple[int, int], float]]]:
    """A cycle for each link outside a spanning tree: +1 for the rates one way round, −1 for the other."""
    routes: dict[int, list[tuple[int, int]]] = {0: []}
    queue = [0]
    for mode in queue:
        for other in np.flatnonzero(allowed[mode]).tolist():
            if other not in routes:
                routes[other] = [*routes[mode], (mode, other)]
                queue.append(other)
    cycles = []
    for i, j in np.argwhere(np.triu(allowed)).tolist():
        if (i, j) not in routes[j] and (j, i) not in routes[i]:
            loop = [*routes[i], (i, j), *((b, a) for a, b in routes[j])]
            cycles.append([term for a, b in loop for term in (((a, b), 1.0), ((b, a), -1.0))])
    return cycles
