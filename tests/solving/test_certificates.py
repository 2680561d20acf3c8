"""A certificate can be checked by its user, and a huge solution does not pass for none."""

import numpy as np
import pytest

import conewton as cn


def squares(depth):
    """Rows for x[k + 1] >= x[k]^2, written as (1 + t, 1 - t, 2 x) in a second-order cone."""
    A, b = np.zeros((depth, 3, depth + 1)), np.tile([1.0, 1, 0], depth)
    for k in range(depth):
        A[k, 0, k + 1], A[k, 1, k + 1], A[k, 2, k] = 1, -1, 2
    return cn.Affine(A.reshape(-1, depth + 1), b, cn.Product(*[cn.SecondOrder(3)] * depth))


@pytest.mark.parametrize("depth", [1, 2, 3])
@pytest.mark.parametrize("size", [1e2, 1e3, 1e4, 1e6])
def test_a_huge_solution_is_neither_infeasible_nor_unbounded(depth, size):
    first, last = np.eye(depth + 1)[[0, -1]]
    least = cn.Affine([first], [-size], cn.Nonnegative(1))
    most = cn.Affine([-last], [size**2**depth], cn.Nonnegative(1))
    for cost, rows, right in [
        (last, [least], size**2**depth),
        (-first, [most], -size),
        (last / (2**depth * size ** (2**depth - 1)) - first, [], size * (0.5**depth - 1)),
    ]:
        result = cn.minimize(cn.Linear(cost), constraints=[squares(depth), *rows])
        # Beyond twelve digits, rounding may end the solve. It must then claim nothing.
        assert result.success or (size**2**depth >= 1e12 and result.status == "stalled")
        assert not result.success or result.fun == pytest.approx(right, rel=1e-5)


def test_a_chain_of_large_factors_is_feasible():
    A = np.eye(7) - 1e3 * np.eye(7, k=-1)
    rows = cn.Affine(A, -np.eye(7)[0], cn.Nonnegative(7))
    # The solution has entries of 1e18, so rounding ends the solve, which must claim nothing.
    assert cn.minimize(cn.Linear(np.eye(7)[-1]), constraints=[rows]).status == "stalled"


def test_a_curved_conflict_is_still_proved():
    bounds = [(2, None), (None, None), (None, 1)]
    result = cn.minimize(cn.Linear([1, 0, 0]), constraints=[squares(2)], bounds=bounds)
    assert result.status == "infeasible"


def test_the_weights_on_the_cone_and_the_bounds_complete_the_proof():
    # t <= 1 and u + v >= 3, with norm(u, v) <= t
    A, b = np.array([[0.0, 1, 1]]), np.array([-3.0])
    lower, upper = np.full(3, -10.0), np.array([1.0, 10, 10])
    result = cn.minimize(
        cn.Linear(np.zeros(3)),
        constraints=[cn.Affine(A, b, cn.Nonnegative(1))],
        cone=cn.SecondOrder(3),
        bounds=np.c_[lower, upper],
    )
    (y,), z, (below, above) = result.certificate, result.cone_certificate, result.bound_certificate
    assert result.status == "infeasible"
    assert min(*y, *below, *above, z[0] - np.linalg.norm(z[1:])) >= -1e-12
    assert abs(A.T @ y + z + below - above).max() < 1e-9
    assert b @ y - lower @ below + upper @ above < -1e-3


def test_columns_that_meet_only_a_curved_block():
    trace = cn.Affine([cn.svec(np.eye(3))], [1.0], cn.Zero(1))
    result = cn.minimize(cn.Linear(cn.svec(np.ones((3, 3)))), constraints=[trace], cone=cn.PSD(3))
    assert result.status == "infeasible" and result.nit <= 10


def test_affine_rows_are_proved_to_conflict_under_an_indefinite_objective():
    total = cn.Affine([[1.0, 1]], [-1.0], cn.Zero(1))
    for coupling in (1 + 1e-8, 3):
        objective = cn.Quadratic([[1, coupling], [coupling, 1]], [0, 0])
        result = cn.minimize(objective, constraints=[total], bounds=(0, 0.4))
        assert result.status == "infeasible" and result.certificate[0][0] > 0
