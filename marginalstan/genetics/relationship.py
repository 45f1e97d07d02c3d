"""Genomic relationship matrices, from files or from genotypes."""

import gzip
import os
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from marginalstan.arguments import switch
from marginalstan.errors import InputError, listing
from marginalstan.genetics.plink import Genotypes
from marginalstan.genetics.tables import UNREADABLE, as_prefix, existing, individual_ids, read_fields
from marginalstan.linalg.arrays import Array, dense
from marginalstan.linalg.counts import Counts
from marginalstan.linalg.rows import slab_cells, sweep_columns
from marginalstan.resources import require_memory
from marginalstan.spec.matrix import Matrix, as_matrix, warn_of_missing_code

ENDINGS = (".grm.bin", ".grm.gz", ".grm", ".rel.bin", ".rel", ".rel.gz")


def checked_genotypes(genotypes: Genotypes | pd.DataFrame | ArrayLike) -> tuple[Matrix, pd.Index]:
    """The counts, and their individuals' ids, which for a plain array are positions."""
    matrix = Matrix(genotypes) if isinstance(genotypes, Counts) else as_matrix(genotypes, "genotypes")
    if 0 in matrix.shape:
        raise InputError(f"genotypes has the shape {matrix.shape}. Check the filter: a chromosome's name is text.")
    warn_of_missing_code(matrix.values, "genotypes")
    ids = genotypes.index if isinstance(genotypes, Counts | pd.DataFrame) else pd.RangeIndex(matrix.shape[0])
    if not ids.is_unique:
        raise InputError(f"genotypes repeats the ids {listing(ids[ids.duplicated()].unique())}. Give each one row.")
    return matrix, ids


def kinship(genotypes: Genotypes | pd.DataFrame | ArrayLike, standardize: bool = True) -> pd.DataFrame:
    """The genomic relationship matrix W Wᵀ / k, in one pass over the k variants.

    A column of W is a variant's counts less their mean 2p. A variant that does not vary adds nothing, and is counted.
    Every variant and individual that is given is used, whereas PLINK's `--make-rel` leaves out X, Y, MT and negative
    positions, and takes p from the founders.

    Parameters
    ----------
    genotypes : Genotypes, pandas.DataFrame or array
        Individuals by variants. A data frame is indexed by id. An array may be mapped or a Dask array.
    standardize : bool, default True
        Divide each column by √(2p(1 - p)), as GCTA and PLINK do. False only centres it, as GEMMA's `-gk 1` does.

    Returns
    -------
    pandas.DataFrame
        Labelled by id on both sides, as the covariance of a `Grouped` term must be.

    Examples
    --------
    >>> import pandas as pd
    >>> from marginalstan.genetics import kinship
    >>> counts = pd.DataFrame([[0, 2], [1, 1], [2, 0]], index=["ann", "bob", "cy"])
    >>> kinship(counts).loc["ann"].round(6).tolist()
    [2.0, 0.0, -2.0]
    """
    matrix, ids = checked_genotypes(genotypes)
    standardize = switch(standardize, "standardize")
    n, k = matrix.shape
    # The measured peak was 2.3 such arrays.
    require_memory(4 * n * n, f"The relationship matrix of {n:,} individuals", "Take a subset of them.")

    def products(_: int, chunk: Any) -> Array:
        chunk = dense(chunk)
        if standardize and (chunk.min() < 0 or chunk.max() > 2):
            raise InputError(
                f"To be standardized, genotypes must count an allele, from 0 to 2, but they run from {chunk.min():g} "
                f"to {chunk.max():g}. Recode them, fill any missing calls, or pass standardize=False."
            )
        mean = chunk.mean(axis=1, keepdims=True, dtype=float)
        W = np.subtract(chunk, mean, dtype=float)
        if standardize:
            variance = mean * (1 - mean / 2)
            W /= np.sqrt(np.where(variance > 0, variance, 1.0))
        return W.T @ W

    gram = sweep_columns(products, [matrix.values], "Relationships", cells=slab_cells(n))
    return pd.DataFrame(gram / k, index=ids, columns=ids, copy=False)


def _values(path: Path, n: int) -> Array:
    """The file's relationships, row by row."""
    triangle = n * (n + 1) // 2
    if path.suffix == ".bin":
        # GCTA writes single precision. PLINK writes either, and the file's size tells which.
        singles = path.stat().st_size / np.dtype("<f4").itemsize
        single = path.name.endswith(".grm.bin") or singles in (triangle, n * n)
        return np.fromfile(path, "<f4" if single else "<f8").astype(float, copy=False)
    if path.name.endswith((".grm", ".grm.gz")):  # a line is a row, a column, a count of variants and the value
        lines = pd.read_csv(path, sep=r"\s+", header=None, names=range(4), dtype=float).to_numpy()
        if len(lines) == triangle and not np.array_equal(lines[:, :2].T - 1, np.tril_indices(n)):
            raise ValueError("its lines do not go through the lower triangle in order")
        return lines[:, 3]
    with gzip.open(path, "rt", encoding="utf-8-sig") if path.suffix == ".gz" else path.open(encoding="utf-8-sig") as f:
        return np.concatenate([[], *(np.array(line.split(), dtype=float) for line in f)])


def _find(prefix: str) -> Path:
    stem = prefix.removesuffix(".id")
    named = [Path(stem)] if stem.endswith(ENDINGS) else []
    for path in [*named, *(Path(stem + ending) for ending in (*ENDINGS, ".bin", ".gz"))]:
        if path.name.endswith(ENDINGS) and path.is_file():
            return path
    raise InputError(f"There is no relationship matrix at {prefix!r}, with any of the endings {listing(ENDINGS)}.")


def read_grm(prefix: str | os.PathLike[str], *, family: bool = False) -> pd.DataFrame:
    """Read a relationship matrix that GCTA or PLINK wrote.

    Parameters
    ----------
    prefix : str or path
        The matrix's path, with or without its ending: .grm.bin, .grm.gz or .grm beside a .grm.id, or .rel.bin, .rel or
        .rel.gz beside a .rel.id. Without an ending, the first of those that exists is read. It may be a square or
        a lower triangle.
    family : bool, default False
        Make each individual's id `"fid:iid"`, for files whose individual ids repeat between families.

    Returns
    -------
    pandas.DataFrame
        Labelled by id, as text, on both sides.

    Examples
    --------
    >>> from pathlib import Path
    >>> from marginalstan.genetics import read_grm
    >>> _ = Path("sibs.rel").write_text("1\\n0.5 1\\n"), Path("sibs.rel.id").write_text("f ann\\nf bob\\n")
    >>> read_grm("sibs")
         ann  bob
    ann  1.0  0.5
    bob  0.5  1.0
    """
    path = _find(as_prefix(prefix))
    id_path = existing(path.with_name(path.name.removesuffix(".bin").removesuffix(".gz") + ".id"))
    fields = read_fields(id_path, 1)
    header = fields.iloc[0].tolist()
    if header[0] in ("#FID", "#IID"):  # PLINK 2's
        fields = fields.iloc[1:, : 1 + (header[0] == "#FID")]
    ids = individual_ids(fields[0], fields[min(1, fields.shape[1] - 1)], switch(family, "family"), id_path)
    n = len(ids)
    # The measured peak was 2.1 such arrays.
    require_memory(5 * n * n, f"The relationship matrix of {n:,} individuals", "Write it for a subset of them.")
    try:
        values = _values(path, n)
    except UNREADABLE as error:
        raise InputError(f"{path.name} is damaged or truncated: {str(error).strip()}. Write it again.") from None
    lower = np.tri(n, dtype=bool)
    if len(values) == n * (n + 1) // 2:
        K = np.zeros((n, n))
        K[lower] = values
    elif len(values) == n * n and ".rel" in path.suffixes[-2:]:
        K = values.reshape(n, n)
    else:
        raise InputError(
            f"{path.name} has {len(values):,} values, but the {n:,} individuals of {id_path.name} need "
            f"{n * (n + 1) // 2:,} as a triangle, or {n * n:,} as a square. It is truncated, or they are not one set."
        )
    if not K[~lower].any():
        K = np.where(lower, K, K.T)
    if not (finite := np.isfinite(K)).all():
        pair = ids[list(np.unravel_index(finite.argmin(), K.shape))]
        raise InputError(
            f"{path.name} has no number for the pair {listing(pair)}. Either it is truncated, or they share no called "
            "variant: drop individuals with few calls, as with plink --mind, or use kinship()."
        )
    return pd.DataFrame(K, index=ids, columns=ids, copy=False)
