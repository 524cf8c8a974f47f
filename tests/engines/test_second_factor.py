"""Inductions under Heston and a plugin's own factor. The battery has the many cases."""

import math

import attrs
import numpy as np
import pytest
from qframe_fourier import Heston

import qframe as qf
from qframe.testing import checks
from tests.battery.oracles import every_instant, jumps_and_heston, on_dates, time_change
from tests.battery.oracles.underlying import Legs

PARAMETERS = 0.05, 2.0, 0.04, 0.35
SKEWED = Heston(100, *PARAMETERS, -0.7, rate=0.05)
QUARTERS = [0.25, 0.5, 0.75, 1.0]


def holds(estimate, truth):
    return abs(estimate.value - float(truth.value)) <= estimate.error + truth.error


@attrs.frozen(eq=False)
class Floored(qf.Model):
    """40 plus a price that follows Heston, so that the vol depends on the price too."""

    rho: float = 0.0
    fault: str = ""

    def law(self, maturity):
        return qf.Affine(Heston(60, *PARAMETERS, self.rho).law(maturity), 40)

    def discount(self, maturity):
        return 1.0

    @property
    def second_factor(self):
        return Variance(self.rho, self.fault)


@attrs.frozen
class Variance(qf.Factor):
    rho: float
    fault: str
    today = PARAMETERS[0]

    def law(self, time):
        return qf.Gamma(1.5, 0.03)

    def coefficients(self, time, price, factor):
        _, kappa, theta, vol_of_vol = PARAMETERS
        theta *= 1 + time * (self.fault == "drifts")
        rho = -self.rho if self.fault == "sign" else self.rho
        vol = np.sqrt(factor) * np.maximum(1 - 40 / price, 0)
        return qf.Coefficients(
            0.0, vol, kappa * (theta - factor), vol_of_vol * np.sqrt(factor), rho
        )


def test_a_plugins_vol_may_depend_on_the_price():
    found = qf.price(qf.Barrier(qf.Call(100), 1, lower_barrier=90), Floored(), tol=1e-3)
    law = jumps_and_heston.Heston(60, 1, *PARAMETERS, 0.0)
    assert found.method == "finite_differences"
    assert holds(found, time_change.knock_out(law, Legs(calls=[(1, 60)]), (50, math.inf)))


def test_strikes_share_no_solution_if_the_vol_depends_on_the_price():
    found = qf.price(qf.American(qf.Put([90, 110]), 1), Floored(-0.5), tol=3e-2)
    law = jumps_and_heston.Heston(60, 1, *PARAMETERS, -0.5)
    assert (np.abs(found.value - [float(law.put(k).value) for k in (50, 70)]) <= found.error).all()


@pytest.mark.parametrize(
    ("name", "fault"), [("is_constant_between_changes", "drifts"), ("agrees_with_the_law", "sign")]
)
def test_the_checks_find_a_false_factor(name, fault):
    def run(model):
        (check,) = (check for check in checks(model) if f"second_factor_{name}" in str(check))
        check()

    run(Floored(-0.5))
    with pytest.raises(AssertionError, match=r"factor_drift|a put"):
        run(Floored(-0.5, fault))


@attrs.frozen(eq=False)
class Autocall(qf.Product):
    """A note of 100 that is called above `level`. After a touch of 75 it loses `payoff`."""

    level: float

    def induction(self, model):
        def rule(date, x, going_on):
            if date == len(QUARTERS) - 1:
                going_on[0], going_on[1] = 100, 100 - self.payoff(x)
            return np.where(x >= self.level, 100 + 3 * (date + 1), going_on)

        return qf.Induction(model, QUARTERS, rule, regimes=2, touch=qf.Touch(lower=75, regime=1))


def test_an_autocall_with_a_flat_vol_is_that_of_black_scholes():
    note = Autocall(qf.Put(100), 1, 105)
    found = qf.price(note, Heston(100, 0.04, 1, 0.04, 0, 0, rate=0.03), tol=1e-3)
    assert holds(found, qf.price(note, qf.BlackScholes(100, 0.2, 0.03), tol=1e-5))


def test_an_autocall_that_is_never_called_is_short_a_knock_in():
    found = qf.price(Autocall(qf.Put(100), 1, 1e6), Heston(100, *PARAMETERS, 0), tol=1e-2)
    law, put = jumps_and_heston.Heston(100, 1, *PARAMETERS, 0.0), Legs(puts=[(1, 100)])
    assert holds(found, time_change.knock_out(law, put, (75, math.inf)) - put.value(law) + 100)


def test_no_price_depends_on_the_other_strikes():
    def priced(strike):
        return qf.price(qf.American(qf.Put(strike), 0.5), SKEWED, tol=1e-2)

    ladder, alone = priced([85, 100, 105]), priced(100)
    assert (ladder.value[1], ladder.error[1]) == (alone.value, alone.error)


def test_a_certain_variance_is_priced_next_to_the_boundary():
    put = every_instant.AmericanPut(0.15, 0.025, 0.0, 0.4)
    model = Heston(87, 0.15**2, 0, 0.04, 0, 0, rate=0.025)
    assert holds(qf.price(qf.American(qf.Put(100), 0.4), model, tol=3e-4), put.value(87, 100))


@pytest.mark.parametrize(
    "product",
    [
        qf.Bermudan(1e6 * qf.Call(300), 1, QUARTERS),
        qf.American(1e7 * qf.Put(33), 1),
        qf.Barrier(qf.Put(1), 1, lower_barrier=33, rebate=1e7),
    ],
)
def test_a_large_amount_counts_though_it_is_paid_over_five_deviations_away(product):
    truth = qf.price(product, qf.BlackScholes(100, 0.2, 0.05, 0.02), tol=1e-3)
    found = qf.price(product, Heston(100, 0.04, 1, 0.04, 0, 0, rate=0.05, dividend=0.02), tol=1e-2)
    assert truth.value > 0.1
    assert holds(found, truth)


def test_far_from_the_feller_condition_an_american_put_is_the_symmetric_call():
    """With the asset as the unit, the variance reverts at `kappa - rho vol_of_vol`."""
    model = Heston(100, 0.04, 0.5, 0.04, 1, -0.9, rate=0.05, dividend=0.02)
    mirror = Heston(105, 0.04, 1.4, 0.02 / 1.4, 1, 0.9, rate=0.02, dividend=0.05)
    put = qf.price(qf.American(qf.Put(105), 1), model, tol=1e-2)
    assert holds(put, qf.price(qf.American(qf.Call(100), 1), mirror, tol=1e-2))


def test_a_batch_of_models_is_priced_model_by_model():
    vols = np.array([0.1, 0.3])
    model = Heston(100, vols**2, 0, 0.04, 0, 0, rate=0.05)
    found = qf.price(qf.Bermudan(qf.Put(100), 1, QUARTERS), model, tol=1e-3)
    for vol, value, error in zip(vols, found.value, found.error, strict=True):
        process = on_dates.black_scholes(100, vol, 0.05)
        assert (
            abs(value - on_dates.bermudan(process, Legs(puts=[(1, 100)]), QUARTERS).value) < error
        )


def test_without_any_variance_a_put_is_exercised_on_its_first_date():
    model = Heston(100, 0, 0, 0, 0.3, 0, rate=0.05)
    found = qf.price(qf.Bermudan(qf.Put(110), 1, QUARTERS), model)
    assert found.value == pytest.approx(110 * math.exp(-0.05 / 4) - 100)


def test_a_tree_under_heston_says_what_to_try():
    with pytest.raises(qf.InputError, match="Leave method out"):
        qf.price(qf.American(qf.Put(100), 1), SKEWED, method=qf.QuantizationTree(50))
