"""A plugin's field is read from a book however its annotation is written."""

import datetime as dt
import os
import typing
from collections.abc import Sequence
from pathlib import Path
from typing import Annotated, Literal

import attrs
import numpy as np
import pytest
import typing_extensions
from numpy.typing import NDArray

import qframe as qf

# What the statement `type Name = value` makes, from Python 3.12 on.
Alias = getattr(typing, "TypeAliasType", typing_extensions.TypeAliasType)
T = typing.TypeVar("T")
Level, Points = Alias("Level", qf.Positive), Alias("Points", qf.Array)
Name, Side = Alias("Name", str), Alias("Side", Literal["bid", "ask"])
Several = Alias("Several", tuple[T, ...], type_params=(T,))
Leg = Alias("Leg", qf.Payoff)


def read(hint, cell, folder=None, **more):
    """The value that a model's field gets from `cell`, or else the row's message."""
    values = []

    @attrs.frozen(eq=False)
    class Probe(qf.Model):
        extra: hint

        def law(self, maturity):
            values.append(self.extra)
            return qf.Normal()

        def discount(self, maturity):
            return 1.0

    registry = qf.Registry(plugins=False)
    registry.register(Probe)
    book = {"payoff": "call", "strike": 0, "maturity": 1, "model": "probe", "extra": cell} | more
    if folder:
        (folder / "book.csv").write_text(f"{','.join(book)}\n{','.join(map(str, book.values()))}")
        book = folder / "book.csv"
    results = qf.price_book(book, registry=registry)
    return values[0] if results["status"][0] == "ok" else results["message"][0]


@pytest.mark.parametrize(
    ("hint", "cell", "expected"),
    [
        (qf.Array, "1|2", np.array([1.0, 2.0])),
        (NDArray[np.float64], "1", np.array([1.0])),
        (np.ndarray, "1|2", np.array([1.0, 2.0])),
        (Points, "1|2", np.array([1.0, 2.0])),
        (Points | None, "1|2", np.array([1.0, 2.0])),
        (float | Points, "1|2", np.array([1.0, 2.0])),
        (float | qf.Array, "3", 3.0),
        (Level, "5%", 0.05),
        (tuple[Level, ...], "1|2", (1.0, 2.0)),
        (tuple[qf.Time, ...], "6M|1Y", (0.5, 1.0)),
        (tuple[Side, ...], "Bid|ASK", ("bid", "ask")),
        (tuple[Name, float], "7|2", ("7", 2.0)),
        (Sequence[Name], "a|b", ("a", "b")),
        (Several[int], "1|2", (1, 2)),
        (Alias("Counts", list[int]), "1|2", [1, 2]),
        (Name | Level, "2", 2.0),
        (Name | Level, "two", "two"),
        (Alias("Either", str | bool) | float, "2.5", 2.5),
        (Annotated[Alias("Day", dt.date), "note"] | None, "2027-04-03", dt.date(2027, 4, 3)),
    ],
)
def test_a_cell_gives_the_type_behind_the_annotation(hint, cell, expected):
    value = read(hint, cell)
    assert type(value) is type(expected)
    assert np.all(value == expected)


@pytest.mark.parametrize(
    ("hint", "cell", "words"),
    [
        (Level, "-1", "must be finite and positive"),
        (tuple[Level, ...], "1|-1", "must be finite and positive"),
        (Level | Side, "-1", "'-1' is not known"),
        (Points, "1|x", "'x' is not a number"),
        (tuple[Name, float], "a", "takes 2 values, got 1"),
    ],
)
def test_a_cell_that_does_not_fit_is_refused(hint, cell, words):
    assert words in read(hint, cell)


def test_an_alias_of_a_class_names_registered_classes():
    assert read(Leg, "put", extra_strike=3) == qf.Put(3)
    assert read(tuple[Leg, ...], "put|call", extra_strike=3) == (qf.Put(3), qf.Call(3))
    assert read(Alias("Option", qf.Put | qf.Call), "put", extra_strike=3) == qf.Put(3)


@pytest.mark.parametrize("hint", [Alias("File", Path), os.PathLike[str], qf.TableLike])
def test_a_file_is_found_beside_the_book(hint, tmp_path):
    (tmp_path / "closes.csv").touch()
    assert read(hint, "closes.csv", tmp_path) == tmp_path.resolve() / "closes.csv"
    assert "there is no file 'lost.csv'" in read(hint, "lost.csv", tmp_path)
