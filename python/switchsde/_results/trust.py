"""How far a fit can be trusted: its errors and its warnings."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

from switchsde._base.archive import Reader, Writer
from switchsde._base.checks import Floats
from switchsde._base.errors import InputError
from switchsde._models.model import Model
from switchsde._models.parameters import ADDITIONS
from switchsde._models.uncertainty import QUANTITIES, Uncertainty
from switchsde._signal.correction import Correction

# Errors cost two passes over the data for each parameter. Past this many they are measured only on request.
_MOST_UNASKED_PARAMETERS = 200


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Trust:
    """The part of a `Fit` that says how far to trust it."""

    model: Model
    n_parameters: int
    warnings: tuple[str, ...]
    _corrections: tuple[Correction, ...] = ()
    _errors: dict[str, Floats] | Callable[[], dict[str, Floats]] | str = field(default="")
    """The standard errors, a way to measure them, or why there are none."""

    @property
    def standard_errors(self) -> dict[str, Floats]:
        """By the name of the model's attribute, and in its shape: 0 if held, and infinite if unidentified."""
        return {name: errors.copy() for name, errors in self._uncertainty.errors.items()}

    @property
    def unidentified(self) -> tuple[str, ...]:
        """The parameters that the data cannot determine, or cannot tell from 0."""
        return self._uncertainty.unidentified

    def intervals(self, level: float = 0.95) -> dict[str, tuple[Floats, Floats]]:
        """The lower and upper ends of a confidence interval, by the name of the model's attribute."""
        return self._uncertainty.intervals(level)

    @cached_property
    def _uncertainty(self) -> Uncertainty:
        if isinstance(self._errors, str):
            raise InputError(f"this fit has no standard errors: {self._errors}")
        return Uncertainty.of(self.model, self._errors() if callable(self._errors) else self._errors)

    def _ready_uncertainty(self) -> Uncertainty | str:
        """The errors if they are known or cheap, or else why not."""
        if isinstance(self._errors, str):
            return self._errors
        own = self.n_parameters - sum(correction.freedom for correction in self._corrections)
        costly = callable(self._errors) and own > _MOST_UNASKED_PARAMETERS
        if costly and "_uncertainty" not in vars(self):
            return f"with {own} parameters they are measured only if standard_errors is used first"
        return self._uncertainty


def written(fit: Trust, archive: Writer) -> dict[str, Any]:
    """Its entries in a saved fit."""
    uncertainty = fit._ready_uncertainty()
    if isinstance(uncertainty, str):
        return {"errors": uncertainty}
    return {"errors": {name: archive.array(errors) for name, errors in uncertainty.errors.items()}}


def read(document: dict[str, Any], archive: Reader, model: Model) -> dict[str, Any]:
    """The reverse of `written`, as fields of a `Fit`."""
    errors = document["errors"]
    if not isinstance(errors, str):
        errors = {
            name: archive.array(errors[name]).reshape(getattr(model, name).shape)
            for name in QUANTITIES
            if name in errors or name not in ADDITIONS
        }
        if not all((array >= 0).all() for array in errors.values()):
            raise ValueError("a standard error is negative or NaN")
    return {"_errors": errors}
