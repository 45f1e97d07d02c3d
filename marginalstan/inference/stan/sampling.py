"""Run a rendered program and collect the model's variables from it."""

import re
import time
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from marginalstan.errors import InputError, SamplingWarning, listing, warn
from marginalstan.inference.diagnostics import sampling_problems
from marginalstan.inference.result import Report, Result, timings
from marginalstan.inference.stan import engines
from marginalstan.inference.stan.data import Start, find_start, full_data, marginal_data
from marginalstan.inference.stan.outline import Outline
from marginalstan.inference.stan.render import UserTemplate, render
from marginalstan.posterior import Posterior
from marginalstan.posterior.search import Search
from marginalstan.precompute.scales import Scales
from marginalstan.solvers.draws import draw_coefficients, require_room

MOST_IN_STAN = 500
"""Past this many coefficients, passing their draws through Stan would take longer than sampling. NumPy draws them."""
SLOW_COLUMNS = 300
WORST_CONDITION = 1e12
RIVAL = 5.0
"""A second mode matters if its log mass is within this of the first's."""


@dataclass(frozen=True, eq=False)
class Program:
    code: str
    data: dict[str, Any]


def program(
    outline: Outline,
    start: Start,
    marginalize: bool,
    centered: bool | None,
    template: UserTemplate | None,
    in_stan: bool = True,
) -> Program:
    code = render(outline.context(marginalize, in_stan), template)
    data = marginal_data(outline, start, in_stan) if marginalize else full_data(outline, start, centered)
    return Program(code, data)


def program_code(posterior: Posterior, marginalize: bool, template: UserTemplate | None) -> str:
    return render(Outline(posterior).context(marginalize, True), template)


def program_data(posterior: Posterior, marginalize: bool, centered: bool | None) -> dict[str, Any]:
    outline, start = Outline(posterior), find_start(posterior.stats, posterior.search)
    return marginal_data(outline, start, True) if marginalize else full_data(outline, start, centered)


def usual_adapt_delta(start: Start, scales_alone: bool) -> float:
    """A log scale that is known well is nearly normal, and takes long steps. One that is not has a steep side."""
    widest = start.width.max(initial=0)
    return 0.9 if widest > 0.5 else 0.7 if widest < 0.15 and scales_alone else 0.8


def with_extra(found: Program, extra_data: Any) -> Program:
    if extra_data is None:
        return found
    if not isinstance(extra_data, Mapping):
        raise InputError(f"extra_data must map Stan names to numbers or arrays, not be a {type(extra_data).__name__}.")
    extra = {name: np.asarray(value) for name, value in extra_data.items()}
    for name, value in extra.items():
        if name in found.data:
            raise InputError(f"extra_data has {name!r}, which the model itself supplies. Choose another name.")
        if not re.search(rf"\b{re.escape(str(name))}\b", found.code):
            raise InputError(
                f"extra_data has {name!r}, which the program never mentions. Declare it in a template's data block."
            )
        if value.dtype.kind not in "biuf":
            raise InputError(f"extra_data[{name!r}] must hold numbers, not {value.dtype}.")
    return Program(
        found.code, found.data | {name: v.astype(int) if v.dtype == bool else v for name, v in extra.items()}
    )


def _warn_of_forgotten_scales(outline: Outline, code: str) -> None:
    priors = code.partition("// The Jacobian")[2].partition("\ngenerated quantities")[0]
    priors = re.sub(r"//(?! \S+ has a flat prior).*", "", priors)
    learned = dict.fromkeys(scale.id.partition("[")[0] for scale in outline.scales)
    if absent := [name for name in learned if not re.search(rf"\b{name}\b", priors)]:
        warn(
            f"The template's priors block replaces all the scales' priors, but never mentions {listing(absent)}, "
            "which are now flat."
        )


def _doubts(survey: Search, start: Start, marginalize: bool, own_priors: bool) -> list[str]:
    """What the search for the mode shows, and the sampler's diagnostics may not."""
    doubts, (first, *others) = [], survey.modes
    if not own_priors and any(mode.log_mass > first.log_mass - RIVAL for mode in others):
        doubts.append(
            "The posterior of the scales has more than one mode, and the chains may all stay in one, unseen by "
            "R-hat. Use integrate(), which weighs every mode, and check whether a prior conflicts with the data."
        )
    if marginalize and start.condition > WORST_CONDITION:
        doubts.append(
            "The noise is so small beside a second block's effects that the marginal program may lose digits. "
            "Use integrate(), which does not."
        )
    return doubts


def run(
    posterior: Posterior,
    settings: engines.Settings,
    *,
    marginalize: bool,
    centered: bool | None = None,
    template: UserTemplate | None = None,
    extra_data: Any = None,
    engine: str = "auto",
    adapt_delta: float | None = None,
) -> Result:
    """The methods "marginal" and "full"."""
    started, engine = time.perf_counter(), engines.choose_engine(engine)
    if marginalize and centered is not None:
        raise InputError("centered applies to the full program: add marginalize=False.")
    outline, survey, variables = Outline(posterior), posterior.search, posterior.inputs.variables
    start, changed = find_start(posterior.stats, survey), template is not None and template.changes_model
    usual = usual_adapt_delta(start, marginalize and not changed)
    settings = replace(settings, adapt_delta=usual if adapt_delta is None else adapt_delta)
    record, total = outline.record, settings.chains * settings.draws
    require_room(record, total, "Take fewer draws, or use integrate(draws=0) for the moments alone.")
    in_stan = (
        not marginalize
        or record.coefficients <= MOST_IN_STAN
        or (template is not None and "generated_quantities" in template.blocks)
    )
    found = with_extra(program(outline, start, marginalize, centered, template, in_stan), extra_data)
    own_priors = template is not None and "priors" in template.blocks
    if own_priors:
        _warn_of_forgotten_scales(outline, found.code)
    if marginalize and (m := record.columns - 1) > SLOW_COLUMNS:
        warn(
            f"Each gradient of the marginal program factors a dense {m:,} by {m:,} matrix, so sampling may take hours. "
            "integrate() or the full program is likely to be much quicker.",
            UserWarning,
        )
    doubts = _doubts(survey, start, marginalize, own_priors)
    for doubt in doubts:
        warn(doubt, SamplingWarning)
    run = engines.run(engine, found.code, found.data, settings)

    draws = {name: run.variables[outline.ids[name]] for name in variables if outline.ids[name] in run.variables}
    if not in_stan:
        scales = Scales.from_draws(record, draws, total)
        draws |= draw_coefficients(posterior.solver, scales, np.random.default_rng(settings.seed))
    shaped = {name: draws[name].reshape(settings.chains, settings.draws, *v.shape) for name, v in variables.items()}
    for block in record.blocks:
        if block.eta:
            shaped[block.cor_name][..., range(block.width), range(block.width)] = 1
    own = {*outline.ids.values(), "free_", "idle_", "c_"} | {
        f"{b.id}_{part}_" for b in outline.blocks for part in ("chol", "raw")
    }
    shaped |= {name: values for name, values in run.variables.items() if name not in own}
    # Given the scales, the marginal program's coefficients are independent draws, so they mix at least as well.
    drawn = set(variables) - set(posterior.inputs.scale_names) if marginalize else set()
    watched = {name: values for name, values in shaped.items() if name not in drawn}
    problems = sampling_problems(watched, run.stats, settings.max_treedepth)
    for problem in problems:
        warn(problem, SamplingWarning)
    report = Report(
        method="marginal" if marginalize else "full",
        engine=run.engine,
        seed=settings.seed,
        timings=timings(posterior, started, **run.timings),
        problems=(*doubts, *problems),
        changed_model=changed,
        code=found.code,
    )
    constants = {name: found.data[name] for name in extra_data or ()}
    return Result(posterior, report, shaped, run.stats, constants, stan_data=found.data)
