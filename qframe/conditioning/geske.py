"""A call or a put on a call or a put, on a log-normal price, in closed form.

See Geske, "The valuation of compound options" (*Journal of Financial Economics*, 1979). With `u`
and `w` the signs of the outer and the inner option, `k` and `K` their strikes, and `F` the forward
for the later date, the payoff at the earlier date has the mean

    u w (F M(u w (d + s₁), w (e + s₂); u ρ) - K M(u w d, w e; u ρ)) - u k Φ(u w d).

`M` is the bivariate normal cdf, `s₁` and `s₂` are the deviations of the log price at the two dates,
`ρ = s₁ / s₂`, and `e` is Black's `d₂` for `K`. At the draw `-d` the inner option is worth `k`.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from qframe.core.types import EPS, Array, Floats
from qframe.numerics.orthant import bivariate_cdf
from qframe.numerics.roots import find_root
from qframe.payoffs.base import Payoff
from qframe.payoffs.evaluation import evaluate_with_errors

# The critical forward is sought within this logarithm of the strike, until a step is this short.
_LOG_RANGE, _LAST_STEP = 50.0, 1e-8
# Heuristic: the rounding of each term, in units of the last place of its price.
_TERM_ROUNDING = 16


class Vanilla(NamedTuple):
    """`notional * max(sign * (x - strike), 0)`. The notional is NaN for a trade that is not one."""

    strike: Floats
    sign: Floats
    notional: Floats


def as_vanilla(payoff: Payoff) -> Vanilla | None:
    """Read a call or a put off what a payoff declares; `None` if no trade can be one."""
    declared = payoff.regularity
    has_one_kink = declared.piecewise_affine and declared.continuous and len(payoff.breaks) == 1
    if not (has_one_kink and declared.slopes) or declared.inferred:
        return None
    strike, (left, right) = payoff.breaks[0], declared.slopes
    at_strike = evaluate_with_errors(payoff, np.atleast_1d(strike)[None])[0][0]
    is_vanilla = (left * right == 0) & (right > left) & (at_strike == 0)
    return Vanilla(strike, np.sign(left + right), np.where(is_vanilla, right - left, np.nan))


@np.errstate(all="ignore")
def geske(
    outer: Vanilla, inner: Vanilla, forward: Floats, first: Floats, step: Floats
) -> tuple[Array, Array]:
    """The mean of `outer` of the value of `inner`, and its rounding error.

    The error is not finite where the formula does not apply, as without vol.

    Args:
        inner: Its notional includes the discount between the two dates.
        forward: For the later date.
        first: The deviation of the log price at the earlier date.
        step: The deviation of its move from there to the later date.
    """
    u, w, strike, outer_strike = outer.sign, inner.sign, inner.strike, outer.strike / inner.notional
    critical, gap = _critical_moneyness(w, outer_strike / strike, step)

    moneyness, second = np.log(forward / strike), np.hypot(first, step)
    d = (moneyness - critical) / first - first / 2
    e = moneyness / second - second / 2
    correlation = u * first / second
    asset = bivariate_cdf(u * w * (d + first), w * (e + second), correlation)
    cash = bivariate_cdf(u * w * d, w * e, correlation)
    value = u * (w * (forward * asset - strike * cash) - outer_strike * ndtr(u * w * d))

    # Where the root is off, so is the decision to exercise, which costs at most the gap there.
    # Near 1, the rounding of the correlation counts for `second / step` times as much.
    ulps = _TERM_ROUNDING + 2 * np.abs(np.log(forward)) + second**2 + second / step
    error = strike * gap + EPS * ulps * (forward + strike + outer_strike)
    applies = np.isfinite(value) & (first > 0) & (strike > 0) & (outer_strike > 0)
    notional = outer.notional * inner.notional
    return notional * np.maximum(value, 0.0), np.where(applies, notional * error, np.inf)


def _critical_moneyness(sign: Floats, worth: Floats, deviation: Floats) -> tuple[Array, Array]:
    """The log forward at which an option struck at 1 has this `worth`, and by how much it misses.

    The logarithm of Black's formula is concave in the log forward, which suits Newton's method.
    """

    def value_and_slope(depth: Array) -> tuple[Array, Array]:
        """`depth` is `sign` times the log forward, so that the value increases with it."""
        middle, half = depth / deviation, sign * deviation / 2
        asset = np.exp(sign * depth) * ndtr(middle + half)
        return sign * (asset - ndtr(middle - half)), asset

    def log_gap(depth: Array) -> tuple[Array, Array]:
        value, slope = value_and_slope(depth)
        return np.log(np.fmax(value / worth, 0.0)), slope / value

    # The search starts where the intrinsic value alone is `worth`.
    start = np.fmax(np.fmin(sign * np.log1p(sign * worth), _LOG_RANGE), 0.0)
    depth = find_root(log_gap, -_LOG_RANGE, _LOG_RANGE, start, _LAST_STEP)
    return sign * depth, np.abs(value_and_slope(depth)[0] - worth)
