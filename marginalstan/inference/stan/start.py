"""Where the posterior lies, and the sampler's settings that follow from that. None of it changes the model."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from marginalstan.inference.stan.centre import find_centre, has_spike
from marginalstan.linalg.arrays import Array, r_factor, solve_upper
from marginalstan.posterior import Posterior
from marginalstan.posterior.rivals import Rivals
from marginalstan.precompute.scales import Scales
from marginalstan.solvers.protocol import Solver
from marginalstan.solvers.staged import fixed_factor

CENTRED_SHARE = 0.3
"""A block is centred when its effects, if known, would leave its scale at least this share of its variance.

Given J known effects, a log sd has a variance of about 1 / (2J). If its posterior variance is not much larger, the data
determine the effects well, and the centred form has no funnel. On 40 groups of 5 with shares of 0.09, 0.3, 0.45 and
0.67, the centred form gave 0.01, 0.8, 1.6 and 3.1 times the other's effective draws for each gradient.
"""
WIDE_SD = 0.5
NARROW_SD = 0.15
"""For a posterior sd on Stan's axes: above the first the steps are shortened, and below the second they are lengthened.

Both are cautious choices, which set only the first `adapt_delta`. On one grouping factor with sds from 0.05 to 0.7, 0.7
gave about 1.5 times the effective draws a gradient that 0.8 did, 0.9 gave 0.6 to 1 times, and none diverged.
"""


def related_block(posterior: Posterior) -> int | None:
    """The largest block of related effects that the full program can standardise as conditional.py describes.

    There is only one, because each would have to be standardised given the other.
    """
    regression = posterior.regression
    if regression.structure:
        return None  # the rows' information is then no multiple of 1 / sigma²
    sizes = {}
    for i, block in enumerate(regression.blocks):
        term = regression.design.terms[block.position]
        is_known = term.groups is not None and term.covariance is not None
        is_learned = block.varying is not None and term.has_triangular_stan_root
        if block.width == 1 and (is_known or is_learned):
            sizes[i] = block.count
    return max(sizes, key=sizes.__getitem__, default=None)


@dataclass(frozen=True, eq=False)
class Start:
    """The mode of the scales, and the normal approximation there, on the axes that Stan samples."""

    posterior: Posterior
    solver: Solver
    mode: Array
    covariance: Array
    rivals: Rivals | None

    @classmethod
    def of(cls, posterior: Posterior) -> "Start":
        solver, mode = find_centre(posterior)
        values, vectors = np.linalg.eigh(mode.precision)
        # A flat direction would scatter the starting points without limit, so no sd may exceed 1.
        covariance = (vectors / values.clip(min=1.0)) @ vectors.T
        return cls(posterior, solver, mode.x, covariance, posterior.rivals)

    @cached_property
    def scales(self) -> Scales:
        return self.posterior.space.decode(self.mode[None])

    @cached_property
    def latent(self) -> list[Array]:
        """At the mode, each leading block's latent values and then the other columns' coefficients.

        Column 0 is their mean, and the others are a root of their covariance. A given column of the root multiplies
        the same standard normal in every array, which is how the arrays are correlated.
        """
        _, conditional = next(self.solver.batches(self.scales, effects=True))
        *leading, rest = conditional.mixture(self.scales.sigma[:, None], np.ones((1, 1)), np.ones(1))
        return [*(effects.columns[:, 0] for effects in leading), rest.columns[:-1, 0]]

    @cached_property
    def fixed_axes(self) -> tuple[Array, Array]:
        """An origin and a basis for the fixed coefficients, in which they are near standard normal."""
        regression = self.posterior.regression
        fixed = regression.fixed
        rest = self.latent[-1]
        identity = np.eye(fixed.count)
        basis = identity
        if fixed.count and (regression.structure or related_block(self.posterior) is not None):
            basis = r_factor(rest[-fixed.count :, 1:].T).T
        elif fixed.count:
            rows = fixed_factor(self.posterior.stats, self.scales) / self.scales.sigma[0]
            basis = solve_upper(r_factor(np.vstack([rows, identity[fixed.flat :]]))[None], identity)[0]
        return rest[len(rest) - fixed.count :, 0], basis

    def is_centred(self, block: int) -> bool:
        if has_spike(self.posterior):
            return False  # the data cannot tell the effects from the noise, so centred ones would have a funnel
        axes = self.posterior.space.axes
        count = self.posterior.regression.blocks[block].count
        scales = [i for i, axis in enumerate(axes) if axis.block == block and axis.prior is not None]
        variances = np.diag(self.covariance)[scales]
        return bool((2 * count * variances * CENTRED_SHARE < 1).all())

    def adapt_delta(self, scales_alone: bool) -> float:
        """Stan's target acceptance rate, whose own default is 0.8.

        A well-determined log scale has a nearly normal posterior, which allows long steps. A poorly determined one has
        a skewed posterior, and long steps diverge on its steep side.
        """
        widest = np.sqrt(np.diag(self.covariance).max(initial=0))
        if widest > WIDE_SD:
            return 0.9
        if widest < NARROW_SD and scales_alone:
            return 0.7
        return 0.8

    def dispersed(self, chains: int, rng: np.random.Generator) -> Array:
        """Up to two sds from the mode along each axis, so that R-hat can see the chains disagree."""
        return self.mode + rng.uniform(-2, 2, (chains, len(self.mode))) @ np.linalg.cholesky(self.covariance).T
