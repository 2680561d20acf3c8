"""The options of a solve, checked."""

import math
from typing import Any

import numpy as np

from .._statement.arrays import count, number

DEFAULT_TOL = 1e-8
# Central differences keep about ten digits of a well-scaled function; this leaves room for others.
DIFFERENCES_TOL = 1e-6
# The options that the core's batches take. With any other, the members are solved in turn.
THREADED = {"tol", "max_iter", "time_limit", "threads", "presolve"}


def limits(
    method: Any, back_end: Any, max_iter: Any, time_limit: Any, threads: Any
) -> dict[str, Any]:
    """The method and the limits, as the core takes them."""
    if method not in ("auto", "newton"):
        raise ValueError(f'method must be "auto" or "newton", got {method!r}')
    if not isinstance(back_end, str):
        raise TypeError(f"back_end must be a string, got {back_end!r}")
    options: dict[str, Any] = {"method": method, "back_end": back_end}
    if max_iter is not None:
        options["max_iter"] = count(max_iter, "max_iter")
    if threads is not None:
        options["threads"] = count(threads, "threads", 1)
    if time_limit is not None:
        seconds = number(time_limit, "time_limit")
        if seconds < 0:
            raise ValueError(f"time_limit must not be negative, got {seconds}")
        if seconds < math.inf:
            options["time_limit"] = seconds
    return options


def between(value: Any, name: str, limit: float) -> float:
    """A number that is positive and below the limit."""
    checked = number(value, name)
    if not 0 < checked < limit:
        ceiling = "finite" if limit == math.inf else f"below {limit}"
        raise ValueError(f"{name} must be positive and {ceiling}, got {checked}")
    return checked


def checked_presolve(presolve: Any) -> bool:
    if not isinstance(presolve, bool | np.bool_):
        raise TypeError(f"presolve must be True or False, got {presolve!r}")
    return bool(presolve)


def batch_options(given: dict[str, Any]) -> dict[str, Any]:
    """Those of `given` that are not the defaults. The `THREADED` ones are checked."""
    options = {name: own for name, own in given.items() if own is not None}
    named = options.pop("method", "auto"), options.pop("back_end", "auto")
    counts = (options.pop(name, None) for name in ("max_iter", "time_limit", "threads"))
    options |= {name: own for name, own in limits(*named, *counts).items() if own != "auto"}
    if "tol" in options:
        options["tol"] = between(options["tol"], "tol", math.inf)
    if "presolve" in options:
        options["presolve"] = checked_presolve(options["presolve"])
    if not options.get("verbose", True):
        del options["verbose"]
    return options
