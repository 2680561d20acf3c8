"""A solution as a JAX function of the parameters of its problem."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from .._extras import require
from .._solving.batch import checked_policy
from .._solving.named import flat_result
from .._solving.options import batch_options
from .._solving.problem import Problem
from .._solving.tasks import check_options
from .._statement.checked_problem import describe
from .._statement.cones import Cone
from .._statement.terms import Affine, Constraint, Function
from .._statement.unknowns import Unknowns


def differentiable(
    objective: Function,
    x0: Any,
    *,
    constraints: Iterable[Affine | Constraint] = (),
    cone: Cone | Mapping[Any, Cone] | None = None,
    bounds: Any = None,
    on_failure: str = "raise",
    **options: Any,
) -> Callable[..., Any]:
    """A JAX function from parameters to the solution x, for `jax.grad`, `jvp`, `jit` and `vmap`.

    The objective and each `Constraint`'s function take `(x, parameters)` and are written with
    `jax.numpy`. The parameters are any pytree of floats, integers and booleans, and x has the
    structure of `x0`. A call may bring its own start, as `layer(parameters, x0=start)`. The other
    arguments are those of `minimize`.

    A solve that fails raises RuntimeError, and a derivative that does not exist `SingularError`.
    With `on_failure="zero"` either is a warning, and that member's derivative is zero.
    """
    jax = require("jax", "jax")
    from .jax_layer.family import Family
    from .jax_layer.primitive import Call

    listed = list(constraints) if isinstance(constraints, Iterable) else [constraints]
    if not all(isinstance(constraint, Affine | Constraint) for constraint in listed):
        raise TypeError("constraints must be Affine or Constraint objects")
    template = describe(objective, x0, None, None, listed, cone, bounds, False)
    check_options(options, Problem.solve, "differentiable")
    options, policy = batch_options(options), checked_policy(on_failure)
    if "warm_start" in options:
        options["warm_start"] = flat_result(template.unknowns, options["warm_start"], "warm_start")
    n, layouts = template.n, template.unknowns or Unknowns(np.zeros(template.n))
    makers: dict[Any, Callable[[Sequence[Any]], Family]] = {}

    def maker(structure: Any) -> Callable[[Sequence[Any]], Family]:
        """A family is compiled on the host, where its first parameters have values."""
        families: dict[Any, Family] = {}

        def family(leaves: Sequence[Any]) -> Family:
            key = tuple((leaf.shape, leaf.dtype) for leaf in leaves)
            if key not in families:
                families[key] = Family(template, (structure, leaves), policy, options)
            return families[key]

        return makers.setdefault(structure, family)

    def flat_start(given: Any) -> Any:
        if given is None:
            return np.zeros(n) if template.x0 is None else template.x0
        rows = []
        for part, value in layouts.given(given, "x0", every=True):
            value = jax.numpy.asarray(value)
            if value.shape != part.layout.shape:
                raise ValueError(
                    f"x0{part.suffix} must have shape {part.layout.shape}, got {value.shape}"
                )
            rows.append(part.layout.rows(value))
        return jax.numpy.concatenate(rows).astype(float)

    def solution(parameters: Any, x0: Any = None) -> Any:
        leaves, structure = jax.tree.flatten(parameters)
        for leaf in filter(np.iscomplexobj, leaves):
            raise TypeError(
                f"the parameters must be real, but one has the type {jax.numpy.result_type(leaf)}: "
                "pass its real and imaginary parts"
            )
        x = (n,), jax.dtypes.canonicalize_dtype(np.float64)
        bits = (2 * (n + template.rows + 1),), np.dtype(np.uint32)
        call = Call(maker(structure), "solve", len(leaves), (x, bits))
        found = call.bind(*map(jax.numpy.asarray, leaves), flat_start(x0))[0]
        return found if template.unknowns is None else template.unknowns.fold(found)

    return solution
