"""How the chains start, and how long they run.

By default the marginal program takes a short warm-up from the mode, and its chains go on until they have mixed.
A scale near 0, or a correlation near ±1, has a long tail on Stan's axes, which the curvature at the mode does not show
and which the sampler crosses slowly. Iterations are cheap, so such a posterior is sampled for longer and thinned.
"""

import math
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace

import numpy as np

from marginalstan.errors import EngineError
from marginalstan.inference.diagnostics import RHAT_LIMIT, bulk_ess, rhat, tail_ess
from marginalstan.inference.pace import Pace
from marginalstan.inference.request import USUAL_DRAWS
from marginalstan.inference.result import CHAINS
from marginalstan.inference.stan.budget import Budget
from marginalstan.inference.stan.engines import Run, Settings
from marginalstan.inference.stan.program import Program
from marginalstan.linalg.arrays import Array
from marginalstan.precompute.scales import Scales

WARMUP = 75
"""Under 150, so that Stan adapts the step size alone and keeps the metric that it is given.

Stan's manual does not promise that. Its `set_window_params` shortens the three stages of such a warm-up but does not
call `restart`, so the metric's window never ends. tests/inference/stan/test_assumptions.py fails on an engine that
changes this. The chains would still have the right target, but would mix more slowly, which `tuned_run` notices.
"""
ESS_SHARE = 0.27
TAIL_SHARE = 0.11
"""Every scale and correlation should have these shares of the draws as its bulk and its tail effective sample size.

Of 4,000 draws they are 1,080 and 440: a little over the bulk ESS of 1,000 that `fit` promises, and over the usual
minimum of 100 for each of four chains.
"""
MOST_THINNING = 6
"""The chains run at most this many times as long as was asked. It is a promise of the manual, in docs/templates.md."""
SMALLER_STEPS = (0.95, 0.99)
"""The values of adapt_delta with which a run that diverged starts again, as the same page promises."""
STARTS = 50
"""A template's priors may rule out some of the points near the mode, so up to this many more are tried. If the
priors allow a tenth of those points, all the tries fail with the probability 0.9⁵⁰ = 0.005."""


def plain_run(program: Program, settings: Settings, sample: Callable[[Settings], Run]) -> Run:
    """One run with Stan's own warm-up, from near the mode."""
    start = program.start
    rng = np.random.default_rng(settings.seed)
    if not program.layout.parameters:
        return sample(settings)
    # Stan spends 75 + 50 iterations of warm-up on the step size alone. Between them it estimates the metric afresh, in
    # windows of 25, 50, 100, 200 and so on. So the first window needs 150 iterations, and the first four need 500.
    # We trust a dense metric only to a window as long as the fourth.
    short_windows = 150 <= settings.warmup < 500
    is_small = not program.own_parameters or (bool(program.layout.changes) and program.has_few_parameters)
    dense = program.layout.marginalize and is_small and not short_windows
    x = start.dispersed(settings.chains, rng)
    for _ in range(STARTS if program.own_priors else 0):
        try:
            return sample(replace(settings, dense_metric=dense, initial=program.initial(x, start.covariance)))
        except EngineError as error:
            if "initializ" not in str(error).lower():
                raise
        x = np.repeat(start.dispersed(1, rng), settings.chains, axis=0)
    return sample(replace(settings, dense_metric=dense, initial=program.initial(x, start.covariance)))


def climbing_run(program: Program, settings: Settings, sample: Callable[[Settings], Run], keep_delta: bool) -> Run:
    """For a few parameters of a template's own: a short warm-up from their mode or, failing that, Stan's own."""
    started = time.perf_counter()
    start = program.start
    x = start.dispersed(settings.chains, np.random.default_rng(settings.seed))
    initial = program.initial(x, start.covariance)
    delta = settings.adapt_delta if keep_delta else start.adapt_delta(scales_alone=True)
    with suppress(EngineError):
        run = sample(
            replace(settings, warmup=WARMUP, adapt_delta=delta, dense_metric=True, initial=initial, climbs=True)
        )
        scalars = {name: values for name, values in run.variables.items() if values.ndim == 2}
        scales = {name: run.variables[program.layout.ids[name]] for name in program.posterior.inputs.scale_names}
        if not run.stats["diverging"].any() and _shortfall(scalars | scales) <= 1:
            return run
    spent = time.perf_counter() - started
    run = plain_run(program, settings, sample)
    return replace(run, timings=run.timings | {"sampling": run.timings["sampling"] + spent})


def _thinned(runs: list[Run], thin: int) -> Run:
    """Every `thin`-th draw of the runs, end to end. It counts as divergent if any transition since the last was."""
    if thin == 1:
        return runs[0]
    # Each run's length is a multiple of the draws, but not of `thin`.
    starts = np.cumsum([0, *(run.stats["lp"].shape[1] for run in runs)])
    kept = [slice((thin - 1 - start) % thin, None, thin) for start in starts[:-1]]
    variables = {
        name: np.concatenate([run.variables[name][:, some] for run, some in zip(runs, kept, strict=True)], axis=1)
        for name in runs[0].variables
    }
    stats = {}
    for name in runs[0].stats:
        every = np.hstack([run.stats[name] for run in runs]).reshape(len(runs[0].stats[name]), -1, thin)
        if name in ("diverging", "tree_depth"):
            stats[name] = every.max(axis=2)
        elif name == "n_steps":
            stats[name] = every.sum(axis=2)
        else:
            stats[name] = every[:, :, -1]
    return replace(runs[0], variables=variables, stats=stats)


def _shortfall(scales: dict[str, Array]) -> float:
    """Roughly how many times longer the chains must be. Up to 1 is enough."""
    table = np.concatenate([values.reshape(*values.shape[:2], -1) for values in scales.values()], axis=2)
    # Known scales and the diagonals of correlation matrices are constant up to rounding, and have no ESS. Such an
    # entry is a sum of squares, and 1e-14 allows it 45 roundings.
    constant = np.isclose(table, table[:1, :1], rtol=1e-14, atol=0).all(axis=(0, 1))
    table = table[:, :, ~constant]
    chains, draws, _ = table.shape
    # By chance alone R-hat exceeds 1 in proportion to 1 / draws, so chains shorter than the usual get a wider limit.
    allowed = (RHAT_LIMIT - 1) * max(USUAL_DRAWS / CHAINS / draws, 1)
    scarcity = chains * draws * np.fmax(ESS_SHARE / bulk_ess(table), TAIL_SHARE / tail_ess(table))
    shortfalls = np.append(scarcity, (rhat(table) - 1) / allowed)
    return float(np.fmax.reduce(shortfalls, initial=0.0))


def tuned_run(program: Program, settings: Settings, budget: Budget, pace: Pace | None, keep_delta: bool) -> Run:
    """Sample. Then start again with smaller steps if draws diverged, or go on and thin if the chains are too short.

    Neither is done if the budget does not allow it.
    """
    posterior = program.posterior
    start = program.start
    rng = np.random.default_rng(settings.seed)
    x = start.dispersed(settings.chains, rng)
    covariance = start.covariance
    deltas = [settings.adapt_delta, *(delta for delta in SMALLER_STEPS if not keep_delta)]
    runs: list[Run] = []
    runs_length = 0  # of the runs so far, as a multiple of the draws that were asked for
    wanted_length = 1
    seconds = {"compile": 0.0, "sampling": 0.0}
    while runs_length < wanted_length:
        next_settings = replace(
            settings,
            draws=(wanted_length - runs_length) * settings.draws,
            warmup=WARMUP,
            seed=int(rng.integers(2**32)),
            adapt_delta=deltas[0],
            dense_metric=True,
            initial=program.initial(x, covariance),
        )
        if pace is not None:
            pace.expect(budget.seconds_for(WARMUP + next_settings.draws))
        runs.append(budget.sample(next_settings))
        seconds = {name: seconds[name] + runs[-1].timings[name] for name in seconds}
        runs_length = wanted_length
        run = _thinned(runs, runs_length)

        scales = {name: run.variables[program.layout.ids[name]] for name in posterior.inputs.scale_names}
        shortfall = _shortfall(scales)
        if shortfall > 1:
            wanted_length = min(math.ceil(runs_length * shortfall), MOST_THINNING)
        starts_again = run.stats["diverging"].any() and len(deltas) > 1
        if starts_again and budget.allows(WARMUP + wanted_length * settings.draws):
            runs = []
            runs_length = 0
            deltas = deltas[1:]
        more = wanted_length - runs_length
        while more and not budget.allows(WARMUP + more * settings.draws):
            more -= 1
        wanted_length = runs_length + more

        with np.errstate(all="ignore"):
            visited = posterior.space.locate(Scales.from_draws(posterior.regression, scales, run.stats["lp"].size))
        if np.isfinite(visited).all():
            # The draws' covariance reflects the long tail, but the step size is limited by the steep side. So the next
            # metric is the average of that covariance and the one at the mode. Each chain goes on from its last draw.
            centred = visited - visited.mean(axis=0)
            covariance = (start.covariance + centred.T @ centred / len(centred)) / 2
            x = visited[settings.draws - 1 :: settings.draws]
    return replace(run, timings=seconds)
