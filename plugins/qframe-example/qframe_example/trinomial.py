"""An engine."""

import attrs
import numpy as np

import qframe as qf

# Nodes are this many deviations of the longest step apart, which matches its fourth moment.
_SPACING = np.sqrt(3)


@attrs.frozen(eq=False)
class Trinomial(qf.Engine):
    """A recombining lattice of `size` steps, and one more for each date that falls between two.

    It follows the mean of the price, or of its logarithm, and moves up or down by one node with the
    probability that gives each step its variance.
    """

    size: qf.Count = 200

    def solve(self, induction: qf.Induction) -> qf.Estimate:
        model, increments = induction.model, induction.model.increments
        if increments is None or not increments.normal:
            raise qf.InputError("Trinomial needs a model of one asset with normal increments.")
        if induction.touch is not None:
            raise qf.InputError("Trinomial looks at a barrier on dates only. List observations.")
        discrete = induction.on_dates(self.size)
        rule, times = discrete.rule, discrete.dates.tolist()
        assert rule is not None

        laws = [model.law(time) for time in times]
        if laws[-1].dimension > 1:
            raise qf.InputError("Trinomial needs a model of one asset.")
        quantiles = np.array([law.from_normal(np.array([0.0, 1.0])) for law in laws])
        means, above = (np.log(quantiles) if increments.log else quantiles).T
        variances = np.diff((above - means) ** 2)
        spacing = _SPACING * np.sqrt(variances.max(initial=0.0))

        values = np.zeros((discrete.regimes, 2 * len(times) - 1))
        for date in reversed(range(len(times))):
            nodes = means[date] + spacing * np.arange(-date, date + 1)
            values = np.asarray(rule(date, np.exp(nodes) if increments.log else nodes, values))
            if date:
                move = variances[date - 1] / (2 * spacing**2) if spacing else 0.0
                values = move * (values[:, 2:] + values[:, :-2]) + (1 - 2 * move) * values[:, 1:-1]
                values *= model.discount(times[date]) / model.discount(times[date - 1])
        return qf.Estimate(float(values[0, 0]), None, "unknown", len(times) ** 2, "trinomial")
