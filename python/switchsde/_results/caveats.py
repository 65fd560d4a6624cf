"""The end of a summary: what the errors mean, and the warnings."""

import numpy as np

from switchsde._models.uncertainty import Uncertainty
from switchsde._results.spread import Widened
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
        sections.append(
            f"± is one standard error.{_unmeasured(fit, uncertainty)}{_widened(uncertainty)}{note}"
        )
    lines = [f"Warning: {warning}" for warning in fit.warnings]
    if not isinstance(uncertainty, str) and no_rate_is_known(uncertainty):
        lines.append("Do not use these rates: the data determine none of them.")
    elif serious := [one.kind for one in fit.findings if one.severity == "serious"]:
        lines.append(f"Do not use these numbers as they are ({', '.join(dict.fromkeys(serious))}).")
    elif lines:
        lines.append("These warnings are notes. Read them, but they do not rule out the numbers.")
    return [*sections, "\n".join(lines)]


def no_rate_is_known(uncertainty: Uncertainty) -> bool:
    errors = uncertainty.errors["rates"][~np.eye(uncertainty.model.n_modes, dtype=bool)]
    return bool(errors.any() and np.isinf(errors[errors > 0]).all())


def _widened(uncertainty: Uncertainty) -> str:
    if not isinstance(uncertainty, Widened):
        return ""
    names = ", ".join(name for name, where in uncertainty.wider.items() if where.any())
    return f"\nThe data vary more than the model expects, so the wider, robust errors are shown in: {names}"


def _unmeasured(fit: Trust, uncertainty: Uncertainty) -> str:
    """What intervals leave out, once they are narrow enough for it to show."""
    errors = uncertainty.errors["rates"]
    if not ((errors > 0) & (errors < 0.02 * fit.model.rates)).any():
        return ""
    return " The method's own bias, 1% of a rate or a few % of a rare one, comes on top."
