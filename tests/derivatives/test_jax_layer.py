"""`differentiable` under JAX's transformations, for data and for functions."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import conewton as cn

jax = pytest.importorskip("jax")
jnp = jax.numpy
POINTS = np.array([[3.0, 4], [0.1, 0.2], [-2, 1]])


@pytest.fixture(autouse=True)
def double():
    with jax.enable_x64(True):
        yield


def distance(x, p):
    return jnp.sum((x - p["point"]) ** 2)


def as_data(**options):
    ball = cn.Constraint(lambda x, p: jnp.r_[p["radius"], p["skew"] * x], cn.SecondOrder(3))
    return cn.differentiable(distance, np.zeros(2), constraints=[ball], **options)


def as_functions(**options):
    ball = cn.Constraint(
        lambda x, p: p["radius"] - p["skew"] ** 2 * x @ x / abs(p["radius"]), cn.Nonnegative(1)
    )
    return cn.differentiable(distance, np.zeros(2), constraints=[ball], **options)


def closed_form(p):
    return p["point"] * jnp.minimum(1, p["radius"] / p["skew"] / jnp.linalg.norm(p["point"]))


@pytest.fixture(scope="module", params=[as_data, as_functions])
def layer(request):
    return request.param()


def of(solution):
    return lambda point, radius, skew: solution({"point": point, "radius": radius, "skew": skew})


def loss(solution):
    return lambda *given: jnp.sum(jnp.sin(solution(*given)) * jnp.array([1, -2]))


ALL, EACH = (0, 1, 2), (0, None, None)
TRANSFORMS = {
    "grad of vmap": lambda f: jax.grad(loss(jax.vmap(f, EACH)), ALL),
    "vmap of grad": lambda f: jax.vmap(jax.grad(loss(f), ALL), EACH),
    "jacfwd of vmap": lambda f: jax.jacfwd(jax.vmap(f, EACH), ALL),
    "vmap of jacrev": lambda f: jax.vmap(jax.jacrev(f, ALL), EACH),
    "two vmaps": lambda f: jax.grad(
        loss(
            lambda x, r, s: jax.vmap(jax.vmap(f, EACH), (None, None, 0))(
                x, r, s * jnp.array([1, 2])
            )
        ),
        ALL,
    ),
    "scan": lambda f: jax.grad(
        lambda x, r, s: jax.lax.scan(lambda a, b: (f(a + b, r, s), 0), jnp.zeros(2), x)[0][0], ALL
    ),
}


@pytest.mark.parametrize("name", TRANSFORMS)
@pytest.mark.parametrize("wrap", [lambda function: function, jax.jit], ids=["eager", "jit"])
def test_transformations(layer, name, wrap):
    found, right = (
        wrap(TRANSFORMS[name](of(own)))(POINTS, 2.0, 1.5) for own in (layer, closed_form)
    )
    for own, wanted in zip(found, right, strict=True):
        assert_allclose(own, wanted, atol=1e-6)


def test_data_under_vmap_is_one_batch(monkeypatch):
    solution = jax.vmap(of(as_data()), EACH)
    monkeypatch.setattr(cn.Problem, "solve", None)
    assert_allclose(solution(POINTS, 5.0, 2.0)[0], [1.5, 2], atol=1e-8)


@pytest.mark.parametrize("power", [2, 4])
def test_integers_stay_integers(power):
    layer = cn.differentiable(
        lambda x, p: (x[p["i"]] - p["t"]) ** 2 + jnp.sum(x**power) / 1e9, np.ones(2)
    )
    slope = jax.vmap(jax.jacfwd(lambda i, t: layer({"i": i, "t": t})[i], 1), (0, None))
    assert_allclose(slope(jnp.array([0, 1]), 3.0), [1, 1], atol=1e-6)


def test_a_call_brings_its_own_start():
    layer = cn.differentiable(lambda x, p: (x["t"] ** 2 - p) ** 2, {"t": 1.0})
    root = jax.value_and_grad(lambda p, start: layer(p, x0={"t": start})["t"])
    found = jax.jit(jax.vmap(root, (None, 0)))(4.0, jnp.array([-1.0, 3]))
    assert_allclose(found, [[-2, 2], [-0.25, 0.25]], atol=1e-7)


@pytest.mark.parametrize("make", [as_data, as_functions])
def test_a_failed_member_is_named_or_has_no_gradient(make):
    def gradient(**options):
        solution = jax.vmap(of(make(**options)), (0, 0, None))
        return jax.grad(loss(solution), ALL)(POINTS, jnp.array([1.0, -1, 1]), 1.0)

    with pytest.raises(RuntimeError, match="member 1 ended as .*infeasible"):
        gradient()
    with pytest.warns(RuntimeWarning, match="member 1"):
        point, _, skew = gradient(on_failure="zero")
    right = jax.grad(loss(jax.vmap(of(closed_form), EACH)), ALL)(POINTS[::2], 1.0, 1.0)
    assert_allclose(point, np.insert(right[0], 1, 0, axis=0), atol=1e-6)
    assert_allclose(skew, right[2], atol=1e-6)


def test_what_has_no_derivative_raises():
    layer = cn.differentiable(lambda x, p: (x[0] + x[1] - p) ** 2, np.zeros(2))
    assert jax.grad(lambda p: layer(p).sum())(1.0) == pytest.approx(1)
    with pytest.raises(cn.SingularError, match="no derivative"):
        jax.grad(lambda p: layer(p)[0])(1.0)
    with pytest.raises(NotImplementedError, match="second derivatives"):
        jax.hessian(lambda p: layer(p).sum())(1.0)


def test_a_robust_fit():
    y = jnp.array([1.0, 1.2, 0.9, 8])
    fit = cn.LeastSquares(lambda x, y: jnp.exp(x) - y, loss="cauchy", f_scale=0.5)
    layer = cn.differentiable(fit, [0.0], tol=1e-12)
    moves = [(layer(y + 1e-5 * row) - layer(y - 1e-5 * row))[0] / 2e-5 for row in np.eye(4)]
    assert_allclose(jax.grad(lambda y: layer(y)[0])(y), moves, atol=1e-6)
