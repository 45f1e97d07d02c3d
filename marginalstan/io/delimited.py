"""CSV, TSV and their kin, plain or gzipped."""

import csv
import gzip
import io
import zlib
from collections.abc import Collection, Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from itertools import pairwise
from typing import IO, Any, cast

from marginalstan.errors import InputError, warn
from marginalstan.io.column import Style
from marginalstan.io.encodings import detect_encoding
from marginalstan.io.grid import TOP_ROWS, Grid, Record, find_header, is_blank, shown_decimals, text_of
from marginalstan.io.options import Options, setting

MAX_LINE = 2**27
_TOP_CHARACTERS = 2**19


def _parsed(lines: Iterable[str], delimiter: str) -> Iterator[Record]:
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    line = 1
    for cells in reader:
        # Most rows start with a visible ASCII character, and are known not to be blank at once.
        if cells and ("!" <= cells[0] <= "~" or not is_blank(cells)):
            yield line, cells
        line = reader.line_num + 1


def _span(cells: list[str]) -> int:
    """The number of cells up to the last that is filled."""
    return next((i for i in range(len(cells), 0, -1) if cells[i - 1].strip()), 0)


def _has_row_names(header: list[str], body: list[Record], delimiter: str) -> bool:
    """R's write.table gives its row names no header. An unquoted decimal comma also makes rows one cell longer."""
    first = [cells[0].strip() for _, cells in body]
    longer = all(len(cells) == len(header) + 1 for _, cells in body) and any(cells[-1].strip() for _, cells in body)
    if not longer or len(set(first)) < len(first):
        return False
    if delimiter != "," or not all(name.lstrip("-").isdecimal() for name in first):
        return True
    return all(name.isdecimal() for name in first) and all(int(a) < int(b) for a, b in pairwise(first))


class Delimited(Grid):
    def __init__(self, file: IO[bytes], title: str, wanted: Collection[str], options: Options, cleanup: ExitStack):
        self.title, self.cleanup, self._file, self._short = title, cleanup, file, False
        self.size = file.seek(0, io.SEEK_END)
        file.seek(0)
        zipped = file.read(2) == b"\x1f\x8b"
        file.seek(0)
        self._bytes = cast(IO[bytes], cleanup.enter_context(gzip.GzipFile(fileobj=file))) if zipped else file
        with self._explained():
            self._encoding, self._guessed = (
                (options.encoding, False) if options.encoding else detect_encoding(self._bytes, title, wanted)
            )
        lines = self._top_lines(options.header or 1)
        readings = [_Reading(lines, mark, wanted, options.header) for mark in options.delimiter or ",\t;| "]
        best = max(readings, key=lambda reading: reading.merit)
        if not best.header:
            raise InputError(
                f"{title} has no table in it" + (f" from row {options.header}." if options.header else ".")
            )
        self._delimiter = best.delimiter
        self.set_header(best.line, best.header)
        if len(self.names) == 1:
            self.advice += f" If the file has more columns, {setting('delimiter', ';')} or whichever it uses."
        if self._guessed:
            self.advice += f" The file is not UTF-8: if these names are garbled, {setting('encoding', 'cp1250')} or so."
        guess = self._encoding if self._guessed else None
        self.style = Style(options, False, best.delimiter, shown_decimals(best.body), guess)

    @contextmanager
    def _explained(self) -> Iterator[None]:
        try:
            yield
        except UnicodeError as error:
            raise InputError(
                f"{self.title} is not valid {self._encoding} ({error}). "
                f"Save it as UTF-8, or {setting('encoding', 'cp1252')} or whichever it is in."
            ) from None
        except (EOFError, OSError, zlib.error) as error:
            raise InputError(f"{self.title} is damaged or cut short ({error}). Copy or export it again.") from None

    def _lines(self) -> Iterator[str]:
        self._bytes.seek(0)
        text = io.TextIOWrapper(self._bytes, self._encoding, "backslashreplace" if self._guessed else "strict")
        try:
            with self._explained():
                line = text.readline(MAX_LINE).lstrip("\ufeff")
                while line:
                    if len(line) >= MAX_LINE - 1:
                        raise InputError(f"{self.title} has a line of over {MAX_LINE:,} characters, the limit.")
                    yield line
                    line = text.readline(MAX_LINE)
        finally:
            with suppress(ValueError):
                text.detach()  # or the wrapper would close the file

    def _top_lines(self, header: int) -> list[str]:
        lines, size, filled = list[str](), 0, 0
        for line in self._lines():
            lines.append(line if len(lines) + 1 >= header else "\n")
            size, filled = size + len(lines[-1]), filled + bool(lines[-1].strip())
            if filled >= TOP_ROWS or (size > _TOP_CHARACTERS and filled >= 5):
                break
        return lines

    def records(self) -> Iterator[Record]:
        before: Record = (0, [])
        try:
            for record in _parsed(self._lines(), self._delimiter):
                if record[0] > before[0] + 1:
                    self._require_closed(*before)
                yield (before := record)
            self._require_closed(*before)
        except csv.Error as error:
            raise InputError(
                f"{self.title} cannot be read after row {before[0]} ({error}). Look there for an unclosed quote."
            ) from None

    def _require_closed(self, line: int, cells: list[str]) -> None:
        """A cell may span lines, but one that holds what look like whole rows comes from a stray quote."""
        for inner in (part for cell in cells if "\n" in cell for part in cell.split("\n")[1:]):
            parts = inner.split(self._delimiter)
            if len(parts) == len(self.names) and any(part.strip(' "-.,0123456789') == "" != part for part in parts):
                raise InputError(
                    f"A quote opened in row {line} of {self.title} is not closed, and swallows the rows after it. "
                    "Close or remove it."
                )

    def position(self) -> int:
        return self._file.tell()

    def fitted(self, line: int, cells: list[Any]) -> list[Any]:
        self._require_closed(line, cells)
        width = len(self.names)
        counts = (
            f"Row {line} of {self.title} has {len(cells)} cells, but the header in row {self.header_line} has {width}."
        )
        if _span(cells) > width:
            raise InputError(
                f"{counts} Put quotes around any cell that holds {self._delimiter!r}, give every column a name, or "
                "set the read option delimiter or header."
            )
        if len(cells) < _span(self.names) and not self._short:
            self._short = True
            warn(f"{counts} In such rows the last cells were taken to be missing. Check that none has moved left.")
        return (cells + [""] * width)[:width]


class _Reading:
    """The top of a file as one delimiter splits it, and how much that looks like the table that is wanted."""

    def __init__(self, lines: list[str], delimiter: str, wanted: Collection[str], stated: int | None) -> None:
        self.delimiter = delimiter
        self.line, self.merit = 0, (-2, False, 0.0, 0)
        self.header: list[str] = []
        top: list[Record] = []
        with suppress(csv.Error):
            top.extend(_parsed(lines, delimiter))
        if not top:
            return
        i, found = find_header(top, wanted, stated)
        (self.line, self.header), self.body = top[i], top[i + 1 :]
        if _has_row_names(self.header, self.body, delimiter) and (len(self.header) > 1 or delimiter != ","):
            self.header = ["", *self.header]
        width = _span(text_of(self.header))
        fitting = [_span(cells) <= len(self.header) and len(cells) >= width for _, cells in self.body]
        even = sum(fitting) / len(fitting) if fitting else 1.0
        # Spaces also stand between the words of titles and names, so they must split nearly every row alike.
        doubtful = delimiter == " " and even < 0.9
        unsplit = sum(any(mark in "".join(cells) for mark in ";\t|") for _, cells in self.body) / max(len(self.body), 1)
        self.merit = (-1 if doubtful else found, width > 1 and even >= 0.5, even - unsplit, -(delimiter == " "))
