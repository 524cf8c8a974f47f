"""Reads JSON: records, one record a line, or columns."""

import collections
import json
import re
from typing import Any

import attrs
import numpy as np

from qframe.core.errors import InputError
from qframe.tables.frames import read_frame
from qframe.tables.source import MAX_CELL, MAX_NESTING, Source, too_long

STARTS_AS_JSON = re.compile(r'\s*(\[\s*[\[{\]]|\{\s*["}])')
_STRING = re.compile(r'"(?:[^"\\]++|\\.)*+"?', re.DOTALL)
_SPACE = re.compile(r"[\s\x1a]*")


def read_json(text: str, name: str) -> Source:
    _check_limits(text, name)
    documents = _documents(text, name)
    if not any(documents):
        raise InputError(f"{name}: is empty.")
    data = documents[0] if len(documents) == 1 else documents
    outside = []
    if isinstance(data, dict):
        tables = [value for value in data.values() if value and _are_records(value)]
        if len(tables) == 1:  # Such as {"trades": [...]}.
            outside, data = [key for key in data if data[key] is not tables[0]], tables[0]
        elif tables:
            keys = ", ".join(key for key in data if any(data[key] is table for table in tables))
            raise InputError(f"{name}: has several lists of objects ({keys[:200]}). Keep one.")
        elif all(isinstance(value, dict) for value in data.values()):  # As pandas writes columns.
            labels = dict.fromkeys(label for column in data.values() for label in column)
            data = {key: [column.get(label) for label in labels] for key, column in data.items()}
            if not all(label.isdigit() and len(label) < 8 for label in labels):  # Dates, or ids.
                data = {"index": list(labels)} | data
        elif {"columns", "data"} <= data.keys() <= {"columns", "data", "index"}:
            raise InputError(f"{name}: has its header apart. Save it with orient='records'.")
        elif not all(isinstance(value, list) for value in data.values()):
            data = [data]
    if not (isinstance(data, dict) or _are_records(data)):
        raise InputError(f"{name}: must hold a list of objects, or an object of columns.")
    return attrs.evolve(read_frame(data, name), outside=outside)


def _are_records(data: Any) -> bool:
    return isinstance(data, list) and all(isinstance(record, dict) for record in data)


def _check_limits(text: str, name: str) -> None:
    if len(text) > MAX_CELL and any(m.end() - m.start() > MAX_CELL for m in _STRING.finditer(text)):
        raise too_long(name)
    brackets = re.sub(r"[^\[\]{}]+", "", _STRING.sub("", text)).encode()
    opens = np.isin(np.frombuffer(brackets, np.uint8), list(b"[{"))
    if np.cumsum(np.where(opens, 1, -1)).max(initial=0) > MAX_NESTING:
        raise InputError(f"{name}: its JSON is nested over the limit of {MAX_NESTING} levels.")


def _documents(text: str, name: str) -> list[Any]:
    def record(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        if len(fields := dict(pairs)) < len(pairs):
            ((key, _),) = collections.Counter(key for key, _ in pairs).most_common(1)
            raise ValueError(f"an object has the key {key!r} twice")
        return fields

    # NaN stays text, so that it is not taken for an empty cell.
    decoder = json.JSONDecoder(object_pairs_hook=record, parse_constant=str)
    documents, place = [], 0
    try:
        while (gap := _SPACE.match(text, place)) and gap.end() < len(text):
            document, place = decoder.raw_decode(text, gap.end())
            documents.append(document)
    except ValueError as error:
        raise InputError(f"{name}: is not valid JSON: {error}.") from None
    return documents
