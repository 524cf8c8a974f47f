"""SciPy's laws, as users bring them."""

import math

import numpy as np
from scipy import stats

from tests.battery.case import expect, family
from tests.battery.draws import EVERY_AFFINE, rounded
from tests.battery.oracles.laws import by_masses, by_quantiles, by_ratios
from tests.battery.oracles.one_asset import Normal
from tests.battery.oracles.underlying import ROUNDING, Truth, mp

# The range of each shape parameter. Every law has a variance.
SHAPES = {
    "beta": [(0.5, 8), (0.5, 8)],
    "chi2": [(1, 30)],
    "expon": [],
    "fisk": [(3, 10)],
    "gamma": [(0.4, 30)],
    "genpareto": [(-0.4, 0.3)],
    "gumbel_r": [],
    "invgamma": [(3, 12)],
    "johnsonsu": [(-1, 1), (1, 3)],
    "laplace": [],
    "logistic": [],
    "lognorm": [(0.1, 1.2)],
    "pareto": [(3, 8)],
    "t": [(3, 15)],
    "triang": [(0.05, 0.95)],
    "uniform": [],
    "weibull_min": [(0.6, 5)],
}


def _payoff(draws, strike, centre, width):
    """A payoff as code, the same as a function, and its breaks."""
    if draws.chance(0.25):
        function = f"lambda s: np.hypot(1, (s - {centre}) / {width})"
        return function, lambda s: np.hypot(1, (s - centre) / width), []
    plain = draws.chance(0.5)
    payoff, legs = (
        draws.plain_payoff(strike) if plain else draws.affine_payoff(strike, EVERY_AFFINE)
    )
    return payoff, legs, legs.strikes


def _continuous_law(draws):
    """A law as code, the same as a frozen law, and where its density bends or jumps."""
    loc, scale = draws.choice(0.0, draws.uniform(-5, 100)), draws.log_uniform(0.02, 30)
    if draws.chance(0.05):
        key, bins = draws.integer(0, 10**6), int(draws.log_uniform(5, 500))
        counts, edges = np.histogram(
            np.random.default_rng(key).uniform(loc, loc + scale, 9999), bins
        )
        sample = f"np.random.default_rng({key}).uniform({loc}, {loc} + {scale}, 9999)"
        code = f"stats.rv_histogram(np.histogram({sample}, {bins}), density=False)"
        return code, stats.rv_histogram((counts, edges), density=False), edges
    if draws.chance(0.05):
        return f"stats.Normal(mu={loc}, sigma={scale})", stats.norm(loc, scale), []
    name = draws.choice(*SHAPES)
    arguments = *(draws.uniform(*ends) for ends in SHAPES[name]), loc, scale
    bends = [loc + scale * arguments[0]] if name == "triang" else []
    return f"stats.{name}{arguments}", getattr(stats, name)(*arguments), bends


@family(size=1000, quick=15)
def continuous_scipy(draws):
    code, law, bends = _continuous_law(draws)
    centre, width = rounded(law.median()), rounded(law.ppf(0.75) - law.ppf(0.25))
    payoff, function, breaks = _payoff(
        draws, lambda: rounded(law.ppf(stats.norm.cdf(0.7 * draws.score())), 9), centre, width
    )
    tol = draws.choice(None, 1e-4, 1e-6, 1e-8)
    return expect(payoff, code, lambda: by_quantiles(function, law, [*breaks, *bends]), tol)


def _discrete_law(draws):
    """A law on the integers as code, its mean and deviation, its ends, and `p(k + 1) / p(k)`."""
    mu, n = draws.log_uniform(0.05, 1e6), int(draws.log_uniform(2, 1e5))
    p, r = draws.log_uniform(0.005, 0.95), draws.log_uniform(0.5, 50)
    a, b, few = draws.uniform(0.5, 5), draws.uniform(0.5, 50), draws.integer(5, 300)
    q, binomial = 1 - np.longdouble(p), draws.choice(f"binom({n}, {p})", f"Binomial(n={n}, p={p})")
    return draws.choice(
        (f"poisson({mu})", mu, mu**0.5, 0, math.inf, lambda k: mu / (k + 1)),
        (binomial, n * p, (n * p * q) ** 0.5, 0, n, lambda k: (n - k) / (k + 1) * p / q),
        (f"nbinom({r}, {p})", r * q / p, (r * q) ** 0.5 / p, 0, math.inf,
         lambda k: (k + r) / (k + 1) * q),
        (f"geom({p})", 1 / p, q**0.5 / p, 1, math.inf, lambda k: q + 0 * k),
        (f"logser({p})", 1, 1 / q, 1, math.inf, lambda k: p * k / (k + 1)),
        (f"dlaplace({p})", 0, 1.5 / p, -math.inf, math.inf,
         lambda k: np.exp(-p * np.sign(k + 0.5))),
        (f"randint({-few}, {n})", (n - few) / 2, (n + few) / 4, -few, n - 1, np.ones_like),
        (f"betabinom({few}, {a}, {b})", few * a / (a + b), few / 8, 0, few,
         lambda k: (few - k) * (k + a) / ((k + 1) * (few - k - 1 + b))),
        (f"hypergeom({5 * few}, {2 * few}, {few})", 0.4 * few, 0.44 * few**0.5, 0, few,
         lambda k: (2 * few - k) * (few - k) / ((k + 1) * (2 * few + k + 1))),
        (f"nhypergeom({3 * few}, {few}, 4)", 2, 1.6, 0, few,
         lambda k: (k + 4) * (few - k) / ((k + 1) * (3 * few - 4 - k))),
        (f"bernoulli({p})", p, (p * q) ** 0.5, 0, 1, lambda k: p / q + 0 * k),
        (f"planck({p})", 1 / p, 1 / p, 0, math.inf, lambda k: np.exp(-p + 0 * k)),
        (f"boltzmann({p}, {few})", min(1 / p, few / 2), min(1 / p, few / 3), 0, few - 1,
         lambda k: np.exp(-p + 0 * k)),
        (f"zipfian({a}, {few})", 2, few / 8, 1, few, lambda k: (k / (k + 1)) ** a),
        (f"poisson({b}, loc={-few})", b - few, b**0.5, -few, math.inf,
         lambda k: b / (k + few + 1)),
    )  # fmt: skip


@family(size=1000, quick=20)
def discrete_scipy(draws):
    tol = draws.choice(None, 1e-4, 1e-6)
    if draws.chance(0.08):
        power = draws.integer(0, 4)
        shape = rounded(power + draws.uniform(2.5, 6))
        truth = Truth(mp.zeta(mp.mpf(shape) - power) / mp.zeta(shape))
        return expect(f"lambda s: s**{power}.0", f"stats.zipf({shape})", lambda: truth, tol)
    if draws.chance(0.08):
        atoms = sorted(set(draws.uniforms(0, 100, draws.integer(2, 12))))
        masses = (1 + draws.rng.multinomial(64 - len(atoms), [1 / len(atoms)] * len(atoms))) / 64
        payoff, function, _ = _payoff(draws, lambda: draws.uniform(0, 100) + 1e-6, 50, 20)
        law = f"stats.rv_discrete(values=({atoms}, {masses.tolist()}))"
        return expect(payoff, law, lambda: by_masses(function, atoms, masses), tol)
    law, mean, std, first, last, ratio = _discrete_law(draws)
    mean, std = rounded(mean), rounded(std)
    # The slowest tails here are geometric, and hold less than 1e-20 beyond these ends.
    first, last = int(max(first, mean - 70 * std - 70)), int(min(last, mean + 70 * std + 70))
    payoff, function, _ = _payoff(draws, lambda: round(mean + std * draws.score()) + 0.5, mean, std)
    return expect(payoff, f"stats.{law}", lambda: by_ratios(function, first, last, ratio), tol)


@family(size=150, quick=4)
def vector_scipy(draws):
    """`multivariate_t`, `dirichlet` and `gaussian_kde`, on functions of known expectation."""
    kind, size, strike = (
        draws.choice("t", "dirichlet", "kde"),
        draws.integer(2, 4),
        draws.score() / 2,
    )
    if kind == "t":
        shape, freedom = draws.correlation(size), draws.uniform(4, 12)
        law = f"stats.multivariate_t(shape={shape}, df={freedom})"
        payoff = f"lambda x: x.sum(axis=1) > {strike}"
        truth = Truth(stats.t.sf(strike / math.sqrt(np.sum(shape)), freedom), 1e-14)
    elif kind == "dirichlet":
        alpha = draws.uniforms(0.5, 6, size + 1)
        law, payoff = f"stats.dirichlet({alpha})", "lambda x: 10 * x[:, 0] * x[:, 1]"
        truth = Truth(10 * alpha[0] * alpha[1] / sum(alpha) / (sum(alpha) + 1), 10 * ROUNDING)
    else:
        key, bandwidth = draws.integer(0, 10**6), draws.uniform(0.2, 0.6)
        sums = np.random.default_rng(key).normal(size=(size, 40)).sum(axis=0)
        sample = f"np.random.default_rng({key}).normal(size=({size}, 40))"
        law = f"stats.gaussian_kde({sample}, {bandwidth})"
        payoff = f"lambda x: np.maximum(x.sum(axis=1) - {strike}, 0)"
        calls = (Normal(mp.mpf(x), bandwidth * sums.std(ddof=1)).call(strike) for x in sums)
        truth = sum(calls, Truth(0, 1e-13)) * (1 / 40)
    return expect(payoff, law, lambda: truth, draws.choice(1e-2, 3e-3), draws.seed())
