"""Normal draws in single precision."""

import numpy as np
from chance import CHANCE, assert_near, assert_standard_normal
from scipy import stats

from marginalstan.linalg.normals import standard_normals


def test_the_quick_normals_are_standard_and_independent():
    z = standard_normals(np.random.default_rng(0), (2, 200_001)).astype(float)
    assert_standard_normal(z)
    for other in (z[1], z[1] ** 2 - 1):
        for product in (z[0] * other, (z[0] ** 2 - 1) * other):
            assert_near(product.mean(), 0, stats.sem(product))
    assert stats.binomtest(int((np.abs(z) > 3.5).sum()), z.size, 2 * stats.norm.sf(3.5)).pvalue > CHANCE
