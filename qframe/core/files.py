"""Writing a file so that a failure leaves the earlier one whole."""

import contextlib
import os
import shutil
from collections.abc import Iterator
from pathlib import Path

from qframe.core.errors import InputError


@contextlib.contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yield a draft beside `path`, which takes its place if the block ends well.

    A finished draft that cannot take that place is kept, and the error says where.
    """
    target = path.resolve()
    draft = target.with_name(f".{target.stem}-{os.urandom(4).hex()}{target.suffix}")
    finished = False
    try:
        if path.exists() and not path.is_file():
            if path.is_dir():
                raise InputError(f"{path}: is a folder. Give the name of a file.")
            yield path  # A device or a pipe must not be replaced.
            return
        draft.touch(exist_ok=False)
        yield draft
        finished = True
        with contextlib.suppress(OSError):  # It may not exist, or its disk may have no modes.
            shutil.copymode(target, draft)
        draft.replace(target)
    except OSError as error:
        message = f"{path}: cannot be written: {error.strerror or error}."
        if finished and draft.exists():
            kept = kept_beside(target, draft, "new")
            message += f" If another program has it open, close that. The new file is {kept}."
        raise InputError(message) from None
    finally:
        if not finished:
            with contextlib.suppress(OSError):
                draft.unlink()


def kept_beside(path: Path, draft: Path, label: str) -> Path:
    """Move `draft` to `NAME.LABEL.EXT`, numbered if that exists, and return where it now is."""
    target, number = path.resolve(), 1
    kept = target.with_name(f"{target.stem}.{label}{target.suffix}")
    while kept.exists():
        number += 1
        kept = target.with_name(f"{target.stem}.{label}-{number}{target.suffix}")
    try:
        return draft.rename(kept)
    except OSError:
        return draft
