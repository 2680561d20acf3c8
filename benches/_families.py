"""Seeded problems that each reach one back end or reduction, at any size.

Each takes `scale`, and has about that many times the data of its usual size.
"""

import math
from collections.abc import Callable

import numpy as np
import scipy.sparse as sp

import conewton as cn

rng = np.random.default_rng(0)


def _path(n: int) -> sp.sparray:
    return sp.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(n, n))


def _entries(order: int, rows: np.ndarray, columns: np.ndarray) -> sp.csr_array:
    """A row for each of these entries of a symmetric matrix, which picks it from its svec."""
    low, high = np.minimum(rows, columns), np.maximum(rows, columns)
    places = np.arange(len(low)), high * (high + 1) // 2 + low
    return sp.csr_array((np.ones(len(low)), places), (len(low), order * (order + 1) // 2))


def _symmetric(order: int) -> np.ndarray:
    half = rng.uniform(-0.5, 0.5, (order, order))
    return half + half.T


def _with_unit_diagonal(objective: cn.Quadratic, order: int) -> cn.Problem:
    each = np.arange(order)
    rows = cn.Affine(_entries(order, each, each), -np.ones(order), cn.Zero(order))
    return cn.Problem(objective, constraints=[rows], cone=cn.PSD(order))


def chain(scale: float) -> cn.Problem:
    """sparse: a rising curve through noise."""
    n = round(30_000 * scale)
    rises = sp.diags_array([-1.0, 1.0], offsets=[0, 1], shape=(n - 1, n))
    data = np.arange(n) / 50 + rng.standard_normal(n)
    rows = cn.Affine(rises, np.zeros(n - 1), cn.Nonnegative(n - 1))
    return cn.Problem(cn.Quadratic(sp.eye_array(n), -data), constraints=[rows])


def solid(scale: float) -> cn.Problem:
    """sparse, by nested dissection: an obstacle in a cube. Its factor grows as n^(4/3)."""
    side = round((5000 * scale) ** (1 / 3))
    P = sp.kronsum(sp.kronsum(_path(side), _path(side)), _path(side), format="csr")
    return cn.Problem(cn.Quadratic(P, rng.standard_normal(side**3)), bounds=(-0.2, 0.2))


def dense(scale: float) -> cn.Problem:
    """dense: a quadratic program with full matrices."""
    n = round(400 * math.sqrt(scale))
    root, A = rng.standard_normal((2, n, n))
    rows = cn.Affine(A, np.ones(n), cn.Nonnegative(n))
    return cn.Problem(cn.Quadratic(root @ root.T / n, rng.standard_normal(n)), constraints=[rows])


def circular(scale: float) -> cn.Problem:
    """factored: dense equalities and one cone."""
    n = round(1500 * math.sqrt(scale))
    A, axis = rng.standard_normal((n // 2, n)), np.eye(1, n)[0]
    rows = cn.Affine(A, -A @ (axis + rng.random(n) / n), cn.Zero(n // 2))
    return cn.Problem(
        cn.Linear(axis + rng.random(n) / n), constraints=[rows], cone=cn.SecondOrder(n)
    )


def inequality(scale: float) -> cn.Problem:
    """schur: a matrix inequality with a full constant, and sparse matrices for its variables."""
    order = round(100 * math.sqrt(scale))
    slopes = _entries(order, *rng.integers(order, size=(2, 16 * order)))
    mixing = sp.kron(sp.eye_array(4 * order), np.ones((1, 4))) * rng.standard_normal(16 * order)
    A, identity = (mixing @ slopes).T, cn.svec(np.eye(order))
    constant = identity + cn.svec(_symmetric(order)) / (2 * math.sqrt(order))
    return cn.Problem(
        cn.Linear(A.T @ identity), constraints=[cn.Affine(A, constant, cn.PSD(order))]
    )


def nearest(scale: float) -> cn.Problem:
    """iterative: the nearest correlation matrix."""
    order = round(300 * math.sqrt(scale))
    c = -cn.svec(_symmetric(order))
    return _with_unit_diagonal(cn.Quadratic(sp.eye_array(len(c)), c), order)


def cut(scale: float) -> cn.Problem:
    """iterative, at low rank: the max-cut relaxation of a complete graph."""
    order = round(250 * math.sqrt(scale))
    return _with_unit_diagonal(cn.Linear(cn.svec(_symmetric(order))), order)


def theta(scale: float) -> cn.Problem:
    """iterative, by splitting: the Lovasz number of a graph with half of all edges."""
    order = round(90 * math.sqrt(scale))
    edges = _entries(order, *np.nonzero(np.triu(rng.random((order, order)) < 0.5, 1)))
    A = sp.vstack([sp.csr_array(cn.svec(np.eye(order))[None]), edges], format="csr")
    rows = cn.Affine(A, -np.eye(1, A.shape[0])[0], cn.Zero(A.shape[0]))
    objective = cn.Linear(-cn.svec(np.ones((order, order))))
    return cn.Problem(objective, constraints=[rows], cone=cn.PSD(order))


def band(scale: float) -> cn.Problem:
    """chordal splitting: a banded matrix inequality, whose data is the whole triangle."""
    order = round(500 * math.sqrt(scale))
    each, constant = np.arange(order), np.triu(np.tril(_symmetric(order), 4), -4)
    rows = cn.Affine(_entries(order, each, each).T, cn.svec(constant), cn.PSD(order))
    return cn.Problem(cn.Linear(np.ones(order)), constraints=[rows])


def copies(scale: float) -> cn.Problem:
    """presolve: flows along a ladder, with a copy of each and a row that the others imply."""
    nodes = round(10_000 * scale)
    arcs = [
        sp.eye_array(nodes, nodes - gap) - sp.eye_array(nodes, nodes - gap, k=-gap)
        for gap in (1, 2)
    ]
    incidence = sp.hstack(arcs)
    same = sp.eye_array(n := incidence.shape[1])
    A = sp.block_array([[incidence, None], [same, -same]], format="csr")
    rows = cn.Affine(A, -A @ np.tile(rng.random(n), 2), cn.Zero(nodes + n))
    return cn.Problem(cn.Linear(rng.random(2 * n)), constraints=[rows], bounds=(0, 1))


def images(scale: float) -> cn.Problem:
    """lifting: projections onto many images of an orthant."""
    count = round(200 * scale)
    cones = [cn.Image(rng.random((6, 8)), cn.Nonnegative(8)) for _ in range(count)]
    objective = cn.Quadratic(sp.eye_array(6 * count), -rng.random(6 * count))
    return cn.Problem(objective, cone=cn.Product(*cones))


def entropy(scale: float) -> cn.Problem:
    """exponential cones: the greatest entropy with given sums of neighbours."""
    n = round(3000 * scale)
    triples = sp.kron(sp.eye_array(n), np.array([[1.0, 0], [0, 1], [0, 0]]))
    sums = sp.kron(sp.eye_array(n // 2, n) + sp.eye_array(n // 2, n, k=3), np.array([[0.0, 1]]))
    constraints = [
        cn.Affine(triples, np.tile([0.0, 0, 1], n), cn.Exponential(n)),
        cn.Affine(sums, -sums @ rng.uniform(0.1, 1, 2 * n), cn.Zero(n // 2)),
    ]
    return cn.Problem(cn.Linear(np.tile([-1.0, 0], n)), constraints=constraints)


_ALL = chain, solid, dense, circular, inequality, nearest, cut, theta, band, copies, images, entropy
FAMILIES: dict[str, Callable[[float], cn.Problem]] = {family.__name__: family for family in _ALL}
