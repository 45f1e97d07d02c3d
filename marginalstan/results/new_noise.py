"""The noise of new rows under a residual structure. Those that continue a fitted series depend on its residuals."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from marginalstan.errors import InputError, listing
from marginalstan.inputs import Inputs
from marginalstan.linalg.arrays import Array, Index
from marginalstan.resources import require_memory
from marginalstan.results.linear_predictor import LinearPredictor, fitted_input
from marginalstan.results.noise import Draws, RowNoise, row_noise
from marginalstan.spec import Sigma
from marginalstan.spec.levels import Factor, positions
from marginalstan.spec.precision import Structure
from marginalstan.spec.residuals import Correlation, Residual


def _sd_columns(fitted: Sigma, given: Sigma | None, correlation: Correlation | None) -> Sigma:
    """The new rows' columns of the log sd, in the fitted order: those that the visits imply, then the user's."""
    labels = fitted.X.labels[fitted.implied :]
    parts = []
    if fitted.implied and correlation is not None:
        parts.append(np.eye(fitted.implied + 1)[correlation.position, 1:])
    if given is not None:
        by_label = given.X.columns is not None and fitted.X.columns is not None
        where = positions(labels, given.X.labels) if by_label else np.arange(given.X.shape[1])
        if len(where) != len(labels) or (where < 0).any():
            raise InputError(f"The new Sigma must have the columns {listing(labels)}, not {listing(given.X.labels)}.")
        parts.append(given.X.values[:, where])
    return Sigma(np.hstack(parts))


def new_structure(fitted: Structure, given: Sequence[Residual], n: int) -> Structure | None:
    """The residual structure of n new rows. A known covariance says nothing of them, so they are independent."""
    parts = {type(part): part for part in given}
    needed: list[type[Residual]] = []
    if fitted.sigma and fitted.sigma.implied < fitted.sigma.X.shape[1]:
        needed.append(Sigma)
    if fitted.correlation and not fitted.correlation.is_known:
        needed.append(type(fitted.correlation))
    if len(given) != len(needed) or set(parts) != set(needed) or any(part.n != n for part in given):
        wanted = ", ".join(f"{kind.__name__}(...)" for kind in needed)
        raise InputError(
            f"The noise of new rows needs their residual structure. Add 'residuals': [{wanted}] to new_data, with "
            f"{n} rows as the terms have, or set noise=False."
        )
    own = next((part for part in given if isinstance(part, Correlation)), None)
    correlation = fitted.correlation.matched(own) if fitted.correlation and own else None
    stated = next((part for part in given if isinstance(part, Sigma)), None)
    if not needed:
        return None
    sigma = _sd_columns(fitted.sigma, stated, correlation) if fitted.sigma else None
    return Structure.of(sigma, correlation)


def _residuals(model: Inputs, draws: Draws, total: int, rows: Index) -> Array:
    """The residuals of some fitted rows, in units of their sds, as (row, draw)."""
    # The measured peak was 3.4 such arrays.
    require_memory(
        6 * len(rows) * total, f"The residuals of {len(rows):,} fitted rows", "Predict fewer rows at a time."
    )
    predictor = LinearPredictor(model, draws, total, [fitted_input(term) for term in model.terms])
    left = model.target[rows, None] - predictor.mean(rows, len(rows))
    return left / row_noise(model.noise, draws).sd(rows)


@dataclass(frozen=True, eq=False)
class Sequel:
    """The new rows that lie in a fitted group, at a time or visit that it lacked."""

    noise: RowNoise
    """The noise of all the new rows."""
    rows: Index
    own: Correlation
    """The correlation of `rows`, with the fitted groups' codes."""
    past: Correlation
    """The correlation of the fitted rows which bear on them."""
    residuals: Array

    def _given(self, residuals: Array) -> tuple[Array, Array]:
        value = self.noise.parameters(np.arange(residuals.shape[1]))
        return self.past.given(residuals, self.own.position, self.own.groups.codes, value)

    def moments(self, n: int) -> tuple[Array, Array]:
        """The mean and variance of each of the n new rows' noise, in units of its sd, as (row, draw)."""
        mean = np.zeros((n, self.residuals.shape[1]))
        variance = np.ones((n, self.residuals.shape[1]))
        mean[self.rows], variance[self.rows] = self._given(self.residuals)
        return mean, variance

    def draw(self, rng: np.random.Generator) -> Array:
        """Draw these rows' noise given the fitted residuals, by conditioning by kriging.

        We draw the fitted and the new rows together, without conditioning. Then we add to the new rows their regression
        on the difference between the fitted rows' residuals and what was drawn for them.
        """
        past = self.past
        own = self.own
        value = self.noise.parameters(np.arange(self.residuals.shape[1]))
        groups = Factor(np.append(past.groups.codes, own.groups.codes), past.groups.levels)
        joint = past.like(np.concatenate([past.position, own.position]), groups).draw(rng, value)
        correction, _ = self._given(self.residuals - joint[: past.n])
        return self.noise.sd(self.rows) * (joint[past.n :] + correction)


def sequel(model: Inputs, draws: Draws, total: int, noise: RowNoise) -> Sequel | None:
    """The new rows that continue a fitted group, or None if there are none."""
    fitted = model.noise.structure.correlation if model.noise.structure else None
    new = noise.correlation
    if fitted is None or new is None:
        return None
    codes = positions(new.groups.levels, fitted.groups.levels)[new.groups.codes]
    past, repeats = fitted.neighbours(new.position, codes)
    if not len(rows := np.flatnonzero((codes >= 0) & ~repeats)):
        return None
    own = fitted.like(new.position[rows], Factor(codes[rows], fitted.groups.levels))
    return Sequel(noise, rows, own, fitted.take(past), _residuals(model, draws, total, past))
