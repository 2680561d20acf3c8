"""Convex programs with known answers, and checks of a result that trust none of its figures."""

from typing import Any, NamedTuple

import numpy as np
import pytest
import scipy.sparse as sp

import conewton as cn


class Program(NamedTuple):
    """min x'Px/2 + c'x with Ax + b in the cone. `x` is a solution, if one is known."""

    P: Any
    c: np.ndarray
    A: Any
    b: np.ndarray
    cone: cn.Cone
    x: Any = None

    def solve(self, **options):
        rows = cn.Affine(self.A, self.b, self.cone)
        return cn.minimize(cn.Quadratic(self.P, self.c), constraints=[rows], **options)

    def curvature(self, x):
        return np.zeros_like(x) if self.P is None else self.P @ x

    def value(self, x):
        return x @ (self.curvature(x) / 2 + self.c)

    def error(self, x, y):
        """The worst relative residual of the KKT conditions."""
        slack, gradient = self.A @ x + self.b, self.curvature(x) + self.c
        return max(
            size(gradient - self.A.T @ y) / (1 + size(gradient) + size(self.c)),
            size(slack - self.cone.project(slack)) / (1 + size(self.b)),
            size(y - self.cone.project_dual(y)) / (1 + size(y)),
            abs(slack @ y) / (1 + abs(self.value(x))),
        )

    def assert_optimal(self, result):
        assert result.status == "optimal", result
        y = result.multipliers[0]
        if result.cone_multiplier is not None:
            y = np.r_[y, result.cone_multiplier]
        assert self.error(result.x, y) < 1e-6
        if self.x is not None:
            assert self.value(result.x) == pytest.approx(self.value(self.x), rel=1e-6, abs=1e-6)

    def assert_infeasible(self, result):
        assert result.status == "infeasible", result
        y = self.cone.project_dual(result.certificate[0])
        assert size(self.A.T @ y) < -1e-6 * (self.b @ y)

    def assert_unbounded(self, result):
        assert result.status == "unbounded", result
        ray = result.certificate
        slip = size(self.cone.project_dual(-(self.A @ ray))) + size(self.curvature(ray))
        assert slip < -1e-6 * (self.c @ ray)


def size(v):
    return np.abs(v).max(initial=0)


def plant(A, cone, rng, P=None, v=None):
    """A program whose slack and multiplier are the two parts of v in Moreau's decomposition."""
    x = rng.standard_normal(A.shape[1])
    v = rng.standard_normal(cone.dim) if v is None else v
    slack = cone.project(v)
    c = A.T @ (slack - v) - (0 if P is None else P @ x)
    return Program(P, c, A, slack - A @ x, cone, x)


def with_cone(P, c, E, b, cone, x=None):
    """Ex + b = 0 and x in the cone, written as rows."""
    A = sp.vstack([sp.csr_matrix(E), sp.eye(len(c))], format="csr")
    return Program(P, c, A, np.r_[b, 0 * c], cn.Product(cn.Zero(len(b)), cone), x)


def solve_with_cone(P, c, E, b, cone, **options):
    """The same, written with `cone=`."""
    rows = cn.Affine(E, b, cn.Zero(len(b)))
    return cn.minimize(cn.Quadratic(P, c), constraints=[rows], cone=cone, **options)


def inside_circular(n, angle, rng):
    tail = rng.standard_normal(n - 1)
    return np.r_[1.5 * np.linalg.norm(tail) / np.tan(angle), tail]


def circular_data(n, angle, rng):
    """The arguments of `with_cone` for a circular program that is strictly feasible both ways."""
    E = rng.standard_normal((n // 2, n))
    b, c = -E @ inside_circular(n, angle, rng), inside_circular(n, np.pi / 2 - angle, rng)
    return None, c, E, b, cn.Circular(n, angle)


def symmetric(order, rng):
    half = rng.uniform(-0.5, 0.5, (order, order))
    return half + half.T


def scattered(rows, columns, each, rng):
    """A sparse matrix with about `each` entries a row."""
    places = np.repeat(np.arange(rows), each), rng.integers(columns, size=rows * each)
    return sp.csr_matrix((rng.standard_normal(rows * each), places), (rows, columns))
