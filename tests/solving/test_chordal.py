"""Sparse PSD blocks are split into cliques, and their answers hold on the whole block."""

import numpy as np
import pytest
import scipy.sparse as sp
from convex_samples import Program, with_cone

import conewton as cn

ORDER = 120
COLUMNS, ROWS = np.tril_indices(ORDER)
DIAGONAL = sp.eye(len(ROWS), format="csr")[ROWS == COLUMNS]


def weights(seed):
    """The svec of two rings with a few chords, apart from each other and from one last vertex."""
    rng, matrix = np.random.default_rng(seed), np.zeros((ORDER, ORDER))
    for ring in np.split(rng.permutation(ORDER - 1), [80]):
        for reach, share in ((1, 1), (3, 0.4)):
            chosen = rng.random(len(ring)) < share
            matrix[ring, np.roll(ring, reach)] = rng.standard_normal(len(ring)) * chosen
    return (matrix + matrix.T)[ROWS, COLUMNS]


def dual_form(seed):
    return Program(None, np.ones(ORDER), DIAGONAL.T.tocsr(), weights(seed), cn.PSD(ORDER))


def primal_form(seed):
    return with_cone(None, weights(seed), DIAGONAL, -np.ones(ORDER), cn.PSD(ORDER))


def solve_split(capsys, solve, **options):
    result, log = solve(verbose=True, **options), capsys.readouterr().out
    assert f"split a PSD block of order {ORDER}" in log
    assert "as given" not in log
    return result


@pytest.mark.parametrize("seed", range(2))
def test_both_forms_solve_the_whole_problem(capsys, seed):
    values = []
    for program in (dual_form(seed), primal_form(seed)):
        result = solve_split(capsys, program.solve)
        program.assert_optimal(result)
        values.append(result.fun)
    assert values[0] == pytest.approx(-values[1], rel=1e-7)


@pytest.mark.parametrize("form", [dual_form, primal_form])
def test_proofs_hold_on_the_whole_block(capsys, form):
    program = form(0)
    # No diagonal this small outweighs the rest, and none is negative.
    if form is dual_form:
        A, b = sp.vstack([program.A, -program.c], format="csr"), np.r_[program.b, 1]
        conflict = program._replace(A=A, b=b, cone=cn.Product(program.cone, cn.Nonnegative(1)))
    else:
        conflict = program._replace(b=np.r_[1, program.b[1:]])
    conflict.assert_infeasible(solve_split(capsys, conflict.solve))
    rows = slice(-len(ROWS), None)
    c = -program.c if form is dual_form else program.c
    endless = Program(None, c, program.A[rows], program.b[rows], cn.PSD(ORDER))
    endless.assert_unbounded(solve_split(capsys, endless.solve))


@pytest.mark.parametrize("form", [dual_form, primal_form])
def test_warm_starts_and_updates_go_through_the_cliques(capsys, form):
    program = form(0)
    rows = cn.Affine(program.A, program.b, program.cone)
    problem = cn.Problem(cn.Quadratic(None, program.c), constraints=[rows])
    result = problem.solve()
    assert solve_split(capsys, problem.solve, warm_start=result, tol=1e-6).nit == 0
    for program in (form(0)._replace(c=2 * form(0).c), form(1)):
        problem.update(c=program.c, b=program.b)
        program.assert_optimal(solve_split(capsys, problem.solve, warm_start=result))


def test_a_pattern_that_fills_in_stays_whole(capsys):
    rng = np.random.default_rng(0)
    b = rng.standard_normal(len(ROWS)) * (rng.random(len(ROWS)) < 0.1)
    dual_form(0)._replace(b=b).solve(verbose=True, max_iter=1)
    assert "split" not in capsys.readouterr().out
