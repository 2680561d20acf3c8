"""Warm starts from points and multipliers that another program supplies."""

from typing import Any

from .._statement.arrays import Array
from .problem import Problem
from .result import Result, bare_result


def guess(
    x: Array, multipliers: list[Array], on_bounds: tuple[Array, Array], last: Result | None = None
) -> Result:
    """A `Result` that holds only what `warm_start` reads. Those of kinks come from the `last`."""
    result = bare_result(x, multipliers, None, on_bounds)
    result._lifted = None if last is None else last._lifted
    return result


class GuessedProblem(Problem):
    """A problem whose start has multipliers. They count unless a solve is given another start."""

    guess: Result

    def solve(self, **options: Any) -> Result:
        if all(options.get(name) is None for name in ("x0", "warm_start", "multiplier0")):
            options["warm_start"] = self.guess
        return super().solve(**options)

    def __reduce__(self) -> tuple[Any, ...]:
        return _restored, (self.__getstate__(), self.guess)


def _restored(state: Any, guess: Result) -> GuessedProblem:
    problem = GuessedProblem.__new__(GuessedProblem)
    problem.__setstate__(state)
    problem.guess = guess
    return problem
