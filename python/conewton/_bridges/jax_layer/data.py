"""A layer whose objective is quadratic and whose constraints are affine, for any parameters.

One compiled program gives all members' P, c, A and b, and the core's batch does the rest.
"""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ... import _core
from ..._derivatives.jax_terms import thinned
from ..._derivatives.traced.program import Program, variables
from ..._statement.arrays import Array, matrix_spec
from ..._statement.terms import Affine, Function, Quadratic
from .terms import Terms, over_members

# The matrices are formed whole. Beyond this many entries, callbacks with patterns cost less.
MOST_ENTRIES = 1_000_000


def suits(terms: Terms) -> bool:
    """A fit is left out, since expanding its sum of squares costs digits."""
    n, functions = terms.template.n, [own[1] for own in terms.functions.values()]
    rows = sum(function.rows.output.size for function in functions)
    is_small = not terms.fit and n * (n + rows) <= MOST_ENTRIES
    return is_small and terms.objective.degree <= 2 and all(own.degree <= 1 for own in functions)


class Piece:
    """One of P, c, A and b, as a function of the leaves that it needs."""

    def __init__(self, of_x: Function, n: int, leaves: Sequence[Any]) -> None:
        self.program = Program(lambda *leaves: of_x(jnp.zeros(n), *leaves), *leaves)
        jaxpr = self.program.jaxpr
        used = set(variables([*jaxpr.outvars, *(v for own in jaxpr.eqns for v in own.invars)]))
        self.needs = [variable in used for variable in jaxpr.invars]

    def of_members(self, leaves: Sequence[Any]) -> Any:
        own = [
            leaf if needed else leaf[:1] for leaf, needed in zip(leaves, self.needs, strict=True)
        ]
        return over_members(self.program.apply, own)


def _symmetric(function: Function) -> Function:
    return lambda *given: (lambda matrix: (matrix + matrix.T) / 2)(function(*given))


class Data:
    def __init__(self, terms: Terms, leaves: Sequence[Any]) -> None:
        n, slope = terms.template.n, jax.grad(terms.value)
        functions = {("c", 0): slope, ("P", 0): _symmetric(jax.jacfwd(slope))}
        problem = terms.problem(leaves)
        for index, (_, own) in terms.functions.items():
            functions |= {("b", index): own.rows.apply, ("A", index): jax.jacfwd(own.rows.apply)}
            # A value that is not symmetric where it must be is refused.
            problem.constraints[index].fun(np.random.default_rng(0).uniform(1, 2, n))  # type: ignore[union-attr]
        pieces = {key: Piece(function, n, leaves) for key, function in functions.items()}
        self.varying = {key: piece for key, piece in pieces.items() if any(piece.needs)}
        fixed = {
            key: np.zeros(piece.program.output.shape)
            if key in self.varying
            else piece.program(*leaves)
            for key, piece in pieces.items()
        }
        rows = {
            k: Affine(thinned(fixed["A", k]), fixed["b", k], own[0].cone)
            for k, own in terms.functions.items()
        }
        problem = terms.stated(Quadratic(thinned(fixed["P", 0]), fixed["c", 0]), rows)
        core = _core.Batch.of(problem._acquire().solver)
        assert core is not None
        self.core = core
        self.evaluate = jax.jit(
            lambda *leaves: [own.of_members(leaves) for own in self.varying.values()]
        )
        self.last: tuple[Sequence[Any], _core.Members] | None = None

    def members(self, leaves: Sequence[Any]) -> _core.Members:
        """The backward solves come with the leaves of the last solve, as a rule."""
        if (last := self.last) is not None and all(map(np.array_equal, last[0], leaves)):
            return last[1]
        given: dict[str, Any] = {"A": [], "b": []}
        for (name, index), found in zip(self.varying, self.evaluate(*leaves), strict=True):
            array: Array = np.asarray(found)
            value = [matrix_spec(own) for own in array] if name in "PA" else array
            given[name] = [*given[name], (index, value)] if name in "Ab" else value
        members = _core.Members(**given)
        self.last = [leaf.copy() for leaf in leaves], members
        return members
