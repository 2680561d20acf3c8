"""The cones of a CBF file, as cones of ours on rows that may have to be turned."""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from .._statement import cones
from .._statement.arrays import Array, Matrix
from .._statement.cones import Cone, Power, Product, SecondOrder, Zero
from .._statement.terms import Affine
from . import model

# The least dimension of each cone, but for the power cones, whose parameters set it.
LEAST = {"F": 0, "L=": 0, "L+": 0, "L-": 0, "Q": 1, "QR": 2, "EXP": 3, "EXP*": 3}
POWERS = ("POW", "POW*")


class Domain(NamedTuple):
    """A cone's name in the file, its dimension, and a power cone's exponents, which add up to 1."""

    name: str
    dim: int
    shares: tuple[float, ...] = ()

    @property
    def is_linear(self) -> bool:
        return self.name[0] in "FL"

    @property
    def is_general(self) -> bool:
        """Whether it is a power cone with other than two exponents and one bounded entry."""
        return bool(self.shares) and (len(self.shares), self.dim) != (2, 3)


def _cone(domain: Domain) -> Cone:
    name, dim, shares = domain
    if domain.is_general or name == "L=":
        return Zero(dim)
    if name in POWERS:
        return Power(shares[0]) if name == "POW" else cones.DualPower(shares[0])
    if name.startswith("EXP"):
        return cones.Exponential() if name == "EXP" else cones.DualExponential()
    return {"F": cones.Free, "L": cones.Nonnegative, "Q": SecondOrder}[name[0]](dim)


def _turn(domains: list[Domain]) -> Matrix:
    """The orthogonal map that negates L-, reverses EXP, and takes QR to the second-order cone."""
    names, dims = np.array([domain.name for domain in domains]), [domain.dim for domain in domains]
    starts, diagonal = model.starts(dims)[:-1], np.repeat(np.where(names == "L-", -1.0, 1.0), dims)
    # 2 p q >= |u|^2 says that ((p + q) / sqrt 2, (p - q) / sqrt 2, u) is in the cone.
    first, half = starts[names == "QR"], math.sqrt(0.5)
    diagonal[first], diagonal[first + 1] = half, -half
    every = np.arange(len(diagonal))
    sources, triples = every.copy(), starts[np.char.startswith(names, "EXP")]
    sources[triples], sources[triples + 2] = triples + 2, triples
    values = np.r_[diagonal, np.full(2 * len(first), half)]
    rows, columns = np.r_[every, first, first + 1], np.r_[sources, first + 1, first]
    return model.sparse(values, rows, columns, (len(every), len(every)))


class Converter:
    """Makes constraints of rows in a file's cones.

    The rows of a general power cone are set equal to new variables, so that their multipliers keep
    their meaning. One more constraint holds those in a chain of cones of dimension three.
    """

    def __init__(self, n: int, domains: list[Domain]) -> None:
        self._next = n
        self._links: list[tuple[int, float]] = []
        self._cones: list[Cone] = []
        self._copies: list[int] = []
        for domain in domains:
            if domain.is_general:
                self._chain(domain)
        self.n = self._next

    def _new(self, count: int = 1) -> range:
        self._next += count
        return range(self._next - count, self._next)

    def _hold(self, cone: Cone, *links: tuple[int, float]) -> None:
        self._cones.append(cone)
        self._links += links

    def _chain(self, domain: Domain) -> None:
        copies, shares = self._new(domain.dim), domain.shares
        self._copies += copies
        factors = [1 / share if domain.name == "POW*" else 1.0 for share in shares]
        bases = list(zip(copies, factors, strict=False))
        # Each link is a lower bound on the weighted mean of the bases so far.
        mean, total = bases[0], shares[0]
        for base, share in zip(bases[1:], shares[1:], strict=True):
            link = (self._new()[0], 1.0)
            self._hold(Power(total / (total + share)), mean, base, link)
            mean, total = link, total + share
        bounded = [(column, 1.0) for column in copies[len(shares) :]]
        self._hold(SecondOrder(1 + len(bounded)), mean, *bounded)

    def constraint(self, A: Matrix, b: Array, domains: list[Domain]) -> Affine:
        """The rows A x + b in `domains`, which must come in the order first given."""
        general = np.repeat([domain.is_general for domain in domains], [d.dim for d in domains])
        rows = np.flatnonzero(general)
        copies, self._copies = self._copies[: len(rows)], self._copies[len(rows) :]
        A = A - model.sparse(np.ones(len(rows)), rows, np.array(copies, np.int64), A.shape)
        # Files list the same small cone thousands of times.
        turn, cone = _turn(domains), lru_cache(maxsize=None)(_cone)
        return Affine(turn @ A, turn @ b, Product(*map(cone, domains)))

    def chains(self) -> list[Affine]:
        """The constraint on the new variables, if there are any."""
        if not self._links:
            return []
        columns, values = map(np.array, zip(*self._links, strict=True))
        A = model.sparse(values, np.arange(len(values)), columns, (len(values), self.n))
        return [Affine(A, np.zeros(len(values)), Product(*self._cones))]
