"""Sums and multiples of payoffs."""

import functools
import operator
from collections.abc import Iterable, Sequence
from typing import Any, final

import attrs
import numpy as np

from qframe.core.types import Array, Real
from qframe.payoffs.base import Payoff
from qframe.payoffs.function import as_payoff, evaluate_with_errors
from qframe.payoffs.regularity import Regularity


@final
@attrs.frozen(eq=False)
class Multiple(Payoff):
    """`factor * payoff`."""

    factor: Real
    payoff: Payoff

    @property
    def batched(self) -> bool:  # type: ignore[override]
        return self.payoff.batched

    def __call__(self, x: Array) -> Array:
        return np.asarray(self.factor * _values(self.payoff, x))

    @property
    def breaks(self) -> Sequence[Real]:
        return self.payoff.breaks

    @property
    def regularity(self) -> Regularity:
        own, factor = self.payoff.regularity, self.factor
        up, down = bool(np.all(factor >= 0)), bool(np.all(factor <= 0))
        bound, bend = own.lipschitz, own.derivative_constant
        return attrs.evolve(
            own,
            convex=(own.convex and up) or (own.concave and down),
            concave=(own.concave and up) or (own.convex and down),
            slopes=own.slopes and (factor * own.slopes[0], factor * own.slopes[1]),
            lipschitz=None if bound is None else abs(factor) * bound,
            derivative_constant=None if bend is None else abs(factor) * bend,
        )

    @property
    def _trusted(self) -> bool:
        return self.payoff._trusted


@final
@attrs.frozen(eq=False)
class Sum(Payoff):
    """`constant` plus the sum of `terms`."""

    terms: tuple[Payoff, ...]
    constant: Real = 0.0

    @property
    def batched(self) -> bool:  # type: ignore[override]
        return all(term.batched for term in self.terms)

    def __call__(self, x: Array) -> Array:
        return np.asarray(sum((_values(term, x) for term in self.terms), self.constant))

    @property
    def breaks(self) -> Sequence[Real]:
        found = [point for term in self.terms for point in term.breaks]
        return tuple(found if any(np.ndim(point) for point in found) else sorted(set(found)))

    @property
    def regularity(self) -> Regularity:
        parts = [term.regularity for term in self.terms]
        slopes = [part.slopes for part in parts if part.slopes]
        one_exponent = len({min(part.smoothness, 2.0) for part in parts}) == 1
        return Regularity(
            piecewise_affine=all(part.piecewise_affine for part in parts),
            continuous=all(part.continuous for part in parts),
            convex=all(part.convex for part in parts),
            concave=all(part.concave for part in parts),
            smoothness=min(part.smoothness for part in parts),
            slopes=(sum(s[0] for s in slopes), sum(s[1] for s in slopes))
            if len(slopes) == len(parts)
            else None,
            lipschitz=_total(part.lipschitz for part in parts),
            derivative_constant=_total(part.derivative_constant for part in parts)
            if one_exponent
            else None,
        )

    @property
    def _trusted(self) -> bool:
        return all(term._trusted for term in self.terms)


def _values(payoff: Payoff, x: Array) -> Array:
    x = np.asarray(x, float)
    if payoff.batched:
        return payoff(x)
    return evaluate_with_errors(payoff, x, vector=x.ndim == 2)[0]


def _total(constants: Iterable[Real | None]) -> Real | None:
    known = list(constants)
    return None if any(c is None for c in known) else functools.reduce(operator.add, known)


def combine(*weighted: tuple[Real, Any]) -> Payoff:
    """The sum of `(factor, payoff or function or number)` pairs."""
    terms: list[Payoff] = []
    constant: Real = 0.0
    for factor, item in weighted:
        if not callable(item):
            constant = constant + factor * Sum((), item).constant
            continue
        payoff = as_payoff(item)
        if not (isinstance(factor, float) and factor == 1):
            terms.append(Multiple(factor, payoff))
        elif isinstance(payoff, Sum):
            terms += payoff.terms
            constant = constant + payoff.constant
        else:
            terms.append(payoff)
    return terms[0] if len(weighted) == 1 and len(terms) == 1 else Sum(tuple(terms), constant)
