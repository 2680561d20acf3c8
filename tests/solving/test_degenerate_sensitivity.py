"""Derivatives where the multipliers or some variables are not unique, and in any units."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from samples import CONES, planted, quadratic_problem
from scipy.linalg import block_diag
from scipy.special import softmax

import conewton as cn

pytestmark = pytest.mark.filterwarnings("ignore:a constraint is active")


def differentiated(problem, **options):
    result = problem.solve(**options)
    assert result.success
    return problem.sensitivity(result)


def by_cost(problem, seed):
    return differentiated(problem, tol=1e-10).reverse(seed).c


@pytest.mark.parametrize("name", CONES)
@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("spread", [0, 6])
def test_copied_rows_idle_variables_and_units_change_nothing(name, seed, spread):
    cone, rng = CONES[name], np.random.default_rng(seed)
    P, c, A, b, x = planted(cone, seed)
    weights, n = rng.standard_normal(len(x)), len(x)
    right = by_cost(quadratic_problem(P, c, A, b, cone), weights)
    columns, rows, cost = (10 ** rng.uniform(-spread, spread, k) for k in (n + 1, 3, 1))
    # The last variable costs nothing, and only has to exceed the first.
    wide = np.column_stack([A, np.zeros(len(A))]) * columns
    above = np.r_[-1, np.zeros(n - 1), 1][None] * columns
    problem = cn.Problem(
        cn.Quadratic(
            cost * block_diag(P, 0) * np.outer(columns, columns), cost * np.r_[c, 0] * columns
        ),
        constraints=[
            *(cn.Affine(unit * wide, unit * b, cone) for unit in rows[:2]),
            cn.Affine(rows[2] * np.vstack([above, -above]), [0, rows[2]], cn.Nonnegative(2)),
        ],
    )
    found = differentiated(problem).reverse(np.r_[weights, 0] * columns).c
    assert_allclose((cost * found * columns)[:n], right, atol=1e-5)


@pytest.mark.parametrize("heat", [1, 0.1, 0.03])
@pytest.mark.parametrize("jac", ["trace", None])
def test_a_sharp_softmax(heat, jac):
    scores = np.array([3, 2.97, 2.5, 0])
    problem = cn.Problem(
        lambda x: heat * x @ np.log(x) - scores @ x,
        np.full(4, 0.25),
        jac=jac or (lambda x: heat * (np.log(x) + 1) - scores),
        hess=None if jac else lambda x: np.diag(heat / x),
        constraints=cn.Affine(np.ones((1, 4)), [-1], cn.Zero(1)),
        bounds=(0, None),
    )
    share = softmax(scores / heat)
    found = [differentiated(problem).forward(c=-row).x for row in np.eye(4)]
    assert_allclose(found, (np.diag(share) - np.outer(share, share)) / heat, atol=1e-5)


def test_a_corner_of_the_simplex():
    budget = cn.Affine(np.ones((1, 3)), [-1], cn.Zero(1))
    problem = cn.Problem(cn.Quadratic(np.eye(3), [-3, 0, 1]), constraints=budget, bounds=(0, 1))
    assert_allclose(by_cost(problem, np.arange(3.0)), 0, atol=1e-12)


@pytest.mark.parametrize("curvature", [1e-4, 1e-8, 1e-11])
def test_a_faint_curvature_is_no_singularity(curvature):
    P = np.diag([1, curvature, curvature])
    problem = quadratic_problem(P, [-1, 0, 0], np.ones((1, 3)), [-3], cn.Zero(1))
    right = np.linalg.inv(np.block([[P, np.ones((3, 1))], [np.ones(3), 0]]))[:3, 1]
    found = differentiated(problem).forward(c=[0, -1, 0]).x
    assert_allclose(found, right, atol=1e-4 * abs(right).max())


def test_only_what_has_no_derivative_raises():
    rows = [[1.0, 1, 0], [2, 2, 0]]
    problem = quadratic_problem(np.diag([1.0, 1, 0]), [1, 0, 0], rows, [-1, -2], cn.Zero(2))
    sensitivity = differentiated(problem)
    assert_allclose(sensitivity.forward(b=[-1, -2]).x, [0.5, 0.5, 0], atol=1e-6)
    assert sensitivity.reverse(x=[1, 0, 0]).b[0] @ [-1, -2] == pytest.approx(0.5)
    assert sensitivity.reverse(multipliers=[[1, 2]]).c[0] == pytest.approx(0.5)
    for asked in (
        lambda: sensitivity.forward(b=[1, 0]),
        lambda: sensitivity.forward(c=[0, 0, 1]),
        lambda: sensitivity.reverse(x=[0, 0, 1]),
        lambda: sensitivity.reverse(multipliers=[[1, 0]]),
    ):
        with pytest.raises(cn.SingularError, match="not unique"):
            asked()
    assert_allclose(sensitivity.forward(c=[1, 0, 0]).x, [-0.5, 0.5, 0], atol=1e-6)


def test_a_large_transport_with_its_redundant_sum():
    k, rng = 45, np.random.default_rng(0)
    sums = np.vstack([np.kron(np.eye(k), np.ones(k)), np.kron(np.ones(k), np.eye(k))])
    c, weights = rng.standard_normal((2, k * k))
    rows = cn.Affine(sums, -np.ones(2 * k), cn.Zero(2 * k))
    problem = cn.Problem(cn.Quadratic(np.eye(k * k), c), constraints=rows, bounds=(0, None))
    free = problem.solve().x > 1e-9
    right = np.zeros(k * k)
    right[free] = np.linalg.pinv(sums[:, free]) @ (sums[:, free] @ weights[free]) - weights[free]
    assert_allclose(by_cost(problem, weights), right, atol=1e-8)


@pytest.mark.parametrize("jac", [None, lambda x: np.exp(x) - [2, 3]])
def test_a_missing_hessian_is_differenced(jac):
    disc = cn.Constraint(lambda x: 1 - x @ x, cn.Nonnegative(1))
    exact, plain = (
        cn.Problem(lambda x: np.exp(x).sum() - x @ [2, 3], [0, 0], jac=own, constraints=disc)
        for own in ("trace", jac)
    )
    found = differentiated(plain).forward(c=[1, 0]).x
    assert_allclose(found, differentiated(exact).forward(c=[1, 0]).x, rtol=1e-4)
