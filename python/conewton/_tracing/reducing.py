"""Rules for sums, extremes, statistics and differences along axes."""

import math
from functools import partial
from typing import Any

import numpy as np
from scipy import special

from .elementwise import is_complex, paired
from .symbols import (
    RULES,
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


def _axes(a: Any, axis: Any) -> list[int]:
    every = range(a.ndim)
    return list(every) if axis is None else [every[k] for k in np.atleast_1d(axis)]


def reduced(
    function: Any, a: Any, axis: Any = None, dtype: Any = None, keepdims: bool = False, **more: Any
) -> Any:
    """`function.reduce`, over all axes by default."""
    a, initial = symbols(a), more.pop("initial", None)
    if more:
        raise Unsupported(f"a reduction has no rule for {min(more)}")
    if is_complex(a) and function is np.add and initial is None:
        return paired(*(reduced(np.add, part, axis, None, keepdims) for part in (a.real, a.imag)))
    if is_complex(a):
        raise Unsupported(f"reducing by {function.__name__} has no rule for complex numbers")
    floats, axes = raw(a), _axes(a, axis)
    kept = [k for k in range(a.ndim) if k not in axes]
    shape = [1 if k in axes else size for k, size in enumerate(a.shape) if keepdims or k in kept]
    rows = floats.transpose(*kept, *axes).reshape(math.prod(shape), -1)
    if initial is not None:
        rows = np.column_stack([rows, np.full(len(rows), raw(initial))])
    found = running.recorder.reduce(function.__name__, rows).reshape(shape)
    if function in (np.logical_and, np.logical_or):
        return truths(found if shape else found.item())
    return settled(found)


def _reduce(function: Any, a: Any, axis: Any = 0, **keywords: Any) -> Any:
    return reduced(function, a, axis, **keywords)


for _function, _names in {
    np.add: "sum",
    np.multiply: "prod",
    np.maximum: "max amax",
    np.minimum: "min amin",
    np.logical_and: "all",
    np.logical_or: "any",
    np.logaddexp: "",
}.items():
    rule(*named(np, _names))(partial(reduced, _function))
    RULES[_function.reduce] = partial(_reduce, _function)


def _accumulated(function: Any, a: Any, axis: int | None = None, dtype: Any = None) -> Any:
    running_total = (symbols(a).ravel() if axis is None else symbols(a)).copy()
    along = np.moveaxis(running_total, axis or 0, 0)
    for k in range(1, len(along)):
        along[k] = function(along[k - 1], along[k])
    return running_total


rule(np.cumsum)(partial(_accumulated, np.add))
rule(np.cumprod)(partial(_accumulated, np.multiply))
for _function in np.add, np.multiply, np.maximum, np.minimum:
    RULES[_function.accumulate] = lambda a, axis=0, own=_function: _accumulated(own, a, axis)


@rule(np.add.at)
def _add_at(target: Any, key: Any, values: Any) -> None:
    places = np.arange(target.size).reshape(target.shape)[key]
    spread = np.broadcast_to(symbols(values), places.shape).ravel()
    target[...] = target + _bincount(places.ravel(), spread, target.size).reshape(target.shape)


@rule(np.bincount)
def _bincount(x: Any, weights: Any = None, minlength: int = 0) -> Any:
    from scipy.sparse import csr_array

    shape = max(np.max(x) + 1, minlength), len(x)
    return RULES[np.matmul](csr_array((np.ones(len(x)), (x, np.arange(len(x)))), shape), weights)


def _count(a: Any, axis: Any) -> int:
    return math.prod(a.shape[k] for k in _axes(a, axis))


@rule(np.mean)
def _mean(a: Any, axis: Any = None, dtype: Any = None, keepdims: bool = False) -> Any:
    return reduced(np.add, a, axis, keepdims=keepdims) / _count(symbols(a), axis)


@rule(np.var)
def _var(
    a: Any, axis: Any = None, dtype: Any = None, *, ddof: int = 0, keepdims: bool = False
) -> Any:
    a = symbols(a)
    squares = abs(a - _mean(a, axis, keepdims=True)) ** 2
    return np.sum(squares, axis, keepdims=keepdims) / (_count(a, axis) - ddof)


rule(np.std)(lambda *given, **keywords: np.sqrt(_var(*given, **keywords)))
rule(np.ptp)(lambda a, axis=None: np.max(symbols(a), axis) - np.min(symbols(a), axis))


@rule(np.cov)
def _cov(m: Any, y: Any = None, rowvar: bool = True, *, ddof: int = 1) -> Any:
    parts = [symbols(own) for own in (m, y) if own is not None]
    rows = np.vstack([own if rowvar else own.T for own in parts])
    centred = rows - _mean(rows, 1, keepdims=True)
    return np.squeeze(centred @ np.conj(centred).T / (rows.shape[1] - ddof))


@rule(np.corrcoef)
def _corrcoef(x: Any, y: Any = None, rowvar: bool = True) -> Any:
    covariance = _cov(x, y, rowvar)
    spreads = np.sqrt(np.diag(covariance))
    return covariance / np.outer(spreads, spreads)


@rule(np.median)
def _median(a: Any, axis: int | None = None) -> Any:
    ordered = np.moveaxis(np.sort(symbols(a), axis), axis or 0, 0)
    return (ordered[(len(ordered) - 1) // 2] + ordered[len(ordered) // 2]) / 2


@rule(np.trace)
def _trace(a: Any, offset: int = 0, axis1: int = 0, axis2: int = 1) -> Any:
    return np.sum(np.diagonal(symbols(a), offset, axis1, axis2), -1)


@rule(np.diff)
def _diff(a: Any, n: int = 1, axis: int = -1, prepend: Any = None, append: Any = None) -> Any:
    a = symbols(a)
    edge = np.moveaxis(np.moveaxis(a, axis, 0)[:1], 0, axis).shape
    parts = [symbols(part) for part in (prepend, a, append) if part is not None]
    parts = [part if part.ndim else np.broadcast_to(part, edge) for part in parts]
    along = np.moveaxis(np.concatenate(parts, axis), axis, 0)
    for _ in range(n):
        along = along[1:] - along[:-1]
    return np.moveaxis(along, 0, axis)


@rule(*named(np, "trapz trapezoid"))
def trapezoid(y: Any, x: Any = None, dx: Any = 1.0, axis: int = -1) -> Any:
    y = np.moveaxis(symbols(y), axis, -1)
    if x is not None:
        dx = np.diff(symbols(x) if np.ndim(x) == 1 else np.moveaxis(symbols(x), axis, -1))
    return np.sum(dx * (y[..., 1:] + y[..., :-1]), -1) / 2


@rule(np.linspace)
def _linspace(start: Any, stop: Any, num: int = 50, endpoint: bool = True) -> Any:
    start, stop = symbols(start), symbols(stop)
    return start + np.multiply.outer(wrap(np.linspace(0, 1, num, endpoint)), stop - start)


@rule(np.polyval)
def _polyval(p: Any, x: Any) -> Any:
    total = 0 * symbols(x)
    for coefficient in symbols(p):
        total = total * symbols(x) + coefficient
    return total


@rule(special.logsumexp)
def _logsumexp(a: Any, axis: Any = None, b: Any = None, keepdims: bool = False) -> Any:
    if b is None:
        return reduced(np.logaddexp, a, axis, keepdims=keepdims)
    shift = (
        _logsumexp(a, axis, keepdims=True)
        if has_symbols(a)
        else special.logsumexp(raw(a), axis, keepdims=True)
    )
    total = np.log(np.sum(b * np.exp(symbols(a) - shift), axis, keepdims=True)) + shift
    return total if keepdims else np.squeeze(total, axis)[()]


rule(special.log_softmax)(lambda x, axis=None: symbols(x) - _logsumexp(x, axis, keepdims=True))
rule(special.softmax)(lambda x, axis=None: np.exp(RULES[special.log_softmax](x, axis)))
