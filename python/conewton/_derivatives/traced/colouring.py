"""Few products that determine a sparse matrix: columns that share no row share a direction."""

import numpy as np
from numpy.typing import NDArray

from ... import _core
from ..._statement.arrays import Matrix

Indices = NDArray[np.intp]
# Products from the other side need a compilation of their own, so they must save this many.
OTHER_SIDE = 10
# Beside a row that is this full, colours would save less than they cost to find.
FULL_ROW = 0.75


def long_rows(pattern: Matrix) -> tuple[Indices, int]:
    """The rows better taken one by one from the other side, and the least products then needed.

    A row's entries all need different colours, so one full row would undo the colouring.
    """
    counts = np.diff(pattern.indptr)
    order = np.argsort(-counts, kind="stable")
    costs = np.append(counts[order], 0) + np.arange(len(counts) + 1)
    costs[1:] += OTHER_SIDE
    taken = int(costs.argmin())
    return np.sort(order[:taken]), int(costs[taken])


def colour_columns(pattern: Matrix) -> Indices:
    """Greedy colours from 0, with -1 for an empty column."""
    by_columns = pattern.tocsc()
    if pattern.nnz and np.bincount(by_columns.indices).max() > FULL_ROW * pattern.shape[1]:
        return np.arange(pattern.shape[1])
    (m, n), starts, rows = pattern.shape, by_columns.indptr, by_columns.indices
    return _core.colour_columns((n, m, starts, rows, np.ones(len(rows))))
