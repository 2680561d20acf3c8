"""Derivatives of a solution with respect to the problem's data."""

import warnings
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike

from .._statement.arrays import Array, Matrix, finite_number, finite_vector
from .._statement.checked_problem import Description, read_bounds, spread_bounds
from .._statement.row_layouts import shaped_matrix
from .._statement.triangle import RELATIVE_ASYMMETRY
from .core_link import INACCURATE, Engine
from .result import Result, Status
from .updates import affine_constraints, by_constraint, data_objective, present_parameters


class Change(NamedTuple):
    """The first-order change of each of these fields of a `Result`."""

    x: Any
    fun: float
    multipliers: list[Array]
    cone_multiplier: Any
    bound_multipliers: tuple[Any, Any]


class Gradients:
    """A gradient with respect to each piece of data, worked out when it is first read.

    The gradient for a sparse matrix is sparse, with that matrix's pattern.
    """

    def __init__(
        self, sensitivity: "Sensitivity", along: Array, against: Array, by_parameters: Array
    ) -> None:
        self._description, self._spans = sensitivity._description, sensitivity._engine.spans
        self._x, self._rows = sensitivity._x, sensitivity._rows
        # The adjoint solution: the gradients for the Lagrangian's gradient and for the rows.
        self._along, self._by_row = along, -against
        self._by_parameters = by_parameters

    @cached_property
    def parameters(self) -> Any:
        """For the parameters, with their structure; None if the problem has none."""
        own = self._description.parameters
        return None if own is None else own.structure.fold(self._by_parameters)

    @cached_property
    def c(self) -> Array:
        """For c; if the objective is a function, for a linear term added to it."""
        return -self._along if self._description.maximize else self._along.copy()

    @cached_property
    def P(self) -> Matrix:
        """For P, symmetric; None if the objective has no P."""
        P = getattr(self._description.objective, "P", None)
        return None if P is None else _two_products(P, self.c / 2, self._x, self._x, self.c / 2)

    @cached_property
    def A(self) -> dict[int, Matrix]:
        """For each Affine constraint's A, by the constraint's index."""
        gradients = {}
        for index, constraint in affine_constraints(self._description).items():
            y, by_row = self._rows[self._spans[index]], self._by_row[self._spans[index]]
            gradient = _two_products(constraint.A, by_row, self._x, -y, self._along)
            gradients[index] = constraint._layout.fold(gradient)
        return gradients

    @cached_property
    def b(self) -> dict[int, Array]:
        """For each Affine constraint's b, by the constraint's index."""
        return {
            index: constraint._layout.fold(self._by_row[self._spans[index]].copy())
            for index, constraint in affine_constraints(self._description).items()
        }

    @cached_property
    def bounds(self) -> Array | None:
        """For the bounds, as (low, high) pairs; None if the problem has none."""
        if self._description.bounds is None:
            return None
        n = len(self._x)
        return np.column_stack([-self._by_row[-2 * n : -n], self._by_row[-n:]])


def _two_products(like: Matrix, a: Array, b: Array, c: Array, d: Array) -> Matrix:
    """a b' + c d', on the pattern of `like` if that is sparse."""
    if not sp.issparse(like):
        return np.outer(a, b) + np.outer(c, d)
    pattern = like.tocsr(copy=True)
    pattern.sum_duplicates()
    rows = np.repeat(np.arange(pattern.shape[0]), np.diff(pattern.indptr))
    pattern.data = a[rows] * b[pattern.indices] + c[rows] * d[pattern.indices]
    return pattern


class Sensitivity:
    """The derivative of a solution, from `Problem.sensitivity`. Each product costs one solve.

    It describes the data as they were when it was made, whatever is updated afterwards.
    """

    def __init__(self, engine: Engine, x: Array, rows: Array, lifted: Any = None) -> None:
        self._engine, self._x, self._rows = engine, x, rows
        self._description: Description = engine.description
        own = engine.description.parameters
        parameters = None if own is None else (own.vector, engine.move_parameters)
        self._derivative = engine.solver.derivative(x, rows, lifted, parameters)
        if self.weakly_active:
            warnings.warn(
                "a constraint is active with a zero multiplier, so the solution may have a kink "
                "here, and these derivatives hold on one side of it only",
                RuntimeWarning,
                stacklevel=4,
            )

    @property
    def weakly_active(self) -> bool:
        """Whether some constraint is active with a zero multiplier."""
        return self._derivative.weakly_active

    def forward(
        self,
        *,
        P: Matrix = None,
        c: ArrayLike | None = None,
        constant: float = 0.0,
        A: Any = None,
        b: Any = None,
        bounds: Any = None,
        parameters: Any = None,
    ) -> Change:
        """How the solution moves when the data move by these amounts, given as for `update`."""
        description, x, n = self._description, self._x, len(self._x)
        gradient, rows = np.zeros(n), np.zeros(len(self._rows))
        value: Any = finite_number(constant, "constant")
        if P is not None:
            data_objective(description)
            change = shaped_matrix(P, (n, n), "P").copy()
            if abs(change - change.T).max() > RELATIVE_ASYMMETRY * abs(change).max():
                raise ValueError("P must be symmetric")
            gradient += _finite(change @ x, "P")
            value += gradient @ x / 2
        if c is not None:
            slope = finite_vector(c, "c", n)
            gradient, value = gradient + slope, value + slope @ x
        sign = -1.0 if description.maximize else 1.0
        gradient *= sign
        spans, layout = self._engine.spans, self._engine.layout
        for index, change in by_constraint(description, A, "A").items():
            change = layout(index).jacobian(change, n, f"A of constraints[{index}]")
            rows[spans[index]] += _finite(change @ x, "A")
            gradient -= change.T @ self._rows[spans[index]]
        for index, change in by_constraint(description, b, "b").items():
            change = layout(index).values(change, f"b of constraints[{index}]")
            rows[spans[index]] += _finite(change, "b")
        if bounds is not None:
            if description.bounds is None:
                raise ValueError("bounds can move only if the problem was made with bounds")
            lower, upper = spread_bounds(read_bounds(bounds, missing=0.0), n)
            rows[-2 * n :] = _finite(np.concatenate([-lower, upper]), "bounds")
        shift = np.zeros(
            0 if description.parameters is None else len(description.parameters.vector)
        )
        if parameters is not None:
            shift = present_parameters(description).change(parameters)
        moved, multipliers, by_parameters = self._derivative.forward(gradient, rows, shift)
        value += sign * (by_parameters - self._rows @ rows)
        return Change(moved, float(value), *self._engine.split(multipliers))

    def reverse(self, x: ArrayLike | None = None, multipliers: Any = None) -> Gradients:
        """A loss's gradients for the data, from its gradients for x and for the multipliers.

        `multipliers` is a list shaped like the result's, with None for those that play no part.
        """
        n, spans = len(self._x), self._engine.spans
        seed = np.zeros(n) if x is None else finite_vector(x, "x", n)
        rows = np.zeros(len(self._rows))
        if multipliers is not None and len(multipliers) != len(spans):
            raise ValueError(f"multipliers must have {len(spans)} items, got {len(multipliers)}")
        for index, given in enumerate(() if multipliers is None else multipliers):
            if given is not None:
                name = f"multipliers[{index}]"
                rows[spans[index]] = -_finite(self._engine.layout(index).spread(given, name), name)
        return Gradients(self, *self._derivative.reverse(seed, rows))


def _finite(values: Array, name: str) -> Array:
    if not np.isfinite(values).all():
        raise ValueError(f"{name} must be finite")
    return values


def refuse_stale(engine: Engine, result: Result, x: Array, rows: Array) -> None:
    """Raise unless a solution, flattened to x and rows, is one of the engine's present problem."""
    allowed = max(INACCURATE, 10 * result.error)
    engine.restart()
    error = engine.solver.solve(
        warm=(x, rows), lifted=result._lifted, tol=allowed, max_iter=0
    ).error
    if not error <= allowed:
        raise ValueError(
            f"result does not solve this problem (its error is {error:.1e}); "
            "after an update, solve again first"
        )


def sensitivity(engine: Engine, result: Result) -> Sensitivity:
    """The derivative at a result, once it is known to solve the engine's present problem."""
    x, rows = engine.flatten(result, "result")
    if result.status not in (Status.OPTIMAL, Status.INACCURATE):
        raise ValueError(f"result is {result.status}, and only a solution has a derivative")
    refuse_stale(engine, result, x, rows)
    return Sensitivity(engine, x, rows, result._lifted)
