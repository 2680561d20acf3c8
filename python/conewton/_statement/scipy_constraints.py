"""SciPy's constraint objects and dicts as our own constraints."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from .arrays import Array, real
from .cones import Nonnegative, Product, Zero
from .misreadings import refuse_booleans
from .row_layouts import Ranges
from .terms import Affine, Constraint, Function, LeastSquares, Quadratic

# A side this far out stands for infinity, as `sys.float_info.max` does.
REMOTE = 1e30


class WithArguments:
    """A function with SciPy's trailing `args` filled in. Unlike a closure, it pickles."""

    def __init__(self, function: Function, arguments: tuple[Any, ...]) -> None:
        self.function, self.arguments = function, arguments

    def __call__(self, *leading: Any) -> Any:
        return self.function(*leading, *self.arguments)


class Flattened:
    """A function whose value is read as one vector, as SLSQP reads it."""

    def __init__(self, function: Function) -> None:
        self.function = function

    def __call__(self, x: Array, *parameters: Any) -> Any:
        value = self.function(x, *parameters)
        return value.ravel() if hasattr(value, "__array_namespace__") else np.ravel(value)


def bind(function: Any, arguments: tuple[Any, ...]) -> Any:
    """`function` with `arguments` filled in, if it is a function and there are any."""
    return WithArguments(function, arguments) if arguments and callable(function) else function


def with_arguments(arguments: tuple[Any, ...], objective: Any, *derivatives: Any) -> list[Any]:
    """An objective and its derivatives, with SciPy's `args` filled in."""
    if isinstance(objective, Quadratic):
        raise ValueError("args is for an objective given as a function, not as data")
    if isinstance(objective, LeastSquares):
        parts = objective.residual, objective.jac, objective.hess
        return [objective._of(*(bind(part, arguments) for part in parts)), *derivatives]
    return [bind(part, arguments) for part in (objective, *derivatives)]


def is_scipy_constraint(constraint: Any) -> bool:
    """Whether `translate` takes this."""
    from scipy.optimize import LinearConstraint, NonlinearConstraint

    return isinstance(constraint, Mapping | LinearConstraint | NonlinearConstraint)


def translate(constraint: Any, x: Array, name: str, *parameters: Any) -> Affine | Constraint:
    """The same constraint in our terms. A function is called once, at x, to count its entries."""
    translated: Affine | Constraint
    if hasattr(constraint, "A"):
        ranges = _ranges(constraint.lb, constraint.ub, constraint.A.shape[0], name)
        A = ranges.jacobian(constraint.A, len(x), f"{name}.A")
        translated = Affine(A, -ranges.sign * ranges.limit, _cone(ranges))
    else:
        if isinstance(constraint, Mapping):
            fun, jac, hess, lower, upper = _read_dict(constraint, name)
        else:
            fun, hess = constraint.fun, constraint.hess
            # "2-point" is SciPy's default, so it says no more than None does here.
            jac = None if constraint.jac == "2-point" else constraint.jac
            lower, upper = constraint.lb, constraint.ub
        if not callable(fun):
            raise TypeError(f"{name} needs a function as its fun, got {fun!r}")
        value = fun(x, *parameters)
        value = value[0] if jac is True else value
        refuse_booleans(value, f"{name}.fun(x)")
        value = real(value, f"{name}.fun(x)")
        if value.ndim > 1 and jac is not True:
            fun = Flattened(fun)
        ranges = _ranges(lower, upper, value.size, name)
        translated = Constraint(fun, _cone(ranges), jac, hess)
    translated._layout = ranges
    return translated


def _read_dict(constraint: Mapping[str, Any], name: str) -> tuple[Any, Any, Any, float, float]:
    kind = str(constraint.get("type")).lower()
    if kind not in ("eq", "ineq"):
        raise ValueError(f'{name}["type"] must be "eq" or "ineq", got {constraint.get("type")!r}')
    arguments = constraint.get("args", ())
    # SciPy unpacks whatever it is given, an array too.
    arguments = tuple(arguments) if np.iterable(arguments) else (arguments,)
    fun, jac, hess = (bind(constraint.get(key), arguments) for key in ("fun", "jac", "hess"))
    return fun, jac, hess, 0.0, 0.0 if kind == "eq" else np.inf


def _ranges(lb: Any, ub: Any, size: int, name: str) -> Ranges:
    sides = real(lb, f"{name}.lb"), real(ub, f"{name}.ub")
    for side, label in zip(sides, ("lb", "ub"), strict=True):
        if side.shape not in ((), (1,), (size,)):
            raise ValueError(f"{name}.{label} has shape {side.shape}, but there are {size} rows")
    lower, upper = (np.broadcast_to(side, size) for side in sides)
    valid = (lower <= upper) & (lower < np.inf) & (upper > -np.inf)
    if not valid.all():
        row = valid.argmin()
        raise ValueError(f"{name} has lb {lower[row]} and ub {upper[row]} in row {row}")
    is_open = lower < upper
    lower = np.where(is_open & (lower <= -REMOTE), -np.inf, lower)
    return Ranges(lower, np.where(is_open & (upper >= REMOTE), np.inf, upper))


def _cone(ranges: Ranges) -> Product:
    return Product(Zero(ranges.equalities), Nonnegative(len(ranges.source) - ranges.equalities))
