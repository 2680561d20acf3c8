"""How a constraint as the user wrote it maps to the rows that the core sees."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.sparse as sp

from .arrays import Array, Matrix, matrix, real, real_or_complex
from .triangle import Packing, is_traced, packing, tolerated


class Layout:
    """A vector whose entries are the rows. Subclasses map other shapes."""

    # A file's own name for each entry.
    names: Sequence[str] | None = None

    def __init__(self, size: int) -> None:
        self.shape: tuple[int, ...] = (size,)

    def values(self, value: Any, name: str) -> Array:
        """The rows for a value of the constraint's function."""
        return self._shaped(value, name)

    def jacobian(self, value: Any, n: int, name: str) -> Matrix:
        """The rows' Jacobian, from the function's."""
        return shaped_matrix(value, (self.shape[0], n), name)

    def fold(self, multiplier: Array) -> Array:
        """The user's multiplier, from the rows'."""
        return multiplier

    def unfold(self, multiplier: Any, name: str) -> Array:
        """The rows' multiplier, from the user's."""
        return self.values(multiplier, name)

    def spread(self, gradient: Any, name: str) -> Array:
        """The transpose of `fold`."""
        return self._shaped(gradient, name)

    def row_name(self, row: int) -> str:
        """A row as the user knows it."""
        return f"row {row if self.names is None else repr(self.names[row])}"

    def _shaped(self, value: Any, name: str) -> Array:
        array = real(value, name)
        if array.shape == self.shape:
            return np.ascontiguousarray(array)
        if array.size == 1 and self.shape == (1,):
            return array.flatten()
        raise ValueError(f"{name} must have shape {self.shape}, got {array.shape}")


class Shaped(Layout):
    """An array whose entries, in NumPy's order, are the rows. Subclasses pack them otherwise.

    `rows` and `fold` are each other's transposes. JAX can trace both, and they pass further axes
    through.
    """

    is_complex = False

    def __init__(self, shape: tuple[int, ...]) -> None:
        self.shape = shape
        self.dim = self.size = math.prod(shape)

    def rows(self, array: Any) -> Any:
        """The rows of an array, with no check."""
        return array.reshape(self.size, *array.shape[len(self.shape) :])

    def fold(self, multiplier: Matrix) -> Matrix:
        if sp.issparse(multiplier):
            return (self.matrix().conj().T @ multiplier).tocsr()
        return self._folded(multiplier)

    def _folded(self, rows: Any) -> Any:
        return rows.reshape((*self.shape, *rows.shape[1:]))

    def matrix(self) -> Matrix:
        """The sparse matrix whose product with a flattened array has the rows as its real part."""
        return sp.identity(self.size, format="csr")

    def unit(self, row: int) -> tuple[list[int], complex]:
        """The index of the entry that a row stands for, and its value when the row is 1."""
        array = np.asarray(self._folded(np.eye(1, self.dim, row)[0]))
        index = np.argwhere(array)[0].tolist()
        return index, complex(array[tuple(index)])

    def place(self, row: int) -> str:
        """The same for a message, as in `[0, 1]` or `[2].imag`."""
        index, unit = self.unit(row)
        return f"{index or ''}{('.imag' if unit.imag else '.real') if self.is_complex else ''}"

    def row_name(self, row: int) -> str:
        return f"entry {self.place(row)}"

    def _check(self, array: Any, name: str, size: float) -> None:
        """Refuse an array that its rows do not determine."""

    def _numbers(self, value: Any, name: str) -> Any:
        return (real_or_complex if self.is_complex else real_part)(value, name)

    def values(self, value: Any, name: str, size: float = 0.0) -> Array:
        return self._checked_rows(value, self.shape, name, size)

    def _checked_rows(self, value: Any, shape: tuple[int, ...], name: str, size: float) -> Array:
        array = self._numbers(value, name)
        if array.shape != shape:
            raise ValueError(f"{name} must have shape {shape}, got {array.shape}")
        self._check(array, name, size)
        return np.ascontiguousarray(self.rows(array))

    def jacobian(self, value: Any, n: int, name: str) -> Matrix:
        if not sp.issparse(value):
            if self.dim == self.size and np.shape(value) == (self.size, n):
                value = np.reshape(value, (*self.shape, n))
            return self._checked_rows(value, (*self.shape, n), name, 0.0)
        # Sparse matrices have two axes, so the function's are flattened into one.
        flat = value.reshape(-1, value.shape[-1]).tocsr()
        if flat.shape != (self.size, n):
            raise ValueError(f"{name} must have shape {(self.size, n)}, got {flat.shape}")
        self._numbers(flat.data, name)
        rows = matrix((self.matrix() @ flat).real, name)
        if flat.nnz and abs(self.fold(rows) - flat).max() > tolerated(abs(flat).max()):
            kind = "Hermitian" if self.is_complex else "symmetric"
            raise ValueError(f"{name} must be {kind}: each column is a whole matrix")
        return rows

    def spread(self, gradient: Any, name: str) -> Array:
        array = self._numbers(gradient, name)
        if array.shape != self.shape:
            raise ValueError(f"{name} must have shape {self.shape}, got {array.shape}")
        return np.ascontiguousarray(self.rows(array))


class Complex(Shaped):
    """A complex array, whose rows are its real parts and then its imaginary parts."""

    is_complex = True

    def __init__(self, shape: tuple[int, ...]) -> None:
        super().__init__(shape)
        self.dim = 2 * self.size

    def rows(self, array: Any) -> Any:
        flat = super().rows(array)
        library = flat.__array_namespace__() if is_traced(flat) else np
        return library.concatenate([flat.real, flat.imag])

    def _folded(self, rows: Any) -> Any:
        return super()._folded(rows[: self.size] + 1j * rows[self.size :])

    def matrix(self) -> Matrix:
        return sp.vstack([super().matrix(), -1j * super().matrix()], "csr")


class Mirrored(Shaped):
    """Symmetric or Hermitian matrices on the last two axes, whose rows are their coordinates."""

    def __init__(self, shape: tuple[int, ...], hermitian: bool = False) -> None:
        super().__init__(shape)
        self.is_complex, order = hermitian, shape[-1]
        self.dim = self.size if hermitian else math.prod(shape[:-2]) * order * (order + 1) // 2

    @property
    def packing(self) -> Packing:
        return packing(self.shape, self.is_complex)

    def rows(self, array: Any) -> Any:
        return self.packing.coordinates(array)

    def _folded(self, rows: Any) -> Any:
        return self.packing.matrices(rows)

    def _check(self, array: Any, name: str, size: float) -> None:
        self.packing.check(array, name, size)

    def matrix(self) -> Matrix:
        packed = self.packing
        places = np.tile(np.arange(self.dim), 2), np.r_[packed.above, packed.below]
        factors = np.r_[packed.factor.conj(), packed.factor] / 2
        return sp.csr_matrix((factors, places), (self.dim, self.size))


class Symmetric(Mirrored):
    """One symmetric matrix, whose rows are its `svec`."""

    def __init__(self, order: int) -> None:
        super().__init__((order, order))


class InRows(Layout):
    """A function that is packed into rows already, while its multiplier keeps its shape."""

    def __init__(self, shaped: Shaped) -> None:
        super().__init__(shaped.dim)
        self.shaped, self.largest = shaped, 0.0

    def rows_of(self, value: Any, name: str) -> Array:
        """Pack one of the function's values."""
        # Near a solution a matrix may be small while the rounding in its terms is not.
        size = np.abs(value).max(initial=0.0)
        self.largest = max(self.largest, size if size < np.inf else 0.0)
        return self.shaped.values(value, name, self.largest)

    def fold(self, multiplier: Array) -> Any:
        return self.shaped.fold(multiplier)

    def unfold(self, multiplier: Any, name: str) -> Array:
        unshaped = np.ndim(multiplier) < 2
        return self._shaped(multiplier, name) if unshaped else self.shaped.values(multiplier, name)

    def spread(self, gradient: Any, name: str) -> Array:
        return self.shaped.spread(gradient, name)

    def row_name(self, row: int) -> str:
        return self.shaped.row_name(row)


class Ranges(Layout):
    """lower <= value <= upper, as equalities and then a row for each other finite side.

    The user's multiplier is positive at a lower side and negative at an upper one.
    """

    def __init__(self, lower: Array, upper: Array) -> None:
        self.shape = lower.shape
        equal = lower == upper
        sides = (equal, ~equal & (lower > -np.inf), ~equal & (upper < np.inf))
        fixed, low, high = map(np.flatnonzero, sides)
        self.equalities = len(fixed)
        self.source = np.concatenate([fixed, low, high])
        self.sign = np.repeat([1.0, -1.0], [len(fixed) + len(low), len(high)])
        self.limit = np.concatenate([lower[fixed], lower[low], upper[high]])

    def values(self, value: Any, name: str) -> Array:
        rows: Array = self.sign * (self._shaped(value, name)[self.source] - self.limit)
        return rows

    def jacobian(self, value: Any, n: int, name: str) -> Matrix:
        rows = super().jacobian(value, n, name)[self.source]
        if sp.issparse(rows):
            rows.data *= np.repeat(self.sign, np.diff(rows.indptr))
        else:
            rows *= self.sign[:, None]
        return rows

    def fold(self, multiplier: Array) -> Array:
        return np.bincount(self.source, self.sign * multiplier, self.shape[0]).astype(float)

    def unfold(self, multiplier: Any, name: str) -> Array:
        rows = self.spread(multiplier, name)
        rows[self.equalities :] = np.maximum(rows[self.equalities :], 0)
        return rows

    def spread(self, gradient: Any, name: str) -> Array:
        rows: Array = self.sign * self._shaped(gradient, name)[self.source]
        return rows

    def row_name(self, row: int) -> str:
        return super().row_name(self.source[row])


def shaped_matrix(value: Any, shape: tuple[int, int], name: str, symmetric: bool = False) -> Matrix:
    """A matrix of the given shape. One of a single row or column may come as a vector."""
    if not sp.issparse(value):
        value = real(value, name)
    if value.shape != shape:
        flat = value.ndim < 2 and np.prod(value.shape) == shape[0] * shape[1] and min(shape) <= 1
        if not flat:
            raise ValueError(f"{name} must have shape {shape}, got {value.shape}")
        value = value.reshape(shape)
    return matrix(value, name, symmetric=symmetric)


def real_part(value: Any, name: str, size: float = 0.0) -> Array:
    """A real array from one whose imaginary part, if it has any, is only rounding."""
    array = real_or_complex(value, name)
    if array.dtype.kind != "c":
        return array
    imaginary = np.abs(array.imag).max(initial=0.0)
    if imaginary > tolerated(max(size, np.abs(array.real).max(initial=0.0))):
        raise TypeError(
            f"{name} must hold real numbers, but is complex, with an imaginary part of "
            f"{imaginary:.3g}: return its real and imaginary parts as separate entries, or put a "
            "complex matrix in HermitianPSD"
        )
    return array.real.copy()
