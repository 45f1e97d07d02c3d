"""Checks of the plain arguments that several calls share."""

import numbers
import secrets
from typing import Any

from marginalstan.errors import InputError


def whole(value: Any, name: str, least: int, most: int = 2**31 - 1) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or not least <= int(value) <= most:
        raise InputError(f"{name} must be a whole number from {least} to {most:,}, not {value!r}.")
    return int(value)


def fraction(value: Any, name: str) -> float:
    if not isinstance(value, numbers.Real) or not 0 < float(value) < 1:
        raise InputError(f"{name} must be a number between 0 and 1, not {value!r}.")
    return float(value)


def chosen_seed(seed: Any) -> int:
    return secrets.randbelow(2**31) if seed is None else whole(seed, "seed", 0, 2**32 - 1)
