"""What a solve returns."""

from __future__ import annotations

import dataclasses
import enum
import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from .._statement.arrays import Array
from .._statement.unknowns import Unknowns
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
    x: Any = None
    """The current point, shaped like x0. Only callbacks get it."""
    raw: tuple[Array, Array] | None = None
    """The unprojected unknowns (x, lambda). Only callbacks of `method="newton"` get them."""


def iteration(record: tuple[Any, ...], maximize: bool, *point: Any) -> Iteration:
    """The core's record, with the objective in the user's sense."""
    if maximize:
        record = (*record[:2], -record[2], *record[3:])
    return Iteration(*record, *point)


class Timings(NamedTuple):
    """Where a call's seconds went."""

    compiling: float = 0.0
    """Tracing, compiling with JAX, and finding patterns and affine terms."""
    functions: float = 0.0
    """Python's or JAX's functions and their derivatives."""
    solver: float = 0.0
    """All the rest."""

    @property
    def total(self) -> float:
        """The whole call."""
        return self.compiling + self.functions + self.solver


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


class Conflict(list[tuple[int | str, int]]):
    """Rows that cannot hold together, each as (where, row). It prints them by name.

    `where` is an index into the constraints, or "lower", "upper" or "cone".
    """

    def __init__(self, named: Mapping[tuple[int | str, int], str]) -> None:
        super().__init__(named)
        self._named = dict(named)

    def __str__(self) -> str:
        return "\n".join(dict.fromkeys(self._named.get(own, str(own)) for own in self))


@dataclasses.dataclass(eq=False, repr=False)
class Result:
    """The best point that a solve met, and what is known about it."""

    x: Any
    """A vector, or arrays with the structure of x0."""
    fun: float
    status: Status
    message: str
    nit: int
    """The iterations of all phases, abandoned Newton steps too."""
    error: float
    """The relative KKT error on the unscaled problem."""
    multipliers: list[Array]
    """One array a constraint, in its dual cone, for the Lagrangian f - sum of <y, g>."""
    cone_multiplier: Any
    """Shaped like x; None without a `cone`."""
    bound_multipliers: tuple[Any, Any]
    """Nonnegative arrays shaped like x, for the lower and the upper bounds."""
    certificate: Any
    """Infeasible: arrays shaped like `multipliers`. Unbounded: a ray. Otherwise None."""
    raw: tuple[Array, Array] | None
    """With `method="newton"`, the unprojected unknowns (x, lambda)."""
    back_end: str
    """How the linear systems were solved."""
    _history: History
    cone_certificate: Any = None
    """Infeasible, with a `cone`: the certificate's weights on it."""
    bound_certificate: tuple[Any, Any] | None = None
    """Infeasible: the certificate's weights on the lower and the upper bounds."""
    timings: Timings = Timings()
    """Where the time went."""
    _unknowns: Unknowns | None = None
    _lifted: tuple[Array, Array] | None = None
    """The point and multipliers with kinks as cones, which a warm start needs."""
    _conflict: Callable[[], Conflict] | None = None

    @property
    def success(self) -> bool:
        """Whether the status is "optimal"."""
        return self.status is Status.OPTIMAL

    @property
    def history(self) -> list[Iteration]:
        """A record of the start and of each iteration."""
        return self._history.records()

    @property
    def conflict(self) -> Conflict | None:
        """If infeasible, or locally so: a few rows that conflict, found when first asked for."""
        return None if self._conflict is None else self._conflict()

    def plot(self, ax: Any = None) -> Any:
        """Draw the convergence on matplotlib axes, new ones by default, and return them."""
        return plot_history(self.history, f"{self.status} after {self.nit} iterations", ax)

    def __repr__(self) -> str:
        def shown(array: Any) -> str:
            return np.array2string(np.asarray(array), max_line_width=66, precision=6, threshold=8)

        named = isinstance(self.x, dict)
        arrays = {f"x[{key!r}]": value for key, value in self.x.items()} if named else {"x": self.x}
        fields = {
            "status": self.status,
            "message": self.message,
            "fun": f"{self.fun:.10g}",
            **{name: shown(array) for name, array in arrays.items()},
            "error": f"{self.error:.1e}",
            "nit": self.nit,
        }
        width = max(map(len, fields))
        lines = (f"{name:>{width}}: {value}" for name, value in fields.items())
        return "\n".join(line.replace("\n", "\n" + " " * (width + 2)) for line in lines)


def bare_result(
    x: Array, multipliers: list[Array], in_cone: Array | None, on_bounds: tuple[Array, Array]
) -> Result:
    """One that no solve has made, with only what `warm_start` reads."""
    history = History(None, False)
    history.converted = []
    known = math.nan, Status.STOPPED, "a guess", 0, math.inf
    return Result(x, *known, multipliers, in_cone, on_bounds, None, None, "", history)
