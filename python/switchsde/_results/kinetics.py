"""The errors of a fit's kinetics, by the delta method."""

import numpy as np

from switchsde._models.kinetics import Arrays, Levels
from switchsde._models.uncertainty import Uncertainty
from switchsde._results.joint import Joint, Moves
from switchsde._results.spread import Spread, Widened

# A slope is taken over this share of a standard error.
_NUDGE = 1e-4
# A quantity is undetermined if what the data leave open changes it by this share, as for a fit's own errors.
_LOOSE = 0.7
# These may well be near 0, so no share of them means anything.
_SIGNED = ("value", "reversal_potential")


def with_errors(
    levels: Levels, joint: Joint | None, shown: Uncertainty, spread: Spread | None
) -> tuple[Arrays, Arrays]:
    """Returns the errors, and their degrees of freedom. Robust ones stand where a summary shows them."""
    centre = levels.quantities(levels.parameters)
    errors = {name: np.full(x.shape, np.nan) for name, x in centre.items()}
    freedom = {name: np.full(x.shape, np.inf) for name, x in centre.items()}
    if joint:
        errors, loose = _carried(levels, joint.curvature), _carried(levels, joint.loose)
        for name, robust in _carried(levels, joint.robust).items() if joint.robust and spread else ():
            assert spread is not None
            wider = robust > spread.mark * errors[name]
            errors[name][wider], freedom[name][wider] = robust[wider], spread.freedom
        for name in set(centre) - set(_SIGNED):
            size = 1.0 if name == "free_energy" else np.abs(centre[name])
            errors[name][loose[name] > _LOOSE * size] = np.inf

    # What the model has as an attribute keeps that attribute's error, which also knows of rates at 0.
    model, firsts = levels.model, levels.firsts
    stated = np.array_equal([*levels.at.values()], model.condition_values)
    alone = (np.bincount(levels.of_mode) == 1) & (len(levels.of_mode) == model.n_modes)
    of_components = np.repeat(np.arange(len(firsts)), levels.component_counts)
    for name, attribute, index, same in (
        ("value", "levels", (firsts, 0) if model.n_channels == 1 else firsts, np.True_),
        ("rate", "rates", levels.edges, np.True_),
        ("occupancy", "stationary_probs", firsts, alone),
        ("dwell_time", "dwell_times", firsts, alone),
        ("time_constant", "dwell_times", firsts[of_components], alone[of_components]),
    ):
        own = shown.errors[attribute][index]
        taken = same & (stated | np.isinf(own))
        errors[name] = np.where(taken, own, errors[name])
        if isinstance(shown, Widened):
            robust = np.where(shown.wider[attribute][index], shown.spread.freedom, np.inf)
            freedom[name] = np.where(taken, robust, freedom[name])
    errors["area"][levels.component_counts[of_components] == 1] = 0
    return errors, freedom


def _carried(levels: Levels, moves: Moves) -> Arrays:
    p = levels.parameters
    here = levels.quantities(p)
    squares = {name: np.zeros(x.shape) for name, x in here.items()}
    for source in range(moves["rates"].shape[-1]):
        step = {name: _NUDGE * x[..., source] for name, x in moves.items()}
        # A rate that is all but 0 must not pass it.
        step["rates"] = step["rates"].clip(-np.abs(p["rates"]) / 2, np.abs(p["rates"]) / 2)
        ahead = levels.quantities(p | {k: p[k] + x for k, x in step.items()})
        for name, total in squares.items():
            finite = np.isfinite(ahead[name]) & np.isfinite(here[name])
            total[finite] += (ahead[name][finite] - here[name][finite]) ** 2
    return {name: np.sqrt(total) / _NUDGE for name, total in squares.items()}
