"""One sheet of an Excel workbook."""

import re
import warnings
import zipfile
from collections.abc import Collection, Iterator
from contextlib import closing
from itertools import islice
from typing import IO, Any

from marginalstan.errors import InputError, listing, nearest, warn
from marginalstan.io.options import Dialect, Options, setting
from marginalstan.io.records import TOP_ROWS, Record, RecordFile, find_header, is_blank, shown_decimals

MAX_UNPACKED_BYTES = 2**31
"""A workbook is a zip file, and a small one can unpack to more than the memory holds. docs/files.md promises 2 GiB."""


def _value(cell: Any) -> Any:
    if type(cell.value) is int and re.fullmatch("00+", cell.number_format or ""):
        return str(cell.value).zfill(len(cell.number_format))  # the id 7, shown as 007
    return "" if cell.value is None else cell.value


class Workbook(RecordFile):
    kind = "workbook"
    extra = "excel"
    remedy = "Save it as .xlsx or CSV."
    usable = ("sheet", "header")

    def open(self, file: IO[bytes], wanted: Collection[str], options: Options) -> None:
        import openpyxl

        title = self.title
        if sum(part.file_size for part in zipfile.ZipFile(file).infolist()) > MAX_UNPACKED_BYTES:
            raise InputError(f"{title} unpacks to over {MAX_UNPACKED_BYTES:,} bytes, the limit. Export it as CSV.")
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="openpyxl")  # about styles and other things that hold no data
            book = self.cleanup.enter_context(closing(openpyxl.load_workbook(file, read_only=True, data_only=True)))
        tables = []
        for sheet in self._chosen(book.worksheets, options.sheet):
            below = (record for record in self._records(sheet) if record[0] >= (options.header or 1))
            if top := list(islice(below, TOP_ROWS)):
                i, named = find_header(top, wanted, options.header)
                tables.append(((named, sheet.sheet_state == "visible"), sheet, top[i:]))
        if not tables:
            raise InputError(f"{title} has no table in it.")
        merit, self._sheet, top = max(tables, key=lambda table: table[0])
        if rivals := [sheet.title for other, sheet, _ in tables if other == merit and sheet is not self._sheet]:
            warn(
                f"Sheet {self._sheet.title!r} of {title} was read, but {listing(rivals)} would do as well. "
                f"To choose, {setting('sheet', rivals[0])}."
            )
        if len(book.worksheets) > 1:
            self.title = f"{title} (sheet {self._sheet.title!r})"
        self.set_header(*top[0])
        self.dialect = Dialect(options, typed=False, decimals=shown_decimals(top[1:]))

    def _chosen(self, sheets: list[Any], choice: str | int | None) -> list[Any]:
        names = [sheet.title for sheet in sheets]
        if choice is None:
            return sheets
        if str(choice) in names:
            return [sheets[names.index(str(choice))]]
        if str(choice).isdecimal() and 1 <= int(choice) <= len(sheets):
            return [sheets[int(choice) - 1]]
        raise InputError(
            f"{self.title} has no sheet {choice!r}.{nearest(choice, names)} Give one of {listing(names)}, "
            "or its number, counting from 1."
        )

    def _records(self, sheet: Any) -> Iterator[Record]:
        with self.explained():
            sheet.reset_dimensions()  # some programs record too small a range, which would cut the table short
            for line, row in enumerate(sheet.iter_rows(), 1):
                if not is_blank(cells := [_value(cell) for cell in row]):
                    yield line, cells

    def records(self) -> Iterator[Record]:
        return self._records(self._sheet)
