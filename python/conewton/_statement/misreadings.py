"""Input that is valid, but probably not what was meant."""

import os
import traceback
import warnings
from collections.abc import Iterable
from typing import Any, TypeAlias

import numpy as np

OWN_FOLDER = os.path.dirname(os.path.dirname(__file__)) + os.sep
# An axis of a pandas object: what a message calls it, and its labels.
Labels: TypeAlias = tuple[str, list[Any]]


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """At the line of the user's that led here."""
    stack = enumerate(reversed(traceback.extract_stack()), 1)
    level = next((k for k, own in stack if not own.filename.startswith(OWN_FOLDER)), 1)
    warnings.warn(message, category, stacklevel=level)


def labels_of(value: Any, name: str, axis: str = "index") -> Labels | None:
    """Those of a pandas object, unless they are the default, which says nothing."""
    index: Any = getattr(value, axis, None)
    if not hasattr(index, "get_indexer"):
        return None
    is_default = type(index).__name__ == "RangeIndex" and (index.start, index.step) == (0, 1)
    return None if is_default else (f"{name}.{axis}", index.tolist())


def agreed_labels(axes: Iterable[Labels | None]) -> Labels | None:
    """The first labels among axes that run over the same things. Warns if others differ."""
    given = [labels for labels in axes if labels is not None]
    if not given:
        return None
    first = given[0]
    for name, labels in given[1:]:
        for place, (ours, theirs) in enumerate(zip(first[1], labels, strict=False)):
            if str(ours) != str(theirs):
                warn(
                    f"{name} has {theirs!r} in place {place}, where {first[0]} has {ours!r}. "
                    "Entries are matched by position, not by label: reindex one of them"
                )
                return first
    return first


def check_pairs(given: Any, pairs: Any) -> None:
    """For two variables, the (lows, highs) of `curve_fit` have the shape of two pairs."""
    if pairs.shape != (2, 2) or not isinstance(given, tuple | list) or pairs.dtype.kind == "O":
        return
    is_pinned = pairs[:, 0] == pairs[:, 1]
    looks_like_sides = isinstance(given, tuple) and not isinstance(given[0], tuple)
    if (pairs[0] < pairs[1]).all() and (is_pinned.any() if looks_like_sides else is_pinned.all()):
        j = int(is_pinned.argmax())
        warn(
            f"bounds is read as a (low, high) pair for each variable, which pins x[{j}] at "
            f"{pairs[j, 0]}. For (lows, highs), give scipy.optimize.Bounds(lows, highs); "
            "if the pairs are meant, give them as one array"
        )


def refuse_booleans(value: Any, name: str) -> None:
    """A comparison has no slope, and its False would pass for a row that holds."""
    for part in value if isinstance(value, list | tuple) else (value,):
        if type(part) is bool or getattr(part, "dtype", None) == np.bool_:
            raise TypeError(
                f"{name} returns booleans. Return what must lie in the cone: "
                "for a <= b, that is b - a in Nonnegative"
            )
