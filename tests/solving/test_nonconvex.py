"""The nonconvex path: saddles, degeneracy, matrix inequalities, statuses and quasi-Newton steps."""

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.linalg import solve_continuous_are, solve_continuous_lyapunov
from scipy.optimize import rosen, rosen_der, rosen_hess

import conewton as cn


def quadratic_rows(forms, linear, constants, cone):
    """The constraint whose row i is x' forms[i] x / 2 + linear[i] x + constants[i]."""
    forms, linear = np.array(forms, float), np.array(linear, float)
    return cn.Constraint(
        lambda x: forms @ x @ x / 2 + linear @ x + constants,
        cone,
        jac=lambda x: forms @ x + linear,
        hess=lambda x, y: np.tensordot(y, forms, 1),
    )


def sphere(n):
    return quadratic_rows([2 * np.eye(n)], [np.zeros(n)], [-1], cn.Zero(1))


def symmetric(n, seed):
    matrix = np.random.default_rng(seed).standard_normal((n, n))
    return matrix + matrix.T


@pytest.mark.parametrize("exact", [True, False])
@pytest.mark.parametrize("index", [1, 3, 5])
def test_leaves_every_eigenvector_but_the_least(index, exact):
    Q = symmetric(6, 0)
    values, vectors = np.linalg.eigh(Q)
    result = cn.minimize(
        lambda x: x @ Q @ x,
        vectors[:, index],
        jac=lambda x: 2 * Q @ x,
        hess=(lambda x: 2 * Q) if exact else None,
        constraints=[sphere(6)],
    )
    assert result.success and result.fun == pytest.approx(values[0], abs=1e-6)


def test_leaves_a_saddle_without_derivatives():
    result = cn.minimize(lambda x: x[0] ** 2 + (x[1] ** 2 - 1) ** 2, [1, 0])
    assert result.success and abs(result.x) == pytest.approx([0, 1], abs=1e-5)


def test_a_saddle_that_cannot_be_left_is_not_optimal():
    result = cn.minimize(
        lambda x: np.nan if x.any() else 0.0, [0.0], jac=lambda x: -2 * x, hess=lambda x: [[-2.0]]
    )
    assert result.status == "stalled"


def test_curvature_that_bounds_forbid_is_no_saddle():
    product = cn.Quadratic([[0.0, 1.0], [1.0, 0.0]], [0.0, 0.0])
    result = cn.minimize(product, [1, 1], bounds=[(0, 2), (0, 2)])
    assert result.success and result.fun == pytest.approx(0, abs=1e-8)


@pytest.mark.parametrize("start", [(-1, -0.5), (0.1, 0), (30, -20)])
def test_annulus(start):
    forms = [2 * np.eye(2), -2 * np.eye(2)]
    ring = quadratic_rows(forms, np.zeros((2, 2)), [-1, 2], cn.Nonnegative(2))
    result = cn.minimize(cn.Linear([1, 1]), start, constraints=[ring])
    assert result.success and result.x == pytest.approx([-1, -1], abs=1e-7)
    assert result.nit <= 25


def test_complementarity_constraint_has_no_interior():
    apart = quadratic_rows([[[0, -1], [-1, 0]]], [[0, 0]], [0], cn.Nonnegative(1))
    objective = cn.Quadratic(np.eye(2), [-2, -1])
    result = cn.minimize(objective, [1, 0.5], constraints=[apart], bounds=[(0, None)] * 2)
    assert result.success and result.x == pytest.approx([2, 0], abs=1e-6)


@pytest.mark.parametrize("seed", range(4))
def test_projector_equations_are_rank_deficient(seed):
    order, rank = 4, 2
    basis = np.array([cn.smat(row) for row in np.eye(10)])
    forms = np.einsum("kab,ibc,jca->kij", basis, basis, basis)
    projector = quadratic_rows(2 * forms, -np.eye(10), np.zeros(10), cn.Zero(10))
    trace = cn.Affine(-cn.svec(np.eye(order))[None], [rank], cn.Nonnegative(1))
    root = symmetric(order, seed)
    start = np.linalg.qr(symmetric(order, seed + 10))[0][:, :rank]
    result = cn.minimize(
        cn.Linear(-cn.svec(root @ root)), cn.svec(start @ start.T), constraints=[projector, trace]
    )
    assert result.success and result.nit <= 80
    assert -result.fun == pytest.approx(np.linalg.eigvalsh(root @ root)[-rank:].sum(), rel=1e-6)


def test_a_start_that_is_nearly_a_solution_is_kept():
    disc = quadratic_rows([-2 * np.eye(2)], [[0, 0]], [3], cn.Nonnegative(1))
    start = np.ones(2) + 1e-10
    result = cn.minimize(rosen, start, jac=rosen_der, hess=rosen_hess, constraints=[disc])
    assert result.success and result.nit <= 1


def test_disjoint_discs_are_locally_infeasible():
    forms = [-2 * np.eye(2)] * 2
    discs = quadratic_rows(forms, [[4, 0], [-4, 0]], [-3, -3], cn.Nonnegative(2))
    result = cn.minimize(cn.Linear([0, 1]), [0.5, 1], constraints=[discs])
    assert result.status == "locally_infeasible" and result.x[1] == pytest.approx(0, abs=1e-3)


def test_an_infeasible_matrix_constraint_is_locally_infeasible():
    rows = cn.Constraint(lambda x: np.array([[-1 - x[0] ** 2, x[1]], [x[1], 1]]), cn.PSD(2))
    result = cn.minimize(cn.Linear([1, 1]), [1, 1], constraints=[rows])
    assert result.status == "locally_infeasible"


@pytest.mark.parametrize("objective", [lambda x: -(x[0] ** 2), lambda x: -np.log(x[0])])
def test_no_minimum_is_diverging(objective):
    assert cn.minimize(objective, [1.0], bounds=[(0.5, None)]).status == "diverging"


def test_a_falling_line_diverges():
    result = cn.minimize(lambda x: x[0], [0.0], jac=np.ones_like, hess=lambda x: [[0.0]])
    assert result.status == "diverging" and result.nit < 50


@pytest.mark.parametrize("scale", [1, 100])
@pytest.mark.parametrize("cone", [cn.SecondOrder(6), cn.Circular(6, 0.3), cn.PSD(3)], ids=repr)
def test_iterates_do_not_jam_on_a_curved_boundary(cone, scale):
    for seed in range(10):
        start, target = np.random.default_rng(seed).standard_normal((2, 6)) * [[1], [scale]]
        result = cn.minimize(
            lambda x, target=target: (x - target) @ (x - target) / 2,
            start,
            jac=lambda x, target=target: x - target,
            hess=lambda x: np.eye(6),
            cone=cone,
        )
        assert result.success and result.nit <= 20
        assert result.x == pytest.approx(cone.project(target), abs=1e-5 * scale)


@pytest.mark.parametrize(
    "spare",
    [
        {"bounds": [(None, None)] * 10 + [(0, None)] * 3},
        {"bounds": [(None, None)] * 10 + [(0, 1e20)] * 3},
        {"cone": cn.Product(cn.Free(10), cn.SecondOrder(3))},
    ],
)
def test_the_barrier_does_not_push_idle_variables_to_infinity(spare):
    result = cn.minimize(
        lambda x: rosen(x[:10]),
        np.r_[np.full(10, -1.2), 1, 2, 1],
        jac=lambda x: np.pad(rosen_der(x[:10]), (0, 3)),
        hess=lambda x: np.pad(rosen_hess(x[:10]), (0, 3)),
        **spare,
    )
    assert result.success and abs(result.x).max() < 1e5


def test_a_wrong_gradient_ends_soon_and_claims_nothing():
    result = cn.minimize(lambda x: x @ x, [1, 2], jac=lambda x: -2 * x, hess=lambda x: np.eye(2))
    assert result.status == "stalled" and result.nit < 200


def state_feedback(A, B):
    """Least trace P with P and -(F'P + PF + I + K'K) semidefinite, where F = A + BK."""
    n, size = len(A), len(A) * (len(A) + 1) // 2

    def rows(x):
        P, K = cn.smat(x[:size]), x[size:].reshape(-1, n)
        flow = P @ (A + B @ K)
        return np.r_[x[:size], -cn.svec(flow + flow.T + np.eye(n) + K.T @ K)]

    # The rows are quadratic, so differences of unit length give their coefficients exactly.
    units, constants = np.eye(size + B.size), rows(np.zeros(size + B.size))
    linear = np.array([(rows(u) - rows(-u)) / 2 for u in units]).T
    forms = [[rows(u + v) - rows(u) - rows(v) + constants for u in units] for v in units]
    cone = cn.Product(cn.PSD(n), cn.PSD(n))
    trace = np.r_[cn.svec(np.eye(n)), np.zeros(B.size)]
    return trace, quadratic_rows(np.transpose(forms), linear, constants, cone)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("cold", [False, True])
def test_bilinear_matrix_inequality_finds_the_riccati_solution(seed, cold):
    rng = np.random.default_rng(seed)
    A, B = rng.standard_normal((4, 4)), rng.standard_normal((4, 2))
    # Barely stable, so that P starts huge; or unstable, so that the start is infeasible.
    A -= (np.linalg.eigvals(A).real.max() + (-0.5 if cold else 1e-4)) * np.eye(4)
    trace, rows = state_feedback(A, B)
    P = np.eye(4) if cold else solve_continuous_lyapunov(A.T, -2 * np.eye(4))
    result = cn.minimize(cn.Linear(trace), np.r_[cn.svec(P), np.zeros(8)], constraints=[rows])
    best = np.trace(solve_continuous_are(A, B, np.eye(4), np.eye(2)))
    assert result.success and result.fun == pytest.approx(best, rel=1e-6)
    assert result.nit <= 150


def test_warm_start_takes_a_step_or_two_and_falls_back():
    def solve(Q, **options):
        objective, box = cn.Quadratic(Q, np.ones(6)), [(-0.5, 0.5)] * 6
        return cn.minimize(
            objective, np.full(6, 0.1), constraints=[sphere(6)], bounds=box, **options
        )

    Q = symmetric(6, 1)
    first = solve(Q)
    near = solve(Q + 1e-3 * symmetric(6, 2), warm_start=first)
    assert near.success and near.nit <= 2
    assert solve(-Q, warm_start=first).success


def test_quasi_newton_ends_on_a_weakly_active_bound():
    result = cn.minimize(lambda x: (x[0] - 3) ** 2, [0.0], bounds=[(None, 3)])
    assert result.success and result.x[0] == pytest.approx(3, abs=1e-6)


def test_limited_memory_with_thousands_of_variables():
    n = 3000
    rng = np.random.default_rng(0)
    target, weights = rng.standard_normal(n), rng.uniform(1, 10, n)
    ball = cn.Constraint(
        lambda x: [n / 10 - x @ x], cn.Nonnegative(1), jac=lambda x: sp.csr_array(-2 * x[None])
    )
    result = cn.minimize(
        lambda x: weights @ np.cosh(x - target),
        np.zeros(n),
        jac=lambda x: weights * np.sinh(x - target),
        constraints=[ball],
        bounds=[(-0.5, None)] * n,
    )
    assert result.success and result.nit <= 100
    pull = weights * np.sinh(result.x - target) + 2 * result.multipliers[0][0] * result.x
    assert np.minimum(pull, result.x + 0.5) == pytest.approx(0, abs=1e-3)


@pytest.mark.parametrize("nodes", [100, 1000])
def test_steps_hardly_grow_with_a_chain_of_cones(nodes):
    """The shortest curve between two heights, with a reward for area that makes it nonconvex."""
    step, eye = 1 / nodes, sp.eye_array(2 * nodes + 1, format="csr")
    heights, lengths = eye[: nodes + 1], eye[nodes + 1 :]
    blocks = sp.vstack([lengths, 0 * lengths, (heights[1:] - heights[:-1]) / step], format="csr")
    order = np.arange(3 * nodes).reshape(3, -1).T.ravel()
    cones = cn.Product(*[cn.SecondOrder(3)] * nodes)
    constraints = [
        cn.Affine(blocks[order], np.tile([0.0, 1.0, 0.0], nodes), cones),
        cn.Affine(heights[[0, nodes]], [-0.1, -0.2], cn.Zero(2)),
    ]
    objective = cn.Quadratic(-2 * step * heights.T @ heights, step * lengths.sum(axis=0))
    start = np.r_[np.linspace(0.1, 0.2, nodes + 1), np.full(nodes, 2.0)]
    bounds = [(-0.5, 0.5)] * (nodes + 1) + [(None, None)] * nodes
    result = cn.minimize(objective, start, constraints=constraints, bounds=bounds)
    assert result.success and result.nit <= 25
    slopes = np.diff(result.x[: nodes + 1]) / step
    bending = np.diff(slopes / np.hypot(1, slopes)) / step
    assert bending == pytest.approx(-2 * result.x[1:nodes], abs=1e-3)
