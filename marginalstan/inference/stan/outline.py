"""What the templates are told of a model: its structure and its identifiers, but no size and no number."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from marginalstan.inference.stan.names import identifiers
from marginalstan.posterior import Posterior
from marginalstan.precompute.regression import Block
from marginalstan.precompute.statistics import Nest
from marginalstan.spec import Grouped, Term
from marginalstan.spec.priors import Scale, ScalePrior, Uniform


@dataclass(frozen=True)
class ScaleView:
    id: str
    index: int
    """Its place in `free_`, from 1, or 0 if it is known."""
    bounded: bool
    statement: str
    numbers: Any


@dataclass(frozen=True)
class BlockView:
    id: str
    sd: str
    cor: str
    width: int
    count: str
    root: bool
    rotated: bool
    mean: str
    learned_mean: bool
    null: bool
    center: bool
    grouped: bool
    slopes: bool
    sparse: bool


class _Numbers:
    """Attributes only, because Jinja would find a dictionary's own methods first."""

    def __init__(self, names: dict[str, str]) -> None:
        self.__dict__.update(names)


class Outline:
    def __init__(self, posterior: Posterior) -> None:
        self.record, variables = posterior.stats, posterior.inputs.variables
        self.terms = [posterior.resolved.terms[block.position] for block in self.record.blocks]
        self.ids = identifiers(dict.fromkeys(["sigma", *variables, *(block.sd_name for block in self.record.blocks)]))
        self.numbers: dict[str, float] = {}
        self.scales: list[ScaleView] = []
        self.scale_variables: list[dict[str, Any]] = []
        for block in self.record.blocks:
            self._add_scales(self.ids[block.sd_name], block.scales)
            if block.eta:
                self.numbers[f"{self.ids[block.name]}_eta_"] = block.eta
        self._add_scales("sigma", (self.record.sigma,))
        self.means = {at.start: name for name, at in self.record.fixed.places.items()}
        self.blocks = [self._block(block, term) for block, term in zip(self.record.blocks, self.terms, strict=True)]

    def _add_scales(self, variable: str, scales: tuple[Scale, ...]) -> None:
        if len(scales) == 1 and isinstance(scales[0], float):
            self.numbers[variable] = scales[0]
            return
        views = []
        for column, scale in enumerate(scales, 1):
            name, suffix = (f"{variable}[{column}]", str(column)) if len(scales) > 1 else (variable, "")
            values = scale.numbers() if isinstance(scale, ScalePrior) else {"value": scale}
            names = {field: f"{variable}_{field}{suffix}_" for field in values}
            self.numbers |= {names[field]: value for field, value in values.items()}
            index, statement = 0, ""
            if isinstance(scale, ScalePrior):
                index = len(self.scales) + 1
                statement = f"{name} ~ {scale.stan.format(**names)};" if scale.stan else f"// {name} has a flat prior"
            views.append(ScaleView(name, index, isinstance(scale, Uniform), statement, _Numbers(names)))
            self.scales += views[-1:] if index else []
        self.scale_variables.append({"id": variable, "scales": views})

    def _block(self, block: Block, term: Term) -> BlockView:
        name, grouped = self.ids[block.name], isinstance(term, Grouped)
        known_mean = f"{name}_mean_" if block.mean else ""
        return BlockView(
            id=name,
            sd=self.ids[block.sd_name],
            cor=self.ids[block.cor_name] if block.eta else "",
            width=block.width,
            count=f"{name}_size_" if block.root is None and grouped else f"{name}_count_",
            root=block.root is not None,
            rotated=block.rotation is not None,
            mean=known_mean if block.mean_at is None else self.ids[self.means[block.mean_at]],
            learned_mean=block.mean_at is not None,
            null=block.null is not None and block.null.size > 0,
            center=block.center is not None,
            grouped=grouped,
            slopes=grouped and not (term.X.values == 1).all(),
            sparse=sparse.issparse(term.X.values),
        )

    def _tiers(self) -> list[dict[str, Any]]:
        tiers, step = [], 1
        for tier, block in zip(
            self.record.lead.tiers if isinstance(self.record.lead, Nest) else (), self.blocks, strict=False
        ):
            places = [str(column + 1) for column in tier.columns]
            run = f"{places[0]}:{places[-1]}" if (np.diff(tier.columns) == 1).all() else "{" + ", ".join(places) + "}"
            columns = places[0] if block.width == 1 else run
            tiers.append({"block": block, "columns": columns, "steps": list(range(step, step + block.width))})
            step += block.width
        return tiers

    def context(self, marginalize: bool, draws_coefficients: bool) -> dict[str, Any]:
        record, learned = self.record, {block.mean for block in self.blocks}
        variables = [{"id": self.ids[name], "scalar": self.ids[name] in learned} for name in record.fixed.places]
        return {
            "marginalize": marginalize,
            "draws_coefficients": draws_coefficients,
            "numbers": list(self.numbers),
            "free": len(self.scales),
            "scales": self.scales,
            "scale_variables": self.scale_variables,
            "blocks": self.blocks,
            "leading": record.leading,
            "middle": self.blocks[record.leading :],
            "fixed": {"variables": variables} if record.fixed.count else None,
            "dense": record.columns > 1,
            "tiers": self._tiers(),
            "shared": len(record.lead.rows) if isinstance(record.lead, Nest) else 1,
            "weighted": self.record.design.root_weight is not None,
        }
