"""Quadratures of functions that are smooth between known points."""

import math

import numpy as np

from tests.battery.oracles.underlying import ROUNDING, Truth, finer_of

RULES = [np.polynomial.legendre.leggauss(order) for order in (10, 16)]
MOST_BISECTIONS = 50
MOST_PANELS = 20_000
MOST_NODES = 1_500_000


def normal_density(z):
    return np.exp(-z * z / 2) / math.sqrt(2 * math.pi)


def integral(f, edges, aim=1e-14, floor=0.0):
    """The integral of `f` over `edges`, by two Gauss-Legendre rules on each panel.

    A panel is halved until they agree within `aim` times the integral of `|f|`, or times `floor`
    if that is larger. The error is that of the coarser rule.
    """
    edges = np.unique(edges)
    low, high = edges[:-1], edges[1:]
    value, error, size = 0.0, 0.0, floor
    for bisections in range(MOST_BISECTIONS + 1):
        middle, half = (low + high) / 2, (high - low) / 2
        coarse, fine = (
            f((middle[:, None] + half[:, None] * x).ravel()).reshape(-1, len(x)) @ w * half
            for x, w in RULES
        )
        size, change = max(size, np.abs(fine).sum()), np.abs(fine - coarse)
        last = bisections == MOST_BISECTIONS or len(low) > MOST_PANELS
        done = (change <= aim * size) | last
        value, error = value + fine[done].sum(), error + change[done].sum()
        if done.all():
            break
        low, high = np.r_[low[~done], middle[~done]], np.r_[middle[~done], high[~done]]
    return Truth(float(value), float(error + ROUNDING * size))


def normal_integral(f, breaks=(), reach=12.0, floor=0.0):
    """`E[f(Z)]` for a standard normal `Z` and an `f` that is smooth between `breaks`."""
    edges = np.r_[np.linspace(-reach, reach, 25), np.clip(breaks, -reach, reach)]
    ends = np.array([-reach, reach])
    beyond = Truth(0, float(np.abs(f(ends)) @ normal_density(ends)) + 1e-30)
    return integral(lambda z: f(z) * normal_density(z), edges, floor=floor) + beyond


def normal_lattice(dimension, step, reach):
    """Nodes in a ball, and weights, of the trapezoidal rule for independent standard normals.

    On an analytic function its error falls faster than any power of `step`.
    """
    count = math.ceil(reach / step)
    axis = step * np.arange(-count, count + 1)
    nodes = np.stack(np.meshgrid(*[axis] * dimension), axis=-1).reshape(-1, dimension)
    squares = np.einsum("ij,ij->i", nodes, nodes)
    inside = squares <= reach**2
    scale = (step / math.sqrt(2 * math.pi)) ** dimension
    return nodes[inside], scale * np.exp(-squares[inside] / 2)


def lattice_mean(f, dimension, reach, aim):
    """`E[f(Z)]` on ever finer lattices, until three in a row agree within `aim`."""
    step, values = 0.4, []
    while (2 * reach / step) ** dimension < MOST_NODES:
        nodes, weights = normal_lattice(dimension, step, reach)
        values.append(float(np.sum(f(nodes) * weights)))
        if len(values) >= 3 and np.ptp(values[-3:]) <= aim:
            break
        step /= 1.5
    return finer_of(Truth(values[-2]), Truth(values[-1], 10 * ROUNDING * abs(values[-1])))
