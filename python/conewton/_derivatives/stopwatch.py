"""The seconds that this thread has spent on compiling, and in the user's functions."""

import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any


class Spent(threading.local):
    def __init__(self) -> None:
        # The functions' time leaves out what they spend on compiling.
        self.compiling = self.functions = 0.0


spent = Spent()


@contextmanager
def compiling() -> Iterator[None]:
    """Count a block's time, once however the blocks are nested."""
    before, start = spent.compiling, time.perf_counter()
    try:
        yield
    finally:
        spent.compiling = before + time.perf_counter() - start


def timed(function: Callable[..., Any]) -> Callable[..., Any]:
    """The function, with its time counted once even if it solves a problem itself."""
    now = time.perf_counter

    def call(*arguments: Any) -> Any:
        # A thread's attributes are slow to reach one by one.
        own = spent.__dict__
        before = own["functions"] + own["compiling"] - now()
        value = function(*arguments)
        own["functions"] = before + now() - own["compiling"]
        return value

    return call


class Stopwatch:
    """Started when it is made."""

    def __init__(self) -> None:
        self.start = time.perf_counter()
        self.compiling, self.functions = spent.compiling, spent.functions

    def elapsed(self) -> float:
        return time.perf_counter() - self.start

    def split(self) -> tuple[float, float, float]:
        """The seconds so far on compiling, in functions, and on all else."""
        compiling, functions = spent.compiling - self.compiling, spent.functions - self.functions
        return compiling, functions, max(self.elapsed() - compiling - functions, 0.0)
