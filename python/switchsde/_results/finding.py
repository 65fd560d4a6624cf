"""One reason to doubt a fit, as data."""

from dataclasses import dataclass, field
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
        remedy: options that mend it, as in ``fit(data, **options | finding.remedy)``, or None. A check
            proposes them, and they are kept only if they worked on a share of the data.
    """

    kind: str
    message: str
    severity: Severity = "serious"
    parameter: str | None = None
    recordings: tuple[int, ...] = ()
    start: float | None = None
    stop: float | None = None
    remedy: dict[str, Any] | None = field(default=None, hash=False)

    @classmethod
    def _read(cls, entry: dict[str, Any]) -> Self:
        """Returns the finding whose fields a saved fit holds. Older files have no remedy."""
        fields: dict[str, Any] = {**entry, "recordings": tuple(entry["recordings"])}
        if (remedy := entry.get("remedy")) is not None:
            fields["remedy"] = {name: tuple(x) if isinstance(x, list) else x for name, x in remedy.items()}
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
