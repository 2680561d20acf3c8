"""Parameters: updates and sensitivities, for every source of derivatives."""

import itertools
import pickle

import numpy as np
import pytest

import conewton as cn

pytestmark = pytest.mark.filterwarnings("error")
GIVEN = {"goal": np.array([2.0, 1.0, -1.0]), "radius": 1.5}
MOVE = {"goal": np.array([0.3, -1.0, 0.5]), "radius": 0.7}
SOURCES = ["trace", "jax", "given", "first", "differences", "branches"]


def distance(x, p):
    return ((x - p["goal"]) ** 2).sum() + p["radius"] * x[0] ** 4


def ball(x, p):
    return p["radius"] ** 2 - x @ x * p["goal"][0]


def made(source, parameters=GIVEN):
    sets = {"bounds": (-0.4, None), "parameters": parameters}
    if source in ("given", "first"):
        first, second = np.eye(3)[0], source == "given"
        row = cn.Constraint(
            ball,
            cn.Nonnegative(1),
            lambda x, p: -2 * p["goal"][0] * x,
            (lambda x, y, p: -2 * p["goal"][0] * y[0] * np.eye(3)) if second else None,
        )
        return cn.Problem(
            distance,
            np.zeros(3),
            jac=lambda x, p: 2 * (x - p["goal"]) + 4 * p["radius"] * x**3 * first,
            hess=(lambda x, p: np.diag(2 + 12 * p["radius"] * x**2 * first)) if second else None,
            constraints=row,
            **sets,
        )
    if source == "jax":
        pytest.importorskip("jax")
    objective, row = distance, {"type": "ineq", "fun": ball}
    if source == "branches":
        objective, source = lambda x, p: distance(x, p) if x[0] < 9 else 1e9, "trace"
    return cn.Problem(objective, np.zeros(3), jac=source, constraints=row, **sets)


def assert_sensitive(problem, move, within=1e-5):
    """Forward and reverse agree with differences of re-solves."""
    result, here = problem.solve(), problem.parameters
    sensitivity, ends = problem.sensitivity(result), []
    for step in 1e-3, -1e-3:
        problem.update(parameters={key: here[key] + step * own for key, own in move.items()})
        ends.append(problem.solve(warm_start=result, tol=1e-9))
    assert result.success and all(end.error < 1e-7 for end in ends)
    change = sensitivity.forward(parameters=move)
    for read in (
        lambda own: own.x,
        lambda own: own.fun,
        lambda own: np.hstack([0, *own.multipliers]),
    ):
        assert read(change) == pytest.approx((read(ends[0]) - read(ends[1])) / 2e-3, abs=within)
    seed = np.cos(np.arange(len(result.x)))
    gradient = sensitivity.reverse(x=seed).parameters
    assert sum(np.vdot(gradient[key], move[key]) for key in move) == pytest.approx(seed @ change.x)


@pytest.mark.parametrize("source", SOURCES)
def test_an_update_is_a_new_problem(source):
    problem = made(source)
    first = problem.solve()
    problem.update(parameters={"radius": 1.0})
    result, fresh = problem.solve(warm_start=first), made("given", {**GIVEN, "radius": 1.0}).solve()
    assert result.success and result.x == pytest.approx(fresh.x, abs=1e-5)
    assert problem.parameters["radius"] == 1 and list(problem.parameters["goal"]) == [2, 1, -1]


@pytest.mark.parametrize("source", SOURCES)
def test_sensitivities(source):
    assert_sensitive(made(source), MOVE, 1e-3 if source == "differences" else 1e-5)


def test_sensitivities_through_kinks_slack_ones_too():
    rng = np.random.default_rng(1)
    data = {"A": rng.standard_normal((8, 5)), "b": rng.standard_normal(8), "weight": 1.5}
    rows = [lambda x, p: 50 - abs(x - 3).sum(), lambda x, p: p["weight"] / 9 - abs(x).max()]
    problem = cn.Problem(
        lambda x, p: -np.sum((p["A"] @ x - p["b"]) ** 2) - p["weight"] * abs(x).sum(),
        np.zeros(5),
        jac="trace",
        constraints=[{"type": "ineq", "fun": row} for row in rows],
        maximize=True,
        parameters=data,
    )
    assert_sensitive(
        problem, {key: rng.normal(0, 0.3, np.shape(own)) for key, own in data.items()}, 1e-4
    )


@pytest.mark.parametrize("source", ["trace", "jax", None])
def test_sensitivities_of_a_fit(source):
    if source == "jax":
        pytest.importorskip("jax")
    t = np.linspace(0, 1, 9)
    fit = cn.LeastSquares(lambda x, p: x[0] / (1 + x[1] * t) - p["y"])
    problem = cn.Problem(fit, [1, 1], jac=source, parameters={"y": np.exp(-t)})
    assert_sensitive(problem, {"y": np.sin(7 * t)}, 1e-3)


def test_updates_call_nothing_once_the_trace_has_been_checked(monkeypatch):
    problem, calls = made("trace"), itertools.count()
    for radius in 1.0, 1.1:
        problem.update(parameters={"radius": radius})
        result = problem.solve()
    for function in problem._idle[0].functions:
        monkeypatch.setattr(function, "fun", lambda x: next(calls))
    problem.update(parameters={"radius": 1.2})
    result = problem.solve(warm_start=result)
    assert result.success and result.timings.compiling == 0 and next(calls) == 0


def test_a_change_beside_the_parameters_is_still_followed():
    limit = np.array([5.0])
    problem = cn.Problem(
        lambda x, p: (x[0] - p) ** 2 + 9 * np.maximum(x[0] - limit[0], 0),
        [0],
        jac="trace",
        parameters=0,
    )
    # The change shows only two solves later.
    for p, limit[0], x in (0, 5, 0), (1, 5, 1), (2, 5, 2), (1, 3, 1), (2, 3, 2), (4, 3, 3):
        problem.update(parameters=p)
        assert problem.solve().x == pytest.approx(x)


def test_a_parameter_may_change_a_sign_or_a_branch():
    signed = cn.Problem(
        lambda x, p: p * abs(x[0]), [0.5], jac="trace", bounds=(-1, 2), parameters=1
    )
    branched = cn.Problem(
        lambda x, p: (x[0] - (p if p > 0 else -3 * p)) ** 2, [0], jac="trace", parameters=1
    )
    for p, least, x in (1, 0, 1), (-1, -2, 3), (0, 0, 0), (2, 0, 2):
        for problem in signed, branched:
            problem.update(parameters=p)
        assert signed.solve().fun == pytest.approx(least, abs=1e-8)
        assert branched.solve().x == pytest.approx(x, abs=1e-8)


def test_given_derivatives_are_checked_at_the_parameters():
    assert cn.check_derivatives(made("given"), [0.3, 0.2, 0.1])
    assert not cn.check_derivatives(distance, np.ones(3), jac=lambda x, p: 2 * x, parameters=GIVEN)


def test_named_unknowns_products_and_pickling():
    result = cn.minimize(
        lambda v, p: np.sum((v["u"] - p) ** 2),
        {"u": np.zeros((2, 2))},
        jac=lambda v, p: {"u": 2 * (v["u"] - p)},
        hessp=lambda v, direction, p: {"u": 2 * direction["u"]},
        parameters=np.eye(2),
    )
    assert result.success and result.x["u"] == pytest.approx(np.eye(2))
    problem = made("trace")
    problem.update(parameters={"radius": 1.0})
    assert pickle.loads(pickle.dumps(problem)).solve().x == pytest.approx(problem.solve().x)


@pytest.mark.parametrize(
    "given, error, message",
    [
        ({"speed": 1}, ValueError, "has the key 'speed', but the problem has only"),
        ({"goal": [1, 2]}, ValueError, r'parameters\["goal"\] must have shape \(3,\)'),
        ({"goal": [0, 0, 0], "radius": np.nan}, ValueError, "must be finite"),
        (np.ones(4), TypeError, "must be a dict"),
    ],
)
def test_a_bad_update_changes_nothing(given, error, message):
    problem = made("trace")
    before = problem.solve()
    assert before.success
    with pytest.raises(error, match=message):
        problem.update(parameters=given, bounds=(0, 1))
    assert problem.solve().x == pytest.approx(before.x)


def test_only_a_problem_with_parameters_takes_them():
    problem = cn.Problem(cn.Quadratic(np.eye(1), [1]))
    sensitivity = problem.sensitivity(problem.solve())
    for method in problem.update, sensitivity.forward:
        with pytest.raises(ValueError, match="made with some"):
            method(parameters=1)
    assert problem.parameters is sensitivity.reverse([1]).parameters is None
