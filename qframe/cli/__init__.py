"""The command line. Each command has a file of its name, and is listed in `group.py`."""

from qframe.cli.group import main

__all__ = ["main"]
