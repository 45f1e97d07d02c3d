"""The Fit: one type for the results of all three methods."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from html import escape
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr

from marginalstan.arguments import chosen_seed
from marginalstan.assembly.describe import heading
from marginalstan.errors import InputError, listing, nearest
from marginalstan.inference.quadrature.integrate import Integral, integrate
from marginalstan.linalg.arrays import Array
from marginalstan.resources import require_memory
from marginalstan.results import arviz_layer, prediction, summary
from marginalstan.spec.levels import plain_labels
from marginalstan.spec.variables import Variable, unused

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from marginalstan.model import Model


@dataclass(frozen=True)
class Result:
    """The facts of a run, as plain values."""

    method: str
    engine: str | None
    seed: int
    timings: dict[str, float]
    problems: tuple[str, ...] = ()
    changed_model: bool = False
    """Whether a template changed the priors of the scales."""
    code: str | None = None
    log_evidence: float | None = None
    error: float | None = None
    tolerance: float | None = None


class Fit:
    """A posterior. `Model.sample`, `Model.integrate` and `load` make one.

    `method` is "marginal", "full" or "quadrature", and `engine` is the Stan engine that ran, if any. `timings` is in
    seconds. After quadrature, `error` is its estimated error in posterior sds, and `log_evidence` is log p(y) if
    every prior is proper. `problems` repeats the warnings about the run's accuracy.
    """

    def __init__(
        self,
        model: "Model",
        result: Result,
        draws: Mapping[str, Array],
        stats: Mapping[str, Any] | None = None,
        constants: Mapping[str, Any] | None = None,
        exact: Mapping[str, tuple[Array, Array]] | None = None,
        integral: Integral | None = None,
    ) -> None:
        self.model, self.method, self.engine, self.seed = model, result.method, result.engine, result.seed
        self.timings, self.problems = result.timings, result.problems
        self.log_evidence, self.error = result.log_evidence, result.error
        self._result, self._draws, self._stats, self._constants = (
            result,
            dict(draws),
            dict(stats or {}),
            constants or {},
        )
        self._exact, self._integral = exact, integral
        self._more_groups: dict[str, xr.Dataset] = {}
        self._variables = dict(model._inputs.variables)
        for name, values in draws.items():
            coords = {f"{name}_dim_{i}": np.arange(size) for i, size in enumerate(values.shape[2:])}
            self._variables.setdefault(name, Variable(name, coords))

    @cached_property
    def idata(self) -> Any:
        """The draws in the installed ArviZ's own container, with the user's labels as coordinates."""
        return arviz_layer.container(self._own_groups() | self._more_groups)

    def _groups(self) -> dict[str, xr.Dataset]:
        """Every group, with any that the user has added to `idata`."""
        return arviz_layer.groups_of(self.idata) if "idata" in self.__dict__ else self._own_groups() | self._more_groups

    def _own_groups(self) -> dict[str, xr.Dataset]:
        groups, y = {}, self.model._inputs.y
        if self._draws:
            groups["posterior"] = self._dataset(self._draws)
            stats = self._stats or {"diverging": np.zeros(self._shape, dtype=bool)}
            groups["sample_stats"] = xr.Dataset({name: self._by_draw(values, {}) for name, values in stats.items()})
        groups["observed_data"] = xr.Dataset({self._outcome: ("row", np.array(y))}, {"row": self._rows})
        if self._constants:
            dims = {name: [f"{name}_dim_{i}" for i in range(np.ndim(v))] for name, v in self._constants.items()}
            groups["constant_data"] = xr.Dataset({name: (dims[name], v) for name, v in self._constants.items()})
        for group in groups.values():
            group.attrs.update(inference_library="marginalstan", method=self.method, engine=self.engine or "none")
        return groups

    @property
    def _outcome(self) -> str:
        return unused(self.model._inputs.outcome.replace("/", "_"), ("chain", "draw", "row"))

    @property
    def _rows(self) -> Any:
        return plain_labels(self.model._inputs.rows)

    @property
    def _shape(self) -> tuple[int, int]:
        if not self._draws:
            raise InputError("This fit has moments but no draws. Fit again with integrate(draws=4000).")
        chains, draws = next(iter(self._draws.values())).shape[:2]
        return chains, draws

    def _by_draw(self, values: Array, coords: Mapping[str, Any]) -> xr.DataArray:
        return _labelled(values, {"chain": np.arange(values.shape[0]), "draw": np.arange(values.shape[1]), **coords})

    def _dataset(self, draws: Mapping[str, Array]) -> xr.Dataset:
        return xr.Dataset({name: self._by_draw(values, self._variables[name].coords) for name, values in draws.items()})

    def _variable(self, name: str) -> Variable:
        if (found := self._variables.get(str(name).replace("/", "_"))) is None:
            known = self._variables
            raise InputError(
                f"The posterior has no variable {name!r}.{nearest(name, known)} It has {listing(known, 30)}."
            )
        return found

    def _moments(self, name: str) -> tuple[Array, Array]:
        if self._exact is not None:
            return self._exact[name]
        draws = self._draws[name]
        away = draws - draws[0, 0]
        return draws[0, 0] + away.mean(axis=(0, 1)), away.std(axis=(0, 1), ddof=int(np.prod(self._shape) > 1))

    def mean(self, name: str) -> xr.DataArray:
        """A variable's posterior mean: exact after `integrate`, and from the draws otherwise."""
        variable = self._variable(name)
        return _labelled(np.array(self._moments(variable.name)[0]), variable.coords).rename(variable.name)

    def sd(self, name: str) -> xr.DataArray:
        """A variable's posterior standard deviation."""
        variable = self._variable(name)
        return _labelled(np.array(self._moments(variable.name)[1]), variable.coords).rename(variable.name)

    def cov(self, name: str) -> xr.DataArray:
        """A variable's posterior covariance. Its dimensions come twice, the second time ending in `_bis`."""
        variable = self._variable(name)
        size = int(np.prod(variable.shape))
        require_memory(4 * size * size, f"The covariance of {name!r}, which has {size:,} elements,", "Use sd().")
        if self._exact is None:
            covariance = np.cov(self._draws[variable.name].reshape(-1, size), rowvar=False)
        else:
            self._integral = self._integral or integrate(self.model._survey, self._result.tolerance)
            covariance = self._integral.moments(variable.name)[variable.name][1]
        coords = variable.coords | {f"{dim}_bis": labels for dim, labels in variable.coords.items()}
        return _labelled(covariance.reshape(variable.shape * 2), coords).rename(variable.name)

    def summary(self, var_names: str | Sequence[str] | None = None) -> pd.DataFrame:
        """One row for each element: mean, sd and, if there are draws, quantiles and diagnostics."""
        names = self._variables if var_names is None else [var_names] if isinstance(var_names, str) else var_names
        variables = [self._variable(name) for name in names]
        return pd.concat([summary.table(v, *self._moments(v.name), self._draws.get(v.name)) for v in variables])

    def predict(
        self,
        new_data: Any = None,
        *,
        noise: bool = True,
        seed: int | None = None,
        group_effects: bool = True,
        weights: Any = None,
        se: Any = None,
        offset: Any = None,
        read_options: Mapping[str, Any] | None = None,
    ) -> xr.DataArray:
        """Draws of the outcome, or of its mean if `noise` is off, as (chain, draw, row).

        `new_data` is a data frame or a path for a formula model, and otherwise maps each term's name to its X, its
        groups, or (groups, X). `weights`, `se` and `offset` are those of the new rows.
        """
        rows = prediction.rows_for(self.model._resolved, new_data, group_effects, weights, se, offset, read_options)
        values = prediction.predict(self.model._resolved, self._draws, self._shape, rows, noise, chosen_seed(seed))
        return self._by_draw(values, {"row": plain_labels(rows.labels)}).rename(self._outcome)

    def add_predictive(self, *, posterior: bool = True, prior: bool = False, seed: int | None = None) -> Any:
        """Add `posterior_predictive`, or `prior` and `prior_predictive`, to `idata`, which is returned."""
        groups, seed = {}, chosen_seed(seed)
        if prior:
            if self._result.changed_model:
                raise InputError(
                    "The template changed the priors, so only Stan knows them. Draw from them in the template."
                )
            resolved, shape = self.model._resolved, (1, self._shape[1] if self._draws else 1000)
            draws = prediction.draw_prior(resolved, self.model._reduction.record, shape[1], seed)
            values = prediction.predict(resolved, draws, shape, prediction.rows_for(resolved), True, seed)
            groups["prior"] = self._dataset(draws)
            groups["prior_predictive"] = self._by_draw(values, {"row": self._rows}).to_dataset(name=self._outcome)
        if posterior:
            groups["posterior_predictive"] = self.predict(seed=seed).to_dataset()
        for name, group in groups.items():
            arviz_layer.set_group(self.idata, name, group)
        return self.idata

    def loo(self) -> Any:
        """Leave-one-out cross-validation, as ArviZ's ELPDData. Only the scales are importance-sampled."""
        from marginalstan.results.loo import leave_one_out

        held_out, fitted, efficiency = leave_one_out(self.model, self._draws, self._shape, self.method == "quadrature")
        labels = self._rows if self.model._inputs.rows.is_unique else np.arange(len(fitted))
        return arviz_layer.loo(self._by_draw(held_out, {"row": labels}), fitted, efficiency)

    def plot_scales(self, x: str | None = None, y: str | None = None, *, ax: Any = None) -> "Figure":
        """Contours of the marginal density of two scales, with the draws over them."""
        from marginalstan.plots import plot_scales

        return plot_scales(self, x, y, ax)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the fit, its model and its data to one netCDF file, which `load` and ArviZ open."""
        from marginalstan.results.storage import save

        save(self, path)

    def _brief(self, longest: int, elsewhere: str) -> tuple[str, pd.DataFrame, list[str]]:
        """The facts of the run, the summary without its long blocks, and a note on where to find those."""
        facts = [self.method + (f" on the {self.engine} engine" if self.engine else "")]
        facts += ["{} chains of {:,} draws".format(*self._shape)] if self._draws else []
        facts += [f"error {self.error:.0e}"] if self.error is not None else []
        facts += [f"log evidence {self.log_evidence:.2f}"] if self.log_evidence is not None else []
        shown, hidden = summary.split_by_size(self.model._inputs, self._variables, longest)
        table = summary.formatted(self.summary(shown)) if shown else pd.DataFrame()
        notes = [f"{elsewhere} also has {', '.join(hidden)}."] if hidden else []
        return ", ".join([*facts, f"{self.timings['total']:.2g} s"]), table, notes

    def _text(self, longest: int, elsewhere: str) -> str:
        facts, table, notes = self._brief(longest, elsewhere)
        return "\n".join([f"Fit: {facts}", *([table.to_string()] if len(table) else []), *notes])

    def __repr__(self) -> str:
        return "\n".join([self._text(summary.SHORT, "summary()"), *(f"Warning: {text}" for text in self.problems)])

    def _repr_html_(self) -> str:
        facts, table, notes = self._brief(summary.SHORT, "summary()")
        title = f"<b>Fit:</b> <code>{escape(heading(self.model._inputs))}</code><br>{escape(facts)}"
        notes += [f"Warning: {text}" for text in self.problems]
        body = table.to_html(max_rows=60, border=0) if len(table) else ""
        return f"<div><p>{title}</p>{body}{''.join(f'<p>{escape(note)}</p>' for note in notes)}</div>"


def _labelled(values: Array, coords: Mapping[str, Any]) -> xr.DataArray:
    return xr.DataArray(values, dims=list(coords), coords={dim: np.asarray(labels) for dim, labels in coords.items()})
