"""Text and tables as HTML. Whatever is given stays text."""

import re
from collections.abc import Sequence
from html import escape

# Aligned columns stand at least this many spaces apart.
_GUTTER = 3
_NUMBER = re.compile(r"[-−]?\d")


def table(rows: Sequence[Sequence[str]], *, heading: bool = True) -> str:
    """With `heading`, the first row names the columns."""
    lines = []
    for index, row in enumerate(rows):
        tag = "th" if heading and not index else "td"
        # Notebooks align cells to the right, and take text between dollar signs for mathematics.
        cells = (f'<{tag} style="text-align:left;white-space:pre">{escape(cell)}</{tag}>' for cell in row)
        lines.append(f"<tr>{''.join(cells)}</tr>")
    return f'<table class="mathjax_ignore tex2jax_ignore">{"".join(lines)}</table>'


def paragraph(text: str) -> str:
    return f'<p class="mathjax_ignore tex2jax_ignore" style="white-space:pre-wrap">{escape(text)}</p>'


def from_summary(text: str) -> str:
    """A summary, with its aligned columns as tables. Made from the text, the two cannot differ."""
    parts = []
    for section in filter(None, text.split("\n\n")):
        rows = _cells(section.split("\n"))
        if len(rows) > 1 and len(rows[0]) > 1:
            parts.append(table(rows, heading=not any(_NUMBER.match(cell) for cell in rows[0][1:])))
        else:
            parts.append(paragraph(section))
    return f"<div>{''.join(parts)}</div>"


def _cells(lines: Sequence[str]) -> list[list[str]]:
    """Cut where every line has a gutter."""
    width = max(map(len, lines))
    columns = zip(*(line.ljust(width) for line in lines), strict=True)
    inked = "".join(" " if set(column) == {" "} else "x" for column in columns)
    starts = [0, *(gutter.end() for gutter in re.finditer(" " * _GUTTER + "+", inked))]
    return [[line[a:b].strip() for a, b in zip(starts, [*starts[1:], width], strict=True)] for line in lines]
