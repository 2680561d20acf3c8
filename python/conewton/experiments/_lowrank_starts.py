"""The starts of the low-rank experiment: the paper's two, and a semidefinite relaxation."""

import numpy as np
import scipy.sparse as sp

from .._solving.problem import minimize
from .._solving.result import Result
from .._statement.arrays import Array
from .._statement.cones import PSD, Nonnegative
from .._statement.terms import Affine, Quadratic
from .._statement.triangle import smat, svec


def largest_row(observed: Array) -> Array:
    """The rank-one matrix made by projecting every row on the largest."""
    filled = np.nan_to_num(observed)
    row = filled[np.linalg.norm(filled, axis=1).argmax()]
    return np.outer(filled @ row, row / (row @ row))


def perturbed(observed: Array, share: float, rng: np.random.Generator) -> Array:
    """The data, with zeros for the rest, plus noise that is as large as the share observed."""
    return np.asarray(np.nan_to_num(observed) + share * rng.standard_normal(observed.shape))


def relaxed(observed: Array, rank: int, gamma: float) -> tuple[Array, Result]:
    """X of the relaxation of Bertsimas, Cory-Wright and Pauphilet, and the solver's result.

    It minimizes misfit + trace(T) / (2 gamma) over semidefinite Z = [[Y, X], [X', T]] with
    Y <= I and trace Y <= rank.
    """
    rows, columns = observed.shape
    whole, corner = PSD(rows + columns), PSD(rows)

    def off_diagonal(X: Array) -> Array:
        """X's entries, each in its place in svec(Z), where the unknown is sqrt 2 times it."""
        return svec(np.block([[np.zeros((rows, rows)), X], [X.T, np.zeros((columns, columns))]]))

    # The factors sqrt 2 are squared in the misfit, and so halved.
    weights = (off_diagonal(np.isfinite(observed).astype(float)) > 0) / 2
    values = off_diagonal(np.nan_to_num(observed))
    trace_of_y, trace_of_t = (svec(np.diag(np.repeat(on, observed.shape))) for on in np.eye(2))
    result = minimize(
        Quadratic(
            sp.diags(weights), trace_of_t / (2 * gamma) - values / 2, float(values @ values) / 4
        ),
        constraints=[
            # svec goes by columns, so svec(Y) is the head of svec(Z).
            Affine(-sp.eye(corner.dim, whole.dim), svec(np.eye(rows)), corner),
            Affine(-trace_of_y[None], [rank], Nonnegative(1)),
        ],
        cone=whole,
        threads=1,
    )
    return smat(result.x)[:rows, rows:], result
