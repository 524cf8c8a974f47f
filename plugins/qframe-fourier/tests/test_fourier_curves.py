import numpy as np
import pytest
from qframe_fourier import Heston, Merton, VarianceGamma

import qframe as qf

VOLS = qf.Curve([0.3, 0.6, 2], [0.3, 0.25, 0.28])
CARRY = {"rate": qf.Curve([0.5, 2], [0.02, 0.05]), "dividend": qf.Curve([1, 2], [0.01, 0.03])}
# The zero rates at a year, and the forward vols up to then, by hand.
FLAT_CARRY = {"rate": 0.04, "dividend": 0.01}
PERIODS = (0.3, 0.3), (0.3, 0.035**0.5), (0.4, ((0.1568 - 0.0375) / 1.4) ** 0.5)
PUT = qf.European(qf.Put(100), 1)
MODELS = {
    "merton": lambda vol, **carry: Merton(100, vol, 0.5, -0.1, 0.15, **carry),
    "variance_gamma": lambda vol, **carry: VarianceGamma(100, vol, 0.2, -0.15, **carry),
    "heston": lambda _, **carry: Heston(100, 0.04, 1.5, 0.04, 0.5, -0.7, **carry),
}


@pytest.mark.parametrize("make", MODELS.values(), ids=MODELS)
def test_a_european_sees_only_the_zero_rates_and_a_flat_curve_is_a_number(make):
    on_curves = qf.price(PUT, make(qf.Curve([0.3, 0.7], [0.25, 0.25]), **CARRY), tol=1e-7)
    flat = qf.price(PUT, make(0.25, **FLAT_CARRY), tol=1e-7)
    assert on_curves.value == pytest.approx(flat.value, abs=2e-7)


def test_a_curve_with_a_row_a_trade_is_a_batch():
    vols = qf.Curve([0.3, 0.7], [[0.2, 0.2], [0.3, 0.3]])
    make = MODELS["variance_gamma"]
    np.testing.assert_allclose(
        qf.price(PUT, make(vols)).value, qf.price(PUT, make([0.2, 0.3])).value
    )


def test_variance_gamma_has_the_forward_vol_of_each_period():
    def log_moment(s, vol):
        return -np.log(1 - 0.2 * (-0.15 * s + (vol * s) ** 2 / 2)) / 0.2

    excess = sum(years * (log_moment(3, vol) - 3 * log_moment(1, vol)) for years, vol in PERIODS)
    cube = qf.expect(lambda s: (s / 100) ** 3, MODELS["variance_gamma"](VOLS).law(1), tol=1e-8)
    assert cube.value == pytest.approx(np.exp(excess), abs=1e-8)


def test_variance_gamma_refuses_a_forward_vol_under_which_the_price_has_no_mean():
    with pytest.raises(qf.InputError, match="must be below 1"):
        VarianceGamma(100, qf.Curve([1, 1.01], [0.2, 0.4]), 0.5, 0)


def test_a_path_is_spliced_at_pillars_on_and_off_its_dates():
    asian = qf.Asian(qf.Put(100), 1, [0.25, 0.6, 0.75, 1], average="geometric")
    spliced = qf.price(asian, Merton(100, VOLS, 0, 0, 0, **CARRY), tol=1e-3)
    exact = qf.price(asian, qf.BlackScholes(100, VOLS, **CARRY))
    assert spliced.value == pytest.approx(exact.value, abs=2e-3)
