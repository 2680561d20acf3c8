"""The outcomes of several solvers on a set of problems: their lines, summary and file."""

import csv
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np
from _common import geometric_mean, in_child

SOLVED, TIGHT, SHIFT = 1e-6, 1e-9, 0.01
CLAIMS = "optimal", "inaccurate", "infeasible", "unbounded"
# A solve is ended when it passes its time limit by these seconds.
GRACE_SECONDS = 5


class Outcome(NamedTuple):
    status: str
    error: float = np.inf
    steps: int = 0
    seconds: float = np.inf


def isolated(job: Callable[[], Outcome], limit: float) -> Outcome:
    """In a process of its own, so that a crash or a hang is only a miss."""
    try:
        return in_child(job, limit + GRACE_SECONDS)
    except TimeoutError:
        return Outcome("overran")
    except EOFError:
        return Outcome("died")


class Table:
    def __init__(self, title: str, limit: float) -> None:
        self.title, self.limit = title, limit
        self.outcomes: dict[str, dict[str, Outcome]] = {}

    def add(self, name: str, solver: str, run: Outcome) -> None:
        self.outcomes.setdefault(solver, {})[name] = run
        figures = f"error {run.error:7.1e} {run.steps:6} steps {run.seconds:8.3f} s"
        print(f"{name:22} {solver:9} {run.status:22} {figures}", flush=True)

    def cost(self, run: Outcome) -> float:
        return min(run.seconds, self.limit) if run.error <= SOLVED else self.limit

    def summarize(self, path: Path | None) -> None:
        """Print the totals, and add the rows (set, problem, solver, solved, cost) to a file."""
        print(
            f"\n{'':9} {'solved':>10} {'tight':>6} {'false claims':>13} {'seconds':>9} {'ratio':>6}"
        )
        first = 0.0
        for solver, named in self.outcomes.items():
            runs = named.values()
            solved, tight = (sum(run.error <= most for run in runs) for most in (SOLVED, TIGHT))
            false = sum(run.status in CLAIMS and not run.error <= SOLVED for run in runs)
            mean = geometric_mean(map(self.cost, runs), SHIFT)
            first, share = first or mean, f"{solved} of {len(runs)}"
            print(f"{solver:9} {share:>10} {tight:6} {false:13} {mean:9.4f} {mean / first:6.2f}")
        if path is not None:
            with path.open("a", newline="") as file:
                csv.writer(file).writerows(
                    (self.title, name, solver, int(run.error <= SOLVED), self.cost(run))
                    for solver, named in self.outcomes.items()
                    for name, run in named.items()
                )
