"""conewton in place of `casadi.nlpsol`: `solver = conewton.casadi.nlpsol("solver", nlp)`."""

import dataclasses
import threading
import time
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ._bridges.casadi_functions import Membership, Symbols, ca
from ._bridges.casadi_opti import Attached
from ._core import StartError
from ._derivatives.compiled import Compiled, Objective, Rows, with_infinities
from ._solving.guesses import guess
from ._solving.problem import Problem
from ._solving.result import Result, Status
from ._statement.arrays import FLOAT, Array, real
from ._statement.cones import Cone, Product
from ._statement.row_layouts import Ranges
from ._statement.terms import Constraint

__all__ = ["Solver", "attach", "nlpsol"]

_OPTIONS = {"method", "tol", "max_iter", "time_limit", "threads", "callback", "verbose", "back_end"}
# The words of CasADi's Ipopt, which its users' scripts look for, and of CasADi itself.
_STATUSES = {
    Status.OPTIMAL: ("Solve_Succeeded", "SUCCESS"),
    Status.INACCURATE: ("Solved_To_Acceptable_Level", "UNKNOWN"),
    Status.INFEASIBLE: ("Infeasible_Problem_Detected", "INFEASIBLE"),
    Status.LOCALLY_INFEASIBLE: ("Infeasible_Problem_Detected", "INFEASIBLE"),
    Status.UNBOUNDED: ("Diverging_Iterates", "UNKNOWN"),
    Status.DIVERGING: ("Diverging_Iterates", "UNKNOWN"),
    Status.ITERATION_LIMIT: ("Maximum_Iterations_Exceeded", "LIMITED"),
    Status.TIME_LIMIT: ("Maximum_WallTime_Exceeded", "LIMITED"),
    Status.STOPPED: ("User_Requested_Stop", "LIMITED"),
}
_FAILED = ("Error_In_Step_Computation", "UNKNOWN")
_UNDEFINED = ("Invalid_Number_Detected", "UNKNOWN")
_INPUTS = "x0", "p", "lbx", "ubx", "lbg", "ubg", "lam_x0", "lam_g0"
_OUTPUTS = "x", "f", "g", "lam_x", "lam_g", "lam_p"
_MINUS_ONE = np.array([-1.0])


def nlpsol(name: str, nlp: Any, cones: Sequence[tuple[Any, Cone]] = (), **options: Any) -> "Solver":
    """A solver for min f(x, p) with lbx <= x <= ubx, lbg <= g(x, p) <= ubg and `cones`.

    Args:
        name: A name, as for any CasADi function.
        nlp: A dict of SX or MX expressions "x", "p", "f" and "g", or a Function (x, p) -> (f, g).
        cones: Pairs (expression, cone). On `PSD(k)` the expression may be a symmetric matrix.
        **options: `method`, `tol`, `max_iter`, `time_limit`, `threads`, `callback`, `verbose`
            and `back_end`, as for `Problem.solve`; and the keywords of `Solver`.
    """
    if isinstance(nlp, str):
        raise TypeError(f"nlpsol(name, nlp, **options) takes no solver's name: leave out {nlp!r}")
    if isinstance(cones, Mapping):
        raise TypeError("options are keywords here, as in nlpsol(name, nlp, tol=1e-6)")
    return Solver(name, nlp, cones, **options)


def attach(opti: Any, **options: Any) -> None:
    """In place of `opti.solver("ipopt")`: `opti.solve()` then uses conewton.

    The options are those of `nlpsol`. A later `opti.solver` undoes this.
    """
    if not isinstance(opti, ca.Opti):
        raise TypeError(f"opti must be a casadi.Opti, got {type(opti).__name__}")
    Attached(opti, nlpsol, options)


class Solver:
    """What `nlpsol` returns. It serves one call at a time.

    Args:
        warm_start: Whether to start with Newton steps, from the given multipliers or else from
            those of the last call that succeeded.
        error_on_fail: Raise RuntimeError unless the status is "optimal".
        expand: Turn MX into SX, which is often quicker to evaluate.
        function_options: Options for each `casadi.Function`, such as {"jit": True}.
    """

    def __init__(
        self,
        name: str,
        nlp: Any,
        cones: Sequence[tuple[Any, Cone]] = (),
        *,
        warm_start: bool = True,
        error_on_fail: bool = False,
        expand: bool = False,
        function_options: Mapping[str, Any] | None = None,
        **options: Any,
    ) -> None:
        if unknown := sorted(options.keys() - _OPTIONS):
            raise TypeError(f"nlpsol has no option {unknown[0]!r}; see help(nlpsol)")
        self._name, self._options = name, options
        self._warm_start, self._error_on_fail = warm_start, error_on_fail
        nlp = _as_dict(nlp)
        symbols = Symbols(nlp["x"], nlp.get("p"), function_options or {}, expand)
        f, g = symbols.column(nlp.get("f", 0)), symbols.column(nlp.get("g", []))
        if f.numel() > 1:
            raise ValueError(f'nlp["f"] must be one number, got {f.numel()}')
        self._members = [Membership(pair, f"cones[{k}]", symbols) for k, pair in enumerate(cones)]
        columns = {"f": ca.densify(ca.sum1(f)), "g": g}
        if self._members:
            columns["cones"] = symbols.column([member.rows for member in self._members])
        self._functions = [symbols.compiled(*named) for named in columns.items()]
        self._objective, self._g = Objective(self._functions[0]), self._functions[1]
        self._conic = [self._conic_constraint(rows) for rows in self._functions[2:]]
        self._symbols, self._rows_of_g, self._p = symbols, g, symbols.p.sparsity()
        self._parameters, self._is_p_dense = self._p.nnz(), self._p.is_dense()
        self._problem: Problem | None = None
        self._given = np.empty(0), np.empty(0)
        self._solved: Result | None = None
        self._last: tuple[Result, tuple[str, str], float] | None = None
        self._busy = threading.Lock()

    def _conic_constraint(self, compiled: Compiled) -> Constraint:
        cone, zeros = Product(*(member.cone for member in self._members)), np.zeros(compiled.m)
        rows = Rows(compiled, Ranges(zeros, zeros))
        return Constraint(rows, cone, compiled.jacobian, compiled.hessian)

    def name(self) -> str:
        """The name that it was given."""
        return self._name

    def __call__(self, *arguments: Any, **named: Any) -> Any:
        """Solve, given any of x0, p, lbx, ubx, lbg, ubg, lam_x0 and lam_g0.

        The result is a dict of CasADi's x, f, g, lam_x, lam_g and lam_p, each a DM. With cones it
        also has `lam_cones`: for each, a multiplier in its dual cone. Given all eight arguments by
        position, it is a tuple of the first six.
        """
        if not self._busy.acquire(blocking=False):
            raise RuntimeError(f"solver {self._name!r} is in use by another call")
        try:
            self._last, began = None, time.perf_counter()
            if arguments and (named or len(arguments) != len(_INPUTS)):
                raise TypeError(f"give all of {', '.join(_INPUTS)} by position, or any by name")
            if unknown := named.keys() - _INPUTS:
                raise TypeError(f"the solver has no input {min(unknown)!r}; it has {_INPUTS}")
            result, status = self._solve(*(arguments or map(named.get, _INPUTS)))
            self._solved = result if result.success else None
            answer = self._answer(result)
            self._last = result, status, time.perf_counter() - began
        finally:
            self._busy.release()
        if self._error_on_fail and not result.success:
            raise RuntimeError(f"solver {self._name!r} failed: {result.status}: {result.message}")
        return tuple(answer[name] for name in _OUTPUTS) if arguments else answer

    def call(self, arguments: Mapping[str, Any] | Sequence[Any]) -> Any:
        """The same from a dict to a dict, or from a list to a list."""
        return self(**arguments) if isinstance(arguments, Mapping) else list(self(*arguments))

    def _solve(self, *inputs: Any) -> tuple[Result, tuple[str, str]]:
        x0, p, lbx, ubx, lbg, ubg, lam_x0, lam_g0 = inputs
        n, m, parameters = self._g.n, self._g.m, self._nonzeros(p)
        for function in self._functions:
            function.set_parameters(parameters)
        sides = _sides(lbg, ubg, "g", m)
        problem = self._stated(_sides(lbx, ubx, "x", n), sides)
        start = self._start(x0, lam_x0, lam_g0)
        x = start["x0"] if "x0" in start else start["warm_start"].x
        self._symbols.failures.clear()
        try:
            if not np.isfinite(x).all():
                raise StartError(f"x0[{np.isfinite(x).argmin()}] is NaN or infinite")
            try:
                result = problem.solve(**start, **self._options)
            except StartError:
                # `Opti` states bounds as rows, and they often keep a function in its domain.
                moved = self._symbols.within_simple_rows(self._rows_of_g, x, parameters, sides)
                if np.array_equal(moved, x):
                    raise
                result = problem.solve(x0=moved, **self._options)
        except StartError as error:
            conic = [np.zeros(constraint.cone.dim) for constraint in self._conic]
            unmoved = guess(x, [np.zeros(m), *conic], (np.zeros(n), np.zeros(n)))
            message = ". CasADi says: ".join([str(error), *self._symbols.failures])
            return dataclasses.replace(unmoved, status=Status.STALLED, message=message), _UNDEFINED
        return result, _STATUSES.get(result.status, _FAILED)

    def _nonzeros(self, p: Any) -> Array:
        """The parameters. Of a sparse p, only the entries in its pattern count."""
        if self._is_p_dense or (p.shape if hasattr(p, "shape") else np.shape(p)) != self._p.shape:
            return _numbers(p, "p", self._parameters, 0.0)
        return np.array(ca.project(ca.DM(p), self._p).nonzeros(), float)

    def stats(self) -> dict[str, Any]:
        """How the last call ended, under CasADi's keys. "conewton" holds our `Result`."""
        if self._last is None:
            raise RuntimeError(f"solver {self._name!r} has not been called yet, or that raised")
        result, (status, unified), seconds = self._last
        return {
            "success": result.success,
            "return_status": status,
            "unified_return_status": f"SOLVER_RET_{unified}",
            "iter_count": result.nit,
            "t_wall_total": seconds,
            "conewton": result,
        }

    def _stated(self, bounds: Array, sides: Array) -> Problem:
        """The problem with these limits. It is made anew only if a row changes its kind."""
        (old_bounds, old_sides), problem = self._given, self._problem
        self._problem = None  # until it agrees with `_given` again
        if problem is not None and sides.tobytes() != old_sides.tobytes():
            lower, upper = new = _checked(sides, "g")
            ranges = self._rows.ranges
            if np.array_equal(_kinds(new), _kinds(with_infinities(old_sides))):
                limits = np.where(ranges.sign > 0, lower[ranges.source], upper[ranges.source])
                self._rows.sides.set_limits(limits)
            else:
                problem = None
        if problem is None:
            self._rows: Rows = Rows(self._g, Ranges(*_checked(sides, "g")))
            f, constraints = self._objective, [self._rows.constraint(), *self._conic]
            problem = Problem(
                f,
                np.zeros(self._g.n),
                jac=f.gradient,
                hess=f.hessian,
                constraints=constraints,
                bounds=_checked(bounds, "x").T,
            )
        elif bounds.tobytes() != old_bounds.tobytes():
            problem.update(bounds=_checked(bounds, "x").T)
        self._problem, self._given = problem, (bounds, sides)
        return problem

    def _start(self, x0: Any, lam_x0: Any, lam_g0: Any) -> dict[str, Any]:
        n, last = self._g.n, self._solved if self._warm_start else None
        x = last.x if last is not None and x0 is None else _numbers(x0, "x0", n, 0.0)
        lam_x, lam_g = (
            _numbers(lam_x0, "lam_x0", n, 0.0),
            _numbers(lam_g0, "lam_g0", self._g.m, 0.0),
        )
        if self._warm_start and (lam_x.any() or lam_g.any()):
            conic = last.multipliers[1:] if last else [np.zeros(c.cone.dim) for c in self._conic]
            on_bounds = np.maximum(-lam_x, 0), np.maximum(lam_x, 0)
            return {"warm_start": guess(x, [-lam_g, *conic], on_bounds, last)}
        if last is None:
            return {"x0": x}
        return {"warm_start": guess(x, last.multipliers, last.bound_multipliers, last)}

    def _answer(self, result: Result) -> dict[str, Any]:
        weighted = zip(self._functions, [_MINUS_ONE, *result.multipliers], strict=True)
        lam_p = np.zeros(self._parameters)
        for function, weights in weighted if self._parameters else ():
            lam_p += function.parameter_gradient(result.x, weights)
        lower, upper = result.bound_multipliers
        answer = {
            "f": ca.DM(result.fun),
            "g": _matrix(self._g.function.value(result.x)),
            "lam_g": _matrix(0.0 - result.multipliers[0]),
            "lam_p": _matrix(lam_p) if self._is_p_dense else ca.DM(self._p, lam_p),
            "lam_x": _matrix(upper - lower),
            "x": _matrix(result.x),
        }
        if self._members:
            ends = np.cumsum([member.cone.dim for member in self._members])
            parts = zip(self._members, np.split(result.multipliers[1], ends[:-1]), strict=True)
            answer["lam_cones"] = [member.multiplier(rows) for member, rows in parts]
        return answer


def _as_dict(nlp: Any) -> Mapping[str, Any]:
    if isinstance(nlp, ca.Function) and nlp.n_in() == nlp.n_out() == 2:
        x, p = nlp.sx_in() if nlp.is_a("SXFunction") else nlp.mx_in()
        return dict(zip("xpfg", (x, p, *nlp(x, p)), strict=True))
    if not isinstance(nlp, Mapping):
        raise TypeError(f"nlp must be a dict or a Function (x, p) -> (f, g), got {nlp!r}")
    if "x" not in nlp or nlp.keys() - set("xpfg"):
        raise ValueError(f'nlp needs "x", and may have "p", "f" and "g"; it has {list(nlp)}')
    # CasADi's structures hold their expression in `cat`.
    return {key: getattr(value, "cat", value) for key, value in nlp.items()}


def _numbers(value: Any, name: str, size: int, default: float) -> Array:
    """An argument as CasADi reads it: a matrix by columns, and one number for all."""
    if type(value) is np.ndarray and value.dtype is FLOAT and value.shape == (size,):
        return np.ascontiguousarray(value)
    if type(value) is float:
        return np.full(size, value)
    value = getattr(value, "cat", value)
    if isinstance(value, ca.SX | ca.MX):
        raise TypeError(f"{name} must be numbers: this solver cannot be part of an expression")
    if isinstance(value, list) and value and any(type(item) is ca.DM for item in value):
        value = ca.veccat(*value)
    if type(value) is ca.DM:
        value = value.nonzeros() if value.is_dense() else value.full()
    array = real(default if value is None else value, name).ravel("F")
    if len(array) == size:
        return array
    if len(array) > 1:
        raise ValueError(f"{name} must have {size} entries, got {len(array)}")
    return np.full(size, array[0] if len(array) else default)


def _sides(lower: Any, upper: Any, name: str, size: int) -> Array:
    return np.array(
        [_numbers(lower, f"lb{name}", size, -np.inf), _numbers(upper, f"ub{name}", size, np.inf)]
    )


def _checked(sides: Array, name: str) -> Array:
    lower, upper = sides = with_infinities(sides)
    valid = (lower <= upper) & (lower < np.inf) & (upper > -np.inf)
    if not valid.all():
        i = valid.argmin()
        raise ValueError(f"lb{name}[{i}] is {lower[i]} and ub{name}[{i}] is {upper[i]}")
    return sides


def _kinds(sides: Array) -> Any:
    return np.vstack([sides[0] == sides[1], np.isfinite(sides)])


def _matrix(values: Array) -> Any:
    # The constructor would try the list against each of its overloads, which takes twice as long.
    return ca.DM.unary(ca.OP_ASSIGN, values.tolist()) if len(values) else ca.DM(0, 1)
