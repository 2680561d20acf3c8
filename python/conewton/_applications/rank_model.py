"""Matrix completion with the rank bound as smooth constraints, as the paper writes it:

    minimize the sum of (X - G)[i, j]^2 / 2 over the observed entries
    subject to X - Y X = 0,  Y Y - Y = 0,  trace Y <= rank,  Y symmetric.

Y projects onto the columns of X. The unknowns are X by rows, then svec(Y).
"""

import copy

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from .._solving.problem import Problem
from .._statement.arrays import Array, Matrix
from .._statement.cones import Nonnegative, Zero
from .._statement.terms import Affine, Constraint, Quadratic
from .._statement.triangle import smat, svec, triangle

Indices = NDArray[np.intp]


class _LinearMatrix:
    """A sparse matrix of fixed pattern: each term adds weight * v[source] at (row, column)."""

    def __init__(
        self, size: int, row: Indices, column: Indices, source: Indices, weight: Array
    ) -> None:
        places, place = np.unique(row * size + column, return_inverse=True)
        self.entries = sp.csr_matrix((weight, (place, source)), (len(places), size))
        self.pattern = sp.csr_matrix((np.ones(len(places)), np.divmod(places, size)), (size, size))

    def __call__(self, v: Array) -> Matrix:
        # SciPy's constructor would check the pattern again, which costs more than the product.
        matrix = copy.copy(self.pattern)
        matrix.data = self.entries @ v
        return matrix


class Projector:
    """The equations Y [X, Y] - [X, Y] = 0 for X of one shape, with exact derivatives."""

    def __init__(self, shape: tuple[int, int]) -> None:
        self.shape = rows, columns = shape
        above, below, factor = triangle(rows)
        self.size = rows * columns + len(factor)
        # For each entry of [X, Y]: its unknown, and what that unknown is multiplied by.
        of_y, by_y = np.empty(rows * rows, np.intp), np.empty(rows * rows)
        of_y[above] = of_y[below] = np.arange(rows * columns, self.size)
        by_y[above] = by_y[below] = 1 / factor
        unknown = np.c_[np.arange(rows * columns).reshape(shape), of_y.reshape(rows, rows)]
        share = np.c_[np.ones(shape), by_y.reshape(rows, rows)]
        # Y[i, k] [X, Y][k, j] goes to equation (i, j). Off Y's diagonal, (i, j) and (j, i) are one
        # equation, and their shares add up to the factor of svec.
        i, k, j = np.indices((rows, rows, columns + rows)).reshape(3, -1)
        left, right = unknown[i, columns + k], unknown[k, j]
        equation = np.tile(unknown[i, j], 2)
        weight = np.tile(share[i, j] * share[i, columns + k] * share[k, j], 2)
        first, second = np.r_[left, right], np.r_[right, left]
        self._products = _LinearMatrix(self.size, equation, first, second, weight)
        self._curvature = _LinearMatrix(self.size, first, second, equation, weight)
        pattern = self._products.pattern.tocoo()
        self._diagonal = np.flatnonzero(pattern.row == pattern.col)

    def join(self, X: Array, Y: Array) -> Array:
        return np.concatenate([X.ravel(), svec((Y + Y.T) / 2)])

    def split(self, z: Array) -> tuple[Array, Array]:
        entries = self.shape[0] * self.shape[1]
        return z[:entries].reshape(self.shape), smat(z[entries:])

    def start(self, X: Array, rank: int) -> Array:
        """X, with the projection onto its leading `rank` singular vectors."""
        leading = np.linalg.svd(X, full_matrices=False)[0][:, :rank]
        return self.join(X, leading @ leading.T)

    def value(self, z: Array) -> Array:
        X, Y = self.split(z)
        return self.join(Y @ X, Y @ Y) - z

    def jacobian(self, z: Array) -> Matrix:
        jacobian = self._products(z)
        jacobian.data[self._diagonal] -= 1
        return jacobian

    def hessian(self, z: Array, multiplier: Array) -> Matrix:
        return self._curvature(multiplier)

    def problem(self, observed: Array, trace: float) -> Problem:
        """The problem for a matrix with NaN at its missing entries, and this bound on trace Y."""
        zero = np.zeros((len(observed),) * 2)
        known = self.join(np.isfinite(observed).astype(float), zero)
        values = self.join(np.nan_to_num(observed), zero)
        diagonal = self.join(np.zeros(self.shape), np.eye(len(observed)))
        return Problem(
            Quadratic(sp.diags(known, format="csr"), -values, float(values @ values) / 2),
            constraints=[
                Constraint(self.value, Zero(self.size), self.jacobian, self.hessian),
                Affine(sp.csr_matrix(-diagonal), [trace], Nonnegative(1)),
            ],
        )
