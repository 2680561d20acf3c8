"""A large banded QP beside PIQP: min |x - y|^2 with -c <= diff(x) <= c, for a noisy random walk y.

Each solver has one thread, a tolerance of 1e-8 and a process of its own. Times include the set-up,
and memory is what the solve adds to the process.
"""

import argparse
from collections.abc import Callable
from functools import partial

import numpy as np
import scipy.sparse as sp
from _common import Array, in_child, megabytes, peer, size, timed

import conewton as cn

SLOPE, TOL = 0.5, 1e-8
Solve = Callable[[], tuple[bool, int, Array]]


def conewton(P: sp.csc_matrix, y: Array, D: sp.csc_matrix) -> Solve:
    A = sp.vstack([D, -D], format="csr")

    def solve() -> tuple[bool, int, Array]:
        rows = cn.Affine(A, SLOPE, cn.Nonnegative(A.shape[0]))
        result = cn.minimize(cn.Quadratic(P, -2 * y), constraints=rows, tol=TOL, threads=1)
        return result.success, result.nit, result.x

    return solve


def piqp(P: sp.csc_matrix, y: Array, D: sp.csc_matrix) -> Solve:
    module, side = peer("piqp"), np.full(D.shape[0], SLOPE)

    def solve() -> tuple[bool, int, Array]:
        solver = module.SparseSolver()
        solver.settings.eps_abs = solver.settings.eps_rel = TOL
        solver.setup(P, -2 * y, None, None, D, -side, side)
        return solver.solve() == module.PIQP_SOLVED, solver.result.info.iter, solver.result.x

    return solve


def measure(prepare: Callable[..., Solve], n: int) -> str:
    rng = np.random.default_rng(0)
    y = 0.1 * np.cumsum(rng.standard_normal(n)) + rng.standard_normal(n)
    D = sp.diags([-1.0, 1.0], [0, 1], (n - 1, n), format="csc")
    solve, before = prepare(2 * sp.identity(n, format="csc"), y, D), megabytes()
    seconds, (is_solved, steps, x) = timed(solve)
    excess, added = max(size(D @ x) - SLOPE, 0), megabytes(peak=True) - before
    return (
        f"{prepare.__name__:9} {is_solved!s:6} {steps:5} {seconds:8.2f} {added:6.0f} "
        f"{np.sum((x - y) ** 2):15.6f} {excess:10.1e}"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("variables", type=int, nargs="?", default=1_000_000)
    parser.add_argument("--repeats", type=int, default=3)
    options = parser.parse_args()
    print("solver    solved steps  seconds     MB          misfit  violation")
    for prepare in [conewton, piqp] * options.repeats:
        print(in_child(partial(measure, prepare, options.variables), 3600), flush=True)


if __name__ == "__main__":
    main()
