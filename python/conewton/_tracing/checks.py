"""Where a trace is compared with its function. The core says whether they agree there."""

from typing import Any, Protocol

import numpy as np

from .. import _core
from .._derivatives.callbacks import Callbacks
from .._statement.arrays import Array
from .._statement.checked_problem import Bounds

# The second point of a check is this far from the first, beside each variable's size.
NEARBY = 1e-3
# Slopes are checked over these shares of that move. A miss by truncation falls with the step's
# cube, so one that falls by less than its square is real.
STEPS = 0.1, 0.01


class Recordings(Protocol):
    def at(self, x: Array) -> _core.Recording: ...
    def smooth_at(self, x: Array) -> _core.Recording: ...


def fault(
    function: Callbacks, trace: Recordings, x: Array, box: Bounds | None, value: Any
) -> str | None:
    """What is wrong with the trace around x, where the function has this value, if anything."""
    move = NEARBY * np.random.default_rng(0).uniform(0.5, 1, len(x)) * (abs(x) + (x == 0))
    # Terms that vanish at x could hide a difference there.
    near = (
        x + move if box is None else np.clip(np.where(x + move > box[1], x - move, x + move), *box)
    )
    for point, own in (x, np.atleast_1d(value)), (near, _value(function, near)):
        if own is not None and trace.at(point).misses_values(point, own):
            return "its trace and the function itself give different values"
    if not trace.at(x).has_steps:
        return None
    if box is not None:
        move = np.minimum(move, np.minimum(x - box[0], box[1] - x)).clip(0)
    misses = []
    for share in STEPS:
        before, after = (_value(function, x + side * share * move) for side in (-1, 1))
        if before is None or after is None:
            return None
        misses.append(trace.smooth_at(x).unexplained(x, share * move, (before, after)) / share**2)
        if not misses[-1].any():
            return None
    if np.any((misses[0] > 0) & (misses[1] > misses[0])):
        return (
            "it moves by rounding or by branches, as a search does, and its trace has no such slope"
        )
    return None


def _value(function: Callbacks, x: Array) -> Array | None:
    """None outside the function's domain."""
    try:
        with np.errstate(all="ignore"):
            value = function.fun(x.copy())
    except (ArithmeticError, ValueError, AssertionError):
        return None
    rows: Array = np.atleast_1d(function.rows(value))
    return rows
