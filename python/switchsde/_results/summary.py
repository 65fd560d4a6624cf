"""A fit in words and tables."""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from switchsde._models.lags import corners
from switchsde._models.uncertainty import Uncertainty
from switchsde._results.caveats import caveats
from switchsde._signal.hum import seconds_in

if TYPE_CHECKING:
    from switchsde._results.result import Fit

_MOST_SHOWN_AXES = 4


def summarise(fit: "Fit") -> str:
    model, uncertainty = fit.model, fit._ready_uncertainty()
    numbers = _Numbers(fit, None if isinstance(uncertainty, str) else uncertainty)
    noise = {"gaussian": "Gaussian noise", "poisson": "Poisson counts"}
    likelihood = noise.get(
        model.likelihood, f"Student-t noise with {model.degrees_of_freedom:g} degrees of freedom"
    )
    sections = [
        f"{_count(model.n_modes, 'mode')} fitted to {_count(fit.n_samples, 'sample')} "
        f"({fit.method} method, {likelihood}): {'converged' if fit.converged else 'NOT CONVERGED'}\n"
        f"log-likelihood {fit.log_likelihood:.2f}, {_count(fit.n_parameters, 'free parameter')}, "
        f"BIC {fit.bic:.2f}\n"
        f"shared by all modes: {', '.join(fit.shared) or 'nothing'}"
        + (f"; fixed: {', '.join(fit.fixed)}" if fit.fixed else "")
        + _added(fit)
        + _removed(fit),
        _modes(fit, numbers),
        _rates(fit, numbers),
        _dynamics(fit, numbers),
    ]
    sections += caveats(fit, uncertainty)
    return "\n\n".join(section for section in sections if section)


def table(rows: Sequence[Sequence[str]]) -> str:
    """Left-aligned columns. Control characters in a cell, which a terminal would obey, become spaces."""
    cells = [["".join(c if c.isprintable() else " " for c in cell) for cell in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    return "\n".join("   ".join(map(str.ljust, row, widths)).rstrip() for row in cells)


class _Numbers:
    """Formats one entry of a model's attribute."""

    def __init__(self, fit: "Fit", uncertainty: Uncertainty | None) -> None:
        self.model, self.errors = fit.model, uncertainty.errors if uncertainty else {}
        self.intervals = uncertainty.intervals(0.95) if uncertainty else {}

    def value(self, name: str, *index: int) -> str:
        value = float(getattr(self.model, name)[index]) + 0.0
        error = self.errors[name][index] if self.errors else 0.0
        if not 0 < error < math.inf:
            return f"{value:.4g}" + (" (?)" if error else "")
        # The value is given down to the second digit of its error.
        digits = math.floor(math.log10(max(abs(value), error))) - math.floor(math.log10(error)) + 2
        return f"{_digits(value, digits)} ± {_digits(error, 2)}"

    def interval(self, name: str, *index: int) -> str:
        error = self.errors[name][index] if self.errors else math.nan
        if not 0 < error < math.inf:
            return "held" if error == 0 and self.model.n_modes > 1 else ""
        low, high = (ends[index] for ends in self.intervals[name])
        digits = 3 + (max(math.floor(math.log10(high / (high - low) / 5)), 0) if low < high < math.inf else 0)
        return f"{_digits(low, digits)} to {_digits(high, digits)}"


def _added(fit: "Fit") -> str:
    """What the model has beyond the published one."""
    model, parts = fit.model, []
    if model.n_lags:
        cycles = corners(model, model.lag_spacing or 1)[:_MOST_SHOWN_AXES]
        seconds = seconds_in(fit.time_unit)
        unit = (
            "Hz"
            if seconds and fit.time_unit
            else f"cycles per {(fit.time_unit or 'unit of time').removesuffix('s')}"
        )
        shown = ", ".join(_digits(x / (seconds or 1), 3) for x in cycles)
        corner = f"a corner at {shown} {unit}" if np.isfinite(cycles).all() else "a corner too high to see"
        parts.append(f"{_count(model.n_lags, 'lag')}, for a filter with {corner}")
    if model.wander.any():
        parts.append("slow noise")
    if (model.noise_scales != 1).any():
        parts.append("a noise scale for each mode")
    elif fit.noise == "auto" and model.n_channels == 1 < model.n_modes and "diffusion" not in fit.shared:
        parts.append("a diffusion for each mode")
    return f"\nadded: {'; '.join(parts) or 'nothing'}" if parts or "auto" in (fit.lags, fit.noise) else ""


def _removed(fit: "Fit") -> str:
    parts = []
    if fit.baseline:
        scale = (
            "" if fit.baseline is True else f" slower than {fit.baseline:g} {fit.time_unit or ''}".rstrip()
        )
        parts.append(f"baseline drift{scale}")
    if fit.mains:
        parts.append(f"hum at {fit.mains:g} Hz and its harmonics")
    if fit.n_outliers:
        parts.append(_count(fit.n_outliers, "outlier"))
    return f"\ntaken out of the signal: {'; '.join(parts)}" if parts else ""


def _modes(fit: "Fit", numbers: _Numbers) -> str:
    model, shown = fit.model, range(min(fit.model.n_channels, _MOST_SHOWN_AXES))
    kind = "set point" if np.array_equal(model.levels, model.set_points) else "level"
    heads = [
        _with_unit(kind if len(shown) == 1 else f"{kind} of {fit.channels[c]}", fit.units[c]) for c in shown
    ]
    interval = "95% interval" if numbers.errors else ""
    rows = [["mode", *heads, "occupancy", _with_unit("dwell time", fit.time_unit), interval]]
    for i, name in enumerate(fit.scheme.names):
        levels = [numbers.value("levels", i, c) for c in shown]
        dwell = numbers.value("dwell_times", i), numbers.interval("dwell_times", i)
        rows.append([name, *levels, numbers.value("stationary_probs", i), *dwell])
    return table(rows)


def _rates(fit: "Fit", numbers: _Numbers) -> str:
    rows = [["switch", _with_unit("rate", per_time(fit.time_unit)), "95% interval" if numbers.errors else ""]]
    for i, j in np.argwhere(fit.scheme._open).tolist():
        rows.append([fit.scheme._label(i, j), numbers.value("rates", i, j), numbers.interval("rates", i, j)])
    return table(rows) if len(rows) > 1 else ""


def _dynamics(fit: "Fit", numbers: _Numbers) -> str:
    model, rate = fit.model, per_time(fit.time_unit)
    n, m = model.n_dimensions, model.n_channels
    if n > _MOST_SHOWN_AXES:
        return "Relaxation, diffusion and noise are too large to show; they are in the fit's model."
    square = f"{fit.units[0]}²" if len(set(fit.units)) == 1 and fit.units[0] else None
    direct = np.array_equal(model.observation_matrix, np.eye(n)) and model.likelihood != "poisson"
    units = {
        "relaxation": rate if n <= m else None,
        "diffusion": square + rate[1:] if square and rate and direct else None,
    }
    rows: list[list[str]] = []

    def add(label: str, cells: list[list[str]]) -> None:
        rows.extend([label if not i else "", *line] for i, line in enumerate(cells))

    for name, unit in units.items():
        for mode in range(1 if name in fit.shared and name not in fit.fixed else model.n_modes):
            whose = "" if name in fit.shared and name not in fit.fixed else f", mode {fit.scheme.names[mode]}"
            add(
                _with_unit(name + whose, unit),
                [[numbers.value(name, mode, a, b) for b in range(n)] for a in range(n)],
            )
    if not direct:
        for mode, name in enumerate(fit.scheme.names):
            add(f"set point, mode {name}", [[numbers.value("set_points", mode, a) for a in range(n)]])
    if model.likelihood != "poisson" and m <= _MOST_SHOWN_AXES:
        label = "noise variance" if model.likelihood == "gaussian" else "noise scale, squared"
        add(_with_unit(label, square), [[numbers.value("noise_cov", c, c) for c in range(m)]])
    if (model.noise_scales != 1).any():
        for mode, name in enumerate(fit.scheme.names):
            add(f"noise scale, mode {name}", [[numbers.value("noise_scales", mode)]])
    if model.wander.any():
        for mode, name in enumerate(fit.scheme.names):
            label = _with_unit(f"slow noise, mode {name}", fit.units[0] if direct else None)
            add(label, [[numbers.value("wander", mode, a) for a in range(n)]])
        add(_with_unit("its relaxation", rate), [[numbers.value("wander_relaxation", 0)]])
    width = max(map(len, rows))
    return table([row + [""] * (width - len(row)) for row in rows])


def _digits(value: float, digits: int) -> str:
    text = f"{value:#.{min(digits, 15)}g}".removesuffix(".")
    return f"{float(text):.0f}" if "e+" in text and abs(value) < 1e6 else text


def per_time(unit: str | None) -> str | None:
    return unit and f"1/{'sample' if unit == 'samples' else unit}"


def _with_unit(label: str, unit: str | None) -> str:
    return f"{label} ({unit})" if unit else label


def _count(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"
