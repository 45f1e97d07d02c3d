"""Exact posterior moments: the conditional moments at each node, mixed by the law of total covariance."""

from dataclasses import dataclass

import numpy as np

from marginalstan.inference.quadrature.grid import Grid
from marginalstan.linalg.arrays import Array
from marginalstan.precompute.regression import Regression
from marginalstan.progress import progress_bar
from marginalstan.solvers.mixtures import Effects
from marginalstan.solvers.readout import WideMoments, block_values, coefficients, independent_part, intercept_variance


@dataclass
class RunningMoments:
    """A running mean and a running sum of squares, or of products if `full`."""

    full: bool
    weight: float = 0.0
    mean: Array | float = 0.0
    squares: Array | float = 0.0

    def add(self, effects: Effects) -> None:
        columns, weight = effects.columns, effects.weight
        total, first = weight.sum(), columns[:, weight.argmax(), 0]
        away = columns[:, :, 0] - first[:, None]
        shift = away @ weight / total
        mean, share = first + shift, total / (self.weight + total)
        products = self._products((away - shift[:, None])[..., None], weight)
        if self.full and effects.local:
            products += self._products(columns[:, :, 1 : effects.local[0][0].start], weight)
            for place, level in effects.local:
                level = np.repeat(level, len(columns) // len(level))
                products += self._products(columns[:, :, place], weight) * (level[:, None] == level)
        else:
            products += self._products(columns[:, :, 1:], weight)
        products += self._products((mean - self.mean)[:, None, None], np.array([self.weight * share]))
        self.squares, self.mean, self.weight = (
            self.squares + products,
            self.mean + share * (mean - self.mean),
            self.weight + total,
        )

    def _products(self, columns: Array, weight: Array) -> Array:
        if not self.full:
            return np.einsum("igc,igc->ig", columns, columns) @ weight
        root = (columns * np.sqrt(weight)[:, None]).reshape(len(columns), -1)
        return root @ root.T

    def result(self) -> tuple[Array, Array]:
        return np.asarray(self.mean), np.asarray(self.squares / self.weight)


def scale_moments(grid: Grid, full: bool = False) -> dict[str, tuple[Array, Array]]:
    """The mean and the variance or covariance of each scale and correlation."""
    space, kept = grid.density.space, grid.matters
    point, named = space.decode(grid.x[kept]), {}
    means, sds = (
        point.rescaled(v[kept]).variables(space.regression) for v in (grid.values.sigma, grid.values.sigma_sd)
    )
    with_sigma = {"sigma", *(block.sd_name for block in space.regression.blocks)}
    for name, mean in means.items():
        mixture = RunningMoments(full)
        mixture.add(Effects(np.stack([mean.T, sds[name].T * (name in with_sigma)], axis=2), grid.weight[kept]))
        named[name] = mixture.result()
    return named


def coefficient_moments(
    grid: Grid, covariance_of: str | None = None
) -> tuple[dict[str, tuple[Array, Array]], dict[str, WideMoments]]:
    """The mean and variance of every coefficient, or the mean and covariance of one variable. Implicit blocks apart."""
    regression, full = grid.density.space.regression, covariance_of is not None
    point, weight = grid.density.space.decode(grid.x[grid.matters]), grid.weight[grid.matters]
    implicit = {block.name for block in regression.blocks if block.is_implicit} - {covariance_of}
    mixtures: dict[str, RunningMoments] = {}
    own: Array | None = None
    prior_variances = np.zeros(len(regression.blocks))
    # Sharing work between the tiers of a nest keeps each level's moments, but not those between levels.
    share = not (
        full
        and regression.leading > 1
        and covariance_of in [block.name for block in regression.blocks[: regression.leading]]
    )
    with np.errstate(under="ignore"), progress_bar(len(weight), "Moments") as advance:
        for batch in grid.density.batches(point, share, effects=True):
            rule, w = batch.rule, weight[batch.nodes]
            *leading, rest = batch.conditional.mixture(rule.sigma, rule.share, w)
            for name, effects in _read(regression, leading, rest, implicit).items():
                if covariance_of in (None, name):
                    mixtures.setdefault(name, RunningMoments(full or name in implicit)).add(effects)
            if leading and leading[0].own is not None:
                own = leading[0].own @ leading[0].weight + (0.0 if own is None else own)
            rescale = w * (rule.sigma**2 * rule.share).sum(axis=1) / point.sigma[batch.nodes] ** 2
            prior_variances += [sd[batch.nodes, 0] ** 2 @ rescale for sd in point.sds]
            advance(len(w))
    named = {name: mixture.result() for name, mixture in mixtures.items()}
    own, prior_variances = None if own is None else own / weight.sum(), prior_variances / weight.sum()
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
