"""A problem's checked description: what `Problem` holds, pickles and hands to the core."""

from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from .arrays import Array, finite_vector, real
from .cones import Cone, checked_cone
from .hessian_products import GivenProduct, HessianProducts
from .misreadings import Labels, agreed_labels, check_pairs, labels_of
from .named_terms import flat_bounds, flat_cone, flat_constraint, flat_objective
from .parameters import Parameters
from .scipy_constraints import is_scipy_constraint, translate
from .terms import (
    EXACT,
    Affine,
    Constraint,
    FirstDerivative,
    Function,
    LeastSquares,
    Quadratic,
    checked_derivatives,
    constraint_label,
)
from .unknowns import Unknowns, has_structure

Bounds: TypeAlias = tuple[Array, Array]
KINDS = (Affine, Constraint)


class Description(NamedTuple):
    """Never changed: an update makes a new one, so a solve under way keeps its own."""

    n: int
    objective: Quadratic | Function
    x0: Array | None
    jac: FirstDerivative
    hess: Function | None
    constraints: tuple[Affine | Constraint, ...]
    cone: Cone | None
    bounds: Bounds | None
    maximize: bool
    # Unless x0 was a real vector: its structure. All else here is stated on the flat vector.
    unknowns: Unknowns | None = None
    parameters: Parameters | None = None
    # The variables', if some argument was a pandas object.
    labels: Labels | None = None

    @property
    def rows(self) -> int:
        """The length of the flat multipliers: the constraints', the cone's and both bounds'."""
        sets = (self.cone is not None) + 2 * (self.bounds is not None)
        return sum(constraint.cone.dim for constraint in self.constraints) + sets * self.n

    def point(self, given: Any, name: str) -> Array:
        """The vector for a point that is given as x0 was."""
        if self.unknowns is None:
            return finite_vector(given, name, self.n)
        return self.unknowns.point(given, name)

    def label(self, index: int) -> str:
        """What messages call a constraint."""
        return constraint_label(self.constraints[index], index)

    def variable_name(self, index: int) -> str:
        """And an entry of the vector."""
        if self.unknowns is not None:
            return self.unknowns.entry_name(index)
        return f"x[{index if self.labels is None else repr(self.labels[1][index])}]"

    def with_names(self, error: ValueError) -> ValueError:
        """The core's refusal of some data. It starts with the constraint's number, if any."""
        number, found, rest = str(error).removeprefix("constraints[").partition("]")
        is_about_one = found and number.isdigit()
        return ValueError(self.label(int(number)) + rest) if is_about_one else error

    def start(self) -> Array:
        """A point near x0 at which the functions may be evaluated."""
        x = np.zeros(self.n) if self.x0 is None else self.x0.copy()
        return x if self.bounds is None else np.clip(x, *self.bounds)


def describe(
    objective: Any,
    x0: Any,
    jac: Any,
    hess: Any,
    constraints: Any,
    cone: Any,
    bounds: Any,
    maximize: bool,
    hessp: Any = None,
    parameters: Any = None,
) -> Description:
    """Check the arguments of `Problem` against each other."""
    jac, hess = checked_derivatives(jac, hess)
    listed, unknowns = listed_constraints(constraints), None
    axes = [labels_of(x0, "x0"), getattr(objective, "_labels", None), *bound_labels(bounds)]
    if x0 is not None and has_structure(x0):
        axes = []
        unknowns = Unknowns(x0)
        x0 = unknowns.point(x0, "x0")
        objective, jac, hess = flat_objective(unknowns, objective, jac, hess)
        listed = [
            flat_constraint(unknowns, c, constraint_label(c, k)) for k, c in enumerate(listed)
        ]
        cone, bounds = flat_cone(unknowns, cone), flat_bounds(unknowns, bounds)
    elif type(cone) is dict or type(bounds) is dict:
        raise TypeError("cone and bounds can be dicts only if x0 is one")
    if hess is None and hessp is not None:
        hess = HessianProducts(GivenProduct(hessp, unknowns))
    # Each argument that implies a number of variables, and how to say so.
    sizes: list[tuple[int, str]] = []
    if isinstance(objective, Quadratic):
        if hess is not None or jac not in (None, *EXACT):
            raise ValueError("jac and hess are for an objective given as a function, not as data")
        sizes.append((len(objective.c), "objective.c has {} entries"))
    elif isinstance(objective, LeastSquares):
        if hess is not None or jac not in (None, *EXACT):
            raise ValueError("give jac and hess of a residual to LeastSquares itself")
        if maximize:
            raise ValueError("a LeastSquares objective cannot be maximized")
    elif not callable(objective):
        raise TypeError(
            f"objective must be a function, Linear or Quadratic, got {type(objective).__name__}"
        )
    if x0 is not None:
        x0 = finite_vector(x0, "x0")
        sizes.append((len(x0), "x0 has {} entries"))
    if cone is not None:
        sizes.append((checked_cone(cone, "cone").dim, "cone has dimension {}"))
    for index, constraint in enumerate(listed):
        if not (isinstance(constraint, KINDS) or is_scipy_constraint(constraint)):
            raise TypeError(
                f"constraints[{index}] must be an Affine, a Constraint or one of SciPy's "
                f"constraints, got {type(constraint).__name__}"
            )
        if hasattr(constraint, "A"):
            label = constraint_label(constraint, index).replace("{", "{{").replace("}", "}}")
            sizes.append((constraint.A.shape[1], label + ".A has {} columns"))
        if isinstance(constraint, Affine):
            axes.append(constraint._labels[1])
    sides = None if bounds is None else read_bounds(bounds)
    if sides is not None and sides[0].ndim:
        sizes.append((len(sides[0]), "bounds has {} pairs"))
    n = _agreed(sizes)
    box = None if sides is None else spread_bounds(sides, n)
    sets, labels = (tuple(listed), cone, box, bool(maximize)), agreed_labels(axes)
    given = None if parameters is None else Parameters.of(parameters)
    problem = Description(n, objective, x0, jac, hess, *sets, unknowns, given, labels)
    rest = () if given is None else (given.value(),)
    for index, constraint in enumerate(listed):
        if not isinstance(constraint, KINDS):
            listed[index] = translate(constraint, problem.start(), f"constraints[{index}]", *rest)
            problem = problem._replace(constraints=tuple(listed))
    return problem


def listed_constraints(constraints: Any) -> list[Any]:
    """From none, one or many."""
    if isinstance(constraints, (list, tuple)):
        return list(constraints)
    if constraints is None:
        return []
    single = isinstance(constraints, Mapping) or not isinstance(constraints, Iterable)
    return [constraints] if single else list(constraints)


def _agreed(sizes: list[tuple[int, str]]) -> int:
    if not sizes:
        raise ValueError("x0 is needed, as nothing else gives the number of variables")
    n, source = sizes[0]
    for size, other in sizes:
        if size != n:
            raise ValueError(f"{other.format(size)}, but {source.format(n)}")
    if n == 0:
        raise ValueError(f"the problem needs a variable, but {source.format(n)}")
    return n


def read_bounds(bounds: Any, missing: float = np.inf) -> Bounds:
    """The lower and upper sides: vectors, or scalars that hold for every variable."""
    if hasattr(bounds, "lb") and hasattr(bounds, "ub"):
        lower, upper = _side(bounds.lb, -missing), _side(bounds.ub, missing)
        if lower.size == upper.size == 1:
            return lower.reshape(()), upper.reshape(())
        if lower.ndim != 1 or lower.shape != upper.shape:
            raise ValueError(f"bounds has sides of shapes {lower.shape} and {upper.shape}")
        return lower, upper
    if isinstance(bounds, Iterable) and not hasattr(bounds, "__len__"):
        bounds = list(bounds)
    try:
        pairs = np.asarray(bounds)
    except ValueError:
        pairs = None
    if pairs is None or (pairs.ndim == 2 and pairs.shape[1] != 2):
        if isinstance(bounds, tuple) and len(bounds) == 2:
            return _two_sides(_side(bounds[0], -missing), _side(bounds[1], missing))
    if pairs is None:
        raise ValueError("bounds must be (low, high) pairs, but their lengths differ")
    if pairs.ndim not in (1, 2) or pairs.shape[-1] != 2:
        raise ValueError(
            f"bounds must be (low, high) pairs or scipy.optimize.Bounds, got shape {pairs.shape}"
        )
    if missing:  # Changes of bounds pin nothing.
        check_pairs(bounds, pairs)
    return _side(pairs[..., 0], -missing), _side(pairs[..., 1], missing)


def _two_sides(lower: Array, upper: Array) -> Bounds:
    """(low, high), where either is a vector."""
    if max(lower.ndim, upper.ndim) > 1 or (lower.ndim == upper.ndim and len(lower) != len(upper)):
        raise ValueError(f"bounds has sides of shapes {lower.shape} and {upper.shape}")
    low, high = np.broadcast_arrays(lower, upper)
    return low, high


def bound_labels(bounds: Any) -> list[Labels | None]:
    """Those of a table of pairs, or of each of two sides."""
    if isinstance(bounds, tuple) and len(bounds) == 2:
        return [labels_of(side, f"bounds[{k}]") for k, side in enumerate(bounds)]
    return [labels_of(bounds, "bounds") if hasattr(bounds, "columns") else None]


def _side(values: Any, missing: float) -> Array:
    array = np.asarray(values)
    if array.dtype.kind == "O":
        filled = [missing if value is None else value for value in array.flat]
        return real(filled, "bounds").reshape(array.shape)
    return real(array, "bounds")


def spread_bounds(sides: Bounds, n: int) -> Bounds:
    """Private copies of both sides with n entries each."""
    if sides[0].shape not in ((), (n,)):
        raise ValueError(f"bounds has {len(sides[0])} pairs, but there are {n} variables")
    lower, upper = np.empty(n), np.empty(n)
    lower[:], upper[:] = sides
    return lower, upper
