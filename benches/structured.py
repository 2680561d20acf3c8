"""Two families with a fast path, against SCS and against the dense algebra that they need.

circular     min c'x with Ax = b and x in a circular cone of angle pi/6, for Gaussian A of size
             N/2 by N. The floor is forming AA' and its Cholesky factor.
correlation  the nearest correlation matrix of order N. The floor is six eigendecompositions.

Times include set-up and use every core. conewton is asked for 1e-10 and SCS for 1e-9.
"""

import argparse
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp
from _common import Array, megabytes, peer, timed
from _conic import Program
from _solvers import SOLVERS, Request
from scipy.linalg import blas, lapack

import conewton as cn

TOL, SCS_REQUEST = 1e-10, Request(tol=1e-9, seconds=600, threads=0)
REPEATS, REST_SECONDS = 3, 0.3


@dataclass
class Instance:
    """min x'Px/2 + c'x with Ex + b = 0 and x in the cone."""

    objective: cn.Quadratic
    equalities: cn.Affine
    cone: cn.Circular | cn.PSD
    # The one dense input, which memory is compared with.
    matrix: Array
    floor: Callable[[], object]
    floor_count: int

    def solve(self) -> cn.Result:
        # The data are wrapped again, so that checking them is timed too.
        objective, rows = self.objective, self.equalities
        return cn.minimize(
            cn.Quadratic(objective.P, objective.c),
            constraints=[cn.Affine(rows.A, rows.b, rows.cone)],
            cone=self.cone,
            tol=TOL,
        )

    def stretch(self) -> Array:
        """The diagonal that maps the cone onto one that every solver knows."""
        diagonal = np.ones(self.cone.dim)
        if isinstance(self.cone, cn.Circular):
            diagonal[0] = np.tan(self.cone.angle)
        return diagonal

    def program(self) -> Program:
        n, P, rows = self.cone.dim, self.objective.P, self.equalities
        A = sp.vstack([sp.csr_matrix(rows.A), sp.diags(self.stretch())], format="csr")
        P, b = sp.csc_matrix((n, n) if P is None else P), np.r_[rows.b, np.zeros(n)]
        if isinstance(self.cone, cn.PSD):
            return Program(P, self.objective.c, A, b, len(rows.b), psd=[self.cone.order])
        return Program(P, self.objective.c, A, b, len(rows.b), second_order=[n])


def circular(n: int, seed: int) -> Instance:
    rng, cone = np.random.default_rng(seed), cn.Circular(n, np.pi / 6)
    A = rng.standard_normal((n // 2, n))
    # A point inside the cone and a cost inside its dual, so that there is a solution.
    point, cost = rng.random((2, n))
    point[0] += np.linalg.norm(point[1:]) / np.tan(cone.angle)
    cost[0] += np.linalg.norm(cost[1:]) * np.tan(cone.angle)

    def floor() -> object:
        return lapack.dpotrf(blas.dsyrk(1.0, A.T, trans=True), clean=False, overwrite_a=True)

    rows = cn.Affine(A, -(A @ point), cn.Zero(len(A)))
    return Instance(cn.Linear(cost), rows, cone, A, floor, 1)


def correlation(n: int, seed: int) -> Instance:
    half, cone = np.random.default_rng(seed).uniform(-0.5, 0.5, (n, n)), cn.PSD(n)
    G = half + half.T
    np.fill_diagonal(G, 1)
    identity = sp.eye(cone.dim, format="csr")
    rows = cn.Affine(identity[np.cumsum(np.arange(1, n + 1)) - 1], -np.ones(n), cn.Zero(n))
    return Instance(
        cn.Quadratic(identity, -cn.svec(G)), rows, cone, G, lambda: np.linalg.eigh(G), 6
    )


FAMILIES = {"circular": circular, "correlation": correlation}


def compare(instance: Instance, with_scs: bool) -> None:
    ours, result = timed(instance.solve, REPEATS, REST_SECONDS)
    floor = instance.floor_count * timed(instance.floor, REPEATS, REST_SECONDS)[0]
    program = instance.program()
    assert result.cone_multiplier is not None
    y = np.r_[result.multipliers[0], result.cone_multiplier / instance.stretch()]
    summary = f"{result.status}, {result.nit} steps, error {program.kkt_error(result.x, y):.1e}"
    print(f"conewton {ours:9.4f} s  {summary}")
    print(f"floor    {floor:9.4f} s  conewton takes {ours / floor:.2f} times this", flush=True)
    if with_scs:
        seconds, (status, x, y, steps) = timed(
            SOLVERS["scs"].prepare(program, SCS_REQUEST), rest=REST_SECONDS
        )
        summary = f"{status}, {steps} steps, error {program.kkt_error(x, y):.1e}"
        print(f"scs      {seconds:9.4f} s  {seconds / ours:.1f} times conewton; {summary}")


def weigh(instance: Instance) -> None:
    """The peak of the whole process, which does nothing else: interpreter, data and one solve."""
    status, peak, data = instance.solve().status, megabytes(peak=True), instance.matrix.nbytes / 1e6
    print(f"{status}; peak {peak:.0f} MB, {peak / data:.2f} times the {data:.1f} MB matrix")


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("family", choices=FAMILIES)
    parser.add_argument("n", type=int, metavar="N")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--no-peer", action="store_true", help="leave out SCS")
    parser.add_argument("--memory", action="store_true", help="measure peak memory, not time")
    options = parser.parse_args()
    if options.n < 2:
        parser.error("N must be at least 2")
    if not (options.no_peer or options.memory):
        peer("scs")
    instance = FAMILIES[options.family](options.n, options.seed)
    if options.memory:
        weigh(instance)
    else:
        compare(instance, not options.no_peer)


if __name__ == "__main__":
    main()
