"""The parts of a summary that lead it: levels, their components, and the noise about them."""

from typing import TYPE_CHECKING, Any

import numpy as np

from switchsde._base.checks import Floats
from switchsde._data.units import readable
from switchsde._models import stationary
from switchsde._models.kinetics import Kinetics, shut_level
from switchsde._models.lags import corners, recorded_noise
from switchsde._models.model import Model
from switchsde._models.parameters import LAW, PER_MODE, PER_PAIR
from switchsde._results.text import Numbers, between, digits_of, table, with_unit
from switchsde._signal.hum import seconds_in

if TYPE_CHECKING:
    from switchsde._results.result import Fit

MOST_SHOWN_AXES = 4
# In samples. A state that relaxes within this time only rounds the steps and colours the noise.
_QUICK = 3.0
# Levels whose noise differs by less than this factor are given one number.
_SAME_NOISE = 1.1
_AMPERES = {"fA": 1e-15, "pA": 1e-12, "nA": 1e-9, "µA": 1e-6, "uA": 1e-6, "A": 1.0}
_VOLTS = {"mV": 1e-3, "V": 1.0}


def is_stepped(fit: "Fit") -> bool:
    """Whether the state's dynamics only describe the instrument."""
    model = fit.model
    if model.motion or model.n_dimensions != model.n_channels:
        return False
    return bool(
        model.n_lags or np.linalg.eigvals(model.relaxation).real.min() * fit._sampling.gap * _QUICK > 1
    )


def is_at_equilibrium(fit: "Fit") -> bool:
    """Whether the occupancies of its kinetics say anything of the data."""
    count = len(fit._kinetics.level_of_mode)
    return bool(stationary.reachable(fit.model.rates[:count, :count]).all())


def cell(row: Any, name: str, size: float = 1.0) -> str:
    return Numbers.text(
        row[name] / size + 0.0, float(np.nan_to_num(row[f"{name}_error"], posinf=np.inf)) / size
    )


def free_energies(fit: "Fit") -> list[list[str]]:
    """A column of a table of levels with its heading, or an empty one where they would mean nothing."""
    levels = fit._kinetics.levels
    if len(levels) < 2 or fit.scheme._copies or not is_at_equilibrium(fit):
        return [[]] * (len(levels) + 1)
    return [["free energy (kT)"], *([cell(row, "free_energy")] for row in levels)]


def heights(fit: "Fit", numbers: Numbers, kind: str) -> list[list[str]]:
    """Columns of a table of modes, with their headings: each channel's level, called `kind`, and spread."""
    model, shown = fit.model, range(0 if fit.motion else min(fit.model.n_channels, MOST_SHOWN_AXES))
    direct = np.array_equal(model.level_spreads, model.spreads)
    columns = [(kind, "levels", c) for c in shown]
    columns += [("spread", "spreads" if direct else "level_spreads", c) for c in shown if model.spreads.any()]
    heads = [
        with_unit(x if len(shown) == 1 else f"{x} of {fit.channels[c]}", fit.units[c]) for x, _, c in columns
    ]
    return [heads, *([numbers.value(name, i, c) for _, name, c in columns] for i in range(model.n_modes))]


def of_levels(fit: "Fit", numbers: Numbers) -> str:
    kinetics, (value_heads, *values) = fit._kinetics, heights(fit, numbers, "value")
    (unit, size), (energy_head, *energies) = (
        readable(fit.time_unit, kinetics.levels.dwell_time),
        free_energies(fit),
    )
    intervals, settled = _intervals(kinetics, "dwell_time", size), is_at_equilibrium(fit)
    rows = [["level", "modes", *value_heads, *["occupancy"] * settled, with_unit("dwell time", unit)]]
    rows[0] += ["95% interval" * any(intervals), *energy_head]
    for level, row in enumerate(kinetics.levels):
        modes = np.flatnonzero(kinetics.level_of_mode == level)
        rows.append([str(level), ", ".join(fit.scheme.names[i] for i in modes), *values[modes[0]]])
        rows[-1] += [*[cell(row, "occupancy")] * settled, cell(row, "dwell_time", size), intervals[level]]
        rows[-1] += energies[level]
    return table(rows)


def of_components(fit: "Fit") -> str:
    kinetics = fit._kinetics
    unit, size = readable(fit.time_unit, kinetics.levels.dwell_time)
    intervals = _intervals(kinetics, "time_constant", size)
    rows = [["level", with_unit("time constant", unit), "95% interval" * any(intervals), "area", ""]]
    for row, interval in zip(kinetics.components, intervals, strict=True):
        marks = ["brief"] * bool(row.brief) + ["not exponential"] * (not row.exponential)
        rows.append(
            [str(row.level), cell(row, "time_constant", size), interval, cell(row, "area"), ", ".join(marks)]
        )
    rows[0][-1] = "note" * any(row[-1] for row in rows)
    return table(rows)


def remarks(fit: "Fit", *, components: bool) -> str:
    """What follows from the levels, and what limits them. `components` says whether those are in a table."""
    kinetics, lines = fit._kinetics, []
    levels = kinetics.levels
    if len(fit.units) == 1 < len(levels) and fit.units[0] in _AMPERES and not fit.scheme._copies:
        shut = shut_level(kinetics)
        if is_at_equilibrium(fit):
            share = {"p": 1 - levels.occupancy[shut], "p_error": levels.occupancy_error[shut]}
            step = 10 ** np.floor(np.log10(np.ptp(levels.value) or 1) - 1)
            value = f"{round(levels.value[shut] / step) * step + 0.0:.3g} {fit.units[0]}"
            lines.append(f"open probability, if the level at {value} is shut: {cell(share, 'p')}")
    if fit.model.spreads.any():
        lines.append("Each stay has a level of its own. The spread is the standard deviation of those.")
    for row in kinetics.conductances:
        volts = next(
            (
                unit
                for name in kinetics.conditions
                if (unit := fit._sampling.condition_units.get(name)) in _VOLTS
            ),
            "",
        )
        size, unit = 1.0, f"{fit.units[0] or 'signal'} per {volts or 'unit of voltage'}"
        if volts and fit.units[0] in _AMPERES:
            size, unit = 1e-12 * _VOLTS[volts] / _AMPERES[fit.units[0]], "pS"
        name = f"level {row.level}" if components else _mode_at(fit, row.level)
        reversal = f"{cell(row, 'reversal_potential')} {volts}".rstrip()
        lines.append(
            f"conductance of {name}: {cell(row, 'conductance', size)} {unit}, reversing at {reversal}"
        )
    if len(brief := np.unique(kinetics.components.level[kinetics.components.brief])):
        names = ", ".join(_mode_at(fit, level) for level in brief)
        whose = "A brief component" if components else f"The dwell time of {names}"
        resolution = f"{digits_of(kinetics.resolution, 2)} {fit.time_unit or ''}".rstrip()
        lines.append(
            f"{whose} is near the time resolution of {resolution}: many such stays are inferred, not seen."
        )
    return "\n".join(lines)


def of_links(fit: "Fit") -> str:
    kinetics = fit.single.kinetics(**fit._kinetics.conditions) if fit.scheme._copies else fit._kinetics
    rates, scheme = kinetics.rates, fit.scheme._single
    if not rates.ambiguous.any():
        return ""
    sure = ", ".join(scheme._label(row.source, row.target) for row in rates[~rates.ambiguous])
    return (
        f"These rates{f', but for {sure},' if sure else ''} hold only if the modes are linked as here.\n"
        "Other links can fit as well, and would give the same time constants and areas."
    )


def of_noise(fit: "Fit") -> str:
    """One line: its size as recorded, and the filter's corner."""
    model, kinetics = fit.model, fit._kinetics
    if model.likelihood == "poisson":
        return "noise: that of counting"
    firsts = np.unique(kinetics.level_of_mode, return_index=True)[1]
    sizes = np.array([_deviations(model, mode, fit._sampling.gap) for mode in firsts.tolist()])
    parts = []
    for c, own in enumerate(sizes.T[:MOST_SHOWN_AXES]):
        shown = own if own.max() > _SAME_NOISE * own.min() else [np.sqrt(np.mean(own**2))]
        text = f"{', '.join(digits_of(x, 2) for x in shown)} {fit.units[c] or ''}".rstrip()
        parts.append(
            text + " by rising level" * (len(shown) > 1) + f" in {fit.channels[c]}" * (sizes.shape[1] > 1)
        )
    kind = "standard deviation" if model.likelihood == "gaussian" else "scale of Student's t"
    known = ", beyond the errors given" * fit._sampling.has_errors
    return f"noise ({kind}{known}): {'; '.join(parts)}" + (
        f", through {the_filter(fit)}" if model.n_lags else ""
    )


def the_filter(fit: "Fit") -> str:
    cycles, seconds = (
        corners(fit.model, fit.model.lag_spacing or 1)[:MOST_SHOWN_AXES],
        seconds_in(fit.time_unit),
    )
    if not np.isfinite(cycles).all():
        return "a filter with a corner too high to see"
    unit = (
        "Hz"
        if seconds and fit.time_unit
        else f"cycles per {(fit.time_unit or 'unit of time').removesuffix('s')}"
    )
    return f"a filter with a corner at {', '.join(digits_of(x / (seconds or 1), 3) for x in cycles)} {unit}"


def _deviations(model: Model, mode: int, gap: float) -> Floats:
    """(channels,): of the samples during a stay in one mode."""
    fields = {name: x for name, x in model.__getstate__().items() if name not in LAW}
    fields |= {name: fields[name][[mode]] for name in PER_MODE if name in fields}
    alone = Model(**fields | {name: 0 * fields[name][:1, :1] for name in PER_PAIR})
    slow = model.observation_matrix @ model.wander[mode]
    return np.asarray(np.sqrt(recorded_noise(alone, model.lag_spacing or gap) + slow**2))


def _mode_at(fit: "Fit", level: int) -> str:
    return f"mode {fit.scheme.names[int((fit._kinetics.level_of_mode == level).argmax())]}"


def _intervals(kinetics: Kinetics, name: str, size: float) -> list[str]:
    pairs = zip(*kinetics.intervals()[name], strict=True)
    return [between(low / size, high / size) if low < high < np.inf else "" for low, high in pairs]
