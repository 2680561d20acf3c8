"""`Problem.multistart`."""

import multiprocessing
import threading
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import pytest
from numpy.testing import assert_allclose

import conewton as cn


def wells(x):
    """Four minima near (+-1, +-1). Those that differ only in the sign of x[1] are equally deep."""
    return np.sum((x**2 - 1) ** 2) + 0.1 * x[0]


def signs(results):
    return [tuple(np.sign(result.x).tolist()) for result in results]


@pytest.mark.parametrize("jac", [None, "trace"])
@pytest.mark.parametrize("bounds", [(-2, 2), None, (-1e3, 1e3), (None, 5)])
def test_each_minimum_once_and_the_best_first(jac, bounds):
    found = cn.Problem(wells, np.zeros(2), jac=jac, bounds=bounds).multistart(24)
    assert sorted(signs(found)) == [(-1, -1), (-1, 1), (1, -1), (1, 1)]
    assert [sign[0] for sign in signs(found)] == [-1, -1, 1, 1]
    assert all(result.success for result in found)


def test_named_unknowns_parameters_and_maximizing():
    problem = cn.Problem(
        lambda v, tilt: tilt * v["a"] - (v["a"] ** 2 - 1) ** 2,
        {"a": -1.0},
        maximize=True,
        parameters=0.1,
    )
    assert [round(result.x["a"]) for result in problem.multistart(16, spread=3)] == [1, -1]


def test_the_corners_of_a_concave_program():
    problem = cn.Problem(cn.Quadratic(-np.eye(3)), bounds=(-1, [1.0, 2, 3]))
    found = problem.multistart(128)
    assert len(set(signs(found))) == len(found) == 8
    assert_allclose(found[0].x, [1, 2, 3])


@pytest.mark.parametrize(
    "objective", [lambda x: np.sum(x**4), lambda x: (x[0] + x[1] - 1) ** 2, lambda x: x @ x]
)
def test_a_flat_minimum_is_one(objective):
    assert len(cn.Problem(objective, np.ones(2), jac="trace").multistart(16)) == 1


@pytest.mark.parametrize("seed", range(3))
def test_minima_that_can_be_turned_are_one(seed):
    def energy(x):
        first, second = np.triu_indices(4, 1)
        return np.sum((np.sum((x[first] - x[second]) ** 2, axis=1) - 1) ** 2)

    # Four points in the plane cannot all be a unit apart, and a square comes closest.
    found = cn.Problem(energy, np.zeros((4, 2)), jac="trace").multistart(16, seed=seed)
    assert [result.fun for result in found] == pytest.approx([2 / 3])


def test_equal_wells_stay_apart_though_flat_or_many():
    flat = cn.Problem(lambda x: np.sum((x**2 - 1) ** 4), jac="trace", bounds=[(-2, 2)])
    assert sorted(signs(flat.multistart(8))) == [(-1,), (1,)]
    many = cn.Problem(lambda x: np.sum(np.cos(x)), jac="trace", bounds=[(-2000, 2000)])
    assert len(many.multistart(8)) == 8


def test_a_large_constant_hides_no_minimum():
    found = cn.Problem(lambda x: 1e9 + wells(x), jac="trace", bounds=[(-2, 2)] * 2).multistart(16)
    assert [sign[0] for sign in signs(found)] == [-1, -1, 1, 1]


@pytest.mark.parametrize(("second", "number"), [(1, 1), (2, 2)])
def test_a_circle_of_minima_on_a_sphere_is_one(second, number):
    sphere = cn.Constraint(lambda x: x @ x - 1, cn.Zero(1))
    problem = cn.Problem(lambda x: x**2 @ [1, second, 3], np.ones(3), constraints=sphere)
    assert [result.fun for result in problem.multistart(16)] == pytest.approx([1] * number, 1e-5)


def test_the_roots_of_equations_stay_apart():
    roots = cn.Constraint(lambda x: x**3 - x, cn.Zero(1))
    found = cn.Problem(cn.Linear([0.0]), constraints=roots, bounds=(-2, 2)).multistart(16)
    assert_allclose(sorted(result.x[0] for result in found), [-1, 0, 1], atol=1e-6)


def test_python_functions_stay_on_the_callers_thread_and_within_the_bounds():
    seen = []

    def watched(x):
        seen.append((threading.get_ident(), *x))
        return wells(x)

    problem = cn.Problem(watched, np.zeros(2), bounds=(-2, [2, 0.5]))
    assert problem.multistart(4, seed=3)
    first, seen[:] = list(seen), []
    problem.multistart(4, seed=3)
    assert seen == first and {call[0] for call in seen} == {threading.get_ident()}
    assert max(call[2] for call in seen) <= 0.5


def test_on_processes_with_a_bar(capsys):
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
        found = cn.Problem(wells, np.zeros(2)).multistart(16, executor=pool, progress=True)
    assert len(found) == 4 and "16/16" in capsys.readouterr().err


def test_starts_that_raise_lose_no_others():
    def partial(x):
        if x[0] < -1:
            raise ArithmeticError("out of range")
        return (x[0] - 1) ** 2

    with pytest.warns(RuntimeWarning, match="2 of 8 starts raised.*out of range"):
        (found,) = cn.Problem(partial, bounds=[(-2, 2)]).multistart(8)
    assert found.x == pytest.approx(1, abs=1e-5)
    with pytest.raises(ArithmeticError):
        cn.Problem(partial, bounds=[(-3, -2)]).multistart(4)


def test_no_solution_is_said():
    never = cn.Constraint(lambda x: x**2 + 1, cn.Zero(1))
    with pytest.warns(RuntimeWarning, match="4 locally_infeasible"):
        assert cn.Problem(cn.Linear([0.0]), [1.0], constraints=never).multistart(4) == []


@pytest.mark.parametrize(
    "given", [{"count": 0}, {"spread": 0}, {"seed": 0.5}, {"x0": [0, 0]}, {"toll": 1}, {"tol": -1}]
)
def test_bad_arguments(given):
    with pytest.raises((TypeError, ValueError), match=next(iter(given))):
        cn.Problem(wells, np.zeros(2)).multistart(**{"count": 2, **given})
