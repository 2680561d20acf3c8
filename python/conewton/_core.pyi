"""The compiled solver. Private: the package converts and validates, then calls this.

Vectors are C-contiguous float64. Multipliers travel as one flat vector of *rows*: each constraint
in turn, then `cone` (n rows, if given), then the lower and the upper bounds (n rows each, if
given). The bound rows are x - lower >= 0 and upper - x >= 0.
"""

from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Vector: TypeAlias = NDArray[np.float64]
Indices: TypeAlias = NDArray[np.int32] | NDArray[np.int64]

# A C-contiguous 2-D array, which is read in place, or CSR as (rows, columns, indptr, indices,
# data), which is copied and may be unsorted and hold duplicates.
Matrix: TypeAlias = NDArray[np.float64] | tuple[int, int, Indices, Indices, Vector]

# ("zero" | "free" | "nonnegative" | "second_order", n), ("circular", n, angle),
# ("psd" | "hermitian", order), ("image", dense M, spec) or ("product", [spec, ...])
ConeSpec: TypeAlias = tuple[Any, ...]

# ("data", P | None, c, constant) or
# ("callback", f(x) -> float, gradient(x) -> Vector, hessian(x) -> Matrix) or
# ("least_squares", (loss, f_scale), r(x) -> Vector, jacobian(x) -> Matrix, hessian(x, y) -> Matrix)
ObjectiveSpec: TypeAlias = tuple[Any, ...]

# ("data", cone, A, b) or
# ("callback", cone, g(x) -> Vector, jacobian(x) -> Matrix, hessian(x, y) -> Matrix)
# A Hessian may also be the tuple (product(x, y, v) -> Vector,), for Krylov steps.
# In both, a derivative that is None is estimated, and a `Native` may stand for the function.
ConstraintSpec: TypeAlias = tuple[Any, ...]

# (iteration, phase, objective, stationarity, feasibility, complementarity, error, residual,
# step_length, mu). Iteration 0 is the start. `residual` is norm(H), NaN on the path; `mu` is NaN
# off it. Phases: "start", "newton", "regularized", "escape", "path", "restoration", "curvature",
# "reduced".
Record: TypeAlias = tuple[int, str, float, float, float, float, float, float, float, float]

__version__: str

class ProjectionError(RuntimeError):
    """The projection onto an `Image` did not converge."""

class SingularError(ArithmeticError):
    """The solution has no derivative: the Jacobian of the projection equations is singular."""

class StartError(ValueError):
    """A function or a derivative is NaN or infinite at the start."""

class TraceError(RuntimeError):
    """An operation cannot be recorded."""

class Native:
    """A function with its derivatives, evaluated outside Python."""

class Jacobian:
    def apply(self, v: Vector) -> Vector: ...

class Cone:
    dim: int
    def __init__(self, spec: ConeSpec) -> None: ...
    def project(self, v: Vector) -> Vector: ...
    def project_dual(self, v: Vector) -> Vector: ...
    def jacobian(self, v: Vector) -> Jacobian: ...
    def dual_generators(self) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
        """For an image of K under injective M: M (M'M)^-1, and a basis of ker M' by columns."""

    def closedness(self) -> tuple[bool, bool]:
        """For an image of K: is it proved that ker M meets K only at 0; that it meets int K?"""

class Solution:
    status: str
    message: str
    x: Vector
    multipliers: Vector
    objective: float
    error: float
    iterations: int
    # Infeasible: a vector of rows. Unbounded: a ray.
    certificate: Vector | None
    # `newton` only: the unprojected unknowns (x, lambda), in the layout of `start`.
    raw: tuple[Vector, Vector] | None
    back_end: str
    # Where kinks became cones: x and the multipliers of that problem.
    lifted: tuple[Vector, Vector] | None
    def history(self) -> list[Record]: ...

class Diagnosis:
    # The constraint and its row, and the entry of x, where the fault has them.
    row: tuple[int, int] | None
    variable: int | None
    is_kink: bool
    def message(self, name: str, variable: str | None) -> str:
        """In words, with these names for what is at fault and for the variable."""

class Derivative:
    # Whether some constraint is active with a zero multiplier, so that the solution has a kink.
    weakly_active: bool
    def forward(
        self, gradient: Vector, rows: Vector, parameters: Vector
    ) -> tuple[Vector, Vector, float]:
        """The changes (dx, dy) caused by changing the Lagrangian's gradient, the rows' values and
        the parameters; and what the parameters alone add to the optimal value."""

    def reverse(self, gradient: Vector, rows: Vector) -> tuple[Vector, Vector, Vector]:
        """The map (gradient, rows) -> (dx, -dy) is symmetric, so it is its own reverse mode.

        This gives (dx, dy), and then the gradient by the parameters.
        """

class Solver:
    """Raises ValueError for bad data, MemoryError, and whatever a callback raises, unchanged.

    Not re-entrant: one call at a time on one object.
    """

    def __init__(
        self,
        n: int,
        objective: ObjectiveSpec,
        constraints: Sequence[ConstraintSpec],
        cone: ConeSpec | None,
        bounds: tuple[Vector, Vector] | None,
    ) -> None: ...
    def update(
        self,
        *,
        P: Matrix | None = None,
        c: Vector | None = None,
        constant: float | None = None,
        constraints: Sequence[tuple[int, Matrix | None, Vector | None]] = (),
        bounds: tuple[Vector, Vector] | None = None,
    ) -> None:
        """Replace data by data of the same shape: all of it or, after an error, none."""

    def solve(
        self,
        *,
        x0: Vector | None = None,
        # (x, multipliers) of an earlier solution.
        warm: tuple[Vector, Vector] | None = None,
        # Its `lifted`. Without that, a problem with kinks takes only x from `warm`.
        lifted: tuple[Vector, Vector] | None = None,
        # `newton` only: lambda, one entry a constraint row. x0 is then the raw unknown: with
        # `cone` or bounds, x is its projection. Given both, the bounds are projected onto and
        # the cone's n rows follow the constraints' in lambda.
        multiplier0: Vector | None = None,
        method: str = "auto",
        tol: float = 1e-8,
        max_iter: int | None = None,
        time_limit: float | None = None,
        threads: int | None = None,
        # Algorithm 1's c, dtol and maxiter_ls.
        armijo: float = 0.1,
        dtol: float = 1e-14,
        max_backtracks: int = 20,
        # "auto", "dense", "sparse", "factored" or "iterative".
        back_end: str = "auto",
        presolve: bool = True,
        # Called with (record, x, raw) each iteration; returning True stops the solve.
        observer: Callable[[Record, Vector, tuple[Vector, Vector] | None], bool] | None = None,
    ) -> Solution: ...
    def gradient(self, x: Vector) -> Vector:
        """The gradient of an objective that is a function."""

    def row_residuals(self, x: Vector, multipliers: Vector) -> tuple[Vector, float]:
        """The rows' Jacobian, transposed, times their multipliers; and their largest violation."""

    @staticmethod
    def differences(
        value: Callable[[Vector], Vector], x: Vector, bounds: tuple[Vector, Vector] | None
    ) -> tuple[list[int], list[int], Vector, Vector]:
        """A Jacobian in compressed columns (starts, rows, values), and each value's error."""

    def presolve_report(self) -> str | None:
        """What presolve did in the last solve, in words."""

    def explain(self, solution: Solution, tol: float) -> Diagnosis | None:
        """What there is to say beyond the solution's own message, such as why the solve failed."""

    def explain_start(self, x: Vector | None) -> Diagnosis | None:
        """Where a StartError from this start lies."""

    def conflict(self, solution: Solution) -> list[int]:
        """Rows that conflict, for an infeasible or locally infeasible solution of the same data."""

    def covariance(
        self, x: Vector, multipliers: Vector, lifted: tuple[Vector, Vector] | None
    ) -> tuple[Vector, list[int], float]:
        """A fit's n * n entries for unit variance, the undetermined variables, and the variance."""

    def derivative(
        self,
        x: Vector,
        multipliers: Vector,
        lifted: tuple[Vector, Vector] | None = None,
        # Their values, and what sets them for the callbacks.
        parameters: tuple[Vector, Callable[[Vector], object]] | None = None,
    ) -> Derivative:
        """Factor the Jacobian at a solution. Raises SingularError.

        Without parameters it needs exact Hessians. With them, it measures those that are missing.
        """

# Values, columns, and where each row starts.
CompressedRows: TypeAlias = tuple[Vector, NDArray[np.int64], NDArray[np.int64]]
# A callable that fills an array, and that array.
Output: TypeAlias = tuple[Callable[[], object], Vector]

class Compiled:
    """A function with exact sparse derivatives that needs no conversions to be evaluated."""

    @staticmethod
    def buffered(
        x: Vector,
        weights: Vector,
        value: Output,
        jacobian: tuple[Output, Matrix],
        hessian: tuple[Output, Matrix] | None,
    ) -> Compiled:
        """Writes to x and weights, and reads the outputs: derivatives as their patterns' values."""

    @staticmethod
    def listed(
        variables: int,
        parameters: int,
        instructions: Sequence[tuple[str, int, int, float]],
        outputs: Sequence[int],
    ) -> Compiled:
        """From (name, operand, operand, constant). An unknown name raises NotImplementedError."""

    def set_parameters(self, parameters: Vector) -> None: ...
    def parameter_gradient(self, x: Vector, weights: Vector) -> Vector: ...
    def native(self) -> Native: ...
    def sides(self, size: int, sources: Sequence[int], signs: Vector) -> Compiled:
        """signs * (value[sources] - limits), for `size` values. The limits start at zero."""

    def set_limits(self, limits: Vector) -> None: ...
    def value(self, x: Vector) -> Vector: ...
    def jacobian(self, x: Vector) -> CompressedRows: ...
    def hessian(self, x: Vector, weights: Vector) -> CompressedRows: ...

class Recorder:
    """Records operations on symbols, which are NaNs with a payload among ordinary floats.

    Operations have NumPy's names, and one of a single operand ignores `b`. Raises TraceError.
    """

    def __init__(self, x: Vector, parameters: Vector) -> None: ...
    def inputs(self) -> Vector:
        """The symbols of x and then of the parameters."""

    def scalar(self, name: str, a: float, b: float) -> float: ...
    def apply(self, name: str, a: Vector | float, b: Vector | float) -> Vector:
        """With broadcasting."""

    def reduce(self, name: str, rows: Vector) -> Vector:
        """Along each row of a matrix."""

    def values(self, array: Vector | float) -> Vector:
        """What symbols stand for in this run."""

    def choose(self, triples: Vector) -> Vector:
        """For each row (condition, then, otherwise)."""

    def decide(self, condition: float) -> bool:
        """Whether it holds in this run. The recording holds only where it does the same."""

    def product(self, a: Vector, b: Vector) -> Vector: ...
    def sparse_product(self, a: Matrix, b: Vector) -> Vector: ...
    def eigenvalues(self, matrix: Vector) -> list[float]: ...
    def singular_values(self, matrix: Vector) -> list[float]: ...
    def eliminate(self, both: Vector) -> tuple[Vector, list[float]]:
        """From [A, B]: a matrix that ends with A^-1 B, and factors of det A."""

    def cholesky(self, matrix: Vector) -> Vector: ...
    def finish(self, outputs: Vector) -> Recording: ...

class Recording:
    # Whether it branched on x, and not just on parameters.
    has_branches: bool
    # Whether it branched on either.
    has_guards: bool
    has_kinks: bool
    # Whether it branched on x, rounds it or compares it.
    has_steps: bool
    has_hessian: bool
    def function(self) -> Compiled: ...
    def set_parameters(self, parameters: Vector) -> None: ...
    def holds(self, x: Vector) -> bool:
        """Whether the program takes the same branches at x."""

    def beside(self, x: Vector) -> Vector | None:
        """A point whose branches give the derivatives at x, if that is on a branch's edge."""

    def misses_values(self, x: Vector, expected: Vector) -> bool:
        """Whether some value differs from `expected` by more than rounding."""

    def unexplained(self, x: Vector, step: Vector, sides: tuple[Vector, Vector]) -> Vector:
        """How far each slope misses the program's values at x - step and x + step, or zero."""

def losses(loss: tuple[str, float], residuals: Vector) -> list[Vector]:
    """Each residual's cost, and its first and second derivatives."""

def has_symbols(array: Vector | float) -> bool: ...
def colour_columns(columns: Matrix) -> NDArray[np.intp]:
    """Greedy colours from 0 for a pattern's columns, given as rows, with -1 for an empty one."""

def read_nl(bytes: bytes) -> dict[str, Any]:
    """An .nl file: `nl::Data`'s fields, two functions, their degrees. ValueError(cause, line)."""

# A row for each member of a batch, or one row for all.
Rows: TypeAlias = NDArray[np.float64]
Mask: TypeAlias = NDArray[np.bool_]
# x, the multipliers, and each member's `Solution.lifted`. That list is empty if none has any.
Points: TypeAlias = tuple[Rows, Rows, list[Any]]

class Members:
    """Copies of the data that a batch replaces. A list has a matrix for each member, or one."""

    def __init__(
        self,
        *,
        P: Sequence[Matrix] | None = None,
        c: Rows | None = None,
        constant: Rows | None = None,
        A: Sequence[tuple[int, Sequence[Matrix]]] = (),
        b: Sequence[tuple[int, Rows]] = (),
        bounds: tuple[Rows, Rows] | None = None,
        parameters: Rows | None = None,
    ) -> None: ...

class Solutions:
    def points(self) -> Points: ...
    def solved(self) -> Mask:
        """Which are "optimal" or "inaccurate"."""

    def summaries(self) -> list[tuple[str, float, int, float]]:
        """Each one's status, objective, iterations and error."""

    def __getitem__(self, member: int) -> Solution: ...

class Batch:
    """A copy of a solver for each thread. All its calls must replace the same pieces of data."""

    @staticmethod
    def of(solver: Solver) -> Batch | None:
        """None unless all the solver's terms are data or graphs."""

    def solve(
        self,
        members: Members,
        count: int,
        *,
        x0: Rows | None,
        warm: tuple[Any, list[bool]] | None,
        tol: float,
        max_iter: int | None = None,
        time_limit: float | None = None,
        threads: int | None = None,
        presolve: bool = True,
    ) -> Solutions:
        """`warm` has `Points`, and which of them count. A member whose functions have no value at
        its start is "stalled", with NaN as its objective."""

    def derive(
        self,
        members: Members,
        points: tuple[Any, ...],
        wanted: list[bool],
        seeds: tuple[Rows, Rows],
        parameters: int,
        threads: int | None,
    ) -> tuple[list[Rows], Mask]:
        """`Derivative.reverse` for each member that is `wanted`, and which of them have one. The
        others' rows are zero. `parameters` is their number, or 0 if they need no gradient."""
