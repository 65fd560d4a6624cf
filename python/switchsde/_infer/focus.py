"""Molecules that diffuse through a focal slab, where fast ones start more tracks and end them sooner.

A mode's molecules are lost at a rate that follows from its diffusion, and all are lost at one more rate, as
by bleaching. Tracks start as fast as they end. The filter knows no loss, so it gets the chain of molecules
that last (Doob's transform), and an empty last row that weighs each mode's chance of ending the track.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from switchsde._base.checks import Floats
from switchsde._base.errors import InputError
from switchsde._data.recording import Recording
from switchsde._infer.setup import Setup
from switchsde._kernel.engine import Engine, Outcome, Settings, log_likelihood
from switchsde._kernel.frame import Frame, Parameters
from switchsde._kernel.samples import Samples, typical_gap
from switchsde._models.model import Model
from switchsde._models.stationary import generator, mode_law

# The slab is cut into this many layers. No step is taken as shorter than this share of the slab's depth,
# since the loss would rise infinitely steeply from a diffusion of 0.
_LAYERS, _LEAST_STEP = 32, 0.01
# A switch is taken to come these shares of a frame before the next.
_WAITS = np.array([1, 3, 5]) / 6
# No tracker is taken to bridge more missed frames than this.
_MOST_MISSED = 8
# Fixes that were set aside may make these shares of the tracks shorter, and of the gaps longer, than any that
# the tracker made.
_ODD_TRACKS, _ODD_GAPS = 0.02, 0.002
# A gap may be this far from a whole number of frames.
_OFF_FRAME = 0.2
# Per frame. Every mode must be reached from every other, however seldom.
_LEAST_RATE = 1e-10
_END = "end of the track"


class Passage(NamedTuple):
    """How molecules pass through the focus, with time in frames.

    Attributes:
        entry: (K,), the law of the mode in which a track starts.
        lossy: (K, K), the rates, with each mode's loss taken from the diagonal.
        ending: (K,), the chance that a track which is in each mode has no next frame.
        kept: the share of tracks that are long enough to be counted.
    """

    entry: Floats
    lossy: Floats
    ending: Floats
    kept: float

    def first_modes(self, frames: float) -> Floats:
        """Returns the law of the first mode in a track that spans so many frames."""
        from scipy.linalg import expm

        slowest = np.linalg.eigvals(self.lossy).real.max() * np.eye(len(self.entry))
        chances = (self.entry * (expm((self.lossy - slowest) * frames) @ self.ending)).clip(1e-300)
        return np.asarray(chances / chances.sum())


class Focus:
    """Tracks that were seen in a slab of this `depth`, and the rules by which their tracker made them.

    The shortest tracks show the least length that was kept, and the longest gaps how many missed frames were
    bridged. Lone fixes are left out, since many are false.

    Attributes:
        frames: how many each track spans, from its first fix to its last.
        tracks, spans: those that are long enough to count, and their frames.
    """

    def __init__(self, tracks: Sequence[Recording], depth: float) -> None:
        self.depth, self.tick = depth, typical_gap(tracks)
        rows = [np.flatnonzero(~np.isnan(one.values).all(axis=1)) for one in tracks]
        gaps = [np.diff(one.times[own]) / self.tick for one, own in zip(tracks, rows, strict=True)]
        steps, self.frames = np.array(list(map(len, gaps))), np.rint([own.sum() for own in gaps])
        if not steps.any():
            raise InputError("focal_depth needs tracks of two fixes or more, and there are none")
        every = np.concatenate(gaps)
        if np.abs(every - np.rint(every)).max() > _OFF_FRAME or every.min() < 1 - _OFF_FRAME:
            raise InputError(
                "focal_depth needs tracks from a camera, with one fix at most in each frame and one time "
                "between frames; fit movies of different speeds apart"
            )
        self._least = int(np.quantile(steps[steps > 0], _ODD_TRACKS, method="higher"))
        self._missed = min(int(np.rint(np.quantile(every, 1 - _ODD_GAPS))) - 1, _MOST_MISSED)
        counted = np.flatnonzero(steps >= self._least).tolist()
        self.tracks = [tracks[i][rows[i][0] : rows[i][-1] + 1] for i in counted]
        self.spans = self.frames[counted]

    def passage(self, rates: Floats, variances: Floats, losses: Floats) -> Passage:
        """`rates` are per frame, and `variances` are those of each mode's step along one axis in a frame.

        `losses` has the common loss in a frame, and the depth that the tracks' lengths suggest, as a multiple
        of the given one. Real trackers make lengths that no slab would. So the lengths have that freedom, and
        the given depth says only what share of each mode's steps are seen.
        """
        from scipy.linalg import expm

        def in_slab(depth: float) -> Floats:
            steps = np.sqrt(variances / depth**2 + _LEAST_STEP**2).tolist()
            return np.array([_loss(step, self._least, self._missed) for step in steps]).T

        (common, stretch), rates = losses, generator(rates.clip(_LEAST_RATE))
        (own, weights, counted, fresh), seen = in_slab(stretch * self.depth), in_slab(self.depth)[2]
        # A switch is seen only if the molecule outlasts the first part of a step in the faster mode.
        shown = np.minimum(fresh[:, None] / fresh, fresh / fresh[:, None])
        shares, lossy = mode_law(rates), rates * shown - np.diag(own + common)
        frame = expm(lossy)
        entry = (shares - shares @ frame).clip(1e-300) * weights * seen / counted
        entry /= entry.sum()
        return Passage(entry, lossy, 1 - frame.sum(axis=1), (entry @ expm(lossy * self._least)).sum())


class Likelihood:
    """That of the tracks' positions and of their lengths, as a function of parameters in a `frame`."""

    def __init__(self, focus: Focus, frame: Frame, settings: Settings) -> None:
        self._focus, self._frame = focus, replace(frame, conditions=(_END,))
        self._settings, self._samples = replace(settings, settled=(), marked=True), dict[int, Samples]()

    def lasting(
        self, p: Parameters, losses: Floats, last: int | None = None
    ) -> tuple[Parameters, Floats, int]:
        """Returns the parameters for the filter, what to add for each track, and the mode of the empty rows.

        Each other mode reaches that `last` one in the empty row with a chance in proportion to its weight.
        """
        each, square = self._focus.tick / self._frame.tick, self._frame.state_scale[0] ** 2
        found = self._focus.passage(p["rates"] * each, p["diffusion"][:, 0, 0] * square * each, losses)
        values, vectors = np.linalg.eig(found.lossy)
        lasts = np.abs(vectors[:, values.real.argmax()].real).clip(1e-30)
        rates = generator((found.lossy * lasts / lasts[:, None]).clip(1e-30))
        ends, entry = found.ending / lasts, found.entry * lasts
        last = int(ends.argmax()) if last is None else last
        reaching = np.full(rates.shape, 1e-40)
        reaching[:, last] = -np.log1p(-(ends / ends[last]).clip(max=1 - 1e-6))
        slopes = np.log(reaching / np.abs(rates).clip(1e-300)) * (1 - np.eye(len(rates)))
        spans = self._focus.spans
        added = values.real.max() * spans + np.log(entry.sum() * ends[last] / found.kept)
        changed = {
            "rates": rates / each,
            "initial_probs": entry / entry.sum(),
            "rate_slopes": slopes[..., None],
        }
        unused = {"rate_powers": 0 * slopes[..., None], "level_slopes": 0 * p["drift_offset"][..., None]}
        return p | changed | unused | {"condition_values": np.zeros(1)}, added, last

    def run(self, lasting: Parameters, last: int, blocks: int = 0) -> Outcome:
        if last not in self._samples:
            ended = [_ended(one, self._focus.tick, last) for one in self._focus.tracks]
            self._samples[last] = Samples(ended, self._frame)
        return Engine(self._samples[last], replace(self._settings, blocks=blocks)).run(
            log_likelihood, lasting
        )


def log_likelihood_in_focus(
    model: Model, tracks: Sequence[Recording], depth: float, losses: Floats, threads: int
) -> float:
    """Returns that of corrected tracks, as a fit with `focal_depth` gives it."""
    focus = Focus(tracks, depth)
    setup = Setup.of(model, max(focus.tracks, key=len), threads=threads)
    likelihood = Likelihood(focus, setup.frame, setup.settings)
    lasting, added, last = likelihood.lasting(setup.parameters, losses)
    return float(likelihood.run(lasting, last).objectives[0] + added.sum())


def models_in_focus(model: Model, tracks: Sequence[Recording], depth: float, losses: Floats) -> list[Model]:
    """Returns a model for each track, whose first mode is as likely as the track's length makes it."""
    focus = Focus(tracks, depth)
    found = focus.passage(model.rates * focus.tick, 2 * model.diffusion_coefficients * focus.tick, losses)
    each = {n: model.replace(initial_probs=found.first_modes(n)) for n in set(focus.frames.tolist())}
    return [each[n] for n in focus.frames.tolist()]


def _ended(track: Recording, tick: float, mode: int) -> Recording:
    """Returns the track with an empty row a frame later, in which the mode is known."""
    count, room = len(track), [(0, 1), (0, 0)]
    times = np.rint((track.times - track.start) / tick)
    return Recording(
        np.pad(track.values, room, constant_values=np.nan),
        np.append(times, times[-1] + 1) * tick,
        errors=None if track.errors is None else np.pad(track.errors, room),
        exposure=track.exposure,
        conditions={_END: np.arange(count + 1) == count},
        known_modes=np.append(np.full(count, -1) if track._known is None else track._known, mode),
    )


@lru_cache(256)
def _loss(step: float, least: int, missed: int) -> tuple[float, float, float, float]:
    """Returns the loss in a frame of molecules whose step is this share of the depth, and a weight.

    A molecule that has just come in is near the edge, so the true loss is not steady. With the two numbers, a
    steady one gives as many tracks of `least` steps or more, and as many frames in them. A third number
    is those frames, for each frame that a molecule spends in the slab. A molecule that starts to move within
    a frame is lost faster than steadily too, and the fourth number is the factor on its chance to last.
    """
    from scipy.special import ndtr

    apart = np.abs(np.subtract.outer(np.arange(_LAYERS), np.arange(_LAYERS)))

    def moved(frames: float) -> Floats:
        width = step * _LAYERS * frames**0.5
        # From anywhere in one layer to anywhere in another, the chance is a second difference.
        z = -np.arange(-1, _LAYERS + 1) / width
        return np.asarray(np.diff(width * (z * ndtr(z) + np.exp(-(z**2) / 2) / np.sqrt(2 * np.pi)), 2)[apart])

    def first_seen(wait: float) -> list[Floats]:
        """Returns the chances of where it is next seen, in each frame from one that comes after `wait`."""
        found = list[Floats]()
        for frames in range(missed + 1):
            found.append(moved(wait + frames) - sum(x @ moved(frames - i) for i, x in enumerate(found)))
        return found

    returns = first_seen(1)
    link, spent = np.sum(returns, axis=0), np.tensordot(np.arange(1, missed + 2), returns, 1)
    inside, reached = np.full(_LAYERS, 1 / _LAYERS), 0.0
    for _ in range(least):
        inside = inside @ link
        inside, reached = inside / inside.sum(), reached + np.log(inside.sum())
    staying, further = (inside @ link).sum(), (inside @ spent).sum()
    loss = np.log1p((1 - staying) / further)
    frames = np.exp(reached) * (least * (1 - staying) * further / staying + further)
    lasting = sum((np.sum(first_seen(wait), axis=0) @ link).sum() for wait in _WAITS) / _LAYERS
    fresh = lasting / (staying * np.exp(-loss * _WAITS).sum())
    return float(loss), float(np.exp(reached + loss * (least + 1)) * further), float(frames), float(fresh)
