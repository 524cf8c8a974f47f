"""What the routes of the default method in one dimension return."""

from typing import NamedTuple

from qframe.core.types import Floats, Index

# A closed form or a finite sum is called exact if the law's own probabilities are this precise.
EXACT_PRECISION = 1e-12


class Integral(NamedTuple):
    """`E[payoff(X)]` for each trade. `scale` is about `E|payoff(X)|`."""

    value: Floats
    error: Floats
    scale: Floats
    evaluations: int | Index
    exact: bool
