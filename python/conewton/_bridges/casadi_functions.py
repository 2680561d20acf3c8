"""CasADi expressions as the core's functions.

The core takes over an SX expression's instructions if it knows them all, since its own derivatives
cost a third of CasADi's. Any other expression is evaluated through CasADi's buffers.
"""

import contextlib
import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from .. import _core
from .._derivatives.compiled import Compiled
from .._extras import require
from .._statement.arrays import Array
from .._statement.cones import PSD, Cone, checked_cone
from .._statement.triangle import pack, smat

ca = require("casadi", "casadi")
OPERATIONS = {code: name[3:].lower() for name, code in vars(ca).items() if name.startswith("OP_")}


class Symbols:
    """A program's unknowns and parameters, and how its functions are to be made."""

    def __init__(self, x: Any, p: Any, options: Mapping[str, Any], expand: bool) -> None:
        self.kind = type(x)
        if self.kind not in (ca.SX, ca.MX):
            raise TypeError(f'nlp["x"] must be an SX or MX symbol, got {self.kind.__name__}')
        is_empty = p is None or (p.numel() if hasattr(p, "numel") else np.size(p)) == 0
        self.x, self.p = x, self.kind(0, 1) if is_empty else p
        for name, symbol in ("x", self.x), ("p", self.p):
            if not (type(symbol) is self.kind and symbol.is_valid_input()):
                raise ValueError(f'nlp["{name}"] must be only {self.kind.__name__} symbols')
        if not x.is_dense():
            raise ValueError('nlp["x"] must be dense')
        self.options, self.expand = dict(options), expand
        # What the last evaluation that failed said, if any.
        self.failures: list[str] = []

    def column(self, expression: Any) -> Any:
        if isinstance(expression, list | tuple):
            expression = ca.vertcat(*expression)
        return ca.densify(ca.vec(self.kind(expression)))

    def function(self, name: str, expression: Any, *more: Any) -> Any:
        """The CasADi function of x, p and `more`."""
        inputs = [self.x, self.p, *more]
        function = ca.Function(name, inputs, [expression], {} if self.expand else self.options)
        return function.expand(name, self.options) if self.expand else function

    def within_simple_rows(self, g: Any, x: Array, p: Array, sides: Array) -> Array:
        """x, moved to meet the rows of g that are affine in a single variable."""
        pattern = ca.jacobian_sparsity(g, self.x)
        rows, columns = (np.array(part, int) for part in pattern.get_triplet())
        is_simple = np.bincount(rows, minlength=g.numel()) == 1
        is_simple &= ~np.array(ca.which_depends(g, self.x, 2, True), bool)
        rows, columns = rows[is_simple[rows]], columns[is_simple[rows]]
        if not len(rows):
            return x
        simple = ca.Function("simple", [self.x, self.p], [g[rows.tolist()]])
        at_zero, at_one = (simple(at, ca.DM(self.p.sparsity(), p)).full().ravel() for at in (0, 1))
        with np.errstate(all="ignore"):
            lower, upper = np.sort((sides[:, rows] - at_zero) / (at_one - at_zero), axis=0)
        moved = x.copy()
        np.fmax.at(moved, columns, np.where(lower < np.inf, lower, np.nan))
        np.fmin.at(moved, columns, np.where(upper > -np.inf, upper, np.nan))
        return moved

    def compiled(self, name: str, column: Any) -> "Translated | Buffered":
        if (self.kind is ca.SX or self.expand) and not self.options:
            with contextlib.suppress(NotImplementedError):
                return Translated(self.function(name, column))
        return Buffered(name, column, self)


class Translated(Compiled):
    """An SX function of x and p, as the core's own graph."""

    def __init__(self, function: Any) -> None:
        m, n = function.nnz_out(0), function.nnz_in(0)
        instructions: list[tuple[str, int, int, float]] = []
        # CasADi reuses its registers. This is the instruction that last wrote to each.
        writers: dict[int, int] = {}
        outputs = [0] * m
        for k in range(function.n_instructions()):
            name = OPERATIONS[function.instruction_id(k)]
            if name == "call":
                raise NotImplementedError("it calls another function")
            operands, places = function.instruction_input(k), function.instruction_output(k)
            if name == "output":
                outputs[places[1]] = writers[operands[0]]
                continue
            if name == "input":
                instructions.append((name, n * operands[0] + operands[1], 0, 0.0))
            elif name == "const":
                instructions.append((name, 0, 0, function.instruction_constant(k)))
            else:
                instructions.append((name, writers[operands[0]], writers[operands[-1]], 0.0))
            writers[places[0]] = len(instructions) - 1
        listed = _core.Compiled.listed(n, function.nnz_in(1), instructions, outputs)
        super().__init__(lambda: listed, m, n)
        self.set_parameters = listed.set_parameters
        self.parameter_gradient = listed.parameter_gradient


class Buffered(Compiled):
    """Any expression, which CasADi differentiates and evaluates between fixed arrays."""

    def __init__(self, name: str, column: Any, symbols: Symbols) -> None:
        x, p, y = symbols.x, symbols.p, symbols.kind.sym("weights", column.numel())
        self.inputs = point, _, weights = [np.zeros(symbol.nnz()) for symbol in (x, p, y)]

        def output(part: str, expression: Any) -> tuple[Evaluation, Array]:
            own = symbols.function(f"{name}_{part}", expression, y)
            evaluation = Evaluation(own, self.inputs, symbols.failures)
            return evaluation, evaluation.values

        # CasADi stores matrices by columns, so the transposes are the rows that the core takes.
        slopes, second = ca.jacobian(column, x).T, None
        # A callback or an external function may have first derivatives only, and none by p.
        with contextlib.suppress(RuntimeError):
            curvature = ca.hessian(ca.dot(y, column), x)[0].T
            second = output("hessian", curvature), _pattern(curvature)
        function = _core.Compiled.buffered(
            point,
            weights,
            output("value", column),
            (output("jacobian", slopes), _pattern(slopes)),
            second,
        )
        super().__init__(lambda: function, len(weights), len(point))
        try:
            by_p = ca.project(ca.gradient(ca.dot(y, column), p), p.sparsity())
        except RuntimeError:
            by_p = symbols.kind(ca.DM(p.sparsity(), math.nan))
        self.by_p, _ = output("by_p", by_p)

    def set_parameters(self, parameters: Array) -> None:
        self.inputs[1][:] = parameters

    def parameter_gradient(self, x: Array, weights: Array) -> Array:
        self.inputs[0][:], self.inputs[2][:] = x, weights
        self.by_p()
        return self.by_p.values


class Evaluation:
    """Owns what a buffer's trigger only points to."""

    def __init__(self, function: Any, inputs: Sequence[Array], failures: list[str]) -> None:
        self.failures = failures
        self.inputs, self.values = inputs, np.zeros(function.nnz_out(0))
        self.buffer, self.trigger = function.buffer()
        for index, array in enumerate(inputs):
            self.buffer.set_arg(index, memoryview(array))  # type: ignore[arg-type]
        self.buffer.set_res(0, memoryview(self.values))  # type: ignore[arg-type]

    def __call__(self) -> None:
        """NaN if it fails, as an integrator may, so that the step is shortened."""
        try:
            self.trigger()
            has_failed = self.buffer.ret()
        except RuntimeError as error:
            if "KeyboardInterrupt" in str(error):  # CasADi passes on only an exception's words.
                raise KeyboardInterrupt from None
            has_failed, self.failures[:] = True, [str(error).strip().rpartition("\n")[2]]
        if has_failed:
            self.values.fill(math.nan)


def _pattern(transposed: Any) -> tuple[Any, ...]:
    sparsity = transposed.sparsity()
    starts, indices = (np.array(part, np.int64) for part in sparsity.get_ccs())
    return sparsity.size2(), sparsity.size1(), starts, indices, np.zeros(len(indices))


class Membership:
    """An expression in a cone: its rows, and the shape of its multiplier."""

    def __init__(self, pair: Any, name: str, symbols: Symbols) -> None:
        if not isinstance(pair, tuple | list) or len(pair) != 2:
            raise TypeError(f"{name} must be a pair (expression, cone), got {pair!r}")
        expression = ca.densify(symbols.kind(pair[0]))
        self.cone: Cone = checked_cone(pair[1], f"the cone of {name}")
        self.shape = expression.shape
        self.order = self.cone.order if isinstance(self.cone, PSD) else 0
        if self.order and self.shape == (self.order,) * 2:
            _check_symmetry(expression, name, symbols)
            j, i = np.tril_indices(self.order)
            doubled = ca.vec(expression + expression.T)[(j * self.order + i).tolist()]
            self.rows = doubled * np.where(i == j, 0.5, math.sqrt(0.5))
        elif expression.numel() == self.cone.dim:
            self.order, self.rows = 0, ca.vec(expression.T)
        else:
            raise ValueError(
                f"{name} has shape {self.shape}, but its cone {self.cone!r} "
                f"has dimension {self.cone.dim}"
            )

    def multiplier(self, rows: Array) -> Any:
        return ca.DM(smat(rows) if self.order else rows.reshape(self.shape))


def _check_symmetry(matrix: Any, name: str, symbols: Symbols) -> None:
    """At one arbitrary point, as expressions cannot be compared."""
    rng = np.random.default_rng(0)
    arguments = (rng.uniform(0.1, 0.9, symbol.shape) for symbol in (symbols.x, symbols.p))
    value = ca.Function("matrix", [symbols.x, symbols.p], [matrix])(*arguments).full()
    if np.isfinite(value).all():
        pack(value, name)
