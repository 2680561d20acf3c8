"""The values of options, checked before a large file is read."""

import contextlib
import math
from argparse import ArgumentTypeError as Refused
from collections.abc import Callable
from typing import Any

__all__ = ["Refused", "count", "one_of", "seconds", "threads", "tolerance"]


def _checked(
    kind: Callable[[str], Any], holds: Callable[[Any], bool], expected: str
) -> Callable[[str], Any]:
    def convert(text: str) -> Any:
        with contextlib.suppress(ValueError, OverflowError):
            if holds(value := kind(text)):
                return value
        raise Refused(f"must be {expected}, got {text!r}")

    return convert


def _whole(text: str) -> int:
    """Modelling languages write 1e4 and 100.0 too."""
    if not float(text).is_integer():
        raise ValueError(text)
    return int(float(text))


def one_of(*words: str) -> Callable[[str], Any]:
    return _checked(str.lower, words.__contains__, " or ".join(words))


tolerance = _checked(float, lambda tol: 0 < tol < math.inf, "a positive number")
seconds = _checked(float, lambda seconds: seconds >= 0, "a number, at least 0")
count = _checked(_whole, lambda count: count >= 0, "a whole number, at least 0")
threads = _checked(_whole, lambda count: count >= 1, "a whole number, at least 1")
