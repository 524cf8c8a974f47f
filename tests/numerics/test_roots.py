import numpy as np
import pytest
from scipy.special import lambertw

from qframe.numerics.crossings import crossings
from qframe.numerics.roots import find_root


@pytest.mark.parametrize("plain_steps", [0, 3])
def test_roots_reach_rounding(plain_steps):
    target = np.geomspace(1e-6, 1e6, 25)
    roots = find_root(
        lambda x: (x * np.exp(x) - target, (1 + x) * np.exp(x)), 0.0, 20.0, 1.0, 1e-9, plain_steps
    )
    assert roots == pytest.approx(lambertw(target).real, rel=1e-11)


def test_a_root_is_found_where_newton_alone_diverges():
    shift = np.array([-7.0, 0.5, 9.0])
    roots = find_root(
        lambda x: (np.arctan(x - shift), 1 / (1 + (x - shift) ** 2)), -10.0, 10.0, 0.0, 1e-9
    )
    assert roots == pytest.approx(shift, abs=1e-12)


def test_without_a_root_the_nearer_end_is_given():
    shift = np.array([-7.0, 9.0])
    roots = find_root(lambda x: (x - shift, np.ones(2)), -1.0, 1.0, 0.0, 1e-12)
    assert roots == pytest.approx([-1, 1], abs=1e-11)


def test_two_crossings_between_scan_points_are_both_found():
    peaks = np.array([0.3, -1.2])
    scan = np.repeat(np.linspace(-8, 8, 9)[:, None], 2, axis=1)
    roots = crossings(lambda z, k: -((z - peaks[k]) ** 2), np.array([[-1e-4, 1.0]]), scan)
    assert roots[0] == pytest.approx([0.29, 0.31], abs=1e-12)
    assert np.isinf(roots[1]).all()


def test_a_steep_curve_does_not_settle_a_root_early():
    scan = np.linspace(-8, 8, 9)[:, None]
    roots = crossings(lambda z, k: np.exp(40 * z), np.array([[np.exp(40 * 0.7)]]), scan)
    assert roots[0, 0] == pytest.approx(0.7, abs=1e-12)
