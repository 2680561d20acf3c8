"""What the parsers return, the pieces that they build it from, and the limits on its size."""

import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array, identity, vstack

from .._derivatives.compiled import Objective
from .._solving.guesses import GuessedProblem
from .._solving.problem import Problem
from .._solving.result import Result
from .._statement.arrays import Array, Matrix
from .._statement.cones import PSD, Cone, Nonnegative, Zero
from .._statement.row_layouts import Symmetric
from .._statement.terms import Affine, Constraint, Quadratic
from .lines import Integers

# Memory in proportion to these is needed however short the file is.
MAX_VARIABLES = 20_000_000
MAX_ROWS = 20_000_000
MAX_CONES = 5_000_000
MAX_BLOCKS = 200_000
MAX_ENTRIES = 100_000_000


class Model(NamedTuple):
    """What a file says, before the solver has seen it."""

    objective: Quadratic | Objective
    constraints: Sequence[Affine | Constraint]
    bounds: Array | None = None
    maximize: bool = False
    names: list[str] | None = None
    row_names: list[str] | None = None
    x0: Array | None = None
    guess: Result | None = None
    """A start with multipliers."""
    ampl_options: tuple[list[int], float | None] | None = None
    """The options and tolerance of an .nl file's header, which its .sol file repeats."""

    def problem(self) -> Problem:
        f = self.objective
        f._labels = None if self.names is None else ("the file", self.names)
        problem = (Problem if self.guess is None else GuessedProblem)(
            f,
            self.x0,
            jac=f.gradient if isinstance(f, Objective) else None,
            hess=f.hessian if isinstance(f, Objective) else None,
            constraints=self.constraints,
            bounds=self.bounds,
            maximize=self.maximize,
        )
        if isinstance(problem, GuessedProblem) and self.guess is not None:
            problem.guess = self.guess
        return problem


def svec_places(i: Integers, j: Integers) -> tuple[Integers, Array]:
    """Where entries of either triangle stand in `svec`, and their factors there."""
    row, column = np.minimum(i, j), np.maximum(i, j)
    return column * (column + 1) // 2 + row, np.where(i == j, 1.0, math.sqrt(2))


def starts(sizes: Sequence[int]) -> Integers:
    """Where each of consecutive pieces starts, and then where the last one ends."""
    return np.cumsum([0, *sizes], dtype=np.int64)


def sparse(values: Array, rows: Integers, columns: Integers, shape: tuple[int, int]) -> Matrix:
    """A CSR matrix without the zeros that files spell out."""
    kept = values != 0
    return csr_array((values[kept], (rows[kept], columns[kept])), shape=shape)


def blocks(A: Matrix, b: Array, cones: Sequence[Cone]) -> list[Affine]:
    """A constraint for each cone, from stacked rows. PSD ones get matrices as multipliers."""
    constraints, start = [], 0
    for cone in cones:
        rows = slice(start, start + cone.dim)
        constraint = Affine(A[rows], b[rows], cone)
        if isinstance(cone, PSD):
            constraint._layout = Symmetric(cone.order)
        constraints.append(constraint)
        start = rows.stop
    return constraints


def two_sided(
    objective: Quadratic,
    A: Matrix,
    sides: Array,
    bounds: Array,
    maximize: bool,
    names: list[str],
    row_names: list[str],
) -> Model:
    """The model with the equalities, the lower sides and the upper sides of A x as constraints."""
    # Bounds that cross make a problem infeasible, not malformed. As rows, they can be proved so.
    if (crossed := bounds[:, 0] > bounds[:, 1]).any():
        A = vstack([A, identity(len(bounds), format="csr")[crossed]], format="csr")
        sides = np.vstack([sides, bounds[crossed]])
        row_names = [*row_names, *(f"bounds of {names[j]}" for j in np.flatnonzero(crossed))]
        bounds[crossed] = -np.inf, np.inf
    lower, upper = sides.T
    equal = lower == upper
    above, below = ~equal & (lower > -np.inf), ~equal & (upper < np.inf)
    constraints = [
        Affine(A[equal], -lower[equal], Zero(equal.sum())),
        Affine(A[above], -lower[above], Nonnegative(above.sum())),
        Affine(-A[below], upper[below], Nonnegative(below.sum())),
    ]
    for constraint, rows in zip(constraints, (equal, above, below), strict=True):
        constraint._layout.names = list(itertools.compress(row_names, rows))
    return Model(objective, constraints, bounds, maximize, names)
