"""Records the warnings of one thread.

`warnings.catch_warnings` changes the state of the whole process, so threads cannot each enter it.
Here the first thread to record enters it for all, and the last one leaves it.
"""

import contextlib
import threading
import warnings
from collections.abc import Iterator
from typing import TextIO

from qframe.core.errors import QFrameWarning

_lock = threading.Lock()
_logs_by_thread: dict[int, list[str]] = {}
_interception = contextlib.ExitStack()


def _intercept_warnings() -> None:
    _interception.enter_context(warnings.catch_warnings())
    warnings.simplefilter("always", QFrameWarning)
    show_as_usual = warnings.showwarning

    def show(
        message: Warning | str,
        category: type[Warning],
        filename: str,
        lineno: int,
        file: TextIO | None = None,
        line: str | None = None,
    ) -> None:
        log = _logs_by_thread.get(threading.get_ident())
        if log is None or not issubclass(category, QFrameWarning):
            show_as_usual(message, category, filename, lineno, file, line)
        elif str(message) not in log:
            log.append(str(message))

    warnings.showwarning = show


@contextlib.contextmanager
def recorded_warnings() -> Iterator[list[str]]:
    """Yield a list that gets each `QFrameWarning` of this thread, which is then not shown."""
    thread = threading.get_ident()
    with _lock:
        if not _logs_by_thread:
            _intercept_warnings()
        outer_log, _logs_by_thread[thread] = _logs_by_thread.get(thread), []
    try:
        yield _logs_by_thread[thread]
    finally:
        with _lock:
            del _logs_by_thread[thread]
            if outer_log is not None:
                _logs_by_thread[thread] = outer_log
            if not _logs_by_thread:
                _interception.close()
