"""The rows in conflict, found when they are first asked for."""

from collections import Counter
from typing import Any

import numpy as np

from .. import _core
from .._statement.checked_problem import Description
from .._statement.misreadings import warn
from .._statement.row_layouts import Ranges
from .core_link import Engine
from .result import Conflict


class Search:
    """Holds the problem as it was solved, whatever updates follow."""

    def __init__(self, description: Description, solution: _core.Solution) -> None:
        self.given: tuple[Description, _core.Solution] | None = description, solution
        self.found: Conflict | None = None

    def __call__(self) -> Conflict:
        if (given := self.given) is not None:
            self.found, self.given = _conflict(*given), None
            if not self.found:
                message = "the search for a conflict met a feasible point: try other starts"
                warn(message, RuntimeWarning)
        assert self.found is not None
        return self.found

    def __getstate__(self) -> dict[str, Any]:
        # The problem's functions need not pickle.
        found = self.found if self.given is None else _conflict(*self.given)
        return {"given": None, "found": found}


def _conflict(description: Description, solution: _core.Solution) -> Conflict:
    engine, n = Engine(description), description.n
    ends = [span.stop for span in engine.spans]
    parts = ["cone"] * (description.cone is not None) + ["lower", "upper"]
    named: dict[tuple[int | str, int], str] = {}
    rows = engine.solver.conflict(solution)
    for row in rows:
        if row >= engine.rows:
            part, j = divmod(row - engine.rows, n)
            what = "the cone" if parts[part] == "cone" else f"the {parts[part]} bound"
            named[parts[part], j] = f"{what} of {description.variable_name(j)}"
            continue
        index = int(np.searchsorted(ends, row, "right"))
        row, layout = row - engine.spans[index].start, engine.layout(index)
        given = int(layout.source[row]) if isinstance(layout, Ranges) else row
        named[index, given] = engine.row_name(index, row)
    # A whole constraint, such as a matrix inequality, needs only one line.
    counts = np.diff(np.searchsorted(rows, [0, *ends]))
    uses = Counter(constraint.name for constraint in description.constraints)
    for where, row in named:
        if isinstance(where, int) and not engine.layout(where).names:
            if 1 < counts[where] == description.constraints[where].cone.dim:
                named[where, row] = f"all of {description.label(where)}"
        if isinstance(where, int) and (name := description.constraints[where].name) is not None:
            if uses[name] > 1:
                apart = f'constraints[{where}], "{name}"'
                named[where, row] = named[where, row].replace(description.label(where), apart)
    order = {where: k for k, where in enumerate([*range(len(ends)), *parts])}
    return Conflict({key: named[key] for key in sorted(named, key=lambda k: (order[k[0]], k[1]))})
