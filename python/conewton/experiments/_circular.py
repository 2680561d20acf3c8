"""Minimize c'x subject to A x = b and x in a circular cone, with A of size n/2 by n."""

import argparse
import itertools
import math
import time
from collections.abc import Iterator, Sequence
from statistics import fmean
from typing import Any, NamedTuple

import numpy as np

from .._solving.problem import minimize
from .._statement.arrays import Array
from .._statement.cones import Circular, Zero
from .._statement.terms import Affine, Linear
from . import _report

HELP = "the paper's circular cone programs"

ANGLES = {"pi/12": 1, "pi/6": 2, "pi/4": 3, "pi/3": 4, "5pi/12": 5}
STARTS = ("SP0", "SP1", "SP2", "SP3")
METHODS = ("auto", "newton", "smoothing")
COSTS = ("dual", "cone")
PAPER_SIZES = (1000, 5000, 7500)
# The paper's tol, maxiter, maxiter_ls and c.
TOL, MAX_ITER, MAX_BACKTRACKS, ARMIJO = 1e-8, 100, 20, 0.1
# `auto` tests a relative error, and norm(H) is absolute.
AUTO_TOL = 1e-12
# The paper's mean seconds from SP0, at its first four angles.
PAPER_SECONDS = {
    (1000, "newton"): (1.05, 1.05, 0.93, 1.13),
    (1000, "smoothing"): (171, 104, 48.6, 1.72),
    (5000, "newton"): (58, 48, 43, 58),
    (7500, "newton"): (186, 162, 138, 174),
}
NOTES = f"""
solved: norm(H) < {TOL:g} for the paper's equations H, recomputed at the point returned.
seconds: the mean, set-up included. paper: its mean seconds, on another machine and in MATLAB.
auto is given each start, but picks its own on convex data.
smoothing is our reconstruction of the method of Tang and Zhou; paper is their own method."""


class Instance(NamedTuple):
    A: Array
    b: Array
    c: Array
    angle: float
    starts: dict[str, tuple[Array, Array]]

    def residual(self, x: Array, y: Array, u: Array | None = None) -> float:
        """norm(H) at the unknowns (u, y). By default u is x less the slack c - A'y."""
        slack = self.c - _product("ij,i", self.A, y)
        u = x - slack if u is None else u
        inside = Circular(len(x), self.angle).project(u)
        return math.hypot(*(slack - inside + u), *(_product("ij,j", self.A, inside) - self.b))


class Run(NamedTuple):
    size: int
    cost: str
    angle: str
    start: str
    method: str
    instance: int
    status: str
    steps: int
    residual: float
    seconds: float


def _product(indices: str, matrix: Array, v: Array) -> Array:
    # Not BLAS, whose threads would still be spinning while the next solve is timed.
    return np.asarray(np.einsum(indices, matrix, v))


def draw_matrix(size: int, seed: Sequence[int]) -> Array:
    return np.random.default_rng([*seed, 0]).standard_normal((size // 2, size))


def draw_instance(A: Array, angle: float, seed: Sequence[int], cost: str = "dual") -> Instance:
    """b is A times a point inside the cone, and c lies inside the dual cone or the cone itself."""
    rng = np.random.default_rng([*seed, 1])
    m, n = A.shape

    def inside(aperture: float) -> Array:
        point: Array = rng.random(size=(n,))
        point[0] += math.hypot(*point[1:]) / math.tan(aperture)
        return point

    b = _product("ij,j", A, inside(angle))
    c = inside(math.pi / 2 - angle if cost == "dual" else angle)
    starts: dict[str, tuple[Array, Array]] = {
        "SP0": (np.zeros(n), np.zeros(m)),
        "SP1": (inside(angle), np.zeros(m)),
        "SP2": (np.eye(1, n)[0], np.ones(m)),
        "SP3": (rng.random(size=(n,)), rng.random(size=(m,))),
    }
    return Instance(A, b, c, angle, starts)


def solve(instance: Instance, start: str, method: str) -> tuple[str, int, float, float]:
    """The status, the steps, norm(H) and the seconds."""
    from ._smoothing import smoothing_newton  # loads SciPy's BLAS, which other commands do without

    A, b, c, angle, starts = instance
    (x, y), u = starts[start], None
    limits: dict[str, Any] = {"tol": TOL, "max_iter": MAX_ITER, "max_backtracks": MAX_BACKTRACKS}
    began = time.perf_counter()
    if method == "smoothing":
        x, y, steps, status = smoothing_newton(
            A, b, c, angle, (x, y), judge=instance.residual, **limits
        )
    else:
        newton = {**limits, "armijo": ARMIJO, "multiplier0": y}
        result = minimize(
            Linear(c),
            x,
            constraints=[Affine(A, -b, Zero(len(b)))],
            cone=Circular(len(c), angle),
            method=method,
            **(newton if method == "newton" else {"tol": AUTO_TOL}),
        )
        x, y, steps, status = result.x, result.multipliers[0], result.nit, str(result.status)
        u = result.raw[0] if result.raw else None
    seconds = time.perf_counter() - began
    return status, steps, instance.residual(x, y, u), seconds


def _runs(size: int, index: int, arguments: argparse.Namespace) -> Iterator[Run]:
    """Every solve that shares one matrix, which is freed before the next is drawn."""
    seed = (arguments.seed, index)
    A = draw_matrix(size, seed)
    for method in arguments.methods:
        for cost, angle in itertools.product(_costs(size, arguments), arguments.angles):
            instance = draw_instance(A, ANGLES[angle] * math.pi / 12, seed, cost)
            for start in arguments.starts:
                yield Run(size, cost, angle, start, method, index, *solve(instance, start, method))
        if method == "smoothing":
            time.sleep(0.1)  # until the threads of its BLAS rest


def _costs(size: int, arguments: argparse.Namespace) -> Sequence[str]:
    return arguments.costs or (COSTS if arguments.full and size <= PAPER_SIZES[0] else COSTS[:1])


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--size", type=_report.whole(3), nargs="+", metavar="N", help="variables (default: 1000)")
    add(
        "--instances",
        type=_report.whole(1),
        metavar="COUNT",
        help="for each angle (default: 3, or 1 beyond size 2000)",
    )
    add("--angles", nargs="+", choices=list(ANGLES), default=list(ANGLES), help="(default: all)")
    add("--starts", nargs="+", choices=STARTS, help="(default: SP0)")
    add("--methods", nargs="+", choices=METHODS, default=METHODS, help="(default: all)")
    add(
        "--costs",
        nargs="+",
        choices=COSTS,
        help="draw c from the dual cone (the default), or from the cone itself",
    )
    add("--each", action="store_true", help="also list each instance, as the paper's tables do")
    _report.add_seed(parser)
    _report.add_outputs(
        parser,
        full="default to the paper's sizes, ten instances, all starts, and both costs at size 1000",
        row="solve",
    )


def run(arguments: argparse.Namespace) -> int:
    figure = _report.new_figure(arguments.plot, (11, 4))
    sizes = arguments.size or (PAPER_SIZES if arguments.full else PAPER_SIZES[:1])
    arguments.starts = arguments.starts or (STARTS if arguments.full else STARTS[:1])
    batches = [
        (size, index)
        for size in sizes
        for index in range(
            arguments.instances or (10 if arguments.full else 1 + 2 * (size <= 2000))
        )
    ]
    for_each_cost = len(arguments.methods) * len(arguments.angles) * len(arguments.starts)
    total = for_each_cost * sum(len(_costs(size, arguments)) for size, _ in batches)
    rows = (row for size, index in batches for row in _runs(size, index, arguments))
    runs = _report.collect(rows, total, Run._fields, arguments.csv)

    for (size, cost), group in _report.grouped(runs, "size", "cost"):
        title = f"n = {size}, m = {size // 2}, c from the {'dual ' * (cost == 'dual')}cone"
        _summarize(title, group)
        if arguments.each or (arguments.full and (size, cost) == (PAPER_SIZES[0], "dual")):
            _list_instances(title, [row for row in group if row.start == arguments.starts[0]])
    print(NOTES)
    if figure is not None:
        _draw(figure, next(_report.grouped(runs, "size", "cost", "start"))[1])
        _report.save_figure(figure, arguments.plot)
    return 0


def _published(run: Run) -> float | None:
    if (run.start, run.cost) != ("SP0", "dual"):
        return None
    seconds = PAPER_SECONDS.get((run.size, run.method), ())
    return dict(zip(ANGLES, seconds, strict=False)).get(run.angle)


def _summarize(title: str, runs: list[Run]) -> None:
    lines = []
    for key, group in _report.grouped(runs, "start", "angle", "method"):
        steps = sorted(run.steps for run in group)
        unsolved = [run.status for run in group if not run.residual < TOL]
        lines.append(
            [
                *key,
                f"{len(group) - len(unsolved)}/{len(group)}",
                steps[0] if steps[0] == steps[-1] else f"{steps[0]}-{steps[-1]}",
                f"{np.max([run.residual for run in group]):.1e}",
                f"{fmean(run.seconds for run in group):.3f}",
                _published(group[0]) or "",
                _report.tally(unsolved),
            ]
        )
    header = "start", "angle", "method", "solved", "steps", "worst norm(H)", "seconds", "paper"
    _report.print_table(title, [*header, "the rest"], lines)


def _list_instances(title: str, runs: list[Run]) -> None:
    angles = [angle for (angle,), _ in _report.grouped(runs, "angle")]
    methods = " | ".join(method for (method,), _ in _report.grouped(runs, "method"))
    for field, form in ("residual", "{:.1e}"), ("seconds", "{:.3f}"):
        lines = [
            [index]
            + [
                " | ".join(form.format(getattr(run, field)) for run in cell)
                for _, cell in _report.grouped(line, "angle")
            ]
            for (index,), line in _report.grouped(runs, "instance")
        ]
        _report.print_table(
            f"{title}, {runs[0].start}: {field} of {methods}", ["instance", *angles], lines
        )


def _draw(figure: Any, runs: list[Run]) -> None:
    figure.suptitle(f"Circular cone programs, n = {runs[0].size}, from {runs[0].start}")
    by_steps, by_time = figure.subplots(1, 2)
    for (method,), of_method in _report.grouped(runs, "method"):
        cells = [cell for _, cell in _report.grouped(of_method, "angle")]
        angles, colour = [cell[0].angle for cell in cells], f"C{METHODS.index(method)}"
        label = "smoothing (a reconstruction)" if method == "smoothing" else method
        for axes, field in (by_steps, "steps"), (by_time, "seconds"):
            means = [fmean(getattr(run, field) for run in cell) for cell in cells]
            axes.plot(angles, means, "o-", color=colour, label=label)
        published = [_published(cell[0]) or math.nan for cell in cells]
        if not np.isnan(published).all():
            label = f"{method} in the paper (another machine)"
            by_time.plot(angles, published, "x:", color=colour, label=label)
    by_steps.set(xlabel="angle", ylabel="mean steps", ylim=0)
    by_time.set(xlabel="angle", ylabel="mean seconds", yscale="log")
    by_time.legend(loc="center left", bbox_to_anchor=(1, 0.5), frameon=False)
