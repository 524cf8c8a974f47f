"""A product on several assets."""

import attrs
import numpy as np

import qframe as qf


@attrs.frozen(eq=False)
class Outperformance(qf.Product):
    """Pays `payoff` of the first asset's return less the mean return of its peers.

    Attributes:
        initial: The prices from which the returns count, the first asset's first.
    """

    batched = True
    initial: qf.Vector = attrs.field(converter=qf.array_like)

    def __attrs_post_init__(self) -> None:
        super().__attrs_post_init__()
        if self.initial.shape[-1] < 2 or np.any(self.initial <= 0):
            raise qf.InputError(
                f"Outperformance: initial must be two or more positive prices, got {self.initial}."
            )

    def expectation(self, model: qf.Model) -> qf.Expectation:
        peers = self.initial.shape[-1] - 1
        weights = np.r_[1.0, np.full(peers, -1 / peers)] / self.initial
        payoff = qf.OfSum(self.payoff, weights)
        return qf.Expectation(payoff, model.law(self.maturity), model.discount(self.maturity))
