"""What a function can reach: whose code is the user's, and which outer values it reads."""

import os
import sys
import sysconfig
import zlib
from abc import ABC
from collections.abc import Iterator
from functools import lru_cache, partial
from types import (
    BuiltinFunctionType,
    CodeType,
    FunctionType,
    MethodType,
    ModuleType,
    SimpleNamespace,
)
from typing import Any

import numpy as np
from scipy.sparse import issparse

from .._statement.misreadings import OWN_FOLDER

ATOMS = frozenset({int, float, complex, bool, str, bytes, type(None), range, slice})
KNOWN_PACKAGES = "numpy", "scipy", "math", "builtins", "conewton"
_LIBRARY_FOLDERS = sysconfig.get_path("stdlib") + os.sep, "<frozen", OWN_FOLDER


@lru_cache(maxsize=1024)
def is_library_file(path: str) -> bool:
    return path.startswith(_LIBRARY_FOLDERS) or "site-packages" in path or "dist-packages" in path


def home(value: Any) -> tuple[str, bool]:
    """The package of a function, a class or a module, and whether that is installed."""
    name = (value.__name__ if isinstance(value, ModuleType) else value.__module__) or ""
    if isinstance(value, FunctionType):
        return name.partition(".")[0], is_library_file(value.__code__.co_filename)
    package = name.partition(".")[0]
    path = getattr(
        value if isinstance(value, ModuleType) else sys.modules.get(name), "__file__", None
    )
    return package, is_library_file(path) if path else package in sys.stdlib_module_names


def is_wrapper(value: Any) -> bool:
    """Whether this is one of the objects that this package puts around a user's function."""
    return type(value).__module__.startswith("conewton.") and hasattr(value, "function")


@lru_cache(maxsize=1024)
def names_in(code: CodeType) -> frozenset[str]:
    """The globals and attributes that some code, or any nested in it, mentions."""
    nested = (names_in(own) for own in code.co_consts if isinstance(own, CodeType))
    return frozenset(code.co_names).union(*nested)


class Opaque(Exception):
    """A value whose state cannot be read."""


def fingerprint(function: Any) -> list[Any] | None:
    """Equal from one call to the next if nothing that the function reads has changed.

    None if it reaches an object of a library, whose state is unknown.
    """
    marks: list[Any] = []
    pending, seen = [function], {}
    try:
        while pending:
            value = pending.pop()
            if type(value) in ATOMS or isinstance(value, np.generic):
                marks.append(value)
            elif id(value) not in seen:
                # Holding it keeps its id from being used again.
                seen[id(value)] = value
                pending.extend(_parts(value))
    except (Opaque, ValueError):
        return None
    return marks


def is_member(name: str, value: Any) -> bool:
    """Whether this belongs to a class or a module by its author's doing, and not by Python's."""
    is_code = isinstance(value, FunctionType | staticmethod | classmethod | property)
    return is_code or not name.startswith(("__", "_abc"))


def _is_stateless(value: Any) -> bool:
    if type(value) is BuiltinFunctionType and not isinstance(value.__self__, ModuleType):
        return False
    is_code = isinstance(
        value, type | ModuleType | FunctionType | BuiltinFunctionType | type(np.sum)
    )
    return is_code and (value is ABC or home(value)[0] in KNOWN_PACKAGES)


def _keeps_a_dict(kind: type) -> bool:
    return kind is ABC or (not home(kind)[1] and "__slots__" not in vars(kind))


def _parts(value: Any) -> Iterator[Any]:
    kind = type(value)
    if kind is np.ndarray and value.dtype.kind != "O":
        yield from (zlib.crc32(np.ascontiguousarray(value).data), value.dtype.str, *value.shape)
    elif isinstance(value, list | tuple):
        yield from (len(value), *value)
    elif kind is dict:
        yield from (*value, *value.values())
    elif kind is MethodType:
        yield from (value.__func__, value.__self__)
    elif kind is partial:
        yield from (value.func, value.args, value.keywords)
    elif issparse(value) and hasattr(value, "indptr"):
        yield from (value.data, value.indices, value.indptr)
    elif kind is FunctionType and not home(value)[1]:
        own = value.__globals__
        yield from (own[name] for name in names_in(value.__code__) if name in own)
        yield from (cell.cell_contents for cell in value.__closure__ or ())
        yield from (id(value.__code__), value.__defaults__, value.__kwdefaults__, vars(value))
    elif kind in (staticmethod, classmethod, property):
        yield value.fget if kind is property else value.__func__
    elif isinstance(value, type | ModuleType) and not home(value)[1]:
        yield from (own for name, own in vars(value).items() if is_member(name, own))
        yield from getattr(value, "__bases__", ())
    elif is_wrapper(value):
        yield from (value.function, getattr(value, "arguments", None))
    elif kind is np.ufunc or _is_stateless(value):
        yield id(value)
    elif kind is SimpleNamespace or all(map(_keeps_a_dict, kind.__mro__[:-1] or [object])):
        yield from (kind, vars(value))
    else:
        raise Opaque
