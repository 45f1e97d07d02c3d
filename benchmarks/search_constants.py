"""What the constants of the search for modes do to its work, and to the modes that it finds.

The search has no random numbers but fixed ones, and nothing here is timed, so the counts repeat on a busy machine.
`benchmarks.constants` runs this study.
"""

from dataclasses import dataclass
from unittest.mock import patch

import numpy as np
import pandas as pd
from scipy.special import softmax

import marginalstan as ms
from benchmarks import misfits
from marginalstan.posterior.density import Density

MODULES = ("posterior.newton", "posterior.search", "posterior.starts", "posterior.rivals")
HEADER = ["constant", "change", "calls", "nodes", "lose a mode", "gain a mode", "warning changed"]
MATTERS = 0.02
"""A mode counts here if it has this share of the mass, by Laplace's approximation."""


def many_factors(rng):
    """Enough axes for the scouts to take quasi-Newton steps."""
    return misfits.confounded_slopes(rng, factors=6)


def many_slopes(rng):
    """A covariance with 15 or 21 axes, which lie on either side of the limit for Newton's own steps."""
    slopes = [f"x{j}" for j in range(rng.integers(4, 6))]
    group = np.arange(240) % 20
    X = rng.normal(size=(len(group), len(slopes)))
    effects = rng.normal(size=(20, 2)) @ rng.normal(size=(2, len(slopes)))
    frame = pd.DataFrame(X, columns=slopes).assign(g=group)
    frame["y"] = (X * effects[group]).sum(axis=1) + rng.normal(size=len(group))
    return f"y ~ 1 + (1 + {' + '.join(slopes)} | g)", frame, {}


def posteriors():
    """Of 95 models: eight from each generator of `misfits`, and seven with terms' parameters or many axes."""
    models = [misfits.misfit(seed)[1] for seed in range(88)]
    for generator, count in {misfits.two_lengths: 2, misfits.striped_field: 1, many_factors: 1, many_slopes: 3}.items():
        for seed in range(count):
            formula, frame, options = generator(np.random.default_rng(seed))
            models.append(ms.Model.from_formula(formula, frame, **options))
    return [model._posterior for model in models]


@dataclass
class Found:
    calls: int
    nodes: int
    modes: list
    warns: bool

    def has_mode_missed_by(self, other):
        """Whether a mode that counts here lies over one sd from all of the other's."""
        shares = softmax([mode.log_mass for mode in self.modes])
        for mode, share in zip(self.modes, shares, strict=True):
            offsets = [one.x - mode.x for one in other.modes if len(one.x) == len(mode.x)]
            if share >= MATTERS and all(offset @ mode.precision @ offset > 1 for offset in offsets):
                return True
        return False


def searched(posterior, ratios):
    sizes = []
    evaluate = Density.__call__

    def counted(density, x):
        sizes.append(len(x))
        return evaluate(density, x)

    posterior.forget_search()
    with patch.object(Density, "__call__", counted):
        modes = (posterior.ratio_search if ratios else posterior.quick_search).modes
    return Found(len(sizes), sum(sizes), modes, posterior.rivals is not None)


def all_searched(posteriors):
    """The searches take turns between the plain axes and the ratios to sigma, since fits use both."""
    return [searched(posterior, ratios=i % 2 == 0) for i, posterior in enumerate(posteriors)]


def compared(usual, changed):
    """The cells of a row: the ratios of all the calls and nodes, and then three counts of models."""
    pairs = list(zip(usual, changed, strict=True))
    calls = sum(one.calls for one in changed) / sum(one.calls for one in usual)
    nodes = sum(one.nodes for one in changed) / sum(one.nodes for one in usual)
    lose = sum(before.has_mode_missed_by(after) for before, after in pairs)
    gain = sum(after.has_mode_missed_by(before) for before, after in pairs)
    warnings = sum(before.warns != after.warns for before, after in pairs)
    return f"{calls:.2f}", f"{nodes:.2f}", lose, gain, warnings
