"""Progress bars."""

import pytest
from common import ridge, simulate

import marginalstan as ms
from marginalstan import progress

LONG_X, LONG_Y = simulate(9000, 20)
LONG_TERM = ms.Pooled("beta", LONG_X)
CALLS = {
    "Model": lambda shown: ms.Model(LONG_Y, [LONG_TERM], progress=shown),
    "integrate": lambda shown: ridge(*simulate(30, 3)).integrate(draws=8, progress=shown),
    "sample": lambda shown: ridge(*simulate(30, 3)).sample(engine="embedded", progress=shown),
}


@pytest.mark.parametrize("shown", [True, False])
@pytest.mark.parametrize("call", CALLS)
def test_progress_turns_the_bars_on_and_off(call, shown, monkeypatch, capsys):
    monkeypatch.setattr(progress, "QUIET_SECONDS", -1)
    monkeypatch.setattr("sys.stderr.isatty", lambda: not shown)
    CALLS[call](shown)
    assert ("%|" in capsys.readouterr().err) == shown
