"""conewton as a CVXPY solver: `problem.solve(solver=conewton.cvxpy.Conewton())`."""

import inspect
import time
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import identity, issparse, vstack

from ._extras import require
from ._solving.problem import Problem
from ._solving.result import Result, Status
from ._statement.cones import PSD, Nonnegative, Product, SecondOrder, Zero
from ._statement.terms import Affine, Quadratic

__all__ = ["Conewton"]

_cvxpy = require("cvxpy", "cvxpy")
_keys = _cvxpy.settings
_triangles = require("cvxpy.utilities.psd_utils", "cvxpy").TriangleKind
_solutions = require("cvxpy.reductions.solution", "cvxpy")
_utilities = require("cvxpy.reductions.solvers.utilities", "cvxpy")
_ConicSolver = require("cvxpy.reductions.solvers.conic_solvers.conic_solver", "cvxpy").ConicSolver

# Any other status is a failure to CVXPY.
_STATUSES = {
    Status.OPTIMAL: _keys.OPTIMAL,
    Status.INACCURATE: _keys.OPTIMAL_INACCURATE,
    Status.INFEASIBLE: _keys.INFEASIBLE,
    Status.UNBOUNDED: _keys.UNBOUNDED,
    Status.ITERATION_LIMIT: _keys.USER_LIMIT,
    Status.TIME_LIMIT: _keys.USER_LIMIT,
    Status.STOPPED: _keys.USER_LIMIT,
}
_OPTIONS = inspect.signature(Problem.solve).parameters.keys() - {"self", "verbose", "warm_start"}
_CSR_PARTS = ("data", "indices", "indptr")


class _Outcome(NamedTuple):
    result: Result
    setup_time: float
    solve_time: float


class _Kept(NamedTuple):
    """What a warm start needs of the last solve."""

    problem: Problem
    data: dict[str, Any]
    result: Result


class Conewton(_ConicSolver):  # type: ignore[misc, valid-type]
    """Solves CVXPY's linear, quadratic, second-order and semidefinite programs.

    Options of `conewton.Problem.solve`, such as `tol`, are keywords either here or of CVXPY's
    `solve`, which wins; but it keeps `method` for itself. The `conewton.Result` is left in
    `problem.solver_stats.extra_stats`.
    """

    BOUNDED_VARIABLES = True
    SUPPORTED_CONSTRAINTS = [
        *_ConicSolver.SUPPORTED_CONSTRAINTS,
        _cvxpy.constraints.SOC,
        _cvxpy.constraints.SvecPSD,
    ]
    PSD_TRIANGLE_KIND = _triangles.UPPER
    PSD_SQRT2_SCALING = True

    def __init__(self, **options: Any) -> None:
        super().__init__()
        self._options = _checked(options)

    def name(self) -> str:
        return "CONEWTON"

    def import_solver(self) -> None:
        """Nothing is left to import."""

    def supports_quad_obj(self) -> bool:
        return True

    def cite(self, data: Any) -> str:
        return (
            "@misc{conewton_method,\n"
            "  author = {Armijo and Bello-Cruz and Haeser},\n"
            "  title = {A semi-smooth {N}ewton method for the nonlinear conic problem with\n"
            "           generalized simplicial cones},\n"
            "}"
        )

    # CVXPY drops a compiled problem and its warm start when the solver compares unequal, as a new
    # `Conewton()` in each pass of a loop otherwise would.
    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Conewton) or type(other) is not type(self):
            return NotImplemented
        ours, theirs = self._options, other._options
        return ours.keys() == theirs.keys() and not any(_differ(ours[k], theirs[k]) for k in ours)

    def __hash__(self) -> int:
        return hash(type(self))

    def apply(self, problem: Any) -> tuple[dict[str, Any], dict[str, Any]]:
        """CVXPY's conic data, and the number of inequalities as its QP solvers report it."""
        data, inverse_data = super().apply(problem)
        data["n_ineq"] = data[self.DIMS].nonneg
        return data, inverse_data

    def solve_via_data(
        self,
        data: dict[str, Any],
        warm_start: bool,
        verbose: bool,
        solver_opts: dict[str, Any] | None,
        solver_cache: dict[str, Any] | None = None,
    ) -> _Outcome:
        """Solve, from the last solution and with its set-up if `warm_start` allows."""
        options = self._options | _checked(solver_opts or {})
        cache = {} if solver_cache is None else solver_cache
        start = time.perf_counter()
        new = _our_data(data)
        # Taken out, so that a solve that raises leaves no problem out of step with its data.
        kept: _Kept | None = cache.pop(self.name(), None)
        crossed = _crossed(new["bounds"])
        if warm_start and kept is not None and not crossed:
            problem = kept.problem
            problem.update(**{key: new[key] for key in new if _differ(new[key], kept.data[key])})
            if kept.result.status in (Status.OPTIMAL, Status.INACCURATE) and "x0" not in options:
                options["warm_start"] = kept.result
        else:
            problem = _problem(new, data[self.DIMS], crossed)
        ready = time.perf_counter()
        result = problem.solve(verbose=verbose, **options)
        if not crossed:
            cache[self.name()] = _Kept(problem, new, result)
        return _Outcome(result, ready - start, time.perf_counter() - ready)

    def invert(self, solution: _Outcome, inverse_data: Any) -> Any:
        """The result in CVXPY's terms. If the problem is infeasible, the duals prove it."""
        result = solution.result
        if result.status not in _STATUSES:
            raise _cvxpy.SolverError(
                f"Solver '{self.name()}' failed with the status {result.status}: {result.message}"
            )
        status = _STATUSES[result.status]
        statistics = {
            _keys.SETUP_TIME: solution.setup_time,
            _keys.SOLVE_TIME: solution.solve_time,
            _keys.NUM_ITERS: result.nit,
            _keys.EXTRA_STATS: result,
        }
        if result.status is Status.UNBOUNDED:
            return _solutions.failure_solution(status, statistics)
        rows, *_ = result.certificate if result.status is Status.INFEASIBLE else result.multipliers
        constraints = inverse_data[self.EQ_CONSTR] + inverse_data[self.NEQ_CONSTR]
        # Copies, as users may change their values, and the result starts the next solve.
        duals = _utilities.get_dual_values(rows.copy(), _utilities.extract_dual_value, constraints)
        if result.status is Status.INFEASIBLE:
            return _solutions.failure_solution(status, statistics, duals)
        value = result.fun + inverse_data[_keys.OFFSET]
        primals = {inverse_data[self.VAR_ID]: result.x.copy()}
        return _solutions.Solution(status, value, primals, duals, statistics)


def _checked(given: dict[str, Any]) -> dict[str, Any]:
    # CVXPY reads this one itself, yet passes it on.
    options = {name: value for name, value in given.items() if name != "use_quad_obj"}
    if unknown := sorted(options.keys() - _OPTIONS):
        raise TypeError(
            f"conewton has no option {unknown[0]!r}; its options are {', '.join(sorted(_OPTIONS))}"
        )
    return options


def _our_data(data: dict[str, Any]) -> dict[str, Any]:
    """The arguments of `Problem.update`. CVXPY's constraint is that b - A x lies in the cone."""
    c, P = np.array(data[_keys.C]), data.get(_keys.P)
    lower, upper = data[_keys.LOWER_BOUNDS], data[_keys.UPPER_BOUNDS]
    bounds = None
    if lower is not None or upper is not None:
        bounds = np.empty((len(c), 2))
        bounds[:, 0] = -np.inf if lower is None else lower
        bounds[:, 1] = np.inf if upper is None else upper
    # With parameters, CVXPY's P need not be symmetric.
    P = None if P is None else ((P + P.T) / 2).tocsr()
    A, b = -data[_keys.A].tocsr(), np.array(data[_keys.B])
    return {"P": P, "c": c, "A": A, "b": b, "bounds": bounds}


def _crossed(bounds: Any) -> list[int]:
    """The variables whose bounds cross, which parameters can bring about."""
    return [] if bounds is None else np.flatnonzero(bounds[:, 0] > bounds[:, 1]).tolist()


def _problem(data: dict[str, Any], dims: Any, crossed: list[int]) -> Problem:
    cone = Product(
        Zero(dims.zero), Nonnegative(dims.nonneg), *map(SecondOrder, dims.soc), *map(PSD, dims.psd)
    )
    constraints, bounds = [Affine(data["A"], data["b"], cone)], data["bounds"]
    if crossed:
        # As bounds they are bad input. As rows, they are proved infeasible.
        picked, (lower, upper) = identity(len(bounds), format="csr")[crossed], bounds[crossed].T
        sides = np.r_[-lower, upper]
        constraints.append(Affine(vstack([picked, -picked]), sides, Nonnegative(len(sides))))
        bounds[crossed] = -np.inf, np.inf
    return Problem(Quadratic(data["P"], data["c"]), constraints=constraints, bounds=bounds)


def _differ(new: Any, old: Any) -> bool:
    """Leaving what is unchanged out of an update keeps the factors that depend on it."""
    if issparse(new):
        return any(_differ(getattr(new, part), getattr(old, part)) for part in _CSR_PARTS)
    return not np.array_equal(new, old)
