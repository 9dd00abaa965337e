"""What passes must leave no scar, and what does not pay must stop."""

from functools import cache

import numpy as np
import pytest

from sbs_agent import Controller, Requests, Settings, Storage, Tick
from sbs_agent.control.offload.planner import OffloadPlanner
from sbs_agent.feeds import Request
from sbs_emulator import Layout, Scenario, replay
from sbs_emulator.policies.controller.mfg import MeanField
from tests.support import offload_tables

CONTENTS, CAPACITY = 2000, 80
ZIPF = np.arange(1, CONTENTS + 1.0) ** -0.9 / (np.arange(1, CONTENTS + 1.0) ** -0.9).sum()
SHOCKS = {
    "crowd": lambda n, ids: [*ids, *[-1] * 10_000],
    "thirty crowds": lambda n, ids: [*ids, *list(range(-30, 0)) * 300],
    "scan": lambda n, ids: [*ids, *range(-10_000 * n, -10_000 * n + 10_000)],
    "crawler": lambda n, ids: [*ids, *range(CONTENTS)],
    "outage": lambda n, ids: [],
    "jump of the clock": lambda n, ids: ids,
}


@cache
def net_offload_after(shock):
    controller, rng, held, saved, time = Controller(offload_tables()), np.random.default_rng(1), {}, 0.0, 0
    for n in range(460):
        ids = rng.choice(CONTENTS, 100, p=ZIPF).tolist()
        if shock and 150 <= n < 160:
            ids = SHOCKS[shock](n, ids)
            time += 10**9 * (shock in ("outage", "jump of the clock"))
        time += 60
        storage = Storage(CAPACITY, list(held), list(held.values()))
        decision = controller.tick(Tick(seq=n, time=time, dt=60, storage=storage, requests=Requests(ids)))
        if n >= 310:
            saved += sum(held.get(content, 0.0) for content in ids) - sum(decision.prefetch.fractions)
        for amounts, sign in ((decision.discard, -1), (decision.prefetch, 1)):
            for content, fraction in zip(amounts.ids, amounts.fractions, strict=True):
                if (level := held.pop(content, 0.0) + sign * fraction) > 1e-9:
                    held[content] = level
    return saved / (150 * 100)


@pytest.mark.parametrize("shock", SHOCKS)
def test_a_shock_leaves_no_scar(shock):
    assert net_offload_after(None) > 0.95 * ZIPF[:CAPACITY].sum()
    assert net_offload_after(shock) > net_offload_after(None) - 0.015


def stream(kind, length, rng):
    if kind[0] == "uniform":
        return rng.integers(kind[1], size=length)
    contents = np.repeat(np.arange(length // kind[1]), kind[1])
    return contents[np.argsort(contents * kind[1] + rng.exponential(kind[2], len(contents)))]


def prefetching_alone(contents, intervals):
    requests = [Request(float(time), int(content), None, None) for time, content in enumerate(contents)]
    scenario = Scenario(requests, Layout(), keeps_misses=False, intervals=intervals)
    return replay(scenario, MeanField.in_process(scenario, offload_tables()))


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize(
    "kind",
    [
        ("uniform", 3000),
        ("uniform", 10**5),
        ("bursts", 1, 1),
        ("bursts", 3, 30),
        ("bursts", 6, 10),
        ("bursts", 10, 3),
        ("bursts", 20, 4),
    ],
    ids=str,
)
def test_prefetching_loses_no_more_than_its_stake(kind, seed):
    assert prefetching_alone(stream(kind, 10_000, np.random.default_rng(seed)), 300).net_offload >= -0.001


@pytest.mark.parametrize("seed", range(2))
def test_bursts_that_just_break_even_cost_little_more(seed):
    contents = stream(("bursts", 5, 15), 10_000, np.random.default_rng(seed))
    assert prefetching_alone(contents, 300).net_offload >= -0.002


def test_cells_that_overlap_do_not_each_claim_the_same_hit():
    contents = stream(("bursts", 20, 40), 6000, np.random.default_rng(0))
    requests = [Request(float(time), int(content), None, None) for time, content in enumerate(contents)]
    layout = Layout(4, ((0,), (1,), (0, 1, 2, 3), (0, 1, 2, 3), (2, 3)))
    scenario = Scenario(requests, layout, keeps_misses=False, intervals=120, capacity=30)
    assert replay(scenario, MeanField.in_process(scenario)).net_offload >= -0.001


def test_prefetching_resumes_when_it_would_pay_again():
    rng = np.random.default_rng(0)
    score = prefetching_alone([*stream(("bursts", 10, 3), 5000, rng), *rng.integers(-10, 0, size=5000)], 300)
    assert score.timeline[-50].net_offload == pytest.approx(1)


@pytest.mark.parametrize("overwrites", [False, True])
def test_a_quiet_tick_plans_nothing_until_something_changes(monkeypatch, overwrites):
    plans, real = [], OffloadPlanner.plan
    monkeypatch.setattr(OffloadPlanner, "plan", lambda *arguments: plans.append(1) or real(*arguments))
    controller = Controller(offload_tables(), Settings(overwrites=overwrites))

    def tick(storage=Storage(3, partial=True), **fields):  # noqa: B008
        return controller.tick(Tick(seq=(controller.seq or 0) + 1, time=0, dt=1, storage=storage, **fields))

    first = tick(Storage(3, [*"abc"], [1, 1, 1]), requests=Requests([*"abc"], [9, 5, 1]))
    quiet = [tick() for _ in range(5)]
    assert len(plans) == 1
    assert all(not each.prefetch.ids and each.discard == first.discard for each in quiet)
    assert bool(first.discard.ids) == overwrites
    for change in ({"prefetch_price": 0}, {"rate": 100}, {"storage": Storage(3, ["a"], [0], partial=True)}):
        plans.clear()
        tick(**change)
        assert plans
