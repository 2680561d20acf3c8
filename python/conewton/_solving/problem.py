"""`Problem`, and `minimize`, its one-call form."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._statement.arrays import Array, Matrix, count, finite_vector, number
from .._statement.checked_problem import Bounds, Description, describe
from .._statement.cones import Cone
from .._statement.terms import Affine, Constraint, FirstDerivative, Function, Quadratic
from . import updates
from .core_link import Engine
from .log import Log
from .result import Iteration, Result, iteration
from .sensitivity import Sensitivity, sensitivity

DEFAULT_TOL = 1e-8
# Central differences keep about ten digits of a well-scaled function; this leaves room for others.
DIFFERENCES_TOL = 1e-6


class Problem:
    """A problem that can be solved, updated, solved again and differentiated.

    The arguments are those of `minimize`. With `maximize`, objective values are reported as
    given, and multipliers are those of minimizing the negated objective.

    Matrices are not copied. After changing one in place, pass it to `update`.
    """

    def __init__(
        self,
        objective: Quadratic | Function,
        x0: ArrayLike | None = None,
        *,
        jac: FirstDerivative = None,
        hess: Function | None = None,
        constraints: Any = (),
        cone: Cone | None = None,
        bounds: Any = None,
        maximize: bool = False,
    ) -> None:
        self._description = describe(objective, x0, jac, hess, constraints, cone, bounds, maximize)
        # At most one engine rests here. A list, because `pop` takes it without a lock.
        self._idle = [Engine(self._description)]

    @property
    def n(self) -> int:
        """The number of variables."""
        return self._description.n

    @property
    def objective(self) -> Quadratic | Function:
        """The objective, as given or last updated."""
        return self._description.objective

    @property
    def x0(self) -> Array | None:
        """The start, if one was given."""
        return self._description.x0

    @property
    def constraints(self) -> tuple[Affine | Constraint, ...]:
        """The constraints, as given or last updated."""
        return self._description.constraints

    @property
    def cone(self) -> Cone | None:
        """The cone that x lies in, if any."""
        return self._description.cone

    @property
    def bounds(self) -> Array | None:
        """The bounds, if any, as an array of (low, high) pairs."""
        box: Bounds | None = self._description.bounds
        return None if box is None else np.column_stack(box)

    @property
    def maximize(self) -> bool:
        """Whether the objective is maximized."""
        return self._description.maximize

    def solve(
        self,
        *,
        x0: ArrayLike | None = None,
        method: str = "auto",
        tol: float | None = None,
        max_iter: int | None = None,
        time_limit: float | None = None,
        threads: int | None = None,
        warm_start: Result | None = None,
        callback: Callable[[Iteration], Any] | None = None,
        verbose: bool = False,
        back_end: str = "auto",
        multiplier0: ArrayLike | None = None,
        armijo: float | None = None,
        dtol: float | None = None,
        max_backtracks: int | None = None,
    ) -> Result:
        """Solve the problem. A hard problem gets a status; only bad input raises.

        Args:
            x0: A start that replaces the problem's own for this solve.
            method: "auto", or "newton" for the semi-smooth Newton method alone.
            tol: The KKT error to reach: by default 1e-8, or 1e-6 with finite differences.
            max_iter: The most iterations.
            time_limit: The most seconds.
            threads: The most threads; by default, all cores on large problems.
            warm_start: An earlier result, of this problem or one of the same shape.
            callback: Called with each `Iteration`. It stops the solve by returning True or
                raising StopIteration.
            verbose: Print a line an iteration.
            back_end: How linear systems are solved: "auto", "dense", "sparse", "factored" or
                "iterative".
            multiplier0: For "newton": the unprojected start of lambda, one entry a row.
            armijo: The sufficient decrease c of the Newton line search, in (0, 1/2); 0.1.
            dtol: A Newton direction shorter than this is replaced by a regularized one; 1e-14.
            max_backtracks: The most halvings in that line search; 20.
        """
        options = _options(method, back_end, max_iter, time_limit, threads)
        if multiplier0 is not None and method != "newton":
            raise ValueError('multiplier0 needs method="newton"; otherwise use warm_start')
        if armijo is not None:
            options["armijo"] = _between(armijo, "armijo", 0.5)
        if dtol is not None:
            options["dtol"] = _between(dtol, "dtol", math.inf)
        if max_backtracks is not None:
            options["max_backtracks"] = count(max_backtracks, "max_backtracks")
        if callback is not None and not callable(callback):
            raise TypeError(f"callback must be callable, got {type(callback).__name__}")
        engine = self._acquire()
        try:
            description = engine.description
            if tol is None:
                tol = DIFFERENCES_TOL if engine.differenced else DEFAULT_TOL
            tol = _between(tol, "tol", math.inf)
            start = description.x0 if x0 is None else finite_vector(x0, "x0", description.n)
            if warm_start is not None:
                options["warm"] = engine.flatten(warm_start, "warm_start")
            if multiplier0 is not None:
                both = description.cone is not None and description.bounds is not None
                rows = engine.rows + both * description.n
                options["multiplier0"] = finite_vector(multiplier0, "multiplier0", rows)
            engine.restart()
            log = Log(description, method, tol) if verbose else None
            if log or callback is not None:
                options["observer"] = _observer(description.maximize, log, callback)
            result = engine.result(engine.solver.solve(x0=start, tol=tol, **options), tol)
        finally:
            self._idle[:] = [engine]
        if log:
            log.summary(result)
        return result

    def update(
        self,
        *,
        P: Matrix = None,
        c: ArrayLike | None = None,
        constant: float | None = None,
        A: Any = None,
        b: Any = None,
        bounds: Any = None,
    ) -> None:
        """Replace data by data of the same shape, keeping the work that is still valid.

        `A` and `b` are dicts from the index of an `Affine` constraint to its new value, or bare
        values if there is only one. After an error, nothing has changed.
        """
        engine = self._acquire()
        try:
            updates.update(engine, P, c, constant, A, b, bounds)
            self._description = engine.description
        finally:
            self._idle[:] = [engine]

    def sensitivity(self, result: Result) -> Sensitivity:
        """The derivative of a solution with respect to the data, for one more factorization.

        Raises `SingularError` if there is none, and warns if the solution lies on a kink.
        """
        engine = self._acquire()
        try:
            return sensitivity(engine, result)
        finally:
            self._idle[:] = [engine]

    def _acquire(self) -> Engine:
        """The resting engine, or a fresh one if that is busy or has missed an update."""
        try:
            engine = self._idle.pop()
        except IndexError:
            return Engine(self._description)
        return engine if engine.description is self._description else Engine(self._description)

    def __getstate__(self) -> Description:
        return self._description

    def __setstate__(self, description: Description) -> None:
        self._description, self._idle = description, []

    def __repr__(self) -> str:
        rows = sum(constraint.cone.dim for constraint in self.constraints)
        return f"<Problem with {self.n} variables and {rows} constraint rows>"


def minimize(
    objective: Quadratic | Function,
    x0: ArrayLike | None = None,
    *,
    jac: FirstDerivative = None,
    hess: Function | None = None,
    constraints: Any = (),
    cone: Cone | None = None,
    bounds: Any = None,
    **options: Any,
) -> Result:
    """Minimize a smooth function subject to conic constraints.

    Args:
        objective: A function f(x), or data: `Linear` or `Quadratic`.
        x0: The start. Needed only when nothing else gives the number of variables.
        jac: The gradient: a function; True if f returns (value, gradient); "jax" for exact
            derivatives of f and of constraints that give none; or None for finite differences.
        hess: The Hessian, dense or sparse. If any is missing, a quasi-Newton matrix stands in.
        constraints: `Affine`, `Constraint` and SciPy's constraints, in any mix and order.
        cone: A cone that x itself lies in.
        bounds: (low, high) pairs with None or inf, one pair for all, or `scipy.optimize.Bounds`.
            Functions are never evaluated outside them.
        **options: Those of `Problem.solve`: method, tol, max_iter, time_limit, threads,
            warm_start, callback, verbose and others.
    """
    if x0 is None and isinstance(options.get("warm_start"), Result):
        if not isinstance(objective, Quadratic):
            x0 = options["warm_start"].x
    problem = Problem(
        objective, x0, jac=jac, hess=hess, constraints=constraints, cone=cone, bounds=bounds
    )
    return problem.solve(**options)


def _options(
    method: Any, back_end: Any, max_iter: Any, time_limit: Any, threads: Any
) -> dict[str, Any]:
    if method not in ("auto", "newton"):
        raise ValueError(f'method must be "auto" or "newton", got {method!r}')
    if not isinstance(back_end, str):
        raise TypeError(f"back_end must be a string, got {back_end!r}")
    options: dict[str, Any] = {"method": method, "back_end": back_end}
    if max_iter is not None:
        options["max_iter"] = count(max_iter, "max_iter")
    if threads is not None:
        options["threads"] = count(threads, "threads", 1)
    if time_limit is not None:
        seconds = number(time_limit, "time_limit")
        if seconds < 0:
            raise ValueError(f"time_limit must not be negative, got {seconds}")
        if seconds < math.inf:
            options["time_limit"] = seconds
    return options


def _between(value: Any, name: str, limit: float) -> float:
    checked = number(value, name)
    if not 0 < checked < limit:
        ceiling = "finite" if limit == math.inf else f"below {limit}"
        raise ValueError(f"{name} must be positive and {ceiling}, got {checked}")
    return checked


def _observer(
    maximize: bool, log: Log | None, callback: Callable[[Iteration], Any] | None
) -> Callable[..., bool]:
    def observe(row: tuple[Any, ...], x: Array, raw: tuple[Array, Array] | None) -> bool:
        record = iteration(row, maximize, x, raw)
        if log:
            log.line(record)
        try:
            answer = None if callback is None else callback(record)
        except StopIteration:
            return True
        # Only a real True stops: a callback may return whatever its last call did.
        return answer is True or answer is np.True_

    return observe
