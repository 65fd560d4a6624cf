"""The page, put together from its template, its scripts and a result."""

import gzip
import hashlib
import re
from base64 import b64encode
from collections.abc import Iterator
from dataclasses import asdict
from functools import cache
from html import escape
from importlib.resources import files
from string import Template

from matplotlib.colors import to_hex
from plotly.offline import get_plotlyjs

from switchsde._app.export.results import Result, as_json, mode_names
from switchsde._app.view import histograms
from switchsde._app.view.diagram import diagram
from switchsde._app.view.notes import notes_of
from switchsde._app.view.panels import Panels, labelled
from switchsde._app.view.series import MOST_NUMBERS, Series
from switchsde._base import markup
from switchsde._results.summary import per_time
from switchsde.plot._source import Named
from switchsde.plot._style import colours

# They are joined in this order into one module.
_SCRIPTS = ("data.js", "chart.js", "map.js", "controls.js")


def page(result: Result) -> Iterator[bytes]:
    """In parts, since the samples may be tens of megabytes."""
    posteriors, names = result.posteriors, mode_names(result)
    first, panels, notes = posteriors[0].corrected, Panels.of(result), notes_of(result)
    series = Series(posteriors, panels, notes)
    tints = [to_hex(tuple(tint)) for tint in colours(result.model.n_modes)]
    contents = {
        "recordings": series.recordings,
        "panels": asdict(panels),
        "modes": [{"name": name, "colour": tint} for name, tint in zip(names, tints, strict=True)],
        "notes": [note._asdict() for note in notes],
        "timeLabel": labelled("time", first.time_unit),
        "unit": first.units[0] or "",
        "timeUnit": first.time_unit or "",
    }
    script, (library_hash, library) = "\n".join(map(_asset, _SCRIPTS)), _library()
    others = f" and {len(posteriors) - 1:,} more" if len(posteriors) > 1 else ""
    # The warnings have a place of their own.
    summary = re.sub(r"\n\nWarning: .*", "", result.summary(), flags=re.DOTALL)
    text = Template(_asset("page.html")).substitute(
        title=escape((first.name or "recording") + others),
        style=_asset("page.css"),
        script=script,
        hashes=f"{_hash(script)} {library_hash}",
        left_out="".join(map(markup.paragraph, _left_out(series, panels, first.n_channels))),
        scheme_heading=escape(labelled("Rates", per_time(first.time_unit))),
        scheme=diagram(result.model.rates, names, tints),
        summary=markup.from_summary(summary),
        dwell_times=histograms.dwell_times(Named(posteriors, names)),
        amplitudes=histograms.amplitudes(posteriors, panels),
        stays=histograms.stays(Named(posteriors, names), panels),
        conditions=histograms.conditions(result),
        # Without "<", no name can end the element that holds it.
        contents=as_json(contents).replace("<", r"\u003c"),
    )
    yield text.encode(errors="backslashreplace")
    for name, packed in ("library", library), ("samples", _packed(series.blob.data)):
        yield from (f'<script type="application/gzip" id="{name}">'.encode(), packed, b"</script>\n")


def _left_out(series: Series, panels: Panels, channels: int) -> Iterator[str]:
    if not series.whole:
        count = sum(len(one["stretches"]) for one in series.recordings)
        yield (
            f"These data are past the {MOST_NUMBERS:,} numbers that a page holds. It shows their envelope, "
            f"with each mode's share of the time, and has the samples and stays of {count} stretches, which "
            "are marked in green. The arrow keys lead through those."
        )
    if channels > panels.channels:
        yield f"The page shows the first {panels.channels} of {channels:,} channels."


def _asset(name: str) -> str:
    return (files("switchsde._app.view") / name).read_text(encoding="utf-8")


@cache
def _library() -> tuple[str, bytes]:
    """plotly.js is compressed too, since a batch writes it once for each file."""
    source = get_plotlyjs()
    return _hash(source), _packed(source.encode())


def _packed(data: bytes | bytearray) -> bytes:
    # Noise does not compress, so a higher level would only take longer.
    return b64encode(gzip.compress(data, compresslevel=1, mtime=0))


def _hash(script: str) -> str:
    """The page's policy lets no other script run."""
    return f"'sha256-{b64encode(hashlib.sha256(script.encode()).digest()).decode()}'"
