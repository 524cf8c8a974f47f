import attrs
import numpy as np
import pytest

import qframe as qf
from tests.references import black_scholes

X = np.array([80.0, 100.0, 105.0, 130.0])


@pytest.mark.parametrize(
    ("payoff", "values", "order"),
    [
        (qf.Call(100), [0, 0, 5, 30], 2),
        (qf.Put(100), [20, 0, 0, 0], 2),
        (qf.Straddle(100), [20, 0, 5, 30], 2),
        (qf.AssetCall(100), [0, 0, 105, 130], 1),
        (qf.AssetPut(100), [80, 0, 0, 0], 1),
        (qf.DigitalCall(100, cash=2), [0, 0, 2, 2], 1),
        (qf.DigitalPut(100), [1, 0, 0, 0], 1),
        (qf.CallSpread(90, 110), [0, 10, 15, 20], 2),
        (qf.Butterfly(90, 110), [0, 10, 5, 0], 2),
        (qf.PowerCall(105, 2), [0, 0, 0, 625], 2),
        (qf.PowerCall(105, 0.5), [0, 0, 0, 5], None),
        (qf.Log(100), np.log(X / 100), 2),
        (qf.PiecewiseAffine([90, 110], [1, 5], -1, 2), [11, 3, 4, 45], 2),
        (qf.PiecewiseAffine([100, 100], [0, 7]), [0, 7, 7, 7], 1),
        (qf.Call(90) - 2 * qf.Call(100) + qf.Call(110), [0, 10, 5, 0], 2),
        (1 + qf.Call(100) / 5 - qf.DigitalPut(90), [0, 1, 2, 7], 1),
        (qf.Call(100) + np.sign, [1, 1, 6, 31], None),
    ],
    ids=lambda x: type(x).__name__,
)
def test_a_payoff_has_its_values_and_the_order_that_the_paper_proves(payoff, values, order):
    assert payoff(X) == pytest.approx(values)
    assert payoff.order == order


def test_sums_and_multiples_keep_the_breaks_and_only_the_shape_that_still_holds():
    strangle = qf.Put(90) + 2 * qf.Call(110)
    assert strangle.breaks == (90, 110)
    assert strangle.regularity.convex
    assert strangle.regularity.slopes == (-1, 2)
    assert (-strangle).regularity.concave
    assert not (-strangle).regularity.convex
    mixed = (qf.Call(90) - qf.Call(110)).regularity
    assert (mixed.piecewise_affine, mixed.convex, mixed.concave) == (True, False, False)
    assert not (strangle + qf.Log(1)).regularity.piecewise_affine


def test_a_holder_payoff_has_order_one_plus_its_exponent():
    @attrs.frozen
    class Wiggle(qf.HolderPayoff):
        holder_exponent = 0.25

        def __call__(self, x):
            return x * np.abs(x) ** 0.25

    assert Wiggle().order == (Wiggle() - qf.Call(0)).order == 1.25


def test_the_carr_madan_strip_of_the_log_contract_holds_options_in_one_over_strike_squared():
    strikes = np.linspace(10, 600, 1181)
    strip = qf.carr_madan(-qf.Log(100), strikes, pivot=100)
    assert strip.quantities == pytest.approx(0.5 / strikes[1:-1] ** 2, rel=2e-3)
    assert strip(strikes) == pytest.approx(-np.log(strikes / 100), abs=1e-10)
    options = black_scholes(
        100, strip.strikes, 0.3, 0, 1, sign=np.where(strip.strikes > 100, 1, -1)
    )
    assert strip.cash + strip.quantities @ options == pytest.approx(0.045, abs=1e-5)
