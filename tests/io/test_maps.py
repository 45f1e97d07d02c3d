"""Every form of a map gives the scaled pseudo-inverse of its Laplacian."""

import numpy as np
import pandas as pd
import pytest
from related import BORDERS, adjacency, dense, scaled_map
from scipy import sparse

import marginalstan as ms

PARTS = [[0, 1, 2, 3], [4, 5, 6, 8]]
NAMES = list("abcdefghi")
MATRIX = pd.DataFrame(adjacency(), NAMES, NAMES)
PAIRS = pd.DataFrame([(NAMES[i], None if j is None else NAMES[j]) for i, j in BORDERS], columns=["one", "other"])


@pytest.mark.parametrize(
    "form",
    [
        PAIRS,
        pd.concat([PAIRS, PAIRS.dropna().set_axis(["other", "one"], axis=1), PAIRS.assign(other=PAIRS["one"])]),
        MATRIX,
        MATRIX.iloc[::-1] > 0,
        pd.DataFrame.sparse.from_spmatrix(sparse.csr_array(adjacency().astype(int)), NAMES, NAMES),
        PAIRS.to_csv(),
        PAIRS.to_csv(index=False, header=False),
        MATRIX.to_csv(),
    ],
    ids=["pairs", "both ways", "matrix", "truths", "sparse", "file", "no header", "matrix file"],
)
def test_each_form_of_a_map(form, tmp_path):
    if isinstance(form, str):
        (tmp_path / "map.csv").write_text(form, encoding="utf-8")
        form = tmp_path / "map.csv"
    np.testing.assert_allclose(dense(ms.neighbours(form), NAMES), scaled_map(adjacency(), PARTS), atol=1e-10)


def test_borders_may_have_weights():
    weights = MATRIX * np.add.outer(np.arange(9), np.arange(9))
    np.testing.assert_allclose(dense(ms.neighbours(weights), NAMES), scaled_map(weights.to_numpy(), PARTS), atol=1e-10)


@pytest.mark.parametrize(
    ("form", "message"),
    [
        (adjacency(), "no labels"),
        (sparse.csr_array(adjacency()), "no labels"),
        (PAIRS.assign(length=2.5), "more than two columns"),
        (MATRIX / MATRIX.sum().clip(1), "not symmetric"),
        (-MATRIX, r"-1 at \('a', 'b'\)"),
        ([("a", None), ("b", None)], "No two areas"),
        ([("a", "b"), (None, "b")], "no value at row 1"),
    ],
)
def test_a_bad_map_is_refused(form, message):
    with pytest.raises(ms.InputError, match=message):
        ms.neighbours(form)
