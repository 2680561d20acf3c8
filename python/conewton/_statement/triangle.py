"""Symmetric matrices as vectors, in such a way that inner products are kept."""

import math
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from .arrays import Array, real

# Asymmetry beyond this share of the largest entry is a mistake; below it, it may be rounding.
RELATIVE_ASYMMETRY = 1e-6
# Terms that cancel can leave a matrix made of nothing but rounding.
ABSOLUTE_ASYMMETRY = 1e-9


@lru_cache(maxsize=16)
def triangle(order: int) -> tuple[NDArray[np.intp], NDArray[np.intp], Array]:
    """For each svec entry: its two places in the flattened matrix, and its factor."""
    column, row = np.tril_indices(order)
    return row * order + column, column * order + row, np.where(row == column, 1.0, math.sqrt(2))


def pack(array: Array, name: str, size: float = 0.0) -> Array:
    """svec over the first two axes. Symmetry is judged against `size` or the largest entry."""
    order = len(array)
    above, below, factor = triangle(order)
    flat = array.reshape(order * order, *array.shape[2:])
    upper, lower = flat[above], flat[below]
    if not np.array_equal(upper, lower):
        with np.errstate(invalid="ignore"):
            gap = np.abs(upper - lower)
            allowed = RELATIVE_ASYMMETRY * max(size, np.abs(upper).max()) + ABSOLUTE_ASYMMETRY
            if gap.max() > allowed:
                entry, *rest = np.unravel_index(gap.argmax(), gap.shape)
                i, j = divmod(int(above[entry]), order)
                tail = "".join(f", {index}" for index in rest)
                raise ValueError(
                    f"{name} must be symmetric, but entry [{i}, {j}{tail}] is "
                    f"{array[(i, j, *rest)]:.6g} and entry [{j}, {i}{tail}] is "
                    f"{array[(j, i, *rest)]:.6g}"
                )
            upper = (upper + lower) / 2
    packed: Array = upper * factor.reshape(-1, *[1] * (upper.ndim - 1))
    return np.ascontiguousarray(packed)


def unpack(entries: Array, order: int) -> Array:
    """Undo `pack`."""
    above, below, factor = triangle(order)
    tail: Any = entries.shape[1:]
    flat = np.empty((order * order, *tail))
    flat[above] = flat[below] = entries / factor.reshape(-1, *[1] * len(tail))
    return flat.reshape(order, order, *tail)


def svec(matrix: ArrayLike) -> Array:
    """A symmetric matrix's upper triangle by columns, with off-diagonal entries times sqrt 2."""
    array = real(matrix, "matrix")
    if array.ndim != 2 or array.shape[0] != array.shape[1]:
        raise ValueError(f"matrix must be square, got shape {array.shape}")
    return pack(array, "matrix")


def smat(vector: ArrayLike) -> Array:
    """The symmetric matrix whose `svec` is `vector`."""
    entries = real(vector, "vector")
    order = math.isqrt(2 * entries.size)
    if entries.shape != (order * (order + 1) // 2,):
        raise ValueError(f"vector must have k(k + 1)/2 entries, got shape {entries.shape}")
    return unpack(entries, order)
