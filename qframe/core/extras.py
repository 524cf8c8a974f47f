"""Imports what an optional extra installs."""

import importlib
from typing import Any

from qframe.core.errors import InputError


def extra(module: str, name: str, purpose: str) -> Any:
    try:
        return importlib.import_module(module)
    except ImportError:
        raise InputError(
            f'{purpose} needs {module}. In a clone of qframe, run: pip install ".[{name}]"'
        ) from None
