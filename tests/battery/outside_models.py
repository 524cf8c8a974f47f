"""Models as a user would write them, which give `transition` and declare nothing else."""

import attrs
import numpy as np

import qframe as qf


class _FromTransition(qf.Model):
    def law(self, maturity):
        return self.transition(0.0, maturity, self.spot)

    def discount(self, maturity):
        return np.exp(-self.rate * maturity)


@attrs.frozen
class OrnsteinUhlenbeck(_FromTransition):
    spot: float
    level: float
    speed: float
    vol: float
    rate: float

    def transition(self, start, end, price):
        kept = np.exp(-self.speed * (end - start))
        std = self.vol * np.sqrt((1 - kept**2) / (2 * self.speed))
        return qf.Normal(self.level + (price - self.level) * kept, std)


@attrs.frozen
class Displaced(_FromTransition):
    """The price plus `shift` follows Black-Scholes."""

    spot: float
    vol: float
    rate: float
    dividend: float
    shift: float

    def transition(self, start, end, price):
        drift = (self.rate - self.dividend - self.vol**2 / 2) * (end - start)
        moved = qf.LogNormal(np.log(price + self.shift) + drift, self.vol * np.sqrt(end - start))
        return moved - self.shift
