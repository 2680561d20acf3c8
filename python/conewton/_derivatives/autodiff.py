"""Exact derivatives from JAX: in float64, sparse where that pays, and compiled when first used."""

import warnings
from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from .._extras import require
from .._statement.arrays import Array, Matrix
from .._statement.hessian_products import HessianProducts
from .._statement.row_layouts import Shaped, real_part
from .._statement.terms import Function
from .stopwatch import compiling


class UntraceableError(TypeError):
    """JAX cannot trace the function."""


class Autodiff:
    """A function of (x, *parameters) and its derivatives in x, as NumPy callables.

    An objective is a scalar and has `hessian(x)`. A constraint is `weighted`: it has
    `hessian(x, y)`. `packer(shape, is_complex)` chooses the `layout` that turns its value into
    rows. `value` keeps its shape, while the Jacobian and y are by rows. Parameters are arrays.
    """

    def __init__(
        self,
        fun: Function,
        x: Array,
        name: str,
        weighted: bool,
        parameters: tuple[Any, ...] = (),
        packer: Callable[[tuple[int, ...], bool], Shaped | None] | None = None,
    ) -> None:
        with compiling():
            jax = require("jax", "jax")
            from .traced.program import Program

        self.name, self.weighted, self.x = name, weighted, x
        self._largest = 0.0

        def function(*arguments: Any) -> Any:
            value = jax.numpy.asarray(fun(*arguments))
            value = value.astype(complex if value.dtype.kind == "c" else float)
            return jax.numpy.atleast_1d(value)

        try:
            self._given = given = Program(function, x, *parameters)
        except Exception as error:
            misused = isinstance(error, jax.errors.JAXTypeError | jax.errors.JAXIndexError)
            if not (misused or _runs(fun, x.copy(), *parameters)):
                raise
            raise UntraceableError(
                f'jac="jax" cannot trace {name}: write it with jax.numpy, with no Python branch on '
                "the value of x and no assignment in place"
            ) from error
        shape = given.output.shape
        if not weighted and given.output.size != 1:
            raise ValueError(f"{name}(x) must be one number, got shape {shape}")
        self.layout = layout = packer(shape, given.output.dtype.kind == "c") if packer else None
        self._stays_complex = layout is not None and layout.is_complex

        def rows(*arguments: Any) -> Any:
            value = given.apply(*arguments)
            value = value if self._stays_complex else value.real
            return value.ravel() if layout is None else layout.rows(value)

        plain = not weighted or (len(shape) == 1 and given.output.dtype == float)
        self.rows = given if plain else Program(rows, *given.inputs)

    def value(self, *arguments: Any) -> Any:
        """The function's value. An imaginary part that has no place is refused."""
        value = self._given(*arguments)
        if value.dtype.kind == "c" and not self._stays_complex:
            value = real_part(value, f"{self.name}(x)", self._largest)
            self._largest = max(self._largest, np.abs(value[np.isfinite(value)]).max(initial=0.0))
        return value if self.weighted else value.item()

    @cached_property
    def degree(self) -> float:
        """At most 1 if the function is known to be affine in x, 2 if quadratic."""
        from .traced.degree import degree

        return degree(self._given)

    @cached_property
    def jacobian(self) -> Callable[..., Matrix]:
        """The rows' Jacobian, or the objective's gradient."""
        from .traced.derivative import Derivative
        from .traced.hessian import gradient

        if self.weighted:
            return Derivative(self.rows, f"the Jacobian of {self.name}")
        return gradient(self._scalar)

    @cached_property
    def _scalar(self) -> Any:
        """The objective, or the rows' sum with the weights y."""
        from .traced.program import Program

        x, *parameters = self.rows.inputs
        if not self.weighted:
            return Program(lambda *given: self._given.apply(*given).real.sum(), x, *parameters)
        return Program(
            lambda x, y, *given: y @ self.rows.apply(x, *given), x, self.rows.output, *parameters
        )

    @cached_property
    def hessian(self) -> Callable[..., Matrix] | None:
        """The Hessian; or None, with a warning, if JAX cannot differentiate twice."""
        from .traced.hessian import dear_product, direct, gradient, through_affine_part

        if self.degree <= 1:
            empty = sp.csr_matrix((len(self.x),) * 2)
            return lambda *_: empty
        name = f"the Hessian of {self.name}"
        with compiling():
            slope: Any = gradient(self._scalar) if self.weighted else self.jacobian
            try:
                hessian = through_affine_part(self._scalar, name) or direct(slope, name)
            except (ValueError, NotImplementedError) as error:
                cause = str(error).partition("\n")[0]
                message = f"JAX cannot form {name}, so a quasi-Newton matrix stands in: {cause}"
                warnings.warn(message, RuntimeWarning, stacklevel=2)
                return None
        constant = self.degree == 2 and len(self._scalar.inputs) == 1
        if constant:
            return Once(hessian)
        if len(self._scalar.inputs) == 1 + self.weighted and (single := dear_product(hessian)):
            return HessianProducts(lambda *given: single(given[-1], *given[:-1]), hessian)
        return hessian


def _runs(function: Function, *arguments: Any) -> bool:
    """Whether NumPy's arrays pass, in which case the fault lay in tracing it."""
    try:
        function(*arguments)
    except Exception:
        return False
    return True


class Once:
    """A function whose value does not depend on its argument."""

    def __init__(self, function: Callable[..., Matrix]) -> None:
        self.function, self.value = function, None

    def __call__(self, x: Array) -> Matrix:
        if self.value is None:
            self.value = self.function(x)
        return self.value
