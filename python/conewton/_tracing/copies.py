"""A copy of a function, and of all that it reaches, in which libraries know of symbols.

Neither of NumPy's protocols sees `np.zeros`, `math.sin` or `float`. The copy finds stand-ins under
those names. No module or object of the user's is changed, so other threads notice nothing.
"""

import abc
import builtins
import copy
import math
from functools import partial
from types import (
    BuiltinFunctionType,
    CellType,
    FunctionType,
    MemberDescriptorType,
    MethodType,
    ModuleType,
    SimpleNamespace,
)
from typing import Any

import numpy as np

from . import arranging, elementwise, late, matrices, products, reducing  # noqa: F401
from .reach import ATOMS, KNOWN_PACKAGES, home, is_member, is_wrapper, names_in
from .scalars import BUILTINS, ITERATING, Double, Real
from .symbols import RULES, STORED, Symbols, call

LIBRARIES = "numpy", "scipy", "math"
# A larger array is shared with the user, and so is not written to.
LARGEST_COPIED = 1 << 18
_SUBSTITUTES = {
    id(float): Real,
    id(np.float64): Double,
    # Memory that was freed may still hold symbols.
    id(np.empty): partial(call, np.zeros),
    id(np.empty_like): partial(call, np.zeros_like),
    id(np.r_): arranging.Stacker(np.r_),
    id(np.c_): arranging.Stacker(np.c_),
    **{id(function): own for function, own in ITERATING.items()},
}


class StandIn:
    """A library's function. Its results can hold symbols, and it looks for them in lists too."""

    def __init__(self, function: Any) -> None:
        self.__wrapped__ = function

    def __call__(self, *given: Any, **keywords: Any) -> Any:
        return call(self.__wrapped__, *given, **keywords)

    def __getattr__(self, name: str) -> Any:
        own = getattr(self.__wrapped__, name)
        return StandIn(own) if callable(own) else own


class Namespace:
    """A module, or one of SciPy's distributions, whose members are copied when they are used."""

    def __init__(self, own: Any, copier: "Copier") -> None:
        self.__wrapped__, self.__copier = own, copier

    def __getattr__(self, name: str) -> Any:
        own = getattr(self.__wrapped__, name)
        late.add_rules()
        vars(self)[name] = copied = self.__copier.copy(own)
        return copied

    def __call__(self, *given: Any, **keywords: Any) -> Any:
        return self.__wrapped__(*given, **keywords)


class Copier:
    """With `arrays`, those that the function reaches can hold symbols too."""

    def __init__(self, arrays: bool) -> None:
        late.add_rules()
        self.arrays = arrays
        # Each original is kept with its copy, so that its id is not used again.
        self.copies: dict[int, tuple[Any, Any]] = {}
        self.builtins = {**BUILTINS, "__import__": self._import}
        # The package of the function itself is the user's, even if it is installed.
        self.package: str | None = None

    def _import(self, *given: Any, **keywords: Any) -> Any:
        return self.copy(builtins.__import__(*given, **keywords))

    def _is_users(self, value: Any) -> bool:
        package, is_installed = home(value)
        if package in KNOWN_PACKAGES:
            return False
        self.package = self.package or package
        return not is_installed or package == self.package

    def _keep(self, value: Any, copied: Any) -> Any:
        self.copies[id(value)] = value, copied
        return copied

    def copy(self, value: Any) -> Any:
        if type(value) in ATOMS:
            return value
        if id(value) in self.copies:
            return self.copies[id(value)][1]
        return _SUBSTITUTES.get(id(value)) or self._keep(value, self._copy(value))

    def _copy(self, value: Any) -> Any:
        kind = type(value)
        if kind is np.ndarray:
            return self._array(value)
        if kind is list:
            items = self._keep(value, [])
            items.extend(map(self.copy, value))
            return items
        if kind is dict:
            return self._filled(self._keep(value, {}), value)
        if kind is tuple or (isinstance(value, tuple) and hasattr(kind, "_make")):
            return getattr(kind, "_make", tuple)(map(self.copy, value))
        if kind is partial:
            return partial(
                self.copy(value.func), *self.copy(value.args), **self.copy(value.keywords)
            )
        if isinstance(value, ModuleType):
            is_open = home(value)[0] in KNOWN_PACKAGES or self._is_users(value)
            return Namespace(value, self) if is_open else value
        if isinstance(value, type):
            return self._class(value)
        if _is_library_function(value):
            return StandIn(value)
        if kind is FunctionType:
            return self._function(value) if self._is_users(value) else value
        if kind is MethodType:
            return MethodType(self.copy(value.__func__), self.copy(value.__self__))
        if kind is staticmethod or kind is classmethod:
            return kind(self.copy(value.__func__))
        if kind is property:
            return property(*map(self.copy, (value.fget, value.fset, value.fdel)))
        if kind is SimpleNamespace or kind is np.vectorize or is_wrapper(value):
            own = self._keep(value, copy.copy(value))
            self._filled(vars(own), vars(value))
            return own
        if kind.__module__.startswith("scipy.stats"):
            return Namespace(value, self)
        return value if self._class(kind) is kind else self._instance(value)

    def _filled(self, target: dict[Any, Any], source: Any) -> dict[Any, Any]:
        target.update({key: self.copy(own) for key, own in list(source.items())})
        return target

    def _array(self, array: Any) -> Any:
        if not self.arrays or array.dtype not in STORED:
            return array
        if array.size <= LARGEST_COPIED:
            return Symbols(array.copy("K"))
        shared = array.view()
        shared.flags.writeable = False
        return Symbols(shared)

    def _function(self, function: FunctionType) -> FunctionType:
        outer, code = function.__globals__, function.__code__
        if id(outer) not in self.copies:
            self._keep(outer, {**outer, "__builtins__": self.builtins})
        cells = function.__closure__ or ()
        new = [cell for cell in cells if id(cell) not in self.copies]
        for cell in new:
            self._keep(cell, CellType())
        own, closure = self.copies[id(outer)][1], tuple(self.copies[id(c)][1] for c in cells)
        copied: FunctionType = self._keep(function, FunctionType(code, own, None, None, closure))
        own.update({name: self.copy(outer[name]) for name in names_in(code) if name in outer})
        for name, cell, target in zip(code.co_freevars, cells, closure, strict=True):
            if cell != CellType() and any(cell is other for other in new):
                # `super()` starts from the real class, which precedes the copies of its bases.
                is_kept = name == "__class__"
                target.cell_contents = (
                    cell.cell_contents if is_kept else self.copy(cell.cell_contents)
                )
        copied.__defaults__ = self.copy(function.__defaults__)
        copied.__kwdefaults__ = self.copy(function.__kwdefaults__)
        self._filled(vars(copied), vars(function))
        return copied

    def _class(self, kind: type) -> type:
        """A subclass with copies of the methods, unless making one could have any effect."""
        if id(kind) in self.copies:
            return self.copies[id(kind)][1]  # type: ignore[no-any-return]
        is_plain = type(kind) in (type, abc.ABCMeta) and id(kind.__new__) == id(object.__new__)
        has_hook = any("__init_subclass__" in vars(base) for base in kind.__mro__[:-1])
        if not is_plain or has_hook or not self._is_users(kind):
            return kind
        bases = [own for base in kind.__bases__ if (own := self._class(base)) is not base]
        if id(kind) in self.copies:
            return self._class(kind)
        body = {"__slots__": (), "_original": kind, "__module__": kind.__module__}
        copied: type = self._keep(kind, type(kind)(kind.__name__, (kind, *bases), body))
        for name, member in vars(kind).items():
            if is_member(name, member):
                setattr(copied, name, self.copy(member))
        return copied

    def _instance(self, value: Any) -> Any:
        own = self._keep(value, object.__new__(self._class(type(value))))
        if hasattr(value, "__dict__"):
            self._filled(vars(own), vars(value))
        for base in type(value).__mro__:
            for name, slot in vars(base).items():
                if isinstance(slot, MemberDescriptorType) and hasattr(value, name):
                    slot.__set__(own, self.copy(getattr(value, name)))
        return own


def _is_library_function(value: Any) -> bool:
    if isinstance(value, np.ufunc | type(np.sum)) and not isinstance(value, FunctionType):
        return True
    if not isinstance(value, FunctionType | BuiltinFunctionType | MethodType):
        return False
    owner = getattr(value, "__self__", None)
    if owner is None or owner is math or isinstance(owner, ModuleType):
        return value in RULES or (value.__module__ or "").partition(".")[0] in LIBRARIES
    return type(owner).__module__.startswith("scipy.stats") and value in RULES
