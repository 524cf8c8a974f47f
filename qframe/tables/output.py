"""Writes a table's file atomically. The rows of an interrupted run go to `NAME.partial.EXT`."""

import contextlib
import os
import shutil
import signal
import threading
from collections.abc import Collection, Iterator, Mapping
from pathlib import Path

from qframe.core.errors import InputError
from qframe.core.files import kept_beside, replacing
from qframe.tables.source import Column
from qframe.tables.writers import UnfitCellsError, Write, file_writer


@contextlib.contextmanager
def uninterrupted() -> Iterator[None]:
    """Hold Ctrl-C back until the block ends, so that no row is written twice or in part."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    caught: list[int] = []
    numbers = [n for n in (signal.SIGINT, signal.SIGTERM) if callable(signal.getsignal(n))]
    usual = {n: signal.signal(n, lambda number, _: caught.append(number)) for n in numbers}
    try:
        yield
    finally:
        for number, handler in usual.items():
            signal.signal(number, handler)
    if caught:
        signal.raise_signal(caught[0])


def _among(path: Path, inputs: Collection[Path | int]) -> bool:
    if not path.is_file():
        return False
    return any(
        os.path.samestat(path.stat(), os.stat(file)) for file in inputs if os.path.exists(file)
    )


class Output:
    """Where results go.

    Args:
        inputs: Paths and descriptors of files that must not be replaced. It may grow meanwhile.

    Attributes:
        partial: The file that holds the rows of a run that was cut short, if there is one.
    """

    def __init__(self, path: Path, inputs: Collection[Path | int]) -> None:
        self._path, self._inputs = path, inputs
        self.partial: Path | None = None

    @contextlib.contextmanager
    def writer(self, names: list[str]) -> Iterator[Write]:
        rows, cut_short = 0, None

        def counted(columns: Mapping[str, Column]) -> None:
            nonlocal rows
            write(columns)
            rows += len(columns[names[0]])

        self._refuse_to_replace_input()
        # `held` is left last, so that Ctrl-C cannot come between the last row and the renaming.
        with (
            contextlib.ExitStack() as held,
            replacing(self._path) as draft,
            contextlib.ExitStack() as stack,
        ):
            write = stack.enter_context(file_writer(draft, names, self._path.suffix or ".csv"))
            try:
                yield counted
                self._refuse_to_replace_input()
            except BaseException as error:
                cut_short = error
            held.enter_context(uninterrupted())
            try:
                stack.close()
            except UnfitCellsError as error:
                if not cut_short:
                    kept = self._keep(draft, "new")
                    raise InputError(f"{self._path}: {error} That workbook is {kept}.") from None
            if cut_short:
                if rows and draft != self._path:
                    self.partial = self._keep(draft, "partial")
                raise cut_short

    def _keep(self, draft: Path, label: str) -> Path:
        """Save the draft from being deleted, under a name that no earlier file has."""
        if draft == self._path:  # A device or a pipe.
            return draft
        if (kept := kept_beside(self._path, draft, label)) == draft:
            kept = Path(shutil.copy(draft, draft.with_name(draft.name.lstrip("."))))
        return kept

    def _refuse_to_replace_input(self) -> None:
        if _among(self._path, self._inputs):
            raise InputError(f"{self._path}: is an input of this run. Write to another file.")
