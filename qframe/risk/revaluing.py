"""How nearby trades are priced, so that the errors of their prices cancel in differences."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import attrs
import numpy as np

from qframe.core.annotations import field_types
from qframe.core.batch import batch_shape
from qframe.core.estimate import Estimate
from qframe.core.fields import changed, replaced
from qframe.core.types import EPS, TINY, Array, Mask
from qframe.distributions.base import Univariate
from qframe.distributions.vector import Multivariate
from qframe.engines import dynamics
from qframe.engines.several_assets.joint_path import assets_in
from qframe.estimators.base import Estimator
from qframe.estimators.quasi_monte_carlo import SETS
from qframe.models.base import Model
from qframe.numerics.differences import Stencil
from qframe.numerics.figure import Figure, total
from qframe.payoffs.base import Expectation, is_smooth
from qframe.payoffs.evaluation import evaluate_with_errors
from qframe.products.base import Product
from qframe.risk.parameters import Trade
from qframe.solving.request import Request
from qframe.solving.several_dimensions import solve_by_default
from qframe.solving.solve import price_trades, run_method, share_of, solve, terms_of

# Prices good to rounding bear seven points, and a step that shrinks until two orders agree closely.
# A smooth payoff on fixed points is as smooth in a parameter, but is only good to a few digits.
# With a break, a second difference on fixed points is noise unless many points cross it, so the
# step is wide and stays so. The figures are heuristics, checked by the battery.
EXACT = Stencil(side=3, step=0.03, agreement=1e-5, shrinks=8, finds_kinks=True)
SMOOTH = Stencil(side=2, step=0.03, agreement=3e-3, shrinks=3)
_ROUGH = Stencil(side=2, step=0.1, agreement=2e-2, shrinks=1)
# A barrier, or a break that no vol smooths, is a kink which the step must shrink to clear.
_MAY_KINK = SMOOTH._replace(shrinks=8)
# The share of a price that is rounding: in one dimension, and in a sum over many points.
_ROUNDING_IN_ONE, _ROUNDING_IN_SEVERAL = 1e-13, 1e-12
# A price below the first figure usually comes from a far tail, where rounding is magnified. Asking
# for less than the second share of it would spend a quadrature's whole budget.
_FAR_TAIL_PRICE, _ROUNDING_IN_A_FAR_TAIL = 1e-6, 1e-10
# The relative rounding of a forward, and the share of it over which a slope there is measured.
_ROUNDING_OF_A_PRICE, _NEAR = 16 * EPS, 1e-3
# Where the default stands in for a method that has no tol, it aims at this share of the price.
_STAND_IN_AIM = 1e-4


class Repricer(NamedTuple):
    """Gives the `price` of a nearby trade, which is fit to be differenced by this `stencil`."""

    price: Callable[[Trade], Figure]
    stencil: Stencil


def repricer_for(trade: Trade, request: Request, price: Estimate) -> Repricer:
    """The default's routes serve, unless the caller chose to sample in several dimensions.

    A method that was chosen for its price, such as a cubature, may be far too coarse to difference.
    """
    product, model = trade
    default = attrs.evolve(request, method=None, tol=request.goal)
    if product.induction(model) is not None:
        # An engine is bumped itself, unless it gives no error for the differences to carry.
        own = default if price.error is None else request
        stencil = _MAY_KINK._replace(finds_kinks=_has_a_known_path(product, model))
        return Repricer(lambda trade: Figure.of_estimate(price_trades(*trade, own)), stencil)
    problem = product.expectation(model)
    if in_one_dimension(terms := terms_of(problem, None)):
        # Once a vol leaves 0 there may be many dimensions, where rounding is out of reach.
        certain = [term for term in terms if np.all(is_certain(term))]
        tight = default if certain else _to_rounding(default, price)
        noise = sum(map(_rounding_if_certain, certain), np.zeros(()))

        def priced(trade: Trade) -> Figure:
            figure = Figure.of_estimate(price_trades(*trade, tight))
            return figure._replace(bound=figure.bound + noise)

        return Repricer(priced, EXACT)
    if not isinstance(request.method, Estimator):
        if request.method is not None and default.tol is None and price.value:
            default = default.with_tol(_STAND_IN_AIM * np.abs(price.value))
        request = default
    terms = terms_of(problem, request.method)
    stencil = SMOOTH if all(is_smooth(term.payoff) for term in terms) else _ROUGH
    if _has_a_certain_asset(problem):
        stencil = stencil._replace(shrinks=_MAY_KINK.shrinks, finds_kinks=True)
    return Repricer(_CommonPoints(terms, request).price, stencil)


def _has_a_known_path(product: Product, model: Model) -> bool:
    """At expiry, or without vol. Nothing then smooths a kink, and prices are good to rounding."""
    if np.all(product.maturity == 0):
        return True
    return assets_in(model) == 1 and bool(np.all(dynamics.is_certain(model, product.maturity)))


def _has_a_certain_asset(problem: Expectation) -> bool:
    """Nothing smooths a kink in an asset without vol, such as the worst of several on a strike."""
    form = problem.law.gaussian_form if isinstance(problem.law, Multivariate) else None
    return form is not None and not np.diagonal(form.cov, axis1=-2, axis2=-1).all()


def in_one_dimension(terms: Sequence[Expectation]) -> bool:
    return all(isinstance(term.law, Univariate) for term in terms)


def is_certain(term: Expectation) -> Mask:
    """Whether a scalar law declares that it is a constant."""
    form = term.law.black_form if isinstance(term.law, Univariate) else None
    return np.asarray(form is not None and form.deviation == 0)


def _rounding_if_certain(term: Expectation) -> Array:
    """What the rounding of a constant does to its payoff.

    A price's own error has that only if the payoff declares a Lipschitz constant.
    """
    price = term.law.from_normal(np.zeros((1, *batch_shape(term))))
    low, high = (evaluate_with_errors(term.payoff, price * (1 + h))[0][0] for h in (-_NEAR, _NEAR))
    change = np.nan_to_num(np.abs(high - low))
    return np.asarray(term.discount * change / _NEAR * _ROUNDING_OF_A_PRICE)


def _to_rounding(request: Request, price: Estimate) -> Request:
    """Asks for prices near `price` to its rounding. A tolerance must be positive, even for 0."""
    size = np.abs(price.value)
    share = np.where(size < _FAR_TAIL_PRICE, _ROUNDING_IN_A_FAR_TAIL, _ROUNDING_IN_ONE)
    return request.with_tol(share * size + TINY)


class _CommonPoints:
    """Prices trades near the one that has these `terms`, on its grids or its random numbers."""

    def __init__(self, terms: Sequence[Expectation], request: Request) -> None:
        self._terms, self._request = terms, request
        self._repeats = [_repeating(term, share_of(request, len(terms))) for term in terms]

    def price(self, trade: Trade) -> Figure:
        product, model = trade
        problem = product.expectation(model)
        terms = terms_of(problem, self._request.method)
        aligned = [_aligned(*pair) for pair in zip(terms, self._terms, strict=False)]
        if len(terms) != len(self._terms) or None in aligned:
            # The bump changed the route, as when a vol leaves 0, so no points are common.
            return Figure.of_estimate(solve(problem, attrs.evolve(self._request, method=None)))
        pairs = zip(filter(None, aligned), self._repeats, strict=True)
        rows, bound, kind = total([repeat(term) for term, repeat in pairs])
        size = abs(rows[0]) + sum(float(term.scale) for term in terms)
        return Figure(rows, bound + _ROUNDING_IN_SEVERAL * size, kind)


def _aligned(term: Expectation, first: Expectation) -> Expectation | None:
    """`term` on the draws of the `first` price; `None` if it has other dimensions and cannot be."""
    payoff = term.payoff.aligned_with(first.payoff)
    if term.law.dimension == first.law.dimension:
        return replaced(term, payoff=payoff)
    return None if payoff is term.payoff else replaced(term, payoff=payoff, law=first.law)


def _repeating(term: Expectation, request: Request) -> Callable[[Expectation], Figure]:
    """Solves `term`, and gives the way to value a nearby one on its points."""
    if isinstance(method := request.method, Estimator):
        return _replicating(method, run_method(term, request, ()), request)
    if isinstance(term.law, Univariate):
        tight = _to_rounding(request, run_method(term, request, ()))
        return lambda nearby: Figure.of_estimate(run_method(nearby, tight, ()))
    repeat = solve_by_default(term, request, ())[1]
    return lambda nearby: repeat(nearby.payoff, nearby.law).times(nearby.discount)


def _replicating(
    method: Estimator, first: Estimate, request: Request
) -> Callable[[Expectation], Figure]:
    """Shares the `first` run's samples between several seeds, whose spread gives the error."""
    seed, fields = method.seed if request.seed is None else request.seed, field_types(type(method))
    if first.samples and "samples" in fields:
        least = 2 * getattr(method, "sets", 1)
        method = changed(method, samples=max(int(first.samples) // SETS, least))
        method = changed(method, tol=None) if "tol" in fields else method
    requests = [Request(None, method, SETS * seed + k, request.executor) for k in range(SETS)]

    def repeat(nearby: Expectation) -> Figure:
        means = [run_method(nearby, request, ()).value for request in requests]
        return Figure.of_replicates(np.array(means))

    return repeat
