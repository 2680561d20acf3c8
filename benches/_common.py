"""What the drivers share: optional peers, timing, memory, and a process for each risky job."""

import importlib
import multiprocessing
import resource
import sys
import time
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]
T = TypeVar("T")


def peer(module: str) -> Any:
    """Import a module that conewton does not depend on, or exit with its install command."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        sys.exit(f'{error}. In a clone of conewton, run: pip install ".[bench]"')


def size(v: Any) -> float:
    """The largest magnitude, where NaN counts as infinite."""
    largest = float(np.abs(v).max(initial=0))
    return np.inf if np.isnan(largest) else largest


def timed(job: Callable[[], T], repeats: int = 1, rest: float = 0.0) -> tuple[float, T]:
    """The least seconds and the last result. A rest lets another library's threads fall idle."""
    seconds = []
    for _ in range(repeats):
        if rest:
            time.sleep(rest)
        began = time.perf_counter()
        result = job()
        seconds.append(time.perf_counter() - began)
    return min(seconds), result


def geometric_mean(values: Iterable[float], shift: float = 0.0) -> float:
    return float(np.exp(np.mean(np.log(np.fromiter(values, float) + shift)))) - shift


def megabytes(peak: bool = False) -> float:
    """This process's resident memory. Outside Linux only the peak is known."""
    if sys.platform != "linux":
        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    fields = dict(line.split(":", 1) for line in Path("/proc/self/status").read_text().splitlines())
    return int(fields["VmHWM" if peak else "VmRSS"].split()[0]) * 1024 / 1e6


def in_child(job: Callable[[], T], seconds: float) -> T:
    """Run a job in a fork. Raises TimeoutError if it overruns, and EOFError if it dies."""
    context = multiprocessing.get_context("fork")
    inlet, outlet = context.Pipe(duplex=False)
    child = context.Process(target=lambda: outlet.send(job()))
    child.start()
    outlet.close()
    try:
        if not inlet.poll(seconds):
            raise TimeoutError
        result: T = inlet.recv()
        return result
    finally:
        child.kill()
        child.join()
        inlet.close()
