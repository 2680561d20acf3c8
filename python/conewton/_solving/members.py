"""The values of a batch: which of them differ between its members, and their flat forms."""

import copy
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from .. import _core
from .._statement.arrays import Array, matrix_spec, real, real_or_complex
from .._statement.checked_problem import Description, read_bounds, spread_bounds
from .._statement.named_terms import flat_bounds
from .._statement.row_layouts import Layout, Mirrored, Ranges, Shaped, shaped_matrix
from .._statement.unknowns import Part, Unknowns
from .updates import by_constraint, data_objective, present_parameters

KEYWORDS = "P", "c", "constant", "A", "b", "bounds", "parameters"


class Leaf(NamedTuple):
    """One array among the values."""

    name: str
    key: Any
    """Its key, if the keyword's value is a dict."""
    value: Any
    part: Part
    """Where it goes in its flat vector. The key of a constraint's is the constraint's index."""
    is_batched: bool

    @property
    def label(self) -> str:
        return self.name + self.part.suffix


def folded(layout: Layout, rows: Array) -> Any:
    """`layout.fold` of each of these rows."""
    if isinstance(layout, Ranges):
        return np.reshape([layout.fold(own) for own in rows], (len(rows), *layout.shape))
    return rows if type(layout) is Layout else np.moveaxis(layout.fold(rows.T), -1, 0)


def _parts(unknowns: Unknowns | None, n: int, given: Any, name: str) -> Iterator[tuple[Part, Any]]:
    """Of something that is shaped like x, or is its vector."""
    if unknowns is None or (name != "bounds" and unknowns.is_flat(given)):
        return iter([(Part(None, "", Shaped((n,)), slice(0, n)), given)])
    return unknowns.given(given, name)


def _pairs(given: Any, shape: tuple[int, ...]) -> Any:
    """(low, high) as an array of pairs, if a side differs between the members."""
    if not (isinstance(given, tuple) and len(given) == 2):
        return given
    if all(np.ndim(side) != len(shape) + 1 for side in given):
        return given
    sides = zip(given, (-np.inf, np.inf), strict=True)
    return np.stack(np.broadcast_arrays(*(far if s is None else s for s, far in sides)), -1)


def _is_sparse(value: Any) -> bool:
    """Whether it is a sparse matrix, or a list with such."""
    return any(map(sp.issparse, value if isinstance(value, list | tuple) else [value]))


def leaves(problem: Description, name: str, given: Any) -> Iterator[Leaf]:
    """A keyword's arrays. One is batched if it has one more axis than a member's would."""
    n, axes = problem.n, {"P": (problem.n,), "A": (problem.n,), "bounds": (2,)}.get(name, ())
    if name in ("P", "c", "constant") and data_objective(problem).P is None and name == "P":
        raise ValueError("P can be updated only if the objective was made with one")
    if name == "bounds" and problem.bounds is None:
        raise ValueError("bounds can be updated only if the problem was made with bounds")
    parts: Any
    if name in ("A", "b"):
        parts = [
            (Part(k, f" of {problem.label(k)}", problem.constraints[k]._layout, slice(0)), value)  # type: ignore[arg-type]
            for k, value in by_constraint(problem, given, name).items()
        ]
    elif name == "parameters":
        parts = present_parameters(problem).parts(given)
    elif name in ("P", "constant"):
        parts = [(Part(None, "", Shaped((n,) if name == "P" else ()), slice(0, 1)), given)]
    else:
        parts = _parts(problem.unknowns, n, given, name)
    is_dict = isinstance(given, Mapping) and not sp.issparse(given)
    for part, value in parts:
        shape = (*part.layout.shape, *axes)
        value = _pairs(value, part.layout.shape) if name == "bounds" else value
        is_batched = _is_sparse(value) and not sp.issparse(value)
        if not (_is_sparse(value) or (name == "bounds" and isinstance(value, tuple))):
            found = np.shape(value)
            # A single row's b may be a number, so a vector of them is a batch.
            is_numbers = name == "b" and shape == (1,) and len(found) == 1 and found != shape
            is_batched = is_numbers or len(found) == len(shape) + 1
        yield Leaf(name, part.key if is_dict else None, value, part, is_batched)


class Members:
    """With `symmetrize`, only the symmetric part of what must be symmetric counts."""

    def __init__(self, problem: Description, values: Mapping[str, Any], symmetrize: bool) -> None:
        self.problem, self.symmetrize = problem, symmetrize
        self.leaves = [leaf for name in values for leaf in leaves(problem, name, values[name])]
        batched = [leaf for leaf in self.leaves if leaf.is_batched]
        self.is_batched, self.count = bool(batched), len(batched[0].value) if batched else 1
        for leaf in batched:
            if len(leaf.value) != self.count:
                raise ValueError(
                    f"{leaf.label} has {len(leaf.value)} members, "
                    f"but {batched[0].label} has {self.count}"
                )
        self.leaves = [self._own(leaf) for leaf in self.leaves]

    def _own(self, leaf: Leaf) -> Leaf:
        """With a copy of its array, which the caller may change before the backward solve."""
        value, layout = leaf.value, leaf.part.layout
        is_plain = isinstance(value, np.ndarray) and value.dtype != object
        if (leaf.name == "bounds" and not is_plain) or _is_sparse(value):
            return leaf
        value = np.array(real_or_complex(value, leaf.label))
        if self.symmetrize and (leaf.name == "P" or isinstance(layout, Mirrored)):
            last = len(layout.shape) + leaf.is_batched - (leaf.name != "P")
            if leaf.name != "bounds" and value.ndim > last > 0:
                if value.shape[last] == value.shape[last - 1]:
                    value = (value + value.swapaxes(last, last - 1).conj()) / 2
        return leaf._replace(value=value)

    def without(self, name: str) -> "Members":
        members = copy.copy(self)
        members.leaves = [leaf for leaf in self.leaves if leaf.name != name]
        return members

    def named(self, name: str) -> list[Leaf]:
        return [leaf for leaf in self.leaves if leaf.name == name]

    def gathered(self, arrays: Any) -> dict[str, Any]:
        """An array for each leaf, in the structure of the values."""
        values: dict[str, Any] = {}
        for leaf, array in zip(self.leaves, arrays, strict=True):
            if leaf.key is None:
                values[leaf.name] = array
            else:
                values.setdefault(leaf.name, {})[leaf.key] = array
        return values

    def member(self, index: int) -> dict[str, Any]:
        """One member's values."""
        return self.gathered(
            own.value[index] if own.is_batched else own.value for own in self.leaves
        )

    def vectors(self, name: str, base: Array) -> Array | None:
        """A row for each member, or one for all. What is left out is as in `base`."""
        if not (own := self.named(name)):
            return None
        rows = np.tile(base, (self.count if any(leaf.is_batched for leaf in own) else 1, 1))
        for leaf in own:
            rows[:, leaf.part.span] = _rows(leaf)
        return rows

    def _bounds(self) -> tuple[Array, Array] | None:
        own, n, unknowns = self.named("bounds"), self.problem.n, self.problem.unknowns
        if not own:
            return None
        if unknowns is None and own[0].is_batched and np.shape(own[0].value)[1:] == (n, 2):
            lower, upper = read_bounds(np.reshape(own[0].value, (-1, 2)))
            return lower.reshape(-1, n), upper.reshape(-1, n)
        count = self.count if any(leaf.is_batched for leaf in own) else 1
        given = (self.member(index)["bounds"] for index in range(count))
        flat = (flat_bounds(unknowns, each) if unknowns else each for each in given)
        sides = np.reshape([spread_bounds(read_bounds(each), n) for each in flat], (-1, 2, n))
        return sides[:, 0], sides[:, 1]

    def settings(self, x: Array, chosen: Any) -> Iterator[tuple[Array, Array | None, Any]]:
        """Each chosen member's row of x, its parameters if those were given, and its bounds."""
        own, box = self.problem.parameters, self._bounds()
        vectors = None if own is None else self.vectors("parameters", own.vector)
        for index in chosen:
            sides = box and tuple(side[index % len(side)] for side in box)
            vector = None if vectors is None else vectors[index % len(vectors)]
            yield x[index], vector, sides or self.problem.bounds

    def for_core(self) -> _core.Members:
        problem, n, sign = self.problem, self.problem.n, -1.0 if self.problem.maximize else 1.0
        given: dict[str, Any] = {"A": [], "b": [], "bounds": self._bounds()}
        for leaf in self.leaves:
            each = leaf.value if leaf.is_batched else [leaf.value]
            if leaf.name == "P":
                matrices = (shaped_matrix(own, (n, n), "P", symmetric=True) for own in each)
                given["P"] = [matrix_spec(own if sign > 0 else -own) for own in matrices]
            elif leaf.name == "A":
                matrices = (leaf.part.layout.jacobian(own, n, leaf.label) for own in each)
                given["A"].append((leaf.part.key, list(map(matrix_spec, matrices))))
            elif leaf.name == "b":
                given["b"].append((leaf.part.key, _rows(leaf)))
        for name, size in ("c", n), ("constant", 1):
            if (rows := self.vectors(name, np.zeros(size))) is not None:
                given[name] = sign * rows
        if problem.parameters is not None:
            given["parameters"] = self.vectors("parameters", problem.parameters.vector)
        return _core.Members(**given)


def _rows(leaf: Leaf) -> Array:
    """A row for each member, or one for all."""
    layout, label = leaf.part.layout, leaf.label
    array = (real_or_complex if getattr(layout, "is_complex", False) else real)(leaf.value, label)
    array = array if leaf.is_batched else array[None]
    if array.ndim == 1 and (leaf.name == "b" or layout.shape == (1,)):
        array = np.multiply.outer(array, np.ones(layout.shape))
    if array.shape[1:] != layout.shape:
        raise ValueError(
            f"{label} must have shape {layout.shape}, or that after an axis for the members, "
            f"got {np.shape(leaf.value)}"
        )
    if leaf.name == "parameters" and not np.isfinite(array).all():
        member = f"in member {np.argwhere(~np.isfinite(array))[0, 0]}, " * leaf.is_batched
        raise ValueError(f"{member}{label} must be finite")
    if type(layout) in (Layout, Shaped):
        return array.reshape(len(array), int(np.prod(layout.shape)))
    moved = np.moveaxis(array, 0, -1)
    rows: Array = (
        layout.rows(moved) if leaf.name in ("c", "x") else layout.jacobian(moved, len(array), label)
    )
    return rows.T
