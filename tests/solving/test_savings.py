"""Work that a solve spares itself, and the answers that must not suffer for it."""

import numpy as np
import pytest
import scipy.sparse as sp

import conewton as cn

N = 120
SPHERE = cn.Constraint(
    lambda x: [x @ x - 1],
    cn.Zero(1),
    jac=lambda x: 2 * x[None],
    hess=lambda x, y: 2 * y[0] * sp.eye(len(x)),
)


def counted(function):
    def call(x):
        call.count += 1
        return function(x)

    call.count = 0
    return call


def test_the_hessian_of_a_quadratic_objective_is_not_asked_for_at_every_step():
    weights, c = np.linspace(1, 2, N), np.sin(np.arange(N))
    hess = counted(lambda x: sp.diags(weights))
    options = dict(constraints=[SPHERE], bounds=(-0.1, 0.5))
    result = cn.minimize(
        lambda x: x @ (weights * x / 2 + c),
        np.full(N, 0.3),
        jac=lambda x: weights * x + c,
        hess=hess,
        **options,
    )
    as_data = cn.minimize(cn.Quadratic(sp.diags(weights), c), np.full(N, 0.3), **options)
    assert result.success and hess.count <= 5 < result.nit
    np.testing.assert_allclose(result.x, as_data.x, atol=1e-7)


def test_a_hessian_that_changes_where_no_step_goes_still_shows_a_saddle():
    """While x[0] = 0 the gradient is that of a quadratic, but the curvature in x[0] turns."""

    def turn(x):
        return max(x[1] - 1.5, 0.0)

    def f(x):
        return x[0] ** 2 * (1 - 16 * turn(x) ** 3) + x[0] ** 4 + np.sum((x[1:] - 2) ** 2)

    def jac(x):
        gradient = 2 * (x - 2)
        gradient[0] = 2 * x[0] * (1 - 16 * turn(x) ** 3) + 4 * x[0] ** 3
        gradient[1] -= 48 * x[0] ** 2 * turn(x) ** 2
        return gradient

    def hess(x):
        matrix = 2 * np.eye(N)
        matrix[0, 0] += 12 * x[0] ** 2 - 32 * turn(x) ** 3
        matrix[1, 1] -= 96 * x[0] ** 2 * turn(x)
        matrix[0, 1] = matrix[1, 0] = -96 * x[0] * turn(x) ** 2
        return matrix

    bounds = [(None, None), *[(-100, 2)] * (N - 1)]
    result = cn.minimize(f, np.r_[0, np.full(N - 1, -99)], jac=jac, hess=hess, bounds=bounds)
    assert result.success and result.fun == pytest.approx(-0.25, abs=1e-6)


def flows(seed, nodes=300):
    """A degenerate network with large flows, a dependent row, and much for presolve to remove."""
    rng = np.random.default_rng(seed)
    tails = np.r_[np.arange(nodes), rng.integers(nodes, size=nodes)]
    heads, arcs = (tails + rng.integers(1, 9, 2 * nodes)) % nodes, np.arange(2 * nodes)
    A = sp.csr_matrix((np.repeat([1.0, -1.0], len(arcs)), (np.r_[tails, heads], np.tile(arcs, 2))))
    flow = 1e4 * rng.integers(0, 9, len(arcs)) * (rng.random(len(arcs)) < 0.6)
    rows = [
        cn.Affine(A, -A @ flow, cn.Zero(nodes)),
        cn.Affine(sp.eye(len(arcs)), np.zeros(len(arcs)), cn.Nonnegative(len(arcs))),
    ]
    return cn.Problem(cn.Linear(rng.integers(1, 4, len(arcs))), constraints=rows)


@pytest.mark.parametrize("tol", [1e-4, 1e-6, 1e-10])
def test_digits_lost_in_undoing_presolve_do_not_restart_the_path(tol):
    for seed in range(20):
        result = flows(seed).solve(tol=tol)
        mus = [step.mu for step in result.history if step.phase == "path"]
        assert result.success and result.error <= tol
        assert max(np.diff(np.log10(mus))) < 2


def test_multipliers_far_above_the_data_lower_the_regularisation_in_time():
    """A convex fit: the rows' second differences make its multipliers grow as n squared."""
    n = 4000
    t = np.linspace(0, 1, n)
    bends = sp.diags([1.0, -2.0, 1.0], [0, 1, 2], (n - 2, n))
    data = np.sin(np.pi * t) + 0.1 * np.sin(np.arange(n))
    rows = cn.Affine(bends, np.zeros(n - 2), cn.Nonnegative(n - 2))
    result = cn.minimize(cn.Quadratic(sp.eye(n), -data), constraints=[rows], tol=1e-9)
    assert result.success and result.nit <= 50


@pytest.mark.parametrize("atoms", [15, 38, 66])
def test_a_curvature_that_was_overrated_is_soon_forgotten(atoms):
    """Atoms that start too close together make the first steps see a far stiffer energy."""
    calls = []

    def energy(x):
        calls.append(x)
        gaps = x.reshape(-1, 1, 3) - x.reshape(-1, 3)
        squares = (gaps**2).sum(2) + np.diag(np.full(atoms, np.inf))
        sixth = squares**-3
        forces = (24 * sixth - 48 * sixth**2) / squares
        return 2 * (sixth**2 - sixth).sum(), np.einsum("ij,ijk->ik", forces, gaps).ravel()

    start = np.random.default_rng(7).uniform(-0.6, 0.6, 3 * atoms) * atoms ** (1 / 3)
    assert cn.minimize(energy, start, jac=True).success and len(calls) <= 1200


@pytest.mark.parametrize("links", [60, 150])
def test_cheap_constraints_are_measured_beside_a_dear_objective(links):
    """A chain of rigid links, with no derivatives, hangs as a catenary of length 2 sinh(1)."""

    def joints(z):
        return np.vstack([[-1, 0], z.reshape(-1, 2), [1, 0]])

    def stretch(z):
        return (np.diff(joints(z), axis=0) ** 2).sum(1) - (2 * np.sinh(1) / links) ** 2

    t = np.linspace(-1, 1, links + 1)[1:-1]
    rigid = cn.Constraint(stretch, cn.Zero(links))
    start = np.c_[t, t**2 - 1].ravel()
    result = cn.minimize(lambda z: joints(z)[:, 1].mean(), start, constraints=[rigid])
    assert result.success and result.nit <= 80
    assert result.x[1::2].min() == pytest.approx(1 - np.cosh(1), rel=1e-3)


def test_noise_in_the_values_does_not_stop_an_exact_gradient():
    """As with an integrator, the gradient is that of a slightly different function."""
    centre = np.array([1.0, -2.0])
    result = cn.minimize(
        lambda x: np.cosh(x - centre).sum() + 2e-5 * x.sum(),
        [0.0, 0.0],
        jac=lambda x: np.sinh(x - centre),
        hess=lambda x: np.diag(np.cosh(x - centre)),
    )
    assert result.success and result.nit <= 20 and result.x == pytest.approx(centre, abs=1e-4)


def test_newton_steps_wait_until_the_active_set_shows():
    """Among thousands of ranges some are always in doubt, and each try costs a factorization."""
    n, rng = 20_000, np.random.default_rng(1)
    y, D = rng.standard_normal(n), sp.diags([-1.0, 1.0], [0, 1], (n - 1, n))
    rows = cn.Affine(sp.vstack([D, -D], format="csr"), 0.5, cn.Nonnegative(2 * n - 2))
    result = cn.minimize(cn.Quadratic(sp.identity(n), -y), constraints=rows)
    assert result.success and abs(D @ result.x).max() <= 0.5 + 1e-8
    assert [step.phase for step in result.history[1:-2]] == ["path"] * (result.nit - 2)
