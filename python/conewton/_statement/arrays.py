"""Turn what users pass into the float64 arrays of the core, with errors that name the argument.

Only types and shapes are checked here. Checks that read every entry are the core's.
"""

import math
import numbers
import operator
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import issparse

Array: TypeAlias = NDArray[np.float64]
# A dense array or a SciPy sparse one, which has no type annotations.
Matrix: TypeAlias = Any

FLOAT = np.dtype(np.float64)
LARGEST_COUNT = 1 << 62


def real(value: Any, name: str) -> Array:
    """A float64 array of any shape, which is `value` itself where possible."""
    if type(value) is np.ndarray and value.dtype is FLOAT:
        return value
    if issparse(value):
        value = value.toarray()
    try:
        array = np.asarray(value)
    except ValueError as error:
        raise ValueError(f"{name} is not a rectangular array of numbers") from error
    kind = array.dtype.kind
    if kind in "fiub" or (kind == "O" and all(isinstance(v, numbers.Real) for v in array.flat)):
        return array.astype(FLOAT, copy=False)
    found = type(value).__name__ if array.ndim == 0 else f"entries of type {array.dtype}"
    raise TypeError(f"{name} must hold real numbers, got {found}")


def real_or_complex(value: Any, name: str) -> NDArray[Any]:
    """As `real`, but complex entries give a complex128 array."""
    try:
        return real(value, name)
    except TypeError:
        array = value.toarray() if issparse(value) else np.asarray(value)
        if array.dtype.kind != "c":
            raise
        return array.astype(complex, copy=False)


def vector(value: Any, name: str, size: int | None = None) -> Array:
    """A private one-dimensional copy. A scalar counts as one entry."""
    array = real(value, name)
    if array.ndim > 1:
        raise ValueError(f"{name} must be one-dimensional, got shape {array.shape}")
    if size is not None and array.size != size:
        raise ValueError(f"{name} must have {size} entries, got {array.size}")
    return array.flatten()


def finite_vector(value: Any, name: str, size: int | None = None) -> Array:
    """As `vector`, refusing NaN and infinity."""
    array = vector(value, name, size)
    finite = np.isfinite(array)
    if np.count_nonzero(finite) != array.size:
        index = int(finite.argmin())
        raise ValueError(f"{name} must be finite, but {name}[{index}] is {array[index]}")
    return array


def matrix(value: Any, name: str, *, symmetric: bool = False) -> Matrix:
    """A C-contiguous array or a CSR matrix, sharing memory with `value` where possible.

    A symmetric matrix stored by columns is its own transpose, so it needs no conversion either.
    """
    sparse = issparse(value)
    if not sparse:
        value = real(value, name)
    if value.ndim != 2:
        raise ValueError(f"{name} must be two-dimensional, got shape {value.shape}")
    if not sparse:
        if symmetric and value.flags.fnc:
            value = value.T
        return value if value.flags.c_contiguous and value.flags.aligned else value.copy()
    if value.format != "csr" and not (symmetric and value.format == "csc"):
        value = value.tocsr()
    if value.dtype != FLOAT:
        # SciPy's `astype` would sort the caller's indices in place.
        value = type(value)((real(value.data, name), value.indices, value.indptr), value.shape)
    return value


def matrix_spec(value: Matrix) -> Any:
    """The core's form of what `matrix` returned."""
    if type(value) is np.ndarray:
        return value
    packed = np.ascontiguousarray
    kind = np.promote_types(value.indptr.dtype, value.indices.dtype)
    starts, columns = packed(value.indptr, kind), packed(value.indices, kind)
    return (*value.shape, starts, columns, packed(value.data))


def count(value: Any, name: str, least: int = 0) -> int:
    """An integer that is at least `least` and fits the core's index type."""
    if type(value) is int and least <= value < LARGEST_COUNT:
        return value
    try:
        integer = operator.index(value)
    except TypeError:
        raise TypeError(f"{name} must be an integer, got {value!r}") from None
    if integer < least:
        raise ValueError(f"{name} must be at least {least}, got {integer}")
    if integer >= LARGEST_COUNT:
        raise ValueError(f"{name} is too large: {integer}")
    return integer


def number(value: Any, name: str) -> float:
    """A real number other than NaN."""
    if type(value) is not float:
        array = real(value, name)
        if array.size != 1:
            raise ValueError(f"{name} must be one number, got shape {array.shape}")
        value = array.item()
    if value != value:
        raise ValueError(f"{name} is NaN")
    return float(value)


def finite_number(value: Any, name: str) -> float:
    """As `number`, refusing infinity too."""
    checked = number(value, name)
    if math.isinf(checked):
        raise ValueError(f"{name} must be finite, got {checked}")
    return checked
