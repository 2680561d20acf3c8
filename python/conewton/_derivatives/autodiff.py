"""Exact derivatives from JAX: compiled, in float64, and sparse where that pays."""

import warnings
from typing import Any

import numpy as np
import scipy.sparse as sp

from .._extras import require
from .._statement.arrays import Array, Matrix
from .._statement.terms import Function

# With fewer variables, dense derivatives cost less than finding a sparsity pattern does.
SPARSE_FROM = 500
# A derivative whose sampled columns are fuller than this is treated as dense.
DENSE_SHARE = 0.1
SAMPLED_COLUMNS = 5


class UntraceableError(TypeError):
    """JAX cannot trace the function."""


class Autodiff:
    """A function of (x, *parameters) and its derivatives in x, as NumPy callables.

    An objective is a scalar and has `hessian(x)`. A constraint is `weighted`: it has
    `hessian(x, y)`. Double precision is switched on only for the calling thread and each call.
    """

    def __init__(
        self, fun: Function, x: Array, name: str, weighted: bool, parameters: tuple[Any, ...] = ()
    ) -> None:
        self.jax = jax = require("jax", "jax")
        self.name = name

        def function(x: Any, *parameters: Any) -> Any:
            value = jax.numpy.asarray(fun(x, *parameters), dtype=float)
            if weighted:
                return jax.numpy.atleast_1d(value)
            if value.size != 1:
                raise ValueError(f"{name}(x) must be one number, got shape {value.shape}")
            return value.reshape(())

        def weighted_sum(x: Any, y: Any, *parameters: Any) -> Any:
            return jax.numpy.vdot(y, function(x, *parameters))

        self.function = function
        with jax.enable_x64(True):
            try:
                shape = jax.eval_shape(function, x, *parameters).shape
            except (jax.errors.JAXTypeError, jax.errors.JAXIndexError) as error:
                raise UntraceableError(
                    f'jac="jax" cannot trace {name}: write it with jax.numpy, and with no Python '
                    "branch on the value of x"
                ) from error
            self.value = self._compile(function, x, *parameters)
            if weighted:
                self.jacobian = self._jacobian(function, shape, x, *parameters)
                y = np.random.default_rng(0).uniform(1, 2, shape)
                self.hessian = self._hessian(weighted_sum, x, y, *parameters)
            else:
                self.jacobian = self._compile(jax.grad(function), x, *parameters)
                self.hessian = self._hessian(function, x, *parameters)

    def _compile(self, function: Function, *sample: Any) -> Function:
        """Compile now, so that a solve's time limit is not spent on it."""
        compiled = self.jax.jit(function).lower(*sample).compile()
        double_precision = self.jax.enable_x64

        def call(*arguments: Any) -> Array:
            with double_precision(True):
                return np.asarray(compiled(*arguments))

        return call

    def _jacobian(self, function: Function, shape: tuple[int, ...], *sample: Any) -> Function:
        if sparse := self._sparse("jacobian", function, function, sample):
            return sparse
        wide = np.prod(shape) < len(sample[0])
        return self._compile((self.jax.jacrev if wide else self.jax.jacfwd)(function), *sample)

    def _hessian(self, function: Function, *sample: Any) -> Function:
        sparse = self._sparse("hessian", function, self.jax.grad(function), sample)
        return sparse or self._compile(self.jax.hessian(function), *sample)

    def _sparse(
        self, kind: str, function: Function, differentiated: Function, sample: tuple[Any, ...]
    ) -> Function | None:
        """The sparse Jacobian or Hessian by colouring, or None if a dense one serves better."""
        if len(sample[0]) < SPARSE_FROM or self._looks_dense(differentiated, *sample):
            return None
        asdex = require("asdex", "jax")
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", asdex.DenseColoringWarning)
                colouring = getattr(asdex, f"{kind}_coloring")(function, *sample)
        except NotImplementedError as error:
            message = f"the {kind} of {self.name} is taken as dense, as its pattern is unknown"
            warnings.warn(f"{message}: {error}", RuntimeWarning, stacklevel=2)
            return None
        pattern = colouring.sparsity
        if pattern.nnz == 0:
            empty = sp.csr_matrix(pattern.shape)
            return lambda *_: empty
        compressed = getattr(asdex, f"compressed_{kind}_from_coloring")(function, colouring)
        # The pattern's entries in CSR order, found by storing their positions as the values.
        positions = np.arange(1, pattern.nnz + 1)
        template = sp.csr_matrix((positions, (pattern.rows, pattern.cols)), pattern.shape)
        entries = self._compile(
            lambda *given: asdex.decompress_data(compressed(*given), colouring)[template.data - 1],
            *sample,
        )

        def call(*arguments: Any) -> Matrix:
            parts = entries(*arguments), template.indices, template.indptr
            return sp.csr_matrix(parts, template.shape)

        return call

    def _looks_dense(self, function: Function, x: Array, *rest: Any) -> bool:
        """Sample a few columns, since finding the pattern of a dense derivative is very slow."""
        rng = np.random.default_rng(0)
        directions = np.zeros((SAMPLED_COLUMNS, len(x)))
        directions[range(SAMPLED_COLUMNS), rng.choice(len(x), SAMPLED_COLUMNS, replace=False)] = 1

        def column(point: Any, direction: Any) -> Any:
            return self.jax.jvp(lambda x: function(x, *rest).ravel(), (point,), (direction,))[1]

        # A start of zeros would hide entries. NaN, from leaving the domain, counts as no entry.
        point = x + rng.uniform(0, 1e-3, len(x))
        columns = self.jax.jit(self.jax.vmap(column, (None, 0)))(point, directions)
        filled = (np.abs(np.asarray(columns)) > 0).sum(axis=1)
        return bool(np.median(filled) > DENSE_SHARE * columns.shape[1])
