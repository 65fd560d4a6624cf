"""The `depends` of a scheme: which rates and levels depend on which conditions."""

import re
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from switchsde._base.checks import Floats
from switchsde._base.errors import InputError

Edge = tuple[int, int]


class Depends(NamedTuple):
    """`powers` is (K, K, C). `exponential` (K, K, C) and `linear` (K, C) tell which slopes there are."""

    names: tuple[str, ...]
    powers: Floats
    exponential: NDArray[np.bool_]
    linear: NDArray[np.bool_]

    @classmethod
    def of(cls, modes: int, rates: dict[Edge, object], levels: dict[int, object]) -> "Depends":
        by_rate = {edge: _terms(text) for edge, text in rates.items()}
        by_level = {mode: _terms(text) for mode, text in levels.items()}
        names = list(
            dict.fromkeys(name for terms in (*by_rate.values(), *by_level.values()) for name, _ in terms)
        )
        powers = np.zeros((modes, modes, len(names)))
        found = cls(tuple(names), powers, powers != 0, powers[0] != 0)
        for (i, j), terms in by_rate.items():
            for name, exponential in terms:
                (found.exponential if exponential else powers)[i, j, names.index(name)] += True
        for mode, terms in by_level.items():
            if any(exponential for _, exponential in terms):
                raise InputError("a level can only be linear in a condition; give the condition's name alone")
            found.linear[mode, [names.index(name) for name, _ in terms]] = True
        return found

    def texts(self) -> tuple[dict[Edge, str], dict[int, str]]:
        """What `of` makes this from."""
        names = np.array(self.names, object)
        rates = {}
        for i, j in np.argwhere(self.powers.any(axis=2) | self.exponential.any(axis=2)).tolist():
            factors = [*np.repeat(names, self.powers[i, j].astype(np.int64))]
            rates[i, j] = " * ".join(factors + [f"exp({name})" for name in names[self.exponential[i, j]]])
        return rates, {i: ", ".join(names[own]) for i, own in enumerate(self.linear) if own.any()}

    def slope_basis(self, condition: int, equations: Iterable[list[tuple[Edge, float]]]) -> Floats:
        """(K · K, free): slopes in a condition that make each weighted sum of them 0."""
        from scipy.linalg import null_space

        used = self.exponential[..., condition]
        rows = [np.zeros(used.shape)]
        for terms in equations:
            rows.append(np.zeros(used.shape))
            for edge, weight in terms:
                rows[-1][edge] += weight
        free = null_space(np.array(rows)[:, used]) if used.any() else np.zeros((0, 0))
        return np.asarray(np.eye(used.size)[:, used.ravel()] @ np.where(np.abs(free) < 1e-12, 0, free))


def _terms(text: object) -> list[tuple[str, bool]]:
    """Each condition that is named, and whether it is within ``exp()``."""
    if isinstance(text, list | tuple) and text:
        return [term for part in text for term in _terms(part)]
    if isinstance(text, str):
        inner = [name for group in re.findall(r"\bexp\(([^()]*)\)", text) for name in re.split("[+,]", group)]
        outer = re.split("[*,]", re.sub(r"\bexp\([^()]*\)", "", text))
        terms = [(name.strip(), False) for name in outer if name.strip()]
        terms += [(name.strip(), True) for name in inner]
        if terms and all(re.fullmatch(r"[^*+()]+", name) for name, _ in terms):
            return terms
    raise InputError(f"depends has {text!r}; write 'agonist', 'exp(voltage)' or 'agonist * exp(voltage)'")
