"""jac="jax", and solutions as JAX functions."""

import numpy as np
import pytest
import scipy.optimize
import scipy.sparse as sp
from numpy.testing import assert_allclose
from samples import assert_solved, rosenbrock

import conewton as cn
from conewton._derivatives.autodiff import Autodiff

jax = pytest.importorskip("jax")
jnp = jax.numpy
LARGE = 500


def test_double_precision_without_changing_the_setting():
    before, inside = jax.config.jax_enable_x64, []
    hyperbola = cn.Constraint(lambda x: jnp.array([[x[0] * x[1], 1], [1, 1]]), cn.PSD(2))
    result = cn.minimize(
        lambda x: x[0] + 4 * x[1],
        [3, 3],
        jac="jax",
        constraints=[hyperbola],
        bounds=(0, None),
        tol=1e-12,
        callback=lambda record: inside.append(jax.config.jax_enable_x64),
    )
    assert_solved(result, [2, 0.5], 1e-10)
    assert_allclose(result.multipliers[0], [[2, -2], [-2, 2]], atol=1e-8)
    assert set(inside) == {before} == {jax.config.jax_enable_x64}


def test_an_untraceable_function_is_named_or_differenced():
    def plain(x):
        return np.array([2 - float(x @ x)])

    with pytest.raises(TypeError, match=r"cannot trace constraints\[0\].fun"):
        cn.minimize(cn.Linear([1, 1]), constraints=cn.Constraint(plain, cn.Nonnegative(1), "jax"))
    rows = cn.Constraint(plain, cn.Nonnegative(1))
    with pytest.warns(RuntimeWarning, match=r"constraints\[0\].fun.*finite differences"):
        assert_solved(cn.minimize(jnp.sum, [0, 0], jac="jax", constraints=rows), [-1, -1], 1e-5)


def test_jax_through_scipy():
    options = {"derivatives": "jax", "tol": 1e-11}
    result = scipy.optimize.minimize(rosenbrock, [-1.2, 1], method=cn.scipy_method, options=options)
    assert_solved(result.conewton, [1, 1], 1e-9)


def test_large_derivatives_are_sparse_and_exact():
    rng, n = np.random.default_rng(0), LARGE
    x, y = rng.standard_normal(n), rng.standard_normal(n - 1)
    chain = Autodiff(lambda x: x[:-1] * x[1:] ** 2, np.zeros(n), "chain", weighted=True)
    jacobian, hessian = chain.jacobian(x), chain.hessian(x, y)
    assert sp.issparse(jacobian) and sp.issparse(hessian)
    expected = sp.diags([x[1:] ** 2, 2 * x[:-1] * x[1:]], [0, 1], (n - 1, n))
    assert_allclose(jacobian.toarray(), expected.toarray())
    expected = sp.diags([2 * y * x[1:], np.r_[0, 2 * y * x[:-1]], 2 * y * x[1:]], [-1, 0, 1])
    assert_allclose(hessian.toarray(), expected.toarray())


def test_large_dense_derivatives_stay_dense():
    x = np.zeros(LARGE)
    function = Autodiff(lambda x: jnp.sum(x) ** 4, x, "objective", weighted=False)
    assert_allclose(function.hessian(x + 1 / LARGE), np.full((len(x), len(x)), 12.0))


def test_large_sparse_solve():
    n = 2 * LARGE
    discs = cn.Constraint(lambda x: 2 - x[::2] ** 2 - x[1::2] ** 2, cn.Nonnegative(n // 2))
    result = cn.minimize(jnp.sum, np.zeros(n), jac="jax", constraints=[discs])
    assert_solved(result, -np.ones(n))
    assert result.back_end == "sparse"


@pytest.fixture(scope="module")
def nearest_in_ball():
    ball = cn.Constraint(lambda x, p: p["radius"] ** 2 - x @ x, cn.Nonnegative(1))
    wall = cn.Affine([[0.0, 0.0, 1.0]], [0.0], cn.Zero(1))
    return cn.differentiable(
        lambda x, p: jnp.sum((x - p["point"]) ** 2),
        np.zeros(3),
        constraints=[wall, ball],
        bounds=(-9, 9),
    )


def closed_form(p):
    flat = p["point"] * jnp.array([1, 1, 0])
    return p["radius"] * flat / jnp.linalg.norm(flat)


@pytest.mark.parametrize("double", [False, True])
@pytest.mark.parametrize("wrap", [lambda function: function, jax.jit], ids=["eager", "jit"])
def test_gradient_through_a_solution(nearest_in_ball, wrap, double):
    def gradient(solution):
        loss = jax.value_and_grad(lambda p: jnp.sin(solution(p)) @ jnp.array([1.0, -2.0, 3.0]))
        return jax.tree.leaves(wrap(loss)({"point": jnp.array([3.0, 4.0, 1.0]), "radius": 2.0}))

    with jax.enable_x64(double):
        for found, expected in zip(gradient(nearest_in_ball), gradient(closed_form), strict=True):
            assert found.dtype == expected.dtype
            assert_allclose(found, expected, atol=1e-7 if double else 1e-5)


def test_batches_and_jacobians(nearest_in_ball):
    def by_radius(solution):
        jacobian = jax.jacrev(lambda r: solution({"point": jnp.array([3.0, 4, 1]), "radius": r}))
        return jax.vmap(jacobian)(jnp.array([1.0, 2.0]))

    assert_allclose(by_radius(nearest_in_ball), by_radius(closed_form), atol=1e-5)


def test_gradient_through_a_matrix_constraint():
    rows = cn.Constraint(lambda x, B: (B + B.T) / 2 - x[0] * jnp.eye(2), cn.PSD(2))
    least = cn.differentiable(lambda x, B: -x[0], [0.0], constraints=[rows])
    B = np.array([[2.0, 1.0], [1.0, 3.0]])
    vector = np.linalg.eigh(B)[1][:, 0]
    assert_allclose(jax.grad(lambda B: least(B)[0])(B), np.outer(vector, vector), atol=1e-5)


def test_a_failed_solve_raises():
    never = cn.Constraint(lambda x, p: -p - x**2, cn.Nonnegative(1))
    with pytest.raises(RuntimeError, match="locally_infeasible"):
        cn.differentiable(lambda x, p: x[0] ** 2, [1.0], constraints=[never])(1.0)
