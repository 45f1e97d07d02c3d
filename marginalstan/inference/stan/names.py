"""Posterior names as Stan identifiers. Outside its opening comment, no other text of a user's reaches a program."""

import re
from collections.abc import Collection, Iterable

_RESERVED = frozenset(
    """
    array auto break cholesky_factor_corr cholesky_factor_cov column_stochastic_matrix complex complex_matrix
    complex_row_vector complex_vector continue corr_matrix cov_matrix data else export extern false fatal_error for
    functions generated if in int jacobian lower matrix model multiplier offset ordered parameters positive_ordered
    print profile quantities real reject repeat return row_stochastic_matrix row_vector simplex static struct
    sum_to_zero_matrix sum_to_zero_vector target then transformed true tuple typedef unit_vector until upper var
    vector void while
    """.split()  # noqa: SIM905
)
_RESERVED_ENDINGS = ("_lpdf", "_lpmf", "_lupdf", "_lupmf", "_lcdf", "_lccdf", "_cdf", "_rng", "_lp", "_jacobian")


def without_comments(code: str) -> str:
    return re.sub(r"//[^\n]*|/\*.*?\*/", " ", code, flags=re.DOTALL)


def identifiers(names: Iterable[str], taken: Collection[str] = ()) -> dict[str, str]:
    """Apply the rule that docs/templates.md states. A name that needs no change is never changed."""
    plain = {}
    for name in names:
        text = "".join(f"u{ord(c):04x}" if c.isalnum() and not c.isascii() else c for c in name)
        text = re.sub(r"[^A-Za-z0-9]+", "_", text).strip("_")
        plain[name] = text if text[:1].isalpha() else f"v_{text}".strip("_")
    found: dict[str, str] = {}
    for name in sorted(plain, key=lambda name: plain[name] != name):
        text = plain[name]
        number = 1
        while text in _RESERVED or text in taken or text.endswith(_RESERVED_ENDINGS) or text in found.values():
            number += 1
            text = f"{plain[name]}_{number}"
        found[name] = text
    return found
