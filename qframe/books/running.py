"""Streams a book through the pricer, here or on an executor, and delivers it in order."""

import collections
import contextlib
import time
from collections.abc import Callable, Hashable, Iterator
from concurrent import futures

import attrs

from qframe.books.book import Book
from qframe.books.pricer import Job, Results, price_batch
from qframe.books.recipe import Batch, PerRow
from qframe.books.remote import GuardedExecutor, ShippedBatch, price_shipped
from qframe.books.results import ChunkResults, PricedRows
from qframe.core.annotations import field_types
from qframe.core.errors import InputError, QFrameError, suggest
from qframe.numerics.cores import cores
from qframe.tables.output import uninterrupted

# A task is long enough to hide the cost of sending it, and short enough for Ctrl-C and the bar.
_TASK_SECONDS = 0.3
_TASK_ROWS = 8192
# Tasks in flight for each worker, so that none waits for its next one.
_TASKS_PER_WORKER = 3
# An `Executor` does not tell its size. Guessing too high costs only some memory.
_ASSUMED_WORKERS = 16
# Chunks held in memory while their rows are priced: two, and one more for every two workers.
_OPEN_CHUNKS, _WORKERS_PER_CHUNK = 2, 2
# From this many samples on, one row is worth sharing between the workers.
_LARGE_SIMULATION = 10**7


class Run:
    """One pricing of a book. If it is cut short, it still delivers the rows that were done.

    Args:
        deliver: Gets the finished rows, in the book's order.
        advance: Told how many more rows are done. With it or an executor, batches are cut into
            tasks of a fraction of a second; without, they are priced whole.
        workers: How many tasks `executor` runs at once, if that is known.
    """

    def __init__(
        self,
        book: Book,
        job: Job,
        deliver: Callable[[PricedRows], None],
        advance: Callable[[int], None] | None = None,
        executor: futures.Executor | None = None,
        workers: int | None = None,
    ) -> None:
        for name in job.sensitivities:
            if name.rpartition(".")[2] not in book.columns.known:
                advice = suggest(name, book.columns.known)
                raise InputError(f"There is no field {name!r} to take a sensitivity to. {advice}")
        self._book, self._deliver = book, deliver
        self._executor = None if executor is None else GuardedExecutor(executor)
        self._job = attrs.evolve(job, hints=book.hints)
        self._advance = advance or (lambda _: None)
        self._first_size = 1 if advance or executor else None
        workers = workers or max(_ASSUMED_WORKERS, cores())
        self._max_running = _TASKS_PER_WORKER * workers
        self._max_chunks = _OPEN_CHUNKS + workers // _WORKERS_PER_CHUNK
        self._sizes: dict[Hashable, int] = {}
        self._outputs: collections.deque[ChunkResults] = collections.deque()
        self._running: dict[futures.Future[tuple[Results, float]], tuple[ChunkResults, Batch]] = {}

    def __call__(self) -> None:
        before = 0
        try:
            for chunk in self._book.source.chunks():
                plan = self._book.plan(chunk)
                output = ChunkResults(self._book, self._job, chunk, plan, before)
                self._outputs.append(output)
                self._advance(len(plan.refused))
                for batch in plan.batches:
                    for task in self._tasks(batch):
                        self._start(output, task)
                before += len(chunk.lines)
                self._flush()
                while len(self._outputs) > self._max_chunks:
                    self._collect()
            while self._running:
                self._collect()
        finally:
            with uninterrupted():
                for future, (output, task) in self._running.items():
                    if not future.cancel() and future.exception() is None:
                        output.fill(task.rows, future.result()[0])
                while self._outputs:
                    self._deliver(self._outputs.popleft().priced())

    def _tasks(self, batch: Batch) -> Iterator[Batch]:
        start, kind = 0, _cost_class(batch)
        while start < len(batch):
            size = self._sizes.get(kind, self._first_size) if self._first_size else None
            yield batch[start : start + (size := size or len(batch))]
            start += size

    def _start(self, output: ChunkResults, task: Batch) -> None:
        if self._executor is None or _is_large_simulation(task):
            start = time.perf_counter()
            with _executor_errors(futures.BrokenExecutor):
                results = price_batch(task, self._job, self._executor)
            self._finish(output, task, results, time.perf_counter() - start)
            return
        with _executor_errors(Exception):
            future = self._executor.submit(price_shipped, ShippedBatch(task, len(task)), self._job)
        self._running[future] = output, task
        while len(self._running) >= self._max_running:
            self._collect()

    def _collect(self) -> None:
        for future in futures.wait(self._running, return_when=futures.FIRST_COMPLETED).done:
            output, task = self._running.pop(future)
            try:
                with _executor_errors(futures.BrokenExecutor):
                    results, seconds = future.result()
            except QFrameError:
                raise
            except Exception as error:
                message = f"A worker could not price it. {type(error).__name__}: {error}"
                results, seconds = self._job.blank(len(task), status="failed", message=message), 0
            self._finish(output, task, results, seconds)
        self._flush()

    def _finish(self, output: ChunkResults, task: Batch, results: Results, seconds: float) -> None:
        output.fill(task.rows, results)
        self._advance(len(task))
        fitting = int(len(task) * _TASK_SECONDS / max(seconds, 1e-6))
        self._sizes[_cost_class(task)] = max(1, min(fitting, _TASK_ROWS))

    def _flush(self) -> None:
        while self._outputs and self._outputs[0].complete:
            with uninterrupted():
                self._deliver(self._outputs.popleft().priced())


@contextlib.contextmanager
def _executor_errors(*kinds: type[BaseException]) -> Iterator[None]:
    try:
        yield
    except kinds as error:
        cause = str(error) or type(error).__name__
        raise QFrameError(f"The workers or their scheduler were lost: {cause}") from error


def _cost_class(batch: Batch) -> Hashable:
    """Equal for batches whose rows are likely to take about as long."""
    return batch.recipe.mapped(lambda x: x.values.shape[1:] if isinstance(x, PerRow) else None)


def _is_large_simulation(task: Batch) -> bool:
    """Whether to spread the blocks of each row over the workers, instead of the rows."""
    method = task.recipe.arguments["request"].arguments.get("method")
    samples = method and method.arguments.get("samples")
    if not isinstance(samples, PerRow) or "executor" not in field_types(method.maker):
        return False
    return bool(samples.values.min() >= _LARGE_SIMULATION)
