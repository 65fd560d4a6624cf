"""Every check of a fit, and which of their findings to report: causes, and not also their symptoms."""

import warnings
from collections.abc import Iterator
from dataclasses import replace

from switchsde._base.errors import FitWarning
from switchsde._fitting.checks.amplitudes import misplaced, wild
from switchsde._fitting.checks.blame import blamed
from switchsde._fitting.checks.drift import SLIP, has_step, hides_drift, unsettled
from switchsde._fitting.checks.ends import dark_ends
from switchsde._fitting.checks.evidence import Evidence
from switchsde._fitting.checks.holes import selective_holes
from switchsde._fitting.checks.levels import missing_level
from switchsde._fitting.checks.maps import distorted_track
from switchsde._fitting.checks.spectrum import coloured
from switchsde._fitting.checks.stays import of_stays
from switchsde._fitting.checks.steadiness import unsteady
from switchsde._fitting.checks.switches import no_switches
from switchsde._fitting.modes import of_modes
from switchsde._fitting.resample import Resampler
from switchsde._infer.residuals import DRIFT, hum, mismatch
from switchsde._infer.values import of_values, set_aside
from switchsde._learn.ascent.curvature import Peak
from switchsde._learn.ascent.sandwich import Sandwich
from switchsde._learn.options import Options
from switchsde._results.finding import Finding
from switchsde._results.result import Fit

# What makes a parameter seem to come and go, though the process is steady.
_MIMICS = {"rate": "stays", "noise": "wild-samples"}


def diagnosed(fit: Fit, options: Options) -> Fit:
    """The fit with its findings, and with the ways to its intervals."""
    with warnings.catch_warnings(action="ignore", category=FitWarning):
        evidence = Evidence.of(fit, options.seed)
        found = [Finding("set-aside", message, "note") for message in set_aside(fit.n_outliers)]
        faults = [Finding(*pair) for pair in of_values(fit.model, fit.recordings)]
        modes = list(of_modes(evidence))
        # A fault of the recorder would fail the other checks too.
        found += faults or _misfits(evidence, options, {one.kind for one in modes})
        found += modes
    kinds = {one.kind for one in found}
    # A check may have found what a learner did.
    told = kinds & {"stays", "wrapped"}
    found += [one for one in (distorted_track(fit.recordings), *fit.findings) if one and one.kind not in told]
    fit = replace(fit, warnings=tuple(one.message for one in found), _findings=tuple(found))
    if not isinstance(peak := fit._errors, Peak):
        return fit
    apart = "recordings-differ" in kinds
    resampler = Resampler(peak, fit.model, fit.recordings, options.cleaning, options.threads, apart)
    return replace(fit, _robust=Sandwich(peak, apart), _resample=resampler)


def _misfits(evidence: Evidence, options: Options, doubts: set[str]) -> list[Finding]:
    """The first serious cause, or else symptom, and the first note before it. `doubts` are of the modes."""
    if message := mismatch(evidence.setup, evidence.data):
        return [Finding("mismatch", message)]
    checks = () if evidence.replica is None else (selective_holes, wild, misplaced, of_stays, coloured)
    symptoms = {one.kind: one for check in checks if (one := check(evidence))}
    notes: list[Finding] = []
    for one in filter(None, _accounts(evidence, options, symptoms, doubts)):
        if one.severity == "note":
            notes.append(one)
        elif not (notes and one.kind in ("amplitudes", "correlated") and notes[0].kind not in symptoms):
            return [*(note for note in notes[:1] if note.kind != one.kind), one]
    return notes[:1]


def _accounts(
    evidence: Evidence, options: Options, symptoms: dict[str, Finding], doubts: set[str]
) -> Iterator[Finding | None]:
    """Each can bring about those after it. Some are sought only if something is amiss, to name its cause."""
    fit, moving, empty = evidence.fit, unsteady(evidence), no_switches(evidence)
    if moving and moving.erratic and _MIMICS.get(moving.change.family) in symptoms:
        moving = None
    amiss, place = bool(doubts or symptoms or moving or empty), moving.place if moving else None
    if (amiss or fit.baseline) and not (fit.bleaching or fit.model.conditions):
        yield dark_ends(evidence)
    if message := hum(evidence.rough, evidence.data, options.cleaning):
        yield Finding("hum", message)
    if not fit.transient and any(has_step(fit.model, one) for one in fit._corrections):
        yield Finding("baseline-step", SLIP)
    change = moving and blamed(evidence, moving)
    if place == "sweep":
        yield change
    if (
        # Slow noise can take up a drift, and leave nothing else amiss.
        (amiss or fit.model.wander.any())
        and not (fit.baseline or evidence.structured)
        and place != "recordings"
        and hides_drift(evidence.setup, evidence.recordings, options)
    ):
        yield Finding("drift", DRIFT, parameter="baseline")
    yield unsettled(evidence, misfit=amiss)
    if doubts & {"level-outside", "limit"}:
        return
    if place != "recordings":
        yield empty
    # More levels would follow a baseline or a trend. But one level that strays for a while may be two.
    offset = moving is not None and moving.change.family == "offset"
    strays = moving is None or moving.erratic or (place, moving.change.family) == ("stretch", "level")
    level, throughout = missing_level(evidence, misfit=amiss, split=strays and not offset)
    # Recordings at different heights make peaks too.
    throughout &= not (offset and place == "recordings")
    yield from (level, change) if throughout else (change, level)
    yield from (empty, *symptoms.values())
