"""Running cells and gateways from day to day: health, limits, draining and reloading."""

import asyncio
import json
import ssl

import aiohttp
import pytest
from msgspec.structs import replace
from yarl import URL

from sbs_agent.fleet.file import Fleet
from sbs_cell.service import Listener
from sbs_cell.serving import server
from sbs_cell.serving.certificate import Certificate
from tests.sbs_cell.rig import BIG, Wire, certificate, until


async def test_health_shows_waits_and_errors_and_never_reaches_the_origin(front, rig, origin):
    origin.add("/a", 10)
    for _ in range(3):
        await front.get("/a")
    await rig.origin_stack.aclose()
    await front.get("/b")
    got = await front.get("/.sbs/health")
    health = json.loads(got.body)
    assert (got.status, health["status"], health["errors"]["origin_unreachable"]) == (200, "ready", 1)
    waits = health["first_byte_seconds"]
    assert (waits["hit"]["count"], waits["miss"]["count"], len(origin.seen)) == (2, 1, 1)
    assert 0 < waits["miss"]["mean"] <= waits["miss"]["p99"]


async def test_a_gateway_is_healthy_while_any_cell_answers(rig):
    cells, gateway = await rig.fleet("ab")
    for name, status in (("a", 200), ("b", 503)):
        await cells[name].stop()
        assert (await gateway.get("/.sbs/health")).status == status
    await cells["b"].start()
    assert (await gateway.get("/.sbs/health")).status == 200


async def test_past_the_limit_a_new_connection_gets_503_and_the_others_finish(rig, origin, monkeypatch):
    monkeypatch.setattr(server, "MAX_CONNECTIONS", 2)
    cell, data, origin.pause_at = await rig.cell(), origin.add("/a", BIG), 1
    async with cell.open("/a") as first, cell.open("/a") as second:
        refused = await cell.get("/a")
        assert (refused.status, refused.headers["Retry-After"]) == (503, "1")
        origin.resume.set()
        assert await asyncio.gather(first.read(), second.read()) == [data, data]


@pytest.mark.parametrize("stopped", ["the gateway", "its only cell"])
async def test_stopping_takes_no_new_work_and_finishes_what_has_begun(rig, origin, stopped):
    cells, gateway = await rig.fleet("a", drain_seconds=30)
    data, origin.pause_at = origin.add("/a", BIG, "no-store"), 1
    async with gateway.open("/a") as response:
        stopping = asyncio.create_task((gateway if stopped == "the gateway" else cells["a"]).stop())

        async def refuses():
            try:
                return (await gateway.get("/b")).status == 502
            except aiohttp.ClientError:
                return True

        await until(refuses)
        assert not stopping.done()
        origin.resume.set()
        assert await response.read() == data
    await stopping


async def test_a_response_that_outlasts_the_drain_is_visibly_cut(rig, origin):
    cell, origin.pause_at = await rig.cell(listener=Listener(drain_seconds=0.05)), 1
    origin.add("/a", BIG, sized=False)
    async with cell.open("/a") as response:
        await cell.stop()
        with pytest.raises(aiohttp.ClientPayloadError):
            await response.read()


@pytest.mark.parametrize("through", ["gateway", "a"])
async def test_a_reload_follows_the_fleet_file_unless_that_is_bad(rig, origin, through):
    cells, gateway = await rig.fleet("ab")
    node, (a, b) = cells.get(through, gateway), rig.plan.sites
    wire = await Wire(URL(b.url).port).start(port := next(rig.ports), rig.stack)
    Fleet(rig.plan.path, (a, replace(b, url=f"http://127.0.0.1:{port}"))).save()
    node.running.reload()
    rig.plan.path.write_text("[[cell]]")
    node.running.reload()
    data = origin.add("/a", 100_000)
    assert (await node.get("/a")).body == data
    assert (wire.connections, node.counters["refused_reloads"], node.counters["lost_cells"]) == (1, 1, 0)


async def test_a_reload_serves_a_renewed_certificate_unless_that_is_bad(rig):
    chain, key = certificate(rig.folder)
    cell = await rig.cell(listener=Listener(certificate=Certificate(chain, key)))
    certificate(rig.folder)
    renewed = chain.read_text()
    for _ in range(2):
        cell.running.reload()
        served = await asyncio.to_thread(ssl.get_server_certificate, ("127.0.0.1", URL(cell.url).port))
        assert served.split() == renewed.split()
        key.write_text("half written")
    assert cell.counters["refused_reloads"] == 1
