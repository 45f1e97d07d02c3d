"""Formulas span what R's model.matrix and lme4's group terms span. r/record.R drew them and recorded the spans."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from marginalstan.errors import InputError
from marginalstan.formula import build

RECORDS = Path(__file__).with_name("r")
TABLE = pd.read_csv(RECORDS / "table.csv")
REFUSALS = ("One side of", " is nan at row", "has no label")
"""docs/formulas.md lists these: R lets (x - x):z vanish, takes NaN & FALSE for FALSE, and lets %in% match no row."""


def span(X):
    X = X[:, (abs(X) > 1e-9).any(axis=0)]
    U, sizes, _ = np.linalg.svd(X / np.linalg.norm(X, axis=0), full_matrices=False)
    U, y = U[:, sizes > 1e-8], TABLE.y.to_numpy()
    return U.shape[1], ((y - U @ (U.T @ y)) ** 2).sum()


def plain(terms):
    return [span(terms[0].X.values)]


def grouped(terms):
    return [
        span(np.hstack([term.X.values * (term.groups.codes == i)[:, None] for i in range(len(term.groups.levels))]))
        for term in terms[1:]
    ]


@pytest.mark.filterwarnings("ignore::marginalstan.errors.DataWarning")
@pytest.mark.parametrize("measure", [plain, grouped])
def test_spans_are_those_of_r(measure):
    records, wrong = [line.split("\t") for line in (RECORDS / f"{measure.__name__}.tsv").read_text().splitlines()], {}
    compared = 0
    for text, recorded in records:
        expected = sorted(tuple(map(float, one.split())) for one in recorded.split(","))
        try:
            spans = sorted(measure(build(f"y ~ {text}", TABLE).terms))
        except InputError as error:
            if not any(refusal in str(error) for refusal in REFUSALS):
                wrong[text] = str(error)
            continue
        compared += 1
        # R wrote ten digits.
        if np.shape(spans) != np.shape(expected) or not np.allclose(spans, expected, rtol=1e-8, atol=0):
            wrong[text] = f"{spans}, not {expected}"
    assert compared > max(70, 0.95 * len(records))
    assert not wrong, "\n".join(f"{text}: {fault}" for text, fault in wrong.items())
