"""Expectations with closed forms, on which methods are tried."""

import math
import warnings
from collections.abc import Callable, Iterable
from typing import NamedTuple, TypeVar

import numpy as np
from scipy.special import ndtr

from qframe.api import expect
from qframe.core.errors import InputError, QFrameWarning
from qframe.core.types import Array
from qframe.distributions.base import Distribution
from qframe.distributions.gamma import Exponential
from qframe.distributions.gaussian import MultivariateLogNormal, MultivariateNormal
from qframe.distributions.lognormal import LogNormal
from qframe.distributions.normal import Normal
from qframe.distributions.uniform import Uniform
from qframe.estimators.quasi_monte_carlo import QuasiMonteCarlo
from qframe.payoffs.base import Expectation, Function, Payoff
from qframe.payoffs.curved import Log, PowerCall
from qframe.payoffs.vanilla import Call, DigitalCall
from qframe.testing.setting import Setting, require

C = TypeVar("C")
T = TypeVar("T")


class Problem(NamedTuple):
    """`E[payoff(X)]` under `law` is `truth`, give or take `slack`."""

    name: str
    payoff: Payoff
    law: Distribution
    truth: float
    slack: float = 1e-12


def _exchange(x: Array) -> Array:
    return np.maximum(x[:, 0] - x[:, 1], 0.0)


def _exp_of_sum(x: Array) -> Array:
    return np.asarray(np.exp(x.sum(axis=1)))


def _kink(x: Array) -> Array:
    return np.abs(x - 0.3)


_PRICE = LogNormal(math.log(100) - 0.045, 0.3)
_PAIR = MultivariateLogNormal(np.log([100, 100]) - 0.045, [[0.09, 0.045], [0.045, 0.09]])
_TRIPLE = MultivariateNormal(np.zeros(3), 0.02 * (np.eye(3) + 1))
# Black's formula at the money, which is also Margrabe's for that pair.
_AT_THE_MONEY = 100 * float(2 * ndtr(0.15) - 1)
_KNOWN = (
    Problem("a call on a log-normal law", Call(100.0), _PRICE, _AT_THE_MONEY),
    Problem("a digital on a normal law", DigitalCall(0.4), Normal(), float(ndtr(-0.4))),
    Problem("an exchange of two log-normal assets", Function(_exchange), _PAIR, _AT_THE_MONEY),
    Problem("the logarithm of a log-normal law", Log(), _PRICE, float(_PRICE.mu)),
    Problem(
        "a power call on an exponential law",
        PowerCall(0.5, 1.5),
        Exponential(),
        math.exp(-0.5) * math.gamma(2.5),
    ),
    Problem("an undeclared kink on a uniform law", Function(_kink), Uniform(0.0, 1.0), 0.29),
    Problem("an exponential of three normals", Function(_exp_of_sum), _TRIPLE, math.exp(0.12)),
)


def problems(setting: Setting) -> list[Problem]:
    """The known problems, after the author's own if one was given."""
    if setting.payoff is None or setting.law is None:
        return list(_KNOWN)
    mean = expect(setting.payoff, setting.law).scalar()
    error = 2 * (mean.error or 0.0)
    return [Problem("the given problem", setting.payoff, setting.law, mean.value, error), *_KNOWN]


def sampled(problem: Expectation) -> tuple[float, float]:
    """The value and its error from the payoff's values alone, with none of its declarations."""
    mean = expect(problem.payoff.__call__, problem.law, method=QuasiMonteCarlo(2**15)).scalar()
    return float(problem.discount * mean.value), float(problem.discount * (mean.error or 0.0))


def served(cases: Iterable[C], run: Callable[[C], T], most: int | None = None) -> list[tuple[C, T]]:
    """Each case with its result. A class may refuse some with `InputError`, but not all."""
    results, refusals = [], []
    for case in cases:
        try:
            with warnings.catch_warnings(action="ignore", category=QFrameWarning):
                results.append((case, run(case)))
        except InputError as error:
            refusals.append(str(error))
        if len(results) == most:
            break
    require(
        bool(results),
        "Every trial was refused: give checks() a law=, payoff= or model= that suits. "
        + "".join(refusals[:1]),
    )
    return results
