"""A short cut that no price tests must fail its check if false, and not pass to other values."""

import attrs
import numpy as np
import pytest
from scipy.special import ndtr

import qframe as qf
from qframe.testing import checks


def run(subject, name, **setting):
    (check,) = (check for check in checks(subject, **setting) if str(check).endswith(f"-{name}"))
    check()


@attrs.frozen(eq=False)
class Decay(qf.Univariate):
    """The exponential law. Its `approximate_time_value` is off by `bias`."""

    scale: qf.Positive = 1.0
    bias: float = attrs.field(default=0.0, kw_only=True)
    claims: float = attrs.field(default=1e-6, kw_only=True)
    support = (0.0, np.inf)

    def pdf(self, x):
        return np.exp(-x / self.scale) / self.scale

    def approximate_time_value(self, strike):
        call = self.scale * np.exp(-np.maximum(strike, 0) / self.scale) - np.minimum(strike, 0)
        return self.scale, call - np.maximum(self.scale - strike, 0) + self.bias, self.claims


@attrs.frozen(eq=False)
class WrongMean(Decay):
    def approximate_time_value(self, strike):
        return 1.0000005, *super().approximate_time_value(strike)[1:]


@attrs.frozen(eq=False)
class CallsOnly(Decay):
    def time_value(self, strike):
        return 1.0, np.exp(-strike), 1.0


@attrs.frozen(eq=False)
class OneScaleForAll(qf.Univariate):
    batched = True
    scale: qf.Positive = 1.0
    support = (0.0, np.inf)

    def pdf(self, x):
        return np.exp(-x / self.scale) / self.scale

    def from_normal(self, z):
        return qf.Exponential(1 / self.scale).from_normal(z)

    def cell_moments(self, cuts, order=2):
        return qf.Exponential(1 / self.scale).cell_moments(cuts, order)

    def approximate_time_value(self, strike):
        return Decay(np.mean(self.scale)).approximate_time_value(strike)


@attrs.frozen(eq=False)
class Square(qf.SmoothPayoff):
    """Its formula is for one law at a time, and is off by `bias`."""

    bias: float = 0.0

    def __call__(self, x):
        return x * x if x.ndim == 1 else (x * x).sum(axis=1)

    def exact_expectation(self, law):
        parts = law.marginals if isinstance(law, qf.Multivariate) else [law]
        return np.sum([p.moments[0] ** 2 + p.moments[1] for p in parts]) + self.bias, 1e-14


@attrs.frozen(eq=False)
class NoError(Square):
    def exact_expectation(self, law):
        return super().exact_expectation(law)[0]


@attrs.frozen(eq=False)
class TwoValues(Square):
    def values_and_errors(self, x):
        return x, None


@attrs.frozen(eq=False)
class Bump(qf.SmoothPayoff):
    """Narrow enough to lie between the nodes that a loose tol is given."""

    verified = True

    def __call__(self, x):
        return 1 + x + np.exp(-(((x - 0.85) / 0.02) ** 2))


@attrs.frozen(eq=False)
class Walk(qf.Model):
    """Bachelier's model. In a batch, its `path` uses the first trade's value of `shared`."""

    batched = batched_path = True
    vol: qf.Positive = 20.0
    shared: str = ""

    def law(self, maturity):
        return qf.Bachelier(100, self.vol).law(maturity)

    def discount(self, maturity):
        return 1.0

    def path(self, times):
        vol = np.ravel(self.vol)[0] if self.shared == "vol" else self.vol
        times = np.atleast_2d(times)[0] if self.shared == "times" else times
        return qf.Bachelier(100, vol).path(times)


TIME_VALUES, PATHS = "time_values_agree_with_the_density", "batched_path_agrees_with_single_paths"
PAIR = qf.MultivariateNormal([0, 1], np.eye(2))


@pytest.mark.parametrize(
    ("subject", "law", "name", "message"),
    [
        (Decay(bias=2e-6), None, TIME_VALUES, "approximate_time_value is .* the density gives"),
        (Decay(bias=np.inf), None, TIME_VALUES, "approximate_time_value is inf"),
        (Decay(claims=-1.0), None, TIME_VALUES, "must not be negative"),
        (WrongMean(), None, TIME_VALUES, "mean in approximate_time_value"),
        (CallsOnly(), None, TIME_VALUES, "A time_value is"),
        (OneScaleForAll(), None, "batch_agrees_with_single_trades", "batch over scale"),
        (Square(1e-6), qf.Normal(), "exact_expectation_is_true", "is 1.000001, but"),
        (Square(0.05), PAIR, "exact_expectation_is_true", "is 3.05, but"),
        (NoError(), None, "exact_expectation_is_true", r"tuple \(value, error\)"),
        (TwoValues(), None, "maps_each_point_to_one_number", "values_and_errors"),
        (Bump(), qf.Normal(), "hides_no_feature_if_verified", "hides a feature"),
        (Walk(shared="times"), None, PATHS, "batch over times"),
        (Walk(shared="vol"), None, PATHS, "batch over vol"),
    ],
)
def test_a_false_short_cut_fails_its_check(subject, law, name, message):
    with pytest.raises(AssertionError, match=message):
        run(subject, name, law=law)


@pytest.mark.parametrize(
    "check", checks(Decay(bias=5e-7), Decay(bias=1.0, claims=np.inf), Square(), Walk()), ids=str
)
def test_a_true_one_passes(check):
    check()


def test_a_formula_that_is_not_batched_gets_one_law_at_a_time():
    assert qf.expect(Square(), qf.Normal([0, 1, 2], 1)).value == pytest.approx([1, 2, 5])


def test_a_approximate_time_value_that_is_not_finite_is_passed_over():
    mean = qf.expect(qf.Call(2), Decay(bias=np.inf), tol=1e-3)
    assert mean.value == pytest.approx(np.exp(-2))


class Doubling:
    def __call__(self, x):
        return 2 * super().__call__(x)


def test_a_payoff_with_other_values_loses_the_formula():
    class Quartic(Square):
        def __call__(self, x):
            return x**4

    class ByMixin(Doubling, Square): ...

    class Same(Square): ...

    means = [qf.expect(cls(), qf.Normal()) for cls in (Quartic, ByMixin, Same)]
    assert [mean.value for mean in means] == pytest.approx([3, 2, 1])
    assert means[-1].error_kind == "exact"


def test_a_law_with_another_density_loses_the_time_value():
    class Erlang(Decay):
        def pdf(self, x):
            return x * np.exp(-x)

    assert qf.expect(qf.Call(2), Erlang(), tol=1e-3).value == pytest.approx(4 * np.exp(-2))


def test_a_model_with_another_path_gets_one_asian_at_a_time():
    class OneAtATime(qf.BlackScholes):
        def path(self, times):
            return super().path(np.unique(times))

    asians = qf.Asian(qf.Call(100), 1, [[0.5, 1], [0.2, 0.4]])
    wanted = qf.price(asians, qf.BlackScholes(100, 0.2)).value
    assert qf.price(asians, OneAtATime(100, 0.2)).value == pytest.approx(wanted)


def test_a_model_whose_moves_depend_on_the_price_does_not_get_geskes_formula():
    def vol_at(price):
        return 0.2 + 0.1 * np.tanh(np.log(100 / price))

    class Skewed(qf.BlackScholes):
        def transition(self, start, end, price):
            deviation = vol_at(price) * np.sqrt(end - start)
            return qf.LogNormal(np.log(price) - deviation**2 / 2, deviation)

    z, step = np.linspace(-9, 9, 200_001, retstep=True)
    price = 100 * np.exp(0.2 * z - 0.02)
    d = np.log(price / 100) / vol_at(price) + vol_at(price) / 2
    call = price * ndtr(d) - 100 * ndtr(d - vol_at(price))
    truth = step * np.maximum(call - 5, 0) @ np.exp(-z * z / 2) / np.sqrt(2 * np.pi)
    found = qf.price(qf.Compound(qf.Call(5), 1, qf.Call(100), 2), Skewed(100, 0.2))
    assert found.value == pytest.approx(truth, abs=1e-6)
