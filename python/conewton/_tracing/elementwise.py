"""Rules for ufuncs. The core knows the real ones by name, and the rest are stated in those."""

import math
from functools import partial, reduce
from typing import Any

import numpy as np
from scipy import special

from .symbols import (
    RULES,
    Rule,
    Symbolic,
    Symbols,
    Truth,
    Truths,
    Unsupported,
    has_symbols,
    named,
    raw,
    rule,
    running,
    settled,
    symbols,
    truths,
    wrap,
)


def recorded(name: str, a: Any, b: Any = 0.0) -> Any:
    """The floats of the core's operation on these real ones."""
    if type(a) is float and type(b) is float:
        return running.recorder.scalar(name, a, b)
    if np.iscomplexobj(a) or np.iscomplexobj(b):
        raise Unsupported(f"{name} has no rule for complex numbers")
    found = running.recorder.apply(name, a, b)
    return found if found.ndim else found.item()


def _real(name: str, mark: Rule = wrap) -> Rule:
    return lambda *given, dtype=None: mark(recorded(name, *map(raw, given)))


def is_complex(*values: Any) -> bool:
    return any(np.iscomplexobj(raw(value)) for value in values)


def paired(real: Any, imaginary: Any) -> Any:
    """A complex array from its parts, without arithmetic on them."""
    parts = np.broadcast_arrays(raw(real), raw(imaginary))
    whole = np.empty(parts[0].shape, complex)
    whole.real, whole.imag = parts
    return Symbols(whole)


rule(np.real)(lambda z: settled(np.real(raw(z))))
rule(np.imag)(lambda z: settled(np.imag(raw(z))))


def bilinear(product: Rule, a: Any, b: Any) -> Any:
    """A product of complex factors, from that of real ones."""
    a, b = symbols(a), symbols(b)
    if not is_complex(a):
        return paired(product(a, b.real), product(a, b.imag))
    if not is_complex(b):
        return paired(product(a.real, b), product(a.imag, b))
    real = product(a.real, b.real) - product(a.imag, b.imag)
    return paired(real, product(a.real, b.imag) + product(a.imag, b.real))


def _quotient(a: Any, b: Any) -> Any:
    top, size = (a * np.conj(b), b.real**2 + b.imag**2) if is_complex(b) else (a, b)
    return paired(top.real / size, top.imag / size)


def _power(z: Any, exponent: Any) -> Any:
    count = 0 if has_symbols(exponent) or exponent.ndim else raw(exponent).item()
    if count not in range(1, 9):
        return np.exp(exponent * np.log(z + 0j))
    return reduce(np.multiply, [z] * int(count.real))


def _polar(size: Any, angle: Any) -> Any:
    return paired(size * np.cos(angle), size * np.sin(angle))


COMPLEX: dict[Any, Rule] = {
    np.add: lambda a, b: paired(a.real + b.real, a.imag + b.imag),
    np.subtract: lambda a, b: paired(a.real - b.real, a.imag - b.imag),
    np.multiply: partial(bilinear, np.multiply),
    np.divide: _quotient,
    np.power: _power,
    np.negative: lambda z: z * -1.0,
    np.square: lambda z: z * z,
    np.reciprocal: lambda z: 1 / z,
    np.absolute: lambda z: np.hypot(z.real, z.imag),
    np.exp: lambda z: _polar(np.exp(z.real), z.imag),
    np.log: lambda z: paired(np.log(abs(z)), np.angle(z)),
    np.sqrt: lambda z: _polar(np.sqrt(abs(z)), np.angle(z) / 2),
    np.cos: lambda z: (np.exp(1j * z) + np.exp(-1j * z)) / 2,
    np.sin: lambda z: (np.exp(1j * z) - np.exp(-1j * z)) / 2j,
}


def _either(function: Any) -> Rule:
    def own(*given: Any, dtype: Any = None) -> Any:
        floats = [raw(value) for value in given]
        if any(type(own) is not float and own.dtype.kind == "c" for own in floats):
            return COMPLEX[function](*map(symbols, given))
        return wrap(recorded(function.__name__, *floats))

    return own


RULES.update({function: _either(function) for function in COMPLEX})
_REAL = """fabs cbrt expm1 log10 log1p tan arcsin arccos arctan sinh cosh tanh arcsinh arccosh
    arctanh sign floor rint arctan2 logaddexp minimum maximum"""
_SPECIAL = "cbrt expm1 log1p expit erf erfc log_ndtr gamma gammaln xlogy"
_LOGICAL = """less less_equal equal not_equal greater_equal greater isnan logical_not logical_and
    logical_or"""
for _module, _names, _mark in (np, _REAL, wrap), (special, _SPECIAL, wrap), (np, _LOGICAL, truths):
    RULES.update({getattr(_module, name): _real(name, _mark) for name in _names.split()})


@rule(np.where)
def where(condition: Any, *choices: Any) -> Any:
    if not choices:
        return np.nonzero(condition)
    if not has_symbols(condition):
        return wrap(np.where(raw(condition), *map(raw, choices)))
    if is_complex(*choices):
        return paired(*(where(condition, *map(part, choices)) for part in (np.real, np.imag)))
    holds = raw(condition if isinstance(condition, Truth | Truths) else symbols(condition) != 0)
    triples = np.stack(np.broadcast_arrays(holds, *map(raw, choices)), -1)
    return settled(running.recorder.choose(triples.reshape(-1, 3)).reshape(triples.shape[:-1]))


@rule(np.select)
def _select(conditions: Any, choices: Any, default: Any = 0) -> Any:
    for condition, choice in reversed(list(zip(conditions, choices, strict=True))):
        default = where(condition, choice, default)
    return default


@rule(np.clip)
def _clip(a: Any, a_min: Any = None, a_max: Any = None, *, min: Any = None, max: Any = None) -> Any:
    for bound, limit in (
        (np.maximum, a_min),
        (np.maximum, min),
        (np.minimum, a_max),
        (np.minimum, max),
    ):
        a = a if limit is None else RULES[bound](a, limit)
    return a


@rule(np.interp)
def _interp(x: Any, xp: Any, fp: Any, left: Any = None, right: Any = None) -> Any:
    x, xp, fp = map(symbols, (x, xp, fp))
    slopes, last = np.diff(fp) / np.diff(xp), fp[-1] if right is None else right
    if has_symbols(x) or has_symbols(xp):
        at = x[..., None]
        inside = np.sum(
            where((xp[:-1] <= at) & (at < xp[1:]), fp[:-1] + slopes * (at - xp[:-1]), 0), -1
        )
        inside = where(x >= xp[-1], fp[-1], inside)
    else:
        k = np.clip(np.searchsorted(raw(xp), raw(x), "right") - 1, 0, len(xp) - 2)
        inside = fp[k] + slopes[k] * (x - xp[k])
    return where(x < xp[0], fp[0] if left is None else left, where(x > xp[-1], last, inside))


def _is_close(a: Any, b: Any, rtol: float = 1e-5, atol: float = 1e-8) -> Any:
    """A test for equality is a branch, and none that holds shows a slope."""
    is_close = abs(a - b) <= atol + rtol * abs(b)
    if isinstance(is_close, Symbolic) and np.any(is_close):
        raise Unsupported("a test for equality in the unknowns holds")
    return np.zeros(np.shape(is_close), bool)[()] if isinstance(is_close, Symbolic) else is_close


def _trunc(x: Any) -> Any:
    return np.sign(x) * np.floor(abs(x))


def _on_symbols(formula: Rule) -> Rule:
    def own(*given: Any, **keywords: Any) -> Any:
        return formula(*(settled(np.asarray(raw(value))) for value in given), **keywords)

    return own


_FORMULAS: dict[Any, Rule] = {
    np.positive: lambda x: x * 1.0,
    np.conjugate: lambda z: paired(z.real, -z.imag) if is_complex(z) else z * 1.0,
    np.angle: lambda z, deg=False: np.arctan2(z.imag, z.real) * (180 / np.pi if deg else 1),
    np.float_power: lambda a, b: a**b,
    np.hypot: lambda a, b: np.sqrt(a**2 + b**2),
    np.fmax: np.maximum,
    np.fmin: np.minimum,
    np.exp2: lambda x: 2.0**x,
    np.log2: lambda x: np.log(x) / math.log(2),
    np.ceil: lambda x: -np.floor(-x),
    np.trunc: _trunc,
    np.floor_divide: lambda a, b: np.floor(a / b),
    np.mod: lambda a, b: a - b * np.floor(a / b),
    np.fmod: lambda a, b: a - b * _trunc(a / b),
    np.copysign: lambda a, b: abs(a) * where(b < 0, -1.0, 1.0),
    np.heaviside: lambda x, middle: where(x > 0, 1.0, where(x < 0, 0.0, middle)),
    np.sinc: lambda x: where(x == 0, 1.0, np.sin(np.pi * x) / (np.pi * x)),
    np.isinf: lambda x: abs(x) >= np.inf,
    np.isfinite: lambda x: np.logical_not(np.isnan(x * 2 - x)),
    np.nan_to_num: lambda x, nan=0.0: where(np.isnan(x), nan, x),
    np.isclose: _is_close,
    np.allclose: lambda a, b, *rest, **more: bool(np.all(_is_close(a, b, *rest, **more))),
    np.array_equal: lambda a, b: np.shape(a) == np.shape(b) and bool(np.all(a == b)),
    special.logit: lambda p: np.log(p) - np.log1p(-p),
    special.log_expit: lambda x: -np.logaddexp(0, -x),
    special.ndtr: lambda x: special.erfc(-x / math.sqrt(2)) / 2,
    special.xlog1py: lambda x, y: special.xlogy(x, 1 + y),
    special.entr: lambda x: -special.xlogy(x, x),
    special.rel_entr: lambda x, y: special.xlogy(x, x) - special.xlogy(x, y),
    special.kl_div: lambda x, y: special.rel_entr(x, y) - x + y,
    special.betaln: lambda a, b: special.gammaln(a) + special.gammaln(b) - special.gammaln(a + b),
    special.beta: lambda a, b: special.gamma(a) * special.gamma(b) / special.gamma(a + b),
    special.huber: lambda d, r: where(abs(r) <= d, r * r / 2, d * (abs(r) - d / 2)),
    special.pseudo_huber: lambda d, r: r * r / (np.sqrt(1 + (r / d) ** 2) + 1),
}
RULES.update({function: _on_symbols(formula) for function, formula in _FORMULAS.items()})
rule(*named(special, "softplus"))(partial(np.logaddexp, 0))
rule(np.deg2rad, np.radians)(lambda x: symbols(x)[()] * (np.pi / 180))
rule(np.rad2deg, np.degrees)(lambda x: symbols(x)[()] * (180 / np.pi))
rule(np.round, np.around)(lambda x, decimals=0: np.rint(x * 10.0**decimals) / 10.0**decimals)
rule(np.bitwise_and)(RULES[np.logical_and])
rule(np.bitwise_or)(RULES[np.logical_or])
rule(np.invert)(RULES[np.logical_not])
rule(np.isscalar)(lambda x: isinstance(x, Symbolic) and not isinstance(x, Symbols))
rule(np.iscomplexobj)(is_complex)
rule(np.isrealobj)(lambda x: not is_complex(x))


def _outer(function: Any, a: Any, b: Any) -> Any:
    return function(symbols(a)[(..., *[None] * np.ndim(b))], symbols(b))


for _function in np.add, np.subtract, np.multiply, np.divide, np.minimum, np.maximum, np.power:
    RULES[_function.outer] = partial(_outer, _function)
