"""Where the posterior lies, and the sampler's settings that follow from that. None of it changes the model."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from marginalstan.linalg.arrays import Array, r_factor, solve_upper
from marginalstan.posterior import Posterior
from marginalstan.posterior.rivals import Rivals
from marginalstan.posterior.search import Search, direct_mode
from marginalstan.precompute.scales import Scales
from marginalstan.solvers.staged import fixed_factor

CENTRED_SHARE = 0.3
"""A block is centred when its effects, if known, would leave its scale at least this share of its variance."""


@dataclass(frozen=True, eq=False)
class Start:
    """The mode of the scales, and the normal approximation there, on the axes that Stan samples."""

    posterior: Posterior
    search: Search
    mode: Array
    covariance: Array
    rivals: Rivals | None

    @classmethod
    def of(cls, posterior: Posterior) -> "Start":
        # A structure's solver finds the nodes at which it has lost its digits only on the plain axes.
        search = posterior.quick_search if posterior.regression.structure else posterior.search
        _, mode = direct_mode(search)
        values, vectors = np.linalg.eigh(mode.precision)
        return cls(posterior, search, mode.x, (vectors / values.clip(min=1.0)) @ vectors.T, posterior.rivals)

    @cached_property
    def scales(self) -> Scales:
        return self.posterior.space.decode(self.mode[None])

    @cached_property
    def latent(self) -> list[Array]:
        """At the mode, each leading block's latent values and then the other columns' coefficients.

        Column 0 is their mean, and the others are a root of their covariance. Columns with one index are shared.
        """
        _, conditional = next(self.search.density.solver.batches(self.scales, effects=True))
        *leading, rest = conditional.mixture(self.scales.sigma[:, None], np.ones((1, 1)), np.ones(1))
        return [*(effects.columns[:, 0] for effects in leading), rest.columns[:-1, 0]]

    @cached_property
    def fixed_axes(self) -> tuple[Array, Array]:
        """An origin and a basis for the fixed coefficients, in which they are near standard normal."""
        fixed, rest = self.posterior.regression.fixed, self.latent[-1]
        basis = identity = np.eye(fixed.count)
        if fixed.count and self.posterior.regression.structure:
            basis = r_factor(rest[-fixed.count :, 1:].T).T
        elif fixed.count:
            rows = fixed_factor(self.posterior.stats, self.scales) / self.scales.sigma[0]
            basis = solve_upper(r_factor(np.vstack([rows, identity[fixed.flat :]]))[None], identity)[0]
        return rest[len(rest) - fixed.count :, 0], basis

    def is_centred(self, block: int) -> bool:
        axes, count = self.posterior.space.axes, self.posterior.regression.blocks[block].count
        scales = [i for i, axis in enumerate(axes) if axis.block == block and axis.prior is not None]
        return bool((2 * count * np.diag(self.covariance)[scales] * CENTRED_SHARE < 1).all())

    def adapt_delta(self, scales_alone: bool) -> float:
        """A parameter that is known well is nearly normal, and takes long steps. One that is not has a steep side."""
        widest = np.sqrt(np.diag(self.covariance).max(initial=0))
        return 0.9 if widest > 0.5 else 0.7 if widest < 0.15 and scales_alone else 0.8

    def dispersed(self, chains: int, rng: np.random.Generator) -> Array:
        """Up to two sds from the mode along each axis, so that R-hat can see the chains disagree."""
        return self.mode + rng.uniform(-2, 2, (chains, len(self.mode))) @ np.linalg.cholesky(self.covariance).T
