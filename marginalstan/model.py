"""The Model: its construction, and the three ways to fit it."""

import copy
import os
import time
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from html import escape
from typing import Any, Self

import numpy as np
import pandas as pd

from marginalstan.arguments import chosen_seed, fraction, whole
from marginalstan.assembly.describe import heading, prior_table
from marginalstan.assembly.inputs import Inputs, checked_inputs, precompute
from marginalstan.errors import InputError, SamplingWarning, warn
from marginalstan.inference.quadrature import integrate as quadrature
from marginalstan.inference.quadrature.sampling import draw
from marginalstan.inference.quadrature.search import Survey, survey
from marginalstan.inference.stan import engines, sampling
from marginalstan.inference.stan.data import Start, find_start, full_data, marginal_data
from marginalstan.inference.stan.outline import Outline
from marginalstan.inference.stan.render import read_template, render
from marginalstan.precompute.design import Design
from marginalstan.precompute.propriety import moment_limits, scale_priors
from marginalstan.precompute.reduction import Reduction
from marginalstan.progress import showing_progress
from marginalstan.resources import threads_for
from marginalstan.results.diagnostics import sampling_problems
from marginalstan.results.fit import Fit, Result
from marginalstan.solvers.draws import require_room
from marginalstan.spec import Term
from marginalstan.spec.priors import Flat

CHAINS = 4
Path = str | os.PathLike[str]


class Model:
    """A Gaussian regression: y = offset + the sum of the terms + noise with sd sigma / sqrt(weight).

    `sigma` is a prior, a number, or None for the default. `se` gives each row's sd outright, and removes sigma.
    The model is immutable, and does its precompute once, when it is made.
    """

    _inputs: Inputs
    _saved_priors: Inputs | None = None
    _seconds: float = 0.0

    def __init__(
        self,
        y: Any,
        terms: Sequence[Term],
        sigma: Any = None,
        weights: Any = None,
        se: Any = None,
        *,
        offset: Any = None,
        progress: bool | None = None,
    ) -> None:
        started = time.perf_counter()
        with showing_progress(progress):
            self._build(checked_inputs(y, terms, sigma, weights, se, offset), None, started)

    @classmethod
    def from_formula(
        cls,
        formula: str,
        data: Any,
        priors: Mapping[str, Any] | None = None,
        weights: Any = None,
        se: Any = None,
        *,
        covariances: Mapping[str, Any] | None = None,
        penalties: Mapping[str, Any] | None = None,
        read_options: Mapping[str, Any] | None = None,
        progress: bool | None = None,
    ) -> Self:
        """A model from a formula such as "y ~ x + (1 | g)" and a data frame or a file's path.

        `priors` is keyed by posterior variable or coefficient label, and `covariances` and `penalties` by term.
        `weights` and `se` are column names or arrays.
        """
        from marginalstan.formula import build

        started = time.perf_counter()
        with showing_progress(progress):
            parsed = build(
                formula,
                data,
                weights=weights,
                se=se,
                covariances=covariances,
                penalties=penalties,
                read_options=read_options,
            )
            labels = {"rows": parsed.rows, "outcome": parsed.outcome, "formula": parsed.design}
            inputs = checked_inputs(parsed.y, parsed.terms, None, parsed.weights, parsed.se, parsed.offset, **labels)
            return cls.__new__(cls)._build(inputs.with_priors(priors), None, started)

    def replace(self, y: Any = None, priors: Mapping[str, Any] | None = None) -> Self:
        """A new model with another outcome or other priors, which reuses the factorisation of the design."""
        started = time.perf_counter()
        inputs = (self._inputs if y is None else self._inputs.with_outcome(y)).with_priors(priors)
        return type(self).__new__(type(self))._build(inputs, self._reduction.design, started)

    def _build(self, inputs: Inputs, design: Design | None, started: float) -> Self:
        with threads_for(len(inputs.y) * sum(term.X.shape[1] for term in inputs.terms) ** 2):
            self.__dict__.update(_inputs=inputs, _precomputed=precompute(inputs, design))
        self.__dict__.update(_limits=moment_limits(self._reduction.record), _seconds=time.perf_counter() - started)
        return self

    @classmethod
    def _restored(cls, inputs: Inputs, resolved: Inputs) -> Self:
        """A saved model. Its precompute waits until something needs it."""
        model = cls.__new__(cls)
        model.__dict__.update(_inputs=inputs, _saved_priors=resolved)
        return model

    def _without_search(self) -> Self:
        """The same model and precompute, but no search done yet, so that each method's time includes its own."""
        model = copy.copy(self)
        for name in ("_survey", "_start"):
            model.__dict__.pop(name, None)
        return model

    def __setattr__(self, name: str, value: Any) -> None:
        raise AttributeError("A Model is immutable. Use model.replace(y=..., priors=...) to make another.")

    @cached_property
    def _precomputed(self) -> tuple[Inputs, Reduction]:
        return precompute(self._inputs, None, self._saved_priors)

    @property
    def _resolved(self) -> Inputs:
        return self._saved_priors or self._precomputed[0]

    @property
    def _reduction(self) -> Reduction:
        return self._precomputed[1]

    @cached_property
    def _limits(self) -> dict[tuple[int, int], float]:
        return moment_limits(self._reduction.record)

    @cached_property
    def _survey(self) -> Survey:
        return survey(self._reduction.record)

    @cached_property
    def _start(self) -> Start:
        return find_start(self._survey)

    @cached_property
    def _outline(self) -> Outline:
        return Outline(self._reduction, self._resolved.terms, list(self._inputs.variables))

    def stan_code(self, marginalize: bool = True, template: Path | None = None) -> str:
        """A Stan program that runs, with `stan_data`, in any Stan interface."""
        return render(self._outline.context(marginalize, True), read_template(template))

    def stan_data(self, marginalize: bool = True, *, centered: bool | None = None) -> dict[str, Any]:
        """The program's data, as plain numbers and lists that `json.dump` can write."""
        outline, start = self._outline, self._start
        data = marginal_data(outline, start, True) if marginalize else full_data(outline, start, centered)
        return {name: np.asarray(value).tolist() for name, value in data.items()}

    def sample(
        self,
        *,
        marginalize: bool = True,
        draws: int = 1000,
        warmup: int = 1000,
        chains: int = 4,
        seed: int | None = None,
        engine: str = "auto",
        template: Path | None = None,
        extra_data: Mapping[str, Any] | None = None,
        centered: bool | None = None,
        adapt_delta: float | None = None,
        progress: bool | None = None,
    ) -> Fit:
        """Sample with Stan: the scales alone, or with `marginalize=False` every coefficient too.

        `centered` chooses the full program's parameterisation. By default each block gets the one that suits its data.
        `adapt_delta` is Stan's target acceptance rate, by default from 0.7 to 0.9 as the scales' posterior suggests.
        """
        started = time.perf_counter()
        settings = engines.Settings(draws, warmup, chains, chosen_seed(seed), progress)
        if centered not in (None, True, False) or (marginalize and centered is not None):
            raise InputError("centered is True, False or None, and applies to the full program: add marginalize=False.")
        own, engine = read_template(template), engines.choose_engine(engine)
        changed = own is not None and own.changes_model
        with showing_progress(progress):
            usual = sampling.usual_adapt_delta(self._start, marginalize and not changed)
            settings = replace(settings, adapt_delta=usual if adapt_delta is None else adapt_delta)
            found = sampling.sample(
                self._outline,
                self._survey,
                self._start,
                self._inputs.variables,
                marginalize=marginalize,
                centered=centered,
                template=own,
                extra_data=extra_data,
                engine=engine,
                settings=settings,
            )
        if not changed:
            quadrature.warn_of_infinite_moments(self._reduction.record, self._limits)
        # Given the scales, the marginal program's coefficients are independent draws, so they mix at least as well.
        drawn = set(self._inputs.variables) - set(self._inputs.scale_names) if marginalize else set()
        watched = {name: values for name, values in found.draws.items() if name not in drawn}
        problems = sampling_problems(watched, found.run.stats, settings.max_treedepth)
        for problem in problems:
            warn(problem, SamplingWarning)
        result = Result(
            method="marginal" if marginalize else "full",
            engine=found.run.engine,
            seed=settings.seed,
            timings=self._timings(started, found.run.timings),
            problems=(*found.problems, *problems),
            changed_model=changed,
            code=found.program.code,
        )
        constants = {name: found.program.data[name] for name in extra_data or ()}
        return Fit(self, result, found.draws, found.run.stats, constants)

    def integrate(
        self, *, draws: int = 4000, seed: int | None = None, tol: float | None = None, progress: bool | None = None
    ) -> Fit:
        """Integrate over the scales by quadrature: exact moments, the evidence, and independent draws in four chains.

        `tol` is in posterior sds. It defaults to 1e-8 for up to two scales, 1e-5 for three and 1e-3 for four.
        """
        started, record = time.perf_counter(), self._reduction.record
        each, seed = -(-whole(draws, "draws", 0) // CHAINS), chosen_seed(seed)
        quadrature.require_few_parameters(record)
        require_room(record, draws, "Take fewer draws, or draws=0 for the moments alone.")
        with showing_progress(progress):
            integral = quadrature.integrate(self._survey, None if tol is None else fraction(tol, "tol"))
            moments, integrated = integral.moments(), time.perf_counter()
            found = draw(integral.grid, each * CHAINS, np.random.default_rng(seed)) if each else {}
        quadrature.warn_of_infinite_moments(record, self._limits)
        proper = not record.fixed.flat and not any(isinstance(prior, Flat) for prior in scale_priors(record).values())
        result = Result(
            method="quadrature",
            engine=None,
            seed=seed,
            timings=self._timings(
                started, {"quadrature": integrated - started, "draws": time.perf_counter() - integrated}
            ),
            problems=integral.problems,
            log_evidence=integral.grid.log_total if proper else None,
            error=integral.error,
            tolerance=integral.tolerance,
        )
        variables = self._inputs.variables
        shaped = {name: found[name].reshape(CHAINS, each, *v.shape) for name, v in variables.items() if each}
        exact = {
            name: (moments[name][0].reshape(v.shape), np.sqrt(moments[name][1].clip(0)).reshape(v.shape))
            for name, v in variables.items()
        }
        return Fit(self, result, shaped, exact=exact, integral=integral)

    def _timings(self, started: float, parts: dict[str, float]) -> dict[str, float]:
        return {"precompute": self._seconds, **parts, "total": self._seconds + time.perf_counter() - started}

    def __repr__(self) -> str:
        table = prior_table(self._inputs, self._resolved, self._reduction)
        first, second = (max(len(row[i]) for row in table) for i in (0, 1))
        lines = [f"  {name:{first}}  {prior:{second}}  {note}".rstrip() for name, prior, note in table]
        return "\n".join([f"Model: {heading(self._inputs)}", *lines])

    def _repr_html_(self) -> str:
        rows = prior_table(self._inputs, self._resolved, self._reduction)
        table = pd.DataFrame(rows, columns=["variable", "prior", "note"]).to_html(index=False, max_rows=40, border=0)
        return f"<div><p><b>Model:</b> <code>{escape(heading(self._inputs))}</code></p>{table}</div>"
