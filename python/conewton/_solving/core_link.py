"""One compiled solver with the callbacks that feed it, and the mapping of its flat rows."""

from __future__ import annotations

from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

import numpy as np

from .. import _core
from .._derivatives.callbacks import (
    Callbacks,
    ConstraintCallbacks,
    ObjectiveCallbacks,
    ResidualCallbacks,
)
from .._derivatives.jax_terms import TracedQuadratic, with_jax
from .._derivatives.stopwatch import compiling
from .._statement.arrays import Array, finite_vector, matrix_spec, vector
from .._statement.bound_terms import bound
from .._statement.checked_problem import Bounds, Description
from .._statement.parameters import Held
from .._statement.row_layouts import Layout
from .._statement.shaped_cones import shaped_layout
from .._statement.terms import Affine, Constraint, LeastSquares, Quadratic
from . import advice
from .result import History, Result, Status

if TYPE_CHECKING:
    from .._tracing.trace import Trace

STATUSES = {status.value: status for status in Status}
# These speak only of the point reached.
LOCAL = "optimal", "inaccurate", "stopped", "time_limit", "iteration_limit"
# The most that "inaccurate" allows.
INACCURATE = 1e-6


class Engine:
    """Serves one call at a time, for the description that it was made or last updated with."""

    def __init__(self, description: Description, whole: bool = False) -> None:
        """With `whole`, Hessians are formed even if their products would serve."""
        self.description, self.whole = description, whole
        self.held = None if description.parameters is None else Held(description.parameters)
        # The same problem as the core gets it, where a function may have become data.
        self.terms = terms = with_jax(bound(description, self.held) if self.held else description)
        self.objective: ObjectiveCallbacks | ResidualCallbacks | None = None
        if not isinstance(terms.objective, Quadratic):
            is_fit = isinstance(terms.objective, LeastSquares)
            self.objective = ResidualCallbacks(terms) if is_fit else ObjectiveCallbacks(terms)
        self.callbacks = {
            index: ConstraintCallbacks(constraint, description.label(index), terms)
            for index, constraint in enumerate(terms.constraints)
            if isinstance(constraint, Constraint)
        }
        self.functions = [f for f in (self.objective, *self.callbacks.values()) if f is not None]
        for function in self.functions:
            function.by_products &= not whole
        self.by_products = any(function.by_products for function in self.functions)
        self.whole = whole and any(function.has_products for function in self.functions)
        self.traces = [self._trace(own) for own in self.functions if self.is_traced(own)]
        self.spans: list[slice] = []
        self.rows = 0
        # What its last batch has left for the next.
        self.batches: Any = None
        for constraint in terms.constraints:
            self.spans.append(slice(self.rows, self.rows + constraint.cone._dim))
            self.rows += constraint.cone._dim
        self._link()

    def is_traced(self, function: Callbacks) -> bool:
        """Whether tracing was asked for, however that went."""
        return (function.source or self.description.jac) == "trace"

    def _trace(self, function: Callbacks) -> Trace:
        with compiling():  # Its rules import parts of SciPy that no other solve needs.
            from .._tracing.trace import Trace

        return Trace(function, self.held, self.description.start(), self.description.bounds)

    def _link(self) -> None:
        """Make the core's solver from the functions as they now are, and the latest data."""
        given, terms = self.description, self.terms
        if self.objective is None:
            data: Any = (
                given.objective if isinstance(given.objective, Quadratic) else terms.objective
            )
            objective = ("data", *_signed_data(data, given.maximize))
        else:
            objective = self.objective.spec()
        specs = []
        for index, (own, stated) in enumerate(
            zip(given.constraints, terms.constraints, strict=True)
        ):
            data = own if isinstance(own, Affine) else stated
            if function := self.callbacks.get(index):
                specs.append(function.spec())
            else:
                specs.append(("data", data.cone._spec, matrix_spec(data.A), data.b))
        cone = None if given.cone is None else given.cone._spec
        try:
            self.solver = _core.Solver(given.n, objective, specs, cone, given.bounds)
        except ValueError as error:
            raise given.with_names(error) from None
        self.differenced = any(function.is_differenced() for function in self.functions)

    def attempt(self, **options: Any) -> _core.Solution | None:
        """Solve. None if a trace proved wrong and has been replaced, so that another try is due."""
        try:
            return self._attempt(options)
        except _core.StartError as error:
            warm = options.get("warm")
            raise self.start_error(warm[0] if warm else options.get("x0"), error) from None

    def start_error(self, x: Array | None, plain: Exception) -> Exception:
        """One that names the function which has no value at x, if that can be told."""
        found = self.solver.explain_start(x)
        return _core.StartError(self._words(found)) if found else plain

    def _attempt(self, options: dict[str, Any]) -> _core.Solution | None:
        self.restart()
        if not self.traces:
            return self.solver.solve(**options)
        from .._tracing.trace import Untraceable

        try:
            solution = self.solver.solve(**options)
            x, box = solution.x, self.description.bounds
            if all([trace.confirm(x, box, solution.status in LOCAL) for trace in self.traces]):
                for trace in self.traces:
                    trace.is_renewed = False
                return solution
        except Untraceable as error:
            why, trace = error.args
            trace.give_up(why)
            solution = None
        self._link()
        if solution is None or solution.status != "stopped":
            return None
        # The callback has asked to stop, so all that remains is to measure that point again.
        stop = {"x0": solution.x, "warm": None, "observer": lambda *_: True}
        return self.attempt(**{**options, **stop})

    def confirm(self, solutions: Iterable[tuple[Array, Array | None, Bounds | None]]) -> bool:
        """Whether the traces hold at each x, with its parameters and bounds. Else they are new."""
        own, holds = self.description.parameters, True
        try:
            for x, parameters, box in solutions:
                if parameters is not None:
                    self.set_parameters(parameters)
                holds = holds and all([trace.confirm(x, box, True) for trace in self.traces])
        finally:
            if own is not None:
                self.set_parameters(own.vector)
        if not holds:
            self._link()
        for trace in self.traces if holds else ():
            trace.is_renewed = False
        return holds

    def set_parameters(self, vector: Array) -> None:
        """Give them to every function. One that branches on them may be traced again."""
        assert self.held is not None
        self.held.set(vector)
        x, box = self.description.start(), self.description.bounds
        if not all([trace.set_parameters(x, box) for trace in self.traces]):
            self._link()

    def move_parameters(self, vector: Array) -> None:
        """For a moment, and only for the functions that Python evaluates."""
        assert self.held is not None
        self.held.set(vector)
        self.restart()
        for trace in self.traces:
            if trace.callbacks.pieces is not None:
                trace.set_parameters(self.description.start(), None)

    def restart(self) -> None:
        """Prepare the callbacks for a solve."""
        for function in self.functions:
            function.restart()

    def gradient(self, x: Array) -> Array:
        """The gradient that the core sees of an objective given as a function."""
        if isinstance(data := self.terms.objective, TracedQuadratic):
            return np.array(data.function.jacobian(x) * (-1 if self.terms.maximize else 1))
        return self.solver.gradient(x)

    def layout(self, index: int) -> Layout:
        """How a constraint's rows map to what the user sees."""
        function = self.callbacks.get(index)
        return function.layout if function else self.terms.constraints[index]._layout

    def split(self, rows: Array) -> tuple[list[Array], Array | None, tuple[Array, Array]]:
        """A flat vector of rows as the multipliers of the constraints, the cone and the bounds."""
        n, start = self.description.n, self.rows
        blocks = [self.layout(index).fold(rows[span]) for index, span in enumerate(self.spans)]
        in_cone = None
        if self.description.cone is not None:
            in_cone, start = rows[start : start + n], start + n
        if self.description.bounds is None:
            return blocks, in_cone, (np.zeros(n), np.zeros(n))
        return blocks, in_cone, (rows[start : start + n], rows[start + n :])

    def flatten(self, result: Result, name: str) -> tuple[Array, Array]:
        """The point and flat multipliers of a result for a problem of this shape."""
        if not isinstance(result, Result):
            raise TypeError(f"{name} must be a Result, got {type(result).__name__}")
        n, constraints = self.description.n, self.description.constraints
        x = finite_vector(result.x, f"{name}.x", n)
        if len(result.multipliers) != len(constraints):
            raise ValueError(
                f"{name} has multipliers for {len(result.multipliers)} constraints, "
                f"but the problem has {len(constraints)}"
            )
        parts = []
        for index, multiplier in enumerate(result.multipliers):
            layout = self.layout(index)
            function = self.callbacks.get(index)
            label = f"{name}.multipliers[{index}]"
            if function and function.undecided:
                layout = shaped_layout(function.cone, np.shape(multiplier), label) or layout
            parts.append(layout.unfold(multiplier, label))
        if self.description.cone is not None:
            given = np.zeros(n) if result.cone_multiplier is None else result.cone_multiplier
            parts.append(vector(given, f"{name}.cone_multiplier", n))
        if self.description.bounds is not None:
            label = f"{name}.bound_multipliers"
            parts += [vector(side, label, n) for side in result.bound_multipliers]
        return x, np.concatenate(parts) if parts else np.empty(0)

    def row_name(self, index: int, row: int) -> str:
        """A row of a constraint, as the user knows it."""
        layout = self.layout(index)
        name = layout.row_name(row)
        return name if layout.names else f"{name} of {self.description.label(index)}"

    def _words(self, found: _core.Diagnosis) -> str:
        """A diagnosis, with the user's names for any row and variable at fault."""
        row, j = found.row, found.variable
        return found.message(
            "the objective" if row is None else self.row_name(*row),
            None if j is None else self.description.variable_name(j),
        )

    def _message(self, solution: _core.Solution, tol: float) -> str:
        """The core's, with its diagnosis and our advice."""
        found = self.solver.explain(solution, tol) if self.functions else None
        if found is None:
            return solution.message
        row, message = found.row, self._words(found)
        function = self.objective if row is None else self.callbacks.get(row[0])
        if not found.is_kink or function is None:
            return message
        if function.native is not None or function.pieces is not None:
            return message + advice.KEPT_KINK
        return message if self.is_traced(function) else message + advice.FOR_KINKS

    def could_be_traced(self) -> bool:
        """Whether some function is differenced only because nothing else was asked for."""
        return any(own.is_differenced() and not self.is_traced(own) for own in self.functions)

    def result(self, solution: _core.Solution, tol: float, message: str = "") -> Result:
        """The core's solution in the user's terms. Without a `message`, a failure is diagnosed."""
        maximize, rows = self.description.maximize, solution.multipliers
        status, certificate = STATUSES[solution.status], solution.certificate
        in_cone = on_bounds = None
        if certificate is not None and status is Status.INFEASIBLE:
            certificate, in_cone, on_bounds = self.split(certificate)  # type: ignore[assignment]
        message = message or self._message(solution, tol)
        value = 0.0 - solution.objective if maximize else solution.objective
        if isinstance(self.terms.objective, TracedQuadratic):
            value = self.terms.objective(solution.x)
        return Result(
            solution.x,
            value,
            status,
            message,
            solution.iterations,
            solution.error,
            *self.split(rows),
            certificate,
            solution.raw,
            solution.back_end,
            History(solution, maximize),
            in_cone,
            on_bounds,
            _lifted=solution.lifted,
        )


def _signed_data(objective: Quadratic, maximize: bool) -> tuple[Any, Array, float]:
    """P, c and the constant as the core minimizes them."""
    P, c, constant = objective.P, objective.c, objective.constant
    if maximize:
        P, c, constant = None if P is None else -P, -c, -constant
    return None if P is None else matrix_spec(P), c, constant
