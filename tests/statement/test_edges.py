"""Odd but legal input, and cases that random combinations of the interface once got wrong."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from samples import CONES, assert_solved, planted, quadratic_problem

import conewton as cn

BACK_ENDS = ["auto", "dense", "sparse", "iterative"]


def distance_to(point):
    return cn.Quadratic(np.eye(len(point)), -np.asarray(point, float))


def as_functions(P, c):
    return {
        "objective": lambda x: x @ P @ x / 2 + c @ x,
        "jac": lambda x: P @ x + c,
        "hess": lambda x: P,
    }


@pytest.mark.parametrize("back_end", BACK_ENDS)
@pytest.mark.parametrize("method", ["auto", "newton"])
def test_constraints_that_say_nothing(method, back_end):
    empty = [cn.Zero(0), cn.Nonnegative(0), cn.PSD(0), cn.Product()]
    constraints = [cn.Affine(np.zeros((0, 2)), [], cone) for cone in empty] + [
        cn.Affine(np.eye(2), [0, 0], cn.Free(2)),
        cn.Affine(np.eye(2), [np.inf, np.inf], cn.Nonnegative(2)),
    ]
    problem = cn.Problem(distance_to([1, -2]), constraints=constraints, bounds=(None, None))
    result = problem.solve(method=method, back_end=back_end)
    assert_solved(result, [1, -2])
    assert_allclose(np.concatenate(result.multipliers), 0, atol=1e-7)


@pytest.mark.parametrize("back_end", BACK_ENDS)
def test_updates_that_change_which_bounds_exist(back_end):
    rng, point = np.random.default_rng(0), np.array([2.0, -2.0, 0.5])
    kinds = np.array([[-np.inf, np.inf], [-1, np.inf], [-np.inf, 1], [1, 1], [-1, 1], [-1, 1e20]])
    problem, result = cn.Problem(distance_to(point), bounds=(None, None)), None
    for _ in range(30):
        bounds = rng.choice(kinds, 3)
        problem.update(bounds=bounds)
        result = problem.solve(warm_start=result, back_end=back_end)
        assert_solved(result, np.clip(point, *bounds.T))
        lower, upper = result.bound_multipliers
        assert min(lower.min(), upper.min()) >= 0
        assert_allclose(lower - upper, result.x - point, atol=1e-6)


def test_an_update_may_lose_and_regain_convexity():
    problem = cn.Problem(cn.Quadratic(np.eye(2), [0, 0]), bounds=(-1, 1))
    centre = problem.solve()
    problem.update(P=np.diag([1.0, -1.0]))
    edge = problem.solve(warm_start=centre)
    assert edge.success and edge.fun == pytest.approx(-0.5)
    problem.update(P=np.eye(2))
    assert_solved(problem.solve(warm_start=edge), [0, 0])


@pytest.mark.parametrize("name", CONES)
def test_a_solve_after_an_exception(name):
    *data, x = planted(CONES[name])
    problem = quadratic_problem(*data, CONES[name])
    with pytest.raises(ZeroDivisionError):
        problem.solve(callback=lambda record: 1 / 0)
    assert_solved(problem.solve(), x, atol=1e-5)


@pytest.mark.parametrize("cone", [cn.SecondOrder(5), cn.Circular(5, 0.3), cn.PSD(3)], ids=repr)
def test_functions_over_a_curved_cone(cone):
    """If mu falls too soon, the iterates jam against the boundary."""
    for seed in range(20):
        rng, n = np.random.default_rng(seed), cone.dim
        root = rng.standard_normal((n, n))
        P, c = root @ root.T + 0.1 * np.eye(n), 3 * rng.standard_normal(n)
        x0 = rng.standard_normal(n)
        result = cn.minimize(**as_functions(P, c), x0=x0, cone=cone, max_iter=100)
        assert result.success, seed
        assert_allclose(cone.project(result.x - P @ result.x - c), result.x, atol=1e-3)


def test_a_falling_line_diverges():
    result = cn.minimize(**as_functions(np.zeros((1, 1)), np.ones(1)), x0=[0], max_iter=200)
    assert result.status == "diverging"


@pytest.mark.parametrize(("of_matrix", "of_rows"), [(1e-9, 1), (1e9, 1), (1, 1e-9), (1e3, 1e-6)])
def test_the_scale_of_an_image_is_immaterial(of_matrix, of_rows):
    for seed in range(10):
        rng = np.random.default_rng(seed)
        M, point = rng.standard_normal((3, 3)), rng.standard_normal(3)
        image = cn.Image(of_matrix * M, cn.SecondOrder(3))
        inside = cn.Affine(of_rows * np.eye(3), np.zeros(3), image)
        result = cn.minimize(distance_to(point), constraints=[inside])
        assert_solved(result, cn.Image(M, image.cone).project(point), atol=1e-3)


@pytest.mark.parametrize("order", [5, 7])
def test_a_solution_is_recognised_as_one(order):
    """`sensitivity` relies on it, and a path point is only nearly complementary."""
    cone = cn.PSD(order)
    for seed in range(15):
        rng = np.random.default_rng(seed)
        A, v = rng.standard_normal((cone.dim, 3)), rng.standard_normal(cone.dim)
        slack = cone.project(v)
        problem = cn.Problem(cn.Linear(A.T @ (slack - v)), constraints=[cn.Affine(A, slack, cone)])
        result = problem.solve()
        assert result.success
        assert problem.solve(warm_start=result, max_iter=0).error <= 1e-7, seed


@pytest.mark.parametrize("size", [1e300, 1e160, 1e-170, 1e-320])
@pytest.mark.parametrize("part", range(4), ids="PcAb".__getitem__)
def test_extreme_data_gets_a_status_and_a_usable_result(part, size):
    for cone in (CONES["product"], cn.PSD(5)):
        data = list(planted(cone)[:4])
        data[part] = data[part] * size
        problem = quadratic_problem(*data, cone)
        result = problem.solve()
        assert np.isfinite(np.concatenate([result.x, *result.multipliers])).all()
        assert not result.success or result.error <= 1e-8


@pytest.mark.parametrize(("n", "rank"), [(2, 1), (3, 2), (6, 5)])
def test_a_singular_quadratic_without_constraints_is_unbounded(n, rank):
    for seed in range(100):
        rng = np.random.default_rng(seed)
        root, c = rng.standard_normal((n, rank)), rng.standard_normal(n)
        result = cn.minimize(cn.Quadratic(root @ root.T, c))
        assert result.status == "unbounded"
        assert np.abs(root.T @ result.certificate).max() < -1e-6 * (c @ result.certificate)


def test_a_gradient_cancelled_by_rounding_is_no_solution():
    for seed in range(100):
        root = np.random.default_rng(seed).standard_normal((2, 1))
        assert cn.minimize(cn.Quadratic(root @ root.T, [1.5, 1e30])).status == "unbounded"
