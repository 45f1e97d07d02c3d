"""The Model: a thin front over its Posterior and the inference methods."""

import os
import time
from collections.abc import Mapping, Sequence
from typing import Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from marginalstan.arguments import chosen_seed, fraction, one_or_more, optional_switch, switch, warn_unused, whole
from marginalstan.errors import InputError
from marginalstan.inference import methods, quadrature
from marginalstan.inference.cautions import cautioned
from marginalstan.inference.request import Request
from marginalstan.inference.result import CHAINS
from marginalstan.inference.stan import sampling
from marginalstan.inference.stan.program import Program
from marginalstan.inference.stan.render import read_template
from marginalstan.inputs import checked_inputs, formula_inputs
from marginalstan.posterior import Posterior
from marginalstan.posterior.describe import heading, prior_table
from marginalstan.progress import showing_progress
from marginalstan.results import display, storage
from marginalstan.results.fit import DataFrame, Fit, StanValue
from marginalstan.spec import Term
from marginalstan.spec.error_covariance import CovarianceLike
from marginalstan.spec.priors import Prior, Scale
from marginalstan.spec.residuals import Residual
from marginalstan.spec.terms import MatrixLike

Path = str | os.PathLike[str]
Priors = Mapping[str, Prior | float | Sequence[Prior | float | None] | None]


class Model:
    """A Gaussian regression or mixed model: y = offset + the sum of the terms + noise.

    `from_formula` is the usual way to make one. A model is immutable, and prints its priors.

    Parameters
    ----------
    y : array_like
        The outcome, one number a row.
    terms : list of Fixed, Pooled, Grouped or Smooth
        At least one, each with a name of its own. Rows are matched by position, with a warning if their labels
        disagree. `weights`, `se`, `offset` and `error_covariance` are matched by their index, if they have one.
    sigma : prior or float, optional
        The prior on the residual sd, or the number at which it is fixed.
    weights : array_like, optional
        Positive numbers. A row's noise has sd `sigma` / √weight.
    se : array_like, optional
        Each row's known sd, as in a meta-analysis. The model then has no `sigma`.
    offset : array_like, optional
        Added to each row's mean.
    residuals : list of Sigma, AR1 or Unstructured, optional
        How the residuals differ in spread, or correlate.
    error_covariance : array, sparse matrix or pandas.DataFrame, optional
        A known covariance of the errors, in place of `se`.
    progress : bool, optional
        Whether long work shows a bar. By default it does in terminals and notebooks.

    Examples
    --------
    >>> import numpy as np, marginalstan as ms
    >>> y, se = [28, 8, -3, 7, -1, 1, 18, 12], [15, 10, 16, 11, 9, 11, 10, 18]
    >>> model = ms.Model(y, [ms.Fixed("b", np.ones(8)), ms.Grouped("school", list("ABCDEFGH"))], se=se)
    >>> round(model.integrate(draws=0).mean("b").item())
    8
    """

    _posterior: Posterior

    def __init__(
        self,
        y: ArrayLike | pd.Series,
        terms: Sequence[Term] = (),
        sigma: Scale | None = None,
        weights: ArrayLike | None = None,
        se: ArrayLike | None = None,
        *,
        offset: ArrayLike | None = None,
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
        data: DataFrame | Path,
        priors: Priors | None = None,
        weights: str | ArrayLike | None = None,
        se: str | ArrayLike | None = None,
        *,
        error_covariance: CovarianceLike | None = None,
        covariances: Mapping[str, CovarianceLike] | None = None,
        penalties: Mapping[str, MatrixLike] | None = None,
        read_options: Mapping[str, object] | None = None,
        progress: bool | None = None,
    ) -> Self:
        """Make a model from a formula in lme4's notation, and a table.

        Parameters
        ----------
        formula : str
            Such as `"y ~ x + (1 + x | g)"`. It is never run as code.
        data : data frame or path
            Of pandas, Polars or Dask, or a text, Excel or Parquet file. Incomplete rows are dropped, with a warning.
        priors : mapping, optional
            Keyed by variable (`b`, `sigma`, `sd_g`), by coefficient (`x`) or by element (`sd_g[x]`). The key `sd` sets
            every group's sd. A number fixes a scale.
        weights : str or array_like, optional
            A column's name, or one positive number a row. A row's noise has sd `sigma` / √weight.
        se : str or array_like, optional
            The same for each row's known sd. The model then has no `sigma`.
        error_covariance : array, sparse matrix or pandas.DataFrame, optional
            A known covariance of the errors, in place of `se`, with a row for each of the data's.
        covariances : mapping, optional
            From a group or pooled term's name to its known covariance. A group's is a data frame labelled by level.
        penalties : mapping, optional
            From a pooled term's name to its penalty matrix.
        read_options : mapping, optional
            Any of `encoding`, `delimiter`, `decimal`, `sheet`, `header` and `missing`. Each is otherwise detected.
        progress : bool, optional
            Whether long work shows a bar. By default it does in terminals and notebooks.

        Returns
        -------
        Model

        Examples
        --------
        >>> import marginalstan as ms
        >>> priors = {"Days": ms.Normal(0, 20), "sd": ms.HalfNormal(50)}
        >>> model = ms.Model.from_formula("Reaction ~ Days + (Days | Subject)", "examples/sleepstudy.csv", priors)
        >>> "HalfNormal(50)" in repr(model)
        True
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

    def replace(self, y: ArrayLike | None = None, priors: Priors | None = None) -> Self:
        """Make a model with another outcome or other priors, which reuses the factorisation of the design.

        Parameters
        ----------
        y : array_like, optional
            The new outcome, from which the default priors are worked out anew. A Series is matched by its index.
        priors : mapping, optional
            As for `from_formula`. Priors that it does not name stay.

        Returns
        -------
        Model

        Examples
        --------
        >>> import marginalstan as ms
        >>> model = ms.Model.from_formula("Reaction ~ Days + (1 | Subject)", "examples/sleepstudy.csv")
        >>> "Exponential(0.1)" in repr(model.replace(priors={"sd_Subject": ms.Exponential(0.1)}))
        True
        """
        started = time.perf_counter()
        inputs = self._posterior.inputs
        inputs = (inputs if y is None else inputs.with_outcome(y)).with_priors(priors)
        return type(self)(Posterior(inputs, earlier_design=self._posterior.design).prepared(started))

    def __setattr__(self, name: str, value: object) -> None:
        raise AttributeError("A Model is immutable. Use model.replace(y=..., priors=...) to make another.")

    def stan_code(self, marginalize: bool = True, template: Path | None = None, *, plain: bool = False) -> str:
        """Give a Stan program that runs, with `stan_data`, in any Stan interface.

        Parameters
        ----------
        marginalize : bool, default True
            Whether the coefficients are integrated out. False gives the full program, which samples them too.
        template : str or path, optional
            A Jinja file that extends the Stan program, or the name of a ready one: "student_t", "horseshoe", "lasso",
            "censored" or "box_cox".
        plain : bool, default False
            Whether the marginal program takes the rows and does all its own algebra, which is easier to check.
            Otherwise it takes precomputed sums, which is quicker. A template that changes the rows gets the plain form.

        Returns
        -------
        str

        Examples
        --------
        >>> import marginalstan as ms
        >>> model = ms.Model.from_formula("Reaction ~ Days + (1 | Subject)", "examples/sleepstudy.csv")
        >>> print(model.stan_code().splitlines()[0])
        // Reaction ~ Days + (1 | Subject)  (180 rows)
        """
        marginalize = switch(marginalize, "marginalize")
        return Program(
            self._posterior.for_dense_methods(), marginalize, read_template(template), plain=switch(plain, "plain")
        ).code

    def stan_data(
        self,
        marginalize: bool = True,
        *,
        centered: bool | None = None,
        plain: bool = False,
        template: Path | None = None,
        extra_data: Mapping[str, ArrayLike] | None = None,
    ) -> dict[str, StanValue]:
        """Give the data for the program of `stan_code`.

        Parameters
        ----------
        marginalize : bool, default True
            Whether the data are for the marginal program, or the full one.
        centered : bool, optional
            The full program's parameterisation. By default each block gets the one that suits its data.
        plain, template : optional
            As they were given to `stan_code`.
        extra_data : mapping, optional
            The data that the template declares.

        Returns
        -------
        dict
            Plain numbers and lists, which `json.dump` can write.

        Examples
        --------
        >>> import json, marginalstan as ms
        >>> model = ms.Model.from_formula("Reaction ~ Days + (1 | Subject)", "examples/sleepstudy.csv")
        >>> text = json.dumps(model.stan_data())
        """
        marginalize = switch(marginalize, "marginalize")
        centered = optional_switch(centered, "centered")
        if marginalize:
            warn_unused("on the marginal program. Add marginalize=False", centered=centered)
        program = Program(
            self._posterior.for_dense_methods(), marginalize, read_template(template), plain=switch(plain, "plain")
        )
        data = program.data(centered, extra_data)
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

        By default every scale, correlation and fixed coefficient gets a bulk effective sample size of at least 1,000,
        or the fit's `problems` says why not. With fewer draws, it is a quarter of them.

        Parameters
        ----------
        method : str, default "auto"
            Or one of "importance", "sweep", "kernels", "quadrature", "marginal" and "full". The last two run Stan.
        draws : int, default 4000
            In all. They are laid out as four chains, and rounded up to suit. With 0, only means and sds are kept.
        seed : int, optional
            Fixes the draws on one machine. By default one is chosen, and kept as the fit's `seed`.
        omit : str or list of str, optional
            Pooled or Grouped terms whose draws are not kept. Their `mean` and `sd` remain.
        progress : bool, optional
            Whether long work shows a bar. By default it does in terminals and notebooks.

        Returns
        -------
        Fit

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
        (method,) = one_or_more(method, "method", ["auto", *methods.METHODS])
        inputs = self._posterior.inputs
        blocks = [pair for pair in zip(inputs.terms, inputs.names, strict=True) if pair[0].scales]
        variables = {key: names.value for term, names in blocks for key in (term.name, names.value)}
        omitted = frozenset(variables[name] for name in one_or_more(omit, "omit", variables))
        request = Request(_in_all(draws), chosen_seed(seed), omitted)
        with showing_progress(optional_switch(progress, "progress")):
            return Fit(self, cautioned(methods.fit(self._posterior, method, request)))

    def fit_each(
        self, Y: DataFrame | ArrayLike, *, prob: float = 0.9, seed: int | None = None, progress: bool | None = None
    ) -> pd.DataFrame:
        """Fit many outcomes on this design. Each gets the posterior that `replace(y=...)` would give it.

        With up to three scales and no correlation, they share their matrix products, and each mean and sd is within
        0.03 sds of the exact one. Any other model is fitted an outcome at a time, over the cores.

        Parameters
        ----------
        Y : data frame or array
            The model's rows, and a column for each outcome. It may be memory-mapped, or a Dask array. A data frame is
            matched by its index. An outcome with missing values is fitted on the rows that it has.
        prob : float, default 0.9
            The mass of the central interval. Its ends are named by their percentages, as `q5` and `q95`.
        seed : int, optional
            Fixes the draws of outcomes that are fitted alone. By default one is chosen, and kept in `table.attrs`.
        progress : bool, optional
            Whether long work shows a bar. By default it does in terminals and notebooks.

        Returns
        -------
        pandas.DataFrame
            Indexed by `outcome` and `variable`, for the fixed coefficients, scales and correlations. It has `mean`,
            `sd`, three quantiles, `p_positive`, and `problem`, which is empty if there is none. An outcome that is
            constant or cannot be fitted has NaN.

        Examples
        --------
        >>> import pandas as pd, marginalstan as ms
        >>> rows = pd.read_csv("examples/sleepstudy.csv")
        >>> model = ms.Model.from_formula("Reaction ~ Days + (1 | Subject)", rows)
        >>> Y = pd.DataFrame({"time": rows["Reaction"], "speed": 1000 / rows["Reaction"]})
        >>> model.fit_each(Y).xs("b[Days]", level="variable")["mean"].round(1).to_dict()
        {'time': 10.5, 'speed': -0.1}
        """
        from marginalstan.outcomes.run import fit_each

        with showing_progress(optional_switch(progress, "progress")):
            return fit_each(self._posterior, Y, fraction(prob, "prob"), chosen_seed(seed))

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
        extra_data: Mapping[str, ArrayLike] | None = None,
        centered: bool | None = None,
        adapt_delta: float | None = None,
        progress: bool | None = None,
    ) -> Fit:
        """Sample with Stan: the scales alone, or every coefficient too.

        Parameters
        ----------
        marginalize : bool, default True
            Whether the coefficients are integrated out. False gives the full program, which samples them too.
        draws : int, default 1000
            In each chain.
        warmup : int, optional
            In each chain. By default 1000, but the marginal program takes a short one and thins chains that mix slowly.
        chains : int, default 4
            The number of chains.
        seed : int, optional
            Fixes the draws on one machine. By default one is chosen, and kept as the fit's `seed`.
        engine : str, default "auto"
            Or "embedded", which needs no compiler, or "cmdstan".
        template : str or path, optional
            A Jinja file that extends the Stan program, or the name of a ready one: "student_t", "horseshoe", "lasso",
            "censored" or "box_cox".
        extra_data : mapping, optional
            The data that the template declares.
        centered : bool, optional
            The full program's parameterisation. By default each block gets the one that suits its data.
        adapt_delta : float, optional
            Stan's target acceptance rate. By default it is from 0.7 to 0.9, as the scales' posterior suggests.
        progress : bool, optional
            Whether long work shows a bar. By default it does in terminals and notebooks.

        Returns
        -------
        Fit

        Examples
        --------
        >>> import marginalstan as ms
        >>> model = ms.Model.from_formula("Reaction ~ Days + (1 | Subject)", "examples/sleepstudy.csv")
        >>> fit = model.sample(seed=1)
        >>> fit.method, fit.idata.posterior["sigma"].shape
        ('marginal', (4, 1000))
        """
        progress = optional_switch(progress, "progress")
        with showing_progress(progress):
            result = sampling.run(
                self._posterior.for_dense_methods(),
                draws,
                chains,
                chosen_seed(seed),
                progress=progress,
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
        """Integrate over up to four scales and correlations by quadrature: exact moments, and independent draws.

        Parameters
        ----------
        draws : int, default 4000
            In all. They are laid out as four chains, and rounded up to suit. With 0, only the moments are kept.
        seed : int, optional
            Fixes the draws on one machine. By default one is chosen, and kept as the fit's `seed`.
        tol : float, optional
            The error allowed, in posterior sds. By default 1e-8 for up to two scales, 1e-5 for three and 1e-3 for four.
        progress : bool, optional
            Whether long work shows a bar. By default it does in terminals and notebooks.

        Returns
        -------
        Fit

        Examples
        --------
        >>> import marginalstan as ms
        >>> model = ms.Model.from_formula("Reaction ~ Days + (1 | Subject)", "examples/sleepstudy.csv")
        >>> fit = model.integrate(draws=0)
        >>> round(fit.mean("sigma").item(), 1)
        31.2
        """
        draws = _in_all(draws)
        tol = None if tol is None else fraction(tol, "tol")
        with showing_progress(optional_switch(progress, "progress")):
            return Fit(
                self, cautioned(quadrature.run(self._posterior.for_dense_methods(), draws, chosen_seed(seed), tol))
            )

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
    """Open a file that `Fit.save` wrote. Nothing in it is run as code.

    Parameters
    ----------
    path : str or path
        The file, from this release or an earlier one.

    Returns
    -------
    Fit
        With its model and data.

    Examples
    --------
    >>> import marginalstan as ms
    >>> model = ms.Model.from_formula("Reaction ~ Days + (1 | Subject)", "examples/sleepstudy.csv")
    >>> model.fit().save("sleep.nc")
    >>> ms.load("sleep.nc").method
    'importance'
    """
    result, groups = storage.load(path)
    return Fit(Model(result.posterior), result, groups)
