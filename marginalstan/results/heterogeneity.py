"""What a meta-analysis reports: the spread of the studies' true effects, I², and a new study's true effect."""

import math

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.linalg import orth

from marginalstan.errors import InputError
from marginalstan.inference.result import Result
from marginalstan.inputs import Inputs
from marginalstan.linalg.arrays import Array, safe_inverse
from marginalstan.results import templated
from marginalstan.results.linear_predictor import LinearPredictor, fitted_input
from marginalstan.results.noise import row_noise
from marginalstan.results.prediction import NEW_STUDY_STREAM
from marginalstan.results.shares import prior_variance
from marginalstan.results.summary import interval_table


def known_errors(inputs: Inputs) -> Array:
    if inputs.noise.se is None:
        raise InputError(
            "This is for a meta-analysis, whose rows have known standard errors. Fit with se=, or use variance_shares."
        )
    return inputs.noise.se


def typical_variance(result: Result) -> float:
    """Higgins and Thompson's typical sampling variance, as metafor extends it to moderators: (k - p) / tr P.

    P = W - W X (Xᵀ W X)⁻¹ Xᵀ W, for k rows whose errors have the precision W, and fixed columns X of rank p.
    """
    inputs = result.posterior.inputs
    se = known_errors(inputs)
    k = len(se)
    W = sparse.diags_array(se**-2.0)
    noise = row_noise(inputs.noise, result.draws_of)
    if noise.correlation is not None:
        weights, _ = noise.correlation.weights(noise.parameter.mean(axis=0, keepdims=True))
        W = noise.correlation.pairs.matrix(weights[:, 0], k) / se[:, None] / se
    X = np.hstack([np.zeros((k, 0)), *(term.X.dense() for term in inputs.terms if not term.scales)])
    X = orth(X * safe_inverse(np.linalg.norm(X, axis=0))) if X.size else X
    if X.shape[1] >= k:
        raise InputError("The moderators fit every study exactly, so I2 is not defined. Use fewer.")
    WX = W @ X
    return float((k - X.shape[1]) / (W.diagonal().sum() - np.trace(np.linalg.solve(X.T @ WX, WX.T @ WX))))


def true_effects(result: Result, with_groups: bool) -> Array:
    """Each row's mean as (draw, row), with its study's own effects or from the moderators alone."""
    inputs = result.posterior.inputs
    given = [fitted_input(term) if with_groups or not term.is_group_effect else None for term in inputs.terms]
    predictor = LinearPredictor(inputs, result.draws_of, math.prod(result.shape), given)
    return predictor.mean(slice(None), len(inputs.y)).T + (0 if inputs.offset is None else inputs.offset)


def heterogeneity(result: Result, prob: float) -> pd.DataFrame:
    templated.require_unchanged(result, "Heterogeneity")
    inputs = result.posterior.inputs
    typical = typical_variance(result)
    total = math.prod(result.shape)
    by_term = {
        inputs.names[i].value: prior_variance(result, i, centre=False)
        for i, term in enumerate(inputs.terms)
        if term.is_group_effect
    }
    if not by_term:
        raise InputError("The model gives all studies one true effect. To let them differ, add a term (1 | study).")
    between = np.sum(list(by_term.values()), axis=0)
    average = true_effects(result, with_groups=False).mean(axis=1)
    normals = np.random.default_rng([result.report.seed, NEW_STUDY_STREAM]).standard_normal(total)
    rows = {"tau": np.sqrt(between), "I2": between / (between + typical), "new": average + np.sqrt(between) * normals}
    if len(by_term) > 1:
        rows |= {f"tau[{name}]": np.sqrt(variance) for name, variance in by_term.items()}
        rows |= {f"I2[{name}]": variance / (between + typical) for name, variance in by_term.items()}
    table = interval_table(np.column_stack(list(rows.values())), prob).set_axis(pd.Index(list(rows), name="quantity"))
    table.loc["new", "mean"] = average.mean()  # the new study's own deviation averages exactly 0
    return table
