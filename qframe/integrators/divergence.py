"""Whether an expectation is infinite: the one test, and its words, for sums and integrals alike.

The test is a heuristic. It reads the terms of a tail at four distances, out to the last that floats
can give, and assumes that their trend goes on. An integral of `f(z) φ(z)` is read as a series in
the distance `d = z² / 2`, whose terms are `f(z) φ(z) / z`.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from qframe.core.estimate import ConvergenceError
from qframe.core.types import Array, Mask
from qframe.payoffs.base import Payoff, label

# The four distances, as shares of the last.
PROBES = (7 / 8) ** np.arange(3.0, -1.0, -1.0)
# An exponent within this of -1 is that of the harmonic series, as far as rounding lets one tell.
HARMONIC_MARGIN = 1e-9
# An exponent, or a rate of growth, is steady if it changes by less than this between probes.
_STEADY = 1e-3
# The place where a function overflows is found in so many rounds of so many steps.
_ROUNDS, _STEPS = 2, 32


class Trend(NamedTuple):
    """What `|f(z)| φ(z)` does at the end of each tail.

    Attributes:
        end: The furthest `z` at which `f` is finite.
        integrand: Its value there.
        rising: It is still growing there.
        diverges: Its integral is infinite.
        evaluations: What each tail took.
    """

    end: Array
    integrand: Array
    rising: Mask
    diverges: Mask
    evaluations: int = _ROUNDS * _STEPS + len(PROBES)


@np.errstate(all="ignore")
def diverges(distances: Array, log_terms: Array) -> Mask:
    """Whether a series diverges, from its terms at `PROBES`, which run along the first axis.

    It does if the terms follow a steady power of -1 or more, or if `log(term) = a + c log(d) +
    rate * d` fits with a positive rate that is steady or rising. Terms that grow ever more slowly
    may yet turn back.
    """
    steps = np.diff(np.log(distances), axis=0)
    exponents = np.diff(log_terms, axis=0) / steps
    drift = np.diff(exponents, axis=0)
    inner, outer = drift / np.diff(np.diff(distances, axis=0) / steps, axis=0)
    geometric = (inner > 0) & (outer > inner * (1 - _STEADY))
    steady = np.abs(drift[-1]) < _STEADY
    return np.asarray((exponents[-1] >= -1 - HARMONIC_MARGIN) & (steady | geometric))


@np.errstate(all="ignore")
def tail_trend(function: Callable[[Array], Array], ends: Array) -> Trend:
    """Follow `function` from `z = 0` out to each of `ends`. It takes one column of `z` for each."""
    tails, shares = np.arange(len(ends)), np.linspace(0.0, 1.0, _STEPS + 1)[:, None]
    last, beyond = np.zeros(len(ends)), ends
    for _ in range(_ROUNDS):
        z = last + (beyond - last) * shares
        finite_steps = np.cumprod(np.isfinite(function(z[1:])), axis=0).sum(axis=0)
        last, beyond = z[finite_steps, tails], z[np.minimum(finite_steps + 1, _STEPS), tails]

    z = np.sqrt(PROBES)[:, None] * last
    distances = z * z / 2
    logs = np.log(np.abs(function(z))) - distances - math.log(2 * math.pi) / 2
    divergent = diverges(distances, logs - np.log(np.abs(z)))
    return Trend(last, np.exp(logs[-1]), logs[-1] > logs[-2], divergent)


def infinite(payoff: Payoff, tail: str) -> ConvergenceError:
    """The refusal where the terms of `tail`, such as "the upper tail", diverge."""
    return ConvergenceError(
        f"The expectation is infinite: {label(payoff)} grows too fast for {tail} of the law."
    )


def out_of_reach(payoff: Payoff, tail: str, place: str) -> ConvergenceError:
    """The refusal where they have not died away at `place`, but may do so further out."""
    return ConvergenceError(
        f"The expectation is out of reach: {label(payoff)} still outgrows {tail} of the law at "
        f"{place}, which is as far as it can be followed. Check the law's scale, and any exponent."
    )
