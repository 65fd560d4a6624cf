"""How far a fit can be trusted: its errors and its warnings."""

from collections.abc import Callable
from dataclasses import asdict, dataclass, field
from functools import cached_property
from typing import Any

from switchsde._base import checks
from switchsde._base.archive import Reader, Writer
from switchsde._base.checks import Floats
from switchsde._base.errors import InputError
from switchsde._models.model import Model
from switchsde._models.parameters import ADDITIONS
from switchsde._models.uncertainty import OPTIONAL, QUANTITIES, Uncertainty
from switchsde._results.finding import Finding
from switchsde._results.spread import Draws, Intervals, Spread
from switchsde._signal.correction import Correction

# Errors cost two passes over the data for each parameter. Past this many they are measured only on request.
_MOST_UNASKED_PARAMETERS = 200
# Fewer refits say nothing of the ends of an interval.
_FEWEST_DRAWS = 20


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Trust:
    """The part of a `Fit` that says how far to trust it."""

    model: Model
    n_parameters: int
    warnings: tuple[str, ...]
    _corrections: tuple[Correction, ...] = ()
    _own_freedom: int = 0
    """The parameters that the recordings' own gains, offsets and noise are worth."""
    _errors: dict[str, Floats] | Callable[[], dict[str, Floats]] | str = field(default="")
    """The standard errors, a way to measure them, or why there are none."""
    _robust: Spread | Callable[[], Spread] | None = None
    _resample: Callable[[int, int, Any], Draws] | None = None
    """Takes the number of draws, a seed and a client."""
    _findings: tuple[Finding, ...] = ()

    @property
    def findings(self) -> tuple[Finding, ...]:
        """Each of `warnings` as data: its `kind`, its `severity`, and the parameter and place to blame."""
        known = {one.message: one for one in self._findings}
        return tuple(known.get(message) or Finding("other", message) for message in self.warnings)

    @property
    def standard_errors(self) -> dict[str, Floats]:
        """By the name of the model's attribute, and in its shape: 0 if held, and infinite if unidentified."""
        return {name: errors.copy() for name, errors in self._uncertainty.errors.items()}

    @property
    def unidentified(self) -> tuple[str, ...]:
        """The parameters that the data cannot determine, or cannot tell from 0."""
        return self._uncertainty.unidentified

    def intervals(
        self,
        level: float = 0.95,
        *,
        method: str = "curvature",
        draws: int = 200,
        seed: int | None = 0,
        client: Any = None,
    ) -> Intervals:
        """The lower and upper ends of a confidence interval, by the name of the model's attribute.

        Args:
            method: ``"curvature"`` takes the model to be right. ``"robust"`` allows for how recordings, or
                stretches of one, differ. ``"bootstrap"`` fits again, to recordings drawn from the given
                ones if there are six or more, and else to simulated ones.
            draws, seed, client: for the bootstrap: how many fits, their seed, and a Dask client or a
                scheduler's address to make them on.
        """
        if not isinstance(method, str) or method not in ("curvature", "robust", "bootstrap"):
            raise InputError(f"method must be 'curvature', 'robust' or 'bootstrap', not {method!r}")
        draws, seed = checks.whole("draws", draws, _FEWEST_DRAWS, 10**6), checks.seed_of(seed)
        if client is not None and method != "bootstrap":
            raise InputError("client is for method='bootstrap'; the other intervals need no cluster")
        found = self._uncertainty.intervals(level)
        if method == "curvature":
            return found
        if method == "robust" and self._spread is not None:
            return self._spread.intervals(self._uncertainty, level)
        if method == "bootstrap" and self._resample is not None:
            return self._resample(draws, seed, client).intervals(self._uncertainty, level)
        raise InputError(
            f"this fit was loaded from a file, which does not hold what method={method!r} needs; fit the "
            "recordings again with start=fit.model"
        )

    @cached_property
    def _spread(self) -> Spread | None:
        return self._robust() if callable(self._robust) else self._robust

    @cached_property
    def _uncertainty(self) -> Uncertainty:
        if isinstance(self._errors, str):
            raise InputError(f"this fit has no standard errors: {self._errors}")
        return Uncertainty.of(self.model, self._errors() if callable(self._errors) else self._errors)

    def _ready_uncertainty(self) -> Uncertainty | str:
        """What a summary shows: the robust errors in place of those that they disagree with."""
        found = self._curvature_if_cheap()
        return found if isinstance(found, str) or self._spread is None else self._spread.shown(found)

    def _curvature_if_cheap(self) -> Uncertainty | str:
        """The errors if they are known or cheap, or else why not."""
        if isinstance(self._errors, str):
            return self._errors
        own = self.n_parameters - self._own_freedom - sum(one.freedom for one in self._corrections)
        costly = callable(self._errors) and own > _MOST_UNASKED_PARAMETERS
        if costly and "_uncertainty" not in vars(self):
            return f"with {own} parameters they are measured only if standard_errors is used first"
        return self._uncertainty


def written(fit: Trust, archive: Writer) -> dict[str, Any]:
    """Its entries in a saved fit."""
    uncertainty, entries = fit._curvature_if_cheap(), {"findings": [asdict(one) for one in fit.findings]}
    if isinstance(uncertainty, str):
        return entries | {"errors": uncertainty}

    def stored(errors: dict[str, Floats]) -> dict[str, str]:
        return {name: archive.array(array) for name, array in errors.items()}

    robust = fit._spread and {"errors": stored(fit._spread.errors), "freedom": fit._spread.freedom}
    return entries | {"errors": stored(uncertainty.errors), "robust": robust}


def read(document: dict[str, Any], archive: Reader, model: Model) -> dict[str, Any]:
    """The reverse of `written`, as fields of a `Fit`. Older files have no findings and no robust errors."""

    def restored(names: dict[str, str]) -> dict[str, Floats]:
        errors = {
            name: archive.array(names[name]).reshape(getattr(model, name).shape)
            for name in QUANTITIES + OPTIONAL
            if name in names or name not in ADDITIONS + OPTIONAL
        }
        if not all((array >= 0).all() for array in errors.values()):
            raise ValueError("a standard error is negative or NaN")
        return errors

    errors, robust = document["errors"], document.get("robust")
    if robust is not None:
        robust = Spread(restored(robust["errors"]), max(checks.positive("freedom", robust["freedom"]), 1.0))
    return {
        "_errors": errors if isinstance(errors, str) else restored(errors),
        "_robust": robust,
        "_findings": tuple(map(Finding._read, document.get("findings", ()))),
    }
