"""Objectives given as data or as residuals, and the two kinds of constraint."""

from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike
from scipy.sparse import issparse

from .arrays import Array, Matrix, finite_number, matrix, real_or_complex, vector
from .cones import Cone, checked_cone
from .row_layouts import Layout
from .shaped_cones import shaped_layout

Function: TypeAlias = Callable[..., Any]
# A function; True if the value comes with its derivative; "trace"; "jax"; "differences"; or None.
FirstDerivative: TypeAlias = Function | bool | str | None
# The sources of exact derivatives. Given for a problem, one reaches each function that names none.
EXACT = "trace", "jax"


class Quadratic:
    """The objective x'Px/2 + c'x + constant. P is whole and symmetric, and may be indefinite."""

    __slots__ = ("P", "c", "constant")

    def __init__(self, P: Matrix, c: ArrayLike, constant: float = 0.0) -> None:
        self.c = vector(c, "c")
        self.P = None if P is None else matrix(P, "P", symmetric=True)
        if self.P is not None and self.P.shape != (len(self.c),) * 2:
            raise ValueError(f"P has shape {self.P.shape}, but c has {len(self.c)} entries")
        self.constant = finite_number(constant, "constant")

    def __call__(self, x: ArrayLike) -> float:
        """The value at `x`."""
        point = vector(x, "x", len(self.c))
        slope = self.c if self.P is None else self.c + self.P @ point / 2
        return float(slope @ point) + self.constant

    def __repr__(self) -> str:
        return f"<{type(self).__name__} objective of {len(self.c)} variables>"


class Linear(Quadratic):
    """The objective c'x + constant."""

    __slots__ = ()

    def __init__(self, c: ArrayLike, constant: float = 0.0) -> None:
        super().__init__(None, c, constant)


class LeastSquares:
    """The objective half the squared norm of `residual(x)`, which may have any shape or be complex.

    `jac` and `hess` are as for a `Constraint`. The solver needs neither: it takes its curvature
    from the Jacobian, and adds the residuals' own only where they are large.
    """

    __slots__ = ("residual", "jac", "hess")

    def __init__(
        self, residual: Function, jac: FirstDerivative = None, hess: Function | None = None
    ) -> None:
        if not callable(residual):
            raise TypeError(f"LeastSquares's residual must be callable, got {residual!r}")
        self.residual = residual
        self.jac, self.hess = checked_derivatives(jac, hess)

    def __call__(self, x: Any, *parameters: Any) -> float:
        """The value at `x`."""
        value = self.residual(x, *parameters)
        residual = real_or_complex(value[0] if self.jac is True else value, "residual(x)")
        return float(np.vdot(residual, residual).real) / 2

    def __repr__(self) -> str:
        return f"<LeastSquares of {getattr(self.residual, '__name__', 'residual')}(x)>"


class Affine:
    """The constraint that A @ x + b lies in `cone`. A is dense or `scipy.sparse`.

    On `PSD(k)`, b may be a symmetric k x k matrix; A then has the shape (k, k, n), or is sparse
    with k * k rows, and the multiplier is a matrix. The attributes hold them as `svec` rows.
    The same goes for every other shape that a cone's members have.
    """

    __slots__ = ("A", "b", "cone", "_layout")
    A: Matrix
    b: Array

    def __init__(self, A: Matrix, b: ArrayLike, cone: Cone) -> None:
        self.cone = checked_cone(cone, "Affine's cone")
        offset = real_or_complex(b, "b")
        if shaped := shaped_layout(cone, offset.shape, "b"):
            self._layout: Layout = shaped
            slope = A if issparse(A) else real_or_complex(A, "A")
            self.A = shaped.jacobian(slope, slope.shape[-1] if slope.ndim else 1, "A")
            self.b = shaped.values(offset, "b").copy()
            return
        self._layout = Layout(cone.dim)
        self.A, self.b = matrix(A, "A"), vector(offset, "b")
        rows = self.A.shape[0]
        if len(self.b) != rows:
            raise ValueError(f"b has {len(self.b)} entries, but A has {rows} rows")
        if cone.dim != rows:
            raise ValueError(f"cone {cone!r} has dimension {cone.dim}, but A has {rows} rows")

    def __repr__(self) -> str:
        return f"<Affine constraint of {self.A.shape[1]} variables in {self.cone!r}>"


class Constraint:
    """The constraint that fun(x) lies in `cone`.

    `jac(x)` is the Jacobian and `hess(x, y)` the sum of y[i] times the Hessian of fun[i], each
    dense or sparse. On `PSD(k)`, fun may return a symmetric k x k matrix; `jac` then has the
    shape (k, k, n), and y and the multiplier are k x k matrices. The same goes for every other
    shape that a cone's members have.
    """

    __slots__ = ("fun", "cone", "jac", "hess", "_layout")

    def __init__(
        self, fun: Function, cone: Cone, jac: FirstDerivative = None, hess: Function | None = None
    ) -> None:
        if not callable(fun):
            raise TypeError(f"Constraint's fun must be callable, got {fun!r}")
        self.fun, self.cone = fun, checked_cone(cone, "Constraint's cone")
        self.jac, self.hess = checked_derivatives(jac, hess)
        self._layout = Layout(cone.dim)

    def __repr__(self) -> str:
        return f"<Constraint {getattr(self.fun, '__name__', 'fun')}(x) in {self.cone!r}>"


def checked_derivatives(jac: Any, hess: Any) -> tuple[FirstDerivative, Function | None]:
    """`jac` and `hess`, with SciPy's ways of asking for approximations read as ours."""
    if isinstance(jac, str):
        if jac in ("2-point", "3-point", "cs"):
            jac = "differences"
        elif jac not in (*EXACT, "differences"):
            raise ValueError(
                f'jac must be "trace", "jax" or "differences" if it is a string, got {jac!r}'
            )
    elif jac is False:
        jac = None
    elif not (jac is None or jac is True or callable(jac)):
        raise TypeError(
            f'jac must be a function, True, "trace", "jax" or None, got {type(jac).__name__}'
        )
    if hess is None or callable(hess):
        return jac, hess
    if isinstance(hess, str):
        if hess in ("2-point", "3-point", "cs") or (hess == jac and jac in EXACT):
            return jac, None
        raise ValueError(f'hess must be a function or None (jac="jax" supplies it), got {hess!r}')
    if hasattr(hess, "get_matrix"):  # one of SciPy's quasi-Newton strategies
        return jac, None
    raise TypeError(f"hess must be a function or None, got {type(hess).__name__}")
