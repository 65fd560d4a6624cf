"""Numbers with their errors, and tables, as text."""

import math
from collections.abc import Sequence

from switchsde._data.units import readable
from switchsde._models.model import Model
from switchsde._models.uncertainty import Uncertainty


def table(rows: Sequence[Sequence[str]]) -> str:
    """Left-aligned columns. Control characters in a cell, which a terminal would obey, become spaces."""
    cells = [["".join(c if c.isprintable() else " " for c in cell) for cell in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    return "\n".join("   ".join(map(str.ljust, row, widths)).rstrip() for row in cells)


class Numbers:
    """Formats one entry of a model's attribute."""

    def __init__(self, model: Model, uncertainty: Uncertainty | None) -> None:
        self.model, self.errors = model, uncertainty.errors if uncertainty else {}
        self.intervals = uncertainty.intervals(0.95) if uncertainty else {}

    def value(self, name: str, *index: int, size: float = 1.0) -> str:
        value = float(getattr(self.model, name)[index]) + 0.0
        error = self.errors[name][index] if name in self.errors else 0.0
        return self.text(value / size, error / size)

    def dwell_times(self, unit: str | None) -> list[list[str]]:
        """Two columns of a table, with their headings: the dwell time of each mode, and its interval."""
        unit, size = readable(unit, self.model.dwell_times)
        return [[with_unit("dwell time", unit), "95% interval" * bool(self.errors)]] + [
            [self.value("dwell_times", i, size=size), self.interval("dwell_times", i, size=size)]
            for i in range(self.model.n_modes)
        ]

    @staticmethod
    def text(value: float, error: float) -> str:
        if not 0 < error < math.inf:
            return f"{value:.4g}" + (" (?)" if error else "")
        # The value is given down to the second digit of its error.
        digits = math.floor(math.log10(max(abs(value), error))) - math.floor(math.log10(error)) + 2
        return f"{digits_of(value, digits)} ± {digits_of(error, 2)}"

    def interval(self, name: str, *index: int, size: float = 1.0) -> str:
        error = self.errors[name][index] if name in self.errors else math.nan
        if not 0 < error < math.inf:
            return "held" if error == 0 and self.model.n_modes > 1 else ""
        return between(*(ends[index] / size for ends in self.intervals[name]))


def between(low: float, high: float) -> str:
    narrow = math.log10(max(abs(low), abs(high)) / (high - low) / 5) if low < high < math.inf else 0
    digits = 3 + max(math.floor(narrow), 0)
    return f"{digits_of(low, digits)} to {digits_of(high, digits)}"


def digits_of(value: float, digits: int) -> str:
    text = f"{value:#.{min(digits, 15)}g}".removesuffix(".")
    return f"{float(text):.0f}" if "e+" in text and abs(value) < 1e6 else text


def per_time(unit: str | None) -> str | None:
    return unit and f"1/{'sample' if unit == 'samples' else unit}"


def with_unit(label: str, unit: str | None) -> str:
    return f"{label} ({unit})" if unit else label


def counted(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"
