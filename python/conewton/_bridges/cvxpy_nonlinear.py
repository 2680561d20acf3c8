"""CVXPY's nonlinear mode. It has no public hook, so this rests on the insides of CVXPY 1.9."""

import importlib
import inspect
import time
from collections.abc import Mapping
from typing import Any

import numpy as np
import scipy.sparse as sp

from .._extras import require
from .._solving.problem import Problem
from .._solving.result import Status
from .._statement.arrays import Array, Matrix
from .._statement.cones import Nonnegative, Product, Zero
from .._statement.row_layouts import Ranges
from .._statement.terms import Constraint

NAME = "CONEWTON"
OPTIONS = {"method", "tol", "max_iter", "time_limit", "threads", "callback", "back_end"}
# What is called of CVXPY's oracles, with the number of arguments.
ORACLES = {
    "objective": 1,
    "gradient": 1,
    "constraints": 1,
    "jacobian": 1,
    "hessian": 3,
    "jacobianstructure": 0,
    "hessianstructure": 0,
}
# As CVXPY reads Ipopt's. Any other status is a failure.
STATUSES = {
    Status.OPTIMAL: "optimal",
    Status.INACCURATE: "optimal_inaccurate",
    Status.LOCALLY_INFEASIBLE: "infeasible_inaccurate",
    Status.INFEASIBLE: "infeasible",
    Status.DIVERGING: "unbounded_inaccurate",
    Status.UNBOUNDED: "unbounded",
    Status.ITERATION_LIMIT: "user_limit",
    Status.TIME_LIMIT: "user_limit",
    Status.STOPPED: "user_limit",
}


def register() -> None:
    """Make `problem.solve(solver="CONEWTON", nlp=True)` work.

    Raises ImportError if this version of CVXPY has changed what that needs.
    """
    cvxpy = require("cvxpy", "cvxpy")
    try:
        solvers = importlib.import_module("cvxpy.reductions.solvers.defines").SOLVER_MAP_NLP
        module = importlib.import_module("cvxpy.reductions.solvers.nlp_solvers.nlp_solver")
        for name, count in ORACLES.items():
            inspect.signature(getattr(module.Oracles, name)).bind("self", *range(count))
        inspect.signature(module.Oracles).bind("problem", verbose=False)
        solvers[NAME] = type("Conewton", (Nonlinear, module.NLPsolver), {})(module.Oracles)
    except (ImportError, AttributeError, TypeError) as error:
        raise ImportError(_changed(cvxpy, error)) from error


def _changed(cvxpy: Any, cause: object) -> str:
    return (
        f"CVXPY {cvxpy.__version__} has changed the nonlinear mode that conewton uses ({cause}); "
        "it works with CVXPY 1.9.4"
    )


class Functions:
    """CVXPY's oracles ignore their x and read the last pass, so each pass is first made at x."""

    def __init__(self, oracles: Any, m: int, n: int) -> None:
        self.oracles, self.m, self.n = oracles, m, n
        self.point = b""
        self.slopes: tuple[Array, Array] | None = None
        self.places = oracles.jacobianstructure()
        i, j = oracles.hessianstructure()
        self.entries = np.r_[np.arange(len(i)), np.flatnonzero(i != j)]
        self.mirrored = np.r_[i, j[i != j]], np.r_[j, i[i != j]]

    def values(self, x: Array) -> tuple[float, Array]:
        if x.tobytes() != self.point:
            self.found = float(self.oracles.objective(x)), np.array(self.oracles.constraints(x))
            self.point, self.slopes = x.tobytes(), None
        return self.found

    def derivatives(self, x: Array) -> tuple[Array, Array]:
        self.values(x)
        if self.slopes is None:
            self.slopes = np.array(self.oracles.gradient(x)), np.array(self.oracles.jacobian(x))
        return self.slopes

    def jacobian(self, x: Array) -> Matrix:
        return sp.csr_array((self.derivatives(x)[1], self.places), (self.m, self.n))

    def hessian(self, x: Array, y: Array, weight: float = 0.0) -> Matrix:
        self.derivatives(x)
        triangle = np.asarray(self.oracles.hessian(x, np.ascontiguousarray(y), weight))
        return sp.csr_array((triangle[self.entries], self.mirrored), (self.n, self.n))

    def problem(self, data: Mapping[str, Any]) -> Problem:
        ranges = Ranges(data["cl"], data["cu"])
        cone = Product(Zero(ranges.equalities), Nonnegative(len(ranges.sign) - ranges.equalities))
        rows = Constraint(lambda x: self.values(x)[1], cone, self.jacobian, self.hessian)
        rows._layout = ranges
        return Problem(
            lambda x: self.values(x)[0],
            data["x0"],
            jac=lambda x: self.derivatives(x)[0],
            hess=lambda x: self.hessian(x, np.zeros(self.m), 1.0),
            constraints=[rows] if self.m else [],
            bounds=np.column_stack([data["lb"], data["ub"]]),
        )


class Nonlinear:
    """The methods that CVXPY's `NLPsolver` lacks. `register` joins the two."""

    def __init__(self, oracles: Any) -> None:
        self.oracles, self.cvxpy = oracles, require("cvxpy", "cvxpy")

    def name(self) -> str:
        return NAME

    def import_solver(self) -> None:
        """It is this package."""

    def cite(self, data: Any) -> str:
        return ""

    def solve_via_data(
        self,
        data: dict[str, Any],
        warm_start: bool,
        verbose: bool,
        solver_opts: dict[str, Any],
        solver_cache: Any = None,
    ) -> dict[str, Any]:
        """The start is the variables' values, so `warm_start` has nothing to add."""
        if missing := {"problem", "_bounds", "x0", "lb", "ub", "cl", "cu"} - data.keys():
            raise self.cvxpy.SolverError(_changed(self.cvxpy, f"it gives no {min(missing)}"))
        if unknown := solver_opts.keys() - OPTIONS:
            known = ", ".join(sorted(OPTIONS))
            raise TypeError(f"{NAME} has no option {min(unknown)!r}; it has {known}")
        smooth = data["problem"]
        if smooth.is_mixed_integer():
            raise self.cvxpy.SolverError(f"{NAME} does not support integer variables")
        kept = {constraint.id for constraint in smooth.constraints}
        for constraint in data["_bounds"].problem.constraints:
            if constraint.id not in kept:
                kind = type(constraint).__name__
                raise self.cvxpy.SolverError(
                    f"CVXPY's nonlinear mode would drop a {kind} constraint"
                )
        functions = Functions(self.oracles(smooth, verbose=False), len(data["cl"]), len(data["x0"]))
        began = time.perf_counter()
        result = functions.problem(data).solve(verbose=verbose, **solver_opts)
        return {"result": result, "seconds": time.perf_counter() - began, "problem": smooth}

    def invert(self, solution: dict[str, Any], inverse_data: Any) -> Any:
        solutions = importlib.import_module("cvxpy.reductions.solution")
        keys, result = self.cvxpy.settings, solution["result"]
        status = STATUSES.get(result.status, keys.SOLVER_ERROR)
        extra = {"conewton": result}
        if "all_objs_from_best_of" in solution:
            extra["all_objs_from_best_of"] = solution["all_objs_from_best_of"]
        facts = {
            keys.NUM_ITERS: result.nit,
            keys.SOLVE_TIME: solution["seconds"],
            keys.EXTRA_STATS: extra,
        }
        if status not in keys.SOLUTION_PRESENT:
            return solutions.failure_solution(status, facts)
        primal = {
            key: _piece(result.x, start, inverse_data.var_shapes[key])
            for key, start in inverse_data.var_offsets.items()
        }
        dual, start = {}, 0
        for constraint in solution["problem"].constraints:
            sign = -1.0 if isinstance(constraint, self.cvxpy.Zero) else 1.0
            dual[constraint.id] = sign * _piece(result.multipliers[0], start, constraint.shape)
            start += constraint.size
        return solutions.Solution(status, result.fun + inverse_data.offset, primal, dual, facts)


def _piece(vector: Array, start: int, shape: tuple[int, ...]) -> Array:
    return vector[start : start + int(np.prod(shape))].reshape(shape, order="F")
