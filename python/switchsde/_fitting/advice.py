"""Advice is tried before it is given: on a share of the data, with a fit that lacks it as the witness."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from switchsde._base.errors import InputError
from switchsde._data.recording import Recording
from switchsde._fitting.checks.evidence import Evidence
from switchsde._fitting.checks.long_stays import keeps_long_stays
from switchsde._fitting.corrections.transient import protocols
from switchsde._fitting.replica import is_walk
from switchsde._kernel.samples import stretches
from switchsde._learn.options import Options
from switchsde._results.finding import Finding
from switchsde._results.result import Fit

Amender = Callable[[Mapping[str, Any]], Options]
"""It returns the user's options with these changes, or raises if the fit would refuse them."""
Fitter = Callable[[Sequence[Recording], Options], Fit]

# A share has about this many values, of at least so many recordings, and in stretches of so many rows.
_VALUES, _RECORDINGS, _LENGTH = 2**15, 8, 2**10
# A large state with more parameters than this would take several times its own fit to try anything.
_MOST_PARAMETERS = 300
# A trial has this many iterations in each ascent.
_ITERATIONS = 50
# In the logarithm. A rate, a step or a diffusion that moves by less has not moved by enough to matter.
_HARMLESS = 0.08
# One stay more or less is this many switches, so a share cannot measure a change of fewer.
_ONE_STAY = 2
# A remedy has made things worse if it brings one of these.
_WORSE = {"level-outside", "no-switches", "empty-mode", "duplicate-modes", "undetermined", "limit"}
_WORSE |= {"baseline-step", "unsettled", "looks-dark", "mismatch", "levels-lost", "slow-noise"}
# A share may miss these, or be too short to show them, so a trial on one does not rule them out.
_OF_THE_WHOLE = {"stretch", "recordings-differ", "changes-in-time", "time-in-sweep", "periodic", "stays"}


class Adviser:
    """It tries the remedies that checks propose for one fit.

    Attributes:
        known: the kinds of finding that the fit is known to have, which no remedy is blamed for.
        left: the kinds of finding that the last remedy to work has left, or None if none has worked.
    """

    def __init__(
        self, fit: Fit, options: Options, recordings: Sequence[Recording], amended: Amender, fitter: Fitter
    ) -> None:
        self._fit, self._options, self._recordings = fit, options, recordings
        self._amended, self._fitter = amended, fitter
        self._trials: dict[str, _Trial | None] = {}
        self._witnesses: dict[tuple[bytes, ...], Fit] = {}
        self.known: set[str] = set()
        self.left: set[str] | None = None

    def __call__(self, finding: Finding) -> Finding:
        """Returns the finding with its remedy and its measured severity, or else with no remedy."""
        remedy, given, self.known = finding.remedy, self._options.given, self.known | {finding.kind}
        if not remedy or not given or all(np.array_equal(given[name], x) for name, x in remedy.items()):
            return replace(finding, remedy=None)
        if self._fit.n_parameters > _MOST_PARAMETERS and self._fit.model.n_dimensions > 1:
            return replace(finding, remedy=None)
        if (key := repr(remedy)) not in self._trials:
            self._trials[key] = self._trial(remedy, finding.recordings)
        if (trial := self._trials[key]) is None or not trial.mends(finding, self.known):
            return replace(finding, remedy=None)
        self.left, effect = {one.kind for one in trial.after.findings}, trial.effect(self._fit)
        self.left |= set() if trial.whole else _OF_THE_WHOLE
        words = " and ".join(f"{name}={value!r}" for name, value in remedy.items())
        outcome = "" if effect else ", and hardly moved the numbers"
        message = f"{finding.message} Give {words}: in a trial that mended it{outcome}."
        return replace(finding, message=message, severity="serious" if effect else "note")

    def _trial(self, remedy: Mapping[str, Any], blamed: Sequence[int]) -> "_Trial | None":
        """Returns None if the remedy is refused."""
        try:
            options = self._amended(remedy)
            share = _share(self._recordings, options, blamed)
            after = self._fitter(share, self._brief(options))
            if share is self._recordings:
                return _Trial(self._fit, after, options, whole=True)
            if (key := tuple(one.values.tobytes() for one in share)) not in self._witnesses:
                start = self._fit.model if options.method == "coupled" else self._options.start
                self._witnesses[key] = self._fitter(
                    share, self._brief(replace(self._amended({}), start=start))
                )
            return _Trial(self._witnesses[key], after, options, whole=False)
        except InputError:
            return None

    def _brief(self, options: Options) -> Options:
        """Returns the options of a trial, which tries no advice, nor a spread that the fit did without."""
        spread = options.spread if self._fit.model.level_spreads.any() else "none"
        iterations = min(options.max_iterations, _ITERATIONS)
        return replace(options, given={}, client=None, max_iterations=iterations, spread=spread)


class _Trial:
    """It holds two fits of the same data, without a remedy and with it."""

    def __init__(self, before: Fit, after: Fit, options: Options, *, whole: bool) -> None:
        self.before, self.after, self._options, self.whole = before, after, options, whole

    def mends(self, finding: Finding, known: set[str]) -> bool:
        """Returns whether the finding goes, no worse one comes, and the long stays keep their levels."""
        had = known if self.whole else {one.kind for one in self.before.findings}
        serious = {one.kind for one in self.after.findings if one.severity == "serious"}
        left = serious if finding.severity == "serious" else {one.kind for one in self.after.findings}
        if finding.kind in left or (serious - had) & _WORSE:
            return False
        # The finding may have gone for lack of data, or behind another. Then the fit itself must be better.
        doubtful = finding.kind not in had or serious - had
        return (not doubtful or self.after.bic < self.before.bic) and self._witness_agrees

    def effect(self, whole: Fit) -> bool:
        """Returns whether it moves a rate, a step or a diffusion by enough to matter in the `whole`."""
        old, new = self.before.model, self.after.model
        if (old.n_modes, old.n_channels, old.motion) != (new.n_modes, new.n_channels, new.motion):
            return True
        if is_walk(old):
            sizes = [np.trace(one.diffusion, axis1=1, axis2=2) for one in (old, new)]
            moved = np.abs(sizes[1] - sizes[0]) > _HARMLESS * sizes[0]
        else:
            steps = [np.diff(one.levels, axis=0) for one in (old, new)]
            moved = np.linalg.norm(steps[1] - steps[0], axis=1) > _HARMLESS * np.linalg.norm(steps[0], axis=1)
        edges = ~np.eye(old.n_modes, dtype=bool)
        flux = (old.stationary_probs[:, None] * np.maximum(old.rates, new.rates))[edges].clip(1e-300)
        seen, total = (flux * sum(one.duration for one in fit.recordings) for fit in (self.before, whole))
        change = np.abs(np.log(new.rates[edges].clip(1e-300) / old.rates[edges].clip(1e-300))).clip(max=1)
        # A change within a rate's own error, which is that of a count, does not matter either.
        least = np.maximum(_HARMLESS, np.maximum(total**-0.5, _ONE_STAY / seen))
        if moved.any() or not (change > least).any():
            return bool(moved.any())
        # Where modes are confused, the error is larger than a count's.
        if not isinstance(known := whole._curvature_if_cheap(), str):
            shares = known.errors["rates"][edges] / whole.model.rates[edges].clip(1e-300)
            least = np.maximum(least, np.where(np.isfinite(shares), shares, 0))
        return bool((change > least).any())

    @cached_property
    def _witness_agrees(self) -> bool:
        return keeps_long_stays(*(Evidence(fit, self._options) for fit in (self.before, self.after)))


def _share(recordings: Sequence[Recording], options: Options, blamed: Sequence[int]) -> Sequence[Recording]:
    """Returns the very same recordings if they are small, and else some of them, each made shorter."""
    groups = protocols(recordings) if options.transient else [list(range(len(recordings)))]
    rows, wanted = sum(map(len, recordings)), _VALUES // recordings[0].n_channels
    # A smaller share would save less than its own witness costs.
    if rows <= 2 * wanted:
        return recordings
    chosen = set(blamed[:1])
    for group in groups:
        count = min(max(len(group) * wanted // rows, _RECORDINGS), len(group))
        chosen |= {group[i * len(group) // count] for i in range(count)}
    most = max(wanted // len(chosen), _LENGTH)
    # Hum, a transient and a baseline's time scale go by the clock, and bleaching by a trace's end.
    timed = bool(options.cleaning.mains or options.cleaning.scale or options.transient)
    some = [recordings[i] for i in sorted(chosen)]
    return some if options.bleaching else [one[:most] if timed else _spliced(one, most) for one in some]


def _spliced(recording: Recording, rows: int) -> Recording:
    """Returns stretches from all over it, end to end, so that a slow change still shows."""
    varying = any(np.ndim(x) for x in recording.conditions.values()) or recording.known_modes is not None
    if len(recording) <= rows or varying or recording.dt is None or recording.errors is not None:
        return recording[:rows]
    parts = stretches([recording], rows, _LENGTH)
    return recording.replace(values=np.concatenate([part.values for part in parts]))
