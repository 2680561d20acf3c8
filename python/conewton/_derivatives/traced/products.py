"""A derivative's products with many directions, a batch at a time."""

from collections.abc import Callable, Iterator
from functools import cached_property
from typing import Any

import jax
import numpy as np

from ..._statement.arrays import Array
from .program import Program

# The most entries of one array in a batch. Larger batches only take more memory.
BATCH_ENTRIES = 2_000_000


class Products:
    """Forward, J v, or else J'v, for the Jacobian J of a program in its first argument."""

    def __init__(self, function: Program, forward: bool) -> None:
        self.function, self.forward = function, forward
        n, m = function.inputs[0].shape[0], function.output.shape[0]
        # The shape of the matrix that multiplies the directions.
        self.rows, self.columns = (m, n) if forward else (n, m)
        self._batched: Program | None = None

    @cached_property
    def single(self) -> Program:
        """One product, as a function of the direction and then the program's arguments."""

        def product(direction: Any, x: Any, *rest: Any) -> Any:
            def function(x: Any) -> Any:
                return self.function.apply(x, *rest)

            if self.forward:
                return jax.jvp(function, (x,), (direction,))[1]
            return jax.vjp(function, x)[1](direction)[0]

        return Program(product, np.empty(self.columns), *self.function.inputs)

    def batches(
        self, count: int, directions: Callable[[int, int], Array], arguments: tuple[Any, ...]
    ) -> Iterator[tuple[int, Array]]:
        """Each batch's first index and its products, by rows.

        `directions(start, stop)` makes a batch; its rows from `count` on are not looked at.
        """
        if count == 0:
            return
        if self._batched is None:
            single = self.single
            rounds = -(-count // max(1, BATCH_ENTRIES // single.largest))
            batch = np.empty((-(-count // rounds), self.columns))
            axes = (0, *[None] * len(self.function.inputs))
            self._batched = Program(jax.vmap(single.apply, axes), batch, *self.function.inputs)
        size = self._batched.inputs[0].shape[0]
        for start in range(0, count, size):
            yield start, self._batched(directions(start, start + size), *arguments)[: count - start]

    def sweep(self, arguments: tuple[Any, ...]) -> Iterator[tuple[int, Array]]:
        """The matrix's columns, as `batches` gives them."""
        return self.batches(
            self.columns, lambda start, stop: np.eye(stop - start, self.columns, start), arguments
        )
