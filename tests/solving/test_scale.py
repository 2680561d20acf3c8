"""Large problems whose structure must be found: they take few steps and little memory."""

import sys
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pytest
import scipy.sparse as sp
from convex_samples import plant, scattered, size, solve_with_cone, symmetric, with_cone

import conewton as cn


def status_megabytes(field):
    return int(Path("/proc/self/status").read_text().split(f"{field}:")[1].split()[0]) / 2**10


@contextmanager
def within(megabytes):
    """On Linux, the block may raise the peak of resident memory by no more than this."""
    if sys.platform != "linux":
        yield
        return
    Path("/proc/self/clear_refs").write_text("5")  # forgets the earlier peak
    before = status_megabytes("VmHWM")
    yield
    assert status_megabytes("VmHWM") - before < megabytes


def solve(program, megabytes=100, steps=40, **options):
    with within(megabytes):
        result = program.solve(time_limit=60, **options)
    program.assert_optimal(result)
    assert result.nit <= steps
    return result


def banded(n, rng):
    return sp.diags([2 + rng.random(n), rng.uniform(-1, 1, n - 1)], [0, 1], format="csr")


# Filled in, any of the next three would take 400 MB.
N = 10_000


@pytest.mark.parametrize("cone", [cn.Zero(3), cn.Nonnegative(3), cn.SecondOrder(3)], ids=repr)
def test_dense_rows(cone):
    rng = np.random.default_rng(0)
    A = sp.vstack([rng.standard_normal((3, N)), banded(N, rng)], format="csr")
    program = plant(A, cn.Product(cone, cn.Nonnegative(N)), rng, sp.eye(N))
    assert solve(program).back_end == "sparse"


def test_dense_columns():
    rng = np.random.default_rng(1)
    A = sp.hstack([rng.standard_normal((N, 3)), banded(N, rng)], format="csr")
    assert solve(plant(A, cn.Nonnegative(N), rng, sp.eye(N + 3))).back_end == "sparse"


@pytest.mark.parametrize("cone", [cn.SecondOrder(N), cn.Circular(N, 0.3)], ids=repr)
def test_a_large_block_beside_bounds(cone):
    rng = np.random.default_rng(2)
    A = sp.vstack([banded(N, rng), sp.eye(N)], format="csr")
    assert solve(plant(A, cn.Product(cone, cn.Nonnegative(N)), rng)).back_end == "sparse"


def test_least_squares_as_one_tall_block():
    rng = np.random.default_rng(3)
    M, target = rng.standard_normal((N, 10)), rng.standard_normal(N)
    rows = cn.Affine(sp.block_diag([[[1.0]], M]), np.r_[0, -target], cn.SecondOrder(N + 1))
    with within(100):
        result = cn.minimize(cn.Linear(np.eye(11)[0]), constraints=[rows])
    assert result.status == "optimal", result
    np.testing.assert_allclose(result.x[1:], np.linalg.lstsq(M, target, rcond=None)[0], atol=1e-6)


@pytest.mark.parametrize("entries", ["dense", "sparse", "rank one"])
def test_a_matrix_inequality_in_few_variables(entries):
    rng, cone = np.random.default_rng(4), cn.PSD(100)
    if entries == "sparse":
        A = scattered(20, cone.dim, 60, rng).T
    elif entries == "dense":
        A = rng.standard_normal((cone.dim, 20))
    else:
        A = np.transpose([cn.svec(np.outer(u, u)) for u in rng.standard_normal((20, 100))])
    assert solve(plant(A, cone, rng), steps=25).back_end == "schur"


def matrix_variable(order, equalities, rng):
    """The arguments of `with_cone`: a fixed trace and some other equalities, or a unit diagonal."""
    cone, identity = cn.PSD(order), cn.svec(np.eye(order))
    if equalities == "diagonal":
        E = sp.eye(cone.dim, format="csr")[identity > 0]
    else:
        E = sp.vstack([identity[None], scattered(equalities, cone.dim, 40, rng)], format="csr")
    return None, cn.svec(symmetric(order, rng)), E, -(E @ identity), cone


@pytest.mark.parametrize("order, equalities", [(100, "diagonal"), (100, 20), (160, 5)])
@pytest.mark.parametrize("written", ["cone", "identity rows", "scaled and shuffled rows"])
def test_a_matrix_variable_with_few_equalities(order, equalities, written):
    rng = np.random.default_rng(5)
    data = matrix_variable(order, equalities, rng)
    program = with_cone(*data)
    if written == "cone":
        with within(80):
            result = solve_with_cone(*data, time_limit=60)
        program.assert_optimal(result)
    else:
        if written != "identity rows":  # the variables are the matrix's entries, in another order
            plain = sp.diags(cn.svec(np.ones((order, order))), format="csr")
            plain = plain[:, rng.permutation(len(program.c))]
            program = program._replace(c=plain.T @ program.c, A=program.A @ plain)
        result = solve(program, 80)
    assert result.back_end == "schur" and result.nit <= 25


def test_a_matrix_variable_from_cvxpy():
    cp = pytest.importorskip("cvxpy")
    from conewton.cvxpy import Conewton

    C, X = symmetric(100, np.random.default_rng(6)), cp.Variable((100, 100), PSD=True)
    problem = cp.Problem(cp.Minimize(cp.sum(cp.multiply(C, X))), [cp.trace(X) == 1])
    with within(80):
        value = problem.solve(solver=Conewton())
    assert value == pytest.approx(np.linalg.eigvalsh(C)[0], rel=1e-6)
    assert problem.solver_stats.extra_stats.back_end == "schur"


@pytest.mark.parametrize("order, count", [(2, 2000), (3, 1000), (8, 150)])
def test_many_small_matrix_blocks(order, count):
    rng, block = np.random.default_rng(7), cn.PSD(order)
    # Neighbouring blocks share variables.
    pattern = sp.kron(
        sp.eye(count, count + 1) + sp.eye(count, count + 1, 1), np.ones((block.dim, 1))
    )
    A = sp.csr_matrix(sp.kron(pattern, np.ones((1, order // 2))))
    A.data = rng.standard_normal(A.nnz)
    solve(plant(A, cn.Product(*[block] * count), rng), steps=30)


@pytest.mark.parametrize("form", ["inequality", "variable"])
def test_the_iterative_back_end(form):
    rng = np.random.default_rng(8)
    if form == "inequality":
        program = plant(scattered(60, 820, 30, rng).T, cn.PSD(40), rng)
    else:
        program = with_cone(*matrix_variable(40, "diagonal", rng))
    assert solve(program, back_end="iterative").back_end == "iterative"


@pytest.mark.parametrize("weighting", ["even", "spread", "gaps"])
def test_nearest_correlation_with_a_weight_for_each_entry(weighting):
    rng, order = np.random.default_rng(9), 100
    G, draw = symmetric(order, rng), symmetric(order, rng)
    W = {"even": 1.5 + draw, "spread": 100**draw, "gaps": 1.0 * (draw > -0.4)}[weighting]
    with within(80):
        X, result = cn.nearest_correlation(G, W, time_limit=60)
    assert result.status == "optimal" and result.nit <= 40, result

    # Complementarity gives the diagonal's multipliers, and so the dual matrix.
    gradient = W * (X - G)
    dual = gradient - np.diag((gradient @ X).diagonal())
    assert np.linalg.eigvalsh(X)[0] > -1e-9
    assert max(-np.linalg.eigvalsh(dual)[0], size(dual @ X)) < 1e-4 * size(gradient)
