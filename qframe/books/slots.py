"""The fields that the columns of a book fill, and their values for the rows of a batch."""

import math
from typing import Any

import attrs
import numpy as np

from qframe.books.recipe import PerRow
from qframe.books.schema import Field
from qframe.books.values import Content
from qframe.core.errors import InputError
from qframe.core.types import Array, Index, Spec
from qframe.registry.names import snake_case


@attrs.frozen(eq=False)
class Slot:
    """A field of the class `owner`, which `column` fills. If `fixed`, it takes no arrays."""

    owner: type
    field: Field
    column: str
    fixed: bool

    def missing_error(self) -> InputError:
        return InputError(
            f"{self.column} is empty, but {snake_case(self.owner.__name__)} needs it."
        )


def slot_values(slots: list[Slot], read: dict[Slot, Content], members: Index) -> dict[Slot, Any]:
    """The value of each filled slot, for rows that fill the same slots in the same way."""
    values: dict[Slot, Any] = {}
    for slot, content in read.items():
        if content.numbers is not None and content.numbers.lengths[members[0]]:
            values[slot] = content.numbers.block(members)
        elif content.codes is not None:
            values[slot] = content.objects[content.codes[members[0]]]
    several = {slot.owner for slot in values if slot.field.name == "correlation"}
    for slot in slots:
        if values.get(slot) is None:
            if slot.field.required:
                raise slot.missing_error()
        elif slot.field.spec and isinstance(values[slot], np.ndarray):
            values[slot] = PerRow(
                _shaped(slot, slot.field.spec, values[slot], slot.owner in several)
            )
    return values


def _shaped(slot: Slot, spec: Spec, block: Array, several_assets: bool) -> Array:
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
