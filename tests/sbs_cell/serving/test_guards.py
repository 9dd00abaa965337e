"""Neither a cell nor a gateway is an open proxy, and their limits hold."""

import asyncio
import ssl

import aiohttp
import pytest
from yarl import URL

from sbs_agent.feeds import Trace
from sbs_agent.fleet.file import PEER_TOKEN, PURGE_TOKEN
from sbs_cell.peers import protocol
from sbs_cell.peers.v1.protocol import Call
from sbs_cell.service import Listener
from sbs_cell.serving import sending, server
from sbs_cell.serving.certificate import Certificate
from sbs_emulator.http.origin import Item
from tests.sbs_cell.rig import WatchedOrigin, certificate, until


def message(line, *fields):
    return "\r\n".join([line + " HTTP/1.1", *fields, "Connection: close", "", ""]).encode()


async def test_nothing_steers_a_fetch_to_another_host(front, rig):
    bystander = WatchedOrigin()
    url = await rig.stack.enter_async_context(bystander.serving())
    host = URL(url).raw_authority
    for line in (f"GET {url}/a", f"GET //{host}/a", f"GET /@{host}/a", f"GET /\\{host}/a", "GET /a"):
        reply = await front.raw(message(line, f"Host: {host}", f"X-Forwarded-Host: {host}"))
        assert reply.startswith(b"HTTP/1.1 404")
    for line in (f"CONNECT {host}", f"GET @{host}/a", "OPTIONS *"):
        assert b" 400 " in (await front.raw(message(line, f"Host: {host}")))[:15]
    rig.origin.reply("/moved", 302, Location=f"{url}/a")
    moved = await front.get("/moved")
    assert (moved.status, moved.headers["Location"]) == (302, f"{url}/a")
    assert not bystander.seen
    assert {request.headers["Host"] for request in rig.origin.seen} == {URL(rig.origin_url).raw_authority}
    assert all("X-Forwarded-Host" not in request.headers for request in rig.origin.seen)


async def test_a_target_reaches_the_origin_as_spelt_and_names_no_file(front, rig):
    targets = ["/../../../outside", "/a%2Fb/%7e%41?x=%zz+y&z=/?", "/a//b/./c;d?", "/" + "long" * 1000]
    for target in targets:
        data = rig.origin.add(target, 100)
        assert (await front.raw(message(f"GET {target}", "Host: x"))).endswith(data)
    assert [request.raw_path for request in rig.origin.seen] == targets
    await until(lambda: len(list(rig.folder.rglob("*.entry"))) == len(targets))
    assert not list(rig.folder.parent.glob("outside*")) + list(rig.folder.rglob("outside*"))


async def test_a_path_cannot_climb_out_of_the_origins_folder(rig):
    cell = await rig.cell(origin=f"{rig.origin_url}/public/")
    for target in ("/../secret", "/a/%2e%2E/../secret", "/..%2fsecret", "/.."):
        assert (await cell.raw(message(f"GET {target}", "Host: x"))).startswith(b"HTTP/1.1 400")
    await cell.get("/a..b?x=/../")
    assert [request.raw_path for request in rig.origin.seen] == ["/public/a..b?x=/../"]


async def test_a_cell_that_is_its_own_origin_ends_the_loop(rig):
    port = next(rig.ports)
    cell = await rig.cell(origin=f"http://127.0.0.1:{port}", listener=Listener(port=port))
    assert (await cell.get("/a")).status == 508


async def test_the_fleets_routes_need_its_token_which_goes_no_further(rig, capsys):
    cells, _ = await rig.fleet()
    gateway = await rig.gateway(access_log=rig.folder / "access.log")
    peer, purge = rig.plan.token(PEER_TOKEN), rig.plan.token(PURGE_TOKEN)
    for node, token in ((cells["a"], ""), (cells["a"], purge), (gateway, peer)):
        with pytest.raises(aiohttp.WSServerHandshakeError, match="403"):
            await rig.session.ws_connect(node.url + protocol.ROUTE, headers={"SBS-Token": token})
    async with rig.session.ws_connect(cells["a"].url + protocol.ROUTE, headers={"SBS-Token": peer}) as socket:
        await socket.send_bytes(protocol.encode(Call("ask", target="@elsewhere.test/")))
        assert "not a path" in await socket.receive_str()
        await socket.send_bytes(protocol.encode(Call("purge", token=peer)))
        assert "not the purge token" in await socket.receive_str()
    assert not rig.origin.seen
    rig.origin.add("/a", 100_000)
    await gateway.get("/a", SBS_Token=peer)
    await gateway.get("/a", "PURGE", Authorization=f"Bearer {purge}")
    await gateway.raw(f"GET /a HTTP/1.1\r\nSBS-Token: {peer}\1\r\n\r\n".encode())
    await gateway.stop()
    seen = [
        capsys.readouterr(),
        (rig.folder / "access.log").read_text(),
        [r.raw_headers for r in rig.origin.seen],
    ]
    assert peer not in repr(seen)
    assert purge not in repr(seen)


async def test_the_access_log_reads_back_and_users_text_stays_text(rig):
    path = rig.folder / "access.log"
    cell = await rig.cell(listener=Listener(access_log=path))
    rig.origin.add('/a"b\\', 1234)
    await cell.raw(message('GET /a"b\\', "Host: x", 'User-Agent: "] \u2028\t\xe9'))
    await cell.get("/absent")
    await cell.stop()
    assert [request[1:] for request in Trace(path)] == [('/a"b\\', "127.0.0.1", 1234)]
    assert all(line.isascii() and line.isprintable() for line in path.read_text().split("\n"))


async def test_heads_past_the_limits_are_refused(front, origin):
    long, many = ["X: " + "x" * 20_000], [f"X{n}: x" for n in range(200)]
    for fields, status in (
        (long, b" 400 "),
        (many, b" 400 "),
        ([f"X{n}: " + "x" * 9000 for n in range(9)], b" 431 "),
    ):
        assert status in (await front.raw(message("GET /a", "Host: x", *fields)))[:15]
    assert not origin.seen


async def test_idle_connections_are_closed_also_past_the_limit(rig, monkeypatch):
    monkeypatch.setattr(server, "MAX_CONNECTIONS", 2)
    monkeypatch.setattr(server, "IDLE_SECONDS", 0.5)
    monkeypatch.setattr(server, "EXCESS_SECONDS", 0.1)
    cell = await rig.cell()
    replies = await asyncio.gather(
        *map(cell.raw, [b"", b"GET /a HTTP/1.1\r\nX: ", b""]), return_exceptions=True
    )
    assert all(reply == b"" or isinstance(reply, ConnectionError) for reply in replies)
    assert cell.counters["refused_connections"] == 1
    assert (await cell.get("/a")).status == 404


async def test_a_player_that_stops_reading_is_dropped(rig, monkeypatch):
    monkeypatch.setattr(sending, "IDLE_SECONDS", 0.2)
    cell, rig.origin.items["/a"] = await rig.cell(), Item(10**11)
    async with cell.open("/a"):
        await until(lambda: cell.counters["requests"])
        await until(lambda: rig.origin.seen[0].transport is None)


@pytest.mark.parametrize("trusted", [True, False])
async def test_tls_is_served_and_the_origins_is_verified(rig, trusted):
    chain, key = certificate(rig.folder)
    context = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
    context.load_cert_chain(chain, key)
    url = await rig.stack.enter_async_context(rig.origin.serving(tls=context))
    data = rig.origin.add("/a", 300_000)
    cell = await rig.cell(
        origin=url, listener=Listener(certificate=Certificate(chain, key), trusted=chain if trusted else None)
    )
    async with rig.session.get(f"{cell.url}/a", ssl=ssl.create_default_context(cafile=chain)) as response:
        body = await response.read()
    assert cell.url.startswith("https://")
    assert body == data if trusted else response.status == 502 and b"certificate" in body


async def test_a_redirect_from_a_cells_address_is_not_followed(rig):
    cells, gateway = await rig.fleet("a")
    await cells["a"].stop()
    impostor = WatchedOrigin()
    impostor.reply(protocol.ROUTE, 302, Location=f"{rig.origin_url}/elsewhere")
    await rig.stack.enter_async_context(impostor.serving(URL(cells["a"].url).port))
    assert (await gateway.get("/a")).status == 502
    assert impostor.seen
    assert not rig.origin.seen
