"""The default's first try on a smooth payoff."""

import attrs
import numpy as np
from scipy.special import ndtr

import qframe as qf


def test_exchange_options_of_any_sharpness_are_within_their_error_of_margrabes_formula():
    rng = np.random.default_rng(0)
    spots, vols = rng.uniform(50, 150, (2000, 2)), rng.uniform(0.05, 0.9, (2000, 2))
    rho = rng.uniform(-0.99, 0.99, 2000)
    model = qf.BlackScholes(spots, vols, 0.03, correlation=rho[:, None, None])
    price = qf.price(qf.Spread(qf.Call(0), 1), model, tol=1e-6)

    vol = np.sqrt((vols**2).sum(axis=1) - 2 * rho * vols.prod(axis=1))
    d = np.log(spots[:, 0] / spots[:, 1]) / vol + vol / 2
    truth = spots[:, 0] * ndtr(d) - spots[:, 1] * ndtr(d - vol)
    assert np.all(np.abs(price.value - truth) <= price.error)
    assert np.median(price.evaluations) < 100


def test_a_narrow_butterfly_on_a_spread_is_seen_where_the_short_asset_dwarfs_the_long_one():
    spots, vols, rho, years = (20.0, 13.0), (0.05, 0.97), 0.16, 3.5
    model = qf.BlackScholes(spots, vols, correlation=rho)
    price = qf.price(qf.Spread(qf.Butterfly(-66, -65), years), model, tol=1e-6)

    # Condition the other way: given the long asset, these are three calls on the short one.
    z, weights = np.polynomial.hermite_e.hermegauss(40)
    long, short = np.array(vols) * np.sqrt(years)
    strikes = spots[0] * np.exp(long * z - long**2 / 2) + np.array([[65], [65.5], [66]])
    forward = spots[1] * np.exp(rho * short * z - (rho * short) ** 2 / 2)
    rest = short * np.sqrt(1 - rho**2)
    d = np.log(forward / strikes) / rest + rest / 2
    calls = forward * ndtr(d) - strikes * ndtr(d - rest)
    assert abs(price.value - [1, -2, 1] @ calls @ weights / weights.sum()) <= price.error + 1e-14


def test_a_wave_that_looks_slow_at_the_nodes_is_within_its_tol():
    @attrs.frozen(eq=False)
    class Wave(qf.SmoothPayoff):
        batched = verified = True
        frequency: qf.Real

        def __call__(self, x):
            return np.cos(self.frequency * x)

    frequency = np.append(np.arange(1, 80, 0.25), 100 * np.pi)
    mean = qf.expect(Wave(frequency), qf.Normal(), tol=1e-6)
    assert np.abs(mean.value - np.exp(-(frequency**2) / 2)).max() <= 1e-6
