"""The cones as users name them. Each is a light description; the core does the arithmetic."""

from __future__ import annotations

import math
import sys
from typing import Any, ClassVar, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.sparse import issparse

from .. import _core
from . import arrays
from .arrays import Array, count, finite_vector, matrix, number, real

_BLAS_BYTES = 2**28


class Cone:
    """A closed convex cone in R^dim. The base of all cones; it cannot be subclassed by users."""

    __slots__ = ("_dim", "_spec", "_compiled")
    _dim: int
    _spec: tuple[Any, ...]
    _compiled: _core.Cone

    def __init__(self) -> None:
        raise TypeError("Cone is a base class: use one of its kinds, such as Nonnegative(n)")

    @property
    def dim(self) -> int:
        """The number of entries of a vector in the cone."""
        return self._dim

    def project(self, v: ArrayLike) -> Array:
        """The point of the cone nearest to `v`."""
        return self._compile().project(finite_vector(v, "v", self._dim))

    def project_dual(self, v: ArrayLike) -> Array:
        """The point of the dual cone nearest to `v`."""
        return self._compile().project_dual(finite_vector(v, "v", self._dim))

    def jacobian(self, v: ArrayLike) -> Any:
        """An element of the generalized Jacobian of `project` at `v`, as a `LinearOperator`."""
        v = finite_vector(v, "v", self._dim)
        # SciPy's BLAS hangs if it is loaded without room for its buffers, so ask for that first:
        # before the core's threads, which are optional, can take it.
        if "scipy.linalg" not in sys.modules:
            np.empty(_BLAS_BYTES, np.uint8)
        # Only here, since it is a sixth of the time that importing the package takes.
        from scipy.sparse.linalg import LinearOperator

        element = self._compile().jacobian(v)

        def apply(direction: ArrayLike) -> Array:
            return element.apply(real(direction, "the direction").flatten())

        return LinearOperator((self._dim, self._dim), apply, rmatvec=apply, dtype=np.float64)

    def dual(self) -> Cone:
        """The dual cone: all y with y'v >= 0 for every v in this one."""
        return self

    def _compile(self) -> _core.Cone:
        try:
            return self._compiled
        except AttributeError:
            self._compiled = _core.Cone(self._spec)
            return self._compiled

    def _arguments(self) -> tuple[Any, ...]:
        return self._spec[1:]

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), self._arguments()

    def __repr__(self) -> str:
        return f"{type(self).__name__}({', '.join(map(repr, self._arguments()))})"

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Cone):
            return NotImplemented
        return type(other) is type(self) and other._arguments() == self._arguments()

    def __hash__(self) -> int:
        return hash((type(self), self._dim))


def checked_cone(cone: Any, name: str) -> Cone:
    """`cone` itself, if it is one."""
    if not isinstance(cone, Cone):
        raise TypeError(f"{name} must be a cone, such as conewton.Nonnegative(3), got {cone!r}")
    return cone


class Zero(Cone):
    """The origin of R^n: equalities."""

    __slots__ = ()

    def __init__(self, n: int) -> None:
        self._dim = count(n, "Zero's n")
        self._spec = ("zero", self._dim)

    def dual(self) -> Cone:
        return Free(self._dim)


class Free(Cone):
    """All of R^n: no constraint."""

    __slots__ = ()

    def __init__(self, n: int) -> None:
        self._dim = count(n, "Free's n")
        self._spec = ("free", self._dim)

    def dual(self) -> Cone:
        return Zero(self._dim)


class Nonnegative(Cone):
    """The vectors of R^n with no negative entry: inequalities."""

    __slots__ = ()

    def __init__(self, n: int) -> None:
        self._dim = count(n, "Nonnegative's n")
        self._spec = ("nonnegative", self._dim)


class SecondOrder(Cone):
    """The points (t, u) of R^n with norm(u) <= t."""

    __slots__ = ()

    def __init__(self, n: int) -> None:
        self._dim = count(n, "SecondOrder's n", 1)
        self._spec = ("second_order", self._dim)


class Circular(Cone):
    """The points (t, u) of R^n with norm(u) <= t tan(angle), where 0 < angle < pi/2."""

    __slots__ = ()

    def __init__(self, n: int, angle: float) -> None:
        self._dim = count(n, "Circular's n", 1)
        angle = number(angle, "angle")
        if not 0 < angle < math.pi / 2:
            raise ValueError(f"angle must lie strictly between 0 and pi/2 radians, got {angle}")
        self._spec = ("circular", self._dim, angle)

    @property
    def angle(self) -> float:
        """The angle between the axis and the boundary, in radians."""
        return float(self._spec[2])

    def dual(self) -> Cone:
        return Circular(self._dim, math.pi / 2 - self.angle)


class PSD(Cone):
    """The positive semidefinite matrices with `order` rows, as `svec` vectors."""

    __slots__ = ()

    def __init__(self, order: int) -> None:
        order = count(order, "PSD's order")
        self._dim = order * (order + 1) // 2
        self._spec = ("psd", order)

    @property
    def order(self) -> int:
        """The number of rows of the matrices."""
        return int(self._spec[1])


class _Exponentials(Cone):
    __slots__ = ()
    _kind: ClassVar[str]

    def __init__(self, count: int = 1) -> None:
        self._spec = (self._kind, arrays.count(count, f"{type(self).__name__}'s count"))
        self._dim = 3 * self.count

    @property
    def count(self) -> int:
        """The number of triples."""
        return int(self._spec[1])


class Exponential(_Exponentials):
    """`count` triples (u, v, w), each in the closure of v exp(u / v) <= w with v > 0."""

    __slots__ = ()
    _kind = "exponential"

    def dual(self) -> Cone:
        return DualExponential(self.count)


class DualExponential(_Exponentials):
    """`count` triples (u, v, w), each in the closure of -u exp(v / u - 1) <= w with u < 0."""

    __slots__ = ()
    _kind = "dual_exponential"

    def dual(self) -> Cone:
        return Exponential(self.count)


class _Powers(Cone):
    __slots__ = ()
    _kind: ClassVar[str]

    def __init__(self, alpha: ArrayLike) -> None:
        given = real(alpha, "alpha")
        if given.ndim > 1:
            raise ValueError(f"alpha must be a number or a sequence, got the shape {given.shape}")
        alphas = given.ravel()
        if (wrong := alphas[~((alphas > 0) & (alphas < 1))]).size:
            raise ValueError(f"alpha must lie strictly between 0 and 1, got {wrong[0]}")
        self._dim = 3 * alphas.size
        self._spec = (self._kind, tuple(alphas.tolist()))

    @property
    def alpha(self) -> Array:
        """The exponent of each triple."""
        return np.array(self._spec[1])

    def __repr__(self) -> str:
        shown = np.array2string(self.alpha.squeeze(), separator=", ", threshold=6)
        return f"{type(self).__name__}({shown})"


class Power(_Powers):
    """For each alpha, a triple (u, v, w) with abs(w) <= u^alpha v^(1 - alpha) and u, v >= 0."""

    __slots__ = ()
    _kind = "power"

    def dual(self) -> Cone:
        return DualPower(self.alpha)


class DualPower(_Powers):
    """For each alpha, a triple (u, v, w) with (u / alpha, v / (1 - alpha), w) in `Power`."""

    __slots__ = ()
    _kind = "dual_power"

    def dual(self) -> Cone:
        return Power(self.alpha)


class Product(Cone):
    """The vectors whose consecutive pieces lie in the given cones."""

    __slots__ = ("_cones",)

    def __init__(self, *cones: Cone) -> None:
        try:
            self._spec = ("product", [cone._spec for cone in cones])
        except AttributeError:
            for index, cone in enumerate(cones):
                checked_cone(cone, f"Product's argument {index} (unpack a list with *)")
            raise
        self._dim = sum([cone._dim for cone in cones])
        self._cones = cones

    @property
    def cones(self) -> tuple[Cone, ...]:
        """The factors, in order."""
        return self._cones

    def dual(self) -> Cone:
        return Product(*[cone.dual() for cone in self._cones])

    def _arguments(self) -> tuple[Any, ...]:
        return self._cones

    def __repr__(self) -> str:
        if len(self._cones) <= 6:
            return super().__repr__()
        return f"Product({self._cones[0]!r}, ... {len(self._cones) - 2} more, {self._cones[-1]!r})"


class Closedness(NamedTuple):
    """What the two sufficient conditions say about the image of K under M."""

    answer: str
    """Either "closed" or "not known"."""
    kernel_misses_cone: bool
    """It is proved that the kernel of M meets K only at the origin."""
    kernel_meets_interior: bool
    """It is proved that the kernel of M meets the interior of K."""

    def __bool__(self) -> bool:
        return self.answer == "closed"


class Image(Cone):
    """The generalized simplicial cone {M z : z in cone}, for M of any shape and rank."""

    __slots__ = ("_cone",)

    def __init__(self, M: ArrayLike, cone: Cone) -> None:
        self._cone = checked_cone(cone, "Image's cone")
        generators = matrix(M, "M")
        generators = generators.toarray() if issparse(generators) else generators.copy()
        if generators.shape[1] != cone.dim:
            raise ValueError(
                f"M has {generators.shape[1]} columns, but its cone {cone!r} "
                f"has dimension {cone.dim}"
            )
        if not np.isfinite(generators).all():
            raise ValueError("M must be finite, but holds NaN or infinity")
        self._dim = len(generators)
        self._spec = ("image", generators, cone._spec)

    @property
    def M(self) -> Array:
        """The matrix, read-only."""
        view: Array = self._spec[1].view()
        view.flags.writeable = False
        return view

    @property
    def cone(self) -> Cone:
        """The cone that M is applied to."""
        return self._cone

    def dual(self) -> Cone:
        """M (M'M)^-1 K* + ker M', which needs M injective; `project_dual` works for any M."""
        generators, kernel = self._compile().dual_generators()
        if kernel.size == 0:
            return Image(generators, self._cone.dual())
        factors = Product(self._cone.dual(), Free(kernel.shape[1]))
        return Image(np.hstack([generators, kernel]), factors)

    def closedness(self) -> Closedness:
        """Test two conditions, each of which proves the image closed. Neither is necessary."""
        misses, meets = self._compile().closedness()
        return Closedness("closed" if misses or meets else "not known", misses, meets)

    def _arguments(self) -> tuple[Any, ...]:
        return self._spec[1], self._cone

    def __repr__(self) -> str:
        return f"Image(<{self._dim} x {self._cone.dim} matrix>, {self._cone!r})"

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Image):
            return NotImplemented
        return other._cone == self._cone and np.array_equal(other.M, self.M)

    __hash__ = Cone.__hash__
