"""Standard errors from the curvature of the log-likelihood at its peak."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from numpy.typing import NDArray

from switchsde._base.checks import Floats, Ints
from switchsde._data.recording import Recording
from switchsde._kernel.engine import Settings
from switchsde._kernel.frame import Parameters, set_points
from switchsde._kernel.samples import LEAD, Samples, stretches
from switchsde._learn.ascent.newton import Point
from switchsde._learn.ascent.nuisance import lost_curvature, lost_to_waves
from switchsde._learn.ascent.objective import Objective
from switchsde._learn.ascent.solution import Solution
from switchsde._learn.family.derived import normalised
from switchsde._learn.family.layout import Layout
from switchsde._learn.readouts import Readouts
from switchsde._learn.search import moves
from switchsde._models.uncertainty import quantities, signed
from switchsde._results.joint import Joint, moved
from switchsde._signal.correction import Correction

# A curvature is scaled up from a share with this many rows and switches of each kind, in so many stretches,
# if all the data are the last number of times as long. That moves an error by a few percent.
_ENOUGH_ROWS, _ENOUGH_SWITCHES, _STRETCHES, _WORTH_A_SHARE = 2**16, 500, 32, 2
# It must have this share of the ascent's own curvature along every axis, or lack no more than the second
# number.
_LEAST_OF_ASCENT, _SLIGHT = 0.25, 4.0
# A difference of the gradient is taken over this share of a coordinate's rough error, and one of a
# reported quantity over this step in θ.
_NUDGE, _STEP = 1e-3, 1e-7
# Along an axis with more than the first variance the data say nothing, and none is given more than the
# second.
FLAT_VARIANCE, _WIDEST = 4.0, 100.0
# A positive quantity is undetermined if such axes, or a unit step from a limit, change it by this share.
_LOOSE = 0.7


@dataclass(frozen=True, eq=False)
class Peak:
    """What is needed to measure the errors later.

    Attributes:
        inverse: the ascent's own estimate of the covariance of θ, which is rough.
        order: puts the modes as the fitted model has them.
        corrections: what was estimated and taken out to give `recordings`.
        waves: for each waveform that was taken out too, the sweeps that share it, and its freedom.
        scored: whether `inverse` came from the outer product of scores.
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
    scored: bool = False

    @classmethod
    def of(cls, optimum: Solution, order: Ints, readouts: Readouts | None) -> Self:
        objective, ascent = optimum.objective, optimum.ascent
        # A margin that changed between two passes would show as a curvature.
        settings = replace(optimum.settings, widest_margin=optimum.settings.margin, blocks=0)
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
            scored=ascent.point.information is not None,
        )

    def __call__(self) -> dict[str, Floats]:
        return self.errors(self.curvature)

    def objective(self, recordings: Sequence[Recording], *, whole: bool = True) -> Objective:
        samples = Samples(recordings, self.layout.spec.frame, lead=LEAD * (not whole))
        return Objective(self.layout, samples, self.settings, self.law, whole=whole)

    def taking(self, chosen: Ints) -> Objective:
        """On the recordings of these numbers."""
        settings = replace(self.settings, readouts=self.readouts.table()[chosen] if self.readouts else None)
        return replace(self, settings=settings).objective([self.recordings[i] for i in chosen])

    @cached_property
    def curvature(self) -> Floats:
        """Minus the Hessian in θ, less what was spent on the corrections or the readouts."""
        whole, rows = self.objective(self.recordings), self.layout.spec.rows
        spent = lost_curvature(whole, self.theta, self.corrections)
        spent += lost_to_waves(whole, self.theta, self.waves) if self.waves else 0
        if self.readouts:
            return self._unkinked(self._measured(self.readouts.following(whole, self.theta), 1.0)) - spent
        if (wanted := self._rows()) * _WORTH_A_SHARE <= rows:
            share = self.objective(stretches(self.recordings, wanted, wanted // _STRETCHES), whole=False)
            found, free = self._measured(share, rows / share.engine.samples.rows), ~self.pinned
            # Where the recording is not steady, a share has another peak, and its curvature here may be
            # anything.
            spare = (found - _LEAST_OF_ASCENT * np.linalg.inv(self.inverse))[np.ix_(free, free)]
            if np.linalg.eigvalsh(spare).min(initial=0) > -_SLIGHT:
                return found - spent
        return self._unkinked(self._measured(whole, 1.0)) - spent

    def _unkinked(self, found: Floats) -> Floats:
        """Where a kink bends the peak up, as a wild sample can, this takes the ascent's curvature."""
        bends, axes = np.linalg.eigh(found * np.outer(~self.pinned, ~self.pinned))
        own = np.einsum("ia,ij,ja->a", axes, np.linalg.inv(self.inverse), axes)
        return np.asarray(found + (axes * (own - bends) * (bends < -_SLIGHT)) @ axes.T)

    def _measured(self, objective: Callable[[Floats], Point], scale: float) -> Floats:
        """Returns minus the Hessian, times `scale`, by differences of the gradient.

        A filter has many coordinates, and none is of interest. So each other coordinate is moved with the
        filter following it, as `inverse` expects. Among the filter's own, the ascent's curvature is kept,
        and its error enters the others' variances only in the second order.
        """
        theta, (low, high), axes = self.theta, self.layout.box, np.eye(len(self.theta))
        guess, spared = np.linalg.inv(self.inverse), np.zeros(len(theta), bool)
        spared[self.layout.places.get("filters", slice(0))] = self.scored
        own = np.ix_(spared, spared)
        axes[np.ix_(spared, ~spared)] = -np.linalg.solve(guess[own], guess[np.ix_(spared, ~spared)])
        steps = _NUDGE * np.sqrt(np.abs(np.diag(self.inverse))).clip(_NUDGE, 1)
        steps[high - theta < theta - low] *= -1
        here, bends = objective(theta), np.zeros_like(guess)
        for i in np.flatnonzero(~spared):
            if np.isfinite((there := objective(theta + steps[i] * axes[:, i])).value):
                bends[i] = scale * (here.gradient - there.gradient) @ axes / steps[i]
        bends[spared], bends[own] = bends.T[spared], guess[own]
        back = 2 * np.eye(len(theta)) - axes
        return np.asarray(back.T @ (bends + bends.T) / 2 @ back)

    @property
    def pinned(self) -> NDArray[np.bool_]:
        """The coordinates at a limit, past which the likelihood would go on rising."""
        return np.asarray((self.theta == self.layout.box).any(axis=0))

    def axes(self, curvature: Floats) -> tuple[Floats, Floats]:
        """Returns the variance along each principal axis of the free coordinates, and the axes as columns."""
        free = ~self.pinned
        bends, axes = np.linalg.eigh(curvature[np.ix_(free, free)])
        return 1 / np.maximum(bends, 1 / _WIDEST), np.eye(len(free))[:, free] @ axes

    @cached_property
    def slopes(self) -> dict[str, Floats]:
        """Of each quantity in θ, which is the last axis."""
        nearby, found = [self.quantities(self.theta + s) for s in _STEP * np.eye(len(self.theta))], {}
        for name, values in self.centre.items():
            changes = np.reshape([one[name] for one in nearby], (len(nearby), *values.shape)) - values
            changes[np.abs(changes) <= 1e-15 * np.abs(values)] = 0
            found[name] = np.moveaxis(changes / _STEP, 0, -1)
        return found

    @cached_property
    def centre(self) -> dict[str, Floats]:
        """Each quantity at the peak."""
        return self.quantities(self.theta)

    def errors(self, curvature: Floats) -> dict[str, Floats]:
        """Returns errors by the delta method, which are infinite for what the data do not determine."""
        spec, (variances, axes) = self.layout.spec, self.axes(curvature)
        centre, flat, errors = self.centre, variances > FLAT_VARIANCE, {}
        for name, values in centre.items():
            slopes, positive = self.slopes[name], signed(name, values, spec.likelihood)
            shares = (slopes @ axes) ** 2 * variances
            error = np.sqrt(shares.sum(axis=-1))
            # A quantity that only leans on an undetermined coordinate keeps its error, with that included.
            loose = np.sqrt(shares @ flat + (slopes[..., self.pinned] ** 2).sum(axis=-1))
            size = np.where(positive, np.abs(values), np.linalg.norm(slopes, axis=-1))
            unknown = (positive & (error > size)) | (loose > np.where(positive, _LOOSE, 1) * size)
            errors[name] = np.where(unknown, np.inf, error)
        # A rate at 0 has no slope in θ, though it is not held.
        sources, targets = np.nonzero(spec.scheme._open[np.ix_(self.order, self.order)])
        empty = centre["rates"][sources, targets] * spec.frame.tick * spec.rows < 1e-3
        for i, j in zip(sources[empty].tolist(), targets[empty].tolist(), strict=True):
            if (i, j) not in spec.scheme._fixed:
                errors["rates"][i, j] = np.inf
        if "rate_constants" in errors:
            # Far from the data's conditions a rate may be known only within decades, but it is known.
            known = np.isfinite(errors["rates"]) & np.isfinite(errors["rate_slopes"]).all(axis=2)
            spread = np.sqrt((self.slopes["rate_constants"] @ axes) ** 2 @ variances)
            errors["rate_constants"] = np.where(known, spread, errors["rate_constants"])
        # A state that forgets between samples is noise too, so only the sum of the two is known.
        white = np.linalg.eigvals(centre["relaxation"]).real.min() * spec.frame.tick > 3
        both = [errors["diffusion"], errors["noise_cov"]]
        if white and any(np.isinf(error).any() for error in both) and all(error.any() for error in both):
            for error in both:
                error[error > 0] = np.inf
        return errors

    def joint(self) -> Joint:
        """Returns how the rates and levels vary together."""
        variances, axes = self.axes(self.curvature)
        steps, limits = axes * np.sqrt(variances), np.eye(len(self.theta))[:, self.pinned]
        loose = np.hstack([steps[:, variances > FLAT_VARIANCE], limits])
        return Joint(moved(self.slopes, steps), moved(self.slopes, loose))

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
