"""The errors and the warning that qframe raises on purpose.

`ConvergenceError` holds an `Estimate`, and is defined beside it.
"""

import difflib
from collections.abc import Iterable


class QFrameError(Exception):
    """Base of every error that qframe raises on purpose."""


class InputError(QFrameError, ValueError):
    """An argument, a field or a file cannot be used. The message names it."""


class QFrameWarning(UserWarning):
    """A result was given, but something about it deserves a look."""


def suggest(name: str, known: Iterable[str]) -> str:
    """Return a sentence with the valid name nearest to `name`, or with all of them."""
    names = sorted(known)
    nearest = difflib.get_close_matches(name, names, n=1)
    return f"Did you mean {nearest[0]!r}?" if nearest else f"Choose from: {', '.join(names)}."
