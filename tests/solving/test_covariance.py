"""A fit's covariance, beside `curve_fit` on the same model with its constraints eliminated."""

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose
from scipy.optimize import curve_fit

import conewton as cn

TIMES = np.linspace(0, 5e3, 60)
NOISE = np.random.default_rng(0).normal(0, 0.05, 60)
BASIS = np.random.default_rng(1).standard_normal((60, 3))


def decay(t, a, k, c):
    return a * np.exp(-k * t) + c


MEASURED, START = decay(TIMES, 3, 1e-3, 0.5) + NOISE, [2.0, 2e-3, 0.2]


def covariance(residual, start, jac=None, **rest):
    problem = cn.Problem(cn.LeastSquares(residual, jac), start, **rest)
    result = problem.solve()
    assert result.success
    return problem.covariance(result)


def eliminated(model, measured, unknowns, start):
    """That of the `unknowns`, as functions of free variables."""
    tight = {"ftol": 1e-14, "xtol": 1e-14}
    free, own = curve_fit(lambda _, *v: model(unknowns(*v)), TIMES, measured, start, **tight)
    slopes = [np.imag(unknowns(*(free + 1e-30j * e))) * 1e30 for e in np.eye(len(free))]
    return np.transpose(slopes) @ own @ slopes


@pytest.mark.parametrize("jac", [None, "trace"])
@pytest.mark.parametrize("loss", ["linear", "soft_l1", "cauchy"])
@pytest.mark.parametrize("absolute", [False, True])
def test_it_is_that_of_curve_fit(jac, loss, absolute):
    shared = {"loss": loss, "f_scale": 0.07}
    fit = cn.LeastSquares(lambda p: decay(TIMES, *p) - MEASURED, jac, **shared)
    problem = cn.Problem(fit, START, bounds=(0, 10))
    result = problem.solve()
    options = {"method": "trf", "jac": "cs", "absolute_sigma": absolute, **shared}
    right = curve_fit(decay, TIMES, MEASURED, result.x, **options)[1]
    assert_allclose(problem.covariance(result, absolute_sigma=absolute), right, rtol=1e-4)


@pytest.mark.parametrize(
    "sets",
    [
        {"bounds": [(0, 9), (0, 9), (0.6, 9)]},
        {"bounds": [(0, 9), (0, 9), (0.6, 0.6)]},
        {"constraints": cn.Affine([0, 0, 1e9], -0.6e9, cn.Nonnegative(1))},
        {"constraints": cn.Constraint(lambda p: 1e-6 * (p[2] ** 3 - 0.216), cn.Zero(1))},
    ],
)
def test_what_is_held_has_no_variance(sets):
    found = covariance(lambda p: decay(TIMES, *p) - MEASURED, START, **sets)
    right = eliminated(lambda p: decay(TIMES, *p), MEASURED, lambda a, k: [a, k, 0.6], START[:2])
    assert_allclose(found, right, rtol=1e-4)


@pytest.mark.parametrize(
    "true, sets, unknowns, start",
    [
        (
            [1, 2, 2],
            {"cone": cn.SecondOrder(3)},
            lambda u, v: [(u * u + v * v) ** 0.5, u, v],
            [1, 1],
        ),
        ([1, 3, 1], {"cone": cn.PSD(2)}, lambda u, v: [u * u, 2**0.5 * u * v, v * v], [1, 1]),
        ([1, 1, 1], {"cone": cn.Exponential()}, lambda u, v: [u, v, v * np.exp(u / v)], [0.5, 1]),
        ([5, 1, 1], {"cone": cn.SecondOrder(3)}, lambda *v: v, [1, 1, 1]),
        (
            [1, 0.1, -2],
            {"constraints": cn.Constraint(lambda p: 2 - abs(p).sum(), cn.Nonnegative(1), "trace")},
            lambda u: [u, 0, u - 2],
            [1],
        ),
    ],
    ids=["second order", "semidefinite", "exponential", "inside", "a kink"],
)
def test_on_a_cones_boundary_it_is_tangent(true, sets, unknowns, start):
    measured = BASIS @ true + NOISE
    found = covariance(lambda p: BASIS @ p - measured, [1.0, 0.1, 1], lambda p: BASIS, **sets)
    assert_allclose(found, eliminated(lambda p: BASIS @ p, measured, unknowns, start), 1e-4, 1e-12)


@pytest.mark.parametrize("jac", [None, "trace"])
def test_undetermined_parameters_are_named(jac):
    def misfit(v):
        return decay(TIMES, v["gain"] * v["size"], *v["rest"]) - MEASURED

    start = {"gain": 1.0, "size": 2.0, "rest": START[1:], "unused": 1.0}
    with pytest.warns(RuntimeWarning, match=r'determine x\["gain"\], x\["size"\], x\["unused"\]:'):
        found = covariance(misfit, start, jac)
    assert np.isinf(np.diag(found)).tolist() == [True, True, False, False, True]
    assert_allclose(found[2:4, 2:4], curve_fit(decay, TIMES, MEASURED, START)[1][1:, 1:], 1e-4)


def test_an_ill_conditioned_fit_keeps_its_digits():
    powers = np.vander(np.linspace(1, 2, 60), 9)
    problem = cn.Problem(cn.LeastSquares(lambda p: powers @ p - NOISE, "trace"), np.zeros(9))
    inverse = np.linalg.inv(np.linalg.qr(powers, "r"))
    result = problem.solve()
    assert result.success
    found = problem.covariance(result, absolute_sigma=True)
    assert_allclose(found, inverse @ inverse.T, rtol=1e-5)


def test_a_large_sparse_fit():
    n, rng = 700, np.random.default_rng(0)
    A = sp.vstack([sp.identity(n), sp.random(3 * n, n, 0.01, random_state=0)], format="csr")
    b, total = rng.standard_normal(4 * n), cn.Affine(np.ones(n), 0, cn.Zero(1))
    problem = cn.Problem(cn.LeastSquares(lambda x: A @ x - b, lambda x: A), constraints=total)
    free = np.linalg.inv((A.T @ A).toarray())
    right = free - np.outer(free.sum(0), free.sum(0)) / free.sum()
    result = problem.solve()
    assert result.success
    assert_allclose(problem.covariance(result, absolute_sigma=True), right, atol=1e-10)


def test_where_there_is_none():
    with pytest.warns(RuntimeWarning, match="no residual is left"):
        assert np.isinf(np.diag(covariance(lambda p: p - [1, 2], [0.0, 0]))).all()
    assert not covariance(lambda p: p - [1, 2], [0.0, 0], bounds=(-1, 0)).any()
    problem = cn.Problem(lambda x: x @ x, [1.0])
    with pytest.raises(TypeError, match="LeastSquares"):
        problem.covariance(problem.solve())
    problem = cn.Problem(cn.LeastSquares(lambda p: decay(TIMES, *p) - MEASURED), START)
    with pytest.warns(RuntimeWarning, match="iteration_limit"):
        problem.covariance(problem.solve(max_iter=1))


def test_a_result_from_before_an_update_is_refused():
    problem = cn.Problem(cn.LeastSquares(lambda x, y: x - y), [0.0], parameters=np.arange(3.0))
    before = problem.solve()
    problem.update(parameters=2 * np.arange(3.0))
    with pytest.raises(ValueError, match="after an update, solve again"):
        problem.covariance(before)
    assert problem.covariance(problem.solve()).item() == pytest.approx(4 / 3)
