"""What the templates are told of a model: its structure and its identifiers, but no size and no number."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

from scipy import sparse

from marginalstan.inference.stan.calls import StanCall
from marginalstan.inference.stan.names import identifiers
from marginalstan.inference.stan.start import related_block
from marginalstan.posterior import Posterior
from marginalstan.precompute.fixed_columns import intercept_is_centred
from marginalstan.precompute.regression import NOISE, SIGMA, Block, Key, Regression
from marginalstan.spec.parameters import Bounded, Declared, Stated, fixed_values
from marginalstan.spec.precision import Structure
from marginalstan.spec.priors import LKJ, Normal, Scale, ScalePrior, Uniform
from marginalstan.spec.stan_function import StanFunction

ROWS_PER_EFFECT = 1.5
"""With up to this many rows for each effect of the kernels, the marginal program factors the rows' covariance.

On 100 sites with 100, 150 and 200 rows, a gradient took 0.3, 0.8 and 1.6 times as long that way as by the kernel's
root.
"""


@dataclass(frozen=True)
class ScaleView:
    """A learned scale, as users' templates see it."""

    id: str
    statement: str
    flat: bool


@dataclass(frozen=True)
class Declaration:
    """A declaration in the parameters block: `size` scales from `key` on, or the correlations of `key`'s block."""

    id: str
    key: Key
    size: int = 1
    bounds: tuple[str, str] | None = None
    correlation: bool = False
    is_own: bool = False
    """Whether it is instead a parameter that a term or a residual structure declared."""

    @property
    def of_noise(self) -> bool:
        """Whether it is a residual structure's instead, which structure.stan.jinja declares."""
        return self.key[0] == NOISE and not self.is_own


@dataclass(frozen=True)
class BlockView:
    """A term with scales. Its strings are Stan names, and are empty where it has no such thing."""

    id: str
    sd: str
    cor: str
    width: int
    count: str
    rank: str
    root: bool
    rotated: bool
    mean: str
    learned_mean: bool
    null: bool
    center: bool
    grouped: bool
    slopes: bool
    sparse: bool
    varying: str
    """The call that gives the root of its covariance, if that depends on parameters."""
    kernel: str
    """The call that gives that covariance itself, if the rows' covariance is formed from it with no root."""
    scaled: bool
    """Whether a template gives each coefficient a scale."""

    @property
    def mixed(self) -> bool:
        """Whether the plain marginal program needs a matrix for its prior, and not just an sd for each column."""
        return self.width > 1 or bool(self.varying) or (self.root and self.scaled)


@dataclass(frozen=True)
class FixedView:
    """A Fixed term, or a learned mean, which is a `scalar`."""

    id: str
    scalar: bool
    normal: str
    """Which of its coefficients have normal priors: "all", "some", or none if it is empty."""
    centred: bool
    """Whether it holds an intercept whose normal prior applies at the predictors' means."""


def _kernels_for_rows(regression: Regression) -> dict[str, StanFunction]:
    """The terms' Stan functions for K, by name, if it is quicker to factor the rows' covariance than to take roots."""
    if regression.structure and regression.structure.correlation:
        return {}
    kernels = {}
    effects = 0
    for block in regression.blocks:
        if block.varying and (kernel := block.varying.term.stan_kernel()):
            kernels[block.name] = kernel
            effects += block.size * block.width
    return kernels if regression.n <= ROWS_PER_EFFECT * effects else {}


class Layout:
    """One program's Stan names. `parameters` is in the order of the axes of `Posterior.space`."""

    def __init__(
        self,
        posterior: Posterior,
        marginalize: bool,
        draws_coefficients: bool = True,
        plain: bool = False,
        changes: tuple[str, ...] = (),
        scaled: frozenset[str] = frozenset(),
    ) -> None:
        """`changes` has a template's blocks that enter the model, and `scaled` the terms whose priors they scale."""
        self.changes = changes
        self.scaled = scaled
        self.posterior = posterior
        self.marginalize = marginalize
        regression = posterior.regression
        self.regression = regression
        self.kernels = _kernels_for_rows(regression) if marginalize else {}
        self.precomputed = marginalize and not (plain or changes or self.kernels)
        self.draws_coefficients = draws_coefficients or not self.precomputed
        sd_names = (block.sd_name for block in regression.blocks)
        of_noise = regression.structure.declared if regression.structure else ()
        of_terms = (own for names in posterior.inputs.names for own in names.own.values())
        variables = dict.fromkeys(["sigma", *of_noise, *posterior.inputs.variables, *sd_names, *of_terms])
        self.ids = identifiers(variables, changes)
        self.calls: dict[str, StanCall] = {}
        """The calls of the Stan functions that the terms and the noise bring, by the term's name or "sigma"."""
        self.own_priors: list[str] = []
        """The statements for the parameters that those functions take."""
        self.numbers: dict[str, float] = {}
        self.scales: list[ScaleView] = []
        self.parameters: list[Declaration] = []
        self.assembled: dict[str, list[str]] = {}
        """The elements of each vector of scales that cannot be declared whole, because some are known or bounded."""
        for i, block in enumerate(regression.blocks):
            self._add_scales(self.ids[block.sd_name], i, block.scales)
            if block.eta:
                self.numbers[f"{self.ids[block.name]}_eta_"] = block.eta
                self.parameters.append(Declaration(f"{self.ids[block.name]}_chol_", (i, 0), block.width, None, True))
        for block in regression.blocks:
            if block.varying is not None:
                term = block.varying.term
                own = block.varying.names.own
                arguments = [
                    self._add_own(own[name], replace(one, name=own[name]), term.stated[name])
                    for name, one in term.declared.items()
                ]
                function = self.kernels.get(block.name) or term.stan_root()
                self.calls[block.name] = StanCall(function, self.ids[block.name], arguments)
        self._add_structure()
        self._add_scales("sigma", SIGMA[0], (regression.sigma,))
        self.blocks = [self._view(block) for block in regression.blocks]

    def _add_scales(self, variable: str, block: int, scales: tuple[Scale, ...]) -> None:
        """Add a block's scales: a known one as data, and a learned one as a parameter with a prior statement."""
        several = len(scales) > 1
        parameters = []
        elements = []
        for column, scale in enumerate(scales):
            number = column + 1 if several else ""
            elements.append(f"{variable}_element{number}_" if several else variable)
            if not isinstance(scale, ScalePrior):
                self.numbers[elements[-1]] = scale
                continue
            names = {field: f"{variable}_{field}{number}_" for field in scale.numbers()}
            self.numbers |= {names[field]: value for field, value in scale.numbers().items()}
            name = f"{variable}[{number}]" if several else variable
            statement = f"{name} ~ {scale.stan.format(**names)};" if scale.stan else f"// {name} has a flat prior"
            self.scales.append(ScaleView(name, statement, not scale.stan))
            bounds = (names["lower"], names["upper"]) if isinstance(scale, Uniform) else None
            parameters.append(Declaration(elements[-1], (block, column), 1, bounds))
        if several and sum(parameter.bounds is None for parameter in parameters) == len(scales):
            parameters = [Declaration(variable, (block, 0), len(scales))]
        elif several:
            self.assembled[variable] = elements
        self.parameters += parameters

    def _add_own(self, variable: str, declared: Declared, stated: Stated) -> str:
        """Declare a `Positive` or an `Interval`, and return the expression for it."""
        name = self.ids[variable]
        parameter = declared.parameter(stated)
        if parameter is None:
            numbers = fixed_values({name: stated}, 1)[name][0].tolist()
            elements = [name] if len(numbers) == 1 else [f"{name}_element{j + 1}_" for j in range(len(numbers))]
            self.numbers |= zip(elements, numbers, strict=True)
            return name if len(numbers) == 1 else f"[{', '.join(elements)}]'"
        prior = parameter.prior
        bounds = None
        if isinstance(prior, Bounded):
            bounds = f"{name}_lower_", f"{name}_upper_"
            self.numbers |= zip(bounds, map(float, prior.range), strict=True)
            if math.isfinite(prior.sd):
                self.numbers |= {f"{name}_mean_": prior.mean, f"{name}_sd_": prior.sd}
                self.own_priors.append(f"{name} ~ normal({name}_mean_, {name}_sd_);")
        else:
            assert isinstance(prior, ScalePrior)
            names = {field: f"{name}_{field}_" for field in prior.numbers()}
            self.numbers |= {names[field]: value for field, value in prior.numbers().items()}
            self.own_priors.append(f"{name} ~ {prior.stan.format(**names)};")
        size = math.prod(map(len, parameter.coords.values()))
        self.parameters.append(Declaration(name, (NOISE, 0), size, bounds, is_own=True))
        return name

    def _add_structure(self) -> None:
        if (structure := self.regression.structure) is None:
            return
        correlation = structure.correlation
        own = correlation.declared if correlation and correlation.stan_branch == "own" else {}
        self._add_branch_parameters(structure, [name for name in structure.priors if name not in own])
        if correlation and correlation.stan_branch == "own":
            arguments = [self._add_own(name, one, structure.priors[name]) for name, one in own.items()]
            self.calls["sigma"] = StanCall(correlation.stan_function(), "sigma", arguments)

    def _add_branch_parameters(self, structure: Structure, names: list[str]) -> None:
        """Add the noise parameters that structure.stan.jinja declares itself."""
        for key in names:
            stated = structure.priors[key]
            if isinstance(stated, float):
                self.numbers[key] = stated
            if (parameter := structure.declared[key].parameter(stated)) is None:
                continue
            name = parameter.name
            prior = parameter.prior
            if isinstance(prior, Bounded):
                self.numbers |= {f"{name}_lower_": prior.range[0], f"{name}_upper_": prior.range[1]}
                if math.isfinite(prior.sd):
                    self.numbers |= {f"{key}_mean_": float(prior.mean), f"{key}_sd_": float(prior.sd)}
            if isinstance(prior, LKJ):
                self.numbers[f"{name}_eta_"] = prior.eta
                self.parameters.append(Declaration(f"{name}_chol_", (NOISE, 0), correlation=True))
            else:
                self.parameters.append(Declaration(name, (NOISE, 0)))

    def _view(self, block: Block) -> BlockView:
        term = self.posterior.resolved.terms[block.position]
        name = self.ids[block.name]
        root = block.root is not None
        rotated = self.precomputed and block.rotation is not None
        learned = [other for other, at in self.regression.fixed.places.items() if at.start == block.mean_at]
        # The program has separate sizes only where a root or a rotation makes them differ.
        size = f"{name}_size_"
        count = f"{name}_count_" if root or rotated else size
        rank = size
        if rotated:
            rank = f"{name}_rank_" if root else count
        mean = ""
        if learned:
            mean = self.ids[learned[-1]]
        elif block.mean:
            mean = f"{name}_mean_"
        varying = self.calls[block.name].expression if block.varying else ""
        kernel = ""
        if block.name in self.kernels:
            kernel = varying if block.width == 1 and block.name not in self.scaled else ""
            varying = f"cholesky_decompose({varying})"
        return BlockView(
            id=name,
            sd=self.ids[block.sd_name],
            cor=self.ids[block.cor_name] if block.eta else "",
            width=block.width,
            count=count,
            rank=rank,
            root=root,
            rotated=rotated,
            mean=mean,
            learned_mean=bool(learned),
            null=block.null is not None and block.null.size > 0,
            center=block.center is not None,
            grouped=term.groups is not None,
            slopes=term.groups is not None and not (term.X.values == 1).all(),
            sparse=sparse.issparse(term.X.values) and not self.marginalize,
            scaled=block.name in self.scaled,
            varying=varying,
            kernel=kernel,
        )

    @property
    def trailing(self) -> list[BlockView]:
        """The blocks whose latent values stand before the fixed coefficients among the program's m columns."""
        return self.blocks[self.regression.leading :] if self.precomputed else []

    @property
    def one_block(self) -> bool:
        """Whether this is the paper's marginal program: one block with an SVD, and nothing else."""
        return len(self.blocks) == self.leads == 1 and self.blocks[0].rotated and not self.regression.fixed.count

    @property
    def leads(self) -> int:
        """1 if the first block is integrated out by rotating the rows, and otherwise 0."""
        return 0 if self.regression.structure else min(self.regression.leading, 1)

    @property
    def noise(self) -> dict[str, Any]:
        structure = self.regression.structure
        correlation = structure.correlation if structure else None
        return {
            "weighted": self.regression.design.root_weight is not None,
            "structured": structure is not None,
            "varying_sd": structure is not None and structure.sigma is not None,
            "correlation": correlation.stan_branch if correlation else "",
            "own_precision": self.calls["sigma"].expression if "sigma" in self.calls else "",
            "serial": None,
            **(correlation.stan_context(structure.priors) if structure and correlation else {}),
        }

    @property
    def alone(self) -> bool:
        """Whether the m columns all belong to one vector of fixed coefficients."""
        shared = self.trailing or any(block.null or block.learned_mean for block in self.blocks)
        return len(self.regression.fixed.places) == 1 and not shared

    @property
    def outputs(self) -> set[str]:
        """Every name under which the program itself may report draws."""
        latent = {f"{block.id}_{part}_" for block in self.blocks for part in ("z", "raw", "scales")}
        return {*self.ids.values(), *(parameter.id for parameter in self.parameters), *latent, "c_", "idle_"}

    @cached_property
    def fixed_priors(self) -> dict[str, tuple[Any, ...]]:
        """Those of each Fixed term and each learned mean, by its name in the posterior."""
        inputs = self.posterior.resolved
        priors: dict[str, tuple[Any, ...]] = {}
        for term, names in zip(inputs.terms, inputs.names, strict=True):
            if not term.scales:
                priors[names.value] = tuple(term.prior)
            elif not isinstance(term.mean, float):
                priors[names.mu] = (term.mean,)
        return priors

    @cached_property
    def fixed(self) -> list[FixedView]:
        fixed = self.regression.fixed
        means = {block.mean for block in self.blocks}
        has_centre = self.posterior.design.fixed.center.any() or bool(self.posterior.design.centers)
        is_centred = has_centre and intercept_is_centred(self.posterior.inputs.terms, fixed.intercept)
        views = []
        for name, place in fixed.places.items():
            is_normal = [isinstance(prior, Normal) for prior in self.fixed_priors[name]]
            normal = "all" if all(is_normal) else "some" if any(is_normal) else ""
            centred = is_centred and not self.precomputed and bool(fixed.intercept[place][is_normal].any())
            views.append(FixedView(self.ids[name], self.ids[name] in means, normal, centred))
        return views

    @property
    def linear_predictor(self) -> str:
        """The sum of the terms, as a Stan expression in the rows and the coefficients."""
        parts = [f"{view.id}_X_ * {view.id}" for view in self.fixed if not view.scalar]
        for block in self.blocks:
            if block.grouped and block.width > 1:
                part = "rows_dot_product({0}_X_, {0}[{0}_level_])"
            elif block.grouped:
                part = "{0}_X_ .* " * block.slopes + "{0}[{0}_level_]"
            elif block.sparse:
                part = "csr_matrix_times_vector(n_, {1}, {0}_values_, {0}_columns_, {0}_starts_, {0})"
            else:
                part = "{0}_X_ * {0}"
            parts.append(part.format(block.id, block.count))
        return " + ".join(parts)

    @cached_property
    def first_step(self) -> tuple[BlockView | None, bool, int]:
        """For the plain marginal program: the group term that goes level by level, if any; whether the terms with
        scales go through the rows' covariance instead; and the size of the largest matrix that is then factored."""
        regression = self.regression
        is_correlated = bool(self.noise["correlation"])
        columns = {view: block.count * block.width for block, view in zip(regression.blocks, self.blocks, strict=True)}
        # Correlated rows must share a level, and the design has found the terms for which they do.
        candidates = self.blocks[: regression.leading] if is_correlated else self.blocks
        independent = [view for view in candidates if view.grouped and not (view.root or view.varying)]
        by_level = max(independent, key=columns.__getitem__, default=None)
        others = sum(count for view, count in columns.items() if view != by_level)
        if self.kernels or (others > regression.n and not is_correlated):
            return None, True, regression.n
        return by_level, False, others + regression.fixed.count + 1

    @cached_property
    def related(self) -> BlockView | None:
        """The block that the full program standardises by its conditional posterior, unless the user chooses a form.

        A template that enters the model may move that posterior anywhere, so it leaves none.
        """
        index = None if self.marginalize or self.changes else related_block(self.posterior)
        return None if index is None else self.blocks[index]

    @property
    def related_axes(self) -> list[tuple[str, int]]:
        """For each learned parameter of that block's term, the expression for it on Stan's axes, and its size."""
        varying = self.related and self.regression.blocks[self.blocks.index(self.related)].varying
        names = [self.ids[parameter.name] for parameter in varying.parameters] if varying else []
        axes = []
        for parameter in self.parameters:
            if parameter.id in names and parameter.bounds:
                lower, upper = parameter.bounds
                axes.append((f"logit(({parameter.id} - {lower}) / ({upper} - {lower}))", parameter.size))
            elif parameter.id in names:
                axes.append((f"log({parameter.id})", parameter.size))
        return axes

    def context(self) -> dict[str, Any]:
        fixed = self.regression.fixed
        leading = self.regression.leading
        by_level, by_row, _ = self.first_step
        return {
            "precomputed": self.precomputed,
            "changes": self.changes,
            "by_level": by_level,
            "by_row": by_row,
            "related": self.related,
            "related_axes": self.related_axes,
            "has_offset": self.posterior.inputs.offset is not None,
            "centred_prior": any(view.centred for view in self.fixed),
            "linear_predictor": self.linear_predictor,
            "marginalize": self.marginalize,
            "draws_coefficients": self.draws_coefficients,
            "numbers": list(self.numbers),
            "scales": self.scales,
            "calls": list(self.calls.values()),
            "definitions": list(dict.fromkeys(call.definition for call in self.calls.values())),
            "own_priors": self.own_priors,
            "parameters": self.parameters,
            "assembled": self.assembled,
            "blocks": self.blocks,
            "lead": self.blocks[0] if self.leads else None,
            "outer": self.blocks[self.leads : leading],
            "trailing": self.trailing,
            "one_block": self.one_block,
            "fixed": self.fixed,
            "dense": bool(fixed.count or self.trailing),
            "alone": self.alone,
            **self.noise,
        }
