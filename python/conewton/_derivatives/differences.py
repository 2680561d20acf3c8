"""Second-order finite differences that stay within the bounds and tune their own steps."""

from collections.abc import Callable, Iterator

import numpy as np
import scipy.sparse as sp

from .._statement.arrays import Array, Matrix
from .._statement.checked_problem import Bounds

# Steps are tuned on a ladder with this ratio, at most so many rungs below and above the default.
RUNG = 4.0
RUNGS_DOWN, RUNGS_UP = 12, 6
# A relative move this small means that the solver is closing in, so accuracy starts to count.
CLOSING_IN = 1e-3
# Tuned steps are trusted within this many steps of where they were tuned.
TRUSTED_STEPS = 1e4
# Nor are they trusted once the slope has shrunk by this factor.
SHRUNK = 30.0
# A Jacobian with more entries is gathered sparsely, as its zeros might not fit in memory.
DENSE_ENTRIES = 100_000


class Differences:
    """The Jacobian of a vector function, for two calls a variable.

    The default step suits variables and values of size one. At the start, and again when the
    solver closes in, each variable's step is checked against a shorter one, and moved along a
    ladder until the two agree.
    """

    def __init__(self, function: Callable[[Array], Array], rows: int, n: int) -> None:
        self.function, self.rows, self.n = function, rows, n
        self.precision = float(np.finfo(np.float64).eps)
        self.restart(None, 1e-6)

    def restart(self, bounds: Bounds | None, tol: float) -> None:
        """Forget the last solve, so that the next does not depend on it."""
        self.lower: Array = bounds[0] if bounds else np.full(self.n, -np.inf)
        self.upper: Array = bounds[1] if bounds else np.full(self.n, np.inf)
        self.goal = tol / 100
        self.factors = np.ones(self.n)
        # For each variable, the size of its column and the relative error when it was tuned.
        self.sizes, self.errors = np.ones(self.n), np.zeros(self.n)
        self.tuned_at: Array | None = None
        self.latest: tuple[Array, Matrix] | None = None
        self.centre: tuple[bytes, Array] | None = None

    def value(self, x: Array) -> Array:
        """The function, remembered because the solver asks for derivatives at the same point."""
        key = x.tobytes()
        self.centre = key, self.function(x).copy()
        return self.centre[1]

    def jacobian(self, x: Array) -> Matrix:
        """The Jacobian at x."""
        if self.latest is not None and np.array_equal(self.latest[0], x):
            return self.latest[1]
        centre = self._centre(x)
        defaults, room = self._default_steps(x), self._room(x)
        closing_in = self._closing_in(x)
        tune = self.tuned_at is None or (
            closing_in and self._has_strayed(x - self.tuned_at, defaults)
        )

        def column(i: int) -> Array:
            if not tune:
                slope = self._slope(x, centre, i, defaults[i] * self.factors[i])
                size = 1 + np.abs(slope).max(initial=0.0)
                # An error that was small beside a steep slope is not small once the slope is gone.
                shrunk = closing_in and self.sizes[i] > SHRUNK * size
                exposed = shrunk and self.errors[i] * self.sizes[i] > self.goal * size
                if size < np.inf and not exposed:
                    return slope
            step, slope, self.errors[i] = self._tune(x, centre, i, defaults[i], room[i])
            self.factors[i], self.sizes[i] = step / defaults[i], 1 + np.abs(slope).max(initial=0.0)
            return slope

        self.latest = x.copy(), self._gather(column)
        if tune:
            self.tuned_at = self.latest[0]
        return self.latest[1]

    def columns(self, x: Array) -> Iterator[tuple[int, Array, Array]]:
        """For each variable that can move: its index, its column, and each entry's likely error."""
        jacobian, centre = self.jacobian(x), self._centre(x)
        jacobian = jacobian.tocsc() if sp.issparse(jacobian) else jacobian
        steps = np.minimum(self._default_steps(x) * self.factors, self._room(x))
        for i in np.flatnonzero(steps > 0).tolist():
            slope = jacobian[:, i].toarray().ravel() if sp.issparse(jacobian) else jacobian[:, i]
            # Half the step leaves a quarter of the truncation error, and other rounding errors.
            with np.errstate(invalid="ignore"):
                gap = np.abs(slope - self._slope(x, centre, i, steps[i] / 2)) * 4 / 3
            yield i, slope, np.maximum(gap, self.precision * np.abs(centre) / (4 * steps[i]))

    def doubt(self, x: Array, weights: Array) -> tuple[Array, Array]:
        """The gradient of weights'function at x, and each entry's likely error."""
        gradient, errors = np.zeros(self.n), np.zeros(self.n)
        used = weights != 0
        if used.any():
            for i, slope, error in self.columns(x):
                gradient[i] = slope[used] @ weights[used]
                errors[i] = error[used] @ np.abs(weights[used])
        return gradient, errors

    def _centre(self, x: Array) -> Array:
        if self.centre is not None and self.centre[0] == x.tobytes():
            return self.centre[1]
        return self.value(x.copy())

    def _default_steps(self, x: Array) -> Array:
        steps: Array = self.precision ** (1 / 3) * np.maximum(1.0, np.abs(x))
        return steps

    def _room(self, x: Array) -> Array:
        """The longest steps that the bounds leave room for, on one side or both."""
        below, above = x - self.lower, self.upper - x
        room: Array = np.maximum(np.minimum(below, above), np.maximum(below, above) / 2)
        return room

    def _closing_in(self, x: Array) -> bool:
        if self.latest is None:
            return False
        return bool((np.abs(x - self.latest[0]) < CLOSING_IN * np.maximum(1.0, np.abs(x))).all())

    def _has_strayed(self, move: Array, defaults: Array) -> bool:
        trusted = TRUSTED_STEPS * defaults * np.minimum(self.factors, 1.0)
        return bool((np.abs(move) > trusted).any())

    def _gather(self, column: Callable[[int], Array]) -> Matrix:
        if self.rows == 1 or self.rows * self.n <= DENSE_ENTRIES:
            dense = np.empty((self.rows, self.n))
            for i in range(self.n):
                dense[:, i] = column(i)
            return dense
        places, entries = [], []
        for slope in map(column, range(self.n)):
            places.append(np.flatnonzero(slope))
            entries.append(slope[places[-1]])
        starts = np.cumsum([0, *map(len, places)])
        parts = np.concatenate(entries), np.concatenate(places), starts
        return sp.csc_matrix(parts, (self.rows, self.n)).tocsr()

    def _tune(
        self, x: Array, centre: Array, i: int, default: float, room: float
    ) -> tuple[float, Array, float]:
        """The step whose slope agrees best with the next shorter one's; that slope; its error."""
        if room <= 0:
            return default, np.zeros(self.rows), 0.0
        start = min(default, room)
        slopes: dict[int, Array] = {}

        def error(rung: int) -> float:
            for k in (rung, rung - 1):
                if k not in slopes:
                    slopes[k] = self._slope(x, centre, i, start * RUNG**k)
            rounding = self.precision * np.abs(centre) / (start * RUNG**rung)
            with np.errstate(invalid="ignore"):
                gap = np.maximum(np.abs(slopes[rung] - slopes[rung - 1]), rounding)
                worst = (gap / (1 + np.abs(slopes[rung]))).max(initial=0.0)
            return float(worst) if np.isfinite(worst) else np.inf

        best, least = 0, error(0)
        up = [k for k in range(1, RUNGS_UP + 1) if start * RUNG**k <= room]
        for ladder in (range(-1, -RUNGS_DOWN - 1, -1), up):
            for rung in ladder:
                if least <= self.goal:
                    break
                found = error(rung)
                if found < least:
                    best, least = rung, found
                elif least < 0.1 and abs(rung - best) > 1:
                    # Two rungs without progress. With no digit right yet, that says nothing.
                    break
        return (start * RUNG**best if best else default), slopes[best], least

    def _slope(self, x: Array, centre: Array, i: int, step: float) -> Array:
        """A central difference, or a one-sided one where a bound or a NaN is in the way."""
        here, low, high = float(x[i]), float(self.lower[i]), float(self.upper[i])
        below, above = here - low, high - here
        step = min(step, max(min(below, above), below / 2, above / 2))

        def probe(offset: float) -> tuple[float, Array]:
            point = x.copy()
            point[i] = moved = min(max(here + offset, low), high)
            return moved - here, self.function(point).copy()

        if here + step == here or step <= 0:
            return np.zeros(self.rows)
        if step <= min(below, above):
            (ahead, forward), (behind, backward) = probe(step), probe(-step)
            finite = np.isfinite(forward).all(), np.isfinite(backward).all()
            if all(finite):
                return (forward - backward) / (ahead - behind)
            near, first = (ahead, forward) if finite[0] else (behind, backward)
        else:
            near, first = probe(step if above > below else -step)
        far, second = probe(2 * near)
        if near == 0 or far == near:
            return np.full(self.rows, np.nan)
        with np.errstate(invalid="ignore"):
            slope: Array = (first - centre) * (far / near) - (second - centre) * (near / far)
        return slope / (far - near)
