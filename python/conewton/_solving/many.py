"""Many problems at once, on threads or on any executor."""

import warnings
from collections.abc import Iterable
from concurrent.futures import Executor
from typing import Any

from . import tasks
from .problem import Problem
from .result import Result


def solve_many(
    problems: Iterable[Problem],
    executor: Executor | None = None,
    *,
    warm_start: Iterable[Result | None] | Result | None = None,
    progress: bool = False,
    **options: Any,
) -> list[Result | Exception]:
    """Solve problems in parallel, and return their results in order.

    A solve that raises leaves its exception in its place in the list, with a warning, so that
    no other result is lost.

    Args:
        problems: The problems. One may appear several times.
        executor: Any `concurrent.futures` executor; by default, a thread for each core.
        warm_start: A result for all the problems, or a result or None for each.
        progress: Show a progress bar.
        **options: Those of `Problem.solve`, for every solve. `threads` is 1 by default.
    """
    if not isinstance(problems, Iterable):
        raise TypeError(f"problems must be a list of Problem, got {type(problems).__name__}")
    listed = list(problems)
    for index, problem in enumerate(listed):
        if not isinstance(problem, Problem):
            raise TypeError(f"problems[{index}] must be a Problem, got {type(problem).__name__}")
    tasks.check_options(options, Problem.solve, "solve_many")
    starts = list(warm_start) if isinstance(warm_start, Iterable) else [warm_start] * len(listed)
    if len(starts) != len(listed):
        raise ValueError(f"warm_start has {len(starts)} results for {len(listed)} problems")
    own = ({**options, "warm_start": start} for start in starts)
    pairs = list(zip(listed, own, strict=True))
    outcomes = tasks.in_parallel(pairs, executor, bool(progress), "problem")
    if failed := [index for index, item in enumerate(outcomes) if isinstance(item, Exception)]:
        warnings.warn(
            f"{len(failed)} of {len(outcomes)} solves raised, and their exceptions stand in for "
            f"their results; the first is problems[{failed[0]}]: {outcomes[failed[0]]!r}",
            RuntimeWarning,
            stacklevel=2,
        )
    return outcomes
