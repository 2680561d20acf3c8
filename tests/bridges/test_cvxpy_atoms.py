"""Atoms and models that ask more of a CVXPY solver than a solution."""

import cvxpy as cp
import numpy as np
import pytest

from conewton.cvxpy import Conewton


def value(objective, constraints):
    problem = cp.Problem(objective, constraints)
    problem.solve(solver=Conewton())
    assert problem.status == "optimal"
    return problem.value


def test_perspective():
    x, s = cp.Variable(), cp.Variable(nonneg=True)
    assert value(cp.Minimize(cp.perspective(x**2, s) + s), [x >= 3]) == pytest.approx(6)


@pytest.mark.parametrize("is_complex", [False, True])
def test_log_det_of_a_matrix_that_is_not_declared_symmetric(is_complex):
    X = cp.Variable((3, 3), complex=is_complex)
    trace = cp.real(cp.trace(X)) if is_complex else cp.trace(X)
    assert value(cp.Maximize(cp.log_det(X)), [X >> 0, trace <= 6]) == pytest.approx(3 * np.log(2))


def test_entries_that_the_model_tells_apart_stay_apart():
    X = cp.Variable((2, 2))
    assert value(cp.Minimize(cp.trace(X)), [X >> 0, X[0, 1] >= 3, X[1, 0] <= -1]) < 1e-6
    assert X.value[0, 1] >= 3 and X.value[1, 0] <= -1


def test_von_neumann_entropy():
    X = cp.Variable((3, 3), PSD=True)
    found = value(cp.Maximize(cp.von_neumann_entr(X)), [cp.trace(X) == 1])
    assert found == pytest.approx(np.log(3))


def test_only_empty_constraints():
    x = cp.Variable()
    assert value(cp.Minimize(2), [x <= np.zeros(0)]) == 2


def test_a_variable_fixed_at_what_rounding_left_of_zero():
    x, t = cp.Variable(3), cp.Variable(3)
    assert abs(value(cp.Minimize(cp.sum(t)), [t == -(2.0**-70), -t <= x, x <= t])) < 1e-18
