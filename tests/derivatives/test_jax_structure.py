"""What is learnt from a trace: patterns, affine terms, cheap Hessians; and what it refuses."""

import itertools
import time

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose
from samples import assert_solved

import conewton as cn
from conewton._derivatives.autodiff import Autodiff

jax = pytest.importorskip("jax")
jnp = jax.numpy
derivative = pytest.importorskip("conewton._derivatives.traced.derivative")
hessian = pytest.importorskip("conewton._derivatives.traced.hessian")

N = 80
RNG = np.random.default_rng(0)
X, Y = RNG.uniform(0.5, 1.5, (2, N))
SHIFT = np.roll(np.eye(N), 1, 0)


@pytest.mark.filterwarnings("error")
def test_two_selections_of_one_shape_keep_their_entries():
    even = np.arange(N) % 2 == 0

    def rows(x):
        before = jnp.roll(x, 1)
        return jnp.where(even, x, 2 * x) + jnp.where(before > 0, before**2, np.zeros(N))

    found = Autodiff(rows, np.zeros(N), "g", True).jacobian(X)
    assert found.nnz == 2 * N
    assert_allclose(found.toarray(), np.diag(2.0 - even) + 2 * SHIFT * X)


def test_a_pattern_that_lacks_entries_is_widened_where_they_first_show(monkeypatch):
    diagonal = sp.identity(N, bool, "csr")
    monkeypatch.setattr(derivative, "find_pattern", lambda product: (diagonal, set()))
    function = Autodiff(lambda x: x + jnp.maximum(jnp.roll(x, 1), 0) ** 2, -X, "g", True)
    assert_allclose(function.jacobian(-X).toarray(), np.eye(N))
    with pytest.warns(RuntimeWarning, match="Jacobian of g lacked entries"):
        assert_allclose(function.jacobian(X).toarray(), np.eye(N) + 2 * SHIFT * X)


@pytest.mark.filterwarnings("error")
def test_cancellation_is_no_missing_entry():
    function = Autodiff(lambda x: (1e9 * jnp.sin(x) + x) - 1e9 * jnp.sin(x), X, "g", True)
    assert_allclose(function.jacobian(X).toarray(), np.eye(N), atol=1e-6)


def test_a_full_row_and_a_full_column_need_few_products():
    n = 3000
    x = np.random.default_rng(1).uniform(0.5, 1.5, n)
    function = Autodiff(lambda x: jnp.append(x[1:] * x[0], x @ x), x, "g", True)
    arrow = sp.vstack([sp.hstack([x[1:, None], x[0] * sp.identity(n - 1)]), 2 * x])
    assert abs(function.jacobian(x) - arrow).max() < 1e-12
    assert function.jacobian._method.count == 2
    assert function.hessian(x, x).nnz == 3 * n - 2


@jax.custom_vjp
def cube(v):
    return v**3


cube.defvjp(lambda v: (cube(v), v), lambda v, weights: (3 * v**2 * weights,))


@pytest.mark.parametrize(("n", "rows"), [(3, 1), (3, 7), (N, 2 * N)])
def test_a_reverse_rule_serves_any_number_of_rows(n, rows):
    places = np.arange(rows) % n
    limits = cn.Constraint(lambda x: 8 - cube(x[places]), cn.Nonnegative(rows))
    result = cn.minimize(lambda x: jnp.sum((x - 3) ** 2), X[:n], jac="jax", constraints=limits)
    assert_solved(result, np.where(np.arange(n) < rows, 2, 3), 1e-6)


def test_a_loop_of_unknown_length_is_differentiated_forward():
    def root(v):
        def is_far(r):
            return abs(r * r - v).max() > 1e-14

        return jax.lax.while_loop(is_far, lambda r: (r + v / r) / 2, v + 1)

    result = cn.minimize(lambda x: jnp.sum(x - 2 * root(x)), [2.0, 0.5], jac="jax", bounds=(0.1, 4))
    assert_solved(result, [1, 1], 1e-6)


def written_in_place(x):
    x[0] = 2 - x @ x
    return x[:1]


def stored(x):
    value = np.zeros(1)
    value[0] = 2 - x @ x
    return value


@pytest.mark.parametrize("function", [written_in_place, stored, lambda x: 2 - x @ (sp.eye(2) @ x)])
def test_an_untraceable_constraint_warns(function):
    rows = [cn.Affine([[1, 0]], [5], cn.Nonnegative(1)), cn.Constraint(function, cn.Nonnegative(1))]
    with pytest.warns(RuntimeWarning, match=r"cannot trace constraints\[1\].fun"):
        assert_solved(cn.minimize(jnp.sum, [0, 0], jac="jax", constraints=rows), [-1, -1], 1e-5)


def test_a_mistake_in_a_function_is_not_taken_for_untraceability():
    with pytest.raises(ZeroDivisionError):
        cn.Problem(jnp.sum, [0], jac="jax", constraints=cn.Constraint(lambda x: 1 / 0, cn.Zero(1)))


@pytest.mark.parametrize("bend", [lambda t: t, jnp.sinh], ids=["affine", "curved"])
def test_an_imaginary_part_is_refused_or_kept(bend):
    def solve(cone):
        def matrix(x):
            z = x[0] + 1j * bend(x[1])
            return jnp.array([[1, z], [z.conj(), 1]])

        rows = cn.Constraint(matrix, cone)
        return cn.minimize(lambda x: -x[0] - 2 * bend(x[1]), [0, 0], jac="jax", constraints=rows)

    with pytest.raises(TypeError, match=r"constraints\[0\].fun\(x\).*complex.*HermitianPSD"):
        solve(cn.PSD(2))
    assert solve(cn.HermitianPSD(2)).fun == pytest.approx(-(5**0.5))


def test_an_asymmetric_slope_is_refused():
    rows = cn.Constraint(lambda K: jnp.eye(2) + K, cn.PSD(2))
    with pytest.raises(ValueError, match=r"constraints\[0\].fun\(x\) must be symmetric"):
        cn.Problem(jnp.sum, np.zeros((2, 2)), jac="jax", constraints=rows)


@pytest.mark.parametrize(
    ("degree", "function"),
    [
        (1, lambda x: jnp.where(X > 1, cn.svec(cn.smat(x[:3]))[0] / 2, jnp.cumsum(x)[::-1])),
        (1, lambda x: jax.lax.scan(lambda z, u: (z / 2 + u, z), 0.0, x)[1]),
        (np.inf, lambda x: jax.lax.scan(lambda z, u: (z * u, z), 1.0, x)[1]),
        (2, lambda x: (SHIFT @ x - 1) ** 2 + x**2.0),
        (np.inf, lambda x: jnp.where(x > 1, x, 0)),
        (np.inf, lambda x: x + jnp.floor(x)),
        (np.inf, lambda x: x[x.argmax()] + x),
        (np.inf, lambda x: 1 / x),
        (np.inf, jax.nn.relu),
        (np.inf, jax.lax.stop_gradient),
    ],
)
def test_degrees(degree, function):
    assert Autodiff(function, X, "g", True).degree == degree


def test_affine_functions_become_data_and_get_certificates():
    rows = cn.Constraint(lambda P: jnp.trace(P) + 1, cn.Zero(1))
    x0 = cn.Symmetric(np.eye(3))
    result = cn.minimize(jnp.sum, x0, jac="jax", constraints=rows, cone=cn.PSD(3))
    assert result.status == "infeasible" and result.timings.functions == 0


def test_a_matrix_unknown_reaches_the_nearest_matrix_form():
    G = np.corrcoef(X.reshape(20, 4)) + 0.3 * np.cos(np.add.outer(X[:20], X[:20]) * 9)
    result = cn.minimize(
        lambda C: jnp.sum((C - G) ** 2) / 2,
        cn.Symmetric(np.eye(20)),
        jac="jax",
        constraints=cn.Constraint(lambda C: jnp.diag(C) - 1, cn.Zero(20)),
        cone=cn.PSD(20),
    )
    ready = cn.nearest_correlation(G)
    assert result.back_end == ready.result.back_end and result.nit <= ready.result.nit + 1
    assert_allclose(result.x, ready.matrix, atol=1e-6)


@pytest.mark.parametrize("sparse", [False, True])
def test_a_hessian_through_its_affine_part(sparse, monkeypatch):
    monkeypatch.setattr(hessian, "DEAR", 0)
    monkeypatch.setattr(hessian, "GAIN", 0)
    rng = np.random.default_rng(2)
    places = rng.integers(N, size=(100, 5 if sparse else 400))
    weights = rng.standard_normal((*places.shape, 2)) @ [1, 1j] / places.shape[1]

    def loss(x):
        return jnp.sum(jnp.cosh(jnp.sum(weights * x[places], 1) - 1).real)

    function = Autodiff(loss, X, "f", False)
    assert not isinstance(function.hessian, derivative.Derivative)
    found = function.hessian(X)
    assert sp.issparse(found) == sparse
    with jax.enable_x64(True):
        assert_allclose(found @ Y, jax.jit(jax.hessian(loss))(X) @ Y, atol=1e-10)


def test_constants_are_read_when_the_problem_is_made():
    target = X.copy()
    problem = cn.Problem(lambda x: jnp.sum(jnp.cosh(x - target)), np.zeros(N), jac="jax")
    target[:] = 0
    assert_solved(problem.solve(), X)


def test_compilation_is_counted_and_limited(monkeypatch):
    ticks = itertools.count()
    monkeypatch.setattr(time, "perf_counter", lambda: 100.0 * next(ticks))
    result = cn.minimize(lambda x: jnp.sum(jnp.cosh(x)), [3.0], jac="jax", time_limit=50)
    assert result.status == "time_limit" and result.nit == 0
    assert min(result.timings) > 0 and result.timings.total == sum(result.timings)


def test_a_complex_fit_on_named_unknowns():
    times = np.linspace(0, 2, 30)
    signal = (1 - 2j) * np.exp(-0.7 * times)
    fit = cn.LeastSquares(lambda v: v["size"] * jnp.exp(-v["rate"] * times) - signal)
    result = cn.minimize(fit, {"size": 1j, "rate": 1}, jac="jax")
    assert_allclose([result.x["size"], result.x["rate"]], [1 - 2j, 0.7], atol=1e-7)


def test_a_differentiable_solution_has_the_structure():
    H = np.array([[1, 2 - 1j], [2 + 1j, -1]])
    nearest = cn.differentiable(
        cn.LeastSquares(
            lambda v, shift: jnp.append(v["R"] - H - shift * np.eye(2), v["t"] - shift)
        ),
        {"R": cn.Hermitian(np.eye(2)), "t": 0.0},
        cone={"R": cn.HermitianPSD(2)},
    )

    def loss(shift):
        found = nearest(shift)
        return jnp.trace(found["R"]).real + 2 * found["t"]

    assert_allclose(jax.value_and_grad(loss)(0.5), [6**0.5 + 1.5, 3], 1e-5)
