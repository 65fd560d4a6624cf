"""The table of formats. Each has a file in this folder, which imports its library only when it is used."""

import re
import zipfile
from collections.abc import Callable, Iterable
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from switchsde._base.decode import HEAD_BYTES
from switchsde._base.errors import InputError
from switchsde._read import variables
from switchsde._read.formats import (
    axograph,
    axon,
    delimited,
    excel,
    hdf5,
    heka,
    igor,
    matlab,
    netcdf,
    npy,
    parquet,
    pod5,
    raw,
    strathclyde,
    tdms,
    trackmate,
)
from switchsde._read.request import Request
from switchsde._read.table import Table
from switchsde._read.variable import Variable

Reader = Callable[[Request], list[Table]]


class Format(NamedTuple):
    """A file is known by a pattern for its first bytes, or failing that by its suffix.

    Args:
        options: those of FORMAT_OPTIONS that apply.
        member: for a zip archive, a pattern for the name of a file that it must hold.
    """

    name: str
    tables: Reader
    signature: bytes | None = None
    suffixes: tuple[str, ...] = ()
    options: tuple[str, ...] = ("key",)
    member: str | None = None


def _container(opener: Callable[[Request], Iterable[Variable]]) -> Reader:
    return lambda request: variables.tables(opener(request), request)


def _refused(name: str, remedy: str, signature: bytes | None, suffixes: tuple[str, ...] = ()) -> Format:
    def refuse(_: Request) -> list[Table]:
        raise InputError(f"this is {name}, which is not read; {remedy}")

    return Format(name, refuse, signature, suffixes, FORMAT_OPTIONS)


FORMAT_OPTIONS = ("key", "decimal", "day_first", "skip", "n_channels", "scale")
_TEXT_OPTIONS = ("decimal", "day_first", "skip")
_SHEET_OPTIONS = ("key", *_TEXT_OPTIONS)
_ZIP = rb"PK\x03\x04"
_TEXT = Format("text", delimited.plain, options=_TEXT_OPTIONS)
_RAW = Format("raw binary", raw.tables, options=("n_channels", "scale", "skip"))
_FORMATS = (
    Format("ABF", axon.abf, rb"ABF[ 2]", (".abf",), ()),
    Format("WinWCP", strathclyde.wcp, rb"VER=(?=.*\nNBD=).*\0", (".wcp",), ()),
    Format("WinEDR", strathclyde.edr, rb"VER=(?=.*\nNBH=).*\0", (".edr",), ()),
    Format("HEKA PatchMaster", heka.tables, rb"DAT[12A]\0"),
    Format("AxoGraph", axograph.tables, rb"AxGr\0|axgx\0", (".axgd", ".axgx"), ()),
    Format("TrackMate XML", delimited.plain, rb"(?:\xef\xbb\xbf)?" + trackmate.OPENING.encode(), (), ()),
    Format("Igor wave", _container(igor.wave), None, (".ibw",)),
    Format("Igor experiment", _container(igor.experiment), None, (".pxp",)),
    Format("TDMS", _container(tdms.channels), rb"TDSm", (".tdms",)),
    Format("pod5", _container(pod5.reads), rb"\x8bPOD\r\n", (".pod5",)),
    Format("Parquet", parquet.tables, rb"PAR1[\0\x15]", (".parquet",), ()),
    Format("NPY", _container(npy.single), rb"\x93NUMPY", (".npy",)),
    Format("NPZ", _container(npy.archive), _ZIP, (".npz",), member=r".*\.npy"),
    Format("MAT 7.3", _container(matlab.version_7_3), rb"MATLAB 7\.3 MAT"),
    Format("MAT", _container(matlab.version_5), rb"MATLAB 5\.0 MAT", (".mat",)),
    Format("HDF5", _container(hdf5.datasets), rb"\x89HDF", (".h5", ".hdf5", ".nwb", ".fast5")),
    Format("netCDF", _container(netcdf.classic), rb"CDF[\x01\x02]"),
    Format("workbook", excel.tables, _ZIP, (), _SHEET_OPTIONS, r"xl/workbook\..*|content\.xml"),
    Format("workbook", excel.tables, rb"\xd0\xcf\x11\xe0", (), _SHEET_OPTIONS),
    _refused("a Word or PowerPoint document", "copy its table to a workbook", _ZIP)._replace(
        member=r"word/document\.xml|ppt/presentation\.xml"
    ),
    Format("zip", delimited.zipped, _ZIP, (), _SHEET_OPTIONS),
    Format("gzip", delimited.unpacker("gzip"), rb"\x1f\x8b", (), _TEXT_OPTIONS),
    Format("bzip2", delimited.unpacker("bz2"), rb"BZh\d1AY", (), _TEXT_OPTIONS),
    Format("xz", delimited.unpacker("lzma"), rb"\xfd7zXZ", (), _TEXT_OPTIONS),
    _refused("a Zstandard, 7z or RAR archive", "unpack it", rb"\x28\xb5\x2f\xfd|7z\xbc\xaf|Rar!\x1a"),
    _refused("netCDF with 64-bit data", "convert it with: nccopy -k nc4", rb"CDF\x05"),
    _refused("a list of photons", "count them in bins of time", rb"PQTTTR", (".ht3", ".pt3", ".pt2")),
    _refused("an image", "track or measure it first", rb"II\*\0|MM\0\*|\x89PNG|\xff\xd8\xff"),
    _refused("a PDF or RTF document", "save its table as plain text", rb"%PDF-|\{\\rtf"),
    _refused("a web page", "download it again, or save its table as CSV", rb"(?i)\s*<(?:!doctype )?html"),
    _refused("a pointer of Git LFS", "fetch the file with: git lfs pull", rb"version https://git-lfs"),
    _refused("what macOS keeps beside a file", "name the file without the ._", rb"\0\x05\x16\x07\0\x02"),
    _refused("JSON", "save the samples as CSV, NPY or HDF5", None, (".json",)),
)


def format_of(file: Path, *, raw: bool) -> Format:
    if "\0" in str(file) or not file.exists():
        raise InputError("there is no such file; check the path")
    if not file.is_file():
        raise InputError("this is a folder or a stream, not a file; name the files themselves")
    with file.open("rb") as stream:
        head = stream.read(HEAD_BYTES)
    if not head:
        raise InputError("the file is empty")
    if re.fullmatch(r"~\$.*\.xls[xmb]?", file.name):
        raise InputError("Excel keeps this file while a workbook is open; name the workbook, without the ~$")
    if raw:
        return _RAW
    for kind in _FORMATS:
        if kind.signature and re.match(kind.signature, head, re.DOTALL) and _holds(file, kind.member):
            return kind
    return next((kind for kind in _FORMATS if file.suffix.lower() in kind.suffixes), _TEXT)


def _holds(file: Path, member: str | None) -> bool:
    if member is None:
        return True
    with suppress(zipfile.BadZipFile, ValueError, NotImplementedError), zipfile.ZipFile(file) as archive:
        return any(re.fullmatch(member, name) for name in archive.namelist())
    return False
