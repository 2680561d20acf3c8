"""A function's trace, held to the function itself and to its differences."""

import warnings

import numpy as np
from scipy.sparse import csr_array

import conewton as cn


def trace_of(function, x):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        return cn.Problem(cn.LeastSquares(function), x, jac="trace")._acquire().traces[0]


def rows_of(function, x):
    value = np.ravel(function(x.copy()))
    return np.r_[value.real, value.imag] if np.iscomplexobj(value) else value.astype(float)


def slopes(function, x, step=1e-6):
    moves = step * np.eye(len(x))
    return np.transpose([function(x + move) - function(x - move) for move in moves]) / (2 * step)


def assert_traced(function, x, elsewhere=None):
    """Values, slopes and curvature, at the point of the trace and at another."""
    trace, n = trace_of(function, x), len(x)
    for point in [x] if elsewhere is None else [x, elsewhere]:
        expected = rows_of(function, point)
        m, size = len(expected), 1 + abs(expected).max()
        np.testing.assert_allclose(trace.value(point), expected, rtol=1e-10, atol=1e-11 * size)

        def jacobian(at, m=m):
            return csr_array(trace.jacobian(at), shape=(m, n)).toarray()

        found = jacobian(point)
        size += abs(found).max()
        measured = slopes(lambda at: rows_of(function, at), point)
        np.testing.assert_allclose(found, measured, rtol=0, atol=1e-6 * size)
        if trace.has_hessian:
            y = np.cos(np.arange(m))
            hessian = csr_array(trace.hessian(point, y), shape=(n, n)).toarray()
            measured = slopes(lambda at, y=y: y @ jacobian(at), point)
            np.testing.assert_allclose(hessian, measured, atol=1e-6 * (size + abs(hessian).max()))
    return trace
