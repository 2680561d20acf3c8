"""A problem stated on unknowns with shapes and names, restated on their one vector."""

import copy
from collections.abc import Mapping
from typing import Any

import numpy as np

from .arrays import Array, real
from .cones import PSD, Cone, Free, Nonnegative, Product, Zero, checked_cone
from .row_layouts import Mirrored
from .shaped_cones import HermitianPSD, Repeated, shaped_layout
from .terms import Constraint, Function, LeastSquares, Quadratic
from .unknowns import Part, Unknowns


class OnVector:
    """A function of the unknowns as one of the vector. Unlike a closure, it pickles."""

    def __init__(self, function: Function, unknowns: Unknowns) -> None:
        self.function, self.unknowns = function, unknowns

    def __call__(self, x: Any, *rest: Any) -> Any:
        return self.function(self.unknowns.fold(x), *rest)


class SlopeOnVector(OnVector):
    """The same for a first derivative, or for a function that returns (value, derivative)."""

    def __init__(self, function: Function, unknowns: Unknowns, owner: str, paired: bool) -> None:
        super().__init__(function, unknowns)
        self.owner, self.paired = owner, paired

    def __call__(self, x: Any, *rest: Any) -> Any:
        given = super().__call__(x, *rest)
        if not self.paired:
            return self._flat(given)
        is_pair = isinstance(given, tuple | list) and len(given) == 2
        return (given[0], self._flat(given[1])) if is_pair else given

    def _flat(self, slope: Any) -> Any:
        if self.owner:
            return self.unknowns.jacobian(slope, f"{self.owner}.jac(x)")
        if self.unknowns.is_flat(slope) and np.shape(slope) == (self.unknowns.n,):
            return slope
        return self.unknowns.gradient(slope, "jac(x)")


def flat_functions(
    unknowns: Unknowns, fun: Any, jac: Any, hess: Any, owner: str
) -> tuple[Any, ...]:
    """A function and its derivatives on the vector. The objective's `owner` is empty."""
    if callable(fun):
        fun = SlopeOnVector(fun, unknowns, owner, True) if jac is True else OnVector(fun, unknowns)
    return (
        fun,
        SlopeOnVector(jac, unknowns, owner, False) if callable(jac) else jac,
        OnVector(hess, unknowns) if callable(hess) else hess,
    )


def flat_objective(unknowns: Unknowns, objective: Any, jac: Any, hess: Any) -> tuple[Any, ...]:
    """The arguments `objective`, `jac` and `hess`. Data act on the vector already."""
    if isinstance(objective, Quadratic):
        return objective, jac, hess
    if isinstance(objective, LeastSquares):
        parts = objective.residual, objective.jac, objective.hess
        return objective._of(*flat_functions(unknowns, *parts, "objective")), jac, hess
    return flat_functions(unknowns, objective, jac, hess, "")


def flat_constraint(unknowns: Unknowns, given: Any, name: str) -> Any:
    """One of our constraints or of SciPy's."""
    keys = "fun", "jac", "hess"
    if isinstance(given, Mapping):
        fun, jac, hess = map(given.get, keys)
        flat = flat_functions(unknowns, fun, jac, hess, name)
        return {**given, **dict(zip(keys, flat, strict=True))}
    if not all(hasattr(given, key) for key in keys):
        return given
    constraint = copy.copy(given)
    flat = flat_functions(unknowns, given.fun, given.jac, given.hess, name)
    constraint.fun, constraint.jac, constraint.hess = flat
    return constraint


def as_given(term: Any) -> Any:
    """Undo `flat_objective` or `flat_constraint`."""
    if isinstance(term, OnVector):
        return term.function
    parts = [name for name in ("fun", "residual", "jac", "hess") if hasattr(term, name)]
    if isinstance(term, Constraint | LeastSquares) and isinstance(
        getattr(term, parts[0]), OnVector
    ):
        term = copy.copy(term)
        for name in parts:
            setattr(term, name, as_given(getattr(term, name)))
    return term


def flat_cone(unknowns: Unknowns, cone: Any) -> Cone | None:
    """The cone of the whole vector. One cone for all of it stays bare, as the back ends seek."""
    given = {} if cone is None else {p.key: _fitted(p, c) for p, c in unknowns.given(cone, "cone")}
    if not given:
        return None
    cones = [given.get(part.key) or Free(part.layout.dim) for part in unknowns.parts]
    return cones[0] if len(cones) == 1 else Product(*cones)


def named_cones(unknowns: Unknowns, cone: Any) -> Any:
    """Undo `flat_cone`."""
    cones = cone.cones if len(unknowns.parts) > 1 else [cone]
    named = {part.key: own for part, own in zip(unknowns.parts, cones, strict=True)}
    return {k: c for k, c in named.items() if not isinstance(c, Free)} if unknowns.is_dict else cone


def _fitted(part: Part, given: Any) -> Cone:
    cone, layout = checked_cone(given, f"cone{part.suffix}"), part.layout
    name, member = f"x0{part.suffix}", cone
    while isinstance(member, Repeated):
        member = member.cone
    if isinstance(member, Zero | Free | Nonnegative) and not layout.is_complex:
        if cone.dim in (layout.size, layout.dim):
            return type(member)(layout.dim)
    wanted = shaped_layout(cone, layout.shape, name)
    if isinstance(wanted, Mirrored):
        if not isinstance(layout, Mirrored) or layout.is_complex != wanted.is_complex:
            mark = "Hermitian" if wanted.is_complex else "Symmetric"
            raise ValueError(f"{name} must be marked as conewton.{mark} to lie in {cone!r}")
    elif layout.is_complex and (wanted or isinstance(member, PSD | HermitianPSD)):
        raise ValueError(f"{name} is complex, but its cone {cone!r} is real")
    if cone.dim != layout.dim:
        raise ValueError(
            f"{name} has {layout.dim} real unknowns, but its cone {cone!r} has dimension {cone.dim}"
        )
    return cone


def flat_bounds(unknowns: Unknowns, bounds: Any, changes: bool = False) -> Array | None:
    """(low, high) pairs for the vector, from bounds or from `changes` of them."""
    if bounds is None:
        return None
    missing = 0.0 if changes else np.inf
    pairs = np.tile([-missing, missing], (unknowns.n, 1))
    for part, given in unknowns.given(bounds, "bounds"):
        name, layout = f"bounds{part.suffix}", part.layout
        if layout.is_complex:
            raise ValueError(f"{name} is for a complex unknown: use a Constraint on its parts")
        low, high = _sides(given, layout.shape, name, missing)
        if changes:
            pairs[part.span] = np.column_stack([layout.values(s, name) for s in (low, high)])
            continue
        if isinstance(layout, Mirrored):
            low, high = (
                np.maximum(low, low.swapaxes(-1, -2)),
                np.minimum(high, high.swapaxes(-1, -2)),
            )
        for place in np.argwhere(~((low <= high) & (low < np.inf) & (high > -np.inf)))[:1]:
            sides = f"({low[tuple(place)]}, {high[tuple(place)]})"
            raise ValueError(f"{name}{place.tolist() or ''} is {sides}, which no number lies in")
        lower, upper = layout.rows(low), layout.rows(high)
        if isinstance(layout, Mirrored):
            # Rounding in the factor sqrt 2 must not let an entry stray past its bound.
            factor, own = layout.packing.factor, layout.packing.above
            lower = np.where(lower / factor < low.flat[own], np.nextafter(lower, upper), lower)
            upper = np.where(upper / factor > high.flat[own], np.nextafter(upper, lower), upper)
        pairs[part.span] = np.column_stack([lower, upper])
    return pairs


def _sides(given: Any, shape: tuple[int, ...], name: str, missing: float) -> tuple[Array, Array]:
    """Both sides in an unknown's shape, from (low, high), a pair an entry, or SciPy's Bounds."""
    try:
        pairs = np.asarray(given)
    except ValueError:
        pairs = np.empty(0)
    by_entry = pairs.shape == (*shape, 2)
    if hasattr(given, "lb") and hasattr(given, "ub"):
        sides = [side.item() if side.size == 1 else side for side in (given.lb, given.ub)]
    elif by_entry and not (isinstance(given, tuple) and len(given) == 2):
        sides = [pairs[..., 0], pairs[..., 1]]
    elif not isinstance(given, tuple | list | np.ndarray) or len(given) != 2:
        raise ValueError(f"{name} must be (low, high), or such a pair for each entry of {shape}")
    elif by_entry and isinstance(given[0], tuple | list):
        raise ValueError(
            f"{name} could be two pairs or two sides: give a list of pairs, or a tuple of arrays"
        )
    else:
        sides = list(given)

    def spread(side: Any, unbounded: float) -> Array:
        array = np.asarray(side)
        if array.dtype.kind == "O":
            array = np.where(np.equal(array, None), unbounded, array)  # type: ignore[call-overload]
        try:
            return np.broadcast_to(real(array, name), shape)
        except ValueError:
            raise ValueError(f"{name} has a side of shape {array.shape}, not {shape}") from None

    return spread(sides[0], -missing), spread(sides[1], missing)


def named_pairs(unknowns: Unknowns, pairs: Array) -> Any:
    """The vector's (low, high) pairs, as a pair for each entry of each real unknown."""
    real_parts = [part for part in unknowns.parts if not part.layout.is_complex]
    return unknowns.gather({part.key: part.layout.fold(pairs[part.span]) for part in real_parts})
