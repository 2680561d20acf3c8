"""Arrays that are not aligned, as those are that Dask hands to a worker process."""

import numpy as np
import scipy.sparse as sp
from numpy.testing import assert_allclose

import conewton as cn


def misaligned(array):
    array = np.asarray(array)
    moved = np.frombuffer(bytearray(array.nbytes + 1), array.dtype, offset=1).reshape(array.shape)
    moved[...] = array
    assert not moved.flags.aligned
    return moved


def misaligned_identity():
    matrix = sp.identity(3, format="csr")
    matrix.data, matrix.indices = misaligned(matrix.data), misaligned(matrix.indices)
    matrix.indptr = misaligned(matrix.indptr)
    return matrix


def test_data():
    objective = cn.Quadratic(misaligned_identity(), np.ones(3))
    rows = cn.Affine(np.eye(3), np.zeros(3), cn.Nonnegative(3))
    # Unpickling sets these without the constructors' copies.
    objective.c, rows.A = misaligned(objective.c), misaligned(rows.A)
    rows.b = misaligned([0.5, 2, 2])
    assert_allclose(cn.minimize(objective, constraints=rows).x, [-0.5, -1, -1], atol=1e-7)


def test_what_functions_return():
    rows = cn.Constraint(
        lambda x: misaligned(x - 1), cn.Nonnegative(3), lambda x: misaligned_identity()
    )
    slopes = {"jac": misaligned, "hess": lambda x: misaligned(np.eye(3))}
    result = cn.minimize(lambda x: x @ x / 2, np.zeros(3), constraints=rows, **slopes)
    assert_allclose(result.x, 1, atol=1e-6)
