"""A fit in words and tables."""

from typing import TYPE_CHECKING

import numpy as np

from switchsde._models.lags import corners
from switchsde._results import sections as more
from switchsde._results.caveats import caveats
from switchsde._results.text import Numbers, counted, digits_of, with_unit
from switchsde._results.text import per_time as per_time
from switchsde._results.text import table as table
from switchsde._signal.hum import seconds_in

if TYPE_CHECKING:
    from switchsde._results.result import Fit

_MOST_SHOWN_AXES = 4


def summarise(fit: "Fit") -> str:
    model, uncertainty = fit.model, fit._ready_uncertainty()
    numbers = Numbers(model, None if isinstance(uncertainty, str) else uncertainty)
    noise = {"gaussian": "Gaussian noise", "poisson": "Poisson counts"}
    likelihood = noise.get(
        model.likelihood, f"Student-t noise with {model.degrees_of_freedom:g} degrees of freedom"
    )
    sections = [
        f"{counted(model.n_modes, 'mode')} fitted to {counted(fit.n_samples, 'sample')} "
        f"({fit.method} method, {likelihood}): {'converged' if fit.converged else 'NOT CONVERGED'}\n"
        f"log-likelihood {fit.log_likelihood:.2f}, {counted(fit.n_parameters, 'free parameter')}, "
        f"BIC {fit.bic:.2f}\n"
        f"shared by all modes: {', '.join(fit.shared) or 'nothing'}"
        + (f"; fixed: {', '.join(fit.fixed)}" if fit.fixed else "")
        + _added(fit)
        + _removed(fit)
        + more.of_setting(fit),
        fit.choice,
        more.of_motion(fit, numbers) if fit.motion else _modes(fit, numbers),
        _rates(fit, numbers),
        more.of_conditions(fit, numbers),
        more.of_recordings(fit),
        more.of_location(fit, numbers) if fit.motion else _dynamics(fit, numbers),
    ]
    sections += caveats(fit, uncertainty)
    return "\n\n".join(section for section in sections if section)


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
        shown = ", ".join(digits_of(x / (seconds or 1), 3) for x in cycles)
        corner = f"a corner at {shown} {unit}" if np.isfinite(cycles).all() else "a corner too high to see"
        parts.append(f"{counted(model.n_lags, 'lag')}, for a filter with {corner}")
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
    if fit.transient:
        parts.append("a transient that the sweeps share")
    if fit.mains:
        parts.append(f"hum at {fit.mains:g} Hz and its harmonics")
    if fit.n_outliers:
        parts.append(counted(fit.n_outliers, "outlier"))
    return f"\ntaken out of the signal: {'; '.join(parts)}" if parts else ""


def _modes(fit: "Fit", numbers: Numbers) -> str:
    model, shown = fit.model, range(min(fit.model.n_channels, _MOST_SHOWN_AXES))
    kind = "set point" if np.array_equal(model.levels, model.set_points) else "level"
    heads = [
        with_unit(kind if len(shown) == 1 else f"{kind} of {fit.channels[c]}", fit.units[c]) for c in shown
    ]
    dwell_heads, *dwells = numbers.dwell_times(fit.time_unit)
    rows = [["mode", *heads, "occupancy", *dwell_heads]]
    occupancies = more.occupancies(fit, numbers)
    for i, name in enumerate(fit.scheme.names):
        levels = [numbers.value("levels", i, c) for c in shown]
        rows.append([name, *levels, occupancies[i], *dwells[i]])
    return table(rows)


def _rates(fit: "Fit", numbers: Numbers) -> str:
    if fit.scheme._copies:
        return more.of_one_channel(fit, numbers)
    rows = [["switch", with_unit("rate", per_time(fit.time_unit)), "95% interval" if numbers.errors else ""]]
    for i, j in np.argwhere(fit.scheme._open).tolist():
        rows.append([fit.scheme._label(i, j), numbers.value("rates", i, j), numbers.interval("rates", i, j)])
    return table(rows) if len(rows) > 1 else ""


def _dynamics(fit: "Fit", numbers: Numbers) -> str:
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
                with_unit(name + whose, unit),
                [[numbers.value(name, mode, a, b) for b in range(n)] for a in range(n)],
            )
    if not direct:
        for mode, name in enumerate(fit.scheme.names):
            add(f"set point, mode {name}", [[numbers.value("set_points", mode, a) for a in range(n)]])
    if model.likelihood != "poisson" and m <= _MOST_SHOWN_AXES:
        label = "noise variance" if model.likelihood == "gaussian" else "noise scale, squared"
        add(with_unit(label, square), [[numbers.value("noise_cov", c, c) for c in range(m)]])
    if (model.noise_scales != 1).any():
        for mode, name in enumerate(fit.scheme.names):
            add(f"noise scale, mode {name}", [[numbers.value("noise_scales", mode)]])
    if model.wander.any():
        for mode, name in enumerate(fit.scheme.names):
            label = with_unit(f"slow noise, mode {name}", fit.units[0] if direct else None)
            add(label, [[numbers.value("wander", mode, a) for a in range(n)]])
        add(with_unit("its relaxation", rate), [[numbers.value("wander_relaxation", 0)]])
    width = max(map(len, rows))
    return table([row + [""] * (width - len(row)) for row in rows])
