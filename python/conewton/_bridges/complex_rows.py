"""The part of a complex equality that is only rounding.

CVXPY states `trace(H @ X) == b` as a real and an imaginary row. For a Hermitian H the second is a
row of rounding errors with a zero side, and enforcing it cuts off the solution. Its size does not
show that, since a row may be in any unit. The other part of the same equality does.
"""

from itertools import pairwise
from typing import Any
from weakref import WeakValueDictionary

import numpy as np

from .._statement.arrays import Array

# What a few matrix products can leave of a zero, beside their terms.
ROUNDING = 1e-13

# The constraints of each model that has a complex one, by the ids that their real parts keep. A
# solver is shown the model only while it is being chosen, and may then serve any number of them.
_typed: WeakValueDictionary[int, Any] = WeakValueDictionary()


def note_constraints(constraints: list[Any]) -> None:
    """Remember a model's constraints as its user typed them."""
    if any(constraint.is_complex() for constraint in constraints):
        _typed.update({constraint.id: constraint for constraint in constraints})


def without_rounding(A: Any, b: Array, equalities: list[Any]) -> tuple[Any, Array]:
    """The rows, which begin with those of the compiled `equalities`, less such parts."""
    ends = np.cumsum([equality.size for equality in equalities])
    pairs = [
        np.arange(end - 2 * real.size, end).reshape(2, -1)
        for (real, other), end in zip(pairwise(equalities), ends[1:], strict=True)
        if _is_imaginary_part(other, real)
    ]
    if not pairs or not A.nnz:
        return A, b
    A, b, rows = A.tocsr(copy=True), b.copy(), np.hstack(pairs)
    slopes = abs(A).max(axis=1).toarray().ravel()[rows]
    is_rounding = slopes <= ROUNDING * slopes.max(axis=0)
    is_kept = np.ones(len(b))
    is_kept[rows[is_rounding]] = 0
    A.data *= np.repeat(is_kept, np.diff(A.indptr))
    A.eliminate_zeros()
    # A side that is more than rounding stays, and makes the model infeasible, as it should.
    terms = np.maximum(slopes, abs(b[rows])).max(axis=0)
    b[rows[is_rounding & (abs(b[rows]) <= ROUNDING * terms)]] = 0
    return A, b


def _is_imaginary_part(equality: Any, before: Any) -> bool:
    """CVXPY puts it right after the real part, under an id of its own."""
    typed = _typed.get(before.id)
    is_complex = typed is not None and typed.is_complex()
    return is_complex and equality.id not in _typed and equality.size == before.size
