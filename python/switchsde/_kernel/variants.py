"""Rows under other conditions, or in a known mode, as the core's variants of one model."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from switchsde._base.checks import Floats, Ints
from switchsde._base.errors import InputError
from switchsde._data.recording import Recording, condition
from switchsde._kernel.frame import Parameters
from switchsde._models import conditions, initial
from switchsde._models.parameters import LAW

_MOST_VARIANTS = 4096
# On uneven times each variant needs a table of gaps, so a condition gets fewer steps.
_STEPS_IF_UNEVEN = 32
# Per typical gap. A stay any briefer is never seen, and would only cost doublings.
_FASTEST_RATE = 1e4
# The weight left to the other modes at a row whose mode is known.
RULED_OUT = 1e-30


class Variants(NamedTuple):
    """Each row's variant, and each variant's conditions (V, C) and known mode (V,), or −1."""

    of_rows: NDArray[np.uint32]
    conditions: Floats
    known: Floats
    gates: Floats | float = 1.0
    """(V, K): a further weight for each mode at a row."""

    def weights(self, modes: int) -> Floats:
        """Returns (V, K): the factor on each mode's weight, by the known mode and the gates together."""
        known = self.known[:, None]
        return np.asarray(np.where((known < 0) | (known == np.arange(modes)), 1.0, RULED_OUT) * self.gates)

    def by_conditions(self) -> "Variants":
        """Returns one variant for each set of conditions, since each costs the core a table of its own."""
        distinct, which = np.unique(self.conditions, axis=0, return_inverse=True)
        if len(distinct) == len(self.conditions):
            return self
        return Variants(which.ravel().astype(np.uint32)[self.of_rows], distinct, np.full(len(distinct), -1.0))


def variants_of(recordings: Sequence[Recording], names: Sequence[str]) -> Variants | None:
    """For the recordings end to end. None if there are no conditions, and no mode is known."""
    if not names and all(one._known is None for one in recordings):
        return None
    runs, lengths = [], []
    for one in recordings:
        columns = [
            *(condition(one, name) for name in names),
            np.array(-1.0) if one._known is None else one._known,
        ]
        changes = [np.flatnonzero(np.diff(x)) + 1 for x in columns if x.ndim]
        starts = np.unique(np.concatenate([[0], *changes]))
        runs.append(np.stack([np.broadcast_to(x, len(one))[starts] for x in columns], axis=1))
        lengths.append(np.diff(starts, append=len(one)))
    steps = conditions.STEPS if all(one.dt for one in recordings) else _STEPS_IF_UNEVEN
    *values, known = np.concatenate(runs).T
    table = np.stack([*(conditions.stepped(column, steps) for column in values), known], axis=1)
    distinct, which = np.unique(table, axis=0, return_inverse=True)
    if len(distinct) > _MOST_VARIANTS:
        raise InputError(
            f"the conditions take {len(distinct):,} combinations, past the limit of {_MOST_VARIANTS:,}; "
            "round them"
        )
    return Variants(
        np.repeat(which.ravel().astype(np.uint32), np.concatenate(lengths)), distinct[:, :-1], distinct[:, -1]
    )


class Records:
    """The variants as the core takes them, and the way back from their gradient.

    Args:
        first: the variants in which recordings start.
        settled: the parts of their initial law that are the stationary ones.
        renewed: (K, K, n), whether each jump renews each axis.
    """

    def __init__(
        self,
        p: Parameters,
        variants: Variants,
        first: Sequence[int],
        settled: Sequence[str],
        renewed: NDArray[np.bool_] | None,
    ) -> None:
        (k, n), values = p["drift_offset"].shape, variants.conditions
        self._p, self._values, self._settled, self._renewed = p, values, settled, renewed
        self._rates, self._shifts = (
            conditions.rates_at(p, values, _FASTEST_RATE),
            conditions.shifts_at(p, values),
        )
        laws = {name: np.repeat(p[name][None], len(values), axis=0) for name in LAW}
        self._starts: dict[int, tuple[Parameters, Parameters]] = {}
        for variant in first if settled else ():
            own = conditions.under(p, values[variant], _FASTEST_RATE)
            if (law := initial.stationary_law(own, anywhere=True, renewed=renewed)) is not None:
                self._starts[variant] = own, law
                for name in settled:
                    laws[name][variant] = law[name]
        states = np.concatenate([laws["initial_mean"], laws["initial_cov"].reshape(-1, k, n * n)], axis=2)
        parts = self._rates, self._shifts, laws["initial_probs"], states
        self.table = np.concatenate([part.reshape(len(values), -1) for part in parts], axis=1)

    def lower(self, visits: Ints, by_visit: Floats, gradient: Parameters, scores: Parameters) -> None:
        """Adds the gradient in the table to the total `gradient`, and to the blocks' `scores` if any.

        Args:
            visits: (v, 2), each a variant and a block that met it.
            by_visit: (v, entries), that block's gradient in that variant's record.
        """
        by_table = _totals(visits[:, 0], by_visit, len(self.table))
        by_rates, by_shifts, by_law = self._split(by_table)
        for variant, (own, law) in self._starts.items():
            by_own = {
                name: 0 * self._p[name] for name in ("rates", "drift_matrix", "drift_offset", "diffusion")
            }
            initial.add_gradient(
                own,
                law,
                set(self._settled),
                by_own | {name: by_law[name][variant] for name in LAW},
                self._renewed,
            )
            by_rates[variant] += by_own.pop("rates")
            by_shifts[variant] -= (by_own["drift_offset"][:, None] @ self._p["drift_matrix"])[:, 0]
            by_own["drift_matrix"] -= by_own["drift_offset"][..., None] * self._shifts[variant][:, None]
            gradient |= {name: gradient[name] + slope for name, slope in by_own.items()}
        each = self._in_parameters(np.arange(len(self.table)), by_rates, by_shifts, by_law)
        gradient |= {name: slope.sum(axis=0) for name, slope in each.items()}
        if scores:
            each = self._in_parameters(visits[:, 0], *self._split(by_visit))
            scores |= {
                name: _totals(visits[:, 1], slope, len(scores["rates"])) for name, slope in each.items()
            }

    def _split(self, by_records: Floats) -> tuple[Floats, Floats, Parameters]:
        """Returns the parts for the rates, for the shifts, and for the initial law."""
        count, (_, k, n) = len(by_records), self._shifts.shape
        rates, shifts, probs, states = np.split(by_records, np.cumsum([k * k, k * n, k]), axis=1)
        states = states.reshape(count, k, -1)
        law = dict(zip(LAW, (probs, states[..., :n], states[..., n:].reshape(-1, k, n, n)), strict=True))
        return rates.reshape(-1, k, k), shifts.reshape(-1, k, n), law

    def _in_parameters(
        self, variants: Ints, by_rates: Floats, by_shifts: Floats, by_law: Parameters
    ) -> Parameters:
        """Returns a gradient in the parameters for each one in the record of one of `variants`."""
        p, rates, found = self._p, self._rates[variants], {name: x.copy() for name, x in by_law.items()}
        for name in self._settled if self._starts else ():
            found[name][np.isin(variants, list(self._starts))] = 0
        by_rates = (by_rates - np.diagonal(by_rates, axis1=1, axis2=2)[..., None]) * (rates < _FASTEST_RATE)
        found["rates"] = by_rates * np.exp(conditions.log_factors(p, self._values))[variants]
        apart = (self._values - p["condition_values"])[variants, None, None]
        found["rate_slopes"] = (by_rates * rates)[..., None] * apart
        found["level_slopes"] = by_shifts[..., None] * apart
        return found


def _totals(labels: Ints, terms: Floats, count: int) -> Floats:
    """Returns the sum of the terms that have each label."""
    totals = np.zeros((count, *terms.shape[1:]))
    np.add.at(totals, labels, terms)
    return totals
