"""Engines, rules and models with one fault each, which the check named beside it must find."""

import attrs
import numpy as np
import pytest

import qframe as qf
from qframe.testing import checks

TREE = qf.QuantizationTree(60)


@attrs.frozen(eq=False)
class Simplifying(qf.Engine):
    """The tree, on an induction that `change` has spoilt."""

    change: object

    def solve(self, induction):
        return TREE.solve(self.change(induction))


@attrs.frozen(eq=False)
class Boastful(qf.Engine):
    def solve(self, induction):
        return attrs.evolve(TREE.solve(induction), error=1e-6, error_kind="estimate")


def european(induction):
    if induction.rule is not None:
        return induction
    return qf.Induction(induction.model, induction.dates, lambda _, x, v: induction.exercise(x))


@attrs.frozen(eq=False)
class Callable(qf.Rule):
    """A coupon of 8 above 95, the holder's right to 0.9 times the price, and at last 100."""

    verified = True
    fault: str = ""
    scale: float = 1.0

    def __call__(self, date, x, going_on):
        if date == 2:
            return 100 * self.scale + 0 * x
        value = np.maximum(0.9 * x, going_on) + 8 * (x > 95)
        if self.fault == "hidden bonus":
            return going_on + 1000 * (np.abs(x - 103) < 0.03)
        if self.fault == "writes":
            going_on[:] = value
        return value

    def breaks(self, date):
        return {"no break": [], "wrong break": [96.0]}.get(self.fault, [95.0])

    def margins(self, date, x, going_on):
        return None if date == 2 or self.fault == "no margin" else 0.9 * x - going_on


@attrs.frozen(eq=False)
class Note(qf.Product):
    fault: str = ""

    def induction(self, model):
        dates = self.maturity * np.array([0.3, 0.6, 2 if self.fault == "late" else 1])
        scale = model.discount(self.maturity) if self.fault == "discounts" else 1.0
        return qf.Induction(model, dates, Callable(self.fault, scale))


@attrs.frozen(eq=False)
class Declaring(qf.Model):
    """A normal price whose variance is `time**power`, with `increments` as given."""

    log: bool = False
    power: float = 1.0

    def law(self, maturity):
        return self.transition(0.0, maturity, 100.0)

    def transition(self, start, end, price):
        return qf.Normal(price, np.sqrt(end**self.power - start**self.power))

    def discount(self, maturity):
        return 1.0

    @property
    def increments(self):
        return qf.Increments(log=self.log, normal=True)


@attrs.frozen(eq=False)
class Skewed(Declaring):
    increments = Declaring.increments

    def transition(self, start, end, price):
        return qf.Gamma(3 * (end - start)) + price if end > start else qf.Normal(price, 0)


@attrs.frozen(eq=False)
class OnePrice(Declaring):
    def transition(self, start, end, price):
        return super().transition(start, end, np.mean(price) + 0 * price)


def note(fault=""):
    return Note(qf.Call(100), 1, fault)


FAULTS = [
    (Simplifying(european), "comes_near_known_values", "an American put"),
    (Simplifying(lambda i: attrs.evolve(i, touch=None)), "comes_near_known_values", "knocks out"),
    (Simplifying(lambda i: i.on_dates(20)), "comes_near_known_values", "knocks out"),
    (Boastful(), "error_figure_covers_the_true_error", "states the error 1e-06"),
    (note("no break"), "rule_declares_its_breaks_and_choices", "jumps or bends at 95"),
    (note("wrong break"), "rule_declares_its_breaks_and_choices", "jumps or bends at 95"),
    (note("no margin"), "rule_declares_its_breaks_and_choices", "none of its margins"),
    (note("hidden bonus"), "price_agrees_with_a_tree", "but a quantization tree"),
    (note("writes"), "verified_rule_spares_its_arguments", "writes into its arguments"),
    (note("discounts"), "price_is_discounted_by_the_model", "halved"),
    (note("late"), "observes_nothing_after_its_last_date", "goes on to 2 years"),
    (Declaring(log=True), "increments_are_as_declared", "declares log=True"),
    (Declaring(power=2), "increments_are_as_declared", "changes lists no time"),
    (Skewed(), "increments_are_as_declared", "declares normal"),
    (OnePrice(), "transition_starts_from_each_price", "that price alone"),
]


@pytest.mark.parametrize(("subject", "name", "message"), FAULTS, ids=[f[1] for f in FAULTS])
def test_a_fault_fails_its_check_with_the_cause(subject, name, message):
    (check,) = (check for check in checks(subject) if str(check).endswith(f"-{name}"))
    with pytest.raises(AssertionError, match=message):
        check()


@pytest.mark.parametrize("check", checks(note(), Declaring(), TREE), ids=str)
def test_the_same_classes_pass_without_their_fault(check):
    check()
