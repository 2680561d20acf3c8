"""A problem's terms with JAX's work done: as data if they are affine, else with derivatives."""

import copy
import warnings
from typing import Any

import numpy as np
import scipy.sparse as sp

from .._statement.arrays import Array, Matrix
from .._statement.checked_problem import Description
from .._statement.hessian_products import HessianProducts
from .._statement.misreadings import refuse_booleans
from .._statement.parameters import WithParameters
from .._statement.row_layouts import Complex, InRows, Layout, Shaped
from .._statement.scipy_constraints import bind
from .._statement.shaped_cones import shaped_layout
from .._statement.terms import Affine, Constraint, Function, LeastSquares, Quadratic
from .autodiff import Autodiff, UntraceableError
from .stopwatch import compiling


class TracedQuadratic(Quadratic):
    """The data of an objective that was given as a function."""

    __slots__ = ("function",)
    function: Autodiff

    def __call__(self, x: Any) -> float:
        """The function's own value, since the expanded terms may cancel."""
        return float(self.function.value(x))


def _opened(function: Function) -> tuple[Function, tuple[Array, ...]]:
    """A function whose parameters, if it has any, are a vector that JAX can trace; and that."""
    if not isinstance(function, WithParameters):
        return function, ()
    own, fold = function.function, function.held.structure.fold
    return lambda x, vector: own(x, fold(vector)), (function.held.vector,)


def with_jax(problem: Description) -> Description:
    """The same problem, with no `jac` left for JAX to supply."""
    constraints = list(problem.constraints)
    for index, given in enumerate(constraints):
        if isinstance(given, Constraint) and (given.jac or problem.jac) == "jax":
            constraints[index] = _constraint(given, problem, f"{problem.label(index)}.fun")
    problem = problem._replace(constraints=tuple(constraints))
    fit = problem.objective
    if isinstance(fit, LeastSquares) and (fit.jac or problem.jac) == "jax":
        residual, rest = _opened(fit.residual)
        function = traced_residual(LeastSquares(residual), problem.start(), *rest)
        return problem._replace(objective=fitted(fit, function, *rest))
    if problem.jac != "jax":
        return problem
    if isinstance(problem.objective, Quadratic | LeastSquares):
        return problem._replace(jac=None)
    objective, rest = _opened(problem.objective)
    function = Autodiff(objective, problem.start(), "objective", False, rest)
    # Expanding a sum of squares costs digits, and pays only by opening the methods for conic data.
    is_conic = bool(constraints or problem.cone) and all(isinstance(c, Affine) for c in constraints)
    if not rest and function.degree <= 1 + is_conic and problem.hess is None:
        if data := _quadratic(function):
            return problem._replace(objective=data, jac=None)
    value, jac = bind(function.value, rest), bind(function.jacobian, rest)
    hess = problem.hess or bind(function.hessian, rest)
    return problem._replace(objective=value, jac=jac, hess=hess)


def _constraint(given: Constraint, problem: Description, name: str) -> Affine | Constraint:
    opened = copy.copy(given)
    opened.fun, rest = _opened(given.fun)
    try:
        function = traced_constraint(opened, problem.start(), name, *rest)
    except UntraceableError as error:
        if given.jac == "jax":
            raise
        message = (
            f"{error}. It gets finite differences, and the whole problem a quasi-Newton Hessian, "
            'which can take many more steps; give it jac="differences" if that is what you want'
        )
        warnings.warn(message, RuntimeWarning, stacklevel=2)
        return given
    constraint = differentiated(given, function, *rest)
    if rest or function.degree > 1:
        return constraint
    layout, zero = constraint._layout, np.zeros(problem.n)
    with compiling():
        b = layout.values(constraint.fun(zero), f"{name}(x)")
        A = layout.jacobian(function.jacobian(zero), problem.n, f"the Jacobian of {name}")
        if not _is_finite(A, b):
            return constraint
        constraint.fun(_far_point(problem.n, b))
    affine = Affine(thinned(A), b, given.cone)
    affine._layout = layout
    return affine


def traced_constraint(given: Constraint, x: Array, name: str, *parameters: Any) -> Autodiff:
    """A constraint's function, once its value is known to fit the cone."""
    cone, is_ours = given.cone, type(given._layout) is Layout

    def packer(shape: tuple[int, ...], _: bool) -> Shaped | None:
        return shaped_layout(cone, shape, f"{name}(x)") if is_ours else None

    def checked(*arguments: Any) -> Any:
        refuse_booleans(value := given.fun(*arguments), f"{name}(x)")
        return value

    function = Autodiff(checked, x, name, True, parameters, packer)
    if is_ours and function.rows.output.shape != (cone.dim,):
        raise ValueError(
            f"{name}(x) has shape {function.rows.output.shape}, but its cone {cone!r} "
            f"has dimension {cone.dim}"
        )
    return function


def differentiated(given: Constraint, function: Autodiff, *parameters: Any) -> Constraint:
    """The constraint with JAX's value and derivatives, at these parameters."""
    value, jacobian, hessian = (
        bind(part, parameters) for part in (function.value, function.jacobian, function.hessian)
    )
    if (shaped := function.layout) is None:
        constraint = Constraint(value, given.cone, jacobian, given.hess or hessian)
        constraint._layout = given._layout
        return constraint
    layout, name = InRows(shaped), f"{function.name}(x)"

    def by_shape(part: Function) -> Function:
        return lambda x, y, *direction: part(x, shaped.rows(y), *direction)

    if isinstance(hessian, HessianProducts):
        hessian = HessianProducts(by_shape(hessian.product), by_shape(hessian))
    elif hessian:
        hessian = by_shape(hessian)
    constraint = Constraint(
        lambda x: layout.rows_of(value(x), name), given.cone, jacobian, given.hess or hessian
    )
    constraint._layout = layout
    return constraint


def traced_residual(given: LeastSquares, x: Array, *parameters: Any) -> Autodiff:
    """A residual, whose rows are its entries or their real and imaginary parts."""

    def packer(shape: tuple[int, ...], is_complex: bool) -> Shaped:
        return (Complex if is_complex else Shaped)(shape)

    return Autodiff(given.residual, x, "objective.residual", True, parameters, packer)


def fitted(given: LeastSquares, function: Autodiff, *parameters: Any) -> LeastSquares:
    """The objective with JAX's residual and derivatives, at these parameters."""
    layout, own = function.layout, given.hess
    assert layout is not None
    hessian = (lambda x, y: own(x, layout.fold(y))) if own else bind(function.hessian, parameters)
    return given._of(bind(function.rows, parameters), bind(function.jacobian, parameters), hessian)


def _quadratic(function: Autodiff) -> Quadratic | None:
    zero = np.zeros(len(function.x))
    with compiling():
        constant, c, P = function.value(zero), function.jacobian(zero), None
        if function.degree > 1 and function.hessian:
            P = function.hessian(zero)
            P = thinned((P + P.T) / 2)
        if not _is_finite(constant, c, 0.0 if P is None else P):
            return None
        function.value(_far_point(len(zero), constant))
    data = TracedQuadratic(P, c, float(constant))
    data.function = function
    return data


def _far_point(n: int, offset: Array) -> Array:
    """Where a slope that is asymmetric or complex shows in the value, which refuses it."""
    point: Array = np.random.default_rng(0).uniform(1, 2, n) * (1 + np.abs(offset).max(initial=0.0))
    return point


def _is_finite(*parts: Matrix) -> bool:
    return all(np.isfinite(part.data if sp.issparse(part) else part).all() for part in parts)


def thinned(matrix: Matrix) -> Matrix:
    """Without its zeros if they are most of it, so that the solver sees its structure."""
    if not sp.issparse(matrix) and 2 * np.count_nonzero(matrix) > matrix.size:
        return matrix
    thinned = sp.csr_matrix(matrix, copy=True)
    thinned.eliminate_zeros()
    return thinned
