"""Changes of axes that straighten a posterior."""

import numpy as np
import pytest
from common import waves

import marginalstan as ms
from marginalstan.posterior.chord import Chord
from marginalstan.posterior.shear import EffectShear, LinearShear


def shears():
    posterior = ms.Model.from_formula("y ~ x + (1 + x | g)", waves(200, 2))._posterior
    mode = posterior.quick_search.modes[0]
    yield Chord.through(posterior.space, mode), mode.x
    yield EffectShear(slice(1, 7), np.array([[1, 0, 0], [-3, 1, 0], [0.5, 2, 1]])), np.linspace(-1, 1, 8)
    yield LinearShear(-1, np.array([2.0, -1, 0])), np.ones(3)


def test_each_change_of_axes_has_its_inverse_and_its_jacobian():
    for shear, x in shears():
        moved, log_jacobian = shear.apply(x[None], back=True)
        steps = 1e-6 * np.eye(len(x))
        slopes = (shear.apply(x + steps, back=True)[0] - shear.apply(x - steps, back=True)[0]) / 2e-6
        assert log_jacobian[0] == pytest.approx(np.linalg.slogdet(slopes)[1], abs=1e-5)
        again, inverse = shear.apply(moved)
        np.testing.assert_allclose([*again[0], inverse[0]], [*x, -log_jacobian[0]], atol=1e-8)
