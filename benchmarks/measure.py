"""Timing, effective sample sizes, checks and tables."""

import subprocess
import sys
import tempfile
import time
import warnings
from dataclasses import dataclass
from pathlib import Path

import numpy as np

import marginalstan as ms
from marginalstan.inference.diagnostics import bulk_ess, mcse_mean
from marginalstan.inference.stan.engines import choose_engine

FIGURES = Path(__file__).parents[1] / "docs" / "figures"
REPEAT_SECONDS = 3
"""`quickest` starts no further run after this long."""
_outcomes: list[tuple[str, bool]] = []


def median_seconds(work, repeats, warm=True):
    """The median time of `work(i)`, and every result."""
    if warm:
        work(0)
    times, results = [], []
    for i in range(repeats):
        started = time.perf_counter()
        results.append(work(i + 1))
        times.append(time.perf_counter() - started)
    return float(np.median(times)), results


def quickest(work):
    """The least time of `work(seed)` in up to five runs or three seconds, and the last result."""
    times = []
    while len(times) < 5 and sum(times) < REPEAT_SECONDS:
        result, started = None, time.perf_counter()
        result = work(len(times))
        times.append(time.perf_counter() - started)
    return min(times), result


def in_r(script, frame, *arguments):
    """Run an R script of this folder on a data frame, and return the numbers that it prints."""
    with tempfile.TemporaryDirectory() as folder:
        frame.to_csv(path := Path(folder, "data.csv"), index=False)
        command = ["Rscript", Path(__file__).with_name(script), path, *map(str, arguments)]
        return [float(word) for word in subprocess.check_output(command, text=True).split()]


def lmer_seconds(formula, frame):
    return in_r("lmer.R", frame, formula)[0]


def least_ess(fit):
    """Over the scales, correlations and fixed coefficients."""
    result, posterior = fit._result, fit.model._posterior
    names = [*posterior.inputs.scale_names, *posterior.regression.fixed.places]
    return min(float(bulk_ess(result.draws[name]).min()) for name in names)


def least_ess_of_all(posterior):
    return min(float(bulk_ess(values.to_numpy()).min()) for values in posterior.data_vars.values())


@dataclass
class Rate:
    seconds: float
    ess: float
    fits: list

    @property
    def per_second(self):
        return self.ess / self.seconds


def rate(work, repeats, posterior=lambda fit: fit.idata.posterior, warm=True):
    seconds, fits = median_seconds(work, repeats, warm)
    return Rate(seconds, float(np.median([least_ess_of_all(posterior(fit)) for fit in fits])), fits)


def engines():
    found = dict.fromkeys(["embedded", choose_engine("auto")])
    if "cmdstan" not in found:
        print("No CmdStan was found, so its figures are left out.", file=sys.stderr)
    return list(found)


def compile_seconds(model: ms.Model, engine, **options):
    """Have the program ready, so that later runs do not count its compile."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ms.SamplingWarning)
        return model.sample(engine=engine, draws=5, warmup=5, chains=1, seed=0, **options).timings["compile"]


def check(what, passed):
    """Record a target or an accuracy check, and return a word for the table."""
    _outcomes.append((what, bool(passed)))
    return "met" if passed else "**missed**"


def check_draws(what, fit, exact):
    """Every mean within 5.5 Monte Carlo errors of quadrature's."""
    gaps = (
        np.abs(fit.mean(name) - exact.mean(name)).to_numpy() <= 5.5 * mcse_mean(values.to_numpy())
        for name, values in fit.idata.posterior.data_vars.items()
    )
    check(f"{what}: the draws agree with quadrature", all(gap.all() for gap in gaps))


def chosen(names, only):
    """The names that the command line asked for with --only, or all of them."""
    if unknown := [name for name in only or () if name not in names]:
        raise SystemExit(f"--only takes any of {list(names)}, and not {unknown}.")
    return [name for name in names if not only or name in only]


def show(title, header, rows):
    print(f"\n### {title}\n\n| {' | '.join(header)} |\n|{'---|' * len(header)}", flush=True)
    for row in rows:
        print(f"| {' | '.join(map(str, row))} |", flush=True)


def verdict():
    missed = [what for what, passed in _outcomes if not passed]
    print(
        "",
        *(f"missed: {what}" for what in missed),
        f"{len(_outcomes) - len(missed)} met, {len(missed)} missed",
        sep="\n",
    )
    return bool(missed)
