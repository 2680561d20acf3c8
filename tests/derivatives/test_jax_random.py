"""Random JAX functions: our derivatives, patterns and degrees against JAX's dense derivatives.

CONEWTON_RANDOM_SCALE=100 runs a hundred times as many.
"""

import os

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose

from conewton._derivatives.autodiff import Autodiff

jax = pytest.importorskip("jax")
jnp, lax = jax.numpy, jax.lax

COUNT = 6 * int(os.environ.get("CONEWTON_RANDOM_SCALE", 1))
# Shares no factor with the number of operations, and spreads the first few seeds over them.
STRIDE = 11
ROWS, COLUMNS = 12, 5
N = ROWS * COLUMNS


@jax.jit
def picked(v, places):
    return v[places]


@jax.custom_jvp
def straight_through(v):
    return jnp.round(v)


straight_through.defjvp(lambda v, t: (straight_through(*v), jnp.roll(t[0], 1)))


@jax.custom_vjp
def reversed_sine(v):
    return jnp.sin(v)


reversed_sine.defvjp(lambda v: (reversed_sine(v), jnp.cos(v)), lambda slope, t: (slope * t,))


def grid(v):
    return v.reshape(ROWS, COLUMNS)


def blocks(v):
    return v[:48].reshape(12, 2, 2)


def whole(v):
    return jnp.resize(v, N)


def operations(rng):
    """Each maps two vectors of N entries to an array, with data of its own."""
    mask, weights = rng.random(N) < 0.5, rng.standard_normal(N) * (rng.random(N) < 0.7)
    places, wild = rng.integers(0, N, N), rng.integers(-N - 9, N + 9, N)
    few, shift, start = rng.permutation(N)[:9], int(rng.integers(1, 9)), int(rng.integers(N))
    sparse = rng.standard_normal((N, N)) * (rng.random((N, N)) < 0.03)
    small = rng.standard_normal((ROWS, COLUMNS, COLUMNS)) * (rng.random((ROWS, 1, COLUMNS)) < 0.4)
    columns, mode = rng.integers(0, COLUMNS, (ROWS, 3)), rng.choice(["clip", "drop"]).item()

    def step(carry, row):
        return jnp.sin(row), carry * row

    def neighbours(u, v):
        return lambda i, out: out.at[i].set(u[i + 1] * v[i - 1])

    return [
        lambda u, v: u + v,
        lambda u, v: u * v,
        lambda u, v: u / (2 + v**2),
        lambda u, v: weights * u - 3,
        lambda u, v: jnp.tanh(u) + jax.nn.softplus(v),
        lambda u, v: jnp.maximum(u, v),
        lambda u, v: jnp.where(mask, u, 2 * v),
        lambda u, v: jnp.where(u > 0, u**2, 0 * weights),
        lambda u, v: jnp.where(jnp.roll(v, 1) > 0, jnp.roll(u, 2), v),
        lambda u, v: jnp.select([mask, u > 0], [v, u[::-1]], 1.0),
        lambda u, v: jnp.roll(u, shift),
        lambda u, v: jnp.take(u, places),
        lambda u, v: picked(u, places) + picked(v, places[::-1]),
        lambda u, v: u.at[wild].get(mode=mode, fill_value=0.5),
        lambda u, v: u.at[wild].add(v, mode=mode),
        lambda u, v: u.at[few].set(v[:9]),
        lambda u, v: u.at[few].multiply(v[:9], unique_indices=True),
        lambda u, v: u.at[places].max(v),
        lambda u, v: grid(u).at[2:9:3, 1:3].set(grid(v)[:3, :2]),
        lambda u, v: grid(u).at[jnp.arange(ROWS), jnp.argmax(grid(v), 1)].add(v[:ROWS]),
        lambda u, v: jax.vmap(lambda row, own, k: row.at[k].add(own[:3]))(
            grid(u), grid(v), columns
        ),
        lambda u, v: jax.ops.segment_sum(u, places, N),
        lambda u, v: jnp.take_along_axis(grid(u), columns, 1),
        lambda u, v: grid(u)[:, columns[0]],
        lambda u, v: jnp.sort(grid(u), 1),
        lambda u, v: lax.top_k(grid(u), 2)[0],
        lambda u, v: u[jnp.argmax(v)] * mask + v,
        lambda u, v: lax.dynamic_slice(u, (start,), (20,)),
        lambda u, v: lax.dynamic_slice(grid(u), (2, jnp.argmax(v[:4])), (9, 2)),
        lambda u, v: lax.dynamic_update_slice(u, v[:7], (start,)),
        lambda u, v: lax.dynamic_update_slice(grid(u), grid(v)[:4, :2], (3, jnp.argmin(v[:4]))),
        lambda u, v: lax.pad(u, v[0], [(-shift, 3, 1)]),
        lambda u, v: jnp.pad(grid(u), 1, "edge"),
        lambda u, v: jnp.stack(jnp.unstack(grid(u), axis=1)[::-1]),
        lambda u, v: jnp.concatenate(jnp.split(u, [7, 30])[::-1]),
        lambda u, v: jnp.tile(grid(u)[:3], (2, 2)),
        lambda u, v: u.reshape(COLUMNS, ROWS, order="F"),
        lambda u, v: jnp.diag(u[:6]) + jnp.triu(v[:36].reshape(6, 6)),
        lambda u, v: sparse @ u,
        lambda u, v: jnp.einsum("sij,sj->si", small, grid(u)),
        lambda u, v: blocks(u) @ blocks(v),
        lambda u, v: jnp.cross(u.reshape(-1, 3), v.reshape(-1, 3)),
        lambda u, v: jnp.linalg.solve(jnp.tanh(blocks(u)) + 3 * np.eye(2), blocks(v)),
        lambda u, v: jnp.linalg.cholesky(blocks(u) @ blocks(u).mT + np.eye(2)),
        lambda u, v: grid(u) / (1 + jnp.linalg.norm(grid(v) + 3, axis=1, keepdims=True)),
        lambda u, v: jax.nn.logsumexp(grid(u), 1),
        lambda u, v: jnp.prod(grid(jnp.sin(u)), 1),
        lambda u, v: u * v[start],
        lambda u, v: u.at[start].set(jnp.mean(v**2)),
        lambda u, v: lax.cumsum(grid(u), 1, reverse=shift > 4),
        lambda u, v: jnp.convolve(u, weights[:3], "same"),
        lambda u, v: jnp.fft.rfft(grid(u)).imag,
        lambda u, v: (jnp.exp(1j * u) * (v + 1j * weights).conj()).real,
        lambda u, v: lax.scan(step, v[:COLUMNS], grid(u), reverse=shift > 4)[1],
        lambda u, v: lax.fori_loop(1, 9, neighbours(u, v), v),
        lambda u, v: lax.cond(u[0] > 0, lambda: jnp.roll(u, 1) ** 2, lambda: v),
        lambda u, v: jax.checkpoint(lambda w: w * jnp.roll(w, 1))(u),
        lambda u, v: lax.stop_gradient(u) * v + jnp.floor(u),
        lambda u, v: straight_through(u),
        lambda u, v: reversed_sine(u),
    ]


def random_function(seed):
    """A few operations, each on earlier results. Consecutive seeds go through all of them."""
    rng = np.random.default_rng(seed)
    kinds = len(operations(rng))
    chosen = [*rng.integers(kinds, size=rng.integers(4)), STRIDE * seed % kinds]
    steps = [(operations(rng)[kind], rng.integers(k + 1)) for k, kind in enumerate(chosen)]

    def function(x):
        results = [x]
        for operation, other in steps:
            results.append(whole(operation(results[-1], results[other])))
        return results[-1]

    return function, rng


def dense(matrix):
    return matrix.toarray() if sp.issparse(matrix) else matrix


def expected_derivatives(function):
    def both(x, y):
        return jax.jacrev(function)(x), jax.jacrev(jax.grad(lambda x: y @ function(x)))(x)

    quick = {"xla_backend_optimization_level": 0}
    return jax.jit(both, compiler_options=quick)


# A pattern that had to be widened warns, and so fails here.
@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("seed", range(COUNT))
def test_derivatives_are_the_dense_ones(seed):
    function, rng = random_function(seed)
    ours, reference = Autodiff(function, np.zeros(N), "g", True), expected_derivatives(function)
    for x, y in rng.standard_normal((3, 2, N)):
        with jax.enable_x64(True):
            jacobian, hessian = map(np.asarray, reference(x, y))
        assert_allclose(dense(ours.jacobian(x)), jacobian, rtol=1e-9, atol=1e-10)
        assert_allclose(dense(ours.hessian(x, y)), hessian, rtol=1e-9, atol=1e-9)
        if ours.degree <= 1:
            assert_allclose(ours.value(x), ours.value(0 * x) + jacobian @ x, atol=1e-10)
