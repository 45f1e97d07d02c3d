"""The command line."""

import io
import json
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
import stanli
from chance import assert_draws_agree, assert_near
from common import RADON, ROOT, SLEEP, exact, example, table

import marginalstan as ms
from marginalstan.cli import main
from marginalstan.comparison import paper_model

EXAMPLES = ROOT / "examples"
FORMS = ("table", "csv", "json")
MOMENTS = ["--method", "quadrature", "--draws", "0"]


@pytest.fixture
def run(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    table().to_csv("data.csv", index=False)

    def run(*arguments, status=0):
        assert main([str(argument) for argument in arguments]) == status
        return capsys.readouterr()

    return run


def read(text):
    return pd.read_csv(io.StringIO(text), index_col=0)


@pytest.mark.filterwarnings("default")
@pytest.mark.parametrize(("method", "reason"), [("auto", "chooses its own settings"), ("importance", "runs no Stan")])
def test_a_setting_of_stan_is_reported_as_unused(run, method, reason):
    printed = run("fit", "y ~ x", "data.csv", "--method", method, "--warmup", 50)
    assert f"--warmup has no effect with --method {method}, which {reason}" in printed.err


def test_each_format_gives_the_librarys_summary(run):
    arguments = [
        "fit",
        RADON,
        EXAMPLES / "radon.csv",
        *MOMENTS,
        "--prior",
        "sd_county=HalfNormal(scale=1)",
        "--prior",
        "basement = Normal(-1, 0.1)",
    ]
    right = exact(
        RADON, example("radon"), priors={"sd_county": ms.HalfNormal(1), "basement": ms.Normal(-1, 0.1)}
    ).summary()
    pd.testing.assert_frame_equal(read(run(*arguments, "--format", "csv").out), right, check_names=False)
    pd.testing.assert_frame_equal(
        pd.DataFrame(json.loads(run(*arguments, "--format", "json").out)).set_index("variable"),
        right,
        check_names=False,
    )
    assert ["sigma", *(f"{value:.4f}" for value in right.loc["sigma"])] in [
        line.split() for line in run(*arguments).out.splitlines()
    ]


def test_out_writes_everything_and_predict_reads_it(run, tmp_path):
    found = run("fit", SLEEP, EXAMPLES / "sleepstudy.csv", "--engine", "embedded", "--seed", 1, "--out", "my results")
    folder = tmp_path / "my results"
    plots = {f"{name}.png" for name in ("trace", "forest", "pair", "energy", "scales", "residuals")}
    assert {path.name for path in folder.iterdir()} == {"fit.nc", "summary.csv", "model.stan", "data.json"} | plots
    fit = ms.load(folder / "fit.nc")
    assert found.err.count("Warning") == len(fit.problems)
    pd.testing.assert_frame_equal(pd.read_csv(folder / "summary.csv", index_col=0), fit.summary(), check_names=False)
    assert stanli.Model(stan_file=folder / "model.stan", data=folder / "data.json").n_unconstrained == 4
    assert (folder / "model.stan").read_text(encoding="utf-8") == fit.stan_code()
    assert json.loads((folder / "data.json").read_text()) == fit.stan_data()

    new = pd.DataFrame({"Days": [0, 9], "Subject": [308, 999]})
    new.to_csv("new.csv", index=False)
    for flags, options in [([], {}), (["--no-noise", "--no-group-effects"], {"noise": False, "group_effects": False})]:
        predicted = read(run("predict", folder, "new.csv", "--seed", 3, "--format", "csv", *flags).out)
        np.testing.assert_allclose(predicted["mean"], fit.predict(new, seed=3, **options).mean(["chain", "draw"]))


def test_an_earlier_result_is_kept_unless_forced(run, tmp_path):
    arguments = ["data.csv", *MOMENTS, "--out", "out"]
    run("fit", "y ~ x", *arguments)
    (tmp_path / "out" / "notes.txt").write_text("mine")
    (tmp_path / "out" / "trace.png").write_text("of an earlier run")
    before = (tmp_path / "out" / "fit.nc").read_bytes()
    assert "--force" in run("fit", "y ~ z", *arguments, status=2).err
    run("fit", "y ~ absent", *arguments, "--force", status=2)
    assert (tmp_path / "out" / "fit.nc").read_bytes() == before
    run("fit", "y ~ z", *arguments, "--force")
    assert "b[z]" in ms.load("out/fit.nc").summary().index
    assert {path.name for path in (tmp_path / "out").iterdir()} == {
        "fit.nc",
        "summary.csv",
        "model.stan",
        "data.json",
        "notes.txt",
    }


@pytest.mark.parametrize("start", "=+-@")
def test_labels_stay_text_in_csv(run, start):
    frame = table().rename(columns={"g": f"{start}SUM(A1)"}).set_axis([f"{start}row{i}" for i in range(90)])
    frame.to_csv("data.csv")
    fitted = run("fit", f"y ~ (1 | `{start}SUM(A1)`)", "data.csv", *MOMENTS, "--format", "csv").out
    assert f"'{start}SUM(A1)[g0]" in read(fitted).index
    ms.Model.from_formula("y ~ x", "data.csv").integrate(draws=40).save("fit.nc")
    assert read(run("predict", "fit.nc", "--format", "csv").out).index[0] == f"'{start}row0"


def test_a_saved_fit_gives_its_means_contrasts_and_shares(run):
    frame = table().replace({"f": {"a": "=A1", "b": "b, c"}})
    fit = ms.Model.from_formula("y ~ f * x + (1 | g)", frame).integrate(draws=40, seed=1)
    fit.save("fit.nc")
    calls = [
        (["means", "f", "--by", "x", "--at", "x=-1,2.5"], fit.means("f", by="x", at={"x": [-1, 2.5]}, prob=0.5)),
        (["means", "--at", 'f="b, c", c'], fit.means([], at={"f": ["b, c", "c"]}, prob=0.5)),
        (["contrasts", "f", "--against", "c"], fit.contrasts("f", against="c", prob=0.5)),
        (["shares", "--sum", "R2=b,g"], fit.variance_shares(0.5, sums={"R2": ["b", "g"]}).reset_index()),
    ]
    for (command, *more), right in calls:
        printed = {form: run(command, "fit.nc", *more, "--prob=0.5", "--format", form).out for form in FORMS}
        pd.testing.assert_frame_equal(pd.DataFrame(json.loads(printed["json"])), right, check_dtype=False)
        as_text = right.replace("^=", "'=", regex=True)
        pd.testing.assert_frame_equal(pd.read_csv(io.StringIO(printed["csv"])), as_text, check_dtype=False)
        numbers = [
            float(line.split()[-4 - (command == "contrasts")]) for line in printed["table"].splitlines()[-len(right) :]
        ]
        assert (abs(numbers - right["mean"]) < right["sd"] / 100).all()
    assert "Did you mean 'f'" in run("means", "fit.nc", "ff", status=2).err
    assert "Cannot read --at" in run("means", "fit.nc", "f", "--at", "x", status=2).err
    assert "numbers" in run("means", "fit.nc", "f", "--at", "x=high", status=2).err
    assert "q2.5" in read(run("predict", "fit.nc", "--prob=0.95", "--format=csv").out)


def test_compare_runs_the_papers_experiment(run):
    found = read(run("compare", "--simulate", 100, 10, "--seed", 1, "--engine", "embedded", "--format", "csv").out)
    assert list(found.index) == ["quadrature", "marginal", "full", "importance"]
    exact = paper_model(100, 10, seed=1).integrate(draws=0)
    assert found.max_error["quadrature"] < 1e-8
    assert_near(found.max_error, 0, exact.summary()["sd"].max() / np.sqrt(found.min_ess))


def test_compare_prints_the_summary_and_the_table(run):
    lines = run(
        "compare",
        "y ~ x + (1 | g)",
        "data.csv",
        "--method",
        "quadrature",
        "--method",
        "marginal",
        "--engine",
        "embedded",
    ).out.splitlines()
    assert {"b[x]", "sd_g", "quadrature", "marginal", "seconds"} < {line.split()[0] for line in lines if line}


def test_stan_writes_programs_that_run_with_a_template(run, tmp_path):
    (tmp_path / "extra.json").write_text('{"spread": 0.5}')
    run(
        "stan",
        "y ~ x + (1 | g)",
        "data.csv",
        "--out",
        "stan",
        "--template",
        EXAMPLES / "shared_hyperprior.stan.jinja",
        "--extra-data",
        "extra.json",
    )
    runs = [
        stanli.Model(stan_file=f"stan/{name}.stan", data=f"stan/{name}.json").sample(refresh=0, seed=1)
        for name in ("marginal", "full")
    ]
    assert_draws_agree(*(one["typical_sd"].reshape(4, -1) for one in runs))


def test_matrices_weights_and_read_options_reach_the_model(run):
    frame, levels = (
        table().assign(w=np.linspace(1, 2, 90), g=lambda d: d.g.replace("g0", "NA")),
        ["NA", *(f"g{j}" for j in range(1, 9))],
    )
    K = pd.DataFrame(0.5 * np.eye(9) + 0.5, levels, levels)
    K.to_csv("K.csv")
    frame.to_csv("data.csv", sep=";", decimal=",", index=False)
    pd.DataFrame([[1, -1]]).to_csv("P.csv", index=False, header=False)
    formula = "y ~ pooled(x + z) + (1 | g)"
    found = run(
        "fit",
        formula,
        "data.csv",
        *MOMENTS,
        "--format=csv",
        "--covariance=g=K.csv",
        "--penalty=beta=P.csv",
        "--weights=w",
        "--missing=",
        "--decimal=,",
    )
    np.testing.assert_allclose(
        read(found.out),
        exact(formula, frame, weights="w", covariances={"g": K}, penalties={"beta": [[1, -1]]}).summary(),
        rtol=1e-7,
    )


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["fit", "y ~ xx", "data.csv"], "Did you mean 'x'"),
        (["fit", "y ~ x", "absent.csv"], "absent.csv"),
        (["fit", "y ~ x", "data.csv", "--prior", "sigma=HalfNorml(1)"], "Did you mean 'HalfNormal'"),
        (["fit", "y ~ x", "data.csv", "--prior", "sigma=Gamma(1)"], "Gamma(shape, rate)"),
        (["fit", "y ~ x", "data.csv", "--prior", "sigma=HalfNormal(len('ab'))"], "Cannot read --prior"),
        (["fit", "y ~ x", "data.csv", "--method", "quadrature", "--template", "t"], "cannot use --template"),
        (["fit", "y ~ x", "data.csv", "--method", "quadrature", "--draws", "-1"], "not -1"),
        (["fit", "y ~ x", "data.csv", "--out", "data.csv/inside"], "is a file"),
        (["compare"], "either FORMULA and FILE"),
        (["compare", "--simulate", "0", "5"], "N must be"),
        (["predict", "data.csv", "data.csv"], "not a saved fit"),
    ],
)
def test_bad_input_prints_one_message(run, arguments, message):
    found = run(*arguments, status=2)
    assert not found.out
    assert found.err.startswith("Error: ")
    assert message in found.err


def test_help_imports_nothing_heavy():
    found = subprocess.run(
        [sys.executable, "-X", "importtime", "-m", "marginalstan", "--help"], capture_output=True, text=True, check=True
    )
    assert "compare" in found.stdout
    assert not any(name in found.stderr for name in ("arviz", "pandas", "numpy"))


def test_the_reports_are_the_librarys(run):
    path = EXAMPLES / "depression.csv"
    trial = ms.Model.from_formula("bdi ~ arm * month + (1 | patient) + sigma(arm)", path).fit(draws=100)
    trial.save("trial.nc")
    meta = ms.Model.from_formula("log_rr ~ (1 | study)", EXAMPLES / "bcg.csv", se="se").integrate(draws=100)
    meta.save("meta.nc")
    over = ["--over", path, "--weights", "baseline"]
    cases = [
        (["slopes", "trial.nc", "month", "--by", "arm"], trial.slopes("month", by="arm")),
        (["means", "trial.nc", "arm", "--of", "sigma"], trial.means("arm", of="sigma")),
        (["contrasts", "trial.nc", "arm", *over], trial.contrasts("arm", over=path, weights="baseline")),
        (["groups", "trial.nc", "patient", "--prob", "0.5"], trial.groups("patient", 0.5)),
        (["shares", "trial.nc", "--by", "arm"], trial.variance_shares(by="arm").reset_index()),
        (["heterogeneity", "meta.nc"], meta.heterogeneity().reset_index()),
        (["residuals", "meta.nc"], meta.residuals().reset_index(names="row")),
    ]
    for arguments, right in cases:
        printed = pd.read_csv(io.StringIO(run(*arguments, "--format", "csv").out))
        pd.testing.assert_frame_equal(printed, right, check_dtype=False)
        assert set(right) <= set(run(*arguments).out.split())
    assert "--se COLUMN, or use the command shares" in run("heterogeneity", "trial.nc", status=2).err
