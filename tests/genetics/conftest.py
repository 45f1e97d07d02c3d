import numpy as np
import pytest
from bed_reader import to_bed


@pytest.fixture
def plink(tmp_path):
    """Write PLINK files. Return their prefix, and the counts with each missing call at its variant's mean."""

    def write(n=30, k=80, missing=0.05, name="study.v1", **properties):
        rng = np.random.default_rng(n + k)
        counts = rng.binomial(2, rng.uniform(0.2, 0.8, k), (n, k)).astype(float)
        counts[:, 3] = 2
        counts[rng.random((n, k)) < missing] = np.nan
        known = {"iid": [f"{i:03}" for i in rng.permutation(n)], "chromosome": np.repeat(["2", "10"], k // 2)}
        to_bed(tmp_path / f"{name}.bed", counts, known | {"bp_position": 10 * np.arange(k)} | properties, num_threads=1)
        return tmp_path / name, np.where(np.isnan(counts), np.nanmean(counts, axis=0), counts)

    return write
