"""Values of the scales and correlations, at many nodes at once."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from marginalstan.linalg.arrays import Array, Index, r_factor_of_gram, taken
from marginalstan.precompute.regression import SIGMA, Key, Regression
from marginalstan.spec.priors import Scale


@dataclass(frozen=True, eq=False)
class Scales:
    """Every array has the nodes on its first axis."""

    sigma: Array
    sds: list[Array]
    """For each block, (node, column)."""
    roots: list[Array]
    """For each block, the lower Cholesky factor of its correlation matrix: (node, column, column)."""
    noise: dict[str, Array]
    """The learned parameters that the terms and the residual structure have of their own, as (node, element)."""

    def __len__(self) -> int:
        return len(self.sigma)

    def __getitem__(self, nodes: slice | Index) -> "Scales":
        if not isinstance(nodes, slice):
            nodes = np.arange(len(self))[nodes]  # a mask becomes the numbers of its nodes

        def own(values: Array) -> Array:
            return values[nodes] if isinstance(nodes, slice) else taken(values, nodes)

        noise = {name: values[nodes] for name, values in self.noise.items()}
        return Scales(self.sigma[nodes], list(map(own, self.sds)), list(map(own, self.roots)), noise)

    def scale(self, key: Key) -> Array:
        return self.sigma if key == SIGMA else self.sds[key[0]][:, key[1]]

    @cached_property
    def factors(self) -> list[Array]:
        """Each block's Λ, where a level's effects have covariance sigma² Λ Λᵀ. The nodes run fastest in memory."""
        factors = []
        for sd, root in zip(self.sds, self.roots, strict=True):
            ratios = sd / self.sigma[:, None]
            factors.append(np.multiply(ratios[:, :, None], root, order="F"))  # diag(ratios) root
        return factors

    def rescaled(self, sigma: Array) -> "Scales":
        """The same ratios with another sigma."""
        return Scales(sigma, [sd * (sigma / self.sigma)[:, None] for sd in self.sds], self.roots, self.noise)

    def variables(self, regression: Regression) -> dict[str, Array]:
        """By their names in the posterior, as (node, element)."""
        named = {"sigma": self.sigma[:, None], **self.noise}
        for parameter in regression.own_parameters:
            named |= {name: function(self.noise[parameter.name]) for name, function in parameter.derived.items()}
        for block, sd, root in zip(regression.blocks, self.sds, self.roots, strict=True):
            named[block.sd_name] = sd
            if block.eta:
                correlation = np.einsum("Nak,Nbk->abN", root, root).reshape(-1, len(self))
                correlation[:: block.width + 1] = 1  # the diagonal
                named[block.cor_name] = correlation.T
        return named

    @classmethod
    def from_draws(cls, regression: Regression, draws: Mapping[str, Array], count: int) -> "Scales":
        """The inverse of `variables`. Scales that are known need not be among the draws."""

        def scales(name: str, known: tuple[Scale, ...]) -> Array:
            return draws[name].reshape(count, -1) if name in draws else np.tile(np.array(known, float), (count, 1))

        roots = [
            r_factor_of_gram(draws[block.cor_name].reshape(count, block.width, -1)).mT
            if block.eta
            else np.tile(np.eye(block.width), (count, 1, 1))
            for block in regression.blocks
        ]
        sds = [scales(block.sd_name, block.scales) for block in regression.blocks]
        noise = {one.name: draws[one.name].reshape(count, -1) for one in regression.own_parameters}
        return cls(scales("sigma", (regression.sigma,))[:, 0], sds, roots, noise)
