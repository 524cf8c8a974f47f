"""Checks of a product that states an `Induction`, and of what its rule declares."""

import functools
import math
import warnings
from collections.abc import Callable, Iterator, Sequence

import attrs
import numpy as np

from qframe.api import price
from qframe.core.dates import SAME_DATE
from qframe.core.errors import QFrameWarning
from qframe.core.types import Array
from qframe.engines.dynamics import is_certain, law_at
from qframe.engines.induction import Induction
from qframe.engines.rule import Rule as InductionRule
from qframe.engines.rule import margins_of, values_of
from qframe.engines.scanning import with_breaks_found
from qframe.engines.tree import QuantizationTree
from qframe.integrators.scan import scanned
from qframe.models.base import Model
from qframe.payoffs.base import Function
from qframe.products.base import Product, time_fields
from qframe.testing.products import Watched, ageing_brings_maturity_closer, model_for
from qframe.testing.setting import Rule, Setting, agree, require

# The reference tree has this many points times the square root of the number of dates, which keeps
# its error level, and this many steps for what may happen at any instant.
_TREE_SIZE, _TREE_STEPS = 100, 16
# Heuristic: beyond its own change between two sizes, a tree may be off by this share.
_TREE_SLACK = 2e-3
# A rule is examined on at most this many dates, with the value of going on at these multiples of
# the rule's own size, at prices with these normal scores.
_MOST_DATES, _GOING_ON, _SCORES = 12, (0.031, 0.37, 2.3), np.linspace(-4, 4, 33)
# A break that is found matches one that is declared within this share of the prices' range.
_SAME_PLACE = 1e-5


def stated(product: Product, model: Model) -> Induction:
    induction = product.induction(model)
    require(isinstance(induction, Induction), f"induction returned {induction!r}.")
    assert induction is not None
    return induction


def _undeclared(induction: Induction) -> Induction:
    """With its rule as a plain function, so that its breaks, margins and mark are not believed."""
    if (rule := induction.rule) is None:
        return induction
    return attrs.evolve(induction, rule=functools.partial(values_of, rule))


def _on_tree(induction: Induction, refinement: int) -> float:
    dates = len(induction.dates) + _TREE_STEPS * refinement * (induction.exercise is not None)
    size = refinement * math.ceil(_TREE_SIZE / 2 * math.sqrt(dates))
    tree = QuantizationTree(size, time_steps=_TREE_STEPS * refinement)
    # A coarse tree warns, but the checks allow for its error.
    with warnings.catch_warnings(action="ignore", category=QFrameWarning):
        return float(tree.solve(induction).value)


def price_agrees_with_a_tree(product: Product, setting: Setting) -> None:
    model = model_for(product, setting)
    plain, priced = _undeclared(stated(product, model)), price(product, model).scalar()
    brownian = model.increments is not None and model.increments.normal
    if plain.touch is not None and (plain.exercise is not None or not brownian):
        # The tree cannot watch this barrier at every instant, so the two look on the same dates.
        plain = plain.on_dates(_TREE_STEPS)
        priced = price(_OnDates(product.payoff, product.maturity, product), model).scalar()
    coarse, fine = _on_tree(plain, 1), _on_tree(plain, 2)
    tol = 3 * (abs(fine - coarse) + (priced.error or 0.0)) + _TREE_SLACK * abs(fine)
    source = "a quantization tree, with no use of what the rule declares, gives"
    agree("The price", priced.value, source, fine, tol)


@attrs.frozen(eq=False)
class _OnDates(Product):
    product: Product

    def induction(self, model: Model) -> Induction:
        return stated(self.product, model).on_dates(_TREE_STEPS)


def price_is_discounted_by_the_model(product: Product, setting: Setting) -> None:
    def from_tomorrow(scale: float) -> float:
        """Without today's rule, since what is paid today is not discounted."""
        watched = Watched(model_for(product, setting), discount_scale=scale)
        discrete = stated(product, watched).on_dates(2)

        def rule(date: int, x: Array, going_on: Array) -> Array:
            assert discrete.rule is not None
            return values_of(discrete.rule, date, x, going_on) if date else going_on

        return _on_tree(attrs.evolve(discrete, rule=rule), 1)

    whole, half = from_tomorrow(1.0), from_tomorrow(0.5)
    name = "With every discount factor after today halved, the price"
    agree(name, half, "should be", whole / 2, 1e-6 * abs(whole))


def observes_nothing_after_its_last_date(product: Product, setting: Setting) -> None:
    latest = stated(product, model_for(product, setting)).maturity
    last = max(float(np.max(times, initial=0.0)) for times in time_fields(product).values())
    require(
        latest <= last * (1 + SAME_DATE),
        f"The induction goes on to {latest:g} years, after the product's last date, {last:g}. If "
        "that is meant, make the date a field annotated Time, which theta moves.",
    )


def _dates(induction: Induction) -> Iterator[tuple[InductionRule, int, Array]]:
    """The rule with some of its dates, the first and the last among them, and usual prices."""
    count = len(induction.dates)
    for date in np.unique(np.linspace(0, count - 1, _MOST_DATES).round().astype(int)).tolist():
        time = float(induction.dates[date])
        if induction.rule is not None and not is_certain(induction.model, time).all():
            yield induction.rule, date, law_at(induction.model, time).from_normal(_SCORES)


def _levels(induction: Induction) -> Iterator[Array]:
    """Values of going on, as a column with another one for each regime."""
    paid = [
        np.abs(values_of(rule, date, x, np.zeros((induction.regimes, len(x))))).mean()
        for rule, date, x in _dates(induction)
    ]
    size = max(paid, default=0.0) or 1.0
    for level in _GOING_ON:
        yield size * level * np.sqrt(np.arange(1.0, 1 + induction.regimes))[:, None]


def rule_declares_its_breaks_and_choices(product: Product, setting: Setting) -> None:
    """Each jump or kink of the rule is at one of its `breaks`, or where a margin changes sign."""
    induction = with_breaks_found(stated(product, model_for(product, setting)))
    for level in _levels(induction):
        for rule, date, usual in _dates(induction):
            going_on = level * (date < len(induction.dates) - 1)
            value = functools.partial(_mixed, rule, date, going_on)
            law, gap = law_at(induction.model, induction.dates[date]), _SAME_PLACE * np.ptp(usual)
            declared = np.array(rule.breaks(date), float)
            for point in np.array(scanned(Function(value), law).breaks, float):
                sides = point + np.array([-gap, gap])
                if np.any(np.abs(declared - point) <= gap) or not _is_rough(value, point, gap):
                    continue
                margins = margins_of(rule, date, sides, going_on + 0 * sides)
                require(
                    margins is not None and np.any((margins[:, 0] > 0) != (margins[:, 1] > 0)),
                    f"On date {date} the rule jumps or bends at {point:.6g}, which is not among "
                    "its breaks, and none of its margins changes sign there.",
                )


def _mixed(rule: InductionRule, date: int, going_on: Array, x: Array) -> Array:
    """The sum of the rule over its regimes, with weights that keep their jumps from cancelling."""
    weights = np.log(np.arange(3.0, 3 + len(going_on)))
    return np.asarray(weights @ values_of(rule, date, x, going_on + 0 * x))


def _is_rough(value: Callable[[Array], Array], point: float, gap: float) -> bool:
    """Tells a jump or a kink from the cuts that a scan puts around a smooth bump.

    When the step is cut by 4, a smooth second difference falls by 16, and a kink's by 4.
    """
    far_left, left, middle, right, far_right = value(point + gap * np.array([-4.0, -1, 0, 1, 4]))
    near = abs(left - 2 * middle + right)
    return bool(near > abs(far_left - 2 * middle + far_right) / 8 + 1e-13 * abs(middle))


def verified_rule_spares_its_arguments(product: Product, setting: Setting) -> None:
    induction = stated(product, model_for(product, setting))
    level = next(_levels(induction))
    for rule, date, usual in _dates(induction):
        x, going_on = usual.copy(), level + 0 * usual
        values = values_of(rule, date, x, going_on)
        require(np.isfinite(values), f"On date {date} the rule gives a value that is not finite.")
        require(
            np.all(x == usual) and np.all(going_on == level),
            f"On date {date} the rule writes into its arguments. A verified rule gets no copies.",
        )


RULES: Sequence[Rule] = (
    price_agrees_with_a_tree,
    price_is_discounted_by_the_model,
    observes_nothing_after_its_last_date,
    ageing_brings_maturity_closer,
    rule_declares_its_breaks_and_choices,
    verified_rule_spares_its_arguments,
)
