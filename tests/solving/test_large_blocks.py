"""The methods that come before the path on one large PSD block with equalities, in both forms."""

import numpy as np
import pytest
import scipy.sparse as sp
from convex_samples import Program, with_cone

import conewton as cn


def forms(order, C, E, e):
    """min <C, U> with E U + e = 0: over the matrix U, and as the dual's matrix inequality."""
    cone = cn.PSD(order)
    return {"primal": with_cone(None, C, E, e, cone), "dual": Program(None, e, -E.T, C, cone)}


def given_diagonal(density, seed=0, order=120):
    rng, (columns, rows) = np.random.default_rng(seed), np.tril_indices(order)
    C = rng.standard_normal(len(rows)) * (rng.random(len(rows)) < density)
    scales = rng.choice([-2, 1, 3], order)
    E = sp.diags(scales * 1.0) @ sp.eye(len(rows), format="csr")[rows == columns]
    return forms(order, C, E.tocsr(), -scales * rng.uniform(0.5, 2, order))


def theta(order=90, edges=1600):
    """The Lovasz number of a random graph."""
    rng, (columns, rows) = np.random.default_rng(0), np.tril_indices(order)
    chosen = rng.choice(np.flatnonzero(rows != columns), edges, replace=False)
    E = sp.vstack([1.0 * (rows == columns), sp.eye(len(rows), format="csr")[chosen]], format="csr")
    return forms(order, -np.where(rows == columns, 1, np.sqrt(2)), E, -np.eye(edges + 1)[0])


FAMILIES = {"sparse": given_diagonal(0.15), "dense": given_diagonal(1), "theta": theta()}


@pytest.mark.parametrize("form", ["primal", "dual"])
@pytest.mark.parametrize("family", FAMILIES)
def test_solves_warm_starts_and_limits(family, form):
    program = FAMILIES[family][form]
    result = program.solve()
    program.assert_optimal(result)
    assert result.back_end == "iterative"
    assert result.history[-1].objective == pytest.approx(result.fun)
    assert program.solve(warm_start=result, tol=1e-6).nit <= 1

    early = program.solve(max_iter=3)
    assert (early.status, early.nit) == ("iteration_limit", 3)
    assert early.error > 1e-4
    program.assert_optimal(program.solve(warm_start=early))


@pytest.mark.parametrize("unit", [1e-9, 1e9])
def test_the_units_of_the_cost_do_not_matter(unit):
    program = FAMILIES["sparse"]["primal"]
    result = program._replace(c=unit * program.c).solve()
    assert (result.status, result.back_end) == ("optimal", "iterative")
    assert result.fun / unit == pytest.approx(program.solve(back_end="dense").fun, rel=1e-7)


def test_the_path_proves_what_they_cannot():
    program = FAMILIES["theta"]["primal"]
    program = program._replace(b=-program.b)
    program.assert_infeasible(program.solve())
