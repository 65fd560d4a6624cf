"""Workbooks and text at their edges, and files that are not what they seem."""

import gzip
import tracemalloc
import zipfile
from datetime import datetime

import numpy as np
import openpyxl
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from openpyxl.utils.datetime import CALENDAR_MAC_1904, CALENDAR_WINDOWS_1900

import switchsde as sw

pytestmark = pytest.mark.filterwarnings("error")
Y = np.random.default_rng(0).normal(size=60)


def workbook(path, step, form="General", epoch=CALENDAR_WINDOWS_1900, **cells):
    book = openpyxl.Workbook()
    book.epoch, sheet = epoch, book.active
    sheet["B2"], sheet["B3"], sheet["C3"] = datetime(2024, 5, 1), "time", "I (pA)"
    for i, value in enumerate(Y):
        sheet.cell(4 + i, 2, i * step).number_format = form
        sheet.cell(4 + i, 3, value)
    for address, value in cells.items():
        sheet[address] = value
    book.save(path / "a.xlsx")
    return path / "a.xlsx"


@pytest.mark.parametrize("epoch", [CALENDAR_WINDOWS_1900, CALENDAR_MAC_1904])
@pytest.mark.parametrize("stray", [{}, {"XFD900000": " "}])
@pytest.mark.parametrize(("hours", "form"), [(1, "h:mm"), (6, "hh:mm:ss"), (1, "[h]:mm"), (42, "h:mm")])
def test_times_run_on_past_a_day(tmp_path, epoch, stray, hours, form):
    (one,) = sw.read(workbook(tmp_path, hours / 24, form, epoch, **stray))
    assert (len(one), one.dt, one.time_unit) == (60, 3600 * hours, "s")


def test_times_run_on_past_a_day_in_opendocument(tmp_path):
    cell = '<table:table-cell office:value-type="{}" office:{}="{}"/>'.format
    rows = (
        cell("time", "time-value", f"PT{i:02}H30M00S") + cell("float", "value", y) for i, y in enumerate(Y)
    )
    table = "".join(f"<table:table-row>{row}</table:table-row>" for row in rows)
    with zipfile.ZipFile(tmp_path / "a.ods", "w") as archive:
        archive.writestr("mimetype", "application/vnd.oasis.opendocument.spreadsheet")
        archive.writestr("META-INF/manifest.xml", "<manifest:manifest/>")
        archive.writestr("content.xml", f'<table:table table:name="a">{table}</table:table>')
    (one,) = sw.read(tmp_path / "a.ods")
    assert (one.dt, one.values[:, 0].tolist()) == (3600, Y.tolist())


@pytest.mark.parametrize("address", ["Z1048576", "XFD1048576", "XFD5", "C3000"])
def test_a_stray_cell_costs_nothing_and_is_named(tmp_path, monkeypatch, address):
    if "1048576" in address:
        monkeypatch.setattr("python_calamine.CalamineWorkbook", None)
    found = sw.read(workbook(tmp_path, 0.5, **{address: " "}), columns=1)
    with pytest.warns(sw.FitWarning, match=f"cell {address} lies far"):
        found += sw.read(workbook(tmp_path, 0.5, **{address: 7}))
    for one in found:
        assert (one.dt, one.units) == (0.5, ("pA",))
        assert_allclose(one.values[:, 0], Y)
    with pytest.raises(sw.InputError, match=r"line 9.*'oops'"):
        sw.read(workbook(tmp_path, 0.5, C9="oops", **{address: " "}))


def test_formulas_that_were_never_calculated_are_named(tmp_path):
    with pytest.raises(sw.InputError, match=r"'I \(pA\)' is empty; if it holds formulas"):
        sw.read(workbook(tmp_path, 0.5, B2=None, **{f"C{row}": "=1+1" for row in range(4, 64)}))


OFFICE = b"\xd0\xcf\x11\xe0\xa1\xb1\x1a\xe1".ljust(512, b"\0")


@pytest.mark.parametrize(
    ("name", "content", "cause"),
    [
        ("a.xlsx", OFFICE + "EncryptedPackage".encode("utf-16-le"), "has a password"),
        ("a.xls", OFFICE + b"\x09\x08\x10\0\0\x06\x05\0" + bytes(12) + b"\x2f\0\x36\0", "has a password"),
        (
            "a.ods",
            {"content.xml": "x", "META-INF/manifest.xml": "<manifest:encryption-data/>"},
            "has a password",
        ),
        ("a.docx", {"word/document.xml": "<w/>"}, "Word or PowerPoint"),
        ("~$a.xlsx", b"\1a", "while a workbook is open"),
        ("._a.csv", b"\0\5\x16\7\0\2\0\0", "macOS"),
        ("a.abf", b"<!DOCTYPE html>\n<html>404</html>", "web page"),
        ("a.csv", b"version https://git-lfs.github.com/spec/v1\nsize 123\n", "git lfs pull"),
        ("a.csv", b"{\\rtf1\n1,2\\\n3,4\\\n}", "RTF"),
        ("a.pdf", b"%PDF-1.7\n1 0 obj\n2 0 obj\n", "PDF"),
        ("a.xls", b'<?xml version="1.0"?>\n<Workbook>\n</Workbook>\n', "this is XML"),
        ("a.csv", b"time,x\n", "in the whole file"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_refusal_names_the_true_cause(tmp_path, name, content, cause):
    if isinstance(content, bytes):
        (tmp_path / name).write_bytes(content)
    else:
        with zipfile.ZipFile(tmp_path / name, "w") as archive:
            for member, text in content.items():
                archive.writestr(member, text)
    with pytest.raises(sw.InputError, match=cause):
        sw.read(tmp_path / name)


@pytest.mark.parametrize("separator", [",", ";", "\t"])
@pytest.mark.parametrize("rows", [[0], [1], [0, 1, 2], list(range(13))])
def test_quoted_cells_may_hold_line_breaks_in_any_row(tmp_path, separator, rows):
    lines = [["note", "time", "x (µm)"], *(["plain", f"{i / 2}", f"{y}"] for i, y in enumerate(Y[:12]))]
    for row in rows:
        lines[row][0] = '"said ""go"",\n3, 4\nand went"'
    if 0 in rows:
        lines[0][2] = '"x\n(µm)"'
    text = 'Dish of 2" across\n' + "".join(separator.join(line) + "\n" for line in lines)
    (tmp_path / "a.csv").write_text(text, encoding="utf-8")
    (one,) = sw.read(tmp_path / "a.csv")
    assert (one.dt, one.channels, one.units) == (0.5, ("x",), ("µm",))
    assert_array_equal(one.values[:, 0], Y[:12])


def test_compressed_text_is_measured_before_it_is_held(tmp_path, monkeypatch):
    monkeypatch.setattr("switchsde._read.formats.delimited._HELD_BYTES", 1000)
    monkeypatch.setattr("switchsde._read.formats.delimited.MAX_TEXT_BYTES", 2 * 10**7)
    (tmp_path / "a.gz").write_bytes(gzip.compress(b"1.5\n2.5\n" * 5000))
    assert_array_equal(sw.read(tmp_path / "a.gz")[0].values[:, 0], [1.5, 2.5] * 5000)
    (tmp_path / "a.gz").write_bytes(gzip.compress(b"1.5\n" * 10**6) * 6)
    tracemalloc.start()
    try:
        with pytest.raises(sw.InputError, match="limited to 20,000,000 bytes"):
            sw.read(tmp_path / "a.gz")
        assert tracemalloc.get_traced_memory()[1] < 3 * 10**6
    finally:
        tracemalloc.stop()
