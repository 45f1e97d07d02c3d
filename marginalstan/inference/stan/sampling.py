"""The methods "marginal" and "full": run a program, and collect the model's variables from it."""

import math
import time
from dataclasses import replace
from functools import cache, partial
from importlib.util import find_spec
from typing import Any

import numpy as np

from marginalstan.errors import InputError
from marginalstan.inference.diagnostics import sampling_problems
from marginalstan.inference.outset import UNWEIGHED
from marginalstan.inference.pace import LONGEST_SECONDS, SLOW_SECONDS, Pace, spoken
from marginalstan.inference.request import Request
from marginalstan.inference.result import CHAINS, Report, Result, in_chains, scale_name, timings
from marginalstan.inference.stan import cost, engines, tuning
from marginalstan.inference.stan.budget import Budget
from marginalstan.inference.stan.program import Program
from marginalstan.inference.stan.render import UserTemplate
from marginalstan.linalg.arrays import Array
from marginalstan.posterior import Posterior
from marginalstan.precompute.regression import Regression
from marginalstan.precompute.scales import Scales
from marginalstan.solvers.draws import draw_coefficients, require_room

WARMUP = 1000
"""Stan's own default, which we keep for the full program and for a template that changes the model."""
MOST_IN_STAN = 500
"""Past this many coefficients NumPy draws them, because in Stan each draw costs a matrix product and, with CmdStan, a
line of a file. The distribution is the same.

With 250, 500 and 1,000 pooled columns, a run of 1,000 draws in the embedded engine took 1.3, 2.3 and 3.1 times as long
if Stan drew them. At 500 columns the difference was about a tenth of a second.
"""
MOST_IN_MEMORY = 2**24
"""The embedded engine writes no files, so it draws plain group effects up to this many values, which take 128 MB."""
WORST_LOSS = 1e11
"""If rounding errors of about 1e-15 are magnified by this much, the log density is off by about 1e-4, and we warn."""
PILOT_SHARE = 0.05
"""The pilot's two chains have this share of a run's iterations. The second half of them have their steps counted.

On seven runs of either program, that count was from 0.5 to 1.2 times the run's own. A pilot a quarter as long gave 0.3.
"""
SETUP_SECONDS = 0.5
COMPILE_SECONDS = 30.0
"""The times to render and translate a program, and for CmdStan to compile it. They only help to choose a method.

The first was measured as the time before the pilot, which was 0.1 to 0.8 seconds on seven models. The second is a
guess, which matters only where the embedded engine is not installed.
"""


def _doubts(program: Program) -> list[str]:
    """What the search for the mode shows, and the sampler's diagnostics may not."""
    doubts = []
    if program.start.rivals and not (program.own_priors or program.layout.changes):
        doubts.append(f"{program.start.rivals} {UNWEIGHED}")
    if program.layout.precomputed and not program.cross_products.loss < WORST_LOSS:
        doubts.append(
            "The noise is so small beside the effects that the marginal program may lose digits. "
            "Use model.fit() or integrate(), which do not."
        )
    return doubts


def _lost_digits(program: Program, draws: dict[str, Array]) -> list[str]:
    """The plain marginal program takes the residual's sum of squares as a difference from the outcome's."""
    if program.layout.precomputed or not program.layout.marginalize:
        return []
    regression = program.posterior.regression
    residual = regression.y - regression.fixed_columns(weighted=False) @ program.start.fixed_axes[0]
    weighted = residual if regression.design.root_weight is None else residual * regression.design.root_weight
    sigma = np.median(draws["sigma"]) if "sigma" in draws else regression.sigma
    if weighted @ weighted < WORST_LOSS * np.square(np.array(sigma, dtype=float)):
        return []
    return [
        "The noise is so small beside the outcome that the marginal program may lose digits. Use marginalize=False."
    ]


def _quicker_in_stan(regression: Regression, engine: str, draws: int) -> bool:
    """Whether Stan draws the coefficients sooner than NumPy would."""
    plain = all(block.rotation is None and block.root is None and not block.varying for block in regression.blocks)
    count = regression.coefficients
    return count <= MOST_IN_STAN or (engine == "embedded" and plain and count * draws <= MOST_IN_MEMORY)


def _draws(program: Program, run: engines.Run, seed: int) -> dict[str, Array]:
    """The model's variables, then the template's."""
    posterior = program.posterior
    ids = program.layout.ids
    chains, each = run.stats["lp"].shape
    draws = {name: run.variables[ids[name]] for name in posterior.inputs.variables if ids[name] in run.variables}
    if not program.layout.draws_coefficients:
        scales = Scales.from_draws(posterior.regression, draws, chains * each)
        draws |= draw_coefficients(program.start.solver, scales, np.random.default_rng([seed, 2]))
    draws = in_chains(posterior, draws, chains)
    for name in posterior.inputs.scale_names:
        if draws[name].ndim >= 4:  # correlation matrices, whose diagonals Stan rounds
            np.einsum("...ii->...i", draws[name])[:] = 1
    for name in sorted(program.layout.scaled):
        draws[scale_name(name)] = run.variables[f"{ids[name]}_scales_"]
    return draws | {name: values for name, values in run.variables.items() if name not in program.layout.outputs}


def _pilot(program: Program, settings: engines.Settings, budget: Budget, length: int, pace: Pace) -> None:
    """If the run could be long, a few iterations count the leapfrog steps that each takes. Their draws are not used."""
    depth = budget.depth(length, settings.max_treedepth)
    if length * 2**depth * budget.step_seconds < SLOW_SECONDS:
        return
    half = math.ceil(PILOT_SHARE * length / 2)
    short = replace(settings, chains=2, warmup=half, draws=half, max_treedepth=depth, progress=False)
    tuning.plain_run(program, short, budget.sample)
    pace.expect(budget.seconds_for(length))


def _budget_problems(budget: Budget, method: str) -> list[str]:
    if not budget.has_cut:
        return []
    problem = (
        f"Stan's run was cut short, to keep it within about {LONGEST_SECONDS / 60:.0f} minutes' work. "
        f'fit(method="{method}") has no such limit.'
    )
    return [problem]


def run(
    posterior: Posterior,
    draws: int,
    chains: int,
    seed: int,
    *,
    marginalize: bool,
    centered: bool | None = None,
    template: UserTemplate | None = None,
    extra_data: Any = None,
    engine: str = "auto",
    warmup: int | None = None,
    adapt_delta: float | None = None,
    progress: bool | None = None,
    pace: Pace | None = None,
) -> Result:
    """`draws` and `warmup` are for each chain. A `warmup` or `adapt_delta` of None is chosen here."""
    settings = engines.Settings(draws, WARMUP if warmup is None else warmup, chains, seed, progress)
    started = time.perf_counter()
    engine = engines.choose_engine(engine)
    if marginalize and centered is not None:
        raise InputError("centered applies to the full program: add marginalize=False.")
    settings = settings if adapt_delta is None else replace(settings, adapt_delta=adapt_delta)
    changed = template is not None and template.changes_model
    can_tune = warmup is None and not changed
    marginal_warmup = tuning.WARMUP if can_tune else settings.warmup
    lengths = {False: settings.warmup + settings.draws, True: marginal_warmup + settings.draws}  # by `marginalize`
    changes = template.changes if template else ()
    if pace is None and not changes:
        cost.warn_if_slow(posterior, marginalize, settings.chains, lengths, template is not None)
    regression = posterior.regression
    total = settings.chains * settings.draws
    require_room(regression, total, "Take fewer draws, or use model.fit(omit=...).")

    stan_must_draw = not marginalize or bool(changes or (template and "generated_quantities" in template.blocks))
    program = Program(posterior, marginalize, template, stan_must_draw or _quicker_in_stan(regression, engine, total))
    program.warn_of_forgotten_scales()
    if changes:
        cost.warn_of_changed_model(program, settings.chains, lengths[False])
    data = program.data(centered, extra_data)
    doubts = _doubts(program)
    if adapt_delta is None:
        settings = replace(settings, adapt_delta=program.start.adapt_delta(marginalize and not changed))
    is_chosen = pace is not None and pace.is_chosen
    step_seconds = cost.step_seconds(posterior, marginalize, settings.chains)
    allowed = LONGEST_SECONDS if is_chosen else math.inf
    budget = Budget(partial(engines.run, engine, program.body, data), step_seconds, allowed)
    sample = budget.sample
    if pace is not None and program.layout.parameters:
        _pilot(program, settings, budget, lengths[marginalize], pace)
    can_climb = marginalize and bool(changes) and warmup is None and engine == "embedded"
    if marginalize and can_tune and program.layout.parameters:
        sampled = tuning.tuned_run(program, settings, budget, pace, keep_delta=adapt_delta is not None)
    elif can_climb and program.layout.parameters and program.has_few_parameters:
        sampled = tuning.climbing_run(program, settings, sample, keep_delta=adapt_delta is not None)
    else:
        sampled = tuning.plain_run(program, settings, sample)

    kept = _draws(program, sampled, settings.seed)
    # Given the scales, the marginal program's coefficients are independent draws, so they mix at least as well.
    drawn = set(posterior.inputs.variables) - set(posterior.inputs.scale_names) if marginalize else set()
    watched = {name: values for name, values in kept.items() if name not in drawn}
    problems = sampling_problems(watched, sampled.stats, settings.max_treedepth)
    method = "marginal" if marginalize else "full"
    if is_chosen and not problems:
        problems = Request(total, settings.seed).shortfall(posterior, kept)
    if problems:
        problems += _budget_problems(budget, method)
    report = Report(
        method=method,
        engine=sampled.engine,
        seed=settings.seed,
        timings=timings(posterior, started, **sampled.timings),
        problems=(*doubts, *_lost_digits(program, kept), *problems),
        changed_model=changed,
        code=program.code,
        changes=changes,
        scaled=tuple(sorted(program.layout.scaled)),
        ready=program.ready,
    )
    constants = {name: data[name] for name in [*program.defaults, *(extra_data or ())]}
    return Result(posterior, report, kept, sampled.stats, constants, stan_data=data)


def _iterations(marginalize: bool, request: Request) -> int:
    """Of one chain, with its warm-up."""
    return request.total // CHAINS + (tuning.WARMUP if marginalize else WARMUP)


def _require_time(marginalize: bool, posterior: Posterior, request: Request) -> None:
    """The automatic choice starts no run that could not afford the trajectories of the easiest posterior."""
    step_seconds = cost.step_seconds(posterior, marginalize, CHAINS)
    if _iterations(marginalize, request) * cost.STEPS[True] * step_seconds > LONGEST_SECONDS:
        method = "marginal" if marginalize else "full"
        raise InputError(
            f'No method is likely to fit this model in {LONGEST_SECONDS / 60:.0f} minutes. fit(method="{method}") may '
            f"take {spoken(seconds(marginalize, posterior, request))}. Ask for it by name, or take fewer draws, or "
            "give the model fewer varying effects."
        )


def seconds(marginalize: bool, posterior: Posterior, request: Request) -> float:
    """For `Model.fit`. Looking for CmdStan would take longer than a small fit does, so it is assumed to be there."""
    if not posterior.space.parameters:
        return math.inf
    setup = SETUP_SECONDS + COMPILE_SECONDS * (not _has_embedded_engine())
    return setup + cost.seconds(posterior, marginalize, CHAINS, _iterations(marginalize, request))


@cache
def _has_embedded_engine() -> bool:
    return find_spec("stanli") is not None


def fit(marginalize: bool, posterior: Posterior, request: Request) -> Result:
    """As a method of `Model.fit`. One that was chosen for its speed takes the engine that needs no compiler."""
    if request.pace.is_chosen:
        _require_time(marginalize, posterior, request)
    engine = "embedded" if request.pace.is_chosen and _has_embedded_engine() else "auto"
    each = request.total // CHAINS
    return run(posterior, each, CHAINS, request.seed, marginalize=marginalize, engine=engine, pace=request.pace)
