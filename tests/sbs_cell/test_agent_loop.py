"""The cell and its agent."""

import random

import pytest
from msgspec.structs import replace

from sbs_agent import Agent, Amounts
from sbs_cell.rate_meter import RateMeter
from sbs_cell.service import lone_tables
from tests.sbs_cell.rig import until
from tests.support import offload_tables

SIZE = 131_072


@pytest.fixture
def ticks(monkeypatch):
    seen, real = [], Agent.tick
    monkeypatch.setattr(Agent, "tick", lambda self, tick: seen.append(tick) or real(self, tick))
    return seen


@pytest.fixture
def greedy(monkeypatch):
    """Every decision prefetches the rest of whatever was ever heard."""
    heard, real = {}, Agent.tick

    def tick(self, tick):
        heard.update(dict.fromkeys(tick.requests.ids))
        return replace(real(self, tick), prefetch=Amounts(list(heard), [1.0] * len(heard)))

    monkeypatch.setattr(Agent, "tick", tick)


def test_the_built_in_tables_are_the_solvers_for_a_lone_cell():
    built_in, solved = lone_tables(), offload_tables()
    assert built_in.header.config == solved.header.config
    for game in range(len(solved.header.games)):
        assert built_in.v_q(game) == pytest.approx(solved.v_q(game), rel=0.02, abs=0.02)


async def test_a_tick_says_what_was_asked_missed_and_held(rig, origin, ticks):
    cell = await rig.cell(capacity=10**6, backhaul=5000.0)
    origin.add("/a", SIZE)
    await cell.get("/a", Range=f"bytes=0-{SIZE // 4 - 1}")
    await cell.get("/a", Range=f"bytes=0-{SIZE // 2 - 1}")
    await cell.get("/a", "HEAD")
    await cell.decide()
    (tick,) = ticks
    assert (tick.requests.counts, tick.requests.missed, tick.requests.sizes) == ([0.75], [0.5], [SIZE])
    assert (tick.storage.capacity, tick.storage.held) == (10**6, [0.5])
    assert cell.running.agent.status()["settings"]["backhaul"] == 5000
    assert tick.rate == lone_tables().header.rate


async def test_decisions_keep_the_popular_through_a_scan_that_would_flush_a_recency_cache(rig, origin):
    cell, rng = await rig.cell(capacity=10 * SIZE), random.Random(0)
    popular = [f"/popular{n}" for n in range(5)]
    for path in popular:
        origin.add(path, SIZE)
    for turn in range(12):
        for path in [*popular, *popular, *(f"/once{turn}-{n}" for n in range(rng.randrange(12, 16)))]:
            origin.add(path, SIZE)
            await cell.get(path)
        await cell.decide()
    assert [(await cell.get(path)).hit for path in popular] == [True] * 5


async def test_a_failed_decision_costs_users_nothing_and_the_next_reports_all(
    rig, origin, ticks, monkeypatch
):
    cell, data = await rig.cell(), origin.add("/a", SIZE)
    await cell.decide()
    await cell.get("/a")
    with monkeypatch.context() as patch:
        patch.setattr(Agent, "tick", lambda *_: 1 / 0)
        await cell.decide()
    got = await cell.get("/a")
    await cell.decide()
    assert (got.body, got.hit, cell.counters["failed_decisions"]) == (data, True, 1)
    assert (ticks[-1].storage.partial, ticks[-1].storage.held) == (False, [1.0])


async def test_prefetches_wait_behind_users(rig, origin, greedy):
    cell, data = await rig.cell(), origin.add("/a", SIZE)
    await cell.get("/a", Range="bytes=0-9")
    origin.add("/slow", 10**6)
    origin.pause_at = origin.sent + 1
    async with cell.open("/slow") as response:
        await response.content.readexactly(2**18)  # All that the origin has sent.
        await cell.decide()
        for _ in range(20):
            await cell.get("/a", "HEAD")
        assert [request.raw_path for request in origin.seen] == ["/a", "/slow"]
        origin.resume.set()
        await response.read()
    await until(lambda: cell.running.agent.status()["traffic"]["in_all"]["prefetched_bytes"])
    got = await cell.get("/a")
    assert (got.body, got.hit, cell.counters["prefetched_bytes"]) == (data, True, SIZE)


async def test_prefetches_are_paced_by_the_backhaul(rig, origin, greedy):
    cell = await rig.cell(backhaul=1.0)
    for path in ("/a", "/b"):
        origin.add(path, SIZE)
        await cell.get(path, Range="bytes=0-9")
    await cell.decide()
    await until(lambda: cell.counters["prefetched_bytes"])
    for _ in range(20):
        await cell.decide()
        await cell.get("/a", "HEAD")
    assert len(origin.seen) == 3


async def test_what_cannot_be_stored_is_not_prefetched_at_every_tick(rig, origin, greedy):
    cell = await rig.cell()
    origin.add("/never", SIZE, "no-store")
    origin.add("/no-longer", SIZE)
    for path in origin.items:
        await cell.get(path, Range="bytes=0-9")
    origin.add("/no-longer", SIZE, "private")
    asked = len(origin.seen)
    await cell.decide()
    await until(lambda: origin.seen[asked:])
    for _ in range(10):
        await cell.decide()
        await cell.get("/no-longer", "HEAD")
    assert [request.raw_path for request in origin.seen[asked:]] == ["/no-longer"]


def test_the_rate_is_that_of_writes_that_waited_against_the_usual():
    meter = RateMeter()
    meter.note(10**9, 1e-5)
    assert meter.close_interval() == 1
    for _ in range(500):
        meter.note(10**6, 1.0)
        assert meter.close_interval() == pytest.approx(1)
    meter.note(10**6, 2.0)
    assert meter.close_interval() == pytest.approx(0.5, abs=0.01)
