"""Four groups of coefficients whose scales share a learned hyperprior, fitted by marginal and by full MCMC."""

from pathlib import Path

import numpy as np

import marginalstan as ms

TEMPLATE = Path(__file__).with_name("shared_hyperprior.stan.jinja")
EXTRA_DATA = {"spread": 0.5}


def build_model():
    rng = np.random.default_rng(1)
    sizes = {"genes": 20, "diet": 10, "habits": 6, "region": 3}
    blocks = {name: rng.normal(size=(120, k)) for name, k in sizes.items()}
    y = rng.normal(size=120) + sum(X @ rng.normal(0, rng.lognormal(-0.5, 0.5), X.shape[1]) for X in blocks.values())
    return ms.Model(y, [ms.Pooled(name, X) for name, X in blocks.items()])


if __name__ == "__main__":
    model = build_model()
    print(model.sample(template=TEMPLATE, extra_data=EXTRA_DATA, seed=1))
    print(ms.compare(model, template=TEMPLATE, extra_data=EXTRA_DATA, seed=1).to_string())
