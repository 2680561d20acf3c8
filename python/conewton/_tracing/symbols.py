"""The arrays and numbers that a traced function computes with.

Each holds ordinary floats, among which the core's symbols are NaNs with a payload. So indexing,
views and stacking are NumPy's own. No such float may reach arithmetic: `RULES` records that.
"""

from __future__ import annotations

import sys
import threading
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
from scipy.sparse import issparse, spmatrix

from .. import _core

Rule = Callable[..., Any]
# What stands for each library function. The modules beside this one fill it.
RULES: dict[Any, Rule] = {}
STORED = np.dtype(float), np.dtype(complex)
NUMBERS = frozenset({float, int, bool, np.float64, np.int64})
# The core combines constant arrays up to this size sooner than one could tell that they are.
SHORT = 256


class Unsupported(TypeError):
    """The function does something that cannot be recorded."""


class Idle:
    def __getattr__(self, name: str) -> Any:
        raise Unsupported('this value was kept from a call by jac="trace", and is no number')


class Running(threading.local):
    recorder: _core.Recorder = Idle()  # type: ignore[assignment]


running = Running()


def rule(*functions: Any) -> Callable[[Rule], Rule]:
    """Registers a rule. None stands for a function that this version of a library lacks."""

    def register(own: Rule) -> Rule:
        RULES.update({function: own for function in functions if function is not None})
        return own

    return register


def named(module: Any, names: str) -> list[Any]:
    """Those of these functions that the module has."""
    return [getattr(module, name) for name in names.split() if name in dir(module)]


def raw(value: Any) -> Any:
    """The floats behind anything like an array."""
    if isinstance(value, Symbolic):
        return value._raw
    if type(value) in NUMBERS:
        return float(value)
    if isinstance(value, list | tuple):
        return np.array([raw(item) for item in value])
    array = value.toarray() if issparse(value) else np.asarray(value)
    if array.dtype.kind == "O" and (array.ndim or isinstance(array.item(), Symbolic)):
        return np.asarray(raw(array.tolist()))
    if array.dtype.kind not in "fiubc" or isinstance(value, np.matrix | np.ma.MaskedArray):
        raise Unsupported(f"it computes with a {type(value).__name__}")
    return array.astype(complex if array.dtype.kind == "c" else float, copy=False)


def wrap(value: Any) -> Any:
    """Undo `raw`, within lists and tuples too. Whatever cannot hold a symbol stays as it is."""
    kind = type(value)
    if kind is np.ndarray:
        if value.dtype.kind == "O":
            return Symbols(raw(value)) if has_symbols(value) else value
        return Symbols(value) if value.dtype in STORED else value
    if kind is float or kind is np.float64:
        return Symbol(float(value)) if value != value else np.float64(value)
    if kind is np.complex128 and value != value:
        return Symbols(np.array(value))
    return kind(map(wrap, value)) if kind is list or kind is tuple else value


def symbols(value: Any) -> Any:
    """Anything like an array as one, which shares its entries."""
    return value if isinstance(value, Symbols) else Symbols(np.asarray(raw(value)))


def settled(array: Any) -> Any:
    """An array, or a number if it has no axes, as NumPy's arithmetic returns them."""
    return wrap(array[()] if type(array) is np.ndarray and not array.ndim else array)


def has_symbols(value: Any) -> bool:
    """Whether this, or anything in it, depends on the unknowns or the parameters."""
    if isinstance(value, Symbolic):
        own = value._raw
        parts = (own.real, own.imag) if np.iscomplexobj(own) else (own,)
        return any(map(_core.has_symbols, parts))
    if type(value) is np.ndarray and value.dtype.kind == "O":
        return any(map(has_symbols, value.flat))
    return isinstance(value, list | tuple) and any(map(has_symbols, value))


def unwrapped(value: Any, convert: Callable[[Any], Any]) -> Any:
    """An argument with each symbolic value in it converted."""
    if isinstance(value, Symbolic):
        return convert(value)
    if type(value) is np.ndarray and value.dtype.kind == "O" and has_symbols(value):
        return convert(symbols(value))
    if type(value) is list or type(value) is tuple:
        return type(value)([unwrapped(item, convert) for item in value])
    return value


def stored(value: Symbolic) -> Any:
    return np.float64(value._raw) if isinstance(value, Symbol) else value._raw


def through(convert: Callable[[Any], Any], function: Rule, /, *given: Any, **keywords: Any) -> Any:
    """The library's own function, on converted arguments."""
    keywords = {key: unwrapped(value, convert) for key, value in keywords.items()}
    return wrap(function(*unwrapped(given, convert), **keywords))


def call(function: Any, /, *given: Any, **keywords: Any) -> Any:
    """A library function. Without a rule, it gets arrays of objects and computes entry by entry."""
    if not (has_symbols(given) or (keywords and has_symbols(list(keywords.values())))):
        return through(stored, function, *given, **keywords)
    if (own := RULES.get(function)) is None:
        if "out" in keywords or isinstance(function, np.ufunc):
            raise Unsupported(f"{function.__name__} has no rule")
        return through(lambda value: value._objects(), function, *given, **keywords)
    out = keywords.pop("out", None)
    dtype = None if function in (np.zeros_like, np.ones_like) else keywords.get("dtype")
    if dtype is not None and np.dtype(dtype) not in (*STORED, object):
        raise Unsupported(f"it converts to {np.dtype(dtype)}")
    result = own(*given, **keywords)
    if out is None:
        return result
    target = out[0] if isinstance(out, tuple) else out
    target[...] = result
    return target


def truths(condition: Any) -> Any:
    """Marks the floats of a comparison as its result."""
    if type(condition) is float:
        return Truth(condition) if condition != condition else np.bool_(condition)
    return Truths(condition) if _core.has_symbols(condition) else condition != 0


def decided(value: Any) -> Any:
    """A mask or an integer as it is in this run. The trace holds only where it stays the same."""
    own, recorder = np.asarray(value._raw), running.recorder
    if isinstance(value, Truth | Truths):
        return np.reshape([recorder.decide(entry) for entry in own.ravel().tolist()], own.shape) > 0
    whole = np.trunc(symbols(value))
    found = recorder.values(raw(whole))
    if isinstance(is_same := whole == found, Symbolic):
        decided(is_same)
    return found.astype(int)


def _arithmetic(function: np.ufunc, reflected: bool = False) -> Rule:
    name = function.__name__

    def method(self: Symbolic, other: Any) -> Any:
        kind, own = type(other), self._raw
        if kind is Symbol or kind is Symbols:
            second = other._raw
        elif kind in NUMBERS:
            second = float(other)
        elif isinstance(other, spmatrix) and function is np.multiply:
            return self.__rmatmul__(other) if reflected else self @ other
        else:
            return call(function, other, self) if reflected else call(function, self, other)
        a, b = (second, own) if reflected else (own, second)
        if type(a) is float and type(b) is float:
            found = running.recorder.scalar(name, a, b)
            return Symbol(found) if found != found else np.float64(found)
        if _is_short(a) and _is_short(b):
            return Symbols(running.recorder.apply(name, a, b))
        return call(function, other, self) if reflected else call(function, self, other)

    return method


def _is_short(own: Any) -> bool:
    return type(own) is float or (own.dtype is STORED[0] and own.ndim and own.size <= SHORT)


def _method(function: Any, reflected: bool = False) -> Rule:
    if reflected:
        return lambda self, other: call(function, other, self)
    return lambda self, *others: call(function, self, *others)


def _in_place(name: str) -> Rule:
    def method(self: Symbols, other: Any) -> Any:
        self[...] = getattr(self, name)(other)
        return self

    return method


class Symbolic:
    """What a number and an array have in common."""

    __slots__ = ("_raw",)
    __hash__ = None  # type: ignore[assignment]
    __array_priority__ = 1000

    def __init__(self, own: Any) -> None:
        self._raw = own

    __add__, __radd__ = _arithmetic(np.add), _arithmetic(np.add, True)
    __sub__, __rsub__ = _arithmetic(np.subtract), _arithmetic(np.subtract, True)
    __mul__, __rmul__ = _arithmetic(np.multiply), _arithmetic(np.multiply, True)
    __truediv__, __rtruediv__ = _arithmetic(np.divide), _arithmetic(np.divide, True)
    __pow__, __rpow__ = _arithmetic(np.power), _arithmetic(np.power, True)
    __matmul__, __rmatmul__ = _method(np.matmul), _method(np.matmul, True)
    __mod__, __rmod__ = _method(np.mod), _method(np.mod, True)
    __floordiv__, __rfloordiv__ = _method(np.floor_divide), _method(np.floor_divide, True)
    __and__ = __rand__ = _method(np.logical_and)
    __or__ = __ror__ = _method(np.logical_or)
    __lt__, __le__ = _method(np.less), _method(np.less_equal)
    __gt__, __ge__ = _method(np.greater), _method(np.greater_equal)
    __eq__, __ne__ = _method(np.equal), _method(np.not_equal)
    __abs__, __invert__ = _method(np.absolute), _method(np.logical_not)
    __round__ = _method(np.round)
    real, imag = property(_method(np.real)), property(_method(np.imag))

    def __neg__(self) -> Any:
        return self * -1.0

    def __pos__(self) -> Any:
        return self * 1.0

    def __array_ufunc__(self, function: Any, method: str, *given: Any, **keywords: Any) -> Any:
        own = function if method == "__call__" else getattr(function, method)
        return call(own, *given, **keywords)

    def __array_function__(self, function: Any, _: Any, given: Any, keywords: Any) -> Any:
        return call(function, *given, **keywords)

    def __bool__(self) -> bool:
        own = self._raw
        return running.recorder.decide(own if type(own) is float else own.item())

    def __int__(self) -> int:
        return int(decided(self).item())

    def __float__(self) -> float:
        if has_symbols(self):
            raise Unsupported("it needs an ordinary number, as compiled code and plain arrays do")
        return float(self._raw)

    def __getattr__(self, name: str) -> Any:
        """A method of an array, or a ufunc as NumPy looks for it on an object."""
        if name.startswith("_"):
            raise AttributeError(name)
        if name in ("shape", "ndim", "size", "dtype"):
            return getattr(np.asarray(self._raw), name)
        if name in _REARRANGING:
            own = getattr(np.asarray(self._raw), name)
            return partial(self._rearranged, own) if callable(own) else self._like(own)
        if getattr(np, name, None) in RULES and name not in ("sort", "put", "resize"):
            if hasattr(np.ndarray, name) or isinstance(getattr(np, name), np.ufunc):
                return partial(call, getattr(np, name), self)
        if has_symbols(self):
            raise AttributeError(f"{name} has no rule")
        own = getattr(stored(self), name)
        return partial(call, own) if callable(own) else own

    def _like(self, own: Any) -> Any:
        return wrap(own)

    def _rearranged(self, method: Rule, *given: Any, **keywords: Any) -> Any:
        return self._like(method(*given, **keywords))

    def _objects(self) -> Any:
        return self

    def astype(self, dtype: Any, **keywords: Any) -> Any:
        if not has_symbols(self):
            return wrap(stored(self).astype(dtype))
        if self.dtype == bool:
            return self if np.dtype(dtype) == bool else wrap(np.array(self._raw)[()])
        if np.dtype(dtype).kind in "iu":
            return decided(self).astype(dtype)
        return call(np.array, self, dtype=dtype)

    def __format__(self, style: str) -> str:
        return format(running.recorder.values(np.real(self._raw))[()], style)

    def __repr__(self) -> str:
        return f"<traced, of shape {self.shape}>"


_REARRANGING = frozenset(
    "T mT copy diagonal flatten item ravel repeat reshape squeeze swapaxes take tolist "
    "transpose".split()
)


class Symbol(Symbolic):
    """A real number. It is no sequence, so NumPy keeps it whole in an array of objects."""

    __slots__ = ()


class Truth(Symbol):
    """The result of a comparison."""

    __slots__ = ()
    dtype = np.dtype(bool)


class Symbols(Symbolic):
    """A real or complex array, some or none of whose entries are symbols."""

    __slots__ = ()
    __iadd__, __isub__ = _in_place("__add__"), _in_place("__sub__")
    __imul__, __itruediv__ = _in_place("__mul__"), _in_place("__truediv__")
    __ipow__, __imod__ = _in_place("__pow__"), _in_place("__mod__")
    shape = property(lambda self: self._raw.shape)
    ndim = property(lambda self: self._raw.ndim)
    flat = property(lambda self: self.ravel())

    def __len__(self) -> int:
        return len(self._raw)

    def __iter__(self) -> Iterator[Any]:
        return map(self._like, self._raw)

    def __getitem__(self, key: Any) -> Any:
        return self._like(self._raw[key if type(key) is int else unwrapped(key, decided)])

    def __setitem__(self, key: Any, value: Any) -> None:
        own = raw(value)
        if type(key) is Truths and key.shape == self.shape and not np.ndim(own):
            key, own = ..., raw(call(np.where, key, value, self))
        self._raw[key if type(key) is int else unwrapped(key, decided)] = own

    def fill(self, value: Any) -> None:
        self[...] = value

    def sort(self, axis: int = -1) -> None:
        self[...] = call(np.sort, self, axis)

    def _objects(self) -> Any:
        if not has_symbols(self):
            return self._raw.copy()
        if self._raw.dtype.kind == "c":
            raise Unsupported("it passes complex unknowns to a function that has no rule")
        objects = np.empty(self._raw.size, object)
        objects[:] = [self._like(entry) for entry in self._raw.ravel().tolist()]
        return objects.reshape(self.shape)

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Any:
        # SciPy leaves a sparse product to the other factor only if that is no array at all.
        is_factor = sys._getframe(1).f_globals.get("__name__") == "scipy.sparse._base"
        if is_factor and has_symbols(self):
            return np.array(None)
        return np.asarray(self._objects(), dtype)


class Truths(Symbols):
    """The result of comparing arrays."""

    __slots__ = ()
    dtype = np.dtype(bool)

    def _like(self, own: Any) -> Any:
        if isinstance(own, float | np.ndarray):
            return truths(float(own) if isinstance(own, float) else own)
        return wrap(own)
