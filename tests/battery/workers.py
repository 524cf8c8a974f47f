"""Worker processes that are replaced if they hang or die, so that one case cannot end a run."""

import contextlib
import multiprocessing
import time
from multiprocessing.connection import wait

import attrs


@attrs.frozen
class Lost:
    """Stands for a result that never came."""

    cause: str


def _serve(pipe, function):
    with contextlib.suppress(EOFError, BrokenPipeError, KeyboardInterrupt):
        pipe.send("ready")
        while True:
            pipe.send(function(pipe.recv()))


class Worker:
    """A process that applies `function` to one job at a time."""

    def __init__(self, function):
        context = multiprocessing.get_context("spawn")
        self.pipe, far_end = context.Pipe()
        self.process = context.Process(target=_serve, args=(far_end, function), daemon=True)
        self.process.start()
        far_end.close()
        self.pipe.recv()  # Its imports must not count against the first job.

    def begin(self, job):
        self.job, self.began = job, time.monotonic()
        self.pipe.send(job)

    def result(self, patience):
        """The job's result, a `Lost`, or `None` if it is still running."""
        if self.pipe.poll():
            try:
                return self.pipe.recv()
            except (EOFError, ConnectionError):
                self.process.join()
                return Lost(f"the worker ended with status {self.process.exitcode}")
        if time.monotonic() - self.began > patience:
            return Lost(f"the worker was stopped after {patience:g} s")
        return None

    def stop(self):
        self.process.kill()
        self.process.join()
        self.pipe.close()


class Pool(contextlib.AbstractContextManager):
    """Up to `count` workers that apply `function`. A job may take `patience` seconds."""

    def __init__(self, function, count, patience):
        self.function, self.count, self.patience = function, count, patience
        self.idle, self.busy = [], []

    def run(self, jobs):
        """Yields each job, as it ends, with its result or a `Lost`."""
        waiting = list(reversed(jobs))
        while waiting or self.busy:
            while waiting and len(self.busy) < self.count:
                self.busy.append(self.idle.pop() if self.idle else Worker(self.function))
                self.busy[-1].begin(waiting.pop())
            deadline = min(worker.began for worker in self.busy) + self.patience
            wait([worker.pipe for worker in self.busy], max(deadline - time.monotonic(), 0))
            for worker in list(self.busy):
                if (result := worker.result(self.patience)) is None:
                    continue
                self.busy.remove(worker)
                if isinstance(result, Lost):
                    worker.stop()
                else:
                    self.idle.append(worker)
                yield worker.job, result

    def __exit__(self, *_):
        for worker in self.idle + self.busy:
            worker.stop()
