"""The nearest correlation matrix."""

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike

from .._solving.problem import minimize
from .._solving.result import Result
from .._statement.arrays import Array, number, real
from .._statement.cones import PSD, Zero
from .._statement.terms import Affine, Quadratic
from .._statement.triangle import pack, smat, triangle


class Correlation(NamedTuple):
    """The nearest correlation matrix, and the solver's result, whose `fun` is the distance."""

    matrix: Array
    result: Result


def nearest_correlation(
    G: ArrayLike, weights: ArrayLike | None = None, floor: float = 0.0, **options: Any
) -> Correlation:
    """The correlation matrix X that minimizes the sum of W[i, j] (X - G)[i, j]^2 / 2.

    Args:
        G: A symmetric matrix.
        weights: W, symmetric and nonnegative; or a positive vector w, for W[i, j] = w[i] w[j],
            which is as fast as no weights.
        floor: The least eigenvalue that X may have, from 0 up to but not including 1.
        **options: Those of `Problem.solve`.
    """
    target, floor = real(G, "G"), number(floor, "floor")
    if target.ndim != 2 or target.shape[0] != target.shape[1] or not target.size:
        raise ValueError(f"G must be a square matrix, got shape {target.shape}")
    if not np.isfinite(target).all():
        raise ValueError("G must be finite; give a missing entry any value and a weight of zero")
    if not 0 <= floor < 1:
        raise ValueError(f"floor must be at least 0 and below 1, got {floor}")
    n, cone = len(target), PSD(len(target))
    by_row, by_entry = _weights(weights, n)

    # The unknown is Z = D (X - floor I) D, with D^2 = diag(by_row), which keeps P the identity.
    diagonal = np.cumsum(np.arange(1, n + 1)) - 1
    goal = pack(target, "G")
    goal[diagonal] -= floor
    if weights is not None:
        goal *= np.sqrt(np.outer(by_row, by_row)).ravel()[triangle(n)[0]]
    P = sp.csr_matrix((by_entry, np.arange(cone.dim), np.arange(cone.dim + 1)))
    slope = by_entry * goal
    picks = sp.csr_matrix((np.ones(n), diagonal, np.arange(n + 1)), (n, cone.dim))
    unit = Affine(picks, (floor - 1) * by_row, Zero(n))
    distance = Quadratic(P, -slope, float((slope * goal).sum()) / 2)
    result = minimize(distance, constraints=[unit], cone=cone, **options)

    # Scaling by the diagonal reached, not the one asked for, makes it exact and keeps X definite.
    matrix = smat(result.x)
    reached = matrix.diagonal()
    scale = np.sqrt(np.where(reached > 0, reached, by_row) / (1 - floor))
    matrix /= np.outer(scale, scale)
    np.fill_diagonal(matrix, 1.0)
    return Correlation(matrix, result)


def _weights(weights: ArrayLike | None, n: int) -> tuple[Array, Array]:
    """A weight for each row and column, and one for each svec entry."""
    by_row, by_entry = np.ones(n), np.ones(n * (n + 1) // 2)
    if weights is None:
        return by_row, by_entry
    given = real(weights, "weights")
    if given.shape not in ((n,), (n, n)):
        raise ValueError(f"weights must have shape {(n,)} or {(n, n)}, got {given.shape}")
    if not (np.isfinite(given).all() and (given > 0 if given.ndim == 1 else given >= 0).all()):
        raise ValueError("weights must be finite, and positive (a vector) or nonnegative")
    if given.ndim == 1:
        return given, by_entry
    return by_row, pack(given, "weights") / triangle(n)[2]
