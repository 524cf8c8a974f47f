"""Collects the warnings of one thread, which `warnings.catch_warnings` alone cannot."""

import contextlib
import threading
import warnings
from collections.abc import Iterator
from typing import Any

from qframe.core.errors import QFrameWarning

_lock = threading.Lock()
_heard: dict[int, list[str]] = {}
_rerouted = contextlib.ExitStack()


def _reroute() -> None:
    _rerouted.enter_context(warnings.catch_warnings())
    warnings.simplefilter("always", QFrameWarning)
    usual = warnings.showwarning

    def show(message: Any, category: type[Warning], *place: Any, **more: Any) -> None:
        heard = _heard.get(threading.get_ident())
        if heard is None or not issubclass(category, QFrameWarning):
            usual(message, category, *place, **more)
        elif str(message) not in heard:
            heard.append(str(message))

    warnings.showwarning = show


@contextlib.contextmanager
def listening() -> Iterator[list[str]]:
    """Yield a list that gets each `QFrameWarning` of this thread, which is then not shown."""
    thread = threading.get_ident()
    with _lock:
        if not _heard:
            _reroute()
        outer, _heard[thread] = _heard.get(thread), []
    try:
        yield _heard[thread]
    finally:
        with _lock:
            del _heard[thread]
            if outer is not None:
                _heard[thread] = outer
            if not _heard:
                _rerouted.close()
