"""An association scan: each variant as one more flat fixed effect.

Given the scales, let P be the precision of the outcome y with every coefficient integrated out. A further column x
with a flat prior then has a normal coefficient, of mean xᵀPy / xᵀPx and variance 1 / xᵀPx. With Z taking individuals
to rows, x = Z g, so ZᵀPZ and ZᵀPy serve every variant.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from scipy import linalg, sparse

from marginalstan.arguments import one_or_more
from marginalstan.errors import InputError, listing
from marginalstan.genetics.plink import Genotypes
from marginalstan.genetics.relationship import checked_genotypes
from marginalstan.inference.result import Result
from marginalstan.inputs import Inputs
from marginalstan.linalg.arrays import Array, Index, dense, safe_inverse, side_by_side
from marginalstan.linalg.chunks import LARGE_CHUNK_CELLS
from marginalstan.linalg.counts import Counts
from marginalstan.linalg.rows import sweep_columns
from marginalstan.precompute.fixed_columns import intercept_is_centred
from marginalstan.precompute.regression import Regression
from marginalstan.precompute.scales import Scales
from marginalstan.resources import require_memory
from marginalstan.results import templated
from marginalstan.results.fit import Fit, result_of
from marginalstan.results.row_covariance import row_solver
from marginalstan.solvers.row_sets import RowSets
from marginalstan.spec import Term
from marginalstan.spec.levels import Factor, as_factor, positions
from marginalstan.spec.structure import label_order

COLLINEAR = 1e-10
"""A variant that keeps under this share of its information, once the fixed columns are fitted, counts as one of them.

The information is a difference of sums over the individuals, so this leaves six of the 16 digits for rounding."""


def _individuals(term: Term) -> Factor | None:
    if term.groups is not None:
        return term.groups.without_empty_levels()
    return as_factor(term.X.values.index, "The id") if isinstance(term.X.values, Counts) else None


def _genotype_rows(inputs: Inputs, ids: pd.Index, chosen: str | None) -> Index:
    """Where each fitted row's individual stands among the ids."""
    factors = {term.name: factor for term in inputs.terms if (factor := _individuals(term)) is not None}
    if chosen is None:
        names = [t.name for t in inputs.terms if t.groups is not None and t.covariance is not None]
        names = names or [t.name for t in inputs.terms if isinstance(t.X.values, Counts)]
    else:
        names = one_or_more(chosen, "term", factors)
    if not names:
        raise InputError(
            "scan matches individuals by id, but the model has no Grouped term with a covariance and no genotypes "
            "from read_plink. " + (f"Pass term=, one of {listing(factors)}." if factors else "Fit it with one of them.")
        )
    # Other terms with a covariance, such as one for environments, know none of the ids.
    names = [name for name in names if (positions(factors[name].levels, ids) >= 0).any()] or names[:1]
    first, *others = (label_order(factors[n].levels, ids, "genotypes", "individual")[factors[n].codes] for n in names)
    if not all(np.array_equal(first, other) for other in others):
        raise InputError(f"The terms {listing(names)} give the rows different individuals. Choose one with term=.")
    return first


def _typical_scales(result: Result) -> Scales:
    """Each variance and correlation at its posterior mean."""
    regression = result.posterior.regression
    sds = {"sigma", *(block.sd_name for block in regression.blocks)}
    named = {}
    for name in result.posterior.inputs.scale_names:
        mean, sd = result.moments(name)
        named[name] = np.asarray(np.hypot(mean, sd) if name in sds else mean)
    return Scales.from_draws(regression, named, 1)


def _precision(result: Result, individual: Index) -> tuple[Array, Array]:
    """[Z y]ᵀ P [Z y], with y less its prior mean, and the size of the rounding errors in Z's part over EPS."""
    regression = result.posterior.regression
    n = regression.n
    fixed = regression.fixed
    root_weight = regression.design.root_weight
    Z = sparse.csr_array((np.ones(n) if root_weight is None else root_weight, (np.arange(n), individual)))
    y = regression.weighted_y - regression.fixed_columns(weighted=True)[:, fixed.flat :] @ fixed.prior_mean
    R = side_by_side([Z, y[:, None]])

    effects = sum(block.size * block.width for block in regression.blocks)
    factored = min(n, effects)
    # This allows three copies each of the factor, the solved columns and their products. With one kinship, the measured
    # peak was 0.7 of it.
    doubles = 3 * factored**2 + 3 * (factored + R.shape[1]) * R.shape[1]
    require_memory(doubles, f"A scan of {n:,} rows with {effects:,} effects", "Fit fewer individuals or terms.")

    scales = _typical_scales(result)
    by_rows = effects >= n and not regression.design.sparse
    solver = row_solver(result.posterior, regression, scales, by_rows)
    one_set = RowSets(sparse.csr_array(R.T), R.shape[1])
    batches = list(solver.row_products([one_set], scales))
    _, by_stack = batches[0]  # there is one node, and so one batch
    products = by_stack[0]
    variance = scales.sigma[0] ** 2
    P = products.precision[0, 0] / variance
    if by_rows:  # only the fixed columns' part was subtracted, and that leaves most of the diagonal near its old size
        return P, np.maximum(P.diagonal()[:-1], np.median(P.diagonal()[:-1]))
    return P, products.noise[0, 0].diagonal()[:-1] / variance


def _fitted_genotypes(
    genotypes: Any, rows: Index, individual: Index, regression: Regression
) -> tuple[Any, Callable[[int, Any], Array]]:
    """The matrix to pass over, and a function from a chunk of its columns to (variant, fitted individual).

    A missing call takes the fitted individuals' own mean, since any other value makes being missing a predictor.
    """
    if not isinstance(genotypes, Counts) or len(rows) == len(genotypes.store.row_labels):
        return genotypes, lambda _, chunk: np.asarray(dense(chunk), dtype=float)[:, rows]

    # A variant that was fitted as a covariate had its gaps at the whole file's mean, and must keep them there.
    # Otherwise it would differ from that covariate in its gaps alone, and those would be tested.
    fixed = np.column_stack([np.ones(regression.n), regression.fixed_columns(weighted=False)])
    basis = linalg.orth(fixed * safe_inverse(np.linalg.norm(fixed, axis=0)))
    basis_sums = pd.DataFrame(basis).groupby(individual).sum().to_numpy()
    rows_each = np.bincount(individual)
    fitted = genotypes[rows]

    def read(first: int, chunk: Array) -> Array:
        as_in_file = np.asarray(fitted[:, first : first + len(chunk)]).T
        total = as_in_file**2 @ rows_each
        explained = ((as_in_file @ basis_sums) ** 2).sum(axis=1)
        is_covariate = (total - explained <= COLLINEAR * total) & (np.ptp(chunk, axis=1) > 0)
        return np.where(is_covariate[:, None], as_in_file, chunk)

    return fitted.recoded(), read


def scan(fit: Fit, genotypes: Genotypes | pd.DataFrame, *, term: str | None = None) -> pd.DataFrame:
    """Each variant's posterior as one more flat fixed effect in the fitted model.

    The ratios of the variances, and any correlations, stay at the fit's posterior means. If the model learns every
    scale, their common size is learned again with each variant. A missing call is the fitted individuals' mean.

    Parameters
    ----------
    fit : Fit
        From any method. It needs no draws.
    genotypes : Genotypes or pandas.DataFrame
        Individuals by variants, in any order, with every individual that was fitted. A data frame is indexed by id.
    term : str, optional
        The term whose levels are the individuals. By default it is the `Grouped` term with a covariance, or else the
        term that holds genotypes from `read_plink`.

    Returns
    -------
    pandas.DataFrame
        A row for each variant, in order: the columns of `genotypes.variants`, and then `effect` (of one copy of allele
        1), `sd` and `z`. Those three are NaN for a variant whose calls do not vary among the fitted individuals, or
        that repeats fixed columns with flat priors.

    Examples
    --------
    >>> import numpy as np, pandas as pd, marginalstan as ms
    >>> from marginalstan.genetics import kinship, scan
    >>> rng = np.random.default_rng(1)
    >>> counts = pd.DataFrame(rng.binomial(2, 0.4, (100, 300))).rename(index="id{}".format)
    >>> data = pd.DataFrame({"y": 2 * counts[7] + rng.normal(size=100), "id": counts.index})
    >>> fit = ms.Model.from_formula("y ~ (1 | id)", data, covariances={"id": kinship(counts)}).integrate(draws=0)
    >>> int(scan(fit, counts)["z"].idxmax())
    7
    """
    if not isinstance(fit, Fit):
        raise InputError(f"fit must be a Fit, as model.fit() returns, not {type(fit).__name__}.")
    result = result_of(fit)
    templated.require_unchanged(result, "A scan", "Fit without the template.")
    matrix, ids = checked_genotypes(genotypes)
    inputs = result.posterior.inputs
    regression = result.posterior.regression
    rows, individual = np.unique(_genotype_rows(inputs, ids, term), return_inverse=True)
    P, unadjusted = _precision(result, individual)
    # A default prior on the intercept holds at the predictors' means, and so at the variant's too.
    centred = intercept_is_centred(inputs.terms, regression.design.fixed.intercept)
    share = np.bincount(individual) / len(individual) * centred

    values, read = _fitted_genotypes(matrix.values, rows, individual, regression)

    def products(first: int, chunk: Any) -> list[Array]:
        g = read(first, chunk)
        varies = np.ptp(g, axis=1) > 0
        g -= (g @ share)[:, None]
        Pg = g @ P[:-1]
        information = np.einsum("ij,ij->i", Pg[:, :-1], g)
        known = varies & (information > COLLINEAR * (g**2 @ unadjusted))
        return [np.stack([Pg[:, -1], np.where(known, information, np.nan)])]

    score, information = np.hstack(sweep_columns(products, [values], "Scanning", cells=LARGE_CHUNK_CELLS))
    effect = score / information
    variance = 1 / information
    if len(regression.priors) == 1 + sum(block.width for block in regression.blocks):
        # A common factor of the variances has a posterior mean in proportion to yᵀPy / (degrees of freedom - 2).
        # The variant takes one degree of freedom. The floor of 4 keeps the factor below finite.
        freedom = max(regression.n - regression.fixed.count, 4)
        variance *= np.maximum(1 - score * effect / P[-1, -1], COLLINEAR) * (freedom - 2) / (freedom - 3)
    variants = genotypes.variants if isinstance(genotypes, Genotypes) else pd.DataFrame({"id": matrix.labels})
    return variants.assign(effect=effect, sd=np.sqrt(variance), z=effect / np.sqrt(variance))
