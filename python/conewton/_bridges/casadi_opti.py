"""An `Opti` whose `solve` is ours."""

from collections.abc import Callable
from typing import Any

from .casadi_functions import ca

ACCEPTED = "Solve_Succeeded", "Solved_To_Acceptable_Level"


class Solution:
    """As CasADi's `OptiSol`, which only its own solvers can make."""

    def __init__(self, opti: Any, stats: dict[str, Any]) -> None:
        self.opti, self._stats = opti.copy(), stats
        self.value, self.value_variables = self.opti.value, self.opti.value_variables
        self.value_parameters = self.opti.value_parameters

    def stats(self) -> dict[str, Any]:
        return self._stats


class Attached:
    """Takes over the methods of one `Opti` that reach its solver."""

    def __init__(self, opti: Any, make: Callable[..., Any], options: dict[str, Any]) -> None:
        # It prepares a solve only once it has a solver's name, which it looks up no sooner.
        opti.solver("conewton")
        # This view shares the problem, where `opti.advanced` copies it.
        self.opti, self.make, self.options = ca.OptiAdvanced(opti), make, options
        self.nlp: dict[str, Any] = {}
        self.solver: Any = None
        self.observer: Callable[[int], Any] | None = None
        names = "solve", "solve_limited", "stats", "return_status", "callback"
        for name in names:
            setattr(opti, name, getattr(self, name))

        def solver(*arguments: Any) -> None:
            for name in (*names, "solver"):
                delattr(opti, name)
            opti.solver(*arguments)

        opti.solver = solver

    def solve(self, accepts_limits: bool = False) -> Solution:
        opti = self.opti
        if opti.problem_dirty():
            opti.bake()
        opti.solve_prepare()
        nlp = {"x": opti.x, "p": opti.p, "f": opti.f, "g": opti.g}
        if list(map(hash, nlp.values())) != list(map(hash, self.nlp.values())):
            options = self.options | ({"callback": self._observe} if self.observer else {})
            self.solver, self.nlp = self.make("opti", nlp, **options), nlp
        opti.res(self.solver(**opti.arg()))
        stats = self.stats()
        is_limited = accepts_limits and stats["unified_return_status"] == "SOLVER_RET_LIMITED"
        if not (stats["return_status"] in ACCEPTED or is_limited):
            raise RuntimeError(
                f"the solve ended as {stats['return_status']}: {stats['conewton'].message}\n"
                "opti.debug.value gives the last values"
            )
        return Solution(opti, stats)

    def solve_limited(self) -> Solution:
        return self.solve(accepts_limits=True)

    def stats(self) -> dict[str, Any]:
        if self.solver is None:
            raise RuntimeError("this Opti has not been solved yet")
        stats: dict[str, Any] = self.solver.stats()
        return stats

    def return_status(self) -> str:
        return str(self.stats()["return_status"])

    def callback(self, observer: Callable[[int], Any] | None = None) -> None:
        self.observer, self.nlp = observer, {}

    def _observe(self, record: Any) -> None:
        assert self.observer is not None
        self.opti.res({"x": ca.DM(record.x)})
        self.observer(record.iteration)
