"""The objective and the constraints of a layer, as JAX programs of x and the parameters' leaves."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ... import _core
from ..._derivatives.autodiff import Autodiff
from ..._derivatives.jax_terms import differentiated, fitted, traced_constraint, traced_residual
from ..._solving.problem import Problem
from ..._statement.arrays import Array
from ..._statement.checked_problem import Description
from ..._statement.scipy_constraints import bind
from ..._statement.terms import Constraint, Function, LeastSquares


def over_members(function: Function, arrays: Sequence[Any]) -> Any:
    """Map over the leading axis of the arrays. Those where it has length one are shared."""
    if all(len(array) == 1 for array in arrays):
        return jax.tree.map(lambda result: result[None], function(*(own[0] for own in arrays)))
    axes = [None if len(array) == 1 else 0 for array in arrays]
    return jax.vmap(function, axes)(*(own[0] if len(own) == 1 else own for own in arrays))


class Terms:
    def __init__(self, template: Description, structure: Any, leaves: Sequence[Any]) -> None:
        self.template = template

        def on_leaves(function: Function) -> Function:
            return lambda x, *leaves: function(x, structure.unflatten(leaves))

        x, given = template.start(), template.objective
        self.fit = given if isinstance(given, LeastSquares) else None
        if self.fit:
            self.objective = traced_residual(LeastSquares(on_leaves(self.fit.residual)), x, *leaves)
        else:
            self.objective = Autodiff(on_leaves(given), x, "objective", False, tuple(leaves))
        self.functions: dict[int, tuple[Constraint, Autodiff]] = {}
        for index, constraint in enumerate(template.constraints):
            if isinstance(constraint, Constraint):
                own = Constraint(on_leaves(constraint.fun), constraint.cone)
                name = f"{template.label(index)}.fun"
                self.functions[index] = own, traced_constraint(own, x, name, *leaves)
        ends = np.cumsum([0, *(constraint.cone.dim for constraint in template.constraints)])
        self.spans = {index: slice(ends[index], ends[index + 1]) for index in self.functions}
        self._residuals = jax.jit(lambda *given: over_members(self.objective.rows.apply, given))

    def stated(self, objective: Any, constraints: dict[int, Any], **derivatives: Any) -> Problem:
        """The template, with these in place of its functions."""
        own = self.template
        listed = [constraints.get(index, given) for index, given in enumerate(own.constraints)]
        bounds = own.bounds and np.column_stack(own.bounds)
        return Problem(
            objective, own.x0, constraints=listed, cone=own.cone, bounds=bounds, **derivatives
        )

    def problem(self, leaves: Sequence[Any]) -> Problem:
        """One member's, with JAX's functions as its callbacks."""
        own, rows = (
            self.objective,
            {k: differentiated(*f, *leaves) for k, f in self.functions.items()},
        )
        if self.fit:
            return self.stated(fitted(self.fit._of(own.value), own, *leaves), rows)
        fun, jac, hess = (
            bind(part, tuple(leaves)) for part in (own.value, own.jacobian, own.hessian)
        )
        return self.stated(fun, rows, jac=jac, hess=hess)

    def value(self, x: Any, *leaves: Any) -> Any:
        """That of an objective which is no fit."""
        return self.objective.rows.apply(x, *leaves).real.sum()

    def loss_slopes(self, x: Array, leaves: Sequence[Any]) -> Array:
        """For each member of a fit, the loss's first and second derivatives at its residuals."""
        if not self.fit:
            return np.zeros((1, 2, 0))
        residuals = np.asarray(self._residuals(x, *leaves))
        slopes = _core.losses((self.fit.loss, self.fit.f_scale), residuals.ravel())[1:]
        return np.stack([own.reshape(residuals.shape) for own in slopes], axis=1)

    def conditions(self, x: Any, y: Any, slopes: Any, *leaves: Any) -> tuple[Any, Any]:
        """One member's Lagrangian's gradient and rows, as far as they change with the leaves."""

        def lagrangian(x: Any) -> tuple[Any, Any]:
            rows = jnp.zeros(len(y))
            for index, (_, function) in self.functions.items():
                rows = rows.at[self.spans[index]].set(function.rows.apply(x, *leaves))
            if not self.fit:
                return self.value(x, *leaves) - y @ rows, rows
            residuals = self.objective.rows.apply(x, *leaves)
            moved = residuals - jax.lax.stop_gradient(residuals)
            return moved @ (slopes[0] + slopes[1] * moved / 2) - y @ rows, rows

        found: tuple[Any, Any] = jax.grad(lagrangian, has_aux=True)(x)
        return found

    def of_moved(self, moved: tuple[int, ...], fixed: Sequence[Any]) -> Callable[..., Any]:
        """All members' `conditions` as a function of some leaves. `fixed` has every argument."""

        def conditions(*own: Any) -> Any:
            given = dict(zip(moved, own, strict=True))
            return over_members(
                self.conditions, [given.get(k - 3, old) for k, old in enumerate(fixed)]
            )

        return conditions
