"""New data for a problem of the same shape."""

import copy
from collections.abc import Mapping
from typing import Any

from ._arrays import count, matrix_spec
from ._description import Description, read_bounds, spread_bounds
from ._engine import Engine, signed_data
from ._layouts import Ranges, shaped_matrix
from ._model import Affine, Linear, Quadratic


def affine_constraints(description: Description) -> dict[int, Affine]:
    """The constraints that the user gave as Affine, by index."""
    return {
        index: constraint
        for index, constraint in enumerate(description.constraints)
        if isinstance(constraint, Affine) and not isinstance(constraint._layout, Ranges)
    }


def by_constraint(description: Description, given: Any, name: str) -> dict[int, Any]:
    """`A` or `b` keyed by the index of an Affine constraint. A bare value means the only one."""
    if given is None:
        return {}
    affine = list(affine_constraints(description))
    # SciPy's dictionary-of-keys matrices are mappings too.
    if not isinstance(given, Mapping) or hasattr(given, "tocsr"):
        if len(affine) != 1:
            raise ValueError(
                f"the problem has {len(affine)} Affine constraints, so {name} must be a dict "
                "from a constraint's index to its value"
            )
        return {affine[0]: given}
    for index in given:
        if count(index, f"a key of {name}") not in affine:
            raise ValueError(f"{name} names constraints[{index}], which is no Affine constraint")
    return dict(given)


def data_objective(description: Description) -> Quadratic:
    """The objective, which must be data."""
    if not isinstance(description.objective, Quadratic):
        raise ValueError("P, c and constant belong to an objective given as Linear or Quadratic")
    return description.objective


def update(engine: Engine, P: Any, c: Any, constant: Any, A: Any, b: Any, bounds: Any) -> None:
    """Give the engine and its description the new data: all of it or, after an error, none."""
    old = engine.description
    n, objective, box = old.n, old.objective, old.bounds
    changes: dict[str, Any] = {}
    if P is not None or c is not None or constant is not None:
        objective = _objective(data_objective(old), P, c, constant)
        given = {"P": P, "c": c, "constant": constant}
        # Leaving out an unchanged P saves negating and converting it.
        part = objective if P is not None else Linear(objective.c, objective.constant)
        signed = zip(given, signed_data(part, old.maximize), strict=True)
        changes = {name: value for name, value in signed if given[name] is not None}
    slopes, offsets = by_constraint(old, A, "A"), by_constraint(old, b, "b")
    constraints: list[Any] = list(old.constraints)
    rows = []
    for index in sorted(slopes.keys() | offsets.keys()):
        new = constraints[index] = copy.copy(constraints[index])
        if index in slopes:
            new.A = new._layout.jacobian(slopes[index], n, f"A of constraints[{index}]")
        if index in offsets:
            new.b = new._layout.values(offsets[index], f"b of constraints[{index}]").copy()
        slope = matrix_spec(new.A) if index in slopes else None
        rows.append((index, slope, new.b if index in offsets else None))
    if bounds is not None:
        if box is None:
            raise ValueError("bounds can be updated only if the problem was made with bounds")
        box = changes["bounds"] = spread_bounds(read_bounds(bounds), n)
    engine.solver.update(constraints=rows, **changes)
    engine.description = old._replace(
        objective=objective, constraints=tuple(constraints), bounds=box
    )


def _objective(old: Quadratic, P: Any, c: Any, constant: Any) -> Quadratic:
    n = len(old.c)
    if P is not None and old.P is None:
        raise ValueError("P can be updated only if the objective was made with one")
    new = copy.copy(old)
    if P is not None:
        new.P = shaped_matrix(P, (n, n), "P", symmetric=True)
    checked = Linear(old.c if c is None else c, old.constant if constant is None else constant)
    if len(checked.c) != n:
        raise ValueError(f"c must have {n} entries, got {len(checked.c)}")
    new.c, new.constant = checked.c, checked.constant
    return new
