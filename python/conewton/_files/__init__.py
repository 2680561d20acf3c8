"""Problem files: SDPA, CBF, and MPS or QPS."""

import os
from collections.abc import Callable
from pathlib import Path

from .._solving.problem import Problem
from . import cbf, mps, sdpa
from .model import Model
from .text import Malformed, load

PARSERS: dict[str, Callable[[bytes], Model]] = {
    ".dat-s": sdpa.parse,
    ".cbf": cbf.parse,
    ".mps": mps.parse,
    ".qps": mps.parse,
}


def read(path: str | os.PathLike[str]) -> Problem:
    """Read an SDPA (.dat-s), CBF (.cbf) or MPS (.mps, .qps) file, plain or gzipped.

    Results report the objective in the file's own sense, constant included. Raises ValueError if
    the file is malformed, is too large, or uses a feature that the solver lacks.
    """
    return read_model(path).problem()


def read_model(path: str | os.PathLike[str]) -> Model:
    """What a file says, as data."""
    if not isinstance(path, (str, os.PathLike)):
        raise TypeError(f"path must be a string or a Path, got {type(path).__name__}")
    path = Path(os.fsdecode(path))
    try:
        with path.open("rb") as file:
            parse = parser_for(path)
            if parse is None:
                raise Malformed(
                    f"the name must end in one of {', '.join(PARSERS)}, with or without .gz, "
                    "to tell the format"
                )
            text = load(file)
        return parse(text)
    except Malformed as error:
        place = "" if error.line is None else f", line {error.line}"
        raise ValueError(f"{path}{place}: {error.cause}") from None


def parser_for(path: Path) -> Callable[[bytes], Model] | None:
    """The parser that a file's name asks for. Windows editors like to append .txt."""
    name = path.name.lower().removesuffix(".gz").removesuffix(".txt")
    return PARSERS.get(name[name.rfind(".") :])
