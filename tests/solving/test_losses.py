"""Robust losses, and fits with a dense row."""

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose
from scipy.optimize import least_squares
from scipy.sparse.linalg import spsolve

import conewton as cn

LOSSES = ["soft_l1", "huber", "cauchy", "arctan"]
TIMES, START = np.linspace(0, 5, 80), np.array([2.5, 0.8, 0.4])
MEASURED = 3 * np.exp(-TIMES) + 0.5 + np.random.default_rng(0).normal(0, 0.05, 80)
MEASURED[::9] += 2


def misfit(p, measured=MEASURED, exp=np.exp):
    return p[0] * exp(-p[1] * TIMES) + p[2] - measured


def slopes(p):
    decay = np.exp(-p[1] * TIMES)
    return np.c_[decay, -p[0] * TIMES * decay, np.ones(80)]


def reference(loss, measured=MEASURED, **options):
    tight = {"ftol": 1e-15, "xtol": 1e-15, "gtol": 1e-15, "args": (measured,)}
    return least_squares(misfit, START, "cs", loss=loss, f_scale=0.2, **tight, **options)


@pytest.mark.parametrize("loss", LOSSES)
@pytest.mark.parametrize("jac", [None, slopes, "trace", "jax"])
def test_the_fit_and_its_cost_are_scipys(loss, jac):
    exp = pytest.importorskip("jax").numpy.exp if jac == "jax" else np.exp
    fit = cn.LeastSquares(lambda p: misfit(p, exp=exp), jac, loss=loss, f_scale=0.2)
    result, right = cn.minimize(fit, START), reference(loss)
    assert result.success and result.nit <= 25
    assert_allclose(result.x, right.x, rtol=1e-5)
    assert_allclose([result.fun, fit(right.x)], right.cost, rtol=1e-5 if jac == "jax" else 1e-9)


def test_names_and_bounds_keep_the_loss():
    fit = cn.LeastSquares(lambda v: misfit([v["a"], *v["rest"]]), loss="huber", f_scale=0.2)
    result = cn.minimize(fit, {"a": 2.5, "rest": START[1:]}, bounds={"a": (0, 2.8)})
    assert result.success
    right = reference("huber", bounds=(-9, [2.8, 9, 9])).x
    assert_allclose([result.x["a"], *result.x["rest"]], right, rtol=1e-5)


def test_a_linear_residual_beside_a_kink_keeps_its_loss():
    data = np.array([0.0, 0.1, 0.2, 50])
    fit = cn.LeastSquares(lambda x: x - data, loss="huber")
    ball = cn.Constraint(lambda x: 9 - np.abs(x), cn.Nonnegative(1))
    result = cn.minimize(fit, [1.0], jac="trace", constraints=[ball])
    assert result.success and result.x[0] == pytest.approx(1.3 / 3)


@pytest.mark.parametrize("door", ["trace", "differences", "layer"])
def test_derivatives_by_the_data(door):
    move = np.cos(3 * TIMES)
    ahead, behind = (reference("soft_l1", MEASURED + by * move).x for by in (1e-3, -1e-3))
    if door == "layer":
        jax = pytest.importorskip("jax")
        fit = cn.LeastSquares(lambda p, y: misfit(p, y, jax.numpy.exp), loss="soft_l1", f_scale=0.2)
        found = jax.jacrev(cn.differentiable(fit, START))(MEASURED) @ move
    else:
        fit = cn.LeastSquares(misfit, door, loss="soft_l1", f_scale=0.2)
        problem = cn.Problem(fit, START, parameters=MEASURED)
        found = problem.sensitivity(problem.solve()).forward(parameters=move).x
    assert_allclose(found, (ahead - behind) / 2e-3, atol=1e-3)


@pytest.mark.parametrize(
    "given", [{"loss": "l1"}, {"loss": np.abs}, {"f_scale": 0}, {"f_scale": np.inf}]
)
def test_a_bad_loss_is_refused(given):
    with pytest.raises(ValueError, match=next(iter(given))):
        cn.LeastSquares(misfit, **given)


@pytest.mark.parametrize("bounds", [None, (-50, 50)])
@pytest.mark.parametrize("jac", ["given", "trace"])
def test_a_dense_row_that_fixes_the_level(jac, bounds):
    """The Hessian as one matrix would take 20 GB, and without that row it is singular."""
    n = 50_000
    rng = np.random.default_rng(0)
    ends = np.c_[np.arange(n), np.roll(np.arange(n), 1)]
    edges = sp.csr_array((np.tile([1.0, -1], n), ends.ravel(), 2 * np.arange(n + 1)))
    rises = 0.01 * rng.standard_normal(n)
    A = sp.vstack([edges, np.full((1, n), 1 / n)], format="csr")
    fit = cn.LeastSquares(
        lambda x: np.append(edges @ x - rises, x.mean() - 2), jac if jac == "trace" else lambda x: A
    )
    result = cn.minimize(fit, np.zeros(n), bounds=bounds)
    right = np.r_[0, spsolve((edges.T @ edges)[1:, 1:].tocsc(), (edges.T @ rises)[1:])]
    assert result.success and result.back_end == "sparse"
    assert_allclose(result.x, right - right.mean() + 2, atol=1e-4)


@pytest.mark.parametrize("loss", ["linear", "soft_l1"])
def test_a_curved_dense_row(loss):
    n = 20_000
    data = np.random.default_rng(0).normal(1, 0.1, n)
    fit = cn.LeastSquares(lambda x: np.append(x - data, x @ x - n / 4), "trace", loss=loss)
    result = cn.minimize(fit, data)
    misfits = np.append(result.x - data, result.x @ result.x - n / 4)
    pulls = misfits if loss == "linear" else misfits / np.hypot(1, misfits)
    assert result.success
    assert_allclose(pulls[:-1], -2 * pulls[-1] * result.x, atol=1e-6)


def test_a_vast_scale_leaves_plain_squares():
    fit = cn.LeastSquares(lambda x: x - np.array([0, 1, 5]), loss="cauchy", f_scale=1e200)
    result = cn.minimize(fit, [0.0])
    assert result.success and result.fun == pytest.approx(7)


@pytest.mark.parametrize("jac", [None, "trace"])
def test_a_missing_observation_is_located(jac):
    data = np.array([0, 1, np.nan, 3])
    with pytest.raises(ValueError, match="^residual 2 of the objective is NaN"):
        cn.minimize(cn.LeastSquares(lambda x: np.exp(x) - data, jac), [0.0])
