"""`Problem`, and `minimize`, its one-call form."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Mapping
from concurrent.futures import Executor
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._derivatives.stopwatch import Stopwatch
from .._statement.arrays import Array, Matrix, count, finite_vector
from .._statement.checked_problem import Description, describe
from .._statement.cones import Cone
from .._statement.named_terms import as_given, flat_bounds, named_cones, named_pairs
from .._statement.scipy_constraints import with_arguments
from .._statement.terms import Affine, Constraint, FirstDerivative, Function, Quadratic
from . import advice, multistart, tasks, updates
from .batch import Batch, solve_batch
from .conflicts import Search
from .core_link import Engine
from .covariance import covariance
from .log import Log
from .members import KEYWORDS
from .named import NamedSensitivity, flat_result, flat_slope, named_result
from .options import DEFAULT_TOL, DIFFERENCES_TOL, batch_options, between, checked_presolve, limits
from .result import Iteration, Result, Status, Timings, iteration
from .sensitivity import Sensitivity, sensitivity


class Problem:
    """A problem that can be solved, updated, solved again and differentiated.

    The arguments are those of `minimize`. With `maximize`, objective values are reported as
    given, and multipliers are those of minimizing the negated objective.

    Matrices are not copied. After changing one in place, pass it to `update`.
    """

    def __init__(
        self,
        objective: Quadratic | Function,
        x0: Any = None,
        *,
        jac: FirstDerivative = None,
        hess: Function | None = None,
        constraints: Any = (),
        cone: Cone | Mapping[Any, Cone] | None = None,
        bounds: Any = None,
        maximize: bool = False,
        hessp: Function | None = None,
        parameters: Any = None,
    ) -> None:
        sets = constraints, cone, bounds
        self._description = describe(objective, x0, jac, hess, *sets, maximize, hessp, parameters)
        # `minimize` puts its own here, so that its one solve is charged for the set-up.
        self._stopwatch: Stopwatch | None = None
        # At most one engine rests here. A list, because `pop` takes it without a lock.
        self._idle = [Engine(self._description)]

    @property
    def n(self) -> int:
        """The number of variables."""
        return self._description.n

    @property
    def objective(self) -> Quadratic | Function:
        """The objective, as given or last updated."""
        given: Quadratic | Function = as_given(self._description.objective)
        return given

    @property
    def x0(self) -> Any:
        """The start, if one was given."""
        x0, unknowns = self._description.x0, self._description.unknowns
        return x0 if unknowns is None else unknowns.marked(x0)

    @property
    def constraints(self) -> tuple[Affine | Constraint, ...]:
        """The constraints, as given or last updated."""
        description = self._description
        if description.unknowns is None:
            return description.constraints
        return tuple(map(as_given, description.constraints))

    @property
    def cone(self) -> Any:
        """The cone that x lies in, if any; for a dict of unknowns, a dict of cones."""
        cone, unknowns = self._description.cone, self._description.unknowns
        return cone if cone is None or unknowns is None else named_cones(unknowns, cone)

    @property
    def bounds(self) -> Any:
        """The bounds, if any, as an array of (low, high) pairs, or a dict of such arrays."""
        box, unknowns = self._description.bounds, self._description.unknowns
        pairs = None if box is None else np.column_stack(box)
        return pairs if pairs is None or unknowns is None else named_pairs(unknowns, pairs)

    @property
    def maximize(self) -> bool:
        """Whether the objective is maximized."""
        return self._description.maximize

    @property
    def parameters(self) -> Any:
        """The parameters, if any, as given or last updated."""
        own = self._description.parameters
        return None if own is None else own.value()

    def solve(
        self,
        *,
        x0: Any = None,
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
        presolve: bool = True,
    ) -> Result:
        """Solve the problem. A hard problem gets a status; only bad input raises.

        Args:
            x0: A start that replaces the problem's own for this solve.
            method: "auto", or "newton" for the semi-smooth Newton method alone.
            tol: The KKT error to reach: by default 1e-8, or 1e-6 with finite differences.
            max_iter: The most iterations.
            time_limit: The most seconds, compilation included.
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
            presolve: Whether convex data may be reduced first, and sparse PSD blocks split.
        """
        stopwatch = self._stopwatch or Stopwatch()
        options = limits(method, back_end, max_iter, time_limit, threads)
        if multiplier0 is not None and method != "newton":
            raise ValueError('multiplier0 needs method="newton"; otherwise use warm_start')
        if armijo is not None:
            options["armijo"] = between(armijo, "armijo", 0.5)
        if dtol is not None:
            options["dtol"] = between(dtol, "dtol", math.inf)
        if max_backtracks is not None:
            options["max_backtracks"] = count(max_backtracks, "max_backtracks")
        options["presolve"] = checked_presolve(presolve)
        if callback is not None and not callable(callback):
            raise TypeError(f"callback must be callable, got {type(callback).__name__}")
        engine = self._acquire(whole=method == "newton")
        try:
            description, unknowns = engine.description, engine.description.unknowns
            given_tol = None if tol is None else between(tol, "tol", math.inf)
            start = description.x0 if x0 is None else description.point(x0, "x0")
            if warm_start is not None:
                flat = flat_result(unknowns, warm_start, "warm_start")
                options["warm"] = engine.flatten(flat, "warm_start")
                options["lifted"] = flat._lifted
            if multiplier0 is not None:
                both = description.cone is not None and description.bounds is not None
                rows = engine.rows + both * description.n
                options["multiplier0"] = finite_vector(multiplier0, "multiplier0", rows)
            solution, seconds = None, options.get("time_limit")
            while solution is None:
                aim = given_tol or (DIFFERENCES_TOL if engine.differenced else DEFAULT_TOL)
                log = Log(description, method, aim) if verbose else None
                if log or callback is not None:
                    options["observer"] = _observer(description, log, callback)
                if seconds is not None:
                    options["time_limit"] = max(seconds - stopwatch.elapsed(), 0.0)
                solution = engine.attempt(x0=start, tol=aim, **options)
            result = engine.result(solution, aim)
            if result.status in (Status.INFEASIBLE, Status.LOCALLY_INFEASIBLE):
                result._conflict = Search(description, solution)
            if log and method == "auto":
                log.presolve(engine.solver.presolve_report())
        finally:
            self._idle[:] = [engine]
        if unknowns is not None:
            result = named_result(unknowns, result)
        result.timings = Timings(*stopwatch.split())
        if engine.differenced and "trace" not in result.message and engine.could_be_traced():
            result.message += advice.for_speed(result.timings)
        if log:
            log.summary(result)
        return result

    def update(
        self,
        *,
        P: Matrix = None,
        c: Any = None,
        constant: float | None = None,
        A: Any = None,
        b: Any = None,
        bounds: Any = None,
        parameters: Any = None,
    ) -> None:
        """Replace data by data of the same shape, keeping the work that is still valid.

        `A` and `b` are dicts from the index of an `Affine` constraint to its new value, or bare
        values if there is only one. Keys that `parameters` leaves out keep their values. After an
        error, nothing has changed.
        """
        updates.check_meaning(self._description, P, c, A, b, bounds)
        if (unknowns := self._description.unknowns) is not None:
            c, bounds = flat_slope(unknowns, c, "c"), flat_bounds(unknowns, bounds)
        engine = self._acquire()
        try:
            updates.update(engine, P, c, constant, A, b, bounds, parameters)
            self._description = engine.description
        finally:
            self._idle[:] = [engine]

    def solve_batch(self, **values: Any) -> Batch:
        """Solve the problem for many sets of data at once. The problem itself is unchanged.

        Args:
            **values: The keywords of `update`. A value with one more leading axis differs between
                the members, and any other is shared; so does `x0`. And the options of `solve`,
                for each member. `warm_start` may be an earlier batch, or a result or None for each.

        Data and traced functions are solved on the core's threads, and others one after another.
        A member that fails has its status, and the others stand.
        """
        return self._solve_batch(values)

    def _solve_batch(self, given: dict[str, Any], symmetrize: bool = False) -> Batch:
        values = {
            name: own for name in (*KEYWORDS, "x0") if (own := given.pop(name, None)) is not None
        }
        tasks.check_options(given, Problem.solve, "solve_batch")
        engine = self._acquire()
        try:
            return solve_batch(self, engine, values, batch_options(given), symmetrize)
        finally:
            self._idle[:] = [engine]

    def sensitivity(self, result: Result) -> Sensitivity:
        """The derivative of a solution by the data and the parameters, for one more factorization.

        It warns if the solution may lie on a kink. Its products raise `SingularError` where what
        they are asked for has no derivative.
        """
        engine, unknowns = self._acquire(whole=True), self._description.unknowns
        try:
            flat = sensitivity(engine, flat_result(unknowns, result, "result"))
        finally:
            self._idle[:] = [engine]
        return flat if unknowns is None else NamedSensitivity(flat, unknowns)

    def covariance(self, result: Result, *, absolute_sigma: bool = False) -> Array:
        """The covariance of a `LeastSquares` fit's vector, as SciPy's `curve_fit` gives it.

        Directions that active constraints hold have none. A variable that the data do not
        determine gets an infinite variance, and a warning names it. With `absolute_sigma` the
        residuals are taken to have unit variance; otherwise that is estimated from them.
        """
        engine, unknowns = self._acquire(), self._description.unknowns
        try:
            return covariance(engine, flat_result(unknowns, result, "result"), absolute_sigma)
        finally:
            self._idle[:] = [engine]

    def multistart(
        self,
        count: int,
        *,
        seed: int = 0,
        spread: float = 2.0,
        executor: Executor | None = None,
        progress: bool | None = None,
        **options: Any,
    ) -> list[Result]:
        """Solve from x0 and from quasi-random starts, and return the distinct minima, best first.

        Args:
            count: The number of starts.
            seed: Chooses them.
            spread: A variable that lacks a bound starts within this multiple of its size of x0.
            executor: As for `solve_many`. By default, threads if the solves need no Python.
            progress: Show a progress bar; by default only on a terminal, if it takes long.
            **options: Those of `solve`, for each start.
        """
        tasks.check_options(options, Problem.solve, "multistart")
        points = multistart.starts(self._description, count, seed, spread)
        self._idle[:] = [engine := self._acquire()]
        minima = multistart.solve_from(self, engine, points, (executor, progress), options)
        engine = self._acquire()
        options |= {"verbose": False, "callback": None}
        try:
            return multistart.distinct(
                engine, minima, points, functools.partial(self.solve, **options)
            )
        finally:
            self._idle[:] = [engine]

    def _acquire(self, whole: bool = False) -> Engine:
        """The resting engine, or a fresh one if that is busy or has missed an update.

        With `whole`, one that forms its Hessians.
        """
        try:
            engine = self._idle.pop()
        except IndexError:
            return Engine(self._description, whole)
        suits = not engine.by_products if whole else not engine.whole
        is_current = engine.description is self._description
        return engine if suits and is_current else Engine(self._description, whole)

    def __getstate__(self) -> Description:
        return self._description

    def __setstate__(self, description: Description) -> None:
        self._description, self._idle, self._stopwatch = description, [], None

    def __repr__(self) -> str:
        rows = sum(constraint.cone.dim for constraint in self.constraints)
        return f"<Problem with {self.n} variables and {rows} constraint rows>"


def minimize(
    objective: Quadratic | Function,
    x0: Any = None,
    *,
    jac: FirstDerivative = None,
    hess: Function | None = None,
    constraints: Any = (),
    cone: Cone | Mapping[Any, Cone] | None = None,
    bounds: Any = None,
    hessp: Function | None = None,
    parameters: Any = None,
    maximize: bool = False,
    args: Any = (),
    **options: Any,
) -> Result:
    """Minimize a function subject to conic constraints.

    Args:
        objective: A function f(x), `LeastSquares`, or data: `Linear` or `Quadratic`.
        x0: The start: an array of any shape, real or complex; a `Symmetric` or `Hermitian`
            matrix; or a dict of those and numbers. Functions receive that structure, and the
            result has it. Needed only when nothing else gives the number of variables.
        jac: The gradient: a function; True if f returns (value, gradient); "trace" for exact
            derivatives of plain NumPy, in f and in constraints that give none, with kinks as
            cones; "jax" for JAX's; or None for finite differences.
        hess: The Hessian, dense or sparse. If any is missing, a quasi-Newton matrix stands in.
        constraints: `Affine`, `Constraint` and SciPy's constraints, in any mix and order.
        cone: A cone that x itself lies in; with a dict, a dict over some of its keys.
        bounds: (low, high) pairs with None or inf, one pair of numbers or arrays for all, or
            `scipy.optimize.Bounds`. With a dict, a dict of those. Functions are never evaluated
            outside them.
        hessp: In place of `hess`, its product hessp(x, v) with a direction.
        parameters: An array, a number or a dict of those, which `Problem.update` can change.
            Every function and given derivative then takes them as its last argument.
        maximize: Maximize the objective instead.
        args: As in SciPy, further arguments of the objective and of its derivatives.
        **options: Those of `Problem.solve`: method, tol, max_iter, time_limit, threads,
            warm_start, callback, verbose and others.
    """
    stopwatch, earlier = Stopwatch(), options.get("warm_start")
    if x0 is None and isinstance(earlier, Result):
        if earlier._unknowns is not None:
            x0 = earlier._unknowns.marked(earlier._unknowns.point(earlier.x, "warm_start.x"))
        elif not isinstance(objective, Quadratic):
            x0 = earlier.x
    if args := args if isinstance(args, tuple) else (args,):
        objective, jac, hess, hessp = with_arguments(args, objective, jac, hess, hessp)
    sets = {"constraints": constraints, "cone": cone, "bounds": bounds, "maximize": maximize}
    problem = Problem(objective, x0, jac=jac, hess=hess, hessp=hessp, parameters=parameters, **sets)
    problem._stopwatch = stopwatch
    return problem.solve(**options)


def _observer(
    description: Description, log: Log | None, callback: Callable[[Iteration], Any] | None
) -> Callable[..., bool]:
    def observe(row: tuple[Any, ...], x: Array, raw: tuple[Array, Array] | None) -> bool:
        point = x if description.unknowns is None else description.unknowns.fold(x)
        record = iteration(row, description.maximize, point, raw)
        if log:
            log.line(record)
        try:
            answer = None if callback is None else callback(record)
        except StopIteration:
            return True
        # Only a real True stops: a callback may return whatever its last call did.
        return answer is True or answer is np.True_

    return observe
