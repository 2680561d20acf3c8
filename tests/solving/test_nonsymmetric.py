"""Exponential and power cones under each method, with certificates, warm starts and derivatives."""

import pickle

import numpy as np
import pytest

import conewton as cn

CONES = [
    cn.Exponential(4),
    cn.DualExponential(4),
    cn.Power([0.1, 0.5, 0.6, 0.95]),
    cn.DualPower([0.1, 0.5, 0.6, 0.95]),
    cn.Product(cn.Exponential(), cn.Nonnegative(2), cn.Power(0.3), cn.SecondOrder(3), cn.PSD(2)),
    cn.Image(np.random.default_rng(0).standard_normal((8, 6)), cn.Exponential(2)),
]
each_cone = pytest.mark.parametrize("cone", CONES, ids=repr)


def planted(cone, seed):
    """The data of min |x|^2 / 2 + c'x with A x + b in the cone, and its solution (x, y)."""
    rng, n = np.random.default_rng(seed), cone.dim + 2
    A, x, v = (
        rng.standard_normal((cone.dim, n)),
        rng.standard_normal(n),
        rng.standard_normal(cone.dim),
    )
    y = cone.project_dual(-v)
    return (A.T @ y - x, A, cone.project(v) - A @ x), x, y


def program(cone, c, A, b):
    return cn.Problem(cn.Quadratic(np.eye(len(c)), c), constraints=[cn.Affine(A, b, cone)])


@each_cone
def test_the_dual_cone_and_pickling(cone):
    v = np.random.default_rng(1).standard_normal(cone.dim)
    np.testing.assert_allclose(cone.dual().project(v), cone.project_dual(v), atol=1e-9)
    assert pickle.loads(pickle.dumps(cone)) == cone != cone.dual()


def test_the_sets_are_the_documented_ones():
    for cone, edge, outward in [
        (cn.Exponential(), [2 * np.log(3), 2, 6], [1, 0, 0]),
        (cn.DualExponential(), [-2, -2, 2], [0, 0, -1]),
        (cn.Power(0.25), [16, 81, -54], [0, 0, -1]),
        (cn.DualPower(0.25), [4, 60.75, 54], [0, 0, 1]),
    ]:
        inside, outside = (edge + step * np.array(outward) for step in (-1e-9, 1e-9))
        assert np.array_equal(cone.project(inside), inside)
        assert 0 < np.linalg.norm(cone.project(outside) - outside) < 1e-9


def test_bad_arguments():
    for alpha in (0, 1, np.nan, [0.5, -1]):
        with pytest.raises(ValueError, match="alpha must lie strictly between 0 and 1"):
            cn.Power(alpha)
    with pytest.raises(ValueError, match="a number or a sequence"):
        cn.Power([[0.5]])
    with pytest.raises(ValueError, match="Exponential's count"):
        cn.Exponential(-1)
    assert cn.Exponential(0).dim == cn.Power([]).dim == 0


@each_cone
@pytest.mark.parametrize("method", ["auto", "newton"])
def test_planted_solutions(cone, method):
    for seed in range(5):
        data, x, y = planted(cone, seed)
        result = program(cone, *data).solve(method=method, tol=1e-10)
        assert result.success
        np.testing.assert_allclose(np.r_[result.x, result.multipliers[0]], np.r_[x, y], atol=1e-7)


@each_cone
@pytest.mark.parametrize("method", ["auto", "newton"])
def test_as_the_cone_of_x(cone, method):
    v = np.random.default_rng(2).standard_normal(cone.dim)
    result = cn.minimize(cn.Quadratic(np.eye(cone.dim), -v), cone=cone, method=method, tol=1e-10)
    np.testing.assert_allclose(result.x, cone.project(v), atol=1e-7)


@each_cone
def test_functions_on_the_nonconvex_path(cone):
    for seed in range(3):
        (c, A, b), x, _ = planted(cone, seed)
        # The same problem in u, with x = sinh(u).
        result = cn.minimize(
            lambda u, c=c: np.sinh(u) @ (np.sinh(u) / 2 + c),
            np.zeros(len(c)),
            jac=lambda u, c=c: (np.sinh(u) + c) * np.cosh(u),
            constraints=[
                cn.Constraint(
                    lambda u, A=A, b=b: A @ np.sinh(u) + b, cone, jac=lambda u, A=A: A * np.cosh(u)
                )
            ],
        )
        assert result.success
        np.testing.assert_allclose(np.sinh(result.x), x, atol=1e-5)


@each_cone
def test_a_warm_start_and_the_derivative_agree(cone):
    (c, A, b), _, _ = planted(cone, 3)
    problem, change = program(cone, c, A, b), np.random.default_rng(4).standard_normal(cone.dim)
    first = problem.solve(tol=1e-11)
    slope = problem.sensitivity(first).forward(b=change).x
    problem.update(b=b + 1e-6 * change)
    second = problem.solve(warm_start=first, tol=1e-11)
    assert second.success and second.nit <= 3
    np.testing.assert_allclose((second.x - first.x) / 1e-6, slope, atol=1e-4)


@pytest.mark.parametrize("cone", CONES[:5], ids=repr)
def test_certificates(cone):
    rng = np.random.default_rng(5)
    inner, weights = (
        sum(project(v) for v in rng.standard_normal((30, cone.dim)))
        for project in (cone.project, cone.project_dual)
    )
    A = rng.standard_normal((cone.dim, 5))
    blind = A - np.outer(weights, weights @ A) / (weights @ weights)
    result = cn.minimize(
        cn.Linear(np.ones(5) @ blind.T @ blind), constraints=[cn.Affine(blind, -inner, cone)]
    )
    (y,) = result.certificate
    assert result.status == "infeasible" and abs(blind.T @ y).max() < 1e-7 * (inner @ y)
    np.testing.assert_allclose(cone.project_dual(y), y, atol=1e-10)

    A[:, 0] = inner
    result = cn.minimize(cn.Linear(-np.eye(5)[0]), constraints=[cn.Affine(A, A[:, 1], cone)])
    image = A @ result.certificate
    assert result.status == "unbounded" and result.certificate[0] > 0
    np.testing.assert_allclose(cone.project(image), image, atol=1e-7)


def test_a_huge_solution_is_neither_infeasible_nor_unbounded():
    for least in (25, 40, 100):
        rows = cn.Affine([[1, 0], [0, 0], [0, 1]], [0, 1, 0], cn.Exponential())
        result = cn.minimize(
            cn.Linear([0, 1]), constraints=[rows], bounds=[(least, None), (0, None)]
        )
        assert result.success and result.fun == pytest.approx(np.exp(least), rel=1e-5)
    for alpha, price in [(0.9, 0.1), (0.9, 0.01), (0.5, 1e-9), (0.99, 0.5)]:
        rows = cn.Affine([[1, 0], [0, 0], [0, 1]], [0, 1, 0], cn.Power(alpha))
        result = cn.minimize(cn.Linear([price, -1]), constraints=[rows])
        x = (alpha / price) ** (1 / (1 - alpha))
        assert result.success and result.fun == pytest.approx(price * x - x**alpha, rel=1e-5)
