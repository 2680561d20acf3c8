"""One problem solved for many sets of data, and the gradients of a loss through all of them."""

import operator
import warnings
from collections.abc import Iterator, Mapping
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from .._core import SingularError
from .._statement.arrays import Array
from .._statement.row_layouts import Layout
from .core_link import STATUSES, Engine
from .members import Leaf, Members, folded
from .named import flat_result
from .options import THREADED
from .result import Result
from .runners import Looped, Mask, Points, Runner, Threaded


def checked_policy(on_failure: Any) -> str:
    if on_failure not in ("raise", "zero"):
        raise ValueError(f'on_failure must be "raise" or "zero", got {on_failure!r}')
    return str(on_failure)


def report(failed: Mask, fault: str, kind: type[Exception], on_failure: str) -> None:
    """Raise or warn of the members that have `failed`. The `fault` is that of the first."""
    listed = np.flatnonzero(failed)
    message = f"member {listed[0]} {fault.rstrip('.')}"
    if len(listed) > 1:
        shown = np.array2string(listed, threshold=12)
        message += f". In all, {len(listed)} of {len(failed)} fail: {shown}"
    if on_failure == "raise":
        raise kind(f'{message}. With on_failure="zero", such a member has a zero gradient')
    warnings.warn(f"{message}. Such a member has a zero gradient", RuntimeWarning, stacklevel=3)


NO_DERIVATIVE = "has no derivative, because what it depends on is not unique"


class Batch:
    """The results of `Problem.solve_batch`. Each field has a leading axis for the members.

    `batch[i]` is one member's whole `Result`.
    """

    def __init__(self, engine: Engine, source: Threaded | Looped) -> None:
        self._engine, self._source, self._members = engine, source, source.members

    @cached_property
    def x(self) -> Any:
        """The solutions, with the structure of x0."""
        x, unknowns = self._source.points.x.copy(), self._members.problem.unknowns
        if unknowns is None:
            return x
        return unknowns.gather(
            {own.key: folded(own.layout, x[:, own.span]) for own in unknowns.parts}
        )

    @cached_property
    def multipliers(self) -> list[Array]:
        """One array a constraint."""
        y, engine = self._source.points.y.copy(), self._engine
        if isinstance(self._source, Looped) and len(self):
            # A function's first value settles its shape, and only the loop's engine has seen one.
            return [np.array(own) for own in zip(*(r.multipliers for r in self), strict=True)]
        return [folded(engine.layout(k), y[:, span]) for k, span in enumerate(engine.spans)]

    @cached_property
    def _summaries(self) -> list[tuple[str, float, int, float]]:
        return self._source.summaries()

    @cached_property
    def status(self) -> NDArray[np.object_]:
        """Each member's `Status`."""
        return np.array([STATUSES[own[0]] for own in self._summaries], object)

    @cached_property
    def success(self) -> Mask:
        """Where that is "optimal"."""
        return np.array([own[0] == "optimal" for own in self._summaries], bool)

    @cached_property
    def fun(self) -> Array:
        return np.array([own[1] for own in self._summaries], float)

    @cached_property
    def nit(self) -> NDArray[np.int_]:
        return np.array([own[2] for own in self._summaries], int)

    @cached_property
    def error(self) -> Array:
        return np.array([own[3] for own in self._summaries], float)

    def __len__(self) -> int:
        return self._members.count

    def __getitem__(self, index: Any) -> Any:
        if isinstance(index, slice):
            return [self[own] for own in range(len(self))[index]]
        if not -len(self) <= operator.index(index) < len(self):
            raise IndexError(f"there is no member {index} among {len(self)}")
        return self._source.result(operator.index(index) % len(self))

    def __iter__(self) -> Iterator[Result]:
        return (self[index] for index in range(len(self)))

    def __repr__(self) -> str:
        return f"<Batch of {len(self)} members, of which {self.success.sum()} are optimal>"

    def reverse(self, x: Any, *, on_failure: str = "raise") -> dict[str, Any]:
        """A loss's gradients for the values that were given, in their shapes, from that for `x`.

        That of a shared value is the sum over the members. A member that was not solved raises
        RuntimeError, and one with no derivative `SingularError`, unless `on_failure` is "zero".
        """
        self._check(checked_policy(on_failure))
        return self._members.gathered(self._gradients(x, on_failure, self._members.leaves))

    def _check(self, on_failure: str) -> None:
        """Report the members that were not solved."""
        if (failed := ~self._source.solved).any():
            first = self[failed.argmax()]
            report(failed, f"ended as {first.status}: {first.message}", RuntimeError, on_failure)

    def _gradients(self, by_x: Any, on_failure: str, leaves: list[Leaf]) -> list[Any]:
        problem = self._members.problem
        given = Members(problem, {"x": by_x}, symmetrize=False)
        if given.is_batched and given.count != len(self):
            raise ValueError(f"x has {given.count} members, but the batch has {len(self)}")
        seeds = np.zeros((len(self), problem.n))
        seeds[:] = given.vectors("x", np.zeros(problem.n)) if given.leaves else 0.0
        wanted = self._source.solved & seeds.any(axis=1)
        (along, against, by_parameters), exists = self._source.derive(wanted, seeds)
        if (wanted & ~exists).any():
            report(wanted & ~exists, NO_DERIVATIVE, SingularError, on_failure)
        # A failed member's point may be infinite, and must add nothing.
        x, y = (np.where(exists[:, None], own, 0.0) for own in self._source.points[:2])
        adjoint = _Adjoint(self._members, self._engine.spans, x, y, along, -against, by_parameters)
        return [adjoint.of(leaf) for leaf in leaves]


class _Adjoint:
    """The gradients for the Lagrangian's gradient and the rows, as gradients for the data."""

    def __init__(self, members: Members, spans: list[slice], *arrays: Array) -> None:
        self.problem, self.spans = members.problem, spans
        self.x, self.y, self.along, self.by_row, self.by_parameters = arrays

    def of(self, leaf: Leaf) -> Any:
        n, layout, span = self.problem.n, leaf.part.layout, leaf.part.span
        cost = -self.along if self.problem.maximize else self.along
        if leaf.name == "P":
            return _products(leaf, Layout(n), (cost / 2, self.x), (self.x, cost / 2))
        if leaf.name in ("A", "b"):
            span = self.spans[leaf.part.key]
        if leaf.name == "A":
            return _products(
                leaf, layout, (self.by_row[:, span], self.x), (-self.y[:, span], self.along)
            )
        if leaf.name == "bounds":
            sides = -self.by_row[:, -2 * n : -n], self.by_row[:, -n:]
            gradient = np.stack([folded(layout, side[:, span]) for side in sides], -1)
        else:
            flat = {"c": cost, "b": self.by_row, "parameters": self.by_parameters}
            gradient = folded(layout, flat.get(leaf.name, np.zeros_like(cost))[:, span])
        gradient = gradient if leaf.is_batched else gradient.sum(axis=0)
        # One number may have stood for many.
        given = np.shape(leaf.value) if isinstance(leaf.value, np.ndarray) else gradient.shape
        first = int(leaf.is_batched)
        return gradient.sum(tuple(range(first, first + gradient.ndim - len(given))))


def _products(leaf: Leaf, layout: Layout, *pairs: tuple[Array, Array]) -> Any:
    """The sum of each pair's outer products. A sparse matrix's keeps that matrix's pattern."""
    if not leaf.is_batched:
        left, right = (np.concatenate(side) for side in zip(*pairs, strict=True))
        return _product(leaf.value, layout, left, right)
    left, right = (np.stack(side, axis=1) for side in zip(*pairs, strict=True))
    if isinstance(leaf.value, np.ndarray):
        rows = np.moveaxis(left.swapaxes(1, 2) @ right, 0, 1)
        return np.moveaxis(layout.fold(rows), -2, 0).reshape(leaf.value.shape)
    return [
        _product(like, layout, *own) for like, *own in zip(leaf.value, left, right, strict=True)
    ]


def _product(like: Any, layout: Layout, left: Array, right: Array) -> Any:
    if not sp.issparse(like):
        return layout.fold(left.T @ right).reshape(np.shape(like))
    pattern = sp.csr_matrix(like.reshape(-1, like.shape[-1]), copy=True)
    pattern.sum_duplicates()
    rows = np.repeat(np.arange(pattern.shape[0]), np.diff(pattern.indptr))
    entries = folded(layout, left).reshape(len(left), -1)
    pattern.data = np.einsum("ki,ki->i", entries[:, rows], right[:, pattern.indices])
    return pattern


def _warm(engine: Engine, given: Any, count: int) -> tuple[Points, Mask] | None:
    """The warm starts, and which members have one."""
    if given is None:
        return None
    if isinstance(given, Batch):
        points, is_warm = given._source.points, given._source.solved
    else:
        listed = [given] if isinstance(given, Result) else list(given)
        is_warm = np.array([own is not None for own in listed], bool)
        if not is_warm.any():
            return None
        listed = [listed[is_warm.argmax()] if own is None else own for own in listed]
        listed = [flat_result(engine.description.unknowns, own, "warm_start") for own in listed]
        x, y = zip(*(engine.flatten(own, "warm_start") for own in listed), strict=True)
        points = Points(np.array(x), np.array(y), [own._lifted for own in listed])
    if len(is_warm) not in (1, count):
        raise ValueError(f"warm_start has {len(is_warm)} results for {count} members")
    return points, is_warm


def solve_batch(
    problem: Any,
    engine: Engine,
    values: Mapping[str, Any],
    options: dict[str, Any],
    symmetrize: bool = False,
) -> Batch:
    """`values` may hold x0. `options` are checked already."""
    description, warm = engine.description, options.pop("warm_start", None)
    everything = Members(description, values, symmetrize)
    x0, members = everything.vectors("x0", description.start()), everything.without("x0")
    starts, keys = (x0, _warm(engine, warm, members.count)), {own[:2] for own in members.leaves}
    runner = engine.batches
    if runner is None or runner.description is not description or runner.keys != keys:
        runner = engine.batches = Runner(problem, engine, keys)
    found = runner.solve(engine, members, starts, options) if options.keys() <= THREADED else None
    return Batch(engine, found or Looped(runner.loop, members, *starts, options))
