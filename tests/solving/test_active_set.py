"""Small, strictly convex quadratic programs, which take one step from their active set."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import conewton as cn


def planted(seed, spread=0):
    """Some rows repeat others, some are active with no multiplier, and one variable is fixed."""
    rng = np.random.default_rng(seed)
    n = rng.integers(2, 25)
    equalities, m = rng.integers(0, n // 2 + 1), rng.integers(1, 3 * n)
    root, x = rng.standard_normal((n, n)), rng.standard_normal(n)
    P = root @ root.T + 10.0 ** -rng.integers(0, 4) * np.eye(n)
    E, A = rng.standard_normal((equalities, n)), rng.standard_normal((m, n))
    E, A = np.vstack([E, 2 * E[:1]]), np.vstack([A, A[:2]])
    is_active = rng.random(len(A)) < min(0.6, n / len(A))
    y = is_active * rng.random(len(A)) * (rng.random(len(A)) < 0.8)
    b = ~is_active * rng.random(len(A)) - A @ x
    c = A.T @ y + E.T @ rng.standard_normal(len(E)) - P @ x
    bounds = np.column_stack([x - 1, np.full(n, np.inf)])
    bounds[0] = x[0]
    columns, rows = (10 ** rng.uniform(-spread, spread, k) for k in (n, len(A)))
    constraints = [
        cn.Affine(E * columns, -E @ x, cn.Zero(len(E))),
        cn.Affine(rows[:, None] * A * columns, rows * b, cn.Nonnegative(len(A))),
    ]
    objective = cn.Quadratic(P * np.outer(columns, columns), c * columns)
    problem = cn.Problem(objective, constraints=constraints, bounds=bounds / columns[:, None])
    return problem, x, columns


@pytest.mark.parametrize("spread", [0, 4])
def test_degenerate_programs_in_any_units(spread):
    steps = []
    for seed in range(150):
        problem, x, columns = planted(seed, spread)
        result = problem.solve()
        assert result.success, seed
        assert_allclose(result.x * columns, x, atol=1e-6, err_msg=str(seed))
        steps.append(result.nit)
    assert steps.count(1) >= 140


def test_the_factors_follow_every_update():
    rng = np.random.default_rng(0)
    data = {"P": np.eye(4), "c": np.ones(4), "A": rng.standard_normal((6, 4)), "b": np.ones(6)}
    data["bounds"] = np.tile([-1.0, 1.0], (4, 1))

    def fresh():
        rows = cn.Affine(data["A"], data["b"], cn.Nonnegative(6))
        objective = cn.Quadratic(data["P"], data["c"])
        return cn.Problem(objective, constraints=rows, bounds=data["bounds"])

    problem, result = fresh(), None
    for name in 6 * list(data):
        data[name] = {
            "P": np.diag(rng.uniform(0.1, 1, 4)),
            "c": 3 * rng.standard_normal(4),
            "A": rng.standard_normal((6, 4)),
            "b": np.where(rng.random(6) < 0.2, np.inf, rng.random(6)),
            "bounds": np.where(rng.random((4, 2)) < 0.2, np.inf, rng.random((4, 2))) * [-1, 1],
        }[name]
        problem.update(**{name: data[name]})
        result = problem.solve(warm_start=result)
        assert result.success and result.nit <= 1
        assert_allclose(result.x, fresh().solve(back_end="dense", tol=1e-12).x, atol=1e-8)


def test_an_active_bound_holds_exactly():
    rng = np.random.default_rng(1)
    root = rng.standard_normal((12, 12))
    result = cn.minimize(cn.Quadratic(root @ root.T, rng.standard_normal(12)), bounds=(0, 0.3))
    lower, upper = (side > 0 for side in result.bound_multipliers)
    assert result.success and lower.any() and upper.any()
    assert (result.x[lower] == 0).all() and (result.x[upper] == 0.3).all()


@pytest.mark.parametrize("cone", [cn.Zero(2), cn.Nonnegative(2)])
def test_a_conflict_still_gets_its_certificate(cone):
    rows = cn.Affine([[1.0, 1], [-1, -1]], [-2, 1], cone)
    result = cn.minimize(cn.Quadratic(np.eye(2), [0, 0]), constraints=rows)
    assert result.status == "infeasible"
    assert_allclose(result.certificate[0], [1, 1])
