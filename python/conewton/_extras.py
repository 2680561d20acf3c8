"""Optional dependencies, imported only when a feature needs them."""

import importlib
from typing import Any


def require(module_name: str, extra: str) -> Any:
    """Import a module, or raise an ImportError that gives the command which installs it."""
    try:
        return importlib.import_module(module_name)
    except ImportError as error:
        raise ImportError(
            f"this feature needs {module_name.partition('.')[0]}, which could not be imported; "
            f'in a clone of conewton, run: pip install ".[{extra}]"'
        ) from error
