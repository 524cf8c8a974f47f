"""The battery fails what it should, and says how to rerun it."""

import math
import re
import shlex

import attrs
import pytest

from tests.battery import run
from tests.battery.case import Case, Family, find_families
from tests.battery.judge import Tally, run_case
from tests.battery.oracles.underlying import Truth
from tests.battery.workers import Lost, Pool

TRUTH = Truth(1.0)


def outcome(code, truth=TRUTH, limit=5, **fields):
    case = Case(code, lambda: truth, 1e-3, **fields)
    return run_case(Family("made_up", lambda _: case, 1, 1), 1, 0, limit)


def giving(value, error, kind="estimate", **fields):
    code = f"qf.Estimate(value, error, {kind!r}, 1, 'made up')"
    return outcome(code, names={"value": value, "error": error}, **fields)


def missed(outcomes, **options):
    return Tally(outcomes).missed_targets(**options)


@pytest.mark.parametrize(
    ("value", "error", "outside_tol", "outside_error"),
    [(1.0001, 2e-4, 0, 0), (1.0001, 1e-5, 0, 1), (1.01, 0.1, 1, 0), (math.nan, 0.1, 1, 1),
     (1.0, math.inf, 0, 1), (1.0, math.nan, 0, 1)],
)  # fmt: skip
def test_a_figure_is_held_to_tol_and_to_its_error(value, error, outside_tol, outside_error):
    result = giving(value, error)
    tally, wrong = Tally([result]), bool(outside_tol or outside_error)
    assert (tally.outside_tol, tally.outside_error) == (outside_tol, outside_error)
    assert bool(tally.missed_targets()) == bool(run.describe(result, 1)) == wrong


def test_the_shares_are_held_to_their_targets():
    right, wrong = giving(1, 1e-5), giving(1.0001, 1e-5)
    assert not missed([right] * 19_981 + [wrong] * 19)
    assert missed([right] * 19_979 + [wrong] * 21) == ["21 of 20000 outside their error"]
    right, wrong = giving(1, 0.1, "confidence"), giving(2, 0.1, "confidence")
    assert not missed([right] * 941 + [wrong] * 59)
    assert missed([right] * 939 + [wrong] * 61) == ["61 of 1000 intervals miss"]
    assert not missed([right] * 939 + [wrong] * 61, outright=False)
    assert missed([right] * 900 + [wrong] * 100, outright=False)


def test_an_inflated_error_shows_even_where_the_value_is_exact():
    assert Tally([giving(1.0001, 5e-4)]).ratio == pytest.approx(5)
    assert Tally([giving(1.0, 5e-4)]).ratio > 1e10


def test_a_coarse_oracle_passes_nothing():
    assert missed([giving(1.5, 1e-5, truth=Truth(1.0, 1.0))]) == [
        "1 oracles too coarse to judge by"
    ]
    assert missed([giving(1.0, 1e-5, truth=Truth(math.nan))])


def test_only_an_input_error_for_faulty_input_is_no_refusal():
    assert "InputError" in outcome("qf.Normal(0, -1)").refusal
    assert outcome("qf.Normal(0, -1)", may_refuse=True).refusal is None
    assert "ZeroDivisionError" in outcome("1 / 0", may_refuse=True).refusal
    assert "1 figures came back" in giving(1, 0.1, truth=[TRUTH, TRUTH]).refusal


def test_a_case_that_hangs_is_cut_off():
    assert "no result in 0.05 s" in outcome("[0 for _ in iter(int, 1) if _]", limit=0.05).refusal


def test_a_worker_that_dies_or_hangs_in_compiled_code_costs_only_its_job():
    crash, hang = "__import__('os')._exit(3)", "sum(range(10**15))"
    with Pool(eval, 1, patience=60) as pool:
        results = dict(pool.run([crash, "1 + 1"]))
        assert results == {crash: Lost("the worker ended with status 3"), "1 + 1": 2}
        pool.patience = 0.2
        assert dict(pool.run([hang])) == {hang: Lost("the worker was stopped after 0.2 s")}


def test_a_case_depends_on_its_seed_and_index_alone():
    for family in find_families().values():
        codes = [family.case(*key).code for key in [(1, 0), (1, 1), (2, 0), (1, 0)]]
        assert codes[0] == codes[3]
        assert len(set(codes)) == 3


def test_a_failed_case_is_listed_with_a_command_that_reruns_it(monkeypatch, capsys):
    spreads = run.families()["spreads"]
    wrong = attrs.evolve(spreads, draw=lambda d: attrs.evolve(spreads.draw(d), truth=lambda: TRUTH))
    with monkeypatch.context() as patch:
        patch.setitem(run.families(), "spreads", wrong)
        patch.setattr(Pool, "run", lambda pool, jobs: ((job, pool.function(job)) for job in jobs))
        assert run.main(["spread*", "--share", "0.002", "--seed", "3"]) == 1
    report = capsys.readouterr().out
    assert re.search(r"\| spreads +\| +2 \| +0 \|", report)
    code, arguments = re.findall(r'`(.*)`\n +`make battery ARGS="(.*)"`', report)[-1]
    assert run.main(shlex.split(arguments)) == 0
    assert code in capsys.readouterr().out


@pytest.mark.parametrize("arguments", ["sprds", "--share 0", "--limit nan", "--seed -1"])
def test_bad_arguments_are_refused(arguments):
    with pytest.raises(SystemExit, match="2"):
        run.main(arguments.split())
