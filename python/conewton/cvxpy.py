"""conewton as a CVXPY solver: `problem.solve(solver=conewton.cvxpy.Conewton())`."""

import copy
import inspect
import time
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import csr_array, issparse

from ._bridges.complex_rows import note_constraints, without_rounding
from ._bridges.cvxpy_nonlinear import register
from ._bridges.row_bounds import RowBounds
from ._bridges.twin_columns import evened
from ._extras import require
from ._solving.problem import Problem
from ._solving.result import Result, Status
from ._statement.arrays import Array
from ._statement.cones import PSD, Cone, Exponential, Nonnegative, Power, Product, SecondOrder, Zero
from ._statement.terms import Affine, Quadratic

__all__ = ["Conewton", "register"]

_cvxpy = require("cvxpy", "cvxpy")
_keys = _cvxpy.settings
_triangles = require("cvxpy.utilities.psd_utils", "cvxpy").TriangleKind
_by_name = require("cvxpy.reductions.solvers.defines", "cvxpy").SOLVER_MAP_CONIC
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
_ROW_BOUNDS = "row_bounds"


class _Outcome(NamedTuple):
    result: Result
    x: Array
    setup_time: float
    solve_time: float


class _Kept(NamedTuple):
    """What a warm start needs of the last solve."""

    problem: Problem
    data: dict[str, Any]
    result: Result

    def fits(self, data: dict[str, Any], cone: Cone) -> bool:
        """Whether an update can bring in new data. Parameters can change the very cones."""
        is_alike = all(np.shape(data[key]) == np.shape(self.data[key]) for key in data)
        return is_alike and cone == self.problem.constraints[0].cone


class Conewton(_ConicSolver):  # type: ignore[misc, valid-type]
    """Solves CVXPY's convex programs in continuous variables.

    Options of `conewton.Problem.solve`, such as `tol`, are keywords either here or of CVXPY's
    `solve`, which wins; but it keeps `method` for itself. The `conewton.Result` is left in
    `problem.solver_stats.extra_stats`.
    """

    # With True, CVXPY adds bounds that it derives for its own variables. It takes 0 times infinity
    # for 0 there, and so cuts off solutions. `apply` recovers the real bounds instead.
    BOUNDED_VARIABLES = False
    SUPPORTED_CONSTRAINTS = [
        *_ConicSolver.SUPPORTED_CONSTRAINTS,
        _cvxpy.constraints.SOC,
        _cvxpy.constraints.SvecPSD,
        _cvxpy.constraints.ExpCone,
        # CVXPY splits its n-dimensional power cone into a tree of these.
        _cvxpy.constraints.PowCone3D,
    ]
    EXP_CONE_ORDER = [0, 1, 2]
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

    def can_solve(self, problem_form: Any) -> bool:
        """CVXPY's own answer. This is the solver's one sight of the model as it was typed."""
        # `perspective` compiles a problem of its own, for a solver that it looks up by name.
        if self.name() not in _by_name:
            _by_name[self.name()] = Conewton()
        if (model := getattr(problem_form, "_problem", None)) is not None:
            note_constraints(model.constraints)
        return bool(super().can_solve(problem_form))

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
        """CVXPY's conic data, with the inequalities that have a single entry as bounds."""
        data, inverse_data = super().apply(problem)
        dims = data[self.DIMS] = copy.copy(data[self.DIMS])
        # CVXPY's constraint is that b - A x lies in the cone.
        A, b = without_rounding(-data[_keys.A], data[_keys.B], inverse_data[self.EQ_CONSTR])
        split = RowBounds(A, b, slice(dims.zero, dims.zero + dims.nonneg))
        data[_keys.A], data[_keys.B] = -split.A, split.b
        data[_keys.LOWER_BOUNDS], data[_keys.UPPER_BOUNDS] = split.lower, split.upper
        # "n_ineq" is how CVXPY's QP solvers report this.
        data["n_ineq"] = dims.nonneg = dims.nonneg - split.count
        inverse_data[_ROW_BOUNDS] = split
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
        new, cone = _our_data(data), _our_cone(data[self.DIMS])
        # Taken out, so that a solve that raises leaves no problem out of step with its data.
        kept: _Kept | None = cache.pop(self.name(), None)
        if warm_start and kept is not None and kept.fits(new, cone):
            problem = kept.problem
            problem.update(**{key: new[key] for key in new if _differ(new[key], kept.data[key])})
            if kept.result.status in (Status.OPTIMAL, Status.INACCURATE) and "x0" not in options:
                options["warm_start"] = kept.result
        else:
            objective, rows = Quadratic(new["P"], new["c"]), Affine(new["A"], new["b"], cone)
            problem = Problem(objective, constraints=[rows], bounds=new["bounds"])
        ready = time.perf_counter()
        result = problem.solve(verbose=verbose, **options)
        cache[self.name()] = _Kept(problem, new, result)
        # A copy, as users may change their values, and the result starts the next solve.
        x = evened(result.x, new) if data[self.DIMS].psd else result.x.copy()
        return _Outcome(result, x[: len(data[_keys.C])], ready - start, time.perf_counter() - ready)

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
        rows = inverse_data[_ROW_BOUNDS].weights(result)
        constraints = inverse_data[self.EQ_CONSTR] + inverse_data[self.NEQ_CONSTR]
        duals = _utilities.get_dual_values(rows, _utilities.extract_dual_value, constraints)
        if result.status is Status.INFEASIBLE:
            return _solutions.failure_solution(status, statistics, duals)
        value = result.fun + inverse_data[_keys.OFFSET]
        primals = {inverse_data[self.VAR_ID]: solution.x}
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
    """The arguments of `Problem.update`."""
    c, P = np.array(data[_keys.C]), data.get(_keys.P)
    lower, upper = data[_keys.LOWER_BOUNDS], data[_keys.UPPER_BOUNDS]
    bounds = None if lower is None else np.column_stack([lower, upper])
    # With parameters, CVXPY's P need not be symmetric.
    P = None if P is None else ((P + P.T) / 2).tocsr()
    A, b = -data[_keys.A].tocsr(), np.array(data[_keys.B])
    if not len(c):  # Only empty expressions held the variables, and a problem needs one.
        P, c, A = None, np.zeros(1), csr_array((len(b), 1))
    return {"P": P, "c": c, "A": A, "b": b, "bounds": bounds}


def _our_cone(dims: Any) -> Product:
    linear = Zero(dims.zero), Nonnegative(dims.nonneg)
    symmetric = *map(SecondOrder, dims.soc), *map(PSD, dims.psd)
    return Product(*linear, *symmetric, Exponential(dims.exp), Power(dims.p3d))


def _differ(new: Any, old: Any) -> bool:
    """Leaving what is unchanged out of an update keeps the factors that depend on it."""
    if issparse(new):
        return any(_differ(getattr(new, part), getattr(old, part)) for part in _CSR_PARTS)
    return not np.array_equal(new, old)
