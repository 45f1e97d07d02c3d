"""Checks on genotypes and relationship matrices, wherever they come from."""

import dask.array as da
import numpy as np
import pandas as pd
import pytest
from common import assert_same_moments
from numpy.testing import assert_allclose
from scipy import sparse

import marginalstan as ms

pytestmark = pytest.mark.filterwarnings("error::marginalstan.DataWarning")
COUNTS = np.random.default_rng(0).binomial(2, 0.4, (100, 1500)).astype(np.int8)


def with_cells(*values):
    X = COUNTS.copy()
    X[-1, -len(values) :] = values
    return X


@pytest.mark.parametrize("code", [-9, -127])
@pytest.mark.parametrize("form", [np.asarray, lambda X: X * 1.0, sparse.csr_array, lambda X: da.from_array(X, 500)])
def test_a_code_for_a_missing_genotype_is_noticed(code, form):
    with pytest.warns(ms.DataWarning, match=f"Pooled.'m'. holds only values from 0 to 2, and {code}.*mean"):
        ms.Pooled("m", form(with_cells(code)))
    for X in (COUNTS, COUNTS - 1, with_cells(3), with_cells(code, 5)):
        ms.Pooled("m", form(X))


@pytest.mark.parametrize("form", [np.asarray, lambda X: da.from_array(X, (40, 500))])
def test_nan_is_named_with_its_remedy(form):
    X = COUNTS * 1.0
    X[70, 1200] = np.nan
    with pytest.raises(ms.InputError, match=r"nan at row 70 .*column 1200.*column's mean.*read_plink"):
        ms.Pooled("m", form(X))


def test_a_matrix_from_incomplete_data_becomes_the_nearest_covariance():
    rng = np.random.default_rng(0)
    called = rng.random((60, 40)) > 0.05
    W = rng.normal(size=(60, 40)) * called
    K, y = pd.DataFrame(W @ W.T / (called @ (1.0 * called.T))), W[:, :4].sum(axis=1) + rng.normal(size=60)
    values, vectors = np.linalg.eigh(K)
    nearest = pd.DataFrame(vectors * values.clip(0) @ vectors.T)
    with pytest.warns(
        ms.DataWarning, match=f"down to {values[0]:.3g}.*more than {np.abs(K - nearest).max().max():.2g}"
    ):
        repaired = ms.Grouped("g", np.arange(60), covariance=K)
    assert_allclose(repaired.covariance.matrix, nearest, atol=1e-13)
    valid = ms.Grouped("g", np.arange(60), covariance=nearest)
    assert_same_moments(*(ms.Model(y, [term]).integrate(draws=0) for term in (repaired, valid)))
    distances = np.sqrt(((W[:, None] - W) ** 2).sum(axis=2))
    for wrong in (distances, -nearest, nearest - np.diag(np.eye(60)[0] * 1.5)):
        with pytest.raises(ms.InputError, match="not a covariance matrix"):
            ms.Grouped("g", np.arange(60), covariance=pd.DataFrame(wrong))


def test_ids_that_repeat_are_absent_or_lost_their_zeros_are_named():
    def grouped(groups, ids):
        return ms.Grouped("g", groups, covariance=pd.DataFrame(np.eye(len(ids)), index=ids, columns=ids))

    with pytest.raises(ms.InputError, match="repeated labels: 'b'"):
        grouped(["a", "b"], ["a", "b", "b"])
    with pytest.raises(ms.InputError, match="lacks the level 'c'"):
        grouped(["a", "c"], ["a", "b"])
    for groups, ids in [([7, 10], ["007", "10"]), (["007", "10"], [7, 10]), (["m7"], ["m07"])]:
        with pytest.raises(
            ms.InputError, match=f"level '{groups[0]}'. It has '{ids[0]}', which differ only by leading"
        ):
            grouped(groups, ids)
    with pytest.warns(ms.DataWarning, match="both '007' and '7'"):
        grouped([7, 10], ["007", "7", "10"])
    grouped(["007", "7"], ["007", "7", "10"])
