"""A backward induction's way to its estimate: split the batch, and give each part to an engine."""

from qframe.core.batch import Shape, unbatchable
from qframe.core.errors import InputError
from qframe.core.estimate import Estimate
from qframe.engines.galerkin import Galerkin
from qframe.engines.induction import Engine, Induction
from qframe.engines.schedule import schedule_labels
from qframe.payoffs.base import Labels, divide
from qframe.solving.batches import field_labels, one_by_one, solve_in_parts
from qframe.solving.chosen import run_chosen
from qframe.solving.request import Request

Inductions = tuple[Induction, Request]


def solve_induction(induction: Induction, request: Request) -> Estimate:
    """Today's value of one induction or of a batch."""
    if request.method is not None and not isinstance(request.method, Engine):
        raise InputError(
            f"{type(request.method).__name__} computes one expectation, but this product is priced "
            "by backward induction. Leave method out, or choose an Engine, such as "
            "QuantizationTree(200)."
        )
    return solve_in_parts((induction, request), induction_labels, _solve_part)


def induction_labels(items: Inductions, count: int) -> Labels:
    """What must agree for an engine to step through these trades at once."""
    induction, request = items
    if labels := field_labels(unbatchable(induction), count):
        return labels
    engine = _engine(request)
    if not engine.batched:
        return one_by_one(count)
    labels = schedule_labels(induction)
    return labels if divide(labels) else engine.batch_labels(induction)


def _engine(request: Request) -> Engine:
    return request.method if isinstance(request.method, Engine) else Galerkin()


def _solve_part(items: Inductions, shape: Shape) -> Estimate:
    induction, request = items
    return run_chosen(_engine(request), lambda engine: engine.solve(induction), request)
