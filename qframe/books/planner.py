"""Sorts the rows of a chunk into batches, and refuses those whose cells cannot be used."""

import functools
import re
from collections.abc import Iterator
from typing import Any

import attrs
import numpy as np

from qframe.books import dividends
from qframe.books.cells import word_of
from qframe.books.columns import Columns
from qframe.books.curves import SEMICOLON_FOR_ONE_ASSET, CurveReader, looks_like_curve
from qframe.books.plan import Plan, combined_codes, groups
from qframe.books.recipe import Batch, PerRow, Recipe, Trade
from qframe.books.schema import Field, fields_of, prefix_under
from qframe.books.slots import Slot, slot_values
from qframe.books.suspects import warn_of_suspects
from qframe.books.translation import translate
from qframe.books.values import CellReader, Content, NumericColumn, factorise, items_of
from qframe.books.vocabulary import PAYOFFS
from qframe.core.errors import InputError
from qframe.core.fields import checked
from qframe.core.types import Array, Index
from qframe.models.curves import CurveSpec
from qframe.registry.names import snake_case
from qframe.registry.registry import Registry
from qframe.solving.request import Request
from qframe.tables.hints import Hints
from qframe.tables.source import Chunk, Column, as_text, filled
from qframe.tables.table import GAPS

_DEFAULTS = {"product": "european", "model": "black_scholes"}
# Heuristic: `1,250` is one number, but from `10,105` on it may as well be two.
_SMALLEST_AMBIGUOUS = 10_000
# Spellings of class names that are remembered for one book.
_CACHED_NAMES = 1024


class Planner:
    """Plans the chunks of one book."""

    def __init__(
        self, columns: Columns, reader: CellReader, registry: Registry, hints: Hints
    ) -> None:
        self._curves = CurveReader(reader, hints)
        self._columns, self._reader = columns, reader
        self._class = functools.lru_cache(_CACHED_NAMES)(registry.get)

    def plan(self, chunk: Chunk) -> Plan:
        plan, count = Plan(dict(chunk.faults)), len(chunk.lines)
        cells = translate(chunk, self._columns, self._reader, plan)
        names = {
            column: factorise(cells[column]) for column in cells if self._columns.known[column]
        }
        for rows in groups(combined_codes((codes for codes, _ in names.values()), count)):
            chosen = {
                column: distinct[codes[rows[0]]] for column, (codes, distinct) in names.items()
            }
            used = {"id", "quantity"}
            try:
                template = self._template(chosen, used)
            except InputError as error:
                plan.refuse(rows, str(error))
                continue
            _report_unused(
                cells, used, rows, snake_case(template.arguments["model"].maker.__name__), plan
            )
            plan.batches += self._batches(template, cells, rows, plan)
        return plan

    def _template(self, chosen: dict[str, Any], used: set[str]) -> Recipe:
        """The recipe of rows that make these choices, with a `Slot` for each value."""

        def named(column: str, field: Field, fixed: bool, above: tuple[str, ...]) -> Recipe | None:
            used.add(column)
            names = items_of(chosen.get(column, "")) or items_of(_DEFAULTS.get(column, ""))
            if column in above or not names:
                return None
            if len(names) > 1 and not field.many:
                raise InputError(f"{column} takes one name, got {as_text(chosen[column])[:60]!r}.")
            if field.kind == "payoff":
                names = [PAYOFFS.get(word_of(name), name) for name in names]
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
                slot = Slot(cls, field, column, fixed)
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
            field.name: Slot(Request, field, field.name, False)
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
        warn_of_suspects(read, cells, self._columns, rows, plan)
        _drop_past_dividends(read, rows, plan)
        if any(slot.column == "correlation" for slot in slots):
            _refuse_curves_of_absent_assets(read, cells, rows, plan)
        codes = (code for content in read.values() for code in content.kinds)
        numeric = frozenset(
            slot.column
            for part in ("product", "model")
            for slot in template.arguments[part].leaves()
            if slot and slot.field.spec
        )
        not_refused = plan.not_refused(rows)
        for group in groups(combined_codes(codes, len(rows))[not_refused]):
            members = not_refused[group]
            try:
                values = slot_values(slots, read, members)
            except InputError as error:
                plan.refuse(rows[members], str(error))
                continue
            arrays = {
                s: content.values for s, content in values.items() if isinstance(content, PerRow)
            }
            for slot, array in arrays.items():
                _check_range(slot, array, rows[members], plan)
            variants = combined_codes(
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

    def _read(self, slot: Slot, cells: Column, rows: Index, plan: Plan) -> Content:
        field, reader = slot.field, self._reader
        if isinstance(field.spec, CurveSpec):
            content = self._curves.column(cells, slot.owner.__name__, slot.column, field.spec)
        elif field.spec:
            if slot.column == dividends.TIMES:
                reader = attrs.evolve(reader, allows_past=True)
            numbers = reader.column(cells, time=field.time)
            for index, note in numbers.notes.items():
                plan.notes.setdefault(int(rows[index]), []).append(f"{slot.column}: {note}")
            if field.spec.rank and not field.spec.per_asset:
                _refuse_ambiguous_vectors(slot, cells, numbers, rows, plan)
            if slot.column == dividends.AMOUNTS:
                numbers = dividends.in_cash(numbers, cells)
            content = Content(numbers)
        else:
            codes, distinct = factorise(cells)
            values: list[object] = [None] * len(distinct)
            for code, cell in enumerate(distinct):
                try:
                    if items_of(cell):
                        values[code] = reader.value(field.hint, cell, time=field.time)
                except InputError as error:
                    plan.refuse(rows[codes == code], f"{slot.column}: {error}")
            return Content(None, codes, values)
        for index, cause in content.numbers.errors.items() if content.numbers else ():
            if not isinstance(field.spec, CurveSpec) and looks_like_curve(cells[index]):
                owner = snake_case(slot.owner.__name__)
                cause += f" It looks like a curve, which {owner} does not take here."
            plan.refuse([rows[index]], f"{slot.column}: {cause}")
        return content


def _drop_past_dividends(read: dict[Slot, Content], rows: Index, plan: Plan) -> None:
    slots = {slot.column: slot for slot in read}
    times, amounts = (read[slots[c]].numbers if c in slots else None for c in dividends.COLUMNS)
    if times is None:
        return
    times, amounts = dividends.without_past(times, amounts)
    for index, cause in times.errors.items():
        plan.refuse([rows[index]], f"{dividends.TIMES}: {cause}")
    for column, numbers in zip(dividends.COLUMNS, (times, amounts), strict=True):
        if numbers is not None:
            read[slots[column]] = Content(numbers)


def _refuse_curves_of_absent_assets(
    read: dict[Slot, Content], cells: dict[str, Column], rows: Index, plan: Plan
) -> None:
    """A row without a correlation has one asset, so its `;` was most likely meant for `|`."""
    for slot, content in read.items():
        if not isinstance(slot.field.spec, CurveSpec) or content.codes is None:
            continue
        on_curves = rows[content.codes > 0]
        if "correlation" in cells:
            on_curves = on_curves[~filled(cells["correlation"][on_curves])]
        advice = f"{SEMICOLON_FOR_ONE_ASSET} Several assets need a correlation."
        faulty = (row for row in on_curves if ";" in as_text(cells[slot.column][row]))
        plan.refuse(faulty, f"{slot.column}: {advice}")


def _report_unused(
    cells: dict[str, Column], used: set[str], rows: Index, model: str, plan: Plan
) -> None:
    """Note each filled cell that its row does not read. Cash dividends refuse it."""
    for column in (column for column in cells if column not in used):
        for row in rows[filled(cells[column][rows])].tolist():
            if as_text(cells[column][row]).lower() in GAPS:
                continue
            if column in dividends.COLUMNS:
                plan.refuse([row], f"{column} is filled, but {model} takes no cash dividends.")
            else:
                note = f"{column} is filled, but this row does not use it."
                advice = " To price on it, set model to black." * (column == "forward")
                plan.warn([row], note + advice)


def _refuse_ambiguous_vectors(
    slot: Slot, cells: Column, numbers: NumericColumn, rows: Index, plan: Plan
) -> None:
    """Where a vector is due, `100,105` is more likely two values than one of six digits."""
    single = np.flatnonzero(numbers.lengths == 1)
    for index in single[numbers.values[numbers.starts[single]] >= _SMALLEST_AMBIGUOUS]:
        if re.fullmatch(r"\d+([, ]\d{3})+(\.\d*)?", text := as_text(cells[index])):
            advice = "Join several by |, or write one without separators."
            plan.refuse(
                [rows[index]], f"{slot.column}: {text!r} may be one value or more. {advice}"
            )


def _takes_no_arrays(slot: Slot) -> bool:
    return slot.fixed or bool(slot.field.spec and slot.field.spec.integer)


def _distinct(array: Array) -> Index:
    flat = array.reshape(len(array), -1)
    if (flat == flat[0]).all():
        return np.zeros(len(flat), np.intp)
    return np.unique(flat, axis=0, return_inverse=True)[1].ravel()


def _check_range(slot: Slot, array: Array, rows: Index, plan: Plan) -> None:
    """Refuse here what the class would, since finding the row after that costs far more."""
    spec = slot.field.spec
    assert spec is not None
    bad = ((array < spec.low) | (array > spec.high)).reshape(len(rows), -1).any(axis=1)
    for index in np.flatnonzero(bad):
        try:
            checked(slot.owner.__name__, slot.column, array[index], spec)
        except InputError as error:
            plan.refuse([rows[index]], str(error).removeprefix("Request: "))
