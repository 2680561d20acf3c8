import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose
from samples import assert_solved
from scipy import optimize
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint, rosen, rosen_der

import conewton as cn


def minimize(fun, x0, **rest):
    return optimize.minimize(fun, x0, method=cn.scipy_method, **rest)


def distance(x, target):
    return (x - target) @ (x - target) / 2


@pytest.mark.parametrize(
    "derivatives",
    [
        {},
        {"jac": "3-point", "hess": optimize.BFGS()},
        {"jac": rosen_der},
        {"jac": rosen_der, "hess": optimize.rosen_hess},
        {"jac": rosen_der, "hessp": optimize.rosen_hess_prod},
    ],
)
def test_result_is_scipys(derivatives):
    result = minimize(rosen, [-1.2, 1.0], **derivatives)
    assert isinstance(result, optimize.OptimizeResult) and isinstance(result.conewton, cn.Result)
    assert result.success and result.status == 0 and result.nfev >= result.nit > 0
    assert_allclose(result.x, 1, atol=1e-4)
    assert_allclose(result.jac, rosen_der(result.x), atol=1e-7)
    assert "optimal" in repr(result)


def test_args_and_every_kind_of_constraint_together():
    result = minimize(
        lambda x, target: (distance(x, target), x - target),
        np.ones(7),
        args=(np.array([5.0, 5, -5, 5, 0, 2, -5]),),
        jac=True,
        bounds=Bounds([-np.inf] * 6 + [-1], np.inf),
        constraints=[
            {"type": "eq", "fun": lambda x, level: x[0] - level, "args": (2,)},
            {"type": "ineq", "fun": lambda x: 1 - x[1], "jac": lambda x: -np.eye(7)[1]},
            LinearConstraint(sp.csr_array(np.eye(7)[2:3]), -3, 3),
            NonlinearConstraint(lambda x: x[3] ** 2, 1, 4),
            cn.Affine(np.eye(7)[4:6], [0, 0], cn.SecondOrder(2)),
        ],
    )
    assert_solved(result.conewton, [2, 1, -3, 2, 1, 1, -1], 1e-5)
    assert_allclose(np.concatenate(result.multipliers), [-3, 4, 2, -0.75, 1, -1], atol=1e-4)


@pytest.mark.parametrize("form", [np.array, sp.csr_matrix])
@pytest.mark.parametrize("linear", [True, False])
def test_ranges_have_one_signed_multiplier_a_row(linear, form):
    lower, upper = [0, 0, 1, -np.inf, -1], [1, np.inf, 1, np.inf, 1]
    if linear:
        rows = LinearConstraint(form(np.eye(5)), lower, upper)
    else:
        rows = NonlinearConstraint(
            lambda x: x, lower, upper, lambda x: form(np.eye(5)), lambda x, v: np.diag(0 * v)
        )
    problem = cn.Problem(cn.Quadratic(np.eye(5), [-3, 2, 0, 7, -0.5]), constraints=rows)
    result = problem.solve()
    assert_solved(result, [1, 0, 1, -7, 0.5])
    assert_allclose(result.multipliers[0], [-2, 2, 1, 0, 0], atol=1e-6)
    assert problem.solve(warm_start=result).nit == 0


def test_an_upper_side_passes_its_sign_to_the_hessian():
    ring = NonlinearConstraint(
        lambda x: x @ x, 1, 2, lambda x: 2 * x, lambda x, v: 2 * v[0] * np.eye(2)
    )
    sides = cn.Constraint(
        lambda x: [x @ x - 1, 2 - x @ x],
        cn.Nonnegative(2),
        lambda x: [2 * x, -2 * x],
        lambda x, y: 2 * (y[0] - y[1]) * np.eye(2),
    )
    result, expected = (
        cn.minimize(cn.Linear([1, 1]), [-1.0, -0.5], constraints=[rows]) for rows in (ring, sides)
    )
    assert_solved(result, [-1, -1])
    assert_allclose(*([record.objective for record in run.history] for run in (result, expected)))


def test_callback_forms():
    points, states, pairs = [], [], []

    def modern(intermediate_result):
        states.append(intermediate_result)

    for callback in (points.append, modern, lambda x, state: pairs.append(state.fun)):
        result = minimize(rosen, [0.5, 0.5], jac=rosen_der, callback=callback)
    assert result.success and len(points) == result.nit
    assert_allclose([state.x for state in states], points)
    assert_allclose(pairs, [rosen(x) for x in points])


def test_stop_iteration_ends_the_solve():
    def stop(intermediate_result):
        raise StopIteration

    result = minimize(rosen, [-1.2, 1.0], callback=stop)
    assert (result.success, result.status, result.nit) == (False, 99, 1)


def test_options(capsys):
    result = minimize(rosen, [-1.2, 1.0], options={"maxiter": 2, "disp": True})
    assert (result.status, result.nit) == (1, 2) and "iteration_limit" in capsys.readouterr().out
    result = minimize(distance, [1, 0], args=([0, 2],), options={"cone": cn.SecondOrder(2)})
    assert_solved(result.conewton, [1, 1], 1e-5)
    with pytest.warns(optimize.OptimizeWarning, match="eps"):
        assert minimize(rosen, [1.0, 1.0], tol=1e-4, options={"eps": 1e-8}).success


@pytest.mark.parametrize(
    "constraint, message",
    [
        ({"type": "geq", "fun": np.sum}, r'constraints\[0\]\["type"\]'),
        ({"type": "eq"}, r"constraints\[0\] needs a function"),
        (NonlinearConstraint(np.sin, [0, 0, 0], 1), r"constraints\[0\].lb has shape"),
        (NonlinearConstraint(np.sin, 2, 1), r"constraints\[0\] has lb 2.0 and ub 1.0"),
        (LinearConstraint(np.eye(3), 0, 1), r"constraints\[0\].A has 3 columns"),
    ],
)
def test_bad_constraints_are_named(constraint, message):
    with pytest.raises((ValueError, TypeError), match=message):
        minimize(rosen, [0.0, 0.0], constraints=constraint)


def below(x, first, second):
    return np.array([first, second]) - x


@pytest.mark.parametrize(
    "given",
    [
        {"options": {"maxiter": 1e4}},
        {"options": {"maxiter": np.float32(50.5), "disp": 0}},
        {"bounds": [(0, 2)]},
        {"bounds": [(None, np.array([3.0])), (np.array([0.5]), np.array([[2.0]]))]},
        {"bounds": np.array([[0, 1], [0, 2]])},
        {"bounds": Bounds(0, [1, 2])},
        {"constraints": {"type": "ineq", "fun": below, "args": np.array([1.0, 2.0])}},
        {"constraints": {"type": "INEQ", "fun": below, "args": range(2)}},
        {"constraints": {"type": "eq", "fun": lambda x: np.empty(0)}},
        {"callback": lambda x: True},
    ],
    ids=range(10),
)
def test_what_slsqp_takes_has_the_same_answer(given):
    problem = {"fun": distance, "x0": [0.5, 0.5], "args": 5.0, **given}
    expected, result = optimize.minimize(method="SLSQP", **problem), minimize(**problem)
    assert expected.success and result.success
    assert_allclose(result.x, expected.x, atol=1e-5)


@pytest.mark.parametrize(
    "options, tol",
    [({}, 0.01), ({"ftol": 1e-5}, 1e-5), ({"gtol": 1e-4, "ftol": 1e-5}, 1e-4), ({"ftol": 0}, 0.01)],
)
def test_options_count_before_tol(options, tol, capsys):
    minimize(rosen, [1.0, 1.0], tol=0.01, options={**options, "disp": True, "maxiter": np.inf})
    assert f"tol {tol:g}" in capsys.readouterr().out


def test_the_callback_of_trust_constr_stops_on_any_true_value():
    def watch(x, state=None):
        assert state.optimality > 0 == state.constr_violation and state.nfev > 0
        return state.niter // 3

    result = minimize(rosen, [-1.2, 1.0], jac=rosen_der, callback=watch)
    assert (result.status, result.nit) == (99, 3)


@pytest.mark.parametrize("jac", [None, lambda x: -np.eye(2)])
def test_a_constraint_may_return_a_column(jac):
    rows = {"type": "ineq", "fun": lambda x: [[1 - x[0]], [2 - x[1]]], "jac": jac}
    assert_solved(minimize(distance, [0, 0], args=5.0, constraints=rows).conewton, [1, 2], 1e-5)


def test_the_fields_of_trust_constr():
    rows = [NonlinearConstraint(lambda x: x @ x, 0, 2), LinearConstraint([[1, -1, 0]], 0.2, 9)]
    problem = {
        "args": (np.array([2.0, 2, 2]),),
        "constraints": rows,
        "bounds": Bounds(0, [9, 9, 0.5]),
    }
    ours = minimize(distance, [0.5, 0, 0.1], **problem)
    tight = {"gtol": 1e-10, "xtol": 1e-12}
    theirs = optimize.minimize(
        distance, [0.5, 0, 0.1], method="trust-constr", options=tight, **problem
    )
    assert ours.success and ours.constr_violation < 1e-6 and ours.optimality < 1e-5
    for name in "v", "constr", "grad", "lagrangian_grad":
        assert_allclose(np.hstack(ours[name]), np.hstack(theirs[name]), atol=1e-3, err_msg=name)
    start = minimize(distance, [0, 3, 0.1], options={"maxiter": 0}, **problem)
    assert start.constr_violation == pytest.approx(start.x @ start.x - 2)


@pytest.mark.parametrize("source", ["trace", "jax"])
def test_args_reach_exact_derivatives(source):
    if source == "jax":
        pytest.importorskip("jax")
    rows = {"type": "ineq", "fun": lambda x, top: top - x[0], "args": (1,)}
    given = {"args": (np.array([2.0, 3]),), "constraints": rows, "options": {"derivatives": source}}
    assert_solved(minimize(distance, [0, 0], **given).conewton, [1, 3])
