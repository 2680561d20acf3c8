"""The answer and the status of a nonlinear problem do not depend on its units."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import conewton as cn


class Planted:
    """A smooth convex problem with an equality, a ball and bounds, stated in any units."""

    def __init__(self, seed):
        rng = np.random.default_rng(seed)
        self.n = n = rng.integers(2, 8)
        self.M, self.target = rng.standard_normal((n + 2, n)), rng.uniform(0.5, 3, n + 2)
        self.a, self.x0 = rng.uniform(0.5, 1.5, n), rng.uniform(0.3, 1.2, n)
        self.rng = rng

    def problem(self, decades, order):
        n, M, a, target = self.n, self.M, self.a, self.target
        d, (c, r, s) = (10 ** self.rng.uniform(-decades, decades, size) for size in (n, 3))

        def gap(z):
            return M @ (d * z) - target

        def keep(*derivatives):
            return [*derivatives[:order], *[None] * (2 - order)]

        jac, hess = keep(
            lambda z: c * d * (M.T @ np.tanh(gap(z)) + np.log(d * z) + 1),
            lambda z: c * np.outer(d, d) * (M.T / np.cosh(gap(z)) ** 2 @ M + np.diag(1 / (d * z))),
        )
        plane = keep(lambda z: r * a * d, lambda z, y: np.zeros((n, n)))
        ball = keep(lambda z: -2 * s * d * d * z, lambda z, y: np.diag(-2 * s * y[0] * d * d))
        rows = [
            cn.Constraint(lambda z: [r * (a @ (d * z) - 0.7 * a.sum())], cn.Zero(1), *plane),
            cn.Constraint(lambda z: [s * (0.55 * n - (d * z) @ (d * z))], cn.Nonnegative(1), *ball),
        ]

        def objective(z):
            return c * (np.logaddexp(gap(z), -gap(z)).sum() + (d * z) @ np.log(d * z))

        bounds = np.c_[0.05 / d, 5 / d]
        return d, cn.Problem(
            objective, self.x0 / d, jac=jac, hess=hess, constraints=rows, bounds=bounds
        )


@pytest.mark.parametrize("order", [2, 1, 0], ids=["hessians", "gradients", "values"])
@pytest.mark.parametrize("seed", range(15))
def test_random_units_give_the_same_answer(seed, order):
    planted = Planted(seed)
    right = planted.problem(0, 2)[1].solve()
    assert right.success
    for decades in (3, 8):
        d, problem = planted.problem(decades, order)
        result = problem.solve()
        assert result.status == "optimal"
        assert_allclose(d * result.x, right.x, atol=2e-5)
        assert_allclose(d * problem.solve(warm_start=result).x, right.x, atol=2e-5)


@pytest.mark.parametrize("size", [1e-30, 1e-12, 1, 1e12, 1e30])
@pytest.mark.parametrize("is_exact", [True, False])
def test_no_objective_is_too_tiny_or_too_large(size, is_exact):
    a, b = np.array([1.1, 1.45, 2.05, 2.9]), np.array([2.1, 2.6, 2.8, 4.3])
    given = {"jac": lambda p: 2 * size * a @ (p * a - b), "hess": lambda p: 2 * size * a @ a}
    result = cn.minimize(
        lambda p: size * np.sum((p * a - b) ** 2), [0.0], **given if is_exact else {}
    )
    assert result.success and result.x[0] == pytest.approx(a @ b / (a @ a), rel=1e-7)


@pytest.mark.parametrize("decades", [-9, 0, 9])
def test_an_infeasible_problem_is_so_in_any_units(decades):
    unit = 10.0**decades
    rows = cn.Constraint(lambda x: [-(unit**2) - x @ x], cn.Nonnegative(1))
    result = cn.minimize(lambda x: x[0], [unit, 2 * unit], constraints=[rows])
    assert result.status == "locally_infeasible"


def test_a_start_far_up_an_exponential():
    result = cn.minimize(lambda x: np.exp(x[0]) + np.exp(-x[0]) + (x[1] - x[0]) ** 2, [90.0, 1.0])
    assert result.success and abs(result.x).max() < 1e-5


def test_a_variable_that_must_grow_a_millionfold():
    result = cn.minimize(
        lambda x: np.log(x[0] / 3e6) ** 2 + np.log(x[1] / 2e-7) ** 2, [1, 1], bounds=(1e-12, None)
    )
    assert result.success
    assert_allclose(result.x, [3e6, 2e-7], rtol=1e-5)
