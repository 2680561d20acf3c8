"""Twelve small problems with exact derivatives in plain NumPy.

They carry their numbers in Hock and Schittkowski's "Test examples for nonlinear programming codes".
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from _common import Array
from numpy import array, diag


class Smooth(NamedTuple):
    """min f(x) within the bounds, where g(x) is 0 in its first rows and nonnegative in the rest."""

    x0: Any
    equalities: int
    f: Callable[[Array], Any]
    df: Callable[[Array], Array]
    d2f: Callable[[Array], Array]
    g: Callable[[Array], Array]
    dg: Callable[[Array], Array]
    d2g: Callable[[Array, Array], Array]
    lower: Any = -np.inf
    upper: Any = np.inf


def _product_gradient(x: Array) -> Array:
    a, b, c, d = x
    return array([b * c * d, a * c * d, a * b * d, a * b * c])


def _product_hessian(x: Array) -> Array:
    a, b, c, d = x
    upper = array([[0, c * d, b * d, b * c], [0, 0, a * d, a * c], [0, 0, 0, a * b], [0, 0, 0, 0]])
    return array(upper + upper.T)


def _quadratic(P: Any, c: Any, constant: float = 0.0) -> dict[str, Any]:
    """The objective x'Px/2 + c'x + constant."""
    P, c = array(P, float), array(c, float)
    return dict(f=lambda x: x @ (P @ x / 2 + c) + constant, df=lambda x: P @ x + c, d2f=lambda x: P)


def _separable(squares: Any, slopes: Any, offsets: Any) -> dict[str, Any]:
    """The rows squares @ x^2 + slopes @ x + offsets."""
    S, A, b = (array(part, float) for part in (squares, slopes, offsets))
    return dict(
        g=lambda x: S @ x**2 + A @ x + b,
        dg=lambda x: 2 * S * x + A,
        d2g=lambda x, y: diag(2 * y @ S),
    )


CLASSICS = {
    "HS6": Smooth(
        [-1.2, 1],
        1,
        **_quadratic(diag([2, 0]), [-2, 0], 1),
        **_separable([[-10, 0]], [[0, 10]], [0]),
    ),
    "HS7": Smooth(
        [2, 2],
        1,
        f=lambda x: np.log1p(x[0] ** 2) - x[1],
        df=lambda x: array([2 * x[0] / (1 + x[0] ** 2), -1]),
        d2f=lambda x: diag([2 * (1 - x[0] ** 2) / (1 + x[0] ** 2) ** 2, 0]),
        g=lambda x: array([(1 + x[0] ** 2) ** 2 + x[1] ** 2 - 4]),
        dg=lambda x: array([[4 * x[0] * (1 + x[0] ** 2), 2 * x[1]]]),
        d2g=lambda x, y: y * diag([4 + 12 * x[0] ** 2, 2]),
    ),
    "HS10": Smooth(
        [-10, 10],
        0,
        **_quadratic(np.zeros((2, 2)), [1, -1]),
        g=lambda x: array([1 - 2 * x[0] ** 2 - (x[0] - x[1]) ** 2]),
        dg=lambda x: array([[2 * x[1] - 6 * x[0], 2 * (x[0] - x[1])]]),
        d2g=lambda x, y: y * array([[-6, 2], [2, -2]]),
    ),
    "HS14": Smooth(
        [2, 2],
        1,
        **_quadratic(diag([2, 2]), [-4, -2], 5),
        **_separable([[0, 0], [-0.25, -1]], [[1, -2], [0, 0]], [1, 1]),
    ),
    "HS15": Smooth(
        [-2, 1],
        0,
        f=lambda x: 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2,
        df=lambda x: 200 * (x[1] - x[0] ** 2) * array([-2 * x[0], 1]) + [2 * x[0] - 2, 0],
        d2f=lambda x: 200 * array([[6 * x[0] ** 2 - 2 * x[1] + 0.01, -2 * x[0]], [-2 * x[0], 1]]),
        g=lambda x: array([x[0] * x[1] - 1, x[0] + x[1] ** 2]),
        dg=lambda x: array([[x[1], x[0]], [1, 2 * x[1]]]),
        d2g=lambda x, y: array([[0, y[0]], [y[0], 2 * y[1]]]),
        upper=[0.5, np.inf],
    ),
    "HS29": Smooth(
        [1, 1, 1],
        0,
        f=lambda x: -x.prod(),
        df=lambda x: -array([x[1] * x[2], x[0] * x[2], x[0] * x[1]]),
        d2f=lambda x: -array([[0, x[2], x[1]], [x[2], 0, x[0]], [x[1], x[0], 0]]),
        **_separable([[-1, -2, -4]], [[0, 0, 0]], [48]),
    ),
    "HS35": Smooth(
        [0.5, 0.5, 0.5],
        0,
        **_quadratic([[4, 2, 2], [2, 4, 0], [2, 0, 2]], [-8, -6, -4], 9),
        **_separable([[0, 0, 0]], [[-1, -1, -2]], [3]),
        lower=0,
    ),
    "HS39": Smooth(
        [2, 2, 2, 2],
        2,
        **_quadratic(np.zeros((4, 4)), [-1, 0, 0, 0]),
        g=lambda x: array([x[1] - x[0] ** 3 - x[2] ** 2, x[0] ** 2 - x[1] - x[3] ** 2]),
        dg=lambda x: array([[-3 * x[0] ** 2, 1, -2 * x[2], 0], [2 * x[0], -1, 0, -2 * x[3]]]),
        d2g=lambda x, y: diag([2 * y[1] - 6 * x[0] * y[0], 0, -2 * y[0], -2 * y[1]]),
    ),
    "HS40": Smooth(
        [0.8, 0.8, 0.8, 0.8],
        3,
        f=lambda x: -x.prod(),
        df=lambda x: -_product_gradient(x),
        d2f=lambda x: -_product_hessian(x),
        g=lambda x: array([x[0] ** 3 + x[1] ** 2 - 1, x[0] ** 2 * x[3] - x[2], x[3] ** 2 - x[1]]),
        dg=lambda x: array(
            [
                [3 * x[0] ** 2, 2 * x[1], 0, 0],
                [2 * x[0] * x[3], 0, -1, x[0] ** 2],
                [0, -1, 0, 2 * x[3]],
            ]
        ),
        d2g=lambda x, y: array(
            [
                [6 * x[0] * y[0] + 2 * x[3] * y[1], 0, 0, 2 * x[0] * y[1]],
                [0, 2 * y[0], 0, 0],
                [0, 0, 0, 0],
                [2 * x[0] * y[1], 0, 0, 2 * y[2]],
            ]
        ),
    ),
    "HS43": Smooth(
        [0, 0, 0, 0],
        0,
        **_quadratic(diag([2, 2, 4, 2]), [-5, -5, -21, 7]),
        **_separable(
            [[-1, -1, -1, -1], [-1, -2, -1, -2], [-2, -1, -1, 0]],
            [[-1, 1, -1, 1], [1, 0, 0, 1], [-2, 1, 0, 1]],
            [8, 10, 5],
        ),
    ),
    "HS65": Smooth(
        [-5, 5, 0],
        0,
        **_quadratic(
            array([[20, -16, 0], [-16, 20, 0], [0, 0, 18]]) / 9, [-20 / 9, -20 / 9, -10], 325 / 9
        ),
        **_separable([[-1, -1, -1]], [[0, 0, 0]], [48]),
        lower=[-4.5, -4.5, -5],
        upper=[4.5, 4.5, 5],
    ),
    "HS71": Smooth(
        [1, 5, 5, 1],
        1,
        f=lambda x: x[0] * x[3] * (x[0] + x[1] + x[2]) + x[2],
        df=lambda x: array(
            [x[3] * (2 * x[0] + x[1] + x[2]), x[0] * x[3], x[0] * x[3] + 1, x[0] * x[:3].sum()]
        ),
        d2f=lambda x: array(
            [
                [2 * x[3], x[3], x[3], 2 * x[0] + x[1] + x[2]],
                [x[3], 0, 0, x[0]],
                [x[3], 0, 0, x[0]],
                [2 * x[0] + x[1] + x[2], x[0], x[0], 0],
            ]
        ),
        g=lambda x: array([x @ x - 40, x.prod() - 25]),
        dg=lambda x: array([2 * x, _product_gradient(x)]),
        d2g=lambda x, y: 2 * y[0] * np.eye(4) + y[1] * _product_hessian(x),
        lower=1,
        upper=5,
    ),
}
