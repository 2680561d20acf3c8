"""Inequalities with a single entry as bounds, and the bounds' multipliers as theirs again."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._solving.result import Result, Status
from .._statement.arrays import Array


class _Side(NamedTuple):
    """The tightest rows that bound variables from one side, and their entries' sizes."""

    rows: NDArray[np.intp]
    columns: NDArray[np.intp]
    slopes: Array


class RowBounds:
    """Splits the rows A x + b, of which `inequalities` are nonnegative, into bounds and rows."""

    def __init__(self, A: Any, b: Array, inequalities: slice) -> None:
        A = A.tocsr()
        rows = np.flatnonzero(np.diff(A.indptr)[inequalities] == 1) + inequalities.start
        columns, slopes = A.indices[A.indptr[rows]], A.data[A.indptr[rows]]
        sides = (slopes < 0).astype(np.intp)
        with np.errstate(all="ignore"):
            # A row says that sign(slope) x >= level.
            levels = -b[rows] / np.abs(slopes)
        is_bound = np.isfinite(levels) & np.isfinite(slopes)
        tightest = np.full((2, A.shape[1]), -np.inf)
        np.maximum.at(tightest, (sides[is_bound], columns[is_bound]), levels[is_bound])
        # Bounds that cross are bad input. As rows, they are proved infeasible.
        tightest[:, tightest[0] > -tightest[1]] = -np.inf
        is_bound &= np.isfinite(tightest[sides, columns])

        self.count = int(is_bound.sum())
        self.lower: Array | None = tightest[0] if self.count else None
        self.upper: Array | None = -tightest[1] if self.count else None
        self._is_kept = np.ones(len(b), dtype=bool)
        self._is_kept[rows[is_bound]] = False
        self.A, self.b = A[self._is_kept], b[self._is_kept]
        self._sides = []
        for side in range(2):
            tight = np.flatnonzero(is_bound & (sides == side) & (levels == tightest[side, columns]))
            first = tight[np.unique(columns[tight], return_index=True)[1]]
            self._sides.append(_Side(rows[first], columns[first], np.abs(slopes[first])))

    def weights(self, result: Result) -> Array:
        """For each row given, its multiplier or its part in a certificate of infeasibility."""
        if result.status is Status.INFEASIBLE:
            (kept,) = result.certificate
            left_over = self.A.T @ kept
            of_bounds = np.maximum(-left_over, 0), np.maximum(left_over, 0)
        else:
            (kept,), of_bounds = result.multipliers, result.bound_multipliers
        weights = np.zeros(len(self._is_kept))
        weights[self._is_kept] = kept
        for side, values in zip(self._sides, of_bounds, strict=True):
            weights[side.rows] = values[side.columns] / side.slopes
        return weights
