"""The user's functions as the core calls them: checked, in rows, with derivatives filled in."""

from typing import Any

import numpy as np

from .._statement.arrays import FLOAT, Array, matrix_spec, real
from .._statement.checked_problem import Bounds, Description
from .._statement.cones import PSD
from .._statement.row_layouts import Layout, Symmetric, shaped_matrix
from .._statement.terms import Constraint, FirstDerivative, Function
from .autodiff import Autodiff, UntraceableError
from .differences import Differences


class Paired:
    """Splits a function that returns (value, derivative), calling it once a point."""

    def __init__(self, function: Function, name: str) -> None:
        self.function, self.name = function, name
        self.point: bytes | None = None

    def value(self, x: Array) -> Any:
        point, pair = x.tobytes(), self.function(x)
        if not isinstance(pair, tuple | list) or len(pair) != 2:
            raise ValueError(f"with jac=True, {self.name} must return (value, derivative)")
        self.point, self.slope = point, pair[1]
        return pair[0]

    def derivative(self, x: Array) -> Any:
        if x.tobytes() != self.point:
            self.value(x)
        return self.slope


class Callbacks:
    """What an objective and a constraint share: where their derivatives come from."""

    def __init__(
        self, fun: Function, jac: FirstDerivative, hess: Function | None, n: int, name: str
    ) -> None:
        self.n, self.name = n, name
        self.differences: Differences | None = None
        self.paired = Paired(fun, name) if jac is True else None
        if self.paired:
            fun, jac = self.paired.value, self.paired.derivative
        self.fun, self.hess = fun, hess
        self.jac: Any = jac if callable(jac) else None

    def restart(self, bounds: Bounds | None, tol: float) -> None:
        """Forget remembered values: the user's function may have changed since the last solve."""
        if self.paired:
            self.paired.point = None
        if self.differences:
            self.differences.restart(bounds, tol)

    def use_jax(self, x: Array, weighted: bool, insist: bool) -> None:
        """Take derivatives from JAX; unless `insist`, only if it can trace the function."""
        try:
            compiled = Autodiff(self.fun, x, self.name, weighted)
        except UntraceableError:
            if insist:
                raise
            return
        self.fun, self.jac = compiled.value, compiled.jacobian
        self.hess = self.hess or compiled.hessian

    def _note_precision(self, value: Any) -> None:
        """Values in single precision need far longer difference steps."""
        if self.differences is not None and getattr(value, "dtype", None) == np.float32:
            self.differences.precision = float(np.finfo(np.float32).eps)

    def _square(self, value: Any, name: str) -> Any:
        n = self.n
        if type(value) is np.ndarray and value.dtype is FLOAT and value.shape == (n, n):
            return np.ascontiguousarray(value)
        if hasattr(value, "matvec"):  # SciPy allows a LinearOperator
            value = value @ np.eye(value.shape[1])
        return shaped_matrix(value, (n, n), name, symmetric=True)


class ObjectiveCallbacks(Callbacks):
    """f and its derivatives, negated if the problem is to maximize."""

    def __init__(self, problem: Description) -> None:
        n = problem.n
        super().__init__(problem.objective, problem.jac, problem.hess, n, "objective")
        self.maximize = problem.maximize
        if problem.jac == "jax":
            self.use_jax(problem.start(), weighted=False, insist=True)
        if self.jac is None:
            self.differences = Differences(lambda x: np.array([self.value(x)]), 1, n)

    def spec(self) -> tuple[Any, ...]:
        hessian = None if self.hess is None else self.hessian
        if (differences := self.differences) is None:
            return "callback", self.value, self.gradient, hessian
        return (
            "callback",
            lambda x: float(differences.value(x)[0]),
            lambda x: differences.jacobian(x)[0],
            hessian,
        )

    def value(self, x: Array) -> float:
        value = self.fun(x)
        if not isinstance(value, float):
            self._note_precision(value)
            array = real(value, "objective(x)")
            if array.size != 1:
                raise ValueError(f"objective(x) must be one number, got shape {array.shape}")
            value = array.item()
        return -value if self.maximize else value

    def gradient(self, x: Array) -> Array:
        value = self.jac(x)
        if not (type(value) is np.ndarray and value.dtype is FLOAT and value.shape == (self.n,)):
            value = real(value, "jac(x)")
            if value.size != self.n or value.squeeze().ndim > 1:
                raise ValueError(f"jac(x) must have shape {(self.n,)}, got {value.shape}")
            value = value.reshape(self.n)
        return np.ascontiguousarray(-value if self.maximize else value)

    def hessian(self, x: Array) -> Any:
        value = self._square(self.hess(x), "hess(x)")  # type: ignore[misc]
        return matrix_spec(-value if self.maximize else value)


class ConstraintCallbacks(Callbacks):
    """g and its derivatives. On a PSD cone, the first value says whether g is a matrix."""

    def __init__(self, constraint: Constraint, name: str, problem: Description) -> None:
        n = problem.n
        super().__init__(constraint.fun, constraint.jac, constraint.hess, n, f"{name}.fun")
        self.cone, self.layout = constraint.cone, constraint._layout
        self.value_name, self.jacobian_name = f"{name}.fun(x)", f"{name}.jac(x)"
        self.hessian_name = f"{name}.hess(x, y)"
        self.undecided = isinstance(self.cone, PSD)
        self.plain = type(self.layout) is Layout and not self.undecided
        self.largest = 0.0
        if constraint.jac == "jax" or (constraint.jac is None and problem.jac == "jax"):
            self.use_jax(problem.start(), weighted=True, insist=constraint.jac == "jax")
        if self.jac is None:
            self.differences = Differences(self.value, self.cone.dim, n)

    def spec(self) -> tuple[Any, ...]:
        hessian = None if self.hess is None else self.hessian
        if (differences := self.differences) is None:
            return "callback", self.cone._spec, self.value, self.jacobian, hessian
        return (
            "callback",
            self.cone._spec,
            differences.value,
            lambda x: matrix_spec(differences.jacobian(x)),
            hessian,
        )

    def value(self, x: Array) -> Array:
        value = self.fun(x)
        if self.plain and type(value) is np.ndarray and value.dtype is FLOAT:
            if value.shape == self.layout.shape:
                return np.ascontiguousarray(value)
        self._note_precision(value)
        value = real(value, self.value_name)
        if self.undecided:
            if value.ndim == 2 and isinstance(self.cone, PSD):
                self.layout = Symmetric(self.cone.order)
            self.undecided, self.plain = False, value.ndim != 2
        if isinstance(self.layout, Symmetric):
            # Near a solution the matrix may be small while the rounding in its terms is not.
            size = np.abs(value).max(initial=0.0)
            self.largest = max(self.largest, size if size < np.inf else 0.0)
            return self.layout.values(value, self.value_name, self.largest)
        if value.shape != self.layout.shape and type(self.layout) is Layout and value.size != 1:
            raise ValueError(
                f"{self.value_name} has shape {value.shape}, but its cone {self.cone!r} "
                f"has dimension {self.cone.dim}"
            )
        return self.layout.values(value, self.value_name)

    def jacobian(self, x: Array) -> Any:
        self.decide(x)
        value = self.jac(x)
        if self.plain and type(value) is np.ndarray and value.dtype is FLOAT:
            if value.shape == (self.cone._dim, self.n):
                return np.ascontiguousarray(value)
        return matrix_spec(self.layout.jacobian(value, self.n, self.jacobian_name))

    def hessian(self, x: Array, y: Array) -> Any:
        self.decide(x)
        value = self.hess(x, self.layout.fold(y))  # type: ignore[misc]
        return matrix_spec(self._square(value, self.hessian_name))

    def decide(self, x: Array) -> None:
        """Settle the layout, if no value has yet."""
        if self.undecided:
            self.value(x.copy())
