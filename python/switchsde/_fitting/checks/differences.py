"""Puts a difference between parts of the data into words: the parameter, the place and the remedy."""

import numpy as np

from switchsde._data.recording import Recording
from switchsde._fitting.checks.evidence import Evidence
from switchsde._fitting.checks.steadiness import Difference, effect_of_stretch, effect_on_rates
from switchsde._infer.residuals import DRIFT, DRIFT_LEFT
from switchsde._results.finding import Finding, Severity

# These of a recording's own may mend each family of differences.
_OWN = {"offset": ("offset",), "gain": ("gain",), "level": ("offset", "gain"), "noise": ("noise",)}
_AVERAGED = (
    "The fitted rates are an average, and their errors are too small. Fit each recording alone, or let the "
    "rate follow a condition with Scheme(depends=...). For the average, use intervals(method='robust')."
)
# A stretch with more than this share of its recording's rows is no passing fault.
_BRIEF = 1 / 3
# In least changes. A stretch that differs by more is something else than the process.
_SLIGHT = 2
# In the logarithm of a rate: half of an error that would matter, since one step may fall short.
_HARMLESS = 0.08
# A transient goes on for about as long again after it has stopped showing.
_TAIL = 2
_HIDDEN = " A hidden mode with long stays would look the same; switchsde.select(..., levels=) looks for one."


def described(evidence: Evidence, found: Difference) -> Finding:
    """Returns the finding, which is a note if allowing for the difference would hardly move the rates."""
    family, name = found.change[:2]
    # A stretch or a transient may pass for a stay, which no small change of level would mend.
    slight = family != "rate" and (found.place in ("recordings", "time") or np.ptp(found.amounts) <= _SLIGHT)
    severity: Severity = "note" if slight and effect_on_rates(evidence, found) < _HARMLESS else "serious"
    if found.place == "recordings":
        return _between(evidence, found, severity)
    if found.place == "sweep":
        return _in_sweep(evidence, found, severity)
    if found.place == "stretch" and (stretch := _in_stretch(evidence, found, severity)):
        return stretch
    if family == "offset":
        return drifting(evidence, severity, name)
    return changing(name, severity, _HIDDEN * (family == "rate"))


def changing(name: str, severity: Severity, more: str = "") -> Finding:
    """Returns the finding that a parameter moves in time."""
    message = (
        f"The {name} changes in the course of the recording, so the fit gives its average, with too small an "
        f"error. Cut the recording into parts, and fit each alone.{more}"
    )
    return Finding("changes-in-time", message, severity, name)


def drifting(evidence: Evidence, severity: Severity = "serious", name: str = "baseline") -> Finding:
    """Returns the finding that all the levels move together."""
    if evidence.fit.baseline:
        return Finding("drift", DRIFT_LEFT, severity, name)
    return Finding("drift", DRIFT, severity, name, remedy={"baseline": True})


def _between(evidence: Evidence, found: Difference, severity: Severity) -> Finding:
    (family, name, *_), owners = found.change, found.blocks.owners
    firsts = np.unique(owners, return_index=True)[1]
    amounts, numbers = found.amounts[firsts], owners[firsts]
    ends = [numbers[amounts == end].tolist() for end in (amounts.min(), amounts.max())]
    low, high = (", ".join(map(str, own[:4])) + " and others" * (len(own) > 4) for own in ends)
    message = f"The {name} differs between recordings: it is lowest in {low}, and highest in {high}. "
    odd = tuple(numbers[amounts != found.usual].tolist())
    if family == "rate":
        return Finding("recordings-differ", message + _AVERAGED, severity, name, odd)
    if evidence.walks:
        message += "The modes may stand for more kinds of movement; switchsde.select compares more modes."
    else:
        message += "Each can be fitted alone."
    remedy = evidence.with_modes(1) if evidence.walks else evidence.with_own(*_OWN[family])
    return Finding("recordings-differ", message, severity, name, odd, remedy=remedy)


def _in_sweep(evidence: Evidence, found: Difference, severity: Severity) -> Finding:
    (family, name, *_), spans = found.change, found.blocks.spans
    longest = int(np.argmax([len(one) for one in evidence.recordings]))
    own = [
        (span, amount) for span, amount in zip(spans, found.amounts, strict=True) if span.recording == longest
    ]
    settled = max((span.stop for span, amount in own if abs(amount - own[-1][1]) > 1), default=0)
    recording = evidence.recordings[longest]
    message = f"The {name} depends on the time since the start of a sweep"
    if family == "rate":
        message += (
            ", so the fitted rates are an average. Fit early and late parts apart, or give a Scheme with a "
            "mode for what builds up, such as inactivation. A transient at the start of each sweep can "
            "also pass for a stay."
        )
    elif 0 < settled < _BRIEF * len(recording):
        span = _time(recording, _TAIL * settled) - recording.start
        until = f"{span:.3g} {evidence.fit.time_unit or ''}".rstrip()
        message += f", as after a transient: it differs in the first {until}, which can be left out."
    else:
        message += ". Early and late parts can be fitted apart."
    return Finding("time-in-sweep", message, severity, name, remedy={"transient": True})


def _in_stretch(evidence: Evidence, found: Difference, severity: Severity) -> Finding | None:
    """Returns None if the change is spread over most of a recording."""
    (family, name, *_), blocks = found.change, found.blocks
    inside = np.flatnonzero(found.amounts != found.usual)
    first, last = blocks.spans[inside[0]], blocks.spans[inside[-1]]
    recording = evidence.recordings[first.recording]
    if first.recording != last.recording or inside[-1] - inside[0] >= len(inside):
        return None
    lasting = (
        last.stop - first.start > _BRIEF * len(recording) or first.start == 0 or last.stop == len(recording)
    )
    start, stop = _time(recording, first.start), _time(recording, last.stop - 1)
    where = f" of recording {first.recording}" if len(evidence.recordings) > 1 else ""
    unit = f" {evidence.fit.time_unit}" if evidence.fit.time_unit else ""
    message = (
        f"One stretch{where} is unlike the rest, as when a pore clogs, or a channel falls silent or is "
        f"joined by another: from {start:.6g} to {stop:.6g}{unit} (rows {first.start:,} to {last.stop:,}) "
        f"the {name} differs. Mark those rows as missing, or read the file with "
        f"exclude=[({start:.9g}, {stop:.9g})].{_HIDDEN * (family == 'rate')}"
    )
    if drifts := lasting and family == "offset" and not evidence.fit.baseline:
        message += " Or the baseline drifts or jumps there."
    elif severity == "serious" and effect_of_stretch(evidence, found) < _HARMLESS:
        message += f" It is in the fit, and moves no rate or level by as much as {_HARMLESS:.0%}."
        severity = "note"
    remedy = {"baseline": True} if drifts else None
    return Finding("stretch", message, severity, name, (first.recording,), start, stop, remedy)


def _time(recording: Recording, row: int) -> float:
    return recording[row:].start
