"""Optimal grids, against a bare Lloyd sweep, a dense Newton, komm and ckwrap."""

import ckwrap
import komm
import numpy as np
from scipy.special import ndtr, ndtri

import qframe as qf
from tests.benchmarks.timing import best, report


def _moments(x):
    edges = np.concatenate([[-np.inf], (x[1:] + x[:-1]) / 2, [np.inf]])
    density = np.exp(-0.5 * edges * edges) / np.sqrt(2 * np.pi)
    return np.diff(ndtr(edges)), -np.diff(density), density[1:-1]


def sweep(x):
    mass, first, _ = _moments(x)
    return first / mass


def start(size):
    return np.sqrt(3) * ndtri((np.arange(size) + 0.5) / size)


def dense_newton(size):
    """The same iteration from the asymptotic point density, with a dense Hessian."""
    x = start(size)
    while True:
        mass, first, density = _moments(x)
        if np.max(np.abs(first / mass - x) / np.gradient(x)) < 1e-8:
            return x
        coupling = np.diff(x) * density / 4
        diagonal = mass - np.append(coupling, 0) - np.append(0, coupling)
        hessian = np.diag(diagonal) - np.diag(coupling, 1) - np.diag(coupling, -1)
        damping = np.diag(mass) / size**2
        while np.linalg.eigvalsh(hessian[-8:, -8:])[0] <= 0:
            hessian, damping = hessian + damping, 4 * damping
        step = np.linalg.solve(hessian, first - mass * x)
        x = x + step * min(1, 0.7 / max(np.max(-np.diff(step) / np.diff(x)), 1e-9))


def main():
    for size in 10**4, 10**4 + 1, 10**5, 10**5 + 1, 10**6:
        x, repeats = start(size), 3 if size == 10**6 else 20
        unit = best(lambda x=x: sweep(x), 3 * repeats)[0]
        for law, target in (qf.Normal(), 12), (qf.LogNormal(0, 0.5), 22):
            ours, grid = best(lambda law=law, size=size: qf.quantize(law, size), repeats)
            assert grid.residual <= 1e-8
            report(
                f"{type(law).__name__} grid of {size:,} / one Lloyd sweep",
                ours,
                unit,
                at_most=target,
            )

    ours, grid = best(lambda: qf.quantize(qf.Normal(), 1000), 50)
    theirs, points = best(lambda: dense_newton(1000))
    assert np.allclose(points, grid.points, atol=1e-4)
    report("Normal grid of 1,000 / Newton with a dense Hessian", ours, theirs, faster=50)

    ours, grid = best(lambda: qf.quantize(qf.Normal(), 256), 50)
    theirs, peer = best(
        lambda: komm.LloydMaxQuantizer(
            lambda x: np.exp(-x * x / 2) / np.sqrt(2 * np.pi), (-8, 8), 256
        ),
        1,
    )
    assert grid.distortion <= qf.Grid.from_points(qf.Normal(), peer.levels).distortion
    report("Normal grid of 256 / komm.LloydMaxQuantizer", ours, theirs, faster=1000)

    samples = np.random.default_rng(0).lognormal(0, 0.5, 10**6)
    ours, grid = best(lambda: qf.quantize(qf.Empirical(samples), 50))
    theirs, exact = best(lambda: ckwrap.ckmeans(samples, 50), 1)
    excess = grid.distortion / (exact.withinss.sum() / len(samples)) - 1
    assert excess < 0.01
    report(
        "50 points for 1,000,000 samples / ckwrap",
        ours,
        theirs,
        faster=10,
        note=f"(distortion {excess:+.3%})",
    )


if __name__ == "__main__":
    main()
