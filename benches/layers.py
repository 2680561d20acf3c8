"""Batches of small problems with their gradients, beside Moreau.

Each family is min x'Px/2 + c'x with Ax + b in a cone, for a batch of pairs (c, b). A pass solves
all members and takes a loss's gradients in c and b. Times are the least of several passes on one
thread, without set-up, for each member. Moreau gets the faster of its methods that find our
solutions. The last columns are our gain from a second thread, and the time of `differentiable`
under jit and vmap over that of `solve_batch`.
"""

import argparse
import os
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

import conewton as cn

# Moreau reads this when it is imported. Our own threads are set for each call.
os.environ["RAYON_NUM_THREADS"] = "1"


class Family(NamedTuple):
    P: Any
    c: Any
    A: Any
    b: Any
    zero: int = 0
    nonnegative: int = 0
    second_order: tuple[int, ...] = ()
    exponential: int = 0

    def cone(self) -> cn.Product:
        curved = [*map(cn.SecondOrder, self.second_order), *[cn.Exponential()] * self.exponential]
        return cn.Product(cn.Zero(self.zero), cn.Nonnegative(self.nonnegative), *curved)


def safety_filter(rng: np.random.Generator, count: int) -> Family:
    """The nearest of 4 controls to a wish, within 8 barriers."""
    walls, room = rng.standard_normal((8, 4)), rng.random((count, 8))
    return Family(np.eye(4), 2 * rng.standard_normal((count, 4)), walls, room, nonnegative=8)


def portfolio(rng: np.random.Generator, count: int) -> Family:
    """40 long positions with a dense covariance, a budget and 10 limits on exposure."""
    factors = rng.standard_normal((40, 10))
    A = np.vstack([np.ones(40), np.eye(40), factors.T])
    b = np.tile(np.r_[-1, np.zeros(40), np.full(10, 0.1)], (count, 1))
    returns = 0.3 * rng.standard_normal((count, 40))
    return Family(factors @ factors.T / 10 + np.eye(40), -returns, A, b, zero=1, nonnegative=50)


def matching(rng: np.random.Generator, count: int) -> Family:
    """The nearest doubly stochastic matrix of order 10. One of its sums is redundant."""
    rows, columns = np.indices((10, 10)).reshape(2, 1, -1) == np.arange(10)[:, None]
    b = np.tile(np.r_[np.full(20, -1.0), np.zeros(100)], (count, 1))
    A = np.vstack([rows, columns, np.eye(100)])
    return Family(np.eye(100), rng.standard_normal((count, 100)), A, b, zero=20, nonnegative=100)


def thrust(rng: np.random.Generator, count: int) -> Family:
    """10 thrusts of limited norm, whose sum and moment are given."""
    axes = np.eye(3)
    limits = np.kron(np.eye(10), np.vstack([np.zeros(3), axes]))
    A = np.vstack([np.tile(axes, 10), np.kron(np.linspace(-1, 1, 10), axes), limits])
    b = np.hstack([rng.uniform(-2, 2, (count, 6)), np.tile([1.0, 0, 0, 0], (count, 10))])
    c = rng.standard_normal((count, 30))
    return Family(np.eye(30), c, A, b, zero=6, second_order=(4,) * 10)


def attention(rng: np.random.Generator, count: int) -> Family:
    """A softmax of 20 scores with a given mean position, by exponential cones."""
    entropy = np.kron(np.eye(20), [[0, 1], [1, 0], [0, 0]])
    shares = np.kron([np.ones(20), np.linspace(-1, 1, 20)], [1, 0])
    means = rng.uniform(-0.5, 0.5, (count, 1))
    b = np.hstack([-np.ones((count, 1)), means, np.tile([0.0, 0, 1], (count, 20))])
    c = np.kron(rng.standard_normal((count, 20)), [1, 0]) - np.tile([0, 1], 20)
    return Family(np.zeros((40, 40)), c, np.vstack([shares, entropy]), b, zero=2, exponential=20)


def least_seconds(run: Callable[[], Any]) -> tuple[float, Any]:
    times, found = [], None
    for _ in range(9):
        start = time.perf_counter()
        found = run()
        times.append(time.perf_counter() - start)
    return min(times), found


def with_moreau(family: Family, weights: Any, method: str) -> Callable[[], Any]:
    import moreau

    P, A = sp.csr_matrix(family.P), sp.csr_matrix(-family.A)
    cones = moreau.Cones(
        num_zero_cones=family.zero,
        num_nonneg_cones=family.nonnegative,
        so_cone_dims=list(family.second_order),
        num_exp_cones=family.exponential,
    )
    settings = moreau.Settings(
        solver=method, device="cpu", batch_size=len(weights), enable_grad=True
    )
    patterns = P.indptr, P.indices, A.indptr, A.indices
    solver = moreau.CompiledSolver(*A.shape[::-1], *patterns, cones, settings)
    solver.setup(P.data, A.data)
    return lambda: (solver.solve(family.c, family.b).x, solver.backward(weights)["dq"])


def with_batch(family: Family, weights: Any, threads: int) -> Callable[[], Any]:
    rows = cn.Affine(sp.csr_matrix(family.A), family.b[0], family.cone())
    problem = cn.Problem(cn.Quadratic(sp.csr_matrix(family.P), family.c[0]), constraints=rows)

    def run() -> Any:
        batch = problem.solve_batch(c=family.c, b=family.b, threads=threads)
        return batch.x, batch.reverse(weights)["c"]

    return run


def with_jax(family: Family, weights: Any) -> Callable[[], Any]:
    import jax

    jax.config.update("jax_enable_x64", True)
    rows = cn.Constraint(lambda x, p: family.A @ x + p[1], family.cone())
    layer = cn.differentiable(
        lambda x, p: x @ (family.P @ x) / 2 + p[0] @ x,
        np.zeros(len(family.P)),
        constraints=[rows],
        threads=1,
    )
    gradient = jax.jit(jax.grad(lambda p: (jax.vmap(layer)(p) * weights).sum()))
    data = jax.device_put((family.c, family.b))
    return lambda: np.asarray(gradient(data)[0])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--members", type=int, default=256)
    count = parser.parse_args().members
    print("family          ours us  Moreau us  ratio  same gradient  two threads  JAX")
    for make in safety_filter, portfolio, matching, thrust, attention:
        rng = np.random.default_rng(0)
        family = make(rng, count)
        weights = rng.standard_normal(family.c.shape)
        ours, (x, slopes) = least_seconds(with_batch(family, weights, 1))
        is_curved = family.second_order or family.exponential
        methods = ["ipm"] if is_curved else ["ipm", "active_set"]
        runs = [least_seconds(with_moreau(family, weights, method)) for method in methods]
        theirs, (_, given) = min(runs, key=lambda run: (abs(run[1][0] - x).max() > 1e-2, run[0]))
        same = np.mean(abs(given - slopes).max(1) <= 1e-2 * (1 + abs(slopes).max(1)))
        shared = least_seconds(with_batch(family, weights, 2))[0]
        compiled, found = least_seconds(with_jax(family, weights))
        np.testing.assert_allclose(found, slopes, atol=1e-4)
        print(
            f"{make.__name__:14}{ours / count * 1e6:9.1f}{theirs / count * 1e6:11.1f}"
            f"{ours / theirs:7.2f}{same:15.2f}{ours / shared:13.2f}{compiled / ours:5.1f}"
        )


if __name__ == "__main__":
    main()
