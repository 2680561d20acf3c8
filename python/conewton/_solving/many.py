"""Many problems at once, on threads or on any executor."""

import os
import warnings
from collections.abc import Iterable
from concurrent.futures import Executor, Future, ThreadPoolExecutor, as_completed
from typing import Any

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
    if unknown := options.keys() - (Problem.solve.__kwdefaults__ or {}).keys():
        raise TypeError(f"solve_many got an unknown option {min(unknown)!r}")
    starts = list(warm_start) if isinstance(warm_start, Iterable) else [warm_start] * len(listed)
    if len(starts) != len(listed):
        raise ValueError(f"warm_start has {len(starts)} results for {len(listed)} problems")
    if hasattr(executor, "get_executor"):  # a Dask client
        executor = executor.get_executor()  # type: ignore[union-attr]
    if executor is not None and not hasattr(executor, "submit"):
        raise TypeError(f"executor must be an Executor, got {type(executor).__name__}")

    pool = ThreadPoolExecutor(_cores(), "conewton") if executor is None else executor
    futures: list[Future[Result]] = []
    try:
        for problem, start in zip(listed, starts, strict=True):
            futures.append(_submit(pool, problem, {"threads": 1, **options, "warm_start": start}))
        if progress:
            from tqdm.auto import tqdm

            for _ in tqdm(as_completed(futures), total=len(futures), unit="problem"):
                pass
        outcomes = [_outcome(future) for future in futures]
    finally:
        # After Ctrl-C, nothing that is still waiting should start.
        for future in futures:
            future.cancel()
        if executor is None:
            pool.shutdown(wait=False)
    if failed := [index for index, item in enumerate(outcomes) if isinstance(item, Exception)]:
        warnings.warn(
            f"{len(failed)} of {len(outcomes)} solves raised, and their exceptions stand in for "
            f"their results; the first is problems[{failed[0]}]: {outcomes[failed[0]]!r}",
            RuntimeWarning,
            stacklevel=2,
        )
    return outcomes


def _cores() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def _solve(problem: Problem, options: dict[str, Any]) -> Result:
    return problem.solve(**options)


def _submit(pool: Executor, problem: Problem, options: dict[str, Any]) -> Future[Result]:
    try:
        return pool.submit(_solve, problem, options)
    except Exception as error:  # some executors pickle at once
        refused: Future[Result] = Future()
        refused.set_exception(error)
        return refused


def _outcome(future: Future[Result]) -> Result | Exception:
    try:
        return future.result()
    except Exception as error:
        return error
