"""Prices a batch, and finds the rows to blame when that fails or warns."""

import functools
import itertools
import os
from collections.abc import Iterator
from concurrent.futures import BrokenExecutor, Executor
from typing import TYPE_CHECKING, Any, TypeAlias

import attrs
import numpy as np

from qframe.books.recipe import Batch, Recipe, Trade
from qframe.books.warning_log import recorded_warnings
from qframe.core.batch import batch_shape, take
from qframe.core.errors import InputError, QFrameError
from qframe.core.estimate import ConvergenceError, Estimate, require_convergence
from qframe.models.base import Model
from qframe.risk.greeks import NAMES, SECOND_ORDER_BY_ASSET, error_key
from qframe.solving.request import Request
from qframe.solving.solve import price_trades
from qframe.tables.hints import NO_HINTS, Hints, hinting
from qframe.tables.source import Column, objects

if TYPE_CHECKING:
    from qframe.risk.implied import Implied

Results: TypeAlias = dict[str, Column]

_BLANKS = {
    "error": np.nan,
    "error_kind": "",
    "method": "",
    "evaluations": 0,
    "status": "",
    "message": "",
}
# A batch that fails or warns is split in this many parts, recursively, to find the rows to blame.
_SPLIT_PARTS = 8
# Models that were built from a file, and are kept for later batches.
_CACHED_MODELS = 32


@attrs.frozen
class Job:
    """What is asked for every row. A row's own `tol` and `seed` come first.

    Attributes:
        second_order: Asks for `greeks` too, as `greek_errors` does if no figure is asked for.
        implied: The field to imply from each batch's `prices`, instead of pricing it.
        token: Tells runs apart, so that a model built from a file is not kept for a later one.
    """

    tol: float | None = None
    seed: int | None = None
    greeks: bool = False
    sensitivities: tuple[str, ...] = ()
    second_order: bool = False
    greek_errors: bool = False
    implied: str = ""
    hints: Hints = NO_HINTS
    token: bytes = attrs.field(factory=lambda: os.urandom(8))

    def __attrs_post_init__(self) -> None:
        try:
            if batch_shape(Request(self.tol, None, self.seed)):
                raise InputError(
                    "tol must be one number. For one a row, give the book that column."
                )
        except InputError as error:
            raise InputError(str(error).removeprefix("Request: ")) from None

    @property
    def figure(self) -> str:
        """The column of the main result."""
        return f"implied_{self.implied}" if self.implied else "price"

    @property
    def greek_names(self) -> tuple[str, ...]:
        if self.second_order:
            return NAMES + SECOND_ORDER_BY_ASSET
        return NAMES if self.greeks or (self.greek_errors and not self.sensitivities) else ()

    @property
    def risks(self) -> list[str]:
        """The columns of Greeks and sensitivities, and of their errors."""
        names = [*self.greek_names, *(f"d_{name}" for name in self.sensitivities)]
        return names + [f"{name}_error" for name in names if self.greek_errors]

    def blank(self, count: int, **given: str) -> Results:
        """Empty results. Columns of Greeks hold objects, since a Greek may be a vector."""
        results = {}
        blanks = {self.figure: np.nan} | _BLANKS | dict.fromkeys(self.risks, "") | given
        for name, blank in blanks.items():
            results[name] = np.empty(count, object if isinstance(blank, str) else type(blank))
            results[name].fill(blank)
        return results


def price_batch(batch: Batch, job: Job, executor: Executor | None = None) -> Results:
    """The results of the rows of `batch`, in its order. `executor` is for a simulation's blocks."""
    results = job.blank(len(batch))
    ends = [0, *(np.flatnonzero(np.diff(batch.variants)) + 1).tolist(), len(batch)]
    parts = list(itertools.starmap(slice, itertools.pairwise(ends)))
    with recorded_warnings() as warned, hinting(job.hints):
        while parts:
            part = parts.pop()
            part_results = {name: column[part] for name, column in results.items()}
            if not _price_together(batch[part], job, executor, part_results, warned):
                parts += _split(part)
    return results


def _split(part: slice) -> Iterator[slice]:
    step = -((part.start - part.stop) // _SPLIT_PARTS)
    return (slice(at, min(at + step, part.stop)) for at in range(part.start, part.stop, step))


def _price_together(
    batch: Batch, job: Job, executor: Executor | None, results: Results, warned: list[str]
) -> bool:
    """Fill in `results`, or return false if the rows must be tried apart."""
    warned.clear()
    parts, trade = batch.recipe.squeezed().arguments, None
    try:
        model, notes = _model(parts["model"], job)
        row_request = parts["request"].build()
        tol, seed = (job.tol if row_request.tol is None else row_request.tol), row_request.seed
        request = Request(tol, row_request.method, job.seed if seed is None else seed, executor)
        trade = Trade(parts["product"].build(), model, request)
        if batch.prices is None:
            estimate, risks = _price_and_risks(trade, job, batch.numeric)
        else:
            from qframe.risk.implied import implied_values  # Prices start sooner without it.

            implied = implied_values(trade.product, model, batch.prices, job.implied, request)
            estimate, risks = implied.estimate, {}
        if warned and len(batch) > 1:
            return False
        results["message"].fill(" ".join([*notes, *warned]))
        _add_notes(model, results["message"])
    except BrokenExecutor:
        raise
    except (Exception, SystemExit) as error:
        if len(batch) == 1:
            results["status"][0], results["message"][0] = _status_and_message(
                error, built=trade is not None
            )
        return len(batch) == 1
    if batch.prices is not None:
        _record_implied(implied, request, results, job.figure)
        return True
    _record(estimate, request, results, job.figure)
    axes = len(batch_shape(*trade))
    for name, figure in risks.items():
        if figure is not None:
            cells = np.reshape(figure, (-1, *np.shape(figure)[axes:])).tolist()
            results[name][:] = objects([tuple(c) if isinstance(c, list) else c for c in cells])
    return True


def _model(recipe: Recipe, job: Job) -> tuple[Model, list[str]]:
    if getattr(recipe.maker, "batched", False):
        return recipe.build(), []
    model, notes = _shared_model(recipe, job.token)
    if isinstance(model, Exception):
        raise model.with_traceback(None)
    return model, notes


@functools.lru_cache(_CACHED_MODELS)
def _shared_model(recipe: Recipe, token: bytes) -> tuple[Model | Exception, list[str]]:
    """Building a model may read a file or fit a smile, so it is done once, even if it fails."""
    with recorded_warnings() as warned:
        try:
            return recipe.build(), warned
        except Exception as error:
            return error, warned


def _price_and_risks(
    trade: Trade, job: Job, numeric: frozenset[str]
) -> tuple[Estimate, dict[str, Any]]:
    fields = [
        name
        for name in job.sensitivities
        if name.rpartition(".")[2] in numeric or trade.model.parameter(name) is not None
    ]
    if not (job.greek_names or fields):
        return price_trades(*trade), {}
    from qframe.risk.sensitivities import sensitivities  # Prices alone start sooner without it.

    greeks = sensitivities(*trade, fields, job.second_order)
    keys = {name: name for name in job.greek_names} | {f"d_{f}": error_key(f) for f in fields}
    risks = {name: getattr(greeks, name) for name in job.greek_names}
    risks |= {f"d_{name}": x for name, x in greeks.sensitivities.items()}
    if job.greek_errors:
        # The error of a Greek that does not exist is left empty, as the Greek is.
        errors = {name: greeks.errors[key] for name, key in keys.items() if key in greeks.errors}
        risks |= {f"{name}_error": np.where(x < np.inf, x, np.nan) for name, x in errors.items()}
    return greeks.price, risks


def _add_notes(model: Model, messages: Column) -> None:
    """Add a model's notes to the messages. A batch is split to find the rows that they concern."""
    if not (notes := model.notes()):
        return
    if batch_shape(model):
        for part in _split(slice(0, len(messages))):
            rows = part if part.stop - part.start > 1 else part.start
            _add_notes(take(model, rows), messages[part])
    else:
        before = messages[0]
        messages.fill(" ".join([before, *(note for note in notes if note not in before)]).strip())


def _status_and_message(error: BaseException, *, built: bool) -> tuple[str, str]:
    if isinstance(error, ConvergenceError):
        return "not_converged", str(error)
    if isinstance(error, InputError) or (isinstance(error, ValueError) and not built):
        return "invalid", str(error).removeprefix("Request: ")
    cause = "" if isinstance(error, QFrameError) else f"{type(error).__name__}: "
    return "failed", f"{cause}{error}"


def _record_implied(implied: "Implied", request: Request, results: Results, figure: str) -> None:
    """A refusal is its row's failure, and a warning is its row's message."""
    refused = np.isin(np.arange(len(results[figure])), list(implied.refusals))
    estimate = attrs.evolve(implied.estimate, converged=implied.estimate.converged | refused)
    _record(estimate, request, results, figure)
    for name, blank in (_BLANKS | {"status": "invalid"}).items():
        results[name][refused] = blank
    for row, message in (implied.warnings | implied.refusals).items():
        results["message"][row] = f"{message} {results['message'][row]}".strip()


def _record(estimate: Estimate, request: Request, results: Results, figure: str) -> None:
    results[figure][:] = estimate.value
    results["error"][:] = np.nan if estimate.error is None else estimate.error
    for name in ("error_kind", "method", "evaluations"):
        results[name][:] = getattr(estimate, name)
    results["status"].fill("ok")
    missed = np.broadcast_to(np.logical_not(estimate.converged), len(results[figure]))
    for row in np.flatnonzero(missed):
        names = figure, "error", "error_kind", "method"
        value, error, kind, method = (results[name][row] for name in names)
        one = Estimate(value, None if kind == "unknown" else error, kind, 0, method, False)
        try:
            require_convergence(one, take(request, row).tol)
        except ConvergenceError as miss:
            results["status"][row] = "not_converged"
            results["message"][row] = f"{miss} {results['message'][row]}".strip()
