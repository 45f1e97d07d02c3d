"""From the borders of a map to an intrinsic autoregression on its areas."""

import os
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from marginalstan.errors import InputError, listing
from marginalstan.io.links import LinksLike, as_table, read_links, width_of
from marginalstan.io.matrices import read_matrix
from marginalstan.io.opening import opened
from marginalstan.spec.known_precision import labelled_square
from marginalstan.spec.structure import SparsePrecision

_FORMS = "Give two columns of adjacent areas, or a square data frame that has the areas as its index and its columns."


def neighbours(pairs: LinksLike, *, read_options: Mapping[str, object] | None = None) -> SparsePrecision:
    """The covariance of a map's areas, in which each effect varies about the mean of its neighbours' effects.

    The effects of each connected part of the map sum to 0, and their variances have a geometric mean of 1. An area
    with no neighbour is independent, with a variance of 1. The result goes in `covariances=` or `Grouped`.

    Parameters
    ----------
    pairs : DataFrame, array_like or path
        Two columns of adjacent areas, in either order or both. An area with no neighbour has a row with the second
        cell empty. Or a symmetric matrix, labelled by area, with 1 or another positive weight for each border.
    read_options : mapping, optional
        How to read a file, as in `Model.from_formula`.

    Examples
    --------
    >>> import marginalstan as ms
    >>> ms.neighbours([("north", "centre"), ("centre", "south"), ("island", None)]).variances.round(2).tolist()
    [0.54, 1.0, 1.36, 1.36]
    """
    table = as_table(pairs)
    if sparse.issparse(table):
        raise InputError(f"The map has no labels. {_FORMS} pd.DataFrame.sparse.from_spmatrix makes one.")
    if not _is_matrix(table, read_options):
        return _autoregression(*_from_pairs(table, read_options))
    if table is not pairs:
        raise InputError(f"The map has more than two columns, and no labels. {_FORMS}")
    if isinstance(table, str | os.PathLike):
        try:
            table = read_matrix(table, labelled=True, read_options=read_options)
        except InputError as error:
            raise InputError(f"The map has more than two columns, so it was read as a matrix. {error}") from None
    if not isinstance(table, pd.DataFrame) or table.shape[0] != table.shape[1]:
        raise InputError(f"The map has more than two columns, and is not a labelled square matrix. {_FORMS}")
    weights, areas = labelled_square(table, None, "The map")
    entries = weights.tocoo()
    is_negative = entries.data < 0
    if is_negative.any():
        i = int(is_negative.argmax())
        raise InputError(
            f"The map has {entries.data[i]:g} at ({listing(areas[[entries.row[i], entries.col[i]]])}). It must have 1, "
            "or another positive weight, for neighbours and 0 for others. For a precision, use Precision(Q, levels)."
        )
    return _autoregression(weights, areas)


def _is_matrix(table: Any, read_options: Mapping[str, Any] | None) -> bool:
    if isinstance(table, pd.DataFrame):
        is_labelled_alike = not isinstance(table.columns, pd.RangeIndex) and set(table.index) == set(table.columns)
        return is_labelled_alike or table.shape[1] > 2
    with opened(table, (), read_options) as source:
        return width_of(source) > 2 and len(list(filter(None, source.names))) > 2


def _from_pairs(table: Any, read_options: Mapping[str, Any] | None) -> tuple[sparse.csr_array, Any]:
    links = read_links(table, ("an area", "its neighbour"), read_options)
    one, other = links.codes[links.codes[:, 1] >= 0].T
    count = len(links.labels)
    mentions = sparse.csr_array((np.ones(len(one)), (one, other)), shape=(count, count))
    return sparse.csr_array((mentions + mentions.T) > 0, dtype=float), links.labels


def _autoregression(weights: sparse.csr_array, areas: Any) -> SparsePrecision:
    from scipy.sparse.csgraph import connected_components  # which is slow to import

    borders = sparse.csr_array(weights - sparse.diags_array(weights.diagonal()))
    borders.eliminate_zeros()
    if not borders.nnz:
        raise InputError(f"No two areas of the map are neighbours. {_FORMS}")
    part = connected_components(borders, directed=False)[1]
    sizes = np.bincount(part)
    is_island = sizes[part] == 1
    Q = sparse.csr_array(sparse.diags_array(borders.sum(axis=1) + is_island) - borders)
    membership = sparse.csr_array((np.ones(len(part)), (part, np.arange(len(part)))))
    constraints = membership[np.flatnonzero(sizes > 1)]
    variances = SparsePrecision(Q, constraints=constraints).variances
    geometric_means = np.exp(np.bincount(part, np.log(variances)) / sizes)
    return SparsePrecision(sparse.csr_array(sparse.diags_array(geometric_means[part]) @ Q), areas, constraints)
