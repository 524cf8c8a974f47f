"""Streams a book through the pricer, here or on an executor, and delivers it in order."""

import collections
import contextlib
import time
from collections.abc import Callable, Hashable, Iterator
from concurrent import futures
from typing import Any

import attrs

from qframe.books.book import Book
from qframe.books.pricer import Job, Results, price_batch
from qframe.books.recipe import Batch, PerRow
from qframe.books.remote import Parcel, price_parcel
from qframe.books.results import Priced, Sheet
from qframe.core.annotations import field_types
from qframe.core.errors import InputError, QFrameError, suggest
from qframe.tables.output import uninterrupted

_TASK_SECONDS = 0.3
_TASK_ROWS = 8192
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
        deliver: Callable[[Priced], None],
        advance: Callable[[int], None] | None = None,
        executor: futures.Executor | None = None,
        workers: int | None = None,
    ) -> None:
        for name in job.sensitivities:
            if name.rpartition(".")[2] not in book.columns.known:
                advice = suggest(name, book.columns.known)
                raise InputError(f"There is no field {name!r} to take a sensitivity to. {advice}")
        self._book, self._deliver, self._executor = book, deliver, executor
        self._job = attrs.evolve(job, hints=book.hints)
        self._advance = advance or (lambda _: None)
        self._first_size = 1 if advance or executor else None
        self._ahead = 3 * (workers or getattr(executor, "_max_workers", 16))
        self._sizes: dict[Hashable, int] = {}
        self._sheets: collections.deque[Sheet] = collections.deque()
        self._running: dict[futures.Future[Any], tuple[Sheet, Batch]] = {}

    def __call__(self) -> None:
        before = 0
        try:
            for chunk in self._book.source.chunks():
                plan = self._book.plan(chunk)
                sheet = Sheet(self._book, self._job, chunk, plan, before)
                self._sheets.append(sheet)
                self._advance(len(plan.refused))
                for batch in plan.batches:
                    for task in self._tasks(batch):
                        self._start(sheet, task)
                before += len(chunk.lines)
                self._flush()
                while len(self._sheets) > 2 + self._ahead // 6:
                    self._collect()
            while self._running:
                self._collect()
        finally:
            with uninterrupted():
                for future in self._running:
                    future.cancel()
                while self._sheets:
                    self._deliver(self._sheets.popleft().priced())

    def _tasks(self, batch: Batch) -> Iterator[Batch]:
        start, kind = 0, _kind(batch)
        while start < len(batch):
            size = self._sizes.get(kind, self._first_size) if self._first_size else None
            yield batch[start : start + (size := size or len(batch))]
            start += size

    def _start(self, sheet: Sheet, task: Batch) -> None:
        if self._executor is None or _is_large_simulation(task):
            start = time.perf_counter()
            with _executor_errors(futures.BrokenExecutor):
                results = price_batch(task, self._job, self._executor)
            self._finish(sheet, task, results, time.perf_counter() - start)
            return
        with _executor_errors(Exception):
            future = self._executor.submit(price_parcel, Parcel(task, len(task)), self._job)
        self._running[future] = sheet, task
        while len(self._running) >= self._ahead:
            self._collect()

    def _collect(self) -> None:
        for future in futures.wait(self._running, return_when=futures.FIRST_COMPLETED).done:
            sheet, task = self._running.pop(future)
            try:
                with _executor_errors(futures.BrokenExecutor, futures.CancelledError):
                    results, seconds = future.result()
            except QFrameError:
                raise
            except Exception as error:
                message = f"A worker could not price it. {type(error).__name__}: {error}"
                results, seconds = self._job.blank(len(task), status="failed", message=message), 0
            self._finish(sheet, task, results, seconds)
        self._flush()

    def _finish(self, sheet: Sheet, task: Batch, results: Results, seconds: float) -> None:
        sheet.fill(task.rows, results)
        self._advance(len(task))
        fitting = int(len(task) * _TASK_SECONDS / max(seconds, 1e-6))
        self._sizes[_kind(task)] = max(1, min(fitting, _TASK_ROWS))

    def _flush(self) -> None:
        while self._sheets and self._sheets[0].complete:
            with uninterrupted():
                self._deliver(self._sheets.popleft().priced())


@contextlib.contextmanager
def _executor_errors(*kinds: type[BaseException]) -> Iterator[None]:
    try:
        yield
    except kinds as error:
        cause = str(error) or type(error).__name__
        raise QFrameError(f"The workers or their scheduler were lost: {cause}") from error


def _kind(batch: Batch) -> Hashable:
    """Equal for batches whose rows are likely to take about as long."""
    return batch.recipe.mapped(lambda x: x.values.shape[1:] if isinstance(x, PerRow) else None)


def _is_large_simulation(task: Batch) -> bool:
    """Whether to spread the blocks of each row over the workers, instead of the rows."""
    method = task.recipe.arguments["request"].arguments.get("method")
    samples = method and method.arguments.get("samples")
    if not isinstance(samples, PerRow) or "executor" not in field_types(method.maker):
        return False
    return bool(samples.values.min() >= _LARGE_SIMULATION)
