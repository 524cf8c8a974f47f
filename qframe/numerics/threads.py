"""Runs tasks on threads or on any executor, and yields their results in order."""

import collections
import contextlib
import itertools
from collections.abc import Callable, Generator, Iterable
from concurrent.futures import Executor, ThreadPoolExecutor
from typing import TypeVar

import numpy as np

from qframe.core.types import Array
from qframe.numerics.cores import cores

A = TypeVar("A")
R = TypeVar("R")

# Heuristic: OpenBLAS keeps a product of up to this many multiplications on the calling thread.
_SINGLE_THREAD_MULTIPLICATIONS = 2**17
# With fewer columns a piece, the loop would cost more than BLAS's threads do.
_FEWEST_COLUMNS = 8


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
    width = _SINGLE_THREAD_MULTIPLICATIONS // matrix.size
    if width < _FEWEST_COLUMNS or columns.shape[1] <= width:
        return matrix @ columns
    result = np.empty((len(matrix), columns.shape[1]))
    for start in range(0, columns.shape[1], width):
        piece = slice(start, start + width)
        np.matmul(matrix, columns[:, piece], out=result[:, piece])
    return result
