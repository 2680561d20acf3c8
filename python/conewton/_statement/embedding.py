"""Hermitian cones for the core: A + iB lies in one if [[A, -B], [B, A]] is semidefinite."""

from functools import lru_cache
from itertools import groupby
from typing import Any, NamedTuple, cast

import numpy as np
import scipy.sparse as sp

from .. import _core
from .arrays import Array, Matrix
from .row_layouts import Mirrored

Spec = tuple[Any, ...]


class Embedding(NamedTuple):
    """A cone is the vectors v for which `matrix @ v` lies in the core's cone `spec`."""

    spec: Spec
    matrix: Matrix
    """It has orthonormal columns, so its transpose takes the core's cone onto this one."""


def has_hermitian(spec: Spec) -> bool:
    """Whether a Hermitian cone is any part of this one."""
    if spec[0] == "product":
        # The copies of a repeated cone are one object.
        factors = dict(zip(map(id, spec[1]), spec[1], strict=True))
        return any(map(has_hermitian, factors.values()))
    return has_hermitian(spec[2]) if spec[0] == "image" else bool(spec[0] == "hermitian")


@lru_cache(maxsize=16)
def _doubling(order: int) -> Matrix:
    entries = Mirrored((order, order), hermitian=True).matrix().conj().T
    row, column = np.divmod(np.arange(order * order), order)
    corner = row * 2 * order + column
    right, down = order, 2 * order * order
    places = np.concatenate([corner, corner + right, corner + down, corner + down + right])
    blocks = sp.vstack([entries.real, -entries.imag, entries.imag, entries.real])
    doubled = Mirrored((2 * order, 2 * order)).matrix()[:, places] @ blocks / np.sqrt(2)
    doubled.eliminate_zeros()
    return doubled.tocsr()


def embedded(spec: Spec) -> Embedding:
    """The cone with each Hermitian factor replaced by a real one of twice its order."""
    if spec[0] == "hermitian":
        return Embedding(("psd", 2 * spec[1]), _doubling(spec[1]))
    if not has_hermitian(spec):
        return Embedding(spec, sp.identity(_core.Cone(spec).dim, format="csr"))
    if spec[0] == "image":
        return Embedding(as_images(spec), sp.identity(len(spec[1]), format="csr"))
    factors, blocks = [], []
    for _, run in groupby(spec[1], id):
        copies = list(run)
        one = embedded(copies[0])
        factors += [one.spec] * len(copies)
        blocks.append(sp.kron(sp.identity(len(copies)), one.matrix, "csr"))
    return Embedding(("product", factors), sp.block_diag(blocks, "csr"))


def as_images(spec: Spec) -> Spec:
    """The same cone in the same rows, with each Hermitian factor as an image of a real one.

    This is slower than `embedded`, but leaves the multipliers unique.
    """
    if not has_hermitian(spec):
        return spec
    if spec[0] == "product":
        return "product", [as_images(factor) for factor in spec[1]]
    inner = embedded(spec[2] if spec[0] == "image" else spec)
    generators = (inner.matrix @ spec[1].T).T if spec[0] == "image" else inner.matrix.T.toarray()
    return "image", np.ascontiguousarray(generators), inner.spec


class EmbeddedCone:
    """Stands for `_core.Cone` where a cone has Hermitian parts."""

    def __init__(self, spec: Spec) -> None:
        self.spec, (real_spec, self.matrix) = spec, embedded(spec)
        self.cone = _core.Cone(real_spec)

    def project(self, v: Array) -> Any:
        return self.matrix.T @ self.cone.project(self.matrix @ v)

    def project_dual(self, v: Array) -> Any:
        return self.matrix.T @ self.cone.project_dual(self.matrix @ v)

    def jacobian(self, v: Array) -> "EmbeddedJacobian":
        return EmbeddedJacobian(self.cone.jacobian(self.matrix @ v), self.matrix)

    def dual_generators(self) -> Any:
        generators = self.spec[1]
        return _core.Cone(("image", generators, ("free", generators.shape[1]))).dual_generators()

    def closedness(self) -> tuple[bool, bool]:
        return self.cone.closedness()


class EmbeddedJacobian(NamedTuple):
    element: _core.Jacobian
    matrix: Matrix

    def apply(self, v: Array) -> Any:
        return self.matrix.T @ self.element.apply(self.matrix @ v)


def compiled_cone(spec: Spec) -> _core.Cone:
    """What does a cone's arithmetic."""
    return cast(_core.Cone, EmbeddedCone(spec)) if has_hermitian(spec) else _core.Cone(spec)
