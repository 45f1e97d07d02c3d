"""How often a fit is wrong with nothing in its `problems`, on data that the model fits badly."""

import warnings
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import numpy as np

import marginalstan as ms
from benchmarks.measure import check, show
from benchmarks.misfits import misfit
from benchmarks.tempering import reference
from marginalstan.resources import one_blas_thread

MODELS = {"auto": 2200, "quadrature": 110, "sweep": 110, "kernels": 110, "marginal": 110}
PARTICLES = (1500, 12_000, 50_000)
"""The reference is noisy too. So a fit that disagrees with it is held to a larger one."""
LEVELS = np.array([0.1, 0.5, 0.9])
SHARE, MEAN, SD = 0.1, 0.25, 1.25
"""A fit is wrong if the share of draws below one of those quantiles is off by SHARE, which is six errors at an
ESS of 1,000, or if a fixed coefficient's mean is off by MEAN sds, or its sd by the factor SD.
"""


def is_wrong(fit, right):
    """Over every variable, the group effects among them."""
    for name, draws in fit._result.draws.items():
        draws, other = draws.reshape(-1, right[name].shape[1]), right[name]
        varies = np.ptp(other, axis=0) > 1e-12
        draws, other = draws[:, varies], other[:, varies]
        below = (draws[:, None] < np.quantile(other, LEVELS, axis=0)).mean(axis=0)
        if np.abs(below - LEVELS[:, None]).max(initial=0) > SHARE:
            return name
        if name == "b":
            gap = np.abs(draws.mean(axis=0) - other.mean(axis=0)) / other.std(axis=0)
            if gap.max() > MEAN or np.abs(np.log(draws.std(axis=0) / other.std(axis=0))).max() > np.log(SD):
                return name
    return None


def outcome(seed, methods):
    """For each method: "right" or "wrong", and whether it reported a problem. Or that it refused."""
    found, references = {}, []
    with warnings.catch_warnings(), np.errstate(all="ignore"), one_blas_thread():
        warnings.simplefilter("ignore")
        for method in methods:
            model = misfit(seed)[1]
            try:
                fit = model.fit(method=method, seed=seed, progress=False)
            except ms.InputError:
                found[method] = "refused"
                continue
            for size, particles in enumerate(PARTICLES[: 2 if fit.problems else 3]):
                if size == len(references):
                    references.append(reference(model, particles, np.random.default_rng(seed)))
                if not (wrong := is_wrong(fit, references[size])):
                    break
            found[method] = ("wrong" if wrong else "right") + (", with a problem" if fit.problems else "")
    return found


def _outcome_of_those_due(models, seed):
    return outcome(seed, [method for method, count in models.items() if seed < count])


def main():
    with ProcessPoolExecutor(2) as pool:
        outcomes = list(pool.map(partial(_outcome_of_those_due, MODELS), range(max(MODELS.values()))))
    kinds, rows = ["refused", "right", "right, with a problem", "wrong, with a problem", "wrong"], []
    for method, count in MODELS.items():
        tally = Counter(found[method] for found in outcomes[:count])
        silent = [seed for seed, found in enumerate(outcomes[:count]) if found[method] == "wrong"]
        rows.append([method, count, *(tally[kind] for kind in kinds), check(f"{method}: seeds {silent}", not silent)])
    show("Models that fit their data badly", ["method", "models", *kinds[:-1], "silently wrong", "none"], rows)
