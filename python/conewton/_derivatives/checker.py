"""Compare hand-written derivatives with finite differences."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from .. import _core
from .._statement.arrays import Array, Matrix, number, real_or_complex
from .._statement.bound_terms import bound
from .._statement.checked_problem import Description, describe
from .._statement.parameters import Held
from .._statement.row_layouts import Complex, shaped_matrix
from .._statement.terms import Constraint, FirstDerivative, Function, LeastSquares
from .._statement.unknowns import Unknowns
from .callbacks import Paired

# A gap counts only if it is this many times the differences' own estimated error.
MARGIN = 10.0
SHOWN = 10


class Mistake(NamedTuple):
    """One entry of a derivative that differences do not bear out."""

    name: str
    entry: tuple[int, ...]
    given: float
    estimate: float

    def __str__(self) -> str:
        place = f"{self.name}[{', '.join(map(str, self.entry))}]"
        return f"{place} is {self.given:.8g}, but differences give {self.estimate:.8g}"


class DerivativeCheck(NamedTuple):
    """The derivatives compared and their wrong entries, worst first. True if there are none."""

    checked: list[str]
    mistakes: list[Mistake]

    def __bool__(self) -> bool:
        return not self.mistakes

    def __repr__(self) -> str:
        if not self.checked:
            return "no hand-written derivative to check"
        if not self.mistakes:
            return f"differences agree with {', '.join(self.checked)}"
        lines = [str(mistake) for mistake in self.mistakes[:SHOWN]]
        if len(self.mistakes) > SHOWN:
            lines.append(f"and {len(self.mistakes) - SHOWN} more entries")
        return "\n".join(lines)


def check_derivatives(
    objective: Any,
    x0: Any = None,
    *,
    jac: FirstDerivative = None,
    hess: Function | None = None,
    constraints: Any = (),
    bounds: Any = None,
    tol: float = 1e-5,
    parameters: Any = None,
) -> DerivativeCheck:
    """Compare each given derivative with differences at `x0`, to the relative accuracy `tol`.

    It takes the arguments of `minimize`, or a `Problem`. A Hessian is compared only once its
    first derivative is right; a constraint's, with fixed random weights y.
    """
    if isinstance(getattr(objective, "_description", None), Description):
        problem = objective._description
        if x0 is not None:
            problem = problem._replace(x0=problem.point(x0, "x0"))
    else:
        problem = describe(
            objective, x0, jac, hess, constraints, None, bounds, False, None, parameters
        )
    if problem.parameters is not None:
        problem = bound(problem, Held(problem.parameters))
    checker = Checker(problem, number(tol, "tol"))
    if isinstance(fit := problem.objective, LeastSquares):
        checker.function(fit.residual, fit.jac, fit.hess, "objective.")
    else:
        checker.function(problem.objective, problem.jac, problem.hess, "")
    for index, constraint in enumerate(problem.constraints):
        if isinstance(constraint, Constraint):
            prefix = f"{problem.label(index)}."
            checker.function(constraint.fun, constraint.jac, constraint.hess, prefix)
    checker.mistakes.sort(key=lambda m: -np.nan_to_num(abs(m.given - m.estimate), nan=np.inf))
    mistakes = checker.mistakes
    if (unknowns := problem.unknowns) is not None:
        mistakes = [_named(m, unknowns) if m.name.endswith("jac(x)") else m for m in mistakes]
    return DerivativeCheck(checker.checked, mistakes)


def _named(mistake: Mistake, unknowns: Unknowns) -> Mistake:
    """A first derivative's mistake, in the structure that it was given in."""
    part, row = unknowns.locate(mistake.entry[-1])
    index, unit = part.layout.unit(row)
    name = mistake.name + part.suffix + (".imag" if unit.imag else "")
    figures = mistake.given * abs(unit), mistake.estimate * abs(unit)
    return Mistake(name, (*mistake.entry[:-1], *index), *figures)


class Checker:
    """Gathers the findings for one problem at one point."""

    def __init__(self, problem: Description, tol: float) -> None:
        self.n, self.bounds, self.tol = problem.n, problem.bounds, tol
        self.x = problem.start()
        self.checked: list[str] = []
        self.mistakes: list[Mistake] = []

    def function(self, fun: Function, jac: Any, hess: Function | None, prefix: str) -> None:
        """Check the objective, whose prefix is empty, or a constraint."""
        name = f"{prefix}fun" if prefix else "objective"
        if jac is True:
            paired = Paired(fun, name)
            fun, jac = paired.value, paired.derivative
        if not callable(jac):
            return
        value = real_or_complex(fun(self.x.copy()), f"{name}(x)")
        if not np.isfinite(value).all():
            raise ValueError(f"{name}(x) is not finite at x0, so there is nothing to compare")
        shape = np.atleast_1d(value).shape if prefix else ()
        # A complex value is compared as its real parts, and then its imaginary parts.
        parts = Complex(shape) if prefix and value.dtype.kind == "c" else None

        def first(x: Array) -> Matrix:
            given = jac(x)
            if parts:
                return parts.jacobian(given, self.n, f"{prefix}jac(x)")
            if not sp.issparse(given) and np.shape(given) == (*shape, self.n):
                given = np.reshape(given, (-1, self.n))
            return shaped_matrix(given, (value.size, self.n), f"{prefix}jac(x)")

        def values(x: Array) -> Array:
            given = real_or_complex(fun(x), f"{name}(x)")
            return parts.values(np.atleast_1d(given), name) if parts else given.real.ravel()

        entries = (2, *shape) if parts else shape
        if not self._compare(f"{prefix}jac(x)", first(self.x.copy()), values, entries) or not hess:
            return
        y: Any = np.random.default_rng(0).uniform(0.5, 1.0, entries) if prefix else np.ones(())
        y = y[0] + 1j * y[1] if parts else y
        if y.ndim > 1 and y.shape[-1] == y.shape[-2]:
            y = (y + y.swapaxes(-1, -2).conj()) / 2
        weights = parts.rows(y) if parts else y.ravel()
        label = f"{prefix}hess(x, y)" if prefix else "hess(x)"
        given = hess(self.x.copy(), y.copy()) if prefix else hess(self.x.copy())
        second = shaped_matrix(given, (self.n, self.n), label)
        self._compare(label, second, lambda x: first(x).T @ weights, (self.n,))

    def _compare(self, name: str, given: Matrix, function: Function, shape: Any) -> bool:
        found = [
            Mistake(name, (*map(int, np.unravel_index(row, shape or 1)[: len(shape)]), i), *pair)
            for row, i, *pair in self._gaps(sp.csc_matrix(given, copy=True), function)
        ]
        self.checked.append(name)
        self.mistakes += found
        return not found

    def _gaps(self, given: Matrix, function: Function) -> Iterator[tuple[int, int, float, float]]:
        starts, rows, slopes, errors = _core.Solver.differences(
            lambda x: np.array(function(x), float), self.x, self.bounds
        )
        is_fixed = np.zeros(self.n, bool) if self.bounds is None else np.equal(*self.bounds)
        for i in np.flatnonzero(~is_fixed).tolist():
            column, entries = given[:, i].toarray().ravel(), slice(starts[i], starts[i + 1])
            estimate, error = np.zeros((2, len(column)))
            estimate[rows[entries]], error[rows[entries]] = slopes[entries], errors[entries]
            close = np.abs(column - estimate) <= self.tol * np.abs(estimate) + MARGIN * error
            for row in np.flatnonzero(~close & np.isfinite(error)):
                yield int(row), i, float(column[row]), float(estimate[row])
