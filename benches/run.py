"""Measures speed, memory and accuracy. With no part named, it runs them all."""

import argparse
import itertools
import json
from pathlib import Path

import numpy as np
import psutil

import amplifiers
import bank
import blockades
import comparison
import errors
import measure
import mechanisms
import movement
import protocols
import real
import recovery
import speed
import sweeps
import trust

PARTS = {
    part.__name__.replace("_", "-"): part
    for part in [
        *(comparison.scenarios, comparison.recordings, real.real, sweeps.sweep, sweeps.mixture, sweeps.sizes),
        *(
            amplifiers.amplifiers,
            amplifiers.brief_shut,
            amplifiers.patches,
            blockades.depths,
            blockades.spread_bias,
        ),
        *(movement.collars, movement.gaits, movement.particles, movement.fishers, movement.against_exact),
        *(movement.focus, movement.rotors, movement.beside_saspt, movement.beside_extrack),
        *(
            protocols.receptor,
            protocols.voltage_steps,
            protocols.copies,
            protocols.uncut,
            protocols.own_readouts,
        ),
        *(
            speed.fits,
            speed.lags,
            speed.against_other,
            speed.mocap,
            bank.peaks,
            speed.threads,
            speed.samples,
            speed.disk,
        ),
        *(recovery.seeds, recovery.experiments, recovery.selection, recovery.channels),
        *(recovery.second_closed, errors.coverage, errors.scheme, errors.bias, errors.subsets),
        *(trust.broken, trust.advice, trust.false_alarms, trust.varied, trust.hidden, errors.corrected),
        *(mechanisms.automatic, mechanisms.occupancies, mechanisms.automatic_cost, mechanisms.missed_events),
    ]
}


def cell(value):
    if isinstance(value, list | np.ndarray):
        return ", ".join(map(cell, np.ravel(value).tolist()))
    if isinstance(value, float):
        return f"{value:,.0f}" if abs(value) >= 1000 else f"{value:.4g}"
    return "" if value is None else f"{value:,}" if isinstance(value, int) else str(value)


def tables(rows):
    """In Markdown, one for each run of rows with the same columns."""
    for names, alike in itertools.groupby(rows, key=list):
        lines = [names, ["---"] * len(names), *([cell(value) for value in row.values()] for row in alike)]
        widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
        yield "\n".join(f"| {' | '.join(map(str.ljust, line, widths))} |" for line in lines)


def measured(part, quick):
    before = psutil.getloadavg()[0]
    try:
        rows, _, seconds = measure.timed(list, part(quick))
    except measure.Skipped as reason:
        rows, seconds = [{"skipped": str(reason)}], 0
    return {
        "rows": rows,
        "seconds": round(seconds),
        "load": [round(before, 1), round(psutil.getloadavg()[0], 1)],
    }


def main():
    listing = "\n".join(f"  {name:15}{part.__doc__}" for name, part in PARTS.items())
    parser = argparse.ArgumentParser(
        description=__doc__, epilog=f"parts:\n{listing}", formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("parts", nargs="*", metavar="PART")
    parser.add_argument("--quick", action="store_true", help="tiny sizes, only to see that it all runs")
    parser.add_argument("--json", type=Path, metavar="FILE", help="a new file for the results")
    given = parser.parse_args()
    if unknown := [name for name in given.parts if name not in PARTS]:
        parser.error(f"no part is called {unknown[0]!r}; they are {', '.join(PARTS)}")
    if given.json and (given.json.exists() or not given.json.parent.is_dir()):
        parser.error("--json must name a new file in a folder that exists")

    measure.prepare()
    results = {"machine": measure.machine(), "quick": given.quick, "parts": {}}
    print("; ".join(f"{name}: {value}" for name, value in results["machine"].items()), flush=True)
    for name in given.parts or PARTS:
        found = results["parts"][name] = measured(PARTS[name], given.quick)
        note = f"{PARTS[name].__doc__} ({found['seconds']} s; load average {cell(found['load'])})"
        print(f"\n## {name}", note, *tables(found["rows"]), sep="\n\n", flush=True)
        # After each part, so that a run that is stopped keeps what it has.
        if given.json:
            given.json.write_text(json.dumps(results, indent=1, default=lambda value: value.tolist()))


if __name__ == "__main__":
    main()
