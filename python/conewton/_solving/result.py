"""What a solve returns."""

from __future__ import annotations

import dataclasses
import enum
from typing import Any, NamedTuple

import numpy as np

from .._statement.arrays import Array
from .plot import plot_history


class Status(str, enum.Enum):
    """How a solve ended. Each member equals and prints as its value."""

    OPTIMAL = "optimal"
    INACCURATE = "inaccurate"
    INFEASIBLE = "infeasible"
    UNBOUNDED = "unbounded"
    LOCALLY_INFEASIBLE = "locally_infeasible"
    DIVERGING = "diverging"
    STATIONARY = "stationary"
    STALLED = "stalled"
    ITERATION_LIMIT = "iteration_limit"
    TIME_LIMIT = "time_limit"
    STOPPED = "stopped"

    def __str__(self) -> str:
        return self.value

    def __repr__(self) -> str:
        return repr(self.value)


class Iteration(NamedTuple):
    """One iteration, as `history` records it and `callback` receives it. Number 0 is the start."""

    iteration: int
    phase: str
    objective: float
    stationarity: float
    feasibility: float
    complementarity: float
    error: float
    residual: float
    """The norm of the projection equations H; NaN on the centred path."""
    step_length: float
    mu: float
    """The centred path's parameter; NaN off it."""
    x: Array | None = None
    """The current point. Only callbacks get it."""
    raw: tuple[Array, Array] | None = None
    """The unprojected unknowns (x, lambda). Only callbacks of `method="newton"` get them."""


def iteration(record: tuple[Any, ...], maximize: bool, *point: Any) -> Iteration:
    """The core's record, with the objective in the user's sense."""
    if maximize:
        record = (*record[:2], -record[2], *record[3:])
    return Iteration(*record, *point)


class History:
    """The core's records, converted only if someone looks."""

    def __init__(self, solution: Any, maximize: bool) -> None:
        self.solution, self.maximize = solution, maximize
        self.converted: list[Iteration] | None = None

    def records(self) -> list[Iteration]:
        if self.converted is None:
            self.converted = [iteration(row, self.maximize) for row in self.solution.history()]
        return self.converted

    def __getstate__(self) -> dict[str, Any]:
        return {"converted": self.records()}


@dataclasses.dataclass(eq=False, repr=False)
class Result:
    """The best point that a solve met, and what is known about it."""

    x: Array
    fun: float
    status: Status
    message: str
    nit: int
    """The iterations of all phases, abandoned Newton steps too."""
    error: float
    """The relative KKT error on the unscaled problem."""
    multipliers: list[Array]
    """One array a constraint, in its dual cone, for the Lagrangian f - sum of <y, g>."""
    cone_multiplier: Array | None
    bound_multipliers: tuple[Array, Array]
    """Nonnegative arrays shaped like x, for the lower and the upper bounds."""
    certificate: Any
    """Infeasible: arrays shaped like `multipliers`. Unbounded: a ray. Otherwise None."""
    raw: tuple[Array, Array] | None
    """With `method="newton"`, the unprojected unknowns (x, lambda)."""
    back_end: str
    """How the linear systems were solved."""
    _history: History
    cone_certificate: Array | None = None
    """Infeasible, with a `cone`: the certificate's weights on it."""
    bound_certificate: tuple[Array, Array] | None = None
    """Infeasible: the certificate's weights on the lower and the upper bounds."""

    @property
    def success(self) -> bool:
        """Whether the status is "optimal"."""
        return self.status is Status.OPTIMAL

    @property
    def history(self) -> list[Iteration]:
        """A record of the start and of each iteration."""
        return self._history.records()

    def plot(self, ax: Any = None) -> Any:
        """Draw the convergence on matplotlib axes, new ones by default, and return them."""
        return plot_history(self.history, f"{self.status} after {self.nit} iterations", ax)

    def __repr__(self) -> str:
        point = np.array2string(self.x, precision=6, threshold=8, prefix=" " * 9)
        fields = {
            "status": self.status,
            "message": self.message,
            "fun": f"{self.fun:.10g}",
            "x": point,
            "error": f"{self.error:.1e}",
            "nit": self.nit,
        }
        return "\n".join(f"{name:>7}: {value}" for name, value in fields.items())
