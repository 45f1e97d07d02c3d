"""The Fit: a thin front over the Result of any method."""

import os
from collections.abc import Hashable, Mapping, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Literal, Protocol, overload

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from marginalstan.arguments import chosen_seed, switch
from marginalstan.errors import InputError
from marginalstan.inference.result import Result
from marginalstan.results import (
    arviz_layer,
    means,
    predictive,
    shares,
    storage,
    summary,
)
from marginalstan.results.added import joined
from marginalstan.results.cross_validation import cross_validate
from marginalstan.results.groups import own_groups
from marginalstan.results.new_density import log_predictive
from marginalstan.results.reference_grid import At, ColumnNames

if TYPE_CHECKING:
    from arviz import ELPDData
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    from marginalstan.model import Model
    from marginalstan.results.arviz_layer import Container


class DataFrame(Protocol):
    """Of pandas, Polars, Arrow or Dask."""

    @property
    def columns(self) -> object: ...


NewData = DataFrame | str | os.PathLike[str] | Mapping[str, object]
StanValue = int | float | list["StanValue"]


class Fit:
    """A posterior. `Model.fit`, `Model.sample`, `Model.integrate` and `load` make one.

    Attributes
    ----------
    model : Model
        The model that was fitted.
    method : str
        "importance", "sweep", "kernels", "quadrature", "marginal" or "full".
    engine : str or None
        The Stan engine that ran, if any.
    seed : int
        It repeats the draws on one machine.
    timings : dict
        The seconds of each step, and their `total`.
    problems : tuple of str
        The run's warnings about its accuracy, and about priors that fight the data.
    log_evidence : float or None
        log p(y), from importance sampling or quadrature, if every prior is proper.
    error : float or None
        Quadrature's estimated error, in posterior sds. After importance sampling, the standard error of `log_evidence`.

    Examples
    --------
    >>> import marginalstan as ms
    >>> fit = ms.Model.from_formula("Reaction ~ Days + (1 | Subject)", "examples/sleepstudy.csv").fit()
    >>> fit.method, fit.problems
    ('importance', ())
    """

    def __init__(self, model: "Model", result: Result, groups: Mapping[str, xr.Dataset] | None = None) -> None:
        report = result.report
        self.model = model
        self.method = report.method
        self.engine = report.engine
        self.seed = report.seed
        self.timings = report.timings
        self.problems = report.problems
        self.log_evidence = report.log_evidence
        self.error = report.error
        self._result = result
        self._saved_groups = dict(groups or {})

    @cached_property
    def idata(self) -> "Container":
        """The draws in the installed ArviZ's own container, with the user's labels as coordinates.

        What is added to it is saved with the fit. `to_arviz` has the further groups that model checks need.

        Examples
        --------
        >>> import marginalstan as ms
        >>> fit = ms.Model.from_formula("Reaction ~ Days + (1 | Subject)", "examples/sleepstudy.csv").integrate()
        >>> fit.idata.posterior["Subject"].sel(Subject_level=308).shape
        (4, 1000)
        """
        return arviz_layer.container(self._groups())

    def _groups(self) -> dict[str, xr.Dataset]:
        """Every group, with any that the user has added to `idata`."""
        if "idata" in vars(self):
            return arviz_layer.groups_of(self.idata)
        return own_groups(self._result) | self._saved_groups

    def to_arviz(self, *, seed: int | None = None) -> "Container":
        """Make a new container with all that ArviZ's model checks need.

        It has the groups of `idata`, `mu` in the posterior, `log_likelihood`, `log_prior`, `posterior_predictive` and
        `constant_data`. The log likelihood is the ordinary one, given the coefficients and any correlated rows.
        `loo` is sturdier.

        Parameters
        ----------
        seed : int, optional
            Of the predictive draws. By default the fit's own.

        Returns
        -------
        xarray.DataTree or arviz.InferenceData
            The first under ArviZ 1, and the second under ArviZ 0.23.

        Examples
        --------
        >>> import marginalstan as ms
        >>> fit = ms.Model.from_formula("Reaction ~ Days + (1 | Subject)", "examples/sleepstudy.csv").integrate()
        >>> fit.to_arviz().log_likelihood["Reaction"].shape
        (4, 1000, 180)
        """
        from marginalstan.results.pointwise import with_pointwise

        groups = joined(own_groups(self._result), self._groups())
        seed = self.seed if seed is None else chosen_seed(seed)
        return arviz_layer.container(with_pointwise(self._result, groups, seed))

    def mean(self, name: str) -> xr.DataArray:
        """Give a variable's posterior mean: exact after quadrature, and from the draws otherwise.

        Parameters
        ----------
        name : str
            The variable, such as "b", "sigma", a term's name, or `sd_` before that.

        Returns
        -------
        xarray.DataArray

        Examples
        --------
        >>> import marginalstan as ms
        >>> fit = ms.Model.from_formula("Reaction ~ Days + (1 | Subject)", "examples/sleepstudy.csv").integrate()
        >>> round(fit.mean("b").sel(b_column="Days").item(), 1)
        10.5
        """
        return summary.moment(self._result, name, "mean")

    def sd(self, name: str) -> xr.DataArray:
        """Give a variable's posterior standard deviation.

        Parameters
        ----------
        name : str
            The variable.

        Returns
        -------
        xarray.DataArray

        Examples
        --------
        >>> import marginalstan as ms
        >>> fit = ms.Model.from_formula("Reaction ~ Days + (1 | Subject)", "examples/sleepstudy.csv").integrate()
        >>> round(fit.sd("b").sel(b_column="Days").item(), 1)
        0.8
        """
        return summary.moment(self._result, name, "sd")

    def cov(self, name: str) -> xr.DataArray:
        """Give a variable's posterior covariance.

        Parameters
        ----------
        name : str
            The variable.

        Returns
        -------
        xarray.DataArray
            The variable's dimensions come twice, the second time ending in `_bis`.

        Examples
        --------
        >>> import marginalstan as ms
        >>> fit = ms.Model.from_formula("Reaction ~ Days + (1 | Subject)", "examples/sleepstudy.csv").integrate()
        >>> fit.cov("b").dims
        ('b_column', 'b_column_bis')
        """
        return summary.covariance(self._result, name)

    def summary(self, var_names: str | Sequence[str] | None = None, *, prob: float = 0.9) -> pd.DataFrame:
        """Summarise each element of the posterior.

        Parameters
        ----------
        var_names : str or list of str, optional
            The variables, by default all.
        prob : float, default 0.9
            The mass of the central interval. Its ends are named by their percentages, as `q5` and `q95`.

        Returns
        -------
        pandas.DataFrame
            `mean` and `sd` and, where there are draws, three quantiles, `ess_bulk`, `ess_tail` and `r_hat`.

        Examples
        --------
        >>> import marginalstan as ms
        >>> fit = ms.Model.from_formula("Reaction ~ Days + (1 | Subject)", "examples/sleepstudy.csv").integrate()
        >>> list(fit.summary("b", prob=0.95).columns[:5])
        ['mean', 'sd', 'q2.5', 'q50', 'q97.5']
        """
        return summary.summarise(self._result, var_names, prob)

    def variance_shares(
        self,
        prob: float = 0.9,
        *,
        sums: Mapping[str, str | Sequence[str]] | None = None,
        exclude: str | Sequence[str] = (),
        by: str | ArrayLike | None = None,
    ) -> pd.DataFrame:
        """Split the outcome's variance among the terms and the noise: the ICC, R² and heritability.

        A `Fixed` term's or a smooth's variance is that of X b over the rows, and several have that of their sum. A
        `Grouped` or `Pooled` term's is the rows' mean prior variance, with a known covariance or the block's columns
        centred. The shares are taken draw by draw.

        Parameters
        ----------
        prob : float, default 0.9
            The mass of the central interval.
        sums : mapping, optional
            Further rows, each the share of some terms' sum. A term is given by name, or by a pattern such as "chr*".
        exclude : str or list of str, optional
            Terms to leave out of the whole, as the fixed effects are for an adjusted ICC or a heritability.
        by : str or array_like, optional
            A column, or a label for each fitted row. The shares are then within each level, indexed by (level, term).

        Returns
        -------
        pandas.DataFrame
            `mean`, `sd`, `lower` and `upper`, for each term, `sigma` and each sum.

        Examples
        --------
        >>> import marginalstan as ms
        >>> fit = ms.Model.from_formula("Reaction ~ Days + (1 | Subject)", "examples/sleepstudy.csv").integrate()
        >>> fit.variance_shares(sums={"R2": ["b", "Subject"]}).loc[["b", "R2"], "mean"].round(1).to_dict()
        {'b': 0.3, 'R2': 0.7}
        """
        return shares.variance_shares(self._result, prob, sums, exclude, by)

    @overload
    def means(
        self,
        factors: ColumnNames,
        *,
        by: ColumnNames | None = ...,
        at: At | None = ...,
        prob: float = ...,
        draws: Literal[False] = ...,
        over: NewData | None = ...,
        weights: str | None = ...,
        of: Literal["mean", "sigma"] = ...,
    ) -> pd.DataFrame: ...

    @overload
    def means(
        self,
        factors: ColumnNames,
        *,
        by: ColumnNames | None = ...,
        at: At | None = ...,
        prob: float = ...,
        draws: Literal[True],
        over: NewData | None = ...,
        weights: str | None = ...,
        of: Literal["mean", "sigma"] = ...,
    ) -> xr.DataArray: ...

    def means(
        self,
        factors: ColumnNames,
        *,
        by: ColumnNames | None = None,
        at: At | None = None,
        prob: float = 0.9,
        draws: bool = False,
        over: NewData | None = None,
        weights: str | None = None,
        of: Literal["mean", "sigma"] = "mean",
    ) -> pd.DataFrame | xr.DataArray:
        """Estimate marginal means, as R's emmeans does.

        Other factors are averaged with equal weights, and numbers stand at their means. A group term's effects are 0
        unless its grouping columns are named. The means are of the outcome as the formula writes it. One that the data
        cannot estimate is NaN, with a warning.

        Parameters
        ----------
        factors : str or list of str
            Columns of the data. The table has a row for each combination of their values.
        by : str or list of str, optional
            Further columns, within whose levels the table is made.
        at : mapping, optional
            A column's value, or its several values. For a factor, it chooses among the levels.
        prob : float, default 0.9
            The mass of the central interval.
        draws : bool, default False
            Whether to give the draws in place of the table, as (chain, draw, row). `sel` takes the table's labels.
        over : data frame or path, optional
            A population, whose rows are averaged in place of the grid. A column that is named picks its rows if the
            population holds it, and is otherwise set in all of them.
        weights : str, optional
            The column of `over` that says how much each row counts.
        of : {"mean", "sigma"}, default "mean"
            "sigma" gives the residual sd of a row of weight 1. Its averages are geometric.

        Returns
        -------
        pandas.DataFrame or xarray.DataArray
            A column for each one named, then `mean`, `sd`, `lower` and `upper`.

        Examples
        --------
        >>> import marginalstan as ms
        >>> fit = ms.Model.from_formula("Reaction ~ Days + (1 | Subject)", "examples/sleepstudy.csv").integrate()
        >>> fit.means("Days", at={"Days": [0, 9]})[["Days", "mean"]].round()
           Days   mean
        0   0.0  251.0
        1   9.0  346.0
        """
        return means.means(self._result, factors, means.Query(by, at, prob, draws, over, weights), of)

    @overload
    def contrasts(
        self,
        factor: str,
        *,
        by: ColumnNames | None = ...,
        at: At | None = ...,
        against: Hashable | None = ...,
        prob: float = ...,
        draws: Literal[False] = ...,
        over: NewData | None = ...,
        weights: str | None = ...,
    ) -> pd.DataFrame: ...

    @overload
    def contrasts(
        self,
        factor: str,
        *,
        by: ColumnNames | None = ...,
        at: At | None = ...,
        against: Hashable | None = ...,
        prob: float = ...,
        draws: Literal[True],
        over: NewData | None = ...,
        weights: str | None = ...,
    ) -> xr.DataArray: ...

    def contrasts(
        self,
        factor: str,
        *,
        by: ColumnNames | None = None,
        at: At | None = None,
        against: Hashable | None = None,
        prob: float = 0.9,
        draws: bool = False,
        over: NewData | None = None,
        weights: str | None = None,
    ) -> pd.DataFrame | xr.DataArray:
        """Estimate the differences between marginal means, each a later level less an earlier one.

        Parameters
        ----------
        factor : str
            The column whose levels are compared.
        by : str or list of str, optional
            Further columns, within whose levels the table is made.
        at : mapping, optional
            A column's value, or its several values. For a factor, it chooses among the levels.
        against : label, optional
            A level to take from each of the others. By default all pairs are compared.
        prob : float, default 0.9
            The mass of the central interval.
        draws : bool, default False
            Whether to give the draws in place of the table, as (chain, draw, row). `sel` takes the table's labels.
        over : data frame or path, optional
            A population, whose rows are averaged in place of the grid. A column that is named picks its rows if the
            population holds it, and is otherwise set in all of them.
        weights : str, optional
            The column of `over` that says how much each row counts.

        Returns
        -------
        pandas.DataFrame or xarray.DataArray
            `contrast`, the columns of `by`, `mean`, `sd`, `lower`, `upper` and `p_positive`, the posterior probability
            that the difference is above 0.

        Examples
        --------
        >>> import marginalstan as ms
        >>> fit = ms.Model.from_formula("Reaction ~ Days + (1 | Subject)", "examples/sleepstudy.csv").integrate()
        >>> fit.contrasts("Days", at={"Days": [0, 9]})[["contrast", "mean", "p_positive"]].round()
          contrast  mean  p_positive
        0    9 - 0  94.0         1.0
        """
        return means.contrasts(self._result, factor, against, means.Query(by, at, prob, draws, over, weights))

    @overload
    def slopes(
        self,
        x: str,
        *,
        by: ColumnNames | None = ...,
        at: At | None = ...,
        prob: float = ...,
        draws: Literal[False] = ...,
        over: NewData | None = ...,
        weights: str | None = ...,
    ) -> pd.DataFrame: ...

    @overload
    def slopes(
        self,
        x: str,
        *,
        by: ColumnNames | None = ...,
        at: At | None = ...,
        prob: float = ...,
        draws: Literal[True],
        over: NewData | None = ...,
        weights: str | None = ...,
    ) -> xr.DataArray: ...

    def slopes(
        self,
        x: str,
        *,
        by: ColumnNames | None = None,
        at: At | None = None,
        prob: float = 0.9,
        draws: bool = False,
        over: NewData | None = None,
        weights: str | None = None,
    ) -> pd.DataFrame | xr.DataArray:
        """Estimate the derivative of the marginal mean in a numeric column, as emmeans' emtrends does.

        Parameters
        ----------
        x : str
            The column. It stands at its mean, or has a row for each of its values in `at`.
        by : str or list of str, optional
            Columns within whose levels the slope is taken.
        at : mapping, optional
            As for `means`.
        prob : float, default 0.9
            The mass of the central interval.
        draws : bool, default False
            Whether to give the draws in place of the table, as (chain, draw, row). `sel` takes the table's labels.
        over : data frame or path, optional
            A population, whose rows are averaged in place of the grid. A column that is named picks its rows if the
            population holds it, and is otherwise set in all of them.
        weights : str, optional
            The column of `over` that says how much each row counts.

        Returns
        -------
        pandas.DataFrame or xarray.DataArray
            The columns of `by`, then `mean`, `sd`, `lower` and `upper`.

        Examples
        --------
        >>> import marginalstan as ms
        >>> fit = ms.Model.from_formula("Reaction ~ Days + (1 | Subject)", "examples/sleepstudy.csv").integrate()
        >>> fit.slopes("Days")["mean"].round(1).item()
        10.5
        """
        return means.slopes(self._result, x, means.Query(by, at, prob, draws, over, weights))

    def groups(self, term: str, prob: float = 0.9) -> pd.DataFrame:
        """Estimate a group term's effects, and rank its levels.

        Parameters
        ----------
        term : str
            The term's name, such as "school".
        prob : float, default 0.9
            The mass of the central interval.

        Returns
        -------
        pandas.DataFrame
            The level under the term's name, `column` if several effects vary, `mean`, `sd`, `lower`, `upper`, `rank`
            (its posterior mean, where 1 is the largest) and `p_best`, the probability of being the largest. Those two
            are NaN for a tree's inner nodes.

        Examples
        --------
        >>> import marginalstan as ms
        >>> fit = ms.Model.from_formula("Reaction ~ Days + (1 | Subject)", "examples/sleepstudy.csv").integrate()
        >>> fit.groups("Subject").nsmallest(1, "rank")["Subject"].item()
        337
        """
        from marginalstan.results.ranks import groups

        return groups(self._result, term, prob)

    def heterogeneity(self, prob: float = 0.9) -> pd.DataFrame:
        """Say how much the studies of a meta-analysis differ. The rows must have known errors.

        Parameters
        ----------
        prob : float, default 0.9
            The mass of the central interval.

        Returns
        -------
        pandas.DataFrame
            `mean`, `sd`, `lower` and `upper` for `tau`, the sd of the true effects; `I2`, as a fraction; and `new`, the
            true effect of a new study with average moderators. With several group terms, each also has its own rows.

        Examples
        --------
        >>> import marginalstan as ms
        >>> rows = {"study": list("abcde"), "y": [0.1, 0.9, 0.4, -0.3, 0.6], "se": [0.1, 0.2, 0.1, 0.3, 0.2]}
        >>> fit = ms.Model.from_formula("y ~ 1 + (1 | study)", rows, se="se").integrate()
        >>> list(fit.heterogeneity().index)
        ['tau', 'I2', 'new']
        """
        from marginalstan.results.heterogeneity import heterogeneity

        return heterogeneity(self._result, prob)

    def residuals(self) -> pd.DataFrame:
        """Give each fitted row's residual, and a score that is standard normal if the model is right.

        Returns
        -------
        pandas.DataFrame
            `fitted`, the row's posterior mean with its group effects; `residual`, the outcome less that; and `z`, the
            normal score of the outcome's place in its leave-one-out predictive distribution.

        Examples
        --------
        >>> import marginalstan as ms
        >>> fit = ms.Model.from_formula("Reaction ~ Days + (1 | Subject)", "examples/sleepstudy.csv").integrate()
        >>> int(fit.residuals()["z"].idxmax())
        56
        """
        from marginalstan.results.residuals import residuals

        return residuals(self._result)

    def stan_code(self) -> str:
        """Give the Stan program that made this fit.

        Returns
        -------
        str

        Examples
        --------
        >>> import marginalstan as ms
        >>> model = ms.Model.from_formula("Reaction ~ Days + (1 | Subject)", "examples/sleepstudy.csv")
        >>> "generated quantities" in model.sample().stan_code()
        True
        """
        if self._result.report.code is None:
            raise InputError(f"No Stan program ran for this fit, whose method is {self.method}. Use model.stan_code().")
        return self._result.report.code

    def stan_data(self) -> dict[str, StanValue]:
        """Give the data that the program ran on.

        Returns
        -------
        dict
            Plain numbers and lists, which `json.dump` can write.

        Examples
        --------
        >>> import json, marginalstan as ms
        >>> model = ms.Model.from_formula("Reaction ~ Days + (1 | Subject)", "examples/sleepstudy.csv")
        >>> text = json.dumps(model.sample().stan_data())
        """
        self.stan_code()  # which refuses a fit that ran no Stan program
        if self._result.stan_data is None:
            raise InputError("This fit was saved without its Stan data. Use model.stan_code() and model.stan_data().")
        return {name: np.asarray(value).tolist() for name, value in self._result.stan_data.items()}

    def predict(
        self,
        new_data: NewData | None = None,
        *,
        noise: bool = True,
        seed: int | None = None,
        group_effects: bool | str | Sequence[str] = True,
        weights: ArrayLike | None = None,
        se: ArrayLike | None = None,
        offset: ArrayLike | None = None,
        read_options: Mapping[str, object] | None = None,
    ) -> xr.DataArray:
        """Draw the outcome of the fitted rows, or of new ones.

        Parameters
        ----------
        new_data : data frame, path or mapping, optional
            For a model from arrays, it maps each term's name to its X, its groups, or (groups, X), and "residuals"
            to the new rows' residual structures.
        noise : bool, default True
            Off, the draws are of the outcome's mean. A fit that lacks the draws for that, having been made with
            `draws=0` or `omit`, then gives each row's posterior mean.
        seed : int, optional
            Of the noise, and of the effects of unseen groups.
        group_effects : bool, str or list of str, default True
            Whether to add the group terms, or which of them.
        weights, se, offset : array_like, optional
            The new rows' values, where a formula does not find them in `new_data`.
        read_options : mapping, optional
            How to read `new_data`, if it is a file.

        Returns
        -------
        xarray.DataArray
            With the dimensions `chain`, `draw` and `row`. Posterior means have `row` alone.

        Examples
        --------
        >>> import pandas as pd, marginalstan as ms
        >>> fit = ms.Model.from_formula("Reaction ~ Days + (1 | Subject)", "examples/sleepstudy.csv").integrate()
        >>> fit.predict(pd.DataFrame({"Days": [0, 9], "Subject": [308, 999]})).shape
        (4, 1000, 2)
        """
        return predictive.predict(self._result, new_data, noise, seed, group_effects, weights, se, offset, read_options)

    def log_predictive(
        self,
        new_data: NewData,
        *,
        y: ArrayLike | None = None,
        weights: ArrayLike | None = None,
        se: ArrayLike | None = None,
        offset: ArrayLike | None = None,
        read_options: Mapping[str, object] | None = None,
    ) -> xr.DataArray:
        """Give each new row's log predictive density, on its own. An unseen group's effects are integrated out.

        Parameters
        ----------
        new_data : data frame, path or mapping
            As for `predict`, with the outcome too. For a model from arrays, that is under the key "y".
        y : array_like, optional
            The outcome, as the formula's left side would give it, in place of that in `new_data`.
        weights, se, offset : array_like, optional
            The new rows' values, where a formula does not find them in `new_data`.
        read_options : mapping, optional
            How to read `new_data`, if it is a file.

        Returns
        -------
        xarray.DataArray
            With the dimension `row`. The density is that of the outcome as the formula writes it.

        Examples
        --------
        >>> import pandas as pd, marginalstan as ms
        >>> fit = ms.Model.from_formula("Reaction ~ Days + (1 | Subject)", "examples/sleepstudy.csv").integrate()
        >>> new = pd.DataFrame({"Reaction": [300, 250], "Days": 0, "Subject": [308, 999]})
        >>> fit.log_predictive(new).values.round()
        array([-4., -5.])
        """
        return log_predictive(self._result, new_data, y, weights, se, offset, read_options)

    def add_predictive(self, *, posterior: bool = True, prior: bool = False, seed: int | None = None) -> "Container":
        """Add predictive draws of the fitted rows to `idata`.

        Parameters
        ----------
        posterior : bool, default True
            Whether to add `posterior_predictive`.
        prior : bool, default False
            Whether to add `prior` and `prior_predictive`. Every prior must be proper.
        seed : int, optional
            Of the new draws.

        Returns
        -------
        xarray.DataTree or arviz.InferenceData
            `idata` itself.

        Examples
        --------
        >>> import marginalstan as ms
        >>> fit = ms.Model.from_formula("Reaction ~ Days + (1 | Subject)", "examples/sleepstudy.csv").integrate()
        >>> fit.add_predictive(prior=True).prior_predictive["Reaction"].shape
        (1, 1000, 180)
        """
        seed = chosen_seed(seed)
        groups = predictive.prior_groups(self._result, seed) if switch(prior, "prior") else {}
        if switch(posterior, "posterior"):
            groups["posterior_predictive"] = self.predict(seed=seed).to_dataset()
        for name, group in groups.items():
            arviz_layer.set_group(self.idata, name, group)
        return self.idata

    def loo(self, group: str | ArrayLike | None = None) -> "ELPDData":
        """Cross-validate, leaving out one row or one group at a time, without refitting.

        The coefficients are integrated out of what is held out, and only the scales are importance-sampled.

        Parameters
        ----------
        group : str or array_like, optional
            A group term's name, a factor of the formula, or one label for each fitted row. The rows of each level are
            then left out together, and scored by their joint density. A Series is matched to the rows by its index.

        Returns
        -------
        arviz.ELPDData
            Pointwise, so `az.compare` takes it.

        Examples
        --------
        >>> import marginalstan as ms
        >>> fit = ms.Model.from_formula("Reaction ~ Days + (1 | Subject)", "examples/sleepstudy.csv").integrate()
        >>> fit.loo().pareto_k.shape, fit.loo(group="Subject").pareto_k.shape
        ((180,), (18,))
        """
        return cross_validate(self._result, group)

    def plot_residuals(self, by: str | ArrayLike | None = None) -> "Figure":
        """Draw the residuals' `z` against the fitted values, and normal quantile plots of it and of the group effects.

        Parameters
        ----------
        by : str or array_like, optional
            A column of the model, or a value for each fitted row, to take the place of the fitted values.

        Returns
        -------
        matplotlib.figure.Figure

        Examples
        --------
        >>> import marginalstan as ms
        >>> fit = ms.Model.from_formula("Reaction ~ Days + (1 | Subject)", "examples/sleepstudy.csv").integrate()
        >>> len(fit.plot_residuals("Days").axes)
        3
        """
        from marginalstan.results.residual_plot import plot_residuals

        return plot_residuals(self._result, by)

    def plot_groups(self, term: str, prob: float = 0.9) -> "Figure":
        """Draw a group term's effects in order, with their intervals: a caterpillar plot.

        Parameters
        ----------
        term : str
            The term's name. Each of its columns gets a panel.
        prob : float, default 0.9
            The mass of the central interval.

        Returns
        -------
        matplotlib.figure.Figure

        Examples
        --------
        >>> import marginalstan as ms
        >>> fit = ms.Model.from_formula("Reaction ~ Days + (1 | Subject)", "examples/sleepstudy.csv").integrate()
        >>> len(fit.plot_groups("Subject").axes)
        1
        """
        from marginalstan.results.interval_plots import plot_groups

        return plot_groups(self._result, term, prob)

    def plot_forest(self, prob: float = 0.9) -> "Figure":
        """Draw a meta-analysis: each study's estimate and true effect, their mean, and a new study's true effect.

        Parameters
        ----------
        prob : float, default 0.9
            The mass of the central interval.

        Returns
        -------
        matplotlib.figure.Figure

        Examples
        --------
        >>> import marginalstan as ms
        >>> rows = {"study": list("abcde"), "y": [0.1, 0.9, 0.4, -0.3, 0.6], "se": [0.1, 0.2, 0.1, 0.3, 0.2]}
        >>> fit = ms.Model.from_formula("y ~ 1 + (1 | study)", rows, se="se").integrate()
        >>> figure = fit.plot_forest(0.95)
        """
        from marginalstan.results.interval_plots import plot_forest

        return plot_forest(self._result, prob)

    def plot_trace(self, var_names: str | Sequence[str] | None = None) -> "Figure":
        """Draw each chain's density and trace, with a row for each scale, correlation and fixed coefficient.

        Parameters
        ----------
        var_names : str or list of str, optional
            Other variables to show. The plot holds up to 30 elements.

        Returns
        -------
        matplotlib.figure.Figure

        Examples
        --------
        >>> import marginalstan as ms
        >>> fit = ms.Model.from_formula("Reaction ~ Days + (1 | Subject)", "examples/sleepstudy.csv").integrate()
        >>> len(fit.plot_trace().axes)
        8
        """
        from marginalstan.results.plots import plot_trace

        return plot_trace(self._result, var_names)

    def plot_effect(
        self,
        x: str,
        by: str | None = None,
        *,
        at: Mapping[str, ArrayLike] | None = None,
        prob: float = 0.9,
        ax: "Axes | None" = None,
    ) -> "Figure":
        """Draw the marginal means along a predictor, with their intervals and the data.

        Parameters
        ----------
        x : str
            A column of the data: a number, a factor or a grouping column.
        by : str, optional
            A column with a curve for each level. If both are numbers, and this has over five values and is not in `at`,
            the plot is a map of the surface, with its sd beside it.
        at : mapping, optional
            As for `means`.
        prob : float, default 0.9
            The mass of the central intervals.
        ax : matplotlib.axes.Axes, optional
            Where to draw. By default a new figure.

        Returns
        -------
        matplotlib.figure.Figure

        Examples
        --------
        >>> import marginalstan as ms
        >>> fit = ms.Model.from_formula("Reaction ~ Days + (1 | Subject)", "examples/sleepstudy.csv").integrate()
        >>> fit.plot_effect("Days").axes[0].get_ylabel()
        'Reaction'
        """
        from marginalstan.results.effect_plot import plot_effect

        return plot_effect(self._result, x, by, at, prob, ax)

    def plot_scales(self, x: str | None = None, y: str | None = None, *, ax: "Axes | None" = None) -> "Figure":
        """Draw contours of the marginal density of two scales, with the draws over them.

        Parameters
        ----------
        x, y : str, optional
            Scales, as the summary names them. By default the first and the last.
        ax : matplotlib.axes.Axes, optional
            Where to draw. By default a new figure.

        Returns
        -------
        matplotlib.figure.Figure

        Examples
        --------
        >>> import marginalstan as ms
        >>> fit = ms.Model.from_formula("Reaction ~ Days + (1 | Subject)", "examples/sleepstudy.csv").integrate()
        >>> fit.plot_scales().axes[0].get_xlabel()
        'sd_Subject'
        """
        from marginalstan.results.plots import plot_scales

        return plot_scales(self._result, x, y, ax)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the fit, its model and its data to one netCDF file, which `load` and ArviZ open.

        Parameters
        ----------
        path : str or path
            The file. An earlier one is replaced only once the new one is whole.

        Examples
        --------
        >>> import tempfile, marginalstan as ms
        >>> fit = ms.Model.from_formula("Reaction ~ Days + (1 | Subject)", "examples/sleepstudy.csv").integrate()
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     fit.save(f"{folder}/fit.nc")
        ...     ms.load(f"{folder}/fit.nc").summary().equals(fit.summary())
        True
        """
        storage.save(self._result, self._groups(), path)

    def __repr__(self) -> str:
        return summary.fit_as_text(self._result)

    def _repr_html_(self) -> str:
        return summary.fit_as_html(self._result)


def result_of(fit: Fit) -> Result:
    """For the package's other fronts. It is no attribute, because a Fit's attributes are public."""
    return fit._result
