"""The end of a summary: what the errors mean, and the warnings."""

from switchsde._models.uncertainty import Uncertainty
from switchsde._results.trust import Trust


def caveats(fit: Trust, uncertainty: Uncertainty | str) -> list[str]:
    """Paragraphs. `uncertainty` is a string if it says why there are no errors."""
    sections = []
    if isinstance(uncertainty, str):
        sections.append(f"No standard errors: {uncertainty}.")
    else:
        unknown = uncertainty.unidentified
        listed = ", ".join(unknown[:12]) + (f" and {len(unknown) - 12} more" if len(unknown) > 12 else "")
        note = f"\n(?) Not determined by the data, or not distinct from 0: {listed}" if unknown else ""
        sections.append(f"± is one standard error.{_unmeasured(fit, uncertainty)}{note}")
    sections.append("\n".join(f"Warning: {warning}" for warning in fit.warnings))
    return sections


def _unmeasured(fit: Trust, uncertainty: Uncertainty) -> str:
    """What intervals leave out, once they are narrow enough for it to show."""
    errors = uncertainty.errors["rates"]
    if not ((errors > 0) & (errors < 0.02 * fit.model.rates)).any():
        return ""
    return " The method's own bias, 1% of a rate or a few % of a rare one, comes on top."
