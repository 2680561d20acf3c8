"""Variables that a conic program cannot tell apart.

CVXPY puts only the symmetric part of a plain matrix in a cone, so nothing settles the difference of
X[i, j] and X[j, i]. Atoms such as `log_det` then refuse a value that is not symmetric.
"""

from typing import Any

import numpy as np
import scipy.sparse as sp

from .._statement.arrays import Array


def evened(x: Array, data: dict[str, Any]) -> Array:
    """x with the mean in each set of variables whose data are the same, or are but for their
    sign, as in an imaginary part. No row or cost changes."""
    parts = [data["A"], sp.csr_array(data["c"][None]), data["P"]]
    columns = sp.vstack([part for part in parts if part is not None], format="csc")
    marks = columns.T @ np.random.default_rng(0).uniform(1, 2, columns.shape[0])
    signs = np.where(marks < 0, -1.0, 1.0)
    _, first, sets = np.unique(abs(marks), return_index=True, return_inverse=True)
    if len(first) == len(x):
        return x.copy()
    # Equal marks only suggest it.
    columns = sp.csc_array(columns @ sp.diags(signs))
    is_twin = np.ravel(abs(columns - columns[:, first[sets]]).sum(axis=0)) == 0
    if (bounds := data["bounds"]) is not None:
        own = np.sort(signs[:, None] * bounds)
        is_twin &= (own == own[first[sets]]).all(axis=1)
    means = np.bincount(sets, signs * x * is_twin) / np.bincount(sets, is_twin)
    even = signs * means[sets]
    return np.where(is_twin, even if bounds is None else np.clip(even, *bounds.T), x)
