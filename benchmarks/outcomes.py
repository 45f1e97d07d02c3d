"""Many outcomes on one design: the speed beside a loop over PyPI's mixedlm, the accuracy, and the memory."""

import tempfile
import time
import tracemalloc
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import marginalstan as ms
from benchmarks.measure import check, quickest, show

FORMULA = "y ~ x + (1 | batch)"
ROWS = 80
BATCHES = 8
DESIGN = pd.DataFrame({"x": np.arange(ROWS) // BATCHES % 2, "batch": np.arange(ROWS) % BATCHES})


def simulate(count, seed=0):
    """Outcomes whose means, units, effects and variance ratios all differ."""
    rng = np.random.default_rng(seed)
    batches = rng.normal(size=(BATCHES, count))[DESIGN["batch"]] * rng.lognormal(-1, 1, count)
    effects = np.outer(DESIGN["x"], rng.normal(0, 0.5, count))
    return rng.normal(8, 2, count) + rng.lognormal(0, 1, count) * (effects + batches + rng.normal(size=(ROWS, count)))


def model():
    return ms.Model.from_formula(FORMULA, DESIGN.assign(y=simulate(1)[:, 0]))


def loop_seconds(Y):
    """For each outcome. Every fit costs about the same, so a sample of them gives the loop's time."""
    import mixedlm

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        mixedlm.lmer(FORMULA, DESIGN.assign(y=Y[:, 0]))
        started = time.perf_counter()
        for y in Y.T:
            mixedlm.lmer(FORMULA, DESIGN.assign(y=y))
    return (time.perf_counter() - started) / Y.shape[1]


def largest_error(table, Y):
    """In a mean or an sd, in sds, against quadrature."""
    errors = []
    for j, y in enumerate(Y.T):
        own = table.loc[j]
        exact = model().replace(y=y).integrate(draws=0).summary().loc[own.index]
        errors += [np.abs(own[column] - exact[column]) / exact["sd"] for column in ("mean", "sd")]
    return np.max(errors)


def speed(count=20_000, sample=1000):
    Y = simulate(count)
    seconds, table = quickest(lambda seed: model().fit_each(Y, seed=seed, progress=False))
    loop = count * loop_seconds(Y[:, :sample])
    error = largest_error(table, Y[:, : sample // 10])
    fast = check(f"{count:,} outcomes: 15 times as fast as a loop over mixedlm", loop >= 15 * seconds)
    close = check(f"{count:,} outcomes: within 0.03 sds of single fits", error < 0.03)
    return f"{count:,}", f"{seconds:.1f}", f"{loop:.0f}", f"{loop / seconds:.0f} ({fast})", f"{error:.0e} ({close})"


def memory(count):
    """The MB of a mapped Y, of its table, and of the most that was allocated beyond the table."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "Y.npy")
        np.save(path, simulate(count))
        Y = np.load(path, mmap_mode="r")
        made = model()
        made.fit_each(Y[:, :10])  # so that imports are not counted
        tracemalloc.start()
        table = made.fit_each(Y, progress=False)
        kept, peak = tracemalloc.get_traced_memory()
        tracemalloc.stop()
        assert table["mean"].notna().all()
        return Y.nbytes / 2**20, kept / 2**20, (peak - kept) / 2**20


def main():
    header = ["outcomes", "`fit_each`, s", "a loop over mixedlm, s", "times as fast", "largest error, sds"]
    show(f"Many outcomes: {FORMULA} on {ROWS} rows", header, [speed()])
    sizes = {count: memory(count) for count in (20_000, 200_000)}
    flat = check(
        "ten times the outcomes need no more memory beyond the table", sizes[200_000][2] < 1.25 * sizes[20_000][2]
    )
    rows = [(f"{count:,}", *(f"{size:.0f}" for size in own)) for count, own in sizes.items()]
    show(f"Their memory ({flat})", ["outcomes", "Y on disk, MB", "the table, MB", "the peak beyond it, MB"], rows)
