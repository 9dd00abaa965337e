"""Contents that die young, alone and beside a catalogue."""

import numpy as np
import pytest

from sbs_agent import Controller, Requests, Settings, Storage, Tick
from sbs_agent.feeds import Request
from sbs_emulator import Demand, Layout, Scenario, replay
from sbs_emulator.policies import policy_named
from tests.support import offload_tables


def saving(requests, policy, **rules):
    scenario = Scenario(requests, Layout(), **rules)
    return replay(scenario, policy_named(policy)(scenario)).net_offload


def test_a_dead_segment_ranks_below_a_film_that_had_fewer_requests():
    controller = Controller(offload_tables(), Settings(overwrites=True))
    for seq in range(60):
        requests = Requests([f"segment {seq}", "film"], [100, 1])
        controller.tick(Tick(seq=seq, time=seq, dt=1, storage=Storage(5), requests=requests))
    film, *segments = controller.query(["film", "segment 58", "segment 55", "segment 40"]).x
    assert max(segments) < film / 2


@pytest.mark.parametrize("intervals", [50, 100, 400])
def test_on_live_streams_the_cell_keeps_up_with_plain_recency_at_any_interval(intervals):
    requests = list(Demand(kind="live", requests=12_000, periods=1).on(Layout()))
    rules = {"delivery": "striped", "intervals": intervals, "capacity": 20}
    assert saving(requests, "mfg", **rules) > saving(requests, "lru", **rules) - 0.005


def test_beside_a_catalogue_live_streams_do_not_cost_the_lead_over_recency():
    live = Demand(kind="live", requests=6000, periods=1).on(Layout())
    films = Demand(kind="tastes", requests=6000, periods=1).on(Layout())
    requests = sorted([*live, *(each._replace(content=-1 - each.content) for each in films)])
    rules = {"delivery": "striped", "intervals": 200, "capacity": 60}
    assert saving(requests, "mfg", **rules) > saving(requests, "lru", **rules) + 0.02


@pytest.mark.parametrize(("repeats", "spread"), [(0.5, 5.0), (2, 0.2), (3, 0.5), (10, 0.1), (1.5, 1.0)])
def test_prefetching_alone_never_loses_on_bursts_or_a_long_tail(repeats, spread):
    rng = np.random.default_rng(0)
    contents = np.repeat(np.arange(5000), 1 + rng.poisson(repeats, 5000))
    times = rng.uniform(0, 300, 5000)[contents] + rng.exponential(spread, len(contents))
    requests = sorted(
        Request(time, content, 0, None)
        for time, content in zip(times.tolist(), contents.tolist(), strict=True)
        if time < 300
    )
    assert saving(requests, "mfg", keeps_misses=False, intervals=300) > -0.001
