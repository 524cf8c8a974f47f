"""Compounds of calls and puts, against a quadrature of Black's formula in 30 digits."""

import attrs
import mpmath as mp
import numpy as np
import pytest

import qframe as qf

PAYOFFS = {1: qf.Call, -1: qf.Put}


@mp.workdps(30)
def by_quadrature(outer, inner, fee, strike, start, end, spot, vol, rate):
    start, end, vol, rate = map(mp.mpf, (start, end, vol, rate))
    first, step = vol * mp.sqrt(start), vol * mp.sqrt(end - start)

    def gain(z):
        forward = spot * mp.exp(rate * end + first * z - first**2 / 2)
        d = mp.log(forward / strike) / step + step / 2
        black = inner * (forward * mp.ncdf(inner * d) - strike * mp.ncdf(inner * (d - step)))
        return outer * (mp.exp(-rate * (end - start)) * black - fee)

    root = mp.findroot(gain, (-12, 12), solver="bisect", verify=False, maxsteps=70)
    at_the_money = (mp.log(mp.mpf(strike) / spot) - rate * end) / first + first / 2
    cuts = sorted([-14, root, at_the_money, 14])
    return float(mp.exp(-rate * start) * mp.quad(lambda z: max(gain(z), 0) * mp.npdf(z), cuts))


@pytest.mark.parametrize("outer", PAYOFFS)
@pytest.mark.parametrize("inner", PAYOFFS)
@pytest.mark.parametrize(("fee", "end", "vol"), [(6.5, 1.5, 0.3), (0.01, 0.5001, 1.2)])
def test_geskes_formula_is_within_its_error(outer, inner, fee, end, vol):
    product = qf.Compound(PAYOFFS[outer](fee), 0.5, PAYOFFS[inner](105), end)
    price = qf.price(product, qf.BlackScholes(100, vol, 0.03), tol=1e-9)
    assert price.error_kind == "exact"
    truth = by_quadrature(outer, inner, fee, 105, 0.5, end, 100, vol, 0.03)
    assert abs(price.value - truth) <= price.error


def test_trades_that_the_formula_cannot_take_go_on_to_quadrature():
    fee, start = np.array([5, 0, -1, 200, 5, 5]), np.array([0.5, 0.5, 0.5, 0.5, 0, 1])
    model = qf.BlackScholes(100, 0.2, 0.03)
    call, put = (
        qf.price(qf.Compound(payoff(fee), start, qf.Put(100), 1), model, tol=1e-9)
        for payoff in PAYOFFS.values()
    )
    option = qf.price(qf.European(qf.Put(100), 1), model).value
    assert call.value - put.value == pytest.approx(option - fee * np.exp(-0.03 * start), abs=2e-9)
    assert list(call.error_kind[:2]) == ["exact", "estimate"]


def test_any_payoff_that_declares_a_call_gets_the_formula():
    @attrs.frozen(eq=False)
    class Warrant(qf.Payoff):
        verified = True
        breaks = (100.0,)
        regularity = qf.Regularity(piecewise_affine=True, continuous=True, slopes=(0.0, 2.0))

        def __call__(self, x):
            return 2 * np.maximum(x - 100, 0)

    product = qf.Compound(3 * qf.Put(13), 0.5, Warrant(), 1)
    price = qf.price(product, qf.BlackScholes(100, 0.2, 0.03))
    assert price.error_kind == "exact"
    truth = 6 * by_quadrature(-1, 1, 6.5, 100, 0.5, 1, 100, 0.2, 0.03)
    assert abs(price.value - truth) <= price.error
