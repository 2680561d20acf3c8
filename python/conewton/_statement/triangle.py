"""Symmetric and Hermitian matrices as real vectors, in such a way that inner products are kept."""

import math
import sys
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from .arrays import Array, real

# Asymmetry beyond this share of the largest entry is a mistake; below it, it may be rounding.
RELATIVE_ASYMMETRY = 1e-6
# Terms that cancel can leave a matrix made of nothing but rounding.
ABSOLUTE_ASYMMETRY = 1e-9


def is_traced(value: Any) -> bool:
    """Whether this stands for an array in one of JAX's transformations. JAX is not imported."""
    return isinstance(value, getattr(sys.modules.get("jax.core"), "Tracer", ()))


def triangle(order: int) -> tuple[NDArray[np.intp], NDArray[np.intp], Array]:
    """For each svec entry: its two places in the flattened matrix, and its factor."""
    packed = packing((order, order))
    return packed.above, packed.below, packed.factor


class Packing:
    """The real coordinates of the matrices on the last two axes of `shape`, one after another.

    A symmetric matrix's are its svec. A Hermitian one's are the svec of its real part, and then
    sqrt 2 times the imaginary parts above the diagonal, by columns. The arrays may have further
    axes after `shape`, and may be traced by JAX.
    """

    def __init__(self, shape: tuple[int, ...], hermitian: bool) -> None:
        self.shape, self.hermitian, order = shape, hermitian, shape[-1]
        column, row = np.tril_indices(order)
        factor: Any = np.where(row == column, 1.0, math.sqrt(2))
        if hermitian:
            off = row != column
            row, column = np.r_[row, row[off]], np.r_[column, column[off]]
            factor = np.r_[factor, 1j * factor[off]]
        starts = order * order * np.arange(math.prod(shape[:-2]))[:, None]
        # Each coordinate's two places in the flattened array; its factor is imaginary if it is.
        self.above = (starts + (row * order + column)).ravel()
        self.below = (starts + (column * order + row)).ravel()
        self.factor = np.tile(factor, len(starts))

    def _flat(self, array: Any) -> Any:
        return array.reshape(math.prod(self.shape), *array.shape[len(self.shape) :])

    def coordinates(self, array: Any) -> Any:
        """Those of the array's symmetric or Hermitian part."""
        flat = self._flat(array)
        mirrored = flat[self.below].conj() if self.hermitian else flat[self.below]
        return ((flat[self.above] + mirrored) * _by_row(self.factor.conj() / 2, flat)).real

    @cached_property
    def _sources(self) -> tuple[Any, Any]:
        """For each place, the coordinates of its real and of its imaginary part."""
        sources = np.zeros((1 + self.hermitian, math.prod(self.shape)), np.int32)
        own = (self.factor.imag != 0).astype(int)
        sources[own, self.above] = sources[own, self.below] = np.arange(len(own))
        return sources[0], sources[-1]

    def matrices(self, coordinates: Any) -> Any:
        """Undo `coordinates`."""
        scaled = coordinates / _by_row(abs(self.factor), coordinates)
        flat = scaled[self._sources[0]]
        if self.hermitian:
            steps = np.arange(self.shape[-1])
            signs = np.broadcast_to(np.sign(steps - steps[:, None]), self.shape).ravel()
            flat = flat + scaled[self._sources[1]] * _by_row(1j * signs, flat)
        return flat.reshape(*self.shape, *coordinates.shape[1:])

    def check(self, array: Any, name: str, size: float = 0.0) -> None:
        """Refuse asymmetry, judged against `size` or the largest entry."""
        flat = self._flat(array)
        upper, lower = flat[self.above], flat[self.below].conj()
        if np.array_equal(upper, lower):
            return
        with np.errstate(invalid="ignore"):
            gap = np.abs(upper - lower)
            if not gap.max() > tolerated(max(size, np.abs(upper).max())):
                return
        entry, *rest = np.unravel_index(gap.argmax(), gap.shape)

        def described(place: Any) -> str:
            index = (*np.unravel_index(place, self.shape), *rest)
            return f"entry [{', '.join(map(str, index))}] is {array[index]:.6g}"

        raise ValueError(
            f"{name} must be {'Hermitian' if self.hermitian else 'symmetric'}, "
            f"but {described(self.above[entry])} and {described(self.below[entry])}"
        )


def _by_row(factors: Any, like: Any) -> Any:
    return factors.reshape(-1, *[1] * (like.ndim - 1))


def tolerated(size: float) -> float:
    """What may be rounding, where entries of this size ought to cancel."""
    return RELATIVE_ASYMMETRY * size + ABSOLUTE_ASYMMETRY


@lru_cache(maxsize=16)
def packing(shape: tuple[int, ...], hermitian: bool = False) -> Packing:
    """A shared `Packing`."""
    return Packing(shape, hermitian)


def pack(array: Array, name: str, size: float = 0.0) -> Array:
    """svec over the first two axes. Symmetry is judged against `size` or the largest entry."""
    packed = packing(array.shape[:2])
    packed.check(array, name, size)
    return np.ascontiguousarray(packed.coordinates(array))


def svec(matrix: ArrayLike) -> Array:
    """A symmetric matrix's upper triangle by columns, with off-diagonal entries times sqrt 2.

    Axes before the last two are a batch. JAX can trace it, but then cannot refuse an asymmetric
    matrix, and takes its symmetric part.
    """
    array: Any = _real_or_traced(matrix, "matrix")
    if array.ndim < 2 or array.shape[-2] != array.shape[-1]:
        raise ValueError(f"matrix must be square, got shape {array.shape}")
    packed, order = packing(array.shape), array.shape[-1]
    if not is_traced(array):
        packed.check(array, "matrix")
    entries: Array = packed.coordinates(array).reshape(*array.shape[:-2], order * (order + 1) // 2)
    return entries


def smat(vector: ArrayLike) -> Array:
    """The symmetric matrix whose `svec` is `vector`. Axes before the last are a batch."""
    entries = _real_or_traced(vector, "vector")
    order = math.isqrt(2 * entries.shape[-1]) if entries.ndim else 0
    if entries.shape[-1:] != (order * (order + 1) // 2,):
        raise ValueError(f"vector must have k(k + 1)/2 entries, got shape {entries.shape}")
    matrices: Array = packing((*entries.shape[:-1], order, order)).matrices(entries.reshape(-1))
    return matrices


def _real_or_traced(value: Any, name: str) -> Any:
    if not is_traced(value):
        return real(value, name)
    if value.dtype.kind == "c":
        raise TypeError(f"{name} must hold real numbers, got entries of type {value.dtype}")
    return value
