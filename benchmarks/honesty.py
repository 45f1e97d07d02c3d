"""Over many seeds, a posterior mean should vary by its reported Monte Carlo error, around the right value."""

import numpy as np
from scipy import stats

import marginalstan as ms
from benchmarks.blocks import marker_data, marker_model
from benchmarks.measure import check, show
from benchmarks.published import load
from marginalstan.inference.diagnostics import mcse_mean

CASES = {
    "importance": (60, ["Dyestuff", "Early", "Machines", "Pixel", "Wafer"]),
    "sweep": (30, ["Penicillin", "Pixel"]),
    "kernels": (30, ["Penicillin", "Pixel", "Early"]),
}


def watched(fit):
    """The draws of the scales, correlations and fixed effects, as (chain, draw, value)."""
    draws = [fit._result.draws[name] for name in ["b", *fit.model._posterior.inputs.scale_names]]
    draws = [v[..., *np.tril_indices(v.shape[2], -1)] if v.ndim == 4 else np.atleast_3d(v) for v in draws]
    return np.concatenate(draws, axis=2)


def rows():
    for method, (seeds, names) in CASES.items():
        for name in names:
            model = ms.Model.from_formula(*load(name))
            fits = [model.fit(method=method, seed=seed) for seed in range(seeds)]
            values = [watched(fit) for fit in fits]
            means, errors = np.array([v.mean(axis=(0, 1)) for v in values]), np.array([mcse_mean(v) for v in values])
            ratios = means.std(axis=0, ddof=1) / np.sqrt(np.mean(errors**2, axis=0))
            limit = np.sqrt(stats.chi2.isf(0.001 / len(ratios), seeds - 1) / (seeds - 1))
            stan = watched(model.sample(engine="embedded", draws=5000, adapt_delta=0.9, seed=1))
            gaps = (means.mean(axis=0) - stan.mean(axis=(0, 1))) / np.hypot(
                mcse_mean(stan), errors.mean(axis=0) / seeds**0.5
            )
            check(f"{name}, {method}: honest errors", ratios.max() < limit and np.abs(gaps).max() < 4.5)
            problems = sum(bool(fit.problems) for fit in fits)
            yield (
                name,
                method,
                seeds,
                problems,
                f"{np.median(ratios):.2f}",
                f"{ratios.max():.2f} ({limit:.2f})",
                f"{np.abs(gaps).max():.1f}",
            )


def long_run():
    """A solve's error would show as a bias, which takes many draws to see. The noise is small, where that is worst."""
    model = marker_model(*marker_data(500, 1500, 2, 0.99))
    fit, exact = model.fit(method="kernels", draws=60_000, seed=1), model.integrate(draws=0)
    for name, draws in fit._result.draws.items():
        z = (draws.reshape(*draws.shape[:2], -1) - np.ravel(exact.mean(name))) / np.ravel(exact.sd(name))
        gaps = [np.abs(values.mean(axis=(0, 1))) for values in (z, z**2 - 1)]
        worst = max((gap / mcse_mean(values)).max() for gap, values in zip(gaps, (z, z**2), strict=True))
        yield (
            name,
            f"{gaps[0].max():.3f}",
            f"{gaps[1].max() / 2:.3f}",
            f"{worst:.1f}",
            check(f"{name}: no bias", worst < 5),
        )


def main():
    header = ["data", "method", "seeds", "with problems", "median ratio", "largest (limit)", "largest gap from Stan"]
    show("The spread of a mean over seeds, over its reported error", header, rows())
    header = ["variable", "largest gap in a mean, in sds", "in an sd", "in standard errors", "< 5"]
    show("60,000 draws of the kernels' chain against quadrature", header, long_run())
