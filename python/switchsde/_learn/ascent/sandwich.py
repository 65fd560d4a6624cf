"""Errors that hold when the model does not: ``H⁻¹ (Σ s sᵀ) H⁻¹``, over the scores s of clusters of rows."""

from dataclasses import dataclass, replace

import numpy as np

from switchsde._base.checks import Floats, Ints
from switchsde._kernel.samples import spans
from switchsde._learn.ascent.curvature import Peak
from switchsde._learn.ascent.scores import Blocks, Span
from switchsde._results.spread import Spread

# Recordings are the clusters if they are worth this many of equal length. Else time is cut into this many.
FEWEST_RECORDINGS, _STRETCHES = 3.5, 20
_STEP, _LEAST_SHARE = 1e-6, 1e-12
# The context of a block, in rows. The fit's own is the last that it needed, and not the most.
_LEAST_MARGIN = 64


def effective_count(lengths: Ints) -> float:
    """How many recordings of equal length would make as good a mean."""
    return float(lengths.sum() ** 2 / (lengths.astype(np.float64) ** 2).sum())


@dataclass(frozen=True, eq=False)
class Sandwich:
    """`apart` says that the recordings were found to differ, which makes them the clusters however few."""

    peak: Peak
    apart: bool

    def __call__(self) -> Spread:
        peak, (scores, rows) = self.peak, self.scores()
        shares = rows / rows.sum()
        if len(shares) < 2:
            return Spread({name: 0 * errors for name, errors in peak().items()}, 1.0)
        # A cluster draws the peak toward itself. This is what leaving it out would do, as in the jackknife.
        pulls = (scores - np.outer(shares, scores.sum(axis=0))) / (1 - shares[:, None])
        variances, axes = peak.axes(peak.curvature)
        moves = (axes * variances) @ axes.T @ pulls.T
        errors = {name: np.linalg.norm(slopes @ moves, axis=-1) for name, slopes in peak.slopes.items()}
        if self.apart:
            bias = self._bias(moves @ moves.T - (axes * variances) @ axes.T, effective_count(rows))
            errors["rates"] = np.hypot(errors["rates"], bias)
            stays = peak.quantities(peak.theta)["dwell_times"]
            errors["dwell_times"] = np.hypot(errors["dwell_times"], np.diag(bias) * stays * stays)
        return Spread(errors, max(effective_count(rows) - 1, 1.0))

    def _bias(self, excess: Floats, count: float) -> Floats:
        """(K, K): how far a pooled rate lies from the recordings' mean, which more of them do not mend.

        Pooling weights each by its time in the mode, so this is the covariance of the two over that time.
        """
        slopes, probs = self.peak.slopes, self.peak.quantities(self.peak.theta)["stationary_probs"]
        crossed = np.einsum("ijt,it->ij", slopes["rates"], slopes["stationary_probs"] @ excess)
        # A mode that is left for good has no share of the long run.
        return np.asarray(
            np.divide(count * crossed, probs[:, None], out=0 * crossed, where=probs[:, None] > _LEAST_SHARE)
        )

    def scores(self) -> tuple[Floats, Ints]:
        """(clusters, θ), and the rows of each cluster."""
        peak, lengths = self.peak, np.array([len(one) for one in self.peak.recordings])
        whole = len(lengths) > 1 and (self.apart or effective_count(lengths) >= FEWEST_RECORDINGS)
        longest = int(lengths.max() if whole else -(-lengths.sum() // _STRETCHES))
        clusters = [
            Span(i, *span) for i, length in enumerate(lengths.tolist()) for span in spans(length, longest)
        ]
        settings = replace(peak.settings, margin=max(2 * peak.settings.margin, _LEAST_MARGIN))
        blocks = Blocks(peak.recordings, clusters, peak.layout.spec.frame, settings)
        at = peak.objective(peak.recordings).parameters
        nearby = [at(peak.theta + step) for step in _STEP * np.eye(len(peak.theta))]
        return np.nan_to_num(blocks.slopes(at(peak.theta), nearby) / _STEP, neginf=0), blocks.rows
