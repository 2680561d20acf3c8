"""What solves a batch's members: the core's threads or, if they need Python, a loop."""

import copy
import math
import threading
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .. import _core
from .._statement.arrays import Array
from .conflicts import Search
from .core_link import Engine
from .members import Members
from .named import flat_result, named_result
from .options import DEFAULT_TOL
from .result import Result, Status, bare_result

Mask = NDArray[np.bool_]
# The traces are compared with their functions at so many members' solutions.
CHECKED = 2


class Points(NamedTuple):
    """Each member's flat x and multipliers; and its lifted ones, unless none has any."""

    x: Array
    y: Array
    lifted: list[Any]

    def result(self, engine: Engine, index: int) -> Result:
        """As much of one as a warm start reads."""
        index = min(index, len(self.x) - 1)
        result = bare_result(self.x[index], *engine.split(self.y[index]))
        result._lifted = self.lifted[index] if self.lifted else None
        unknowns = engine.description.unknowns
        return result if unknowns is None else named_result(unknowns, result)


class Loop:
    """One member after another, on a copy of the problem, for calls with the same keywords."""

    def __init__(self, problem: Any) -> None:
        self.problem, self.lock = copy.copy(problem), threading.RLock()

    def engine_for(self, members: Members, index: int, whole: bool = False) -> Engine:
        try:
            self.problem.update(**members.member(index))
        except ValueError as error:
            raise ValueError(f"in member {index}, {error}") from None
        self.problem._idle[:] = [engine := self.problem._acquire(whole)]
        return engine  # type: ignore[no-any-return]


class Looped:
    """A batch that a `Loop` has solved."""

    def __init__(
        self, loop: Loop, members: Members, x0: Array | None, warm: Any, options: dict[str, Any]
    ) -> None:
        self.loop, self.members, problem = loop, members, members.problem
        self.results: list[Result] = []
        flat, unknowns = [], problem.unknowns
        with loop.lock:
            for index in range(members.count):
                engine = loop.engine_for(members, index)
                start = None if x0 is None else x0[min(index, len(x0) - 1)]
                is_warm = warm is not None and warm[1][min(index, len(warm[1]) - 1)]
                try:
                    result = loop.problem.solve(
                        x0=start if start is None or unknowns is None else unknowns.fold(start),
                        warm_start=warm[0].result(engine, index) if is_warm else None,
                        **options,
                    )
                except _core.StartError as error:
                    result = _unstarted(engine, problem.start() if start is None else start, error)
                self.results.append(result)
                flat.append(engine.flatten(flat_result(unknowns, result, "result"), "result"))
        x, y = (
            np.reshape([own[k] for own in flat], (len(flat), n))
            for k, n in enumerate((problem.n, problem.rows))
        )
        self.points = Points(x, y, [result._lifted for result in self.results])
        self.solved = np.array([r.status in ("optimal", "inaccurate") for r in self.results], bool)

    def summaries(self) -> list[tuple[str, float, int, float]]:
        return [(own.status, own.fun, own.nit, own.error) for own in self.results]

    def result(self, index: int) -> Result:
        return self.results[index]

    def derive(self, wanted: Mask, gradients: Array) -> tuple[list[Array], Mask]:
        """As `_core.Batch.derive`."""
        problem = self.members.problem
        parameters, n, rows = problem.parameters, problem.n, problem.rows
        sizes = n, rows, 0 if parameters is None else len(parameters.vector)
        found, exists = [np.zeros((len(wanted), size)) for size in sizes], wanted.copy()
        with self.loop.lock:
            for index in np.flatnonzero(wanted).tolist():
                engine = self.loop.engine_for(self.members, index, whole=True)
                own = engine.description.parameters if self.members.named("parameters") else None
                moved = None if own is None else (own.vector, engine.move_parameters)
                engine.restart()
                try:
                    x, y, lifted = (part[index] for part in self.points)
                    derivative = engine.solver.derivative(x, y, lifted, moved)
                    parts = derivative.reverse(gradients[index], np.zeros(rows))
                except _core.SingularError:
                    exists[index] = False
                    continue
                for whole, part in zip(found, parts, strict=True):
                    whole[index, : len(part)] = part
        return found, exists


def _unstarted(engine: Engine, x: Array, error: Exception) -> Result:
    problem = engine.description
    result = bare_result(x, *engine.split(np.zeros(problem.rows)))
    result.status, result.message = Status.STALLED, f"The solve could not start: {error}."
    return result if problem.unknowns is None else named_result(problem.unknowns, result)


class Threaded:
    """A batch that the core has solved by itself."""

    def __init__(
        self,
        runner: "Runner",
        members: Members,
        x0: Array | None,
        warm: Any,
        options: dict[str, Any],
    ) -> None:
        assert runner.core is not None
        options = {"tol": DEFAULT_TOL, **options}
        self.runner, self.core, self.members, self.options = runner, runner.core, members, options
        if x0 is None and members.problem.x0 is not None:
            x0 = members.problem.x0[None]
        self.data, warm = members.for_core(), warm and (tuple(warm[0]), warm[1].tolist())
        self.solutions = self.core.solve(self.data, members.count, x0=x0, warm=warm, **options)
        self.points, self.solved = Points(*self.solutions.points()), self.solutions.solved()

    def summaries(self) -> list[tuple[str, float, int, float]]:
        found, maximize = self.solutions.summaries(), self.members.problem.maximize
        return [(own[0], 0.0 - own[1], *own[2:]) for own in found] if maximize else found

    def result(self, index: int) -> Result:
        solution, loop, tol = self.solutions[index], self.runner.loop, self.options["tol"]
        if solution.status == "optimal" and solution.error <= tol:
            result = self.runner.engine.result(solution, tol, solution.message)
        else:
            # Its message and its conflict need its own data.
            with loop.lock:
                engine = loop.engine_for(self.members, index)
                if math.isnan(solution.objective):
                    plain = ValueError("a function has no value there")
                    return _unstarted(engine, solution.x, engine.start_error(solution.x, plain))
                if engine.functions:
                    engine.attempt(x0=solution.x, max_iter=0)
                result = engine.result(solution, tol)
            if result.status in (Status.INFEASIBLE, Status.LOCALLY_INFEASIBLE):
                result._conflict = Search(engine.description, solution)
        unknowns = self.members.problem.unknowns
        return result if unknowns is None else named_result(unknowns, result)

    def derive(self, wanted: Mask, gradients: Array) -> tuple[list[Array], Mask]:
        """As `_core.Batch.derive`."""
        own, rows = self.members.problem.parameters, np.zeros((1, self.points.y.shape[1]))
        parameters = len(own.vector) if own is not None and self.members.named("parameters") else 0
        given = self.data, tuple(self.points), wanted.tolist(), (gradients, rows), parameters
        return self.core.derive(*given, self.options.get("threads"))


class Runner:
    """What a problem keeps for its batches, while it and their keywords stay the same."""

    def __init__(self, problem: Any, engine: Engine, keys: Any) -> None:
        self.description, self.engine, self.keys = engine.description, engine, keys
        self.loop = Loop(problem)
        self.link(engine)

    def link(self, engine: Engine) -> None:
        self.solver, self.core = engine.solver, _core.Batch.of(engine.solver)

    def solve(
        self, engine: Engine, members: Members, starts: tuple[Any, Any], options: dict[str, Any]
    ) -> Threaded | None:
        """None if the core cannot do it by itself."""
        while True:
            if self.solver is not engine.solver:
                self.link(engine)
            # Another branch needs another trace, and so Python.
            guarded = [own.given for own in engine.traces if own.given and own.given.has_guards]
            moved = members.named("parameters")
            if self.core is None or any(own.has_branches or moved for own in guarded):
                return None
            found = Threaded(self, members, *starts, options)
            checked = np.flatnonzero(found.solved)[:CHECKED]
            if not engine.traces or engine.confirm(members.settings(found.points.x, checked)):
                return found
