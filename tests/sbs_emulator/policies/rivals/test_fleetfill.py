import numpy as np
import pytest

from sbs_agent import InputError
from sbs_emulator import Scenario, replay
from sbs_emulator.policies import policy_named
from tests.sbs_emulator.policies.rivals.test_rivals import CHAIN, ONE, PAIR, column, scenario_of, zipf

FREE = {"share_every": 1, "prefetch_price": 0}


@pytest.mark.parametrize("delivery", ["coded", "striped"])
def test_one_request_is_enough_and_the_halves_of_two_cells_add_up(delivery):
    # The counts of second 0 are exchanged at 1, and acted on at 2.
    scenario = scenario_of("a a a a", PAIR, delivery=delivery, keeps_misses=False, **FREE)
    assert column("fleetfill:2", scenario) == [0, 0, 1, 1]
    assert column("fleetfill:2", scenario, "prefetched") == [0, 0, 1, 0]


def test_the_best_content_takes_the_budget_first():
    scenario = scenario_of(
        "a b b a a b", ONE, 4, keeps_misses=False, backhaul=0.75, **FREE | {"share_every": 3}
    )
    # At 4 the budget buys three quarters of b. At 5 it buys the rest, and half of a.
    assert column("fleetfill:1", scenario) == [0, 0, 0, 0, 0, 1]
    assert column("fleetfill:1", scenario, "prefetched") == [0, 0, 0, 0, 0.75, 0.75]


@pytest.mark.parametrize("delivery", ["coded", "striped", "one-cell"])
def test_what_a_miss_brought_is_served_and_not_fetched_again(delivery):
    scenario = scenario_of("a a a a", ONE, 2, delivery=delivery, **FREE)
    assert column("fleetfill:1", scenario) == [0, 1, 1, 1]
    assert not any(column("fleetfill:1", scenario, "prefetched"))


def test_misses_evict_the_least_recently_requested_and_never_the_top():
    # The top is a alone, so two places are left.
    scenario = scenario_of("a a a a a b c b d b c a", ONE, 3, share_every=5)
    assert column("fleetfill:1", scenario)[5:] == [0, 0, 1, 0, 1, 0, 1]


def test_it_prefetches_only_in_the_hours_whose_price_is_below_one():
    requests = [request._replace(time=request.time * 43.2) for request in zipf(count=2001)]
    scenario = Scenario(requests, CHAIN, intervals=24, share_every=1, prefetch_price={3: 0.5, 6: 1})
    fetched = column("fleetfill", scenario, "prefetched")
    assert [hour for hour, amount in enumerate(fetched) if amount] == [3, 4, 5]


@pytest.mark.parametrize("delivery", ["coded", "striped"])
def test_each_cell_keeps_to_its_disk_and_pays_for_all_that_it_gains(delivery):
    rules = {"capacity": 900, "real_sizes": True, "intervals": 20, "backhaul": 1.5, "delivery": delivery}
    scenario = Scenario(zipf(True, 1001), CHAIN, **rules, **FREE)
    policy = policy_named("fleetfill")(scenario)
    begin, gains = policy.on_interval, []

    def disks():
        return [
            [policy.held(c, (cell,))[0] * size for c, size in scenario.sizes.items()] for cell in range(3)
        ]

    def weigh(interval):
        before, fetched, after = disks(), begin(interval), disks()
        assert max(map(sum, before + after)) <= 900 * (1 + 1e-9)
        gained = (np.array(after) - before).clip(0).sum(axis=1)
        assert sum(gained) <= fetched + 1e-9
        gains.extend(gained)
        return fetched

    policy.on_interval = weigh
    replay(scenario, policy)
    assert 65 < max(gains) <= 1.5 * 50


def test_it_needs_the_fleets_counts():
    with pytest.raises(InputError, match="needs --share-every"):
        policy_named("fleetfill")(scenario_of("a b"))
