"""The log of `verbose=True`. It goes through `print`, so notebooks show it."""

import math
import time

from .. import _core
from .._statement.checked_problem import Description
from .result import Iteration, Result

COLUMNS = ("station.", "feasib.", "complem.", "norm(H)", "mu", "step")


class Log:
    """Prints a heading when made, then a line an iteration, then a summary."""

    def __init__(self, description: Description, method: str, tol: float) -> None:
        self.start = time.perf_counter()
        rows = sum(constraint.cone.dim for constraint in description.constraints)
        parts = [_counted(description.n, "variable"), _counted(rows, "constraint row")]
        if description.cone is not None:
            parts.append(f"x in {description.cone!r}")
        if description.bounds is not None:
            parts.append("bounds")
        print(f"conewton {_core.__version__}: {', '.join(parts)}; method {method}, tol {tol:g}")
        print(f"iter  {'phase':11} {'objective':>15}", *(f"{name:>8}" for name in COLUMNS))

    def line(self, record: Iteration) -> None:
        figures = (
            record.stationarity,
            record.feasibility,
            record.complementarity,
            record.residual,
            record.mu,
            record.step_length if record.iteration else math.nan,
        )
        cells = (f"{'-':>8}" if math.isnan(value) else f"{value:8.1e}" for value in figures)
        start = f"{record.iteration:4d}  {record.phase:11} {record.objective:15.8e}"
        print(start, *cells, flush=True)

    def presolve(self, report: str | None) -> None:
        if report:
            print(f"presolve: {report}")

    def summary(self, result: Result) -> None:
        seconds = time.perf_counter() - self.start
        print(f"{result.status}: {result.message}")
        print(
            f"objective {result.fun:.10g}, error {result.error:.1e}, "
            f"{_counted(result.nit, 'iteration')}, {seconds:.3g} s, {result.back_end} back end",
            flush=True,
        )
        compiling, functions, solver = result.timings
        if compiling or functions:
            parts = f"{compiling:.3g} s compiling, " if compiling else ""
            print(
                f"{parts}{functions:.3g} s in functions, {solver:.3g} s in the solver", flush=True
            )


def _counted(number: int, noun: str) -> str:
    return f"{number} {noun}{'' if number == 1 else 's'}"
