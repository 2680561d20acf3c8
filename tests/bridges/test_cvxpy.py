"""The CVXPY solver, against CVXPY's own standard tests and problems with known answers."""

import subprocess
import sys

import cvxpy as cp
import numpy as np
import pytest
from cvxpy.tests import solver_test_helpers as standard

import conewton as cn
from conewton.cvxpy import Conewton

SUITES = [
    standard.StandardTestLPs,
    standard.StandardTestQPs,
    standard.StandardTestSOCPs,
    standard.StandardTestSDPs,
    standard.StandardTestECPs,
    standard.StandardTestPCPs,
    standard.StandardTestMixedCPs,
    standard.StandardTestInfeasibleProblems,
]
# Integers. test_lp_7 is for SDPA's multiple precision alone.
LEFT_OUT = ("_mi_", "test_lp_7")
STANDARD = [
    pytest.param(getattr(suite, name), id=name)
    for suite in SUITES
    for name in dir(suite)
    if name.startswith("test_") and not any(word in name for word in LEFT_OUT)
]


@pytest.mark.parametrize("test", STANDARD)
def test_standard(test):
    test(solver=Conewton())


def solved(problem, **options):
    problem.solve(solver=Conewton(), **options)
    return problem.solver_stats.extra_stats


def portfolio():
    rng = np.random.default_rng(0)
    x, returns = cp.Variable(20), cp.Parameter(20, value=rng.uniform(size=20))
    risk = cp.sum_squares(rng.standard_normal((30, 20)) @ x)
    constraints = [cp.sum(x) == 1, x >= 0, cp.norm(x) <= 0.25]
    return cp.Problem(cp.Maximize(returns @ x - risk + 3), constraints), returns


def test_statistics_and_log(capsys):
    problem, _ = portfolio()
    result = solved(problem, solver_verbose=True)
    statistics = problem.solver_stats
    assert isinstance(result, cn.Result) and result.success
    assert (statistics.solver_name, statistics.num_iters) == ("CONEWTON", result.nit)
    assert statistics.solve_time > 0 and statistics.setup_time > 0
    assert problem.solution.opt_val == pytest.approx(problem.value)
    assert "optimal: " in capsys.readouterr().out


def test_a_quadratic_objective_and_bounds_need_no_rows():
    x = cp.Variable(3, bounds=[np.array([1, -np.inf, -1]), np.array([np.inf, -2, 1])])
    result = solved(cp.Problem(cp.Minimize(cp.quad_form(x, np.diag([1.0, 2, 3])))))
    np.testing.assert_allclose(x.value, [1, -2, 0], atol=1e-6)
    assert result.success and (result.x.size, result.multipliers[0].size) == (3, 0)


def test_psd_duals_in_the_right_triangle():
    C = np.random.default_rng(1).standard_normal((5, 5))
    C += C.T
    X = cp.Variable((5, 5), symmetric=True)
    problem = cp.Problem(cp.Minimize(cp.trace(C @ X)), [X >> 0, cp.trace(X) == 1])
    solved(problem)
    values, vectors = np.linalg.eigh(C)
    np.testing.assert_allclose(X.value, np.outer(vectors[:, 0], vectors[:, 0]), atol=1e-4)
    dual = problem.constraints[0].dual_value
    np.testing.assert_allclose(dual, C - values[0] * np.eye(5), atol=1e-5)


def test_the_certificate_of_a_semidefinite_program():
    X = cp.Variable((2, 2), symmetric=True)
    problem = cp.Problem(cp.Minimize(0), [X >> 0, cp.trace(X) == 1, X[0, 1] >= 1])
    solved(problem)
    Y, equality, inequality = (constraint.dual_value for constraint in problem.constraints)
    assert problem.status == "infeasible" and inequality > equality
    assert np.linalg.eigvalsh(Y)[0] > -1e-8 * inequality
    expected = [[equality, -inequality / 2], [-inequality / 2, equality]]
    np.testing.assert_allclose(Y, expected, atol=1e-6 * inequality)


def test_the_ray_of_an_unbounded_problem():
    x = cp.Variable(2)
    problem = cp.Problem(cp.Maximize(x[0]), [x[0] == 2 * x[1]])
    ray = solved(problem).certificate
    assert (problem.status, problem.value) == ("unbounded", np.inf)
    assert ray[0] > 0 and ray[0] == pytest.approx(2 * ray[1])


def test_a_warm_start_saves_steps_though_the_solver_object_is_new():
    problem, returns = portfolio()
    solved(problem)
    returns.value = returns.value * 1.001
    warm = solved(problem)
    cold = solved(problem, warm_start=False)
    assert warm.success and warm.nit <= 3 < cold.nit
    np.testing.assert_allclose(warm.x, cold.x, atol=1e-5)


def test_every_kind_of_data_may_change():
    weight, low = cp.Parameter(nonneg=True), cp.Parameter(2)
    slope, cost, level = cp.Parameter(2), cp.Parameter(2), cp.Parameter()
    x = cp.Variable(2, bounds=[-10, 10])
    objective = cp.Minimize(weight * cp.sum_squares(x) + cost @ x)
    problem = cp.Problem(objective, [slope @ x >= level, x >= low])
    for *values, expected in [
        (1, [0, 0], [1, 0], [0, 0], 1, [1, 0]),
        (1, [0, 0], [1, 1], [0, 0], 1, [0.5, 0.5]),
        (1, [0, 2], [1, 1], [0, 0], 1, [0, 2]),
        (1, [0, 2], [1, 1], [0, 0], 21, None),
        (2, [0, 2], [1, 1], [-4, 0], 1, [1, 2]),
        (0, [-1, 2], [0, 1], [1, 1], 3, [-1, 3]),
    ]:
        for parameter, value in zip((weight, low, slope, cost, level), values, strict=True):
            parameter.value = value
        solved(problem, enforce_dpp=True)
        assert problem.status == ("infeasible" if expected is None else "optimal")
        assert x.value == (None if expected is None else pytest.approx(expected, abs=1e-4))


def test_bounds_may_change():
    low = cp.Parameter(2)
    x = cp.Variable(2, bounds=[low, 10])
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x)))
    for low.value, value in [([1, -1], 1), ([-2, 3], 9), ([11, 0], np.inf), ([2, 1], 5)]:
        solved(problem, enforce_dpp=True)
        assert problem.value == pytest.approx(value, abs=1e-6)


def test_bounds_that_cvxpy_derives_cut_off_nothing():
    A, w = np.array([[1.0, 2], [2, -1], [-1, -1.5]]), cp.Variable(2)
    hinge = cp.sum(cp.pos(1 - cp.multiply([1, 1, -1], A @ w)))
    problem = cp.Problem(cp.Minimize(hinge))
    solved(problem)
    assert problem.value == pytest.approx(0, abs=1e-7)


def test_rows_that_became_bounds_have_their_duals():
    x = cp.Variable(2)
    rows = [2 * x[0] >= 2, x[0] >= 1, x[0] >= 0, -4 * x[1] >= 4, x[1] <= 5]
    result = solved(cp.Problem(cp.Minimize(3 * x[0] - 2 * x[1]), rows))
    assert result.multipliers[0].size == 0
    assert [row.dual_value for row in rows] == pytest.approx([1.5, 0, 0, 0.5, 0], abs=1e-7)

    rows = [2 * x[0] >= 2, 4 * x[1] <= 0, x[0] <= x[1]]
    assert solved(cp.Problem(cp.Minimize(0), rows)).status == "infeasible"
    assert [row.dual_value / rows[2].dual_value for row in rows] == pytest.approx([0.5, 0.25, 1])


def test_the_cones_may_change_between_solves():
    x, S, T = cp.Variable(3), cp.Parameter((3, 3), PSD=True), cp.Parameter((3, 3), PSD=True)
    problem = cp.Problem(cp.Maximize(cp.sum(x)), [cp.quad_form(x, S) <= 1, cp.quad_form(x, T) <= 1])
    flat, thin = np.diag([1.0, 1, 0]), np.diag([0, 0, 1.0])
    for S.value, T.value, value in [
        (flat, thin, 1 + 2**0.5),
        (thin, flat, 1 + 2**0.5),
        (np.eye(3), flat, 3**0.5),
    ]:
        solved(problem, ignore_dpp=True)
        assert problem.value == pytest.approx(value, abs=1e-6)


@pytest.mark.parametrize("size", [1e-4, 1e5, 1e7])
def test_a_lopsided_product(size):
    u = cp.Variable()
    limit = u <= size
    result = solved(cp.Problem(cp.Minimize(size * cp.inv_pos(u)), [limit]))
    assert result.success and result.fun == pytest.approx(1, rel=1e-6)
    assert (u.value, limit.dual_value) == pytest.approx((size, 1 / size), rel=1e-3)


def test_a_large_power():
    x = cp.Variable()
    result = solved(cp.Problem(cp.Minimize(cp.power(x, 4)), [x >= 1000]))
    assert result.success and result.fun == pytest.approx(1e12, rel=1e-6)


def test_least_squares_in_monomials():
    t, weights = np.linspace(0, 2e4, 30), cp.Variable(4)
    y = np.cos(t / 3e3)
    solved(cp.Problem(cp.Minimize(cp.sum_squares(np.vander(t, 4) @ weights - y))))
    np.testing.assert_allclose(weights.value, np.polyfit(t, y, 3), rtol=1e-6)


def test_the_duals_of_an_n_dimensional_power_cone():
    x, mean, shares = cp.Variable(5), cp.Variable(), np.array([0.1, 0.15, 0.2, 0.25, 0.3])
    cone = cp.PowConeND(x, mean, shares)
    solved(cp.Problem(cp.Maximize(mean), [cone, cp.sum(x) == 1]))
    np.testing.assert_allclose(x.value, shares, atol=1e-6)
    np.testing.assert_allclose(cone.dual_value[0].ravel(), np.prod(shares**shares), atol=1e-6)


def test_an_infinite_side_is_no_constraint():
    x = cp.Variable(2)
    problem = cp.Problem(cp.Maximize(cp.sum(x)), [x <= np.array([1, np.inf]), x <= 2])
    solved(problem)
    np.testing.assert_allclose(x.value, [1, 2], atol=1e-6)
    np.testing.assert_allclose(problem.constraints[0].dual_value, [1, 0], atol=1e-6)


def test_options():
    problem, _ = portfolio()
    with pytest.warns(UserWarning, match="inaccurate"):
        solved(problem, max_iter=1)
    assert (problem.status, problem.solver_stats.num_iters) == ("user_limit", 1)
    assert solved(problem, use_quad_obj=False, tol=1e-9).error <= 1e-9
    with pytest.raises(TypeError, match="no option 'eps'; its options are .*max_iter"):
        solved(problem, eps=1e-3)


def test_options_of_the_solver_object_yield_to_those_of_the_call():
    problem, _ = portfolio()
    for own, given, expected in [(1, {}, 1), (2, {}, 2), (2, {"max_iter": 1}, 1)]:
        with pytest.warns(UserWarning, match="inaccurate"):
            problem.solve(solver=Conewton(max_iter=own), **given)
        assert problem.solver_stats.num_iters == expected


def test_what_the_solver_lacks_is_refused():
    with pytest.raises(cp.SolverError, match="CONEWTON"):
        solved(cp.Problem(cp.Minimize(cp.abs(cp.Variable(integer=True)))))


def test_a_failure_says_why():
    x = cp.Variable()
    with pytest.raises(cp.SolverError, match="status (stationary|stalled|diverging)"):
        cp.Problem(cp.Minimize(x), [x >= 1, x <= 0]).solve(solver=Conewton(method="newton"))


def test_without_cvxpy():
    code = "import sys; sys.modules['cvxpy'] = None; import conewton.cvxpy"
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, timeout=60)
    assert done.stderr.rstrip().endswith('pip install ".[cvxpy]"')


def hermitian(rng, order):
    """A matrix that is Hermitian but for the rounding of its products."""
    U = np.linalg.qr(rng.normal(size=(order, order, 2)) @ [1, 1j])[0]
    return U @ np.diag(rng.uniform(1, 5, order)) @ U.conj().T


@pytest.mark.parametrize("unit", [1, 1e-3, 1e9])
@pytest.mark.parametrize("kind", ["hermitian", "symmetric"])
@pytest.mark.parametrize("seed", range(4))
def test_the_imaginary_part_of_a_real_equality_is_not_enforced(seed, kind, unit):
    rng, order = np.random.default_rng(seed), 3 + seed
    G, *Hs = (hermitian(rng, order) for _ in range(order))
    X = cp.Variable((order, order), **{kind: True})

    def least(part):
        rows = [part(cp.trace(unit * H @ X)) == unit * np.trace(H).real for H in Hs]
        rows.append(part(cp.diag(G @ X @ G)[:1]) == np.diag(G @ G)[:1].real)
        problem = cp.Problem(cp.Minimize(cp.real(cp.trace(G @ X))), [X >> 0, *rows])
        problem.solve(solver=Conewton())
        assert problem.status == "optimal"
        return problem.value

    assert least(lambda row: row) == pytest.approx(least(cp.real), rel=1e-6)


def test_an_imaginary_side_is_still_a_conflict():
    X, H = cp.Variable((3, 3), hermitian=True), hermitian(np.random.default_rng(0), 3)
    problem = cp.Problem(cp.Minimize(cp.real(cp.trace(X))), [X >> 0, cp.trace(H @ X) == 3 + 0.1j])
    problem.solve(solver=Conewton())
    assert problem.status == "infeasible"


@pytest.mark.parametrize("is_complex", [False, True])
def test_a_row_in_a_tiny_unit_is_enforced(is_complex):
    x, z = cp.Variable(2, nonneg=True), cp.Variable(complex=is_complex)
    rows = [z == 1, cp.sum(x) == 1, 1e-17 * (x[0] - 3 * x[1]) == 0]
    assert solved(cp.Problem(cp.Minimize(x[0]), rows)).success
    assert x.value == pytest.approx([0.75, 0.25])


@pytest.mark.parametrize("digits", [8, 10, 12])
@pytest.mark.parametrize("order", [4, 7])
def test_eigenvectors_that_are_orthogonal_to_some_digits(order, digits):
    Q = np.linalg.qr(np.random.default_rng(order).normal(size=(order, order)))[0]
    Q, values = np.round(Q[:, : order // 2], digits), np.arange(order // 2) + 1.0
    X = cp.Variable((order, order), PSD=True)
    problem = cp.Problem(cp.Minimize(cp.trace(X)), [X @ Q == Q * values])
    problem.solve(solver=Conewton())
    assert problem.status == "optimal" and problem.value == pytest.approx(values.sum(), rel=1e-6)
