"""A solution as a JAX function of the parameters of its problem."""

from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np

from .. import _core
from .._derivatives.autodiff import Autodiff
from .._derivatives.jax_terms import differentiated, fitted, traced_constraint, traced_residual
from .._extras import require
from .._solving.named import flat_result
from .._solving.problem import Problem
from .._solving.result import Status
from .._solving.sensitivity import Sensitivity
from .._statement.arrays import Array
from .._statement.checked_problem import Description, describe
from .._statement.cones import Cone
from .._statement.scipy_constraints import bind
from .._statement.terms import Affine, Constraint, Function, LeastSquares


class Family:
    """The problems for parameters of one structure, compiled once. It works on NumPy arrays."""

    def __init__(self, template: Description, parameters: Any) -> None:
        self.jax, self.template = require("jax", "jax"), template
        leaves, structure = self.jax.tree.flatten(parameters)

        def on_leaves(function: Function) -> Function:
            return lambda x, *leaves: function(x, structure.unflatten(leaves))

        x, given = template.start(), template.objective
        if isinstance(given, LeastSquares):
            self.objective = traced_residual(LeastSquares(on_leaves(given.residual)), x, *leaves)
        else:
            self.objective = Autodiff(on_leaves(given), x, "objective", False, tuple(leaves))
        self.functions: dict[int, tuple[Constraint, Autodiff]] = {}
        for index, constraint in enumerate(template.constraints):
            if isinstance(constraint, Constraint):
                own = Constraint(on_leaves(constraint.fun), constraint.cone)
                name = f"constraints[{index}].fun"
                self.functions[index] = own, traced_constraint(own, x, name, *leaves)
        self.pull_back = self.jax.jit(self.jax.grad(self._pairing))

    def problem(self, parameters: Any) -> Problem:
        template, leaves, own = (
            self.template,
            tuple(self.jax.tree.leaves(parameters)),
            self.objective,
        )
        constraints = list(template.constraints)
        for index, (constraint, function) in self.functions.items():
            constraints[index] = differentiated(constraint, function, *leaves)
        bounds = template.bounds and np.column_stack(template.bounds)
        sets: Any = {"constraints": constraints, "cone": template.cone, "bounds": bounds}
        if isinstance(fit := template.objective, LeastSquares):
            return Problem(fitted(fit._of(own.value), own, *leaves), template.x0, **sets)
        fun, jac, hess = (bind(part, leaves) for part in (own.value, own.jacobian, own.hessian))
        return Problem(fun, template.x0, jac=jac, hess=hess, **sets)

    def solve(self, parameters: Any, options: dict[str, Any]) -> Array:
        """x and then the flat multipliers."""
        problem = self.problem(parameters)
        result = problem.solve(**options)
        if result.status not in (Status.OPTIMAL, Status.INACCURATE):
            raise RuntimeError(f"the solve ended as {result.status}: {result.message}")
        return np.concatenate(problem._acquire().flatten(result, "result"))

    def gradient(self, parameters: Any, solution: Array, cotangent: Array) -> Any:
        """The gradient of cotangent'x with respect to the parameters."""
        x, rows = np.split(solution, [self.template.n])
        engine = self.problem(parameters)._acquire()
        sensitivity = Sensitivity(engine, x, rows)
        along, against, _ = sensitivity._derivative.reverse(cotangent, np.zeros(len(rows)))
        multipliers, changes = ([flat[span] for span in engine.spans] for flat in (rows, against))
        loss = None
        if isinstance(fit := self.template.objective, LeastSquares):
            residual = np.array(self.objective.rows(x, *self.jax.tree.leaves(parameters)), float)
            loss = residual, *_core.losses((fit.loss, fit.f_scale), residual)[1:]
        with self.jax.enable_x64(True):
            gradient = self.pull_back(parameters, x, multipliers, along, changes, loss)
            return self.jax.tree.map(np.asarray, gradient)

    def _pairing(
        self, parameters: Any, x: Any, multipliers: Any, along: Any, changes: Any, loss: Any
    ) -> Any:
        """The adjoint solution paired with the Lagrangian's gradient and the constraints."""
        leaves = self.jax.tree.leaves(parameters)

        def weighted(x: Any, weights: Any) -> Any:
            return sum(
                weights[index] @ function.rows.apply(x, *leaves)
                for index, (_, function) in self.functions.items()
            )

        def lagrangian(x: Any) -> Any:
            value = self.objective.rows.apply(x, *leaves).real
            if (
                loss is not None
            ):  # Its expansion to the second order, which is all that counts here.
                moved = value - loss[0]
                value = loss[1] * moved + loss[2] * moved**2 / 2
            return value.sum() - weighted(x, multipliers)

        return self.jax.jvp(lagrangian, (x,), (along,))[1] - weighted(x, changes)


def differentiable(
    objective: Function,
    x0: Any,
    *,
    constraints: Iterable[Affine | Constraint] = (),
    cone: Cone | Mapping[Any, Cone] | None = None,
    bounds: Any = None,
    **options: Any,
) -> Callable[[Any], Any]:
    """A JAX function from parameters to the solution x, for `jax.grad`, `jit` and `vmap`.

    The objective and each `Constraint`'s function take `(x, parameters)` and are written with
    `jax.numpy`. The parameters are any pytree of floats, and x has the structure of `x0`. The
    other arguments are those of `minimize`. A solve that fails raises RuntimeError; a solution
    without a derivative raises `SingularError` when it is differentiated.
    """
    jax = require("jax", "jax")
    listed = list(constraints) if isinstance(constraints, Iterable) else [constraints]
    if not all(isinstance(constraint, Affine | Constraint) for constraint in listed):
        raise TypeError("constraints must be Affine or Constraint objects")
    template = describe(objective, x0, None, None, listed, cone, bounds, False)
    n = template.n
    rows = sum(constraint.cone.dim for constraint in listed)
    rows += n * ((template.cone is not None) + 2 * (template.bounds is not None))
    options["warm_start"] = flat_result(template.unknowns, options.get("warm_start"), "warm_start")
    families: dict[Any, Family] = {}

    def family(parameters: Any) -> tuple[Family, Any]:
        doubles = jax.tree.map(lambda leaf: np.asarray(leaf, np.float64), parameters)
        leaves, structure = jax.tree.flatten(doubles)
        key = structure, tuple(leaf.shape for leaf in leaves)
        if key not in families:
            families[key] = Family(template, doubles)
        return families[key], doubles

    def on_host(function: Function, shapes: Any, *arguments: Any) -> Any:
        """Call directly on concrete values, so that exceptions keep their types."""
        if any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(arguments)):
            return jax.pure_callback(function, shapes, *arguments, vmap_method="sequential")
        return jax.tree.map(jax.numpy.asarray, function(*arguments))

    def forward(parameters: Any) -> tuple[Any, Any]:
        dtype = jax.dtypes.canonicalize_dtype(np.float64)

        def solve(parameters: Any) -> tuple[Any, Any]:
            members, doubles = family(parameters)
            solution = members.solve(doubles, options)
            # As pairs of integers, the solution keeps its digits when JAX is in single precision.
            return solution[:n].astype(dtype), solution.view(np.uint32)

        shapes = jax.ShapeDtypeStruct((n,), dtype), jax.ShapeDtypeStruct((2 * (n + rows),), "u4")
        x, words = on_host(solve, shapes, parameters)
        return x, (parameters, words)

    def backward(saved: tuple[Any, Any], cotangent: Any) -> tuple[Any]:
        shapes = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape, leaf.dtype), saved[0])

        def pull_back(parameters: Any, words: Any, cotangent: Any) -> Any:
            members, doubles = family(parameters)
            solution = np.array(words).view(np.float64)
            gradient = members.gradient(doubles, solution, np.array(cotangent, np.float64))
            return jax.tree.map(lambda leaf, like: leaf.astype(like.dtype), gradient, shapes)

        return (on_host(pull_back, shapes, *saved, cotangent),)

    implicit = jax.custom_vjp(lambda parameters: forward(parameters)[0])
    implicit.defvjp(forward, backward)

    def solution(parameters: Any) -> Any:
        for leaf in filter(np.iscomplexobj, jax.tree.leaves(parameters)):
            raise TypeError(
                f"the parameters must be real, but one has the type {jax.numpy.result_type(leaf)}: "
                "pass its real and imaginary parts"
            )
        x = implicit(jax.tree.map(lambda leaf: jax.numpy.asarray(leaf, float), parameters))
        return x if template.unknowns is None else template.unknowns.fold(x)

    return solution
