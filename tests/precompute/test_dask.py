"""The precompute on a real cluster of worker processes, on loopback."""

import os
import pickle
import signal
from pathlib import Path

import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from common import assert_same_moments, simulate
from dask.delayed import Delayed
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


@pytest.mark.parametrize("chunks", [(60, 2500), (25, 4000)])
def test_a_wide_array_is_reduced_on_the_workers(client, chunks, monkeypatch):
    wide, y = simulate(60, 10_000, noise=50)
    returned, compute = [], Delayed.compute

    def measured(task):
        returned.append(len(pickle.dumps(result := compute(task))))
        return result

    def fit_wide(values):
        return ms.Model(y, [ms.Fixed("b", np.ones(60)), ms.Pooled("beta", values)]).integrate(draws=0)

    remote, local = da.from_array(wide, chunks=chunks).persist(), fit_wide(wide)
    monkeypatch.setattr(Delayed, "compute", measured)
    monkeypatch.setattr(
        da.Array, "compute", lambda array: returned.append(array.nbytes) or client.compute(array).result()
    )
    found = fit_wide(remote)
    assert sum(returned) < 8 * (2 * 60 * 64 + 10_000) + 5000  # a corner, the Gram matrix and the columns' means
    assert_same_moments(found, local, 1e-9)
    assert max(returned) < wide.nbytes / 20
