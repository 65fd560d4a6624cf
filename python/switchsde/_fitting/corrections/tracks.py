"""What is wrong with the fixes of tracks: false ones, a drift that all share, and errors that go by class."""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property

import numpy as np

from switchsde._base.checks import Floats
from switchsde._base.errors import InputError
from switchsde._data.recording import Recording
from switchsde._infer.classes import class_errors, errors_of, labels_of
from switchsde._infer.flow import check_several, shared_drift
from switchsde._infer.tracks import applied
from switchsde._learn.ascent.curvature import Peak
from switchsde._learn.options import Options
from switchsde._results.finding import Finding
from switchsde._results.result import Fit
from switchsde._signal.correction import Correction
from switchsde._signal.fixes import false_fixes

# If more of the fixes than this are repeats, in tracks that move too, they may be real rests.
_MANY_REPEATS = 0.25
# The model's own noise starts as this share of the best class's variance, and so has room to move either way.
_COMMON_SHARE = 0.9
# A class starts with an error of at least this share of a typical step, since at 0 it would have no slope.
_LEAST_START = 0.2


class Fixes:
    """False fixes are always set aside. A drift is estimated if the options ask for a baseline."""

    warning = (
        "The drift was still changing when the fit ended, so the slowest mode may be wrong. Look at "
        "posterior.baseline, and give baseline a longer time scale."
    )

    def __init__(self, tracks: Sequence[Recording], options: Options) -> None:
        self._cleaning, self.settled = options.cleaning, 0.02 if options.cleaning else np.inf
        if options.cleaning:
            check_several(tracks)
        rows, self._repeats = false_fixes(tracks)
        self._corrections = self._plain = [Correction(own) for own in rows]
        self._freedom = 0

    def apply(self, tracks: Sequence[Recording]) -> list[Recording]:
        return applied(self._corrections, tracks)

    def improve(self, fit: Fit, tracks: Sequence[Recording], *, searched: bool) -> float:
        model, before = fit.model, self.apply(tracks)
        curves, self._freedom = shared_drift(
            model, applied(self._plain, tracks), before, self._cleaning.scale
        )
        self._corrections = [replace(one, baseline=own) for one, own in zip(self._plain, curves, strict=True)]
        pairs = zip(before, self.apply(tracks), strict=True)
        moves = np.concatenate([np.diff(old.values - new.values, axis=0) for old, new in pairs])
        gaps = np.concatenate([one.gaps(1, len(one)) for one in tracks])[:, None]
        slowest = 2 * (model.diffusion_coefficients.min() * gaps + np.diag(model.noise_cov))
        return float(np.sqrt(np.nanmean(moves**2 / slowest)))

    def recorded(self, fit: Fit) -> Fit:
        first, *rest = self._corrections
        findings = (*fit.findings, *([self._finding(fit)] if self._repeats else []))
        return replace(
            fit,
            n_parameters=fit.n_parameters + self._freedom,
            baseline=self._cleaning.baseline,
            n_outliers=sum(len(one.outliers) for one in self._corrections),
            _corrections=(replace(first, baseline_freedom=self._freedom), *rest),
            warnings=tuple(one.message for one in findings),
            _findings=findings,
        )

    def _finding(self, fit: Fit) -> Finding:
        pairs = list(zip(self._plain, fit.recordings, strict=True))
        stuck = [
            i
            for i, (own, one) in enumerate(pairs)
            if len(own.outliers) and np.isnan(own.apply(one).values).all()
        ]
        count, wild = self._repeats, sum(len(own.outliers) for own in self._plain) - self._repeats
        whole = f", with all of {len(stuck):,} track{'s' * (len(stuck) > 1)} that stuck" * bool(stuck)
        message = (
            f"Fixes that only repeat the one before were set aside ({count:,}{whole})"
            f"{f', and so were wild ones ({wild:,})' * bool(wild)}; posterior.outliers lists the rows."
        )
        loose = count - sum(len(self._plain[i].outliers) for i in stuck)
        if many := loose > _MANY_REPEATS * (fit.n_samples + loose):
            message += (
                " They are so many that they may be real rests, which the fit then misses. If so, add a "
                "little noise to the positions, about as large as their error."
            )
        return Finding("repeated-fixes", message, "serious" if many else "note", recordings=tuple(stuck))


class Classes:
    """Each class's error is given to the model as a known one, less what its own noise stands for."""

    settled = 0.03
    warning = (
        "The errors of the classes were still changing when the fit ended, so the slowest mode may be wrong. "
        "Join rare classes, or give robust=True."
    )

    def __init__(self, tracks: Sequence[Recording], options: Options) -> None:
        if not options.motion:
            raise InputError("error_classes are for tracks; give a motion, or leave them out")
        if options.noise == "by-mode" or {"noise_cov", "noise_scales"} & set(options.fixed or ()):
            raise InputError("error_classes do not support a fixed noise, or noise='by-mode'; leave one out")
        self._sizes, self._common = dict.fromkeys(labels_of(tracks), 0.0), 0.0

    def apply(self, tracks: Sequence[Recording]) -> list[Recording]:
        return [Correction(errors=self._errors(one)).apply(one) for one in tracks]

    def improve(self, fit: Fit, tracks: Sequence[Recording], *, searched: bool) -> float:
        before, peak = np.array(list(self._sizes.values())), fit._errors
        assert isinstance(peak, Peak)
        least = max(np.diag(fit.model.noise_cov).min() ** 0.5, _LEAST_START * peak.layout.spec.frame.scale[0])
        self._sizes, _ = self._climbed(peak, tracks, {k: x or least for k, x in self._sizes.items()})
        sizes, self._tracks = np.array(list(self._sizes.values())), tracks
        self._common = _COMMON_SHARE * sizes.min() ** 2
        # An error that is small beside the others, or beside a step, hardly matters.
        return float((np.abs(sizes - before) / np.maximum(sizes, least)).max())

    def recorded(self, fit: Fit) -> Fit:
        peak, common = fit._errors, np.diag(fit.model.noise_cov).min()
        assert isinstance(peak, Peak)
        joint, count = self._climbed(peak, self._tracks, self._sizes)[1], len(peak.theta)
        through = joint[:count, count:] @ np.linalg.solve(joint[count:, count:], joint[count:, :count])
        peak = _Loosened(**{one.name: getattr(peak, one.name) for one in fields(peak)}, through=through)
        labels = np.concatenate([np.asarray(one.error_classes) for one in fit.recordings])
        # The scores of a few fixes may claim more than so many could ever tell.
        least = 1 / (2 * fit.model.n_channels * np.unique(labels, return_counts=True)[1])
        pairs = zip(fit._corrections, fit.recordings, strict=True)
        return replace(
            fit,
            class_errors={k: float(np.sqrt(x**2 - self._common + common)) for k, x in self._sizes.items()},
            _class_spreads=tuple(np.sqrt(np.maximum(np.diag(joint)[count:], least)).tolist()),
            n_parameters=fit.n_parameters + len(self._sizes) - 1,
            _errors=peak,
            _corrections=tuple(replace(own, errors=self._errors(one)) for own, one in pairs),
        )

    def _errors(self, track: Recording) -> Floats:
        return errors_of(track, self._sizes, self._common)

    def _climbed(
        self, peak: Peak, tracks: Sequence[Recording], first: dict[str, float]
    ) -> tuple[dict[str, float], Floats]:
        parameters = peak.objective(peak.recordings[:1]).parameters
        # At 0 a root has no slope to leave by.
        theta = np.where(peak.layout.radial, np.abs(peak.theta).clip(0.1), peak.theta)
        return class_errors(tracks, first, peak.layout.spec.frame, peak.settings, parameters, theta)


@dataclass(frozen=True, eq=False, kw_only=True)
class _Loosened(Peak):
    """`through` is the covariance that θ has from the errors of the classes not being known."""

    through: Floats

    @cached_property
    def curvature(self) -> Floats:
        own = super().curvature
        return np.asarray(np.linalg.solve(np.eye(len(own)) + own @ self.through, own), np.float64)
