"""Every check of a fit, and which of their findings to report: causes, and not also their symptoms."""

import warnings
from collections.abc import Iterator
from dataclasses import replace

from switchsde._base.errors import FitWarning
from switchsde._fitting.advice import Adviser
from switchsde._fitting.checks import drift, limits, modes, voltage
from switchsde._fitting.checks.amplitudes import wrong_amplitudes
from switchsde._fitting.checks.differences import described
from switchsde._fitting.checks.ends import dark_ends
from switchsde._fitting.checks.evidence import Evidence
from switchsde._fitting.checks.holes import selective_holes
from switchsde._fitting.checks.levels import missing_level
from switchsde._fitting.checks.maps import distorted_track
from switchsde._fitting.checks.periodic import periodic_stays
from switchsde._fitting.checks.spectrum import correlated_residuals, hum
from switchsde._fitting.checks.stays import wrong_stays
from switchsde._fitting.checks.steadiness import strongest_difference
from switchsde._fitting.checks.switches import no_switches
from switchsde._fitting.checks.tails import wild_samples
from switchsde._fitting.checks.tracks import common_drift, early_ends, heading, unequal_errors
from switchsde._fitting.resample import Resampler
from switchsde._infer.residuals import mismatch
from switchsde._infer.values import of_values, set_aside
from switchsde._learn.ascent.curvature import Peak
from switchsde._learn.ascent.sandwich import Sandwich
from switchsde._learn.options import Options
from switchsde._results.finding import Finding, Severity
from switchsde._results.result import Fit

# These compare the data with their replica. Each fault can also fail those after it.
_COMPARISONS = selective_holes, wild_samples, wrong_amplitudes, wrong_stays, correlated_residuals
# These symptoms make a family of parameters seem to come and go, though the process is steady.
_MIMICS = {"rate": "stays", "noise": "wild-samples"}


def diagnosed(fit: Fit, options: Options, adviser: Adviser) -> Fit:
    """Returns the fit with its findings, and with the ways to its intervals."""
    with warnings.catch_warnings(action="ignore", category=FitWarning):
        evidence = Evidence(fit, options)
        recorded = evidence.recordings if fit.motion else fit.recordings
        found = [Finding("set-aside", message, "note") for message in set_aside(fit.n_outliers)]
        faults = [Finding(*pair) for pair in of_values(fit.model, recorded, evidence.noise)]
        of_modes = [one for one in _of_modes(evidence) if one]
        adviser.known = {one.kind for one in of_modes}
        # A fault of the rig or of the recorder would fail the other checks too.
        of_rig = voltage.reversals(evidence) or voltage.idle_channel(evidence, misfit=False)
        found += [of_rig] if of_rig else faults or _misfits(evidence, adviser.known, adviser)
        # Modes that were cut from noise go wrong in many ways, and none of those is worth a word.
        for one in () if "no-switches" in {one.kind for one in found} else of_modes:
            # One thing is mended at a time, and causes come first.
            behind = any(other.severity == "serious" and other.remedy for other in found) or of_rig or faults
            found.append(replace(one, remedy=None) if behind else adviser(one))
    # The finding on repeated fixes counts the wild ones too.
    found = found[any(one.kind == "repeated-fixes" for one in fit.findings) :]
    kinds = {one.kind for one in found}
    # A check may have found what a learner did.
    told = kinds & {"levels-lost", "stays", "wrapped"}
    found += [one for one in (distorted_track(fit.recordings), *fit.findings) if one and one.kind not in told]
    fit = replace(fit, warnings=tuple(one.message for one in found), _findings=tuple(found))
    if not isinstance(peak := fit._errors, Peak):
        return fit
    apart = "recordings-differ" in kinds
    resampler = Resampler(peak, fit.model, fit.recordings, options.cleaning, options.threads, apart)
    return replace(fit, _robust=Sandwich(peak, apart, evidence.whole_scores), _resample=resampler)


def noted(fit: Fit, notes: dict[str, str], severity: Severity = "note") -> Fit:
    """Returns the fit with more notes, which are given as messages by their kinds."""
    found = (*fit.findings, *(Finding(kind, message, severity) for kind, message in notes.items()))
    return replace(fit, warnings=tuple(one.message for one in found), _findings=found)


def _of_modes(evidence: Evidence) -> Iterator[Finding | None]:
    """Yields what is wrong with the fitted modes themselves. All of it is reported."""
    fit, empty = evidence.fit, modes.empty_modes(evidence)
    yield modes.spare_modes(evidence, empty)
    yield from limits.at_limits(evidence, empty)
    yield limits.undetermined(evidence)
    yield early_ends(evidence)
    if fit.method == "coupled" and not (fit.model.conditions or any(x.exposure for x in fit.recordings)):
        yield from (modes.unequal_noise(evidence), modes.loose_bound(evidence))


def _misfits(evidence: Evidence, of_modes: set[str], adviser: Adviser) -> list[Finding]:
    """Returns the first serious cause, or else symptom, and the first note before it."""
    if message := mismatch(evidence.data, evidence.noise):
        return [Finding("mismatch", message)]
    checks = _COMPARISONS if evidence.can_simulate() else ()
    symptoms = {one.kind: one for check in checks if (one := check(evidence))}
    notes: list[Finding] = []
    for proposed in filter(None, _causes(evidence, symptoms, of_modes)):
        # What went with a harmless cause, when that was mended on trial, was only its symptom.
        if adviser.left is not None and proposed.kind not in adviser.left:
            continue
        if (one := adviser(proposed)).severity == "note":
            notes.append(one)
        elif not (notes and one.kind in ("amplitudes", "correlated") and notes[0].kind not in symptoms):
            return [*(note for note in notes[:1] if note.kind != one.kind), one]
    return notes[:1]


def _causes(evidence: Evidence, symptoms: dict[str, Finding], of_modes: set[str]) -> Iterator[Finding | None]:
    """Yields findings, each of which can bring about the next. Some are sought only to explain another."""
    fit, differs = evidence.fit, strongest_difference(evidence)
    unswitched = no_switches(evidence, astray="level-outside" in of_modes)
    if differs and differs.erratic and _MIMICS.get(differs.change.family) in symptoms:
        differs = None
    place, family = (differs.place, differs.change.family) if differs else (None, None)
    amiss = bool(of_modes or symptoms or differs or unswitched)
    yield from (common_drift(evidence), heading(symptoms, differs is not None), unequal_errors(evidence))
    if (amiss or fit.baseline) and not (fit.bleaching or fit.model.conditions):
        yield dark_ends(evidence)
    yield voltage.idle_channel(evidence, misfit=True) if amiss else None
    line, timed = hum(evidence), periodic_stays(evidence, misfit=amiss)
    # Timed stays make a line too, but hum at the mains is the likelier cause of both.
    yield from (line, timed) if line and line.remedy in ({"mains": 50}, {"mains": 60}) else (timed, line)
    yield drift.baseline_step(evidence)
    if differs and place == "sweep":
        yield described(evidence, differs)
    # Slow noise, or a level for each stay, can take up a drift and leave nothing else amiss.
    slack = fit.model.wander.any() or fit.model.level_spreads.any()
    if (amiss or slack) and place != "recordings":
        yield drift.hidden_drift(evidence)
    if slack and not evidence.structured:
        yield drift.in_slow_noise(evidence, misfit=amiss)
    yield drift.unsettled(evidence, misfit=amiss)
    if place != "recordings" and unswitched and unswitched.kind == "no-switches":
        yield unswitched
    if of_modes & {"level-outside", "limit"}:
        return
    # More levels would follow a baseline or a trend. But one level that strays for a while may be two.
    strays = differs is None or differs.erratic or (place, family) == ("stretch", "level")
    level, throughout = missing_level(evidence, misfit=amiss, split=strays and family != "offset")
    # Recordings at different heights make peaks too.
    if throughout and (place, family) != ("recordings", "offset"):
        yield level
    if differs and place != "sweep":
        yield described(evidence, differs)
    # A level that shows only in one part of the data is that stretch again.
    level = None if place == "stretch" else level
    yield from (level, limits.steps_in_slow_noise(evidence), unswitched, *symptoms.values())
