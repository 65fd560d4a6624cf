"""A fit in words and tables."""

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from switchsde._models.uncertainty import Uncertainty
from switchsde._results import levels
from switchsde._results import sections as more
from switchsde._results.caveats import caveats
from switchsde._results.levels import MOST_SHOWN_AXES
from switchsde._results.spread import Widened
from switchsde._results.text import Numbers, counted, with_unit
from switchsde._results.text import per_time as per_time
from switchsde._results.text import table as table

if TYPE_CHECKING:
    from switchsde._results.result import Fit

# What describes only the instrument, if the signal steps.
_OF_NOISE = (
    *("set_points", "relaxation", "diffusion", "noise_cov", "noise_scales", "lag_weights"),
    *("wander", "wander_relaxation", "spread_relaxation"),
)


def summarise(fit: "Fit", *, full: bool) -> str:
    model, uncertainty, count = fit.model, fit._ready_uncertainty(), len(fit._kinetics.levels)
    numbers = Numbers(model, None if isinstance(uncertainty, str) else uncertainty)
    stepped = levels.is_stepped(fit)
    hidden = count < len(fit._kinetics.level_of_mode) and not fit.scheme._copies
    full = full or not (stepped or fit.motion)
    by_mode = full or not hidden or fit.bleaching or fit.motion or not levels.is_at_equilibrium(fit)
    modes = counted(model.n_modes, "mode") + f" at {counted(count, 'level')}" * hidden
    state = "converged" if fit.converged else "NOT CONVERGED"
    sections = [
        f"{modes} fitted to {counted(fit.n_samples, 'sample')}: {state}"
        + (f"\nfixed: {', '.join(fit.fixed)}" if fit.fixed else "")
        + _removed(fit)
        + more.of_setting(fit),
        fit.choice,
        *((levels.of_levels(fit, numbers), levels.of_components(fit)) if hidden else ()),
        "" if not by_mode else more.of_motion(fit, numbers) if fit.motion else _modes(fit, numbers, hidden),
        levels.remarks(fit, components=hidden),
        _rates(fit, numbers),
        levels.of_links(fit),
        more.of_conditions(fit, numbers),
        more.of_recordings(fit),
        more.of_location(fit, numbers) if fit.motion else _dynamics(fit, numbers) if full else "",
        f"{levels.of_noise(fit)}\n" if stepped else "",
    ]
    sections[-1] += (
        f"log-likelihood {fit.log_likelihood:.2f}, {counted(fit.n_parameters, 'free parameter')}, "
        f"BIC {fit.bic:.2f}" + (_method(fit) if full else "")
    )
    sections += caveats(fit, uncertainty if full or fit.motion else _without_noise(uncertainty))
    return "\n\n".join(section for section in sections if section)


def _without_noise(uncertainty: Uncertainty | str) -> Uncertainty | str:
    """Nothing need be said of numbers that are not shown."""
    if isinstance(uncertainty, str):
        return uncertainty
    errors = {name: x for name, x in uncertainty.errors.items() if name not in _OF_NOISE}
    if isinstance(uncertainty, Widened) and any(uncertainty.wider[name].any() for name in errors):
        return replace(uncertainty, errors=errors, wider={name: uncertainty.wider[name] for name in errors})
    return Uncertainty(uncertainty.model, errors)


def _method(fit: "Fit") -> str:
    noise = {"gaussian": "Gaussian noise", "poisson": "Poisson counts"}.get(
        fit.model.likelihood, f"Student-t noise with {fit.model.degrees_of_freedom:g} degrees of freedom"
    )
    shared = ", ".join(fit.shared) or "nothing"
    return f"\n{fit.method} method, {noise}\nshared by all modes: {shared}{_added(fit)}"


def _added(fit: "Fit") -> str:
    """What the model has beyond the published one."""
    model, parts = fit.model, []
    if model.n_lags:
        parts.append(f"{counted(model.n_lags, 'lag')}, for {levels.the_filter(fit)}")
    if model.wander.any():
        parts.append("slow noise")
    if model.spreads.any():
        parts.append("a level for each stay")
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


def _modes(fit: "Fit", numbers: Numbers, hidden: bool) -> str:
    """If modes are `hidden` within levels, the free energies stand with those."""
    model, (energy_head, *energies) = fit.model, levels.free_energies(fit)
    plain = levels.is_stepped(fit) or not np.array_equal(model.levels, model.set_points)
    heads, *heights = levels.heights(fit, numbers, "level" if plain else "set point")
    dwell_heads, *dwells = numbers.dwell_times(fit.time_unit)
    energetic, occupancies = not (hidden or fit.bleaching), more.occupancies(fit, numbers)
    rows = [["mode", *heads, "occupancy", *dwell_heads, *energy_head * energetic]]
    for i, name in enumerate(fit.scheme.names):
        rows.append([name, *heights[i], occupancies[i], *dwells[i]])
        rows[-1] += energies[fit._kinetics.level_of_mode[i]] if energetic else []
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
    if n > MOST_SHOWN_AXES:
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
    if model.likelihood != "poisson" and m <= MOST_SHOWN_AXES:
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
    for mode in np.flatnonzero(model.spreads.any(axis=1)).tolist():
        label = with_unit(f"relaxation of a stay's level, mode {fit.scheme.names[mode]}", rate)
        add(label, [[numbers.value("spread_relaxation", mode)]])
    width = max(map(len, rows))
    return table([row + [""] * (width - len(row)) for row in rows])
