"""Laws from a user's characteristic function, against SciPy's closed forms."""

import numpy as np
import pytest
from qframe_fourier import FourierLaw
from scipy import stats

import qframe as qf
from qframe.testing import checks

EVERYWHERE = (-np.inf, np.inf)


def normal(u):
    return np.exp(0.1j * u - 0.02 * u * u)


def logistic(u):
    return 1 / np.sinc(1j * u)


@pytest.mark.parametrize(
    ("law", "truth"),
    [
        (FourierLaw(normal, EVERYWHERE), stats.norm(0.1, 0.2)),
        (FourierLaw(normal, EVERYWHERE, log=True), stats.lognorm(0.2, scale=np.exp(0.1))),
        (FourierLaw(logistic, (-1, 1)), stats.logistic()),
        (FourierLaw(lambda u: 1 / (1 + u * u), (-1, 1), drift=0), stats.laplace()),
    ],
)
def test_both_tails_keep_their_relative_accuracy(law, truth):
    p = np.array([1e-40, 1e-10, 0.01, 0.4])
    assert law.precision < 1e-11
    assert law.cdf(truth.ppf(p)) == pytest.approx(p, rel=law.precision, abs=0)
    assert law.sf(truth.isf(p)) == pytest.approx(p, rel=law.precision, abs=0)
    assert law.quantile(p) == pytest.approx(truth.ppf(p), rel=1e-11)
    assert law.moments == pytest.approx(truth.stats(), rel=1e-11)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((normal, (0, 1)), "one on each side of 0"),
        ((normal, 3), "two numbers"),
        ((3, EVERYWHERE), "must take an array"),
        ((lambda u: 2 * normal(u), EVERYWHERE), r"to \[1, 1\]"),
        ((logistic, (-3, 3)), "Check strip"),
        ((lambda u: np.exp(-np.abs(u)), (-1, 1)), "cannot be inverted"),
        ((lambda u: np.exp(np.exp(1j * u) - 1), EVERYWHERE), "decays too slowly"),
    ],
)
def test_a_function_that_cannot_be_inverted_is_refused(arguments, message):
    with pytest.raises(qf.InputError, match=message):
        FourierLaw(*arguments).cdf(1.0)


@pytest.mark.parametrize(
    "check",
    checks(FourierLaw(normal, EVERYWHERE, log=True), FourierLaw(logistic, (-1, 1))),
    ids=str,
)
def test_fourier_laws_conform(check):
    check()
