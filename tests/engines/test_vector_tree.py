import numpy as np
import pytest

import qframe as qf
from tests.battery.oracles import on_dates
from tests.battery.oracles.underlying import Legs

DATES = [0.25, 0.5, 0.75, 1.0]
QUICK = qf.CompetitiveLearning(draws=500)


def test_the_tree_converges_to_an_exchange_option_priced_on_one_asset():
    """With the second asset as numeraire, it is a call on the ratio of the two."""
    model = qf.BlackScholes([100, 100], [0.2, 0.3], 0.05, [0.08, 0.02], correlation=0.3)
    ratio = on_dates.black_scholes(100, np.sqrt(0.04 + 0.09 - 0.036), 0.02, 0.08)
    truth = float(on_dates.bermudan(ratio, Legs(calls=[(1.0, 100.0)]), DATES).value)
    product = qf.Bermudan(qf.Call(0), 1, DATES, on="spread")
    with pytest.warns(qf.QFrameWarning, match="12 points in 2 dimensions distort"):
        coarse = qf.price(product, model, method=qf.QuantizationTree(12, quantizer=QUICK)).value
    fine = qf.price(product, model, method=qf.QuantizationTree(200, quantizer=QUICK)).value
    assert abs(fine - truth) < min(abs(coarse - truth) / 4, 0.01 * truth)


def test_assets_that_move_as_one_share_a_scalar_grid():
    twins = qf.BlackScholes([36, 36], 0.2, 0.06, correlation=1)
    put = Legs(puts=[(1.0, 40.0)])
    truth = float(on_dates.bermudan(on_dates.black_scholes(36, 0.2, 0.06), put, DATES).value)
    product = qf.Bermudan(qf.Put(40), 1, DATES, on="worst_of")
    found = qf.price(product, twins, method=qf.QuantizationTree(100))
    assert found.value == pytest.approx(truth, abs=5e-3)


@pytest.mark.parametrize(
    ("product", "assets", "words"),
    [
        (qf.Bermudan(qf.Put(100), 1, DATES, on="worst_of"), 11, "up to 10 assets"),
        (qf.American(qf.OfWorst(qf.Put(100)), 1), 2, "only listed dates"),
    ],
)
def test_what_the_tree_refuses(product, assets, words):
    model = qf.BlackScholes([100] * assets, 0.2, correlation=0.3)
    with pytest.raises(qf.InputError, match=words):
        qf.price(product, model, method=qf.QuantizationTree(50))
