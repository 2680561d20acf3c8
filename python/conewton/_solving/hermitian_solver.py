"""The core's solver for problems with Hermitian cones. Its callers never see the embedding."""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from .. import _core
from .._statement.arrays import Array, Matrix, matrix, matrix_spec
from .._statement.embedding import Spec, as_images, embedded, has_hermitian
from .._statement.row_layouts import rows_renamed


def core_solver(
    n: int, objective: Spec, constraints: Sequence[Spec], cone: Spec | None, bounds: Any
) -> Any:
    """`_core.Solver`, or what stands for it."""
    cones = [spec[1] for spec in constraints] + ([] if cone is None else [cone])
    kind = HermitianSolver if any(map(has_hermitian, cones)) else _core.Solver
    return kind(n, objective, constraints, cone, bounds)


def _read(spec: Any) -> Matrix:
    """Undo `matrix_spec`."""
    return sp.csr_matrix(spec[:1:-1], spec[:2]) if isinstance(spec, tuple) else spec


def _written(value: Matrix) -> Any:
    return matrix_spec(matrix(value, "a matrix"))


class Amended:
    """A solution of the core's with some fields replaced."""

    def __init__(self, solution: _core.Solution, **fields: Any) -> None:
        self.solution = solution
        vars(self).update(fields)

    def __getattr__(self, name: str) -> Any:
        return getattr(self.solution, name)


class HermitianSolver:
    """Solves with real blocks of twice the order, whose rows are `self.rows` times the user's.

    Those blocks' multipliers are not unique, which makes the projection equations singular. So
    Algorithm 1 and the derivative get the cones as images, which is exact but dearer.
    """

    def __init__(
        self, n: int, objective: Spec, constraints: Sequence[Spec], cone: Spec | None, bounds: Any
    ) -> None:
        self.given = n, objective, constraints, cone, bounds
        self.changes: dict[Any, dict[str, Any]] = {}
        self.maps = [embedded(spec[1]) for spec in constraints]
        blocks = [found.matrix for found in self.maps]
        # With data alone the real matrix itself is the unknown, x = columns' z, so that the back
        # ends for a matrix variable see it.
        self.columns: Matrix | None = None
        extra = []
        if cone is not None and has_hermitian(cone):
            cone, doubling = embedded(cone)
            blocks.append(doubling)
            if bounds is None and all(spec[0] == "data" for spec in (objective, *constraints)):
                self.columns = doubling
            else:
                extra.append(("data", cone, matrix_spec(doubling), np.zeros(doubling.shape[0])))
                cone = None
        elif cone is not None:
            blocks.append(sp.identity(n))
        self.rows = sp.block_diag(blocks + [sp.identity(n)] * (2 * (bounds is not None)), "csr")
        if self.columns is not None:
            objective = "data", self._curvature(objective[1]), self._in(objective[2]), objective[3]
            n = self.columns.shape[0]
        specs = [self._constraint(index, spec) for index, spec in enumerate(constraints)]
        self.solver = _core.Solver(n, objective, specs + extra, cone, bounds)

    def _in(self, x: Any) -> Any:
        return x if x is None or self.columns is None else self.columns @ x

    def _out(self, z: Any) -> Any:
        return z if z is None or self.columns is None else self.columns.T @ z

    def _curvature(self, spec: Any) -> Any:
        """P for the core's unknowns. A multiple of the identity stays one."""
        if spec is None or self.columns is None:
            return spec
        P, (size, n) = sp.csr_matrix(_read(spec)), self.columns.shape
        level = max(float(np.median(P.diagonal())), 0.0)
        rest = self.columns @ (P - level * sp.identity(n)) @ self.columns.T
        return _written(rest + level * sp.identity(size))

    def _slope(self, index: int, spec: Any) -> Any:
        if spec is None:
            return None
        A = self.maps[index].matrix @ _read(spec)
        return _written(A if self.columns is None else A @ self.columns.T)

    def _constraint(self, index: int, spec: Spec) -> Spec:
        cone, doubling = self.maps[index]
        if self.columns is None and not has_hermitian(spec[1]):
            return spec
        if spec[0] == "data":
            return "data", cone, self._slope(index, spec[2]), doubling @ spec[3]
        value, jacobian, hessian = spec[2:]
        if isinstance(hessian, tuple):
            second: Any = (lambda x, y, v: hessian[0](x, doubling.T @ y, v),)
        else:
            second = hessian and (lambda x, y: hessian(x, doubling.T @ y))
        return (
            "callback",
            cone,
            lambda x: doubling @ value(x),
            jacobian and (lambda x: self._slope(index, jacobian(x))),
            second,
        )

    @cached_property
    def exact(self) -> _core.Solver:
        """The solver with the cones as images."""
        n, objective, constraints, cone, bounds = self.given
        specs = [(spec[0], as_images(spec[1]), *spec[2:]) for spec in constraints]
        solver = _core.Solver(n, objective, specs, cone and as_images(cone), bounds)
        for change in self.changes.values():
            solver.update(**change)
        return solver

    def update(self, **changes: Any) -> None:
        mapped = {name: self._in(new) if name == "c" else new for name, new in changes.items()}
        mapped["P"] = self._curvature(changes.get("P"))
        rows = changes.pop("constraints", ())
        mapped["constraints"] = [
            (k, self._slope(k, A), None if b is None else self.maps[k].matrix @ b)
            for k, A, b in rows
        ]
        self.solver.update(**mapped)
        # The latest of each, for `exact` to catch up with.
        self.changes.update({name: {name: new} for name, new in changes.items()})
        for k, A, b in rows:
            for name, row in (("A", (k, A, None)), ("b", (k, None, b))):
                if row[1] is not None or row[2] is not None:
                    self.changes[name, k] = {"constraints": [row]}
        vars(self).pop("exact", None)

    def solve(
        self,
        *,
        x0: Array | None = None,
        warm: tuple[Array, Array] | None = None,
        observer: Callable[..., bool] | None = None,
        **options: Any,
    ) -> Any:
        if options.get("method") == "newton":
            return self.exact.solve(x0=x0, warm=warm, observer=observer, **options)
        solution = self.solver.solve(
            x0=self._in(x0),
            warm=warm and (self._in(warm[0]), self.rows @ warm[1]),
            observer=observer and (lambda record, z, raw: observer(record, self._out(z), raw)),
            **options,
        )
        certificate = solution.certificate
        is_rows = solution.status == "infeasible" and certificate is not None
        return Amended(
            solution,
            x=self._out(solution.x),
            multipliers=self.rows.T @ solution.multipliers,
            certificate=self.rows.T @ certificate if is_rows else self._out(certificate),
        )

    def diagnose(self, solution: Any, tol: float) -> str | None:
        if not isinstance(solution, Amended):
            return self.exact.diagnose(solution, tol)
        message = self.solver.diagnose(solution.solution, tol)
        return message and rows_renamed(
            message, lambda k, row: f"row {abs(self.maps[k].matrix[[row]]).argmax()}"
        )

    def presolve_report(self) -> str | None:
        return self.solver.presolve_report()

    def gradient(self, x: Array) -> Array:
        return self.solver.gradient(x)

    def derivative(self, x: Array, multipliers: Array) -> _core.Derivative:
        return self.exact.derivative(x, multipliers)
