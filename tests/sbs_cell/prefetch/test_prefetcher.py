"""Cells that fill from the fleet's counts and from announcements."""

import asyncio
import time

import msgspec
import pytest
from multidict import CIMultiDict

from sbs_agent.control.observations import Counts, Share
from sbs_agent.fleet.agents import Agents
from sbs_agent.fleet.file import Fleet, Site
from sbs_agent.fleet.hub import Hub
from sbs_cell.announce.command import Job, announce
from sbs_cell.announce.renditions import Choice
from sbs_cell.http import privacy
from sbs_cell.http.entry import key_of
from sbs_cell.http.messages import Request
from sbs_cell.placement.stripes import Cut
from sbs_cell.prefetch.directory import Directory
from sbs_cell.prefetch.part import Part
from tests.sbs_cell.rig import BIG, PLAIN_ORIGINS, until

SIZE = 200_000


def traffic(cell):
    return cell.running.agent.status()["traffic"]["in_all"]


def agents_of(*cells):
    return Agents({str(n): cell.running.agent.endpoint for n, cell in enumerate(cells)}, timeout=5)


async def share(*cells):
    with agents_of(*cells) as agents:
        await asyncio.to_thread(Hub(agents).run_round)


async def prefetch(rig, *urls, wait=True, start=None, codings=()):
    job = Job(list(urls), Choice("all"), list(codings), start, None, wait)
    return await asyncio.wait_for(announce(rig.plan, None, job, lambda *_: None), 20)


@pytest.mark.parametrize("kind", [{}, *PLAIN_ORIGINS, {"fields": {"Vary": "Accept-Encoding"}}], ids=str)
async def test_a_quiet_cell_fills_with_what_a_busy_one_was_asked_for(rig, origin, kind):
    busy, quiet = [await rig.cell(name=name, prefetch_price=0.0) for name in ("busy", "quiet")]
    bodies = {f"/{size}": origin.add(f"/{size}", size, **kind) for size in (500, SIZE, BIG)}
    for path in bodies:
        await busy.get(path, Accept_Encoding="gzip")
    await busy.decide()
    await share(busy, quiet)
    await quiet.decide()
    total = sum(map(len, bodies.values()))
    await until(lambda: traffic(quiet)["prefetched_bytes"] == total)
    asked = len(origin.seen)
    await quiet.decide()
    assert {path: (await quiet.get(path, Accept_Encoding="gzip")).body for path in bodies} == bodies
    assert (len(origin.seen), traffic(quiet)["prefetch_served_bytes"]) == (asked, total)


async def test_only_public_urls_are_shared(rig, origin):
    cell = await rig.cell()
    requests = {
        "/open?v=2": {},
        "/signed?token=1": {},
        "/cookie": {"Cookie": "a=b"},
        "/login": {"Authorization": "Basic eA=="},
    }
    for path, fields in requests.items():
        origin.add(path, 100, "public, max-age=60")
        await cell.get(path, **fields)
    origin.add("/private", 100, "private")
    await cell.get("/private")
    await cell.decide()
    with agents_of(cell) as agents:
        (reply,) = (await asyncio.to_thread(agents.ask_all, Share())).values()
    assert (len(reply["ids"]), [path for path in reply["paths"] if path]) == (4, ["/open?v=2"])


@pytest.mark.parametrize(
    "target",
    ["/a?sig=1", "/a?v=" + "f" * 40, "/exp=1~hmac=2/a", "/" + "0f" * 16 + "/a", "/a;jsessionid", "//host/a"],
)
def test_what_looks_signed_or_like_an_address_is_not_public(target):
    assert not privacy.looks_public(target)
    assert not privacy.is_anonymous(Request("GET", "/", CIMultiDict({"X-Api-Key": "1"})))


def test_a_path_is_taken_only_for_the_id_that_it_hashes_to():
    directory, ids = Directory(), [key_of("/a"), key_of("/b"), key_of("/c?token=1"), 7]
    directory.learn_paths(Counts(ids, [1] * 4, [9] * 4, paths=["/a", "/a", "/c?token=1", "/a"]))
    assert [bool(directory.find(content)) for content in ids] == [True, False, False, False]


async def test_what_is_gone_is_asked_for_once(rig, origin):
    busy, quiet = [await rig.cell(name=name, prefetch_price=0.0) for name in ("busy", "quiet")]
    origin.add("/gone", SIZE)
    await busy.get("/gone")
    del origin.items["/gone"]
    await busy.decide()
    for _ in range(4):
        await share(busy, quiet)
        await quiet.decide()
        await until(lambda: quiet.counters["failed_prefetches"])
    assert len(origin.seen) == 2


async def test_an_indivisible_object_larger_than_an_intervals_budget_is_fetched(rig, origin):
    busy, quiet = await rig.cell(), await rig.cell(name="quiet", prefetch_price=0.0, backhaul=10**6)
    origin.add("/a", SIZE, ranged=False)
    await busy.get("/a")
    await busy.decide()

    async def is_fetched():
        await share(busy, quiet)
        await quiet.running.agent_loop.decide(0.05)
        return traffic(quiet)["prefetched_bytes"] == SIZE

    await until(is_fetched)


def test_every_cell_and_its_neighbours_hold_every_stripe_between_them(tmp_path):
    chain = {"a": (0.0, "b"), "b": (0.5, "ac"), "c": (0.6, "b")}
    sites = [Site(name, f"http://{name}:1", "ipc://x", at, (*near,)) for name, (at, near) in chain.items()]
    fleet, cut = Fleet(tmp_path, tuple(sites)), Cut.of(2**21, 0.3)
    a, b, c = (Part.of(fleet, site).stripes(cut) for site in sites)
    assert a | b == b | c == cut.full != a


@pytest.mark.parametrize("kind", [{}, *PLAIN_ORIGINS], ids=str)
async def test_announced_objects_are_served_with_the_origin_stopped(rig, origin, kind):
    cells, gateway = await rig.fleet()
    bodies = {f"/{size}.bin": origin.add(f"/{size}.bin", size, **kind) for size in (500, SIZE, BIG)}
    outcome = await prefetch(rig, *bodies)
    assert (outcome.held, outcome.failed, outcome.failed_cells) == (3, [], {})
    assert sum(traffic(cell)["prefetched_bytes"] for cell in cells.values()) == 500 + SIZE + BIG
    await rig.origin_stack.aclose()
    for node in (gateway, *cells.values()):
        assert {path: (await node.get(path)).body for path in bodies} == bodies
        assert not node.counters["internal_errors"]


async def test_what_is_held_is_not_fetched_again_and_each_failure_is_named(rig, origin):
    cells, _ = await rig.fleet("a", capacity=10**6)
    origin.add("/held.bin", SIZE)
    origin.add("/private.bin", SIZE, "private")
    origin.add("/huge.bin", BIG)
    await cells["a"].get("/held.bin")
    outcome = await prefetch(rig, *origin.items, "/gone.bin")
    assert {failure.url: failure.reason for failure in outcome.failed} == {
        "/private.bin": "the origin does not let a shared cache store it",
        "/huge.bin": "this cell's part of the announcement is larger than its disk",
        "/gone.bin": "the origin answered 404",
    }
    assert [request.raw_path for request in origin.seen].count("/held.bin") == outcome.held == 1


@pytest.mark.parametrize("ranged", [True, False])
async def test_an_announcement_takes_room_on_a_full_disk(rig, origin, ranged):
    cells, _ = await rig.fleet("a", capacity=5 * SIZE, interval=0.02)
    for path in [f"/{n}" for n in range(6)] * 3:
        origin.add(path, SIZE)
        await cells["a"].get(path)
    origin.add("/new.bin", 2 * SIZE + 77_777, ranged=ranged)
    assert (await prefetch(rig, "/new.bin")).held == 1
    assert (await cells["a"].get("/new.bin")).hit


async def test_an_announcement_waits_for_cheap_hours_and_survives_a_restart(rig, origin):
    hour = time.time() / 3600
    cells, _ = await rig.fleet("a", prefetch_price={(hour + 2) % 24: 0.0, (hour + 3) % 24: 1.0})
    origin.add("/a.bin", SIZE)
    await prefetch(rig, "/a.bin", wait=False, start=time.time() + 5 * 3600)
    await cells["a"].decide()
    await cells["a"].get("/other")
    assert (cells["a"].running.agent.status()["announced"], origin.sent) == (1, 1)
    await cells["a"].stop()
    again = await rig.cell(name="a")
    await until(lambda: traffic(again)["prefetched_bytes"] == SIZE)


async def test_a_purged_prefetch_counts_as_dropped_and_the_route_needs_the_token(rig, origin):
    cells, _ = await rig.fleet("a")
    cell, token = cells["a"], f"Bearer {rig.plan.token('purge.token')}"
    origin.add("/a.bin", SIZE)
    await prefetch(rig, "/a.bin")
    await cell.get("/a.bin", "PURGE", Authorization=token)
    await cell.decide()
    assert traffic(cell)["prefetch_dropped_bytes"] == SIZE
    notice = msgspec.json.encode({"objects": [{"path": "a.bin"}]})
    assert (await cell.get("/.sbs/prefetch", "POST", notice)).status == 401
    assert (await cell.get("/.sbs/prefetch", "POST", notice, Authorization=token)).status == 400
