"""Rules for functions that only move entries. The library does that itself, on the floats."""

from functools import partial
from typing import Any

import numpy as np
from scipy import linalg

from .._statement.triangle import packing, smat, svec
from .symbols import (
    RULES,
    Rule,
    Symbol,
    Symbols,
    Unsupported,
    decided,
    named,
    raw,
    rule,
    running,
    stored,
    symbols,
    through,
    wrap,
)

_MOVING = """append array_split atleast_1d atleast_2d atleast_3d block broadcast_arrays broadcast_to
    column_stack concatenate copy delete diag diagflat diagonal dsplit dstack
    expand_dims flip fliplr flipud hsplit hstack insert matrix_transpose meshgrid moveaxis ndim
    ones_like ravel repeat reshape resize roll rollaxis rot90 shape size split squeeze stack
    swapaxes take take_along_axis tile transpose tril triu unstack vsplit vstack zeros_like"""
for _function in (
    *named(np, _MOVING),
    *named(linalg, "block_diag circulant hankel"),
    np.lib.stride_tricks.sliding_window_view,
):
    RULES[_function] = partial(through, stored, _function)


def _converting(function: Rule) -> Rule:
    def own(value: Any, dtype: Any = None, **keywords: Any) -> Any:
        floats = raw(value)
        if dtype is not None and np.dtype(dtype).kind == "c":
            floats = np.asarray(floats, complex)
        elif dtype is not None and np.dtype(dtype) not in (float, object):
            raise Unsupported(f"it converts to {np.dtype(dtype)}")
        return wrap(function(floats, **keywords))

    return own


for _function in np.array, np.asarray, np.asanyarray, np.ascontiguousarray:
    RULES[_function] = _converting(_function)
RULES[np.empty_like] = RULES[np.zeros_like]
rule(np.fromiter)(lambda items, dtype, count=-1: symbols(list(items)))
rule(np.full)(lambda shape, fill_value, dtype=None: wrap(np.full(shape, raw(fill_value))))
rule(np.full_like)(lambda a, fill_value, dtype=None: wrap(np.full(np.shape(a), raw(fill_value))))


def _writing(function: Rule) -> Rule:
    def own(target: Any, *rest: Any, **keywords: Any) -> Any:
        if not isinstance(target, Symbols):
            raise Unsupported("it writes to a plain array")
        return through(stored, function, target, *rest, **keywords)

    return own


for _function in np.fill_diagonal, np.copyto, np.put:
    RULES[_function] = _writing(_function)


@rule(np.pad)
def _pad(array: Any, pad_width: Any, mode: str = "constant", **keywords: Any) -> Any:
    if (
        mode not in ("constant", "edge", "wrap", "reflect", "symmetric")
        or "reflect_type" in keywords
    ):
        raise Unsupported(f"pad has no rule for the mode {mode!r}")
    return through(stored, np.pad, symbols(array), pad_width, mode, **keywords)


@rule(linalg.toeplitz)
def _toeplitz(c: Any, r: Any = None) -> Any:
    return through(stored, linalg.toeplitz, c, np.conj(c) if r is None else r)


@rule(np.argsort)
def argsort(a: Any, axis: int | None = -1, kind: Any = None) -> Any:
    """The order in this run, which is a branch."""
    a, axis = (symbols(a).ravel(), 0) if axis is None else (symbols(a), axis)
    order = np.argsort(running.recorder.values(raw(a)), axis, "stable")
    ordered = np.moveaxis(np.take_along_axis(a, order, axis), axis, 0)
    bool(np.all(ordered[:-1] <= ordered[1:]))
    return order


@rule(np.sort)
def _sort(a: Any, axis: int | None = -1, kind: Any = None) -> Any:
    return np.take_along_axis(
        symbols(a).ravel() if axis is None else symbols(a), argsort(a, axis), axis or 0
    )


def _place_of(sign: float, a: Any, axis: int | None = None) -> Any:
    a, axis = (symbols(a).ravel(), 0) if axis is None else (symbols(a), axis)
    place = np.argmax(sign * running.recorder.values(raw(a)), axis)
    bool(np.all(sign * a <= sign * np.take_along_axis(a, np.expand_dims(place, axis), axis)))
    return place


rule(np.argmax)(partial(_place_of, 1.0))
rule(np.argmin)(partial(_place_of, -1.0))
rule(np.nonzero)(lambda a: np.nonzero(decided(a if a.dtype == bool else a != 0)))
rule(np.flatnonzero)(lambda a: np.nonzero(a.ravel())[0])


@rule(svec)
def _svec(matrix: Any) -> Any:
    matrix = symbols(matrix)
    return packing(matrix.shape).coordinates(matrix).reshape(*matrix.shape[:-2], -1)


@rule(smat)
def _smat(vector: Any) -> Any:
    vector = symbols(vector)
    return packing(smat(np.zeros(vector.shape)).shape).matrices(vector.ravel())


class Stacker:
    """Stands for `np.r_` or `np.c_`."""

    def __init__(self, own: Any) -> None:
        self.own = own

    def __getitem__(self, key: Any) -> Any:
        ends = (key.start, key.stop) if isinstance(key, slice) else ()
        if any(isinstance(end, Symbol) for end in ends):
            raise Unsupported("a range ends at an unknown")
        return through(stored, self.own.__getitem__, key)
