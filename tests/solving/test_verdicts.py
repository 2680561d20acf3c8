"""A status depends on no origin and no unit, and `optimal` is said only of a minimum."""

import numpy as np
import pytest
from disguises import DISGUISES, SOURCES, Disguise, planted
from numpy.testing import assert_allclose
from scipy import optimize, special

import conewton as cn

ORDERS = pytest.mark.parametrize("order", [2, 1, 0], ids=SOURCES[1:])


def given(order, first, second):
    return dict(zip(["jac", "hess"][:order], (first, second), strict=False))


@pytest.mark.parametrize("source", SOURCES)
@pytest.mark.parametrize("disguise", DISGUISES)
def test_a_solution_is_found_in_any_disguise(disguise, source):
    for seed in range(24):
        original, d = planted(seed, disguise, source)
        result = original.problem(d, source).solve()
        assert result.status == "optimal", seed
        assert_allclose(d.reveal(result.x), original.z, atol=1e-3 if source == "values" else 1e-5)


@pytest.mark.parametrize("source", SOURCES)
@pytest.mark.parametrize("disguise", DISGUISES)
def test_a_stale_warm_start_passes_in_no_disguise(disguise, source):
    for seed in range(12):
        original, d = planted(seed, disguise, source)
        stale = original.problem(d, source).solve()
        stale.x = d.hide(original.z + 0.01 * np.random.default_rng(seed).random(original.n))
        result = original.problem(d, source).solve(warm_start=stale)
        assert result.status == "optimal", seed
        assert_allclose(d.reveal(result.x), original.z, atol=1e-3 if source == "values" else 1e-5)


@pytest.mark.parametrize("source", SOURCES[:3])
@pytest.mark.parametrize("constant", [1e10, 1e20])
def test_exact_derivatives_see_past_any_constant(constant, source):
    for seed in range(24):
        original, d = planted(seed, "none", source)
        d.constant = constant
        result = original.problem(d, source).solve()
        assert result.status == "optimal", seed
        assert_allclose(result.x, original.z, atol=1e-5)


def solve_rows(d, c, A, b, **options):
    A, b = d.rows[:, None] * A / d.units, d.rows * (b - A @ d.origin)
    rows = cn.Affine(A, b, cn.Nonnegative(len(b)))
    return cn.minimize(cn.Linear(d.scale * c / d.units), constraints=[rows], **options), A, b


@pytest.mark.parametrize("disguise", DISGUISES)
def test_a_conflict_is_proved_in_any_disguise(disguise):
    for seed in range(30):
        rng = np.random.default_rng(seed)
        n = rng.integers(2, 8)
        A, y = rng.standard_normal((2 * n, n)), rng.uniform(0.5, 1, 2 * n)
        b, c = rng.uniform(0, 1, 2 * n), A.T @ rng.random(2 * n)
        A[0], b[0] = -(y[1:n] @ A[1:n]) / y[0], -(y[1:n] @ b[1:n] + 1) / y[0]
        d = Disguise.draw(disguise, rng, n, 2 * n)
        result, A, b = solve_rows(d, c, A, b)
        assert result.status == "infeasible", seed
        (y,) = result.certificate
        assert y.min() >= 0 and b @ y < 0 and np.all(abs(A.T @ y) <= 1e-7 * abs(A).T @ y)


@pytest.mark.parametrize("disguise", DISGUISES)
def test_a_ray_is_found_in_any_disguise(disguise):
    for seed in range(30):
        rng = np.random.default_rng(seed)
        n = rng.integers(2, 8)
        A, (c, ray) = rng.standard_normal((2 * n, n)), rng.standard_normal((2, n))
        A, c = A * np.sign(A @ ray)[:, None], -c * np.sign(c @ ray)
        d = Disguise.draw(disguise, rng, n, 2 * n)
        result, A, _ = solve_rows(d, c, A, rng.uniform(0.1, 1, 2 * n))
        assert result.status == "unbounded", seed
        ray = result.certificate
        assert c @ (ray / d.units) < 0 and np.all(A @ ray >= -1e-7 * abs(A) @ abs(ray))


@pytest.mark.parametrize("source", SOURCES)
@pytest.mark.parametrize("bounds", [None, (0, None)])
@pytest.mark.parametrize("level, n", [(293.15, 12), (1e5, 25), (6.371e6, 25), (1e6, 150)])
def test_a_monotone_fit_far_from_the_origin(level, n, bounds, source):
    data = level + 0.1 * np.arange(n) + np.random.default_rng(n).standard_normal(n)
    rising = cn.Affine(np.diff(np.eye(n), axis=0), np.zeros(n - 1), cn.Nonnegative(n - 1))
    if source == "data":
        result = cn.minimize(cn.Quadratic(np.eye(n), -data), constraints=[rising], bounds=bounds)
    else:
        exact = given(3 - SOURCES.index(source), lambda x: x - data, lambda x: np.eye(n))
        result = cn.minimize(
            lambda x: np.sum((x - data) ** 2) / 2,
            data,
            constraints=[rising],
            bounds=bounds,
            **exact,
        )
    assert result.status == "optimal"
    right = level + optimize.isotonic_regression(data - level).x
    assert_allclose(result.x - level, right - level, atol=1e-3)


@pytest.mark.parametrize("source", SOURCES[:3])
@pytest.mark.parametrize("dear, cheap, far", [(1e5, 1e-4, 1e7), (1, 1e-11, 1e12), (1e9, 1, 50)])
@pytest.mark.parametrize("through_a_row", [False, True])
def test_a_cheap_variable_goes_all_the_way(dear, cheap, far, through_a_row, source):
    c, bounds = np.array([dear, -cheap, 0]), [(0, None), (0, None), (0, far)]
    rows = [cn.Affine([[0, -1, 1]], [0], cn.Nonnegative(1))]
    if not through_a_row:
        rows, bounds[1] = [], (0, far)
    objective, exact = cn.Linear(c), {}
    if source != "data":
        objective = lambda x: c @ x  # noqa: E731
        exact = given(3 - SOURCES.index(source), lambda x: c, lambda x: np.zeros((3, 3)))
    result = cn.minimize(objective, np.ones(3), constraints=rows, bounds=bounds, **exact)
    assert result.status == "optimal" and result.fun == pytest.approx(-cheap * far, rel=1e-6)


@ORDERS
@pytest.mark.parametrize("size", [1e-9, 1e-15, 1e-30])
def test_a_faint_objective_leaves_a_zero_start(size, order):
    c = size * np.array([1.0, -2, 2])
    ball = cn.Constraint(
        lambda x: [9 - x @ x],
        cn.Nonnegative(1),
        **given(order, lambda x: -2 * x, lambda x, y: -2 * y[0] * np.eye(3)),
    )
    exact = given(order, lambda x: c, lambda x: np.zeros((3, 3)))
    result = cn.minimize(lambda x: c @ x, np.zeros(3), constraints=[ball], **exact)
    assert result.status == "optimal"
    assert_allclose(result.x, [-1, 2, -2], atol=1e-4)


@ORDERS
@pytest.mark.parametrize("bounds", [None, (0, None)])
@pytest.mark.parametrize("amperes", [1e-3, 1e-6, 1e-9, 1e-12])
def test_a_charging_current_in_any_unit(amperes, bounds, order):
    t, right = np.linspace(0, 5, 30), np.array([4 * amperes, 0.8, amperes])

    def model(p):
        return p[0] * np.exp(-p[1] * t) + p[2]

    def slopes(p):
        return np.c_[np.exp(-p[1] * t), -p[0] * t * np.exp(-p[1] * t), np.ones_like(t)]

    def bends(p, w):
        mixed, own = w @ (t * np.exp(-p[1] * t)), w @ (p[0] * t * t * np.exp(-p[1] * t))
        return np.array([[0, -mixed, 0], [-mixed, own, 0], [0, 0, 0]])

    misfit = cn.LeastSquares(lambda p: model(p) - model(right), **given(order, slopes, bends))
    result = cn.minimize(misfit, right * [0.6, 2, 1.5], bounds=bounds)
    assert result.status == "optimal"
    assert_allclose(result.x, right, rtol=1e-4)


@ORDERS
@pytest.mark.parametrize(
    "pka, total", [(2.0, 0.5), (4.76, 0.1), (7.2, 1e-3), (9, 1e-5), (10.3, 0.05)]
)
@pytest.mark.parametrize("start", [1, 0.1, 1e-3])
def test_the_ph_of_an_acid(pka, total, start, order):
    ka = 10.0**-pka

    def rows(x):
        h, oh, a, ha = x
        return [h * oh - 1e-14, h * a - ka * ha, a + ha - total, h - a - oh]

    def slopes(x):
        h, oh, a, _ = x
        return np.array([[oh, h, 0, 0], [a, 0, h, -ka], [0, 0, 1, 1], [1, -1, -1, 0]])

    def bends(x, y):
        half = np.outer([1, 0, 0, 0], [0, y[0], y[1], 0])
        return half + half.T

    laws = cn.Constraint(rows, cn.Zero(4), **given(order, slopes, bends))
    result = cn.minimize(
        cn.Linear(np.zeros(4)), np.full(4, start), constraints=laws, bounds=(0, None)
    )
    ph = optimize.brentq(lambda p: 10**-p - total * ka / (ka + 10**-p) - 10 ** (p - 14), 0, 14)
    assert result.status == "optimal"
    assert_allclose(-np.log10(result.x[:2]), [ph, 14 - ph], atol=1e-3)


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize("order", [2, 1], ids=SOURCES[1:3])
@pytest.mark.parametrize("energy", [10, 18, 25, 35, 50])
def test_a_trace_species_has_its_own_digits(energy, order):
    c = np.array([0, 1.5, energy])
    result = cn.minimize(
        lambda x: c @ x + special.xlogy(x, x).sum(),
        np.full(3, 1 / 3),
        constraints=cn.Affine([np.ones(3)], [-1], cn.Zero(1)),
        bounds=(0, None),
        **given(order, lambda x: c + np.log(x) + 1, lambda x: np.diag(1 / x)),
    )
    assert result.status == "optimal"
    assert_allclose(result.x, special.softmax(-c), rtol=1e-3)


@ORDERS
@pytest.mark.parametrize("bounds", [None, (-30, 30)])
@pytest.mark.parametrize("distance", [4, 5, 6, 7])
def test_a_plateau_is_no_minimum(distance, bounds, order):
    """A well beside a bowl: the start is at the bottom of one, and far out on the other's rim."""

    def depth(x):
        return np.exp(-((x[1] - distance) ** 2) / 2)

    result = cn.minimize(
        lambda x: 1 - depth(x) + (x[0] - 1) ** 2,
        [0.0, 0.0],
        bounds=bounds,
        **given(
            order,
            lambda x: np.array([2 * (x[0] - 1), (x[1] - distance) * depth(x)]),
            lambda x: np.diag([2, (1 - (x[1] - distance) ** 2) * depth(x)]),
        ),
    )
    assert result.success and result.fun < 1e-9


@ORDERS
@pytest.mark.parametrize("bounds", [None, (-100, 100)])
@pytest.mark.parametrize("distance", [3, 5, 6, 8, 20])
def test_nor_is_a_start_where_a_well_barely_shows(distance, bounds, order):
    def depth(x):
        return np.exp(-np.sum((x - distance) ** 2) / 2)

    exact = given(
        order,
        lambda x: (x - distance) * depth(x),
        lambda x: (np.eye(2) - np.outer(x - distance, x - distance)) * depth(x),
    )
    result = cn.minimize(lambda x: 1 - depth(x), [0.0, 0.0], bounds=bounds, **exact)
    # A well that rounding hides may be missed. The solve must then soon say so.
    is_missed = distance > 3 and result.status == "stalled" and result.nit < 500
    assert is_missed or (result.success and result.fun < 1e-9)


@pytest.mark.parametrize("source", SOURCES[:3])
@pytest.mark.parametrize("weak", [1e-4, 1e-7, 1e-12])
@pytest.mark.parametrize("angle", [0, 0.5])
def test_a_saddle_is_left_however_weak(weak, angle, source):
    Q = np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])
    weak = max(weak, 1e-8 * angle)
    P = Q @ np.diag([1, -weak]) @ Q.T
    objective, exact = cn.Quadratic(P, np.zeros(2)), {}
    if source != "data":
        objective = lambda x: x @ P @ x / 2  # noqa: E731
        exact = given(3 - SOURCES.index(source), lambda x: P @ x, lambda x: P)
    result = cn.minimize(objective, np.zeros(2), bounds=(-500, 500), **exact)
    assert result.status == "optimal" and result.fun < -weak * 500**2 / 2.001


@pytest.mark.parametrize("size", [1, 1e-12])
def test_algorithm_1_finds_no_root_by_its_units(size):
    objective = cn.Quadratic(size * np.eye(2), -size * np.array([3.0, 4]))
    result = cn.minimize(objective, np.zeros(2), method="newton")
    assert result.status == "optimal"
    assert_allclose(result.x, [3, 4])


@pytest.mark.parametrize("n", [2, 120])
@pytest.mark.parametrize(
    "left", [0.3 - 0.1 - 0.2, 1234.56 - 1000.1 - 234.46, 1.07 * (0.3 - 0.1 - 0.2), -(2.0**-33)]
)
def test_a_budget_that_only_rounding_has_overdrawn(left, n):
    spent = cn.Affine([np.ones(n)], [abs(left)], cn.Zero(1))
    result = cn.minimize(cn.Linear(np.arange(n) + 1), constraints=[spent], bounds=(0, None))
    assert result.status == "optimal" and result.error <= 1e-8 and abs(result.x).max() <= 1e-9


@pytest.mark.parametrize("deficit", [3e-9, 1.7e-12, 1e-3])
def test_a_deficit_in_a_small_unit_is_real(deficit):
    spent = cn.Affine([[1.0, 1]], [deficit], cn.Zero(1))
    assert (
        cn.minimize(cn.Linear([1, 2]), constraints=[spent], bounds=(0, None)).status == "infeasible"
    )


@pytest.mark.parametrize("digits, status", [(14, "optimal"), (10, "optimal"), (4, "infeasible")])
@pytest.mark.parametrize("seed", range(4))
def test_supplies_and_demands_that_balance_to_some_digits(seed, digits, status):
    rng, (k, m) = np.random.default_rng(seed), (4 + 3 * seed, 5 + 3 * seed)
    supply, demand = rng.dirichlet(np.ones(k)), rng.dirichlet(np.ones(m))
    A, c = np.r_[np.kron(np.eye(k), np.ones(m)), np.kron(np.ones(k), np.eye(m))], rng.random(k * m)
    rows = cn.Affine(A, -np.r_[supply, demand * (1 + 10.0**-digits)], cn.Zero(k + m))
    result = cn.minimize(cn.Linear(c), constraints=[rows], bounds=(0, None))
    assert result.status == status
    if status == "optimal":
        assert result.fun == pytest.approx(
            optimize.linprog(c, A_eq=A, b_eq=np.r_[supply, demand]).fun
        )


@pytest.mark.parametrize(
    "excess, status", [(1e-13, "optimal"), (1e-9, "optimal"), (1e-5, "infeasible")]
)
def test_a_point_just_outside_a_ball(excess, status):
    ball = cn.Affine(np.eye(3, 2, k=-1), [1, 0, 0], cn.SecondOrder(3))
    fixed = cn.Affine(np.eye(2), -(1 + excess) * np.array([0.6, 0.8]), cn.Zero(2))
    assert cn.minimize(cn.Linear([1, 1]), constraints=[ball, fixed]).status == status


@pytest.mark.parametrize("unit", [1e-9, 1, 1e6])
@pytest.mark.parametrize("n", [3, 110])
@pytest.mark.parametrize("gap", [1e-3, 0.1])
def test_two_balls_far_from_the_origin_do_not_meet(gap, n, unit):
    rng = np.random.default_rng(1)
    along, centre = rng.normal(size=n), 1e6 * rng.normal(size=n)
    centres = [centre, centre + (2 + gap) * along / np.linalg.norm(along)]
    A = np.vstack([np.zeros(n), np.eye(n)])
    balls = [cn.Affine(A, unit * np.r_[1, -c], cn.SecondOrder(n + 1)) for c in centres]
    assert cn.minimize(cn.Linear(np.zeros(n)), constraints=balls).status == "infeasible"


def poisson_regression(seed, rows):
    """The design, the counts, and the coefficients that fit them exactly."""
    rng = np.random.default_rng(seed)
    A, right = rng.normal(size=(rows, 3)), rng.uniform(0.2, 1, 3)
    return A, np.exp(A @ right), right


@pytest.mark.parametrize("unit", [5e-9, 1e-8, 2e-8, 1e-6])
@pytest.mark.parametrize("start", [0, 0.3])
@pytest.mark.parametrize("seed", range(3))
def test_curvature_is_measured_over_a_step_that_suits_the_unit(seed, start, unit):
    A, counts, right = poisson_regression(seed, 20)
    A /= unit
    result = cn.minimize(
        lambda x: np.exp(A @ x).sum() - counts @ A @ x,
        np.full(3, start * unit),
        jac=lambda x: A.T @ (np.exp(A @ x) - counts),
    )
    assert result.status == "optimal"
    assert_allclose(result.x / unit, right, rtol=1e-5)


@pytest.mark.parametrize("size", [1e-10, 1e-12, 1e-16])
@pytest.mark.parametrize("start", [20.0, 40.0])
def test_a_fall_from_a_high_start_excuses_nothing(start, size):
    A, counts, right = poisson_regression(0, 9)
    result = cn.minimize(lambda x: size * (np.exp(A @ x).sum() - counts @ A @ x), [start] * 3)
    assert result.status == "optimal"
    assert_allclose(result.x, right, atol=1e-3)


@ORDERS
@pytest.mark.parametrize("unit", [1e-6, 1, 1e8])
def test_a_saddle_on_an_axis_is_left_in_any_unit(unit, order):
    result = cn.minimize(
        lambda x: (x[0] / unit - 1) ** 2 + ((x[1] / unit) ** 2 - 1) ** 2,
        [2 * unit, 0],
        **given(
            order,
            lambda x: np.array([2 * (x[0] - unit), 4 * x[1] * ((x[1] / unit) ** 2 - 1)]) / unit**2,
            lambda x: np.diag([2, 12 * (x[1] / unit) ** 2 - 4]) / unit**2,
        ),
    )
    assert result.status == "optimal"
    assert_allclose(abs(result.x) / unit, 1, atol=1e-5)


@pytest.mark.parametrize("bound", [0, 1e3, 1e5])
def test_a_start_inside_a_remote_bound_stays_where_it_is(bound):
    result = cn.minimize(
        lambda x: np.exp(x[0] - bound) - 2 * (x[0] - bound),
        [bound + 0.5],
        jac=lambda x: np.exp(x - bound) - 2,
        bounds=(bound, None),
    )
    assert result.status == "optimal"
    assert_allclose(result.history[0].objective, np.exp(0.5) - 1)
    assert_allclose(result.x - bound, np.log(2), atol=1e-7)
