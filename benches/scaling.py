"""How time and memory grow with ten times the data, and what a second thread gains.

Each solve has a process of its own. Memory is what the solve adds to that process's peak.
"""

import argparse
from functools import partial
from typing import NamedTuple

from _common import in_child, megabytes, timed
from _families import FAMILIES

LIMIT_SECONDS = 600


class Run(NamedTuple):
    status: str
    back_end: str
    steps: int
    seconds: float
    megabytes: float

    def __str__(self) -> str:
        return (
            f"{self.status:10} {self.steps:4} steps {self.seconds:7.2f} s {self.megabytes:5.0f} MB"
        )


def solve(name: str, scale: float, threads: int) -> Run:
    problem, before = FAMILIES[name](scale), megabytes()
    seconds, result = timed(partial(problem.solve, threads=threads))
    return Run(
        str(result.status), result.back_end, result.nit, seconds, megabytes(peak=True) - before
    )


def fastest(name: str, cases: list[tuple[float, int]], repeats: int) -> list[Run]:
    """For each scale and number of threads. They take turns, so that noise falls on all alike."""
    rounds = [
        [in_child(partial(solve, name, *case), LIMIT_SECONDS) for case in cases]
        for _ in range(repeats)
    ]
    return [min(runs, key=lambda run: run.seconds) for runs in zip(*rounds, strict=True)]


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__,
        epilog="\n".join(f"{name:11} {family.__doc__}" for name, family in FAMILIES.items()),
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("--only", nargs="+", choices=FAMILIES, metavar="FAMILY")
    parser.add_argument("--threads", type=int, help="solve the larger one again with this many")
    parser.add_argument("--repeats", type=int, default=1, help="the fastest counts (default: 1)")
    options = parser.parse_args()
    cases = [(1.0, 1), (10.0, 1)] + [(10.0, options.threads)] * bool(options.threads)
    for name in options.only or FAMILIES:
        small, large, *shared = fastest(name, cases, max(options.repeats, 1))
        line = f"{name:11}{large.back_end:10}{small} | {large}"
        for run in shared:
            line += f" | {run.status}, {large.seconds / run.seconds:.2f} times as fast"
        print(line, flush=True)


if __name__ == "__main__":
    main()
