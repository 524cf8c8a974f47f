"""Checks of scalar and vector laws. Each closed form is played against the density alone."""

from collections.abc import Sequence

import numpy as np
from scipy.special import ndtr

from qframe.core.types import Real
from qframe.distributions.base import Univariate
from qframe.distributions.vector import Multivariate
from qframe.testing.density import derived
from qframe.testing.setting import Rule, Setting, agree, follows, require

_Z = np.linspace(-4.0, 4.0, 17) + 0.013
_DRAWS = 2**16
_SOURCE = "the density gives"


def _tol(law: Univariate, reference: Univariate) -> float:
    return 1e-8 + 10 * (law.precision + reference.precision)


def density_integrates_to_one(law: Univariate, setting: Setting) -> None:
    if law.atoms is not None:
        values, weights = law.atoms
        require(np.diff(values) > 0, "The values of atoms must increase.")
        require(weights >= 0, "The probabilities of atoms must not be negative.")
        agree("The mass of the atoms", weights.sum(), "must be", 1.0, 1e-9)
    if (lattice := law.lattice) is not None and law.atoms is not None:
        k, probabilities = lattice.table.listed()  # Tabulating refuses any other mass than 1.
        place = np.searchsorted(values, lattice.value(k)).clip(max=len(values) - 1)
        given = np.where(values[place] == lattice.value(k), weights[place], 0.0)
        agree("A probability in atoms", given, "the lattice gives", probabilities, 1e-9)
    derived(law).cdf(0.0)  # Tabulating the density refuses any other mass.


def probabilities_agree_with_the_density(law: Univariate, setting: Setting) -> None:
    reference = derived(law)
    x, tol = reference.from_normal(_Z), _tol(law, reference)
    x = np.r_[x, [end + side for end, side in zip(law.support, (-1, 1), strict=True)]]
    x = x[np.isfinite(x)]
    agree("to_normal, as a probability,", ndtr(law.to_normal(x)), _SOURCE, reference.cdf(x), tol)
    agree("cdf", law.cdf(x), _SOURCE, reference.cdf(x), tol)
    agree("sf", law.sf(x), _SOURCE, reference.sf(x), tol)


def quantiles_agree_with_the_density(law: Univariate, setting: Setting) -> None:
    reference = derived(law)
    tol = _tol(law, reference)
    low, wanted, high = (reference.quantile(np.clip(ndtr(_Z) + s, 0, 1)) for s in (-tol, 0, tol))
    room = high - low + 1e-12 * np.abs(wanted)
    agree("from_normal", law.from_normal(_Z), _SOURCE, wanted, room)
    agree("quantile", law.quantile(ndtr(_Z)), _SOURCE, wanted, room)


def moments_agree_with_the_density(law: Univariate, setting: Setting) -> None:
    reference = derived(law)
    cuts, tol = np.unique(reference.from_normal(_Z[4:-4])), 100 * _tol(law, reference)
    width = np.ptp(cuts) + 1e-6 * np.abs(cuts).max()

    def compare(name: str, got: Real, wanted: Real, unit: float) -> None:
        # A moment that does not exist may be given as infinite or as NaN.
        got, wanted = (np.where(np.isfinite(m), m, np.inf) for m in (got, wanted))
        size = np.where(np.isfinite(wanted), np.abs(wanted), 0.0)
        agree(name, got, _SOURCE, wanted, tol * (unit + size))

    for order in (1, 2):
        given, own = law.cell_moments(cuts, order), reference.cell_moments(cuts, order)
        require(len(given) > order, f"cell_moments must give {order + 1} arrays at order {order}.")
        compare("A mass in cell_moments", given[0], own[0], 0.01)
        held = own[0] > 0
        for power, name in enumerate(("mean", "variance")[:order], 1):
            got, wanted = given[power][held], own[power][held]
            compare(f"A {name} in cell_moments", got, wanted, width**power)
    for k, name in enumerate(("mean", "variance")):
        compare(f"The {name} in moments", law.moments[k], reference.moments[k], width ** (k + 1))


def standard_form_and_symmetry_are_true(law: Univariate, setting: Setting) -> None:
    (standard, shift, scale), wanted = law.standard_form, law.from_normal(_Z)
    tol = 1e-6 * (np.ptp(wanted[4:-4]) + np.abs(wanted))
    mapped = shift + scale * standard.from_normal(_Z if scale > 0 else -_Z)
    agree("A quantile by standard_form", mapped, "the law's own is", wanted, tol)
    if law.symmetric:
        agree("A quantile", wanted, "symmetric makes it", -law.from_normal(-_Z), tol)


def black_form_is_true(law: Univariate, setting: Setting) -> None:
    if (form := law.black_form) is None:
        return
    forward, s, log, shift = form
    require(s >= 0, f"The deviation in black_form must not be negative, got {s}.")
    require(
        forward > 0 if log else shift == 0,
        f"A log-normal black_form needs a positive forward, and a normal one no shift, got {form}.",
    )
    declared = shift + forward * np.exp(s * _Z - s * s / 2) if log else forward + s * _Z
    wanted = law.from_normal(_Z)
    tol = 1e-6 * np.gradient(wanted, _Z) + 1e-12 * (np.abs(wanted) + abs(shift))
    agree("A quantile by black_form", declared, "the law's own is", wanted, tol)


@np.errstate(all="ignore")  # As in a price, where a strike may lie outside the support.
def time_values_agree_with_the_density(law: Univariate, setting: Setting) -> None:
    """The exact and the approximate ones, at strikes in the law and far beyond it."""
    inside = law.from_normal(_Z)
    width = float(np.ptp(inside[4:-4]))
    strikes = np.r_[inside, 2 * inside[[0, -1]] - inside[len(_Z) // 2]]
    closed, quick = law.time_value(strikes), law.approximate_time_value(strikes)
    if closed is None and quick is None:
        return
    reference = derived(law)
    mean = float(reference.moments[0])
    wanted = np.array([_time_value(reference, strike) for strike in strikes])
    tol = _tol(law, reference) * (width + wanted) + 1e-13 * abs(mean)
    for name, given in ("time_value", closed), ("approximate_time_value", quick):
        if given is None:
            continue
        require(len(given) == 3, f"{name} must return None or three values, got {given!r}.")
        its_mean, value, last, _ = np.broadcast_arrays(*given, strikes)
        error = last if given is quick else np.zeros(len(strikes))
        require(~(error < 0), f"The error in {name} must not be negative.")
        agree(f"The mean in {name}", its_mean, _SOURCE, mean + 0 * strikes, tol)
        served = np.isfinite(error)
        agree(f"A {name}", value[served], _SOURCE, wanted[served], (error + tol)[served])


def _time_value(law: Univariate, strike: float) -> float:
    """The smaller of a put and a call."""
    mass, mean = law.cell_moments(np.array([strike]), 1)
    return float(np.min(mass * np.abs(np.where(mass > 0, mean, strike) - strike)))


def samples_follow_the_density(law: Univariate, setting: Setting) -> None:
    draws = law.sample(_DRAWS, np.random.default_rng(0))
    require(draws.shape == (_DRAWS,), f"sample({_DRAWS}) has shape {draws.shape}.")
    follows("sample", draws, derived(law))


SCALAR: Sequence[Rule] = (
    density_integrates_to_one,
    probabilities_agree_with_the_density,
    quantiles_agree_with_the_density,
    moments_agree_with_the_density,
    standard_form_and_symmetry_are_true,
    black_form_is_true,
    time_values_agree_with_the_density,
    samples_follow_the_density,
)


def marginals_and_drivers_are_sound(law: Multivariate, setting: Setting) -> None:
    count = len(law.marginals)
    require(law.dimension == count, f"dimension is {law.dimension}, with {count} marginals.")
    for part in dict.fromkeys([*law.marginals, *law.drivers]):
        for rule in SCALAR:
            rule(part, setting)


def draws_follow_the_marginals(law: Multivariate, setting: Setting) -> None:
    rng, shape = np.random.default_rng(0), (_DRAWS, law.dimension)
    mapped = law.transform(np.column_stack([driver.sample(_DRAWS, rng) for driver in law.drivers]))
    for name, x in (("transform", mapped), ("sample", law.sample(_DRAWS, rng))):
        require(x.shape == shape, f"{name} gives shape {x.shape}, not {shape}.")
        for k, marginal in enumerate(law.marginals):
            follows(f"coordinate {k} of {name}", x[:, k], marginal)


def gaussian_form_is_true(law: Multivariate, setting: Setting) -> None:
    if (form := law.gaussian_form) is None:
        return
    x = law.sample(_DRAWS, np.random.default_rng(0))
    x = np.log(x) if form.log else x
    std, source = np.sqrt(np.diag(form.cov)), "a sample gives"
    noise = 5 * std / np.sqrt(_DRAWS) + 1e-9 * np.abs(form.mean)
    agree("A mean in gaussian_form", form.mean, source, x.mean(axis=0), noise)
    cov = np.atleast_2d(np.cov(x, rowvar=False))
    agree(
        "A covariance in gaussian_form", form.cov, source, cov, 1.5 * np.outer(std, noise) + 1e-20
    )


VECTOR: Sequence[Rule] = (
    marginals_and_drivers_are_sound,
    draws_follow_the_marginals,
    gaussian_form_is_true,
)
