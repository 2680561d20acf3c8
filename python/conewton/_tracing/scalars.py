"""Rules for `math`, and stand-ins for the built-in functions that would ask for a number."""

import builtins
import math
from functools import partial
from typing import Any

import numpy as np
from scipy import special

from .symbols import RULES, Symbol, Symbolic, Symbols, call, has_symbols, rule, symbols

_SAME = """sqrt cbrt exp exp2 expm1 log2 log10 log1p sin cos tan sinh cosh tanh fabs floor ceil
    trunc copysign fmod isnan isinf isfinite degrees radians"""
_RENAMED = {
    **{name: getattr(np, name) for name in _SAME.split()},
    **{f"a{name}": getattr(np, f"arc{name}") for name in "sin cos tan tan2 sinh cosh tanh".split()},
    **{name: getattr(special, name) for name in ("erf", "erfc", "gamma")},
    "lgamma": special.gammaln,
    "pow": np.power,
}
for _name, _function in _RENAMED.items():
    rule(getattr(math, _name, None))(partial(call, _function))
rule(math.log)(lambda x, base=None: np.log(x) if base is None else np.log(x) / np.log(base))
rule(math.hypot)(lambda *sides: np.linalg.norm(symbols(sides)))
rule(math.dist)(lambda p, q: np.linalg.norm(symbols(p) - symbols(q)))
# These take any iterable, which must not be used up in the search for symbols.
ITERATING = {
    math.fsum: lambda items: (
        call(np.sum, items) if has_symbols(items := list(items)) else math.fsum(items)
    ),
    np.fromiter: lambda items, *rest, **more: call(np.fromiter, list(items), *rest, **more),
}


def _extreme(own: Any, function: Any) -> Any:
    def extreme(*given: Any, **keywords: Any) -> Any:
        if len(given) == 1 and not isinstance(given[0], Symbols):
            given = (list(given[0]),)
        items = given[0] if len(given) == 1 else given
        is_flat = not any(isinstance(item, list | tuple) for item in items)
        if "key" not in keywords and is_flat and has_symbols(items):
            return RULES[function](items)
        return own(*given, **keywords)

    return extreme


class Real(float):
    """Stands for `float` and `np.float64`, as a conversion and as a type."""

    dtype = np.dtype(float)
    _original: Any = float

    def __new__(cls, value: Any = 0.0) -> Any:
        if isinstance(value, Symbolic) and has_symbols(value):
            return value.item()
        return float(value)


class Double(Real):
    _original = np.float64

    def __new__(cls, value: Any = 0.0) -> Any:
        return symbols(value)[()] if has_symbols(value) else np.float64(value)


def _isinstance(value: Any, kinds: Any) -> bool:
    """As the real function would be answered."""
    if isinstance(kinds, tuple):
        return any(_isinstance(value, kind) for kind in kinds)
    if isinstance(value, Symbolic):
        value = np.float64(0) if isinstance(value, Symbol) else np.empty(0)
    return isinstance(
        value, vars(kinds).get("_original", kinds) if isinstance(kinds, type) else kinds
    )


BUILTINS = {
    **vars(builtins),
    "float": Real,
    "isinstance": _isinstance,
    "max": _extreme(max, np.max),
    "min": _extreme(min, np.min),
}
