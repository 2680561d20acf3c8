"""New data for a problem of the same shape."""

import sys
from collections.abc import Mapping
from typing import Any

import numpy as np

from .._statement.arrays import count, finite_number, matrix_spec, vector
from .._statement.checked_problem import Description, bound_labels, read_bounds, spread_bounds
from .._statement.misreadings import agreed_labels, labels_of, warn
from .._statement.parameters import Parameters
from .._statement.row_layouts import Ranges, shaped_matrix
from .._statement.terms import Affine, Quadratic
from .core_link import Engine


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
    affine = affine_constraints(description)
    # SciPy's dictionary-of-keys matrices are mappings too.
    if not isinstance(given, Mapping) or hasattr(given, "tocsr"):
        if len(affine) != 1:
            raise ValueError(
                f"the problem has {len(affine)} Affine constraints, so {name} must be a dict "
                "from a constraint's index to its value"
            )
        return dict.fromkeys(affine, given)
    for index in given:
        if count(index, f"a key of {name}") not in affine:
            raise ValueError(f"{name} names constraints[{index}], which is no Affine constraint")
    return dict(given)


def data_objective(description: Description) -> Quadratic:
    """The objective, which must be data."""
    if not isinstance(description.objective, Quadratic):
        raise ValueError("P, c and constant belong to an objective given as Linear or Quadratic")
    return description.objective


def present_parameters(description: Description) -> Parameters:
    """The parameters, which the problem must have."""
    if description.parameters is None:
        raise ValueError("parameters can change only if the problem was made with some")
    return description.parameters


def check_meaning(description: Description, P: Any, c: Any, A: Any, b: Any, bounds: Any) -> None:
    """Warn of new data whose labels differ from the old, and of bounds that would be lost."""
    if "pandas" in sys.modules:
        _check_labels(description, P, c, A, b, bounds)
    unknowns, box = description.unknowns, description.bounds
    if unknowns is not None and unknowns.is_dict and box and isinstance(bounds, Mapping):
        is_bounded = np.isfinite(box[0]) | np.isfinite(box[1])
        left_out = (part for part in unknowns.parts if part.key not in bounds)
        if lost := [part.key for part in left_out if is_bounded[part.span].any()]:
            warn(
                f"update replaces all the bounds, so it drops those of {lost}. "
                "Give them again, or (None, None) to drop them without this warning"
            )


def _check_labels(description: Description, P: Any, c: Any, A: Any, b: Any, bounds: Any) -> None:
    axes = [labels_of(P, "P"), labels_of(P, "P", "columns"), labels_of(c, "c")]
    for name, given in ("A", A), ("b", b):
        if isinstance(given, dict) or hasattr(given, "index"):
            for index, value in by_constraint(description, given, name).items():
                old: Any = description.constraints[index]
                agreed_labels([old._labels[0], labels_of(value, f"the new {name}")])
                axes.append(labels_of(value, name, "columns"))
    agreed_labels([description.labels, *axes, *bound_labels(bounds)])


def update(
    engine: Engine, P: Any, c: Any, constant: Any, A: Any, b: Any, bounds: Any, parameters: Any
) -> None:
    """Give the engine and its description the new data: all of it or, after an error, none."""
    old = engine.description
    n, objective, constraints, box = old.n, old.objective, old.constraints, old.bounds
    changes: dict[str, Any] = {}
    if P is not None or c is not None or constant is not None:
        objective, changes = _new_objective(old, P, c, constant)
    if A is not None or b is not None:
        constraints, changes["constraints"] = _new_constraints(old, A, b)
    if bounds is not None:
        if box is None:
            raise ValueError("bounds can be updated only if the problem was made with bounds")
        box = changes["bounds"] = spread_bounds(read_bounds(bounds), n)
    new = old._replace(objective=objective, constraints=constraints, bounds=box)
    if parameters is not None:
        new = new._replace(parameters=present_parameters(old).replaced(parameters))
    if changes:
        try:
            engine.solver.update(**changes)
        except ValueError as error:
            raise old.with_names(error) from None
    # After an error from here on, the problem keeps its description and drops this engine.
    engine.description = new
    if new.parameters is not None and parameters is not None:
        engine.set_parameters(new.parameters.vector)


def _new_objective(
    description: Description, P: Any, c: Any, constant: Any
) -> tuple[Quadratic, dict[str, Any]]:
    """The objective with its new parts, and those parts as the core takes them."""
    old, n, negate = data_objective(description), description.n, description.maximize
    new = object.__new__(type(old))
    new.P, new.c, new.constant, new._labels = old.P, old.c, old.constant, old._labels
    changes: dict[str, Any] = {}
    if P is not None:
        if old.P is None:
            raise ValueError("P can be updated only if the objective was made with one")
        new.P = shaped_matrix(P, (n, n), "P", symmetric=True)
        changes["P"] = matrix_spec(-new.P if negate else new.P)
    if c is not None:
        new.c = vector(c, "c", n)
        changes["c"] = -new.c if negate else new.c
    if constant is not None:
        new.constant = finite_number(constant, "constant")
        changes["constant"] = -new.constant if negate else new.constant
    return new, changes


def _new_constraints(description: Description, A: Any, b: Any) -> tuple[Any, list[Any]]:
    """The constraints with their new parts, and those parts as the core takes them."""
    slopes, offsets = by_constraint(description, A, "A"), by_constraint(description, b, "b")
    constraints: list[Any] = list(description.constraints)
    changes = []
    for index in slopes | offsets:
        old, slope, offset = constraints[index], None, None
        new, name = object.__new__(Affine), description.label(index)
        new.A, new.b, new.cone, new._layout = old.A, old.b, old.cone, old._layout
        new.name, new._labels, constraints[index] = old.name, old._labels, new
        if index in slopes:
            new.A = new._layout.jacobian(slopes[index], description.n, f"A of {name}")
            slope = matrix_spec(new.A)
        if index in offsets:
            given = offsets[index]
            given = np.full(new._layout.shape, given) if np.isscalar(given) else given
            offset = new.b = new._layout.values(given, f"b of {name}").copy()
        changes.append((index, slope, offset))
    return tuple(constraints), changes
