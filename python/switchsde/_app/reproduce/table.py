"""The truth, the paper's values and both fits, side by side in Markdown."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from switchsde._models.model import Model
from switchsde._results.result import Fit
from switchsde._simulation.scenarios import Scenario, accuracy
from switchsde._simulation.simulate import Simulation

Column = dict[str, Any]
"""Quantities by name, each with one entry, or one for each mode."""


def of_model(model: Model) -> Column:
    return {
        "set point": model.set_points,
        "relaxation": model.relaxation,
        "diffusion": model.diffusion,
        "exit rate": np.abs(np.diag(model.rates)),
        "noise variance": [model.noise_cov],
    }


def of_truth(scenario: Scenario) -> Column:
    if isinstance(scenario.model, Model):
        return of_model(scenario.model)
    return {"set point": scenario.set_points, "noise variance": [scenario.model.noise_cov]}


def of_fit(fit: Fit, run: Simulation | None) -> Column:
    column = of_model(fit.model)
    if run is not None:
        column["modes right"] = [f"{accuracy(run.modes, fit.posteriors[0].modes):.1%}"]
    return column | {"log-likelihood": [f"{fit.log_likelihood:.1f}"], "objective": [f"{fit.objective:.1f}"]}


def markdown(columns: Mapping[str, Column]) -> str:
    """The last column decides the rows. A quantity that no column varies by mode gets one."""
    rows = [["", *columns]]
    for name, last in list(columns.values())[-1].items():
        cells = [[_text(x) for x in column.get(name, [""] * len(last))] for column in columns.values()]
        lines = [list(line) for line in zip(*cells, strict=True)]
        if all(line == lines[0] for line in lines):
            rows.append([name, *lines[0]])
        else:
            rows += [[f"{name} {mode}", *line] for mode, line in enumerate(lines)]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    rows.insert(1, ["-" * width for width in widths])
    return "\n".join(f"| {' | '.join(map(str.ljust, row, widths))} |" for row in rows)


def _text(value: Any) -> str:
    """A matrix's rows are parted by semicolons. Its small entries get no more decimals than its largest."""
    if isinstance(value, str):
        return value
    matrix = np.atleast_2d(value)
    decimals = 2 - int(np.floor(np.log10(np.abs(matrix).max() or 1)))
    return "; ".join(", ".join(f"{round(x, decimals) + 0.0:g}" for x in row) for row in matrix.tolist())
