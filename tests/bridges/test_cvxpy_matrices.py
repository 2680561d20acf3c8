"""The augmented Lagrangian on what CVXPY makes of entrywise terms and determinants."""

from importlib import import_module

import numpy as np
import pytest
from numpy.testing import assert_allclose

cp = pytest.importorskip("cvxpy")
Conewton = import_module("conewton.cvxpy").Conewton

ORDER = 40
DATA = np.random.default_rng(0).standard_normal((ORDER, 3 * ORDER))
COVARIANCE = np.cov(DATA)


def solve(objective, constraints=()):
    problem = cp.Problem(cp.Minimize(objective), list(constraints))
    problem.solve(solver=Conewton())
    assert problem.status == "optimal"
    assert problem.solver_stats.extra_stats.back_end == "iterative"


@pytest.mark.parametrize("weight", [1, 2.5])
def test_the_graphical_lasso_meets_its_conditions(weight):
    X = cp.Variable((ORDER, ORDER), symmetric=True)
    solve(cp.sum(cp.multiply(COVARIANCE, X)) - weight * cp.log_det(X) + 0.1 * cp.sum(cp.abs(X)))
    pull, is_free = weight * np.linalg.inv(X.value) - COVARIANCE, np.abs(X.value) > 1e-6
    assert 0.1 < is_free.mean() < 0.9
    assert_allclose(pull[is_free], 0.1 * np.sign(X.value[is_free]), atol=1e-6)
    assert np.abs(pull).max() <= 0.1 + 1e-6


def test_a_determinant_in_a_constraint_keeps_its_multiplier():
    X = cp.Variable((ORDER, ORDER), symmetric=True)
    volume = cp.log_det(X) >= 0
    problem = cp.Problem(cp.Minimize(cp.sum(cp.multiply(COVARIANCE, X))), [volume])
    problem.solve(solver=Conewton())
    price = np.linalg.det(COVARIANCE) ** (1 / ORDER)
    assert problem.status == "optimal" and volume.dual_value == pytest.approx(price, rel=1e-5)
    assert_allclose(X.value, price * np.linalg.inv(COVARIANCE), atol=1e-4)


def test_a_nuclear_norm_recovers_a_matrix_from_outliers():
    low, rng = DATA[:, :2] @ DATA[:, 2:4].T, np.random.default_rng(1)
    seen, X = low + 9 * (rng.random(low.shape) < 0.05), cp.Variable(low.shape)
    solve(cp.normNuc(X) + cp.sum(cp.abs(X - seen)) / np.sqrt(ORDER))
    assert_allclose(X.value, low, atol=1e-5)
