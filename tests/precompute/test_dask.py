"""The precompute on a real cluster of worker processes, on loopback."""

import os
import signal
from pathlib import Path

import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from common import assert_same_moments, simulate
from distributed import Client, LocalCluster

import marginalstan as ms

X, Y = simulate(12_000, 50)


@pytest.fixture(scope="module")
def client():
    options = {"n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with (
        LocalCluster(processes=True, worker_dashboard_address="127.0.0.1:0", **options) as cluster,
        Client(cluster) as client,
    ):
        yield client


def fit(values, y=Y):
    terms = [ms.Fixed("b", np.ones(len(Y))), ms.Pooled("beta", values)]
    return ms.Model(y, terms, weights=np.linspace(1, 2, len(Y))).integrate(draws=0)


def test_an_array_is_reduced_on_the_workers(client, tmp_path):
    def note_process(block):
        (tmp_path / str(os.getpid())).touch()
        return block

    remote = da.from_array(X, chunks=(2500, 20)).map_blocks(note_process, meta=X[:0])
    assert_same_moments(fit(remote, da.from_array(Y, chunks=5000)), fit(X), 1e-10)
    readers = {int(path.name) for path in tmp_path.iterdir()}
    assert readers
    assert os.getpid() not in readers


def test_a_data_frame_is_reduced_through_a_formula(client):
    frame = pd.DataFrame(X[:, :8]).add_prefix("x_").assign(y=Y, g=np.arange(len(Y)) % 5)
    frame.loc[[3, 7000], "x_2"] = np.nan
    with pytest.warns(ms.DataWarning, match="2"):
        remote, local = (
            ms.Model.from_formula('y ~ pooled("x_*") + (1 | g)', d) for d in (dd.from_pandas(frame, 3), frame)
        )
    assert isinstance(next(t for t in remote._posterior.inputs.terms if t.name == "beta").X.values, da.Array)
    assert_same_moments(remote.integrate(draws=0), local.integrate(draws=0), 1e-10)


def test_a_worker_killed_midway_changes_nothing(client, tmp_path):
    def die_on_third_pass(block, block_id=None):
        if block_id[0] == 3:
            passes = len(list(Path(tmp_path).iterdir()))
            (tmp_path / f"{passes}-{os.getpid()}").touch()
            if passes == 2:
                os.kill(os.getpid(), getattr(signal, "SIGKILL", signal.SIGTERM))
        return block

    remote = da.from_array(X, chunks=(2000, 50)).map_blocks(die_on_third_pass, meta=X[:0])
    assert_same_moments(fit(remote), fit(X), 1e-10)
    killed = int(next(tmp_path.glob("2-*")).name.split("-")[1])
    assert killed not in client.run(os.getpid).values()
