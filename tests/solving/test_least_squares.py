"""`LeastSquares`, alone and with every kind of constraint."""

import pickle

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose
from scipy.optimize import least_squares, nnls

import conewton as cn

TIMES = np.linspace(0, 4e-3, 60)
TRUE = np.array([3e-6, 900.0, 2 * np.pi * 1200, 1e-7])


def ringing(p):
    return p[0] * np.exp(-p[1] * TIMES) * np.cos(p[2] * TIMES) + p[3]


MEASURED = ringing(TRUE) + 2e-8 * np.random.default_rng(0).standard_normal(len(TIMES))


def misfit(p):
    return ringing(p) - MEASURED


def reference(residual, start, **options):
    tight = dict.fromkeys(["ftol", "xtol"], 1e-15)
    return least_squares(residual, start, x_scale="jac", gtol=None, jac="cs", **tight, **options).x


def test_a_fit_in_raw_units_with_no_derivatives():
    start = [1e-6, 500, 7000, 0]
    right = reference(lambda q: 1e6 * misfit(q * TRUE), np.ones(4)) * TRUE
    result = cn.minimize(cn.LeastSquares(misfit), start)
    assert result.success and result.nit <= 15
    assert_allclose(result.x, right, rtol=1e-6)
    assert result.fun == pytest.approx(cn.LeastSquares(misfit)(result.x))
    summed = cn.minimize(lambda p: np.sum(misfit(p) ** 2), start)
    assert summed.success
    assert_allclose(summed.x, right, rtol=1e-5)


def test_a_peak_is_not_moved_off_its_data():
    t = np.linspace(400, 500, 35)

    def peak(p):
        return p[0] / p[1] * np.exp(-(((t - p[2]) / p[1]) ** 2) / 2)

    right = np.array([1.5, 4, 452])
    result = cn.minimize(lambda p: np.sum((peak(p) - peak(right)) ** 2), [1, 12, 490])
    assert result.success
    assert_allclose(result.x, right, rtol=1e-5)


def test_large_residuals_get_their_own_curvature():
    # Gauss-Newton steps alone do not converge here: the residuals bend more than they slope.
    result = cn.minimize(cn.LeastSquares(lambda x: [x[0] + 1, -4 * x[0] ** 2 + x[0] - 1]), [1.0])
    assert result.success and result.nit <= 12 and abs(result.x[0]) < 1e-6


def test_bounds_agree_with_nonnegative_least_squares():
    rng = np.random.default_rng(1)
    A, b = rng.standard_normal((30, 12)), rng.standard_normal(30)
    fit = cn.LeastSquares(lambda x: A @ x - b, jac=lambda x: A)
    result = cn.minimize(fit, np.ones(12), bounds=(0, None))
    assert result.success
    assert_allclose(result.x, nnls(A, b)[0], atol=1e-8)


@pytest.mark.parametrize("cone", [cn.SecondOrder(6), cn.PSD(3), cn.Exponential(2)], ids=repr)
def test_a_fit_within_a_cone(cone):
    v = np.array([0.3, 2, -1, 0.5, -0.4, 1])
    inside = cone.project(v)
    rows = cn.Constraint(np.sinh, cone)
    result = cn.minimize(cn.LeastSquares(lambda x: np.sinh(x) - v), np.ones(6), constraints=rows)
    assert result.success
    assert_allclose(np.sinh(result.x), inside, atol=1e-5)
    assert_allclose(result.multipliers[0], inside - v, atol=1e-5)


@pytest.mark.parametrize("has_jacobian", [True, False])
def test_a_large_sparse_fit_with_a_sparse_equality(has_jacobian):
    n, calls = 4000, []
    t = np.linspace(0, 3, n)
    right = 1 + 0.5 * np.sin(t)

    def residual(x):
        calls.append(1)
        return np.r_[x**3 - right**3, 50 * (np.diff(x) - np.diff(right))]

    def jacobian(x):
        return sp.vstack([sp.diags(3 * x**2), 50 * (sp.eye(n - 1, n, 1) - sp.eye(n - 1, n))])

    pairs = cn.Constraint(lambda x: x[:20] * x[-20:] - right[:20] * right[-20:], cn.Zero(20))
    fit = cn.LeastSquares(residual, jacobian if has_jacobian else None)
    result = cn.minimize(fit, np.ones(n), constraints=[pairs])
    assert result.success and result.nit <= 12 and len(calls) < n / 4
    assert_allclose(result.x, right, atol=1e-7)


def test_a_residual_of_any_shape_and_from_jax():
    jnp = pytest.importorskip("jax.numpy")
    table = np.outer([1, 2, 3], [1, 0.5])
    fit = cn.LeastSquares(lambda u: jnp.outer(u, jnp.array([1, u[0] / 2])) - table, jac="jax")
    result = cn.minimize(fit, [2.0, 1, 1])
    assert result.success and result.error < 1e-8
    assert_allclose(result.x, [1, 2, 3])


def test_it_pickles_and_its_jacobian_can_be_checked():
    problem = pickle.loads(pickle.dumps(cn.Problem(cn.LeastSquares(misfit), TRUE)))
    assert problem.solve().success
    wrong = cn.LeastSquares(np.square, jac=lambda x: np.diag([2, 3] * x))
    assert str(cn.check_derivatives(wrong, [1.0, 1.0])).startswith("objective.jac(x)[1, 1] is 3")


def test_bad_input_is_named():
    with pytest.raises(TypeError, match="residual must be callable"):
        cn.LeastSquares([1, 2])
    with pytest.raises(ValueError, match=r"objective.jac\(x\) must have shape \(2, 2\)"):
        cn.minimize(cn.LeastSquares(np.sin, jac=lambda x: np.eye(3)), [1, 1])
    with pytest.raises(ValueError, match="had shape"):
        cn.minimize(cn.LeastSquares(lambda x: x[x > 0.9]), [1, 1])
    with pytest.raises(ValueError, match="cannot be maximized"):
        cn.Problem(cn.LeastSquares(np.sin), [1], maximize=True)
