"""Both engines, for real. One program serves nearly every test, since CmdStan takes half a minute to compile each."""

import json
import os
import signal
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

import numpy as np
import psutil
import pytest

from marginalstan.errors import EngineError, InputError
from marginalstan.inference.stan.engines import Settings, choose_engine, run, write_data
from marginalstan.results.diagnostics import mcse_mean

PROGRAM = """
data {
  int<lower=0> k;
  vector[k] centre;
  real correlation;
  matrix[2, 3] A;
  array[2] matrix[3, 2] B;
  matrix[0, 3] no_rows;
  matrix[3, 0] no_columns;
  array[0] int no_items;
  real unbounded;
  real noise;
  int<lower=0, upper=1> chatty;
}
transformed data {
  if (chatty) print("a word from Stan");
}
parameters {
  vector<offset=centre>[k] mu;
}
transformed parameters {
  real total = sum(mu);
}
model {
  if (k == 2) mu[2] ~ normal(centre[2] + correlation * (mu[1] - centre[1]), sqrt(1 - correlation^2));
  if (k > 0) mu[1] ~ normal(centre[1], 1);
}
generated quantities {
  matrix[2, 3] A_again = A;
  array[2] matrix[3, 2] B_again = B;
  vector[1] single = [unbounded]';
  vector[0] nothing;
  int empty_sizes = cols(no_rows) + rows(no_columns) + size(no_items);
  real replicate = normal_rng(total, noise);
}
"""
DATA = {
    "k": 2,
    "centre": np.array([1e6, -3.0]),
    "correlation": 0.0,
    "A": np.array([[0.1, 1e-300], [1 / 3, np.nextafter(1, 2)], [-1e22, np.pi]]).T,
    "B": np.random.default_rng(0).normal(size=(2, 3, 2)),
    "no_rows": np.empty((0, 3)),
    "no_columns": np.empty((3, 0)),
    "no_items": np.empty(0, dtype=int),
    "unbounded": np.inf,
    "noise": 2.0,
    "chatty": False,
}
SETTINGS = Settings(draws=1000, warmup=500, chains=3, seed=1)
SHORT = Settings(draws=50, warmup=100, chains=2, seed=1)

SCRIPT = """
import json, signal, sys
from pathlib import Path
from marginalstan import progress
from marginalstan.inference.stan.engines import Settings, run

signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job inherits SIGINT as ignored
progress.QUIET_SECONDS = 0
engine, folder, warmup = sys.argv[1], Path(sys.argv[2]), int(sys.argv[3])
settings = Settings(draws=10, warmup=warmup, chains=6, seed=1, progress=True)
result = run(engine, (folder / "program.stan").read_text(), json.loads((folder / "data.json").read_text()), settings)
print(result.variables["total"].mean())
"""

posix_only = pytest.mark.skipif(os.name != "posix", reason="needs POSIX signals and executables")


@pytest.fixture(scope="module")
def result(engine):
    return run(engine, PROGRAM, DATA, SETTINGS)


@contextmanager
def python_running(engine, folder, warmup=100, data=DATA, **environment):
    """A separate Python that samples the program, with its temporary files under `folder`."""
    (folder / "program.stan").write_text(PROGRAM)
    write_data(folder / "data.json", data)
    (folder / "temporary").mkdir(exist_ok=True)
    with subprocess.Popen(
        [sys.executable, "-c", SCRIPT, engine, str(folder), str(warmup)],
        cwd=Path(__file__).parents[3],
        env=os.environ | {"TMPDIR": str(folder / "temporary")} | environment,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
    ) as process:
        try:
            yield process
        finally:
            if process.poll() is None:
                for child in psutil.Process(process.pid).children(recursive=True):
                    child.kill()
                process.kill()


def commands_mentioning(text):
    commands = (process.info["cmdline"] or [] for process in psutil.process_iter(["cmdline"]))
    return [command for command in commands if text in " ".join(command)]


def wait_until(condition):
    for _ in range(2400):
        if condition():
            return
        time.sleep(0.05)
    pytest.fail("gave up waiting")


def assert_interrupt_leaves_nothing(process, folder):
    process.send_signal(signal.SIGINT)
    stdout, stderr = process.communicate(timeout=120)
    assert stdout == ""
    assert stderr.rstrip().endswith("KeyboardInterrupt")
    assert commands_mentioning(str(folder)) == []
    assert list((folder / "temporary").iterdir()) == []


def test_draws_follow_the_posterior(result):
    mu, replicate = result.variables["mu"], result.variables["replicate"]
    assert np.all(np.abs(mu.mean(axis=(0, 1)) - DATA["centre"]) < 4 * mcse_mean(mu))
    # The sd of a sample sd is 1 / sqrt(2 ESS), about 2% here.
    np.testing.assert_allclose(mu.std(axis=(0, 1)), 1, rtol=0.08)
    np.testing.assert_allclose((replicate - result.variables["total"]).std(), DATA["noise"], rtol=0.08)


def test_variables_keep_their_declared_shapes(result):
    assert {name: draws.shape[2:] for name, draws in result.variables.items()} == {
        "mu": (2,),
        "total": (),
        "A_again": (2, 3),
        "B_again": (2, 3, 2),
        "single": (1,),
        "empty_sizes": (),
        "replicate": (),
    }
    assert {draws.shape[:2] for draws in [*result.variables.values(), *result.stats.values()]} == {(3, 1000)}


def test_data_return_bit_for_bit(result):
    np.testing.assert_array_equal(result.variables["A_again"][2, 7], DATA["A"])
    np.testing.assert_array_equal(result.variables["B_again"][1, 5], DATA["B"])
    assert np.all(result.variables["single"] == np.inf)
    assert np.all(result.variables["empty_sizes"] == 6)


def test_draws_near_a_million_are_continuous(result):
    large, small = np.moveaxis(result.variables["mu"], 2, 0)
    assert len(np.unique(large)) == len(np.unique(small)) > 2000


def test_stats_line_up_with_the_draws(result, engine):
    stats = result.stats
    deviation = result.variables["mu"] - DATA["centre"]
    assert np.ptp(stats["lp"] + (deviation**2).sum(axis=2) / 2) < 1e-8
    assert np.all(stats["energy"] >= -stats["lp"])
    assert np.all(stats["n_steps"] >= 2 ** stats["tree_depth"] - 1)
    assert np.all(np.ptp(stats["step_size"], axis=1) == 0)
    assert 0.7 < stats["acceptance_rate"].mean() < 1
    assert stats["diverging"].dtype == bool
    assert not stats["diverging"].any()
    assert result.engine == engine
    assert set(result.timings) == {"compile", "sampling"}


def test_the_seed_fixes_the_draws_and_chains_differ(engine):
    first, again, other = (
        run(engine, PROGRAM, DATA, replace(SHORT, seed=seed)).variables["replicate"] for seed in (0, 0, 2**32 - 1)
    )
    np.testing.assert_array_equal(first, again)
    assert not np.isin(first, other).any()
    assert not np.isin(first[0], first[1]).any()


def test_settings_reach_the_sampler(engine):
    def stats(**changes):
        return run(engine, PROGRAM, DATA | {"correlation": 0.995}, replace(SETTINGS, draws=200, **changes)).stats

    usual = stats()
    assert stats(max_treedepth=2)["tree_depth"].max() == 2 < usual["tree_depth"].max()
    assert stats(adapt_delta=0.99)["step_size"].mean() < usual["step_size"].mean()
    assert stats(dense_metric=True)["n_steps"].mean() < usual["n_steps"].mean() / 2


def test_one_draw_without_warmup(engine):
    result = run(engine, PROGRAM, DATA, Settings(draws=1, warmup=0, chains=1, seed=1))
    assert result.variables["mu"].shape == (1, 1, 2)
    assert result.variables["total"] == result.variables["mu"].sum()


def test_a_program_with_nothing_to_sample_still_generates(engine):
    result = run(engine, PROGRAM, DATA | {"k": 0, "centre": []}, SETTINGS)
    np.testing.assert_allclose(result.variables["replicate"].std(), DATA["noise"], rtol=0.08)
    assert not result.stats["diverging"].any()


@pytest.mark.usefixtures("result")
def test_a_run_is_silent(engine, capfd, caplog):
    run(engine, PROGRAM, DATA, SHORT)
    assert capfd.readouterr() == ("", "")
    assert caplog.records == []


@pytest.mark.usefixtures("result")
def test_progress_and_print_statements_stay_off_standard_output(engine, tmp_path):
    with python_running(engine, tmp_path, warmup=20_000, data=DATA | {"chatty": True}) as process:
        stdout, stderr = process.communicate()
    assert float(stdout) == pytest.approx(DATA["centre"].sum(), abs=2)
    assert "Sampling" in stderr
    assert f"/{6 * 20_010}" in stderr


def test_threads_can_sample_at_once(engine):
    stdout = sys.stdout
    with ThreadPoolExecutor(3) as pool:
        totals = list(pool.map(lambda _: run(engine, PROGRAM, DATA, SHORT).variables["total"], range(3)))
    np.testing.assert_array_equal(totals[1:], totals[:-1])
    assert sys.stdout is stdout


def test_a_stanc_error_quotes_the_line(engine):
    with pytest.raises(InputError, match=r"(?s)line 22.*real total = sum\(nu\);.*nu.* not in scope"):
        run(engine, PROGRAM.replace("sum(mu)", "sum(nu)"), DATA, SHORT)


@pytest.mark.parametrize(
    ("data", "name"),
    [
        ({key: value for key, value in DATA.items() if key != "noise"}, "noise"),
        (DATA | {"centre": [1.0, 2.0, 3.0]}, "centre"),
        (DATA | {"chatty": 2}, "chatty"),
        (DATA | {"chatty": 0.5}, "chatty"),
        (DATA | {"centre": ["a", "b"]}, "centre"),
        (DATA | {"A": [[1, 2, 3], [4]]}, "'A'"),
    ],
    ids=["missing", "length", "bound", "type", "text", "ragged"],
)
def test_unsuitable_data_are_named(engine, data, name):
    with pytest.raises(InputError, match=name):
        run(engine, PROGRAM, data, SHORT)


def test_failed_generated_quantities_are_an_error(engine):
    with pytest.raises(EngineError, match="generated quantities: 100 of 100 draws"):
        run(engine, PROGRAM, DATA | {"noise": -1.0}, SHORT)


def test_generated_quantities_that_stanli_drops_are_an_error():
    with pytest.raises(EngineError, match=r"generated quantities: .*index 3 out of bounds"):
        run("embedded", PROGRAM.replace("normal_rng(total, noise)", "mu[3]"), DATA, SHORT)


def test_a_density_that_is_nowhere_finite_is_an_error(engine):
    with pytest.raises(EngineError, match=r"(?is)could not sample.*initiali[sz]ation"):
        run(engine, PROGRAM, DATA | {"correlation": 2.0}, SHORT)


@posix_only
@pytest.mark.usefixtures("result")
def test_interrupt_while_sampling(engine, tmp_path):
    with python_running(engine, tmp_path, warmup=10**9) as process:
        python = psutil.Process(process.pid)
        # Start-up takes a fraction of this much processor time, so the embedded chains are under way by then.
        wait_until(lambda: commands_mentioning(f"file={tmp_path}") or python.cpu_times().user > 4)
        assert_interrupt_leaves_nothing(process, tmp_path)


@posix_only
@pytest.mark.usefixtures("needs_cmdstan")
def test_interrupt_while_compiling(tmp_path):
    with python_running("cmdstan", tmp_path, MARGINALSTAN_CACHE=str(tmp_path / "cache")) as process:
        wait_until(lambda: any("-c" in command[2:] for command in commands_mentioning(str(tmp_path / "temporary"))))
        assert_interrupt_leaves_nothing(process, tmp_path)
    assert [path for path in (tmp_path / "cache").iterdir() if path.suffix != ".lock"] == []


@pytest.mark.usefixtures("needs_cmdstan")
def test_parallel_processes_compile_once(tmp_path):
    cache = tmp_path / "a cache"
    (one := tmp_path / "one").mkdir()
    (two := tmp_path / "two").mkdir()
    with (
        python_running("cmdstan", one, MARGINALSTAN_CACHE=str(cache)) as first,
        python_running("cmdstan", two, MARGINALSTAN_CACHE=str(cache)) as second,
    ):
        means, messages = zip(first.communicate(), second.communicate(), strict=True)
    assert float(means[0]) == float(means[1])
    assert "".join(messages).count("Compiling") == 1
    assert len([path for path in cache.iterdir() if path.suffix != ".lock"]) == 1


@pytest.mark.usefixtures("needs_cmdstan")
def test_an_unusable_cache_names_the_remedy(tmp_path, monkeypatch):
    (tmp_path / "file").touch()
    monkeypatch.setenv("MARGINALSTAN_CACHE", str(tmp_path / "file" / "cache"))
    with pytest.raises(EngineError, match="Set MARGINALSTAN_CACHE"):
        run("cmdstan", PROGRAM, DATA, SHORT)


@pytest.mark.usefixtures("needs_cmdstan")
def test_auto_takes_cmdstan_only_with_its_tools(tmp_path, monkeypatch):
    assert choose_engine("auto") == "cmdstan"
    monkeypatch.setenv("MAKE", str(tmp_path / "make"))
    assert choose_engine("auto") == "embedded"
    with pytest.raises(EngineError, match="needs GNU make"):
        choose_engine("cmdstan")


@pytest.mark.parametrize("setting", ["", "missing", "old"])
def test_without_a_usable_cmdstan(setting, tmp_path, monkeypatch):
    (tmp_path / "old" / "bin").mkdir(parents=True)
    (tmp_path / "old" / "bin" / "stanc").touch()
    (tmp_path / "old" / "makefile").write_text("CMDSTAN_VERSION := 2.30.0\n")
    monkeypatch.setenv("HOME", str(tmp_path))
    monkeypatch.setenv("USERPROFILE", str(tmp_path))
    monkeypatch.setenv("CMDSTAN", setting and str(tmp_path / setting))
    assert choose_engine("auto") == "embedded"
    with pytest.raises(EngineError, match="install_cmdstan"):
        choose_engine("cmdstan")


def test_an_unknown_engine_gets_a_suggestion():
    with pytest.raises(InputError, match="Did you mean 'cmdstan'"):
        choose_engine("CmdStanPy")


@pytest.mark.parametrize(
    ("name", "value"),
    [("draws", 0), ("draws", 10.5), ("warmup", -1), ("chains", True), ("seed", 2**32), ("adapt_delta", 1.0)],
)
def test_bad_settings_are_named(name, value):
    with pytest.raises(InputError, match=f"^{name} must"):
        replace(SHORT, **{name: value})


def test_written_data_keep_integers_apart_from_reals(tmp_path):
    data = {"n": np.int8(3), "flags": np.array([True, False]), "x": np.float32([1, 0.5]), "e": np.empty((2, 0))}
    write_data(tmp_path / "data.json", data)
    read = json.loads((tmp_path / "data.json").read_text())
    assert repr(read) == "{'n': 3, 'flags': [1, 0], 'x': [1.0, 0.5], 'e': [[], []]}"
