import dataclasses
import pickle

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal
from samples import CONES, assert_solved, on_disc, planted, quadratic_problem

import conewton as cn

CONE = CONES["product"]


@pytest.mark.parametrize("forms", [(np.array,) * 2, (sp.csr_matrix,) * 2, (sp.csc_array, np.array)])
@pytest.mark.parametrize("maximize", [False, True])
def test_all_data_can_be_replaced(forms, maximize):
    sign, (old, new) = -1 if maximize else 1, forms
    P, c, A, b, _ = planted(CONE, 0)
    problem = quadratic_problem(
        old(sign * P), sign * c, old(A), b, CONE, bounds=(-0.5, 0.5), maximize=maximize
    )
    first = problem.solve()
    P, c, A, b, x = planted(CONE, 1)
    problem.update(P=new(sign * P), c=sign * c, constant=4.0, A=new(A), b={0: b}, bounds=(-9, None))
    copy = pickle.loads(pickle.dumps(problem))
    for result in (problem.solve(warm_start=first), problem.solve(), copy.solve()):
        assert_solved(result, x)
        assert result.fun == pytest.approx(sign * cn.Quadratic(P, c)(x) + 4)


@pytest.mark.parametrize("name", CONES)
def test_a_small_change_takes_few_steps(name):
    P, c, A, b, _ = planted(CONES[name])
    problem = quadratic_problem(P, c, A, b, CONES[name])
    first = problem.solve()
    problem.update(c=1.001 * c)
    warm = problem.solve(warm_start=first)
    assert_solved(warm, quadratic_problem(P, 1.001 * c, A, b, CONES[name]).solve(tol=1e-10).x)
    assert warm.nit <= 3


def test_a_new_sparsity_pattern():
    problem = cn.Problem(
        cn.Quadratic(sp.identity(2), [0, 0]),
        constraints=cn.Affine(sp.csr_matrix([[1.0, 0.0]]), [-1], cn.Zero(1)),
    )
    assert_solved(problem.solve(), [1, 0])
    problem.update(A=sp.csr_matrix([[1.0, 1.0]]))
    assert_solved(problem.solve(), [0.5, 0.5])


def test_a_matrix_changed_in_place_and_passed_again():
    A = np.array([[1.0, 1.0, 0.0]])
    problem = quadratic_problem(np.eye(3), np.zeros(3), A, [-2], cn.Zero(1))
    assert_solved(problem.solve(), [1, 1, 0])
    A[0] = 0, 2, 2
    problem.update(A=A)
    assert_solved(problem.solve(), [0, 0.5, 0.5])


def test_the_users_objects_and_old_results_are_left_alone():
    objective, rows = cn.Linear([1.0]), cn.Affine([[1.0]], [-1.0], cn.Nonnegative(1))
    problem = cn.Problem(objective, constraints=[rows])
    first = problem.solve()
    problem.update(c=[2.0], b=[-3.0])
    assert_solved(problem.solve(warm_start=first), [3])
    assert (objective.c[0], rows.b[0]) == (1, -1)
    assert_allclose([first.x[0], first.multipliers[0][0], first.history[-1].objective], 1, 1e-6)


def test_matrix_data_are_updated_as_matrices():
    rows = cn.Affine(-np.eye(2)[:, :, None], np.eye(2), cn.PSD(2))
    problem = cn.Problem(cn.Linear([-1.0]), constraints=[rows])
    problem.update(b=[[3, 1], [1, 3]])
    assert_solved(problem.solve(), [2])


@pytest.mark.parametrize(
    "change, message",
    [
        ({"P": np.eye(2)}, "P must have shape"),
        ({"b": np.ones(2)}, r"b of constraints\[0\]"),
        ({"b": np.full(CONE.dim, np.nan)}, r"constraints\[0\].b"),
        ({"A": {1: np.eye(2)}}, r"constraints\[1\], which is no Affine"),
        ({"bounds": (0, 1)}, "made with bounds"),
    ],
)
def test_a_refused_update_changes_nothing(change, message):
    P, c, A, b, x = planted(CONE)
    problem = quadratic_problem(P, c, A, b, CONE)
    with pytest.raises(ValueError, match=message):
        problem.update(c=2 * c, **change)
    assert_array_equal(problem.objective.c, c)
    assert_solved(problem.solve(), x)


def test_functions_are_not_data():
    with pytest.raises(ValueError, match="Linear or Quadratic"):
        on_disc().update(c=[1, 1])
    with pytest.raises(ValueError, match="0 Affine constraints"):
        on_disc().update(b=[1])


def test_an_update_during_a_solve_holds_from_the_next():
    problem = cn.Problem(cn.Linear([1.0]), bounds=(1, 2))
    assert_solved(problem.solve(callback=lambda record: problem.update(c=[-1.0])), [1])
    assert_solved(problem.solve(), [2])


def test_differences_follow_updated_bounds():
    problem = cn.Problem(lambda x: np.sqrt(x[0] - 1), [2.0], bounds=(1.5, 3))
    problem.update(bounds=(4, 9))
    result = problem.solve()
    assert_solved(result, [4], 1e-5)
    assert_allclose(result.bound_multipliers[0], 0.5 / np.sqrt(3), atol=1e-5)


def test_a_warm_start_may_be_edited_or_far_off():
    result = on_disc().solve()
    wrong = dataclasses.replace(result, x=np.array([30.0, 40.0]), multipliers=[np.array([-5.0])])
    assert_solved(on_disc().solve(warm_start=wrong), [-1, -1])


@pytest.mark.parametrize("jac", [None, True])
def test_nothing_is_remembered_of_a_function_that_changes(jac):
    target = np.zeros(2)

    def distance(x):
        value = (x - target) @ (x - target)
        return (value, 2 * (x - target)) if jac else value

    problem, result = cn.Problem(distance, [1.0, 1.0], jac=jac), None
    for target[0] in (0, 1, 2):
        result = problem.solve(warm_start=result)
        assert_solved(result, target)
