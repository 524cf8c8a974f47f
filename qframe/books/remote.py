"""Sends a batch to a worker, which may lack a plugin or a file."""

import contextlib
import pickle
import socket
import sys
import time
import weakref
from collections.abc import Callable
from concurrent import futures
from pathlib import Path
from typing import Any, TypeVar

from qframe.books.pricer import Job, Results, price_batch
from qframe.books.recipe import Batch

T = TypeVar("T")

# Errors that tell of a lost executor. They go by name, since Dask need not be installed.
_DISCONNECTIONS = {"CancelledError", "ClosedClientError", "CommClosedError", "ConnectionError"}


class GuardedExecutor(futures.Executor):
    """Reports the loss of an executor as `BrokenExecutor`, however the executor itself does.

    That error stops a run. Any other would be taken for the failure of the row in hand.
    """

    def __init__(self, executor: futures.Executor) -> None:
        self._executor = executor

    def submit(self, fn: Callable[..., T], /, *args: Any, **kwargs: Any) -> futures.Future[T]:
        try:
            inner = self._executor.submit(fn, *args, **kwargs)
        except BaseException as error:
            # An executor that is shut down, or has lost its scheduler, raises `RuntimeError`.
            if isinstance(error, RuntimeError | OSError) or _is_disconnection(error):
                raise _broken(error) from error
            raise
        outer: futures.Future[T] = futures.Future()

        def pass_on(done: futures.Future[T]) -> None:
            error = futures.CancelledError() if done.cancelled() else done.exception()
            with contextlib.suppress(futures.InvalidStateError):  # The caller has cancelled it.
                if error is None:
                    outer.set_result(done.result())
                else:
                    outer.set_exception(_broken(error) if _is_disconnection(error) else error)

        # A weak reference, or the cycle would keep each result until the next garbage collection.
        cancel = weakref.WeakMethod(inner.cancel)
        outer.add_done_callback(lambda done: done.cancelled() and (stop := cancel()) and stop())
        inner.add_done_callback(pass_on)
        return outer


def _is_disconnection(error: BaseException) -> bool:
    return any(kind.__name__ in _DISCONNECTIONS for kind in type(error).__mro__)


def _broken(error: BaseException) -> futures.BrokenExecutor:
    return futures.BrokenExecutor(str(error) or type(error).__name__)


class ShippedBatch:
    """A batch that arrives as bytes, so that a failure to unpickle it is ours to report."""

    def __init__(self, content: Batch | bytes, count: int) -> None:
        self.content, self.count = content, count

    def __reduce__(self) -> tuple[type["ShippedBatch"], tuple[bytes, int]]:
        content = self.content
        if isinstance(content, Batch):
            # Dask loads cloudpickle, which also sends classes that were defined in a notebook.
            content = sys.modules.get("cloudpickle", pickle).dumps(content)
        return ShippedBatch, (content, self.count)


def price_shipped(shipped: ShippedBatch, job: Job) -> tuple[Results, float]:
    """The results of a batch, and the seconds they took."""

    def failed(lack: str) -> tuple[Results, float]:
        message = f"The worker on {socket.gethostname()} {lack}"
        return job.blank(shipped.count, status="failed", message=message), 0.0

    batch, start = shipped.content, time.perf_counter()
    if isinstance(batch, bytes):
        try:
            batch = pickle.loads(batch)
        except (ImportError, AttributeError) as error:
            return failed(f"lacks a plugin: {error}. Install it on every worker.")
    assert isinstance(batch, Batch)
    for leaf in batch.recipe.leaves():
        for path in leaf if isinstance(leaf, tuple | list) else [leaf]:
            if isinstance(path, Path) and not path.exists():
                return failed(f"has no file {path}. Every worker needs it at that path.")
    return price_batch(batch, job), time.perf_counter() - start
