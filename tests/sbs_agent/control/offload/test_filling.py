"""When prefetching is cheap, the planner fills the disk: best first, within the budget, and without churn."""

import numpy as np
import pytest

from sbs_agent import Controller, Counts, InputError, Requests, Settings, Storage, Tick
from sbs_agent.control.schedule import HOUR
from sbs_agent.feeds import Request
from sbs_emulator import Layout, Scenario, replay
from sbs_emulator.policies.controller.mfg import controlled
from tests.support import offload_tables, running_agent, tick_fields

APART = Layout(8, tuple((cell,) for cell in range(8)))
ZIPF = np.arange(1, 601) ** -0.8 / (np.arange(1, 601) ** -0.8).sum()


def fill(requests=6000, **rules):
    contents = np.random.default_rng(0).choice(len(ZIPF), requests, p=ZIPF).tolist()
    log = [Request(time, content, None, None) for time, content in enumerate(contents)]
    scenario = Scenario(log, APART, capacity=150, overwrites=True, share_every=1, **rules)
    return replay(scenario, controlled(scenario, offload_tables()))


def prefetched(decision):
    return dict(zip(decision.prefetch.ids, decision.prefetch.fractions, strict=True))


def quiet_cell(**settings):
    controller = Controller(offload_tables(), Settings(overwrites=True, **settings))
    controller.observe_fleet(Counts(["top", "middle", "once"], [40, 8, 1]))
    return controller


@pytest.mark.parametrize(
    ("backhaul", "wanted"), [(None, ["top", "middle", "once"]), (2, ["top", "middle"]), (1, ["top"])]
)
def test_a_cell_that_has_heard_nothing_fills_from_the_fleets_counts_best_first(backhaul, wanted):
    tick = Tick(seq=1, time=0, dt=1, storage=Storage(10), backhaul=backhaul)
    assert prefetched(quiet_cell(prefetch_price=0).tick(tick)) == pytest.approx(
        dict.fromkeys(wanted, 1), abs=0.02
    )
    assert prefetched(quiet_cell(prefetch_price=1).tick(tick)) == {}


def test_the_budget_goes_to_what_the_cell_can_fetch():
    tick = Tick(seq=1, time=0, dt=1, storage=Storage(10), backhaul=1, unavailable=["top", "unknown"])
    assert prefetched(quiet_cell(prefetch_price=0).tick(tick)) == pytest.approx({"middle": 1}, abs=0.02)


def test_an_idle_fleet_does_not_stall_a_fill():
    controller = quiet_cell(prefetch_price=0, backhaul=0.1)
    held = {}
    for seq in range(32):
        controller.observe_fleet(Counts([], []))
        storage = Storage(10, list(held), list(held.values()))
        for content, fraction in prefetched(
            controller.tick(Tick(seq=seq, time=seq, dt=1, storage=storage))
        ).items():
            held[content] = held.get(content, 0) + fraction
    assert sum(held.values()) == pytest.approx(3, abs=0.05)


def test_prefetching_falls_by_degrees_as_its_price_rises():
    scores = [fill(prefetch_price=price, intervals=30) for price in (0, 0.1, 0.4, 1)]
    totals = [sum(tally.prefetched for tally in score.timeline) for score in scores]
    assert totals[0] > totals[1] > totals[2] > totals[3]
    assert scores[0].offload > scores[-1].offload + 0.03
    assert scores[0].offload > 0.9 * ZIPF[:150].sum()


def test_with_steady_demand_free_prefetching_dies_away():
    timeline = fill(40_000, prefetch_price=0, intervals=100).timeline
    assert sum(tally.prefetched for tally in timeline[-20:]) < 0.01 * sum(
        tally.requested for tally in timeline[-20:]
    )


def test_an_agent_follows_its_schedules_in_utc_unless_a_tick_has_its_own_values(tables_path):
    flags = "--overwrites", "--prefetch-price", "01:00=0,06:30=1", "--backhaul", "01:00=2,03:00=1"
    with running_agent(tables_path, *flags) as (_, wire):

        def fetched(seq, hour, **own):
            wire.ask("fleet", ids=list(range(9)), counts=[1] * 9)
            reply = wire.ask("tick", **tick_fields(seq, time=(20_000 * 24 + hour) * HOUR, **own))
            return sum(reply["prefetch"]["fractions"])

        assert [fetched(*each) for each in enumerate((0.5, 2, 4, 7))] == pytest.approx([0, 2, 1, 0])
        assert fetched(4, 8, prefetch_price=0, backhaul=3) == pytest.approx(3)
        assert wire.ask("status")["settings"]["prefetch_price"] == "01:00=0,06:30=1"
    with pytest.raises(InputError, match="before 24:00"):
        Settings(prefetch_price={25: 0})


def test_prefetched_bytes_are_followed_until_they_are_served_or_dropped():
    controller = Controller(offload_tables(), Settings(prefetch_price=0))
    controller.observe(Requests(["served", "dropped", "never came", "idle"], sizes=[1, 10, 100, 1000]))
    held = {"served": 1, "dropped": 1, "idle": 1}
    steps = [({}, []), (held, []), (held, ["served"]), ({**held, "dropped": 0.5}, ["served"])]
    for seq, (held, heard) in enumerate(steps):
        storage = Storage(2000, list(held), list(held.values()))
        controller.tick(Tick(seq=seq, time=seq, dt=1, storage=storage, requests=Requests(heard)))
    traffic = controller.traffic["in_all"]
    assert (traffic["prefetch_served_bytes"], traffic["prefetch_dropped_bytes"]) == pytest.approx((1, 5))
