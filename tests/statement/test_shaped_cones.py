"""HermitianPSD and Repeated, as cones and in problems."""

import pickle

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose

import conewton as cn

METHODS = pytest.mark.parametrize("method", ["auto", "newton"])


def hermitian(*shape, seed=0):
    real, imaginary = np.random.default_rng(seed).standard_normal((2, *shape, shape[-1]))
    matrix = real + 1j * imaginary
    return (matrix + matrix.conj().swapaxes(-1, -2)) / 2


def clipped(matrix):
    values, vectors = np.linalg.eigh(matrix)
    return vectors * np.maximum(values, 0)[..., None, :] @ vectors.conj().swapaxes(-1, -2)


def vector(matrix):
    return cn.flatten(cn.Hermitian(matrix))


G = hermitian(3)
LEAST, GROUND = np.linalg.eigvalsh(G)[0], np.linalg.eigh(G)[1][:, 0]
STATE = np.outer(GROUND, GROUND.conj())
CONES = [
    cn.HermitianPSD(1),
    cn.HermitianPSD(3),
    cn.Repeated(cn.Circular(3, 0.4), 4),
    cn.Repeated(cn.HermitianPSD(2), 3),
    cn.Repeated(cn.Product(cn.Zero(1), cn.PSD(2)), 2),
    cn.Product(cn.Nonnegative(2), cn.HermitianPSD(2), cn.Repeated(cn.SecondOrder(3), 2)),
    cn.Image(np.random.default_rng(0).standard_normal((5, 4)), cn.HermitianPSD(2)),
]


@pytest.mark.parametrize("cone", CONES, ids=repr)
def test_they_are_full_cones(cone):
    assert pickle.loads(pickle.dumps(cone)) == cone
    for v, direction in np.random.default_rng(1).standard_normal((4, 2, cone.dim)):
        inside, polar = cone.project(v), -cone.project_dual(-v)
        assert_allclose(inside + polar, v, atol=1e-8)
        assert abs(inside @ polar) < 1e-8
        assert_allclose(cone.dual().project(v), cone.project_dual(v), atol=1e-7)
        moved = (cone.project(v + 1e-5 * direction) - cone.project(v - 1e-5 * direction)) / 2e-5
        assert_allclose(cone.jacobian(v) @ direction, moved, atol=1e-4)


@METHODS
@pytest.mark.parametrize("cone", CONES, ids=repr)
@pytest.mark.parametrize("as_constraint", [False, True])
def test_a_solve_finds_the_projection(cone, method, as_constraint):
    v, identity = np.random.default_rng(2).standard_normal(cone.dim), np.eye(cone.dim)
    rows = cn.Affine(identity, np.zeros(cone.dim), cone)
    where = {"constraints": rows} if as_constraint else {"cone": cone}
    problem = cn.Problem(cn.Quadratic(identity, -v), **where)
    result = problem.solve(method=method)
    assert result.success
    assert_allclose(result.x, cone.project(v), atol=1e-6)
    multiplier = result.multipliers[0] if as_constraint else result.cone_multiplier
    assert_allclose(multiplier, result.x - v, atol=1e-6)
    assert problem.solve(warm_start=result, tol=1e-6).nit <= 1


def test_members_keep_their_shape():
    assert_allclose(cn.HermitianPSD(3).project(G), clipped(G), atol=1e-12)
    assert vector(G) @ vector(STATE) == pytest.approx(np.trace(G @ STATE).real)
    stack = hermitian(5, 2)
    assert_allclose(cn.Repeated(cn.HermitianPSD(2), 5).project(stack), clipped(stack), atol=1e-12)
    assert_allclose(cn.Repeated(cn.PSD(2), 5).project(stack.real), clipped(stack.real), atol=1e-12)
    assert_allclose(cn.smat(cn.svec(stack.real)), stack.real)
    assert_allclose(cn.svec(stack.real)[3], cn.svec(stack.real[3]))
    with pytest.raises(ValueError, match=r"v must be Hermitian, but entry \[0, 1\]"):
        cn.HermitianPSD(2).project([[1, 1j], [1j, 1]])
    with pytest.raises(ValueError, match=r"members of shape \(5, 3\)"):
        cn.Repeated(cn.SecondOrder(3), 5).project(np.zeros((3, 5)))


SLOPE = -np.eye(3)[..., None]


@METHODS
@pytest.mark.parametrize(
    "rows",
    [
        cn.Affine(SLOPE, G, cn.HermitianPSD(3)),
        cn.Affine(sp.csr_matrix(SLOPE.reshape(9, 1)), G, cn.HermitianPSD(3)),
        cn.Constraint(lambda t: G - t * np.eye(3), cn.HermitianPSD(3)),
        cn.Constraint(
            lambda t: G - t * np.eye(3), cn.HermitianPSD(3), lambda t: SLOPE, lambda t, Y: [[0]]
        ),
    ],
    ids=["dense", "sparse", "differences", "given"],
)
def test_the_least_eigenvalue(rows, method):
    near = (
        {"multiplier0": vector(STATE - G + LEAST * np.eye(3)) + 0.1} if method == "newton" else {}
    )
    result = cn.minimize(cn.Linear([-1]), [LEAST + 0.1], constraints=[rows], method=method, **near)
    assert result.success and result.x[0] == pytest.approx(LEAST, abs=1e-5)
    assert_allclose(result.multipliers[0], STATE, atol=1e-5)


def test_updates_and_sensitivities_of_a_hermitian_constraint():
    problem = cn.Problem(cn.Linear([-1]), constraints=cn.Affine(SLOPE, 2 * G, cn.HermitianPSD(3)))
    problem.solve(method="newton", max_iter=1)  # only so that the update meets its workspace
    problem.update(b=G)
    result = problem.solve()
    assert result.success
    sensitivity = problem.sensitivity(result)
    assert_allclose(sensitivity.reverse([1.0]).b[0], STATE, atol=1e-6)
    push = hermitian(3, seed=1)
    assert sensitivity.forward(b=push).x[0] == pytest.approx(np.vdot(STATE, push).real, abs=1e-6)


def test_a_hermitian_unknown_with_data():
    order = 12
    H, unit = hermitian(order), cn.Affine([vector(np.eye(order))], [-1], cn.Zero(1))
    x0, cone = cn.Hermitian(np.eye(order)), cn.HermitianPSD(order)
    problem = cn.Problem(cn.Linear(vector(-H)), x0, constraints=unit, cone=cone)
    problem.update(c=H)
    result = problem.solve()
    values, vectors = np.linalg.eigh(H)
    assert result.success and result.back_end == "schur"
    assert_allclose(result.x, np.outer(vectors[:, 0], vectors[:, 0].conj()), atol=1e-6)
    assert_allclose(result.cone_multiplier, H - values[0] * np.eye(order), atol=1e-6)
    problem.update(b=[1.0])
    proof = problem.solve()
    assert proof.status == "infeasible"
    assert_allclose(proof.cone_certificate, -proof.certificate[0] * np.eye(order), atol=1e-6)


@METHODS
def test_many_friction_cones(method):
    wanted = np.random.default_rng(0).standard_normal((40, 3))
    cones = cn.Repeated(cn.Circular(3, 0.5), 40)
    rows = cn.Constraint(
        lambda F: F, cones, lambda F: sp.identity(120), lambda F, Y: sp.eye(120) * 0
    )
    objective = cn.Quadratic(sp.identity(120), -wanted.ravel())
    result = cn.minimize(objective, np.zeros((40, 3)), constraints=rows, method=method)
    assert_allclose(result.x, cones.project(wanted), atol=1e-6)
    assert_allclose(result.multipliers[0], result.x - wanted, atol=1e-6)
    fresh = cn.minimize(objective, np.zeros((40, 3)), constraints=rows, warm_start=result)
    assert fresh.nit <= 1
