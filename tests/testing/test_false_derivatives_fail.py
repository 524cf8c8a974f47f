"""The Greeks trust `black_form` and `differentiated`, so a false one must fail its check."""

import attrs
import numpy as np
import pytest

import qframe as qf
from qframe.testing import checks

PAIR = qf.BlackScholes([100, 90], [0.2, 0.3], correlation=0.4).law(1)
MATRIX = [[1, 0.5, 0.1, 0.3], [0.5, 1, 0.6, 0], [0.1, 0.6, 1, 0.2], [0.3, 0, 0.2, 1]]


def run(name, subject, **setting):
    (check,) = (check for check in checks(subject, **setting) if str(check).endswith(name))
    check()


@attrs.frozen
class Declared(qf.Univariate):
    """The law of `exp(0.3 Z)`, whose mean is `exp(0.045)`."""

    form: tuple
    support = (0.0, np.inf)

    def pdf(self, x):
        return qf.LogNormal(0, 0.3).pdf(x)

    @property
    def black_form(self):
        return qf.BlackForm(*self.form)


def test_a_true_black_form_passes():
    run("black_form_is_true", Declared((np.exp(0.045), 0.3, True)))
    run("black_form_is_true", 2 * qf.LogNormal(0, 0.3) - 5)


@pytest.mark.parametrize(
    "form",
    [
        (1.0, 0.3, True),
        (np.exp(0.045), 0.09, True),
        (np.exp(0.045), 0.3, False),
        (1, 0.3, False, 1),
    ],
    ids=["median", "variance", "normal", "shifted normal"],
)
def test_a_false_black_form_fails(form):
    with pytest.raises(AssertionError, match="black_form"):
        run("black_form_is_true", Declared(form))


@attrs.frozen(eq=False)
class ProductGreeks(qf.Differential):
    """Those of `x[0] * x[1]` under a log-normal law, each times a factor that should be 1."""

    form: tuple
    factors: tuple
    draws = 1

    def summed(self, z, weights):
        forwards = np.exp(self.form.mean + np.diag(self.form.cov) / 2)
        true = forwards.prod(), forwards[::-1], 1 - np.eye(2)
        mass = weights.sum() * np.exp(self.form.cov[0, 1])
        return qf.ForwardGreeks(*(mass * a * x for a, x in zip(self.factors, true, strict=True)))


@attrs.frozen(eq=False)
class Multiplied(qf.Payoff):
    factors: tuple

    def __call__(self, x):
        return x[:, 0] * x[:, 1]

    def differentiated(self, law):
        return ProductGreeks(law.gaussian_form, self.factors)


@pytest.mark.parametrize(
    ("payoff", "law"),
    [
        (Multiplied((1, 1, 1)), PAIR),
        (qf.OfSum(qf.DigitalCall(95), [0.5, 0.5]) - 2 * qf.OfBest(qf.Call(110)), PAIR),
        (qf.OfWorst(qf.Put(90)), qf.Bachelier(100, [20, 25, 30, 22], correlation=MATRIX).law(1)),
    ],
    ids=["a plugin's", "a sum", "normal"],
)
def test_a_true_differential_passes(payoff, law):
    run("differential_gives_the_derivatives", payoff, law=law)


@pytest.mark.parametrize(
    ("factors", "message"),
    [
        ((1.01, 1.01, 1.01), "differential's value"),
        ((1, 1.01, 1.01), "delta of entry 0"),
        ((1, 1, 1.01), "gamma of entry 0"),
        ((1, 1, np.ones((3, 1, 1))), "shapes"),
    ],
)
def test_a_false_differential_fails(factors, message):
    with pytest.raises(AssertionError, match=message):
        run("differential_gives_the_derivatives", Multiplied(factors), law=PAIR)
