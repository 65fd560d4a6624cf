"""The summary table of a batch."""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any, BinaryIO

from switchsde._app.batch.job import Job, Outcome
from switchsde._app.export.csv import write_rows
from switchsde._app.export.kinetics import entry, estimates, laws
from switchsde._results.summary import table

Row = dict[str, Any]
_LAST = ("severity", "findings", "warnings", "error", "folder")


@dataclass(frozen=True, eq=False, repr=False)
class Batch:
    """What became of each file.

    Attributes:
        table: the rows of `summary.csv` as dictionaries, in the order of the files. A row's `folder` is
            inside `out`, and a cell with no value is None.
        reused: how many results an earlier run had left.
    """

    out: Path
    table: list[Row]
    reused: int

    @property
    def failed(self) -> dict[str, str]:
        """The reason, by file."""
        return {row["file"]: row["error"] for row in self.table if row["status"] == "failed"}

    def summary(self) -> str:
        rows = [["file", "status", "samples", "folder"]]
        for row in self.table:
            doubt = ", with warnings" + " that are serious" * (row["severity"] == "serious")
            doubt = ", not converged" if row.get("converged") is False else doubt
            status = row["status"] + (doubt if row["warnings"] else "")
            rows.append(
                [row["file"], status, f"{row['samples']:,}" if row["samples"] else "", row["folder"] or ""]
            )
        return f"{table(rows)}\n\n{self._counts()}; the table is {self.out / 'summary.csv'}"

    def __repr__(self) -> str:
        return f"<Batch: {self._counts()}>"

    def _counts(self) -> str:
        done = len(self.table) - len(self.failed)
        return f"{done} done ({self.reused} from an earlier run), {len(self.failed)} failed"


def tabulate(results: list[tuple[str, Job, Outcome]]) -> list[Row]:
    """Every row gets every column."""
    rows = [_row(*result) for result in results]
    fullest_first = sorted(rows, key=len, reverse=True)
    names = dict.fromkeys(name for row in fullest_first for name in row if name not in _LAST)
    return [{name: row.get(name) for name in (*names, *_LAST)} for row in rows]


def write_table(file: BinaryIO, rows: list[Row]) -> None:
    write_rows(file, [rows[0], *(row.values() for row in rows)])


def _row(name: str, job: Job, found: Outcome) -> Row:
    if isinstance(found, str):
        return {"file": name, "status": "failed", "samples": None, "error": found}
    row = {"file": name, "status": "done", "samples": found["n_samples"]}
    row |= {"recordings": len(found["recordings"]), "time_unit": found["time_unit"]}
    row |= {"unit": " ".join(dict.fromkeys(filter(None, found["units"]))) or None}
    row |= {key: found[key] for key in ("converged", "log_likelihood", "bic") if key in found}
    if "stays" in found:
        for key in "occupancy", "stays":
            row |= {f"{key} {mode}": x for mode, x in zip(found["mode_names"], found[key], strict=True)}
    else:
        for heading, key, index in _estimates(found):
            row[heading] = entry(found[key], index)
            row[f"{heading} error"] = found["errors"] and entry(found["errors"][key], index)
    # A result that an earlier release left has neither kinetics nor bursts.
    if "kinetics" in found:
        row |= {f"at {name}": x for name, x in found["kinetics"]["conditions"].items()}
        for one in *estimates(found), *laws(found):
            row |= {one.name: one.value, f"{one.name} error": one.error}
            row |= {f"{one.name} note": one.note} if one.note else {}
        if any(one["ambiguous"] for one in found["kinetics"]["rates"]):
            row["rates note"] = "they depend on the links"
    for name, value in (found.get("bursts") or {}).items():
        row[f"burst {name.replace('_', ' ')}"] = value
    if findings := found.get("findings"):
        row["severity"] = "serious" if any(one["severity"] == "serious" for one in findings) else "note"
        row["findings"] = " ".join(dict.fromkeys(one["kind"] for one in findings))
    return row | {"warnings": " ".join(found["warnings"]) or None, "folder": job.folder.name}


def _estimates(found: dict[str, Any]) -> Iterator[tuple[str, str, tuple[int, ...]]]:
    """The heading of each fitted number, and its place in the document."""
    modes, channels = list(enumerate(found["mode_names"])), len(found["channels"])
    yield from ((f"rate {a} -> {b}", "rates", (i, j)) for i, a in modes for j, b in modes if i != j)
    yield from ((f"dwell time {a}", "dwell_times", (i,)) for i, a in modes)
    yield from ((f"occupancy {a}", "stationary_probs", (i,)) for i, a in modes)
    for c in range(channels):
        yield from ((f"level {a}" + f" channel {c}" * (channels > 1), "levels", (i, c)) for i, a in modes)
