"""Links that are slow, distant or dead, and the memory that slow viewers take."""

import asyncio
import time
from contextlib import AsyncExitStack

import pytest
from yarl import URL

from sbs_agent.fleet.file import PURGE_TOKEN
from sbs_cell.memory import LEAST_BUDGET, Memory
from sbs_cell.peers import client, gossip, protocol
from sbs_cell.peers.connections import SILENT_BEATS, Connection
from sbs_cell.placement.stripes import CHUNK_BYTES
from sbs_cell.service import Listener
from sbs_cell.serving import driver
from sbs_cell.upstream import watch
from sbs_emulator.http.origin import Item
from tests.sbs_cell.rig import Wire, until


async def purge(rig, gateway, path):
    return await gateway.get(path, "PURGE", Authorization=f"Bearer {rig.plan.token(PURGE_TOKEN)}")


@pytest.mark.parametrize("size", [16_000, 1_000_000])
async def test_a_hit_takes_one_call_to_each_cell(rig, origin, monkeypatch, size):
    (_, gateway), data = await rig.fleet(), origin.add("/a", size)
    await gateway.get("/a")
    await rig.until_stored(size)
    calls, call = [], Connection.call
    monkeypatch.setattr(
        Connection, "call", lambda self, make, *rest: calls.append(make(0, 0)) or call(self, make, *rest)
    )
    assert (await gateway.get("/a")).body == data
    assert [type(each) for each in calls if hasattr(each, "request")] == [protocol.Look] * 3


async def test_the_gaps_ahead_are_asked_for_before_the_first_has_come(front, origin):
    data = origin.add("/a", 2 * CHUNK_BYTES)
    await front.get("/a", Range="bytes=500000-999999")
    origin.pause_at = origin.sent
    reply = asyncio.create_task(front.get("/a"))
    await until(lambda: len(origin.seen) == 3)
    origin.resume.set()
    assert (await reply).body == data


async def test_misses_reuse_one_connection_to_the_origin(rig, origin):
    wire = await Wire(URL(rig.origin_url).port).start(port := next(rig.ports), rig.stack)
    cell, origin.default = await rig.cell(origin=f"http://127.0.0.1:{port}"), Item(100_000)
    for number in range(5):
        await cell.get(f"/{number}")
    assert wire.connections == 1


async def test_one_miss_has_every_cell_in_range_connect_to_the_origin(rig, origin):
    wire = await Wire(URL(rig.origin_url).port).start(port := next(rig.ports), rig.stack)
    (_, gateway), origin.default = await rig.fleet(origin=f"http://127.0.0.1:{port}"), Item(10)
    await gateway.get("/first")
    await until(lambda: wire.connections == 3)
    assert len(origin.seen) == 1


async def test_paused_viewers_share_a_few_connections_and_stay_within_the_budget(rig, origin, monkeypatch):
    budgets, make = [], Memory.__init__
    monkeypatch.setattr(Memory, "__init__", lambda self, total: budgets.append(self) or make(self, total))
    cells, _ = await rig.fleet("ab", faulty=True)
    gateway, origin.default = await rig.gateway(memory=LEAST_BUDGET), Item(10**10)
    data = origin.add("/quick", 3_000_000)
    async with AsyncExitStack() as stack:
        await asyncio.gather(*(stack.enter_async_context(gateway.open(f"/{number}")) for number in range(40)))
        assert (await gateway.get("/quick")).body == data
        assert 0 < budgets[-1].used <= LEAST_BUDGET
    callers = 3  # Two gateways and a neighbour.
    assert all(cell.wire.connections <= callers * client.MOST_CONNECTIONS for cell in cells.values())
    await until(lambda: not any(memory.used for memory in budgets))


async def test_a_cell_whose_bytes_keep_coming_is_kept_however_slowly(rig, origin, impatient):
    (cells, gateway), data = await rig.fleet("a", faulty=True), origin.add("/a", 60_000)
    await gateway.get("/a")
    cells["a"].wire.fault = "trickles"
    await gateway.get("/a", "HEAD")  # The relay's read in progress still takes large pieces.
    began = time.monotonic()
    assert (await gateway.get("/a")).body == data
    assert (
        time.monotonic() - began > (SILENT_BEATS + 1) * protocol.BEAT_SECONDS
    )  # One message took that long.
    assert (gateway.counters["lost_cells"], origin.sent) == (0, 60_000)


async def test_a_cell_with_a_dead_backhaul_is_passed_over_and_still_serves_what_it_holds(
    rig, origin, monkeypatch
):
    monkeypatch.setattr(watch, "QUIET_SECONDS", 0.1)
    monkeypatch.setattr(watch, "PING_SECONDS", 0.3)
    monkeypatch.setattr(driver, "CHECK_SECONDS", 0.05)
    cells, gateway = await rig.fleet("ab")
    backhaul = await Wire(URL(rig.origin_url).port).start(port := next(rig.ports), rig.stack)
    await cells["b"].stop()
    site, origin.default = rig.plan.named("b")[0], Item(1000)
    cut_off = await rig.cell(
        origin=f"http://127.0.0.1:{port}",
        name="b",
        fleet=rig.plan,
        site=site,
        listener=Listener(port=URL(site.url).port),
    )
    await gateway.get("/held", SBS_Cells="b")
    backhaul.fault = "hangs"
    assert {(await gateway.get(f"/{number}")).status for number in range(12)} == {200}
    assert (cut_off.counters["cut_offs"], cut_off.counters["origin_requests"]) == (1, 2)
    assert (await gateway.get("/held")).hit
    backhaul.fault = None

    async def fetches_again():
        await gateway.get(f"/{len(origin.seen)}-later")
        return cut_off.counters["origin_bytes"] > 1000

    await until(fetches_again)


async def test_a_cell_that_was_stopped_during_a_purge_carries_it_out_before_it_serves(rig, origin):
    cells, gateway = await rig.fleet("ab")
    origin.add("/a", 1000)
    await gateway.get("/a", SBS_Cells="b")
    await cells["b"].stop()
    new = origin.add("/a", 1000, version=1)
    assert (await purge(rig, gateway, "/a")).status == 502
    await cells["a"].restart()
    await cells["b"].start()
    await cells["a"].stop()
    assert (await gateway.get("/a", SBS_Cells="b")).body == new


@pytest.mark.parametrize("pull_seconds", [0.01, 86_400], ids=["it learns", "it is overruled"])
async def test_a_cell_that_was_out_of_reach_cannot_bring_a_purged_object_back(
    rig, origin, monkeypatch, pull_seconds
):
    monkeypatch.setattr(gossip, "PULL_SECONDS", pull_seconds)
    cells, gateway = await rig.fleet("ab", faulty=True)
    origin.add("/a", 1000)
    await gateway.get("/a", SBS_Cells="b")
    await until(cells["b"].stripe_files)
    new, cells["b"].wire.fault = origin.add("/a", 1000, version=1), "refuses"
    assert (await purge(rig, gateway, "/a")).status == 502
    cells["b"].wire.fault = None
    if pull_seconds < 1:
        await until(lambda: not cells["b"].stripe_files())
    assert (await (await rig.gateway()).get("/a")).body == new
