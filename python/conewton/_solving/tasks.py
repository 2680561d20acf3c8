"""Solves as tasks: on an executor, on threads of our own, or in turn."""

import os
import sys
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor, as_completed
from typing import Any, TypeAlias

from .result import Result

# A problem, and the options to solve it with.
Task: TypeAlias = tuple[Any, dict[str, Any]]
# A bar that was not asked for appears only on a terminal, after so many seconds.
PATIENCE = 2.0


def check_options(options: dict[str, Any], solve: Callable[..., Any], caller: str) -> None:
    """A misspelt option should raise once, and not in every task."""
    if unknown := options.keys() - (solve.__kwdefaults__ or {}).keys():
        raise TypeError(f"{caller} got an unknown option {min(unknown)!r}")


def in_turn(tasks: Sequence[Task], progress: bool | None, unit: str) -> list[Result | Exception]:
    """On the caller's thread. An exception stands in for its result."""
    return [_attempt(_solve, *task) for task in _shown(tasks, len(tasks), progress, unit)]


def in_parallel(
    tasks: Sequence[Task], executor: Any, progress: bool | None, unit: str
) -> list[Result | Exception]:
    """The same on an executor, or on a thread for each core."""
    if hasattr(executor, "get_executor"):  # a Dask client
        executor = executor.get_executor()
    if executor is not None and not hasattr(executor, "submit"):
        raise TypeError(f"executor must be an Executor, got {type(executor).__name__}")
    pool = ThreadPoolExecutor(_cores(), "conewton") if executor is None else executor
    futures: list[Future[Result]] = []
    try:
        for problem, options in tasks:
            futures.append(_submit(pool, problem, {"threads": 1, **options}))
        if progress is not False:
            for _ in _shown(as_completed(futures), len(futures), progress, unit):
                pass
        return [_attempt(future.result) for future in futures]
    finally:
        # After Ctrl-C, nothing that is still waiting should start.
        for future in futures:
            future.cancel()
        if executor is None:
            pool.shutdown(wait=False)


def _shown(items: Iterable[Any], total: int, progress: bool | None, unit: str) -> Any:
    is_terminal = getattr(sys.stderr, "isatty", bool)()
    if progress is False or (progress is None and not is_terminal):
        return items
    if progress is None:
        from tqdm import tqdm

        return tqdm(items, total=total, unit=unit, delay=PATIENCE, leave=False)
    from tqdm.auto import tqdm

    return tqdm(items, total=total, unit=unit)


def _cores() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def _solve(problem: Any, options: dict[str, Any]) -> Result:
    result: Result = problem.solve(**options)
    return result


def _submit(pool: Any, problem: Any, options: dict[str, Any]) -> Future[Result]:
    future: Future[Result]
    try:
        future = pool.submit(_solve, problem, options)
    except Exception as error:  # some executors pickle at once
        future = Future()
        future.set_exception(error)
    return future


def _attempt(job: Callable[..., Result], *arguments: Any) -> Result | Exception:
    try:
        return job(*arguments)
    except Exception as error:
        return error
