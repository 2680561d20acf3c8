"""Solve every .nl file in a folder by conewton and by Ipopt, with the very same Python callbacks.

The callbacks give exact sparse derivatives, from conewton's reader. Both solvers have one thread
and their default tolerance, and each solve has a process of its own. The columns are those
of library.py.
"""

import argparse
import gzip
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
from _common import Array, peer, size, timed
from _outcomes import Outcome, Table, isolated
from scipy.optimize import NonlinearConstraint

import conewton as cn
from conewton._derivatives.compiled import Compiled, Objective, with_infinities

# A status, x, the rows' multipliers (positive at a lower side), and steps.
Answer = tuple[str, Array, Array, int]


class Program:
    """min f(x) with g(x) within `sides` and x within `bounds`."""

    def __init__(self, path: Path) -> None:
        data = path.read_bytes()
        found = cn._core.read_nl(gzip.decompress(data) if path.suffix == ".gz" else data)
        if found["maximize"] or not len(found["sides"]):
            raise ValueError("it maximizes, or has no rows")
        self.bounds, self.sides = (
            with_infinities(found[key].reshape(-1, 2).T) for key in ("bounds", "sides")
        )
        self.x0, self.n, self.m = found["start"], self.bounds.shape[1], self.sides.shape[1]
        self.f = Objective(Compiled(lambda: found["objective"], 1, self.n))
        self.g = Compiled(lambda: found["rows"], self.m, self.n)
        # The first derivatives plan the later ones, which is no solver's work.
        x, y = self.x0.clip(*self.bounds), np.zeros(self.m)
        self.patterns = [
            part.tocoo() for part in (self.g.jacobian(x), self.f.hessian(x), self.g.hessian(x, y))
        ]

    def error(self, x: Array, y: Array) -> float:
        """Relative. What stationarity leaves over is the multiplier of a bound that is near."""
        values, jacobian, gradient = self.g.value(x), self.g.jacobian(x), self.f.gradient(x)
        y = y * np.isfinite(np.where(y > 0, *self.sides))
        pull, cost, held = jacobian.T @ y, 1 + abs(self.f(x)), values.clip(*self.sides)
        distance = np.abs(x - np.where(gradient > pull, *self.bounds))
        weight = np.minimum(distance / cost, 1 / (1 + max(size(gradient), size(pull))))
        return max(
            size(weight * (gradient - pull)),
            size((values - held) / (1 + np.abs(held) + abs(jacobian) @ np.abs(x))),
            size((x.clip(*self.bounds) - x) / (1 + np.abs(x))),
            size(y[y != 0] * (held - np.where(y > 0, *self.sides))[y != 0]) / cost,
        )


def by_conewton(p: Program, seconds: float) -> Callable[[], Answer]:
    def call() -> Answer:
        result = cn.minimize(
            lambda x: p.f(x),  # A plain function, which the core cannot evaluate by itself.
            p.x0,
            jac=p.f.gradient,
            hess=p.f.hessian,
            constraints=NonlinearConstraint(p.g.value, *p.sides, p.g.jacobian, p.g.hessian),
            bounds=p.bounds.T,
            time_limit=seconds,
            threads=1,
        )
        return str(result.status), result.x, result.multipliers[0], result.nit

    return call


def by_ipopt(p: Program, seconds: float) -> Callable[[], Answer]:
    """Every pattern is fixed, so Ipopt gets its values by one gather. It sums repeated entries."""
    y, (rows, *parts) = np.zeros(p.m), p.patterns
    i, j = np.concatenate([(part.row, part.col) for part in parts], axis=1)
    lower = np.flatnonzero(i >= j)

    def hessian(x: Array, weights: Array, factor: float) -> Array:
        own, of_rows = p.f.hessian(x).data, p.g.hessian(x, weights).data
        return np.concatenate([factor * own, of_rows])[lower]

    def writing(function: Callable[..., Array]) -> Callable[..., None]:
        return lambda *given: np.copyto(given[-1], function(*given[:-1]))

    functions = p.f.gradient, p.g.value, lambda x: p.g.jacobian(x).data, hessian
    patterns = (rows.row, rows.col), (i[lower], j[lower])

    def call() -> Answer:
        shape = p.n, *map(np.copy, p.bounds), p.m, *map(np.copy, p.sides), *patterns
        solver = peer("ipyopt").Problem(*shape, p.f, *map(writing, functions))
        solver.set(max_cpu_time=seconds, print_level=0, sb="yes")
        x, _, code = solver.solve(p.x0.copy(), mult_g=y)
        return "optimal" if code == 0 else f"code {code}", x, -y, solver.stats["n_iter"]

    return call


SOLVERS = {"conewton": by_conewton, "ipopt": by_ipopt}


def attempt(solver: str, program: Program, limit: float) -> Outcome:
    call = SOLVERS[solver](program, limit)
    with peer("threadpoolctl").threadpool_limits(1):
        seconds, (status, x, y, steps) = timed(call)
    return Outcome(status, program.error(x, y), steps, seconds)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--only", nargs="+", metavar="NAME", help="file names, without suffixes")
    parser.add_argument("--seconds", type=float, default=60.0, help="for each solve (default: 60)")
    parser.add_argument("--csv", type=Path, help="add each outcome to it, for plot.py")
    options = parser.parse_args()
    peer("ipyopt")
    table = Table(options.folder.name, options.seconds)
    for path in sorted(options.folder.glob("*.nl*")):
        if (name := path.name.partition(".")[0]) not in (options.only or [name]):
            continue
        try:
            program = Program(path)
        except ValueError as error:
            print(f"{name:22} skipped: {error}", flush=True)
            continue
        for solver in SOLVERS:
            job = partial(attempt, solver, program, options.seconds)
            table.add(name, solver, isolated(job, options.seconds))
    if not table.outcomes:
        parser.error(f"found no .nl file to solve in {options.folder}")
    table.summarize(options.csv)


if __name__ == "__main__":
    main()
