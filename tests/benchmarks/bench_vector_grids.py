"""Grids of vectors, against the published ones and scikit-learn's `KMeans`.

Times are process times, since `KMeans` uses every core and qframe one. Every grid is judged here,
on the same fresh points, by code that shares nothing with the quantizer.
"""

import functools
import time

import numpy as np
from scipy.cluster.vq import vq
from scipy.stats import norm, qmc
from sklearn.cluster import KMeans

import qframe as qf
from tests.benchmarks.timing import report

# By dimension and size, the totals of the files N_d_nopti of Pagès and Printems.
PUBLISHED = {
    (2, 10): 0.32901, (2, 19): 0.187379, (2, 37): 0.099359, (2, 100): 0.038739,
    (2, 200): 0.019732, (2, 500): 0.0080059,
    (3, 10): 0.92587, (3, 45): 0.377278, (3, 100): 0.22939, (3, 500): 0.08204,
    (4, 10): 1.70167, (4, 25): 1.126756, (4, 100): 0.59726, (4, 500): 0.28022,
    (5, 10): 2.535288, (5, 40): 1.544919, (5, 100): 1.109063, (5, 500): 0.608827,
    (10, 100): 4.82356, (10, 1000): 3.13974,
}  # fmt: skip
KMEANS_DRAWS = 200_000
DRAWS = (200, 500, 1000, 2000, 5000, 10_000, 40_000)


def normal(dimension):
    return qf.MultivariateNormal(np.zeros(dimension), np.eye(dimension))


@functools.lru_cache(1)
def fresh_points(dimension):
    return norm.ppf(qmc.Sobol(dimension, rng=987).random(2**20) + 2.0**-31)


def distortion(points):
    blocks = np.split(fresh_points(points.shape[1]), 256)
    return float(np.mean([vq(block, points)[1] ** 2 for block in blocks]))


def timed(function, *arguments):
    start = time.process_time()
    result = function(*arguments)
    return time.process_time() - start, result


def against_the_published():
    for (dimension, size), published in PUBLISHED.items():
        seconds, grid = timed(qf.quantize, normal(dimension), size)
        judged, target = distortion(grid.points), 0.003 if dimension <= 5 else 0.01
        excess = judged / published - 1
        print(
            f"d = {dimension}, N = {size}: {judged:.6g} in {seconds:.1f} s (it says "
            f"{grid.distortion:.6g} ± {grid.distortion_error:.1g}), {excess:+.2%} on the published;"
            f" target {target:.1%}: {'met' if excess <= target else 'MISSED'}",
            flush=True,
        )


def against_kmeans():
    """The time of the fewest `draws` that reach the distortion of `KMeans`, over three seeds."""
    seeds = range(3)
    for dimension, size in (2, 100), (2, 500), (3, 100), (5, 100), (5, 500):
        runs = []
        for seed in seeds:
            sample = np.random.default_rng(seed).standard_normal((KMEANS_DRAWS, dimension))
            seconds, fitted = timed(KMeans(size, random_state=seed).fit, sample)
            runs.append((seconds, distortion(fitted.cluster_centers_)))
        theirs, goal = np.mean(runs, axis=0)
        for draws in DRAWS:
            quantizers = [qf.CompetitiveLearning(draws=draws, seed=seed) for seed in seeds]
            made = [timed(each.quantize, normal(dimension), size) for each in quantizers]
            ours, reached = np.mean([(t, distortion(grid.points)) for t, grid in made], axis=0)
            if reached <= goal:
                break
        note = f"(draws={draws}: {reached:.5g} against {goal:.5g})"
        work = f"{size} points in {dimension} dimensions / KMeans"
        report(work, ours if reached <= goal else np.inf, theirs, faster=5, note=note)


if __name__ == "__main__":
    against_kmeans()
    against_the_published()
