"""Which encoding a text file is in."""

import codecs
from collections.abc import Collection
from typing import IO

from marginalstan.errors import InputError
from marginalstan.io.options import setting

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_CODE_PAGES = ("cp1252", "cp1250", "cp1251", "cp1253", "cp1254", "cp1255", "cp1256", "cp1257", "cp874")
_EAST_ASIAN = ("gb18030", "cp932", "cp949", "cp950")
_READ_BYTES = 2**20
"""How much of a file is decoded at once. It bounds the memory. Half or twice as much was no slower."""


def _is_utf8(stream: IO[bytes]) -> bool:
    decoder = codecs.getincrementaldecoder("utf-8")()
    stream.seek(0)
    try:
        while piece := stream.read(_READ_BYTES):
            decoder.decode(piece)
        decoder.decode(b"", final=True)
    except UnicodeDecodeError:
        return False
    return True


def detect_encoding(stream: IO[bytes], title: str, wanted: Collection[str]) -> tuple[str, bool]:
    """The encoding, and whether it is a guess: the first code page in which most wanted names appear."""
    stream.seek(0)
    top = stream.read(_READ_BYTES)
    for mark, encoding in _MARKS:
        if top.startswith(mark):
            return encoding, False
    if b"\0" in top:
        even = top[::2].count(0)
        odd = top[1::2].count(0)
        # In UTF-16, every ASCII character has a zero byte on the same side. So zeros must be common, at over a tenth
        # of the bytes, and lopsided. In sample tables, the zeros on one side were 50% of the bytes in English, 10.5% in
        # Russian and 7% to 21% in Chinese, and were over 5 times those on the other side. In seven binary files with
        # many zeros, of Stata, SQLite, NumPy and the like, the two sides differed by under 15%.
        if max(even, odd) > len(top) / 10 + 4 * min(even, odd):
            return "utf-16-be" if even > odd else "utf-16-le", False
        raise InputError(
            f"{title} is not a text file: it has a zero byte at offset {top.index(0)}. The formats are CSV, TSV, "
            f"gzip of either, .xlsx and Parquet. To read it as text anyway, {setting('encoding', 'utf-8')}."
        )
    if _is_utf8(stream):
        return "utf-8", False
    text = top.decode("utf-8", "replace")
    if len(text) - len(text.encode("ascii", "ignore")) > 2 * text.count("\ufffd"):
        return "utf-8", True  # with a few stray bytes
    foreign = [name.casefold() for name in wanted if not name.isascii()]

    def names_shown(encoding: str) -> int:
        text = top.decode(encoding, "replace").casefold() if foreign else ""
        return sum(name in text for name in foreign)

    return max((*_CODE_PAGES, *_EAST_ASIAN, "utf-8"), key=names_shown), True
