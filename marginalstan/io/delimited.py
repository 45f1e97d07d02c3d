"""CSV, TSV and their kin, plain or gzipped.

pandas parses each piece of the file that is a clean table. The top, and any piece that is not, is read row by row,
which finds the dialect and names the faults.
"""

import csv
import gzip
import io
import re
import zlib
from collections.abc import Collection, Iterable, Iterator
from contextlib import contextmanager, suppress
from itertools import chain, pairwise
from typing import IO, Any, cast

import numpy as np
import pandas as pd

from marginalstan.errors import InputError, warn
from marginalstan.io.encodings import detect_encoding
from marginalstan.io.options import Dialect, Options, setting
from marginalstan.io.plink_codes import has_plink_header
from marginalstan.io.records import TOP_ROWS, Record, RecordFile, find_header, is_blank, shown_decimals, text_of
from marginalstan.io.stream import Chunk
from marginalstan.spec.native import native

MAX_LINE = 2**27
"""In characters. It stops a file with no line ends from being read whole, and has room for MAX_COLUMNS cells of 26
characters, which is a double in full with its delimiter."""

# Halving or doubling any of these three sizes changed the time by under 40%, on files of 300 to 5,000 columns.
FIRST_PIECE = 2**15
"""In characters. The first piece holds the header, and so is read row by row, which is slow. Hence it is small."""
PIECE = 2**21
"""In characters, for the later pieces. It bounds the memory that the cells take as Python strings."""
_TOP_CHARACTERS = 2**19
"""The top is parsed once for each possible delimiter, so a very wide file is judged by as few as FEWEST_TOP_ROWS."""

FEWEST_ROWS = 200
"""pandas has a cost for each column. On pieces of about this many rows, it took as long as reading row by row."""

# The tests' awkward files are read alike with 2 or 10 for the first of these, and with 0.8 or 0.95 for the second.
FEWEST_TOP_ROWS = 5
"""However wide a file is, this many of its rows are read to find its header and delimiter."""
EVEN_BY_SPACES = 0.9
"""The share of the top rows that must fit the header, for spaces to count as the delimiter."""
_COMMON_MISSING = ["", ".", "NA", "NaN", "nan", "N/A", "#N/A", "NULL"]
_WORD = re.compile(r"(?!inf|nan|true|false)[^\W\d]", re.IGNORECASE)
_PANDAS_VERSION = tuple(map(int, pd.__version__.split(".")[:2]))
_EXACT = {"float_precision": "round_trip"} if _PANDAS_VERSION < (3, 1) else {}


def _has_blank_row(piece: str, delimiter: str) -> bool:
    return bool(re.search(rf'\n[\s{re.escape(delimiter)}"\ufeff\u200b\x1a]*\n', f"\n{piece}"))


def _is_even(piece: str, delimiter: str, width: int) -> bool:
    """Whether each line is one row of `width` cells."""
    if delimiter == " " or not delimiter.isascii():
        return False
    others = bytes(set(range(1, 256)) - set(f'{delimiter}"\n'.encode()))

    def outline(text: str) -> bytes:
        return text.encode().translate(None, others).replace(b'""', b"")

    if b'"' in (marks := outline(piece)):
        marks = outline(re.sub(rf'"(?<![^{re.escape(delimiter)}\n]")[^"\n]*+(?:""[^"\n]*+)*+"', "_", piece))
    return marks == f"{delimiter * (width - 1)}\n".encode() * marks.count(b"\n")


def _reader(lines: Iterable[str], delimiter: str) -> Any:
    """Where spaces delimit, so does any run of spaces and tabs."""
    if delimiter == " ":
        lines = (line.replace("\t", " ") for line in lines)
    return csv.reader(lines, delimiter=delimiter, skipinitialspace=True)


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


class Delimited(RecordFile):
    kind = "text file"
    usable = ("encoding", "delimiter", "header")

    def open(self, file: IO[bytes], wanted: Collection[str], options: Options) -> None:
        title = self.title
        self._file = file
        self._short = False
        self._gaps = False
        self.size = file.seek(0, io.SEEK_END)
        file.seek(0)
        zipped = file.read(2) == b"\x1f\x8b"
        file.seek(0)
        self._bytes = cast(IO[bytes], self.cleanup.enter_context(gzip.GzipFile(fileobj=file))) if zipped else file
        if options.encoding:
            self._encoding = options.encoding
            self._guessed = False
        else:
            self._encoding, self._guessed = detect_encoding(self._bytes, title, wanted)
        lines = self._top_lines(options.header or 1)
        top = "".join(lines)
        marks = options.delimiter or ",\t;| "
        absent = [mark for mark in marks if mark not in top]  # each of these reads one column, so the first will do
        readings = [_Reading(lines, mark, wanted, options.header) for mark in marks if mark not in absent[1:]]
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
        self.dialect = Dialect(options, False, best.delimiter, shown_decimals(best.body), guess)

    @contextmanager
    def explained(self) -> Iterator[None]:
        try:
            yield
        except UnicodeError as error:
            raise InputError(
                f"{self.title} is not valid {self._encoding} ({error}). "
                f"Save it as UTF-8, or {setting('encoding', 'cp1252')} or whichever it is in."
            ) from None
        except csv.Error as error:
            raise InputError(
                f"{self.title} cannot be read from row {self._line} ({error}). Look there for an unclosed quote."
            ) from None
        except (EOFError, OSError, zlib.error) as error:
            raise InputError(f"{self.title} is damaged or cut short ({error}). Copy or export it again.") from None

    @contextmanager
    def _text(self) -> Iterator[IO[str]]:
        """The file from its start."""
        self._bytes.seek(0)
        text = io.TextIOWrapper(self._bytes, self._encoding, "backslashreplace" if self._guessed else "strict")
        try:
            with self.explained():
                yield text
        finally:
            with suppress(ValueError):
                text.detach()  # or the wrapper would close the file

    def _lines(self, text: IO[str]) -> Iterator[str]:
        while line := text.readline(MAX_LINE):
            if len(line) >= MAX_LINE - 1:
                raise InputError(f"{self.title} has a line of over {MAX_LINE:,} characters, the limit.")
            yield line.lstrip("\ufeff")

    def _top_lines(self, header: int) -> list[str]:
        lines: list[str] = []
        size = 0
        filled = 0
        with self._text() as text:
            for line in self._lines(text):
                lines.append(line if len(lines) + 1 >= header else "\n")
                size += len(lines[-1])
                filled += bool(lines[-1].strip())
                if filled >= TOP_ROWS or (size > _TOP_CHARACTERS and filled >= FEWEST_TOP_ROWS):
                    break
        return lines

    def records(self) -> Iterator[Record]:
        with self._text() as text:
            self._line = 1
            yield from self._records(self._lines(text), np.inf)

    def _records(self, lines: Iterable[str], count: float) -> Iterator[Record]:
        """The rows that start in the next `count` lines."""
        reader = _reader(lines, self._delimiter)
        first = self._line
        like_plink = self._delimiter == "\t" and has_plink_header(self.names)
        for cells in reader:
            line = self._line
            self._line = first + reader.line_num
            if self._line > line + 1:
                self._require_closed(line, cells)
            if like_plink and len(cells) != len(self.names):
                # PLINK splits at spaces too, which a file may start to use far below its top.
                words = " ".join(cells).split()
                cells = words if len(words) == len(self.names) else cells
            # Most rows start with a visible ASCII character, and are known not to be blank at once.
            if cells and ("!" <= cells[0] <= "~" or not is_blank(cells)):
                yield line, cells
            if reader.line_num >= count:
                return

    def chunks(self, columns: list[int], blocks: list[list[int]], as_text: Collection[int]) -> Iterator[Chunk]:
        size = FIRST_PIECE
        self._line = 1
        self.last = (0, [])
        with self._text() as text:
            while piece := (text.read(size) + next(self._lines(text), "")).lstrip("\ufeff"):
                self.done = self._file.tell()
                count = piece.count("\n") + (piece[-1] != "\n")
                rows = piece.rstrip("\n") + "\n"
                if self.last[0] and count >= FEWEST_ROWS and (chunk := self._parsed(rows, columns, blocks, as_text)):
                    self._line += count
                    yield chunk
                else:
                    records = self._records(chain(io.StringIO(piece), self._lines(text)), count)
                    yield from self.chunked(records, columns, blocks)
                size = PIECE

    def _parsed(
        self, piece: str, columns: list[int], blocks: list[list[int]], as_text: Collection[int]
    ) -> Chunk | None:
        """The piece as pandas reads it, unless that could differ from reading it row by row."""
        used = set(chain(columns, *blocks))
        doubtful = "." in piece and not self.dialect.trusts_points
        if doubtful or not used or not _is_even(piece, self._delimiter, len(self.names)):
            return None
        numeric = used.difference(as_text)
        # Where a number is needed and none may be missing, a blank row shows as text.
        if (self._gaps or not numeric) and _has_blank_row(piece, self._delimiter):
            return None
        tail = piece[piece.rfind("\n", 0, -1) + 1 :]
        last = next(csv.reader([tail], delimiter=self._delimiter, skipinitialspace=True))
        missing = [*_COMMON_MISSING, *(self.dialect.options.missing or ())]
        frame = pd.read_csv(
            io.BytesIO(piece.encode()),
            sep=self._delimiter,
            decimal=self.dialect.decimal or ".",
            skipinitialspace=True,
            skip_blank_lines=False,
            names=range(len(self.names)),
            usecols=list(used),
            # pandas is quicker with text that it recognises itself, as it must in a column that has a word.
            dtype={j: str for j in used - numeric if not _WORD.match(last[j])} or None,
            keep_default_na=False,
            na_filter=self._gaps,
            na_values=dict.fromkeys(numeric, missing) if self._gaps else None,
            low_memory=False,
            **_EXACT,
        )
        if any(j in numeric and kind.kind not in "biuf" for j, kind in frame.dtypes.items()):
            # Looking for missing cells takes time, so it starts with the first piece that is not all numbers without.
            looked = self._gaps
            self._gaps = True
            return None if looked else self._parsed(piece, columns, blocks, as_text)
        lines = self._line + np.arange(len(frame))
        self.last = (int(lines[-1]), last)
        return Chunk(len(frame), lines, [native(frame[j]) for j in columns], [frame[js].to_numpy() for js in blocks])

    def _require_closed(self, line: int, cells: list[str]) -> None:
        """A cell may span lines, but one that holds what look like whole rows comes from a stray quote."""
        for inner in (part for cell in cells if "\n" in cell for part in cell.split("\n")[1:]):
            parts = inner.split(self._delimiter)
            if len(parts) == len(self.names) and any(part.strip(' "-.,0123456789') == "" != part for part in parts):
                raise InputError(
                    f"A quote opened in row {line} of {self.title} is not closed, and swallows the rows after it. "
                    "Close or remove it."
                )

    def check_length(self, line: int, cells: list[Any]) -> None:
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


class _Reading:
    """The top of a file as one delimiter splits it, and how much that looks like the table that is wanted."""

    def __init__(self, lines: list[str], delimiter: str, wanted: Collection[str], stated: int | None) -> None:
        self.delimiter = delimiter
        self.line = 0
        self.merit = ((-2, 0), False, 0.0, 0)  # below that of any reading which finds a row
        self.header: list[str] = []
        top: list[Record] = []
        reader = _reader(lines, delimiter)
        line = 1
        with suppress(csv.Error):
            for cells in reader:
                top += [] if is_blank(cells) else [(line, cells)]
                line = reader.line_num + 1
        if not top:
            return
        i, named = find_header(top, wanted, stated)
        self.line, self.header = top[i]
        self.body = top[i + 1 :]
        if _has_row_names(self.header, self.body, delimiter) and (len(self.header) > 1 or delimiter != ","):
            self.header = ["", *self.header]
        width = _span(text_of(self.header))
        fitting = [_span(cells) <= len(self.header) and len(cells) >= width for _, cells in self.body]
        even = sum(fitting) / len(fitting) if fitting else 1.0
        # Spaces also stand between the words of titles and names, so they must split nearly every row alike.
        doubtful = delimiter == " " and even < EVEN_BY_SPACES
        unsplit = sum(any(mark in "".join(cells) for mark in ";\t|") for _, cells in self.body) / max(len(self.body), 1)
        is_table = width > 1 and even >= 0.5  # most rows fit the header
        # Readings are compared on each of these in turn: the wanted names that the header has, whether there is a
        # table at all, how evenly and fully the rows were split, and last a preference for any delimiter over spaces.
        self.merit = ((-1, 0) if doubtful else named, is_table, even - unsplit, -(delimiter == " "))
