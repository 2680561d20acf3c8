"""The JSON file of a solution. Scripts keep these, so fields may be added but never changed."""

import json
import math
import os
from pathlib import Path
from typing import Any

import numpy as np

from .._core import __version__
from .._solving.result import Result
from .model import Model

FORMAT_VERSION = 1


def as_json(model: Model, result: Result, seconds: float) -> str:
    """One field a line, so that `head` shows the summary."""
    fields = {
        "format_version": FORMAT_VERSION,
        "solver_version": __version__,
        "status": result.status.value,
        "message": result.message,
        "sense": "maximize" if model.maximize else "minimize",
        "objective": result.fun,
        "error": result.error,
        "iterations": result.nit,
        "seconds": seconds,
        "x": result.x,
        "names": model.names,
        "multipliers": result.multipliers,
        "bound_multipliers": None if model.bounds is None else result.bound_multipliers,
        "certificate": result.certificate,
        "bound_certificate": None if model.bounds is None else result.bound_certificate,
        "row_names": model.row_names,
    }
    lines = (f'  "{name}": {json.dumps(_plain(value))}' for name, value in fields.items())
    return "{\n" + ",\n".join(lines) + "\n}\n"


def _plain(value: Any) -> Any:
    """Lists and numbers. JSON has no NaN or infinity, so they become null."""
    if isinstance(value, np.ndarray):
        return value.tolist() if np.isfinite(value).all() else _plain(value.tolist())
    if isinstance(value, (list, tuple)):
        return [_plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def check_writable(path: Path) -> None:
    """Raise now what `write` would raise after a long solve."""
    existed = os.path.lexists(path)
    # Opening a pipe would end its reader's input.
    if not path.is_fifo():
        path.open("a").close()
    if not existed:
        path.unlink()


def write(path: Path, text: str) -> None:
    """Replace a file whole or not at all. Links, pipes and devices are written through."""
    special = path.is_symlink() or (path.exists() and not path.is_file())
    if special or not os.access(path.parent, os.W_OK):
        path.write_text(text, encoding="ascii")
        return
    draft = path.with_name(f".conewton-{os.getpid()}.tmp")
    try:
        draft.write_text(text, encoding="ascii")
        if path.exists():
            draft.chmod(path.stat().st_mode)
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)
