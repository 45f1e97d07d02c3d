import os
import random
import sys
from dataclasses import replace
from functools import partial, wraps
from importlib import import_module
from importlib.metadata import version
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

from marginalstan import arguments
from marginalstan.inference.stan.engines import cmdstan, embedded

pytest.register_assert_rewrite("chance", "common", "stan_checks", "twin")


def pytest_addoption(parser):
    parser.addoption("--shift-seeds", type=int, default=0, metavar="N", help="give the package other random numbers")


def shift_seeds(shift, patch):
    """Move the seeds of the package's generators and of both engines. Simulated data stay as they are."""
    default_rng, package = np.random.default_rng, f"{Path(arguments.__file__).parent}{os.sep}"

    def generator(seed=None):
        caller = sys._getframe(1).f_code
        if seed is not None and caller.co_filename.startswith(package) and caller.co_name != "paper_model":
            seed = np.random.SeedSequence(seed, spawn_key=[shift])
        return default_rng(seed)

    def sample(real, code, data, settings):
        return real(code, data, replace(settings, seed=(settings.seed + 1_000_003 * shift) % 2**32))

    patch.setattr(np.random, "default_rng", generator)
    for engine in (cmdstan, embedded):
        patch.setattr(engine, "sample", wraps(engine.sample)(partial(sample, engine.sample)))


@pytest.hookimpl(wrapper=True)
def pytest_runtest_protocol(item):
    """A call without a seed gets one from the test's name, so that a failure can be repeated."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(arguments, "secrets", SimpleNamespace(randbelow=random.Random(item.name).randrange))
        if shift := item.config.getoption("shift_seeds"):
            shift_seeds(shift, patch)
        return (yield)


def pytest_configure(config):
    os.environ["MPLBACKEND"] = "agg"
    if config.getoption("numprocesses", None) and version("arviz").startswith("0."):
        import_module("arviz")  # its first import of the day writes a file, over which the workers would race
    if hasattr(config, "cache"):
        # Workers and later runs share the executables, which stay out of the user's cache. The space is on purpose.
        os.environ.setdefault("MARGINALSTAN_CACHE", str(config.cache.mkdir("stan executables")))


@pytest.fixture(scope="session")
def needs_cmdstan():
    """Skip the test unless a real CmdStan can run."""
    if obstacle := cmdstan.obstacle():
        pytest.skip(" ".join(obstacle.split()))


@pytest.fixture(scope="session", params=["embedded", "cmdstan"])
def engine(request):
    """Each engine's name in turn."""
    if request.param == "cmdstan":
        request.getfixturevalue("needs_cmdstan")
    return request.param
