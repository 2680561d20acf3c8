"""The augmented Lagrangian, on matrix problems with a term on every entry."""

import numpy as np
import pytest
import scipy.sparse as sp
from convex_samples import Program, plant, scattered, symmetric
from numpy.testing import assert_allclose

import conewton as cn

# From this order a Schur matrix is not formed, so the path cannot take over.
BEYOND_THE_PATH = 142


def stack(P, c, *parts):
    """From each constraint's A, b and cone."""
    A = sp.vstack([sp.csr_matrix(part[0]) for part in parts], format="csr")
    b = np.concatenate([np.broadcast_to(part[1], part[2].dim) for part in parts])
    return Program(P, c, A, b.astype(float), cn.Product(*(part[2] for part in parts)))


class Matrix:
    """Constraints on a symmetric matrix."""

    def __init__(self, order):
        self.order, self.identity = order, cn.svec(np.eye(order))
        self.dim = len(self.identity)
        self.entries = sp.eye(self.dim, format="csr")
        self.cost = cn.svec(symmetric(order, np.random.default_rng(order)))
        self.semidefinite = self.entries, 0, cn.PSD(order)

    def diagonal(self, value):
        return self.entries[self.identity > 0], -value, cn.Zero(self.order)

    def trace(self, value):
        return self.identity[None], -value, cn.Zero(1)

    def above(self, low):
        return self.entries, -low, cn.Nonnegative(self.dim)

    def below(self, high):
        return -self.entries, high, cn.Nonnegative(self.dim)

    def program(self, *parts, P=None):
        return stack(P, self.cost, self.semidefinite, *parts)

    def with_kinks(self, weight, *parts):
        """Adds weight |x| to the objective, by a variable and two rows for each entry."""
        padded = [
            (sp.hstack([sp.csr_matrix(A), sp.csr_matrix((A.shape[0], self.dim))]), b, cone)
            for A, b, cone in (self.semidefinite, *parts)
        ]
        kinks = sp.kron([[1, 1], [-1, 1]], self.entries), 0, cn.Nonnegative(2 * self.dim)
        return stack(None, np.r_[self.cost, np.full(self.dim, weight)], *padded, kinks)


def planted(*others, order=40, curved=False):
    """A matrix variable with a bound on each entry, and sparse rows in other cones."""
    rng, matrix = np.random.default_rng(1), Matrix(order)
    cone = cn.Product(cn.PSD(order), cn.Nonnegative(matrix.dim), cn.Zero(20), *others)
    rows = scattered(cone.dim - 2 * matrix.dim, matrix.dim, 3, rng)
    A = sp.vstack([matrix.entries, matrix.entries, rows], format="csr")
    # Few bounds are active, so the solution is not degenerate.
    v = rng.standard_normal(cone.dim)
    v[matrix.dim : 2 * matrix.dim] += 1.2
    return plant(A, cone, rng, rows.T @ rows + matrix.entries / 10 if curved else None, v)


def solved(program, **options):
    result = program.solve(**options)
    program.assert_optimal(result)
    assert phases(result) <= {"start", "regularized", "newton"} and result.back_end == "iterative"
    return result


def phases(result):
    return {record.phase for record in result.history}


def cut(order=40):
    matrix = Matrix(order)
    return matrix.program(matrix.diagonal(1), matrix.above(-0.4))


@pytest.mark.parametrize("curved", [False, True])
@pytest.mark.parametrize(
    "others",
    [
        [],
        [cn.PSD(30), cn.PSD(3)],
        [cn.SecondOrder(9), cn.Circular(5, 0.4), cn.Exponential(4), cn.Power(0.3)],
    ],
    ids=["alone", "blocks", "cones"],
)
def test_planted_solutions(others, curved):
    solved(planted(*others, curved=curved))


def test_bounds_and_a_cone_on_the_variables():
    matrix = Matrix(40)
    result = cn.minimize(
        cn.Linear(matrix.cost),
        constraints=[cn.Affine(matrix.diagonal(1)[0], -np.ones(40), cn.Zero(40))],
        cone=cn.PSD(40),
        bounds=(-0.4, np.inf),
    )
    assert (result.status, result.back_end) == ("optimal", "iterative")
    assert result.x.min() == pytest.approx(-0.4, abs=1e-8)
    assert result.fun == pytest.approx(solved(cut()).fun, rel=1e-7)


def test_kinks_agree_with_the_path():
    matrix = Matrix(36)
    program = matrix.with_kinks(0.1, matrix.trace(1))
    by_path = program.solve(back_end="sparse")
    assert by_path.success and "path" in phases(by_path)
    assert solved(program).fun == pytest.approx(by_path.fun, rel=1e-7)


def test_a_matrix_between_two_others():
    matrix = Matrix(40)
    below = -matrix.entries, matrix.identity, cn.PSD(40)
    values = np.linalg.eigvalsh(cn.smat(solved(matrix.with_kinks(0.02, below)).x[: matrix.dim]))
    assert_allclose(values[[0, -1]], [0, 1], atol=1e-7)


def test_newton_steps_finish_where_splitting_is_slow():
    points = np.random.default_rng(0).standard_normal((60, 3)) + 2.5 * np.eye(3)[np.arange(60) % 3]
    matrix, distances = Matrix(60), ((points[:, None] - points) ** 2).sum(2)
    sums = np.array([cn.svec(np.add.outer(row, row) / 2) for row in np.eye(60)]), -1, cn.Zero(60)
    program = matrix.program(matrix.trace(5), matrix.above(0), sums)
    assert "newton" in phases(solved(program._replace(c=cn.svec(distances))))


@pytest.mark.parametrize("unit", [1e-7, 1e7])
def test_units_do_not_matter(unit):
    program = cut()
    expected = solved(program).fun
    for changed in program._replace(c=unit * program.c), program._replace(b=unit * program.b):
        assert solved(changed).fun / unit == pytest.approx(expected, rel=1e-7)


@pytest.mark.parametrize("unit", [1e-4, 1e4])
def test_each_block_may_have_its_own_unit(unit):
    program = planted(cn.PSD(8), curved=True)
    units = np.r_[np.ones(len(program.b) - 36), np.full(36, unit)]
    solved(program._replace(A=sp.diags(units) @ program.A, b=units * program.b))


@pytest.mark.parametrize("high", [1e9, 1e18])
def test_a_far_bound_costs_no_digits(high):
    matrix = Matrix(40)
    program = matrix.program(matrix.diagonal(1), matrix.above(-0.4), matrix.below(high))
    assert solved(program, presolve=False).fun == pytest.approx(solved(cut()).fun, rel=1e-7)


def test_a_solution_at_the_origin():
    assert not solved(Matrix(40).with_kinks(2)).x.any()


def test_a_warm_start_saves_iterations():
    program = planted(curved=True)
    cold = solved(program)
    assert solved(program, warm_start=cold, tol=1e-6).nit <= 1
    moved = program._replace(c=program.c + 1e-5 * np.cos(np.arange(len(program.c))), x=None)
    assert solved(moved, warm_start=cold).nit < solved(moved).nit


def test_the_solution_has_its_derivative():
    program = planted(curved=True)
    rows = cn.Affine(program.A, program.b, program.cone)
    problem = cn.Problem(cn.Quadratic(program.P, program.c), constraints=[rows])
    result, change = problem.solve(tol=1e-11), np.cos(np.arange(len(program.c)))
    assert (result.status, result.back_end) == ("optimal", "iterative")
    forward, ends = problem.sensitivity(result).forward(c=change), []
    for step in 1e-5, -1e-5:
        problem.update(c=program.c + step * change)
        ends.append(problem.solve(tol=1e-11, warm_start=result))
    assert all(end.success for end in ends)
    assert_allclose(forward.x, (ends[0].x - ends[1].x) / 2e-5, atol=1e-3)


def test_limits_are_obeyed():
    program = cut(BEYOND_THE_PATH)
    early = program.solve(max_iter=2, presolve=False)
    assert (early.status, early.nit, early.back_end) == ("iteration_limit", 2, "iterative")
    assert early.error == min(record.error for record in early.history)
    stopped = program.solve(callback=lambda record: record.iteration == 2)
    assert (stopped.status, stopped.nit) == ("stopped", 2)
    late = program.solve(time_limit=1e-9)
    assert late.status == "time_limit" and np.isfinite(late.x).all()


@pytest.mark.parametrize("order", [40, BEYOND_THE_PATH])
def test_problems_with_no_solution(order):
    matrix = Matrix(order)
    apart = 1.01 * matrix.identity - 0.1 * (1 - matrix.identity)
    for program in (
        matrix.program(matrix.diagonal(1), matrix.below(apart), P=matrix.entries),
        matrix.program(matrix.diagonal(1), matrix.above(0), matrix.trace(order + 1)),
        matrix.with_kinks(1, matrix.trace(-1)),
    ):
        program.assert_infeasible(program.solve(presolve=False))
    for program in matrix.program(matrix.above(0)), matrix.with_kinks(0.05):
        program.assert_unbounded(program.solve(presolve=False))


@pytest.mark.parametrize("order", [40, BEYOND_THE_PATH])
def test_a_ray_without_a_feasible_point_is_not_unbounded(order):
    matrix = Matrix(order)
    rows = matrix.program(matrix.diagonal(1), matrix.above(0), matrix.trace(order + 0.01))
    A = sp.hstack([rows.A, sp.csr_matrix((len(rows.b), 1))], format="csr")
    program = rows._replace(A=A, c=np.r_[rows.c, 1])
    program.assert_infeasible(program.solve(presolve=False))


def test_the_path_takes_over_where_there_is_no_interior():
    matrix = Matrix(30)
    centred = cn.svec(np.ones((30, 30)))[None], 0, cn.Zero(1)
    program = matrix.program(matrix.diagonal(1), matrix.above(-0.7), centred)
    result = program.solve(tol=1e-6)
    program.assert_optimal(result)
    assert {"regularized", "path"} <= phases(result)
