"""The residual of a second-order cone program in two variables, and each method's way over it."""

import argparse
import math
import sys
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from .._solving.problem import Problem
from .._solving.result import Iteration
from .._statement.arrays import Array
from .._statement.cones import SecondOrder, Zero
from .._statement.terms import Affine, Linear
from . import _report
from ._circular import MAX_BACKTRACKS, MAX_ITER, TOL, Instance

HELP = "the paper's figure of a strongly stationary point"

# Minimize C'x subject to A x = B and |x[1]| <= x[0]. The paper does not give its own data.
A, B, C = np.array([[1.0, 0.4]]), np.array([1.0]), np.array([1.0, -0.5])
CONE = SecondOrder(2)
INSIDE, OUTSIDE = np.array([2.3, 0.2]), np.array([-1.0, 2.0])
LEFT, RIGHT, BOTTOM, TOP = -1.6, 2.9, -1.0, 3.5
SIZE = 11.0, 6.0
DEFAULT_PLOT = Path("landscape.png")


class Point(NamedTuple):
    """One iterate. (u1, u2) is the unknown whose projection is x."""

    way: str
    status: str
    step: int
    u1: float
    u2: float
    multiplier: float
    residual: float


def _equations(u: Array, multiplier: float) -> tuple[Array, float]:
    """The optimality and the feasibility part of H."""
    x = CONE.project(u)
    return C - multiplier * A[0] - x + u, float(A[0] @ x - B[0])


def _residual(u: Array, multiplier: float) -> float:
    optimality, feasibility = _equations(u, multiplier)
    return math.hypot(*optimality, feasibility)


def _way(name: str, status: str, unknowns: list[tuple[Array, Array]]) -> list[Point]:
    return [
        Point(name, str(status), step, float(u[0]), float(u[1]), float(y[0]), _residual(u, y[0]))
        for step, (u, y) in enumerate(unknowns)
    ]


def ways() -> list[list[Point]]:
    """The iterates of each method, and of `newton` from three starts."""
    from ._smoothing import smoothing_newton

    problem = Problem(Linear(C), constraints=[Affine(A, -B, Zero(1))], cone=CONE)
    found = []
    for name, x0 in ("inside the cone", INSIDE), ("the apex", np.zeros(2)), ("outside", OUTSIDE):
        steps: list[Iteration] = []
        result = problem.solve(x0=x0, method="newton", callback=steps.append)
        found.append(
            _way(f"newton from {name}", result.status, [step.raw for step in steps if step.raw])
        )

    # These two keep x and its slack s apart, and u is x - s. Stopping each after every number of
    # steps shows the multipliers too.
    results = [problem.solve(max_iter=limit) for limit in range(problem.solve().nit + 1)]
    pairs = [(result.x, result.multipliers[0]) for result in results]
    found.append(_way("auto from its own start", results[-1].status, _unknowns(pairs)))

    pairs, judge = [], Instance(A, B, C, math.pi / 4, {}).residual
    for limit in range(MAX_ITER + 1):
        limits: dict[str, Any] = {"tol": TOL, "max_iter": limit, "max_backtracks": MAX_BACKTRACKS}
        x, y, _, status = smoothing_newton(
            A, B, C, math.pi / 4, (INSIDE, np.zeros(1)), judge=judge, **limits
        )
        pairs.append((x, y))
        if status != "iteration_limit":
            break
    return [*found, _way("smoothing (a reconstruction) from inside", status, _unknowns(pairs))]


def _unknowns(pairs: list[tuple[Array, Array]]) -> list[tuple[Array, Array]]:
    return [(x - (C - y @ A), y) for x, y in pairs]


def add_arguments(parser: argparse.ArgumentParser) -> None:
    _report.add_outputs(parser, full="draw on a finer grid", row="iterate")
    parser.epilog = f"Without --plot, the figure goes to {DEFAULT_PLOT} if matplotlib is installed."


def run(arguments: argparse.Namespace) -> int:
    path = arguments.plot or DEFAULT_PLOT
    try:
        figure = _report.new_figure(path, SIZE)
    except ImportError as error:
        if arguments.plot:
            raise
        figure = None
        print(f"conewton: no figure: {error}", file=sys.stderr)
    found = ways()
    points = [point for way in found for point in way]
    _report.collect(points, len(points), Point._fields, arguments.csv)
    _report.print_table(
        "Minimize x1 - 0.5 x2 subject to x1 + 0.4 x2 = 1 and |x2| <= x1, where x = P(u)",
        ["method", "status", "steps", "u", "multiplier", "norm(H)"],
        (
            [*end[:3], f"({end.u1:.4f}, {end.u2:.4f})", f"{end.multiplier:.4f}", f"{end[-1]:.1e}"]
            for *_, end in found
        ),
    )
    if figure is not None:
        _draw(figure, found, 400 if arguments.full else 130)
        _report.save_figure(figure, path)
    return 0


def _draw(figure: Any, found: list[list[Point]], resolution: int) -> None:
    across, up = np.linspace(LEFT, RIGHT, resolution), np.linspace(BOTTOM, TOP, resolution)
    grid = np.stack(np.meshgrid(across, up), axis=-1)
    gap = np.apply_along_axis(lambda u: _equations(u, 0.0)[1], -1, grid)
    left, right = figure.subplots(1, 2, sharey=True)
    stuck = [way for way in found if way[0].status == "stationary"]
    solved = [way for way in found if way not in stuck]
    panels = (
        (left, stuck, "A multiplier that is not optimal", "strongly stationary point", "o"),
        (right, solved, "The optimal multiplier", "solution", "*"),
    )
    colours = iter(("tab:red", "tab:purple", "tab:orange", "tab:blue", "tab:green"))
    for axes, shown, title, goal, marker in panels:
        end = shown[0][-1]
        heights = np.apply_along_axis(_residual, -1, grid, end.multiplier)
        levels = np.arange(0, 2.41, 0.15)
        shades = axes.contourf(across, up, heights, levels, cmap="gray", vmin=-0.8, extend="max")
        axes.contour(across, up, gap, [0], colors="black", linewidths=1.5)
        if axes is left:
            axes.plot([], [], "k-", label="feasible: A P(u) = b")
        edge = "boundary of the cone" if axes is left else None
        axes.plot([TOP, 0, -BOTTOM], [TOP, 0, BOTTOM], "--", color="0.2", linewidth=1, label=edge)
        for way in shown:
            u1, u2, colour = [p.u1 for p in way], [p.u2 for p in way], next(colours)
            axes.plot(u1, u2, ".-", color=colour, label=way[0].way)
            axes.plot(u1[0], u2[0], "s", color=colour)
        style = {
            "color": "black",
            "markeredgecolor": "white",
            "markersize": 9 + 6 * (axes is right),
        }
        axes.plot(
            *zip(*((w[-1].u1, w[-1].u2) for w in shown), strict=True), marker, label=goal, **style
        )
        axes.set(xlim=(LEFT, RIGHT), ylim=(BOTTOM, TOP), xlabel="$u_1$", aspect="equal")
        axes.set_title(f"{title}: $\\lambda$ = {end.multiplier:.3f}")
    figure.get_layout_engine().set(rect=(0, 0.13, 1, 0.87))
    figure.legend(loc="lower center", ncols=3, frameon=False)
    left.set_ylabel("$u_2$")
    figure.colorbar(shades, ax=[left, right], label="$\\|H(u, \\lambda)\\|$", shrink=0.8)
