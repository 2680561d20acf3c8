"""`cn.complete`, and the formulation that it solves."""

import numpy as np
import pytest
import scipy.sparse as sp

import conewton as cn
from conewton._applications.factors import Fit, Listed, Masked
from conewton._applications.rank_model import Projector


def hidden(shape, rank, share, seed):
    """A matrix of this rank, and a copy with NaN at all but about this share of its entries."""
    rng = np.random.default_rng(seed)
    whole = rng.standard_normal((shape[0], rank)) @ rng.standard_normal((rank, shape[1]))
    return whole, np.where(rng.random(shape) < share, whole, np.nan)


def assert_kkt(observed, rank, result):
    """The conditions in matrix form, from the result alone, for no more rows than columns."""
    (equations, (trace,)), size = result.multipliers, observed.size
    X, Y = result.x[:size].reshape(observed.shape), cn.smat(result.x[size:])
    L, M = equations[:size].reshape(observed.shape), cn.smat(equations[size:])
    by_y = (L @ X.T + X @ L.T) / 2 + Y @ M + M @ Y - M - trace * np.eye(len(Y))
    for residual in Y @ X - X, Y @ Y - Y, np.nan_to_num(X - observed) - (Y @ L - L), by_y:
        assert abs(residual).max() < 1e-6
    assert trace >= 0 and np.trace(Y) < rank + 1e-7 and trace * (rank - np.trace(Y)) < 1e-7


@pytest.mark.parametrize("rank", [1, 2, 3])
@pytest.mark.parametrize("share", [0.1, 0.2, 0.3])
def test_the_papers_problems_are_fitted_exactly(rank, share):
    _, observed = hidden((10, 10), rank, share, seed=rank)
    matrix, result = cn.complete(observed, rank)
    assert result.success and result.error <= 1e-8
    assert np.nanmax(abs(matrix - observed)) < 1e-5
    assert np.linalg.svd(matrix)[1][rank] < 1e-7
    assert_kkt(observed, rank, result)


@pytest.mark.parametrize("shape", [(9, 9), (6, 14), (14, 6)])
@pytest.mark.parametrize("unit", [1e-150, 1e-6, 1.0, 1e9])
def test_enough_entries_give_back_the_rest_in_any_unit(shape, unit):
    whole, observed = hidden(shape, 2, 0.85, seed=1)
    given = observed * unit
    completion = cn.complete(given, 2)
    assert completion.result.success
    np.testing.assert_allclose(completion.matrix / unit, whole, atol=1e-5)
    np.testing.assert_array_equal(given, observed * unit)


def test_with_nothing_missing_it_is_the_truncated_svd():
    observed = 8 * np.random.default_rng(2).standard_normal((5, 7))
    left, values, right = np.linalg.svd(observed, full_matrices=False)
    matrix, result = cn.complete(observed, 2)
    assert result.success
    np.testing.assert_allclose(matrix, left[:, :2] * values[:2] @ right[:2], atol=1e-6)
    assert result.fun == pytest.approx(np.sum(values[2:] ** 2) / 2)
    assert_kkt(observed, 2, result)


def test_noisy_data_is_fitted_at_least_as_well_as_by_the_truth():
    whole, observed = hidden((8, 10), 2, 0.8, seed=3)
    observed += 0.05 * np.random.default_rng(4).standard_normal(whole.shape)
    matrix, result = cn.complete(observed, 2, starts=4)
    assert result.success and 0 < result.fun < np.nansum((whole - observed) ** 2) / 2
    assert np.sqrt(np.mean((matrix - whole) ** 2)) < 3 * 0.05
    assert_kkt(observed, 2, result)


@pytest.mark.parametrize(
    "observed, rank",
    [
        ([[3.0]], 1),
        ([[1, np.nan, 2]], 1),
        ([[1, 2], [3, np.nan]], 5),
        ([[0, 0], [np.nan, 0]], 1),
        ([[1, 2, 3], [np.nan] * 3, [2, np.nan, 6]], 2),
    ],
)
def test_degenerate_shapes_and_ranks(observed, rank):
    matrix, result = cn.complete(observed, rank)
    assert result.success and np.isfinite(matrix).all()
    assert np.nanmax(abs(matrix - observed)) < 1e-6


def test_a_masked_entry_is_missing():
    observed = np.ma.masked_equal([[1, 2], [3, -99]], -99)
    assert cn.complete(observed, 1).matrix[1, 1] == pytest.approx(6, abs=1e-5)


def test_the_seed_fixes_the_answer():
    _, observed = hidden((6, 6), 2, 0.4, seed=5)
    first, again = (cn.complete(observed, 2, seed=7).matrix for _ in range(2))
    np.testing.assert_array_equal(first, again)


@pytest.mark.parametrize(
    "observed, options, error, words",
    [
        ([1.0, 2.0], {}, ValueError, "observed must be a matrix"),
        ([[np.nan]], {}, ValueError, "observed has no entry"),
        (np.zeros((0, 3)), {}, ValueError, "observed has no entry"),
        ([[np.inf, 1]], {}, ValueError, "observed holds an infinity"),
        ([["a"]], {}, TypeError, "observed"),
        (sp.eye(3), {}, TypeError, "observed must be dense"),
        (np.ones((51, 50)), {"tol": -1}, ValueError, "tol"),
        ([[1.0]], {"rank": 0}, ValueError, "rank"),
        ([[1.0]], {"rank": 1.5}, TypeError, "rank"),
        ([[1.0]], {"starts": 0}, ValueError, "starts"),
        ([[1.0]], {"tol": -1}, ValueError, "tol"),
    ],
)
def test_bad_input_is_named(observed, options, error, words):
    with pytest.raises(error, match=words):
        cn.complete(observed, **{"rank": 1, **options})


def test_the_derivatives_are_exact():
    rng, (_, observed) = np.random.default_rng(6), hidden((3, 4), 2, 0.6, seed=6)
    model, fit = Projector((3, 4)), Fit(Masked(observed), 2, 0.1)
    rows = cn.Constraint(model.value, cn.Zero(model.size), model.jacobian, model.hessian)
    z = rng.standard_normal(model.size)
    assert cn.check_derivatives(cn.Linear(z), z, constraints=[rows])
    assert cn.check_derivatives(fit.value_and_gradient, z[:14], jac=True, hess=fit.hessian)
    listed = Fit(Listed(observed), 2, 0.1).value_and_gradient(z[:14])
    for found, expected in zip(listed, fit.value_and_gradient(z[:14]), strict=True):
        np.testing.assert_allclose(found, expected, rtol=1e-12)


@pytest.mark.parametrize(
    "shape, rank, share, unit",
    [((500, 500), 5, 0.2, 1.0), ((150, 40), 2, 0.5, 1e-7), ((50, 50), 11, 0.9, 1e7)],
)
def test_a_large_matrix_is_recovered_through_its_factors(shape, rank, share, unit):
    whole, observed = hidden(shape, rank, share, seed=7)
    matrix, result = cn.complete(unit * observed, rank)
    assert result.success
    np.testing.assert_allclose(matrix / unit, whole, atol=1e-6)
    left, right = np.split(result.x.reshape(-1, rank), shape[:1])
    np.testing.assert_allclose(left @ right.T / unit, matrix / unit, atol=1e-12)


def test_a_large_noisy_matrix_has_a_stationary_misfit():
    whole, observed = hidden((80, 60), 3, 0.5, seed=8)
    observed += 0.1 * np.random.default_rng(8).standard_normal(whole.shape)
    observed[0, :5] = 0.0  # An observed zero must not be taken for a missing entry.
    matrix, result = cn.complete(observed, 3)
    errors = np.nan_to_num(matrix - observed)
    assert result.success and result.fun == pytest.approx(np.sum(errors**2) / 2)
    assert max(abs(errors @ matrix.T).max(), abs(errors.T @ matrix).max()) < 1e-5
    assert np.std(matrix - whole) < 0.1
