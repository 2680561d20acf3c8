"""Starts for matrix completion, from factors L R' fitted under a ridge that fades.

A strong ridge smooths away most poor local minima, and a fading one leaves a start of small norm.
"""

import itertools
from collections.abc import Iterator

import numpy as np

from .._solving.problem import minimize
from .._statement.arrays import Array

# For data of about unit size. Attempts join this list at different places, because under a strong
# ridge all of them would fall into one valley.
RIDGES = (1.0, 0.3, 0.03, 1e-3, 1e-5, 1e-7, 1e-9)
FIRST_RIDGES = (1, 2, 0, 3)
MAX_STEPS = 100
# Each fit is only a start for the next.
TOL = 1e-2


class _Fit:
    """misfit(L R') / ridge + |z|^2 / 2, where z holds the rows of L and then of R.

    So written, its gradient is of unit size under every ridge.
    """

    def __init__(self, observed: Array, rank: int, ridge: float) -> None:
        self.known, self.values = np.isfinite(observed).astype(float), np.nan_to_num(observed)
        self.rank, self.ridge = rank, ridge

    def factors(self, z: Array) -> tuple[Array, Array, Array]:
        """L, R and the errors of their product."""
        stacked, rows = z.reshape(-1, self.rank), len(self.values)
        left, right = stacked[:rows], stacked[rows:]
        return left, right, self.known * (left @ right.T) - self.values

    def value_and_gradient(self, z: Array) -> tuple[float, Array]:
        left, right, errors = self.factors(z)
        gradient = np.concatenate([errors @ right, errors.T @ left]).ravel() / self.ridge + z
        return float(np.vdot(errors, errors) / self.ridge + z @ z) / 2, gradient

    def hessian(self, z: Array) -> Array:
        left, right, errors = self.factors(z)
        rows, each, identity = len(left), np.arange(len(left) + len(right)), np.eye(self.rank)
        blocks = np.zeros((len(each), self.rank) * 2)
        blocks[each, :, each, :] = self.ridge * identity + np.concatenate(
            [(self.known[:, None] * right.T) @ right, (self.known.T[:, None] * left.T) @ left]
        )
        across = np.einsum("ij,jk,il->ikjl", self.known, right, left)
        across += np.einsum("ij,kl->ikjl", errors, identity)
        blocks[:rows, :, rows:], blocks[rows:, :, :rows] = across, across.transpose(2, 3, 0, 1)
        return blocks.reshape(len(z), len(z)) / self.ridge


def fitted_starts(
    observed: Array, rank: int, rng: np.random.Generator, threads: int | None
) -> Iterator[tuple[float, Array]]:
    """Matrices of at most this rank, each after its misfit, without end."""
    for first in itertools.cycle(FIRST_RIDGES):
        z = rng.standard_normal(size=(sum(observed.shape) * rank,))
        for ridge in RIDGES[first:]:
            fit = _Fit(observed, rank, ridge)
            z = minimize(
                fit.value_and_gradient,
                z,
                jac=True,
                hess=fit.hessian,
                tol=TOL,
                max_iter=MAX_STEPS,
                threads=threads,
            ).x
        left, right, errors = fit.factors(z)
        yield float(np.vdot(errors, errors)) / 2, left @ right.T
