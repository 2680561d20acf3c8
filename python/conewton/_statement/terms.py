"""Objectives given as data or as residuals, and the two kinds of constraint."""

from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike
from scipy.sparse import issparse

from .. import _core
from .arrays import Array, Matrix, finite_number, matrix, real_or_complex, vector
from .cones import Cone, checked_cone
from .misreadings import agreed_labels, labels_of
from .row_layouts import Layout
from .shaped_cones import shaped_layout

Function: TypeAlias = Callable[..., Any]
# A function; True if the value comes with its derivative; "trace"; "jax"; "differences"; or None.
FirstDerivative: TypeAlias = Function | bool | str | None
# The sources of exact derivatives. Given for a problem, one reaches each function that names none.
EXACT = "trace", "jax"
LOSSES = "linear", "soft_l1", "huber", "cauchy", "arctan"


class Quadratic:
    """The objective x'Px/2 + c'x + constant. P is whole and symmetric, and may be indefinite."""

    __slots__ = ("P", "c", "constant", "_labels")

    def __init__(self, P: Matrix, c: ArrayLike | None = None, constant: float = 0.0) -> None:
        self.P = None if P is None else matrix(P, "P", symmetric=True)
        self.c = np.zeros(self.P.shape[0]) if c is None and self.P is not None else vector(c, "c")
        if self.P is not None and self.P.shape != (len(self.c),) * 2:
            raise ValueError(f"P has shape {self.P.shape}, but c has {len(self.c)} entries")
        self.constant = finite_number(constant, "constant")
        axes = labels_of(P, "P"), labels_of(P, "P", "columns"), labels_of(c, "c")
        self._labels = agreed_labels(axes)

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

    `loss` is "linear", "soft_l1", "huber", "cauchy" or "arctan", as in SciPy's `least_squares`.
    The robust ones give less weight to a residual beyond `f_scale`.
    """

    __slots__ = ("residual", "jac", "hess", "loss", "f_scale")

    def __init__(
        self,
        residual: Function,
        jac: FirstDerivative = None,
        hess: Function | None = None,
        *,
        loss: str = "linear",
        f_scale: float = 1.0,
    ) -> None:
        if not callable(residual):
            raise TypeError(f"LeastSquares's residual must be callable, got {residual!r}")
        if not isinstance(loss, str) or loss not in LOSSES:
            raise ValueError(f"loss must be one of {', '.join(LOSSES)}; got {loss!r}")
        self.residual, self.loss, self.f_scale = residual, loss, finite_number(f_scale, "f_scale")
        if self.f_scale <= 0:
            raise ValueError(f"f_scale must be positive, got {f_scale}")
        self.jac, self.hess = checked_derivatives(jac, hess)

    def __call__(self, x: Any, *parameters: Any) -> float:
        """The value at `x`."""
        value = self.residual(x, *parameters)
        residual = real_or_complex(value[0] if self.jac is True else value, "residual(x)")
        rows = np.ascontiguousarray(residual).view(float).ravel()
        return float(_core.losses((self.loss, self.f_scale), rows)[0].sum())

    def _of(self, residual: Function, jac: Any = None, hess: Any = None) -> "LeastSquares":
        """The same loss of other functions."""
        return LeastSquares(residual, jac, hess, loss=self.loss, f_scale=self.f_scale)

    def __repr__(self) -> str:
        return f"<LeastSquares of {getattr(self.residual, '__name__', 'residual')}(x)>"


class Affine:
    """The constraint that A @ x + b lies in `cone`. A is dense or `scipy.sparse`.

    On `PSD(k)`, b may be a symmetric k x k matrix; A then has the shape (k, k, n), or is sparse
    with k * k rows, and the multiplier is a matrix. The attributes hold them as `svec` rows.
    The same goes for every other shape that a cone's members have.

    A vector as A is one row, and a number as b holds for every row. Messages use the `name`.
    """

    __slots__ = ("A", "b", "cone", "name", "_layout", "_labels")
    A: Matrix
    b: Array

    def __init__(self, A: Matrix, b: ArrayLike, cone: Cone, *, name: str | None = None) -> None:
        self.cone, self.name = checked_cone(cone, "Affine's cone"), _checked_name(name)
        offset, is_row = real_or_complex(b, "b"), _dimensions(A) == 1
        # Those of the rows, and those of the variables.
        self._labels = (
            agreed_labels([None if is_row else labels_of(A, "A"), labels_of(b, "b")]),
            labels_of(A, "A", "index" if is_row else "columns"),
        )
        if is_row:
            A = A.reshape(1, -1) if issparse(A) else np.reshape(A, (1, -1))
        if offset.ndim == 0 and _dimensions(A) > 1:
            offset = np.full(np.shape(A)[:-1], offset)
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
    shape that a cone's members have. Messages use the `name`.
    """

    __slots__ = ("fun", "cone", "jac", "hess", "name", "_layout")

    def __init__(
        self,
        fun: Function,
        cone: Cone,
        jac: FirstDerivative = None,
        hess: Function | None = None,
        *,
        name: str | None = None,
    ) -> None:
        if not callable(fun):
            raise TypeError(f"Constraint's fun must be callable, got {fun!r}")
        self.fun, self.cone = fun, checked_cone(cone, "Constraint's cone")
        self.jac, self.hess = checked_derivatives(jac, hess)
        self._layout, self.name = Layout(cone.dim), _checked_name(name)

    def __repr__(self) -> str:
        return f"<Constraint {getattr(self.fun, '__name__', 'fun')}(x) in {self.cone!r}>"


def constraint_label(constraint: Any, index: int) -> str:
    """What messages call it."""
    name = getattr(constraint, "name", None)
    return f"constraints[{index}]" if name is None else f'constraints["{name}"]'


def _checked_name(name: Any) -> str | None:
    if name is not None and not isinstance(name, str):
        raise TypeError(f"name must be a string, got {name!r}")
    return name


def _dimensions(A: Any) -> int:
    return int(A.ndim if hasattr(A, "ndim") else real_or_complex(A, "A").ndim)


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
