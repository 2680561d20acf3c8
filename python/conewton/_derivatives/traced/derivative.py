"""A derivative as a dense or a sparse matrix, from JAX's products with it."""

import warnings
from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from ..._statement.arrays import Array, Matrix
from ..stopwatch import compiling
from .colouring import Indices, colour_columns, long_rows
from .pattern import find_pattern
from .products import Products
from .program import Program

# With fewer entries, a dense derivative costs less than finding a pattern does.
SPARSE_FROM = 2500
# From this many entries, the user is told of a derivative that is dense for want of a rule.
WARN_FROM = 1_000_000
# A row is looked into if its product with the probe is off by this share of its terms.
SUSPECT = 1e-9
# Of such rows, so many of the worst.
SUSPECTS = 4

Arguments = tuple[Any, ...]


def has_forward_mode(function: Program) -> bool:
    """JAX has none for a function with a reverse rule of the user's."""
    return not function.uses("custom_vjp")


def has_reverse_mode(function: Program) -> bool:
    """JAX has none for a loop whose length is not known."""
    return not function.uses("while") or not has_forward_mode(function)


class Derivative:
    """The Jacobian of a program from vectors to vectors, in its first argument."""

    def __init__(self, function: Program, name: str, symmetric: bool = False) -> None:
        self.name, self.symmetric = name, symmetric
        self.shape = function.output.shape[0], function.inputs[0].shape[0]
        forward = has_forward_mode(function)
        # Products with the matrix and with its transpose, where JAX has them.
        self.right: Products | None = Products(function, forward)
        self.left: Products | None = self.right
        if not symmetric:
            self.right = self.right if forward else None
            self.left = Products(function, False) if has_reverse_mode(function) else None

    def __call__(self, *arguments: Any) -> Matrix:
        return self._method(arguments)

    @cached_property
    def pattern(self) -> Matrix | None:
        """Where the entries may be, or None if the matrix is held dense."""
        entries = self.shape[0] * self.shape[1]
        if entries < SPARSE_FROM:
            return None
        products = self.right or self.left
        assert products is not None
        with compiling():
            pattern, unknown = find_pattern(products.single)
        if pattern is None:
            if unknown and entries >= WARN_FROM:
                message = f"{self.name} is taken as dense: the pattern of {min(unknown)} is unknown"
                warnings.warn(message, RuntimeWarning, stacklevel=2)
            return None
        if self.symmetric:
            return pattern.multiply(pattern.T).tocsr()
        return pattern if self.right else pattern.T.tocsr()

    @cached_property
    def _method(self) -> Callable[[Arguments], Matrix]:
        pattern, right, left = self.pattern, self.right, self.left
        if pattern is None:
            return self._dense
        with compiling():
            if right and (
                left is None or left is right or _cost(pattern) <= _cost(pattern.T.tocsr())
            ):
                return Coloured(pattern, right, left, self.name)
            assert left is not None
            transposed = Coloured(pattern.T.tocsr(), left, right, self.name)
        return lambda arguments: transposed(arguments).T.tocsr()

    def _dense(self, arguments: Arguments) -> Array:
        matrix = np.empty(self.shape)
        by_rows = self.left is not None and (self.right is None or self.shape[0] < self.shape[1])
        products = self.left if by_rows else self.right
        assert products is not None
        target = matrix if by_rows or self.symmetric else matrix.T
        for start, batch in products.sweep(arguments):
            target[start : start + len(batch)] = batch
        return matrix


def _cost(pattern: Matrix) -> int:
    return long_rows(pattern)[1]


class Coloured:
    """A sparse matrix from one product for each colour of its columns, and each long row.

    One more product, with a random probe, checks every matrix that is returned. If the pattern
    proves to lack an entry, it is widened, so that a wrong pattern costs only time.
    """

    def __init__(self, pattern: Matrix, right: Products, left: Products | None, name: str) -> None:
        self.right, self.left, self.name = right, left, name
        self.probe = np.random.default_rng(0).uniform(1, 2, pattern.shape[1])
        self._plan(pattern)

    def _plan(self, pattern: Matrix) -> None:
        pattern.sort_indices()
        self.pattern, (m, n) = pattern, pattern.shape
        self.rows = np.repeat(np.arange(m), np.diff(pattern.indptr))
        self.long = long_rows(pattern)[0] if self.left else np.empty(0, np.intp)
        is_long = np.isin(self.rows, self.long)
        short, long = np.flatnonzero(~is_long), np.flatnonzero(is_long)
        rows, columns = self.rows[short], pattern.indices[short]
        self.colours = colour_columns(sp.coo_matrix((pattern.data[short], (rows, columns)), (m, n)))
        self.count = int(self.colours.max(initial=-1)) + 1
        self.from_colours = Picker(short, self.colours[columns] * m + rows)
        which = np.searchsorted(self.long, self.rows[long])
        self.from_long = Picker(long, which * n + pattern.indices[long])
        self.probed = self.probe[pattern.indices]

    def __call__(self, arguments: Arguments) -> Matrix:
        entries, expected = self._evaluate(arguments)
        if self._lacks_entries(entries, expected, arguments):
            message = f"the pattern found for {self.name} lacked entries, and has been widened"
            warnings.warn(message, RuntimeWarning, stacklevel=2)
            columns = [sp.csr_matrix(abs(batch) > 0) for _, batch in self.right.sweep(arguments)]
            self._plan((self.pattern + sp.vstack(columns).T).tocsr())
            entries, _ = self._evaluate(arguments)
        pattern = self.pattern
        return sp.csr_matrix((entries, pattern.indices, pattern.indptr), pattern.shape)

    def _evaluate(self, arguments: Arguments) -> tuple[Array, Array]:
        """The pattern's entries, and the true product with the probe."""
        entries = np.empty(self.pattern.nnz)
        for start, batch in self.right.batches(self.count + 1, self._directions, arguments):
            self.from_colours.pick(entries, start, batch)
        expected = batch[-1]
        if self.left:
            for start, batch in self.left.batches(len(self.long), self._units, arguments):
                self.from_long.pick(entries, start, batch)
        return entries, expected

    def _directions(self, start: int, stop: int) -> Array:
        directions: Array = (self.colours == np.arange(start, stop)[:, None]).astype(float)
        directions[self.count - start :] = self.probe
        return directions

    def _units(self, start: int, stop: int) -> Array:
        rows, directions = self.long[start:stop], np.zeros((stop - start, self.pattern.shape[0]))
        directions[np.arange(len(rows)), rows] = 1
        return directions

    def _lacks_entries(self, entries: Array, expected: Array, arguments: Arguments) -> bool:
        m = len(expected)
        with np.errstate(all="ignore"):
            terms = entries * self.probed
            gap = abs(np.bincount(self.rows, terms, m) - expected)
            share = gap / (np.bincount(self.rows, abs(terms), m) + abs(expected))
        suspects = np.flatnonzero(share > SUSPECT)
        suspects = suspects[np.argsort(-share[suspects])[:SUSPECTS]]

        # Terms that cancel also leave a gap. But a direction that avoids a row's whole pattern
        # gives exactly zero there, unless an entry is missing.
        def avoiding(start: int, stop: int) -> Array:
            directions = np.tile(self.probe, (stop - start, 1))
            for direction, row in zip(directions, suspects[start:stop], strict=False):
                direction[self.pattern.indices[slice(*self.pattern.indptr[row : row + 2])]] = 0
            return directions

        return any(
            abs(product[row]) > 0
            for start, batch in self.right.batches(len(suspects), avoiding, arguments)
            for product, row in zip(batch, suspects[start:], strict=False)
        )


class Picker:
    """Copies a matrix's entries from their flat places among all the products."""

    def __init__(self, targets: Indices, places: Indices) -> None:
        order = np.argsort(places)
        self.targets, self.places = targets[order], places[order]

    def pick(self, entries: Array, start: int, batch: Array) -> None:
        offset = start * batch.shape[1]
        span = slice(*np.searchsorted(self.places, (offset, offset + batch.size)))
        entries[self.targets[span]] = batch.reshape(-1)[self.places[span] - offset]
