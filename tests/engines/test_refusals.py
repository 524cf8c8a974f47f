"""Bad input gets an error that names the field, or what the model lacks."""

import math

import numpy as np
import pytest

import qframe as qf

PUT, TOO_MANY = qf.Put(100), np.linspace(0, 1, 10_001)
PRODUCTS = qf.Bermudan(PUT, 1, [0.5, 1]), qf.American(PUT, 1), qf.Barrier(PUT, 1, 80)


@pytest.mark.parametrize(
    ("exercises", "words"),
    [
        ([0.5, 0.25, 1], "exercises must increase, but 0.25 follows 0.5"),
        ([0.5, 0.5, 1], "exercises must increase"),
        ([0.5, 1.5], r"last of exercises \(1.5\) must be the maturity"),
        ([[0.5, 1], [0.5, 0.75]], r"last of exercises \(0.75\)"),
        ([-0.5, 1], "exercises must be"),
        ([math.nan, 1], "exercises must be"),
        ([], "exercises"),
        (TOO_MANY, "exercises has 10001 dates"),
    ],
)
def test_bad_exercises(exercises, words):
    with pytest.raises(qf.InputError, match=words):
        qf.Bermudan(PUT, 1, exercises)


@pytest.mark.parametrize(
    ("fields", "words"),
    [
        ({"lower_barrier": None}, "needs a lower_barrier, an upper_barrier"),
        ({"upper_barrier": 80}, "lower_barrier .* below upper_barrier"),
        ({"upper_barrier": [120, 70]}, r"lower_barrier \(80\) must be below upper_barrier \(70\)"),
        ({"lower_barrier": math.nan}, "lower_barrier must be"),
        ({"knock": "inn"}, "unknown knock 'inn'. Did you mean 'in'"),
        ({"knock": None}, "unknown knock"),
        ({"knock": np.array(["in", "out"])}, "knock takes one value"),
        ({"lower_barrier": [80, -math.inf]}, "needs a lower_barrier, an upper_barrier"),
        ({"lower_barrier": math.inf}, r"lower_barrier \(inf\) must be below"),
        ({"touched": "no"}, "touched must be"),
        ({"rebate": math.inf}, "rebate must be"),
        ({"observations": [0.5, 0.25]}, "observations must increase"),
        ({"observations": [0.5, 2]}, "observations go on to 2, after maturity"),
        ({"observations": [-0.1, 1]}, "observations must be"),
        ({"observations": []}, "observations"),
        ({"observations": TOO_MANY}, "observations has 10001 dates"),
    ],
)
def test_bad_barriers(fields, words):
    with pytest.raises(qf.InputError, match=words):
        qf.Barrier(PUT, 1, **{"lower_barrier": 80} | fields)


@pytest.mark.parametrize("level", [0, -5, [120, 0]])
def test_an_upper_barrier_that_a_positive_price_is_always_above(level):
    option = qf.Barrier(PUT, 1, upper_barrier=level)
    with pytest.raises(qf.InputError, match=r"upper_barrier is (0|-5), .* leave it out"):
        qf.price(option, qf.BlackScholes(100, 0.2))
    assert np.all(qf.price(option, qf.Bachelier(-10, 20)).value > 0)


def test_a_price_beyond_the_range_of_floats():
    with pytest.raises(qf.InputError, match=r"range of floats\. Check vol and maturity"):
        qf.price(qf.American(PUT, 100), qf.BlackScholes(100, 5))


class OneDate(qf.Model):
    def law(self, maturity):
        return qf.Normal(100, 20 * np.sqrt(maturity))

    def discount(self, maturity):
        return 1.0


@pytest.mark.parametrize("product", PRODUCTS, ids=lambda product: type(product).__name__)
@pytest.mark.parametrize(
    ("model", "words"),
    [
        (OneDate(), "OneDate cannot serve.*given that at an earlier date"),
        (
            qf.BlackScholes([100, 90], 0.2, correlation=0.5),
            "(needs one asset|takes one price), but .* 2",
        ),
    ],
)
def test_a_model_that_cannot_serve(product, model, words):
    with pytest.raises(qf.InputError, match=words):
        qf.price(product, model)


def test_a_method_for_one_expectation():
    with pytest.raises(qf.InputError, match="priced by backward induction"):
        qf.price(PRODUCTS[0], qf.BlackScholes(100, 0.2), method=qf.MonteCarlo())


def test_a_tolerance_below_rounding_is_not_claimed():
    with pytest.raises(qf.ConvergenceError):
        qf.price(PRODUCTS[0], qf.BlackScholes(100, 0.2, 0.05), tol=1e-16)
