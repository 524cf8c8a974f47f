"""The first few cases of each family."""

import pytest

from tests.battery.case import find_families
from tests.battery.judge import TIME_LIMIT, Tally
from tests.battery.run import describe, run_all, start_pool

SEED = 1
FAMILIES = find_families()


@pytest.fixture(scope="module")
def pool():
    with start_pool(SEED, TIME_LIMIT, workers=1) as pool:
        yield pool


@pytest.mark.parametrize("name", FAMILIES)
def test_a_family_meets_the_targets(name, pool):
    family, outcomes = FAMILIES[name], []
    for index in range(family.quick):
        outcomes.extend(run_all(pool, [(name, index)], SEED))
        if outcomes[-1].refusal:  # It may have cost the whole time limit, as may the next.
            break
    if missed := Tally(outcomes).missed_targets(outright=False):
        faults = filter(None, (describe(outcome, SEED, far_miss=1) for outcome in outcomes))
        pytest.fail("\n".join([*missed, *faults]), pytrace=False)


def test_the_battery_has_at_least_20_000_cases():
    assert sum(family.size for family in FAMILIES.values()) >= 20_000
