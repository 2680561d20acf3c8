"""Few products that determine a sparse matrix: columns that share no row share a direction."""

import numpy as np
from numpy.typing import NDArray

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
    starts, rows = by_columns.indptr.tolist(), by_columns.indices.tolist()
    # Bit c of a row's mask says that it has an entry of colour c.
    masks, colours = [0] * pattern.shape[0], [-1] * pattern.shape[1]
    for column in np.flatnonzero(np.diff(by_columns.indptr)).tolist():
        own, taken = rows[starts[column] : starts[column + 1]], 0
        for row in own:
            taken |= masks[row]
        free = ~taken & (taken + 1)
        for row in own:
            masks[row] |= free
        colours[column] = free.bit_length() - 1
    return np.array(colours, np.intp)
