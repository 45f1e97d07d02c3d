"""The settings that say how to read a file which does not say so itself."""

import codecs
from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import Any

from marginalstan.errors import InputError, listing, nearest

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
        cells = given["missing"] if isinstance(given["missing"], list | tuple | set) else [given["missing"]]
        given["missing"] = frozenset(str(cell).strip() for cell in cells)
    return Options(**given)
