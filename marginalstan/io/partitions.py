"""Dask data frames. The few plain columns are gathered, and pooled blocks stay on the workers."""

import hashlib
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from marginalstan.errors import InputError
from marginalstan.io.column import Column, Mask, RowLabels
from marginalstan.io.frames import frame_cells, header_names
from marginalstan.io.numbers import block_numbers
from marginalstan.io.options import Dialect, Options
from marginalstan.io.pooled import Gaps, PooledColumns
from marginalstan.io.source import Blocks, Source, UsedCells, Uses
from marginalstan.io.stream import joined
from marginalstan.spec.native import native


def _numbers(part: pd.DataFrame, headers: list[Any], dialect: Dialect) -> NDArray[Any]:
    cells = frame_cells(part[headers], range(len(headers)))
    return block_numbers(cells, header_names(headers), RowLabels(part.index), dialect)


def _fingerprint(part: pd.DataFrame, plain: list[Any]) -> bytes:
    return hashlib.sha256(pd.util.hash_pandas_object(part[plain] if plain else part.index).to_numpy()).digest()


def _survey(part: pd.DataFrame, plain: list[Any], blocks: list[list[Any]], dialect: Dialect) -> tuple[Any, ...]:
    arrays = [_numbers(part, headers, dialect) for headers in blocks]
    return part[plain], _fingerprint(part, plain), [(Gaps.of(values), values.dtype) for values in arrays]


def _kept(
    headers: list[Any], plain: list[Any], dialect: Dialect, dtype: Any, seen: bytes, part: Any, keep: Mask
) -> Any:
    # A partition is computed again for every pass, and a shuffle need not give its rows in the same order twice.
    if _fingerprint(part, plain) != seen:
        raise InputError("The Dask data frame gave different rows when computed again. Call persist() on it first.")
    return _numbers(part, headers, dialect)[keep].astype(dtype, copy=False)


class DaskFrame(Source):
    def __init__(self, frame: Any, options: Options) -> None:
        self.frame = frame
        self.names = header_names(frame.columns)
        self.dialect = Dialect(options)

    def gather(self, uses: Uses, blocks: Blocks) -> UsedCells:
        import dask
        import dask.array as da

        dialect = self.dialect
        headers = list(self.frame.columns)
        plain, *pooled = ([headers[i] for i in self.positions(names)] for names in (uses, *blocks))
        used = list(dict.fromkeys(header for group in (plain, *pooled) for header in group))
        parts = self.frame[used].to_delayed()
        survey = dask.delayed(partial(_survey, plain=plain, blocks=pooled, dialect=dialect), pure=False)
        frames, fingerprints, surveys = zip(*dask.compute(*map(survey, parts)), strict=True)
        rows = RowLabels(frames[0].index.append([frame.index for frame in frames[1:]]))
        edges = np.cumsum([len(frame) for frame in frames])[:-1]

        def take(group: list[Any], dtype: Any, keep: Mask) -> Any:
            pieces = []
            for part, seen, kept in zip(parts, fingerprints, np.split(keep, edges), strict=True):
                if kept.any():
                    task = dask.delayed(partial(_kept, group, plain, dialect, dtype, seen), pure=False)
                    pieces.append(da.from_delayed(task(part, kept), (int(kept.sum()), len(group)), dtype))
            return da.concatenate(pieces)

        lazy = []
        for group, reports in zip(pooled, zip(*surveys, strict=True), strict=True):
            gaps, dtypes = zip(*reports, strict=True)
            lazy.append(PooledColumns(Gaps.stacked(gaps), partial(take, group, np.result_type(*set(dtypes)))))
        columns = {}
        for name, header in zip(uses, plain, strict=True):
            pieces = [native(frame[header]) for frame in frames]
            declared = self.frame[header]
            if isinstance(declared.dtype, pd.CategoricalDtype) and declared.cat.known:
                pieces.insert(0, pd.Categorical([], dtype=declared.dtype))
            columns[name] = Column(name, joined(pieces), rows, dialect)
        return UsedCells(rows, columns, lazy)
