"""Whole columns of numbers as text, exactly as the % operator writes them but several times faster.

A column's text is an array of bytes, (places, rows). A place that a row does not use holds 0.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Text = NDArray[np.uint8]

# Sizes within this many powers of ten of 1 are scaled without overflow. The powers are correctly rounded.
_REACH = 280
_POWERS = np.array([float(f"1e{power}") for power in range(-_REACH, _REACH + 20)])
# Scaling rounds twice, and so may be off by this share.
_ROUNDING = 1.01 * 2.0**-52
# That error could change any digit beyond this many.
_MOST_DIGITS = 15
# The %g format writes a smaller power of ten as an exponent.
_LEAST_PLAIN = -4


def text_of(values: NDArray[Any], form: str) -> Text:
    """Returns the text of each value in a % format. NaN has none."""
    values = values.astype(np.float64)
    if form == "%d":
        form = f"%.{len(str(int(np.abs(np.nan_to_num(values)).max(initial=0))))}g"
    text, done = np.zeros((0, len(values)), np.uint8), np.zeros(len(values), bool)
    if form.endswith("g") and int(form[2:-1]) <= _MOST_DIGITS:
        text, done = _general(values, int(form[2:-1]))
    rest = np.flatnonzero(~done & ~np.isnan(values))
    written = np.array([form % value for value in values[rest].tolist()], "S")
    others = np.zeros((written.itemsize, len(values)), np.uint8)
    others[:, rest] = written.view(np.uint8).reshape(len(rest), written.itemsize).T
    return np.concatenate([text, others])


def _general(values: NDArray[np.float64], count: int) -> tuple[Text, NDArray[np.bool_]]:
    """Returns the %g text with `count` digits, and which rows have it: those whose rounding is certain."""
    sizes = np.abs(values)
    usual = (sizes > 10.0**-_REACH) & (sizes < 10.0**_REACH)
    sizes = np.where(usual, sizes, 1)
    powers = np.floor(np.log10(sizes)).astype(np.int16)
    scaled = sizes * _POWERS.take(_REACH + count - 1 - powers)
    whole = np.rint(scaled)
    certain = (np.abs(scaled - whole) < 0.5 - _ROUNDING * scaled) & (scaled >= 10.0 ** (count - 1))
    done, carried = usual & certain & (whole <= 10.0**count) | (values == 0), whole == 10.0**count
    left, powers = (np.where(carried, whole / 10, whole) * (done & usual)).astype(np.int64), powers + carried
    plain = (powers >= _LEAST_PLAIN) & (powers < count)
    # The point follows the digit of this number, or comes before them all if that is negative.
    point, later, places = powers * plain, np.zeros(len(values), bool), list[Text]()

    def put(where: NDArray[np.bool_], code: Any) -> None:
        """Puts one more place before the others, if any row uses it."""
        if (where := where & done).any():
            places.insert(0, where.view(np.uint8) * np.asarray(code, np.uint8))

    if not plain.all():
        for unit in 1, 10, 100:
            put(~plain & ((unit < 100) | (abs(powers) >= 100)), ord("0") + abs(powers) // unit % 10)
        put(~plain, np.where(powers < 0, ord("-"), ord("+")))
        put(~plain, ord("e"))
    for place in reversed(range(count)):
        put(later & (point == place), ord("."))
        tens = left // 10
        digit, left = (left - 10 * tens).astype(np.uint8), tens
        later |= digit > 0
        put(later | (point >= place), ord("0") + digit)
    for zeros in range(1, -_LEAST_PLAIN):
        put(point < -zeros, ord("0"))
    put(point < 0, ord("."))
    put(point < 0, ord("0"))
    put(np.signbit(values), ord("-"))
    return np.array(places, np.uint8).reshape(len(places), len(values)), done
