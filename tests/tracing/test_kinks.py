"""Kinks become cones exactly where signs allow, and the user sees only their own problem."""

import numpy as np
import pytest
from numpy.linalg import eigvalsh, norm
from scipy.optimize import NonlinearConstraint

import conewton as cn

pytestmark = pytest.mark.filterwarnings("error")
RNG = np.random.default_rng(0)
A, B = RNG.standard_normal((15, 4)), RNG.standard_normal(15)
STACK = RNG.standard_normal((5, 3, 3))


def above(function):
    return {"type": "ineq", "fun": function}


def solved(objective, x0, **options):
    result = cn.minimize(objective, x0, jac="trace", **options)
    assert result.success, result.message
    return result


def pencil(x):
    """Its trace is constant, which bounds its extreme eigenvalues."""
    slopes = [matrix - np.trace(matrix) / 3 * np.eye(3) for matrix in STACK[1:]]
    return STACK[0] + sum(own * matrix for own, matrix in zip(x, slopes, strict=True))


@pytest.mark.parametrize(
    "ours, theirs",
    [
        (lambda M: eigvalsh(M + M.T)[-1], lambda cp, M: cp.lambda_max(M + M.T)),
        (lambda M: -min(eigvalsh(M + M.T)), lambda cp, M: -cp.lambda_min(M + M.T)),
        (lambda M: abs(eigvalsh(M + M.T)).max(), lambda cp, M: cp.sigma_max(M + M.T)),
        (lambda M: norm(M[:2], 2), lambda cp, M: cp.sigma_max(M[:2])),
        (lambda M: norm(M[:, :2], "nuc"), lambda cp, M: cp.normNuc(M[:, :2])),
        (lambda M: np.linalg.svd(M, compute_uv=False).sum(), lambda cp, M: cp.normNuc(M)),
        (lambda M: np.where(M > 0, M, -M / 4).sum(), lambda cp, M: cp.sum(cp.maximum(M, -M / 4))),
        (lambda M: norm(M, 1) + norm(M), lambda cp, M: cp.norm(M, 1) + cp.norm(M, "fro")),
        (lambda M: np.hypot(M[0], M[1]).sum(), lambda cp, M: cp.sum(cp.norm(M[:2], axis=0))),
        (lambda M: abs(M[0] + 1j * M[1]).max(), lambda cp, M: cp.max(cp.norm(M[:2], axis=0))),
        (lambda M: M.clip(min=0.1).sum(), lambda cp, M: cp.sum(cp.maximum(M, 0.1))),
        (lambda M: np.exp(abs(M)).sum(), lambda cp, M: cp.sum(cp.exp(cp.abs(M)))),
        (lambda M: norm(np.maximum(M + 1, 0)), lambda cp, M: cp.norm(cp.pos(M + 1), "fro")),
    ],
)
@pytest.mark.parametrize("is_row", [False, True])
def test_each_kink(ours, theirs, is_row):
    cp = pytest.importorskip("cvxpy")
    x = cp.Variable(4)
    if is_row:
        most = ours(pencil(np.zeros(4))) + 1
        row = theirs(cp, pencil(x)) <= most
        best = cp.Problem(cp.Minimize(cp.sum_squares(x - 5)), [row]).solve("CLARABEL")
        limit = above(lambda x: (most - ours(pencil(x))) * 2)
        result = solved(lambda x: np.sum((x - 5) ** 2), np.zeros(4), constraints=limit)
        assert 2 * result.multipliers[0] == pytest.approx(row.dual_value, rel=1e-3)
    else:
        best = cp.Problem(cp.Minimize(theirs(cp, pencil(x)))).solve("CLARABEL")
        result = solved(lambda x: ours(pencil(x)), np.zeros(4))
    assert result._lifted is not None and result.x.shape == (4,)
    assert result.fun == pytest.approx(best, rel=1e-6)


@pytest.mark.parametrize(
    "objective, rows, bounds, best",
    [
        (lambda x: -abs(x[0]), (), (-1, 2), -2),
        (lambda x: x[0] ** 2, above(lambda x: abs(x) - 0.25), None, 1 / 16),
        (lambda x: x[0], {"type": "eq", "fun": lambda x: abs(x) - 0.25}, None, 0.25),
        (lambda x: (abs(x[0]) - 2) ** 2 + 3 * x[0], (), (0.1, 1), 3.75),
        (lambda x: 2 * abs(x[0] - 1) - np.minimum(abs(x[0] - 1), 9) ** 0, (), (0, 0.75), -0.5),
        (lambda x: np.cos(abs(x[0])), (), (-1, 1), np.cos(1)),
        (lambda x: 1 / (2 - abs(x[0])), (), (0.25, 1), 1 / 1.75),
        (lambda x: (x[0] - 1) * abs(x[0]), (), (0.1, 2), -0.25),
        (lambda x: np.minimum(abs(x[0]), 0.6), (), (0.25, 1), 0.25),
    ],
)
def test_other_positions_keep_their_meaning(objective, rows, bounds, best):
    assert solved(objective, [0.5], constraints=rows, bounds=bounds).fun == pytest.approx(best)


def test_a_factor_lifts_only_while_its_bounds_keep_it_positive():
    def laplace(x):
        return abs(B - x[0]).sum() / x[1] + len(B) * np.log(x[1])

    result = solved(laplace, [0, 1], bounds=[(None, None), (1e-3, None)])
    assert result.x == pytest.approx([np.median(B), abs(B - np.median(B)).mean()])
    product = cn.Problem(
        lambda x: x[1] * abs(x[0]), [0.5, 1], jac="trace", bounds=[(-1, 2), (1, 2)]
    )
    assert product.solve().fun == pytest.approx(0, abs=1e-8)
    product.update(bounds=[(-1, 2), (-2, -1)])
    assert product.solve().fun == pytest.approx(-4)


def test_a_lower_side_of_zero_on_a_norm_is_no_obstacle():
    ball = NonlinearConstraint(lambda x: norm(x, 1), 0, 1)
    result = solved(lambda x: x[0] + 0.3 * x[1], np.ones(2), constraints=ball)
    assert result.x == pytest.approx([-1, 0], abs=1e-8) and result.multipliers[0] == pytest.approx(
        -1
    )


def test_a_start_near_the_edge_of_a_domain():
    result = solved(lambda x: x.sum() / 2 - np.log(1 - abs(x)).sum(), np.full(3, 0.95))
    assert result.x == pytest.approx(0, abs=1e-8)


def test_kinks_within_a_branch():
    def fit(x):
        return 1e10 if abs(x).max() > 100 else norm(A @ x - B, 1)

    def falling(x):
        return abs(x[0]) / 2 - x[0] if x[0] < 1 else (x[0] - 3) ** 2 - 4.5

    plain = solved(lambda x: norm(A @ x - B, 1), np.zeros(4))
    assert solved(fit, np.zeros(4)).fun == pytest.approx(plain.fun)
    # The first branch alone is unbounded.
    assert solved(falling, [0.5]).x == pytest.approx(3)


def test_a_stop_outside_the_first_branch_is_heeded():
    def bent(x):
        return abs(x[0]) + np.cosh(x[0] - 9) if x[0] < 1 else (x[0] - 20) ** 2

    seen = []
    result = cn.minimize(
        bent, [0.5], jac="trace", callback=lambda own: seen.append(own.x[0]) or bool(own.x[0] > 1)
    )
    assert result.status == "stopped" and sum(own > 1 for own in seen) == 1
    assert result.fun == pytest.approx(bent(result.x))


def test_convex_data_get_certificates():
    rows = [above(lambda x: 1 - norm(x, 1)), above(lambda x: [9 - x[0], x.min() - 1])]
    result = cn.minimize(lambda x: x[0], np.zeros(2), jac="trace", constraints=rows)
    assert result.status == "infeasible" and [len(own) for own in result.certificate] == [1, 2]
    assert result.certificate[0][0] > 0 and result.certificate[1][1] > 0
    result = cn.minimize(lambda x: abs(x[0] - x[1]) - x[1], np.zeros(2), jac="trace")
    ray = result.certificate
    assert result.status == "unbounded" and abs(ray[0] - ray[1]) - ray[1] < 0


def test_beside_data_cones_and_differenced_functions():
    rows = [
        cn.Affine(np.ones((1, 4)), [-1], cn.Zero(1)),
        cn.Constraint(lambda x: 0.1 - x[0] ** 2, cn.Nonnegative(1), jac="differences"),
    ]
    sets = {"constraints": rows, "cone": cn.Nonnegative(4), "bounds": (None, 0.4)}
    problem, seen = cn.Problem(lambda x: norm(A @ x - B, 1), np.zeros(4), jac="trace", **sets), []
    result = problem.solve(callback=lambda record: seen.append(record.x.shape))
    assert result.success and set(seen) == {(4,)} and result.cone_multiplier.shape == (4,)
    problem.update(b=[-1.001])
    moved = problem.solve(warm_start=result)
    assert moved.success and moved.nit <= 3 and moved.x.sum() == pytest.approx(1.001)
    assert moved.fun - result.fun == pytest.approx(0.001 * result.multipliers[0][0], rel=1e-3)


def test_a_kink_that_stays_is_named():
    result = cn.minimize(lambda x: np.arctan(abs(x[0] - 1)) + x[1] ** 2, [0.7, 1], jac="trace")
    assert result.status == "stalled" and result.x[0] == pytest.approx(1)
    assert "kink in x[0]" in result.message and "not made a cone" in result.message


def test_a_kink_that_stays_is_named_by_its_row():
    row = above(lambda x: [9 - x[0], 1 - x[2] - np.cosh(1 + abs(x[0] + x[1] / 3 - 0.7))])
    problem = cn.Problem(lambda x: x[1] ** 2 - x[2], np.zeros(3), jac="trace", constraints=row)
    results = [problem.solve(x0=x0) for x0 in np.random.default_rng(0).uniform(-1, 1, (10, 3))]
    assert not any(result.success for result in results)
    # A solve that stalls far from the kink shows nothing of it.
    assert sum("row 1 of constraints[0] has a kink" in result.message for result in results) >= 7


def test_an_eigenvalue_that_stays_has_slopes():
    result = solved(lambda x: (eigvalsh(pencil(x))[1] - 0.3) ** 2 + x @ x * 0, np.zeros(4))
    assert eigvalsh(pencil(result.x))[1] == pytest.approx(0.3)


def test_casadi_gets_the_same():
    ca = pytest.importorskip("casadi")
    x, p = ca.SX.sym("x", 4), ca.SX.sym("p")
    nlp = {"x": x, "p": p, "f": ca.norm_1(A @ x - p * B), "g": ca.norm_2(x)}
    solver = cn.casadi.nlpsol("fit", nlp, error_on_fail=True)
    for scale, radius in (1, 0.1), (2, 0.1), (2, 0.2):
        ball = above(lambda x, radius=radius: radius - norm(x))
        own = solved(
            lambda x, scale=scale: norm(A @ x - scale * B, 1), np.zeros(4), constraints=ball
        )
        found = solver(p=scale, ubg=radius)
        assert float(found["f"]) == pytest.approx(own.fun)
        assert float(found["lam_g"]) == pytest.approx(own.multipliers[0][0], rel=1e-5)


def test_nl_files_get_the_same(tmp_path):
    pyo = pytest.importorskip("pyomo.environ")
    model = pyo.ConcreteModel()
    model.x = pyo.Var(range(4), initialize=0)
    model.fit = pyo.Objective(
        expr=sum(abs(sum(a * list(model.x.values())) - b) for a, b in zip(A, B, strict=True))
    )
    model.write(str(tmp_path / "fit.nl"))
    result = cn.read(tmp_path / "fit.nl").solve()
    assert result.success
    assert result.fun == pytest.approx(solved(lambda x: norm(A @ x - B, 1), np.zeros(4)).fun)
