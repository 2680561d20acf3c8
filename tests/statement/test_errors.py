"""Bad input gets an error that names the argument."""

import re

import numpy as np
import pytest
import scipy.sparse as sp
from samples import assert_solved, on_disc

import conewton as cn

EYE, ONES, ORTHANT = np.eye(2), np.ones(2), cn.Nonnegative(2)
LINEAR, HOLED = cn.Linear(ONES), np.array([[1, np.nan], [np.nan, 1]])


def with_rows(A, b=ONES, cone=ORTHANT):
    return cn.minimize(LINEAR, constraints=[cn.Affine(EYE, ONES, ORTHANT), cn.Affine(A, b, cone)])


def broken_csr():
    matrix = sp.csr_matrix(EYE)
    matrix.indices[1] = 7
    return matrix


VALUE_ERRORS = [
    ("Zero's n", lambda: cn.Zero(-1)),
    ("SecondOrder's n", lambda: cn.SecondOrder(0)),
    ("angle", lambda: cn.Circular(3, 45)),
    ("angle", lambda: cn.Circular(3, 0)),
    ("angle", lambda: cn.Circular(3, np.nan)),
    ("M has 2 columns", lambda: cn.Image(EYE, cn.Free(3))),
    ("M must be finite", lambda: cn.Image(HOLED, ORTHANT)),
    ("v must have 2", lambda: ORTHANT.project([1, 2, 3])),
    ("v[1] is nan", lambda: ORTHANT.project(HOLED[0])),
    ("matrix must be square", lambda: cn.svec(ONES)),
    ("vector must have", lambda: cn.smat(ONES)),
    ("P has shape", lambda: cn.Quadratic(np.eye(3), ONES)),
    ("c must be one-dimensional", lambda: cn.Linear(EYE)),
    ("c is not a rectangular", lambda: cn.Linear([1, [2, 3]])),
    ("constant", lambda: cn.Quadratic(EYE, ONES, np.inf)),
    ("objective.c", lambda: cn.minimize(cn.Linear(HOLED[0]))),
    ("objective.P", lambda: cn.minimize(cn.Quadratic(HOLED, ONES))),
    ("objective.P", lambda: cn.minimize(cn.Quadratic(np.triu(EYE + 1), ONES))),
    ("objective.P", lambda: cn.minimize(cn.Quadratic(sp.triu(EYE + 1, format="csc"), ONES))),
    ("A must be two-dimensional", lambda: with_rows(np.ones((2, 2, 2)))),
    ("b has 3 entries", lambda: with_rows(EYE, np.ones(3))),
    ("cone Zero(3)", lambda: with_rows(EYE, ONES, cn.Zero(3))),
    ("constraints[1].A has 3 columns", lambda: with_rows(np.ones((2, 3)))),
    ("constraints[1].A", lambda: with_rows(HOLED)),
    ("constraints[1].A", lambda: with_rows(sp.csr_matrix(HOLED))),
    ("constraints[1].A", lambda: with_rows(broken_csr())),
    ("constraints[1].b", lambda: with_rows(EYE, HOLED[0])),
    ("constraints[1].b", lambda: with_rows(EYE, [np.inf, 0], cn.Zero(2))),
    ("x0 is needed", lambda: cn.minimize(np.sum)),
    ("x0 has 3 entries", lambda: cn.minimize(LINEAR, np.ones(3))),
    ("x0 has 0 entries", lambda: cn.minimize(np.sum, [])),
    ("x0[1] is nan", lambda: cn.minimize(LINEAR, HOLED[0])),
    ("cone has dimension 3", lambda: cn.minimize(LINEAR, cone=cn.PSD(2))),
    ("bounds has 3 pairs", lambda: cn.minimize(LINEAR, bounds=[(0, 1)] * 3)),
    ("bounds must be", lambda: cn.minimize(LINEAR, bounds=[(0, 1, 2)] * 2)),
    ("bounds must be", lambda: cn.minimize(LINEAR, bounds=[(0, 1), (0,)])),
    ("bounds", lambda: cn.minimize(LINEAR, bounds=[(0, 1), (np.nan, None)])),
    ("bounds", lambda: cn.minimize(LINEAR, bounds=[(0, 1), (np.inf, None)])),
    ("jac and hess", lambda: cn.minimize(LINEAR, jac=np.ones_like)),
    ("jac must be", lambda: on_disc(jac="torch")),
    ("with jac=True", lambda: on_disc(jac=True).solve()),
    ("objective(x) must be one", lambda: on_disc(objective=lambda x: x).solve()),
    ("jac(x) must have shape (2,)", lambda: on_disc(jac=lambda x: np.ones(3)).solve()),
    ("hess(x) must have shape (2, 2)", lambda: on_disc(hess=lambda x: ONES).solve()),
    ("constraints[0].fun(x) has shape (2,)", lambda: on_disc(g_fun=lambda x: x).solve()),
    ("constraints[0].jac(x) must have", lambda: on_disc(g_jac=lambda x: EYE).solve()),
    ("constraints[0].hess(x, y)", lambda: on_disc(g_hess=lambda x, y: sp.eye(3)).solve()),
    ("warm_start.x", lambda: cn.minimize(cn.Linear([0]), warm_start=on_disc().solve())),
    ("warm_start has multipliers", lambda: cn.minimize(LINEAR, warm_start=on_disc().solve())),
    ("multiplier0", lambda: on_disc().solve(method="newton", multiplier0=ONES)),
]
TYPE_ERRORS = [
    ("Nonnegative's n", lambda: cn.Nonnegative(2.5)),
    ("Product's argument 0", lambda: cn.Product([ORTHANT])),
    ("Affine's cone", lambda: cn.Affine(EYE, ONES, cn.Zero)),
    ("Constraint's fun", lambda: cn.Constraint(ORTHANT, np.sin)),
    ("c must hold real", lambda: cn.Linear([1j, 0])),
    ("c must hold real", lambda: cn.Linear(["1", "2"])),
    ("A must hold real", lambda: with_rows(sp.csr_matrix(1j * EYE))),
    ("objective must be", lambda: cn.minimize(ONES)),
    ("constraints[0] must be", lambda: cn.minimize(LINEAR, constraints=[ORTHANT])),
    ("cone must be", lambda: cn.minimize(LINEAR, cone="psd")),
    ("jac must be", lambda: on_disc(jac=ONES)),
    ("hess must be", lambda: on_disc(hess=EYE)),
    ("objective(x) must hold real", lambda: on_disc(objective=lambda x: None).solve()),
    ("constraints[0].fun(x) must hold", lambda: on_disc(g_fun=lambda x: [1j]).solve()),
    ("maxiter", lambda: cn.minimize(LINEAR, maxiter=3)),
]


@pytest.mark.parametrize(
    "kind, words, call",
    [(ValueError, *row) for row in VALUE_ERRORS] + [(TypeError, *row) for row in TYPE_ERRORS],
    ids=[row[0] for row in VALUE_ERRORS + TYPE_ERRORS],
)
def test_bad_input_is_named(kind, words, call):
    with pytest.raises(kind, match=re.escape(words)):
        call()


@pytest.mark.parametrize(
    "option, value",
    [
        ("method", "slsqp"),
        ("back_end", "magic"),
        ("back_end", 3),
        ("tol", 0),
        ("tol", np.nan),
        ("tol", "small"),
        ("max_iter", -1),
        ("max_iter", 2.5),
        ("max_iter", 10**30),
        ("time_limit", -1),
        ("threads", 0),
        ("armijo", 0.5),
        ("dtol", -1),
        ("max_backtracks", -1),
        ("multiplier0", [1.0]),
        ("callback", 3),
        ("warm_start", ONES),
        ("x0", [1.0]),
    ],
)
def test_a_bad_option_is_named_and_spoils_nothing(option, value):
    problem = on_disc()
    with pytest.raises((ValueError, TypeError), match=option):
        problem.solve(**{option: value})
    assert_solved(problem.solve(), [-1, -1])


@pytest.mark.parametrize("where", ["objective", "jac", "hess", "g_fun", "g_jac", "g_hess", None])
@pytest.mark.parametrize("kind", [ZeroDivisionError, ValueError, KeyboardInterrupt])
def test_exceptions_reach_the_caller_unchanged(where, kind):
    error = kind("mine")

    def fail(*arguments):
        raise error

    with pytest.raises(kind) as caught:
        on_disc(**{where: fail}).solve() if where else on_disc().solve(callback=fail)
    assert caught.value is error
