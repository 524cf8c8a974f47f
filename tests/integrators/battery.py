"""Seeded pairs of a hard law and a payoff that declares nothing, with values from mpmath."""

import itertools
import math
from typing import NamedTuple

import attrs
import mpmath as mp
import numpy as np
from scipy import stats

import qframe as qf

INF = mp.inf


class Law(NamedTuple):
    """`X = loc + scale * Y`, where `Y` has `density`, smooth between `knots`, and `atoms`."""

    name: str
    law: object
    scipy: object
    density: object
    knots: list
    loc: float = 0.0
    scale: float = 1.0
    atoms: tuple = ()


@attrs.frozen
class DensityOnly(qf.Univariate):
    function: object
    ends: tuple

    def pdf(self, x):
        return self.function(x)

    @property
    def support(self):
        return self.ends


def _custom(name, pdf, density, knots, law=None):
    ends = float(knots[0]), float(knots[-1])
    generic = type("Law", (stats.rv_continuous,), {"_pdf": lambda _, x: pdf(x)})
    return Law(name, law or DensityOnly(pdf, ends), generic(a=ends[0], b=ends[1])(), density, knots)


def laws(rng):
    u, line, half = rng.uniform, [-INF, -8, -2, 0, 2, 8, INF], [0, 1, 4, 20, INF]
    loc, scale = u(-1, 1) * 1e3, 10 ** u(-1, 4)
    yield Law(
        "far normal", qf.Normal(loc, scale), stats.norm(loc, scale), mp.npdf, line, loc, scale
    )
    scale = 10 ** u(-9, -5)
    yield Law("narrow normal", stats.norm(0, scale), stats.norm(0, scale), mp.npdf, line, 0, scale)
    s = u(0.1, 1.5)
    yield Law(
        "log-normal",
        qf.LogNormal(0, s),
        stats.lognorm(s),
        lambda y: mp.npdf(mp.log(y), 0, s) / y,
        [0, 0.1, 0.5, 1, 2, 10, 100, 1e4, INF],
    )
    for law in qf.Gamma(0.3), stats.gamma(0.3):
        yield Law(
            "gamma(0.3)",
            law,
            stats.gamma(0.3),
            lambda y: y ** mp.mpf("-0.7") * mp.exp(-y) / mp.gamma(mp.mpf("0.3")),
            half,
        )
    arcsine = stats.beta(0.5, 0.5)
    yield Law(
        "beta(0.5, 0.5)", arcsine, arcsine, lambda y: 1 / mp.sqrt(y * (1 - y)) / mp.pi, [0, 1]
    )
    student, pareto = stats.t(3), stats.pareto(2.5)
    yield Law(
        "Student(3)", student, student, lambda y: 6 * mp.sqrt(3) / mp.pi / (3 + y * y) ** 2, line
    )
    yield Law("Pareto(2.5)", pareto, pareto, lambda y: 2.5 * y**-3.5, [1, 4, 20, INF])
    k = u(-1, 1)
    yield _custom(
        "kink",
        lambda x: np.exp(-np.abs(x - k)) / 2,
        lambda y: mp.exp(-abs(y - k)) / 2,
        [-INF, -10, k, 10, INF],
    )
    m, w = u(3, 12), u(0.1, 0.9)
    for law in None, qf.Mixture([qf.Normal(), qf.Normal(m, 0.3)], [w, 1 - w]):
        yield _custom(
            "two modes",
            lambda x: w * stats.norm.pdf(x) + (1 - w) * stats.norm.pdf(x, m, 0.3),
            lambda y: w * mp.npdf(y) + (1 - w) * mp.npdf(y, m, 0.3),
            [-INF, -4, 0, m - 2, m, m + 2, INF],
            law,
        )
    g = u(1.2, 3)
    yield _custom(
        "gap",
        lambda x: 0.5 * ((x < 1) | (x > g)),
        lambda y: 0.5 * (y < 1 or y > g),
        [0, 1, g, g + 1],
    )
    a, b = u(-2, 0), u(0.5, 3)
    yield Law(
        "truncated",
        qf.Truncated(qf.Normal(), a, b),
        stats.truncnorm(a, b),
        lambda y: mp.npdf(y) / (mp.ncdf(b) - mp.ncdf(a)),
        [a, b],
    )
    law = qf.Mixture([qf.Empirical([0.0, 1.5]), qf.Exponential()], [0.4, 0.6])
    yield Law("atoms", law, None, lambda y: 0.6 * mp.exp(-y), half, atoms=((0, 0.2), (1.5, 0.2)))


def payoffs(a, b):
    """Functions of `y` with trouble at `a < b`: a name, a form for floats and one for mpmath."""
    yield "kink", lambda y: np.maximum(y - a, 0), lambda y: max(y - a, 0)
    yield "jump", lambda y: 1.0 * (y > b), lambda y: int(y > b)
    yield "root", lambda y: np.sqrt(np.abs(y - a)), lambda y: mp.sqrt(abs(y - a))
    yield "window", lambda y: y * ((y > a) & (y < b)), lambda y: y * (a < y < b)
    yield "smooth", lambda y: np.arctan(y - a), lambda y: mp.atan(y - a)
    yield (
        "scalar",
        lambda y: math.sqrt(y - b) if y > b else math.tanh(y - a) + 1,
        lambda y: mp.sqrt(y - b) if y > b else mp.tanh(y - a) + 1,
    )


def _integral(function, law, points):
    knots = sorted({*law.knots, *(p for p in points if law.knots[0] < p < law.knots[-1])})
    total = sum(weight * function(mp.mpf(y)) for y, weight in law.atoms)

    def term(y):
        return function(y) * law.density(y) if knots[0] < y < knots[-1] else 0

    for low, high in itertools.pairwise(knots):
        if low == 0 and high < INF:  # y = t**5 tames a pole at 0.
            total += mp.quad(lambda t: term(t**5) * 5 * t**4, [0, mp.root(high, 5)], maxdegree=5)
        else:
            total += mp.quad(term, [low, high], maxdegree=5)
    return float(total)


def cases(seed):
    """Yield 84 of `(name, law, payoff, true value)`."""
    rng = np.random.default_rng(seed)
    for law in laws(rng):
        low, high = max(law.knots[0], -2.5), min(law.knots[-1], 4.0)
        a = float(low + (high - low) * rng.uniform(0.02, 0.6))
        b = float(a + (high - a) * rng.uniform(0.2, 0.95))
        for name, function, exact in payoffs(a, b):
            with mp.workdps(28 if law.name.startswith("beta") else 16):
                truth = _integral(exact, law, (a, b))

            def payoff(x, function=function, law=law):
                return function((x - law.loc) / law.scale)

            yield f"{name} under {law.name}", law, payoff, truth
