"""What the controller learns with no setting: when to fetch, how much room to leave, and its own overlap."""

import numpy as np
import pytest

from sbs_agent import Controller, Report, Requests, Storage
from sbs_agent.feeds import Request
from sbs_emulator import Layout, Scenario, replay
from sbs_emulator.policies.controller.mfg import MeanField
from tests.support import offload_tables

SINGLE_CELL = Layout(1, ((0,),))
PAIR = Layout(2, ((0, 1), (1, 0)))


def score(events, layout=SINGLE_CELL, **rules):
    requests = [Request(float(time), int(content), None, None) for time, content in sorted(events)]
    scenario = Scenario(requests, layout, **rules)
    return replay(scenario, MeanField.in_process(scenario, offload_tables(*layout.coverage)))


def short_lived(rng, repeats, gap):
    """1,000 contents. A fifth are asked for `repeats` more times soon after the first, then never."""
    births = rng.uniform(0, 2000, 1000)
    again = [(births[n] + rng.exponential(gap), n) for n in range(200) for _ in range(repeats)]
    return [*zip(births, range(1000), strict=True), *again]


@pytest.mark.parametrize("layout", [SINGLE_CELL, PAIR])
@pytest.mark.parametrize("repeats", [1, 2, 3])
def test_contents_that_die_as_they_look_popular_cause_no_loss(layout, repeats):
    events = short_lived(np.random.default_rng(repeats), repeats, gap=2)
    assert score(events, layout, keeps_misses=False, intervals=len(events) // 2).net_offload >= 0


@pytest.mark.parametrize("keeps_misses", [False, True])
def test_a_few_steady_contents_are_found_among_single_requests(keeps_misses):
    rng = np.random.default_rng(0)
    contents = np.where(rng.random(2000) < 0.3, rng.zipf(1.3, 2000), -1 - np.arange(2000))
    best = np.mean((contents >= 1) & (contents <= 20))
    assert score(enumerate(contents), keeps_misses=keeps_misses).net_offload > 0.8 * best


def test_news_is_followed():
    rng = np.random.default_rng(0)
    contents = rng.integers(100, size=20_000)
    times = contents + rng.exponential(2, len(contents))  # About six stories are alive at a time.
    assert (
        score(zip(times, contents, strict=True), capacity=10, keeps_misses=False, intervals=600).net_offload
        > 0.75
    )


def test_room_is_left_when_arrivals_are_asked_for_again_at_once():
    events = [(n, n // 3) for n in range(18_000)]  # Each interval brings 15 new contents, three times each.
    assert score(events, capacity=20, intervals=400).net_offload > 0.6


def test_no_room_is_wasted_on_steady_demand():
    rng = np.random.default_rng(0)
    contents = np.where(rng.random(20_000) < 0.5, rng.integers(20, size=20_000), -1 - np.arange(20_000))
    assert score(enumerate(contents), capacity=20, intervals=400).net_offload > 0.48


@pytest.mark.parametrize(("reports_missed", "low", "high"), [(False, 0.3, 0.55), (True, 0.95, 1)])
def test_missed_tells_a_cell_that_it_has_no_neighbours(reports_missed, low, high):
    rng, controller, held = np.random.default_rng(0), Controller(offload_tables(0.1, 0.1, 0.8)), np.zeros(40)
    for time in range(300):
        counts = rng.poisson(10 / np.arange(1, 41))
        controller.observe(
            Requests(range(40), counts, missed=counts * (1 - held) if reports_missed else None)
        )
        controller.report(Report(storage=Storage(6, range(40), held)))
        decision = controller.decide(time, 1)
        held[decision.discard.ids] -= decision.discard.fractions
        held[decision.prefetch.ids] += decision.prefetch.fractions
    assert low <= held[2] <= held[1] <= high
