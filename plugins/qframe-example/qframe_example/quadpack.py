"""An integrator."""

import attrs
import numpy as np
from scipy.integrate import quad

import qframe as qf


@attrs.frozen(eq=False)
class Quadpack(qf.Integrator):
    """SciPy's `quad` over the law's normal draw, split at the breaks: a second opinion.

    It trusts `breaks`, and may step over a narrow feature that is not among them.

    Attributes:
        tol: The absolute tolerance. `expect` and `price` put their own here.
    """

    tol: qf.Positive = 1e-8

    def integrate(self, payoff: qf.Payoff, law: qf.Distribution) -> qf.Estimate:
        if not isinstance(law, qf.Univariate) or law.atoms is not None:
            raise qf.InputError("Quadpack needs a scalar law with a density. Leave the method out.")
        normal, reach = qf.Normal(), min(law.reach, 20.0)

        def integrand(z: float) -> float:
            draw = np.array([z])
            return float(payoff(law.from_normal(draw))[0] * normal.pdf(draw)[0])

        cuts = np.r_[law.to_normal(np.array(payoff.breaks, float)), -6:7:2]
        value, error, work, *trouble = quad(
            integrand, -reach, reach, points=cuts[np.abs(cuts) < reach],
            epsabs=float(self.tol) / 20, epsrel=0, limit=500, full_output=True,
        )  # fmt: skip
        # quad's figure can be too small at a kink, and knows nothing of the tails left out.
        error = 10 * (error + abs(integrand(-reach)) + abs(integrand(reach)))
        converged = not trouble and error <= self.tol
        return qf.Estimate(value, error, "estimate", work["neval"] + 2, "quadpack", converged)
