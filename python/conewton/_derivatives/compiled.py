"""Functions that the core evaluates by itself, as objectives and constraints."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.sparse import csr_array

from .. import _core
from .._statement.arrays import Array, Matrix, vector
from .._statement.cones import Cone, Nonnegative, Product, Zero
from .._statement.misreadings import Labels
from .._statement.row_layouts import Ranges
from .._statement.terms import Affine, Constraint, Quadratic

# Ipopt's users write this, or more, for no bound.
INFINITY = 1e19


def with_infinities(sides: Array) -> Array:
    """Lower and upper sides, in two rows, with Ipopt's stand-ins for infinity replaced."""
    lower, upper = sides
    return np.array(
        [np.where(lower <= -INFINITY, -np.inf, lower), np.where(upper >= INFINITY, np.inf, upper)]
    )


class Compiled:
    """m values of n variables. `make` gives the core's function, again after unpickling."""

    def __init__(self, make: Callable[[], _core.Compiled], m: int, n: int) -> None:
        self.make, self.m, self.n = make, m, n
        self.function = make()

    def __reduce__(self) -> tuple[Any, ...]:
        return Compiled, (self.make, self.m, self.n)

    def value(self, x: ArrayLike) -> Array:
        return self.function.value(vector(x, "x", self.n))

    def jacobian(self, x: ArrayLike) -> Matrix:
        return csr_array(self.function.jacobian(vector(x, "x", self.n)), shape=(self.m, self.n))

    def hessian(self, x: ArrayLike, y: ArrayLike) -> Matrix:
        rows = self.function.hessian(vector(x, "x", self.n), vector(y, "y", self.m))
        return csr_array(rows, shape=(self.n, self.n))


class Objective:
    """A compiled function of one value."""

    _labels: Labels | None = None

    def __init__(self, compiled: Compiled) -> None:
        self.compiled = compiled

    @property
    def _native(self) -> _core.Native:
        return self.compiled.function.native()

    @property
    def _negated_native(self) -> _core.Native:
        return self.compiled.function.sides(1, [0], np.array([-1.0])).native()

    def __call__(self, x: ArrayLike) -> float:
        return float(self.compiled.value(x)[0])

    def gradient(self, x: ArrayLike) -> Array:
        entries, columns, _ = self.compiled.function.jacobian(vector(x, "x", self.compiled.n))
        gradient = np.zeros(self.compiled.n)
        gradient[columns] = entries
        return gradient

    def hessian(self, x: ArrayLike) -> Matrix:
        return self.compiled.hessian(x, [1.0])

    def as_data(self, is_linear: bool) -> Quadratic:
        """Its expansion at zero, for a function known to be quadratic."""
        zero = np.zeros(self.compiled.n)
        P = None if is_linear else self.hessian(zero)
        return Quadratic(P, self.gradient(zero), self(zero))


class Rows:
    """A compiled function whose values have sides. Calling it gives the values themselves."""

    def __init__(self, compiled: Compiled, ranges: Ranges) -> None:
        self.compiled, self.ranges = compiled, ranges
        self.sides = compiled.function.sides(compiled.m, ranges.source.tolist(), ranges.sign)
        self.sides.set_limits(ranges.limit)
        self._native = self.sides.native()

    def __reduce__(self) -> tuple[Any, ...]:
        return Rows, (self.compiled, self.ranges)

    def __call__(self, x: ArrayLike) -> Array:
        return self.compiled.value(x)

    def cone(self) -> Cone:
        equalities = self.ranges.equalities
        return Product(Zero(equalities), Nonnegative(len(self.ranges.source) - equalities))

    def constraint(self) -> Constraint:
        constraint = Constraint(self, self.cone(), self.compiled.jacobian, self.compiled.hessian)
        constraint._layout = self.ranges
        return constraint

    def as_data(self) -> Affine:
        """Its expansion at zero, for a function known to be affine."""
        zero = np.zeros(self.compiled.n)
        b = self.sides.value(zero)
        affine = Affine(csr_array(self.sides.jacobian(zero), (len(b), len(zero))), b, self.cone())
        affine._layout = self.ranges
        return affine
