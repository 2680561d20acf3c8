"""Constraints written as matrices, and the nearest correlation matrix."""

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal
from samples import assert_solved

import conewton as cn

SYMMETRIC = np.array([[2.0, 1.0, 0.0], [1.0, 3.0, -1.0], [0.0, -1.0, 1.0]])
EIGENVALUES, EIGENVECTORS = np.linalg.eigh(SYMMETRIC)
PROJECTOR = np.outer(EIGENVECTORS[:, 0], EIGENVECTORS[:, 0])


def test_svec_order_scale_and_inverse():
    root = np.sqrt(2)
    assert_allclose(cn.svec(SYMMETRIC), [2, root, 3, 0, -root, 1])
    assert_allclose(cn.smat(cn.svec(SYMMETRIC)), SYMMETRIC)
    assert cn.svec(SYMMETRIC) @ cn.svec(PROJECTOR) == pytest.approx(EIGENVALUES[0])
    assert cn.svec(np.zeros((0, 0))).shape == (0,) and cn.smat([]).shape == (0, 0)


@pytest.mark.parametrize(
    "jac",
    [
        None,
        lambda x: -np.exp(x) * np.eye(3)[:, :, None],
        lambda x: sp.csr_matrix(-np.exp(x) * np.eye(3).reshape(9, 1)),
    ],
)
def test_matrix_valued_constraint(jac):
    def hess(x, y):
        assert y.shape == (3, 3)
        return [[-np.exp(x[0]) * np.trace(y)]]

    rows = cn.Constraint(lambda x: SYMMETRIC - np.exp(x) * np.eye(3), cn.PSD(3), jac, jac and hess)
    result = cn.minimize(cn.Linear([-1.0]), [-2.0], constraints=[rows])
    assert_solved(result, np.log(EIGENVALUES[:1]), 1e-5)
    assert_allclose(result.multipliers[0], PROJECTOR / EIGENVALUES[0], atol=1e-4)
    again = cn.minimize(cn.Linear([-1.0]), constraints=[rows], warm_start=result)
    assert again.success and again.nit == 0


def test_a_function_on_a_psd_cone_may_return_svec():
    rows = cn.Constraint(lambda x: cn.svec(SYMMETRIC - x * np.eye(3)), cn.PSD(3))
    result = cn.minimize(cn.Linear([-1.0]), constraints=[rows])
    assert_allclose(result.multipliers[0], cn.svec(PROJECTOR), atol=1e-4)


@pytest.mark.parametrize("A", [-np.eye(3)[:, :, None], sp.csr_matrix(-np.eye(3).reshape(9, 1))])
def test_matrix_valued_affine_constraint(A):
    result = cn.minimize(cn.Linear([-1.0]), constraints=[cn.Affine(A, SYMMETRIC, cn.PSD(3))])
    assert_solved(result, EIGENVALUES[:1])
    assert_allclose(result.multipliers[0], PROJECTOR, atol=1e-6)


def test_asymmetry_is_named():
    lopsided = cn.Constraint(lambda x: np.array([[1, x[0]], [0, 1]]), cn.PSD(2))
    with pytest.raises(ValueError, match=r"constraints\[0\].fun\(x\) must be symmetric.*\[0, 1\]"):
        cn.minimize(cn.Linear([1.0]), [0.5], constraints=[lopsided])
    corner = np.array([[0.0, 1.0], [0.0, 0.0]])
    for jacobian in (corner[:, :, None], sp.csr_matrix(corner.reshape(4, 1))):
        with pytest.raises(ValueError, match="A must be symmetric"):
            cn.Affine(jacobian, np.eye(2), cn.PSD(2))


def test_rounding_is_not_asymmetry():
    assert_allclose(cn.svec(SYMMETRIC + 1e-13 * np.triu(SYMMETRIC)), cn.svec(SYMMETRIC))


@pytest.mark.parametrize("floor", [0.0, 0.1])
@pytest.mark.parametrize("weighting", ["none", "vector", "matrix"])
def test_nearest_correlation_is_optimal(weighting, floor):
    rng, n = np.random.default_rng(1), 12
    G, W = (matrix + matrix.T for matrix in rng.uniform(0.05, 1, (2, n, n)))
    G, w = G - 1, rng.uniform(0.2, 5, n)
    weights, W = {"none": (None, 1), "vector": (w, np.outer(w, w)), "matrix": (W, W)}[weighting]
    X, result = cn.nearest_correlation(G, weights, floor, tol=1e-10)
    assert result.success
    assert_array_equal(X, X.T)
    assert_array_equal(X.diagonal(), 1)
    assert np.linalg.eigvalsh(X)[0] == pytest.approx(floor, abs=1e-9)
    assert result.fun == pytest.approx(np.sum(W * (X - G) ** 2) / 2)
    # The gradient, less some diagonal, is semidefinite and annihilates X - floor I.
    slack, dual = X - floor * np.eye(n), W * (X - G)
    dual -= np.diag((dual @ slack).diagonal() / (1 - floor))
    assert_allclose(dual @ slack, 0, atol=1e-7)
    assert np.linalg.eigvalsh(dual)[0] > -1e-7


def test_a_correlation_matrix_is_its_own_nearest():
    G = np.array([[1.0, 0.3], [0.3, 1.0]])
    assert_allclose(cn.nearest_correlation(G).matrix, G, atol=1e-8)
    assert_array_equal(cn.nearest_correlation([[5.0]]).matrix, [[1.0]])


def test_zero_weights_leave_entries_free():
    G = np.array([[1, 0.9, -1], [0.9, 1, 0.9], [-1, 0.9, 1]])
    X, result = cn.nearest_correlation(G, 1 - np.fliplr(np.diag([1, 0, 1])))
    assert result.success
    assert_allclose([X[0, 1], X[1, 2]], 0.9, atol=1e-4)


@pytest.mark.parametrize(
    "arguments, message",
    [
        ((np.ones((2, 3)),), "G must be a square"),
        (([[1, 2], [0, 1]],), "G must be symmetric"),
        (([[1, np.nan], [np.nan, 1]],), "G must be finite"),
        ((np.eye(2), [1, 0]), "weights must be finite, and positive"),
        ((np.eye(2), [1, 1, 1]), "weights must have shape"),
        ((np.eye(2), None, 1.0), "floor must be"),
    ],
)
def test_nearest_correlation_refuses(arguments, message):
    with pytest.raises(ValueError, match=message):
        cn.nearest_correlation(*arguments)
