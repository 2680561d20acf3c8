"""The solver as a `method` of `scipy.optimize.minimize`."""

import inspect
import sys
import time
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._solving.core_link import Engine
from .._solving.problem import Problem
from .._solving.result import Iteration, Result, Status
from .._statement.arrays import Array
from .._statement.checked_problem import listed_constraints
from .._statement.scipy_constraints import bind
from .._statement.terms import Function

# SciPy's names for our options.
RENAMED = {"maxiter": "max_iter", "disp": "verbose"}
# As in SciPy, a method's own tolerance counts before `tol`. Ours is most like gtol.
TOLERANCES = ("gtol", "ftol", "tol")
COUNTS = ("nfev", "njev", "nhev")
# SciPy's statuses are integers, with 0 for success. These are fixed for good.
CODES = {
    Status.OPTIMAL: 0,
    Status.ITERATION_LIMIT: 1,
    Status.TIME_LIMIT: 2,
    Status.INACCURATE: 3,
    Status.STALLED: 4,
    Status.STATIONARY: 5,
    Status.LOCALLY_INFEASIBLE: 6,
    Status.INFEASIBLE: 6,
    Status.DIVERGING: 7,
    Status.UNBOUNDED: 7,
    Status.STOPPED: 99,
}


class Counted:
    """A function that counts its calls."""

    def __init__(self, function: Any) -> None:
        self.function, self.calls = function, 0

    def __call__(self, *arguments: Array) -> Any:
        self.calls += 1
        return self.function(*arguments)

    def or_given(self) -> Any:
        """Itself, or what it was given if that is no function."""
        return self if callable(self.function) else self.function


def scipy_method(
    fun: Function,
    x0: ArrayLike,
    args: tuple[Any, ...] = (),
    jac: Any = None,
    hess: Any = None,
    hessp: Function | None = None,
    bounds: Any = None,
    constraints: Any = (),
    callback: Function | None = None,
    **options: Any,
) -> Any:
    """Pass this as `method` to `scipy.optimize.minimize`.

    `constraints` may mix SciPy's with ours. `options` takes those of `Problem.solve`; SciPy's
    `maxiter`, `disp`, `ftol` and `gtol`; `cone`; and `trace=True` or `derivatives="jax"`, since
    SciPy drops a `jac` that it does not know. The `OptimizeResult` holds our `Result` as
    `conewton`.
    """
    from scipy.optimize import OptimizeResult, OptimizeWarning

    cone, derivatives = options.pop("cone", None), options.pop("derivatives", None)
    if options.pop("trace", False):
        if derivatives not in (None, "trace"):
            raise ValueError(f"options has both trace=True and derivatives={derivatives!r}")
        derivatives = "trace"
    settings = _settings(options)
    for name in sorted(settings.keys() - (Problem.solve.__kwdefaults__ or {}).keys()):
        warnings.warn(f"Unknown solver option: {name}", OptimizeWarning, stacklevel=3)
        del settings[name]
    kind, second = ("hessp", hessp) if hess is None else ("hess", hess)
    f, df, d2f = (Counted(bind(part, args)) for part in (fun, derivatives or jac, second))
    constraints = listed_constraints(constraints)
    sets = {"constraints": constraints, "cone": cone, "bounds": _bounds(bounds)}
    problem = Problem(f, x0, jac=df.or_given(), **{kind: d2f.or_given()}, **sets)
    result = problem.solve(callback=_adapted(callback, (f, df, d2f)), **settings)
    engine = problem._acquire()
    gradient = engine.gradient(result.x)
    return OptimizeResult(
        x=result.x,
        fun=result.fun,
        jac=gradient,
        success=result.success,
        status=CODES[result.status],
        message=f"{result.status}: {result.message}",
        nit=result.nit,
        nfev=f.calls,
        njev=df.calls,
        nhev=d2f.calls,
        error=result.error,
        multipliers=result.multipliers,
        conewton=result,
        **_fields_of_trust_constr(engine, result, gradient, constraints),
    )


def _fields_of_trust_constr(
    engine: Engine, result: Result, gradient: Array, constraints: Any
) -> dict[str, Any]:
    """In its units and signs. The bounds count as a last constraint."""
    x, rows = engine.flatten(result, "result")
    pull, violation = engine.solver.row_residuals(x, rows)
    pairs = zip(constraints, engine.description.constraints, strict=True)
    values = [_value(given, own, x) for given, own in pairs]
    v, (lower, upper) = [-y for y in result.multipliers], result.bound_multipliers
    has_bounds = engine.description.bounds is not None
    return {
        "grad": gradient,
        "lagrangian_grad": gradient - pull,
        "optimality": float(np.abs(gradient - pull).max()),
        "constr_violation": violation,
        "maxcv": violation,
        "constr": [np.atleast_1d(value) for value in values] + [x.copy()] * has_bounds,
        "v": v + [upper - lower] * has_bounds,
        "niter": result.nit,
        "execution_time": result.timings.total,
        "method": "conewton",
    }


def _value(given: Any, own: Any, x: Array) -> Any:
    if hasattr(given, "A"):
        return given.A @ x + getattr(given, "b", 0)
    value = own.fun(x.copy())
    return value[0] if own.jac is True else value


def _settings(options: dict[str, Any]) -> dict[str, Any]:
    """SciPy's options under our names."""
    # A tolerance of zero turns that test off.
    tolerances = [tol for name in TOLERANCES if (tol := options.pop(name, None))]
    settings = {RENAMED.get(name, name): value for name, value in options.items()}
    if tolerances:
        settings["tol"] = tolerances[0]
    limit = settings.get("max_iter")
    if isinstance(limit, float | np.floating) and limit >= 0:
        settings["max_iter"] = int(limit) if limit < sys.maxsize else None
    return settings


def _bounds(bounds: Any) -> Any:
    """SciPy takes an array of one entry as a side, and a list of one pair for every variable."""
    if hasattr(bounds, "lb") or not np.iterable(bounds):
        return bounds
    pairs = [
        [np.asarray(side).item() if np.size(side) == 1 else side for side in pair]
        if np.iterable(pair)
        else pair
        for pair in bounds
    ]
    if len(pairs) == 2 and all(np.shape(pair) == (2,) for pair in pairs):
        return np.array(pairs, object)  # Here they can only be pairs.
    return pairs[0] if len(pairs) == 1 else pairs or None


def _adapted(
    callback: Function | None, counted: tuple[Counted, ...]
) -> Callable[[Iteration], Any] | None:
    """SciPy tells the forms of its callback apart by their parameters, and skips the start."""
    from scipy.optimize import OptimizeResult

    if callback is None:
        return None
    if not callable(callback):
        raise TypeError(f"callback must be callable, got {type(callback).__name__}")
    try:
        parameters = dict(inspect.signature(callback).parameters)
    except ValueError:  # some built-in functions have no signature
        parameters = {}
    required = [
        parameter
        for parameter in parameters.values()
        if parameter.default is parameter.empty and parameter.kind < parameter.VAR_POSITIONAL
    ]

    takes_state = len(required) == 2 or list(parameters)[1:2] == ["state"]
    start = time.perf_counter()

    def call(record: Iteration) -> bool:
        if record.iteration == 0:
            return False
        state = OptimizeResult(
            x=record.x,
            fun=record.objective,
            nit=record.iteration,
            niter=record.iteration,
            error=record.error,
            optimality=record.stationarity,
            constr_violation=record.feasibility,
            barrier_parameter=record.mu,
            execution_time=time.perf_counter() - start,
            **{name: part.calls for name, part in zip(COUNTS, counted, strict=True)},
        )
        if parameters.keys() == {"intermediate_result"}:
            # Only trust-constr heeds this answer, so an accidental one must not stop the solve.
            answer = callback(intermediate_result=state)
            return answer is True or answer is np.True_
        if takes_state:  # trust-constr's form
            return bool(callback(state.x.copy(), state))
        callback(record.x)
        return False

    return call
