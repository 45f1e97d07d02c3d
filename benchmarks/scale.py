"""Large problems. Each runs in a process of its own, whose memory is watched from outside."""

import multiprocessing
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
import psutil
import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet

import marginalstan as ms
from benchmarks.measure import check, chosen, median_seconds, show
from benchmarks.paper import build

GB = 2**30


def coverage(fit, name, truth):
    """The root mean square of the true values' distances from their posterior means, in sds. It should be near 1."""
    return float(np.sqrt(np.mean(((fit.mean(name).to_numpy() - truth) / fit.sd(name).to_numpy()) ** 2)))


def write_genotypes(path, n, k):
    rng = np.random.default_rng(0)
    X, beta, y = np.lib.format.open_memmap(path, "w+", np.int8, (n, k)), rng.normal(0, 0.03, k), rng.standard_normal(n)
    for start in range(0, n, 10_000):
        rows = slice(start, start + 10_000)
        X[rows] = (rng.integers(0, 10, (2, 10_000, k), dtype=np.int8) < 3).sum(axis=0, dtype=np.int8)
        y[rows] += X[rows] @ beta
    X.flush()
    return y, beta


def streamed(path, y, beta):
    X = np.load(path, mmap_mode="r")

    def gram(_):
        return sum((chunk := X[start : start + 8192].astype(float)).T @ chunk for start in range(0, len(X), 8192))

    def fit(_):
        return ms.Model(y, [ms.Fixed("b", np.ones(len(y))), ms.Pooled("beta", X)]).integrate(draws=0)

    seconds, (found,) = median_seconds(fit, 1, warm=False)
    return seconds, coverage(found, "beta", beta), median_seconds(gram, 1, warm=False)[0]


def write_tables(folder, n, k):
    y, beta = write_genotypes(folder / "small.npy", n, k)
    table = pa.table({"y": y} | {f"x_{j}": column for j, column in enumerate(np.load(folder / "small.npy").T.copy())})
    pa.parquet.write_table(table, folder / "X.parquet", row_group_size=50_000)
    pa.csv.write_csv(table, folder / "X.csv")
    return beta


def from_file(path, beta):
    seconds, (found,) = median_seconds(
        lambda _: ms.Model.from_formula("y ~ pooled(.)", path).integrate(draws=0), 1, warm=False
    )
    return seconds, coverage(found, "beta", beta)


def wide(n, k):
    rng = np.random.default_rng(0)
    X, beta = rng.standard_normal((n, k)), rng.standard_normal(k)
    y = X @ beta + rng.standard_normal(n)
    seconds, (found,) = median_seconds(lambda _: build(X, y).integrate(draws=0), 1, warm=False)
    return seconds, coverage(found, "beta", beta)


def grouped(n, levels):
    rng = np.random.default_rng(0)
    g, x, effects = rng.integers(levels, size=n), rng.standard_normal(n), rng.standard_normal(levels)
    X, y = np.column_stack([np.ones(n), x]), 1 + x + effects[g] + rng.standard_normal(n)
    seconds, (found, *_) = median_seconds(
        lambda _: ms.Model(y, [ms.Fixed("b", X), ms.Grouped("g", g)]).integrate(draws=0), 3
    )
    return seconds, coverage(found, "g", effects[np.unique(g)])


def watched(work, *arguments):
    """The result, and the process's peak memory in GB without mapped files (on Linux; elsewhere with them)."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        process, peak = psutil.Process(pool.submit(_pid).result()), 0
        future = pool.submit(work, *arguments)
        while not future.done():
            memory = process.memory_info()
            peak = max(peak, memory.rss - getattr(memory, "shared", 0))
            time.sleep(0.005)
        return future.result(), peak / GB


def _pid():
    return psutil.Process().pid


def row(name, seconds, spread, peak, limit=None, note=""):
    """A row of the table. `limit` is the most memory that the problem may take, in GB."""
    check(f"{name}: the truth lies where the posterior says", 0.9 < spread < 1.1)
    target = f"≤ {limit}, {check(f'{name} within {limit} GB', peak <= limit)}" if limit else ""
    return name, f"{seconds:.3g}", f"{peak:.2f}", target, note


def mapped_rows(n=1_000_000, k=1000):
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "X.npy")
        y, beta = write_genotypes(path, n, k)
        (seconds, spread, gram), peak = watched(streamed, path, y, beta)
    verdict = check("streaming within twice the time of XᵀX", seconds <= 2 * gram)
    note = f"{seconds / gram:.2f} times XᵀX by chunks ({gram:.1f} s): ≤ 2, {verdict}"
    yield row(f"{n:,}×{k:,} int8, mapped", seconds, spread, peak, 1, note)


def file_rows(sizes=(100_000, 400_000), k=500):
    for n in sizes:
        with tempfile.TemporaryDirectory() as folder:
            beta = write_tables(Path(folder), n, k)
            for kind in ("CSV", "Parquet"):
                (seconds, spread), peak = watched(from_file, Path(folder, f"X.{kind.lower()}"), beta)
                yield row(f"{n:,}×{k:,} from {kind}", seconds, spread, peak)


def wide_rows(n=2000, k=50_000):
    (seconds, spread), peak = watched(wide, n, k)
    yield row(f"{n:,}×{k:,}, X included", seconds, spread, peak, 3)


def grouped_rows(n=1_000_000, levels=100_000):
    """One problem, and then others with ten times fewer or more rows or groups."""
    (base_seconds, spread), peak = watched(grouped, n, levels)
    yield row(f"{n:,} rows in {levels:,} groups", base_seconds, spread, peak, 1)
    for other_n, other_levels in [(n // 10, levels), (n, levels // 10), (n * 10, levels), (n, levels * 10)]:
        (seconds, spread), peak = watched(grouped, other_n, other_levels)
        is_larger = other_n > n or other_levels > levels
        growth = seconds / base_seconds if is_larger else base_seconds / seconds
        name = f"{other_n:,} rows in {other_levels:,} groups"
        note = f"the larger takes {growth:.1f} times the smaller: ≤ 12, {check(name, growth <= 12)}"
        yield row(name, seconds, spread, peak, note=note)


def main(only=None):
    tables = {"mapped": mapped_rows, "files": file_rows, "wide": wide_rows, "grouped": grouped_rows}
    rows = (cells for name in chosen(tables, only) for cells in tables[name]())
    show("Exact moments of large problems", ["problem", "seconds", "peak GB", "target", "time"], rows)
