"""Whether each stratum of the residual sd has any spread. If the model fits one exactly, its sd collapses to 0."""

import numpy as np

from marginalstan.errors import InputError, listing
from marginalstan.linalg.arrays import Array, Index, dense, safe_inverse
from marginalstan.linalg.columns import Columns
from marginalstan.linalg.nesting import Grouping, factor_nest
from marginalstan.precompute.components import part_at
from marginalstan.precompute.estimability import COLLINEAR, involved, null_space
from marginalstan.precompute.regression import SIGMA, Regression
from marginalstan.precompute.rounding import OUTCOME_ROUNDING
from marginalstan.spec.levels import Factor, spelling

NO_SPREAD = 1e-11
"""Residuals under this share of the outcome's spread are rounding, perhaps of larger numbers that were subtracted.

It is 45,000 EPS, so it covers a change score whose two measurements were up to that many times its spread.
"""
SPARE_ROWS = 8
"""The first check takes this many rows more than the columns could fit. If those have a spread, so has their stratum.

Otherwise all its rows are checked, so this affects only speed.
In `benchmarks.constants`, halving or doubling it changed no result.
"""


def _unpenalised(regression: Regression, rows: Index) -> Array:
    parts = [part_at(part, rows) for part in regression.design.fixed.parts]
    return dense(Columns(parts, len(rows)).whole())


def _least_squares(X: Array, y: Array) -> tuple[float, int]:
    """The length of the residuals, and the rank of X. Its columns must have a size of about 1."""
    U, values, _ = np.linalg.svd(X, full_matrices=False)
    U = U[:, values > COLLINEAR]
    return float(np.linalg.norm(y - U @ (U.T @ y))), U.shape[1]


def _residuals(regression: Regression, rows: Index, grouping: Grouping | None) -> tuple[float, int]:
    """The length of these rows' least squares residuals, and their degrees of freedom.

    The fit is on the unpenalised columns, and on one group term's effects if its grouping is given.
    """
    y = regression.y[rows]
    freedom = len(rows)
    X = _unpenalised(regression, rows)
    X = X * safe_inverse(np.linalg.norm(X, axis=0))
    if grouping is not None:
        levels, codes = np.unique(grouping.codes[rows], return_inverse=True)
        orthonormal, R, _ = factor_nest([Grouping(codes, len(levels), grouping.X[rows])])
        Q = orthonormal.spread()
        X = X - Q @ (Q.T @ X)
        y = y - Q @ (Q.T @ y)
        freedom -= int(np.count_nonzero(R.diagonal()))
    length, rank = _least_squares(X, y)
    return length, freedom - rank


def _fits_exactly(regression: Regression, rows: Index, grouping: Grouping | None, rounding: float) -> bool:
    """Whether the rows have no residuals although they have residual degrees of freedom."""
    enough = regression.fixed.count + SPARE_ROWS
    if grouping is not None:
        codes = grouping.codes[rows]
        width = grouping.X.shape[1]
        # A level with no more rows than effects is always fitted exactly, so only the others count.
        is_replicated = np.bincount(codes)[codes] > width
        rows = rows[is_replicated][np.argsort(codes[is_replicated], kind="stable")]
        enough *= width + 1
    if not len(rows):
        return False
    for some in (rows[:enough], rows):
        length, freedom = _residuals(regression, some, grouping)
        if length > rounding * np.sqrt(len(some)):
            return False
    return freedom > 0


def _check_visits(regression: Regression, groups: Factor, visit: Factor, arm: Index, rounding: float) -> None:
    """Refuse a visit that has no spread given the others. Their correlation matrix would collapse.

    `arm` has the rows that share one such matrix.
    """
    row_at = np.full((len(groups.levels), len(visit.levels)), -1)
    row_at[groups.codes[arm], visit.codes[arm]] = arm
    complete = regression.y[row_at[(row_at >= 0).all(axis=1)]]
    if len(complete) <= complete.shape[1]:
        return
    # The groups that have every visit suggest the combinations. All groups that have a combination's visits test it.
    null = null_space(complete - complete.mean(axis=0))
    for scaled, weights in zip(null.basis.T, null.coefficients.T, strict=True):
        used = involved(scaled[:, None])
        rows = row_at[(row_at[:, used] >= 0).all(axis=1)][:, used]
        weights = weights[used] / np.abs(weights[used]).max()
        X = _unpenalised(regression, rows.T.ravel())
        X = (X * safe_inverse(np.linalg.norm(X, axis=0))).reshape(len(used), len(rows), X.shape[1])
        length, rank = _least_squares(np.tensordot(weights, X, 1), regression.y[rows] @ weights)
        if length <= rounding * np.sqrt(rows.size) and len(rows) > rank + 1:
            raise InputError(
                f"The outcome has no spread at one of the visits {listing(map(spelling, visit.levels[used]))}, "
                "given the others, so their correlations collapse. Drop a visit that is a copy or a total of others, "
                "and do not centre the outcome within each group."
            )


def check_spread(regression: Regression, target: Array) -> None:
    """Refuse rows that have a residual sd of their own and no residuals. `target` is the outcome before centring."""
    if regression.structure is None or (sigma := regression.structure.sigma) is None:
        return
    rounding = float(OUTCOME_ROUNDING * np.abs(target).max() + NO_SPREAD * regression.y.std())
    for rows in sigma.free_strata(learns_sigma=SIGMA in regression.priors):
        for grouping in (None, *regression.design.groupings.values()):
            if _fits_exactly(regression, rows, grouping, rounding):
                raise InputError(
                    f"The outcome has no spread in the {len(rows):,} rows where {sigma.description(rows)}: the model "
                    "fits them exactly, so their residual sd collapses to 0. Drop these rows, as one does the baseline "
                    "of a change score, or merge their level with another."
                )
    correlation = regression.structure.correlation
    if correlation is not None and correlation.visit is not None:
        arms = np.zeros(regression.n) if correlation.by is None else correlation.by.codes
        for arm in np.unique(arms):
            _check_visits(regression, correlation.groups, correlation.visit, np.flatnonzero(arms == arm), rounding)
