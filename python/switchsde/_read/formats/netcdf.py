"""netCDF: the classic format through SciPy, and the conventions for packed and missing values in both."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from switchsde._data.lazy import Source
from switchsde._read.request import Request
from switchsde._read.table import text_of
from switchsde._read.variable import Variable, number_in

# What the library writes for a missing value, if a variable states none. Bytes have no value to spare.
_DEFAULT_FILLS = {
    "i2": -32767,
    "u2": 65535,
    "i4": -2147483647,
    "u4": 4294967295,
    "i8": -9223372036854775806,
    "u8": 18446744073709551614,
    "f4": 9.969209968386869e36,
    "f8": 9.969209968386869e36,
}


def classic(request: Request) -> Iterator[Variable]:
    from scipy.io import netcdf_file

    with netcdf_file(request.file, mmap=False) as file:
        for name, value in file._attributes.items():
            if np.size(value) == 1 and name not in file.variables:
                yield Variable(name, np.asarray(value))
        for name, stored in file.variables.items():
            array, dimensions = stored.data, stored.dimensions
            if array.dtype.kind == "S" and array.ndim == 2:
                # Strings are stored as rows of characters.
                array, dimensions = np.array([row.tobytes() for row in array]), dimensions[:1]
            yield unpacked(Variable(name, array, stored._attributes, dimensions=dimensions), filled=True)


def is_bare_dimension(attributes: Mapping[str, Any]) -> bool:
    return "not a netCDF variable" in str(attributes.get("NAME"))


def described(variable: Variable, marks: Mapping[str, Any]) -> Variable:
    """For a dataset of netCDF 4, which names its axes by HDF5's dimension scales."""
    node, attributes, default = (
        variable.array,
        variable.attributes,
        _DEFAULT_FILLS.get(variable.dtype.str[1:]),
    )
    if "DIMENSION_LIST" in attributes and all(len(axis) for axis in node.dims):
        names = tuple(axis[0].name.rpartition("/")[2] for axis in node.dims)
    elif text_of(attributes.get("CLASS")) == "DIMENSION_SCALE" and node.ndim == 1:
        names = (variable.name,)
    else:
        return variable
    filled = node.fillvalue == default or "_NCProperties" in marks
    variable = replace(variable, dimensions=names)
    return unpacked(variable, filled=True) if filled else variable


def unpacked(variable: Variable, *, filled: bool = False) -> Variable:
    """With its unit, scale and missing values. `filled` says that the default for the last applies."""
    attributes, dtype = variable.attributes, variable.dtype.newbyteorder("=")
    if dtype.kind not in "iuf":
        return variable
    unsigned = dtype.kind == "i" and text_of(attributes.get("_Unsigned")).lower() == "true"
    meant = np.dtype(f"u{dtype.itemsize}") if unsigned else dtype

    def stated(name: str) -> list[Any]:
        values = np.ravel(attributes.get(name, ()))
        if values.dtype.kind not in "iuf":
            return []
        with np.errstate(all="ignore"):
            cast = values.astype(dtype)
        # One that the type cannot hold is not about the stored numbers.
        return list(cast.astype(meant)) if dtype.kind == "f" or (cast == values).all() else []

    missing = stated("_FillValue") + stated("missing_value")
    if filled and "_FillValue" not in attributes and not unsigned and dtype.itemsize > 1:
        missing.append(dtype.type(_DEFAULT_FILLS[dtype.str[1:]]))
    bounds = stated("valid_range")
    lows, highs = (bounds[:1], bounds[1:]) if len(bounds) == 2 else (stated("valid_min"), stated("valid_max"))
    screened = missing or lows or highs or unsigned
    return replace(
        variable,
        scale=number_in(attributes, "scale_factor"),
        offset=number_in(attributes, "add_offset"),
        unit=text_of(attributes.get("units", attributes.get("unit"))).partition(" since ")[0] or None,
        screen=partial(_Screened, meant, missing, lows, highs) if screened else None,
    )


@dataclass(frozen=True, eq=False)
class _Screened:
    """A source with NaN for whatever is marked as missing, or lies outside the valid range."""

    dtype: np.dtype[Any]
    missing: list[Any]
    lows: list[Any]
    highs: list[Any]
    source: Source

    @property
    def shape(self) -> tuple[int, ...]:
        return self.source.shape

    def __getitem__(self, rows: slice) -> NDArray[Any]:
        block = self.source[rows].astype(self.dtype)
        bad = np.isin(block, self.missing)
        for low in self.lows:
            bad |= block < low
        for high in self.highs:
            bad |= block > high
        return np.where(bad, np.nan, block)
