"""Checks of the plain arguments that several calls share."""

import numbers
import secrets
from collections.abc import Collection, Iterable, Mapping
from typing import Any

import numpy as np

from marginalstan.errors import MOST_CHOICES, InputError, listing, nearest, warn

CHAIN_DRAWS = 1000
"""The default length of a chain, which is Stan's. Results make this many draws for a fit that has none."""
LARGEST_INT = 2**31 - 1
"""Of a signed 32-bit integer, which is Stan's `int`."""
LARGEST_SEED = 2**32 - 1
"""Of an unsigned one, which is Stan's seed."""


def whole(value: Any, name: str, least: int, most: int = LARGEST_INT) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or not least <= int(value) <= most:
        raise InputError(f"{name} must be a whole number from {least} to {most:,}, not {value!r}.")
    return int(value)


def fraction(value: Any, name: str) -> float:
    if not isinstance(value, numbers.Real) or not 0 < float(value) < 1:
        raise InputError(f"{name} must be a number between 0 and 1, not {value!r}.")
    return float(value)


def chosen_seed(seed: Any) -> int:
    return secrets.randbelow(LARGEST_INT + 1) if seed is None else whole(seed, "seed", 0, LARGEST_SEED)


def switch(value: Any, name: str) -> bool:
    """Text and lists are refused, since any of them would count as True."""
    if value is None or (isinstance(value, numbers.Real | np.bool_) and value in (0, 1)):
        return bool(value)
    raise InputError(f"{name} must be True or False, not {value!r}.")


def optional_switch(value: Any, name: str) -> bool | None:
    return None if value is None else switch(value, name)


def one_or_more(value: Any, name: str, choices: Collection[str]) -> list[str]:
    """A name or several, each among the choices."""
    if not isinstance(value, Iterable) or isinstance(value, Mapping):
        names = listing(choices, MOST_CHOICES)
        raise InputError(f"{name} must be a name or a list of names among {names}, not {value!r}.")
    chosen = [value] if isinstance(value, str) else list(value)
    for one in chosen:
        if not isinstance(one, str) or one not in choices:
            valid = f"be among {listing(choices, MOST_CHOICES)}" if choices else "be empty for this model"
            raise InputError(f"{name} must {valid}, not {one!r}.{nearest(one, choices)}")
    return chosen


def warn_unused(reason: str, **given: Any) -> None:
    """Say which of the arguments, being other than None, will have no effect."""
    if unused := [name for name, value in given.items() if value is not None]:
        warn(f"{', '.join(unused)} {'has' if len(unused) == 1 else 'have'} no effect {reason}.")
