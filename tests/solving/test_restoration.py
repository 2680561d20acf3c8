"""Nonconvex problems with no feasible point: the status, the proof, and the steps that it takes."""

import numpy as np
import pytest
from scipy.optimize import Bounds

import conewton as cn


@pytest.mark.parametrize("n", [1, 5])
def test_a_sum_of_squares_cannot_be_negative(n):
    row = cn.Constraint(lambda x: [x @ x + 1], cn.Zero(1), jac=lambda x: 2 * x[None])
    result = cn.minimize(lambda x: x @ x, np.ones(n), jac=lambda x: 2 * x, constraints=[row])
    assert result.status == "locally_infeasible" and result.nit <= 80
    assert abs(result.x).max() < 1e-3


@pytest.mark.parametrize(
    "steering, status", [(0.2, "locally_infeasible"), (0.4, "locally_infeasible"), (3, "optimal")]
)
def test_a_car_must_turn_a_right_angle(steering, status):
    """In three seconds it turns by at most three times `steering`."""
    n, goal = 12, np.array([1, 2, np.pi / 2])

    def gaps(z):
        x, u = z[:-n].reshape(-1, 3), z[-n:]
        rates = np.c_[np.cos(x[:-1, 2]), np.sin(x[:-1, 2]), u]
        return np.r_[x[0], x[-1] - goal, (x[:-1] + 3 / n * rates - x[1:]).ravel()]

    high = np.r_[np.full(3 * n + 3, np.inf), np.full(n, steering)]
    result = cn.minimize(
        cn.Quadratic(np.diag(1.0 * np.isfinite(high)), np.zeros(len(high))),
        np.r_[np.linspace(0, goal, n + 1).ravel(), np.zeros(n)],
        constraints=[cn.Constraint(gaps, cn.Zero(3 * n + 6))],
        bounds=Bounds(-high, high),
    )
    assert result.status == status
    starts = [step.phase for step in result.history].count("start")
    assert starts == 1 if result.success else starts <= 2


@pytest.mark.parametrize("with_a_function", [False, True])
def test_affine_rows_that_conflict_are_proved_to_under_any_objective(with_a_function):
    # x + y + z >= 4, x + y <= 1 and z <= 2
    A, b = np.array([[1.0, 1, 1], [-1, -1, 0], [0, 0, -1]]), np.array([-4.0, 1, 2])
    rows = [cn.Affine(A, b, cn.Nonnegative(3))]
    if with_a_function:
        rows.insert(0, cn.Constraint(lambda x: [100 - x @ x], cn.Nonnegative(1)))
    result = cn.minimize(lambda x: np.cosh(x).sum(), np.zeros(3), constraints=rows)
    assert result.status == "infeasible"
    *others, y = result.certificate
    assert y.min() >= 0 and abs(A.T @ y).max() < 1e-8 and b @ y < -0.1
    assert len(others) == with_a_function and not np.any(others)


def test_a_conflict_that_needs_a_function_has_no_proof():
    disc = cn.Constraint(lambda x: [1 - x @ x], cn.Nonnegative(1))
    line = cn.Affine([[1.0, 1]], [-3], cn.Zero(1))
    result = cn.minimize(lambda x: np.cosh(x).sum(), np.zeros(2), constraints=[disc, line])
    assert result.status == "locally_infeasible" and result.certificate is None


def test_the_search_for_a_proof_ends_when_it_finds_none():
    """Two tiny balls far from the origin, whose conflict is at the edge of what can be proved."""
    rng = np.random.default_rng(0)
    along, centre = rng.normal(size=3), 1e6 * rng.normal(size=3)
    centres = [centre, centre + 2.1 * along / np.linalg.norm(along)]
    balls = [cn.Affine(np.eye(4, 3, k=-1), 1e-9 * np.r_[1, -c], cn.SecondOrder(4)) for c in centres]
    result = cn.minimize(cn.Linear(np.zeros(3)), constraints=balls)
    assert result.status in ("infeasible", "locally_infeasible")


@pytest.mark.parametrize("torque", [1, 3])
@pytest.mark.parametrize("n", [15, 40])
def test_a_weak_motor_is_recognised_soon_and_few_rows_are_blamed(n, torque):
    """Even if gravity helped all the way, the pendulum would not reach the top in one second."""

    def gaps(z):
        x, u = z[:-n].reshape(-1, 2), z[-n:]
        rates = np.c_[x[:-1, 1], u - 4 * np.sin(x[:-1, 0])]
        return np.r_[x[0], x[-1] - [np.pi, 0], (x[:-1] + rates / n - x[1:]).ravel()]

    def slopes(z):
        return np.array([gaps(z + 1e-30j * unit).imag for unit in np.eye(len(z))]).T * 1e30

    def bends(z, y):
        diagonal = np.zeros(len(z))
        diagonal[: 2 * n : 2] = 4 / n * np.sin(z[: 2 * n : 2]) * y[5::2]
        return np.diag(diagonal)

    effort, high = np.r_[np.zeros(2 * n + 2), np.ones(n)], np.full(3 * n + 2, np.inf)
    high[-n:] = torque
    start = np.r_[np.linspace([0, 0], [np.pi, 0], n + 1).ravel(), np.zeros(n)]
    result = cn.minimize(
        cn.Quadratic(np.diag(effort / n), np.zeros(len(start))),
        start,
        constraints=[cn.Constraint(gaps, cn.Zero(2 * n + 4), slopes, bends)],
        bounds=Bounds(-high, high),
    )
    assert result.status == "locally_infeasible" and result.nit <= 90
    assert 1 <= np.count_nonzero(abs(gaps(result.x)) > 1e-5) <= 5


def test_linearised_equalities_that_conflict_with_the_bounds():
    """Wächter and Biegler's example, on which steps that keep the linearisation only shrink."""
    rows = cn.Constraint(
        lambda x: [x[0] ** 2 - x[1] - 1, x[0] - x[2] - 0.5],
        cn.Zero(2),
        lambda x: np.array([[2 * x[0], -1, 0], [1, 0, -1]]),
        lambda x, y: np.diag([2 * y[0], 0, 0]),
    )
    bounds = [(None, None), (0, None), (0, None)]
    result = cn.minimize(cn.Linear([1, 0, 0]), [-2, 3, 1], constraints=[rows], bounds=bounds)
    assert result.status == "optimal" and result.nit <= 40
    assert result.x == pytest.approx([1, 0, 0.5], abs=1e-7)
