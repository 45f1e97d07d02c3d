"""A model's Stan program and its data."""

import re
from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np

from marginalstan.errors import InputError, listing, warn
from marginalstan.inference.stan import ready
from marginalstan.inference.stan.changes import scaled_terms, users_context
from marginalstan.inference.stan.cross_products import CrossProducts, WeightedRows
from marginalstan.inference.stan.data import Data, full_data, marginal_data, plain_data
from marginalstan.inference.stan.engines import Initial
from marginalstan.inference.stan.header import header_context
from marginalstan.inference.stan.layout import Layout
from marginalstan.inference.stan.names import without_comments
from marginalstan.inference.stan.render import Rendered, UserTemplate, render, render_header
from marginalstan.inference.stan.start import Start
from marginalstan.linalg.arrays import Array
from marginalstan.posterior import Posterior
from marginalstan.precompute.regression import NOISE
from marginalstan.spec.priors import LKJ


class Program:
    """A model's Stan code and its data.

    Everything is computed on first use, because the data need a search for the posterior mode and the code does not.
    """

    def __init__(
        self,
        posterior: Posterior,
        marginalize: bool,
        template: UserTemplate | None = None,
        draws_coefficients: bool = True,
        plain: bool = False,
    ) -> None:
        assert not posterior.design.sparse, "Stan needs `Posterior.for_dense_methods`."
        self.posterior = posterior
        self.template = template
        self.own_priors = template is not None and "priors" in template.blocks
        self.own_parameters = template is not None and "parameters" in template.blocks
        self.ready = template.ready if template else None
        self.defaults: dict[str, Any] = {}
        """The values that the template gives its data, where `extra_data` does not. Rendering it fills them in."""
        ready.check_model(self.ready, posterior.inputs)
        changes = template.changes if template else ()
        self.layout = Layout(posterior, marginalize, draws_coefficients, plain, changes)
        if "coefficient_scale" in changes:
            # The block may loop over the terms, so only its rendered text says which it scales.
            scaled = scaled_terms(self.layout, self._render().coefficient_scale)
            self.layout = Layout(posterior, marginalize, draws_coefficients, plain, changes, scaled)

    @cached_property
    def start(self) -> Start:
        return Start.of(self.posterior)

    @cached_property
    def _rows(self) -> WeightedRows:
        return WeightedRows(self.posterior, self.layout.leads)

    @cached_property
    def cross_products(self) -> CrossProducts:
        return CrossProducts.of(self._rows, self.start)

    def _set_default(self, name: str, value: Any) -> str:
        self.defaults[name] = value
        return ""

    def _render(self) -> Rendered:
        layout = self.layout
        summed = layout.precomputed and self._rows.summed
        context = layout.context() | {"summed": summed, "sparse": summed and self._rows.sparse}
        context |= {"idle": not (layout.parameters or self.own_parameters), "default": self._set_default}
        if layout.changes:
            context |= users_context(layout)
        return render(context, self.template)

    @cached_property
    def _rendered(self) -> Rendered:
        return self._render()

    @property
    def has_few_parameters(self) -> bool:
        """Whether the template declares only scalars, so that warm-up can estimate all their covariances."""
        return "[" not in without_comments(self._rendered.parameters)

    @property
    def has_parameters_sized_by_data(self) -> bool:
        """Whether some size that the template declares is not a plain number, as with a parameter for each row."""
        return bool(re.search(r"\[\s*[^\d\s]", without_comments(self._rendered.parameters)))

    @property
    def _in_priors(self) -> set[str]:
        return set(re.findall(r"\w+", without_comments(self._rendered.priors)))

    @property
    def body(self) -> str:
        """The program without its opening comment. Models of one structure share it, so it is what engines compile."""
        return self._rendered.code

    @property
    def code(self) -> str:
        # A ready template keeps the model's priors.
        replaced = self._in_priors if self.own_priors and not self.ready else None
        return render_header(header_context(self.layout, replaced, self.ready)) + self.body

    def data(self, centered: bool | None = None, extra_data: Any = None) -> Data:
        if self.layout.precomputed:
            data = marginal_data(self.layout, self.cross_products)
        elif self.layout.marginalize:
            data = plain_data(self.layout, self.start)
        else:
            data = full_data(self.layout, self.start, centered)
        for call in self.layout.calls.values():
            data |= call.data
        return data if extra_data is None and self.template is None else data | self._checked(extra_data, data)

    def _checked(self, extra_data: Any, own: Data) -> Data:
        extra_data = {} if extra_data is None else extra_data
        if not isinstance(extra_data, Mapping):
            kind = type(extra_data).__name__
            raise InputError(f"extra_data must map Stan names to numbers or arrays, not be a {kind}.")
        body = self.body  # rendering it finds the defaults
        given = ready.checked_data(self.ready, self.posterior.inputs, extra_data)
        extra = {name: np.asarray(value) for name, value in {**self.defaults, **given}.items()}
        for name, value in extra.items():
            if name in own:
                raise InputError(f"extra_data has {name!r}, which the model itself supplies. Choose another name.")
            if not re.search(rf"\b{re.escape(str(name))}\b", body):
                raise InputError(
                    f"extra_data has {name!r}, which the program never mentions. Declare it in a template's data block."
                )
            if value.dtype.kind not in "biuf":
                raise InputError(f"extra_data[{name!r}] must hold numbers, not {value.dtype}.")
        return {name: value.astype(int) if value.dtype == bool else value for name, value in extra.items()}

    def initial(self, x: Array, covariance: Array) -> Initial:
        """Start each chain's scales and correlations at its row of x, which is on the axes of `Posterior.space`."""
        space = self.posterior.space
        values = {}
        shift = np.zeros(x.shape[1])
        stretch = np.ones(x.shape[1])
        scales = space.decode(x)
        for own in space.regression.own_parameters:
            value = scales.noise[own.name].reshape(len(x), *map(len, own.coords.values()))
            if isinstance(own.prior, LKJ):
                values[f"{own.name}_chol_"] = np.linalg.cholesky(value)
            else:
                values[self.layout.ids[own.name]] = value
            place, axes = space.noise[own.name]
            shift[place], stretch[place] = axes.in_stan
        for parameter in self.layout.parameters:
            block = parameter.key[0]
            if block == NOISE:
                continue
            if parameter.correlation:
                values[parameter.id] = scales.roots[block]
            else:
                values[parameter.id] = scales.sds[block] if parameter.size > 1 else scales.scale(parameter.key)
        design = self.posterior.design
        latent = len(design.fixed.center) + sum(design.size(i) * design.width(i) for i in design.terms)
        # The number of parameters besides the scales is not known if a template declares some of its own.
        others = None
        if not self.own_parameters:
            others = 0 if self.layout.marginalize else latent
        return Initial(values, shift + x * stretch, covariance * np.outer(stretch, stretch), others)

    def warn_of_forgotten_scales(self) -> None:
        learned = dict.fromkeys(scale.id.partition("[")[0] for scale in self.layout.scales if not scale.flat)
        if absent := [name for name in learned if name not in self._in_priors]:
            warn(
                f"The template's priors block replaces all the scales' priors, but never mentions {listing(absent)}, "
                "which are now flat."
            )
