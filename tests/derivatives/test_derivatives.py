"""Finite differences, jac=True and the checker."""

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal
from samples import assert_solved, on_disc, rosenbrock
from scipy.optimize import rosen_der, rosen_hess

import conewton as cn
from conewton import _core


def slope(function, x, bounds=None):
    box = bounds and tuple(np.array([side]) for side in bounds)
    return _core.Solver.differences(function, np.array([x]), box)[2][0]


@pytest.mark.filterwarnings("ignore:invalid value")
@pytest.mark.parametrize(
    "function, x, bounds, exact",
    [
        (np.exp, 1.0, None, np.e),
        (np.exp, 1.0, (1.0, 2.0), np.e),
        (np.exp, 1.0, (0.0, 1.0), np.e),
        (np.exp, 1.0, (1.0, 1.0 + 1e-6), np.e),
        (np.log, 1e-7, (0.0, np.inf), 1e7),
        (np.log, 1e-7, None, 1e7),
        (np.sqrt, 1e12, None, 5e-7),
        (lambda x: np.sin(1e6 * x), 1e-6, None, 1e6 * np.cos(1)),
        (lambda x: 1e6 + x**2, 1.0, None, 2.0),
    ],
)
def test_steps_adapt_to_scale_bounds_and_domain(function, x, bounds, exact):
    assert slope(function, x, bounds) == pytest.approx(exact, rel=1e-7)


def test_a_gradient_costs_two_calls_a_variable_once_tuned():
    calls, counts = [], []

    def counted(x):
        calls.append(1)
        return rosenbrock(x)

    cn.minimize(counted, [-1.2, 1.0], callback=lambda _: counts.append(len(calls)))
    assert np.median(np.diff(counts[:10])) == 2 * 2 + 1


def test_a_sparse_jacobian_is_found_in_few_calls():
    x, calls = np.linspace(0, 2, 10_000), []

    def chain(x):
        calls.append(1)
        return x[1:] * x[:-1]

    starts, rows, slopes, _ = _core.Solver.differences(chain, x, None)
    exact = sp.diags([x[1:], x[:-1]], [0, 1], (len(x) - 1, len(x)))
    assert abs(sp.csc_matrix((slopes, rows, starts)) - exact).max() < 1e-8
    assert len(slopes) < 2.01 * len(x) and len(calls) < 700


@pytest.mark.parametrize(
    "missing",
    [["hess"], ["g_hess"], ["jac"], ["g_jac", "g_hess"], ["jac", "hess", "g_jac", "g_hess"]],
)
def test_any_derivative_may_be_missing(missing):
    result = on_disc(**dict.fromkeys(missing)).solve()
    assert_solved(result, [-1, -1], 1e-5)
    assert_allclose(result.multipliers[0], [0.5], atol=1e-5)


def test_plain_function_on_a_curved_valley():
    problem = cn.Problem(rosenbrock, [-1.2, 1.0, -0.5, 0.8, 1.3])
    result = problem.solve()
    assert result.success and np.abs(rosen_der(result.x)).max() < 1e-5
    assert_array_equal(problem.solve().x, result.x)


def test_differences_never_leave_the_bounds():
    lower, upper = np.array([0, 0, 2, 1.0]), np.array([1, np.inf, 2, 1 + 1e-7])

    def guarded(function):
        def call(x):
            assert (lower <= x).all() and (x <= upper).all()
            return function(x)

        return call

    result = cn.minimize(
        guarded(lambda x: (x[0] - 2) ** 2 + x[1] ** 1.5 + x[1] + x[2] * x[3]),
        [5.0, -1.0, 0.0, 0.0],
        constraints=[cn.Constraint(guarded(lambda x: 9 - x @ x), cn.Nonnegative(1))],
        bounds=zip(lower, upper, strict=True),
    )
    assert_solved(result, [1, 0, 2, 1], 1e-5)


@pytest.mark.filterwarnings("ignore:overflow")
@pytest.mark.parametrize("unit, offset", [(1e-6, 0), (1e-3, 0), (1, 1e8)])
def test_badly_scaled_functions(unit, offset):
    result = cn.minimize(lambda x: offset + np.cosh(x[0] / unit - 2), [unit])
    assert_solved(result, [2 * unit], 1e-5 * unit)


def test_error_is_no_smaller_than_the_differences_allow():
    result = cn.minimize(lambda x: np.exp(x[0]) - 2 * x[0], [0.0], tol=1e-15)
    assert result.success and "rounding or noise" in result.message
    assert abs(np.exp(result.x[0]) - 2) <= 10 * result.error <= 1e-7


def test_a_function_flat_to_rounding_is_not_called_optimal():
    result = cn.minimize(lambda x: 1e18 + (x[0] - 1) ** 2, [3.0])
    assert result.status == "stalled" and result.nit < 100
    assert "finite differences" in result.message


def test_single_precision_values_get_longer_steps():
    result = cn.minimize(lambda x: np.float32(np.exp(x[0]) - 2 * x[0]), [0.0], tol=1e-3)
    assert_solved(result, [np.log(2)], 2e-3)


def test_value_and_gradient_from_one_call():
    points, ball = [], cn.Constraint(lambda x: (9 - x @ x, -2 * x), cn.Nonnegative(1), jac=True)

    rest = {"hess": rosen_hess, "constraints": [ball]}

    def both(x):
        points.append(x)
        return rosenbrock(x), rosen_der(x)

    assert_solved(cn.minimize(both, [-1.2, 1.0], jac=True, **rest), [1, 1])
    together = len(points)
    points.clear()
    cn.minimize(lambda x: both(x)[0], [-1.2, 1.0], jac=lambda x: both(x)[1], **rest)
    assert together < 0.7 * len(points)


def test_right_derivatives_pass_the_check():
    for x in ([-1.2, 1.0, 3.0], [1.0, 1.0, 1.0], [1e4, 0.0, 1e-4]):
        report = cn.check_derivatives(rosenbrock, x, jac=rosen_der, hess=rosen_hess)
        assert report and report.checked == ["jac(x)", "hess(x)"], report
    assert len(cn.check_derivatives(on_disc(bounds=(0.3, 1))).checked) == 4


@pytest.mark.parametrize(
    "change, place",
    [
        ({"jac": lambda x: np.array([1, 1.001])}, "jac(x)[1]"),
        ({"jac": lambda x: np.array([np.nan, 1])}, "jac(x)[0]"),
        ({"hess": lambda x: sp.diags([0.0, 1.0])}, "hess(x)[1, 1]"),
        ({"g_jac": lambda x: [[2 * x[0], -2 * x[1]]]}, "constraints[0].jac(x)[0, 0]"),
        ({"g_hess": lambda x, y: np.diag([-2, -2 * y[0]])}, "constraints[0].hess(x, y)[0, 0]"),
    ],
)
def test_the_check_names_the_wrong_entry(change, place):
    report = cn.check_derivatives(on_disc(**change))
    assert not report and len(report.mistakes) == 1
    assert str(report).startswith(f"{place} is ")


def test_the_check_names_entries_of_matrix_constraints():
    def jac(x):
        return np.stack([np.eye(2), np.diag([0, 3 * x[1]])], axis=2)

    rows = cn.Constraint(lambda x: np.diag([x[0], x[0] + x[1] ** 2]), cn.PSD(2), jac)
    (mistake,) = cn.check_derivatives(cn.Linear([1, 1]), [1, 2], constraints=[rows]).mistakes
    assert mistake.entry == (1, 1, 1)
    assert (mistake.given, mistake.estimate) == pytest.approx((6, 4))


def test_differences_see_the_rounding_of_terms_that_cancel():
    """A warm start on an active constraint, at a variable that is zero but for rounding."""
    for x in 10 ** np.random.default_rng(0).uniform(-15, -6, 200):
        slope = cn._core.Solver.differences(lambda x: np.exp(x) - 1, np.array([x]), None)[2]
        assert slope[0] == pytest.approx(np.exp(x), abs=1e-7)


@pytest.mark.parametrize("form", [np.array, sp.csr_array])
def test_a_triangle_is_named_but_a_hessian_that_cancels_to_rounding_is_not(form):
    def solve(hessian):
        plane = cn.Constraint(
            lambda x: [1 - x.sum()],
            cn.Nonnegative(1),
            jac=lambda x: -np.ones((1, 3)),
            hess=lambda x, y: form(hessian),
        )
        objective = cn.Quadratic(np.eye(3), -np.ones(3))
        return cn.minimize(objective, np.zeros(3), constraints=[plane])

    noise = 1e-17 * np.array([[1.0, 2, 0], [0, 1, 1], [3, 1, 1]])
    np.testing.assert_allclose(solve(noise).x, 1 / 3, atol=1e-8)
    for triangle in np.triu(noise), np.tril(noise):
        with pytest.raises(ValueError, match="not a triangle"):
            solve(triangle)
