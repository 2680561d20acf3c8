"""How a constraint as the user wrote it maps to the rows that the core sees."""

from typing import Any

import numpy as np
import scipy.sparse as sp

from .arrays import Array, Matrix, matrix, real
from .triangle import ABSOLUTE_ASYMMETRY, RELATIVE_ASYMMETRY, pack, triangle, unpack


class Layout:
    """A vector whose entries are the rows. Subclasses map other shapes."""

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

    def _shaped(self, value: Any, name: str) -> Array:
        array = real(value, name)
        if array.shape == self.shape:
            return np.ascontiguousarray(array)
        if array.size == 1 and self.shape == (1,):
            return array.flatten()
        raise ValueError(f"{name} must have shape {self.shape}, got {array.shape}")


class Symmetric(Layout):
    """A symmetric matrix, whose rows are its `svec`."""

    def __init__(self, order: int) -> None:
        self.shape = (order, order)

    def values(self, value: Any, name: str, size: float = 0.0) -> Array:
        return pack(self._shaped(value, name), name, size)

    def jacobian(self, value: Any, n: int, name: str) -> Matrix:
        order = self.shape[0]
        if sp.issparse(value):
            # Sparse matrices have two axes, so the function's two are flattened into one.
            flat = shaped_matrix(value.reshape(-1, value.shape[-1]), (order * order, n), name)
            rows = self._packing() @ flat
            if rows.nnz:
                lost = abs(self.fold(rows) - flat).max()
                if lost > RELATIVE_ASYMMETRY * abs(rows).max() + ABSOLUTE_ASYMMETRY:
                    raise ValueError(f"{name} must be symmetric: each column is a whole matrix")
            return rows
        array = real(value, name)
        if array.shape != (order, order, n):
            raise ValueError(f"{name} must have shape {(order, order, n)}, got {array.shape}")
        return pack(array, name)

    def fold(self, multiplier: Matrix) -> Matrix:
        if sp.issparse(multiplier):
            return (self._packing().T @ multiplier).tocsr()
        return unpack(multiplier, self.shape[0])

    def spread(self, gradient: Any, name: str) -> Array:
        array = self._shaped(gradient, name)
        return pack((array + array.T) / 2, name)

    def _packing(self) -> Matrix:
        """svec as a sparse matrix that acts on flattened matrices."""
        above, below, factor = triangle(self.shape[0])
        places = np.tile(np.arange(len(above)), 2), np.concatenate([above, below])
        return sp.csr_matrix((np.tile(factor / 2, 2), places), (len(above), self.shape[0] ** 2))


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
