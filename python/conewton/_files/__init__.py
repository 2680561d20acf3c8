"""Problem files: SDPA, CBF, MPS, QPS, LP and NL."""

import os
import re
from collections.abc import Callable
from pathlib import Path

from .._solving.problem import Problem
from . import cbf, lp, mps, nl, sdpa
from .model import Model
from .text import Malformed, plain, unpack

# Each format is named by its extension.
PARSERS: dict[str, Callable[[bytes], Model]] = {
    "dat-s": sdpa.parse,
    "sdpa": sdpa.parse_either,
    "dat": sdpa.parse_either,
    "cbf": cbf.parse,
    "mps": mps.parse,
    "qps": mps.parse,
    "lp": lp.parse,
}
# An .nl file may be binary, and has its names in other files.
FORMATS = (*PARSERS, "nl")
PACKED = ("gz", "bz2", "xz")


def read(path: str | os.PathLike[str], format: str | None = None) -> Problem:
    """Read an SDPA, CBF, MPS, QPS, LP or NL file, plain or packed with gzip, bzip2 or xz.

    `format` is for a name that does not tell: "sdpa", "cbf", "mps", "qps", "lp" or "nl".
    Results report the objective in the file's own sense, constant included. Raises ValueError if
    the file is malformed, is too large, or uses a feature that the solver lacks.
    """
    return read_model(path, format).problem()


def read_model(path: str | os.PathLike[str], format: str | None = None) -> Model:
    """What a file says, as data."""
    if not isinstance(path, (str, os.PathLike)):
        raise TypeError(f"path must be a string or a Path, got {type(path).__name__}")
    path = Path(os.fsdecode(path))
    chosen = format_of(path) if format is None else checked_format(format)
    try:
        with path.open("rb") as file:
            if chosen is None:
                raise Malformed(
                    f"the name does not tell the format: end it in one of .{', .'.join(FORMATS)}, "
                    "or give format= (to the command, --format)"
                )
            data = unpack(file)
        if chosen == "nl":
            stub = re.sub(r"(?i)(?<=.)\.nl(\.\w+)*$", "", path.name)
            return nl.parse(data, path.with_name(stub))
        return PARSERS[chosen](plain(data))
    except Malformed as error:
        place = "" if error.line is None else f", line {error.line}"
        raise ValueError(f"{path}{place}: {error.cause}") from None


def format_of(path: Path) -> str | None:
    """The format that a file's name asks for. Windows editors like to append .txt."""
    _, *extensions = path.name.lower().split(".")
    while extensions and extensions[-1] in (*PACKED, "txt"):
        extensions.pop()
    return extensions[-1] if extensions and extensions[-1] in FORMATS else None


def checked_format(format: str) -> str:
    """A format's name, in any case, with or without its dot."""
    name = str(format).lower().removeprefix(".")
    if name not in FORMATS:
        raise ValueError(f"format must be one of {', '.join(FORMATS)}, got {format!r}")
    return name
