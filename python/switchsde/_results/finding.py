"""One reason to doubt a fit, as data."""

from dataclasses import dataclass
from typing import Any, Literal, Self

Severity = Literal["serious", "note"]


@dataclass(frozen=True)
class Finding:
    """What a check found. `docs/trust.md` lists the kinds.

    Attributes:
        message: the warning, with its remedy.
        severity: ``"serious"``: do not use the rates as they are; or ``"note"``: worth knowing.
        parameter: what is affected, as in ``"rate 0 -> 1"``, if that is known.
        recordings: those to blame, by their numbers from 0.
        start, stop: the times between which the fault lies, in the first of them.
    """

    kind: str
    message: str
    severity: Severity = "serious"
    parameter: str | None = None
    recordings: tuple[int, ...] = ()
    start: float | None = None
    stop: float | None = None

    @classmethod
    def _read(cls, entry: dict[str, Any]) -> Self:
        """From its fields as a saved fit holds them."""
        fields: dict[str, Any] = {**entry, "recordings": tuple(entry["recordings"])}
        found = cls(**fields)
        texts = found.kind, found.message, "" if found.parameter is None else found.parameter
        if (
            found.severity not in ("serious", "note")
            or not all(isinstance(text, str) for text in texts)
            or not all(isinstance(index, int) for index in found.recordings)
            or not all(isinstance(time, float | None) for time in (found.start, found.stop))
        ):
            raise ValueError("a finding is malformed")
        return found
