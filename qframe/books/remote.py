"""Sends a batch to a worker, which may lack a plugin or a file."""

import pickle
import socket
import sys
import time
from pathlib import Path

from qframe.books.pricer import Job, Results, price_batch
from qframe.books.recipe import Batch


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
