"""Imports what an optional extra installs."""

import importlib
from types import ModuleType

from qframe.core.errors import InputError


def extra(module: str, name: str, purpose: str) -> ModuleType:
    """Import `module`, or say that `purpose` needs the extra called `name`."""
    try:
        return importlib.import_module(module)
    except ImportError:
        raise InputError(
            f'{purpose} needs {module}. In a clone of qframe, run: pip install ".[{name}]"'
        ) from None
