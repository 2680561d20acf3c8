"""Solving from many starts, and telling the minima apart."""

import math
from collections import Counter
from typing import Any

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
# Where the line between two minima is probed. No symmetry favours these shares.
PROBES = 0.382, 0.707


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


def distinct(engine: Engine, results: list[Result], points: Array) -> list[Result]:
    """One result for each minimum, best first."""
    description, unknowns = engine.description, engine.description.unknowns
    # What is small is judged by how far the solves came, since a minimum may lie at zero.
    falls = [abs(own.history[0].objective - own.fun) for own in results]
    least_fall = np.quantile(falls, 0.1) if falls else 0.0
    lengths = np.minimum(np.ptp(points, axis=0), 1.0)
    kept: list[tuple[Result, Array]] = []
    for result in sorted(results, key=lambda own: (not own.success, own.error)):
        x = result.x if unknowns is None else unknowns.point(result.x, "x")
        slack = SAME_VALUE * (abs(result.fun) + min(least_fall, 1.0))
        level = [point for own, point in kept if abs(own.fun - result.fun) <= slack]
        if not any(
            (abs(x - point) <= SAME_POINT * (abs(x) + lengths)).all()
            or _is_level(engine, x, point, slack)
            for point in level
        ):
            kept.append((result, x))
    sign = -1 if description.maximize else 1
    return sorted((own for own, _ in kept), key=lambda own: sign * own.fun)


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
