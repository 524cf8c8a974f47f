"""Objects that the command line gives as a name and FIELD=VALUE pairs."""

import shlex
from typing import Any

from qframe.books.assignments import from_assignments
from qframe.books.values import CellReader
from qframe.core.errors import InputError, suggest
from qframe.registry.registry import Registry


def assignments(fields: tuple[str, ...]) -> dict[str, str]:
    cells = {}
    for field in fields:
        name, equals, value = field.partition("=")
        if not (equals and value) or name in cells:
            raise InputError(f"Write each field once, as FIELD=VALUE, got {field!r}.")
        cells[name] = value
    return cells


def _scipy_law(name: str, cells: dict[str, str]) -> Any:
    import scipy.stats

    families = {
        k: v for k, v in vars(scipy.stats).items() if isinstance(v, scipy.stats.rv_continuous)
    }
    if name not in families:
        raise InputError(f"scipy.stats has no continuous law {name!r}. {suggest(name, families)}")
    shapes = (families[name].shapes or "").replace(",", " ").split()
    if not set(shapes) <= cells.keys() <= {*shapes, "loc", "scale"}:
        needs = f"needs {', '.join(shapes)}, and " if shapes else ""
        given = ", ".join(cells) or "nothing"
        raise InputError(f"scipy.{name} {needs}may have loc and scale, but got {given}.")
    return families[name](**{k: CellReader().value(float, cell) for k, cell in cells.items()})


def built(registry: Registry, kind: str, name: str, cells: dict[str, str]) -> Any:
    if kind == "distribution" and name.lower().startswith("scipy."):
        return _scipy_law(name.rpartition(".")[2].lower(), cells)
    return from_assignments(registry, kind, name, cells)


def from_text(registry: Registry, kind: str, text: str) -> Any:
    try:
        name, *fields = shlex.split(text.replace("\\", "\\\\"))
    except ValueError:
        raise InputError(f"Write the {kind} as 'NAME FIELD=VALUE ...', got {text!r}.") from None
    return built(registry, kind, name, assignments(tuple(fields)))
