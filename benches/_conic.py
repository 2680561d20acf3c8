"""One standard form for every solver, and a judge of answers that uses none of their code."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import scipy.sparse as sp
from _common import Array, size
from _triples import moved_inside

import conewton as cn

# A bound of this size or more is no bound.
UNBOUNDED = 1e19
# A row's terms excuse its violation only up to this multiple of its offset, lest a huge x pass.
LARGEST_EXCUSE = 1e4


def unfolding(order: int) -> Any:
    """The sparse isometry from svec vectors to flattened symmetric matrices."""
    row, column = np.indices((order, order)).reshape(2, -1)
    near, far = np.minimum(row, column), np.maximum(row, column)
    factors = np.where(row == column, 1, 0.5**0.5)
    return sp.csr_matrix((factors, (np.arange(order**2), far * (far + 1) // 2 + near)))


@dataclass
class Program:
    """min x'Px/2 + c'x + constant, with Ax + b in these cones, in this order."""

    P: Any
    c: Array
    A: Any
    b: Array
    zero: int = 0
    nonnegative: int = 0
    second_order: list[int] = field(default_factory=list)
    psd: list[int] = field(default_factory=list)
    exponential: int = 0
    power: list[float] = field(default_factory=list)
    constant: float = 0.0
    # -1 if the source maximizes, and this is its negative.
    sense: float = 1.0

    def objective(self, x: Array) -> float:
        return self.sense * float(x @ (self.P @ x / 2 + self.c) + self.constant)

    def blocks(self) -> Iterator[tuple[slice, int]]:
        """The rows of each second-order block with 0, then of each PSD block with its order."""
        end = self.zero + self.nonnegative
        shapes = [(dim, 0) for dim in self.second_order] + [(k * (k + 1) // 2, k) for k in self.psd]
        for dim, order in shapes:
            yield slice(end, end + dim), order
            end += dim

    def triples(self) -> tuple[slice, Array]:
        """The rows of the exponential and power cones, and their exponents."""
        alpha = np.r_[np.full(self.exponential, np.nan), self.power]
        return slice(len(self.b) - 3 * len(alpha), None), alpha

    def violation(self, v: Array) -> Array:
        """A move that takes `v` into the cone."""
        move, (rows, alpha) = self.into_dual_cone(-v), self.triples()
        move[rows] = moved_inside(v[rows], alpha, dual=False) - v[rows]
        return move

    def into_dual_cone(self, v: Array) -> Array:
        nearest, (rows, alpha) = v.copy(), self.triples()
        nearest[rows] = moved_inside(v[rows], alpha, dual=True)
        signed = slice(self.zero, self.zero + self.nonnegative)
        nearest[signed] = v[signed].clip(0)
        for rows, order in self.blocks():
            if order:
                unfold = unfolding(order)
                spectrum, frame = np.linalg.eigh((unfold @ v[rows]).reshape(order, order))
                nearest[rows] = unfold.T @ (frame * spectrum.clip(0) @ frame.T).ravel()
            elif (radius := float(np.linalg.norm(v[rows][1:]))) > v[rows.start]:
                height = max(v[rows.start] + radius, 0) / 2
                nearest[rows] *= height / radius if height else 0
                nearest[rows.start] = height
        return nearest

    def kkt_error(self, x: Array, y: Array) -> float:
        """The worst of stationarity, each block's infeasibility and the gap, all relative."""
        if size(x) + size(y) == np.inf:
            return np.inf
        y = self.into_dual_cone(y)
        terms = self.P @ x, self.c, -(self.A.T @ y)
        stationarity = size(sum(terms)) / (1 + max(map(size, terms)))

        outside, offset = np.abs(self.violation(self.A @ x + self.b)), np.abs(self.b)
        scale = 1 + offset + np.minimum(abs(self.A) @ np.abs(x), LARGEST_EXCUSE * (1 + offset))
        for rows, _ in self.blocks():
            scale[rows] = scale[rows].max()
        triples = scale[self.triples()[0]].reshape(-1, 3)
        triples[:] = triples.max(axis=1, keepdims=True)

        curvature = x @ terms[0] / 2
        values = np.array([self.c @ x + curvature, -(self.b @ y) - curvature])
        return max(stationarity, size(outside / scale), size(np.diff(values)) / (1 + size(values)))

    def certificate_error(self, status: str, vector: Array) -> float:
        """What should vanish in a proof, over the lesser of its gain and the terms that cancel."""
        if size(vector) == np.inf:
            return np.inf
        if status == "infeasible":
            vector = self.into_dual_cone(vector)
            matrix, left, gain = self.A.T, size(self.A.T @ vector), -(self.b @ vector)
        else:
            matrix, gain = sp.vstack([self.A, self.P]), -(self.c @ vector)
            left = size(np.r_[self.violation(self.A @ vector), self.P @ vector])
        if not gain > 0:
            return np.inf
        return left and left / min(float(gain), size(abs(matrix) @ np.abs(vector)))


def ranges(A: Any, lower: Array, upper: Array) -> list[cn.Affine]:
    """lower <= Ax <= upper as equalities and inequalities."""
    A, fixed = sp.csr_matrix(A, dtype=float), upper - lower < 1e-10
    floor, ceiling = ~fixed & (lower > -UNBOUNDED), ~fixed & (upper < UNBOUNDED)
    return [
        cn.Affine(A[fixed], -lower[fixed], cn.Zero(fixed.sum())),
        cn.Affine(A[floor], -lower[floor], cn.Nonnegative(floor.sum())),
        cn.Affine(-A[ceiling], upper[ceiling], cn.Nonnegative(ceiling.sum())),
    ]


def stack(objective: cn.Quadratic, constraints: list[cn.Affine], maximize: bool = False) -> Program:
    """The standard form of constraints whose cones come in any order."""
    n, sense = len(objective.c), -1.0 if maximize else 1.0
    constraints = constraints or [cn.Affine(np.zeros((0, n)), [], cn.Zero(0))]
    A = sp.vstack([sp.csr_matrix(part.A) for part in constraints], format="csr")
    b = np.concatenate([part.b for part in constraints])
    cones = list(_factors(cn.Product(*(part.cone for part in constraints))))
    kinds = [cn.Zero, cn.Nonnegative, cn.SecondOrder, cn.PSD, cn.Exponential, cn.Power, cn.Free]
    if others := {type(cone).__name__ for cone in cones if type(cone) not in kinds}:
        raise ValueError(f"the peers take no {others.pop()} cone")
    rank = np.repeat([kinds.index(type(cone)) for cone in cones], [cone.dim for cone in cones])
    rank[b >= UNBOUNDED] = kinds.index(cn.Free)
    order = np.argsort(rank, kind="stable")[: np.sum(rank != kinds.index(cn.Free))]
    return Program(
        sense * sp.csc_matrix((n, n) if objective.P is None else objective.P),
        sense * objective.c,
        A[order],
        b[order],
        zero=int(np.sum(rank == kinds.index(cn.Zero))),
        nonnegative=int(np.sum(rank == kinds.index(cn.Nonnegative))),
        second_order=[cone.dim for cone in cones if isinstance(cone, cn.SecondOrder)],
        psd=[cone.order for cone in cones if isinstance(cone, cn.PSD)],
        exponential=sum(cone.dim // 3 for cone in cones if isinstance(cone, cn.Exponential)),
        power=[alpha for cone in cones if isinstance(cone, cn.Power) for alpha in cone.alpha],
        constant=sense * objective.constant,
        sense=sense,
    )


def _factors(cone: cn.Cone) -> Iterator[cn.Cone]:
    if isinstance(cone, cn.Product):
        for part in cone.cones:
            yield from _factors(part)
    else:
        yield cone
