"""What the templates are told of a model: its structure and its identifiers, but no size and no number."""

import math
from dataclasses import dataclass, replace
from types import SimpleNamespace
from typing import Any

from scipy import sparse

from marginalstan.inference.stan.calls import StanCall
from marginalstan.inference.stan.names import identifiers
from marginalstan.posterior import Posterior
from marginalstan.precompute.regression import NOISE, SIGMA, Block, Key
from marginalstan.spec.parameters import Bounded, Declared, Stated, fixed_values
from marginalstan.spec.precision import Structure
from marginalstan.spec.priors import LKJ, Scale, ScalePrior, Uniform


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


class Layout:
    """One program's Stan names. `parameters` is in the order of the axes of `Posterior.space`."""

    def __init__(self, posterior: Posterior, marginalize: bool, draws_coefficients: bool = True) -> None:
        self.posterior = posterior
        self.marginalize = marginalize
        self.draws_coefficients = draws_coefficients
        regression = posterior.regression
        self.regression = regression
        sd_names = (block.sd_name for block in regression.blocks)
        of_noise = regression.structure.declared if regression.structure else ()
        of_terms = (own for names in posterior.inputs.names for own in names.own.values())
        self.ids = identifiers(dict.fromkeys(["sigma", *of_noise, *posterior.inputs.variables, *sd_names, *of_terms]))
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
                self.calls[block.name] = StanCall(term.stan_root(), self.ids[block.name], arguments)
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
        rotated = self.marginalize and block.rotation is not None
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
            sparse=sparse.issparse(term.X.values),
            varying=self.calls[block.name].expression if block.varying else "",
        )

    @property
    def trailing(self) -> list[BlockView]:
        """The blocks whose latent values stand before the fixed coefficients among the program's m columns."""
        return self.blocks[self.regression.leading :] if self.marginalize else []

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
        latent = {f"{block.id}_{part}_" for block in self.blocks for part in ("z", "raw")}
        return {*self.ids.values(), *(parameter.id for parameter in self.parameters), *latent, "c_", "idle_"}

    def context(self) -> dict[str, Any]:
        fixed = self.regression.fixed
        leading = self.regression.leading
        means = {block.mean for block in self.blocks}
        variables = [SimpleNamespace(id=self.ids[name], scalar=self.ids[name] in means) for name in fixed.places]
        return {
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
            "fixed": variables,
            "dense": bool(fixed.count or self.trailing),
            "alone": self.alone,
            **self.noise,
        }
