"""Runs tasks on threads or on any executor, and yields their results in order."""

import collections
import contextlib
import itertools
import os
from collections.abc import Callable, Generator, Iterable
from concurrent.futures import Executor, ThreadPoolExecutor
from typing import TypeVar

import numpy as np

from qframe.core.types import Array

A = TypeVar("A")
R = TypeVar("R")


def cores() -> int:
    """The cores that this process may use."""
    affinity = getattr(os, "sched_getaffinity", None)
    return len(affinity(0)) if affinity else os.cpu_count() or 1


def ordered_map(
    function: Callable[[A], R],
    tasks: Iterable[A],
    workers: int | None = None,
    executor: Executor | None = None,
    ahead: int = 256,
) -> Generator[R, None, None]:
    """`map`, with at most `ahead` tasks in flight. By default on `workers` threads."""
    rest = iter(tasks)
    first = list(itertools.islice(rest, 2))
    tasks, workers = itertools.chain(first, rest), workers or cores()
    if executor is None and (workers == 1 or len(first) < 2):
        yield from map(function, tasks)
        return
    with contextlib.ExitStack() as stack:
        executor = executor or stack.enter_context(ThreadPoolExecutor(workers))
        waiting = collections.deque(
            executor.submit(function, task) for task in itertools.islice(tasks, ahead)
        )
        try:
            while waiting:
                yield waiting.popleft().result()
                waiting.extend(executor.submit(function, t) for t in itertools.islice(tasks, 1))
        finally:
            for future in waiting:
                future.cancel()


def product(matrix: Array, columns: Array) -> Array:
    """`matrix @ columns`, in pieces so small that BLAS starts no threads to compete with ours."""
    width = 2**17 // matrix.size
    if width < 8 or columns.shape[1] <= width:
        return matrix @ columns
    result = np.empty((len(matrix), columns.shape[1]))
    for start in range(0, columns.shape[1], width):
        piece = slice(start, start + width)
        np.matmul(matrix, columns[:, piece], out=result[:, piece])
    return result
