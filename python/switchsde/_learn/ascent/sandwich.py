"""Errors that hold when the model does not: ``H⁻¹ (Σ s sᵀ) H⁻¹``, over the scores s of clusters of rows."""

from dataclasses import dataclass, replace

import numpy as np

from switchsde._base.checks import Floats, Ints
from switchsde._kernel.samples import BLOCK_VALUES, spans
from switchsde._learn.ascent.curvature import FLAT_VARIANCE, Peak
from switchsde._learn.ascent.scores import Blocks, Scores, Span
from switchsde._results.joint import moved
from switchsde._results.spread import Spread

# Recordings are the clusters if they are worth this many of equal length. Else time is cut into this many.
FEWEST_RECORDINGS, _STRETCHES = 3.5, 20
# The step in θ is short enough for a first difference. A mode with less of the long run is left for good.
_STEP, _LEAST_SHARE = 1e-6, 1e-12
# The context of a block, in rows. The fit's own is the last that it needed, and not the most.
_LEAST_MARGIN = 64


def effective_count(lengths: Ints) -> float:
    """Returns how many recordings of equal length would make as good a mean."""
    return float(lengths.sum() ** 2 / (lengths.astype(np.float64) ** 2).sum())


@dataclass(frozen=True, eq=False)
class Sandwich:
    """The robust errors of a peak, which are measured when it is called.

    Attributes:
        apart: whether the recordings were found to differ, which makes them the clusters however few.
        gathered: the scores of blocks of all the rows, if the checks have taken them at this peak.
    """

    peak: Peak
    apart: bool
    gathered: Scores | None = None

    def __call__(self) -> Spread:
        peak, (scores, rows) = self.peak, self.scores()
        shares = rows / rows.sum()
        if len(shares) < 2:
            return Spread({name: 0 * errors for name, errors in peak().items()}, 1.0)
        # A cluster draws the peak toward itself. This is what leaving it out would do, as in the jackknife.
        pulls = (scores - np.outer(shares, scores.sum(axis=0))) / (1 - shares[:, None])
        variances, axes = peak.axes(peak.curvature)
        along = variances[:, None] * (axes.T @ pulls.T)
        # Along an axis that the data leave open, a Newton step means nothing, and cannot widen the error.
        excess = np.sqrt((along**2).sum(axis=1) / variances) * (variances > FLAT_VARIANCE)
        moves = axes @ (along / excess.clip(1)[:, None])
        errors = {name: np.linalg.norm(slopes @ moves, axis=-1) for name, slopes in peak.slopes.items()}
        if self.apart:
            bias = self._bias(moves @ moves.T - (axes * variances) @ axes.T, effective_count(rows))
            errors["rates"] = np.hypot(errors["rates"], bias)
            stays = peak.centre["dwell_times"]
            errors["dwell_times"] = np.hypot(errors["dwell_times"], np.diag(bias) * stays * stays)
        return Spread(errors, max(effective_count(rows) - 1, 1.0), moved(peak.slopes, moves))

    def _bias(self, excess: Floats, count: float) -> Floats:
        """Returns how far each pooled rate lies from the recordings' mean, which more of them do not mend.

        Pooling weights each by its time in the mode, so this is the covariance of the two over that time.
        """
        slopes, probs = self.peak.slopes, self.peak.centre["stationary_probs"]
        crossed = np.einsum("ijt,it->ij", slopes["rates"], slopes["stationary_probs"] @ excess)
        # A mode that is left for good has no share of the long run.
        return np.asarray(
            np.divide(count * crossed, probs[:, None], out=0 * crossed, where=probs[:, None] > _LEAST_SHARE)
        )

    def scores(self) -> tuple[Floats, Ints]:
        """Returns the scores as (clusters, θ), and the rows of each cluster."""
        peak, lengths = self.peak, np.array([len(one) for one in self.peak.recordings])
        whole = len(lengths) > 1 and (self.apart or effective_count(lengths) >= FEWEST_RECORDINGS)
        longest = int(lengths.max() if whole else -(-lengths.sum() // _STRETCHES))
        counts, found = -(-lengths // longest), self.gathered
        objective = peak.objective(peak.recordings)
        if found is None or len(found.values) < counts.sum():
            pieces = min(longest, BLOCK_VALUES // peak.recordings[0].n_channels)
            each = [Span(i, *span) for i, rows in enumerate(lengths.tolist()) for span in spans(rows, pieces)]
            settings = replace(peak.settings, margin=max(2 * peak.settings.margin, _LEAST_MARGIN))
            blocks = Blocks(peak.recordings, each, peak.layout.spec.frame, settings)
            found = blocks.scores(objective.parameters(peak.theta))
        # The stationary first law is costly, and tells something only where there are many starts.
        at = objective.parameters if len(lengths) > 1 else peak.layout.parameters
        gains = found.gains([found.parameters | at(peak.theta + s) for s in _STEP * np.eye(len(peak.theta))])
        blocks, owners = found.blocks, found.blocks.owners
        places = (blocks.starts + blocks.rows // 2) * counts[owners] // lengths[owners]
        firsts = np.flatnonzero(np.diff(owners * counts.max() + places, prepend=-1))
        return np.nan_to_num(np.add.reduceat(gains, firsts) / _STEP), np.add.reduceat(blocks.rows, firsts)
