"""Arrays whose entries are sets of variables, and their unions."""

from collections.abc import Iterable, Sequence
from itertools import chain
from typing import Any

import numpy as np
import scipy.sparse as sp

from ..._statement.arrays import Matrix
from .movement import Entries

Set = frozenset[int]
NONE: Set = frozenset()
# Stands for every variable, so that a dense derivative is found at little cost.
ALL: Set = frozenset({-1})
# A set is rounded up to ALL once it has this many members and this share of the variables.
LARGE_SET, LARGE_SHARE = 200, 0.3
# The search ends when the sets made have this many members in all, and this many a variable.
MOST_MEMBERS, MOST_MEMBERS_EACH = 3e6, 1000


class TooDenseError(Exception):
    """Finding the pattern costs more than it is likely to save."""


def filled(shape: Sequence[int], member: Set = NONE) -> Entries:
    """An array with one set everywhere."""
    return np.full(shape, member, object)


def listed(sets: Iterable[Set], shape: Sequence[int]) -> Entries:
    """An array of these sets."""
    return np.fromiter(sets, object).reshape(shape)


class Unions:
    """Unites sets of n variables. It reuses a set where it can, and counts what it makes."""

    def __init__(self, n: int) -> None:
        self.n, self.large = n, max(LARGE_SET, LARGE_SHARE * n)
        self.allowance = MOST_MEMBERS + MOST_MEMBERS_EACH * n
        self._pairs: Any = np.frompyfunc(self._pair, 2, 1)

    def _made(self, union: Set) -> Set:
        self.allowance -= len(union)
        if self.allowance < 0:
            raise TooDenseError
        return ALL if len(union) > self.large else union

    def _pair(self, first: Set, second: Set) -> Set:
        if first is second or first is ALL or not second:
            return first
        if second is ALL or first <= second:
            return second
        return first if second <= first else self._made(first | second)

    def of(self, sets: Iterable[Set]) -> Set:
        """The union of them all."""
        distinct = set(sets)
        distinct.discard(NONE)
        if len(distinct) < 2:
            return distinct.pop() if distinct else NONE
        return ALL if ALL in distinct else self._made(NONE.union(*distinct))

    def pairs(self, first: Entries, second: Entries) -> Entries:
        """Entry by entry, with broadcasting."""
        return np.asarray(self._pairs(first, second), object)

    def running(self, array: Entries, axis: int) -> Entries:
        """Each entry with those before it on an axis."""
        return np.asarray(self._pairs.accumulate(array, axis), object)

    def along(self, array: Entries, axes: Sequence[int]) -> Entries:
        """Over some axes, which stay with length 1."""
        shape = [1 if axis in axes else length for axis, length in enumerate(array.shape)]
        if array.size == 0:
            return filled(shape)
        moved = np.moveaxis(array, axes, range(-len(axes), 0))
        return listed(map(self.of, moved.reshape(int(np.prod(shape)), -1).tolist()), shape)

    def grouped(self, sets: Entries, groups: Entries) -> tuple[Entries, Entries]:
        """The groups that occur, and the union of each one's sets."""
        order = np.argsort(groups, kind="stable")
        found, starts = np.unique(groups[order], return_index=True)
        if len(found) == len(groups):
            return groups, sets
        members, ends = sets[order].tolist(), [*starts.tolist(), len(groups)]
        unions = (self.of(members[ends[k] : ends[k + 1]]) for k in range(len(found)))
        return found, listed(unions, found.shape)

    def entries(self, rows: Entries) -> int:
        """How many entries `matrix` would have."""
        return sum(self.n if row is ALL else len(row) for row in rows.flat)

    def matrix(self, rows: Entries) -> Matrix:
        """The pattern with a row for each set."""
        members = [range(self.n) if row is ALL else row for row in rows.flat]
        starts = np.cumsum([0, *map(len, members)])
        columns = np.fromiter(chain.from_iterable(members), np.int64, starts[-1])
        pattern = sp.csr_matrix((np.ones(len(columns), bool), columns, starts), (rows.size, self.n))
        pattern.sort_indices()
        return pattern
