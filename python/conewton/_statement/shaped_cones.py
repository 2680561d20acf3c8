"""Cones whose members have a shape: Hermitian matrices, and stacks of one cone's members."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

from numpy.typing import ArrayLike

from . import arrays
from .arrays import Array, real_or_complex
from .cones import (
    PSD,
    Cone,
    DualExponential,
    DualPower,
    Exponential,
    Free,
    Nonnegative,
    Power,
    Zero,
    checked_cone,
)
from .row_layouts import Mirrored, Shaped


class ShapedCone(Cone):
    """Its projections take a member in its own shape too, and return that shape."""

    __slots__ = ()

    def project(self, v: ArrayLike) -> Array:
        return self._in_shape(super().project, v)

    def project_dual(self, v: ArrayLike) -> Array:
        return self._in_shape(super().project_dual, v)

    def jacobian(self, v: ArrayLike) -> Any:
        return super().jacobian(self._rows(v)[0])

    def _rows(self, v: ArrayLike) -> tuple[Any, Shaped | None]:
        array = real_or_complex(v, "v")
        layout = shaped_layout(self, array.shape, "v")
        return (array if layout is None else layout.values(array, "v")), layout

    def _in_shape(self, project: Callable[[Any], Array], v: ArrayLike) -> Array:
        rows, layout = self._rows(v)
        projected: Array = project(rows) if layout is None else layout.fold(project(rows))
        return projected


class HermitianPSD(ShapedCone):
    """The complex Hermitian matrices with `order` rows and no negative eigenvalue.

    As a vector, such a matrix is the `svec` of its real part, and then sqrt 2 times the imaginary
    parts above the diagonal, by columns. So the inner product is Re trace(Y G).
    """

    __slots__ = ()

    def __init__(self, order: int) -> None:
        order = arrays.count(order, "HermitianPSD's order")
        self._dim = order * order
        self._spec = ("hermitian", order)

    @property
    def order(self) -> int:
        """The number of rows of the matrices."""
        return int(self._spec[1])


class Repeated(ShapedCone):
    """`count` copies of a cone. A member has the shape (count, dim), or (count, k, k)."""

    __slots__ = ("_cone", "_count")

    def __init__(self, cone: Cone, count: int) -> None:
        self._cone = checked_cone(cone, "Repeated's cone")
        self._count = arrays.count(count, "Repeated's count")
        self._dim = cone._dim * self._count
        self._spec = ("product", [cone._spec] * self._count)

    @property
    def cone(self) -> Cone:
        """The cone that is repeated."""
        return self._cone

    @property
    def count(self) -> int:
        """The number of copies."""
        return self._count

    def dual(self) -> Cone:
        return Repeated(self._cone.dual(), self._count)

    def _arguments(self) -> tuple[Any, ...]:
        return self._cone, self._count


def shaped_layout(cone: Cone, shape: tuple[int, ...], name: str) -> Shaped | None:
    """How an array of this shape gives the cone's rows; None for a vector, which is the rows."""
    if len(shape) < 2:
        return None
    member, counts = cone, tuple[int, ...]()
    while isinstance(member, Repeated):
        counts += (member.count,)
        member = member.cone
    natural = vectors = (*counts, member.dim)
    if isinstance(member, Exponential | DualExponential | Power | DualPower):
        if shape == (*counts, member.dim // 3, 3):
            return Shaped(shape)
    if isinstance(member, PSD | HermitianPSD):
        natural = (*counts, member.order, member.order)
        if shape == natural:
            return Mirrored(shape, isinstance(member, HermitianPSD))
    if math.prod(shape) == cone.dim == 1 and not counts:
        return None
    entrywise = isinstance(member, Zero | Free | Nonnegative)
    if shape == vectors or (entrywise and math.prod(shape) == cone.dim):
        return Shaped(shape)
    wanted = f"dimension {cone.dim}" if len(natural) == 1 else f"members of shape {natural}"
    raise ValueError(f"{name} has shape {shape}, but its cone {cone!r} has {wanted}")
