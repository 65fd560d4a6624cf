"""Standard errors from the curvature of the log-likelihood at its peak."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from switchsde._base.checks import Floats, Ints
from switchsde._data.recording import Recording
from switchsde._kernel.engine import Settings
from switchsde._kernel.frame import Parameters
from switchsde._kernel.samples import Samples, stretches
from switchsde._learn.ascent.bfgs import FLAT, measured_curvature
from switchsde._learn.ascent.nuisance import lost_curvature, lost_to_waves
from switchsde._learn.ascent.objective import Objective
from switchsde._learn.ascent.optimum import Optimum
from switchsde._learn.family.derived import normalised, set_points
from switchsde._learn.family.layout import Layout
from switchsde._learn.individual import Readouts
from switchsde._learn.search import moves
from switchsde._models.uncertainty import quantities, signed
from switchsde._signal.correction import Correction

# A longer recording's curvature is scaled up from a share with this many rows, and switches of each kind.
_ENOUGH_ROWS, _ENOUGH_SWITCHES = 2**21, 1000


@dataclass(frozen=True, eq=False)
class Peak:
    """What is needed to measure the errors later.

    Attributes:
        inverse: the ascent's own estimate of the covariance of θ, which is rough.
        order: puts the modes as the fitted model has them.
        corrections: what was estimated and taken out to give `recordings`.
        waves: for each waveform that was taken out too, the sweeps that share it, and its freedom.
    """

    layout: Layout
    theta: Floats
    inverse: Floats
    settings: Settings
    law: Parameters | None
    recordings: list[Recording]
    order: Ints
    readouts: Readouts | None = None
    corrections: tuple[Correction, ...] = ()
    waves: tuple[tuple[list[int], int], ...] = ()

    @classmethod
    def of(cls, optimum: Optimum, order: Ints, readouts: Readouts | None) -> Self:
        objective, ascent = optimum.objective, optimum.ascent
        settings = replace(objective.engine.settings, tolerance=1e-9)
        recordings = objective.engine.samples.recordings
        return cls(
            objective.layout,
            ascent.theta,
            ascent.inverse,
            settings,
            objective.law,
            recordings,
            order,
            readouts,
        )

    def __call__(self) -> dict[str, Floats]:
        return self.errors(self.curvature)

    def objective(self, recordings: Sequence[Recording], *, whole: bool = True) -> Objective:
        samples = Samples(recordings, self.layout.spec.frame)
        return Objective(self.layout, samples, self.settings, self.law, whole=whole)

    def taking(self, chosen: Ints) -> Objective:
        """On the recordings of these numbers."""
        settings = replace(self.settings, readouts=self.readouts.table()[chosen] if self.readouts else None)
        return replace(self, settings=settings).objective([self.recordings[i] for i in chosen])

    @cached_property
    def curvature(self) -> Floats:
        """Minus the Hessian in θ, less what was spent on the corrections or the readouts."""
        whole = self.objective(self.recordings)
        spent = lost_curvature(whole, self.theta, self.corrections)
        spent += lost_to_waves(whole, self.theta, self.waves) if self.waves else 0
        if self.readouts:
            profiled = self.readouts.following(whole, self.theta)
            return measured_curvature(profiled, self.theta, np.diag(self.inverse)) - spent
        share, rows = stretches(self.recordings, self._rows(), 2**15), self.layout.spec.rows
        objective = self.objective(share, whole=sum(map(len, share)) == rows)
        measured = measured_curvature(objective, self.theta, np.diag(self.inverse))
        return np.asarray(measured * rows / objective.engine.samples.rows - spent)

    def axes(self, curvature: Floats) -> tuple[Floats, Floats]:
        """The variance along each principal axis of θ, and those axes as columns."""
        # At a limit the likelihood would go on rising, so the data set no upper bound.
        free = np.abs(self.theta) < self.layout.limit
        bends, axes = np.linalg.eigh(curvature * np.outer(free, free))
        return 1 / np.maximum(bends, 0.01), axes

    @cached_property
    def slopes(self) -> dict[str, Floats]:
        """Of each quantity in θ, which is the last axis."""
        theta, found = self.theta, {}
        pairs = [(self.quantities(theta + s), self.quantities(theta - s)) for s in 1e-5 * np.eye(len(theta))]
        for name, values in self.quantities(theta).items():
            changes = np.reshape(
                [ahead[name] - behind[name] for ahead, behind in pairs], (len(theta), *values.shape)
            )
            changes[np.abs(changes) <= 1e-15 * np.abs(values)] = 0
            found[name] = np.moveaxis(changes / 2e-5, 0, -1)
        return found

    def errors(self, curvature: Floats) -> dict[str, Floats]:
        """By the delta method. A quantity is unidentified if flat directions make up most of its variance."""
        spec, (variances, axes) = self.layout.spec, self.axes(curvature)
        centre, flat, errors = self.quantities(self.theta), variances > 1 / FLAT, {}
        for name, values in centre.items():
            shares = (self.slopes[name] @ axes) ** 2 * variances
            error = np.sqrt(shares.sum(axis=-1))
            vague = signed(name, values, spec.likelihood) & (error > np.abs(values))
            errors[name] = np.where(vague | (shares @ flat > 0.5 * error**2), np.inf, error)
        # A rate at 0 has no slope in θ, though it is not held.
        sources, targets = np.nonzero(spec.scheme._open[np.ix_(self.order, self.order)])
        empty = centre["rates"][sources, targets] * spec.frame.tick * spec.rows < 1e-3
        for i, j in zip(sources[empty].tolist(), targets[empty].tolist(), strict=True):
            if (i, j) not in spec.scheme._fixed:
                errors["rates"][i, j] = np.inf
        # A state that forgets between samples is noise too, so only the sum of the two is known.
        white = np.linalg.eigvals(centre["relaxation"]).real.min() * spec.frame.tick > 3
        both = [errors["diffusion"], errors["noise_cov"]]
        if white and any(np.isinf(error).any() for error in both) and all(error.any() for error in both):
            for error in both:
                error[error > 0] = np.inf
        return errors

    def quantities(self, theta: Floats) -> dict[str, Floats]:
        """In the user's scales, but about the data's centre, so that a large offset costs no precision."""
        spec, p = self.layout.spec, moves.taking(self.layout.parameters(theta), self.order)
        frame, p = spec.frame, normalised(spec, p)
        if spec.likelihood != "poisson" and not np.isnan(spec.held["observation_matrix"]).any():
            frame = replace(frame, centre=0 * frame.centre, state_centre=0 * frame.state_centre)
        arrays = frame.restore(p)
        return quantities(arrays, frame.unscaled("set_points", set_points(p)), spec.likelihood)

    def _rows(self) -> int:
        p, rows = self.layout.parameters(self.theta), self.layout.spec.rows
        flux = quantities(p, set_points(p), "gaussian")["stationary_probs"][:, None] * p["rates"]
        return int(max(_ENOUGH_ROWS, _ENOUGH_SWITCHES / flux[flux * rows > 3].min(initial=1)))
