import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import qframe as qf
from qframe import studies
from qframe.studies.convergence_study import geometric_sizes
from qframe.studies.orders import fitted_line
from tests.references import PAPER_CALL, paper_basket

TRADE = qf.European(qf.Call(80), 1), qf.BlackScholes(100, 0.5, 0.1)
CUBATURE = {"cubature": qf.Cubature}
SIZES = np.array(geometric_sizes(10, 1000))


@given(st.floats(0.5, 4), st.floats(0.3, 2.8))
def test_the_fit_finds_the_envelope_of_an_error_that_swings_through_zero(order, frequency):
    line = fitted_line(SIZES, 7 * np.sin(frequency * SIZES + 1) * SIZES**-order)
    assert line.order == pytest.approx(order, abs=0.1)
    assert line.constant / 300**line.order == pytest.approx(7 / 300**order, rel=0.2)


def test_the_fit_leaves_out_errors_that_have_sunk_into_noise():
    assert fitted_line(SIZES, SIZES**-4.0 + 1e-10, floor=1e-8).order == pytest.approx(4, abs=0.02)


@pytest.mark.parametrize("sizes", [[100], [10, 1000], [100, 101, 102, 103]])
def test_no_order_is_fitted_on_too_few_or_too_close_sizes(sizes):
    study = studies.convergence(*TRADE, sizes=sizes, methods=CUBATURE)
    assert np.isnan(study.summary["fitted_order"][0])
    assert "no order is fitted" in str(study)


def test_a_trade_gets_its_own_reference_and_the_known_errors():
    seen = []
    study = studies.convergence(*TRADE, sizes=[1000, 100], methods=CUBATURE, progress=seen.append)
    assert study.reference.value == pytest.approx(PAPER_CALL, abs=1e-11)
    assert study.table["size"].tolist() == [100, 1000]
    assert study.table["error"] == pytest.approx([-2.83e-4, -1.57e-6], rel=5e-3)
    assert study.table["scaled_error"] == pytest.approx([2.83, 1.57], rel=5e-3)
    assert seen == [0.5, 1]


def test_a_plain_function_under_a_scipy_law_has_a_fitted_order_and_no_proved_one():
    study = studies.convergence(np.cos, stats.norm(), sizes=[50, 100, 200, 400])
    assert study.reference.value == pytest.approx(np.exp(-0.5), abs=1e-10)
    assert study.summary["fitted_order"] == pytest.approx([2, 3], abs=0.1)
    assert np.isnan(study.summary["proved_order"]).all()
    assert study.title == "Convergence: cos under norm"


def test_an_order_that_falls_short_is_pointed_out():
    """The logarithm's derivatives blow up at 0, where this density falls only as `x`."""
    study = studies.convergence(qf.Log(), qf.Gamma(2), sizes=[100, 200, 400], methods=CUBATURE)
    assert study.summary["fitted_order"][0] == pytest.approx(1.5, abs=0.1)
    assert "falls short of the proved 2" in str(study)


def test_no_order_is_claimed_where_the_theorems_do_not_apply():
    medians = {"medians": lambda n: qf.Cubature(n, quantizer=qf.Newton(power=1))}
    for law, methods in (qf.Empirical(np.arange(40.0)), CUBATURE), (qf.Normal(), medians):
        study = studies.convergence(qf.Call(0.3), law, sizes=[4, 8, 16], methods=methods)
        assert np.isnan(study.summary["proved_order"][0])


@pytest.mark.parametrize("payoff", [lambda x: x, qf.Call(50)])
def test_rounding_is_not_taken_for_an_order(payoff, tmp_path):
    study = studies.convergence(payoff, qf.Uniform(-1, 1), sizes=[10, 30, 100, 300])
    assert np.isnan(study.summary["fitted_order"]).all()
    assert study.save(tmp_path / "flat.png").stat().st_size > 5000


def test_a_methods_warning_becomes_one_note():
    notes = studies.convergence(*TRADE, sizes=[10, 20, 40]).notes
    assert sum("has a break" in note for note in notes) == 1


@pytest.mark.parametrize(
    ("pair", "settings", "message"),
    [
        ((qf.Call(80), TRADE[1]), {}, "got Call and BlackScholes"),
        ((TRADE[0], qf.Normal()), {}, "a product and a model, or a payoff and a law"),
        ((qf.Call([80, 90]), qf.Normal()), {}, "Call.strike is an array"),
        ((TRADE[0], qf.BlackScholes(100, [0.1, 0.2])), {}, "BlackScholes.vol is an array"),
        (paper_basket(10), {}, "9 axes.*study of estimators"),
        (TRADE, {"sizes": []}, "sizes is empty"),
        (TRADE, {"sizes": [10, 0]}, "sizes must be whole numbers"),
        (TRADE, {"reference": np.nan}, "reference must be a finite number"),
        (TRADE, {"reference": [1, 2]}, "reference must be one number"),
        (TRADE, {"methods": [qf.Cubature]}, "methods must map labels"),
        (TRADE, {"methods": {"c": qf.Cubature(5)}}, "must make an integrator from a size"),
        (TRADE, {"methods": {"m": qf.MonteCarlo}}, "belongs in the study of estimators"),
    ],
)
def test_bad_arguments_are_named(pair, settings, message):
    with pytest.raises(qf.InputError, match=message):
        studies.convergence(*pair, **settings)
