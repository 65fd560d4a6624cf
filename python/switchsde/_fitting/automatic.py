"""A fit with no number of modes: it chooses the corrections, the levels, the modes at each, and their links."""

import json
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from switchsde._base.errors import InputError
from switchsde._data.recording import Recording
from switchsde._fitting.fit import fit, fit_quietly, options_of
from switchsde._fitting.hidden.graph import linked
from switchsde._fitting.hidden.levels import has_switches, is_better, may_lack_level
from switchsde._fitting.hidden.search import Search
from switchsde._learn.options import Options
from switchsde._models.parameters import LAW, TABLE
from switchsde._models.scheme import Scheme
from switchsde._results.finding import Finding
from switchsde._results.result import Fit
from switchsde._results.text import counted

_MOST_LEVELS = 8
# A remedy is followed if it sets only these. Others change the modes, which are chosen here.
_CORRECTIONS = {"baseline", "mains", "robust", "transient", "per_recording", "bleaching"}
# These options change no result, so the call that repeats a fit leaves them out.
_UNSTATED = {"threads", "client", "progress"}
# The steps of like channels are equal to within this share.
_EVEN = 0.1
# A note names this many other schemes at most.
_MOST_NAMED = 3


class Stage(NamedTuple):
    """A fit, with its options as `fit` takes them and as they were checked."""

    fit: Fit
    arguments: dict[str, Any]
    options: Options


def is_automatic(arguments: Mapping[str, Any]) -> bool:
    """Whether the arguments of `fit` leave the modes open. If so, those that need them are refused."""
    start = arguments.get("start")
    if arguments.get("modes") is not None or arguments.get("scheme") is not None:
        return False
    if start is not None and not isinstance(start, str):
        return False
    options = options_of(2, **{name: x for name, x in arguments.items() if name != "modes"})
    needs = {"method='mixture'": options.method == "mixture", "refine=False": not options.refine}
    for name, value in options.fixed.items() if isinstance(options.fixed, Mapping) else ():
        by_mode = name in TABLE and TABLE[name].axes.startswith("K")
        needs[f"fixed[{name!r}]"] = name in ("rates", *LAW) or (by_mode and not np.isscalar(value))
    for name in (name for name, asked in needs.items() if asked):
        raise InputError(f"with {name}, give the number of modes, as in modes=2, or a scheme")
    return True


def automatic(recordings: Sequence[Recording], arguments: dict[str, Any], progress: bool | None) -> Fit:
    """Returns the chosen fit, which says what was chosen. Warnings are kept in it, and not raised."""
    if any(one._known is not None for one in recordings):
        raise InputError("with known_modes, give the number of modes, as in modes=2, or a scheme")

    def fitted(given: dict[str, Any], **more: Any) -> Stage:
        options = replace(options_of(**given), **more)
        return Stage(fit_quietly(recordings, options, progress), given, options)

    def corrected(stage: Stage, **more: Any) -> Stage:
        while remedy := _remedy(stage):
            stage = fitted(stage.arguments | remedy, **more)
        return stage

    best = corrected(fitted(arguments | {"modes": 2}))
    if not has_switches(best.fit, best.options, lambda: fitted(best.arguments | {"modes": 1}).fit):
        best = corrected(fitted(best.arguments | {"modes": 1}))
        message = (
            "These data show no switches: one mode describes them as well as two, so there are no rates."
        )
        return _told(
            best, arguments, "one mode, since the data show no switches", [_note("no-switches", message)]
        )

    while (count := best.arguments["modes"]) < _MOST_LEVELS and may_lack_level(best.fit, best.options):
        larger = fitted(best.arguments | {"modes": count + 1}, smaller=best.fit.model)
        if not is_better(larger.fit, larger.options, best.fit, best.options):
            break
        best = corrected(larger)

    search, notes = Search(recordings, best.fit, best.options, progress), _of_steps(best)
    found, levels = search.best(), np.arange(count := best.arguments["modes"])
    if found is not best.fit:
        graph = search.graph_of(found)
        options, levels = search.options_for(graph), graph.levels
        best = corrected(Stage(found, best.arguments | {"modes": None, "scheme": graph.scheme}, options))
    if others := search.alternatives(found):
        message = (
            "The data cannot tell the chosen links from others, so the rates hold only if those links do. The "
            "levels, occupancies and time constants do not depend on them. As good: "
        )
        notes.append(_note("links", message + "; or ".join(map(linked, others[:_MOST_NAMED])) + "."))
    if search.cut_short or count == _MOST_LEVELS:
        message = (
            "More modes may describe the stays a little better; switchsde.select compares their numbers."
        )
        notes.append(_note("more-modes", message))
    words = counted(count, "kind of motion" if best.fit.motion else "level").replace(
        "kind of motions", "kinds of motion"
    )
    each = np.bincount(levels).tolist()
    words += (
        f", with {', '.join(map(str, each[:-1]))} and {each[-1]} modes"
        if max(each) > 1
        else ", with one mode each"
    )
    return _told(best, arguments, words, notes)


def _remedy(stage: Stage) -> dict[str, Any]:
    """Returns the first correction that a finding offers, of those that are not set and that go with the rest."""
    for remedy in (one.remedy for one in stage.fit.findings if one.remedy):
        if set(remedy) <= _CORRECTIONS and not any(stage.arguments.get(name) for name in remedy):
            return remedy
    return {}


def _of_steps(stage: Stage) -> list[Finding]:
    """Returns a note if the levels may be those of several channels."""
    model = stage.fit.model
    steps = np.diff(model.levels[: len(stage.options.scheme), 0])
    if (
        len(steps) < 2
        or model.n_channels > 1
        or model.motion
        or np.ptp(steps) > _EVEN * len(steps) * steps.mean()
    ):
        return []
    message = (
        "The levels are evenly spaced. If they are those of several channels in one patch, these rates are not "
        f"those of one channel; give Scheme(..., copies=) with {len(steps)} or more."
    )
    return [_note("double-openings", message)]


def _note(kind: str, message: str) -> Finding:
    return Finding(kind, message, "note")


def _told(stage: Stage, asked: dict[str, Any], words: str, notes: list[Finding]) -> Fit:
    """Returns the fit with the notes, and with what was chosen and the call that repeats it."""
    found, defaults = stage.fit, fit.__kwdefaults__ or {}
    given = {name: _written(x) for name, x in stage.arguments.items() if name not in _UNSTATED}
    given = {name: text for name, text in given.items() if text != _written(defaults.get(name))}
    added = [name for name in given if name in _CORRECTIONS and given[name] != _written(asked.get(name))]
    call = ", ".join(f"{name}={text}" for name, text in given.items())
    choice = f"chosen: {'; '.join([words, *(f'{name}={given[name]}' for name in added)])}\n"
    choice += f"to repeat it: sw.fit(recording{'s' * (len(found.recordings) > 1)}, {call})"
    findings = (*found.findings, *notes)
    return replace(found, choice=choice, warnings=tuple(one.message for one in findings), _findings=findings)


def _written(value: Any) -> str:
    """Returns an option as Python, on one line."""
    if isinstance(value, Scheme):
        names, links = json.dumps(value.names), json.dumps(linked(value).split(", "))
        return f"sw.Scheme({names}, levels={value._levels.tolist()}, allowed={links})"
    if isinstance(value, Mapping):
        return "{" + ", ".join(f"{_written(name)}: {_written(x)}" for name, x in value.items()) + "}"
    if isinstance(value, np.ndarray | np.generic):
        return _written(value.tolist())
    if isinstance(value, list | tuple | set | frozenset):
        return f"[{', '.join(map(_written, value))}]"
    return json.dumps(value) if isinstance(value, str) else "np.nan" if value != value else repr(value)
