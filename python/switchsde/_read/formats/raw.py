"""Binary samples with no header that we know."""

import numpy as np

from switchsde._base import checks
from switchsde._base.errors import InputError
from switchsde._base.limits import MAX_CHANNELS
from switchsde._data.lazy import Lazy, Mapped
from switchsde._read.request import Request
from switchsde._read.table import Table, option, stored


def tables(request: Request) -> list[Table]:
    dtype, n_channels, scale, skip = request.dtype, request.n_channels, request.scale, request.skip or 0
    try:
        kind = np.dtype(dtype)
        if kind.kind not in "iuf":
            raise TypeError
    except (TypeError, ValueError, SyntaxError):
        raise InputError(f"dtype must be a type of number, such as 'int16' or '>f4', not {dtype!r}") from None
    width = 1 if n_channels is None else checks.whole("n_channels", n_channels, 1, MAX_CHANNELS)
    gain = None if scale is None else checks.finite("scale", scale)
    if gain is not None and (gain.ndim or not 0 < abs(gain) < 1e280):
        raise InputError(f"scale must be one number other than 0, not {scale!r}")
    size = request.file.stat().st_size - skip
    rows, rest = divmod(size, width * kind.itemsize)
    if rest or rows < 1:
        raise InputError(
            f"{max(size, 0):,} bytes do not make whole rows of {width} × {kind.name}; the file is "
            f"truncated, or {option('dtype')}, {option('n_channels')} or {option('skip')} is wrong"
        )
    samples = Mapped(np.memmap(request.file, kind, "r", skip, (rows, width)))
    factor = None if gain is None else float(gain)
    columns = [stored("", Lazy.of(samples, columns=(i,), scale=factor)) for i in range(width)]
    return [Table(columns, signals=range(width))]
