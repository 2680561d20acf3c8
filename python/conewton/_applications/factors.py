"""The misfit of a product L R' on the observed entries of a matrix, with its derivatives."""

import copy
from typing import Any

import numpy as np
import scipy.sparse as sp

from .._solving.problem import minimize
from .._solving.result import Result
from .._statement.arrays import Array, Matrix


class Masked:
    """The observations as dense arrays, which suits a small matrix."""

    def __init__(self, observed: Array) -> None:
        self.known, self.values = np.isfinite(observed).astype(float), np.nan_to_num(observed)

    def errors(self, left: Array, right: Array) -> Matrix:
        """L R' less the data where that is observed, and zero elsewhere."""
        return self.known * (left @ right.T) - self.values


class Listed:
    """The same as a sparse matrix, so that the work follows the number of observations."""

    def __init__(self, observed: Array) -> None:
        self.places = np.nonzero(np.isfinite(observed))
        self.values = sp.csr_array((observed[self.places], self.places), observed.shape)

    def errors(self, left: Array, right: Array) -> Matrix:
        rows, columns = self.places
        matrix = copy.copy(self.values)
        matrix.data = np.einsum("ij,ij->i", left.take(rows, 0), right.take(columns, 0))
        matrix.data -= self.values.data
        return matrix


def _half_square(matrix: Matrix) -> float:
    entries = matrix.data if sp.issparse(matrix) else matrix
    return float(np.vdot(entries, entries)) / 2


class Fit:
    """misfit(L R') / ridge + |z|^2 / 2, where z holds the rows of L and then of R.

    So written, its gradient is of unit size under every ridge. A ridge of zero leaves the misfit.
    """

    def __init__(self, seen: Masked | Listed, rank: int, ridge: float) -> None:
        self.seen, self.rank, self.ridge, self.unit = seen, rank, ridge, ridge or 1.0

    def split(self, z: Array) -> tuple[Array, Array]:
        stacked, rows = z.reshape(-1, self.rank), self.seen.values.shape[0]
        return stacked[:rows], stacked[rows:]

    def factors(self, z: Array) -> tuple[Array, Array, Matrix]:
        """L, R and the errors of their product."""
        left, right = self.split(z)
        return left, right, self.seen.errors(left, right)

    def misfit(self, z: Array) -> float:
        return _half_square(self.factors(z)[2])

    def value_and_gradient(self, z: Array) -> tuple[float, Array]:
        left, right, errors = self.factors(z)
        gradient = np.concatenate([errors @ right, errors.T @ left]).ravel() + self.ridge * z
        value = _half_square(errors) + self.ridge * _half_square(z)
        return value / self.unit, gradient / self.unit

    def minimized(self, z: Array, **options: Any) -> Result:
        """By Newton steps if the matrix is small, and else by quasi-Newton ones."""
        hessian = self.hessian if isinstance(self.seen, Masked) else None
        return minimize(self.value_and_gradient, z, jac=True, hess=hessian, **options)

    def hessian(self, z: Array) -> Array:
        assert isinstance(self.seen, Masked)
        (left, right, errors), known = self.factors(z), self.seen.known
        rows, each, identity = len(left), np.arange(len(left) + len(right)), np.eye(self.rank)
        blocks = np.zeros((len(each), self.rank) * 2)
        blocks[each, :, each, :] = self.ridge * identity + np.concatenate(
            [(known[:, None] * right.T) @ right, (known.T[:, None] * left.T) @ left]
        )
        across = np.einsum("ij,jk,il->ikjl", known, right, left)
        across += np.einsum("ij,kl->ikjl", errors, identity)
        blocks[:rows, :, rows:], blocks[rows:, :, :rows] = across, across.transpose(2, 3, 0, 1)
        return blocks.reshape(len(z), len(z)) / self.unit
