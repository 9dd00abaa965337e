"""Cells together: who keeps what, what a failed cell costs, and purging."""

import asyncio
import json

import pytest

from sbs_agent.fleet.file import PEER_TOKEN, PURGE_TOKEN
from sbs_cell.peers import protocol
from sbs_cell.placement.stripes import CHUNK_BYTES, SMALL_BYTES
from sbs_cell.service import Listener
from sbs_cell.source import Parcel
from tests.sbs_cell.rig import until

SIZE = CHUNK_BYTES


async def test_one_cell_fetches_and_each_keeps_its_own_third(rig, origin):
    (cells, gateway), data = await rig.fleet(), origin.add("/a", SIZE)
    assert (await gateway.get("/a")).body == data
    assert ["Range" in request.headers for request in origin.seen] == [False]
    await rig.until_stored(SIZE)
    for cell in cells.values():
        assert cell.stored_bytes() == pytest.approx(SIZE / 3, abs=SMALL_BYTES)
    assert (await cells["b"].get("/a")).hit
    assert (await gateway.get("/a", SBS_Cells="c, a")).body == data
    assert origin.sent == SIZE + cells["b"].stored_bytes()


async def test_a_cell_stores_nothing_on_a_callers_word(rig, origin):
    cells, _ = await rig.fleet()
    origin.add("/a", SIZE)
    head = {"SBS-Token": rig.plan.token(PEER_TOKEN), protocol.VERSION_FIELD: protocol.VERSION}
    async with rig.session.ws_connect(cells["a"].url + protocol.ROUTE, headers=head) as socket:
        for giver, status in ((rig.origin_url, 403), ("b", 502)):
            await socket.send_bytes(protocol.encode(protocol.Take(status, 0, Parcel(giver, "/a", "v", 0, 1))))
            assert protocol.decode_for_caller(await socket.receive_bytes()).status == status
    assert not origin.seen
    assert not cells["a"].stripe_files()


async def test_a_cell_keeps_the_stripes_that_nobody_collects(rig, origin):
    (cells, gateway), data = await rig.fleet("ab"), origin.add("/a", SIZE)
    origin.pause_at = 1
    reply = asyncio.create_task(gateway.get("/a"))
    await origin.paused.wait()
    idle, fetcher = sorted(cells.values(), key=lambda cell: cell.counters["origin_requests"])
    await idle.stop()
    origin.resume.set()
    assert (await reply).body == data
    await until(lambda: fetcher.stored_bytes() == SIZE)


async def test_a_small_object_stays_whole_in_one_cell(rig, origin):
    cells, gateway = await rig.fleet()
    origin.add("/a", 16_000)
    for in_range in ("a,b,c", "c,b,a", "b,a,c"):
        await gateway.get("/a", SBS_Cells=in_range)
    assert sorted(cell.counters["origin_bytes"] for cell in cells.values()) == [0, 0, 16_000]


@pytest.mark.parametrize("size", [1000, SIZE])
async def test_every_cell_in_range_hears_of_a_request_whichever_serves_it(rig, origin, size):
    cells, gateway = await rig.fleet("abcd")
    origin.add("/a", size)
    await gateway.get("/a", SBS_Cells="a")
    for _ in range(3):
        await gateway.get("/a", SBS_Cells="a,b,c")

    async def all_heard():
        for cell in cells.values():
            await cell.decide()
        heard = [cell.running.agent.status()["counters"]["requests"] for cell in cells.values()]
        return heard == [4, 3, 3, 0]

    await until(all_heard)
    assert origin.sent == size


async def test_the_header_names_cells_only_where_it_is_trusted(rig, origin):
    cells, gateway = await rig.fleet()
    origin.add("/a", SIZE)
    refused = await gateway.get("/a", SBS_Cells="a,http://127.0.0.1:1")
    assert (refused.status, origin.sent) == (400, 0)
    await (await rig.gateway("a", trust_header=False)).get("/a", SBS_Cells="b")
    assert [cell.counters["origin_bytes"] for cell in cells.values()] == [SIZE, 0, 0]
    assert all("SBS-Cells" not in request.headers for request in origin.seen)


async def test_a_dead_cell_is_left_out_and_taken_back(rig, origin):
    (cells, gateway), data = await rig.fleet(), origin.add("/a", SIZE)
    await gateway.get("/a")
    await cells["b"].stop()
    assert (await gateway.get("/a")).body == data
    assert (await gateway.get("/a", SBS_Cells="b")).body == data
    await cells["b"].start()
    await cells["a"].stop()
    await cells["c"].stop()
    assert (await gateway.get("/a")).body == data
    await cells["b"].stop()
    assert (await gateway.get("/a")).status == 502


@pytest.mark.parametrize("fault", ["breaks", "hangs"])
@pytest.mark.parametrize(
    ("control", "options", "warm"),
    [
        ("max-age=600", {}, True),
        ("max-age=600", {}, False),
        ("max-age=600", {"validated": False, "sized": False}, True),
        ("no-store", {"validated": False, "sized": False}, False),
    ],
)
async def test_a_cell_that_fails_mid_reply_does_not_cut_it(
    rig, origin, impatient, fault, control, options, warm
):
    cells, gateway = await rig.fleet("ab", faulty=True)
    data = origin.add("/a", 2 * SIZE, control, **options)
    if warm:
        await gateway.get("/a")
        await rig.until_stored(2 * SIZE)
    failing = cells["a"]
    if options or not warm:  # It comes by one cell alone.
        await gateway.get("/a", "HEAD")
        failing = max(cells.values(), key=lambda cell: cell.counters["origin_requests"])
    failing.wire.fault, failing.wire.after = fault, 400_000
    assert (await gateway.get("/a")).body == data
    assert failing.wire.met
    assert gateway.counters["lost_cells"] >= 1


@pytest.mark.parametrize("holder", ["a", "b"])
async def test_a_range_of_an_object_of_no_stated_length_is_resumed_in_the_form_that_it_began(
    rig, origin, holder
):
    """The cell that holds it answers 206, and one that must fetch it answers 200."""
    cells, gateway = await rig.fleet("ab", faulty=True)
    data = origin.add("/a", SIZE, sized=False)
    await gateway.get("/a", SBS_Cells=holder)
    await rig.until_stored(SIZE)
    cells["a"].wire.fault, cells["a"].wire.after = "breaks", 400_000
    got = await gateway.get("/a", SBS_Cells="a", Range="bytes=100-")
    assert (got.status, got.body) == ((206, data[100:]) if holder == "a" else (200, data))
    assert cells["a"].wire.met


async def test_a_slow_origin_is_not_blamed_on_the_cell(rig, origin, impatient):
    (_, gateway), data, origin.pause_at = await rig.fleet(), origin.add("/a", SIZE), 100_000
    reply = asyncio.create_task(gateway.get("/a"))
    await origin.paused.wait()
    asyncio.get_running_loop().call_later(15 * protocol.BEAT_SECONDS, origin.resume.set)
    assert (await reply).body == data
    assert (gateway.counters["lost_cells"], origin.sent) == (0, SIZE)


async def test_a_cell_cut_off_from_the_origin_is_fetched_for(rig, origin):
    cells, gateway = await rig.fleet()
    await cells["b"].stop()
    site, closed = rig.plan.named("b")[0], f"http://127.0.0.1:{next(rig.ports)}"
    listener = Listener(port=int(site.url.rpartition(":")[2]))
    cut_off = await rig.cell(origin=closed, name="b", fleet=rig.plan, site=site, listener=listener)
    for path in map("/{}".format, range(12)):
        data = origin.add(path, 500_000)
        assert (await gateway.get(path)).body == data
    assert cut_off.counters["origin_errors"]


async def test_cells_with_two_versions_serve_the_newer_whole(rig, origin):
    _, gateway = await rig.fleet()
    origin.add("/a", SIZE)
    await gateway.get("/a", SBS_Cells="a")
    new = origin.add("/a", SIZE, version=1)
    await gateway.get("/a", SBS_Cells="b", Range="bytes=1000000-1000009")
    assert (await gateway.get("/a", SBS_Cells="a,b")).body == new


async def test_a_cell_that_was_down_during_a_change_does_not_bring_the_old_back(rig, origin):
    cells, gateway = await rig.fleet("ab")
    origin.add("/a", 1000)
    await gateway.get("/a", SBS_Cells="b")
    await cells["b"].stop()
    origin.reply("/a")
    await gateway.get("/a", "PUT", b"new")
    origin.script.clear()
    new = origin.add("/a", 1000, version=1)
    await cells["b"].start()
    await cells["a"].stop()
    assert (await gateway.get("/a", SBS_Cells="b")).body == new


@pytest.mark.parametrize("through", ["gateway", "a"])
async def test_a_purge_needs_its_token_and_empties_every_cell(rig, origin, through):
    cells, gateway = await rig.fleet()
    node = cells.get(through, gateway)
    origin.add("/a?x=1", 2 * SIZE)
    await gateway.get("/a?x=1")
    await rig.until_stored(2 * SIZE)
    for wrong in (
        {},
        {"Authorization": "Bearer "},
        {"Authorization": f"Bearer {rig.plan.token(PEER_TOKEN)}"},
    ):
        assert (await node.get("/a?x=1", "PURGE", **wrong)).status == 403
    assert (await gateway.get("/a?x=1")).hit
    bearer = f"Bearer {rig.plan.token(PURGE_TOKEN)}"
    done = await node.get("/a?x=1", "PURGE", Authorization=bearer)
    assert (done.status, sorted(json.loads(done.body)["purged"])) == (200, ["a", "b", "c"])
    assert not list(rig.folder.glob("*/objects-v1/*/*"))
    await cells["c"].stop()
    partly = await node.get("/a?x=1", "PURGE", Authorization=bearer)
    assert (partly.status, list(json.loads(partly.body)["failed"])) == (502, ["c"])
    assert {request.method for request in origin.seen} == {"GET"}


async def test_a_handover_under_way_does_not_undo_a_purge(rig, origin):
    _, gateway = await rig.fleet()
    origin.add("/a", 2 * SIZE)
    await gateway.get("/a")
    await gateway.get("/a", "PURGE", Authorization=f"Bearer {rig.plan.token(PURGE_TOKEN)}")
    await rig.until_stored(0)
    assert not (await gateway.get("/a", Range="bytes=0-0")).hit
    assert len(origin.seen) == 2


async def test_a_download_under_way_does_not_undo_a_purge(rig, origin):
    cell, data, origin.pause_at = await rig.cell(), origin.add("/a", SIZE), 1
    reply = asyncio.create_task(cell.get("/a"))
    await origin.paused.wait()
    token = (cell.store / PURGE_TOKEN).read_text().strip()
    assert (await cell.get("/a", "PURGE", Authorization=f"Bearer {token}")).status == 200
    origin.resume.set()
    assert (await reply).body == data
    await cell.stop()
    assert not cell.stripe_files()
