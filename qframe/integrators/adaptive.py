"""The default method in one dimension."""

from typing import Any, final

import attrs
import numpy as np

from qframe.core.batch import Shape, batch_shape, flatten, take
from qframe.core.estimate import ErrorKind, Estimate, require_convergence, shaped
from qframe.core.types import EPS, Count, Positive, Real, finite
from qframe.distributions.base import Distribution, Univariate
from qframe.integrators.base import Integrator, scalar_law
from qframe.integrators.exact import affine_value_and_error
from qframe.integrators.refine import Goal, refine
from qframe.integrators.spot_check import spot_check
from qframe.payoffs.base import Payoff, as_payoff
from qframe.payoffs.evaluation import evaluate

_TRADES_A_PASS = 4096
_BUDGET = 500_000
# Past a law's reach the value is 0, and no error is small beside that.
_NOTHING = 1e-25


@final
@attrs.frozen(eq=False)
class Adaptive(Integrator):
    """Optimal cells, split at the breaks, with a high-order rule in each, refined as needed.

    It is exact for a piecewise affine payoff and for a discrete law. Kinks and jumps that a payoff
    does not declare are found by refinement.

    Attributes:
        tol: The absolute tolerance; by default 1e-8 of `E|payoff|`.
        max_evaluations: Refinement of a trade stops once it has used this many.
    """

    batched = True
    tol: Positive | None = None
    max_evaluations: Count = attrs.field(default=_BUDGET, kw_only=True)

    def integrate(self, payoff: Payoff, law: Distribution) -> Estimate:
        payoff, law = as_payoff(payoff), scalar_law(self, law)
        shape = batch_shape(payoff, law, self)
        return require_convergence(
            adaptive(payoff, law, shape, self.tol, self.max_evaluations), self.tol
        )


def adaptive(
    payoff: Payoff, law: Univariate, shape: Shape, tol: Real | None, budget: int = _BUDGET
) -> Estimate:
    """The method itself. Trades that miss their tolerance are flagged, not raised."""
    spot_check(payoff, law)
    value, error, scale, evaluations, exact = expectation(payoff, law, shape, tol, 1e-8, budget)
    # An aim is no promise: rounding may keep a result from it, and the error figure says so.
    converged = exact or error <= 1e-5 * scale + _NOTHING if tol is None else error <= tol
    kind: ErrorKind = "exact" if exact else "estimate"
    return shaped(shape, value, error, kind, evaluations, "adaptive", converged)


def expectation(
    payoff: Payoff, law: Univariate, shape: Shape, tol: Real | None, relative: float, budget: int
) -> tuple[Real, Real, Real, Any, bool]:
    """The value, error, scale and evaluations of each trade, and whether they are exact."""
    if law.components is not None:
        parts = [
            (weight, expectation(payoff, part, shape, tol, relative, budget))
            for weight, part in law.components
        ]
        value, error, scale = (sum(w * part[k] for w, part in parts) for k in range(3))
        error = error + 2 * EPS * np.abs(value)
        return value, error, scale, sum(p[3] for _, p in parts), all(p[4] for _, p in parts)

    if law.atoms is None and payoff.regularity.piecewise_affine:
        value, error, evaluations = affine_value_and_error(payoff, law, len(shape))
        if finite(value + error):
            return value, error, abs(value), evaluations, law.precision < 1e-12

    count = int(np.prod(shape))
    payoff, law = flatten((payoff, law), shape)
    tols = None if tol is None else np.broadcast_to(tol, shape).ravel()
    columns = np.zeros((4, count))
    step = _TRADES_A_PASS if law.atoms is None else max(1, 2**20 // len(law.atoms[0]))
    for start in range(0, count, step):
        trades, size = slice(start, start + step), min(step, count - start)
        some, their_law = take((payoff, law), trades)
        if law.atoms is None:
            goal = None if tols is None else tols[trades]
            columns[:, trades] = refine(some, their_law, size, Goal(goal, relative, budget))
        else:
            points, weights = law.atoms
            terms = np.ascontiguousarray(evaluate(some, points[:, None]).T * weights)
            scale = np.abs(terms).sum(axis=1)
            sums = terms.sum(axis=1), (4 + np.log2(len(points))) * EPS * scale, scale, len(points)
            columns[:, trades] = np.array(np.broadcast_arrays(*sums))
    value, error, scale, evaluations = columns.reshape(4, *shape)
    return value, error, scale, evaluations.astype(int), law.atoms is not None
