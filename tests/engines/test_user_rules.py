"""Products with rules of their own, the manual's autocallable note among them."""

import math

import attrs
import numpy as np
import pytest

import qframe as qf
from tests.battery.oracles import every_instant, on_dates
from tests.battery.oracles.underlying import Legs
from tests.pages import ROOT, blocks

FIELDS, DATES = (100, 0.25, 0.05, 0.02), [0.25, 0.5, 0.75, 1]
MODEL, PROCESS = qf.BlackScholes(*FIELDS), on_dates.black_scholes(*FIELDS)
PUT = Legs(puts=[(1, 100)])


@attrs.frozen(eq=False)
class Stated(qf.Product):
    batched = True
    dates: qf.Times = attrs.field(converter=qf.array_like)
    rule: object
    keywords: dict

    def induction(self, model):
        return qf.Induction(model, self.dates, self.rule, **self.keywords)


def value(rule, dates=DATES, tol=1e-6, **keywords):
    return qf.price(Stated(qf.Put(100), dates[-1], dates, rule, keywords), MODEL, tol=tol).value


def near(truth, tol=1e-6):
    return pytest.approx(float(truth.value), abs=tol)


def european(legs, maturity):
    return on_dates.bermudan(PROCESS, legs, [maturity])


def test_the_autocallable_of_the_manual_agrees_with_a_simulation():
    page = {"np": np, "qf": qf, "attrs": attrs, "__name__": __name__}
    exec(next(b for b in blocks(ROOT / "docs" / "exercise.md", "python") if "Autocall" in b), page)

    rng, paths, std = np.random.default_rng(1), 1_000_000, 0.25 * math.sqrt(0.25)
    price, alive, safe, paid = np.full(paths, 100.0), np.ones(paths, bool), 1.0, 0.0
    for time in np.arange(1, 9) / 4:
        before, price = price, price * np.exp(0.02 / 4 + std * rng.normal(-std / 2, 1, paths))
        # The chance that the Brownian bridge between the two prices stays above 65.
        heights = np.log(np.maximum(before / 65, 1)) * np.log(np.maximum(price / 65, 1))
        safe *= -np.expm1(-2 * heights / std**2)
        paid += math.exp(-0.03 * time) * alive * (2 * (price >= 80) + 100 * (price >= 105))
        alive &= price < 105
    paid += math.exp(-0.06) * alive * (100 - (1 - safe) * np.maximum(100 - price, 0))

    found = qf.price(page["note"], page["stock"], tol=1e-4).value
    assert found == pytest.approx(paid.mean(), abs=3.5 * paid.std() / math.sqrt(paths))


def test_a_plain_rule_finds_its_exercise_boundary():
    found = value(lambda date, x, going_on: np.maximum(np.maximum(100 - x, 0), going_on))
    assert found == near(on_dates.bermudan(PROCESS, PUT, DATES))


def test_narrow_coupons_are_a_strip_of_digitals():
    coupon = Legs(digitals=[(30, 103), (-30, 103.3)])
    found = value(lambda date, x, going_on: going_on + 30 * ((x > 103) & (x < 103.3)))
    assert found == pytest.approx(sum(float(european(coupon, t).value) for t in DATES), abs=1e-6)


def test_a_chooser_is_a_call_and_a_put():
    """Rubinstein's (1991) parity. Regime 1 holds the call, and regime 2 the put."""

    def rule(date, x, going_on):
        if date:
            return [0, np.maximum(x - 100, 0), np.maximum(100 - x, 0)]
        return [np.maximum(going_on[1], going_on[2]), going_on[1], going_on[2]]

    put = european(Legs(puts=[(math.exp(-0.02 * 0.6), 100 * math.exp(-0.03 * 0.6))]), 0.4)
    assert value(rule, [0.4, 1], regimes=3) == near(european(Legs(calls=[(1, 100)]), 1) + put)


def test_a_swing_with_a_right_for_each_date_is_a_strip_of_puts():
    def rule(date, x, going_on):  # The regime counts the rights used.
        taken = np.maximum(100 - x, 0) + going_on[1:]
        return np.vstack([np.maximum(going_on[:-1], taken), going_on[-1:]])

    strip = sum(float(european(PUT, time).value) for time in DATES)
    assert value(rule, regimes=5) == pytest.approx(strip, abs=1e-6)


def test_rules_on_one_date_take_effect_in_order():
    def rule(date, x, going_on):
        return [going_on + 1, 2 * going_on, going_on + 5][date]

    assert value(rule, [1, 1, 1]) == pytest.approx(11 * math.exp(-0.05), abs=1e-6)


def test_a_touch_ends_a_product_with_a_plain_rule():
    found = value(lambda date, x, going_on: PUT(x), [1], touch=qf.Touch(80, 120, rebate=2))
    assert found == near(every_instant.barrier(PROCESS, PUT, 1, (80, 120), rebate=2))


def test_a_declared_rule_takes_a_batch():
    @attrs.frozen(eq=False)
    class PutRight(qf.Rule):
        batched = verified = True
        strike: qf.Real = attrs.field(converter=qf.array_like)

        def __call__(self, date, x, going_on):
            return np.maximum(self.strike - x, going_on)

        def margins(self, date, x, going_on):
            return self.strike - x - going_on

    @attrs.frozen(eq=False)
    class OwnBermudan(qf.Product):
        batched = True

        def induction(self, model):
            return qf.Induction(model, DATES, PutRight(self.payoff.strike))

    found = qf.price(OwnBermudan(qf.Put([90, 110]), 1), MODEL, tol=1e-6).value
    truths = [on_dates.bermudan(PROCESS, Legs(puts=[(1, k)]), DATES) for k in (90, 110)]
    assert list(found) == [near(truth) for truth in truths]


@pytest.mark.parametrize(
    ("rule", "keywords", "words"),
    [
        (lambda date, x, going_on: np.where(x < 80, np.nan, x), {}, "returned nan"),
        (lambda date, x, going_on: [x, x], {}, "Check regimes"),
        (3, {}, "rule must be a Rule"),
        (None, {}, "needs a rule"),
        (lambda date, x, going_on: x, {"touch": qf.Touch(80, regime=1)}, "regimes is 1"),
        (lambda date, x, going_on: x, {"touch": 80}, "touch must be a Touch"),
    ],
)
def test_a_bad_rule_is_refused(rule, keywords, words):
    with pytest.raises(qf.InputError, match=words):
        value(rule, **keywords)
