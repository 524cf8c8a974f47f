"""Closed forms and published figures that owe nothing to qframe's own code."""

import numpy as np
from scipy import integrate, optimize
from scipy.special import ndtr

import qframe as qf

# The three cases of Lemaire, Montes and Pagès, recomputed by quadrature at 30 digits.
PAPER_CALL = 34.1500700156722
PAPER_PUT_ON_CALL = 1.39457065531667
PAPER_SPREAD = 53.5526779054457
# Their baskets at strike 120, by the number of assets. Good to about 1e-4.
PAPER_BASKETS = {2: 14.259145, 3: 14.160747, 5: 13.901024, 10: 13.49647}


def black_scholes(spot, strike, vol, rate, maturity, dividend=0.0, sign=1):
    deviation = vol * np.sqrt(maturity)
    forward = spot * np.exp((rate - dividend) * maturity)
    d1 = np.log(forward / strike) / deviation + deviation / 2
    undiscounted = forward * ndtr(sign * d1) - strike * ndtr(sign * (d1 - deviation))
    return sign * np.exp(-rate * maturity) * undiscounted


def bachelier_call(forward, strike, deviation):
    d = (forward - strike) / deviation
    return deviation * (d * ndtr(d) + np.exp(-d * d / 2) / np.sqrt(2 * np.pi))


def normal_mean(function, *points):
    """`E[function(Z)]` by SciPy's quadrature, split at `points`."""
    value = integrate.quad(
        lambda z: function(z) * np.exp(-z * z / 2),
        -12,
        12,
        points=(0, *points),
        limit=500,
        epsabs=1e-12,
        epsrel=1e-12,
    )[0]
    return value / np.sqrt(2 * np.pi)


class Counted(qf.Payoff):
    """A function with declared breaks, which counts the points that it is called on."""

    verified = True

    def __init__(self, function, *breaks):
        self.function, self.points, self._breaks = function, 0, breaks

    def __call__(self, x):
        self.points += len(x)
        return self.function(x)

    @property
    def breaks(self):
        return self._breaks


def paper_cases():
    """The paper's call, put-on-call and spread as functions of a standard normal draw."""

    def call(z):
        return np.exp(-0.1) * np.maximum(100 * np.exp(-0.025 + 0.5 * z) - 80, 0)

    def exercise(z):
        return 6.5 - black_scholes(
            100 * np.exp(0.01 / 12 + 0.2 * z / 12**0.5), 100, 0.2, 0.03, 5 / 12
        )

    def put_on_call(z):
        return np.exp(-0.03 / 12) * np.maximum(exercise(z), 0)

    def spread(z):
        first, second = (
            100 * np.exp(-0.3125 + 0.25 * 10**0.5 * z),
            100 * np.exp(-1.05 + 0.5 * 10**0.5 * z),
        )
        return black_scholes(first, second + 10, 0.5 * 0.75**0.5, 0.02, 10)

    return {
        "call": (Counted(call, (np.log(0.8) + 0.025) / 0.5), PAPER_CALL),
        "put_on_call": (
            Counted(put_on_call, optimize.brentq(exercise, -3, 3, xtol=1e-15)),
            PAPER_PUT_ON_CALL,
        ),
        "spread": (Counted(spread), PAPER_SPREAD),
    }


def paper_basket(assets, payoff=None):
    """The product and the model of the paper's basket."""
    k = np.arange(1, assets + 1)
    product = qf.Basket(payoff or qf.Call(120), 1.0, 2 * k / (assets * (assets + 1)))
    return product, qf.BlackScholes(100, k / (assets + 1), 0.02, correlation=0.5)


def black_box(product, model):
    """A basket as a plain function, discounted, and the law of its assets."""
    discount = model.discount(product.maturity)
    return lambda x: discount * product.payoff(x @ product.weights), model.law(product.maturity)
