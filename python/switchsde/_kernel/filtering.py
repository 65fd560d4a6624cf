"""Runs the core's filter on all that a block may hold: tracks from anywhere, exposures and variants."""

from types import SimpleNamespace
from typing import Any, cast

import numpy as np

from switchsde import _core
from switchsde._base.checks import Floats, Ints
from switchsde._base.errors import InputError
from switchsde._kernel.exposure import Exposed
from switchsde._kernel.frame import Parameters
from switchsde._kernel.groups import Grouping, moments_of
from switchsde._kernel.problem import Problem
from switchsde._kernel.samples import Block
from switchsde._kernel.variants import Records
from switchsde._models.wander import renewing_of

# The core's limit; and the entries of the steps across a gap, over all variants, at up to a kilobyte each.
_MOST_MOMENTS, _MOST_ENTRIES = 200, 10**6
_FIELDS = (
    "objectives",
    "gradient",
    "starts",
    "values",
    "scores",
    "output",
    "last_law",
    "by_readout",
    "margin",
    "seam",
)


def filtered(
    problem: Problem, *, gradient: bool = False, rows: bool = False, chain: bool = False
) -> "_core.Report":
    """Its results are in terms of `problem`, whatever the core was given."""
    p, block, settings, grouping = problem.parameters, problem.block, problem.settings, problem.grouping
    renewing = renewing_of(problem.given)
    asked: dict[str, Any] = {"gradient": gradient, "rows": rows, "chain": chain, "renewing": renewing}
    if block.variants and not settings.marked:
        block = block._replace(
            variants=block.variants._replace(known=np.full(len(block.variants.known), -1.0))
        )
    if block.variants and "condition_values" not in p and block.variants.known.max() < 0:
        block = block._replace(variants=None)
    if settings.territories and settings.readouts is None:
        block = settings.territories.marked(block, problem.given)
    kept = None
    if settings.anchored:
        block, kept = (block, None) if rows or chain else _without_holes(block)
        block, origins = _anchored(block, p)
    if exposed := Exposed(p, block) if block.exposure else None:
        p, block, asked["summing_axes"] = exposed.parameters, exposed.block, exposed.axes
    variants = block.variants and block.variants.by_conditions() if "condition_values" in p else None
    if block.variants and ((gates := block.variants.weights(len(p["rates"]))) != 1).any():
        asked["gates"] = block.variants.of_rows, gates
    if variants:
        first = np.unique(variants.of_rows[[piece[0] for piece in block.pieces]]).tolist()
        later = exposed.axes if exposed else 0
        renewed = renewing.mask(p["drift_offset"].shape[1], later) if renewing else None
        records = Records(p, variants, first, settings.settled, renewed)
        asked["variants"] = variants.of_rows, records.table
    if settings.readouts is not None:
        asked["readouts"] = settings.readouts[list(block.owners)]
    if exposed or block.variants or renewing or settings.readouts is not None:
        grouping = grouping.finer(Grouping(1))
        moments = moments_of(*p["drift_offset"].shape)
        if moments > _MOST_MOMENTS or moments**2 * (len(variants.known) if variants else 1) > _MOST_ENTRIES:
            raise InputError(
                "the model is too large for its exposure, conditions, known modes, spreads or per_recording; "
                "use fewer modes or channels"
            )
    asked["zeros_held"] = settings.anchored or not gradient
    asked["diffusion_zeros_held"] = settings.isotropic or not gradient
    report = _core.filter(Problem(p, block, settings), **asked, **grouping._asdict())
    if not (exposed or variants or kept is not None or (settings.anchored and rows)):
        return report

    found = SimpleNamespace(**{name: getattr(report, name) for name in _FIELDS})
    if gradient:
        found.gradient = {name: flat.reshape(p[name].shape) for name, flat in report.gradient.items()}
        found.scores = {name: flat.reshape(-1, *p[name].shape) for name, flat in report.scores.items()}
        if variants:
            by_visit = report.by_variant.reshape(len(report.visits), -1)
            records.lower(report.visits.astype(np.int64), by_visit, found.gradient, found.scores)
        if exposed:
            found.gradient, found.scores = (x and exposed.lowered(x) for x in (found.gradient, found.scores))
    for source in exposed.source if exposed else None, kept:
        if source is not None:
            found.starts[:, 1] = source[found.starts[:, 1]]
    if exposed:
        found.last_law = exposed.last_law(report.last_law)
        if rows or chain:
            found.output = (exposed.rows if rows else exposed.chain)(report.output)
    if settings.anchored and rows:
        k, n = problem.parameters["drift_offset"].shape
        shifts = np.repeat(origins, [stop - start for _, start, stop, _ in problem.pieces], axis=0)
        for mean in k, k + n * (1 + n):
            found.output[:, mean : mean + shifts.shape[1]] += shifts
    return cast("_core.Report", found)


def _without_holes(block: Block) -> tuple[Block, Ints | None]:
    """Returns the block without its empty rows, and the rows that are kept unless all are.

    The filter merges its groups at every row, and at an empty one that would blur the next sample.
    """
    kept, pieces = np.isnan(block.values).sum(axis=1) < block.values.shape[1], np.array(block.pieces)
    if kept.all():
        return block, None
    kept[(pieces - [0, 0, 1, 1]).ravel()] = True
    if variants := block.variants:
        kept |= (np.diff(variants.of_rows, append=0) != 0) | (variants.known >= 0)[variants.of_rows]
    rows = np.flatnonzero(kept)
    return block._replace(
        values=block.values[rows],
        variances=None if block.variances is None else block.variances[rows],
        gaps=np.add.reduceat(block.gaps, np.append(0, rows[:-1] + 1)),
        pieces=np.searchsorted(rows, pieces).tolist(),
        variants=variants and variants._replace(of_rows=variants.of_rows[rows]),
    ), rows


def _anchored(block: Block, p: Parameters) -> tuple[Block, Floats]:
    """Each piece moved to the initial mean, where rounding is least; and how far its state moved."""
    starts, _, _, ends = np.array(block.pieces).T
    firsts = []
    for column in block.values.T:
        seen = np.flatnonzero(~np.isnan(column))
        firsts.append(np.append(column[seen], 0)[np.searchsorted(seen, starts)])
    matrix = p["observation_matrix"]
    moves = np.stack(firsts, axis=1) - matrix @ p["initial_mean"][0] - p["observation_offset"]
    return block._replace(values=block.values - np.repeat(moves, ends - starts, axis=0)), moves / np.diag(
        matrix
    )
