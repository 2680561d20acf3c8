"""A traced function, compiled when it is first called, and optimised once that pays."""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from functools import cached_property
from typing import Any

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Literal, jaxpr_as_fun

from ..stopwatch import compiling

CALLS = ("jit", "pjit")
FACTORISATIONS = ("cholesky", "eig", "eigh", "lu", "qr", "svd", "triangular_solve")
# Larger constants are passed as arguments: XLA can spend a minute folding them into the code.
LARGEST_INLINE_CONSTANT = 32
# XLA's older emitters compile in half the time, and the code is as fast.
OLDER_EMITTERS = {"xla_cpu_use_fusion_emitters": False}
# Without LLVM's passes it compiles four times sooner still, and runs a few times slower.
QUICK = {"xla_backend_optimization_level": 0}
# Work is counted in operations on one entry. Quick code has lost the time that optimising takes
# once it has done this much for each equation, and for this many more.
WORK_PER_EQUATION, EQUATIONS_AT_LEAST = 1e6, 30
# A solve calls a function at least about this often.
EXPECTED_CALLS = 10
# In a matrix product, this many multiplications cost as much as one operation elsewhere.
PRODUCT_SPEED = 8
# An entry that is moved by index costs this many.
INDEXED_COST = 4


def inner_jaxprs(equation: Any) -> Iterator[Any]:
    """The programs that an equation calls."""
    for value in equation.params.values():
        for item in value if isinstance(value, tuple) else (value,):
            if hasattr(item, "eqns"):
                yield getattr(item, "jaxpr", item)


def all_equations(equations: Iterable[Any]) -> Iterator[Any]:
    """These, and those of the programs that they call."""
    for equation in equations:
        yield equation
        for inner in inner_jaxprs(equation):
            yield from all_equations(inner.eqns)


def scan_counts(equation: Any) -> tuple[int, int]:
    """How many operands of a scan are constants, and how many after them are carried."""
    params = equation.params
    if "num_consts" in params:
        return params["num_consts"], params["num_carry"]
    constants, carried, _ = params["ft_in"].unpack()  # as JAX 0.12 has them
    return len(constants), len(carried)


def variables(atoms: Iterable[Any]) -> list[Any]:
    """Each atom that is no literal, once."""
    return list(dict.fromkeys(atom for atom in atoms if not isinstance(atom, Literal)))


def needed(equations: Sequence[Any], outputs: Iterable[Any]) -> list[Any]:
    """The equations that the outputs depend on, or that have effects."""
    wanted, kept = set(variables(outputs)), []
    for equation in reversed(equations):
        if equation.effects or not wanted.isdisjoint(equation.outvars):
            kept.append(equation)
            wanted.update(variables(equation.invars))
    return kept[::-1]


def size(atom: Any) -> int:
    """The number of entries of a variable or literal."""
    return math.prod(getattr(atom.aval, "shape", ()))


def work(equations: Iterable[Any]) -> float:
    """A rough cost of running these equations."""
    total = 0.0
    for equation in equations:
        name, atoms = equation.primitive.name, (*equation.invars, *equation.outvars)
        cost: float = max(map(size, atoms), default=0)
        if name == "dot_general":
            summed = equation.params["dimension_numbers"][0][0]
            length = math.prod(atoms[0].aval.shape[axis] for axis in summed)
            parts = 4 if atoms[2].aval.dtype.kind == "c" else 1
            cost += parts * length * size(atoms[2]) / PRODUCT_SPEED
        elif name in FACTORISATIONS:
            cost *= 1 + atoms[0].aval.shape[-1] / PRODUCT_SPEED
        elif name == "gather" or name.startswith("scatter"):
            cost *= INDEXED_COST
        inner = sum(work(jaxpr.eqns) for jaxpr in inner_jaxprs(equation))
        total += cost + inner * equation.params.get("length", 1)
    return total


def run_equations(
    jaxpr: Any, equations: Sequence[Any], known: dict[Any, Any], outputs: Sequence[Any]
) -> list[Any]:
    """Apply some of a jaxpr's equations to the values of the variables that they start from."""
    part = jaxpr.replace(
        constvars=[],
        invars=list(known),
        outvars=list(outputs),
        eqns=list(equations),
        debug_info=jaxpr.debug_info._replace(arg_names=None, result_paths=None),
    )
    return list(jaxpr_as_fun(ClosedJaxpr(part, []))(*known.values()))


def _inlined(closed: Any, arguments: Sequence[Any]) -> list[Any]:
    """Apply a traced function, with the bodies of the jitted ones in place of their calls."""
    jaxpr = closed.jaxpr
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*closed.consts, *arguments], strict=True))

    def read(atoms: Sequence[Any]) -> list[Any]:
        return [atom.val if isinstance(atom, Literal) else values[atom] for atom in atoms]

    for equation in jaxpr.eqns:
        if equation.primitive.name in CALLS:
            results = _inlined(equation.params["jaxpr"], read(equation.invars))
        else:
            known = {variable: values[variable] for variable in variables(equation.invars)}
            results = run_equations(jaxpr, [equation], known, equation.outvars)
        values.update(zip(equation.outvars, results, strict=True))
    return read(jaxpr.outvars)


class Program:
    """A function from arrays to one array, as it was when traced.

    Double precision is switched on only for the calling thread and for each call.
    """

    def __init__(self, function: Callable[..., Any], *samples: Any) -> None:
        with compiling(), jax.enable_x64(True):
            self.inputs = [jax.ShapeDtypeStruct(item.shape, item.dtype) for item in samples]
            closed = jax.make_jaxpr(function)(*self.inputs)
            if any(equation.primitive.name in CALLS for equation in closed.eqns):
                nested = closed
                closed = jax.make_jaxpr(lambda *given: _inlined(nested, given))(*self.inputs)
            self.jaxpr = closed.jaxpr.replace(eqns=needed(closed.eqns, closed.jaxpr.outvars))
            # Copies, since the user may change an array before this is compiled.
            self.constants = [
                item if isinstance(item, jax.Array) else jax.device_put(np.array(item))
                for item in closed.consts
            ]
        self.output = closed.out_avals[0]
        self._passed = {
            index: constant
            for index, constant in enumerate(self.constants)
            if constant.size > LARGEST_INLINE_CONSTANT
        }
        self._compiled: Any = None
        self._quick_calls_left = math.inf

    @cached_property
    def work(self) -> float:
        """A rough cost of one call."""
        return work(self.jaxpr.eqns)

    @cached_property
    def largest(self) -> int:
        """The most entries of any array that it makes or is given."""
        made = (out for equation in all_equations(self.jaxpr.eqns) for out in equation.outvars)
        return max(map(size, (*made, *self.jaxpr.invars)))

    def uses(self, prefix: str) -> bool:
        """Whether the name of some primitive in it starts so."""
        equations = all_equations(self.jaxpr.eqns)
        return any(equation.primitive.name.startswith(prefix) for equation in equations)

    def apply(self, *arguments: Any) -> Any:
        """The function, for use inside another trace."""
        return self._apply({}, *arguments)

    def _apply(self, passed: dict[int, Any], *arguments: Any) -> Any:
        constants = [passed.get(index, item) for index, item in enumerate(self.constants)]
        return jaxpr_as_fun(ClosedJaxpr(self.jaxpr, constants))(*arguments)[0]

    def __call__(self, *arguments: Any) -> Any:
        with jax.enable_x64(True):
            if self._compiled is None or self._quick_calls_left <= 0:
                self._compile()
            self._quick_calls_left -= 1
            return np.asarray(self._compiled(self._passed, *arguments))

    def _compile(self) -> None:
        with compiling():
            equations = sum(1 for _ in all_equations(self.jaxpr.eqns)) + EQUATIONS_AT_LEAST
            calls = WORK_PER_EQUATION * equations / (self.work + 1)
            quick = self._compiled is None and calls > EXPECTED_CALLS
            lowered = jax.jit(self._apply).lower(self._passed, *self.inputs)
            level = QUICK if quick else {}
            # The options are XLA's own, and another version may not know them.
            for options in {**level, **OLDER_EMITTERS}, level:
                with suppress(jax.errors.JaxRuntimeError):
                    self._compiled = lowered.compile(options)
                    self._quick_calls_left = calls if quick else math.inf
                    return
            self._compiled, self._quick_calls_left = lowered.compile(), math.inf
