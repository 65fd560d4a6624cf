"""Kinetics and bursts, as plain data and as tables."""

from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any, BinaryIO, NamedTuple

import numpy as np

from switchsde._app.export.csv import heading, write_numbers, write_rows
from switchsde._base.errors import InputError
from switchsde._infer.posterior import Posterior
from switchsde._models.kinetics import TABLES, Kinetics, Records, shut_level


def described(kinetics: Kinetics) -> dict[str, Any]:
    """A list of dictionaries for each table. Each number has its 95% interval too."""
    found: dict[str, Any] = {
        name: getattr(kinetics, name) for name in ("conditions", "resolution", "level_of_mode")
    }
    intervals = kinetics.intervals()
    for kind, names in TABLES.items():
        table = getattr(kinetics, kind)
        columns = {name: table[name] for name in table.dtype.names}
        columns |= {f"{name}_interval": np.stack(intervals[name], axis=-1) for name in names}
        found[kind] = [{name: x[row] for name, x in columns.items()} for row in range(len(table))]
    return found


class Estimate(NamedTuple):
    """A number that is not finite is None."""

    name: str
    value: float | None
    error: float | None
    interval: Sequence[float | None]
    note: str = ""


def estimates(document: dict[str, Any]) -> Iterator[Estimate]:
    """What a fit's document says of its levels, under names that do not depend on its modes."""
    kinetics, channels = document["kinetics"], len(document["channels"])

    def of(row: dict[str, Any], field: str, whose: str, note: str = "") -> Estimate:
        name = f"{field.replace('_', ' ')} {whose}"
        return Estimate(name, row[field], row[f"{field}_error"], row[f"{field}_interval"], note)

    for level, row in enumerate(kinetics["levels"]):
        if channels == 1 and not document["motion"]:
            yield of(row, "value", f"of level {level}")
            if np.any(document["spreads"]) and document["spreads"] == document["level_spreads"]:
                mode = kinetics["level_of_mode"].index(level)
                yield _of_model(document, f"spread of level {level}", "spreads", mode, 0)
        yield from (of(row, field, f"of level {level}") for field in TABLES["levels"][1:])
        for number, own in enumerate((one for one in kinetics["components"] if one["level"] == level), 1):
            notes = ["near the time resolution"] * own["brief"] + ["not exponential"] * (
                not own["exponential"]
            )
            whose = f"{number} of level {level}"
            yield from (of(own, field, whose, "; ".join(notes)) for field in TABLES["components"])
    for row in kinetics["conductances"]:
        yield from (of(row, field, f"of level {row['level']}") for field in TABLES["conductances"])


def laws(document: dict[str, Any]) -> Iterator[Estimate]:
    """The k and q of each rate ``k · c · exp(q · v)``, if the model depends on conditions."""
    names, of = document["mode_names"], partial(_of_model, document)
    for row in document["kinetics"]["rates"] if document.get("conditions") else ():
        i, j = row["source"], row["target"]
        yield of(f"rate constant {names[i]} -> {names[j]}", "rate_constants", i, j)
        for c, condition in enumerate(document["conditions"]):
            if document["rate_slopes"][i][j][c]:
                yield of(f"slope of log rate {names[i]} -> {names[j]} in {condition}", "rate_slopes", i, j, c)


def _of_model(document: dict[str, Any], name: str, key: str, *index: int) -> Estimate:
    errors, intervals = document["errors"], document["intervals"]
    ends = [entry(x, index) for x in intervals[key]] if intervals else [None, None]
    return Estimate(name, entry(document[key], index), errors and entry(errors[key], index), ends)


def entry(nested: Any, index: tuple[int, ...]) -> Any:
    return entry(nested[index[0]], index[1:]) if index else nested


def write_kinetics(file: BinaryIO, document: dict[str, Any]) -> None:
    names, kinetics = document["mode_names"], document["kinetics"]
    rows = [Estimate(f"at {name}", x, None, [None, None]) for name, x in kinetics["conditions"].items()]
    rows += estimates(document)
    for row in kinetics["rates"]:
        name, note = f"rate {names[row['source']]} -> {names[row['target']]}", "depends on the links"
        rows.append(
            Estimate(name, row["rate"], row["rate_error"], row["rate_interval"], note * row["ambiguous"])
        )
    heads = ["quantity", "value", "error", "low (95%)", "high (95%)", "note"]
    write_rows(file, [heads, *([*one[:3], *one.interval, one.note] for one in (*rows, *laws(document)))])


class Bursts(NamedTuple):
    """Those of one recording, with the level nearest 0 as shut."""

    recording: int
    shut: int
    critical: float
    table: Records


def bursts_of(posteriors: Sequence[Posterior]) -> Iterator[Bursts]:
    """For signals of one channel, whose gaps are of more than one kind."""
    for index, posterior in enumerate(posteriors):
        if posterior.model.n_channels > 1 or posterior.model.motion:
            return
        shut = shut_level(posterior._kinetics)
        try:
            critical = posterior._kinetics.critical_time(shut)
        except InputError:
            return
        yield Bursts(index, shut, critical, posterior.bursts(shut, critical))


def burst_means(found: Sequence[Bursts]) -> dict[str, Any] | None:
    """Over the bursts that are not censored."""
    if not found:
        return None
    whole = np.concatenate([one.table[~one.table.censored] for one in found])
    means = {
        "count": len(whole),
        "shut": found[0].shut,
        "critical_time": np.median([x.critical for x in found]),
    }
    for name in "duration", "openings", "open_probability":
        means[name] = whole[name].mean() if len(whole) else None
        means[f"{name}_error"] = whole[name].std(ddof=1) / len(whole) ** 0.5 if len(whole) > 1 else None
    return means


def write_bursts(file: BinaryIO, found: Sequence[Bursts], unit: str | None) -> None:
    heads = ["recording", heading("start", unit), heading("duration", unit), "openings", "open probability"]
    write_rows(file, [[*heads, "censored", "shut level", heading("critical time", unit)]])
    formats = "%d", "%.15g", "%.10g", "%d", "%.5f", "%d", "%d", "%.6g"
    for index, shut, critical, table in found:
        values: tuple[Any, ...] = index, *(table[name] for name in table.dtype.names or ()), shut, critical
        write_numbers(
            file, [(np.broadcast_to(x, len(table)), f) for x, f in zip(values, formats, strict=True)]
        )
