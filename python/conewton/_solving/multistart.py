"""Solving from many starts, and telling the minima apart."""

import math
from collections import Counter
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from .._derivatives.compiled import INFINITY
from .._statement.arrays import Array, count, finite_number
from .._statement.checked_problem import Description
from .._statement.misreadings import warn
from .._statement.terms import Affine, LeastSquares
from . import tasks
from .core_link import Engine
from .result import Result, Status

# Two minima are one if their values agree to the first share, and their points to the second.
SAME_VALUE = 1e-6
SAME_POINT = 1e-4
ROUNDING = 1e-14
# Where the line between two minima is probed. No symmetry favours these shares.
PROBES = 0.382, 0.707
# A minimum is not isolated if solves from these shares of the way to an equal one keep a part of
# that distance. The short nudge stays clear of other wells, and the long one leaves a flat bottom.
NUDGES, KEPT = (1e-4, 1e-1), 0.1
# The way to an equal minimum can be square to the continuum, so up to so many are tried.
TRIES = 3


class Level(NamedTuple):
    """Minima at different points, whose values are within `slack` of `value`."""

    value: float
    slack: float
    results: list[Result]
    points: list[Array]


def starts(description: Description, number: Any, seed: Any, spread: Any) -> Array:
    """The problem's own start, if it has one, and then scrambled Sobol points."""
    from scipy.stats import qmc

    number, seed = count(number, "count", 1), count(seed, "seed")
    if not finite_number(spread, "spread") > 0:
        raise ValueError(f"spread must be positive, got {spread}")
    n, centre = description.n, description.start()
    reach = spread * np.where(centre == 0, 1.0, abs(centre))
    lower, upper = description.bounds or (np.full(n, -np.inf), np.full(n, np.inf))
    is_boxed = (lower > -INFINITY) & (upper < INFINITY)
    low = np.where(is_boxed, lower, np.maximum(lower, centre - reach))
    high = np.where(is_boxed, upper, np.minimum(upper, centre + reach))
    if n <= qmc.Sobol.MAXDIM:
        shares = qmc.Sobol(n, seed=seed).random_base2(math.ceil(math.log2(number)))
    else:
        shares = qmc.LatinHypercube(n, seed=seed).random(number)
    points = np.clip(low + shares * (high - low), lower, upper)
    return (points if description.x0 is None else np.vstack([centre, points]))[:number]


def solve_from(
    problem: Any,
    engine: Engine,
    points: Array,
    how: tuple[Any, bool | None],
    options: dict[str, Any],
) -> list[Result]:
    """The results that are minima. `how` is the executor, and whether to show progress."""
    (executor, progress), unknowns = how, engine.description.unknowns
    for name in sorted(options.keys() & {"x0", "warm_start"}):
        raise TypeError(f"multistart chooses the starts, so it takes no {name}")
    given = (x if unknowns is None else unknowns.fold(x) for x in points)
    listed = [(problem, {**options, "x0": x}) for x in given]
    # Python's functions hold the interpreter's lock, and need not be safe for threads.
    needs_python = any(function.native is None for function in engine.functions)
    is_watched = options.get("verbose") or options.get("callback") is not None
    if executor is None and (needs_python or is_watched or options.get("threads") == 1):
        outcomes = tasks.in_turn(listed, progress, "start")
    else:
        outcomes = tasks.in_parallel(listed, executor, progress, "start")
    errors = [outcome for outcome in outcomes if isinstance(outcome, Exception)]
    results = [outcome for outcome in outcomes if not isinstance(outcome, Exception)]
    if not results:
        raise errors[0]
    if errors:
        message = f"{len(errors)} of {len(outcomes)} starts raised; the first: {errors[0]!r}"
        warn(message, RuntimeWarning)
    minima = [own for own in results if own.status in (Status.OPTIMAL, Status.INACCURATE)]
    statuses = Counter(own.status for own in results)
    if not minima or statuses.keys() & {Status.UNBOUNDED, Status.DIVERGING}:
        tally = ", ".join(f"{number} {status}" for status, number in statuses.most_common())
        lead = "the problem may be unbounded" if minima else "no start led to a solution"
        warn(f"{lead}: {tally}", RuntimeWarning)
    return minima


def distinct(
    engine: Engine, results: list[Result], points: Array, solve: Callable[..., Result]
) -> list[Result]:
    """One result for each minimum, best first. `solve` takes a start as `x0`."""
    description = engine.description
    # What is small is judged by how far the solves came, since a minimum may lie at zero.
    falls = [abs(own.history[0].objective - own.fun) for own in results] or [0.0]
    least_fall, lengths = min(np.quantile(falls, 0.1), 1.0), np.minimum(np.ptp(points, axis=0), 1.0)
    seen: list[tuple[float, Array]] = []
    levels: list[Level] = []
    for result in sorted(results, key=lambda own: (not own.success, own.error)):
        x, size = description.point(result.x, "x"), abs(result.fun) + least_fall
        share = max(SAME_VALUE, 10 * result.error)
        if any(
            abs(value - result.fun) <= share * size
            and (abs(x - point) <= SAME_POINT * (abs(x) + lengths)).all()
            for value, point in seen
        ):
            continue
        seen.append((result.fun, x))
        # A large constant in the objective must not make a level floor of the whole landscape.
        slack = share * min(size, max(falls)) + ROUNDING * size
        level = next((own for own in levels if abs(own.value - result.fun) <= slack), None)
        if level is None:
            levels.append(Level(result.fun, slack, [result], [x]))
        elif not any(_is_level(engine, x, point, slack) for point in level.points):
            level.results.append(result)
            level.points.append(x)
    kept = []
    for level in levels:
        is_continuum = any(
            all(_slides(description, solve, level, other, nudge) for nudge in NUDGES)
            for other in level.points[1 : 1 + TRIES]
        )
        kept += level.results[:1] if is_continuum else level.results
    return sorted(kept, key=lambda own: -own.fun if description.maximize else own.fun)


def _slides(
    description: Description, solve: Callable[..., Result], level: Level, other: Array, nudge: float
) -> bool:
    """Whether the first minimum gives way towards another, as when the whole can be turned."""
    x, unknowns = level.points[0], description.unknowns
    start = x + nudge * (other - x)
    try:
        found = solve(x0=start if unknowns is None else unknowns.fold(start))
    except (ArithmeticError, ValueError):  # outside the functions' domain
        return False
    slide = np.linalg.norm(description.point(found.x, "x") - x) / np.linalg.norm(start - x)
    is_level = abs(found.fun - level.value) <= level.slack * max(1.0, 10 * found.error / SAME_VALUE)
    return found.success and is_level and bool(slide > KEPT)


def _is_level(engine: Engine, first: Array, second: Array, slack: float) -> bool:
    """Whether the line between two minima is feasible and flat, so that they are one."""
    terms = engine.terms
    if not all(isinstance(constraint, Affine) for constraint in terms.constraints):
        return False
    is_paired = terms.jac is True and not isinstance(terms.objective, LeastSquares)

    def value(share: float) -> float:
        found: Any = terms.objective(first + share * (second - first))
        return float(np.asarray(found[0] if is_paired else found).real.item())

    try:
        with np.errstate(all="ignore"):
            level = value(0.0)
            return all(abs(value(share) - level) <= slack for share in PROBES)
    except (ArithmeticError, ValueError):  # the line leaves the function's domain
        return False
