"""`method="newton"` takes the same steps as the NumPy transcription in reference.py."""

import numpy as np
import pytest
import reference as ref
from numpy.linalg import norm

import conewton as cn


def image(rows, columns, rank, inner="orthant"):
    # Positive in one direction, so that the image is pointed, hence closed, and not everything.
    rng = np.random.default_rng(rows * columns + rank)
    left, right = rng.standard_normal((rows, rank)), rng.standard_normal((rank, columns))
    right[0] = 1 + rng.random(columns) if inner == "orthant" else 2 * np.eye(columns)[0]
    ours, theirs = {
        "orthant": (cn.Nonnegative, ref.nonnegative),
        "round": (cn.SecondOrder, ref.second_order),
    }[inner]
    projection = ref.image(left @ right, theirs)
    return cn.Image(left @ right, ours(columns)), projection, ref.dual(projection)


MIXED = ref.nonnegative, ref.second_order, ref.psd
# Our cone, and the reference's projections onto it and onto its dual.
CONES = {
    "zero": (cn.Zero(3), ref.zero, ref.free),
    "free": (cn.Free(3), ref.free, ref.zero),
    "nonnegative": (cn.Nonnegative(5), ref.nonnegative, ref.nonnegative),
    "second order": (cn.SecondOrder(5), ref.second_order, ref.second_order),
    "narrow circular": (cn.Circular(5, 0.3), ref.circular(0.3), ref.circular(np.pi / 2 - 0.3)),
    "wide circular": (cn.Circular(4, 1.2), ref.circular(1.2), ref.circular(np.pi / 2 - 1.2)),
    "psd": (cn.PSD(3), ref.psd, ref.psd),
    "product": (
        cn.Product(cn.Zero(1), cn.Nonnegative(3), cn.SecondOrder(3), cn.PSD(2)),
        ref.product((1, ref.zero), *((3, cone) for cone in MIXED)),
        ref.product((1, ref.free), *((3, cone) for cone in MIXED)),
    ),
    "square image": image(4, 4, 4),
    "square round image": image(4, 4, 4, "round"),
    "tall image": image(5, 3, 3),
    "tall round image": image(5, 3, 3, "round"),
    "wide image": image(3, 5, 3),
    "wide round image": image(3, 5, 3, "round"),
    "rank-deficient image": image(4, 5, 3),
    "rank-deficient round image": image(4, 5, 3, "round"),
}
each_cone = pytest.mark.parametrize("name", CONES)
each_kind = pytest.mark.parametrize("bend", [0.0, 0.2], ids=["linear", "nonlinear"])


def planted(rng, bend, rows=None, inside=None):
    """A problem with g(x) in the cone `rows` and x in the cone `inside`, and a root of its H.

    With t = x - x*, f is q't + t'Pt/2 + bend sum(t^4)/4 and g is s + A t + bend (1 - cos(B t)).
    """
    K, _, dual_cone = CONES[rows or "free"]
    C, project, _ = CONES[inside] if inside else (None, ref.free, None)
    m = K.dim if rows else 0
    n = C.dim if inside else m + 2
    u, multiplier = rng.standard_normal(n), rng.standard_normal(m)
    best, y = project(u)[0], dual_cone(multiplier)[0]
    A, B, root = (rng.standard_normal((count, n)) for count in (m, m, n))
    P, q, s = root @ root.T / n + np.eye(n), A.T @ y + best - u, y - multiplier

    def f(x):
        t = x - best
        return q @ t + t @ P @ t / 2 + bend * np.sum(t**4) / 4

    def f_hessian(x):
        return P + np.diag(3 * bend * (x - best) ** 2)

    def g_hessian(x, y):
        return bend * B.T * (y * np.cos(B @ (x - best))) @ B

    program = ref.Program(
        lambda x: q + P @ (x - best) + bend * (x - best) ** 3,
        lambda x: s + A @ (x - best) + bend * (1 - np.cos(B @ (x - best))),
        lambda x: A + bend * np.sin(B @ (x - best))[:, None] * B,
        lambda x, y: f_hessian(x) - g_hessian(x, y),
        dual_cone,
        project,
    )
    if bend:
        given = {"objective": f, "jac": program.gradient, "hess": f_hessian}
        constraints = [cn.Constraint(program.g, K, program.jacobian, g_hessian)] if m else []
    else:
        given = {"objective": cn.Quadratic(P, q - P @ best)}
        constraints = [cn.Affine(A, s - A @ best, K)] if m else []
    problem = cn.Problem(**given, x0=np.zeros(n), constraints=constraints, cone=C)
    return problem, program, (u, multiplier)


def solve(problem, start, **options):
    """The result, and its iterations as the reference's steps."""
    steps = []

    def note(step):
        steps.append(ref.Step(step.phase, step.step_length, np.r_[step.raw], step.residual))

    result = problem.solve(
        method="newton", x0=start[0], multiplier0=start[1], callback=note, **options
    )
    return result, steps


def assert_same(ours, theirs):
    assert [step[:2] for step in ours] == [step[:2] for step in theirs]
    rounding = 1e-9
    for mine, other in zip(ours, theirs, strict=True):
        # No two solves of a nearly singular system agree more closely than this.
        rounding += np.finfo(float).eps * other.condition
        allowed = rounding * (1 + norm(other.unknowns))
        assert norm(mine.unknowns - other.unknowns) <= allowed
        assert abs(mine.residual - other.residual) <= allowed


def compare(problem, program, start, back_end="auto", c=0.1, dtol=1e-14, maxiter=12, ls=20):
    """Run both, check that they agree step for step, and return the status and the steps."""
    status, theirs = ref.algorithm_1(program, *start, c, 1e-8, dtol, maxiter, ls)
    result, ours = solve(
        problem, start, back_end=back_end, armijo=c, dtol=dtol, max_iter=maxiter, max_backtracks=ls
    )
    assert_same(ours, theirs)
    assert (result.status, result.nit) == (status, len(theirs) - 1)
    assert back_end in ("auto", result.back_end)
    return status, theirs[1:]


def near(rng, root, distance):
    return [part + distance * rng.standard_normal(len(part)) for part in root]


def compare_planted(bend, rows, inside, **options):
    statuses = []
    for seed, distance in enumerate([0.1, 0.3, 1.0, 1.0]):
        rng = np.random.default_rng(seed)
        problem, program, root = planted(rng, bend, rows, inside)
        statuses.append(compare(problem, program, near(rng, root, distance), **options)[0])
    return statuses


@each_cone
@each_kind
@pytest.mark.parametrize("back_end", ["dense", "sparse"])
def test_constraint_in_each_cone(name, bend, back_end):
    assert "optimal" in compare_planted(bend, name, None, back_end=back_end)


@each_cone
@each_kind
def test_reduced_equations_without_g(name, bend):
    assert "optimal" in compare_planted(bend, None, name)


@each_cone
@each_kind
def test_reduced_equations_with_g(name, bend):
    assert "optimal" in compare_planted(bend, "second order", name)


@each_cone
@each_kind
def test_regularized_steps_on_each_cone(name, bend):
    """No Newton direction is as long as this dtol."""
    rng = np.random.default_rng(4)
    problem, program, root = planted(rng, bend, name)
    _, steps = compare(problem, program, near(rng, root, 1.0), dtol=1e9)
    assert {step.phase for step in steps} == {"regularized"}


@pytest.mark.parametrize("name", [name for name in CONES if "image" not in name])
@pytest.mark.parametrize("place", ["rows", "inside"])
def test_the_element_at_the_apex(name, place):
    problem, program, root = planted(np.random.default_rng(5), 0.0, **{place: name})
    assert compare(problem, program, [0 * part for part in root])[1]


def test_bounds_are_projected_onto():
    rng = np.random.default_rng(6)
    free, program, root = planted(rng, 0.0, "second order")
    lower, upper = root[0] - rng.random(7), root[0] + rng.random(7)
    upper[:2] = root[0][:2] - 1e-2
    boxed = cn.Problem(free.objective, constraints=free.constraints, bounds=np.c_[lower, upper])
    status, _ = compare(boxed, program._replace(set=ref.box(lower, upper)), near(rng, root, 0.3))
    assert status == "optimal"


def arctangent():
    """f' = arctan x, on which a full Newton step from afar overshoots."""
    program = ref.Program(
        np.arctan,
        lambda x: x + 100,
        lambda x: np.eye(1),
        lambda x, y=None: np.diag(1 / (1 + x**2)),
        ref.nonnegative,
    )
    problem = cn.Problem(
        lambda x: x[0] * np.arctan(x[0]) - np.log1p(x[0] ** 2) / 2,
        jac=np.arctan,
        hess=program.hessian,
        constraints=[cn.Affine([[1.0]], [100.0], cn.Nonnegative(1))],
    )
    return problem, program, ([5.0], [-105.0])


def test_backtracking_follows_c():
    lengths = []
    for c in 1e-4, 0.49:
        status, steps = compare(*arctangent(), c=c)
        assert status == "optimal" and steps[0].length < 1 == steps[-1].length
        lengths.append([step.length for step in steps])
    assert lengths[0] != lengths[1]


@pytest.mark.parametrize("halvings", [0, 1])
def test_an_exhausted_line_search_takes_its_last_step(halvings):
    status, (step,) = compare(*arctangent(), maxiter=1, ls=halvings)
    assert (status, step.length) == ("iteration_limit", 0.5**halvings)
    assert step.residual > np.arctan(5)


@pytest.mark.parametrize("back_end", ["dense", "sparse"])
def test_escape_from_a_stationary_point(back_end):
    """min ab + b + (ab)^2 / 2 subject to a = 1: at 0, the gradients of the two parts cancel."""

    def gradient(x):
        return (1 + x.prod()) * x[::-1] + [0, 1]

    def hessian(x, y=None):
        return np.outer(x[::-1], x[::-1]) + (1 + x.prod()) * (1 - np.eye(2))

    A = np.array([[1.0, 0.0]])
    program = ref.Program(gradient, lambda x: A @ x - 1, lambda x: A, hessian, ref.free)
    problem = cn.Problem(
        lambda x: x.prod() + x[1] + x.prod() ** 2 / 2,
        jac=gradient,
        hess=hessian,
        constraints=[cn.Affine(A, [-1.0], cn.Zero(1))],
    )
    status, steps = compare(problem, program, ([0.0, 0.0], [0.0]), back_end, maxiter=30)
    assert (status, steps[0].phase) == ("optimal", "escape")
    np.testing.assert_allclose(steps[-1].unknowns[:2], [1, -2], atol=1e-7)


def circular_program(n, angle, seed, curvature=0.0):
    rng = np.random.default_rng(seed)
    A, tails = rng.standard_normal((n // 2, n)), rng.random((3, n - 1))
    slopes = np.tan(angle) ** np.array([-1, 1, -1])
    inside, c, other = np.c_[norm(tails, axis=1) * slopes + 0.5, tails]
    b, P = A @ inside, curvature * np.eye(n)
    problem = cn.Problem(
        cn.Quadratic(P, c),
        constraints=[cn.Affine(A, -b, cn.Zero(n // 2))],
        cone=cn.Circular(n, angle),
    )
    program = ref.Program(
        lambda x: P @ x + c,
        lambda x: A @ x - b,
        lambda x: A,
        lambda x, y: P,
        ref.free,
        ref.circular(angle),
    )
    starts = {
        "origin": (np.zeros(n), np.zeros(n // 2)),
        "interior": (other, np.zeros(n // 2)),
        "random": (rng.random(n), rng.random(n // 2)),
    }
    return problem, program, starts


each_back_end = pytest.mark.parametrize("back_end", ["factored", "dense", "sparse"])


@each_back_end
@pytest.mark.parametrize("angle", [np.pi / 12, np.pi / 4, np.pi / 3])
def test_a_singular_jacobian_at_the_origin(angle, back_end):
    problem, program, starts = circular_program(40, angle, 7)
    status, steps = compare(problem, program, starts["origin"], back_end)
    assert (status, steps[0].phase, steps[-1].phase) == ("optimal", "regularized", "newton")


@each_back_end
def test_stop_at_a_strongly_stationary_point(back_end):
    problem, program, starts = circular_program(40, np.pi / 6, 8)
    status, steps = compare(problem, program, starts["interior"], back_end, maxiter=100)
    assert status == "stationary" and steps[-1].residual > 1


def test_regularized_steps_too_large_to_factor():
    problem, program, starts = circular_program(400, np.pi / 6, 9)
    _, steps = compare(problem, program, starts["interior"], maxiter=2)
    assert [step.phase for step in steps] == ["regularized"] * 2


@pytest.mark.parametrize("curvature", [0.0, 0.5])
@pytest.mark.parametrize("angle", [np.pi / 12, np.pi / 4, 5 * np.pi / 12])
@pytest.mark.parametrize("other", ["dense", "sparse"])
def test_factored_directions_agree(other, angle, curvature):
    problem, _, starts = circular_program(120, angle, 10, curvature)
    factored, ours = solve(problem, starts["random"], back_end="factored")
    result, theirs = solve(problem, starts["random"], back_end=other)
    assert (factored.back_end, result.back_end) == ("factored", other)
    assert factored.success and result.success
    assert_same(ours, theirs)


@each_cone
def test_convergence_is_quadratic(name):
    """One step from a distance d lands within C d^2 of the root, with one C over three decades."""
    rng = np.random.default_rng(11)
    problem, _, root = planted(rng, 0.2, name)
    offsets = [rng.standard_normal(len(part)) for part in root]
    errors = []
    for distance in 1e-2, 1e-3, 1e-4, 1e-5:
        start = [part + distance * offset for part, offset in zip(root, offsets, strict=True)]
        _, (_, step) = solve(problem, start, max_iter=1)
        errors.append(norm(step.unknowns - np.r_[root]))
    assert (-np.diff(np.log10(errors)) > 1.9).all()


def test_residuals_square_along_a_solve():
    problem, _, starts = circular_program(200, np.pi / 6, 12)
    residuals = [step.residual for step in solve(problem, starts["origin"], tol=1e-11)[1]]
    last = np.log([residual for residual in residuals if residual > 1e-12][-3:])
    assert (last[2] - last[1]) / (last[1] - last[0]) > 1.8
