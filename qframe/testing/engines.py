"""Checks of engines, on inductions whose values come from formulas."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.integrate import quad
from scipy.optimize import brentq
from scipy.special import ndtr

from qframe.core.estimate import ConvergenceError, Estimate
from qframe.core.types import Array
from qframe.engines.induction import Engine, Induction
from qframe.models.bachelier import Bachelier
from qframe.models.black_scholes import BlackScholes
from qframe.payoffs.vanilla import Call, Put
from qframe.products.barrier import Barrier
from qframe.products.exercise import American, Bermudan
from qframe.testing.problems import served
from qframe.testing.setting import Rule, Setting, agree, require

_SPOT, _STRIKE, _VOL, _RATE = 36.0, 40.0, 0.2, 0.06
_MODEL = BlackScholes(_SPOT, _VOL, _RATE)
# By QuantLib's QdFpAmericanEngine in its high-precision scheme, for one year.
_AMERICAN_PUT = 4.48667442
_BARRIER = 33.0
# How far the known values may be off; and the share by which an engine of a fixed size may be.
_SLACK, _NEAR = 2e-8, 0.03


class Case(NamedTuple):
    """`induction` is worth `truth`."""

    name: str
    induction: Induction
    truth: float


def _call(spot: float, years: float) -> float:
    """Black and Scholes's formula."""
    deviation, strike = _VOL * math.sqrt(years), _STRIKE * math.exp(-_RATE * years)
    d = math.log(spot / strike) / deviation + deviation / 2
    return float(spot * ndtr(d) - strike * ndtr(d - deviation))


def _put_of_two_dates(first: float) -> float:
    """On the first date the holder has the better of the payoff and a European put."""

    def choices(z: float) -> tuple[float, float]:
        price = _SPOT * math.exp((_RATE - _VOL**2 / 2) * first + _VOL * math.sqrt(first) * z)
        held = _call(price, 1 - first) - price + _STRIKE * math.exp(-_RATE * (1 - first))
        return _STRIKE - price, held

    def integrand(z: float) -> float:
        return max(choices(z)) * math.exp(-z * z / 2) / math.sqrt(2 * math.pi)

    boundary = brentq(lambda z: choices(z)[0] - choices(z)[1], -9, 9)
    return math.exp(-_RATE * first) * float(quad(integrand, -9, 9, points=[boundary])[0])


def _switch(date: int, x: Array, going_on: Array) -> list[Array]:
    """Pays 10 on the first date and switches regime. That regime alone pays calls on the last."""
    if date == 0:
        return [10 + going_on[1], going_on[1]]
    return [0 * x, 5 * np.maximum(x - _STRIKE, 0)]


def cases() -> list[Case]:
    """Inductions of one asset that between them use every field."""
    put, call, european = Put(_STRIKE), Call(_STRIKE), _call(_SPOT, 1)
    # By reflection, for a barrier below the strike.
    knocked_in = (_BARRIER / _SPOT) ** (2 * _RATE / _VOL**2 - 1) * _call(_BARRIER**2 / _SPOT, 1)
    return [
        Case(
            "a Bermudan put", Bermudan(put, 1, [0.3, 1]).induction(_MODEL), _put_of_two_dates(0.3)
        ),
        Case("an American put", American(put, 1).induction(_MODEL), _AMERICAN_PUT),
        Case(
            "a plain rule with two regimes",
            Induction(_MODEL, [0.7, 1], _switch, regimes=2),
            10 * math.exp(-0.7 * _RATE) + 5 * european,
        ),
        Case(
            "a call that knocks out",
            Barrier(call, 1, _BARRIER).induction(_MODEL),
            european - knocked_in,
        ),
        Case(
            "a call that knocks in",
            Barrier(call, 1, _BARRIER, knock="in").induction(_MODEL),
            knocked_in,
        ),
        Case(
            "a put on a normal price",
            Bermudan(Put(-2), 1, [0.5, 1]).induction(Bachelier(-2, 5)),
            5 / math.sqrt(2 * math.pi),
        ),
        Case("a put that expires today", American(put, 0).induction(_MODEL), _STRIKE - _SPOT),
        Case(
            "a barrier that is touched today",
            Barrier(call, 1, _SPOT, rebate=3).induction(_MODEL),
            3.0,
        ),
    ]


def run(engine: Engine, case: Case) -> Estimate:
    """The engine's estimate, or the best that it reached if it missed its tolerance."""
    try:
        result: Any = engine.solve(case.induction)
    except ConvergenceError as error:
        result = error.estimate
    require(isinstance(result, Estimate), f"For {case.name} it gave {result!r}, not an Estimate.")
    estimate: Estimate = result
    return estimate


def comes_near_known_values(engine: Engine, setting: Setting) -> None:
    for case, estimate in served(cases(), lambda case: run(engine, case)):
        tol = _NEAR * case.truth + 3 * (estimate.error or 0.0)
        agree(f"The value for {case.name}", estimate.value, "the truth is", case.truth, tol)
        require(estimate.evaluations > 0, f"It counts {estimate.evaluations} evaluations.")


def error_figure_covers_the_true_error(engine: Engine, setting: Setting) -> None:
    for case, estimate in served(cases(), lambda case: run(engine, case)):
        gap = np.abs(estimate.value - case.truth)
        require(
            estimate.error is None or gap <= estimate.error + _SLACK,
            f"For {case.name} it states the error {estimate.error or 0:.3g} "
            f"({estimate.error_kind}), but is off by {gap:.3g}.",
        )


RULES: Sequence[Rule] = (comes_near_known_values, error_figure_covers_the_true_error)
