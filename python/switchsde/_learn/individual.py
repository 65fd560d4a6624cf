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
from switchsde._base.progress import Tick
from switchsde._kernel.engine import Engine, log_likelihood
from switchsde._kernel.frame import Frame, Parameters
from switchsde._kernel.samples import Samples
from switchsde._learn.ascent.bfgs import Ascent
from switchsde._learn.ascent.objective import Objective
from switchsde._learn.ascent.optimum import Optimum
from switchsde._learn.ascent.stages import Stages
from switchsde._learn.family.derived import set_points, surprise
from switchsde._learn.family.layout import Layout
from switchsde._learn.family.spec import Spec

# Rounds in all, the model's steps in each, how often curvatures are measured, and the rounds that try levels.
_ROUNDS, _ITERATIONS, _REMEASURED, _PLACED_ROUNDS = 40, 8, 8, 3
# Additions are decided on about this many rows, and no recording is cut shorter than the second number.
_DECIDING_ROWS, _LEAST_ROWS = 2**15, 2**12
# A round that promises less than this, in nats for each recording, moves no estimate by a tenth of its error.
_SETTLED = 0.003
# In standard units, or in logarithms: the longest step, a finite difference, and the widths of the law.
_LONGEST, _NUDGE, _FIRST_WIDTH, _LEAST_WIDTH = 0.5, 1e-4, 0.2, 1e-4
_MOST_GAPS, _PEAKS = 4, 5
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

    def following(self, objective: Objective, theta: Floats) -> Callable[[Floats], tuple[float, Floats]]:
        """The objective near its peak at `theta`, with each recording's numbers following the model's."""
        engine = objective.engine
        rest = self.evaluate(engine, objective.parameters(theta), self.own)[1]

        def profiled(other: Floats) -> tuple[float, Floats]:
            slopes = self.evaluate(engine, objective.parameters(other), self.own)[1]
            engine.settings = replace(
                engine.settings, readouts=self.table(self.moved(self.newton(slopes - rest)[0]))
            )
            return objective(other)

        return profiled


def together(
    stages: Stages,
    first: Optimum,
    samples: Samples,
    readouts: Readouts,
    extend: Callable[[Optimum], Optimum] | None,
) -> Optimum:
    """From a fit of the evened recordings to the peak on `samples`. `extend` may give a richer model."""
    p = first.parameters
    if "lag_weights" not in p:
        # Noise may have gone into the state, where a gain would scale it, and from 0 it would not come back.
        lacking = (
            _FIRST_NOISE * surprise(p)
            - (p["noise_cov"] if p["noise_cov"].ndim == 1 else np.diag(p["noise_cov"]))
        ).clip(0)
        p["noise_cov"] = p["noise_cov"] + (lacking if p["noise_cov"].ndim == 1 else np.diag(lacking))
        first = stages.near(
            Layout(first.spec, p, learn_initial="initial_probs" in first.layout.places),
            first,
            mark=np.inf,
            patience=1,
        )
    found = _peak(stages, first, samples, readouts, _PLACED_ROUNDS)
    if extend is None:
        return found
    chosen = np.arange(len(readouts.own))[:: max(samples.rows // _DECIDING_ROWS, 1)]
    rows = max(_DECIDING_ROWS // len(chosen), _LEAST_ROWS)
    share = Samples([samples.recordings[i][:rows] for i in chosen], samples.frame)
    stages.settings = replace(stages.settings, readouts=readouts.table()[chosen])
    plain = stages.resume(found, share)
    if (richer := extend(plain)) is plain:
        return found
    richer.ascent.inverse = richer.ascent.inverse * share.rows / samples.rows
    return _peak(stages, richer, samples, readouts, 0)


def _peak(stages: Stages, found: Optimum, samples: Samples, readouts: Readouts, placings: int) -> Optimum:
    """A whole ascent may leave a plateau that the short ones could not, and the readouts must then follow."""
    for _ in range(_PEAKS):
        near = _alternated(found, samples, readouts, stages.tick, placings)
        stages.samples, stages.settings = samples, replace(stages.settings, readouts=readouts.table())
        found, placings = stages.resume(near, samples), min(placings, 1)
        if found.ascent.value - near.ascent.value < 1 + _SETTLED * len(readouts.own):
            return replace(found, converged=found.converged and near.converged)
    return replace(found, converged=False)


def _alternated(first: Optimum, samples: Samples, readouts: Readouts, tick: Tick, placings: int) -> Optimum:
    layout, theta, inverse = first.layout, first.ascent.theta, first.ascent.inverse
    engine, p = Engine(samples, first.settings), first.parameters
    for done in range(_ROUNDS):
        if early := done < placings:
            readouts.place(engine, p)
        promise = readouts.improve(engine, p, measure=early or done % _REMEASURED == 0, loose=early)
        settings = replace(engine.settings, readouts=readouts.table())
        objective = Objective(layout, samples, settings, first.objective.law, whole=True, tick=tick)
        ascent = Ascent(objective, theta, layout.limit, inverse)
        ascent.run(_ITERATIONS, _SETTLED * len(readouts.own) / 4)
        theta, inverse, p = ascent.theta, ascent.inverse, objective.parameters(ascent.theta)
        gain = promise + ascent.value - ascent.history[0]
        if settled := done + 1 >= placings and gain < _SETTLED * (len(readouts.own) + len(layout)):
            break
    return replace(first, objective=objective, ascent=ascent, converged=settled)
