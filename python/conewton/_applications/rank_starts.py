"""Starts for matrix completion, from factors L R' fitted under a ridge that fades.

A strong ridge smooths away most poor local minima, and a fading one leaves a start of small norm.
"""

import itertools
from collections.abc import Iterator

import numpy as np

from .._statement.arrays import Array
from .factors import Fit, Listed, Masked

# For data of about unit size. Attempts join this list at different places, because under a strong
# ridge all of them would fall into one valley.
RIDGES = (1.0, 0.3, 0.03, 1e-3, 1e-5, 1e-7, 1e-9)
FIRST_RIDGES = (1, 2, 0, 3)
MAX_STEPS = 100
# Each fit is only a start for the next.
TOL = 1e-2


def fitted_starts(
    seen: Masked | Listed, rank: int, rng: np.random.Generator, threads: int | None
) -> Iterator[tuple[float, Array]]:
    """The unknowns of a `Fit`, each after its misfit, without end."""
    for first in itertools.cycle(FIRST_RIDGES):
        z = rng.standard_normal(size=(sum(seen.values.shape) * rank,))
        # Under the last ridge, rounding would blind quasi-Newton steps.
        for ridge in RIDGES[first : None if isinstance(seen, Masked) else -1]:
            fit = Fit(seen, rank, ridge)
            z = fit.minimized(z, tol=TOL, max_iter=MAX_STEPS, threads=threads).x
        yield fit.misfit(z), z
