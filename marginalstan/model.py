"""The Model: a thin front over its Posterior and the inference methods."""

import os
import time
from collections.abc import Mapping, Sequence
from typing import Any, Self

import numpy as np
import pandas as pd

from marginalstan.arguments import chosen_seed, fraction, one_or_more, optional_switch, switch, warn_unused, whole
from marginalstan.errors import InputError
from marginalstan.inference import methods, quadrature
from marginalstan.inference.cautions import cautioned
from marginalstan.inference.request import Request
from marginalstan.inference.result import CHAINS
from marginalstan.inference.stan import engines, sampling
from marginalstan.inference.stan.program import Program
from marginalstan.inference.stan.render import read_template
from marginalstan.inputs import checked_inputs, formula_inputs
from marginalstan.posterior import Posterior
from marginalstan.posterior.describe import heading, prior_table
from marginalstan.progress import showing_progress
from marginalstan.results import display, storage
from marginalstan.results.fit import Fit
from marginalstan.spec import Fixed, Term
from marginalstan.spec.error_covariance import CovarianceLike
from marginalstan.spec.residuals import Residual

Path = str | os.PathLike[str]


class Model:
    """A Gaussian regression: y = offset + the sum of the terms + noise with sd sigma / sqrt(weight).

    `sigma` is a prior, a number, or None for the default. `se` gives each row's sd outright, and removes sigma.
    `residuals` lists structures such as `AR1`, and `error_covariance` is a known covariance in place of `se`.
    The model is immutable, and does its precompute once.
    """

    _posterior: Posterior

    def __init__(
        self,
        y: Any,
        terms: Sequence[Term] = (),
        sigma: Any = None,
        weights: Any = None,
        se: Any = None,
        *,
        offset: Any = None,
        residuals: Residual | Sequence[Residual] | None = None,
        error_covariance: CovarianceLike | None = None,
        progress: bool | None = None,
    ) -> None:
        started = time.perf_counter()
        if not isinstance(y, Posterior):  # the other ways to make a model hand over their own
            with showing_progress(optional_switch(progress, "progress")):
                inputs = checked_inputs(y, terms, sigma, weights, se, offset, residuals, error_covariance)
                y = Posterior(inputs).prepared(started)
        object.__setattr__(self, "_posterior", y)

    @classmethod
    def from_formula(
        cls,
        formula: str,
        data: Any,
        priors: Mapping[str, Any] | None = None,
        weights: Any = None,
        se: Any = None,
        *,
        error_covariance: CovarianceLike | None = None,
        covariances: Mapping[str, Any] | None = None,
        penalties: Mapping[str, Any] | None = None,
        read_options: Mapping[str, Any] | None = None,
        progress: bool | None = None,
    ) -> Self:
        """A model from a formula such as "y ~ x + (1 | g)" and a data frame or a file's path.

        `priors` is keyed by posterior variable or coefficient label, and `covariances` and `penalties` by term.
        `weights` and `se` are column names or arrays, and `error_covariance` has a row for each of the data's.
        """
        from marginalstan.formula import build

        started = time.perf_counter()
        with showing_progress(optional_switch(progress, "progress")):
            parsed = build(
                formula,
                data,
                weights=weights,
                se=se,
                covariances=covariances,
                penalties=penalties,
                read_options=read_options,
            )
            inputs = formula_inputs(parsed, error_covariance)
            return cls(Posterior(inputs.with_priors(priors)).prepared(started))

    def replace(self, y: Any = None, priors: Mapping[str, Any] | None = None) -> Self:
        """A new model with another outcome or other priors, which reuses the factorisation of the design."""
        started, inputs = time.perf_counter(), self._posterior.inputs
        inputs = (inputs if y is None else inputs.with_outcome(y)).with_priors(priors)
        return type(self)(Posterior(inputs, earlier_design=self._posterior.design).prepared(started))

    def __setattr__(self, name: str, value: Any) -> None:
        raise AttributeError("A Model is immutable. Use model.replace(y=..., priors=...) to make another.")

    def stan_code(self, marginalize: bool = True, template: Path | None = None) -> str:
        """A Stan program that runs, with `stan_data`, in any Stan interface."""
        return Program(self._posterior, switch(marginalize, "marginalize"), read_template(template)).code

    def stan_data(self, marginalize: bool = True, *, centered: bool | None = None) -> dict[str, Any]:
        """The program's data, as plain numbers and lists that `json.dump` can write."""
        marginalize, centered = switch(marginalize, "marginalize"), optional_switch(centered, "centered")
        if marginalize:
            warn_unused("on the marginal program. Add marginalize=False", centered=centered)
        data = Program(self._posterior, marginalize).data(centered)
        return {name: np.asarray(value).tolist() for name, value in data.items()}

    def fit(
        self,
        *,
        method: str = "auto",
        draws: int = 4000,
        seed: int | None = None,
        omit: str | Sequence[str] = (),
        progress: bool | None = None,
    ) -> Fit:
        """Draw from the posterior by the quickest sound method.

        Every scale, correlation and fixed coefficient gets an effective sample size of at least a quarter of the
        draws, or the fit's `problems` says why not.

        Parameters
        ----------
        method
            "auto", or one of "importance", "sweep", "quadrature", "marginal" and "full".
        draws
            In all. They are laid out as four chains, and rounded up to suit. With 0, only means and sds are kept.
        seed
            Fixes the draws on one machine. By default one is chosen, and kept as the fit's `seed`.
        omit
            Pooled or Grouped terms whose draws are not kept. Their `mean` and `sd` remain.
        progress
            Whether long work shows a bar. By default it does in terminals and notebooks.

        Examples
        --------
        >>> import marginalstan as ms
        >>> model = ms.Model.from_formula("Reaction ~ Days + (1 + Days | Subject)", "examples/sleepstudy.csv")
        >>> fit = model.fit(seed=1)
        >>> fit.method, round(float(fit.mean("sigma")))
        ('importance', 26)
        """
        if not isinstance(method, str):
            raise InputError(f"method must be one name, not {method!r}. To try several, use compare().")
        (method,), inputs = one_or_more(method, "method", ["auto", *methods.METHODS]), self._posterior.inputs
        blocks = [pair for pair in zip(inputs.terms, inputs.names, strict=True) if not isinstance(pair[0], Fixed)]
        variables = {key: names.value for term, names in blocks for key in (term.name, names.value)}
        omitted = frozenset(variables[name] for name in one_or_more(omit, "omit", variables))
        request = Request(_in_all(draws), chosen_seed(seed), omitted)
        with showing_progress(optional_switch(progress, "progress")):
            return Fit(self, cautioned(methods.fit(self._posterior, method, request)))

    def sample(
        self,
        *,
        marginalize: bool = True,
        draws: int = 1000,
        warmup: int | None = None,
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
        `warmup` is by default 1000, but the marginal program takes a short one and thins chains that mix slowly.
        `adapt_delta` is Stan's target acceptance rate, by default from 0.7 to 0.9 as the scales' posterior suggests.
        """
        progress = optional_switch(progress, "progress")
        with showing_progress(progress):
            result = sampling.run(
                self._posterior,
                engines.Settings(draws, sampling.WARMUP, chains, chosen_seed(seed), progress),
                marginalize=switch(marginalize, "marginalize"),
                centered=optional_switch(centered, "centered"),
                template=read_template(template),
                extra_data=extra_data,
                engine=engine,
                warmup=warmup,
                adapt_delta=adapt_delta,
            )
        return Fit(self, cautioned(result))

    def integrate(
        self, *, draws: int = 4000, seed: int | None = None, tol: float | None = None, progress: bool | None = None
    ) -> Fit:
        """Integrate over the scales by quadrature: exact moments, the evidence, and independent draws in four chains.

        `tol` is in posterior sds. It defaults to 1e-8 for up to two scales, 1e-5 for three and 1e-3 for four.
        """
        draws, tol = _in_all(draws), None if tol is None else fraction(tol, "tol")
        with showing_progress(optional_switch(progress, "progress")):
            return Fit(self, cautioned(quadrature.run(self._posterior, draws, chosen_seed(seed), tol)))

    def __repr__(self) -> str:
        table = prior_table(self._posterior)
        first, second = (max(len(row[i]) for row in table) for i in (0, 1))
        lines = [f"  {name:{first}}  {prior:{second}}  {note}".rstrip() for name, prior, note in table]
        return "\n".join([f"Model: {heading(self._posterior.inputs)}", *lines])

    def _repr_html_(self) -> str:
        table = pd.DataFrame(prior_table(self._posterior), columns=["variable", "prior", "note"])
        return display.page("Model", heading(self._posterior.inputs), "", table, labels=3)


def _in_all(draws: int) -> int:
    return -(-whole(draws, "draws", 0) // CHAINS) * CHAINS


def posterior_of(model: Model) -> Posterior:
    """For the package's other fronts. It is no attribute, because a Model's attributes are public."""
    return model._posterior


def load(path: Path) -> Fit:
    """Open a file that `Fit.save` wrote. Nothing in it is run as code."""
    result, groups = storage.load(path)
    return Fit(Model(result.posterior), result, groups)
