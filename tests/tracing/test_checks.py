"""A trace is never silently wrong: it is checked, guarded, or given up with a warning."""

import itertools
import math
import pickle
import warnings

import numpy as np
import pytest
from scipy import optimize, special

import conewton as cn
from conewton._solving import advice

pytestmark = pytest.mark.filterwarnings("error")
START = np.array([2.0, 3.0])


def bowl(x):
    return np.sum((x - 1) ** 2)


def solved(objective, x0=START, **options):
    result = cn.minimize(objective, x0, jac="trace", **options)
    assert result.success
    return result


def given_up(objective, match, x0=START, **options):
    with pytest.warns(RuntimeWarning, match=match) as caught:
        result = solved(objective, x0, **options)
    assert len(caught) == 1 and caught[0].filename == __file__
    return result


def test_the_solve_calls_no_function():
    calls = itertools.count()

    def valley(x):
        next(calls)
        return optimize.rosen(x)

    result = solved(valley, np.zeros(30))
    assert result.nit > 20 and next(calls) == 5 and np.allclose(result.x, 1)


def test_the_warning_names_the_line_and_spares_other_functions():
    def bessel(x):
        square = x[0] ** 2
        return special.j0(square) - 0.9

    line, rows = bessel.__code__.co_firstlineno + 2, [cn.Constraint(bessel, cn.Nonnegative(1))]
    with pytest.warns(RuntimeWarning, match=rf"constraints\[0\].fun: at .*, line {line} .*j0"):
        problem = cn.Problem(bowl, [0.3, 0], jac="trace", constraints=rows)
    result, engine = problem.solve(), problem._acquire()
    assert result.success and bessel(result.x) == pytest.approx(0, abs=1e-6)
    assert [own.is_differenced() for own in engine.functions] == [False, True]


def test_the_functions_own_error_is_raised():
    with pytest.raises(IndexError):
        cn.minimize(lambda x: x[5], START, jac="trace")
    with pytest.raises(ValueError, match="must be one number"):
        cn.minimize(lambda x: x, START, jac="trace")
    lopsided = cn.Constraint(lambda x: np.array([[1, x[0]], [x[1], 1]]), cn.PSD(2))
    with pytest.raises(ValueError, match="must be symmetric"):
        cn.minimize(bowl, np.zeros(2), jac="trace", constraints=lopsided)


def test_a_difference_that_vanishes_at_the_start_is_seen():
    def deceiving(x):
        return bowl(x) + (x[0] - 2 if type(x).__name__ == "ndarray" else 0)

    assert given_up(deceiving, "different values").x == pytest.approx([0.5, 1], abs=1e-5)


def test_a_difference_far_from_the_start_is_seen():
    def deceiving(x):
        return bowl(x) + (type(x).__name__ == "ndarray") * np.maximum(1.5 - x[0], 0) ** 2

    assert given_up(deceiving, "different values").x == pytest.approx([1.25, 1], abs=1e-5)


def test_a_remembered_value_is_not_taken_for_a_constant():
    last = {}

    def remembering(x):
        if "x" not in last or not np.array_equal(x, last["x"]):
            last.update(x=x.copy(), value=bowl(x))
        return last["value"]

    assert given_up(remembering, "equality").x == pytest.approx([1, 1], abs=1e-5)


def test_a_branch_that_cannot_be_traced_is_met_on_the_way():
    def switching(x):
        return bowl(x) + (0 if x[0] > 1.5 else 0 * special.j0(x[0]))

    assert given_up(switching, "j0").x == pytest.approx([1, 1], abs=1e-5)


def by_newton(target):
    root = 1.0
    while abs(root**3 + root - target) > 1e-11:
        root -= (root**3 + root - target) / (3 * root**2 + 1)
    return root


def by_bisection(target):
    low, width = 0.0, 4.0
    for _ in range(55):
        width /= 2
        low = np.where((low + width) ** 3 + low + width < target, low + width, low)
    return low


@pytest.mark.parametrize("root", [by_newton, by_bisection, lambda v: np.round(v / 5, 12)])
def test_right_values_with_no_slope_are_seen(root):
    result = given_up(lambda x: (root(x[0]) - 2) ** 2, "no such slope", [2.0])
    assert result.x == pytest.approx(10, rel=1e-4)


def test_an_inner_iteration_that_runs_has_its_slope():
    assert solved(lambda x: (by_newton(x[0]) - 2) ** 2, [3.0]).x == pytest.approx(10)


def test_a_jump_or_an_inflection_is_no_fault():
    assert (
        solved(lambda x: np.where(x[0] > 9, 0, x[0] ** 3 + x[0] ** 4), [0.0], bounds=(0, 5)).fun
        < 1e-8
    )
    cubic = cn.Problem(lambda x: np.where(x[0] > 9, 0, x[0] ** 3), [0.0], jac="trace")
    assert not cubic._acquire().differenced
    assert solved(lambda x: bowl(x) + (x[0] >= 2)).x == pytest.approx(1)


def test_derivatives_too_large_to_hold_are_refused():
    for dense in np.var, lambda x: np.log(np.exp(x).sum()):
        with pytest.raises(ValueError, match="a variable of its own"):
            cn.minimize(dense, np.arange(30_000) / 1e4, jac="trace")


def test_branches_are_traced_as_they_are_met():
    rng = np.random.default_rng(0)
    A, b = rng.standard_normal((30, 3)), rng.standard_t(2, 30)

    def huber(x):
        return sum(r * r / 2 if abs(r) < 1 else abs(r) - 0.5 for r in A @ x - b)

    expected = optimize.least_squares(lambda x: A @ x - b, np.zeros(3), loss="huber", gtol=1e-14)
    assert solved(huber, np.full(3, 5.0)).fun == pytest.approx(expected.cost)


@pytest.mark.parametrize(
    "same",
    [
        lambda v: np.maximum(0, v) + np.minimum(0, v),
        lambda v: np.sign(v) * abs(v),
        lambda v: np.where(v > 0, v, 0) + np.where(v < 0, v, 0),
        lambda v: v if v > 0 else v if v < 0 else 0,
    ],
)
def test_a_start_where_pieces_meet_has_its_slope(same):
    assert solved(lambda x: (same(x[0]) - 1) ** 2, [0.0]).x == pytest.approx(1)


def test_drag_at_rest_has_a_derivative():
    result = solved(lambda v: np.sum((v + v * np.linalg.norm(v) - [2, 0]) ** 2), np.zeros(2))
    assert result.x == pytest.approx([1, 0], abs=1e-8)


@pytest.mark.parametrize("solves", [1, 4])
def test_a_change_of_what_the_function_reads_is_followed(solves):
    goal = np.ones(2)
    problem = cn.Problem(lambda x: np.sum((x - goal) ** 2), START, jac="trace")
    for _ in range(solves):
        result = problem.solve()
    goal[0] = 4
    assert problem.solve(warm_start=result).x == pytest.approx([4, 1])


def test_too_large_a_graph_is_given_up():
    wide = np.linspace(0, 1, 2100)
    given_up(
        lambda x: np.mean((x[0] - wide[:, None] * wide) ** 2), "over 4000000 operations", [0.0]
    )


def test_a_symbol_that_outlives_its_trace_is_no_number():
    kept = set()
    solved(lambda x: (kept.add(lambda: x[0] + 1), bowl(x))[1])
    with pytest.raises(TypeError, match="kept from a call"):
        [own() for own in kept]


def test_every_kind_of_unknown_and_term():
    target = np.array([[1, 2j], [-2j, 1]])

    def misfit(v):
        return np.r_[(v["H"] - target).ravel(), v["z"] - 1j, v["S"].ravel() - v["t"]]

    x0 = {
        "H": cn.Hermitian(np.eye(2)),
        "z": np.zeros(2, complex),
        "S": cn.Symmetric(np.eye(2)),
        "t": 0,
    }
    rows = [
        cn.Constraint(lambda v: v["H"], cn.HermitianPSD(2)),
        cn.Constraint(lambda v: v["S"] @ v["S"] - np.eye(2) * math.exp(v["t"]), cn.PSD(2)),
        optimize.NonlinearConstraint(lambda v: v["z"].imag, -1, [0.5, 2]),
    ]
    traced = solved(cn.LeastSquares(misfit), x0, constraints=rows)
    differenced = cn.minimize(cn.LeastSquares(misfit), x0, constraints=rows)
    assert differenced.success and traced.fun == pytest.approx(differenced.fun, abs=1e-5)
    for own, other in zip(traced.multipliers, differenced.multipliers, strict=True):
        assert own == pytest.approx(other, abs=1e-3)


def test_maximize_scipy_and_pickling():
    peak = cn.Problem(np.prod, [0.2, 0.2], jac="trace", bounds=(0, 2), maximize=True)
    assert pickle.loads(pickle.dumps(peak)).solve().fun == pytest.approx(4)
    found = optimize.minimize(
        lambda x, shift: abs(x - shift).sum(),
        START,
        args=(np.array([1, -1]),),
        method=cn.scipy_method,
        constraints={"type": "ineq", "fun": lambda x, least: x - least, "args": (0,)},
        options={"trace": True},
    )
    assert found.success and found.x == pytest.approx([1, 0], abs=1e-8) and found.nfev < 5


def test_messages_suggest_tracing(monkeypatch):
    def kinked(x):
        return abs(x - [1, -1]).sum() + x @ x / 10

    stalled = cn.minimize(kinked, START)
    assert not stalled.success and 'With jac="trace", such kinks' in stalled.message
    assert "trace" not in cn.minimize(bowl, START).message
    assert advice.for_speed(cn.Timings(0, 9, 1)) and not advice.for_speed(cn.Timings(0, 1, 9))
    monkeypatch.setattr(advice, "SLOW", 0.0)
    monkeypatch.setattr(advice, "MOST", 0.0)
    assert 'jac="trace" would' in cn.minimize(bowl, START).message
    assert "trace" not in solved(bowl).message
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        assert "trace" not in solved(lambda x: bowl(x) + special.j0(x[0])).message
