"""Low-rank matrix completion."""

import dataclasses
import itertools
import math
from collections.abc import Iterator
from typing import NamedTuple, TypeAlias

import numpy as np
from numpy.typing import ArrayLike
from scipy.sparse import issparse

from .._solving.result import Result
from .._statement.arrays import Array, count, real
from .factors import Fit, Listed, Masked
from .rank_model import Projector
from .rank_starts import fitted_starts

# The sizes up to which the rank bound is stated with a projector. A step then factors a system of
# up to three times as many rows as there are entries, and a step towards a start factors a dense
# one with a row for each entry of the two factors.
PROJECTOR_ENTRIES = 2500
PROJECTOR_FACTOR_ENTRIES = 1000
# A start whose misfit is below this share of the data's is taken to lie beside an exact fit.
NEARLY_EXACT = 1e-12
CLOSE = 1e-6
# Misfits within this ratio belong to one minimum. If so many starts agree on the least that was
# found, as they do on noisy data, the search ends.
SAME, AGREEING, AGREEING_LARGE = 1.001, 8, 3
# A rise of the misfit by less than this share is no reason to restart.
NEGLIGIBLE = 1e-14
# From a fitted start, a solve that needs more steps than this seldom ends well.
MAX_STEPS = 30
MAX_RESTARTS = 4

# A misfit, and the factors that have it.
Start: TypeAlias = tuple[float, Array]


class Completion(NamedTuple):
    """The completed matrix, and the solver's result, whose `fun` is the misfit."""

    matrix: Array
    result: Result


def complete(
    observed: ArrayLike,
    rank: int,
    *,
    starts: int = 40,
    seed: int = 0,
    tol: float | None = None,
    threads: int | None = None,
) -> Completion:
    """A matrix X of at most this rank that minimizes the sum of (X - observed)[i, j]^2 / 2.

    The problem is not convex, so a misfit above zero may be only a local minimum.

    Args:
        observed: A matrix, with NaN for the entries that are missing.
        rank: The bound on the rank.
        starts: The most random starts. The search ends at an exact fit, or when several agree.
        seed: Of those starts.
        tol: As in `Problem.solve`.
        threads: As in `Problem.solve`.
    """
    given = _checked(observed)
    rank = min(count(rank, "rank", 1), *given.shape)
    starts, rng = count(starts, "starts", 1), np.random.default_rng(count(seed, "seed"))

    # A power of two brings the data to unit size without rounding.
    known = given[np.isfinite(given)]
    size = float(np.hypot.reduce(known / math.sqrt(known.size), initial=0.0))
    scale = 2.0 ** round(math.log2(size or 1.0))
    if given.size > PROJECTOR_ENTRIES or sum(given.shape) * rank > PROJECTOR_FACTOR_ENTRIES:
        seen = Listed(given / scale)
        fits = itertools.islice(fitted_starts(seen, rank, rng, threads), starts)
        z = _gathered([], fits, known.size, AGREEING_LARGE)[0][1]
        return _from_factors(Fit(seen, rank, 0.0), z, scale, tol, threads)

    # Y goes on the shorter side.
    is_tall = given.shape[0] > given.shape[1]
    data = (given.T if is_tall else given) / scale
    model = Projector((len(data), data.shape[1]))
    fits = itertools.islice(fitted_starts(Masked(data), rank, rng, threads), starts)
    results = list(_solves(model, data, rank, fits, tol, threads))
    solved = [result for result in results if result.success]
    best = min(solved, key=lambda r: r.fun) if solved else min(results, key=lambda r: r.error)
    return _in_given_units(model, best, scale, is_tall)


def _gathered(waiting: list[Start], fits: Iterator[Start], size: int, enough: int) -> list[Start]:
    """The starts by misfit, with more until one is exact or `enough` agree on the least."""
    for fit in fits:
        waiting = sorted([*waiting, fit], key=lambda fit: fit[0])
        agreeing = sum(other <= SAME * waiting[0][0] for other, _ in waiting)
        if fit[0] <= NEARLY_EXACT * size or agreeing >= enough:
            break
    return waiting


def _from_factors(
    fit: Fit, z: Array, scale: float, tol: float | None, threads: int | None
) -> Completion:
    result = fit.minimized(z, tol=tol, threads=threads)
    left, right = fit.split(result.x)
    x = np.concatenate([left * scale, right]).ravel()
    result = dataclasses.replace(result, x=x, fun=result.fun * scale * scale)
    return Completion(left @ right.T * scale, result)


def _solves(
    model: Projector,
    data: Array,
    rank: int,
    fits: Iterator[Start],
    tol: float | None,
    threads: int | None,
) -> Iterator[Result]:
    """Results from the most promising starts, until one is optimal and no worse than its start."""
    problem, size = model.problem(data, rank), np.count_nonzero(np.isfinite(data))
    waiting: list[Start] = []
    for _ in range(MAX_RESTARTS + 1):
        if not (waiting := _gathered(waiting, fits, int(size), AGREEING)):
            return
        misfit, z = waiting[0]
        left, right = np.split(z.reshape(-1, rank), [len(data)])
        waiting = [fit for fit in waiting if fit[0] > SAME * misfit]
        # No feasible point has trace Y just below the rank, which can trouble the centred path.
        # Algorithm 1 has no path, but starts from zero multipliers, which suit only a close fit.
        for method in ("auto", "newton") if misfit <= CLOSE * size else ("auto",):
            x0 = model.start(left @ right.T, rank)
            result = problem.solve(
                x0=x0, method=method, tol=tol, max_iter=MAX_STEPS, threads=threads
            )
            # Summed afresh, because the expanded quadratic cannot resolve a misfit near zero.
            result.fun = float(np.nansum((model.split(result.x)[0] - data) ** 2)) / 2
            yield result
            if result.success and result.fun <= SAME * misfit + NEGLIGIBLE * size:
                return


def _checked(observed: ArrayLike) -> Array:
    if issparse(observed):
        raise TypeError("observed must be dense, with NaN for a missing entry; got a sparse matrix")
    given = real(observed, "observed")
    if isinstance(observed, np.ma.MaskedArray):
        given = np.where(np.ma.getmaskarray(observed), np.nan, given)
    if given.ndim != 2:
        raise ValueError(f"observed must be a matrix, got shape {given.shape}")
    if np.isinf(given).any():
        raise ValueError("observed holds an infinity; mark a missing entry with NaN")
    if np.isnan(given).all():
        raise ValueError("observed has no entry that is not missing")
    return given


def _in_given_units(model: Projector, result: Result, scale: float, is_tall: bool) -> Completion:
    X, Y = model.split(result.x)
    units = model.join(np.full(X.shape, scale), np.zeros(Y.shape))
    units[X.size :] = 1.0
    equations, trace = result.multipliers
    result = dataclasses.replace(
        result,
        x=result.x * units,
        fun=result.fun * scale * scale,
        multipliers=[equations * scale / units * scale, trace * scale * scale],
    )
    return Completion((X.T if is_tall else X) * scale, result)
