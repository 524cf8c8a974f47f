"""What a case is, and how a family of them is declared.

To add a family, put a function under `@family` in any module of `families/`. It takes a `Draws`
and returns a `Case`, whose true values come from `oracles/`. Check a new oracle against a second
route in `test_oracles.py`.
"""

import importlib
import pkgutil
import zlib
from collections.abc import Callable

import attrs
import numpy as np
import qframe_fourier
from scipy import stats

import qframe as qf
from tests.battery.draws import Draws

NAMES = {"np": np, "stats": stats, "qf": qf, "fourier": qframe_fourier}


@attrs.frozen
class Figure:
    """One number that qframe gave, with its stated error and that error's kind."""

    name: str
    value: float
    error: float
    kind: str
    tol: float | None = None


def entries(estimate, tol):
    """A figure for each entry of an `Estimate`."""
    columns = np.broadcast_arrays(estimate.value, estimate.error, estimate.error_kind)
    rows = zip(*(column.ravel() for column in columns), strict=True)
    return [
        Figure(f"value[{k}]" if columns[0].ndim else "value", float(v), float(e), str(kind), tol)
        for k, (v, e, kind) in enumerate(rows)
    ]


@attrs.frozen
class Case:
    """A use of qframe, and what it should give.

    Attributes:
        code: An expression in `NAMES` and `names`. So the inputs shown are the inputs run.
        truth: Gives a `Truth`, or a list with one for each figure.
        tol: The tolerance that `code` asks for.
        names: What else `code` uses.
        figures: Turns the result of `code`, and `tol`, into a list of `Figure`.
        may_refuse: The input is at fault, so an `InputError` is a right answer too.
    """

    code: str
    truth: Callable
    tol: float | None = None
    names: dict = attrs.field(factory=dict)
    figures: Callable = entries
    may_refuse: bool = False

    def run(self):
        return self.figures(eval(self.code, NAMES | self.names), self.tol)


def price(product, model, truth, tol, options="", **fields):
    """The case of one call of `qf.price`. `options` is more arguments, each after a comma."""
    return Case(f"qf.price({product}, {model}, tol={tol}{options})", truth, tol, **fields)


def expect(payoff, law, truth, tol, options="", **fields):
    """The case of one call of `qf.expect`."""
    return Case(f"qf.expect({payoff}, {law}, tol={tol}{options})", truth, tol, **fields)


@attrs.frozen
class Family:
    """`size` cases of one kind, of which the first `quick` are the slice that the tests run."""

    name: str
    draw: Callable
    size: int
    quick: int

    @property
    def group(self):
        """The name of its file."""
        return self.draw.__module__.rpartition(".")[2]

    def case(self, seed, index):
        return self.draw(Draws([seed, zlib.crc32(self.name.encode()), index]))


def family(size, quick):
    """Make a `Family` of a function that draws a case. It takes the function's name."""
    return lambda draw: Family(draw.__name__, draw, size, quick)


def find_families():
    """Every family in `families/`, by name."""
    package, families = importlib.import_module("tests.battery.families"), {}
    for module in pkgutil.iter_modules(package.__path__, f"{package.__name__}."):
        for member in vars(importlib.import_module(module.name)).values():
            if isinstance(member, Family) and families.setdefault(member.name, member) != member:
                raise ValueError(f"Two families are named {member.name}.")
    return families
