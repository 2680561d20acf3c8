"""CasADi expressions as functions that the core evaluates through CasADi's buffers."""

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


class Symbols:
    """A program's unknowns and parameters, and the arrays from which its functions read them."""

    def __init__(self, x: Any, p: Any, options: Mapping[str, Any], expand: bool) -> None:
        self.kind = type(x)
        if self.kind not in (ca.SX, ca.MX):
            raise TypeError(f'nlp["x"] must be an SX or MX symbol, got {self.kind.__name__}')
        self.x, self.p = x, self.kind(0, 1) if p is None else p
        for name, symbol in ("x", self.x), ("p", self.p):
            if not (type(symbol) is self.kind and symbol.is_valid_input() and symbol.is_dense()):
                raise ValueError(
                    f'nlp["{name}"] must be dense, and only {self.kind.__name__} symbols'
                )
        self.point, self.parameters = np.zeros(x.numel()), np.zeros(self.p.numel())
        self.options, self.expand = dict(options), expand

    def column(self, expression: Any) -> Any:
        if isinstance(expression, list | tuple):
            expression = ca.vertcat(*expression)
        return ca.densify(ca.vec(self.kind(expression)))

    def output(self, name: str, expression: Any, weights: tuple[Any, Array] | None = None) -> Any:
        """A callable that evaluates `expression`, and the array that receives its nonzeros."""
        inputs = [(self.x, self.point), (self.p, self.parameters), *filter(None, [weights])]
        symbols, arrays = zip(*inputs, strict=True)
        function = ca.Function(name, symbols, [expression], {} if self.expand else self.options)
        if self.expand:
            function = function.expand(name, self.options)
        return Evaluation(function, arrays).output()

    def compiled(self, name: str, column: Any) -> Compiled:
        m, n = column.numel(), self.x.numel()
        weights = self.kind.sym("weights", m), np.zeros(m)
        # CasADi stores matrices by columns, so the transposes are the rows that the core takes.
        slopes = ca.jacobian(column, self.x).T
        curvature = ca.hessian(ca.dot(weights[0], column), self.x)[0].T
        function = _core.Compiled.buffered(
            self.point,
            weights[1],
            self.output(name, column),
            (self.output(f"{name}_jacobian", slopes), _pattern(slopes)),
            (self.output(f"{name}_hessian", curvature, weights), _pattern(curvature)),
        )
        return Compiled(lambda: function, m, n)


class Evaluation:
    """Owns what a buffer's trigger only points to."""

    def __init__(self, function: Any, inputs: Sequence[Array]) -> None:
        self.inputs, self.values = inputs, np.zeros(function.nnz_out(0))
        self.buffer, self.trigger = function.buffer()
        for index, array in enumerate(inputs):
            self.buffer.set_arg(index, memoryview(array))  # type: ignore[arg-type]
        self.buffer.set_res(0, memoryview(self.values))  # type: ignore[arg-type]

    def __call__(self) -> None:
        self.trigger()
        if self.buffer.ret():  # such as an integrator that gave up
            self.values.fill(math.nan)

    def output(self) -> tuple["Evaluation", Array]:
        return self, self.values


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
