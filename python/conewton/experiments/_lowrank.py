"""Low-rank matrix completion with the constraints X = Y X, Y Y = Y and trace Y <= rank."""

import argparse
import itertools
import math
import time
from collections.abc import Callable, Iterator
from functools import partial
from statistics import median
from typing import Any, NamedTuple

import numpy as np

from .._applications.completion import PROJECTOR_ENTRIES, complete
from .._applications.rank_model import Projector
from .._solving.result import Iteration, Result
from .._statement.arrays import Array
from . import _lowrank_starts, _report

HELP = "the paper's low-rank matrix completion problems"

RANKS, SHARES = (1, 2, 3), (0.1, 0.2, 0.3)
METHODS = ("newton", "auto", "sdp+newton", "sdp+auto", "complete")
PAPER_SIZE = 10
# The paper's tolerance, for the residual and for the progress of a step.
TOL = 1e-8
# The data has no noise and is of about unit size, so the least misfit is zero.
ZERO_MISFIT, ZERO_MATRIX = 1e-10, 1e-6
WITHIN = (0.1, 1.0, 10.0, 60.0)
STEPS, ENDLESS = 100, 10**9
# By rank and share: the percentage that the paper solves at last, and within how many seconds.
PAPER = {
    (1, 0.1): (100, 20),
    (1, 0.2): (90, 745),
    (1, 0.3): (85, 400),
    (2, 0.1): (100, 20),
    (2, 0.2): (100, 10000),
    (2, 0.3): (95, 10000),
    (3, 0.1): (100, 6500),
    (3, 0.2): (95, 6500),
    (3, 0.3): (70, 6500),
}
NOTES = f"""
solved: a KKT point at {TOL:g} other than X = 0. zero misfit: solved, with a misfit below \
{ZERO_MISFIT:g}.
newton and auto keep the better of the paper's two starts, and are charged for those they try.
With --budget they keep the first that is solved.
sdp+ starts from the semidefinite relaxation, and complete is conewton.complete.
Seconds are one core's. The paper's are from another machine, and it reports no misfits."""


class Run(NamedTuple):
    size: int
    rank: int
    share: float
    instance: int
    method: str
    status: str
    steps: int
    error: float
    misfit: float
    seconds: float

    @property
    def is_solved(self) -> bool:
        return self.status == "optimal"

    @property
    def is_exact(self) -> bool:
        return self.is_solved and self.misfit < ZERO_MISFIT


class Limits(NamedTuple):
    """The steps from each start, and the seconds that a problem's starts share."""

    steps: int
    seconds: float = math.inf


def draw(size: int, rank: int, share: float, rng: np.random.Generator) -> Array:
    """A product of standard normal factors, with NaN at all but this share of its entries."""
    left, right = rng.standard_normal((2, size, rank))
    observed: Array = left @ right.T
    observed.flat[rng.permutation(size * size)[round(share * size * size) :]] = np.nan
    return observed


def _without_progress() -> Callable[[Iteration], bool]:
    """A callback for the paper's second stopping test."""
    previous: Array | float = math.inf

    def has_stopped(step: Iteration) -> bool:
        nonlocal previous
        before, previous = previous, np.concatenate(step.raw or ())
        return bool(np.linalg.norm(previous - before) < TOL <= step.residual)

    return has_stopped


def _attempts(
    observed: Array, rank: int, share: float, method: str, limits: Limits, rng: np.random.Generator
) -> Iterator[tuple[Array, Result]]:
    """X and the result from each of a method's starts."""
    if method == "complete":
        yield complete(observed, rank, tol=TOL, threads=1)
        return
    model = Projector((len(observed), len(observed)))
    problem = model.problem(observed, rank)
    if method.startswith("sdp+"):
        starts = [model.start(_lowrank_starts.relaxed(observed, rank, 100 / share)[0], rank)]
    else:
        starts = [
            model.start(_lowrank_starts.largest_row(observed), 1),
            model.start(_lowrank_starts.perturbed(observed, share, rng), rank),
        ]
    method = method.removeprefix("sdp+")
    began = time.perf_counter()
    for tried, x0 in enumerate(starts):
        left = max(limits.seconds - (time.perf_counter() - began), 0.0)
        result = problem.solve(
            x0=x0,
            method=method,
            tol=TOL,
            max_iter=limits.steps,
            time_limit=left / (len(starts) - tried),
            callback=_without_progress() if method == "newton" else None,
            threads=1,
        )
        yield model.split(result.x)[0], result


def solve(
    size: int, rank: int, share: float, index: int, method: str, limits: Limits, seed: int
) -> Run:
    rng = np.random.default_rng([seed, rank, round(100 * share), index])
    observed = draw(size, rank, share, rng)
    runs, steps, began = [], 0, time.thread_time()
    for X, result in _attempts(observed, rank, share, method, limits, rng):
        status = "trivial" if result.success and abs(X).max() < ZERO_MATRIX else str(result.status)
        misfit, steps = float(np.nansum((X - observed) ** 2)) / 2, steps + result.nit
        runs.append(Run(size, rank, share, index, method, status, 0, result.error, misfit, 0.0))
        if runs[-1].is_exact or (runs[-1].is_solved and limits.seconds < math.inf):
            break
    best = min(runs, key=lambda run: (not run.is_solved, run.misfit))
    return best._replace(steps=steps, seconds=time.thread_time() - began)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "--size",
        type=_report.whole(max(RANKS)),
        nargs="+",
        default=[PAPER_SIZE],
        metavar="N",
        help="the order of the matrix (default: 10)",
    )
    add(
        "--instances",
        type=_report.whole(1),
        metavar="COUNT",
        help="for each rank and share observed (default: one for each rank, at the share 0.2)",
    )
    add(
        "--ranks",
        type=_report.whole(1),
        nargs="+",
        default=RANKS,
        metavar="RANK",
        help="(default: 1 2 3)",
    )
    add("--methods", nargs="+", choices=METHODS, default=METHODS, help="(default: all)")
    add(
        "--max-iter",
        type=_report.whole(1),
        metavar="N",
        help="from each start; complete sets its own (default: 100, or no limit with --budget)",
    )
    add(
        "--budget",
        type=_report.whole(1),
        metavar="SECONDS",
        help="for each problem, shared by its starts; the first KKT point then ends it",
    )
    _report.add_seed(parser)
    _report.add_outputs(
        parser,
        full="default to the paper's 20 instances, 180 problems in all",
        row="problem and method",
    )


def run(arguments: argparse.Namespace) -> int:
    if max(arguments.ranks) > min(arguments.size):
        raise ValueError("no rank can be above the --size")
    if max(arguments.size) ** 2 > PROJECTOR_ENTRIES and set(arguments.methods) != {"complete"}:
        raise ValueError(f"a --size above {math.isqrt(PROJECTOR_ENTRIES)} needs --methods complete")
    figure = _report.new_figure(arguments.plot, (11, 4))
    instances = range(arguments.instances or (20 if arguments.full else 1))
    shares = SHARES if arguments.full or arguments.instances else SHARES[1:2]
    cases = list(
        itertools.product(arguments.size, arguments.ranks, shares, instances, arguments.methods)
    )
    steps = arguments.max_iter or (ENDLESS if arguments.budget else STEPS)
    limits = Limits(steps, arguments.budget or math.inf)
    rows = itertools.starmap(partial(solve, limits=limits, seed=arguments.seed), cases)
    runs = _report.collect(rows, len(cases), Run._fields, arguments.csv)

    header = ["solved", *(f"in {seconds:g} s" for seconds in WITHIN), "zero misfit"]
    header += ["median misfit", "median steps", "seconds"]
    for (size,), of_size in _report.grouped(runs, "size"):
        for (method,), of_method in _report.grouped(of_size, "method"):
            lines = [
                [*key, *_summary(cell), _published(cell[0])]
                for key, cell in _report.grouped(of_method, "rank", "share")
            ]
            _report.print_table(f"n = {size}: {method}", ["rank", "p", *header, "paper"], lines)
        lines = [
            [*key, *_summary(cell), _report.tally(run.status for run in cell if not run.is_solved)]
            for key, cell in _report.grouped(of_size, "method")
        ]
        published = " (the paper solves 169 of 180)" * (size == PAPER_SIZE)
        _report.print_table(
            f"n = {size}: in all{published}", ["method", *header, "the rest"], lines
        )
    print(NOTES)
    if figure is not None:
        _draw(figure, next(_report.grouped(runs, "size"))[1])
        _report.save_figure(figure, arguments.plot)
    return 0


def _published(run: Run) -> str:
    found = PAPER.get((run.rank, run.share)) if run.size == PAPER_SIZE else None
    return "" if found is None else "{}% in {} s".format(*found)


def _summary(runs: list[Run]) -> list[str]:
    solved = [run for run in runs if run.is_solved]
    return [
        f"{len(solved)}/{len(runs)}",
        *(f"{sum(run.seconds <= limit for run in solved) / len(runs):.0%}" for limit in WITHIN),
        str(sum(run.is_exact for run in runs)),
        f"{median(run.misfit for run in solved):.1e}" if solved else "-",
        f"{median(run.steps for run in runs):g}",
        f"{sum(run.seconds for run in runs):.1f}",
    ]


def _draw(figure: Any, runs: list[Run]) -> None:
    figure.suptitle(f"Low-rank completion, n = {runs[0].size}")
    by_time, by_misfit = figure.subplots(1, 2, sharey=True)
    for (method,), group in _report.grouped(runs, "method"):
        for axes, field, least in (by_time, "seconds", 1e-3), (by_misfit, "misfit", 1e-20):
            values = sorted(max(getattr(run, field), least) for run in group if run.is_solved)
            last = max(least, *(getattr(run, field) for run in runs))
            shares = 100 * np.r_[1 : len(values) + 1, len(values)] / len(group)
            axes.step([*values, last], shares, where="post", label=method)
            axes.set(xscale="log", xlabel=field, ylim=(0, 102))
    by_time.set_ylabel("percentage solved within")
    by_misfit.legend(loc="center left", bbox_to_anchor=(1, 0.5), frameon=False)
