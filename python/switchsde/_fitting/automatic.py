"""A fit with no number of modes. It chooses corrections, levels, the modes at each, and their links."""

import json
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np

from switchsde._base.errors import InputError
from switchsde._data.recording import Recording
from switchsde._fitting.checks.levels import are_even
from switchsde._fitting.diagnosis import noted
from switchsde._fitting.fit import checked, fit, fit_quietly, learned, options_of
from switchsde._fitting.hidden.graph import linked
from switchsde._fitting.hidden.levels import has_switches, may_lack_level, with_one_more
from switchsde._fitting.hidden.links import MOST_MODES
from switchsde._fitting.hidden.search import Search
from switchsde._learn.options import Options
from switchsde._models.model import Model
from switchsde._models.parameters import LAW, TABLE
from switchsde._models.scheme import Scheme
from switchsde._results.result import Fit

_MOST_LEVELS = 8
# A remedy is followed if it sets only these. Others change the modes, which are chosen here.
_CORRECTIONS = {"baseline", "mains", "robust", "transient", "per_recording", "bleaching"}
# Only the user can mend these faults, and until then more modes would stand in for them.
_FAULTS = {"blur", "reversals", "idle-channel", "mismatch"}
# These options change no result, so the call that repeats a fit leaves them out.
_UNSTATED = {"threads", "client", "progress"}
# A note names this many other schemes at most.
_MOST_NAMED = 3

_NO_SWITCHES = (
    "These data show no switches: two modes describe them no better than noise, so there are no rates."
)
_COPIES = (
    "The levels are evenly spaced. If they are those of several channels in one patch, these rates are not "
    "those of one channel; give Scheme(..., copies=) with {} or more."
)
_LINKS = "The rates hold only if the chosen links do, and these fit as well: {}."
_MORE_MODES = "More modes may describe these data a little better; switchsde.select compares their numbers."
_NOT_SOUGHT = "No more modes were sought, since they would stand in for that fault. Mend it, and fit again."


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

    given, count, followed = arguments, 2, list[dict[str, Any]]()
    while True:
        for stage in _stages(recordings, given, count, progress):
            # A correction was tried with these levels, and might swallow one that the model lacked.
            if remedy := next((one for one in _remedies(stage, arguments) if one not in followed), None):
                given, followed = given | remedy, [*followed, remedy]
                count = max(int(stage.options.scheme._levels.max()) + 1, 2)
                break
        else:
            return _told(stage, arguments)


def repeated(recordings: Sequence[Recording], arguments: dict[str, Any], progress: bool | None) -> Fit | None:
    """Returns the fit of a scheme that a search named, or None if that is not what the arguments ask for.

    Its rates may have several peaks, so it starts from the stays, as it did when it was chosen.
    """
    scheme, rest = arguments["scheme"], arguments | {"modes": None, "scheme": None}
    if not isinstance(scheme, Scheme) or not (scheme._named and scheme._ordered) or scheme._fixed:
        return None
    count = int(scheme._levels.max()) + 1
    if not 1 < count < len(scheme) <= MOST_MODES or any(one._known is not None for one in recordings):
        return None
    options_of(**arguments)
    try:
        if not is_automatic(rest):
            return None
    except InputError:
        return None
    options = options_of(**rest | {"modes": count})
    search = Search(recordings, learned(recordings, options, progress), options, progress)
    return search.checked(found) if (found := search.of_scheme(scheme)) else None


def _stages(
    recordings: Sequence[Recording], arguments: dict[str, Any], count: int, progress: bool | None
) -> Iterator[Stage]:
    """Yields a fit of so many levels, and then each that is better than the one before."""

    def asked(modes: int, smaller: Model | None = None) -> tuple[dict[str, Any], Options]:
        return (given := arguments | {"modes": modes}), replace(options_of(**given), smaller=smaller)

    given, options = asked(count)
    yield (best := Stage(fit_quietly(recordings, options, progress), given, options))
    given, options = asked(1)
    # Only a checked fit has the likelihood of the tracks' lengths.
    one = cache(partial(fit_quietly if options.focal_depth else learned, recordings, options, progress))
    if count == 2 and not has_switches(best.fit, best.options, one):
        found = one() if options.focal_depth else checked(one(), recordings, options)
        yield Stage(noted(found, {"no-switches": _NO_SWITCHES}), given, options)
        return
    while count < _MOST_LEVELS and not _has(best.fit, _FAULTS) and may_lack_level(best.fit, best.options):
        given, options = asked(count + 1, best.fit.model)
        if not (larger := with_one_more(recordings, options, best.fit, best.options, progress)):
            break
        yield (best := Stage(larger, given, options))
        count += 1

    if _has(best.fit, _FAULTS | {"levels-lost"}):
        yield best._replace(fit=noted(best.fit, {"more-modes": _NOT_SOUGHT}))
        return
    if best.options.focal_depth:
        # The search for links reads stays as they were seen, and the focus picks those by their modes.
        return
    search = Search(recordings, best.fit, best.options, progress)
    notes = {"double-openings": _COPIES.format(count - 1)} if _are_even_currents(best.fit, count) else {}
    if others := search.alternatives(chosen := search.best()):
        notes["links"] = _LINKS.format("; or ".join(map(linked, others[:_MOST_NAMED])))
    if search.cut_short or count == _MOST_LEVELS:
        notes["more-modes"] = _MORE_MODES
    given = best.arguments if chosen.fit is best.fit else arguments | {"scheme": chosen.options.scheme}
    yield Stage(noted(search.checked(chosen), notes), given, chosen.options)


def _has(found: Fit, kinds: set[str]) -> bool:
    return any(one.severity == "serious" and one.kind in kinds for one in found.findings)


def _remedies(stage: Stage, asked: dict[str, Any]) -> Iterator[dict[str, Any]]:
    """Yields the corrections that held on trial, of those that the user has not set."""
    for one in stage.fit.findings:
        # Only a correction that moves the numbers is worth a second search, or the cost of robust noise.
        worth = one.severity == "serious" or not (stage.options.near or one.remedy == {"robust": True})
        if worth and one.remedy and all(name in _CORRECTIONS and not asked[name] for name in one.remedy):
            yield one.remedy


def _are_even_currents(found: Fit, count: int) -> bool:
    """Whether the levels may be those of several channels in one patch."""
    currents = len(found.units) == 1 and (found.units[0] or "").endswith("A")
    return currents and are_even(found.model.levels[:count, 0], found.model.level_spreads.max())


def _told(stage: Stage, asked: dict[str, Any]) -> Fit:
    """Returns the fit with what was chosen, and the call that repeats it."""
    found, defaults = stage.fit, fit.__kwdefaults__ or {}
    *others, last = np.bincount(stage.options.scheme._levels).tolist()
    words = f"{len(others) + 1} {'kinds of motion' if found.motion else 'levels'}, with "
    words += (
        f"{', '.join(map(str, others))} and {last} modes" if max([*others, last]) > 1 else "one mode each"
    )
    parts = [words if others else "one mode, since the data show no switches"]
    given = {name: f"{name}={_written(x)}" for name, x in stage.arguments.items() if name not in _UNSTATED}
    parts += [
        given[name] for name in given if name in _CORRECTIONS and stage.arguments[name] is not asked[name]
    ]
    call = ["recordings" if len(found.recordings) > 1 else "recording"]
    call += [text for name, text in given.items() if text != f"{name}={_written(defaults.get(name))}"]
    return replace(found, choice=f"chosen: {'; '.join(parts)}\nto repeat it: sw.fit({', '.join(call)})")


def _written(value: Any) -> str:
    """Returns an option as Python, on one line."""
    if isinstance(value, Scheme):
        names, links = json.dumps(value.names), json.dumps(linked(value).split(", "))
        held = f", fixed={_written(value._arguments()['fixed'])}" if value._fixed else ""
        return f"sw.Scheme({names}, levels={value._levels.tolist()}, allowed={links}{held})"
    if isinstance(value, Mapping):
        return "{" + ", ".join(f"{_written(name)}: {_written(x)}" for name, x in value.items()) + "}"
    if isinstance(value, np.ndarray | np.generic):
        return _written(value.tolist())
    if isinstance(value, list | tuple | set | frozenset):
        return f"[{', '.join(map(_written, value))}]"
    return json.dumps(value) if isinstance(value, str) else "np.nan" if value != value else repr(value)
