"""`Result.conflict`, and the names of constraints."""

import pickle

import numpy as np
import pytest
from scipy.optimize import LinearConstraint, NonlinearConstraint, linprog

import conewton as cn


def is_feasible(members, A, b, lower, upper):
    """Constraint 0 holds equalities, and constraint 1 inequalities."""
    rows, sides, units = [np.zeros(len(lower))], [0.0], np.eye(len(lower))
    for where, i in members:
        own = {"lower": (units, -lower), "upper": (-units, upper), 0: (A[0], b[0]), 1: (A[1], b[1])}
        for sign in (1, -1) if where == 0 else (1,):
            rows.append(-sign * own[where][0][i])
            sides.append(sign * own[where][1][i])
    return {0: True, 2: False}[linprog(0 * lower, rows, sides, bounds=(None, None)).status]


@pytest.mark.parametrize("seed", range(12))
def test_a_linear_conflict_is_irreducible_in_any_units(seed):
    rng, n = np.random.default_rng(seed), 25
    # Small integers make ties, and so faces of certificates that are no vertices.
    A = [rng.integers(-2, 3, (m, n)) * (rng.random((m, n)) < 0.15) * 1.0 for m in (6, 70)]
    A[1][:10] = A[1][10:20]
    b = [rng.integers(-1, 2, len(own)) * own.any(axis=1) * 1.0 for own in A]
    lower, upper = np.full(n, -3.0), np.full(n, 3.0)
    columns, *rows = (10.0 ** (seed % 2 * rng.integers(-3, 4, m)) for m in (n, 6, 70))
    constraints = [
        cn.Affine(unit[:, None] * A[k] * columns, unit * b[k], cone(len(unit)))
        for k, (unit, cone) in enumerate(zip(rows, (cn.Zero, cn.Nonnegative), strict=True))
    ]
    bounds = lower / columns, upper / columns
    conflict = cn.minimize(cn.Quadratic(np.eye(n)), constraints=constraints, bounds=bounds).conflict
    assert not is_feasible(conflict, A, b, lower, upper)
    for member in conflict:
        assert is_feasible(set(conflict) - {member}, A, b, lower, upper)


def shortage(**rest):
    demand = cn.Affine([[0, 0, 1], [1, 1, 0]], [0, -3], cn.Nonnegative(2), name="demand")
    return cn.Problem(constraints=[demand], bounds=(0, 1), **rest)


@pytest.mark.parametrize("objective", [cn.Linear(np.ones(3)), lambda x: np.sqrt(x + 1).sum()])
def test_it_prints_by_name_and_outlives_updates_and_pickling(objective):
    problem = shortage(objective=objective)
    result = problem.solve()
    problem.update(bounds=(0, 2))
    assert problem.solve().conflict is None
    for own in pickle.loads(pickle.dumps(result)), result:
        assert own.conflict == [(0, 1), ("upper", 0), ("upper", 1)]
        assert str(own.conflict).splitlines() == [
            'row 1 of constraints["demand"]',
            "the upper bound of x[0]",
            "the upper bound of x[1]",
        ]


def test_scipys_rows_keep_their_numbers():
    rows = LinearConstraint([[1, 0], [0, 1], [1, 1], [1, -1]], [0, 0, 3, 0], [9, 1, 9, 0])
    assert cn.minimize(cn.Linear([1, 1]), constraints=rows).conflict == [(0, 1), (0, 2), (0, 3)]


@pytest.mark.parametrize(
    "cone, member",
    [
        (cn.SecondOrder(3), 0),
        (cn.Circular(3, 0.3), 0),
        (cn.PSD(2), 2),
        (cn.HermitianPSD(2), 0),
        (cn.Exponential(), 2),
        (cn.Image(np.diag([2.0, 1, 1]), cn.SecondOrder(3)), 0),
    ],
)
def test_a_cone_conflicts_as_a_whole(cone, member):
    units = np.eye(cone.dim)
    slack = cn.Affine(units[:3], [9, 0, 0], cn.SecondOrder(3))
    negative = cn.Affine([-units[member], units[1]], [-1, 50], cn.Nonnegative(2))
    conflict = cn.minimize(
        cn.Linear(0 * units[0]), constraints=[slack, negative], cone=cone
    ).conflict
    assert conflict == [(1, 0), *(("cone", j) for j in range(cone.dim))]


@pytest.mark.parametrize("jac", [None, "trace"])
def test_a_local_conflict_leaves_out_the_bystanders(jac):
    def disc(centre, name):
        return cn.Constraint(lambda x: 1 - np.sum((x - centre) ** 2), cn.Nonnegative(1), name=name)

    wave = NonlinearConstraint(np.sin, -2, [2, 0.9])
    constraints = [disc([0, 0], "near"), wave, disc([3, 0], "far")]
    result = cn.minimize(lambda x: x @ x, [1.0, 0.5], jac=jac, constraints=constraints)
    assert result.status == "locally_infeasible" and result.conflict == [(0, 0), (2, 0)]
    result = cn.minimize(
        lambda x: x @ x, [1.0, 0.5], jac=jac, constraints=constraints[1:], bounds=(-1, 1.5)
    )
    assert result.conflict == [(1, 0), ("upper", 0)]


def test_a_row_with_no_root():
    rows = cn.Constraint(lambda x: [x[1] - x[0], x[0] ** 2 + 1], cn.Zero(2))
    assert cn.minimize(lambda x: x @ x, [1.0, 2], constraints=rows).conflict == [(0, 1)]


def test_a_kink_is_its_own_row():
    def rows(v):
        return [5 - v["a"][0], 1 - np.abs(v["a"]).sum()]

    result = cn.minimize(
        lambda v: v["a"][0],
        {"a": np.zeros(2)},
        jac="trace",
        constraints=cn.Constraint(rows, cn.Nonnegative(2)),
        bounds={"a": [(-9, 9), (2, 9)]},
    )
    assert str(result.conflict) == 'row 1 of constraints[0]\nthe lower bound of x["a"][1]'


def test_constraints_that_share_a_name_print_apart():
    rows = [cn.Affine([k, k], -1, cn.Zero(1), name="mass") for k in (1, 2)]
    lines = str(cn.minimize(cn.Linear([1, 1]), constraints=rows).conflict).splitlines()
    assert lines == [f'row 0 of constraints[{k}], "mass"' for k in (0, 1)]
