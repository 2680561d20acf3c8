"""One matrix variable in two PSD blocks, which the iterative back end diagonalises together."""

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose

import conewton as cn


def symmetric(order, seed=0):
    matrix = np.random.default_rng(seed).standard_normal((order, order))
    return (matrix + matrix.T) / np.sqrt(order)


def between(order, low, high):
    identity = cn.svec(np.eye(order))
    entries, cone = sp.identity(len(identity)), cn.PSD(order)
    return [cn.Affine(entries, -low * identity, cone), cn.Affine(-entries, high * identity, cone)]


def test_eigenvalues_are_clipped_at_a_size_that_chooses_it():
    target = cn.svec(symmetric(80))
    result = cn.minimize(
        lambda x: np.sum((x - target) ** 2) / 2,
        np.zeros(len(target)),
        jac=lambda x: x - target,
        hess=lambda x: sp.identity(len(x)),
        constraints=between(80, -1, 0.5),
    )
    values, vectors = np.linalg.eigh(cn.smat(target))
    assert result.success and result.back_end == "iterative" and result.nit <= 25
    assert_allclose(cn.smat(result.x), vectors * values.clip(-1, 0.5) @ vectors.T, atol=1e-6)


@pytest.mark.parametrize("as_data", [True, False])
def test_other_variables_rows_and_an_uneven_hessian(as_data):
    order = 12
    identity, target = cn.svec(np.eye(order)), np.r_[cn.svec(symmetric(order)), 0]
    entries, n = sp.identity(len(identity)), len(target)
    weights = np.r_[np.random.default_rng(1).uniform(0.2, 2, n - 1), 0]
    rows = [
        cn.Affine(sp.hstack([entries, -identity[:, None]]), 0 * identity, cn.PSD(order)),
        cn.Affine(sp.hstack([-entries, 8 * identity[:, None]]), 0 * identity, cn.PSD(order)),
        cn.Affine(np.eye(n)[np.flatnonzero(identity)], -np.ones(order), cn.Zero(order)),
        cn.Affine(-np.ones((1, n)), [10.0], cn.Nonnegative(1)),
    ]
    data = cn.Quadratic(sp.diags(weights), -weights * target)
    slopes = {"jac": lambda x: weights * (x - target), "hess": lambda x: data.P}
    problem = cn.Problem(data, constraints=rows)
    if not as_data:
        problem = cn.Problem(data.__call__, np.r_[identity, 0.5], constraints=rows, **slopes)
    direct, iterated = problem.solve(), problem.solve(back_end="iterative", presolve=False)
    assert direct.success and iterated.success and iterated.nit <= 2 * direct.nit
    assert_allclose(iterated.x, direct.x, atol=1e-5)


def test_a_saddle_is_left():
    # The gradient vanishes at the start, a saddle in two entries together.
    n = 15
    P = sp.lil_matrix(np.eye(n))
    P[1, 3] = P[3, 1] = 3
    problem = cn.Problem(cn.Quadratic(P, np.zeros(n)), np.zeros(n), constraints=between(5, -1, 1))
    direct, iterated = problem.solve(), problem.solve(back_end="iterative")
    assert iterated.success and iterated.fun == pytest.approx(direct.fun) and direct.fun < -1
