"""The parts of a summary that only some fits have: tracks, conditions, copies and dyes."""

from typing import TYPE_CHECKING

import numpy as np

from switchsde._models import stationary
from switchsde._models.model import initial_law
from switchsde._results.text import Numbers, digits_of, per_time, table, with_unit

if TYPE_CHECKING:
    from switchsde._results.result import Fit

# Occupancies over a recording are averaged over this many times.
_TIMES = 200
# A class's error whose logarithm is less sure than this is shown as undetermined.
_UNKNOWN_SPREAD = 0.5


def of_setting(fit: "Fit") -> str:
    model, lines = fit.model, []
    if fit.motion:
        lines.append(f"motion: {fit.motion}, alike in every direction")
    if any(one._projection for one in fit.recordings):
        lines[-1] += "; degrees were projected to kilometres"
    if fit.focal_depth:
        depth = f"{fit.focal_depth:g} {fit.units[0] or ''}".rstrip()
        lines.append(f"focal depth: {depth}; the rates and occupancies are of all molecules, in focus or not")
        lines.append("The focus may still leave the rates about 5% low, which their errors do not include.")
    if exposures := sorted({one.exposure for one in fit.recordings if one.exposure}):
        lines.append(f"exposure: {', '.join(f'{x:g}' for x in exposures[:4])} {fit.time_unit or ''}".rstrip())
    if model.conditions:
        pairs = zip(model.conditions, model.condition_values, strict=True)
        stated = (
            f"{name} = {value:.4g} {fit._sampling.condition_units.get(name) or ''}".rstrip()
            for name, value in pairs
        )
        lines.append(f"levels, dwell times and rates are given at {', '.join(stated)}")
    return "".join(f"\n{line}" for line in lines)


def occupancies(fit: "Fit", numbers: Numbers) -> list[str]:
    """If a mode can be left for good, the long run says nothing: they are shares of the recorded time."""
    from scipy.linalg import expm

    model = fit.model
    if stationary.reachable(model.rates).all() or not fit.recordings:
        return [numbers.value("stationary_probs", i) for i in range(model.n_modes)]
    durations = np.array([one.duration for one in fit.recordings])
    times = (np.arange(_TIMES) + 0.5) / _TIMES * durations.max()
    lasting = len(durations) - np.searchsorted(np.sort(durations), times)
    shares = lasting @ (initial_law(model).probs @ expm(times[:, None, None] * model.rates)) / lasting.sum()
    return [f"{share:.3f}" for share in shares]


def of_motion(fit: "Fit", numbers: Numbers) -> str:
    length, rate, velocity = fit.units[0], per_time(fit.time_unit), fit.motion == "velocity"
    speed, spread = (f"{length}{power}{rate[1:]}" if length and rate else None for power in ("", "²"))
    heads = [with_unit("speed", speed), with_unit("relaxation", rate)] * velocity
    dwell_heads, *dwells = numbers.dwell_times(fit.time_unit)
    heads += [with_unit("diffusion coefficient", spread), "occupancy", *dwell_heads]
    rows, shares = [["mode", *heads]], occupancies(fit, numbers)
    for i, name in enumerate(fit.scheme.names):
        own = [numbers.value("speeds", i), numbers.value("relaxation", i, -1, -1)] if velocity else []
        rows.append([name, *own, numbers.value("diffusion_coefficients", i), shares[i], *dwells[i]])
    return table(rows)


def of_location(fit: "Fit", numbers: Numbers) -> str:
    errors, rows = np.sqrt(np.diag(fit.model.noise_cov)), []
    known = ", beyond those given" * fit._sampling.has_errors
    for (name, size), spread in zip(fit.class_errors.items(), fit._class_spreads, strict=True):
        label = with_unit(f"error of a fix of class {name!r}{known}", fit.units[0])
        rows.append([label, numbers.text(size, size * spread if spread < _UNKNOWN_SPREAD else np.inf)])
    for c, axis in enumerate(fit.channels if np.ptp(errors) else [] if rows else ["each axis"]):
        spread = numbers.errors["noise_cov"][c, c] / (2 * errors[c]) if numbers.errors else 0.0
        label = with_unit(f"error of a fix on {axis}{known}", fit.units[0])
        rows.append([label, numbers.text(float(errors[c]), spread)])
    return table(rows)


def of_one_channel(fit: "Fit", numbers: Numbers) -> str:
    copies, one, single = fit.scheme._copies, fit.scheme._single, fit.single
    assert copies is not None
    # A switch that only one channel can make has that channel's rate.
    alone = {(i, j): (a, b) for a, b, i, j in copies.moves.tolist() if copies.counts[a, i] == 1}
    rows = [
        [
            f"switch of one of {copies.number}",
            with_unit("rate", per_time(fit.time_unit)),
            "95% interval" * bool(numbers.errors),
        ]
    ]
    for i, j in np.argwhere(one._open).tolist():
        rows.append(
            [one._label(i, j), numbers.value("rates", *alone[i, j]), numbers.interval("rates", *alone[i, j])]
        )
    shares = ", ".join(
        f"{name} {share:.3g}" for name, share in zip(one.names, single.stationary_probs, strict=True)
    )
    return f"{table(rows)}\none channel's occupancy: {shares}"


def of_conditions(fit: "Fit", numbers: Numbers) -> str:
    model, scheme, copies = fit.model, fit.scheme._single, fit.scheme._copies
    moves = copies.moves.tolist() if copies else []
    alone = {(i, j): (a, b) for a, b, i, j in moves if copies and copies.counts[a, i] == 1}
    units = [fit._sampling.condition_units.get(name) or name for name in model.conditions]
    rows = [["what depends", "coefficient", "value", "95% interval" * bool(numbers.errors)]]

    def add(what: str, label: str, name: str, *index: int) -> None:
        value = float(getattr(model, name)[index])
        # Far from the data, a rate is known only to a factor, which the interval gives and a ± cannot.
        far = name == "rate_constants" and numbers.errors and value / 2 < numbers.errors[name][index] < np.inf
        shown = digits_of(value, 2) if far else numbers.value(name, *index)
        rows.append([what, label, shown, numbers.interval(name, *index)])

    for edge, text in scheme._depends.texts()[0].items():
        own, powers = alone.get(edge, edge), scheme._depends.powers[edge]
        per = [*np.repeat(units, powers.astype(np.int64)), fit.time_unit or "time"]
        form = text.replace("exp(", "exp(q·").replace(" * ", "·")
        add(f"{scheme._label(*edge)} = k·{form}", f"k (per {' per '.join(per)})", "rate_constants", *own)
        for c in np.flatnonzero(scheme._depends.exponential[edge]).tolist():
            add("", f"q (per {units[c]})", "rate_slopes", *own, c)
    for mode, c in np.argwhere(fit.scheme._depends.linear).tolist():
        for axis in range(min(model.n_dimensions, model.n_channels)):
            slope = f"slope ({fit.units[axis] or 'signal'} per {units[c]})"
            add(f"level of {fit.scheme.names[mode]}", slope, "level_slopes", mode, axis, c)
    return table(rows) if model.conditions else ""


def of_recordings(fit: "Fit") -> str:
    lines = []
    if fit._readouts is not None:
        gains, noise, offsets = fit._readouts[:, 0], np.sqrt(fit._readouts[:, 1]), fit._readouts[:, 2:]
        own = {"offset": offsets, "gain": gains, "noise": noise}
        ranges = (f"{name} {own[name].min():.3g} to {own[name].max():.3g}" for name in fit.per_recording)
        lines.append(f"of each recording's own: {', '.join(ranges)}")
    if fit.bleaching:
        pairs = zip(fit.scheme.names, fit.efficiencies, strict=False)
        lines.append("efficiency: " + ", ".join(f"{digits_of(value, 3)} in {name}" for name, value in pairs))
        live = len(fit.efficiencies)
        shares = stationary.mode_law(stationary.generator(fit.model.rates[:live, :live]))
        lines.append("occupancy while live: " + ", ".join(f"{share:.3f}" for share in shares))
        if (rate := fit.model.rates[0, live + 1 :].sum()) > 0:
            lines.append(f"mean time to bleaching: {digits_of(1 / rate, 3)} {fit.time_unit or ''}".rstrip())
    return "\n".join(lines)
