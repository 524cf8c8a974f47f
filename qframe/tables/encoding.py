"""Tells how a text file is encoded, or that it is no text."""

import codecs
import re
import warnings
from pathlib import Path

from qframe.core.errors import InputError, QFrameWarning
from qframe.tables.hints import HINTS

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
_CONTROL = re.compile(r"[\x00-\x08\x0e-\x19\x1c-\x1f]")
_BLOCK_BYTES = 2**20
# Heuristic: text has a few stray control codes at most, and binary data about one byte in ten.
_STRAY_CONTROLS, _CONTROL_SHARE = 2, 0.02


def _decodes(path: Path, encoding: str) -> bool:
    decoder = codecs.getincrementaldecoder(encoding)()
    with path.open("rb") as file:
        try:
            while block := file.read(_BLOCK_BYTES):
                decoder.decode(block)
            decoder.decode(b"", final=True)
        except UnicodeError:
            return False
    return True


def _declared(head: bytes, asked: str | None) -> str | None:
    for mark, encoding in _MARKS.items():
        if head.startswith(mark):
            return encoding
    if asked:
        try:
            b"a".decode(asked, "replace")
        except LookupError:
            raise InputError(f"Unknown encoding {asked!r}. Try utf-8, cp1252 or cp1251.") from None
        return asked
    # Heuristic: in UTF-16 without a mark, every other byte of Latin text is 0, and few others are.
    even, odd = head[::2].count(0), head[1::2].count(0)
    if max(even, odd) > len(head) / 4 > 10 * min(even, odd):
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


def find_encoding(path: Path, name: str, head: bytes, asked: str | None) -> str:
    """The encoding of the file at `path`, which starts with the bytes `head`."""
    declared = _declared(head, asked)
    text = head.decode(declared or "utf-8", "replace")
    many_controls = len(_CONTROL.findall(text)) > _STRAY_CONTROLS + _CONTROL_SHARE * len(text)
    if "\0" in text or many_controls or text.startswith("%PDF-"):
        raise InputError(f"{name}: is a binary file, not a table. Save it as CSV, .xlsx or JSON.")
    if _decodes(path, declared or "utf-8"):
        return declared or "utf-8"
    if declared:
        raise InputError(f"{name}: is not valid {declared}. Save it again, as UTF-8.")
    if (hint := HINTS.get().encoding) and _decodes(path, hint):
        return hint
    warnings.warn(
        f"{name}: is not UTF-8, and was read as Windows-1252. If its text looks wrong, name its "
        "code page with --encoding (encoding= in Python).",
        QFrameWarning,
        stacklevel=2,
    )
    return "cp1252" if _decodes(path, "cp1252") else "latin-1"
