"""An offset, a gain and a noise for each recording, under one model.

The core gives their gradients for all recordings in one pass, so each takes a Newton step of its own between
steps of the model. They are drawn toward their mean by a normal law whose width is learned: a short trace
that shows one level could otherwise be put in any mode.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from switchsde._base.checks import Floats
from switchsde._kernel.engine import Engine, log_likelihood
from switchsde._kernel.frame import Frame, Parameters, set_points
from switchsde._kernel.samples import Samples
from switchsde._learn.ascent.newton import Point
from switchsde._learn.ascent.objective import Objective
from switchsde._learn.ascent.solution import Solution
from switchsde._learn.ascent.stages import Stages
from switchsde._learn.family.derived import surprise
from switchsde._learn.family.layout import Layout
from switchsde._learn.family.spec import Spec

# Rounds in all, the model's steps in each, how often curvatures are measured, and the rounds that try levels.
_ROUNDS, _ITERATIONS, _REMEASURED, _PLACED_ROUNDS = 60, 8, 8, 3
# Additions are decided on about this many rows, and no recording is cut shorter than the second number.
_DECIDING_ROWS, _LEAST_ROWS = 2**15, 2**12
# A round that promises less than this, in nats for each recording, moves no estimate by a tenth of its error.
_SETTLED = 0.003
# In standard units, or in logarithms: the longest step, a finite difference, and the widths of the law.
_LONGEST, _NUDGE, _FIRST_WIDTH, _LEAST_WIDTH = 0.5, 1e-4, 0.2, 1e-4
# A recording is tried a level higher and lower for this many gaps between levels.
_MOST_GAPS = 4
# Noise starts at no less than this share of the variance of a sample's forecast.
_FIRST_NOISE = 0.5


@dataclass(eq=False)
class Readouts:
    """`own` has a row for each recording: the logarithms of its gain and its noise's factor, and its offsets.

    Attributes:
        free, centred: which columns are learned, and which of those keep a mean of 0, as the model has it.
        zero: the channels' values about which a gain acts, in standard units.
        widths, curvatures: of the law, and of each recording's log-likelihood, in the free columns.
    """

    own: Floats
    free: np.ndarray
    centred: np.ndarray
    zero: Floats
    widths: Floats
    curvatures: Floats

    @classmethod
    def of(cls, spec: Spec, names: Sequence[str], table: Floats) -> "Readouts":
        """From gains, factors and offsets in the user's units."""
        frame, m = spec.frame, len(spec.frame.scale)
        free = np.flatnonzero([name in names for name in ("gain", "noise", *["offset"] * m)])
        levels, noise = {"set_points", "drift_offset"} & set(spec.held), spec.held.get("noise_cov", np.nan)
        centred = np.array([not levels, np.isnan(noise).any(), *[not levels] * m])[free]
        # With offsets, the data's own zero means nothing.
        zero = np.zeros(m) if "offset" in names else -frame.centre / frame.scale
        offsets = (table[:, 2:] + (table[:, :1] - 1) * frame.centre) / frame.scale + (table[:, :1] - 1) * zero
        own = np.column_stack([np.log(table[:, :2]), offsets])
        widths = np.hypot(own[:, free].std(axis=0), _FIRST_WIDTH)
        return cls(own, free, centred, zero, widths, np.zeros((len(own), len(free), len(free))))

    def table(self, own: Floats | None = None) -> Floats:
        """As the core takes them."""
        own = self.own if own is None else own
        return np.column_stack([np.exp(own[:, :2]), own[:, 2:] - np.expm1(own[:, :1]) * self.zero])

    def restored(self, frame: Frame) -> Floats:
        """In the user's units, where a sample is the gain times the model's signal, plus the offset."""
        table = self.table()
        return np.column_stack([table[:, :2], frame.scale * table[:, 2:] - (table[:, :1] - 1) * frame.centre])

    @property
    def inverses(self) -> Floats:
        return np.asarray(np.linalg.inv(self.curvatures + np.diag(self.widths**-2)))

    @property
    def freedom(self) -> int:
        """The parameters that they are worth."""
        return max(round(np.einsum("rab,rba->", self.inverses, self.curvatures)) - int(self.centred.sum()), 0)

    def evaluate(
        self, engine: Engine, p: Parameters, own: Floats, *, gradient: bool = True
    ) -> tuple[Floats, Floats]:
        """Each recording's log-likelihood with the law's, and its gradient in the free columns."""
        engine.settings = replace(engine.settings, readouts=self.table(own))
        found = engine.run(partial(log_likelihood, gradient=gradient), p).by_recording
        apart = (own - self.own.mean(axis=0))[:, self.free] / self.widths
        value = found[:, 0] - (apart**2).sum(axis=1) / 2
        if not gradient:
            return value, apart
        found[:, 1] -= found[:, 3:] @ self.zero * np.exp(own[:, 0])
        return value, found[:, 1 + self.free] - apart / self.widths

    def newton(self, slopes: Floats, *, loose: bool = False) -> tuple[Floats, Floats]:
        """Steps that keep the totals of the centred columns, unless `loose`; and the slope this costs."""
        inverses, tied, price = self.inverses, self.centred & (not loose), np.zeros(len(self.free))
        total = (inverses @ slopes[..., None])[..., 0].sum(axis=0)
        price[tied] = np.linalg.solve(inverses.sum(axis=0)[np.ix_(tied, tied)], total[tied])
        return (inverses @ (slopes - price)[..., None])[..., 0], price

    def moved(self, steps: Floats) -> Floats:
        own = self.own.copy()
        own[:, self.free] += steps
        return own

    def place(self, engine: Engine, p: Parameters) -> None:
        """Tries each recording with no offset or gain, and a level higher and lower."""
        levels = np.unique(set_points(p), axis=0) @ p["observation_matrix"].T
        gaps = np.diff(levels, axis=0)[:_MOST_GAPS] if self.free[-1] > 1 else levels[:0]
        trials = [self.own, np.broadcast_to(self.own.mean(axis=0), self.own.shape)]
        trials += [self.own + np.exp(self.own[:, :1]) * np.append([0, 0], gap) for gap in (*gaps, *-gaps)]
        values = [self.evaluate(engine, p, own, gradient=False)[0] for own in trials]
        self.own = np.array(trials)[np.argmax(values, axis=0), np.arange(len(self.own))]

    def improve(self, engine: Engine, p: Parameters, *, measure: bool, loose: bool) -> float:
        """One step for each recording, and new widths. Returns what the steps promised.

        Long steps should be `loose`: a recording that tells nothing would otherwise make up for all the rest.
        """
        value, slopes = self.evaluate(engine, p, self.own)
        if measure:
            nudged = [
                self.evaluate(engine, p, self.moved(step))[1] for step in _NUDGE * np.eye(len(self.free))
            ]
            rows = (slopes[:, None] - np.stack(nudged, axis=1)) / _NUDGE - np.diag(self.widths**-2)
            bends, axes = np.linalg.eigh((rows + rows.mT) / 2)
            self.curvatures = (axes * np.abs(bends)[:, None]) @ axes.mT
        steps, price = self.newton(slopes, loose=loose)
        promise = float(np.vdot(steps, slopes - price)) / 2
        steps /= (np.abs(steps).max(axis=1, keepdims=True) / _LONGEST).clip(1)
        gained = self.evaluate(engine, p, self.moved(steps), gradient=False)[0] - steps @ price >= value
        self.own = self.moved(steps * np.where(gained, 1, 0.25)[:, None])
        # All shift alike, and the model follows.
        self.own = self.moved(-self.own[:, self.free].mean(axis=0) * self.centred)
        # The share of a spread that the data bear out gives the width, in far fewer rounds than EM would
        # take.
        told = np.diagonal(self.inverses @ self.curvatures, axis1=1, axis2=2).mean(axis=0)
        self.widths = np.sqrt(self.own[:, self.free].var(axis=0, ddof=1) / told.clip(1e-9)).clip(_LEAST_WIDTH)
        return promise

    def following(self, objective: Objective, theta: Floats) -> Callable[[Floats], Point]:
        """Returns the objective near its peak at `theta`, with the readouts following the model."""
        engine = objective.engine
        rest = self.evaluate(engine, objective.parameters(theta), self.own)[1]

        def profiled(other: Floats) -> Point:
            slopes = self.evaluate(engine, objective.parameters(other), self.own)[1]
            engine.settings = replace(
                engine.settings, readouts=self.table(self.moved(self.newton(slopes - rest)[0]))
            )
            return objective(other)

        return profiled


def together(
    stages: Stages,
    first: Solution,
    samples: Samples,
    readouts: Readouts,
    grow: Callable[[Solution], Solution] | None,
) -> Solution:
    """Returns the peak on `samples`, from a fit of the equalised recordings. `grow` may add to the model."""
    p, own = first.parameters, "initial_probs" in first.layout.places
    if "lag_weights" not in p:
        # Noise may have gone into the state, where a gain would scale it, and from 0 it would not come back.
        noise = p["noise_cov"]
        lacking = (_FIRST_NOISE * surprise(p) - (noise if noise.ndim == 1 else np.diag(noise))).clip(0)
        p["noise_cov"] = noise + (lacking if noise.ndim == 1 else np.diag(lacking))
        first = first.rival(Layout(first.spec, p, learn_initial=own))
    stages.samples = samples
    found = _alternated(stages, first, readouts, _PLACED_ROUNDS)
    if grow is None:
        return found
    chosen = np.arange(len(readouts.own))[:: max(samples.rows // _DECIDING_ROWS, 1)]
    rows = max(_DECIDING_ROWS // len(chosen), _LEAST_ROWS)
    share = Samples([samples.recordings[i][:rows] for i in chosen], samples.frame)
    stages.settings = replace(stages.settings, readouts=readouts.table()[chosen])
    plain = stages.climb(found, share, rough=True)
    if (richer := grow(plain)) is plain:
        return found
    layout = Layout(richer.spec, richer.parameters, learn_initial=own)
    return _alternated(stages, richer.rival(layout), readouts, 0)


def _alternated(stages: Stages, found: Solution, readouts: Readouts, placings: int) -> Solution:
    """Takes turns between a step of each readout and a few of the model, until neither gains."""
    least = _SETTLED * (len(readouts.own) + len(found.layout))
    for done in range(_ROUNDS):
        settings = replace(found.settings, blocks=0, widest_margin=stages.settings.widest_margin)
        engine, p = Engine(stages.samples, settings), found.parameters
        if early := done < placings:
            readouts.place(engine, p)
        promise = readouts.improve(engine, p, measure=early or done % _REMEASURED == 0, loose=early)
        stages.settings = replace(stages.settings, readouts=readouts.table())
        found = stages.climb(found, stages.samples, rough=False, iterations=_ITERATIONS, tolerance=least / 4)
        if done + 1 >= placings and promise + found.ascent.value - found.ascent.history[0] < least:
            # What the model has left unclimbed has fallen on the recordings that tell least.
            readouts.improve(Engine(stages.samples, settings), found.parameters, measure=False, loose=True)
            stages.settings = replace(stages.settings, readouts=readouts.table())
            return stages.climb(found, stages.samples, rough=False)
    return replace(found, converged=False, exhausted=False)
