"""What the fields of PLINK's .fam and .bim files mean, and which of them stand for a missing value."""

from pathlib import Path

import numpy as np
import pandas as pd

from marginalstan.errors import InputError, listing, warn
from marginalstan.genetics.tables import numbers, read_fields
from marginalstan.io.numbers import MISSING
from marginalstan.io.plink_codes import MISSING_NUMBER

SEXES = {"1": 1, "M": 1, "m": 1, "2": 2, "F": 2, "f": 2}
"""Anything else is unknown. PLINK 2 adds the letters to PLINK 1's numbers."""
UNKNOWN_PARENT = "0"


def _is_missing(fields: pd.Series) -> pd.Series:
    return fields.str.lower().isin([*MISSING, "none"])


def _phenotype(fields: pd.Series, name: str, path: Path) -> pd.Series:
    is_number = pd.to_numeric(fields, errors="coerce").notna()
    words = fields[~is_number & ~_is_missing(fields)].unique()
    if len(words):
        warn(
            f"In {path.name}, {name} has {listing(words)} where numbers belong. Such values were read as missing. "
            "If they are not, write them as plain numbers with a decimal point."
        )
    values = fields.where(is_number).astype(float)
    values = values.mask(values == MISSING_NUMBER)

    present = set(values.dropna())
    if 0 not in present or not present <= {0, 1, 2}:
        return values
    # In a case-control phenotype 1 is a control, 2 is a case and 0 is missing. But with no 2 at all, 0 and 1 are more
    # likely to be controls and cases, and PLINK 1.9 takes values that are spelled as 1.0 for measurements.
    as_digits = fields[values.notna()].isin(["0", "1", "2"]).all()
    if present == {0} or (2 in present and as_digits):
        return values.mask(values == 0)
    warn(
        f"In {path.name}, {name} has no values but {listing(sorted(map(int, present)))}, and its zeros were kept. "
        f"PLINK may take them to be missing. If they are, put NaN in their place in samples[{name!r}]."
    )
    return values


def read_samples(path: Path) -> pd.DataFrame:
    fields = read_fields(path, 6, comments=True)
    if fields.iloc[0, :2].str.upper().tolist() == ["FID", "IID"]:
        raise InputError(f"In {path.name}, each phenotype must be a number, with no header line. Remove the first.")
    columns = {"fid": fields[0], "iid": fields[1]}
    columns["father"] = fields[2].mask(fields[2] == UNKNOWN_PARENT)
    columns["mother"] = fields[3].mask(fields[3] == UNKNOWN_PARENT)
    columns["sex"] = fields[4].map(SEXES)
    for count, field in enumerate(fields.columns[5:], 1):
        name = "phenotype" if count == 1 else f"phenotype_{count}"
        columns[name] = _phenotype(fields[field], name, path)
    return pd.DataFrame(columns)


def read_variants(path: Path) -> pd.DataFrame:
    """As in PLINK, the genetic distance may be left out, and fields after the sixth are passed over."""
    fields = read_fields(path, 5, comments=True)
    if fields.shape[1] == 5:
        fields.insert(2, "cm", "NA")
    variants = fields.iloc[:, :6].set_axis(["chromosome", "id", "cm", "position", "allele_1", "allele_2"], axis=1)
    cm = numbers(variants["cm"].mask(_is_missing(variants["cm"])), path, "genetic distance")
    position = numbers(variants["position"].mask(_is_missing(variants["position"])), path, "position")
    return variants.assign(cm=cm, position=position.fillna(0).astype(np.int64))
