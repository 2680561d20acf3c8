"""A Hessian that is known by its products with vectors."""

from collections.abc import Callable
from typing import Any

import numpy as np

from .arrays import Array, Matrix, real
from .unknowns import Unknowns


class HessianProducts:
    """Stands for `hess`. `product` takes the same arguments, and then the vector.

    Calling it forms the whole matrix, which Algorithm 1 and sensitivities need.
    """

    def __init__(
        self, product: Callable[..., Any], whole: Callable[..., Matrix] | None = None
    ) -> None:
        self.product, self.whole = product, whole

    def __call__(self, x: Array, *rest: Any) -> Matrix:
        if self.whole:
            return self.whole(x, *rest)
        return np.array([self.product(x.copy(), *rest, unit) for unit in np.eye(len(x))])


class GivenProduct:
    """The user's `hessp` on vectors, with its value checked."""

    def __init__(self, function: Any, unknowns: Unknowns | None) -> None:
        if not callable(function):
            raise TypeError(f"hessp must be a function or None, got {type(function).__name__}")
        self.function, self.unknowns = function, unknowns

    def __call__(self, x: Array, v: Array, *parameters: Any) -> Array:
        if (unknowns := self.unknowns) is not None:
            value = self.function(unknowns.fold(x), unknowns.fold(v), *parameters)
            return unknowns.gradient(value, "hessp(x, v)")
        product = real(self.function(x, v, *parameters), "hessp(x, v)")
        if product.size != len(x):
            raise ValueError(f"hessp(x, v) must have shape {x.shape}, got {product.shape}")
        return product.flatten()
