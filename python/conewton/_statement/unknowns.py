"""Unknowns with shapes and names, and their places in the solver's one vector."""

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike

from .arrays import Array, Matrix, real, real_or_complex
from .row_layouts import Complex, Mirrored, Shaped


class Marked:
    """A matrix, or a stack of them, whose mirrored entries are one unknown."""

    __slots__ = ("matrix",)
    matrix: Any

    def _keep(self, matrix: Any) -> None:
        if matrix.ndim < 2 or matrix.shape[-2] != matrix.shape[-1]:
            name = type(self).__name__
            raise ValueError(f"{name}'s matrix must be square, got shape {matrix.shape}")
        self.matrix = matrix.copy()

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Any:
        return np.array(self.matrix, dtype)

    def __repr__(self) -> str:
        return f"{type(self).__name__}(<{' x '.join(map(str, self.matrix.shape))} matrix>)"


class Symmetric(Marked):
    """Marks a start as that of a symmetric matrix. Axes before the last two are a stack."""

    __slots__ = ()

    def __init__(self, matrix: ArrayLike) -> None:
        self._keep(real(matrix, "Symmetric's matrix"))


class Hermitian(Marked):
    """Marks a start, real or complex, as that of a Hermitian matrix or of a stack of them."""

    __slots__ = ()

    def __init__(self, matrix: ArrayLike) -> None:
        self._keep(real_or_complex(matrix, "Hermitian's matrix"))


class Part(NamedTuple):
    """One array of unknowns."""

    key: Any
    suffix: str
    """What follows the whole's name in a message: `["K"]`, or nothing for the only array."""
    layout: Shaped
    span: slice


class Unknowns:
    """The structure of x0: one array, or a dict of them. Packing keeps inner products."""

    def __init__(self, x0: Any, name: str = "x0") -> None:
        self.is_dict = isinstance(x0, Mapping)
        self.parts: list[Part] = []
        self.n = 0
        for key, value in x0.items() if self.is_dict else [(None, x0)]:
            suffix = f"[{key!r}]".replace("'", '"') if self.is_dict else ""
            if isinstance(value, Mapping):
                raise TypeError(f"{name}{suffix} must be an array or a number: dicts do not nest")
            array = real_or_complex(value, name + suffix)
            if isinstance(value, Marked):
                layout: Shaped = Mirrored(array.shape, isinstance(value, Hermitian))
            else:
                layout = (Complex if array.dtype.kind == "c" else Shaped)(array.shape)
            self.parts.append(Part(key, suffix, layout, slice(self.n, self.n + layout.dim)))
            self.n += layout.dim

    def gather(self, values: Mapping[Any, Any]) -> Any:
        """Values by key, as the user sees them."""
        return values if self.is_dict else values[None]

    def given(self, value: Any, name: str, every: bool = False) -> Iterator[tuple[Part, Any]]:
        """The parts that an argument speaks of, with what it says. It may have to name `every`."""
        if not self.is_dict:
            if isinstance(value, Mapping):
                raise TypeError(f"{name} can be a dict only if x0 is one")
            yield self.parts[0], value
            return
        keys = [part.key for part in self.parts]
        if not isinstance(value, Mapping):
            raise TypeError(f"{name} must be a dict over x0's keys {keys}, as x0 is a dict")
        for key in value:
            if key not in keys:
                raise ValueError(f"{name} has the key {key!r}, but x0 has only {keys}")
        for part in self.parts:
            if part.key in value:
                yield part, value[part.key]
            elif every:
                raise ValueError(f"{name} lacks the key {part.key!r}")

    def fold(self, x: Any) -> Any:
        """The structure, from the vector. JAX can trace it."""
        arrays = {part.key: part.layout.fold(x[part.span]) for part in self.parts}
        return self.gather({key: a if a.ndim else a[()] for key, a in arrays.items()})

    def marked(self, x: Any) -> Any:
        """As `fold`, with the marks that make it an x0 of this structure again."""
        values = dict(self.fold(x)) if self.is_dict else {None: self.fold(x)}
        for key, _, layout, _ in self.parts:
            if isinstance(layout, Mirrored):
                values[key] = (Hermitian if layout.is_complex else Symmetric)(values[key])
        return self.gather(values)

    def point(self, value: Any, name: str, every: bool = True) -> Array:
        """The vector, from a finite structure. Parts that may be left out are zero."""
        x = np.zeros(self.n)
        for part, given in self.given(value, name, every):
            label = name + part.suffix
            array = real_or_complex(given, label)
            for place in np.argwhere(~np.isfinite(array))[:1]:
                entry = f"{label}{place.tolist() or ''} is {array[tuple(place)]}"
                raise ValueError(f"{name} must be finite, but {entry}")
            x[part.span] = part.layout.values(array, label)
        return x

    def gradient(self, value: Any, name: str, every: bool = True) -> Array:
        """The gradient in the vector, from one with the structure, which need not be symmetric."""
        gradient = np.zeros(self.n)
        for part, given in self.given(value, name, every):
            gradient[part.span] = part.layout.spread(given, name + part.suffix)
        return gradient

    def is_flat(self, value: Any) -> bool:
        """Whether a derivative is given by the vector's entries, and not with the structure."""
        if self.is_dict or isinstance(value, Mapping):
            return not isinstance(value, Mapping) or sp.issparse(value)
        shape = self.parts[0].layout.shape
        return bool(sp.issparse(value)) or np.shape(value)[np.ndim(value) - len(shape) :] != shape

    def jacobian(self, value: Any, name: str) -> Matrix:
        """From arrays whose last axes have each unknown's shape, one whose last is the vector's."""
        if self.is_flat(value):
            return value
        jacobian = None
        for part, given in self.given(value, name):
            label, shape = name + part.suffix, part.layout.shape
            array = real_or_complex(given, label)
            leading = array.shape[: max(array.ndim - len(shape), 0)]
            if jacobian is None:
                jacobian = np.zeros((*leading, self.n))
            if array.shape != (wanted := (*jacobian.shape[:-1], *shape)):
                raise ValueError(f"{label} must have shape {wanted}, got {array.shape}")
            moved = np.moveaxis(array, range(len(leading)), range(-len(leading), 0))
            if part.layout.is_complex or array.dtype.kind != "c":
                columns = part.layout.rows(moved)
            else:
                columns = part.layout.rows(moved.real) + 1j * part.layout.rows(moved.imag)
                jacobian = jacobian.astype(complex, copy=False)
            jacobian[..., part.span] = np.moveaxis(columns, 0, -1)
        if jacobian is None:
            raise ValueError(f"{name} is an empty dict")
        return jacobian

    def locate(self, index: int) -> tuple[Part, int]:
        """The part that an entry of the vector belongs to, and its row there."""
        part = next(part for part in self.parts if index < part.span.stop)
        return part, index - part.span.start

    def entry_name(self, index: int) -> str:
        """An entry of the vector as the user knows it."""
        part, row = self.locate(index)
        return f"x{part.suffix}{part.layout.place(row)}"


def has_structure(x0: Any) -> bool:
    """Whether a start is more than a real vector or number."""
    if isinstance(x0, Mapping | Marked):
        return True
    array = real_or_complex(x0, "x0")
    return array.ndim > 1 or array.dtype.kind == "c"


def flatten(x: Any) -> Array:
    """The solver's vector for a structure like `x0`, on which data and Hessians act.

    It holds a dict's values in turn: an array in NumPy's order, a complex one as its real and
    then its imaginary parts, and a `Symmetric` or `Hermitian` one as its cone's vector.
    """
    return Unknowns(x, "x").point(x, "x")
