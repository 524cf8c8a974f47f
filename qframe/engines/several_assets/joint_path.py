"""What engines read of a model of several assets."""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from qframe.core.fields import refusal
from qframe.core.types import Array
from qframe.distributions.vector import Multivariate, as_distribution
from qframe.engines.dynamics import without_rounding
from qframe.engines.induction import Induction
from qframe.models.base import Model

# A direction whose variance is below this share of the largest is rounding, and is dropped.
_NO_VARIANCE = 1e-13


def assets_in(model: Model) -> int:
    """How many assets the model has."""
    return as_distribution(model.law(0.0)).dimension


def refuse_any_instant(induction: Induction) -> None:
    """Refuse what may happen between dates, and a rule whose `breaks` show it takes one price."""
    rule, dates = induction.rule, range(induction.dates.shape[-1])
    takes_one = rule is not None and any(len(rule.breaks(date)) for date in dates)
    if takes_one or induction.exercise is not None or induction.touch is not None:
        raise refusal(
            induction.model,
            f"this product needs one asset, but there are {assets_in(induction.model)}. "
            "On several, only listed dates are followed, as by Bermudan with `on`, or by an "
            "Induction whose rule takes the vector of prices.",
        )


class JointPath(NamedTuple):
    """The prices on each date, as `means + loadings @ z`, or with `log` its exponential.

    The vector `z` moves by independent normal steps. On the last date it is standard normal. It has
    fewer entries than there are assets if some move as one, or not at all.

    Attributes:
        covariances: Of `z`, on each date.
        spots: Today's prices, to their last digit.
    """

    means: Array
    loadings: Array
    covariances: Array
    log: bool
    discounts: Array
    spots: Array

    @property
    def dimension(self) -> int:
        return len(self.loadings.T)

    def prices(self, date: int, loadings: Array, axes: Sequence[Array]) -> Array:
        """In rows, on the lattice with these `axes` and `loadings`, which may be turned."""
        if date == 0:
            return self.spots[None]
        terms = [np.multiply.outer(loadings[:, k], axis) for k, axis in enumerate(axes)]
        terms[0] += self.means[date][:, None]
        # Exponentials are taken along each axis, and not at every point.
        combine = np.multiply if self.log else np.add
        prices = functools.reduce(
            lambda left, right: combine(left[:, :, None], right[:, None]).reshape(len(left), -1),
            [np.exp(x) if self.log else x for x in terms],
        )
        return prices.T


def joint_path(model: Model, dates: Array) -> JointPath:
    """One trade's path on increasing `dates`, of which the first is today."""
    laws = [as_distribution(model.law(time)) for time in dates.tolist()]
    given = [law.gaussian_form if isinstance(law, Multivariate) else None for law in laws]
    forms = [form for form in given if form is not None]
    if model.increments is None or not model.increments.normal or len(forms) < len(laws):
        raise refusal(
            model,
            "an induction on several assets needs normal increments, and a law with a "
            "gaussian_form. This model does not declare both.",
        )
    means, covariances = np.array([f.mean for f in forms]), np.array([f.cov for f in forms])
    # Each asset is measured in its own deviations, since their units may differ.
    units = np.sqrt(np.diagonal(covariances[-1]))
    inverse = np.divide(1.0, units, out=np.zeros(len(units)), where=units > 0)
    variances, directions = np.linalg.eigh(covariances[-1] * np.outer(inverse, inverse))
    kept = variances > _NO_VARIANCE * variances[-1]
    kept[-1] = True  # Certain prices keep one direction, along which nothing moves.
    deviations, directions = np.sqrt(variances[kept]), directions[:, kept]
    to_z = (inverse[:, None] * directions / np.where(deviations > 0, deviations, 1.0)).T

    log = forms[0].log
    spots = np.exp(means[0]) if log else means[0]
    if (spot := model.parameter("spot")) is not None and np.size(spot) == len(spots):
        spots = without_rounding(spots, [np.ravel(spot)])
    return JointPath(
        means,
        units[:, None] * directions * deviations,
        to_z @ covariances @ to_z.T,
        log,
        np.array([float(model.discount(time)) for time in dates.tolist()]),
        spots,
    )
