"""Functions that are singular on their bounds, and starts that lie close to one."""

import math

import numpy as np
import pytest
from scipy.special import softmax

import conewton as cn


@pytest.mark.parametrize("order", [0, 1, 2])
@pytest.mark.parametrize("energy", [5, 12, 20, 30])
def test_a_logarithm_is_never_taken_of_a_bound(energy, order):
    energies = np.array([energy, 1.0, 0.0])
    derivatives = {
        "jac": lambda x: energies + [math.log(share) + 1 for share in x],
        "hess": lambda x: np.diag([1 / float(share) for share in x]),
    }
    result = cn.minimize(
        lambda x: energies @ x + sum(share * math.log(share) for share in x),
        np.full(3, 1 / 3),
        constraints=[cn.Affine(np.ones((1, 3)), [-1], cn.Zero(1))],
        bounds=(0, 1),
        **dict(list(derivatives.items())[:order]),
    )
    assert result.status == "optimal"
    # Values alone cannot show a share that changes them by less than their rounding.
    assert result.x == pytest.approx(softmax(-energies), rel=1e-2, abs=0 if order else 1e-7)


@pytest.mark.parametrize("power", [0.5, 0.9, 1.5, 1.9])
@pytest.mark.parametrize("bound", [0, 2])
def test_a_cost_that_is_singular_on_an_active_bound(power, bound):
    def slopes(x):
        return [power * float(x[0] - bound) ** (power - 1) + 1, 4 * (x[1] - 1) ** 3 + x[1] - 1]

    result = cn.minimize(
        lambda x: (x[0] - bound) ** power + x[0] + (x[1] - 1) ** 4 + (x[1] - 1) ** 2 / 2,
        [bound + 1, 3],
        jac=slopes,
        hess=lambda x: np.diag(
            [power * (power - 1) * float(x[0] - bound) ** (power - 2), 12 * (x[1] - 1) ** 2 + 1]
        ),
        bounds=[(bound, None), (None, None)],
    )
    assert result.success and result.x == pytest.approx([bound, 1], abs=1e-6)


@pytest.mark.filterwarnings("ignore:divide by zero")
@pytest.mark.parametrize("power", [0.5, 1.5])
def test_a_fixed_variable_needs_no_derivatives(power):
    result = cn.minimize(
        lambda x: x[0] ** power + (x[1] - 2) ** 2,
        [0.0, 1.0],
        jac=lambda x: [power * x[0] ** (power - 1), 2 * (x[1] - 2)],
        hess=lambda x: np.diag([power * (power - 1) * x[0] ** (power - 2), 2]),
        bounds=[(0, 0), (0, 9)],
    )
    assert result.status == "optimal" and result.x == pytest.approx([0, 2])


@pytest.mark.parametrize("room", [1e-3, 1e-5])
def test_a_start_that_is_clearly_inside_is_not_pushed(room):
    seen = []
    result = cn.minimize(
        lambda x: ((x[0] - 1) / room - 2) ** 2,
        [1 + room],
        bounds=(1, None),
        callback=lambda step: seen.append(step.x[0]),
    )
    assert seen[0] == 1 + room
    assert result.success and (result.x[0] - 1) / room == pytest.approx(2, rel=1e-3)
