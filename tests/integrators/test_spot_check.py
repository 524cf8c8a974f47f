import math

import attrs
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import expit

import qframe as qf
from qframe.integrators.spot_check import spot_check
from tests.references import black_scholes

MODEL = qf.BlackScholes(100, 0.2, 0.03)
LAW = MODEL.law(1)
AFFINE = {"piecewise_affine": True, "continuous": True}


@attrs.frozen
class CopiedCall(qf.PiecewiseAffinePayoff):
    batched = True
    verified = True
    strike: qf.Real
    regularity = qf.Regularity(**AFFINE, convex=True, slopes=(0.0, 1.0))

    def __call__(self, x):
        return np.maximum(x - self.strike, 0.0)

    @property
    def breaks(self):
        return (self.strike,)


def declaring(function, *points, **declared):
    """An unverified payoff with these breaks and this regularity."""

    class Declared(qf.Payoff):
        batched = True
        breaks = points
        regularity = qf.Regularity(**declared)

        def __call__(self, x):
            return function(x)

    return Declared()


@pytest.mark.parametrize("strike", [90.0, np.array([50.0, 100.0, 400.0])])
def test_a_verified_copy_of_call_takes_its_route(strike):
    ours, copy = (qf.price(qf.European(call(strike), 1), MODEL) for call in (qf.Call, CopiedCall))
    assert copy == ours
    assert np.all(copy.evaluations == 1)


def test_a_verified_payoff_is_called_only_at_the_forward_and_another_is_checked_and_scanned():
    calls = []
    payoff = declaring(
        lambda x: calls.append(x) or np.maximum(x - 90, 0), 90, **AFFINE, slopes=(0, 1)
    )
    for verified, count in (False, 3), (True, 1):
        type(payoff).verified = verified
        calls.clear()
        value = qf.price(qf.European(payoff, 1), MODEL).value
        assert value == pytest.approx(black_scholes(100, 90, 0.2, 0.03, 1), rel=1e-13)
        assert len(calls) == count


@pytest.mark.parametrize("strike", [5, 100, 2000])
@pytest.mark.parametrize("slopes", [(0, 2), (0, 0.999), (-1, 1), (1, 0)])
def test_false_slopes_are_refused_wherever_the_kink_is(strike, slopes):
    call = declaring(lambda x: np.maximum(x - strike, 0), strike, **AFFINE, slopes=slopes)
    with pytest.raises(qf.InputError, match="limiting slope"):
        qf.expect(call, LAW)


@pytest.mark.parametrize("strike", [5, 100, 2000])
@pytest.mark.parametrize(("cash", "slope"), [(1, 0), (1e-5, 1)])
@pytest.mark.parametrize("pays", [np.greater, np.greater_equal])
def test_a_jump_at_a_break_that_is_declared_continuous_is_refused(strike, cash, slope, pays):
    def digital(x):
        return pays(x, strike) * (cash + slope * (x - strike))

    with pytest.raises(qf.InputError, match="continuous"):
        qf.expect(declaring(digital, strike, **AFFINE, slopes=(0, slope)), LAW)


@given(st.floats(50, 200), st.booleans(), st.sampled_from([0.0, 1.0]))
def test_a_digital_that_is_declared_smooth_is_refused(strike, with_break, slope):
    breaks = [strike] * with_break
    digital = declaring(
        lambda x: (x > strike) + slope * x, *breaks, continuous=True, smoothness=math.inf
    )
    with pytest.raises(qf.InputError, match="is continuous, but it jumps at x"):
        qf.expect(digital, LAW)


def test_a_payoff_that_is_smooth_between_its_breaks_may_jump_only_there():
    def digital(x):
        return (x > 110) * np.sqrt(x)

    spot_check(declaring(digital, 110, smoothness=math.inf), LAW)
    with pytest.raises(qf.InputError, match="between its breaks, but it jumps at x = 110"):
        spot_check(declaring(digital, 90, smoothness=math.inf), LAW)


@given(st.floats(1, 1000), st.floats(1e-6, 3), st.floats(0.1, 7))
def test_true_declarations_pass(strike, vol, gearing):
    smooth = {"continuous": True, "smoothness": math.inf}

    def call(x, level=strike):
        return np.maximum(gearing * x - gearing * level, 0)

    for payoff in (
        declaring(call, strike, **AFFINE, convex=True, slopes=(0, gearing)),
        declaring(lambda x: call(x) - call(x, 1001), strike, 1001, **AFFINE, slopes=(0, 0)),
        declaring(lambda x: call(x) ** 0.1, strike, continuous=True, smoothness=0.1),
        declaring(lambda x: expit((x - strike) * 1e4), **smooth),
        declaring(lambda x: np.sin(gearing * np.log(x)), **smooth),
        declaring(lambda x: np.sin(x) ** 2 + np.cos(x) ** 2 - 1, **smooth),
    ):
        spot_check(payoff, qf.BlackScholes(100, vol).law(1))
