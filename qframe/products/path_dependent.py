"""Any payoff of one asset's prices at given dates."""

from typing import final

import attrs
import numpy as np

from qframe.core.dates import check_order
from qframe.core.fields import refusal
from qframe.core.functions import ShapeError
from qframe.core.types import Times, Vector, array_like
from qframe.distributions.multivariate import Multivariate
from qframe.models.base import Model
from qframe.payoffs.base import Expectation
from qframe.payoffs.evaluation import evaluate_with_errors
from qframe.products.base import Product
from qframe.products.fixings import check_fixings, law_of_fixings

# The payoff is checked on this many paths, whose draws are widened to reach a far strike.
_CHECKED_PATHS, _CHECK_WIDENING = 32, 2.0
# Two values of one path may differ by this share of the largest, even in single precision.
_ROUNDING = 1e-6


@final
@attrs.frozen(eq=False)
class PathDependent(Product):
    """Pays, at `maturity`, a function of `past_fixings` and the prices at `fixings`.

    The function gets a row a path and a column a fixing, past fixings first, and returns a value a
    path. It may also be written for one path, which is far slower, or be a `Payoff` of a vector.

    Attributes:
        payoff: The function.
        fixings: Times up to `maturity`, in order. A time of 0 gives today's price.
        past_fixings: Prices that are already fixed, oldest first.
    """

    fixings: Times = attrs.field(default=(), converter=array_like)
    past_fixings: Vector = attrs.field(default=(), converter=array_like)

    def __attrs_post_init__(self) -> None:
        super().__attrs_post_init__()
        check_fixings(self, self.fixings, self.past_fixings)
        check_order(self, "fixings", self.fixings, repeats=True)

    def expectation(self, model: Model) -> Expectation:
        law = law_of_fixings(self, model, self.fixings, self.past_fixings)
        self._check_payoff(law)
        return Expectation(self.payoff, law, model.discount(self.maturity))

    def _check_payoff(self, law: Multivariate) -> None:
        """Refuse a payoff that does not give each path one value, from that path alone."""
        draws = np.random.default_rng(0).standard_normal((_CHECKED_PATHS, len(law.drivers)))
        with np.errstate(all="ignore"):
            paths = law.from_normal(_CHECK_WIDENING * draws)
        try:
            together = evaluate_with_errors(self.payoff, paths, vector=True)[0]
        except ShapeError as error:
            raise refusal(
                self,
                f"the payoff gets an array of shape (paths, {law.dimension}), with a column for "
                "each past fixing and then each fixing, and must return shape (paths,), as "
                "s[:, -1] - s.mean(axis=1) does. A payoff of one price, such as a call, does not; "
                f"in a book, name a registered Payoff of a path. On a trial: {error}",
            ) from error
        pairs = np.split(paths, _CHECKED_PATHS // 2)
        apart = np.concatenate([evaluate_with_errors(self.payoff, x, True)[0] for x in pairs])
        rounding = _ROUNDING * np.abs(together[np.isfinite(together)]).max(initial=1.0)
        if not np.allclose(together, apart, rtol=0, atol=rounding, equal_nan=True):
            raise refusal(
                self,
                "the payoff's value on a path depends on the other paths, or is random. Each row "
                "is a path, so give axis=1 to any mean, sum, max or min, as in s.mean(axis=1).",
            )
