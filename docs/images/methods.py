"""Draws the README's picture, `methods.png`. Run it with the `plot` extra installed.

Errors are measured against SciPy's `quad`, which shares no code with qframe.
"""

from collections.abc import Callable
from itertools import pairwise
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from scipy import integrate, stats

import qframe as qf

SIZES = np.geomspace(10, 100_000, 41).astype(int).tolist()
TOLERANCES = 1e-2, 1e-4, 1e-6, 1e-8, 1e-10
ROUNDING = 1e-14  # Smaller errors are drawn at this level.


def normal_mean(function: Callable[[float], float], cuts: list[float]) -> float:
    """`E[function(Z)]` for a standard normal `Z`, integrated between the function's breaks."""
    return sum(
        integrate.quad(lambda z: function(z) * stats.norm.pdf(z), a, b, epsabs=0, epsrel=1e-13)[0]
        for a, b in pairwise([-12, *cuts, 12])
    )


def spread_given(z: float) -> float:
    """Black's formula for the spread call below, given the draw of its second asset."""
    strike = 10 + 90 * np.exp(0.3 * z - 0.3**2 / 2)
    forward, deviation = 100 * np.exp(0.15 * z - 0.15**2 / 2), 0.3 * np.sqrt(0.75)
    d1 = np.log(forward / strike) / deviation + deviation / 2
    return float(forward * stats.norm.cdf(d1) - strike * stats.norm.cdf(d1 - deviation))


def bonus(s: float) -> float:
    return max(s, 115.0) if s > 80 else s * (s / 80) ** 0.5


def draw(axes: Axes, title: str, product: qf.Product, model: qf.Model, truth: float) -> None:
    def plot(prices: list[qf.Estimate], style: str, label: str, size: int) -> None:
        errors = [max(abs(price.scalar().value - truth), ROUNDING) for price in prices]
        axes.loglog([price.evaluations for price in prices], errors, style, label=label, ms=size)

    by_default = [qf.price(product, model, tol=tol) for tol in TOLERANCES]
    plot(by_default, "kD", "The default, at tol from 1e-2 to 1e-10", 6)
    for method, style, label in (
        (qf.Cubature, "C0o", "Cubature on an optimal grid"),
        (qf.RichardsonRomberg, "C1v", "Its Richardson-Romberg extrapolation"),
    ):
        plot([qf.price(product, model, method=method(size)) for size in SIZES], style, label, 3)
    axes.set(title=title, xlabel="evaluations of the payoff")
    axes.grid(alpha=0.3)


figure, (left, right) = plt.subplots(1, 2, figsize=(10, 4), sharey=True, layout="constrained")
draw(
    left,
    "A spread call",
    qf.Spread(qf.Call(10), maturity=1),
    qf.BlackScholes([100, 90], vol=0.3, correlation=0.5),
    normal_mean(spread_given, []),
)
draw(
    right,
    "A plain function with a jump and a kink",
    qf.European(bonus, maturity=1),
    qf.BlackScholes(100, vol=0.3),
    normal_mean(
        lambda z: bonus(100 * np.exp(0.3 * z - 0.3**2 / 2)),
        [np.log(level / 100) / 0.3 + 0.3 / 2 for level in (80, 115)],
    ),
)
left.set_ylabel("true error of the price")
figure.legend(*left.get_legend_handles_labels(), loc="outside lower center", ncols=3, frameon=False)
figure.savefig(Path(__file__).with_suffix(".png"), dpi=100)
