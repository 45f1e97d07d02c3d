"""Genotypes in PLINK's .bed, .bim and .fam files."""

import math
import os
import re
import shlex
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any, Self

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from marginalstan.arguments import switch
from marginalstan.errors import InputError, warn
from marginalstan.genetics.fields import read_samples, read_variants
from marginalstan.genetics.tables import as_prefix, existing, individual_ids
from marginalstan.linalg.arrays import Array, Index
from marginalstan.linalg.counts import Counts
from marginalstan.spec.alignment import index_of, shared_index
from marginalstan.spec.structure import label_order

MAGIC = b"\x6c\x1b\x01"
PER_BYTE = 4
"""A .bed file gives each call two bits."""
CHECKED_VARIANTS = 2000
"""The padding of this many variants is checked, so that opening a file reads only its start. It is our convention: a
hundred times FEWEST_TELLING, so that rare variants tell too."""
FEWEST_TELLING = 20
"""A real individual with an even chance of two copies at each variant has them at all 20 once in a million times."""

CONVERSIONS = {
    (".pgen", ".pvar", ".psam"): "plink2 --pfile {stem} --max-alleles 2",
    (".ped", ".map"): "plink --file {stem}",
    (".tped", ".tfam"): "plink --tfile {stem}",
    (".vcf", ".vcf.gz"): "plink2 --vcf {file} --max-alleles 2",
    (".bcf",): "plink2 --bcf {file} --max-alleles 2",
}
"""The endings of other formats of genotypes, and the start of the command that converts each."""


def _stamp(path: Path) -> tuple[int, int] | None:
    """The file's size and time of change, by which a later edit is noticed."""
    if not path.is_file():
        return None
    status = path.stat()
    return status.st_size, status.st_mtime_ns


@dataclass(frozen=True, eq=False)
class Bed:
    path: Path
    stamp: tuple[int, int] | None
    samples: pd.DataFrame
    variants: pd.DataFrame
    row_labels: pd.Index
    means: Array
    """Filled in as the variants are read."""

    def __setstate__(self, state: dict[str, Any]) -> None:
        """joblib hands its workers read-only arrays."""
        self.__dict__.update(state, means=np.array(state["means"]))

    @cached_property
    def column_labels(self) -> pd.Index:
        """Each names its counted allele, so that effects are never applied to counts of the other."""
        pairs = zip(self.variants["id"].tolist(), self.variants["allele_1"].tolist(), strict=True)
        labels = pd.Index(list(map("_".join, pairs)), dtype=object)
        if labels.is_unique:
            return labels
        places = [f"_{i}" if repeats else "" for i, repeats in enumerate(labels.duplicated(keep=False))]
        return pd.Index(labels.to_numpy() + np.array(places, dtype=object), dtype=object)

    def read(self, rows: Index, columns: Index) -> NDArray[np.int8]:
        from bed_reader import open_bed

        if _stamp(self.path) != self.stamp:
            raise InputError(
                f"{self.path} has been changed or removed since read_plink opened it, and its genotypes are needed. "
                "Read it and fit again. A saved fit holds its own copy."
            )
        bed = open_bed(self.path, iid_count=len(self.samples), sid_count=len(self.variants), num_threads=1)
        # bed-reader refuses positions that are read-only, so it gets copies.
        return bed.read((np.array(rows), np.array(columns)), dtype="int8", order="F")


class Genotypes(Counts):
    """Individuals by variants, as counts of allele 1 that are read when needed. `read_plink` makes them.

    `Pooled` takes them as X, and `np.asarray` reads them whole. `genotypes[rows, columns]` takes slices, positions or
    masks, and reads nothing. A missing call is its variant's mean over the whole file, in any subset.

    Attributes
    ----------
    samples : pandas.DataFrame
        `fid`, `iid`, `father`, `mother`, `sex` and `phenotype`, then any further ones as `phenotype_2` and so on.
        Ids are text. What PLINK takes to be missing is NaN: a parent or a sex of 0, a phenotype of -9 or one that is
        no number, and 0 in a case-control phenotype.
    variants : pandas.DataFrame
        `chromosome` (text), `id`, `cm`, `position`, `allele_1` and `allele_2`.
    index : pandas.Index
        The ids by which individuals are matched.
    columns : pandas.Index
        The labels of the variants' effects, each an id and the counted allele, such as `rs123_A`.
    shape : tuple of int
        The numbers of individuals and variants.

    Examples
    --------
    >>> from bed_reader import to_bed
    >>> from marginalstan.genetics import read_plink
    >>> to_bed("pair.bed", [[0, 1, 2], [2, 1, 1]], {"chromosome": ["1", "1", "2"]})
    >>> genotypes = read_plink("pair")
    >>> genotypes[:, genotypes.variants["chromosome"] == "1"].shape
    (2, 2)
    """

    store: Bed

    @property
    def samples(self) -> pd.DataFrame:
        return self.store.samples.iloc[self.row_at].reset_index(drop=True)

    @property
    def variants(self) -> pd.DataFrame:
        return self.store.variants.iloc[self.column_at].reset_index(drop=True)

    def __getitem__(self, key: Any) -> Self:
        is_pair = isinstance(key, tuple) and len(key) == 2
        rows = key[0] if is_pair else key
        columns = key[1] if is_pair else None
        for mask, table, size in ((rows, "samples", self.shape[0]), (columns, "variants", self.shape[1])):
            if isinstance(mask, pd.Series) and pd.api.types.is_bool_dtype(mask):
                by_id = table == "samples" and not pd.api.types.is_integer_dtype(mask.index)
                own = self.index if by_id else pd.RangeIndex(size)
                shared_index([(f"the genotypes' {table}", own), ("the mask", index_of(mask))])
        return super().__getitem__(key)

    def select(self, ids: Iterable[str | int]) -> Self:
        """The genotypes of some individuals, in the order given.

        Parameters
        ----------
        ids : iterable of str or int
            Their ids, such as a column of a table of phenotypes. An id may come more than once.

        Returns
        -------
        Genotypes

        Examples
        --------
        >>> import numpy as np
        >>> from bed_reader import to_bed
        >>> from marginalstan.genetics import read_plink
        >>> to_bed("pair.bed", [[0.0, 1.0], [2.0, 1.0]], {"iid": ["ann", "bob"]})
        >>> np.asarray(read_plink("pair").select(["bob", "ann"]))
        array([[2., 1.],
               [0., 1.]])
        """
        wanted = [ids] if isinstance(ids, str | int) else ids
        return self[label_order(wanted, self.index, self.store.path.with_suffix(".fam").name, "individual")]

    def __repr__(self) -> str:
        return f"Genotypes: {len(self):,} individuals by {self.shape[1]:,} variants, from {self.store.path.name}"


def _check_bed(path: Path, n: int, k: int) -> None:
    width = math.ceil(n / PER_BYTE)  # the bytes of one variant
    size = path.stat().st_size - len(MAGIC)
    fam, bim = (path.with_suffix(suffix).name for suffix in (".fam", ".bim"))
    with path.open("rb") as file:
        start = file.read(len(MAGIC))
        body = file.read(width * CHECKED_VARIANTS)
    if start != MAGIC:
        raise InputError(
            f"{path.name} does not start as a PLINK .bed file in variant order does. Write it with plink --make-bed."
        )
    if size != width * k:
        cause = "It is truncated, or the three files are not one set."
        if size and size % k == 0:
            most = PER_BYTE * (size // k)
            cause = f"It has room for {most - PER_BYTE + 1:,} to {most:,} individuals, so check {fam}."
        elif size % width == 0:
            cause = f"It has room for {size // width:,} variants, so it is truncated or {bim} is not its own."
        raise InputError(
            f"{path.name} has {size + len(MAGIC):,} bytes, but the {n:,} individuals of {fam} and the {k:,} variants "
            f"of {bim} need {width * k + len(MAGIC):,}. {cause}"
        )
    # Four individuals share a byte, so a .fam can be a few lines out and leave the size right. The unused bits of
    # each variant's last byte show that: they should be the same in every variant.
    last_bytes = np.frombuffer(body, dtype=np.uint8)[width - 1 :: width]
    calls_before = (n - 1) % PER_BYTE  # in that byte, before the last individual's
    last = last_bytes >> 2 * calls_before  # the last individual's call, and then the padding
    padding = last >> 2
    if np.ptp(padding):
        raise InputError(f"{path.name} has genotypes for more than the {n:,} individuals of {fam}, which lacks lines.")
    if len(last) >= FEWEST_TELLING and calls_before and not last.any():
        warn(
            f"The last individual of {fam} has two copies of allele 1 at each of the first {len(last):,} variants, "
            f"which is how the padding of {path.name} reads. Check that {fam} has no line too many."
        )


def _refuse_other_formats(prefix: str) -> None:
    """Say how to convert genotypes that lie at the prefix, or that it names, in another format."""
    for endings, command in CONVERSIONS.items():
        for ending in endings:
            stem = prefix.removesuffix(ending)
            if (file := Path(stem + ending)).is_file():
                name = Path(stem).name
                conversion = command.format(stem=shlex.quote(name), file=shlex.quote(file.name))
                raise InputError(
                    f"read_plink reads .bed, .bim and .fam files, not {file.name}. Convert it in its folder, and "
                    f"then read {name!r}: {conversion} --make-bed --out {shlex.quote(name)}"
                )


def read_plink(prefix: str | os.PathLike[str], *, family: bool = False) -> Genotypes:
    """Open PLINK's binary files. The genotypes stay on disk until they are needed.

    Parameters
    ----------
    prefix : str or path
        The path of the .bed, .bim and .fam files, with or without one of those endings.
    family : bool, default False
        Make each individual's id `"fid:iid"`, for files whose individual ids repeat between families.

    Returns
    -------
    Genotypes
        Counts of allele 1, which `Pooled`, `kinship` and `scan` take. A missing call is its variant's mean.

    Examples
    --------
    >>> import numpy as np
    >>> from bed_reader import to_bed
    >>> from marginalstan.genetics import read_plink
    >>> to_bed("trio.bed", [[0, 1], [2, np.nan], [1, 2]], {"iid": ["ann", "bob", "cy"]})
    >>> genotypes = read_plink("trio")
    >>> genotypes.samples["iid"].tolist()
    ['ann', 'bob', 'cy']
    >>> np.asarray(genotypes[:, 1]).ravel().tolist()
    [1.0, 1.5, 2.0]
    """
    try:
        import bed_reader  # noqa: F401
    except ImportError:
        raise InputError('Reading PLINK files needs bed-reader: pip install "marginalstan[genetics]".') from None
    stem = as_prefix(prefix)
    if not Path(f"{stem}.bed").is_file():
        stem = re.sub(r"\.(bed|bim|fam)$", "", stem)
    if not Path(f"{stem}.bed").is_file():
        _refuse_other_formats(stem)
    bed, fam, bim = (existing(Path(f"{stem}.{ending}")) for ending in ("bed", "fam", "bim"))
    samples = read_samples(fam)
    variants = read_variants(bim)
    _check_bed(bed, len(samples), len(variants))
    ids = individual_ids(samples["fid"], samples["iid"], switch(family, "family"), fam)
    return Genotypes.of(Bed(bed, _stamp(bed), samples, variants, ids, np.full(len(variants), np.nan)))
