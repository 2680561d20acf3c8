"""The user's functions as the core calls them: checked, in rows and timed."""

import math
from typing import Any

import numpy as np

from .._statement.arrays import FLOAT, Array, matrix_spec, real, real_or_complex
from .._statement.checked_problem import Description
from .._statement.hessian_products import HessianProducts
from .._statement.misreadings import refuse_booleans
from .._statement.row_layouts import (
    Complex,
    InRows,
    Layout,
    Ranges,
    Shaped,
    real_part,
    shaped_matrix,
)
from .._statement.shaped_cones import shaped_layout
from .._statement.terms import Constraint, FirstDerivative, Function, LeastSquares
from .stopwatch import timed

# With fewer variables a Hessian is formed from its products: that costs less than Krylov steps.
PRODUCTS_FROM = 200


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
        # A function that the core evaluates by itself. It gives the core's rows, and is minimized.
        self.native = getattr(fun, "_native", None)
        # Or one like it that Python puts together from pieces, with `value`, `jacobian`, `hessian`.
        self.pieces: Any = None
        self.source = jac
        self.paired = Paired(fun, name) if jac is True else None
        if self.paired:
            fun, jac = self.paired.value, self.paired.derivative
        self.fun = fun
        self.hess: Any = hess
        self.jac: Any = jac if callable(jac) else None
        self.has_products = isinstance(hess, HessianProducts) and n >= PRODUCTS_FROM
        self.by_products = self.has_products

    def restart(self) -> None:
        """Forget remembered values: the user's function may have changed since the last solve."""
        if self.paired:
            self.paired.point = None

    def is_differenced(self) -> bool:
        """Whether the core takes the first derivative by finite differences."""
        return self.jac is None and self.native is None and self.pieces is None

    def value(self, x: Array) -> Any:
        return self.rows(self.fun(x))

    def rows(self, value: Any) -> Any:
        """A value of the function, checked, as the core takes it."""
        raise NotImplementedError

    def traced_rows(self, value: Any) -> Any:
        """The same for an array of symbols, once `rows` has seen a real value."""
        raise NotImplementedError

    def _from_pieces(self) -> tuple[Function, Function, Function]:
        def spec(rows: tuple[Any, ...]) -> tuple[Any, ...]:
            return len(rows[2]) - 1, self.n, *rows[::-1]

        own = self.pieces
        return own.value, lambda x: spec(own.jacobian(x)), lambda x, y: spec(own.hessian(x, y))

    def _given(self, value: Function, first: Function, second: Function) -> tuple[Any, ...]:
        """The end of the core's description, with None for each derivative that is missing."""
        if self.native is not None:
            return self.native, None, None
        if self.pieces is not None:
            value, first, second = map(timed, self._from_pieces())
            return value, first, second if self.pieces.has_hessian else None
        slope = None if self.jac is None else timed(first)
        curvature = None if self.hess is None else timed(second)
        return timed(value), slope, (timed(self._product),) if self.by_products else curvature

    def _product(self, x: Array, weights: Array, v: Array) -> Array:
        raise NotImplementedError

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
        if self.maximize:
            self.native = getattr(problem.objective, "_negated_native", None)

    def spec(self) -> tuple[Any, ...]:
        return "callback", *self._given(self.value, self.gradient, self.hessian)

    def _from_pieces(self) -> tuple[Function, Function, Function]:
        own, hessian = self.pieces, super()._from_pieces()[2]

        def gradient(x: Array) -> Any:
            entries, columns, _ = own.jacobian(x)
            return np.bincount(columns, entries, self.n).astype(float)

        return lambda x: own.value(x)[0], gradient, lambda x: hessian(x, np.ones(1))

    def traced_rows(self, value: Any) -> Any:
        return -value.real if self.maximize else value.real

    def rows(self, value: Any) -> Any:
        if not isinstance(value, float):
            array = real_part(value, "objective(x)")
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
        value = self._square(self.hess(x), "hess(x)")
        return matrix_spec(-value if self.maximize else value)

    def _product(self, x: Array, weights: Array, v: Array) -> Array:
        product: Array = self.hess.product(x, v)
        return -product if self.maximize else product


class ResidualCallbacks(Callbacks):
    """The residual of a `LeastSquares`, flattened, and its derivatives."""

    def __init__(self, problem: Description) -> None:
        objective, name = problem.objective, "objective.residual"
        assert isinstance(objective, LeastSquares)
        super().__init__(objective.residual, objective.jac, objective.hess, problem.n, name)
        self.loss = objective.loss, objective.f_scale
        self.shape: tuple[int, ...] | None = None
        # The Gauss-Newton matrix is formed in any case.
        self.is_complex = self.by_products = False

    def spec(self) -> tuple[Any, ...]:
        return "least_squares", self.loss, *self._given(self.value, self.jacobian, self.hessian)

    def restart(self) -> None:
        super().restart()
        self.shape = None

    def traced_rows(self, value: Any) -> Any:
        return Complex(value.shape).rows(value) if self.is_complex else value

    def rows(self, value: Any) -> Any:
        value = np.atleast_1d(real_or_complex(value, "objective.residual(x)"))
        if self.shape not in (None, value.shape):
            raise ValueError(f"objective.residual(x) had shape {self.shape}, then {value.shape}")
        self.shape, self.is_complex = value.shape, value.dtype.kind == "c"
        return Complex(value.shape).values(value, self.name) if self.is_complex else value.flatten()

    def jacobian(self, x: Array) -> Any:
        shape, value = self.shape or (), self.jac(x)
        if self.is_complex:
            return matrix_spec(Complex(shape).jacobian(value, self.n, "objective.jac(x)"))
        if len(shape) > 1 and np.shape(value) == (*shape, self.n):
            value = np.reshape(value, (-1, self.n))
        return matrix_spec(shaped_matrix(value, (math.prod(shape), self.n), "objective.jac(x)"))

    def hessian(self, x: Array, weights: Array) -> Any:
        layout = (Complex if self.is_complex else Shaped)(self.shape or weights.shape)
        value = self.hess(x, layout.fold(weights))
        return matrix_spec(self._square(value, "objective.hess(x, y)"))


class ConstraintCallbacks(Callbacks):
    """g and its derivatives. The first value says whether g has a shape."""

    def __init__(self, constraint: Constraint, name: str, problem: Description) -> None:
        n = problem.n
        super().__init__(constraint.fun, constraint.jac, constraint.hess, n, f"{name}.fun")
        self.cone, self.layout = constraint.cone, constraint._layout
        self.value_name, self.jacobian_name = f"{name}.fun(x)", f"{name}.jac(x)"
        self.hessian_name = f"{name}.hess(x, y)"
        self.undecided = type(self.layout) is Layout
        # Whether the function's values are the rows already.
        self.plain = isinstance(self.layout, InRows)
        self.packer: InRows | None = None

    def spec(self) -> tuple[Any, ...]:
        return "callback", self.cone._spec, *self._given(self.value, self.jacobian, self.hessian)

    def traced_rows(self, value: Any) -> Any:
        if self.packer:
            shaped = self.packer.shaped
            return shaped.rows(value if shaped.is_complex else value.real)
        rows, layout = value.real.ravel(), self.layout
        return (
            layout.sign * (rows[layout.source] - layout.limit) if type(layout) is Ranges else rows
        )

    def rows(self, value: Any) -> Array:
        if self.plain and type(value) is np.ndarray and value.dtype is FLOAT:
            if value.shape == self.layout.shape:
                return np.ascontiguousarray(value)
        if not self.plain or type(value) is np.ndarray:
            refuse_booleans(value, self.value_name)
        value = real_or_complex(value, self.value_name)
        if self.undecided:
            if shaped := shaped_layout(self.cone, value.shape, self.value_name):
                self.layout, self.packer = shaped, InRows(shaped)
            self.undecided, self.plain = False, shaped is None
        if self.packer:
            return self.packer.rows_of(value, self.value_name)
        value = real_part(value, self.value_name)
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
        value = self.hess(x, self.layout.fold(y))
        return matrix_spec(self._square(value, self.hessian_name))

    def _product(self, x: Array, weights: Array, v: Array) -> Array:
        self.decide(x)
        product: Array = self.hess.product(x, self.layout.fold(weights), v)
        return product

    def decide(self, x: Array) -> None:
        """Settle the layout, if no value has yet."""
        if self.undecided:
            self.value(x.copy())
