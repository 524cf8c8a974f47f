import pickle
import sys
from concurrent.futures import ThreadPoolExecutor
from typing import Annotated, Optional

import attrs
import numpy as np
import pytest

import qframe as qf
from qframe.core.cache import Cache
from qframe.core.fields import Component


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: qf.Normal(np.nan), "Normal: mean .* got nan"),
        (lambda: qf.BlackScholes(100, -0.2), "BlackScholes: vol .* got -0.2"),
        (lambda: qf.BlackScholes(0, 0.2), "spot .* positive, got 0"),
        (lambda: qf.European(qf.Call(1), -1), "European: maturity .* got -1"),
        (lambda: qf.Call([1, np.inf]), "strike .* got inf at position 1"),
        (lambda: qf.Call("100"), "strike .* got '100'"),
        (lambda: qf.Call(None), "strike .* got None"),
        (lambda: qf.Cubature(2.5), "size .* got 2.5"),
        (lambda: qf.quantize(qf.Normal(), 10**7 + 1), "size .* 10,000,000, got 10000001"),
        (lambda: qf.expect(abs, qf.Normal(), tol=0), "tol .* got 0"),
        (lambda: qf.expect(abs, qf.Normal(), seed=-1), "seed .* got -1"),
        (lambda: qf.expect(abs, qf.Normal(), method="cubature"), "method must be an Integrator"),
        (lambda: qf.expect(qf.Call, qf.Normal()), "payoff must be a function"),
        (lambda: qf.expect(abs, 3.0), "law must be a Univariate"),
        (lambda: qf.price(qf.Call(1), qf.BlackScholes(1, 1)), "product must be a Product"),
        (lambda: qf.Asian(qf.Call(1), 1, [1], average="geometrc"), "Did you mean 'geometric'"),
        (lambda: qf.expect(qf.Call([1, 2]), qf.Normal([1, 2, 3])), r"strike \(2,\).*mean \(3,\)"),
    ],
)
def test_bad_input_is_a_value_error_that_names_the_field_and_the_value(build, message):
    with pytest.raises(qf.QFrameError, match=message) as caught:
        build()
    assert isinstance(caught.value, ValueError)


def test_a_plain_float_field_of_a_subclass_refuses_nan_but_takes_infinity():
    @attrs.frozen
    class Capped(qf.Payoff):
        cap: float

        def __call__(self, x):
            return np.minimum(x, self.cap)

    assert Capped(np.inf).cap == np.inf
    with pytest.raises(qf.InputError, match="Capped: cap"):
        Capped(np.nan)


def test_an_object_is_not_changed_by_a_later_change_to_the_array_it_was_built_from():
    strikes = np.array([90.0, 100.0])
    call = qf.Call(strikes)
    strikes[0] = 0
    assert call == qf.Call([90, 100]) != qf.Put([90, 100])
    assert hash(call) == hash(pickle.loads(pickle.dumps(call)))


def test_a_convergence_error_keeps_its_estimate_through_a_pickle():
    error = qf.ConvergenceError("missed", qf.Estimate(1.0, 0.1, "estimate", 3, "m", False))
    assert pickle.loads(pickle.dumps(error)).estimate.value == 1.0


def test_an_estimate_has_no_error_exactly_when_its_kind_is_unknown():
    for error, kind in (0.0, "unknown"), (None, "estimate"):
        with pytest.raises(qf.InputError, match="exactly when"):
            qf.Estimate(1.0, error, kind, 1, "m")


def test_the_cache_drops_the_least_recently_used_value_under_many_threads():
    cache, built = Cache(35_000, lambda _: 8000), []

    def get(key):
        return cache.get(key, lambda: built.append(key) or key * key)

    with ThreadPoolExecutor(8) as pool:
        assert list(pool.map(get, [k % 7 for k in range(700)])) == [
            (k % 7) ** 2 for k in range(700)
        ]
    built.clear()
    for key in 10, 11, 12, 10, 13, 10, 11:
        get(key)
    assert built == [10, 11, 12, 13, 11]


def _aliases():
    """Annotations as `type` statements make them, which Python 3.11 cannot parse."""
    scope = {"qf": qf}
    exec("type Level = qf.Positive\ntype Maybe[T] = T | None\ntype Twice = Level", scope)
    return scope["Level"], scope["Twice"], scope["Maybe"][qf.Positive], scope["Level"] | None


@pytest.mark.skipif(sys.version_info < (3, 12), reason="type statements came with Python 3.12")
def test_a_field_annotated_by_an_alias_is_checked():
    for hint in _aliases():
        cls = attrs.make_class("Floor", {"level": attrs.field(type=hint)}, bases=(Component,))
        assert cls([1, 2]).level.shape == (2,)
        with pytest.raises(qf.InputError, match="level must be finite and positive"):
            cls(-1)


@pytest.mark.parametrize(
    "hint",
    [Optional[float], float | None, "Optional[qf.Positive]", Annotated[float | None, "a note"]],  # noqa: UP045
)
def test_an_optional_field_takes_none_whatever_its_default(hint):
    cls = attrs.make_class("Cap", {"cap": attrs.field(type=hint, default=5.0)}, bases=(Component,))
    cls.__module__ = __name__
    assert cls(None).cap is None
    with pytest.raises(qf.InputError, match="cap must be"):
        cls("high")


@pytest.mark.parametrize("value", [["100"], np.datetime64("2027-01-01"), np.timedelta64(5, "D")])
def test_text_and_dates_are_not_numbers(value):
    with pytest.raises(qf.InputError, match="strike must be a finite number"):
        qf.Call(value)
