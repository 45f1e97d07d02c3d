"""A check for a fault of stanli's: it pastes a vector argument into a function's body, and so draws it at each use."""

import re

from marginalstan.errors import AccuracyWarning, listing, warn

_NOT_CODE = re.compile(r'"[^"\n]*"|//[^\n]*|/\*.*?\*/', re.DOTALL)
_DEFINITION = re.compile(r"\b(?!(?:if|for|while|profile)\b)(\w+)\s*\([^(){};]*\)\s*\{")
_BRACKET = re.compile(r"(\w*)\s*\(|\)")


def warn_of_random_arguments(code: str) -> None:
    code = _NOT_CODE.sub(" ", code)
    defined = set(_DEFINITION.findall(code))
    affected = set()
    calls: list[str] = []
    for bracket in _BRACKET.finditer(code):
        if bracket[1] is None:
            del calls[-1:]
            continue
        if bracket[1].endswith("_rng"):
            affected |= defined.intersection(calls)
        calls.append(bracket[1])
    if affected:
        warn(
            f"An argument of {listing(sorted(affected))} draws random numbers. The embedded engine may draw them anew "
            "each time that the function uses it, which gives wrong results. Put the draw in a variable first.",
            AccuracyWarning,
        )
