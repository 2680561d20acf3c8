"""Unknowns with shapes and names. These need no JAX."""

import pickle
import re

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose
from scipy.optimize import Bounds, NonlinearConstraint

import conewton as cn

TARGET = np.array([[2.0, 1.0, 0.0], [1.0, -1.0, 0.5], [0.0, 0.5, 0.3]])
GAINS = np.array([[3.0, -0.5, 0.2], [-4.0, 0.1, 0.7]])
PHASORS = np.array([1 + 2j, -0.5j])


def clipped(matrix):
    values, vectors = np.linalg.eigh(matrix)
    return vectors * np.maximum(values, 0) @ vectors.conj().T


def start():
    return {"P": cn.Symmetric(np.eye(3)), "K": np.zeros((2, 3)), "z": np.zeros(2, complex), "t": 0}


def offsets(v):
    return {"P": v["P"] - TARGET, "K": v["K"] - GAINS, "z": v["z"] - PHASORS, "t": v["t"] - 2}


def distance(v):
    return sum(np.sum(abs(offset) ** 2) for offset in offsets(v).values()) / 2


def curvature(v):
    return sp.identity(17)


def room(v):
    return 1 - v["t"]


def room_slope(v):
    return {"t": -1.0}


def no_curvature(v, y):
    return sp.csr_matrix((17, 17))


def named(**changes):
    arguments = {
        "jac": offsets,
        "hess": curvature,
        "constraints": [cn.Constraint(room, cn.Nonnegative(1), room_slope, no_curvature)],
        "cone": {"P": cn.PSD(3)},
        "bounds": {"K": (-1, 1)},
    }
    return cn.Problem(changes.pop("objective", distance), start(), **arguments | changes)


def assert_nearest(result, atol=1e-7):
    assert result.success
    expected = {"P": clipped(TARGET), "K": GAINS.clip(-1, 1), "z": PHASORS, "t": 1}
    assert list(result.x) == list(expected)
    for key, value in expected.items():
        assert np.shape(result.x[key]) == np.shape(value)
        assert_allclose(result.x[key], value, atol=atol)


def paired(v):
    return distance(v), offsets(v)


@pytest.mark.parametrize(
    "changes",
    [
        {},
        {"jac": None, "hess": None},
        {"objective": paired, "jac": True},
        {"constraints": NonlinearConstraint(room, 0, np.inf, room_slope)},
        {"constraints": {"type": "ineq", "fun": lambda v, top: top - v["t"], "args": (1,)}},
    ],
    ids=["given", "differences", "paired", "scipy", "dict"],
)
def test_a_dict_of_every_kind(changes):
    assert_nearest(named(**changes).solve(), 1e-5)


@pytest.mark.parametrize("method", ["auto", "newton"])
def test_multipliers_and_callbacks_have_the_structure(method):
    seen = []
    result = named().solve(method=method, callback=lambda record: seen.append(record.x))
    assert_nearest(result)
    assert seen[-1]["P"].shape == (3, 3) and isinstance(seen[-1]["t"], float)
    assert_allclose(result.cone_multiplier["P"], clipped(-TARGET), atol=1e-7)
    lower, upper = result.bound_multipliers
    assert_allclose(lower["K"] - upper["K"], GAINS.clip(-1, 1) - GAINS, atol=1e-7)
    assert "x['K']" in repr(result)


def test_warm_starts_pickles_and_attributes():
    problem = pickle.loads(pickle.dumps(named()))
    result = pickle.loads(pickle.dumps(problem.solve()))
    assert problem.solve(warm_start=result).nit == 0
    assert_nearest(problem.solve(x0=result.x))
    assert problem.objective is distance and problem.constraints[0].fun is room
    assert problem.cone == {"P": cn.PSD(3)} and problem.n == 17
    parts = {name: getattr(problem, name) for name in ("constraints", "cone", "bounds")}
    assert_nearest(cn.minimize(distance, problem.x0, jac=offsets, **parts), 1e-5)
    assert cn.minimize(distance, jac=offsets, warm_start=result, **parts).nit == 0


def test_updates_and_sensitivities():
    problem = named()
    result = problem.solve(tol=1e-12)
    push, step = np.diag([1.0, 0, -1]), 1e-6
    sensitivity = problem.sensitivity(result)
    change = sensitivity.forward(c={"P": push}, bounds={"K": (0, 1)})
    expected = (clipped(TARGET - step * push) - clipped(TARGET + step * push)) / (2 * step)
    assert_allclose(change.x["P"], expected, atol=1e-6)
    assert_allclose(change.x["K"], GAINS > 1, atol=1e-9)
    gradients = sensitivity.reverse({"P": push, "K": np.ones((2, 3))})
    assert_allclose(gradients.c["P"], expected, atol=1e-6)
    assert_allclose(gradients.bounds["K"][..., 0], GAINS < -1, atol=1e-9)
    problem.update(bounds={"K": (np.zeros((2, 3)), None)})
    assert_allclose(problem.solve(warm_start=result).x["K"], GAINS.clip(0), atol=1e-7)


@pytest.mark.parametrize(
    "bounds", [(-1, 1), Bounds(-1, 1), (-np.ones(3), 1), np.tile([-1, 1], (2, 3, 1))]
)
def test_one_matrix(bounds):
    fit = cn.LeastSquares(lambda K: K - GAINS, lambda K: np.eye(6).reshape(2, 3, 2, 3))
    assert_allclose(cn.minimize(fit, np.zeros((2, 3)), bounds=bounds).x, GAINS.clip(-1, 1), 1e-6)


def test_a_symmetric_matrix_never_strays_past_its_bounds():
    limits = np.random.default_rng(0).uniform(0.1, 1, (8, 8))
    limits = np.minimum(limits, limits.T)

    def loss(X):
        assert (X <= limits).all()
        return -X.sum(), -np.ones((8, 8))

    result = cn.minimize(loss, cn.Symmetric(np.ones((8, 8))), jac=True, bounds=(0, limits))
    assert_allclose(result.x, limits, atol=1e-7)


def test_a_complex_residual():
    design = np.array([[1, 1j], [2, -1], [0.5j, 1 + 1j]])
    fit = cn.LeastSquares(lambda z: design @ z - np.array([1, 2j, 0]))
    expected = np.linalg.lstsq(design, [1, 2j, 0])[0]
    assert_allclose(cn.minimize(fit, np.zeros(2, complex)).x, expected, atol=1e-6)


def test_data_act_on_the_flattened_unknowns():
    cost = cn.flatten({"X": cn.Symmetric(TARGET), "t": 0})
    trace = cn.Affine([cn.flatten({"X": cn.Symmetric(np.eye(3)), "t": 0})], [-1], cn.Zero(1))
    x0 = {"X": cn.Symmetric(np.eye(3)), "t": 0}
    problem = cn.Problem(cn.Linear(cost), x0, constraints=trace, cone={"X": cn.PSD(3)})
    assert problem.solve().fun == pytest.approx(np.linalg.eigvalsh(TARGET)[0])
    problem.update(c={"t": 1})
    result = problem.solve()
    assert result.status == "unbounded" and result.certificate["t"] == pytest.approx(-1)


def test_messages_name_the_unknown_and_the_entry():
    def wrong(v):
        return offsets(v) | {"K": offsets(v)["K"] + [[0, 0, 0], [0, 0, 3]]}

    (mistake,) = cn.check_derivatives(distance, start(), jac=wrong).mistakes
    assert (mistake.name, mistake.entry) == ('jac(x)["K"]', (1, 2))
    signs = np.array([[1, 1, 1], [-1, 1, 1]])
    result = cn.minimize(
        lambda v: np.sum((v["K"] - GAINS) ** 2) / 2 + v["t"] ** 2,
        {"t": 1, "K": np.zeros((2, 3))},
        jac=lambda v: {"t": 2 * v["t"], "K": signs * (v["K"] - GAINS)},
    )
    assert not result.success and 'x["K"][1, 0]' in result.message


def solve(x0, **arguments):
    return cn.minimize(lambda v: 0.0, x0, **arguments)


@pytest.mark.parametrize(
    ("message", "make"),
    [
        ('x0["P"] must be symmetric', lambda: solve({"P": cn.Symmetric([[1, 2], [0, 1]])})),
        ("x0 must be Hermitian", lambda: solve(cn.Hermitian([[1j]]))),
        ("must be square", lambda: cn.Symmetric(GAINS)),
        ('x0["K"][0, 1] is nan', lambda: solve({"K": [[0, np.nan]]})),
        ("dicts do not nest", lambda: solve({"a": {"b": 1}})),
        ("needs a variable", lambda: solve({})),
        ("cone has the key 'Q'", lambda: named(cone={"Q": cn.PSD(3)})),
        ("cone must be a dict", lambda: named(cone=cn.PSD(3))),
        ("can be dicts only if x0 is", lambda: solve([0.0], bounds={"x": (0, 1)})),
        ("marked as conewton.Symmetric", lambda: solve(np.eye(2), cone=cn.PSD(2))),
        ("marked as conewton.Hermitian", lambda: named(cone={"P": cn.HermitianPSD(3)})),
        ('x0["P"] has shape (3, 3)', lambda: named(cone={"P": cn.PSD(2)})),
        ('bounds["z"] is for a complex', lambda: named(bounds={"z": (0, 1)})),
        ('bounds["K"][0, 1] is (2.0, 1.0)', lambda: named(bounds={"K": ([0, 2, 0], 1)})),
        ('bounds["K"] has a side of shape (2,)', lambda: named(bounds={"K": (np.zeros(2), 1)})),
        ("two pairs or two sides", lambda: solve({"u": [0, 0]}, bounds={"u": ([0, 0], [1, 1])})),
        ("jac(x) lacks the key 'K'", lambda: named(jac=lambda v: {"P": v["P"]}).solve()),
        ('x0["K"] must have shape (2, 3)', lambda: named().solve(x0=start() | {"K": [0]})),
        ("objective(x) must hold real", lambda: cn.minimize(np.sum, np.array([1j]))),
    ],
)
def test_bad_input_is_named(message, make):
    with pytest.raises((TypeError, ValueError), match=re.escape(message)):
        make()


@pytest.mark.parametrize("cone", [cn.PSD(2), cn.HermitianPSD(2)], ids=repr)
def test_a_cause_names_the_entry_of_a_matrix_and_the_unknown(cone):
    def wrong(x):
        return {"t": -np.array([[0.0, 1], [1, 0]])}

    rows = cn.Constraint(lambda x: np.array([[1, x["t"]], [x["t"], 1]]), cone, wrong)
    result = cn.minimize(lambda x: x["t"], {"t": 0.5}, constraints=rows)
    assert "the derivative of entry [0, 1]" in result.message
    assert 'of constraints[0] in x["t"] is given as' in result.message
