"""A second statement of a compiled model, for when rounding has defeated the first.

A modelling layer writes p q >= |w|^2 as (p + q, p - q, 2 w) in a second-order cone, which loses q
if p is far larger. Nor can its user choose the units of the variables that it adds. No solver can
confirm an answer in such terms, so they are changed: the solutions stay the same.
"""

import dataclasses
import time
from typing import Any

import numpy as np
from scipy.sparse import csr_array, diags_array, hstack

from .._solving.problem import Problem
from .._solving.result import Result, Status
from .._statement.arrays import Array
from .._statement.cones import Product, SecondOrder
from .._statement.terms import Affine, Quadratic

# Each round sizes its cones by the point that the last one reached.
MAX_ROUNDS = 3
# Sides of a cone that differ by less than this factor lose too few digits to matter.
LOPSIDED = 1e2
UNFINISHED = (Status.INACCURATE, Status.STALLED, Status.DIVERGING, Status.LOCALLY_INFEASIBLE)


def improved(
    data: dict[str, Any], cone: Product, result: Result, started: float, **options: Any
) -> Result:
    """`result`, or a better one from the problem restated. The limits in `options` count
    from the first solve, which `started` at that reading of `time.perf_counter`.
    """
    best, x, steps = result, result.x, result.nit
    limit = options.pop("time_limit", None)
    for _ in range(MAX_ROUNDS):
        restated = _Restatement(data, cone, x)
        if restated.changes_little:
            break
        if limit is not None:
            options["time_limit"] = max(limit - (time.perf_counter() - started), 0)
        if options.get("max_iter") is not None:
            options["max_iter"] = max(options["max_iter"] - result.nit, 0)
        result = restated.solve(**options)
        x, steps = result.x, steps + result.nit
        is_solution = result.status in (Status.OPTIMAL, Status.INACCURATE)
        if is_solution and (result.error < best.error or best.status is not Status.INACCURATE):
            best = result
        if result.status not in UNFINISHED or not restated.is_boosted:
            break
    return dataclasses.replace(best, nit=steps)


class _Restatement:
    """The rows `join @ split @ (A x + b)` in the variables `x / units`."""

    def __init__(self, data: dict[str, Any], cone: Product, x: Array) -> None:
        self.data, self.cone = data, cone
        rows = hstack([data["A"], csr_array(data["b"][:, None])], format="csr")
        # Applied one by one, so that p and q are separated exactly before they are scaled.
        self.split, self.join, self.is_boosted = _boosts(rows, cone, np.append(x, 1))
        rows = self.join @ (self.split @ rows)
        self.A, self.b = rows[:, :-1], rows[:, [-1]].toarray().ravel()
        sizes = abs(self.A).max(axis=0).toarray().ravel() if len(self.b) else np.zeros(len(x))
        self.units = _power_of_two(1 / np.where(sizes > 0, sizes, 1))
        self.changes_little = not self.is_boosted and np.ptp(np.log(self.units)) < np.log(LOPSIDED)

    def solve(self, callback: Any = None, **options: Any) -> Result:
        """The result in the first statement's terms. Its status depends on no unit."""
        P, c, bounds, units = self.data["P"], self.data["c"], self.data["bounds"], self.units
        scale = diags_array(units)
        problem = Problem(
            Quadratic(None if P is None else scale @ P @ scale, c * units),
            constraints=[Affine(self.A @ scale, self.b, self.cone)],
            bounds=None if bounds is None else bounds / units[:, None],
        )
        if callback is not None:
            options["callback"] = lambda record: callback(record._replace(x=record.x * units))
        found = problem.solve(**options)
        x, (y,) = found.x * units, found.multipliers
        lower, upper = (side / units for side in found.bound_multipliers)
        y = self.split.T @ (self.join.T @ y)
        return dataclasses.replace(found, x=x, multipliers=[y], bound_multipliers=(lower, upper))


def _power_of_two(sizes: Array) -> Array:
    """Factors that round nothing."""
    return np.asarray(np.exp2(np.round(np.log2(sizes)).clip(-200, 200)))


def _boosts(rows: Any, cone: Product, point: Array) -> tuple[Any, Any, bool]:
    """A map from (p + q, p - q) to (p, q), and one back that makes both of unit size at `point`."""
    dims = np.array([factor.dim for factor in cone.cones])
    is_wide = np.array([isinstance(factor, SecondOrder) for factor in cone.cones]) & (dims > 2)
    heads, dims = (np.cumsum(dims) - dims)[is_wide], dims[is_wide]
    p, q = (rows[heads] + rows[heads + 1]) / 2, (rows[heads] - rows[heads + 1]) / 2
    is_rotated = abs(p.multiply(q)).sum(axis=1) == 0
    squares = (rows @ point) ** 2
    product = np.array([squares[h + 2 : h + d].sum() / 4 for h, d in zip(heads, dims, strict=True)])
    sides = abs(np.array([p @ point, q @ point]))
    with np.errstate(all="ignore"):
        # The smaller side may be mostly error, but cannot be below what the cone asks of it.
        sides = np.maximum(sides, product / sides.max(axis=0))
        ratio = sides.max(axis=0) / sides.min(axis=0)
    chosen = is_rotated & np.isfinite(ratio) & (ratio > LOPSIDED)
    heads, dims = heads[chosen], dims[chosen]
    # Even powers, so that the factor of w is exact too.
    first, second = _power_of_two(sides[:, chosen] ** -0.5)
    diagonal = np.ones(rows.shape[0])
    split = _pairs(diagonal.copy(), heads, *np.full((2, len(heads)), 0.5))
    for head, dim, factor in zip(heads, dims, first * second, strict=True):
        diagonal[head : head + dim] = factor
    return split, _pairs(diagonal, heads, first**2, second**2), bool(len(heads))


def _pairs(diagonal: Array, heads: Any, a: Array, b: Array) -> Any:
    """A diagonal matrix, but for a block [[a, b], [a, -b]] at each of `heads`."""
    diagonal[heads], diagonal[heads + 1] = a, -b
    places = np.r_[heads, heads + 1], np.r_[heads + 1, heads]
    return diags_array(diagonal) + csr_array((np.r_[b, a], places), shape=(len(diagonal),) * 2)
