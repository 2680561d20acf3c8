import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose
from samples import CONES, on_disc, planted, quadratic_problem

import conewton as cn

STEP = 1e-5


def fields(result):
    in_cone = [] if result.cone_multiplier is None else result.cone_multiplier
    parts = result.x, result.fun, *result.multipliers, in_cone, *result.bound_multipliers
    return np.concatenate([np.ravel(part) for part in parts])


def directions(data):
    rng = np.random.default_rng(5)
    change = {name: rng.standard_normal(np.shape(value)) for name, value in data.items()}
    return change | {"P": change["P"] + change["P"].T}


def assert_matches_differences(problem, data):
    change = directions(data)
    result = problem.solve(tol=1e-11)
    sensitivity = problem.sensitivity(result)
    ends = []
    for step in (STEP, -STEP):
        problem.update(**{name: data[name] + step * change[name] for name in data})
        ends.append(fields(problem.solve(tol=1e-11, warm_start=result)))
    forward = sensitivity.forward(**change)
    assert not sensitivity.weakly_active
    assert_allclose(fields(forward), (ends[0] - ends[1]) / (2 * STEP), rtol=1e-4, atol=1e-4)

    rng = np.random.default_rng(6)
    seeds = [rng.standard_normal(part.shape) for part in (result.x, *result.multipliers)]
    gradients = sensitivity.reverse(seeds[0], seeds[1:])
    by_name = {name: getattr(gradients, name) for name in data}
    paired = sum(np.vdot(g[0] if name in "Ab" else g, change[name]) for name, g in by_name.items())
    assert paired == pytest.approx(sum(map(np.vdot, seeds, (forward.x, *forward.multipliers))))


@pytest.mark.parametrize("name", CONES)
def test_each_cone_as_a_constraint(name):
    data = dict(zip("PcAb", planted(CONES[name]), strict=False))
    assert_matches_differences(quadratic_problem(*data.values(), CONES[name]), data)


@pytest.mark.parametrize("name", CONES)
def test_each_cone_as_the_cone_of_x(name):
    cone = CONES[name]
    c = np.random.default_rng(2).standard_normal(cone.dim)
    data = {"P": np.eye(cone.dim) + 0.1, "c": c}
    assert_matches_differences(cn.Problem(cn.Quadratic(*data.values()), cone=cone), data)


@pytest.mark.parametrize("sign", [1, -1])
def test_bounds_in_either_sense(sign):
    data = {"P": sign * (np.eye(3) + 0.2), "c": sign * np.array([3.0, -3.0, 0.1])}
    data["bounds"] = np.tile([-1.0, 1.0], (3, 1))
    objective = cn.Quadratic(data["P"], data["c"])
    problem = cn.Problem(objective, bounds=data["bounds"], maximize=sign < 0)
    assert_matches_differences(problem, data)


def test_sparse_matrices_get_gradients_on_their_pattern():
    P, c, A, b, x = planted(CONES["second_order"])
    A[A < 0] = 0
    gradients = []
    for form in (np.array, sp.csc_matrix):
        problem = quadratic_problem(form(P), c, form(A), b, CONES["second_order"])
        gradients.append(problem.sensitivity(problem.solve(tol=1e-11)).reverse(x))
    dense, sparse = gradients
    assert sparse.A[0].nnz == np.count_nonzero(A)
    assert_allclose(sparse.A[0].toarray(), dense.A[0] * (A != 0), atol=1e-7)
    assert_allclose(sparse.P.toarray(), dense.P, atol=1e-7)


def test_matrix_data_get_matrix_gradients():
    B = np.array([[2.0, 1.0], [1.0, 3.0]])
    values, vectors = np.linalg.eigh(B)
    problem = cn.Problem(
        cn.Linear([-1]), constraints=cn.Affine(-np.eye(2)[..., None], B, cn.PSD(2))
    )
    gradients = problem.sensitivity(problem.solve()).reverse([1.0])
    projector = np.outer(vectors[:, 0], vectors[:, 0])
    assert_allclose(gradients.b[0], projector, atol=1e-6)
    assert_allclose(gradients.A[0][:, :, 0], values[0] * projector, atol=1e-6)


def test_curved_constraints_count():
    problem = on_disc()
    change = problem.sensitivity(problem.solve()).forward(c=[1, 0])
    assert_allclose(change.x, [-0.5, 0.5], atol=1e-6)


def test_a_singular_jacobian_is_reported():
    problem = quadratic_problem(None, [1, 1], [[1, 1]], [-1], cn.Nonnegative(1))
    sensitivity = problem.sensitivity(problem.solve())
    assert sensitivity.forward(b=[-1]).fun == pytest.approx(1)
    with pytest.raises(cn.SingularError, match="singular"):
        sensitivity.reverse([1, 0])


def test_a_kink_is_warned_of():
    problem = cn.Problem(cn.Quadratic(np.eye(2), [0, 1]), cone=cn.Nonnegative(2))
    with pytest.warns(RuntimeWarning, match="kink"):
        assert problem.sensitivity(problem.solve()).weakly_active


def test_only_a_present_solution_has_a_derivative():
    with pytest.raises(ValueError, match="iteration_limit"):
        on_disc().sensitivity(on_disc().solve(max_iter=1))
    problem = cn.Problem(cn.Quadratic(np.eye(2), [1, 1]))
    stale = problem.solve()
    problem.update(c=[1, 2])
    with pytest.raises(ValueError, match="solve again"):
        problem.sensitivity(stale)
