"""Krylov steps from products with a Hessian that is never formed."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import conewton as cn

N = 220
RNG = np.random.default_rng(0)
# Badly conditioned, and in no way that units could mend.
DESIGN = np.geomspace(1, 1e-2, N)[:, None] * np.linalg.qr(RNG.standard_normal((N, N)))[0]
TARGET = RNG.standard_normal(N)


def loss(x):
    return np.cosh(DESIGN @ (x - TARGET)).sum()


def slope(x):
    return DESIGN.T @ np.sinh(DESIGN @ (x - TARGET))


def product(x, v):
    return DESIGN.T @ (np.cosh(DESIGN @ (x - TARGET)) * (DESIGN @ v))


def hessian(x):
    return DESIGN.T * np.cosh(DESIGN @ (x - TARGET)) @ DESIGN


@pytest.mark.parametrize("constrained", [False, True])
def test_products_take_about_as_few_steps_as_the_matrix(constrained):
    ball = cn.Constraint(
        lambda x: 100 - x @ x, cn.Nonnegative(1), lambda x: -2 * x, lambda x, y: -2 * y * np.eye(N)
    )
    rows = [ball, cn.Affine(np.ones((1, N)), [-1], cn.Zero(1))]
    sets = {"constraints": rows, "bounds": (-1, 1)} if constrained else {}
    directions = []

    def counted(x, v):
        directions.append(np.count_nonzero(v))
        return product(x, v)

    formed = cn.minimize(loss, np.zeros(N), jac=slope, hess=hessian, **sets)
    result = cn.minimize(loss, np.zeros(N), jac=slope, hessp=counted, **sets)
    assert result.success and result.nit <= 2 * formed.nit + 10 and 1 not in directions
    assert_allclose(result.x, formed.x, atol=1e-3)


def test_sensitivities_and_newton_form_the_matrix():
    problem = cn.Problem(loss, np.zeros(N), jac=slope, hessp=product)
    result = problem.solve(method="newton")
    change = problem.sensitivity(result).forward(c=TARGET)
    assert_allclose(hessian(result.x) @ change.x, -TARGET, atol=1e-6)
    assert problem.solve().success


def test_an_error_in_a_product_reaches_the_caller():
    with pytest.raises(ZeroDivisionError):
        cn.minimize(loss, np.zeros(N), jac=slope, hessp=lambda x, v: 1 / 0)
    with pytest.raises(ValueError, match=r"hessp\(x, v\) must have shape"):
        cn.minimize(loss, np.zeros(N), jac=slope, hessp=lambda x, v: v[1:])


def test_a_dear_hessian_of_jax_is_not_formed(monkeypatch):
    jnp = pytest.importorskip("jax.numpy")
    monkeypatch.setattr("conewton._derivatives.traced.hessian.TOO_DEAR", 0)
    monkeypatch.setattr("conewton._derivatives.traced.hessian.DEAR", np.inf)
    monkeypatch.setattr("conewton._derivatives.traced.derivative.Derivative.__call__", None)
    result = cn.minimize(
        lambda X: jnp.cosh(DESIGN @ (X.ravel() - TARGET)).sum(), np.zeros((11, 20)), jac="jax"
    )
    assert result.success and result.nit <= 25
    assert_allclose(result.x.ravel(), TARGET, atol=1e-3)
