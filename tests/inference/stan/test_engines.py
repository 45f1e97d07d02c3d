"""Both engines, for real. One program serves nearly every test, since CmdStan takes half a minute to compile each."""

import json
import os
import signal
import subprocess
import sys
import time
import tomllib
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

import numpy as np
import psutil
import pytest
from chance import assert_draws_match, assert_standard_normal
from packaging.requirements import Requirement

import marginalstan as ms
from marginalstan.errors import EngineError, InputError
from marginalstan.inference.stan.engines import Settings, choose_engine, cmdstan, embedded, run, write_data
from marginalstan.inference.stan.engines.aliases import RENAMED_BY_STANC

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
    assert_draws_match(mu, DATA["centre"], np.ones(2))
    assert_standard_normal((replicate - result.variables["total"]) / DATA["noise"])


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
    assert len(np.unique(large)) + 10 > len(np.unique(small)) > 1000  # two may be the same double by chance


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
    assert_standard_normal(result.variables["replicate"] / DATA["noise"])
    assert not result.stats["diverging"].any()


@pytest.mark.usefixtures("result")
def test_a_run_is_silent(engine, capfd, caplog):
    run(engine, PROGRAM, DATA, SHORT)
    assert capfd.readouterr() == ("", "")
    assert caplog.records == []


@pytest.mark.usefixtures("result")
def test_progress_and_print_statements_stay_off_standard_output(engine, tmp_path):
    with python_running(engine, tmp_path, warmup=2000, data=DATA | {"chatty": True}) as process:
        stdout, stderr = process.communicate()
    assert float(stdout) == pytest.approx(DATA["centre"].sum(), abs=9)  # six sds of a single draw
    assert "Sampling" in stderr
    assert f"/{6 * 2010}" in stderr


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


RESERVED_PROGRAM = """
functions {
  real new(real this) { return this + 1; }
  real friend_lpdf(real x, real at) { return -square(x - at) / 2; }
}
data {
  int<lower=1> long;  // "a stray quote
  vector[long] class;
}
transformed data {
  int short = long + 1;
}
parameters {
  vector[long] case;
  real<lower=min(class)> sun;
}
model {
  for (char in 1:long) case[char] ~ friend(class[char]);
  sun ~ normal(0, 1);
}
generated quantities {
  vector[short] operator = append_row(case, new(sun));
  real max = max /* the function */ (class);
  real embedded_model = max;
  real model_model = max;
}
"""


def test_names_that_cpp_reserves_are_kept(engine):
    variables = run(engine, RESERVED_PROGRAM, {"long": 2, "class": [-3.0, 40.0]}, SETTINGS).variables
    assert list(variables) == ["case", "sun", "operator", "max", "embedded_model", "model_model"]
    assert_draws_match(variables["case"], [-3, 40], np.ones(2))
    np.testing.assert_array_equal(variables["operator"], np.dstack([variables["case"], variables["sun"] + 1]))
    assert np.all(variables["max"] == 40)
    with pytest.raises(InputError, match=r"\blong\b"):
        run(engine, RESERVED_PROGRAM, {"long": 0, "class": []}, SHORT)
    with pytest.raises(InputError, match=r"sun ~ normal\(moon, 1\)"):
        run(engine, RESERVED_PROGRAM.replace("normal(0", "normal(moon"), {}, SHORT)


def test_every_reserved_word_can_name_data_and_a_result():
    sizes = {word: size for size, word in enumerate(sorted(RENAMED_BY_STANC), 1)}
    data = "".join(f"int {word};" for word in sizes)
    results = "".join(f"vector[{word}] {word}_ones = rep_vector(1, {word});" for word in sizes)
    variables = run("embedded", f"data {{{data}}} generated quantities {{{results}}}", sizes, SHORT).variables
    assert {word: variables[f"{word}_ones"][0, 0].sum() for word in sizes} == sizes
    results = "".join(f"real {word} = {size};" for word, size in sizes.items())
    variables = run("embedded", f"generated quantities {{{results}}}", {}, SHORT).variables
    assert {word: draws[0, 0] for word, draws in variables.items()} == sizes


@pytest.mark.filterwarnings("ignore::marginalstan.SamplingWarning")
@pytest.mark.parametrize("marginalize", [True, False])
def test_a_reserved_name_leaves_a_models_draws_unchanged(marginalize):
    rng = np.random.default_rng(0)
    y, x, group = rng.normal(size=40), rng.normal(size=(40, 2)), np.arange(40) % 5

    def draws(fixed, grouped):
        model = ms.Model(y, [ms.Fixed(fixed, x), ms.Grouped(grouped, group)])
        fit = model.sample(marginalize=marginalize, engine="embedded", draws=20, warmup=50, chains=1, seed=1)
        return [fit.idata.posterior[name].to_numpy() for name in (fixed, grouped, f"sd_{grouped}")]

    for reserved, plain in zip(draws("operator", "class"), draws("worker", "cohort"), strict=True):
        np.testing.assert_array_equal(reserved, plain)


@pytest.fixture
def stand_in(tmp_path, monkeypatch):
    """Make CmdStan's executable a shell script, whose chains do the given commands."""

    def install(commands):
        script = tmp_path / "model"
        version = "stan_version_major = 2\\nstan_version_minor = 37\\nSTAN_THREADS=false"
        script.write_text(f'#!/bin/sh\nif [ "$1" = info ]; then printf "{version}"; exit; fi\n{commands}\n')
        script.chmod(0o755)
        monkeypatch.setattr(cmdstan, "_executable", lambda *_: script)

    return install


@posix_only
@pytest.mark.parametrize(
    ("chain", "chains", "ending", "how"),
    [(1, 1, "exit 70", "exit code 70"), (2, 11, "exit 1", "exit code 1"), (10, 11, "kill -9 $$", "signal 9")],
)
def test_the_failing_chains_log_is_shown(stand_in, chain, chains, ending, how):
    stand_in(f'if [ "$1" = id={chain} ]; then echo "trouble in $1"; {ending}; fi; echo "Exception: a harmless one"')
    with pytest.raises(EngineError, match=rf"chain {chain} of {chains} ended with {how}\.\ntrouble in id={chain}$"):
        cmdstan.sample(PROGRAM, DATA, replace(SHORT, chains=chains))


@posix_only
def test_cmdstan_runs_one_chain_for_each_core(stand_in, tmp_path, monkeypatch):
    stand_in(f'echo start >> "{tmp_path}/order"; sleep 0.05; echo end >> "{tmp_path}/order"; exit 1')
    monkeypatch.setattr(cmdstan, "cores", lambda: 1)
    with pytest.raises(EngineError):
        cmdstan.sample(PROGRAM, DATA, SHORT)
    assert (tmp_path / "order").read_text().split() == ["start", "end"] * 2


def test_the_number_of_cores_leaves_the_draws_unchanged(engine, monkeypatch):
    def draws(cores):
        monkeypatch.setattr(cmdstan if engine == "cmdstan" else embedded, "cores", lambda: cores)
        return run(engine, PROGRAM, DATA, SHORT).variables["replicate"]

    np.testing.assert_array_equal(draws(1), draws(8))


@posix_only
@pytest.mark.usefixtures("result")
def test_interrupt_while_sampling(engine, tmp_path):
    with python_running(engine, tmp_path, warmup=10**9) as process:
        if engine == "cmdstan":
            wait_until(lambda: commands_mentioning(f"file={tmp_path}"))
        else:
            python = psutil.Process(process.pid)
            assert os.read(process.stderr.fileno(), 1)  # the bar, which opens just before the chains start
            before = python.cpu_times().user
            wait_until(lambda: python.cpu_times().user > before + 0.3)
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


@posix_only
@pytest.mark.parametrize("home", ["usable", "unwritable", "unknown"])
def test_without_a_users_cache_a_program_is_built_once_in_a_process(home, tmp_path, monkeypatch, recwarn):
    builds = []

    def build(source, progress):
        builds.append(source)
        source.chmod(0o755)
        return source

    monkeypatch.setattr(cmdstan, "_compile", build)
    monkeypatch.setattr(cmdstan, "_check_syntax", lambda source: None)
    monkeypatch.setattr(cmdstan, "_fingerprint", lambda code: home)
    for name in ("MARGINALSTAN_CACHE", "XDG_CACHE_HOME", "HOME"):
        monkeypatch.delenv(name, raising=False)
    (tmp_path / "unwritable").touch()
    if home == "unknown":
        monkeypatch.setattr("pwd.getpwuid", {}.__getitem__)
    else:
        monkeypatch.setenv("HOME", str(tmp_path / home))
    first, second = (cmdstan._executable(PROGRAM, tmp_path, False) for _ in range(2))
    assert first == second
    assert first.read_text() == PROGRAM
    assert len(builds) == 1
    assert first.is_relative_to(tmp_path) == (home == "usable")
    assert sum("Set MARGINALSTAN_CACHE" in str(note.message) for note in recwarn) == (home != "usable")


def test_all_but_sampling_works_without_stanli(tmp_path):
    script = """
import sys
sys.modules["stanli"] = None
import numpy as np, marginalstan as ms
model = ms.Model(np.random.default_rng(0).normal(size=40), [ms.Grouped("g", np.arange(40) % 5)])
model.integrate(draws=10).save(sys.argv[1])
ms.load(sys.argv[1]).summary(), model.stan_code(), model.stan_data()
for engine in ("auto", "embedded", "cmdstan"):
    try:
        model.sample(engine=engine)
    except ms.EngineError as error:
        print(repr(error))
"""
    environment = os.environ | {"CMDSTAN": "", "HOME": str(tmp_path), "USERPROFILE": str(tmp_path)}
    command = [sys.executable, "-c", script, tmp_path / "fit.nc"]
    errors = subprocess.check_output(command, cwd=Path(__file__).parents[3], env=environment, text=True).splitlines()
    assert len(errors) == 3
    assert all(word in error for error in errors for word in ("stanli", "install_cmdstan", "integrate()"))


def test_without_stanli_an_installed_cmdstan_is_taken_or_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "stanli", None)
    monkeypatch.setattr(cmdstan, "obstacle", lambda: None)
    assert choose_engine("auto") == choose_engine("cmdstan") == "cmdstan"
    with pytest.raises(EngineError, match='CmdStan is installed, so choose the engine "cmdstan"'):
        choose_engine("embedded")


def test_stanli_is_required_only_where_it_has_a_wheel():
    project = tomllib.loads((Path(__file__).parents[3] / "pyproject.toml").read_text())["project"]
    markers = [Requirement(line).marker for line in project["dependencies"] if line.startswith("stanli")]
    has_wheel = ["linux x86_64", "linux aarch64", "darwin arm64", "darwin x86_64", "win32 AMD64"]
    for system in [*has_wheel, "win32 ARM64", "win32 x86", "linux ppc64le", "linux armv7l", "freebsd14 amd64"]:
        environment = dict(zip(("sys_platform", "platform_machine"), system.split(), strict=True))
        assert any(marker.evaluate(environment) for marker in markers) == (system in has_wheel)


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
