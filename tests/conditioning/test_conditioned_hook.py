"""What a payoff's own `conditioned` may rely on, and what it is saved from."""

import attrs
import numpy as np
import pytest
from scipy.special import ndtr

import qframe as qf


def margrabe(first, second, deviation):
    d = np.log(first / second) / deviation + deviation / 2
    return first * ndtr(d) - second * ndtr(d - deviation)


@attrs.frozen(eq=False)
class First(qf.Payoff):
    """The first entry, conditioned by code that knows nothing of batches."""

    def __call__(self, x):
        return x[:, 0]

    def conditioned(self, law):
        form = law.gaussian_form
        return [qf.Expectation(qf.Call(0), qf.LogNormal(form.mean[0], form.cov[0, 0] ** 0.5))]


@attrs.frozen(eq=False)
class Exchange(qf.Payoff):
    def __call__(self, x):
        return np.maximum(x[:, 0] - x[:, 1], 0)

    def conditioned(self, law):
        return [qf.Expectation(qf.OfSum(qf.Call(0), [1, -1]), law)]


def test_a_class_that_is_not_batched_is_conditioned_under_one_law_at_a_time():
    law = qf.BlackScholes([[100, 50], [70, 20]], [0.2, 0.3], correlation=0.5).law(1)
    assert qf.expect(First(), law).value == pytest.approx([100, 70])
    assert qf.expect(2 * First() + 1, law).value == pytest.approx([201, 141])


def test_a_conditioned_term_is_conditioned_in_turn():
    law = qf.BlackScholes([100, 90], [0.3, 0.4], correlation=0).law(1)
    found = qf.expect(Exchange(), law)
    assert found == qf.expect(qf.OfSum(qf.Call(0), [1, -1]), law)
    assert found.value == pytest.approx(margrabe(100, 90, 0.5), abs=1e-7)


def test_a_subclass_with_other_values_does_not_inherit_the_conditioning():
    class Doubled(Exchange):
        def __call__(self, x):
            return 2 * super().__call__(x)

    law = qf.BlackScholes([100, 90], [0.3, 0.4], correlation=0).law(1)
    found = qf.expect(Doubled(), law, tol=1e-2)
    assert found.value == pytest.approx(2 * margrabe(100, 90, 0.5), abs=2e-2)


def test_a_payoff_that_returns_itself_is_still_priced():
    class Circular(qf.Payoff):
        def __call__(self, x):
            return x**2

        def conditioned(self, law):
            return [qf.Expectation(self, law)]

    assert qf.expect(Circular(), qf.Normal()).value == pytest.approx(1)


@pytest.mark.parametrize(
    ("payoff", "vols"),
    [
        (qf.OfSum(qf.Call(0), [[1, -1], [-1, 1]]), [0.2, 0.3]),
        (qf.OfSum(qf.Call(190), [1, 1]), [[0.2, 0.3], [0, 0]]),
        (qf.OfWorst(qf.Call([90, 100])), [0.2, 0.3, 0.4]),
    ],
)
def test_trades_that_need_different_formulas_are_not_conditioned_together(payoff, vols):
    law = qf.BlackScholes(100, vols, correlation=0.5).law(1)
    with pytest.raises(qf.InputError, match="batch_labels"):
        payoff.conditioned(law)


def test_a_bare_expectation_is_refused_with_what_is_wanted():
    class Bare(Exchange):
        def conditioned(self, law):
            return qf.Expectation(qf.Call(0), qf.Normal())

    with pytest.raises(qf.InputError, match="a list of Expectation"):
        qf.expect(Bare(), qf.MultivariateNormal([0, 0], np.eye(2)))
