"""CVXPY's nonlinear mode."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

cp = pytest.importorskip("cvxpy")
register = pytest.importorskip("conewton.cvxpy").register


def solve(problem, **options):
    register()
    return problem.solve(solver="CONEWTON", nlp=True, **options)


def test_the_largest_eigenvalue_and_its_multiplier():
    A, x, radius = np.array([[2.0, 1], [1, 2]]), cp.Variable(2), cp.Parameter()
    sphere = cp.sum_squares(x) == radius
    problem = cp.Problem(cp.Maximize(cp.quad_form(x, A)), [sphere])
    for radius.value in (1.0, 4.0):  # noqa: B020
        x.value = np.array([1.0, 0.2])
        assert solve(problem) == pytest.approx(3 * radius.value)
        assert_allclose(x.value, np.sqrt(radius.value / 2), rtol=1e-6)
        assert problem.status == "optimal" and problem.solver_stats.num_iters > 0
        assert sphere.dual_value == pytest.approx(3)


def test_a_convex_model_has_clarabels_values_and_duals():
    rng = np.random.default_rng(0)
    X, C = cp.Variable((3, 2), nonneg=True), rng.normal(size=(3, 2))
    rows = [cp.sum(X, axis=0) == [1, 2], X <= rng.uniform(0.5, 1.2, (3, 2))]
    cost = cp.sum(cp.multiply(C, X)) - cp.sum(cp.entr(X)) + cp.norm1(X - 0.6) + cp.sum_squares(X)
    problem = cp.Problem(cp.Minimize(cost), rows)
    value = solve(problem)
    found = [X.value, *(row.dual_value for row in rows)]
    assert value == pytest.approx(problem.solve(solver="CLARABEL"), abs=1e-6)
    for ours, theirs in zip(found, [X.value, *(row.dual_value for row in rows)], strict=True):
        assert_allclose(ours, theirs, atol=2e-3)


def test_best_of_without_constraints():
    np.random.seed(0)
    x = cp.Variable(bounds=[-2, 2])
    problem = cp.Problem(cp.Minimize(x**4 - 2 * x**2 + x / 2))
    solve(problem, best_of=6)
    assert x.value == pytest.approx(np.roots([4, 0, -4, 0.5]).min())
    assert len(problem.solver_stats.extra_stats["all_objs_from_best_of"]) == 6


@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
def test_other_outcomes():
    x = cp.Variable(2)
    problem = cp.Problem(cp.Minimize(x[0] * x[1]), [cp.sum_squares(x) <= 1, x[0] >= 2])
    solve(problem, max_iter=1)
    assert problem.status == "user_limit"
    assert solve(problem) == np.inf and problem.status.startswith("infeasible")
    with pytest.raises(TypeError, match="no option 'mu_init'"):
        solve(problem, mu_init=1)


@pytest.mark.parametrize("kind", ["integer", "boolean"])
def test_what_cvxpy_would_drop_is_refused(kind):
    x, k = cp.Variable(), cp.Variable(**{kind: True})
    with pytest.raises(cp.SolverError, match="integer variables"):
        solve(cp.Problem(cp.Minimize(cp.square(k - 0.3))))
    with pytest.raises(cp.SolverError, match="drop a NonNeg constraint"):
        solve(cp.Problem(cp.Minimize(cp.square(x)), [cp.NonNeg(x - 1)]))


def test_a_cvxpy_that_has_changed(monkeypatch):
    from cvxpy.reductions.solvers.nlp_solvers.nlp_solver import Oracles

    monkeypatch.setattr(Oracles, "gradient", lambda self: None)
    with pytest.raises(ImportError, match="has changed the nonlinear mode"):
        register()
