"""Seeded random programs: their traces, and the solutions of those whose kinks are convex."""

import math

import numpy as np
import pytest
from traces import assert_traced

import conewton as cn

N = 6
# Each step makes a vector of N entries from two earlier ones and a constant matrix.
STEPS = [
    lambda a, b, M: a * b,
    lambda a, b, M: a / (2 + b * b),
    lambda a, b, M: M @ a - b,
    lambda a, b, M: np.sin(a) + np.cos(b)[::-1],
    lambda a, b, M: np.exp(-(a**2)) * b.sum(),
    lambda a, b, M: np.log1p(a**2) - np.roll(b, 1),
    lambda a, b, M: np.sqrt(1 + a @ a) * M[0],
    lambda a, b, M: np.maximum(a, b + M[1]) - abs(a - M[2]),
    lambda a, b, M: np.where(a > M[3], a**2, np.tanh(b)),
    lambda a, b, M: np.cumsum(a) * np.r_[b[3:], M[0, :3]],
    lambda a, b, M: (a.reshape(2, 3).T @ b.reshape(2, 3))[:2].ravel(),
    lambda a, b, M: np.linalg.solve(M + np.diag(4 + a**2), b),
    lambda a, b, M: np.array(
        [math.atan(u) if u < v else u * v for u, v in zip(a, M[4], strict=True)]
    ),
    lambda a, b, M: np.sort(a + M[5]) * np.linalg.norm(b - M[0]),
    lambda a, b, M: 0 * a + (b - b) + a * 1 + a * a,
]


def program(rng):
    plan = [
        (
            rng.integers(len(STEPS)),
            rng.integers(k + 1),
            rng.normal(0, 0.5, (N, N)),
            rng.random() < 0.3,
        )
        for k in range(rng.integers(2, 8))
    ]

    def run(x):
        made = [x]
        for step, other, M, overwrites in plan:
            new = np.zeros(N)
            new += STEPS[step](made[-1], made[other], M)
            if overwrites:
                new[::2] = made[other][1::2]
            made.append(new)
        return made[-1]

    return run


@pytest.mark.parametrize("seed", range(60))
def test_a_program_is_its_trace(seed):
    rng = np.random.default_rng(seed)
    assert_traced(program(rng), *rng.uniform(-1, 1, (2, N)))


def convex(rng, depth):
    """A convex function that is nowhere negative, for NumPy and for CVXPY alike."""
    A, b, kind = (
        rng.standard_normal((4, N)),
        rng.standard_normal(4),
        rng.integers(9 if depth else 5),
    )
    if kind < 3:
        order = (1, 2, np.inf)[kind]
        return lambda x, lib: (np.linalg if lib is np else lib).norm(A @ x - b, order)
    if kind < 5:
        return lambda x, lib: lib.sum(
            lib.maximum(A @ x - b, 0) if kind == 3 else lib.abs(x[:4] - b)
        )
    f, g, weight = convex(rng, depth - 1), convex(rng, depth - 1), rng.uniform(0.2, 3)
    return [
        lambda x, lib: f(x, lib) + weight * g(x, lib),
        lambda x, lib: lib.maximum(f(x, lib), g(x, lib) / weight),
        lambda x, lib: -lib.minimum(weight - f(x, lib), -g(x, lib)),
        lambda x, lib: lib.square(f(x, lib)) / 10 + g(x, lib),
    ][kind - 5]


@pytest.mark.parametrize("seed", range(25))
def test_convex_kinks_reach_the_optimum(seed):
    cp, rng = pytest.importorskip("cvxpy"), np.random.default_rng(seed)
    f, g, inside = convex(rng, 3), convex(rng, 2), rng.standard_normal(N)
    most, x = g(inside, np) + 0.1, cp.Variable(N)
    budget = g(x, cp) <= most
    best = cp.Problem(cp.Minimize(f(x, cp)), [budget]).solve("CLARABEL")
    limit = {"type": "ineq", "fun": lambda x: most - g(x, np)}
    result = cn.minimize(lambda x: f(x, np), np.zeros(N), jac="trace", constraints=limit)
    assert result.success and g(result.x, np) <= most + 1e-7
    assert result.fun == pytest.approx(f(result.x, np), abs=1e-12)
    assert result.fun == pytest.approx(best, rel=1e-6, abs=1e-6)
    assert result.multipliers[0] == pytest.approx(budget.dual_value, rel=1e-3, abs=1e-3)


def kinked(rng, depth):
    """A function of three unknowns, with kinks in positions of every sign."""
    a, b, kind = rng.standard_normal(3), rng.standard_normal(), rng.integers(12 if depth else 2)
    if kind < 2:
        return (lambda x: a @ x + b) if kind else (lambda x: np.sin(a @ x) + b * x[0] * x[1])
    f, g = kinked(rng, depth - 1), kinked(rng, depth - 1)
    return [
        lambda x: abs(f(x)),
        lambda x: np.maximum(f(x), g(x)),
        lambda x: np.minimum(f(x), g(x)),
        lambda x: np.hypot(f(x), g(x)),
        lambda x: b * f(x) + g(x),
        lambda x: abs(f(x)) + abs(g(x)),
        lambda x: f(x) * (x[2] + 2 * a[0]),
        lambda x: f(x) ** 2 - np.log(1 + abs(g(x))),
        lambda x: np.exp(f(x) / 4) + np.where(g(x) > b, g(x), b),
        lambda x: f(x) / (1 + abs(g(x))),
    ][kind - 2]


def descent(f, g, x, rng):
    """The steepest fall to a feasible point close by."""
    near = np.clip(x + 1e-5 * rng.uniform(-1, 1, (200, 3)), -1, 1)
    return max([0, *((f(x) - f(y)) / 1e-5 for y in near if g(y) >= max(g(x), 0))])


def test_an_optimum_among_any_kinks_is_one():
    lifted = 0
    for seed in range(60):
        rng = np.random.default_rng(seed)
        f, row, x0 = kinked(rng, 3), kinked(rng, 2), rng.uniform(-1, 1, 3) * (seed % 2)

        def g(x, row=row, x0=x0):
            return row(x0) + 0.3 - row(x)

        limit = {"type": "ineq", "fun": g}
        result = cn.minimize(f, x0, jac="trace", constraints=limit, bounds=(-1, 1), max_iter=100)
        assert result.fun == pytest.approx(f(result.x))
        if result.success:
            assert g(result.x) > -1e-7 and descent(f, g, result.x, rng) < 1e-2, seed
            lifted += result._lifted is not None
    assert lifted >= 30
