"""Each class has one fault, which the check named beside it must find."""

import functools
from typing import Any

import attrs
import numpy as np
import pytest
from scipy.special import ndtr, ndtri

import qframe as qf
from qframe.testing import checks


@attrs.frozen
class Decay(qf.Univariate):
    """The exponential law, if `mass` is 1."""

    mass: float = 1.0
    support = (0.0, np.inf)

    def pdf(self, x):
        return self.mass * np.exp(-x)


@attrs.frozen
class WrongCdf(Decay):
    def cdf(self, x):
        return -np.expm1(-1.0001 * np.maximum(x, 0))


@attrs.frozen
class WrongQuantile(Decay):
    def from_normal(self, z):
        return qf.Exponential(1.0001).from_normal(z)


@attrs.frozen
class WrongVariance(Decay):
    moments = (1.0, 2.0)


@attrs.frozen
class WrongCells(Decay):
    def cell_moments(self, cuts, order=2):
        mass, mean, *rest = qf.Exponential().cell_moments(cuts, order)
        return [mass, 1.001 * mean, *rest]


@attrs.frozen
class WrongSample(Decay):
    def sample(self, size, rng):
        return rng.exponential(1.1, size)


@attrs.frozen
class WrongSymmetry(Decay):
    symmetric = True


@attrs.frozen
class Pole(qf.Univariate):
    """The law of `100 + U**5` with `U` uniform on [-1, 1], if `mass` is 1."""

    mass: float = 1.0
    support = (99.0, 101.0)

    def pdf(self, x):
        return self.mass * 0.1 * np.maximum(np.abs(x - 100), 1e-300) ** -0.8

    def to_normal(self, x):
        y = np.clip(x - 100, -1, 1)
        return ndtri((1 + np.sign(y) * np.abs(y) ** 0.2) / 2)

    def from_normal(self, z):
        return 100 + (2 * ndtr(z) - 1) ** 5


@attrs.frozen
class Pair(qf.Multivariate):
    stretch: float = 1.0
    marginals = (qf.Normal(), qf.Normal())
    gaussian_form = qf.GaussianForm(np.zeros(2), np.array([[1, 0.1], [0.1, 1]]), log=False)

    def transform(self, draws):
        return self.stretch * draws


@attrs.frozen(eq=False)
class Declared(qf.Payoff):
    function: Any
    points: tuple = ()
    claims: qf.Regularity = attrs.field(factory=qf.Regularity)

    def __call__(self, x):
        return self.function(x)

    @property
    def breaks(self):
        return self.points

    @property
    def regularity(self):
        return self.claims


def declared(function, *breaks, **claims):
    return Declared(function, breaks, qf.Regularity(**claims))


@attrs.frozen(eq=False)
class Verified(Declared):
    verified = True


def hidden_window(x):
    return np.maximum(x - 100, 0) + 10 * ((x > 84) & (x < 84.01))


def hidden_bump(x):
    return np.log(x) + np.exp(-(((x - 1.37) / 1e-4) ** 2))


AFFINE_CALL = Verified(hidden_window, (100,), qf.Regularity(piecewise_affine=True))


@attrs.frozen
class ForgetfulCall(qf.Payoff):
    strike: float

    def __call__(self, x):
        return np.maximum(x - self.strike, 0)


@attrs.frozen(eq=False)
class FalseBatch(qf.Payoff):
    batched = True
    strike: qf.Real

    def __call__(self, x):
        return x - np.mean(self.strike) + 0 * np.asarray(self.strike)


@attrs.define
class Mutable(qf.Payoff):
    slope: float

    def __call__(self, x):
        return self.slope * x


@attrs.frozen
class EqualWeights(qf.Quantizer):
    def quantize(self, law, size):
        return qf.Grid(qf.quantize(law, size).points, np.full(size, 1 / size))


@attrs.frozen
class Huddled(qf.Quantizer):
    def quantize(self, law, size):
        return qf.Grid.from_points(law, law.from_normal(1e-3 * np.arange(size)))


@attrs.frozen
class SpoiltVectors(qf.Quantizer):
    fault: str

    def quantize(self, law, size):
        return qf.quantize(law, size)

    def quantize_vector(self, law, size, progress=None):
        count = 2 if self.fault == "stuck" else size
        grid = qf.quantize(law, count, quantizer=qf.CompetitiveLearning(draws=200))
        faults = {
            "weights": np.full(size, 1 / size),
            "distortion": 0.95 * grid.distortion,
            "points": grid.points[:, :1],
            "law": None,
        }
        return attrs.evolve(grid, **{k: v for k, v in faults.items() if k == self.fault})


@attrs.frozen
class GapOfGrids(qf.Integrator):
    """Takes the gap between two close grids for the error."""

    def integrate(self, payoff, law):
        coarse, fine = (qf.Cubature(size).integrate(payoff, law).value for size in (20, 21))
        return qf.Estimate(fine, abs(fine - coarse), "estimate", 41, "gap")


@attrs.frozen
class Refuser(qf.Integrator):
    def integrate(self, payoff, law):
        raise qf.InputError("Not this one.")


@attrs.frozen
class Plain(qf.Estimator):
    deviations: float = 1.96
    shift: float = 0.0
    seeded: bool = True

    def estimate(self, payoff, law):
        values = payoff(law.sample(1000, np.random.default_rng(self.seed * self.seeded)))
        error = values.std() / np.sqrt(1000)
        value = values.mean() + self.shift * error
        return qf.Estimate(value, self.deviations * error, "confidence", 1000, "plain")


def _square(bias, x, z):
    return z[:, :1] ** 2 + bias


@attrs.frozen
class Square(qf.ControlVariate):
    bias: float = 0.0

    def controls(self, payoff, law):
        return qf.Controls(functools.partial(_square, self.bias), [1.0])


@attrs.frozen
class LambdaControl(qf.ControlVariate):
    def controls(self, payoff, law):
        return qf.Controls(lambda x, z: z[:, :1], [0.0])


@attrs.frozen
class TwoStories(qf.Model):
    def law(self, maturity):
        return qf.BlackScholes(100, 0.2).law(maturity)

    def discount(self, maturity):
        return 0.95

    def path(self, times):
        return qf.BlackScholes(100, 0.22).path(times)

    def transition(self, start, end, price):
        return qf.BlackScholes(100, 0.22).transition(start, end, price)

    def parameter(self, name):
        return 100.0 if name == "spot" else None

    def with_parameter(self, name, value):
        return self


@attrs.frozen
class BadLaw(TwoStories):
    def law(self, maturity):
        return Decay(0.9)


@attrs.frozen
class Undiscounted(qf.Product):
    def expectation(self, model):
        return qf.Expectation(self.payoff, model.law(self.maturity), 1.0)


@attrs.frozen
class ForgetsCorrelation(qf.Product):
    def expectation(self, model):
        law = model.law(self.maturity)
        if law.dimension != 2:
            raise qf.InputError("Needs two assets.")
        law = qf.Independent(law.marginals) if law.gaussian_form else law
        return qf.Expectation(lambda x: self.payoff(x.mean(axis=1)), law, model.discount(1.0))


SMOOTH = {"continuous": True, "smoothness": np.inf}
FAULTS = [
    (Decay(1.001), "density_integrates_to_one", "integrates to 1.001"),
    (Pole(1.001), "density_integrates_to_one", "integrates to 1.001"),
    (WrongCdf(), "probabilities_agree_with_the_density", "cdf is"),
    (WrongQuantile(), "quantiles_agree_with_the_density", "from_normal is"),
    (WrongVariance(), "moments_agree_with_the_density", "variance in moments is 2, but"),
    (WrongCells(), "moments_agree_with_the_density", "mean in cell_moments"),
    (WrongSample(), "samples_follow_the_density", "frequency of sample"),
    (WrongSymmetry(), "standard_form_and_symmetry_are_true", "symmetric"),
    (Pair(1.1), "draws_follow_the_marginals", "coordinate 0"),
    (Pair(), "gaussian_form_is_true", "covariance in gaussian_form is 0.1"),
    (ForgetfulCall(37.5), "no_break_is_missing", "kink at x = 37.5,"),
    (Verified(hidden_window, (100,)), "no_break_is_missing", "jump at x = 84,"),
    (Verified(hidden_window, (100,)), "hides_no_feature_if_verified", "hides a feature"),
    (Verified(hidden_bump), "hides_no_feature_if_verified", "hides a feature"),
    (AFFINE_CALL, "has_the_declared_shape_and_constants", "affine between its breaks"),
    (declared(qf.CallSpread(100, 101), 100), "no_break_is_missing", "kink at x = 101,"),
    (declared(lambda x: x * x + 1e-3 * (x > 2)), "no_break_is_missing", "jump at x = 2,"),
    (declared(qf.PowerCall(3, 0.5)), "no_break_is_missing", "at x = 3,"),
    (declared(qf.PowerCall(3, 0.5), 3, **SMOOTH), "is_as_smooth_as_declared", r"\*\*0.5"),
    (declared(qf.PowerCall(3, 2), **SMOOTH), "is_as_smooth_as_declared", "near 3"),
    (declared(qf.PowerCall(3, 1.3), 3, smoothness=1.8), "is_as_smooth_as_declared", r"\*\*1.3"),
    (declared(qf.AssetCall(3), 3, **SMOOTH), "is_as_smooth_as_declared", "jumps at x = 3"),
    (declared(np.sqrt, convex=True), "has_the_declared_shape_and_constants", "is convex"),
    (declared(np.square, piecewise_affine=True), "has_the_declared_shape_and_constants", "affine"),
    (declared(np.sin, lipschitz=0.9), "has_the_declared_shape_and_constants", "Lipschitz"),
    (declared(lambda x: x - x.mean()), "maps_each_point_to_one_number", "that point alone"),
    (declared(lambda x: np.square(x, out=x)), "maps_each_point_to_one_number", "changes the array"),
    (declared(lambda x: x), "survives_pickling", "does not pickle"),
    (FalseBatch(100), "batch_agrees_with_single_trades", "batch over strike"),
    (Mutable(2.0), "is_a_frozen_attrs_class", "slope can be changed"),
    (EqualWeights(), "weights_and_distortion_are_those_of_the_points", "its cell holds"),
    (Huddled(), "distortion_falls_as_grids_grow", "10 points"),
    (SpoiltVectors("weights"), "grids_of_vectors_are_what_they_say", "its cell holds"),
    (SpoiltVectors("distortion"), "grids_of_vectors_are_what_they_say", "they have"),
    (SpoiltVectors("points"), "grids_of_vectors_are_what_they_say", "have shape"),
    (SpoiltVectors("law"), "grids_of_vectors_are_what_they_say", "has the law None"),
    (SpoiltVectors("stuck"), "grids_of_vectors_are_what_they_say", "far smaller grid"),
    (GapOfGrids(), "error_figure_covers_the_true_error", "is off by"),
    (Refuser(), "comes_near_known_values", "Every trial was refused.*Not this one"),
    (Plain(deviations=1), "intervals_cover_the_truth_95_times_in_100", "intervals miss"),
    (Plain(shift=1.5), "intervals_cover_the_truth_95_times_in_100", "intervals miss"),
    (Plain(seeded=False), "seed_chooses_the_sample", "seed is not used"),
    (Square(0.005), "controls_have_their_stated_means", "stated mean is 1, but"),
    (LambdaControl(), "controls_survive_pickling", "does not pickle"),
    (BadLaw(), "law_is_sound", "integrates to 0.9"),
    (TwoStories(), "discount_is_positive_and_starts_at_one", "is 0.95"),
    (TwoStories(), "path_agrees_with_the_law", "path at time"),
    (TwoStories(), "transition_agrees_with_the_law", "through transition"),
    (TwoStories(), "parameters_can_be_moved", "spot is 100"),
    (Undiscounted(qf.Call(100), 1), "price_is_discounted_by_the_model", "halved"),
    (ForgetsCorrelation(qf.Call(100), 1), "price_agrees_with_plain_sampling", "The price is"),
]


def named(subject, name, **setting):
    (check,) = (check for check in checks(subject, **setting) if str(check).endswith(f"-{name}"))
    return check


@pytest.mark.parametrize(("subject", "name", "message"), FAULTS, ids=[f[1] for f in FAULTS])
def test_a_fault_fails_its_check_with_the_cause(subject, name, message):
    with pytest.raises(AssertionError, match=message):
        named(subject, name)()


@pytest.mark.parametrize("check", checks(Decay(), Plain(), Square()), ids=str)
def test_the_same_classes_pass_without_their_fault(check):
    check()


@pytest.mark.parametrize(
    "name", ["density_integrates_to_one", "probabilities_agree_with_the_density"]
)
def test_a_pole_away_from_zero_is_no_fault(name):
    named(Pole(), name)()


@pytest.mark.parametrize("place", np.exp(ndtri(np.linspace(0.001, 0.999, 12))))
def test_a_slight_kink_is_found_wherever_it_lies(place):
    payoff = declared(lambda x: np.sin(x) + 0.01 * np.abs(x - place))
    with pytest.raises(AssertionError, match="kink"):
        named(payoff, "no_break_is_missing")()


def test_a_kink_in_a_smooth_payoff_of_a_vector_is_found():
    payoff = declared(lambda x: x.max(axis=1), **SMOOTH)
    with pytest.raises(AssertionError, match="as rough as"):
        named(payoff, "is_as_smooth_as_declared", law=Pair())()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [((), "one or more"), ((qf.Call,), "instances of"), ((qf.Call([1, 2]),), "strike is an array")],
)
def test_what_cannot_be_checked_is_refused(arguments, message):
    with pytest.raises(qf.InputError, match=message):
        checks(*arguments)


@attrs.frozen(eq=False)
class LooksAhead(qf.Product):
    def expectation(self, model):
        law = model.law(4 * self.maturity)
        return qf.Expectation(self.payoff, law, model.discount(self.maturity))


def test_a_product_that_reads_the_law_after_its_last_date_fails():
    with pytest.raises(AssertionError, match="reads the model's law at 4 years"):
        named(LooksAhead(qf.Call(100), 1), "observes_nothing_after_its_last_date")()


@attrs.frozen(eq=False)
class ForgetsTheCorrelation(qf.Payoff):
    def __call__(self, x):
        return np.abs(x[:, 0] - x[:, 1])

    def conditioned(self, law):
        return [qf.Expectation(np.abs, qf.Normal(0, np.sqrt(np.trace(law.gaussian_form.cov))))]


def test_a_wrong_conditioning_fails():
    name = "conditioning_keeps_the_expectation"
    named(ForgetsTheCorrelation(), name, law=qf.MultivariateNormal([0, 0], np.eye(2)))()
    with pytest.raises(AssertionError, match="sum of the conditioned terms"):
        named(ForgetsTheCorrelation(), name, law=qf.MultivariateNormal([0, 0], np.eye(2) + 1))()
