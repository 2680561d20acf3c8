"""The baseline: a nonmonotone smoothing Newton method for circular cone programs.

This is a reconstruction. The paper cites the method of Tang and Zhou and lists its parameters, but
does not state it, so the smoothing function and the role of each parameter are our choices.

With the first variable rescaled, the cone is the second-order cone. The unknowns are (mu, x, y),
the slack is s = c - A'y, and the equations are

    mu = 0,    A x - b = 0,    x + s - sqrt((x - s)^2 + 4 mu^2 e) = 0,

with the square and the root of the cone's Jordan algebra. As in the solver's factored back end,
A A' is factored once and a step costs O(mn).
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.linalg import blas, cho_factor, cho_solve

from .._statement.arrays import Array

DECREASE = 0.5  # lambda
BACKTRACK = 0.8  # delta
FIRST_MU = 1e-2  # mu_0
CENTRING = 1e-3  # gamma
ALLOWANCE = 0.95  # eta_k is its k-th power


class Smoothed(NamedTuple):
    x: Array
    y: Array
    steps: int
    status: str


class _Rows:
    """A with its first column rescaled, without a copy of A.

    Every product goes through SciPy's BLAS: NumPy ships another, and the threads of the two
    would compete.
    """

    def __init__(self, A: Array, first: float) -> None:
        self.transposed, self.scale = A.T, np.r_[first, np.ones(A.shape[1] - 1)]
        gram = blas.dsyrk(1.0, self.transposed, trans=1)
        gram = blas.dsyr(first**2 - 1, A[:, 0], a=gram, overwrite_a=True)
        self.factor = cho_factor(gram, overwrite_a=True, check_finite=False)

    def times(self, v: Array) -> Array:
        return np.asarray(blas.dgemv(1.0, self.transposed, self.scale * v, trans=1))

    def transpose_times(self, w: Array) -> Array:
        return np.asarray(self.scale * blas.dgemv(1.0, self.transposed, w))

    def solve(self, w: Array) -> Array:
        return np.asarray(cho_solve(self.factor, w, check_finite=False))


class _Root:
    """The smoothed absolute value sqrt(w^2 + 4 mu^2 e), in the spectral frame of w."""

    def __init__(self, w: Array, mu: float) -> None:
        length = float(np.linalg.norm(w[1:]))
        tail = w[1:] / length if length else np.eye(1, len(w) - 1)[0]
        self.frame = np.array([np.r_[1.0, -tail], np.r_[1.0, tail]]) / math.sqrt(2)
        values = w[0] + np.array([-length, length])
        roots = np.hypot(values, 2 * mu)
        self.value = roots @ self.frame / math.sqrt(2)
        self.by_mu = (4 * mu / roots) @ self.frame / math.sqrt(2)
        # roots - values and roots + values, each without cancellation.
        large = roots + abs(values)
        small = 4 * mu**2 / large
        below, above = np.where(values > 0, small, large), np.where(values > 0, large, small)
        # The equation's derivatives by x and by s: along the frame, and on all the rest.
        self.by_x, self.by_s = below / roots, above / roots
        self.rest_by_x, self.rest_by_s = below.sum() / roots.sum(), above.sum() / roots.sum()


def _direction(rows: _Rows, root: _Root, gap: Array, rhs: Array) -> tuple[Array, Array, Array]:
    """Solve A dx = gap and P dx + Q ds = rhs with ds = -A'dy.

    P and Q are multiples of the identity plus terms of rank two. Given those two terms, the
    equation splits between the row space and the null space of A, which leaves a system of order 2.
    """
    p, q = root.rest_by_x, root.rest_by_s
    sources = np.vstack([rhs, root.frame])
    weights = np.array([rows.solve(rows.times(source)) for source in sources])
    least = rows.solve(gap)
    in_rows = np.array([rows.transpose_times(weight) for weight in weights])
    shortest = rows.transpose_times(least)
    # Row 0 is the step without the two terms, and rows 1 and 2 are the response to each.
    dx, ds, dy = (sources - in_rows) / p, in_rows / q, -weights / q
    dx[0] += shortest
    ds[0] -= p / q * shortest
    dy[0] += p / q * least
    terms = (dx @ root.frame.T) * (root.by_x - p) + (ds @ root.frame.T) * (root.by_s - q)
    mix = np.r_[1.0, -np.linalg.lstsq(np.eye(2) + terms[1:].T, terms[0], rcond=1e-30)[0]]
    return mix @ dx, mix @ dy, mix @ ds


def smoothing_newton(
    A: Array,
    b: Array,
    c: Array,
    angle: float,
    start: tuple[Array, Array],
    *,
    judge: Callable[[Array, Array], float],
    tol: float,
    max_iter: int,
    max_backtracks: int,
) -> Smoothed:
    """Minimize c'x subject to A x = b and x in the circular cone, from `start` = (x, y).

    It stops when its own residual and `judge(x, y)`, the one it is compared by, are below `tol`.
    """
    rows = _Rows(A, 1 / math.tan(angle))
    cost, x, y, mu, target = rows.scale * c, start[0] / rows.scale, start[1], FIRST_MU, CENTRING
    for step in range(max_iter + 1):
        s, gap = cost - rows.transpose_times(y), b - rows.times(x)
        root = _Root(x - s, mu)
        residual = math.hypot(mu, np.linalg.norm(gap), np.linalg.norm(x + s - root.value))
        if residual < tol and judge(rows.scale * x, y) < tol:
            return Smoothed(rows.scale * x, y, step, "optimal")
        if step == max_iter or not math.isfinite(residual):
            break
        target = min(target, CENTRING * residual**2)
        d_mu = target - mu
        dx, dy, ds = _direction(rows, root, gap, root.value - x - s + root.by_mu * d_mu)
        for length in BACKTRACK ** np.arange(max_backtracks + 1):
            new_x, new_s, new_mu = x + length * dx, s + length * ds, mu + length * d_mu
            smoothed = new_x + new_s - _Root(new_x - new_s, new_mu).value
            trial = math.hypot(new_mu, (1 - length) * np.linalg.norm(gap), np.linalg.norm(smoothed))
            if trial <= (1 + ALLOWANCE**step - DECREASE * length**2) * residual:
                break
        x, y, mu = new_x, y + length * dy, max(new_mu, target)
    return Smoothed(rows.scale * x, y, step, "iteration_limit" if step == max_iter else "diverging")
