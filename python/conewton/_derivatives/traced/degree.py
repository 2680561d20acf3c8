"""Whether a program is affine or quadratic in its first argument, read from its equations."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from jax.extend.core import Literal

from .movement import MOVES
from .program import CALLS, Program, scan_counts

# Linear in all their operands together.
SUMS = {*MOVES, "add", "add_any", "sub", "neg", "reduce_sum", "cumsum", "copy", "fft"}
SUMS |= {"real", "imag", "conj", "complex", "convert_element_type", "select_n"}
SUMS |= {"gather", "scatter", "scatter-add", "scatter-sub", "dynamic_slice", "dynamic_update_slice"}
PRODUCTS = ("mul", "dot_general", "conv_general_dilated")
# Linear in one operand while the other is constant, by the position of that other.
QUOTIENTS = {"div": 1, "triangular_solve": 0}


def degrees(program: Program) -> dict[Any, float]:
    """For each variable, a bound on its degree as a polynomial: infinity if it may be none."""
    jaxpr = program.jaxpr
    return _follow(jaxpr, [1.0, *[0.0] * (len(jaxpr.invars) - 1)])


def degree(program: Program) -> float:
    """The same for the program's value."""
    return _read(degrees(program), program.jaxpr.outvars)[0]


def _read(found: dict[Any, float], atoms: Sequence[Any]) -> list[float]:
    return [0.0 if isinstance(atom, Literal) else found[atom] for atom in atoms]


def _follow(jaxpr: Any, given: Sequence[float]) -> dict[Any, float]:
    found = dict.fromkeys(jaxpr.constvars, 0.0) | dict(zip(jaxpr.invars, given, strict=True))
    for equation in jaxpr.eqns:
        results = _results(equation, _read(found, equation.invars))
        found.update(zip(equation.outvars, results, strict=True))
    return found


def _call(closed: Any, operands: Sequence[float]) -> list[float]:
    return _read(_follow(closed.jaxpr, operands), closed.jaxpr.outvars)


def _results(equation: Any, operands: list[float]) -> list[float]:
    name, params = equation.primitive.name, equation.params
    if name in CALLS:
        return _call(params["jaxpr"], operands)
    if name == "cond" and operands[0] == 0:
        outcomes = [_call(branch, operands[1:]) for branch in params["branches"]]
        return [max(options) for options in zip(*outcomes, strict=True)]
    if name == "scan":
        start, carried = scan_counts(equation)
        carry = slice(start, start + carried)
        while True:
            results = _call(params["jaxpr"], operands)
            # A degree beyond 2 is of no use, so this soon comes to rest.
            grown = [d if d <= 2 else math.inf for d in map(max, operands[carry], results)]
            if grown == operands[carry]:
                return [*grown, *results[len(grown) :]]
            operands[carry] = grown
    return [_degree(equation, operands)] * len(equation.outvars)


def _degree(equation: Any, operands: list[float]) -> float:
    name = equation.primitive.name
    if equation.effects or "callback" in name:
        return math.inf
    if not any(operands):
        return 0.0
    # Whatever is rounded to an integer, a truth value or single precision is no polynomial. So
    # neither is what such a value selects or indexes.
    if any(atom.aval.dtype not in (np.float64, np.complex128) for atom in equation.outvars):
        return math.inf
    if name in SUMS:
        return max(operands)
    if name in PRODUCTS:
        return sum(operands)
    if name in QUOTIENTS and operands[QUOTIENTS[name]] == 0:
        return max(operands)
    power = {"square": 2, "integer_pow": equation.params.get("y", 0)}.get(name, 0)
    if name == "pow" and isinstance(exponent := equation.invars[1], Literal):
        power = float(exponent.val) if np.ndim(exponent.val) == 0 and exponent.val in (1, 2) else 0
    return float(power * operands[0]) if power > 0 else math.inf
