"""One compiled solver with the callbacks that feed it, and the mapping of its flat rows."""

from __future__ import annotations

from typing import Any

import numpy as np

from .. import _core
from .._derivatives.callbacks import ConstraintCallbacks, ObjectiveCallbacks, ResidualCallbacks
from .._derivatives.jax_terms import TracedQuadratic, with_jax
from .._statement.arrays import Array, finite_vector, matrix_spec, vector
from .._statement.checked_problem import Description
from .._statement.row_layouts import Layout
from .._statement.shaped_cones import shaped_layout
from .._statement.terms import Affine, Constraint, LeastSquares, Quadratic
from .result import History, Result, Status

STATUSES = {status.value: status for status in Status}
# The most that "inaccurate" allows.
INACCURATE = 1e-6


class Engine:
    """Serves one call at a time, for the description that it was made or last updated with."""

    def __init__(self, description: Description, whole: bool = False) -> None:
        """With `whole`, Hessians are formed even if their products would serve."""
        self.description, self.whole = description, whole
        # The same problem as the core gets it, where a function may have become data.
        self.terms = terms = with_jax(description)
        n, objective, _, _, _, constraints, cone, bounds, maximize, _ = terms
        self.callbacks: dict[int, ConstraintCallbacks] = {}
        self.objective: ObjectiveCallbacks | ResidualCallbacks | None = None
        if isinstance(objective, Quadratic):
            objective_spec = ("data", *_signed_data(objective, maximize))
        else:
            is_fit = isinstance(objective, LeastSquares)
            self.objective = ResidualCallbacks(terms) if is_fit else ObjectiveCallbacks(terms)
            self.objective.by_products &= not whole
            objective_spec = self.objective.spec()
        specs = [self._spec(index, constraint) for index, constraint in enumerate(constraints)]
        self.functions = [f for f in (self.objective, *self.callbacks.values()) if f is not None]
        self.differenced = any(function.is_differenced() for function in self.functions)
        self.by_products = any(function.by_products for function in self.functions)
        self.whole = whole and any(function.has_products for function in self.functions)
        cone_spec = None if cone is None else cone._spec
        self.solver = _core.Solver(n, objective_spec, specs, cone_spec, bounds)
        self.spans: list[slice] = []
        self.rows = 0
        for constraint in constraints:
            self.spans.append(slice(self.rows, self.rows + constraint.cone._dim))
            self.rows += constraint.cone._dim

    def _spec(self, index: int, constraint: Affine | Constraint) -> tuple[Any, ...]:
        if isinstance(constraint, Affine):
            return "data", constraint.cone._spec, matrix_spec(constraint.A), constraint.b
        function = ConstraintCallbacks(constraint, f"constraints[{index}]", self.terms)
        function.by_products &= not self.whole
        self.callbacks[index] = function
        return function.spec()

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

    def _message(self, solution: _core.Solution, tol: float) -> str:
        """The core's, with the user's names for any row and variable at fault."""
        found = self.solver.explain(solution, tol) if self.functions else None
        if found is None:
            return solution.message
        row, j, unknowns = found.row, found.variable, self.description.unknowns
        return found.message(
            None if row is None else self.layout(row[0]).row_name(row[1]),
            None if j is None or unknowns is None else unknowns.entry_name(j),
        )

    def result(self, solution: _core.Solution, tol: float) -> Result:
        """The core's solution in the user's terms."""
        maximize, rows = self.description.maximize, solution.multipliers
        status, certificate = STATUSES[solution.status], solution.certificate
        in_cone = on_bounds = None
        if certificate is not None and status is Status.INFEASIBLE:
            certificate, in_cone, on_bounds = self.split(certificate)  # type: ignore[assignment]
        message = self._message(solution, tol)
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
        )


def _signed_data(objective: Quadratic, maximize: bool) -> tuple[Any, Array, float]:
    """P, c and the constant as the core minimizes them."""
    P, c, constant = objective.P, objective.c, objective.constant
    if maximize:
        P, c, constant = None if P is None else -P, -c, -constant
    return None if P is None else matrix_spec(P), c, constant
