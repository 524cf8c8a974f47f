"""How to build the objects of some rows. A recipe is plain data, and travels to workers."""

import pickle
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import attrs

from qframe.core.types import Array, Index
from qframe.models.base import Model
from qframe.products.base import Product
from qframe.solving.request import Request


class Trade(NamedTuple):
    """A row as objects. `request` has its `tol`, `method` and `seed`."""

    product: Product
    model: Model
    request: Request


@attrs.frozen(eq=False)
class PerRow:
    """A numeric field, with a first axis that runs over rows."""

    values: Array

    def squeezed(self) -> Any:
        """The value itself if all rows share it, so that a class can share its work."""
        first = self.values[0]
        if (self.values[-1] != first).any() or (self.values != first).any():
            return self.values
        return first if first.ndim else first.item()


def _as_tuple(**parts: Any) -> tuple[Any, ...]:
    return tuple(parts.values())


@attrs.frozen(eq=False)
class Recipe:
    """`maker(**arguments)`, where an argument may be a `PerRow` or another recipe."""

    maker: Callable[..., Any]
    arguments: dict[str, Any]

    @classmethod
    def of_tuple(cls, parts: list["Recipe"]) -> "Recipe":
        return cls(_as_tuple, {f"part_{place}": part for place, part in enumerate(parts)})

    def leaves(self) -> Iterator[Any]:
        for value in self.arguments.values():
            yield from value.leaves() if isinstance(value, Recipe) else [value]

    def mapped(self, change: Callable[[Any], Any]) -> "Recipe":
        """With each leaf changed. One that becomes `None` is left to its default."""
        changed = {
            name: value.mapped(change) if isinstance(value, Recipe) else change(value)
            for name, value in self.arguments.items()
        }
        return Recipe(self.maker, {k: value for k, value in changed.items() if value is not None})

    def take(self, rows: Index | slice) -> "Recipe":
        return self.mapped(lambda x: PerRow(x.values[rows]) if isinstance(x, PerRow) else x)

    def squeezed(self) -> "Recipe":
        return self.mapped(lambda leaf: leaf.squeezed() if isinstance(leaf, PerRow) else leaf)

    def build(self) -> Any:
        """Make the object of a squeezed recipe."""
        parts = self.arguments.items()
        return self.maker(**{k: v.build() if isinstance(v, Recipe) else v for k, v in parts})

    def key(self) -> tuple[Any, ...]:
        parts = self.arguments.items()
        return self.maker, *((k, v if isinstance(v, Recipe) else pickle.dumps(v)) for k, v in parts)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Recipe) and self.key() == other.key()

    def __hash__(self) -> int:
        return hash(self.key())


@attrs.frozen(eq=False)
class Batch:
    """Rows with the same classes, and vectors of the same lengths.

    Attributes:
        rows: Their indices in their chunk.
        recipe: Makes a `Trade`.
        variants: A code for each row, in runs. Rows can be built together only if they share it,
            for it tells their values in the fields that take no arrays.
        numeric: The numeric fields of the product, its payoffs and the model.
        prices: Of each row, if a field is to be implied from them.
    """

    rows: Index
    recipe: Recipe
    variants: Index
    numeric: frozenset[str]
    prices: Array | None = None

    def __len__(self) -> int:
        return len(self.rows)

    def __getitem__(self, part: Index | slice) -> "Batch":
        recipe, prices = self.recipe.take(part), None if self.prices is None else self.prices[part]
        return Batch(self.rows[part], recipe, self.variants[part], self.numeric, prices)
