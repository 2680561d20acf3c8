"""Awkward convex data: dependent rows, bad units, no solution, and limits on every path."""

import numpy as np
import pytest
import scipy.sparse as sp
from convex_samples import (
    Program,
    circular_data,
    inside_circular,
    plant,
    size,
    solve_with_cone,
    symmetric,
    with_cone,
)

import conewton as cn

BLOCKS = {
    "lp": [cn.Nonnegative(1)] * 40,
    "qp": [cn.Nonnegative(1)] * 40,
    "socp": [cn.SecondOrder(4)] * 6 + [cn.Circular(5, 0.5)] * 2 + [cn.Nonnegative(1)] * 6,
    "sdp": [cn.PSD(5), cn.PSD(4), cn.PSD(5)],
}
ANGLES = np.pi / 12 * np.array([0.05, 1, 2, 3, 4, 5, 5.95])
kinds = pytest.mark.parametrize("kind", BLOCKS)


def mixed(kind, rng, equalities=None, n=15):
    """Equalities, then the blocks of this kind. The solution is unique."""
    E = rng.standard_normal((4, n)) if equalities is None else equalities
    cone = cn.Product(cn.Zero(len(E)), *BLOCKS[kind])
    A = np.vstack([E, rng.standard_normal((cone.dim - len(E), n))])
    root = rng.standard_normal((n, n // 2))
    return plant(A, cone, rng, root @ root.T if kind == "qp" else None)


def dependent_rows(how, rng, n=15):
    E = rng.standard_normal((4, n))
    extra = {
        "repeated": np.vstack([E, E[:2], -3 * E]),
        "combined": rng.standard_normal((3 * n, 4)) @ E,
        "empty": np.zeros((3, n)),
    }
    return np.vstack([E, extra[how]])


@kinds
@pytest.mark.parametrize("back_end", ["dense", "sparse"])
@pytest.mark.parametrize("how", ["repeated", "combined", "empty"])
def test_dependent_equalities(kind, how, back_end):
    for seed in (0, 3, 10):
        rng = np.random.default_rng(seed)
        program = mixed(kind, rng, dependent_rows(how, rng))
        result = program.solve(back_end=back_end)
        program.assert_optimal(result)
        assert result.nit <= 25

        program.b[5] += 0.01
        program.assert_infeasible(program.solve(back_end=back_end))


@kinds
def test_dependent_columns(kind):
    rng = np.random.default_rng(1)
    base, spread = mixed(kind, rng), np.c_[np.eye(15), rng.standard_normal((15, 6)), np.zeros(15)]
    P = None if base.P is None else spread.T @ base.P @ spread
    program = Program(
        P, base.c @ spread, base.A @ spread, base.b, base.cone, np.r_[base.x, [0] * 7]
    )
    result = program.solve()
    program.assert_optimal(result)
    assert size(result.x) < 1e3


def test_a_transport_problem_has_one_equality_too_many():
    rng, k = np.random.default_rng(2), 40
    sums = sp.vstack([sp.kron(sp.eye(k), np.ones((1, k))), sp.kron(np.ones((1, k)), sp.eye(k))])
    data = None, rng.random(k * k), sums.tocsr(), -np.ones(2 * k), cn.Nonnegative(k * k)
    result = solve_with_cone(*data)
    with_cone(*data).assert_optimal(result)
    np.testing.assert_allclose(result.x, result.x.round(), atol=1e-6)


def in_other_units(program, kind, what, rng):
    """An equivalent program, and the factors that take its x and y back."""
    P, c, A, b, cone, _ = program
    dims = [1] * (cone.dim - 40) + [block.dim for block in BLOCKS[kind]]
    rows, columns, cost, side = np.ones(cone.dim), np.ones(len(c)), 1.0, 1.0
    for name, power in what.items():
        if name == "rows":
            rows = np.repeat(10 ** rng.uniform(*power, len(dims)), dims)
        elif name == "columns":
            columns = 10 ** rng.uniform(*power, len(c))
        elif name == "cost":
            cost = 10.0**power
        else:
            side = 10.0**power
    P = None if P is None else cost / side * np.outer(columns, columns) * P
    scaled = Program(P, cost * columns * c, np.outer(rows, columns) * A, side * rows * b, cone)
    return scaled, columns / side, rows / cost


UNITS = [
    *({name: span} for name in ("rows", "columns") for span in ((-8, -8), (8, 8), (-8, 8))),
    *({name: power} for name in ("cost", "side") for power in (-8, 8)),
    *({"cost": cost, "side": side} for cost in (-8, 8) for side in (-8, 8)),
    {"rows": (-4, 4), "columns": (-4, 4), "cost": -4, "side": 4},
]
units = pytest.mark.parametrize("what", UNITS, ids=lambda what: str(what).replace(" ", ""))


@kinds
@units
def test_units_do_not_change_the_answer(kind, what):
    for seed in range(3):
        rng = np.random.default_rng(seed)
        program = mixed(kind, rng)
        scaled, to_x, to_y = in_other_units(program, kind, what, rng)
        result = scaled.solve()
        x, y = to_x * result.x, to_y * result.multipliers[0]
        if result.success:
            assert program.error(x, y) < 1e-5, f"seed {seed}: a false optimal"
        assert result.status == "optimal", (seed, result)
        np.testing.assert_allclose(x, program.x, atol=1e-3)


def without_solution(kind, rng, infeasible, ray):
    """A planted proof of infeasibility, a planted ray of descent, or both."""
    P, c, A, b, cone, x = mixed(kind, rng)
    v, d = rng.standard_normal(cone.dim), rng.standard_normal(len(c))
    slack = cone.project(v)
    y = slack - v
    if infeasible:
        A = A - np.outer(y, y @ A) / (y @ y)
        b = b - y * (b @ y + 1) / (y @ y)
    if ray:
        across = np.eye(len(d)) - np.outer(d, d) / (d @ d)
        turned = A @ across + np.outer(slack, d) / (d @ d)
        b = b if infeasible else b + (A - turned) @ x
        A, c, P = turned, across @ c - d / (d @ d), None if P is None else across @ P @ across
    return Program(P, c, A, b, cone)


@kinds
@pytest.mark.parametrize("infeasible, ray", [(True, False), (False, True), (True, True)])
def test_no_solution(kind, infeasible, ray):
    for seed in range(5):
        program = without_solution(kind, np.random.default_rng(seed), infeasible, ray)
        (program.assert_infeasible if infeasible else program.assert_unbounded)(program.solve())


@kinds
@units
@pytest.mark.parametrize("status", ["infeasible", "unbounded"])
def test_units_do_not_change_the_verdict(kind, what, status):
    rng = np.random.default_rng(0)
    program = without_solution(kind, rng, status == "infeasible", status == "unbounded")
    # With factors of 1e8, a proof may have no digits left in the user's units.
    unproved = {"infeasible": "locally_infeasible", "unbounded": "diverging"}[status]
    allowed = {status, unproved} if size(list(what.values())[0]) == 8 else {status}
    assert in_other_units(program, kind, what, rng)[0].solve().status in allowed


@pytest.mark.parametrize("slope", [1e-4, 1, 1e6])
@pytest.mark.parametrize("gap", [1e-3, 1])
def test_an_unconstrained_ray_does_not_hide_infeasibility(slope, gap):
    A = np.array([[0.0, 1], [0, -1]])
    program = Program(None, np.array([-slope, 0]), A, np.array([-1 - gap, 1]), cn.Nonnegative(2))
    program.assert_infeasible(program.solve())


@pytest.mark.parametrize("angle", ANGLES)
@pytest.mark.parametrize("dependent", [False, True])
def test_circular_program(angle, dependent):
    P, c, E, b, cone = circular_data(200, angle, np.random.default_rng(0))
    if dependent:
        E, b = np.vstack([E, E[0] - E[1], E[2]]), np.r_[b, b[0] - b[1], b[2]]
    result = solve_with_cone(P, c, E, b, cone)
    with_cone(P, c, E, b, cone).assert_optimal(result)
    assert dependent or (result.back_end == "factored" and result.nit <= 10)


@pytest.mark.parametrize("angle", ANGLES)
@pytest.mark.parametrize("fault", ["misses", "contradicts", "ray", "misses and ray"])
def test_circular_program_without_solution(angle, fault):
    rng, n = np.random.default_rng(1), 120
    _, c, E, b, cone = circular_data(n, angle, rng)
    ray = inside_circular(n, angle, rng)
    normal = inside_circular(n, np.pi / 2 - angle, rng)
    if fault == "misses and ray":  # only a ray on the boundary can run along a separating plane
        ray[0] /= 1.5
        normal = np.r_[np.tan(angle) ** 2 * ray[0], -ray[1:]]
    if "ray" in fault:
        E = E - np.outer(E @ ray, ray) / (ray @ ray)
        b, c = -E @ inside_circular(n, angle, rng), c - ray * (c @ ray / (ray @ ray) + 0.1)
    if "misses" in fault:
        E[0], b[0] = normal, np.linalg.norm(normal)
    if fault == "contradicts":
        E[0], b[0] = E[1], b[1] + 1

    result = solve_with_cone(None, c, E, b, cone)
    if fault == "ray":
        with_cone(None, c, E, b, cone).assert_unbounded(result)
    else:
        assert result.status == "infeasible", result
        y = result.certificate[0]
        assert size(cone.project(E.T @ y)) < -1e-6 * (b @ y)


@pytest.mark.parametrize("corner", ["apex", "no cost", "cost in the rows", "square"])
def test_circular_program_in_a_corner(corner):
    rng = np.random.default_rng(2)
    _, c, E, b, cone = circular_data(120, 0.6, rng)
    if corner == "square":
        E = rng.standard_normal((120, 120))
        b = -E @ inside_circular(120, 0.6, rng)
    c = {"no cost": 0 * c, "cost in the rows": E[0] + E[1]}.get(corner, c)
    data = None, c, E, b * (corner != "apex"), cone
    with_cone(*data).assert_optimal(solve_with_cone(*data))


@pytest.mark.parametrize("what", ["rows", "cost", "side"])
@pytest.mark.parametrize("power", [-8, 8])
def test_circular_program_in_other_units(what, power):
    rng = np.random.default_rng(3)
    _, c, E, b, cone = circular_data(120, 0.6, rng)
    factors = {"rows": np.ones(60), "cost": 1.0, "side": 1.0}
    factors[what] = 10.0 ** (power * rng.random(60) if what == "rows" else power)
    rows, cost, side = factors.values()
    result = solve_with_cone(None, cost * c, rows[:, None] * E, side * rows * b, cone)
    assert result.status == "optimal", result
    np.testing.assert_allclose(result.x / side, solve_with_cone(None, c, E, b, cone).x, atol=1e-5)


def solve_by(path, **options):
    rng = np.random.default_rng(0)
    if path == "circular":
        return solve_with_cone(*circular_data(200, 0.5, rng), **options)
    if path == "correlation":
        return cn.nearest_correlation(symmetric(40, rng), **options).result
    return mixed("socp", rng).solve(**options)


paths = pytest.mark.parametrize("path", ["circular", "correlation", "general"])


def assert_cut_short(result, status, steps):
    assert (result.status, result.nit, len(result.history)) == (status, steps, steps + 1)
    assert np.isfinite(result.x).all() and np.isfinite(result.multipliers[0]).all()
    if result.back_end != "factored":  # whose records are those of a reduced problem
        assert result.error == pytest.approx(min(record.error for record in result.history))


@paths
@pytest.mark.parametrize("steps", [0, 1, 2])
def test_iteration_limit(path, steps):
    assert_cut_short(solve_by(path, max_iter=steps), "iteration_limit", steps)


@paths
def test_just_enough_iterations(path):
    assert solve_by(path, max_iter=solve_by(path).nit).status == "optimal"


@paths
def test_time_limit(path):
    assert_cut_short(solve_by(path, time_limit=1e-9), "time_limit", 0)


@paths
@pytest.mark.parametrize("steps", [0, 1, 2])
def test_a_callback_stops(path, steps):
    seen = []

    def watch(record):
        seen.append(record)
        return record.iteration == steps

    result = solve_by(path, callback=watch)
    assert_cut_short(result, "stopped", steps)
    assert [record.iteration for record in seen] == list(range(steps + 1))
    np.testing.assert_allclose(result.x, min(seen, key=lambda record: record.error).x, atol=1e-12)


@paths
def test_a_tolerance_out_of_reach(path):
    result = solve_by(path, tol=1e-30)
    assert result.status == "inaccurate" and result.error < 1e-9 and result.nit <= 60, result
