"""The Fit: a thin front over the Result of any method."""

import os
from collections.abc import Mapping, Sequence
from functools import cached_property
from html import escape
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr

from marginalstan.arguments import chosen_seed, switch
from marginalstan.errors import InputError
from marginalstan.inference.result import Result
from marginalstan.posterior.describe import heading
from marginalstan.resources import require_memory
from marginalstan.results import arviz_layer, prediction, shares, storage, summary
from marginalstan.results.groups import by_draw, dataset, labelled, outcome_name, own_groups
from marginalstan.results.loo import leave_one_out
from marginalstan.spec.levels import plain_labels

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from marginalstan.model import Model


class Fit:
    """A posterior. `Model.fit`, `Model.sample`, `Model.integrate` and `load` make one.

    `method` names the method, and `engine` is the Stan engine that ran, if any. `timings` is in seconds. After
    quadrature, `error` is its estimated error in posterior sds, and `log_evidence` is log p(y) if every prior is
    proper. `problems` repeats the warnings about the run's accuracy.
    """

    def __init__(self, model: "Model", result: Result, groups: Mapping[str, xr.Dataset] | None = None) -> None:
        report = result.report
        self.model, self.method, self.engine, self.seed = model, report.method, report.engine, report.seed
        self.timings, self.problems = report.timings, report.problems
        self.log_evidence, self.error = report.log_evidence, report.error
        self._result, self._inputs, self._saved_groups = result, result.posterior.inputs, dict(groups or {})

    @cached_property
    def idata(self) -> Any:
        """The draws in the installed ArviZ's own container, with the user's labels as coordinates."""
        return arviz_layer.container(self._groups())

    def _groups(self) -> dict[str, xr.Dataset]:
        """Every group, with any that the user has added to `idata`."""
        if "idata" in vars(self):
            return arviz_layer.groups_of(self.idata)
        return own_groups(self._result) | self._saved_groups

    def mean(self, name: str) -> xr.DataArray:
        """A variable's posterior mean: exact after `integrate`, and from the draws otherwise."""
        variable = self._result.variable(name)
        return labelled(np.array(self._result.moments(variable.name)[0]), variable.coords).rename(variable.name)

    def sd(self, name: str) -> xr.DataArray:
        """A variable's posterior standard deviation."""
        variable = self._result.variable(name)
        return labelled(np.array(self._result.moments(variable.name)[1]), variable.coords).rename(variable.name)

    def cov(self, name: str) -> xr.DataArray:
        """A variable's posterior covariance. Its dimensions come twice, the second time ending in `_bis`."""
        variable = self._result.variable(name)
        size = int(np.prod(variable.shape))
        require_memory(4 * size * size, f"The covariance of {name!r}, which has {size:,} elements,", "Use sd().")
        coords = variable.coords | {f"{dim}_bis": labels for dim, labels in variable.coords.items()}
        return labelled(self._result.covariance(variable.name).reshape(variable.shape * 2), coords).rename(
            variable.name
        )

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
    ) -> pd.DataFrame:
        """Split the outcome's variance among the terms and the noise: the ICC, R² and heritability.

        A `Fixed` term's variance is that of X b over the rows. A `Grouped` term's is the rows' mean prior variance, and
        a `Pooled` term's is the same with its columns centred. The shares are taken draw by draw.

        Parameters
        ----------
        prob : float, default 0.9
            The mass of the central interval.
        sums : mapping, optional
            Further rows, each the sum of some terms' shares. A term is given by name, or by a pattern such as "chr*".
        exclude : str or list of str, optional
            Terms to leave out of the whole, as the fixed effects are for an adjusted ICC or a heritability.

        Returns
        -------
        pandas.DataFrame
            `mean`, `sd`, `lower` and `upper`, for each term, `sigma` and each sum.

        Examples
        --------
        >>> fit = ms.Model.from_formula("Reaction ~ Days + (1 | Subject)", "examples/sleepstudy.csv").integrate()
        >>> fit.variance_shares(sums={"R2": ["b", "Subject"]})["mean"].round(1).to_dict()
        {'b': 0.3, 'Subject': 0.4, 'sigma': 0.3, 'R2': 0.7}
        """
        return shares.variance_shares(self._result, prob, sums, exclude)

    def stan_code(self) -> str:
        """The Stan program that made this fit."""
        if self._result.report.code is None:
            raise InputError(f"No Stan program ran for this fit, whose method is {self.method}. Use model.stan_code().")
        return self._result.report.code

    def stan_data(self) -> dict[str, Any]:
        """The data that the program ran on, as plain numbers and lists that `json.dump` can write."""
        self.stan_code()
        if self._result.stan_data is None:
            raise InputError("This fit was saved without its Stan data. Use model.stan_code() and model.stan_data().")
        return {name: np.asarray(value).tolist() for name, value in self._result.stan_data.items()}

    def predict(
        self,
        new_data: Any = None,
        *,
        noise: bool = True,
        seed: int | None = None,
        group_effects: bool | str | Sequence[str] = True,
        weights: Any = None,
        se: Any = None,
        offset: Any = None,
        read_options: Mapping[str, Any] | None = None,
    ) -> xr.DataArray:
        """Draws of the outcome, or of its mean if `noise` is off, as (chain, draw, row).

        `new_data` is a data frame or a path for a formula model, and otherwise maps each term's name to its X, its
        groups, or (groups, X). `group_effects` may name the group terms to add. `weights`, `se` and `offset` are
        those of the new rows.
        """
        inputs, noise = self._result.posterior.resolved, switch(noise, "noise")
        rows = prediction.rows_for(inputs, new_data, group_effects, weights, se, offset, read_options, noise)
        values = prediction.predict(inputs, self._result.draws_of, self._result.shape, rows, noise, chosen_seed(seed))
        return by_draw(values, {"row": plain_labels(rows.labels)}).rename(outcome_name(inputs))

    def add_predictive(self, *, posterior: bool = True, prior: bool = False, seed: int | None = None) -> Any:
        """Add `posterior_predictive`, or `prior` and `prior_predictive`, to `idata`, which is returned."""
        groups, seed, result = {}, chosen_seed(seed), self._result
        if switch(prior, "prior"):
            if result.report.changed_model:
                raise InputError(
                    "The template changed the priors, so only Stan knows them. Draw from them in the template."
                )
            inputs, shape = result.posterior.resolved, (1, result.shape[1] if result.draws else 1000)
            draws = prediction.draw_prior(result.posterior, shape[1], seed)
            values = prediction.predict(inputs, draws.__getitem__, shape, prediction.rows_for(inputs), True, seed)
            groups["prior"] = dataset(result, draws)
            predictive = by_draw(values, {"row": plain_labels(inputs.rows)})
            groups["prior_predictive"] = predictive.to_dataset(name=outcome_name(inputs))
        if switch(posterior, "posterior"):
            groups["posterior_predictive"] = self.predict(seed=seed).to_dataset()
        for name, group in groups.items():
            arviz_layer.set_group(self.idata, name, group)
        return self.idata

    def loo(self) -> Any:
        """Leave-one-out cross-validation, as ArviZ's ELPDData. Only the scales are importance-sampled."""
        held_out, fitted, efficiency = leave_one_out(self._result)
        rows = self._inputs.rows
        labels = plain_labels(rows) if rows.is_unique else np.arange(len(rows))
        return arviz_layer.loo(by_draw(held_out, {"row": labels}), fitted, efficiency)

    def plot_scales(self, x: str | None = None, y: str | None = None, *, ax: Any = None) -> "Figure":
        """Contours of the marginal density of two scales, with the draws over them."""
        from marginalstan.results.plots import plot_scales

        return plot_scales(self._result, x, y, ax)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the fit, its model and its data to one netCDF file, which `load` and ArviZ open."""
        storage.save(self._result, self._groups(), path)

    def __repr__(self) -> str:
        text = summary.as_text(self._result, summary.SHORT, "summary()")
        return "\n".join([text, *(f"Warning: {problem}" for problem in self.problems)])

    def _repr_html_(self) -> str:
        facts, table, notes = summary.brief(self._result, summary.SHORT, "summary()")
        title = f"<b>Fit:</b> <code>{escape(heading(self._inputs))}</code><br>{escape(facts)}"
        notes += [f"Warning: {text}" for text in self.problems]
        body = table.to_html(max_rows=60, border=0) if len(table) else ""
        return f"<div><p>{title}</p>{body}{''.join(f'<p>{escape(note)}</p>' for note in notes)}</div>"


def result_of(fit: Fit) -> Result:
    """For the package's other fronts. It is no attribute, because a Fit's attributes are public."""
    return fit._result
