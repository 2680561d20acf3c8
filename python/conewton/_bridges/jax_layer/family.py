"""The problems for parameters of one structure, compiled once.

It works on NumPy arrays whose leading axis is for the members, and has length one if they share it.
A member's *point* is its x, its flat multipliers, and 1 if it was solved.
"""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from ... import _core
from ..._solving.batch import NO_DERIVATIVE, report
from ..._solving.options import DEFAULT_TOL, THREADED
from ..._solving.runners import Mask
from ..._statement.arrays import Array
from ..._statement.checked_problem import Description
from . import data
from .terms import Terms


def _own(arrays: Sequence[Any], index: int) -> list[Any]:
    return [array[min(index, len(array) - 1)] for array in arrays]


class Family:
    def __init__(
        self,
        template: Description,
        parameters: tuple[Any, Sequence[Any]],
        on_failure: str,
        options: dict[str, Any],
    ) -> None:
        self.n, self.rows, self.on_failure, self.options = (
            template.n,
            template.rows,
            on_failure,
            options,
        )
        self.terms = terms = Terms(template, *parameters)
        with jax.enable_x64(True):
            is_data = options.keys() <= THREADED and data.suits(terms)
            self.data = data.Data(terms, parameters[1]) if is_data else None

        def push(moved: tuple[int, ...], fixed: list[Any], tangents: list[Any], count: int) -> Any:
            own = [fixed[3 + k] for k in moved]
            own = [jax.numpy.broadcast_to(a, (count, *a.shape[1:])) for a in (*own, *tangents)]
            return jax.jvp(terms.of_moved(moved, fixed), own[: len(moved)], own[len(moved) :])[1]

        def pull(moved: tuple[int, ...], fixed: list[Any], weights: tuple[Any, Any]) -> Any:
            return jax.vjp(terms.of_moved(moved, fixed), *(fixed[3 + k] for k in moved))[1](weights)

        self._push, self._pull = (
            jax.jit(push, static_argnums=(0, 3)),
            jax.jit(pull, static_argnums=0),
        )

    def solve(self, leaves: Sequence[Any], x0: Array, count: int) -> Array:
        points, n, faults = np.zeros((count, self.n + self.rows + 1)), self.n, {}
        if self.data:
            with jax.enable_x64(True):
                members = self.data.members(leaves)
            options = {"tol": DEFAULT_TOL, **self.options}
            found = self.data.core.solve(members, count, x0=x0, warm=None, **options)
            (points[:, :n], points[:, n:-1], _), points[:, -1] = found.points(), found.solved()
            for index in np.flatnonzero(points[:, -1] == 0).tolist()[:1]:
                faults[index] = f"{found[index].status}: {found[index].message}"
        for index in range(0 if self.data else count):
            problem, (start,) = self.terms.problem(_own(leaves, index)), _own([x0], index)
            try:
                result = problem.solve(**{**self.options, "x0": start})
            except _core.StartError as error:
                if count == 1 and self.on_failure == "raise":
                    raise
                points[index, :n], faults[index] = start, f"stalled: {error}"
                continue
            is_solved = result.status in ("optimal", "inaccurate")
            points[index] = np.concatenate(
                [*problem._acquire().flatten(result, "result"), [is_solved]]
            )
            faults.update({} if is_solved else {index: f"{result.status}: {result.message}"})
        if faults:
            report(
                points[:, -1] == 0, f"ended as {faults[min(faults)]}", RuntimeError, self.on_failure
            )
        return points

    def _derive(
        self, leaves: Sequence[Any], points: Array, seeds: list[Array], count: int
    ) -> tuple[Array, Array, Mask]:
        """The changes of x and of the multipliers, and the members that have them."""
        x, y, seeds = (
            points[:, : self.n],
            points[:, self.n : -1],
            [np.asarray(own) for own in seeds],
        )
        is_moved = seeds[0].any(axis=1) | seeds[1].any(axis=1)
        wanted = np.broadcast_to((points[:, -1] == 1) & is_moved, count)
        if self.data:
            members, threads = self.data.members(leaves), self.options.get("threads")
            (dx, dy, _), exists = self.data.core.derive(
                members, (x, y, []), wanted.tolist(), (seeds[0], seeds[1]), 0, threads
            )
        else:
            dx, dy, exists = np.zeros((count, self.n)), np.zeros((count, self.rows)), wanted.copy()
            derivative, is_shared = None, all(len(own) == 1 for own in (points, *leaves))
            for index in np.flatnonzero(wanted).tolist():
                try:
                    if derivative is None or not is_shared:
                        solver = self.terms.problem(_own(leaves, index))._acquire(whole=True).solver
                        derivative = solver.derivative(*_own([x, y], index))
                    dx[index], dy[index], _ = derivative.reverse(*_own(seeds, index))
                except _core.SingularError:
                    exists[index] = False
        if (wanted & ~exists).any():
            report(wanted & ~exists, NO_DERIVATIVE, _core.SingularError, self.on_failure)
        return dx, dy, exists

    def _fixed(self, leaves: Sequence[Any], points: Array) -> list[Any]:
        """The arguments of `Terms.conditions`. A failed member's may be infinite, so it borrows."""
        if (failed := points[:, -1] == 0).any():
            chosen = np.where(failed, failed.argmin(), np.arange(len(points)))
            points, *leaves = (
                own[chosen] if len(own) == len(chosen) else own for own in (points, *leaves)
            )
        x, y = points[:, : self.n], points[:, self.n : -1]
        return [x, y, self.terms.loss_slopes(x, leaves), *leaves]

    def push(
        self,
        leaves: Sequence[Any],
        points: Array,
        moved: tuple[int, ...],
        tangents: list[Any],
        count: int,
    ) -> list[Array]:
        with jax.enable_x64(True):
            seeds = self._push(moved, self._fixed(leaves, points), tangents, count)
            return [self._derive(leaves, points, seeds, count)[0]]

    def pull(
        self,
        leaves: Sequence[Any],
        points: Array,
        moved: tuple[int, ...],
        seeds: list[Any],
        count: int,
    ) -> list[Array]:
        with jax.enable_x64(True):
            dx, dy, exists = self._derive(
                leaves, points, [seeds[0], np.zeros((1, self.rows))], count
            )
            if not exists.any():
                return [np.zeros(leaves[k].shape) for k in moved]
            points = np.broadcast_to(points, (count, points.shape[1]))
            return list(map(np.asarray, self._pull(moved, self._fixed(leaves, points), (dx, -dy))))
