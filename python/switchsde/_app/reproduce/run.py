"""Runs the experiments, and writes a figure and a table for each."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from switchsde._app.export.folder import check_free, figure_file, write_text
from switchsde._app.export.results import collected
from switchsde._app.reproduce import table
from switchsde._app.reproduce.experiments import EXPERIMENTS
from switchsde._base.errors import InputError
from switchsde._data.recording import Recording
from switchsde._fitting.fit import fit
from switchsde._results.result import Fit
from switchsde._simulation.scenarios import SCENARIOS, Scenario
from switchsde._simulation.simulate import Simulation

REAL = "ion-channel-real"
_MOST_REAL_SAMPLES = 4000


def reproduce(
    names: Sequence[str],
    out: Path,
    *,
    real: Recording | None = None,
    real_modes: int = 2,
    seed: int = 0,
    overwrite: bool = False,
    **options: Any,
) -> Iterator[str]:
    """Writes NAME.png and NAME.md, and yields each table's text. Other options go to `fit`.

    Args:
        real: a recording to fit beside the simulated ion channel.
    """
    for name in names:
        if name not in EXPERIMENTS:
            raise InputError(f"no experiment is called {name!r}; they are {', '.join(EXPERIMENTS)}")
    if real is not None and "ion-channel" not in names:
        raise InputError("a real recording goes with the ion-channel experiment; ask for that one too")
    if real is not None and real.n_channels != 1:
        raise InputError(f"the real recording has {real.n_channels} channels; choose one with --columns")
    stems = [*names, REAL] if real is not None else names
    check_free([out / f"{stem}.{kind}" for stem in stems for kind in ("md", "png")], overwrite=overwrite)

    for name in dict.fromkeys(names):
        scenario, experiment = SCENARIOS[name], EXPERIMENTS[name]
        run = scenario.run(seed, experiment.samples)
        labels: dict[str, Any] = {"units": experiment.units, "time_unit": experiment.time_unit}
        run = replace(run, recording=Recording(run.recording.values, run.recording.times, **labels))
        fits = _both(run.recording, scenario.modes, **scenario.options, **options)
        yield _write(out, name, experiment.note, fits, experiment.shown, (scenario, run))
        if name == "ion-channel" and real is not None:
            fits = _both(real[:_MOST_REAL_SAMPLES], real_modes, **options)
            yield _write(
                out,
                REAL,
                "The start of a real recording, whose truth is not known.",
                fits,
                _MOST_REAL_SAMPLES,
                None,
            )


def _both(recording: Recording, modes: int, **options: Any) -> dict[str, Fit]:
    """The mixture starts from the coupled fit, as it does by default. Warnings stay in the fits."""
    with collected():
        coupled = fit(recording, modes, **options)
        return {
            "mixture": fit(recording, method="mixture", start=coupled.model, **options),
            "coupled": coupled,
        }


def _write(
    out: Path,
    name: str,
    note: str,
    fits: dict[str, Fit],
    shown: int,
    truth: tuple[Scenario, Simulation] | None,
) -> str:
    from switchsde._app.reproduce.figure import draw

    columns = {"truth": table.of_truth(truth[0]), "paper": EXPERIMENTS[name].paper} if truth else {}
    columns |= {method: table.of_fit(one, truth[1] if truth else None) for method, one in fits.items()}
    doubts = [f"Warning ({method}): {doubt}" for method, one in fits.items() for doubt in one.warnings]
    count = f"{fits['coupled'].n_samples:,} samples. The mixture's objective is no bound."
    text = "\n\n".join([f"## {name}", f"{note} {count}", table.markdown(columns), *doubts])
    # Only once there is a new figure does the old one go.
    with figure_file(out / f"{name}.png") as figure:
        draw(figure, f"{name} (simulated)" if truth else name, fits, shown, truth)
        (out / f"{name}.png").unlink(missing_ok=True)
    write_text(out / f"{name}.md", text, overwrite=True)
    return text
