"""AMPL's .nl files. The core reads and differentiates them; this states them as a problem."""

from __future__ import annotations

import warnings
from pathlib import Path
from typing import Any

import numpy as np

from .. import _core
from .._derivatives.compiled import Compiled, Objective, Rows, with_infinities
from .._solving.guesses import guess
from .._solving.result import Result
from .._statement.arrays import Array
from .._statement.cones import Nonnegative
from .._statement.row_layouts import Ranges
from .._statement.terms import Affine, Constraint
from .model import Model, sparse
from .text import Malformed, decoded, plain, unpack

LINEAR, QUADRATIC = 1, 2


class Part:
    """Makes one of a file's two functions. Pickled, it is the file's bytes."""

    def __init__(self, data: bytes, name: str, found: dict[str, Any] | None = None) -> None:
        self.data, self.name, self.found = data, name, found

    def __call__(self) -> _core.Compiled:
        function: _core.Compiled = (self.found or _core.read_nl(self.data))[self.name]
        return function

    def __reduce__(self) -> tuple[Any, ...]:
        return Part, (self.data, self.name)


def parse(data: bytes, stub: Path | None = None) -> Model:
    """`stub` is the file's path without its extension, beside which the names may lie."""
    if not data.startswith(b"b"):
        data = plain(data).lstrip()
    try:
        found = _core.read_nl(data)
    except ValueError as error:
        raise Malformed(*error.args) from None
    bounds, sides = (with_infinities(found[key].reshape(-1, 2).T) for key in ("bounds", "sides"))
    n, m = bounds.shape[1], sides.shape[1]
    if n == 0:
        raise Malformed("the file has no variable")
    names, row_names = _names(stub, ".col", n), _names(stub, ".row", m)
    _refuse_unsupported(found, names, row_names)
    _refuse_impossible(bounds, "variable", names)
    _refuse_impossible(sides, "row", row_names)

    objective = Objective(Compiled(Part(data, "objective", found), 1, n))
    rows = Rows(Compiled(Part(data, "rows", found), m, n), Ranges(*sides))
    rows.ranges.names = row_names
    has_linear_rows, degree = found["row_degree"] <= LINEAR, found["objective_degree"]
    is_data = degree <= (QUADRATIC if has_linear_rows else LINEAR)
    constraints: list[Affine | Constraint] = [
        rows.as_data() if has_linear_rows else rows.constraint(),
        *_uncrossed(bounds),
    ]
    has_guess = found["duals"] is not None and found["duals"].any() and len(constraints) == 1
    return Model(
        objective.as_data(degree <= LINEAR) if is_data else objective,
        constraints,
        bounds.T if np.isfinite(bounds).any() else None,
        found["maximize"],
        names,
        row_names=row_names,
        x0=found["start"],
        guess=_guess(found, objective, rows.compiled, bounds) if has_guess else None,
        ampl_options=(found["options"], found["tolerance"]),
    )


def _names(stub: Path | None, extension: str, count: int) -> list[str] | None:
    """A name a line. Those of the objectives follow those of the rows."""
    path = None if stub is None else stub.with_name(stub.name + extension)
    if path is None or count == 0 or not path.is_file():
        return None
    try:
        with path.open("rb") as file:
            names = [decoded(line.strip()) for line in plain(unpack(file)).strip().split(b"\n")]
        if len(names) < count or (len(names) > count and extension == ".col"):
            raise Malformed(f"it has {len(names)} names for {count}")
    except Malformed as error:
        warnings.warn(f"{path} was not used: {error.cause}", stacklevel=5)
        return None
    return names[:count]


def _named(kind: str, index: int, names: list[str] | None) -> str:
    return f"{kind} {index}" if names is None else repr(names[index])


def _refuse_unsupported(
    found: dict[str, Any], names: list[str] | None, row_names: list[str] | None
) -> None:
    if found["integer"] is not None:
        name = _named("variable", found["integer"], names)
        raise Malformed(f"integer variables are not supported, and {name} is one")
    if found["complementarity"] is not None:
        name = _named("row", found["complementarity"], row_names)
        raise Malformed(f"complementarity constraints are not supported, and {name} is one")


def _refuse_impossible(sides: Array, kind: str, names: list[str] | None) -> None:
    for index in np.flatnonzero((sides[0] == np.inf) | (sides[1] == -np.inf)).tolist():
        raise Malformed(f"{_named(kind, index, names)} is required to be infinite")


def _uncrossed(bounds: Array) -> list[Affine]:
    """Bounds that cross make a problem infeasible, not malformed. Rows can be proved so."""
    crossed = np.flatnonzero(bounds[0] > bounds[1])
    if not len(crossed):
        return []
    ranges = Ranges(*bounds[:, crossed])
    size = len(ranges.sign)
    A = sparse(ranges.sign, np.arange(size), crossed[ranges.source], (size, bounds.shape[1]))
    rows = Affine(A, -ranges.sign * ranges.limit, Nonnegative(size))
    rows._layout = ranges
    bounds[:, crossed] = [[-np.inf], [np.inf]]
    return [rows]


def _guess(found: dict[str, Any], objective: Objective, rows: Compiled, bounds: Array) -> Result:
    """A file has no multipliers for bounds. A near bound takes what the rows leave of the slope."""
    sign = -1.0 if found["maximize"] else 1.0
    x, y = np.clip(found["start"], *bounds), sign * found["duals"]
    left = sign * objective.gradient(x) - rows.jacobian(x).T @ y
    lower, upper = np.where(x - bounds[0] < left, left, 0), np.where(x - bounds[1] > left, -left, 0)
    return guess(x, [y], (np.nan_to_num(lower), np.nan_to_num(upper)))
