"""Tests what a payoff declares against its values, before a method relies on it."""

import numpy as np

from qframe.core.batch import batch_shape, flatten, take
from qframe.core.errors import InputError
from qframe.core.types import Array, Mask
from qframe.distributions.base import Univariate
from qframe.integrators.exact import sorted_breaks
from qframe.payoffs.base import Payoff, label
from qframe.payoffs.evaluation import evaluate

_Z = np.linspace(-6.0, 6.0, 31) + 0.013


def spot_check(payoff: Payoff, law: Univariate) -> None:
    """Raise `InputError` if values across the law contradict the payoff's `regularity`."""
    if payoff.verified:
        return
    shape = batch_shape(payoff, law)
    count = int(np.prod(shape))
    # Trades of one class share their code, so a few of them speak for the rest.
    for trade in sorted({0, count // 2, count - 1}):
        one, its_law = take(flatten((payoff, law), shape), trade)
        check_declaration(one, its_law.from_normal(_Z))


@np.errstate(all="ignore")
def check_declaration(payoff: Payoff, x: Array) -> None:
    """Check one trade's payoff on increasing points `x`, and on either side of its breaks."""
    try:
        cuts = sorted_breaks(payoff, 0)
    except (TypeError, ValueError):
        cuts = np.full(1, np.nan)
    if cuts.ndim != 1 or not np.isfinite(cuts).all():
        raise InputError(f"{label(payoff)}: breaks must be finite numbers, got {payoff.breaks}.")
    declared = payoff.regularity
    bound, bend = declared.lipschitz, declared.derivative_constant
    shaped = declared.piecewise_affine or declared.convex or declared.concave
    if not (shaped or bound is not None or bend is not None):
        return
    inside = cuts[(cuts > x[0]) & (cuts < x[-1])]
    gap = 1e-3 * (x[len(x) // 2 + 1] - x[len(x) // 2])
    x = np.setdiff1d(np.concatenate([x, inside - gap, inside + gap]), cuts)
    if len(x) < 4 or not np.isfinite(x).all():
        return
    values, step = evaluate(payoff, x), np.diff(x)
    slope = np.diff(values) / step
    size = np.abs(values[1:]) + np.abs(values[:-1]) + np.abs(slope * x[1:])
    slack = 1e-12 * (size + np.median(size)) / step
    turn, margin = np.diff(slope), slack[1:] + slack[:-1]

    def refuse(claim: str, wrong: Mask, span: int) -> None:
        if wrong.any():
            k = int(np.argmax(wrong))
            raise InputError(
                f"{label(payoff)} declares that it {claim}, but its values between "
                f"x = {x[k]:.6g} and {x[k + span]:.6g} contradict that. Correct the declaration, "
                "or subclass Payoff, which declares nothing."
            )

    if declared.piecewise_affine:
        piece = np.searchsorted(cuts, x)
        bent = (piece[2:] == piece[:-2]) & (np.abs(turn) > margin)
        refuse("is affine between its breaks", bent, 2)
    if declared.convex:
        refuse("is convex", turn < -margin, 2)
    if declared.concave:
        refuse("is concave", turn > margin, 2)
    if declared.slopes and (declared.convex or declared.concave):
        low, high = declared.slopes[:: 1 if declared.convex else -1]
        outside = (slope < low - slack) | (slope > high + slack)
        refuse(f"has the limiting slopes {declared.slopes}", outside, 1)
    if bound is not None:
        refuse(f"has the Lipschitz constant {bound:g}", np.abs(slope) > bound + slack, 1)
    if bend is not None:
        # Neighbouring slopes are means of f' at points that are on average this far apart.
        limit = bend * ((x[2:] - x[:-2]) / 2) ** (min(declared.smoothness, 2.0) - 1)
        refuse(f"has the derivative constant {bend:g}", np.abs(turn) > limit + margin, 2)
