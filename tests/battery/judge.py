"""Runs one case, and holds results against the truth and against the targets."""

import contextlib
import math
import signal
import statistics
import time
import warnings

import attrs
from scipy import stats

import qframe as qf
from tests.battery.case import Figure

WITHIN_ERROR = 0.999
COVERAGE = 0.94
# A share is held to its target outright once the target allows this many misses. In a smaller
# run chance alone would often fail it, so it fails if so many misses are less likely than `CHANCE`.
ENOUGH_MISSES = 10
CHANCE = 0.002
# An oracle is of use if its own error is below this share of the tolerance.
ORACLE_SHARE = 0.05
TIME_LIMIT = 30.0


@attrs.frozen
class Verdict:
    """A figure beside its true value. The oracle's error counts in the figure's favour."""

    figure: Figure
    truth: float
    oracle_error: float

    @property
    def sampled(self):
        return self.figure.kind == "confidence"

    @property
    def true_error(self):
        return abs(self.figure.value - self.truth)

    def outside(self, allowed):
        """A figure that is not finite is outside everything."""
        return not self.true_error <= allowed + self.oracle_error < math.inf

    @property
    def outside_error(self):
        return self.outside(self.figure.error)

    @property
    def outside_tol(self):
        return not self.sampled and self.figure.tol is not None and self.outside(self.figure.tol)

    @property
    def ratio(self):
        """Stated over true error, with the oracle's as the least; `None` if that hides both."""
        if not self.oracle_error < self.figure.error + self.true_error < math.inf:
            return None
        return self.figure.error / max(self.true_error, self.oracle_error)

    @property
    def weak_oracle(self):
        good = self.oracle_error <= ORACLE_SHARE * (self.figure.tol or math.inf)
        return not (good and math.isfinite(self.truth))


@attrs.frozen
class Outcome:
    """What came of a case.

    Attributes:
        refusal: Why there are no figures: an exception of any class, or the time limit.
        seconds: The CPU time of qframe and the oracle.
    """

    family: str
    index: int
    code: str
    verdicts: list
    refusal: str | None
    seconds: float


class TooSlow(BaseException):
    """Not an `Exception`, so that the code under test cannot swallow it."""


@contextlib.contextmanager
def time_limit(seconds):
    def interrupt(*_):
        raise TooSlow(f"no result in {seconds:g} s")

    previous = signal.signal(signal.SIGALRM, interrupt)
    signal.setitimer(signal.ITIMER_REAL, seconds)
    try:
        yield
    finally:
        signal.setitimer(signal.ITIMER_REAL, 0)
        signal.signal(signal.SIGALRM, previous)


def run_case(family, seed, index, limit=TIME_LIMIT):
    case, figures, refusal = family.case(seed, index), None, None
    start = time.process_time()
    try:
        with time_limit(limit), warnings.catch_warnings():
            warnings.simplefilter("error", RuntimeWarning)  # As in the tests.
            figures = case.run()
    except (Exception, TooSlow) as error:
        if not (case.may_refuse and isinstance(error, qf.InputError)):
            refusal = f"{type(error).__name__}: {error}"
    verdicts = []
    if figures is not None:
        truths = case.truth()
        truths = truths if isinstance(truths, list) else [truths]
        if len(figures) == len(truths):
            for figure, truth in zip(figures, truths, strict=True):
                value = float(truth.value)
                verdicts.append(Verdict(figure, value, float(truth.error) + math.ulp(value)))
        else:
            refusal = f"{len(figures)} figures came back, not {len(truths)}"
    return Outcome(family.name, index, case.code, verdicts, refusal, time.process_time() - start)


def _falls_short(misses, count, target, outright):
    if outright and count * (1 - target) >= ENOUGH_MISSES:
        return misses > count * (1 - target)
    return stats.binom.sf(misses - 1, count, 1 - target) < CHANCE


class Tally:
    """The counts over some outcomes."""

    def __init__(self, outcomes):
        verdicts = [verdict for outcome in outcomes for verdict in outcome.verdicts]
        self.cases = len(outcomes)
        self.refused = sum(outcome.refusal is not None for outcome in outcomes)
        self.sampled = sum(v.sampled for v in verdicts)
        self.deterministic = len(verdicts) - self.sampled
        self.outside_tol = sum(v.outside_tol for v in verdicts)
        self.outside_error = sum(v.outside_error and not v.sampled for v in verdicts)
        self.uncovered = sum(v.outside_error and v.sampled for v in verdicts)
        self.weak_oracles = sum(v.weak_oracle for v in verdicts)
        ratios = [v.ratio for v in verdicts if v.ratio is not None]
        self.ratio = statistics.median(ratios) if ratios else None
        self.seconds = sum(outcome.seconds for outcome in outcomes)

    def missed_targets(self, outright=True):
        """A line for each. Without `outright`, a share must miss by more than chance explains."""
        missed = []
        if self.refused:
            missed.append(f"{self.refused} refused")
        if self.outside_tol:
            missed.append(f"{self.outside_tol} outside tol")
        if _falls_short(self.outside_error, self.deterministic, WITHIN_ERROR, outright):
            missed.append(f"{self.outside_error} of {self.deterministic} outside their error")
        if _falls_short(self.uncovered, self.sampled, COVERAGE, outright):
            missed.append(f"{self.uncovered} of {self.sampled} intervals miss")
        if _falls_short(self.weak_oracles, self.cases, WITHIN_ERROR, outright):
            missed.append(f"{self.weak_oracles} oracles too coarse to judge by")
        return missed
