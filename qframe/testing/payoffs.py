"""Checks of a payoff's values against what it declares."""

import functools
from collections.abc import Callable, Iterator, Sequence

import attrs
import numpy as np

from qframe.api import expect
from qframe.core.annotations import field_specs
from qframe.core.errors import InputError
from qframe.core.estimate import ConvergenceError
from qframe.core.types import Array, Floats, Real
from qframe.distributions.base import Distribution, Univariate
from qframe.distributions.gaussian import MultivariateLogNormal, MultivariateNormal
from qframe.distributions.lognormal import LogNormal
from qframe.distributions.normal import Normal
from qframe.distributions.vector import Multivariate
from qframe.integrators.scan import scanned
from qframe.integrators.spot_check import check_declaration
from qframe.numerics.differences import OutOfRangeError, derivatives
from qframe.numerics.figure import Figure
from qframe.payoffs.base import Expectation, Function, Payoff
from qframe.payoffs.differential import Differential
from qframe.payoffs.evaluation import evaluate, evaluate_with_errors
from qframe.payoffs.regularity import Regularity
from qframe.risk.forward_risk import sampled_greeks
from qframe.risk.revaluing import SMOOTH
from qframe.solving.closed_form import by_formula
from qframe.testing.problems import sampled
from qframe.testing.roughness import rough_points
from qframe.testing.setting import Rule, Setting, agree, require

# A measured exponent is good to about this.
_MARGIN = 0.2
# The checks see features ten times as rare as a price does, and examine so many of them closely.
_RESOLUTION = 1e-5
_MAX_EXAMINED = 64
# A loose tolerance, as a share of the expectation.
_LOOSE_TOL = 1e-4
# A differential is averaged over so many points, and may be out by this share beyond their error.
_SAMPLES, _SHARE_OF_A_GREEK = 2**13, 1e-3


@attrs.frozen(eq=False)
class _Unverified(Payoff):
    """`payoff` with all that it declares but the mark that would spare it the scan."""

    payoff: Payoff

    def __call__(self, x: Array) -> Array:
        return evaluate_with_errors(self.payoff, x)[0]

    @property
    def breaks(self) -> Sequence[Real]:
        return self.payoff.breaks

    @property
    def regularity(self) -> Regularity:
        return self.payoff.regularity

    @property
    def resolution(self) -> float:
        return _RESOLUTION


def law_for(payoff: Payoff, setting: Setting) -> Distribution:
    """The law that was given, or a wide one around the payoff's breaks or fields."""
    if setting.law is not None:
        return setting.law
    breaks = _breaks(payoff)
    fields = [getattr(payoff, name) for name in field_specs(type(payoff))]
    sizes = np.abs(breaks if len(breaks) else [x for x in fields if isinstance(x, float)])
    size = float(sizes[np.isfinite(sizes)].max(initial=0.0)) or 1.0
    return LogNormal(np.log(size), 0.7) if np.all(breaks > 0) else Normal(0.0, size)


def _breaks(payoff: Payoff) -> Array:
    return np.unique(np.asarray(payoff.breaks, float))


def _across(law: Univariate, count: int) -> Array:
    return np.unique(law.from_normal(np.linspace(-6.0, 6.0, count) + 0.013))


def _across_and_around_features(payoff: Payoff, law: Univariate) -> Array:
    """Points across the law, and on both sides of each undeclared break that a scan finds."""
    x, plain = _across(law, 49), Function(_Unverified(payoff), resolution=_RESOLUTION)
    found = _breaks(scanned(plain, law))
    found = found[(found > x[0]) & (found < x[-1])]
    gaps = np.diff(np.r_[x[0], found, x[-1]])
    step = np.minimum(np.minimum(gaps[:-1], gaps[1:]), np.interp(found, x[1:], np.diff(x))) / 3
    new = ~np.isclose(found[:, None], _breaks(payoff), rtol=1e-9, atol=0).any(axis=1)
    return np.union1d(x, np.array([found - step, found + step])[:, new][:, :_MAX_EXAMINED])


def _lines(payoff: Payoff, setting: Setting) -> Iterator[tuple[Callable[[Array], Array], Array]]:
    """The payoff and points across its law; for a vector, along lines between draws."""
    law = law_for(payoff, setting)
    if isinstance(law, Univariate):
        yield (lambda x: evaluate(payoff, x)), _across_and_around_features(payoff, law)
        return
    for ends in law.sample(32, np.random.default_rng(0)).reshape(16, 2, -1):

        def section(t: Array, ends: Array = ends) -> Array:
            return evaluate(payoff, np.column_stack([1 - t, t]) @ ends, vector=True)

        yield section, np.linspace(0.0, 1.0, 9)


def maps_each_point_to_one_number(payoff: Payoff, setting: Setting) -> None:
    x = law_for(payoff, setting).sample(37, np.random.default_rng(0))
    given = x.copy()
    values = np.asarray(payoff(given))
    require(np.array_equal(given, x), "The payoff changes the array that it is given.")
    require(values.shape == (37,), f"Points of shape {x.shape} give shape {values.shape}.")
    require(np.isfinite(values), "A value is not finite. Say where the payoff applies, with law=.")
    alone = np.concatenate([payoff(x[k : k + 1].copy()) for k in range(len(x))])
    tol = 1e-10 * np.abs(alone).max()
    agree("A value among others", values, "that point alone gives", alone, tol)
    read = evaluate_with_errors(payoff, x, vector=x.ndim > 1)[0]
    agree("A value in values_and_errors", read, "a call gives", values, tol)


def no_break_is_missing(payoff: Payoff, setting: Setting) -> None:
    if not isinstance(law_for(payoff, setting), Univariate):
        return  # Breaks are points of a line.
    breaks = _breaks(payoff)
    for function, x in _lines(payoff, setting):
        for point, exponent in rough_points(function, x, breaks):
            # A Hölder payoff may be as rough as it declares, anywhere.
            allowed = (
                exponent > 1 + _MARGIN or 1 < payoff.regularity.smoothness < exponent + _MARGIN
            )
            require(
                allowed or np.isclose(point, breaks, rtol=1e-5, atol=1e-6 * np.diff(x).min()).any(),
                f"The payoff has a {'jump' if exponent < _MARGIN else 'kink'} at x = {point:.6g}, "
                f"which is not among its breaks {breaks.tolist()}.",
            )


def is_as_smooth_as_declared(payoff: Payoff, setting: Setting) -> None:
    declared, breaks = payoff.regularity, _breaks(payoff)
    if len(breaks) and not isinstance(law_for(payoff, setting), Univariate):
        return
    for function, x in _lines(payoff, setting):
        for point, exponent in rough_points(function, x, breaks):
            require(
                exponent + _MARGIN >= max(declared.smoothness, 0.25 * declared.continuous),
                f"The payoff declares {'continuity and ' * declared.continuous}the smoothness "
                f"{declared.smoothness:g}, but near {point:.6g} it is as rough as "
                f"|x|**{exponent:.1f}.",
            )
        for point in breaks[(breaks > x[0]) & (breaks < x[-1]) & declared.continuous]:
            step = abs(point) or np.diff(x).min()
            sides = function(point + step * np.array([-1e-4, 1e-4, -1e-14, 1e-14]))
            wide, narrow = np.abs(sides[1::2] - sides[::2])
            require(
                narrow <= wide / 2 + 1e-10 * np.abs(sides).max(),
                f"The payoff declares that it is continuous, but jumps at x = {point:.6g}.",
            )


def has_the_declared_shape_and_constants(payoff: Payoff, setting: Setting) -> None:
    if isinstance(law := law_for(payoff, setting), Univariate):
        for count in (31, 1001):
            check_declaration(payoff, _across(law, count))
        scanned(_Unverified(payoff), law)  # Tests it around each undeclared feature too.
        return
    declared = payoff.regularity
    for function, t in _lines(payoff, setting):
        values = function(t)
        bend, noise = np.diff(values, 2), 1e-11 * np.abs(values).max()
        require(not declared.convex or bend >= -noise, "The payoff is not convex, as declared.")
        require(not declared.concave or bend <= noise, "The payoff is not concave, as declared.")


def _from_values(payoff: Payoff, law: Distribution) -> tuple[float, float]:
    """The expectation with no use of a declaration, and how far off it may be."""
    if isinstance(law, Univariate):
        mean = expect(Function(_Unverified(payoff), resolution=_RESOLUTION), law).scalar()
        return mean.value, 2 * (mean.error or 0.0) + 1e-10 * abs(mean.value)
    value, error = sampled(Expectation(payoff, law))
    return value, 3 * error + 1e-9 * abs(value)


def hides_no_feature_if_verified(payoff: Payoff, setting: Setting) -> None:
    if not (payoff.verified and isinstance(law := law_for(payoff, setting), Univariate)):
        return
    try:
        wanted, slack = _from_values(payoff, law)
    except ConvergenceError:
        return  # There is no value to compare with, as under a law too heavy for it.
    what = "It is marked verified, but hides a feature: its expectation"
    # With a loose tol the default takes fewer points, which may step over what it otherwise sees.
    for tol in None, (_LOOSE_TOL * abs(wanted) + slack or None):
        got = expect(payoff, law, tol=tol)
        agree(what, got.value, "a scan of its values gives", wanted, 2 * (got.error or 0.0) + slack)


def exact_expectation_is_true(payoff: Payoff, setting: Setting) -> None:
    law = law_for(payoff, setting)
    if (formula := by_formula(Expectation(payoff, law), ())) is None:
        return
    value, error = formula
    if np.isfinite(value + error):
        wanted, slack = _from_values(payoff, law)
        agree("exact_expectation", value, "the payoff's values give", wanted, error + slack)


def conditioning_keeps_the_expectation(payoff: Payoff, setting: Setting) -> None:
    law = law_for(payoff, setting)
    if (terms := payoff.conditioned(law)) is None:
        return
    require(
        len(terms) and all(isinstance(term, Expectation) for term in terms),
        f"conditioned must return None or a list of Expectation objects, got {terms!r}.",
    )
    wanted, error = sampled(Expectation(payoff, law))
    total, errors = np.sum([sampled(term) for term in terms], axis=0)
    tol = 3 * (error + errors) + 1e-9 * abs(wanted)
    agree("The sum of the conditioned terms", total, "the payoff itself gives", wanted, tol)


def differential_gives_the_derivatives(payoff: Payoff, setting: Setting) -> None:
    """Its value against the payoff's; its deltas and gammas against central differences."""
    law = law_for(payoff, setting)
    form = law.gaussian_form if isinstance(law, Multivariate) else None
    if form is None or (differential := payoff.differentiated(law)) is None:
        return
    require(
        isinstance(differential, Differential),
        f"differentiated must return None or a Differential, got {differential!r}.",
    )
    assets, std = law.dimension, np.sqrt(np.diag(form.cov))
    shapes = [
        np.shape(x) for x in differential.summed(np.zeros((1, differential.draws)), np.ones(1))
    ]
    needed = [(), (assets,), (assets, assets)]
    require(shapes == needed, f"summed must give the shapes {needed}, got {shapes}.")

    centre, source = sampled_greeks(_SAMPLES, 0, differential), "a difference gives"
    (wanted, error), value = sampled(Expectation(payoff, law)), centre.entry(0)
    tol = 3 * (error + value.error) + 1e-9 * abs(wanted)
    agree("The differential's value", value.value, "the payoff itself gives", wanted, tol)

    forwards = np.exp(form.mean + std**2 / 2) if form.log else form.mean
    widths = np.minimum(std, 1.0) * forwards if form.log else std

    def moved(k: int, step: Floats) -> Figure:
        """The value and the deltas, with one forward moved."""
        change = step * np.eye(assets)[k]
        mean = form.mean + (np.log1p(change / forwards) if form.log else change)
        family = MultivariateLogNormal if form.log else MultivariateNormal
        if (nearby := payoff.differentiated(family(mean, form.cov))) is None:
            raise InputError("It has no differential there.")
        return sampled_greeks(_SAMPLES, 0, nearby.aligned_with(differential)).entry(first_order)

    first_order, stencil = slice(1 + assets), SMOOTH._replace(shrinks=0)
    for k in np.flatnonzero(std).tolist():
        at = functools.partial(moved, k)
        try:
            (slopes,) = derivatives(
                at, lambda x: x, centre.entry(first_order), widths[k], stencil, 1
            )
        except OutOfRangeError:
            continue
        for name, place, entries in (
            (f"The delta of entry {k}", slice(1), slice(1 + k, 2 + k)),
            (f"A gamma of entry {k}", slice(1, None), slice(1 + assets + k, None, assets)),
        ):
            own, other = centre.entry(entries), slopes.entry(place)
            tol = 3 * (own.error + other.error) + _SHARE_OF_A_GREEK * np.abs(other.value).max()
            agree(name, own.value, source, other.value, tol)


RULES: Sequence[Rule] = (
    maps_each_point_to_one_number,
    no_break_is_missing,
    is_as_smooth_as_declared,
    has_the_declared_shape_and_constants,
    hides_no_feature_if_verified,
    exact_expectation_is_true,
    conditioning_keeps_the_expectation,
    differential_gives_the_derivatives,
)
