"""Puts the library's messages into the words of the command: flags for keywords, and files for results."""

import re
import shlex
from ast import literal_eval
from collections.abc import Iterable
from typing import Any

from switchsde._app.cli.flags import FITTING, READING

_PHRASES = {
    "switchsde.select(..., levels=)": "switchsde select --levels",
    "switchsde.select": "switchsde select",
    "Scheme(..., copies=)": "a --scheme file whose copies are",
    "Scheme(depends=...)": "[depends] in a --scheme file",
    "a Scheme": "a --scheme file",
    "use intervals(method='robust')": "see the robust intervals of --json",
    "; posterior.outliers lists the rows": "",
    "; posterior.residuals() shows them": "",
    "posterior.baseline and posterior.hum": "the baseline and the hum in the report",
    "posterior.baseline": "the baseline in the report",
    "give baseline a": "give --baseline a",
    "Raise max_iterations": "Raise --max-iterations",
}
_QUOTED = r"""(?<!\w)(?:'[^']*'|"[^"]*")"""
_VALUE = rf"True|False|{_QUOTED}|-?\d+(?:\.\d+)?(?:e[-+]?\d+)?|\([^()]*\)|\[[^\[\]]*\]|\{{[^{{}}]*\}}"
_KEYWORD = rf"(?<![\w./\\(-])(?P<name>{'|'.join([*FITTING, *READING])})=(?P<value>{_VALUE})?(?!\w)"
_SEARCH = r"switchsde\.select\(\.\.\., levels=(?P<levels>\d+)\)"


def with_flags(message: str, own: Iterable[str] = ()) -> str:
    """Returns the message as a user of the command would type it. Quotes and their `own` words stay."""
    kept = [re.escape(word) for word in own if "=" in word]
    pattern = "|".join([*kept, _SEARCH, *map(re.escape, _PHRASES), _KEYWORD, _QUOTED])
    return re.sub(pattern, _replacement, message)


def _replacement(match: re.Match[str]) -> str:
    if match["levels"]:
        return f"switchsde select --levels {match['levels']}"
    if not match["name"]:
        return _PHRASES.get(match[0], match[0])
    try:
        return _flag(match["name"], literal_eval(match["value"] or "True"))
    except (ValueError, SyntaxError, TypeError):
        return match[0]


def _flag(name: str, value: Any) -> str:
    flag = f"--{name.replace('_', '-')}"
    if isinstance(value, bool):
        return flag if value else f"--no-{flag[2:]}"
    if isinstance(value, dict):
        return " ".join(f"{flag} {shlex.quote(f'{key}={x}')}" for key, x in value.items())
    if name == "exclude":
        return " ".join(f"{flag} {start} {stop}" for start, stop in value)
    words = value if isinstance(value, tuple | list) else [value]
    return f"{flag} {' '.join(shlex.quote(str(word)) for word in words) or 'none'}"
