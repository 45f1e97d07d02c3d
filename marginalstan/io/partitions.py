"""Dask data frames. The few plain columns come home, and blocks stay where they are."""

import hashlib
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from marginalstan.errors import InputError
from marginalstan.io.column import Column, Mask, Rows, Style
from marginalstan.io.frames import frame_cells, header_names, series_cells
from marginalstan.io.numbers import block_numbers
from marginalstan.io.options import Options
from marginalstan.io.source import Block, Blocks, Cells, Gaps, Source, Uses
from marginalstan.io.stream import joined


def _numbers(part: pd.DataFrame, headers: list[Any], style: Style) -> NDArray[Any]:
    cells = frame_cells(part[headers], range(len(headers)))
    return block_numbers(cells, header_names(headers), Rows(part.index), style)


def _fingerprint(part: pd.DataFrame, plain: list[Any]) -> bytes:
    return hashlib.sha256(pd.util.hash_pandas_object(part[plain] if plain else part.index).to_numpy()).digest()


def _survey(part: pd.DataFrame, plain: list[Any], blocks: list[list[Any]], style: Style) -> tuple[Any, ...]:
    arrays = [_numbers(part, headers, style) for headers in blocks]
    return part[plain], _fingerprint(part, plain), [(Gaps.of(values), values.dtype) for values in arrays]


def _kept(headers: list[Any], plain: list[Any], style: Style, dtype: Any, seen: bytes, part: Any, keep: Mask) -> Any:
    # A partition is computed again for every pass, and a shuffle need not give its rows in the same order twice.
    if _fingerprint(part, plain) != seen:
        raise InputError("The Dask data frame gave different rows when computed again. Call persist() on it first.")
    return _numbers(part, headers, style)[keep].astype(dtype, copy=False)


class DaskFrame(Source):
    def __init__(self, frame: Any, options: Options) -> None:
        self.frame, self.names, self.style = frame, header_names(frame.columns), Style(options)

    def gather(self, uses: Uses, blocks: Blocks) -> Cells:
        import dask
        import dask.array as da

        style, headers = self.style, list(self.frame.columns)
        plain, *pooled = ([headers[i] for i in self.positions(names)] for names in (uses, *blocks))
        used = list(dict.fromkeys(header for group in (plain, *pooled) for header in group))
        parts = self.frame[used].to_delayed()
        survey = dask.delayed(partial(_survey, plain=plain, blocks=pooled, style=style), pure=False)
        frames, fingerprints, surveys = zip(*dask.compute(*map(survey, parts)), strict=True)
        rows = Rows(frames[0].index.append([frame.index for frame in frames[1:]]))
        edges = np.cumsum([len(frame) for frame in frames])[:-1]

        def take(group: list[Any], dtype: Any, keep: Mask) -> Any:
            pieces = []
            for part, seen, kept in zip(parts, fingerprints, np.split(keep, edges), strict=True):
                if kept.any():
                    task = dask.delayed(partial(_kept, group, plain, style, dtype, seen), pure=False)
                    pieces.append(da.from_delayed(task(part, kept), (int(kept.sum()), len(group)), dtype))
            return da.concatenate(pieces)

        found = []
        for group, reports in zip(pooled, zip(*surveys, strict=True), strict=True):
            gaps, dtypes = zip(*reports, strict=True)
            found.append(Block(Gaps.stacked(gaps), partial(take, group, np.result_type(*set(dtypes)))))
        columns = {
            name: Column(name, joined([series_cells(frame[header]) for frame in frames]), rows, style)
            for name, header in zip(uses, plain, strict=True)
        }
        return Cells(rows, columns, found)
