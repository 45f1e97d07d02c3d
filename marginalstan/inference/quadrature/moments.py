"""Exact posterior moments: the conditional moments at each node, mixed by the law of total covariance."""

from dataclasses import dataclass

import numpy as np

from marginalstan.inference.quadrature.grid import NodeGrid
from marginalstan.linalg.arrays import Array
from marginalstan.precompute.regression import Regression
from marginalstan.progress import progress_bar
from marginalstan.solvers.mixtures import Effects
from marginalstan.solvers.readout import WideMoments, block_values, coefficients, independent_part, intercept_variance


@dataclass
class RunningMoments:
    """The mean and variance of a mixture of normals whose components arrive in batches.

    If `full`, it keeps the whole covariance matrix. Batches are merged as in a pooled analysis of variance: the sums of
    squares within them add, with one more term for the difference between their means.
    """

    full: bool
    weight: float = 0.0
    mean: Array | float = 0.0
    squares: Array | float = 0.0

    def add(self, effects: Effects) -> None:
        """Add a batch. `columns` is (value, node, column): column 0 is a mean, and the rest a covariance's root."""
        columns = effects.columns
        weight = effects.weight
        batch_weight = weight.sum()
        # Measuring the means from that of the heaviest node avoids cancellation when they are large and alike.
        reference = columns[:, weight.argmax(), 0]
        deviations = columns[:, :, 0] - reference[:, None]
        shift = deviations @ weight / batch_weight
        batch_mean = reference + shift

        # The variance of the conditional means, and then the mean of the conditional variances.
        products = self._products((deviations - shift[:, None])[..., None], weight)
        if self.full and effects.local:
            products += self._products(columns[:, :, 1 : effects.local[0][0].start], weight)
            # A local column stands for a separate standard normal in each level, so it links no two levels.
            for place, level in effects.local:
                level = np.repeat(level, len(columns) // len(level))
                products += self._products(columns[:, :, place], weight) * (level[:, None] == level)
        else:
            products += self._products(columns[:, :, 1:], weight)

        share = batch_weight / (self.weight + batch_weight)
        difference = batch_mean - self.mean
        products += self._products(difference[:, None, None], np.array([self.weight * share]))
        self.squares = self.squares + products
        self.mean = self.mean + share * difference
        self.weight = self.weight + batch_weight

    def _products(self, columns: Array, weight: Array) -> Array:
        if not self.full:
            return np.einsum("igc,igc->ig", columns, columns) @ weight
        root = (columns * np.sqrt(weight)[:, None]).reshape(len(columns), -1)
        return root @ root.T

    def result(self) -> tuple[Array, Array]:
        return np.asarray(self.mean), np.asarray(self.squares / self.weight)


def scale_moments(grid: NodeGrid, full: bool = False) -> dict[str, tuple[Array, Array]]:
    """The mean and the variance or covariance of each scale and correlation."""
    space = grid.density.space
    kept = grid.matters
    point = space.decode(grid.x[kept])
    # At each node sigma has a conditional mean and sd. Every block's sd is a fixed multiple of sigma there.
    means = point.rescaled(grid.values.sigma[kept]).variables(space.regression)
    sds = point.rescaled(grid.values.sigma_sd[kept]).variables(space.regression)
    named = {}
    with_sigma = {"sigma", *(block.sd_name for block in space.regression.blocks)}
    for name, mean in means.items():
        mixture = RunningMoments(full)
        sd = sds[name] * (name in with_sigma)  # a correlation is constant at a node
        mixture.add(Effects(np.stack([mean.T, sd.T], axis=2), grid.weight[kept]))
        named[name] = mixture.result()
    return named


def coefficient_moments(
    grid: NodeGrid, covariance_of: str | None = None
) -> tuple[dict[str, tuple[Array, Array]], dict[str, WideMoments]]:
    """The mean and variance of every coefficient, or the mean and covariance of the variable `covariance_of`.

    An implicit block's coefficients are never formed here. Its moments are those of its latent values, and are returned
    in the second dictionary.
    """
    regression = grid.density.space.regression
    full = covariance_of is not None
    point = grid.density.space.decode(grid.x[grid.matters])
    weight = grid.weight[grid.matters]
    implicit = {block.name for block in regression.blocks if block.is_implicit} - {covariance_of}
    mixtures: dict[str, RunningMoments] = {}
    own: Array | None = None  # the variance of the part of each leading value that is independent of all others
    prior_variances = np.zeros(len(regression.blocks))
    # Sharing work between the tiers of a nest keeps each level's moments, but not those between levels.
    leading_names = [block.name for block in regression.blocks[: regression.leading]]
    share = not (regression.leading > 1 and covariance_of in leading_names)
    with np.errstate(under="ignore"), progress_bar(len(weight), "Moments") as advance:
        for batch in grid.density.batches(point, share, effects=True):
            rule = batch.rule
            w = weight[batch.nodes]
            *leading, rest = batch.conditional.mixture(rule.sigma, rule.share, w)
            for name, effects in _read(regression, leading, rest, implicit).items():
                if covariance_of in (None, name):
                    mixtures.setdefault(name, RunningMoments(full or name in implicit)).add(effects)
            if leading and leading[0].own is not None:
                in_batch = leading[0].own @ leading[0].weight
                own = in_batch if own is None else own + in_batch
            rescale = w * (rule.sigma**2 * rule.share).sum(axis=1) / point.sigma[batch.nodes] ** 2
            prior_variances += [sd[batch.nodes, 0] ** 2 @ rescale for sd in point.sds]
            advance(len(w))
    named = {name: mixture.result() for name, mixture in mixtures.items()}
    if own is not None:
        own = own / weight.sum()
    prior_variances = prior_variances / weight.sum()
    wide = {}
    for i, block in enumerate(regression.blocks):
        if block.name in implicit and block.name in named:
            mean, covariance = named.pop(block.name)
            if own is not None and i < regression.leading:
                covariance[np.diag_indices(block.size)] += own
            wide[block.name] = WideMoments(block, mean, covariance, prior_variances[i])
    _add_independent_parts(regression, named, own, prior_variances, full)
    return named, wide


def _read(regression: Regression, leading: list[Effects], rest: Effects, implicit: set[str]) -> dict[str, Effects]:
    """Turn the solver's latent values into the model's coefficients, by name."""

    def flat(effects: Effects) -> Array:
        return effects.columns.reshape(len(effects.columns), -1)

    def like(effects: Effects, values: Array) -> Effects:
        return Effects(values.reshape(-1, *effects.columns.shape[1:]), effects.weight, None, effects.local)

    # A block whose own noise is kept apart has the same columns as the rest, so the two can be combined.
    together = {i: flat(effects) for i, effects in enumerate(leading) if effects.own is not None}
    named = {
        name: like(rest, values)
        for name, values in coefficients(regression, together, flat(rest), {}, implicit).items()
    }
    for block, effects in zip(regression.blocks, [] if together else leading, strict=False):
        named[block.name] = like(effects, block_values(block, flat(effects)))
    return named


def _add_independent_parts(
    regression: Regression, named: dict[str, tuple[Array, Array]], own: Array | None, prior_variances: Array, full: bool
) -> None:
    """Add, in place, the variance that the mixtures leave out.

    It has two sources: `own`, and the directions of a wide block that the data do not reach, which keep their prior
    variance. Both also reach the intercept if the block's columns were centred.
    """
    for i, block in enumerate(regression.blocks):
        noise = own if i < regression.leading else None
        if noise is None and not block.is_wide:
            continue
        if block.name in named:
            named[block.name][1][...] += independent_part(block, noise, prior_variances[i], None, full)
        if block.center is not None:
            variance = intercept_variance(block, noise, prior_variances[i])
            for name in regression.fixed.places.keys() & named.keys():
                share = regression.fixed.intercept[regression.fixed.places[name]]
                named[name][1][...] += variance * (np.outer(share, share) if full else share**2)
