import attrs
import numpy as np
import pytest

import qframe as qf
from qframe.testing import checks

PUT, DATES = qf.Put(100), [0.25, 0.5, 0.75, 1]
VOLS, RATES = qf.Curve([0.5, 1], [0.2, 0.25]), qf.Curve([0.5, 2], [0.02, 0.05])
PRODUCTS = [
    qf.European(PUT, 1),
    qf.Asian(PUT, 1, DATES),
    qf.Compound(qf.Call(5), 0.5, PUT, 1),
    qf.Bermudan(PUT, 1, DATES),
    qf.American(PUT, 1),
    qf.Barrier(PUT, 1, lower_barrier=70),
    qf.Barrier(PUT, 1, lower_barrier=70, observations=DATES),
]


def flat(value):
    return qf.Curve([0.3, 0.7], [value, value])


@pytest.mark.parametrize("product", PRODUCTS, ids=lambda product: type(product).__name__)
@pytest.mark.parametrize(
    ("model", "fields"),
    [(qf.BlackScholes, (0.25, 0.03, 0.01)), (qf.Black, (0.25, 0.03)), (qf.Bachelier, (20, 0.03))],
)
def test_a_flat_curve_gives_the_flat_price(product, model, fields):
    on_curves = qf.price(product, model(100, *map(flat, fields)), tol=1e-2)
    expected = qf.price(product, model(100, *fields), tol=1e-2)
    assert on_curves.value == pytest.approx(expected.value, abs=1e-9)


def test_values_with_a_row_a_trade_are_a_batch():
    rows = [[0.2, 0.25], [0.3, 0.28]]
    together = qf.price(PRODUCTS[3], qf.BlackScholes(100, qf.Curve([0.4, 1], rows)), tol=1e-5)
    alone = [
        qf.price(PRODUCTS[3], qf.BlackScholes(100, qf.Curve([0.4, 1], row)), tol=1e-5).value
        for row in rows
    ]
    np.testing.assert_allclose(together.value, alone, atol=2e-5)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: qf.Curve([1, 0.5], [0.1, 0.1]), "pillar 2 at 0.5 follows 1"),
        (lambda: qf.Curve([1, 2], [0.1]), "2 pillars but values has 1"),
        (lambda: qf.Black(100, qf.Curve([1, 2], [0.3, 0.2])), r"falls .* pillar 2 \(0.2 at 2\)"),
        (lambda: qf.Black(100, qf.Curve([1, 2], [0.3, -0.3])), r"pillar 2 \(-0.3 at 2\)"),
        (lambda: qf.BlackScholes(100, [VOLS, VOLS]), "Several assets need a correlation"),
        (
            lambda: qf.BlackScholes(100, 0.2, dividend_times=[1, 2], dividend_amounts=[1, -1]),
            "dividend 2 is -1",
        ),
    ],
)
def test_a_faulty_pillar_is_named(make, message):
    with pytest.raises(qf.InputError, match=message):
        make()


def test_a_strangers_model_takes_curves_by_annotation():
    @attrs.frozen(eq=False)
    class Driftless(qf.Model):
        vol: qf.Vol = attrs.field(converter=qf.curve_like)
        rate: qf.Rate = attrs.field(converter=qf.curve_like)

        def law(self, maturity):
            variance = qf.integrated_variance(self.vol, 0, maturity)
            return qf.LogNormal(np.log(100) - variance / 2, np.sqrt(variance))

        def discount(self, maturity):
            return np.exp(-qf.integrated_rate(self.rate, 0, maturity))

    found, expected = (
        qf.greeks(PRODUCTS[0], model)
        for model in (Driftless(VOLS, RATES), qf.Black(100, VOLS, RATES))
    )
    for name in ("vega", "rho", "theta"):
        assert getattr(found, name) == pytest.approx(getattr(expected, name), rel=1e-6)


@pytest.mark.parametrize(
    "check", checks(qf.BlackScholes(100, VOLS, RATES, RATES), qf.Black(100, VOLS, RATES)), ids=str
)
def test_a_model_on_curves_conforms(check):
    check()


@pytest.mark.parametrize("time", [0, 0.25, 0.4, 0.999])
@pytest.mark.parametrize("product", [*PRODUCTS[3:5], qf.American(qf.Call(100), 1)])
def test_an_exercise_boundary_never_ignores_a_cash_dividend(product, time):
    model = qf.BlackScholes(100, 0.25, 0.05, dividend_times=[time], dividend_amounts=[4])
    with pytest.raises(qf.InputError, match="cannot take dividend_amounts"):
        qf.exercise_boundary(product, model)
