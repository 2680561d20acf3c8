"""Nonlinear problems that get a solver into trouble: it finds a way out, or says why not."""

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose
from scipy.optimize import rosen, rosen_der, rosen_hess

import conewton as cn


def test_linearisations_that_conflict_with_the_bounds():
    """Wächter and Biegler's example."""
    rows = cn.Constraint(lambda x: [x[0] ** 2 - x[1] - 1, x[0] - x[2] - 0.5], cn.Zero(2))
    bounds = [(None, None), (0, None), (0, None)]
    result = cn.minimize(lambda x: x[0], [-2, 3, 1], constraints=rows, bounds=bounds)
    assert result.success
    assert_allclose(result.x, [1, 0, 0.5], atol=1e-6)


@pytest.mark.parametrize("seed", range(4))
def test_complementarity_without_derivatives(seed):
    target = np.random.default_rng(seed).uniform(0.5, 2, (2, 6))
    rows = cn.Constraint(lambda x: x[:6] * x[6:], cn.Zero(6))
    result = cn.minimize(
        lambda x: np.sum((x - target.ravel()) ** 2), np.ones(12), constraints=rows, bounds=(0, None)
    )
    x = result.x.reshape(2, 6)
    assert result.success and x.min(axis=0).max() < 1e-4
    assert_allclose(x.max(axis=0), target[x.argmax(axis=0), range(6)], atol=1e-4)


@pytest.mark.filterwarnings("ignore:invalid value")
def test_a_start_where_a_derivative_is_nan_is_nudged():
    result = cn.minimize(
        lambda x: np.linalg.norm(x) + np.sum((x - [3, 4]) ** 2) / 2,
        [0, 0],
        jac=lambda x: x / np.linalg.norm(x) + x - [3, 4],
    )
    assert result.success
    assert_allclose(result.x, [2.4, 3.2])


@pytest.mark.parametrize("seed", range(6))
def test_a_useless_warm_start_is_still_the_start(seed):
    rng = np.random.default_rng(seed)
    ball = cn.Constraint(
        lambda x: [3 - x @ x], cn.Nonnegative(1), lambda x: -2 * x, lambda x, y: -2 * y * np.eye(4)
    )
    given = {"jac": rosen_der, "hess": rosen_hess, "constraints": ball, "bounds": (-2, 2)}
    problem = cn.Problem(rosen, [-1.2, 1, 0.3, 0.5], **given)
    stale = problem.solve()
    stale.x, stale.multipliers = rng.uniform(-2, 2, 4), [rng.uniform(0, 1e3, 1)]
    warm = problem.solve(warm_start=stale)
    assert warm.success and warm.nit <= 35
    elsewhere = cn.Problem(rosen, np.ones(4), **given).solve(warm_start=stale)
    assert elsewhere.nit == warm.nit and np.array_equal(elsewhere.x, warm.x)


def test_a_control_problem_of_thousands_of_variables_needs_no_derivatives():
    steps, calls = 1000, []

    def dynamics(z):
        calls.append(1)
        angle, speed, torque = z.reshape(3, -1)
        pull = torque - np.sin(angle)
        ends = [angle[0], speed[0], angle[-1] - 2, speed[-1]]
        trapezoids = [
            np.diff(v) - (r[1:] + r[:-1]) * 2.5 / steps for v, r in [(angle, speed), (speed, pull)]
        ]
        return np.concatenate([*trapezoids, ends])

    effort = cn.Quadratic(
        sp.diags(np.repeat([0.0, 0, 5 / steps], steps + 1)), np.zeros(3 * steps + 3)
    )
    result = cn.minimize(effort, constraints=cn.Constraint(dynamics, cn.Zero(2 * steps + 4)))
    assert result.success and result.nit <= 15 and len(calls) < 2 * len(result.x) / 3
    assert abs(dynamics(result.x)).max() < 1e-8


def test_a_pattern_that_grows_on_the_way_is_noticed():
    n = 100
    rows = cn.Constraint(lambda x: x - 1 - np.maximum(np.roll(x, 7) - 0.9, 0) ** 2, cn.Zero(n))
    result = cn.minimize(cn.Linear(np.ones(n)), np.zeros(n), constraints=rows)
    assert result.success
    assert_allclose(result.multipliers[0], 1 / (1 - 2 * (result.x[0] - 0.9)), rtol=1e-5)


@pytest.mark.parametrize("noise", [1e-12, 1e-9, 1e-7])
def test_a_minimum_is_found_as_well_as_noise_allows(noise):
    def noisy(x):
        jitter = np.random.default_rng(x.view(np.uint32)).uniform(-1, 1)
        return 1 + np.cosh(x[0] - 1) + (x[0] - x[1]) ** 2 + noise * jitter

    result = cn.minimize(noisy, [3.0, -1.0])
    assert result.success and abs(result.x - 1).max() < 30 * np.sqrt(noise)


def test_a_wrong_derivative_is_named():
    result = cn.minimize(rosen, [-1.2, 1, 0.5], jac=lambda x: rosen_der(x) + [0, 0, 30])
    assert not result.success and "derivative of the objective in x[2]" in result.message


def test_a_kink_is_named():
    result = cn.minimize(
        lambda x: (x[0] - 1) ** 2 + abs(x[1] - 2) + x[1] / 2,
        [3.0, 5.0],
        jac=lambda x: np.array([2 * (x[0] - 1), (1 if x[1] > 2 else -1) + 0.5]),
    )
    assert result.x[1] == pytest.approx(2, abs=1e-4)
    assert not result.success and "kink in x[1]" in result.message


def test_a_failure_returns_a_feasible_point_if_one_is_as_low():
    budget = {"type": "ineq", "fun": lambda x: 1 - np.abs(x).sum()}
    result = cn.minimize(lambda x: np.sum((x - [2, 0.3]) ** 2), [0.1, 0.1], constraints=[budget])
    assert result.status == "stalled"
    assert result.x == pytest.approx([1, 0], abs=1e-3) and budget["fun"](result.x) > -1e-5


def test_noise_that_hides_the_minimum_is_named():
    def noisy(x):
        return rosen(x) + 0.3 * np.random.default_rng(x.view(np.uint32)).uniform(-1, 1)

    result = cn.minimize(noisy, [-1.2, 1.0])
    assert not result.success and "noise" in result.message


def test_no_time_means_no_factorisation():
    n = 20_000
    A = sp.random(n // 2, n, density=4e-4, random_state=np.random.default_rng(0), format="csr")
    rows = cn.Affine(A, -(A @ np.ones(n)), cn.Zero(n // 2))
    result = cn.minimize(cn.Linear(np.ones(n)), constraints=rows, bounds=(0, None), time_limit=0)
    assert (result.status, result.nit, result.back_end) == ("time_limit", 0, "none")


def test_entries_of_a_given_jacobian_may_appear_later():
    """The rows t >= max(x, 0)^4 have no slope in x where it starts."""
    n = 60
    price = np.linspace(1, 3, n)
    rows = cn.Constraint(
        lambda z: z[n:] - np.maximum(z[:n], 0) ** 4,
        cn.Nonnegative(n),
        jac=lambda z: np.hstack([np.diag(-4 * np.maximum(z[:n], 0) ** 3), np.eye(n)]),
    )
    start = np.r_[np.full(n, -0.5), np.ones(n)]
    result = cn.minimize(cn.Linear(np.r_[-price, np.ones(n)]), start, constraints=[rows])
    assert result.success and result.nit <= 40
    assert np.allclose(result.x[:n], np.cbrt(price / 4), atol=1e-6)


@pytest.mark.parametrize("seed", range(20))
def test_a_fit_from_its_bounds_does_not_end_on_a_plateau(seed):
    right = 10 ** np.random.default_rng(seed).uniform([1, -2.7, 0], [3, -2, 2.5])
    t = np.linspace(0, 800, 30)

    def model(p):
        return p[0] * np.exp(-p[1] * t) + p[2]

    misfit = cn.LeastSquares(lambda p: model(p) - model(right))
    result = cn.minimize(misfit, [1, 0, 0], bounds=(0, None))
    assert result.success and np.allclose(result.x, right, rtol=1e-5)


def test_a_warm_start_outside_the_domain_gives_way_to_x0():
    def solve(edge, **options):
        def barrier(x):
            return x[0] - np.log(x[0] - edge) if x[0] > edge else np.nan

        return cn.minimize(barrier, [20.0], **options)

    result = solve(5, warm_start=solve(0))
    assert result.success and result.x[0] == pytest.approx(6, abs=1e-5)
