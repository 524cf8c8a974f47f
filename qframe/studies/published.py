"""The trades and the printed figures of Lemaire, Montes and Pagès."""

import attrs
import numpy as np

from qframe.models.black_scholes import BlackScholes
from qframe.payoffs.vanilla import Call, Put
from qframe.products.basket import Basket
from qframe.products.compound import Compound
from qframe.products.european import European
from qframe.products.spread import Spread

SOURCE = (
    "Lemaire, Montes and Pagès, “New Weak Error bounds and expansions for Optimal Quantization”"
)

CALL = European(Call(80), 1), BlackScholes(100, 0.5, 0.1)
PUT_ON_CALL = Compound(Put(6.5), 1 / 12, Call(100), 0.5), BlackScholes(100, 0.2, 0.03)
SPREAD = Spread(Call(10), 10), BlackScholes([100, 100], 0.5, 0.02, correlation=0.5)
# As text, which keeps the number of digits.
PRICES = {"call": "34.15007", "put_on_call": "1.3945704", "spread": "53.552678"}

PRINTED_STRIKE, STRIKE = 100, 120
SAMPLES, RUNS = 10_000, 128


def basket(assets: int, strike: float = STRIKE) -> tuple[Basket, BlackScholes]:
    k = np.arange(1, assets + 1)
    product = Basket(Call(strike), 1, 2 * k / (assets * (assets + 1)))
    return product, BlackScholes(100, k / (assets + 1), 0.02, correlation=0.5)


# By the number of assets: the reference price, and the half-width of its interval.
BASKETS = {2: (14.2589, 0.0010), 3: (14.1618, 0.0015), 5: (13.9005, 0.0022), 10: (13.4979, 0.0034)}


@attrs.frozen
class Entry:
    mean: float
    interval: float
    mse: float


# By the number of assets: crude; Gaussian controls at N = 20 and 200; log-normal ones likewise.
TABLE = {
    2: (
        Entry(14.2695, 0.0662, 0.1450),
        Entry(14.1017, 0.0399, 0.0774),
        Entry(14.2773, 0.0399, 0.0530),
        Entry(14.2351, 0.0078, 0.0026),
        Entry(14.2614, 0.0078, 0.0020),
    ),
    3: (
        Entry(14.1770, 0.0671, 0.1492),
        Entry(14.0336, 0.0451, 0.0837),
        Entry(14.1685, 0.0451, 0.0673),
        Entry(14.1479, 0.0104, 0.0038),
        Entry(14.1674, 0.0104, 0.0036),
    ),
    5: (
        Entry(13.8803, 0.0720, 0.1717),
        Entry(13.6686, 0.0562, 0.1580),
        Entry(13.8883, 0.0562, 0.1044),
        Entry(13.8797, 0.0151, 0.0080),
        Entry(13.9008, 0.0151, 0.0076),
    ),
    10: (
        Entry(13.5046, 0.0599, 0.1186),
        Entry(13.2429, 0.0515, 0.1527),
        Entry(13.5113, 0.0515, 0.0878),
        Entry(13.4221, 0.0194, 0.0181),
        Entry(13.4983, 0.0194, 0.0124),
    ),
}
