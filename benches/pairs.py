"""These lines of text set the records of two versions side by side.

A pair is this version's record and the other's, for one case and one seed. Every cell reads "this|other".
"""

from collections import Counter

import numpy as np

HEADING = (
    f"{'this|other':32}{'seconds':^15}{'ratio':>6}{'lags':^7}{'error %':^13}{'held':^12}"
    f"{'nats':>8}  warnings (! if serious), and other figures"
)


def problem(pair):
    """Says why a pair cannot be compared, if it cannot."""
    for side, record in zip(("this", "other"), pair, strict=True):
        for outcome in "failed", "skipped":
            if outcome in record:
                return f"{side} {outcome}: {record[outcome]}"
    if not np.isclose(*(record.get("checksum", 0) for record in pair), rtol=1e-9, atol=0):
        return "failed: the two were given different samples"
    return None


def _sides(pairs, key):
    """Gives each version's entries under this key, from the pairs that have it."""
    having = [pair for pair in pairs if key in pair[0] and key in pair[1]]
    return [[pair[side][key] for pair in having] for side in (0, 1)] if having else []


def _cell(values, width, form):
    return f"{values[0]:>{width}{form}}|{values[1]:<{width}{form}}" if len(values) else " " * (2 * width + 1)


def _errors(pairs):
    return [100 * np.sqrt(np.mean(np.concatenate(side) ** 2)) for side in _sides(pairs, "errors")]


def _ratio(pairs):
    ours, theirs = map(sum, _sides(pairs, "seconds"))
    return ours / theirs


def _nats(pairs):
    return np.subtract(*_sides(pairs, "log-likelihood"))


def _columns(name, pairs, total, ratio, errors):
    held = [np.concatenate(side) for side in _sides(pairs, "held")]
    return "".join(
        [
            f"{name:32}",
            _cell([total(side) for side in _sides(pairs, "seconds")], 7, ".2f"),
            f"{ratio:6.2f}",
            _cell([np.mean(side) for side in _sides(pairs, "lags")], 3, ".0f"),
            _cell(errors, 6, ".1f"),
            (f"{held[0].sum()}|{held[1].sum()}/{len(held[0])}" if held else "").center(12),
        ]
    )


def _verdicts(pairs):
    """Counts the fits that were wrong without a serious warning or with one, and that named the cause."""
    counts = [
        {
            "wrong+silent": sum(one["wrong"] and not one["serious"] for one in side),
            "wrong+warned": sum(one["wrong"] and bool(one["serious"]) for one in side),
            "named": sum(one["named"] for one in side),
        }
        for side in zip(*pairs, strict=True)
    ]
    return [f"{name} {ours}|{counts[1][name]}" for name, ours in counts[0].items()]


def _warnings(pairs):
    """Lists the kinds of warning that each version gave, with a count where one came more than once."""
    sides = [
        Counter(kind + "!" * (kind in one["serious"]) for one in side for kind in one["warnings"])
        for side in zip(*pairs, strict=True)
    ]
    listed = (",".join(kind + f"*{n}" * (n > 1) for kind, n in sorted(side.items())) or "-" for side in sides)
    return ["|".join(listed)] if any(sides) else []


def of_case(name, pairs):
    """Figures are means over the seeds, but the error is a root mean square."""
    notes = (_verdicts(pairs) if "wrong" in pairs[0][0] else []) + _warnings(pairs)
    for figure in pairs[0][0].get("figures", ()):
        ours, theirs = (np.mean([one[figure] for one in side]) for side in _sides(pairs, "figures"))
        notes.append(f"{figure} {ours:.3g}|{theirs:.3g}")
    columns = _columns(name, pairs, np.mean, _ratio(pairs), _errors(pairs))
    return f"{columns}{_nats(pairs).mean():+8.1f}  {'  '.join(notes)}".rstrip()


def of_group(name, cases):
    """Seconds are totals, the ratio is the cases' median, and the error is their mean.

    The nats are those of the fit that is furthest behind.
    """
    pairs = [pair for own in cases for pair in own]
    errors = [own for own in map(_errors, cases) if own]
    ratios = [_ratio(own) for own in cases]
    columns = _columns(
        f"= {name}", pairs, np.sum, np.median(ratios), np.mean(errors, axis=0) if errors else []
    )
    notes = [f"{len(pairs)} fits", f"worst ratio {max(ratios):.2f}"]
    if "wrong" in pairs[0][0]:
        notes += _verdicts(pairs)
    else:
        for label, key in ("warned", "warnings"), ("seriously", "serious"):
            notes.append(f"{label} " + "|".join(str(sum(map(bool, side))) for side in _sides(pairs, key)))
    return f"{columns}{_nats(pairs).min():+8.1f}  {'  '.join(notes)}"
