"""Bytes to text, in the encodings that editors and spreadsheets save."""

import codecs
import re

from switchsde._base.errors import InputError

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
HEAD_BYTES = 4096
"""Enough of a file to tell its format and encoding by."""


def encoding_of(head: bytes) -> str:
    encoding = next((name for mark, name in _MARKS.items() if head.startswith(mark)), "utf-8")
    # In UTF-16 with no mark, every other byte of Latin text is zero.
    even, odd = head[::2].count(0), head[1::2].count(0)
    if encoding == "utf-8" and max(even, odd) > len(head) / 3 and min(even, odd) < len(head) / 50:
        return "utf-16-le" if odd > even else "utf-16-be"
    return encoding


def decoded(raw: bytes) -> str:
    """The text, with every line end as a line feed."""
    encoding = encoding_of(raw[:HEAD_BYTES])
    try:
        text = raw.decode(encoding)
    except UnicodeDecodeError:
        if encoding != "utf-8":
            raise InputError(f"this {encoding} text is truncated or corrupt; save it again") from None
        # Digits are the same in every code page, so only a label can come out wrong.
        text = re.sub("[\udc80-\udcff]", _western, raw.decode(encoding, "surrogateescape"))
    text = text.lstrip("\ufeff").rstrip("\x1a")
    if "\r" in text:
        text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    return text


def _western(escaped: re.Match[str]) -> str:
    return bytes([ord(escaped[0]) - 0xDC00]).decode("cp1252", "replace")
