import os
from importlib import import_module
from importlib.metadata import version

import pytest

from marginalstan.inference.stan.engines import cmdstan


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
