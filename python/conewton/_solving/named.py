"""Results and sensitivities in the names and shapes of the unknowns, and back."""

import dataclasses
from collections.abc import Callable
from functools import cached_property
from typing import Any

from .._statement.arrays import Array
from .._statement.named_terms import flat_bounds, named_pairs
from .._statement.unknowns import Unknowns
from .result import Result, Status
from .sensitivity import Change, Gradients, Sensitivity


def _like_x(found: Result | Change, convert: Callable[[Any, str], Any]) -> dict[str, Any]:
    """The fields that are shaped like x, or are pairs of such, converted."""
    fields = {}
    for name in ("x", "cone_multiplier", "cone_certificate"):
        if (value := getattr(found, name, None)) is not None:
            fields[name] = convert(value, name)
    for name in ("bound_multipliers", "bound_certificate"):
        if (pair := getattr(found, name, None)) is not None:
            fields[name] = tuple(convert(side, name) for side in pair)
    return fields


def named_result(unknowns: Unknowns, result: Result) -> Result:
    """A result for the vector, as the user reads it."""
    fields = _like_x(result, lambda vector, _: unknowns.fold(vector))
    if result.status is not Status.INFEASIBLE and result.certificate is not None:
        fields["certificate"] = unknowns.fold(result.certificate)
    return dataclasses.replace(result, _unknowns=unknowns, **fields)


def flat_result(unknowns: Unknowns | None, result: Any, name: str) -> Any:
    """Undo `named_result`, as far as a warm start needs."""
    if unknowns is None or not isinstance(result, Result):
        return result
    fields = _like_x(result, lambda given, field: unknowns.point(given, f"{name}.{field}"))
    return dataclasses.replace(result, **fields)


def flat_slope(unknowns: Unknowns, given: Any, name: str) -> Any:
    """A gradient in x, which may have the structure and leave out some of its keys."""
    if given is None or unknowns.is_flat(given):
        return given
    return unknowns.gradient(given, name, every=False)


class NamedGradients(Gradients):
    """`c` and `bounds` have the unknowns' structure; P and A act on their vector."""

    def __init__(self, flat: Gradients, unknowns: Unknowns) -> None:
        vars(self).update(vars(flat))
        self._flat, self._unknowns = flat, unknowns

    @cached_property
    def c(self) -> Any:
        return self._unknowns.fold(self._flat.c)

    @cached_property
    def P(self) -> Any:
        return self._flat.P

    @cached_property
    def bounds(self) -> Any:
        pairs: Array | None = self._flat.bounds
        return None if pairs is None else named_pairs(self._unknowns, pairs)


class NamedSensitivity(Sensitivity):
    """A `Sensitivity` whose x, c and bounds have the unknowns' structure."""

    def __init__(self, flat: Sensitivity, unknowns: Unknowns) -> None:
        vars(self).update(vars(flat))
        self._unknowns = unknowns

    def forward(self, *, c: Any = None, bounds: Any = None, **others: Any) -> Change:
        unknowns = self._unknowns
        moved = flat_bounds(unknowns, bounds, changes=True)
        change = super().forward(c=flat_slope(unknowns, c, "c"), bounds=moved, **others)
        return change._replace(**_like_x(change, lambda vector, _: unknowns.fold(vector)))

    def reverse(self, x: Any = None, multipliers: Any = None) -> Gradients:
        flat = super().reverse(flat_slope(self._unknowns, x, "x"), multipliers)
        return NamedGradients(flat, self._unknowns)
