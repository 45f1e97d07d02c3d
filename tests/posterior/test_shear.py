"""Every change of variables follows the `Axes` protocol."""

import numpy as np
import pytest
from common import waves

import marginalstan as ms
from marginalstan.inference.kernels.axes import SignedAxes
from marginalstan.inference.quadrature.grid import Stretch
from marginalstan.posterior.chord import Chord
from marginalstan.posterior.shear import EffectShear, LinearShear


def two_waves():
    return ms.Model.from_formula("y ~ x + (1 + x | g)", waves(200, 2))._posterior


def chord():
    posterior = two_waves()
    mode = posterior.quick_search.modes[0]
    return Chord.through(posterior.space, mode), mode.x


def effect_shear():
    return EffectShear(slice(1, 7), np.array([[1, 0, 0], [-3, 1, 0], [0.5, 2, 1]])), np.linspace(-1, 1, 8)


def linear_shear():
    return LinearShear(-1, np.array([2.0, -1, 0])), np.ones(3)


def signed_axes():
    axes = SignedAxes(two_waves().space, None)
    assert 0 < axes.signed.sum() < 4
    axes.powers = np.array([0.5, 1, 0.3, 0.8])  # as for priors that pile up at 0
    return axes, np.array([-1, 0.5, 0.3, 1])


def stretch():
    bulk = np.array([[4.0, 5], [4, 4]])
    extra = np.array([[30.0, 0], [2, 9]])
    return Stretch(np.array([1.0, -1]), np.array([0.5, 0.2]), bulk, extra, 1.2), np.array([-20, 1.5])


@pytest.mark.parametrize("case", [chord, effect_shear, linear_shear, signed_axes, stretch])
def test_each_change_of_axes_has_its_inverse_and_its_jacobian(case):
    axes, x = case()
    moved, log_jacobian = axes.from_plain(x[None])
    steps = 1e-6 * np.eye(len(x))
    slopes = (axes.from_plain(x + steps)[0] - axes.from_plain(x - steps)[0]) / 2e-6
    assert log_jacobian[0] == pytest.approx(np.linalg.slogdet(slopes)[1], abs=1e-5)
    again, inverse = axes.to_plain(moved)
    np.testing.assert_allclose([*again[0], inverse[0]], [*x, -log_jacobian[0]], atol=1e-8)
