"""Builds one object from `FIELD=VALUE` pairs, whose values are written as in a book."""

from typing import Any

from qframe.books.schema import fields_of, prefix_under
from qframe.books.values import CellReader, items_of
from qframe.core.errors import InputError, suggest
from qframe.registry.names import name_key
from qframe.registry.registry import Registry


def from_assignments(
    registry: Registry, kind: str, name: str, cells: dict[str, str], prefix: str = ""
) -> Any:
    """The class `name` of `kind`, with each field from the cell `prefix + field`."""
    reader, given = CellReader(), {name_key(key): cell for key, cell in cells.items()}
    known: list[str] = []

    def build(kind: str, name: str, prefix: str) -> Any:
        cls: Any = registry.get(kind, name)
        arguments, lacking = {}, []
        for field in fields_of(cls):
            known.append(column := prefix + field.name)
            if (cell := given.pop(name_key(column), None)) is None:
                lacking += [column] * field.required
            elif field.kind:
                parts = [
                    build(field.kind, str(item), prefix_under(column)) for item in items_of(cell)
                ]
                arguments[field.name] = tuple(parts) if field.many else parts[0]
            else:
                hint = tuple[float, ...] if field.spec and field.spec.rank else float
                try:
                    arguments[field.name] = reader.value(hint if field.spec else field.hint, cell)
                except InputError as error:
                    raise InputError(f"{column}: {error}") from None
        if lacking:
            raise InputError(f"{name} needs {', '.join(f'{column}=VALUE' for column in lacking)}.")
        try:
            return cls(**arguments)
        except ValueError as error:
            raise InputError(str(error)) from None

    built = build(kind, name, prefix)
    for key in cells:
        if name_key(key) in given:
            raise InputError(f"{name} has no field {key!r}. {suggest(key, known) * bool(known)}")
    return built
