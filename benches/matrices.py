"""CVXPY models with a matrix cone and a term on every entry, beside SCS.

conewton has its default tolerance of 1e-8, and SCS is asked for 1e-6. Each solve has one thread and
a process of its own. Seconds are CPU time without CVXPY's compilation.
"""

import argparse
import time
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from _common import Array, geometric_mean, in_child, peer

cp = peer("cvxpy")
rng = np.random.default_rng(0)


def _covariance(n: int) -> Array:
    """Of samples in which every eighth coordinate shares one factor."""
    shared = np.outer(np.arange(n) % 8 == 0, rng.standard_normal(2 * n))
    return np.cov(rng.standard_normal((n, 2 * n)) + 1.5 * shared)


def _inner(C: Array, X: Any) -> Any:
    return cp.sum(cp.multiply(C, X))


def _l1(X: Any) -> Any:
    return cp.sum(cp.abs(X))


def component(n: int) -> Any:
    """A sparse principal component, with a limit on its 1-norm."""
    X = cp.Variable((n, n), PSD=True)
    return cp.Problem(cp.Maximize(_inner(_covariance(n), X)), [cp.trace(X) == 1, _l1(X) <= 5])


def subspace(n: int) -> Any:
    """A sparse principal subspace of three dimensions."""
    X = cp.Variable((n, n), PSD=True)
    gain = _inner(_covariance(n), X) - 0.1 * _l1(X)
    return cp.Problem(cp.Maximize(gain), [cp.trace(X) == 3, X << np.eye(n)])


def precision(n: int) -> Any:
    """The graphical lasso."""
    X = cp.Variable((n, n), symmetric=True)
    return cp.Problem(cp.Maximize(cp.log_det(X) - _inner(_covariance(n), X) - 0.08 * _l1(X)))


def outliers(n: int) -> Any:
    """Robust PCA, with noise on every entry."""
    shape = (n // 2, n // 2)
    seen = rng.standard_normal((n // 2, 2)) @ rng.standard_normal((2, n // 2))
    seen += 0.1 * rng.standard_normal(shape) + 10 * (rng.random(shape) < 0.05)
    low, sparse = cp.Variable(shape), cp.Variable(shape)
    fit = cp.norm(low + sparse - seen, "fro") <= 0.05 * n
    return cp.Problem(cp.Minimize(cp.normNuc(low) + _l1(sparse) / np.sqrt(n / 2)), [fit])


def correlation(n: int) -> Any:
    """The nearest correlation matrix in a weighted norm, with bounds."""
    X, (G, W) = cp.Variable((n, n), PSD=True), rng.uniform(-0.5, 0.5, (2, n, n))
    distance = cp.sum_squares(cp.multiply(3 ** (W + W.T), X - G - G.T))
    return cp.Problem(cp.Minimize(distance), [cp.diag(X) == 1, cp.abs(X - np.eye(n)) <= 0.3])


def stable(n: int) -> Any:
    """Schrijver's bound on a graph's stable sets."""
    X, edges = cp.Variable((n, n), PSD=True), np.nonzero(np.triu(rng.random((n, n)) < 0.3, 1))
    return cp.Problem(cp.Maximize(cp.sum(X)), [cp.trace(X) == 1, X[edges] == 0, X >= 0])


def means(n: int) -> Any:
    """Peng and Wei's relaxation of k-means, for three clouds that overlap."""
    points = rng.standard_normal((n, 3)) + 2 * np.eye(3)[np.arange(n) % 3]
    X, squares = cp.Variable((n, n), PSD=True), np.sum((points[:, None] - points) ** 2, axis=2)
    rows = [cp.trace(X) == 3, X @ np.ones(n) == 1, X >= 0]
    return cp.Problem(cp.Minimize(_inner(squares / n, X)), rows)


_ALL = component, subspace, precision, outliers, correlation, stable, means
MODELS: dict[str, Callable[[int], Any]] = {model.__name__: model for model in _ALL}


def solve(name: str, order: int, limit: float, is_ours: bool) -> tuple[float, str, float]:
    """The seconds, the status and the objective."""
    from conewton.cvxpy import Conewton

    problem = MODELS[name](order)
    solver = Conewton(threads=1, time_limit=limit) if is_ours else cp.SCS
    options = {} if is_ours else {"eps_abs": 1e-6, "eps_rel": 1e-6, "time_limit_secs": limit}
    data, chain, inverse = problem.get_problem_data(solver, solver_opts={})
    with peer("threadpoolctl").threadpool_limits(1):
        began = time.process_time()
        answer = chain.solve_via_data(problem, data, solver_opts=options)
        seconds = time.process_time() - began
    found = chain.invert(answer, inverse)
    return seconds, found.status, np.nan if found.opt_val is None else found.opt_val


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__,
        epilog="\n".join(f"{name:12} {model.__doc__}" for name, model in MODELS.items()),
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("order", type=int, help="of the matrix")
    parser.add_argument("--only", nargs="+", choices=MODELS, metavar="MODEL")
    parser.add_argument("--seconds", type=float, default=600, help="for each solve (default: 600)")
    options, ratios = parser.parse_args(), []
    peer("scs")
    for name in options.only or MODELS:
        job = partial(solve, name, options.order, options.seconds)
        ours, scs = (
            in_child(partial(job, side), 2 * options.seconds + 60) for side in (True, False)
        )
        ratios.append(ours[0] / scs[0])
        sides = ("{:8.2f} s {:18} {:<14.8g}".format(*side) for side in (ours, scs))
        print(f"{name:12}", " SCS".join(sides), f"ratio {ratios[-1]:.2f}", flush=True)
    print(f"geometric mean {geometric_mean(ratios):.2f}")


if __name__ == "__main__":
    main()
