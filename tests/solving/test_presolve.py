"""Presolve: whatever it removes, the answer and the proofs hold on the problem as it was given."""

import numpy as np
import pytest
import scipy.sparse as sp
from convex_samples import Program, circular_data, plant, scattered, size, symmetric, with_cone

import conewton as cn


def solve_logged(capsys, solve, **options):
    """The result, and the log's line on presolve. The reduced problem must have sufficed."""
    result = solve(verbose=True, **options)
    lines = [line for line in capsys.readouterr().out.splitlines() if line.startswith("presolve")]
    assert not any("as given" in line for line in lines)
    return result, "".join(lines)


def cluttered(seed, quadratic):
    """A program with a known solution, and some of everything that presolve removes."""
    rng, n = np.random.default_rng(seed), 60
    x, unit = rng.standard_normal(n), np.eye(n)

    def row(entries):
        return rng.standard_normal(entries) @ unit[rng.choice(n, entries, replace=False)]

    # Each inequality has a slack and a multiplier, of which one is zero.
    equalities = [row(entries) for entries in (0, 1, 1, 2, 2, 2, 2, 2, 3, 3, 4, 4, 5)]
    equalities += [-3 * equalities[8], equalities[9] + equalities[10] - equalities[11]]
    inequalities = [(row(rng.integers(4)), rng.standard_normal()) for _ in range(70)]
    inequalities += [
        (2 * a, max(v, 0) * 2 + extra) for a, v in inequalities[:6] for extra in (0, 1)
    ]
    for entries in (1, 3):
        a = row(entries)
        inequalities += [(a, -1), (-2 * a, -1)]
    forced = unit[rng.choice(n, 3, replace=False)]
    inequalities += [(a, -1) for a in (*forced, -forced.sum(axis=0))]
    rows, v = zip(*inequalities, strict=True)
    cones = cn.SecondOrder(4), cn.SecondOrder(3), cn.PSD(3)
    cone = cn.Product(cn.Zero(len(equalities)), cn.Nonnegative(len(rows)), *cones)
    A = sp.csr_matrix([*equalities, *rows, *(row(rng.integers(1, 3)) for _ in range(13))])
    v = np.r_[rng.standard_normal(len(equalities)), v, rng.standard_normal(13)]
    root = scattered(15, n, 2, rng)
    P, slack = (root.T @ root) * quadratic, cone.project(v)
    return Program(P, A.T @ (slack - v) - P @ x, A, slack - A @ x, cone, x)


@pytest.mark.parametrize("quadratic", [False, True])
def test_multipliers_are_recovered(capsys, quadratic):
    for seed in range(25):
        program = cluttered(seed, quadratic)
        result, report = solve_logged(capsys, program.solve)
        assert "removed" in report
        program.assert_optimal(result)
        assert result.error <= 1e-8
        assert result.fun == pytest.approx(program.value(result.x), abs=1e-9)
        assert result.history[-1].objective == pytest.approx(result.fun, rel=1e-6, abs=1e-6)


def test_proofs_are_recovered(capsys):
    for seed in range(15):
        program, rng = cluttered(seed, False), np.random.default_rng(seed)
        # One more row contradicts a sum of some equalities and inequalities.
        weights = np.zeros(len(program.b))
        weights[rng.choice(80, 6, replace=False)] = 1
        conflict = program._replace(
            A=sp.vstack([program.A, -weights @ program.A], format="csr"),
            b=np.r_[program.b, -weights @ program.b - 1],
            cone=cn.Product(program.cone, cn.Nonnegative(1)),
        )
        result, report = solve_logged(capsys, conflict.solve)
        assert "removed" in report
        conflict.assert_infeasible(result)

        # One more variable undoes a direction, at a gain.
        direction = rng.standard_normal(60) * (rng.random(60) < 0.2)
        endless = program._replace(
            P=None,
            c=np.r_[program.c, -program.c @ direction - 1],
            A=sp.hstack([program.A, -(program.A @ direction)[:, None]], format="csr"),
        )
        endless.assert_unbounded(endless.solve())


def test_bounds_keep_their_signs_and_fixed_variables_their_values(capsys):
    rng, n = np.random.default_rng(0), 80
    lower, upper, c = -rng.random(n), rng.random(n), rng.standard_normal(n)
    upper[:20] = lower[:20]
    A = scattered(15, n, 4, rng)
    rows = cn.Affine(A, -A @ (lower + upper) / 2, cn.Zero(15))
    problem = cn.Problem(cn.Quadratic(None, c), constraints=[rows], bounds=np.c_[lower, upper])
    result, report = solve_logged(capsys, problem.solve)
    plain, silence = solve_logged(capsys, problem.solve, presolve=False)
    assert "removed" in report
    assert not silence
    assert result.fun == pytest.approx(plain.fun, rel=1e-8)
    assert np.array_equal(result.x[:20], lower[:20])
    below, above = result.bound_multipliers
    assert min(below.min(), above.min()) >= 0
    assert size(c - A.T @ result.multipliers[0] - below + above) < 1e-8
    assert below @ (result.x - lower) + above @ (upper - result.x) < 1e-8


def transport(excess):
    """Every equality is the sum of the other side's, less the rest of its own."""
    rng, k = np.random.default_rng(0), 12
    E = sp.vstack([sp.kron(sp.eye(k), np.ones(k)), sp.kron(np.ones(k), sp.eye(k))])
    b = -np.r_[rng.dirichlet(np.ones(k)), rng.dirichlet(np.ones(k)) * (1 + excess)]
    return with_cone(None, rng.random(k * k), E, b, cn.Nonnegative(k * k))


def test_a_dependent_row_goes_only_if_it_is_consistent(capsys):
    result, report = solve_logged(capsys, transport(0).solve)
    assert "removed 0 of 144 variables and 1 of 168 rows" in report
    transport(0).assert_optimal(result)
    transport(1e-3).assert_infeasible(transport(1e-3).solve())


def test_a_conflict_of_rounding_is_no_proof():
    A = sp.vstack([[1, -1] + [0] * 58] * 2 + [sp.eye(60)], format="csr")
    cone = cn.Product(cn.Zero(2), cn.Nonnegative(60))
    program = Program(None, np.ones(60), A, np.r_[0, 1e-16, np.ones(60)], cone)
    program.assert_optimal(program.solve())


def test_updates_warm_starts_and_callbacks_see_the_given_problem():
    program = cluttered(0, True)
    rows = cn.Affine(program.A, program.b, program.cone)
    problem, seen = cn.Problem(cn.Quadratic(program.P, program.c), constraints=[rows]), []
    result = problem.solve(callback=lambda step: seen.append(step.x))
    assert program.value(seen[-1]) == pytest.approx(result.fun, rel=1e-6)
    assert problem.solve(warm_start=result).nit <= 1
    assert problem.solve(max_iter=2).status == "iteration_limit"
    assert problem.solve(time_limit=0).status == "time_limit"
    assert problem.solve(callback=lambda step: step.iteration == 1).status == "stopped"
    # New constants make other rows the redundant ones.
    for seed in range(4):
        program = plant(program.A, program.cone, np.random.default_rng(seed), program.P)
        problem.update(c=program.c, b=program.b)
        result = problem.solve(warm_start=result if seed % 2 else None)
        program.assert_optimal(result)


def test_a_cost_that_moves_into_the_constant_does_not_end_the_path_early():
    rng, n = np.random.default_rng(0), 150
    target, unit = 1e4 * (1 + rng.random(n)), sp.eye(n)
    # The cost is on r = x - target, which is small. On x it is ten thousand times as large.
    cut = scattered(40, n, 5, rng)
    A = sp.bmat([[unit, -unit], [cut, None], [None, unit], [unit, None]], format="csr")
    b = np.r_[-target, -cut @ (target + 1), np.ones(n), np.zeros(n)]
    cone = cn.Product(cn.Zero(n), cn.Nonnegative(40 + 2 * n))
    program = Program(None, np.r_[np.zeros(n), 1 + rng.random(n)], A, b, cone)
    program.assert_optimal(program.solve())
    early = program.solve(max_iter=6)
    assert early.history[-1].complementarity == pytest.approx(early.error, rel=0.5)


def test_a_penalty_is_not_spread_over_other_variables(capsys):
    rng, n = np.random.default_rng(0), 60
    E = sp.hstack([abs(rng.standard_normal((10, n))), sp.eye(10)], format="csr")
    for price, removed in ((1, 10), (1e8, 0)):
        c = np.r_[1 + rng.random(n), np.full(10, price)]
        program = with_cone(None, c, E, -E[:, :n] @ np.ones(n), cn.Nonnegative(n + 10))
        result, report = solve_logged(capsys, program.solve)
        program.assert_optimal(result)
        assert ("removed 10 of 70" in report) if removed else not report


def test_a_nonconvex_objective_keeps_its_start():
    bounds = np.tile([-1.0, 2.0], (60, 1))
    bounds[:10] = 0
    objective = cn.Quadratic(-sp.eye(60), np.zeros(60))
    result = cn.minimize(objective, x0=np.full(60, -0.9), bounds=bounds)
    assert result.x[10:] == pytest.approx(-1, abs=1e-6)


@pytest.mark.parametrize("squared", [False, True])
def test_cvxpy_reaches_the_nearest_matrix_form(squared):
    cp = pytest.importorskip("cvxpy")
    from conewton.cvxpy import Conewton

    X, G = cp.Variable((20, 20), PSD=True), cp.Parameter((20, 20))
    distance, unit = cp.sum_squares(X - G) if squared else cp.norm(X - G, "fro"), cp.diag(X) == 1
    problem, rng = cp.Problem(cp.Minimize(distance), [unit]), np.random.default_rng(0)
    for G.value in (symmetric(20, rng), symmetric(20, rng), np.eye(20)):
        value = problem.solve(solver=Conewton())
        assert problem.solver_stats.extra_stats.back_end == "iterative"
        slope = (X.value - G.value) * (2 if squared else 1 / value if value > 1e-9 else 0)
        slack = slope + np.diag(unit.dual_value)
        assert np.linalg.eigvalsh(slack)[0] > -1e-7
        assert size(slack @ X.value) < 1e-7
        assert size(np.diag(X.value) - 1) < 1e-7


def test_cvxpy_reaches_the_circular_form():
    cp = pytest.importorskip("cvxpy")
    from conewton.cvxpy import Conewton

    _, c, E, b, _ = circular_data(80, np.pi / 4, np.random.default_rng(0))
    x = cp.Variable(80)
    rows = [E @ x + b == 0, cp.norm(x[1:]) <= x[0]]
    problem = cp.Problem(cp.Minimize(c @ x), rows)
    value = problem.solve(solver=Conewton())
    assert problem.solver_stats.extra_stats.back_end == "factored"
    slack = c + E.T @ rows[0].dual_value
    assert (rows[1].dual_value, np.linalg.norm(slack[1:])) == pytest.approx((slack[0],) * 2)
    assert value == pytest.approx(b @ rows[0].dual_value)
    assert size(E @ x.value + b) < 1e-8
