"""The abstract payoff, its sums and multiples, and the expectation of a payoff.

They share a module because each is defined by the others.
"""

import functools
import math
import reprlib
from abc import abstractmethod
from collections.abc import Callable, Sequence
from typing import Annotated, ClassVar, TypeAlias, final

import attrs
import numpy as np

from qframe.core.batch import batch_shape
from qframe.core.errors import InputError
from qframe.core.fields import Component, checked, refusal, replaced
from qframe.core.functions import vectorised
from qframe.core.inheritance import reset_stale
from qframe.core.types import (
    FINITE,
    Array,
    Floats,
    Index,
    Mask,
    NonNegative,
    Numbers,
    Positive,
    Real,
    Spec,
    array_like,
)
from qframe.distributions.base import Distribution
from qframe.distributions.vector import as_distribution
from qframe.payoffs.differential import Combination, Differential
from qframe.payoffs.regularity import Regularity, of_multiple, of_sum

# A plain function is written for arrays of points, or for one number at a time. Under `expect` it
# may return an array for each.
PlainFunction: TypeAlias = Callable[[Array], Numbers] | Callable[[float], Numbers]
Labels: TypeAlias = Sequence[bool | np.bool_ | Mask | Index | Array]

# Values of `evaluation_cost`: a payoff that finds a root at each point, and one that integrates.
ROOT_COST = 32.0
INTEGRAL_COST = 2048.0

# By default a feature of this probability is seen. The cost of looking is in inverse proportion.
RESOLUTION = 1e-4
_RESOLUTIONS = Spec("a probability from 1e-07 to 1", 1e-7, 1.0)

_UNDECLARED = Regularity()
# No price tests these against the payoff's values, so a subclass with other values loses them.
_SHORT_CUTS = (
    "exact_expectation",
    "conditioned",
    "differentiated",
    "tail_lines",
    "nearly_polynomial",
)


class Payoff(Component):
    """A vectorised function, with what is known of its shape.

    Only `__call__` is required. Every other member is a declaration that methods read, and that
    sums and multiples of payoffs pass on. A class that sets `batched = True` may hold arrays in its
    fields, and is then called on points of shape `(n, trades)`, or `(n, trades, d)` for vectors.

    Attributes:
        verified: The class passes `qframe.testing.checks`, so methods rely on its declarations
            without testing them at each price. A subclass does not inherit the mark.
    """

    verified: ClassVar[bool] = False

    def __init_subclass__(cls, **keywords: object) -> None:
        super().__init_subclass__(**keywords)
        if "verified" not in vars(cls):
            cls.verified = False
        reset_stale(cls, Payoff, "__call__", *_SHORT_CUTS)

    @abstractmethod
    def __call__(self, x: Array) -> Array:
        """Map `n` scalars, of shape `(n,)`, or vectors, of shape `(n, d)`, to shape `(n,)`."""

    @property
    def breaks(self) -> Sequence[Real]:
        """The points where the payoff or a derivative of it jumps or blows up, in any order."""
        return ()

    @property
    def regularity(self) -> Regularity:
        """All else that is declared of its shape."""
        return _UNDECLARED

    @property
    def order(self) -> float | None:
        """The order in `1 / N` that the paper proves for the cubature; `None` if it proves none."""
        return self.regularity.order

    @property
    def resolution(self) -> float:
        """The least probability of an undeclared feature that the default must see.

        It does not apply to a `verified` payoff, which hides none.
        """
        return RESOLUTION

    def exact_expectation(self, law: Distribution) -> tuple[Real, Real] | None:
        """`E[self(X)]` by a formula, and its rounding error; `None` if there is none for `law`.

        Both broadcast over the trades. The default takes the value of each trade whose error is
        within its tolerance, so an infinite error leaves a trade to the other methods. A sum or a
        multiple does not pass this on.
        """
        return None

    def conditioned(self, law: Distribution) -> "Sequence[Expectation] | None":
        """Easier expectations that add up to `E[self(X)]`, or `None` if the payoff knows of none.

        Each is usually a conditional expectation, which is smoother and has fewer dimensions, and
        is asked in turn. In a batch, all the trades have the same `batch_labels`.
        """
        return None

    def differentiated(self, law: Distribution) -> Differential | None:
        """How `E[self(X)]` moves with one trade's vector law, which has a `gaussian_form`.

        With it, every Greek comes from one pass. With `None` they come from repricing.
        """
        return None

    def batch_labels(self, law: Distribution) -> Labels:
        """Arrays with one entry a trade. Trades that differ in any are `conditioned` separately.

        Each part is asked again, so the answer may stop at the first array that splits the batch.
        By default a class that is not `batched` is asked about one law at a time.
        """
        reads_law = (
            type(self).conditioned is not Payoff.conditioned
            or type(self).exact_expectation is not Payoff.exact_expectation
        )
        return each_apart(law) if reads_law and not self.batched else ()

    # The members below describe a payoff that is itself computed, as `conditioned` returns.

    def values_and_errors(self, x: Array) -> tuple[Array, Array | None]:
        """The values, and their errors if they come from an integral."""
        return (self(x) if self.batched else vectorised(self, label(self))(x)), None

    @property
    def evaluation_cost(self) -> float:
        """The cost of a value, in plain formulas: about 32 for a root, 2048 for an integral."""
        return 1.0

    def evaluations_behind(self, points: int | Index) -> int | Index:
        """How often the trade's own payoff was evaluated, once this one has been at `points`."""
        return points

    def tail_lines(self, limit: int) -> "Sequence[Payoff]":
        """Up to `limit` functions of one normal draw, along which a rare region would show.

        A payoff that gives them also declares that its axes are in order of importance.
        """
        return ()

    @property
    def nearly_polynomial(self) -> bool | Mask:
        """For each trade, whether the payoff is close to a low-degree polynomial of the draws.

        A smooth `verified` payoff with `tail_lines` then gets sparse Gauss grids. Their points stay
        near the centre, so this must be false if the payoff bends sharply in a rare region.
        """
        return False

    def aligned_with(self, other: "Payoff") -> "Payoff":
        """The same payoff in law, on axes close to those of `other`, a slightly different trade."""
        return self

    def __add__(self, other: "PayoffLike | Numbers") -> "Payoff":
        return _combined((1.0, self), (1.0, other))

    def __sub__(self, other: "PayoffLike | Numbers") -> "Payoff":
        return _combined((1.0, self), (-1.0, other))

    def __mul__(self, factor: Numbers) -> "Payoff":
        return _combined((factor, self))

    def __radd__(self, other: PlainFunction | Numbers) -> "Payoff":
        return self.__add__(other)

    def __rsub__(self, other: PlainFunction | Numbers) -> "Payoff":
        return (-self).__add__(other)

    def __rmul__(self, factor: Numbers) -> "Payoff":
        return self.__mul__(factor)

    def __neg__(self) -> "Payoff":
        return self * -1.0

    def __truediv__(self, divisor: Numbers) -> "Payoff":
        if not np.all(number := checked(type(self).__name__, "divisor", divisor, FINITE)):
            raise refusal(self, "cannot be divided by 0.")
        return self.__mul__(1 / number)

    # Makes `array * payoff` call `__rmul__`.
    __array_ufunc__: ClassVar[None] = None


PayoffLike: TypeAlias = Payoff | PlainFunction


def as_payoff(payoff: PayoffLike) -> Payoff:
    """Return `payoff`, which may be a plain function, as a `Payoff`."""
    if isinstance(payoff, Payoff):
        return payoff
    if isinstance(payoff, type) or not callable(payoff):
        raise InputError(
            f"payoff must be a function, or a Payoff such as Call(100), got {reprlib.repr(payoff)}."
        )
    return Function(payoff)


def each_apart(*trades: object) -> Labels:
    """Labels that differ for every trade of a batch."""
    return [np.arange(math.prod(batch_shape(*trades)))]


def trades_differ(labels: Labels) -> bool:
    """Whether some trades differ in these labels."""
    return any(np.ndim(flags) and np.min(flags) != np.max(flags) for flags in labels)


def conditioned_terms(payoff: Payoff, law: Distribution) -> "Sequence[Expectation] | None":
    """`payoff.conditioned(law)`, with its type checked."""
    terms: object = payoff.conditioned(law)
    if terms is None or (
        isinstance(terms, list | tuple) and all(isinstance(term, Expectation) for term in terms)
    ):
        return terms
    raise InputError(
        f"{label(payoff)}: conditioned must return None or a list of Expectation objects, "
        f"got {reprlib.repr(terms)}."
    )


def is_smooth(payoff: Payoff) -> bool:
    """Whether a payoff declares derivatives of every order, and no breaks."""
    return payoff.regularity.smoothness == np.inf and not len(payoff.breaks)


def label(payoff: Payoff) -> str:
    """How a message names a payoff: by its class, if the user would know that."""
    name = type(payoff).__name__
    return "payoff" if name == "Function" or name.startswith("_") else f"payoff {name}"


@final
@attrs.frozen(eq=False)
class Expectation(Component):
    """A price, written as `discount * E[payoff(X)]` with `X` drawn from `law`.

    Attributes:
        scale: A typical size of the payoff, for the default tolerance. At 0 it is measured.
    """

    batched = True
    payoff: Payoff = attrs.field(converter=as_payoff)
    law: Distribution = attrs.field(converter=as_distribution)
    discount: Positive = attrs.field(default=1.0, converter=array_like)
    scale: NonNegative = attrs.field(default=0.0, converter=array_like, kw_only=True)


@final
@attrs.frozen(eq=False)
class Function(Payoff):
    """A plain function as a payoff. It declares nothing of its shape.

    Attributes:
        function: Written for arrays of points, or for one point at a time.
        resolution: A feature of this probability or more is seen. Raise it for a function that is
            dear to call, up to 1 for no search, and lower it for one that may be spiky.
    """

    function: PlainFunction
    resolution: Annotated[float, _RESOLUTIONS] = attrs.field(default=RESOLUTION, kw_only=True)

    def __attrs_post_init__(self) -> None:
        if isinstance(self.resolution, bool | np.bool_):  # True would pass for 1: no search.
            raise refusal(self, f"resolution must be {_RESOLUTIONS.wanted}, got {self.resolution}.")
        super().__attrs_post_init__()
        if isinstance(self.function, type) or not callable(self.function):
            raise refusal(self, f"function must be callable, got {reprlib.repr(self.function)}.")

    def __call__(self, x: Array) -> Array:
        return vectorised(self.function, "payoff")(x)

    def values_and_errors(self, x: Array) -> tuple[Array, Array | None]:
        return self(x), None


@final
@attrs.frozen(eq=False)
class Sum(Payoff):
    """`constant` plus the sum of `terms`, each times its factor."""

    terms: tuple["Term", ...]
    constant: Real = attrs.field(default=0.0, converter=array_like)

    @property
    def batched(self) -> bool:  # type: ignore[override]
        return all(term.payoff.batched for term in self.terms)

    @property
    def verified(self) -> bool:  # type: ignore[override]
        return all(term.payoff.verified for term in self.terms)

    def __call__(self, x: Array) -> Array:
        return self.values_and_errors(np.asarray(x, float))[0]

    def values_and_errors(self, x: Array) -> tuple[Array, Array | None]:
        total, error = self.constant, None
        for term in self.terms:
            values, errors = term.payoff.values_and_errors(np.atleast_1d(x))
            total = total + term.factor * values
            if errors is not None:
                error = np.abs(term.factor) * errors + (0.0 if error is None else error)
        return np.asarray(total if x.ndim else np.squeeze(total)), error

    @property
    def breaks(self) -> Sequence[Real]:
        points = [point for term in self.terms for point in term.payoff.breaks]
        if any(np.ndim(point) for point in points):
            return tuple(points)
        return tuple(sorted(set(map(float, points))))

    @property
    def regularity(self) -> Regularity:
        return of_sum([of_multiple(term.factor, term.payoff.regularity) for term in self.terms])

    @property
    def resolution(self) -> float:
        unverified = [term.payoff for term in self.terms if not term.payoff.verified]
        return min((payoff.resolution for payoff in unverified), default=RESOLUTION)

    def conditioned(self, law: Distribution) -> Sequence[Expectation] | None:
        """Condition each term. Those that come out under one law stay together, on its points."""
        each = [conditioned_terms(term.payoff, law) for term in self.terms]
        if all(parts is None for parts in each):
            return None
        by_law: dict[Distribution, tuple[list[Term], Floats]] = {}
        for term, parts in zip(self.terms, each, strict=True):
            for part in parts or [Expectation(term.payoff, law)]:
                factor = term.factor * part.discount
                terms, scale = by_law.get(part.law, ([], 0.0))
                by_law[part.law] = (
                    [*terms, Term(factor, part.payoff)],
                    scale + np.abs(factor) * part.scale,
                )
        return [
            Expectation(Sum(tuple(terms), 0.0 if k else self.constant), its_law, scale=scale)
            for k, (its_law, (terms, scale)) in enumerate(by_law.items())
        ]

    def differentiated(self, law: Distribution) -> Differential | None:
        parts = [part for term in self.terms if (part := term.payoff.differentiated(law))]
        if not parts or len(parts) < len(self.terms):
            return None
        return Combination([float(term.factor) for term in self.terms], parts, float(self.constant))

    def batch_labels(self, law: Distribution) -> Labels:
        return [flags for term in self.terms for flags in term.payoff.batch_labels(law)]

    @property
    def evaluation_cost(self) -> float:
        return max(term.payoff.evaluation_cost for term in self.terms)

    def evaluations_behind(self, points: int | Index) -> int | Index:
        each = (term.payoff.evaluations_behind(points) for term in self.terms)
        return functools.reduce(np.maximum, each)

    def tail_lines(self, limit: int) -> Sequence[Payoff]:
        each = [term.payoff.tail_lines(max(limit // len(self.terms), 1)) for term in self.terms]
        pairs = zip(self.terms, each, strict=True)
        return [line * term.factor for term, lines in pairs for line in lines] if all(each) else ()

    @property
    def nearly_polynomial(self) -> bool | Mask:
        return functools.reduce(np.logical_and, (t.payoff.nearly_polynomial for t in self.terms))

    def aligned_with(self, other: Payoff) -> Payoff:
        if not (isinstance(other, type(self)) and len(other.terms) == len(self.terms)):
            return self
        pairs = zip(self.terms, other.terms, strict=True)
        terms = [Term(own.factor, own.payoff.aligned_with(its.payoff)) for own, its in pairs]
        if all(new.payoff is old.payoff for new, old in zip(terms, self.terms, strict=True)):
            return self
        return replaced(self, terms=tuple(terms))


@final
@attrs.frozen(eq=False)
class Term(Component):
    """`factor * payoff`, as a part of a `Sum`."""

    batched = True
    factor: Real = attrs.field(converter=array_like)
    payoff: Payoff


def _combined(*weighted: tuple[Numbers, PayoffLike | Numbers]) -> Payoff:
    """The sum of `(factor, payoff or function or number)` pairs, with sums inside it spread out."""
    terms: list[Term] = []
    constant: Floats = 0.0
    for weight, item in weighted:
        if not callable(item):
            item = Sum((), item)
        own = Term(weight, as_payoff(item))
        if isinstance(own.payoff, Sum):
            terms += [Term(own.factor * term.factor, term.payoff) for term in own.payoff.terms]
            constant = constant + own.factor * own.payoff.constant
        else:
            terms.append(own)
    return Sum(tuple(terms), constant)
