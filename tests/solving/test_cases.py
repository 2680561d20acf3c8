"""Small problems of the kinds that solvers get wrong, all with default options."""

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal
from samples import assert_solved

import conewton as cn

# The default tolerance with finite differences is 1e-6, and 1e-8 otherwise.
DIFFERENCED = 2e-5


def nearest(point):
    """Half the squared distance to a point, up to a constant."""
    return cn.Quadratic(np.eye(len(point)), -np.array(point, float))


def inequalities(A, b):
    return cn.Affine(A, b, cn.Nonnegative(len(b)))


def test_nonlinear_matrix_constraint():
    rows = cn.Constraint(lambda x: np.array([[x[0] * x[1], 1], [1, 1]]), cn.PSD(2))
    result = cn.minimize(cn.Linear([1, 4]), [3, 3], constraints=[rows], bounds=(0, None))
    assert_solved(result, [2, 0.5], DIFFERENCED)
    assert result.fun == pytest.approx(4, abs=DIFFERENCED)


@pytest.mark.parametrize("as_data", [True, False])
def test_start_on_a_saddle(as_data):
    P = np.zeros((6, 6))
    P[np.ix_([0, 2], [3, 5])] = [[-3, 1], [2, -1]]
    objective = cn.Quadratic(P + P.T, np.zeros(6))
    rows = [
        cn.Affine(sign * block, cn.svec(np.eye(2)), cn.PSD(2))
        for block in np.split(np.eye(6), 2)
        for sign in (1, -1)
    ]
    result = cn.minimize(objective if as_data else objective.__call__, [0] * 6, constraints=rows)
    assert result.success and -result.fun == pytest.approx(7, abs=DIFFERENCED)


def test_nolls_example():
    def matrix(x):
        return np.array([[1, x[0] - 1, 0], [x[0] - 1, 1, x[1]], [0, x[1], 1]])

    rows = cn.Constraint(matrix, cn.PSD(3))
    result = cn.minimize(lambda x: -x @ x / 2, [1, 0.5], constraints=[rows])
    assert_solved(result, [2, 0], DIFFERENCED)
    assert result.fun == pytest.approx(-2, abs=DIFFERENCED)


@pytest.mark.parametrize("height, x", [(1, [2.8, 0.84, 1.12]), (-3, 0), (-2.5, 0)])
@pytest.mark.parametrize("as_rows", [False, True])
def test_apex_of_a_cone(height, x, as_rows):
    rows = cn.Affine(np.diag([0.5, 1, 1]), np.zeros(3), cn.SecondOrder(3))
    sets = {"constraints": [rows]} if as_rows else {"cone": cn.Circular(3, np.arctan(0.5))}
    assert_solved(cn.minimize(nearest([height, 3, 4]), **sets), x)


@pytest.mark.parametrize(
    "sets",
    [
        {"bounds": (0, None)},
        {"cone": cn.Nonnegative(2)},
        {"constraints": inequalities(np.eye(2), [0, 0])},
    ],
)
@pytest.mark.parametrize("objective", [nearest([-1, 2]), nearest([-1, 2]).__call__])
def test_warm_start_is_kept(objective, sets):
    first = cn.minimize(objective, [1, 1], **sets)
    again = cn.minimize(objective, [1, 1], warm_start=first, **sets)
    assert_solved(again, [0, 2], DIFFERENCED)
    assert again.nit == 0


def test_result_is_not_slightly_outside_the_cone():
    result = cn.minimize(nearest(cn.svec([[1, 2], [2, 1]])), cone=cn.PSD(2))
    assert_solved(result, cn.svec(np.full((2, 2), 1.5)), 1e-8)
    assert abs(np.linalg.eigvalsh(cn.smat(result.x))[0]) < 1e-14


def test_no_success_when_infeasible():
    result = cn.minimize(nearest([0, 0]), constraints=inequalities([[0, 1], [0, -1]], [-3, 2]))
    (weights,) = result.certificate
    assert result.status == "infeasible" and weights[0] > 0
    assert_allclose(weights / weights[0], [1, 1], rtol=1e-6)
    rows = cn.Constraint(lambda x: [x[1] - 3, 2 - x[1]], cn.Nonnegative(2))
    result = cn.minimize(lambda x: x @ x, [0, 0], constraints=[rows])
    assert result.status == "locally_infeasible" and result.certificate is None


@pytest.mark.parametrize("jac", [None, lambda x: -np.array([3, 4]) / np.sqrt(x) / 2000])
def test_small_gradients_are_not_convergence(jac):
    result = cn.minimize(
        lambda x: -np.sqrt(x) @ [3, 4] / 1000,
        [5e5, 5e5],
        jac=jac,
        constraints=[cn.Affine([[1, 1]], [-1e6], cn.Zero(1))],
        bounds=(0, None),
    )
    assert_solved(result, [3.6e5, 6.4e5], 10)
    assert result.fun == pytest.approx(-5, abs=1e-6)


def test_no_false_infeasibility():
    objective = cn.Quadratic(np.diag([0, 0, 1]), [0, 0, -1e-5])
    result = cn.minimize(objective, constraints=inequalities([[1, 1, 1]], [-1e5]), bounds=(0, 1e6))
    assert result.success and result.x[2] == pytest.approx(1e-5, abs=1e-7)


@pytest.mark.parametrize("gap, status", [(1e-4, "infeasible"), (-1e-4, "optimal")])
def test_nearly_infeasible(gap, status):
    disc = cn.Affine(np.eye(3)[:, 1:], [1, 0, 0], cn.SecondOrder(3))
    beyond = inequalities([[1, 1]], [-np.sqrt(2) - gap])
    assert cn.minimize(cn.Linear([0, 0]), constraints=[disc, beyond]).status == status


@pytest.mark.parametrize("huge", [1e8, 1e12, 1e20])
def test_huge_finite_bounds(huge):
    rows = inequalities([[1, 1], [-1, 0], [0, -1]], [-2, huge, huge])
    assert_solved(cn.minimize(nearest([0, 0]), constraints=[rows]), [1, 1])


@pytest.mark.filterwarnings("ignore:.* encountered in log")
@pytest.mark.parametrize("exact", [{}, {"jac": lambda x: 1 - 1 / x, "hess": lambda x: x**-2}])
def test_a_step_leaves_the_domain(exact):
    assert_solved(cn.minimize(lambda x: x - np.log(x), 5, **exact), [1], DIFFERENCED)


def test_a_callback_raises():
    error, calls = LookupError("third call"), []

    def objective(x):
        calls.append(x)
        if len(calls) == 3:
            raise error
        return np.cosh(x).sum()

    for jac in (None, np.sinh):
        calls.clear()
        with pytest.raises(LookupError) as caught:
            cn.minimize(objective, [1.0, 2.0], jac=jac)
        assert caught.value is error and len(calls) == 3


def test_redundant_equalities():
    def solve(total):
        rows = cn.Affine([[1, 1], [3, 3], [1, -1]], [-2, -total, 0], cn.Zero(3))
        return cn.minimize(nearest([0, 0]), constraints=[rows])

    assert_solved(solve(6), [1, 1])
    assert solve(7).status == "infeasible"


def test_no_constraints():
    objective = cn.Quadratic(np.diag([2, 4]), [-2, 4])
    for rows in ([], inequalities(np.zeros((0, 2)), []), inequalities([[0, 0]], [0])):
        assert_solved(cn.minimize(objective, constraints=rows), [1, -1])
    assert cn.minimize(objective, constraints=inequalities([[0, 0]], [-1])).status == "infeasible"


def test_infinite_bounds():
    result = cn.minimize(nearest([3, -2]), bounds=[(-np.inf, 1), (0, np.inf)])
    assert_solved(result, [1, 0])
    assert result.bound_multipliers[0][0] == result.bound_multipliers[1][1] == 0
    rows = inequalities([[1, 0], [-1, 0], [0, 1], [0, -1]], [np.inf, 1, 0, np.inf])
    result = cn.minimize(nearest([3, -2]), constraints=[rows])
    assert_solved(result, [1, 0])
    assert_array_equal(result.multipliers[0][[0, 3]], 0)


@pytest.mark.parametrize("form", [sp.csr_matrix, sp.csc_array])
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_untidy_sparse_input(form, dtype):
    parts = np.array([1, 1.5, 0.5, 0.5, 1, 1.5], dtype), [1, 0, 0, 1, 0, 1], [0, 3, 6]
    P = form(parts, copy=True)
    assert_solved(cn.minimize(cn.Quadratic(P, [-3, -3])), [1, 1])
    for stored, given in zip((P.data, P.indices, P.indptr), parts, strict=True):
        assert_array_equal(stored, given)


@pytest.mark.parametrize(
    "x0",
    [np.full(2, 60000, np.int32), np.full(2, 6e4, np.float32), [60000] * 2, np.full(4, 6e4)[::2]],
)
def test_other_dtypes(x0):
    result = cn.minimize(lambda x: (x[0] - 0.5) ** 2 + (x[1] - 0.25) ** 2, x0)
    assert_solved(result, [0.5, 0.25], DIFFERENCED)
    assert result.x.dtype == np.float64
    assert_array_equal(x0, 60000)
