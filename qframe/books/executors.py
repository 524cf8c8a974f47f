"""The executors behind `--workers` and `--scheduler`."""

import contextlib
import logging
import multiprocessing
import os
import signal
import sys
import threading
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import Executor, Future, InvalidStateError, ProcessPoolExecutor
from importlib import metadata
from typing import Any, TypeVar

from qframe.core.errors import InputError, QFrameWarning
from qframe.core.extras import extra
from qframe.core.version import __version__

T = TypeVar("T")

# How long to wait for a scheduler to answer, and then for its first worker.
CONNECT_SECONDS = 8
# How often the connection to a scheduler is looked at.
_WATCH_SECONDS = 0.1
# The most that a `ProcessPoolExecutor` takes on Windows.
_WINDOWS_WORKERS = 61


def _start_worker() -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    sys.stdout = sys.stderr  # The parent's standard output holds the results.
    threading.Thread(target=_end_with_parent, daemon=True).start()


def _end_with_parent() -> None:
    """A parent that is killed cannot stop its workers, which would wait for tasks for ever."""
    if parent := multiprocessing.parent_process():
        parent.join()
        # Windows has no SIGKILL, but its SIGTERM cannot be caught either.
        os.kill(os.getpid(), getattr(signal, "SIGKILL", signal.SIGTERM))


@contextlib.contextmanager
def local_processes(workers: int) -> Iterator[tuple[Executor, int]]:
    """Processes that leave Ctrl-C to their parent, which does not wait for their tasks."""
    if workers > _WINDOWS_WORKERS and sys.platform.startswith("win32"):
        message = f"Windows allows {_WINDOWS_WORKERS} workers, so that many run, not {workers}."
        warnings.warn(message, QFrameWarning, stacklevel=2)
        workers = _WINDOWS_WORKERS
    earlier = set(multiprocessing.active_children())
    pool = ProcessPoolExecutor(
        workers,
        multiprocessing.get_context("spawn"),  # Forking a process that has threads can hang.
        initializer=_start_worker,
    )
    try:
        yield pool, workers
    except BaseException:
        for process in set(multiprocessing.active_children()) - earlier:
            process.terminate()
        raise
    finally:
        pool.shutdown(cancel_futures=True)


@contextlib.contextmanager
def _without_logs() -> Iterator[None]:
    """Dask's client logs a traceback for each failure that it also raises."""
    earlier = logging.root.manager.disable
    logging.disable()
    try:
        yield
    finally:
        logging.disable(earlier)


@contextlib.contextmanager
def cluster(address: str) -> Iterator[tuple[Executor, int]]:
    """The executor of the Dask scheduler at `address`, and how many threads its workers have."""
    distributed = extra("distributed", "dask", "--scheduler")
    with _without_logs(), _connected(distributed, address) as client:
        _check_workers(client, address)
        threads = sum(client.nthreads().values())
        with _WatchedCluster(client) as executor:
            yield executor, threads


class _WatchedCluster(Executor):
    """A Dask client's executor, whose futures fail once the client has lost its scheduler.

    Dask's own never end if the scheduler dies while their results are being fetched.
    """

    def __init__(self, client: Any) -> None:
        self._client, self._executor = client, client.get_executor(pure=False)
        self._pending: set[Future[Any]] = set()
        self._closed = threading.Event()
        threading.Thread(target=self._watch, daemon=True).start()

    def submit(self, fn: Callable[..., T], /, *args: Any, **kwargs: Any) -> Future[T]:
        future: Future[T] = self._executor.submit(fn, *args, **kwargs)
        self._pending.add(future)
        future.add_done_callback(self._pending.discard)
        return future

    def shutdown(self, wait: bool = True, *, cancel_futures: bool = False) -> None:
        self._closed.set()

    def _watch(self) -> None:
        while not self._closed.wait(_WATCH_SECONDS):
            if self._client.status != "running":
                for future in self._pending.copy():
                    with contextlib.suppress(InvalidStateError):
                        future.set_exception(ConnectionError("the connection is closed."))


def _connected(distributed: Any, address: str) -> contextlib.AbstractContextManager[Any]:
    try:
        client = distributed.Client(address, timeout=CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(
            f"No Dask scheduler answers at {address}: {error}. "
            "Start one with `dask scheduler`, and give the address that it prints."
        ) from None
    return contextlib.closing(client)


def _check_workers(client: Any, address: str) -> None:
    try:
        client.wait_for_workers(1, timeout=CONNECT_SECONDS)
    except TimeoutError:
        raise InputError(
            f"The scheduler at {address} has no workers. Start some: `dask worker {address}`."
        ) from None
    for worker, version in client.run(metadata.version, "qframe-quant", on_error="return").items():
        # An OSError is a worker that has just died, whose share the others will take.
        if version != __version__ and not isinstance(version, OSError):
            has = f"has version {version}" if isinstance(version, str) else "has none"
            raise InputError(f"Every worker needs qframe {__version__}, but {worker} {has}.")
