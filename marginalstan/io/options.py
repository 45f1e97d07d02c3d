"""The settings that say how to read a file which does not say so itself."""

import codecs
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, fields
from typing import Any

from marginalstan.errors import InputError, listing, nearest
from marginalstan.spec.levels import spelling

_DELIMITERS = {"tab": "\t", "\\t": "\t", "space": " ", "comma": ",", "semicolon": ";"}


@dataclass(frozen=True)
class Options:
    """None means that the setting is detected."""

    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    sheet: str | int | None = None
    header: int | None = None
    missing: frozenset[str] | None = None

    def require_only(self, usable: Collection[str], what: str) -> None:
        """Refuse any option but these and the two for cells, which every table takes."""
        usable = (*usable, "decimal", "missing")
        if unused := [name for name, value in vars(self).items() if value is not None and name not in usable]:
            raise InputError(
                f"The read option {unused[0]!r} does not apply to {what}, which takes {listing(usable)}. Leave it out."
            )


@dataclass(frozen=True)
class Dialect:
    """How a table writes its cells."""

    options: Options
    typed: bool = True
    """Whether the table tells text from numbers, as a data frame does and a CSV file does not."""
    delimiter: str | None = None
    decimals: frozenset[str] = frozenset()
    """The decimal marks of those cells near the top that can be read in only one way."""
    guessed_encoding: str | None = None
    stores_utc: bool = False
    """Whether an instant may stand for its time in UTC, which is how format 1 holds the labels of a polars frame."""

    @property
    def decimal(self) -> str | None:
        """The mark that is stated, or the only one that the table shows."""
        return self.options.decimal or (min(self.decimals) if len(self.decimals) == 1 else None)

    @property
    def trusts_points(self) -> bool:
        """Whether 1.234 is a little over one, with no more evidence."""
        return self.decimal == "." if self.decimal else self.delimiter != ";"


def setting(name: str, value: str) -> str:
    """How a message tells the user to give a setting."""
    return f"set the read option {name}={value!r}"


def checked_options(read_options: Mapping[str, Any] | None) -> Options:
    valid = [field.name for field in fields(Options)]
    if read_options is not None and not isinstance(read_options, Mapping):
        raise InputError(f"read_options must be a mapping with any of the keys {listing(valid)}.")
    given = {name: value for name, value in (read_options or {}).items() if value is not None}
    for name in given:
        if name not in valid:
            raise InputError(f"There is no read option {name!r}.{nearest(name, valid)} They are {listing(valid)}.")
    if "encoding" in given:
        try:
            "".encode(given["encoding"])
            given["encoding"] = codecs.lookup(given["encoding"]).name
        except (LookupError, TypeError, ValueError):
            raise InputError(f"{given['encoding']!r} is not a text encoding, as 'utf-8' and 'cp1252' are.") from None
    if "delimiter" in given:
        given["delimiter"] = _DELIMITERS.get(str(given["delimiter"]), str(given["delimiter"]))
        if len(given["delimiter"]) != 1 or given["delimiter"] in '"\r\n':
            raise InputError(f"The delimiter must be one character, 'tab' or 'space', not {given['delimiter']!r}.")
    if given.get("decimal", ".") not in (".", ","):
        raise InputError(f"The decimal mark must be '.' or ',', not {given['decimal']!r}.")
    if "header" in given:
        if not str(given["header"]).isdecimal() or int(given["header"]) < 1:
            raise InputError(f"The header must be a row number, counting from 1, not {given['header']!r}.")
        given["header"] = int(given["header"])
    if "missing" in given:
        cells = given["missing"]
        if isinstance(cells, Mapping):
            raise InputError("The read option missing must be a cell or a list of cells, which holds for every column.")
        cells = cells if isinstance(cells, Iterable) and not isinstance(cells, str) else [cells]
        given["missing"] = frozenset(text.strip() for cell in cells for text in (str(cell), spelling(cell)))
    return Options(**given)
