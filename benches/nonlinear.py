"""Small nonlinear problems: conewton against Ipopt, with the very same callbacks.

classics  twelve problems in plain NumPy
hock      the Hock-Schittkowski problems of the sif2jax package, compiled by JAX before any solve

Both get exact dense derivatives, the standard start and their default tolerance of 1e-8. Times
include set-up. Solved means a KKT error of at most 1e-6, and a false claim is a success above 1e-5.
Steps and times are compared on the problems that both solve.
"""

import argparse
import re
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from _classics import CLASSICS, Smooth
from _common import Array, geometric_mean, peer, size, timed

import conewton as cn

SOLVED, FALSE_CLAIM = 1e-6, 1e-5
# Success, x, the rows' multipliers, and steps.
Answer = tuple[bool, Array, Array, int]


class Run(NamedTuple):
    success: bool
    error: float
    value: float
    steps: int
    seconds: float


def by_conewton(p: Smooth, rows: int) -> Answer:
    cone = cn.Product(cn.Zero(p.equalities), cn.Nonnegative(rows - p.equalities))
    result = cn.minimize(
        p.f,
        p.x0,
        jac=p.df,
        hess=p.d2f,
        constraints=[cn.Constraint(p.g, cone, p.dg, p.d2g)],
        bounds=np.column_stack([p.lower, p.upper]),
        time_limit=20,
    )
    return result.success, result.x, result.multipliers[0], result.nit


def by_ipopt(p: Smooth, rows: int) -> Answer:
    n, y = len(p.x0), np.zeros(rows)
    triangle, every_entry = np.tril_indices(n), np.nonzero(np.ones((rows, n)))

    def writing(function: Callable[[Array], Array]) -> Callable[[Array, Array], Array]:
        def write(x: Array, out: Array) -> Array:
            out[:] = function(x).ravel()
            return out

        return write

    def hessian(x: Array, multipliers: Array, factor: float, out: Array) -> Array:
        out[:] = (factor * p.d2f(x) + p.d2g(x, multipliers))[triangle]
        return out

    ceilings = np.repeat([0, np.inf], [p.equalities, rows - p.equalities])
    shape = n, p.lower, p.upper, rows, np.zeros(rows), ceilings, every_entry, triangle
    functions = lambda x: float(p.f(x)), writing(p.df), writing(p.g), writing(p.dg), hessian
    solver = peer("ipyopt").Problem(*shape, *functions)
    # By default Ipopt widens every bound a little, which the judge would hold against it.
    solver.set(bound_relax_factor=0.0, max_iter=1000, print_level=0, sb="yes")
    x, _, code = solver.solve(p.x0.copy(), mult_g=y)
    return code == 0, x, -y, solver.stats["n_iter"]


SOLVERS = {"conewton": by_conewton, "ipopt": by_ipopt}


def kkt_error(p: Smooth, x: Array, y: Array) -> float:
    """Relative. What stationarity leaves over is a bound's multiplier, if that bound is near."""
    values, jacobian, gradient, cost = p.g(x), p.dg(x), p.df(x), 1 + abs(float(p.f(x)))
    signed = np.arange(len(y)) >= p.equalities
    y = np.where(signed, y.clip(0), y)
    left = gradient - y @ jacobian
    distance = np.abs(x - np.where(left > 0, p.lower, p.upper))
    weight = np.minimum(distance / cost, 1 / (1 + max(size(gradient), size(y @ jacobian))))
    violation = np.where(signed, values.clip(None, 0), values)
    return max(
        size(weight * left),
        size(violation / (1 + np.abs(jacobian) @ np.abs(x))),
        size((x.clip(p.lower, p.upper) - x) / (1 + np.abs(x))),
        size(y[signed] * values[signed]) / cost,
    )


def hock(only: list[str] | None) -> Iterator[tuple[str, Smooth]]:
    peer("jax").config.update("jax_enable_x64", True)
    for source in peer("sif2jax").constrained_minimisation_problems:
        if re.fullmatch(r"HS\d+", source.name) and source.name in (only or [source.name]):
            yield source.name, from_jax(source)


def from_jax(source: Any) -> Smooth:
    jax, flatten = peer("jax"), peer("jax.flatten_util").ravel_pytree
    x0 = np.array(source.y0, float)

    def f(x: Array) -> Any:
        return source.objective(x, source.args)

    def g(x: Array) -> Any:
        return flatten(source.constraint(x))[0]

    def ready(function: Any, *example: Array) -> Callable[..., Array]:
        fast = jax.jit(function)
        fast(*example)
        return lambda *arguments: np.array(fast(*arguments))

    lower, upper = source.bounds or (-np.inf, np.inf)
    return Smooth(
        x0,
        equalities=flatten(source.constraint(source.y0)[0])[0].size,
        f=ready(f, x0),
        df=ready(jax.grad(f), x0),
        d2f=ready(jax.hessian(f), x0),
        g=ready(g, x0),
        dg=ready(jax.jacfwd(g), x0),
        d2g=ready(jax.hessian(lambda x, y: g(x) @ y), x0, np.zeros(g(x0).size)),
        lower=lower,
        upper=upper,
    )


def compare(name: str, given: Smooth, solvers: list[str], repeats: int) -> list[Run]:
    x0, lower, upper = np.array(np.broadcast_arrays(given.x0, given.lower, given.upper), float)
    p, runs = given._replace(x0=x0, lower=lower, upper=upper), []
    for solver in solvers:
        seconds, (success, x, y, steps) = timed(partial(SOLVERS[solver], p, len(p.g(x0))), repeats)
        runs.append(run := Run(success, kkt_error(p, x, y), float(p.f(x)), steps, seconds))
        figures = f"error {run.error:7.1e} {steps:4} steps {1e3 * seconds:8.3f} ms"
        print(f"{name:6} {solver:9} f {run.value:15.8g}  {figures}", flush=True)
    return runs


def summarize(solvers: list[str], table: list[list[Run]]) -> None:
    shared = [runs for runs in table if all(run.error <= SOLVED for run in runs)]
    print()
    for k, solver in enumerate(solvers):
        solved = sum(runs[k].error <= SOLVED for runs in table)
        false = sum(runs[k].success and runs[k].error > FALSE_CLAIM for runs in table)
        print(f"{solver:9} solved {solved} of {len(table)}, {false} false claims")
        if not shared:
            continue
        steps = sum(runs[k].steps for runs in shared)
        higher = sum(
            runs[k].value > min(run.value for run in runs) + 1e-5 * (1 + abs(runs[k].value))
            for runs in shared
        )
        ours, first = (geometric_mean(runs[j].seconds for runs in shared) for j in (k, 0))
        print(
            f"{'':9} on {len(shared)} shared: {steps} steps, {higher} at a higher KKT point, "
            f"geometric mean {1e3 * ours:.3f} ms, {ours / first:.1f} times {solvers[0]}"
        )


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("suite", nargs="?", choices=("classics", "hock"), default="classics")
    parser.add_argument("--only", nargs="+", metavar="NAME", help="such as HS71")
    parser.add_argument("--repeats", type=int, help="best of (default: 20, or 3 for hock)")
    parser.add_argument("--no-peer", action="store_true", help="leave out Ipopt")
    options = parser.parse_args()
    solvers = ["conewton"] if options.no_peer else list(SOLVERS)
    if not options.no_peer:
        peer("ipyopt")
    if options.suite == "hock":
        problems, repeats = hock(options.only), 3
    else:
        problems = (item for item in CLASSICS.items() if item[0] in (options.only or CLASSICS))
        repeats = 20
    summarize(solvers, [compare(*item, solvers, options.repeats or repeats) for item in problems])


if __name__ == "__main__":
    main()
