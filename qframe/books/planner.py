"""Sorts the rows of a chunk into batches, and refuses those whose cells cannot be used."""

import functools
import math
import re
from collections.abc import Iterable, Iterator
from typing import Any

import attrs
import numpy as np

from qframe.books.columns import Columns
from qframe.books.recipe import Batch, PerRow, Recipe, Trade
from qframe.books.schema import Field, fields_of, prefix_under
from qframe.books.values import CellReader, NumericColumn, factorise, items_of
from qframe.core.errors import InputError
from qframe.core.fields import checked
from qframe.core.types import Array, Index, Spec
from qframe.registry.names import snake_case
from qframe.registry.registry import Registry
from qframe.solving.request import Request
from qframe.tables.source import Chunk, Column, as_text, filled
from qframe.tables.table import GAPS

_DEFAULTS = {"product": "european", "model": "black_scholes"}
# Larger codes are renumbered, so that their products neither overflow nor leave the fast sort.
_MAX_SPARSE_CODE = 2**15
# Heuristic: `1,250` is one number, but from `10,105` on it may as well be two.
_SMALLEST_AMBIGUOUS = 10_000
# Spellings of class names that are remembered for one book.
_CACHED_NAMES = 1024


@attrs.frozen(eq=False)
class _Slot:
    """A field of the class `owner`, which `column` fills. If `fixed`, it takes no arrays."""

    owner: type
    field: Field
    column: str
    fixed: bool

    def missing_error(self) -> InputError:
        return InputError(
            f"{self.column} is empty, but {snake_case(self.owner.__name__)} needs it."
        )


@attrs.define(eq=False)
class Plan:
    """What is to be done with a chunk. Rows that are `refused` are in no batch."""

    refused: dict[int, str]
    batches: list[Batch] = attrs.field(factory=list)
    notes: dict[int, list[str]] = attrs.field(factory=dict)
    quantity: Array | None = None

    def refuse(self, rows: Iterable[int], message: str) -> None:
        for row in rows:
            self.refused.setdefault(int(row), message)

    def not_refused(self, rows: Index) -> Index:
        """The positions in `rows` of those not refused."""
        if not self.refused:
            return np.arange(len(rows))
        return np.flatnonzero([row not in self.refused for row in rows.tolist()])


def _combined_codes(codes: Iterable[Index], count: int) -> Index:
    """One code for each combination of codes."""
    joined = np.zeros(count, np.intp)
    for code in codes:
        if count and code.min() != (top := code.max()):
            joined = joined * (top + 1) + code
            if joined.max() > _MAX_SPARSE_CODE:
                joined = np.unique(joined, return_inverse=True)[1]
    return joined


def _groups(codes: Index) -> list[Index]:
    if not codes.any():
        return [np.arange(len(codes))] if len(codes) else []
    # NumPy sorts 16-bit integers in linear time.
    order = np.argsort(codes.astype(np.uint16) if codes.max() < 2**16 else codes, kind="stable")
    return np.split(order, np.flatnonzero(np.diff(codes[order])) + 1)


class Planner:
    """Plans the chunks of one book."""

    def __init__(self, columns: Columns, reader: CellReader, registry: Registry) -> None:
        self._columns, self._reader = columns, reader
        self._class = functools.lru_cache(_CACHED_NAMES)(registry.get)

    def plan(self, chunk: Chunk) -> Plan:
        cells = {field: chunk.columns[place] for field, place in self._columns.places.items()}
        plan, count = Plan(dict(chunk.faults)), len(chunk.lines)
        if "quantity" in cells:
            plan.quantity = self._quantity(cells["quantity"], plan)
        names = {
            column: factorise(cells[column]) for column in cells if self._columns.known[column]
        }
        for rows in _groups(_combined_codes((codes for codes, _ in names.values()), count)):
            chosen = {
                column: distinct[codes[rows[0]]] for column, (codes, distinct) in names.items()
            }
            used = {"id", "quantity"}
            try:
                template = self._template(chosen, used)
            except InputError as error:
                plan.refuse(rows, str(error))
                continue
            for column in (column for column in cells if column not in used):
                for row in rows[filled(cells[column][rows])].tolist():
                    if as_text(cells[column][row]).lower() not in GAPS:
                        note = f"{column} is filled, but this row does not use it."
                        plan.notes.setdefault(row, []).append(note)
            _note_barriers_in_percent(cells, used, rows, plan)
            plan.batches += self._batches(template, cells, rows, plan)
        return plan

    def _quantity(self, cells: Column, plan: Plan) -> Array:
        numbers, quantity = self._reader.column(cells, time=False), np.ones(len(cells))
        single = numbers.lengths == 1
        quantity[single] = numbers.values[numbers.starts[single]]
        for row in [*numbers.errors, *np.flatnonzero((numbers.lengths > 1) | np.isinf(quantity))]:
            cause = numbers.errors.get(row, f"{as_text(cells[row])!r} is not one finite number.")
            plan.refuse([row], f"quantity: {cause}")
            quantity[row] = np.nan
        return quantity

    def _template(self, chosen: dict[str, Any], used: set[str]) -> Recipe:
        """The recipe of rows that make these choices, with a `_Slot` for each value."""

        def named(column: str, field: Field, fixed: bool, above: tuple[str, ...]) -> Recipe | None:
            used.add(column)
            names = items_of(chosen.get(column, "")) or items_of(_DEFAULTS.get(column, ""))
            if column in above or not names:
                return None
            if len(names) > 1 and not field.many:
                raise InputError(f"{column} takes one name, got {as_text(chosen[column])[:60]!r}.")
            classes = [self._class(field.kind, as_text(name)[:200]) for name in names]
            parts = [of_class(cls, column, fixed, (*above, column)) for cls in classes]
            return Recipe.of_tuple(parts) if field.many else parts[0]

        def of_class(cls: Any, under: str, fixed: bool, above: tuple[str, ...]) -> Recipe:
            arguments: dict[str, Any] = {}
            # A class whose `batched` is a property looks at its arrays, so it is built with them.
            fixed = fixed or not cls.batched
            for field in fields_of(cls):
                column = prefix_under(under) + field.name
                if under == "method" and column in ("tol", "seed"):
                    continue  # The request brings them.
                slot = _Slot(cls, field, column, fixed)
                used.add(column)
                arguments[field.name] = named(column, field, fixed, above) if field.kind else slot
                if arguments[field.name] is None and field.required:
                    raise slot.missing_error()
            return Recipe(cls, arguments)

        product, model, method = (
            named(kind, Field(kind, None, kind=kind), kind == "method", ())
            for kind in ("product", "model", "method")
        )
        request: dict[str, Any] = {
            field.name: _Slot(Request, field, field.name, False)
            for field in fields_of(Request)
            if field.spec
        }
        used.update(request)
        request["method"] = method
        return Recipe(
            Trade, {"product": product, "model": model, "request": Recipe(Request, request)}
        )

    def _batches(
        self, template: Recipe, cells: dict[str, Column], rows: Index, plan: Plan
    ) -> Iterator[Batch]:
        slots = [leaf for leaf in template.leaves() if leaf is not None]
        read = {
            s: self._read(s, cells[s.column][rows], rows, plan) for s in slots if s.column in cells
        }
        codes = (
            content.lengths if isinstance(content, NumericColumn) else content[0]
            for content in read.values()
        )
        numeric = frozenset(
            slot.column
            for part in ("product", "model")
            for slot in template.arguments[part].leaves()
            if slot and slot.field.spec
        )
        not_refused = plan.not_refused(rows)
        for group in _groups(_combined_codes(codes, len(rows))[not_refused]):
            members = not_refused[group]
            try:
                values = _values(slots, read, members)
            except InputError as error:
                plan.refuse(rows[members], str(error))
                continue
            arrays = {
                s: content.values for s, content in values.items() if isinstance(content, PerRow)
            }
            for slot, array in arrays.items():
                _check_range(slot, array, rows[members], plan)
            variants = _combined_codes(
                (_distinct(array) for slot, array in arrays.items() if _takes_no_arrays(slot)),
                len(members),
            )
            kept = plan.not_refused(rows[members])
            recipe = template.mapped(values.get)
            if len(kept) < len(members) or variants.any():
                kept = kept[np.argsort(variants[kept], kind="stable")]
                recipe = recipe.take(kept)
            if len(kept):
                yield Batch(rows[members[kept]], recipe, variants[kept], numeric)

    def _read(self, slot: _Slot, cells: Column, rows: Index, plan: Plan) -> Any:
        """A `NumericColumn`, or for other fields a code for each cell and their values."""
        field = slot.field
        if field.spec:
            numbers = self._reader.column(cells, time=field.time)
            for index, cause in numbers.errors.items():
                plan.refuse([rows[index]], f"{slot.column}: {cause}")
            if field.spec.rank and not field.spec.per_asset:
                _refuse_ambiguous_vectors(slot, cells, numbers, rows, plan)
            return numbers
        codes, distinct = factorise(cells)
        values: list[Any] = [None] * len(distinct)
        for code, cell in enumerate(distinct):
            try:
                if items_of(cell):
                    values[code] = self._reader.value(field.hint, cell, time=field.time)
            except InputError as error:
                plan.refuse(rows[codes == code], f"{slot.column}: {error}")
        return codes, values


def _note_barriers_in_percent(
    cells: dict[str, Column], used: set[str], rows: Index, plan: Plan
) -> None:
    """Term sheets quote a barrier as a share of the spot, but a cell of `80%` is the price 0.8."""
    for column in sorted(used & cells.keys()):
        if not (column.endswith("barrier") and "spot" in cells):
            continue
        for row in rows.tolist():
            level, spot = cells[column][row], cells["spot"][row]
            if isinstance(level, str) and "%" in level and "%" not in as_text(spot):
                note = f"{column} is a price, so {level.strip()} is not read as a share of spot."
                plan.notes.setdefault(row, []).append(note)


def _refuse_ambiguous_vectors(
    slot: _Slot, cells: Column, numbers: NumericColumn, rows: Index, plan: Plan
) -> None:
    """Where a vector is due, `100,105` is more likely two values than one of six digits."""
    single = np.flatnonzero(numbers.lengths == 1)
    for index in single[numbers.values[numbers.starts[single]] >= _SMALLEST_AMBIGUOUS]:
        if re.fullmatch(r"\d+([, ]\d{3})+(\.\d*)?", text := as_text(cells[index])):
            advice = "Join several by |, or write one without separators."
            plan.refuse(
                [rows[index]], f"{slot.column}: {text!r} may be one value or more. {advice}"
            )


def _takes_no_arrays(slot: _Slot) -> bool:
    return slot.fixed or bool(slot.field.spec and slot.field.spec.integer)


def _distinct(array: Array) -> Index:
    flat = array.reshape(len(array), -1)
    if (flat == flat[0]).all():
        return np.zeros(len(flat), np.intp)
    return np.unique(flat, axis=0, return_inverse=True)[1].ravel()


def _values(slots: list[_Slot], read: dict[_Slot, Any], members: Index) -> dict[_Slot, Any]:
    """The value of each filled slot, for rows that fill the same slots in the same way."""
    values: dict[_Slot, Any] = {}
    for slot, content in read.items():
        if not isinstance(content, NumericColumn):
            values[slot] = content[1][content[0][members[0]]]
        elif content.lengths[members[0]]:
            values[slot] = content.block(members)
    several = {slot.owner for slot in values if slot.field.name == "correlation"}
    for slot in slots:
        if values.get(slot) is None:
            if slot.field.required:
                raise slot.missing_error()
        elif slot.field.spec:
            values[slot] = PerRow(
                _shaped(slot, slot.field.spec, values[slot], slot.owner in several)
            )
    return values


def _shaped(slot: _Slot, spec: Spec, block: Array, several_assets: bool) -> Array:
    rank, size = several_assets if spec.per_asset else spec.rank, block.shape[1]
    if rank == 1:
        return block
    if rank == 0 and size == 1:
        return block[:, 0]
    if rank == 2 and (side := math.isqrt(size)) ** 2 == size:
        return block.reshape(-1, side, side)
    advice = "It takes one number, or a whole matrix by rows." if rank else "It takes one."
    if spec.per_asset:
        advice = "Several assets need a correlation, which is empty."
    raise InputError(f"{slot.column} has {size} values. {advice}")


def _check_range(slot: _Slot, array: Array, rows: Index, plan: Plan) -> None:
    """Refuse here what the class would, since finding the row after that costs far more."""
    spec = slot.field.spec
    assert spec is not None
    bad = ((array < spec.low) | (array > spec.high)).reshape(len(rows), -1).any(axis=1)
    for index in np.flatnonzero(bad):
        try:
            checked(slot.owner.__name__, slot.column, array[index], spec)
        except InputError as error:
            plan.refuse([rows[index]], str(error).removeprefix("Request: "))
