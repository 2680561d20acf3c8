"""Cones whose parts differ by many orders of magnitude."""

import numpy as np
import pytest

import conewton as cn

ROOT = 0.5**0.5
# Rows in (t, x) that say t >= f(x).
EPIGRAPHS = {
    "square": ([[1, 0], [1, 0], [0, 2]], [1, -1, 0], cn.SecondOrder(3)),
    "square, mirror last": (
        [[ROOT, 0], [0, 2 * ROOT], [-ROOT, 0]],
        [ROOT, 0, ROOT],
        cn.SecondOrder(3),
    ),
    "fourth": ([[1, 0], [0, 0], [0, 1]], [0, 1, 0], cn.Power(0.25)),
    "fourth, dual": ([[0.25, 0], [0, 0], [0, 1]], [0, 0.75, 0], cn.DualPower(0.25)),
    "exp": ([[0, 1], [0, 0], [1, 0]], [0, 1, 0], cn.Exponential()),
    "exp, dual": ([[0, 0], [0, -1], [1, 0]], [-1, -1, 0], cn.DualExponential()),
}
FUNCTIONS = {
    "square": lambda x: (x**2, 2 * x),
    "fourth": lambda x: (x**4, 4 * x**3),
    "exp": lambda x: (np.exp(x), np.exp(x)),
}
LEAST = {"square": [1e5, 1e6, 1e9], "fourth": [1e4, 1e6], "exp": [30.0, 45.0]}


def epigraph(name, least, most=None):
    rows, bounds = cn.Affine(*EPIGRAPHS[name]), [(None, most), (least, None)]
    return cn.Problem(cn.Quadratic(None, [1.0, 0], least), constraints=[rows], bounds=bounds)


@pytest.mark.parametrize(
    "name, least", [(name, least) for name in EPIGRAPHS for least in LEAST[name.split(",")[0]]]
)
def test_a_far_point_of_an_epigraph(name, least):
    value, slope = FUNCTIONS[name.split(",")[0]](least)
    result = epigraph(name, least).solve()
    assert result.status == "optimal" and result.error <= 1e-8
    assert (result.fun, *result.x) == pytest.approx((value + least, value, least), rel=1e-6)
    assert result.bound_multipliers[0][1] == pytest.approx(slope, rel=1e-3)
    pull = np.array(EPIGRAPHS[name][0])[:, 1] @ result.multipliers[0]
    assert pull == pytest.approx(-slope, rel=1e-3)


@pytest.mark.parametrize("name, least", [("square", 1e6), ("fourth", 1e5), ("exp", 35.0)])
def test_a_ceiling_below_the_graph_gets_no_solution(name, least):
    result = epigraph(name, least, 0.9 * FUNCTIONS[name](least)[0]).solve()
    assert result.status in ("infeasible", "locally_infeasible", "stalled")


@pytest.mark.parametrize("mean", [30, 40, 60, 100, 150])
def test_sizes_from_a_stray_point_excuse_nothing(mean):
    """The least weighted sum of exp(x) for a given mean of x."""
    weights = np.array([1, 2, 0.5, 3, 1.5])
    A = np.zeros((5, 3, 10))
    A[:, 0, :5] = A[:, 2, 5:] = np.eye(5)
    cones = cn.Affine(A.reshape(15, 10), np.tile([0, 1, 0], 5), cn.Exponential(5))
    total = cn.Affine([[1] * 5 + [0] * 5], [-5 * mean], cn.Nonnegative(1))
    result = cn.minimize(cn.Linear(np.r_[np.zeros(5), weights]), constraints=[total, cones])
    is_right = result.fun == pytest.approx(5 * np.exp(mean) * weights.prod() ** 0.2, rel=1e-6)
    assert (result.success and is_right) or (mean > 60 and result.status == "stalled")


def test_the_second_statement_shares_the_history_and_the_limits():
    problem, seen = epigraph("square", 1e6), []
    result = problem.solve(callback=lambda record: seen.append(record.x))
    assert result.success and len(seen) == result.nit + 1
    assert any(x == pytest.approx(result.x, rel=1e-12) for x in seen)
    restart = max(record.iteration for record in result.history if record.phase == "start")
    assert restart > 0
    cut = problem.solve(max_iter=restart)
    assert (cut.status, cut.nit) == ("iteration_limit", restart)
