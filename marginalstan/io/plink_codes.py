"""PLINK's codes for a missing value, in its phenotype and covariate files and in tables that were made from them."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from marginalstan.errors import listing, warn
from marginalstan.io.numbers import Floats
from marginalstan.io.options import setting
from marginalstan.io.source import Blocks, Role, Source, Uses
from marginalstan.linalg.chunks import chunks
from marginalstan.spec.levels import Factor, spelling

MISSING_NUMBER = -9
"""PLINK's default code for a missing phenotype."""


def has_plink_header(names: Sequence[str]) -> bool:
    """Whether the columns start with the ids, as PLINK asks of a header."""
    first = [name.upper() for name in names[:2]]
    return first in (["FID", "IID"], ["#FID", "IID"]) or first[:1] in (["IID"], ["#IID"])


def _is_plink_file(source: Source) -> bool:
    return source.dialect.delimiter in (" ", "\t") and has_plink_header(source.names)


def _may_have_codes(source: Source) -> bool:
    """Whether the table has PLINK's column of ids, and the user has not said which cells are missing."""
    return source.dialect.options.missing is None and any(name.upper() in ("IID", "#IID") for name in source.names)


def _codes(name: str, distinct: set[str]) -> list[str]:
    """Those of a column's values that PLINK takes to be missing. A sex of 0, beside 1 and 2, is unknown."""
    codes = [str(MISSING_NUMBER)]
    if name.upper() == "SEX" and "2" in distinct and distinct <= {"0", "1", "2", *codes}:
        codes.append("0")
    return [code for code in codes if code in distinct]


def _few_values(values: Floats) -> set[str]:
    """Which of the values that can be codes are there, and "other" for any more."""
    candidates = (MISSING_NUMBER, 0, 1, 2)
    found = {str(value) for value in candidates if (values == value).any()}
    return found if np.isin(values[~np.isnan(values)], candidates).all() else found | {"other"}


def without_codes(
    source: Source, uses: Uses, values: dict[str, Floats], factors: dict[str, Factor]
) -> tuple[dict[str, Floats], dict[str, Factor]]:
    """The columns with PLINK's codes made missing, if this is one of its files. Another table gets only a warning."""
    if not _may_have_codes(source):
        return values, factors
    values = dict(values)
    factors = dict(factors)
    for name in uses:
        if name not in values and name not in factors:  # a time
            continue
        distinct = _few_values(values[name]) if name in values else set(map(spelling, factors[name].levels))
        codes = _codes(name, distinct)
        if codes and not _is_plink_file(source):
            warn(
                f"Column {name!r} has {listing(codes)}, which PLINK writes for a missing value. It was used as it "
                f"stands. If it is missing, make it NaN. If not, {setting('missing', 'NA')}."
            )
        elif codes:
            warn(
                f"In column {name!r} of {source.title}, {listing(codes)} was read as a missing value, as PLINK reads "
                f"it. To keep it, {setting('missing', 'NA')}."
            )
            if name in values:
                values[name] = np.where(np.isin(values[name], list(map(int, codes))), np.nan, values[name])
            if name in factors:
                factor = factors[name]
                coded = [i for i, level in enumerate(factor.levels) if spelling(level) in codes]
                factors[name] = Factor(np.where(np.isin(factor.codes, coded), -1, factor.codes), factor.levels)
        # An outcome of 0, 1 and 2 may be a case-control status with gaps, but may as well be a count.
        is_status = Role.NUMBERS in uses[name] and distinct.difference(codes) == {"0", "1", "2"}
        if is_status and _is_plink_file(source):
            warn(
                f"Column {name!r} of {source.title} has only 0, 1 and 2, and its zeros were kept. If 1 and 2 are "
                f"controls and cases, then 0 is missing: write NA for it. If not, {setting('missing', 'NA')}."
            )
    return values, factors


def warn_of_codes_in_blocks(source: Source, names: Blocks, blocks: Sequence[Any]) -> None:
    """Pooled columns are not edited, since they may lie on disk."""
    if not (_may_have_codes(source) and _is_plink_file(source)):
        return
    for own, block in zip(names, blocks, strict=True):
        if any((block[rows] == MISSING_NUMBER).any() for rows in chunks(*block.shape)):
            warn(
                f"The pooled columns {listing(own)} of {source.title} have {MISSING_NUMBER}, which PLINK writes for "
                f"a missing value. It was used as a number. To drop such rows, {setting('missing', '-9')}."
            )
