"""What ordinary servers really do, and what a cache in front of them must make of it."""

import asyncio
import gzip
import itertools
from contextlib import nullcontext
from email import message_from_bytes

import aiohttp
import pytest
from aiohttp import web

from sbs_cell.http import freshness
from sbs_cell.placement.stripes import CHUNK_BYTES
from sbs_emulator.http.origin import EmulatedOrigin, Item
from tests.sbs_cell.rig import BIG, until

LONG_AGO = "Mon, 01 Jan 2024 00:00:00 GMT"
HALF = f"bytes=0-{CHUNK_BYTES - 1}"


def altered(origin, path, alter):
    """Serve an object as usual, unless `alter` returns a response for the request."""

    async def handle(request):
        response = alter(request)
        return await EmulatedOrigin.handle(origin, request) if response is None else response

    origin.script[path] = handle


async def bare_origin(rig, converse):
    """Start a cell in front of a server that runs `converse` on each connection."""

    async def serve(reader, writer):
        try:
            await converse(reader, writer)
        except (OSError, EOFError):
            pass
        finally:
            writer.close()

    server = await asyncio.start_server(serve, "127.0.0.1", 0)
    rig.stack.callback(server.close)
    return await rig.cell(origin=f"http://127.0.0.1:{server.sockets[0].getsockname()[1]}")


@pytest.mark.parametrize("wanted", [None, "bytes=100-"])
async def test_the_origin_sees_the_users_own_request_once_and_who_sent_it(front, origin, wanted):
    origin.add("/a", BIG)
    await front.get("/a", X_Forwarded_For="203.0.113.9", **({"Range": wanted} if wanted else {}))
    (request,) = origin.seen
    assert request.headers.get("Range") == wanted
    assert request.headers.getall("X-Forwarded-For") == ["203.0.113.9, 127.0.0.1"]


async def test_a_gateway_adds_itself_to_via(rig, origin):
    _, gateway = await rig.fleet("a")
    await gateway.get("/a", Via="1.1 phone")
    assert origin.seen[0].headers.getall("Via") == ["1.1 phone", "1.1 sbs-gateway", "1.1 sbs-a"]


@pytest.mark.parametrize("surprise", ["compressed", "tag", "whole", 403, 429, 503])
async def test_a_surprise_in_a_gap_falls_back_to_one_whole_request(front, rig, origin, surprise):
    data = origin.add("/a", BIG)
    await front.get("/a", Range=HALF)

    def alter(request):
        if "Range" not in request.headers:
            return None
        start, end, _ = request.http_range.indices(BIG)
        head = {
            "ETag": '"0"',
            "Cache-Control": "max-age=60",
            "Content-Range": f"bytes {start}-{end - 1}/{BIG}",
        }
        if surprise == "compressed":
            return web.Response(
                status=206,
                body=gzip.compress(data[start:end], 0),
                headers={**head, "Content-Encoding": "gzip"},
            )
        if surprise == "tag":
            return web.Response(status=206, body=bytes(end - start), headers={**head, "ETag": '"other"'})
        return (
            web.Response(body=data, headers={"ETag": '"0"'})
            if surprise == "whole"
            else web.Response(status=surprise)
        )

    altered(origin, "/a", alter)
    assert [(await front.get("/a")).body == data for _ in range(2)] == [True, True]
    assert ["Range" in request.headers for request in origin.seen] == [True, True, False]


@pytest.mark.parametrize("changes", [False, True])
async def test_a_late_gap_from_another_server_is_made_good_unless_the_bytes_differ(front, origin, changes):
    data = origin.add("/a", BIG)
    await front.get("/a", Range=f"bytes={CHUNK_BYTES // 2}-{2 * CHUNK_BYTES - 1}")

    def balance(request):
        is_first = request.headers.get("Range", "").startswith("bytes=0-")
        head = {"Cache-Control": "max-age=60", "ETag": '"0"' if is_first else '"other"'}
        origin.items["/a"] = Item(BIG, int(changes and not is_first), fields=head)

    altered(origin, "/a", balance)
    with pytest.raises(aiohttp.ClientPayloadError) if changes else nullcontext():
        assert (await front.get("/a")).body == data


async def test_an_origin_that_caps_its_ranges_below_a_stripe_is_asked_for_the_rest(front, origin):
    data = origin.add("/a", 200_000)
    await front.get("/a", Range="bytes=0-179999")

    def capped(request):
        start, end, _ = request.http_range.indices(len(data))
        end = min(end, start + 3000)
        head = {
            "ETag": '"0"',
            "Cache-Control": "max-age=60",
            "Content-Range": f"bytes {start}-{end - 1}/200000",
        }
        return web.Response(status=206, body=data[start:end], headers=head)

    altered(origin, "/a", capped)
    assert (await front.get("/a")).body == data
    assert (await front.get("/a")).hit


@pytest.mark.parametrize("secret", ["Cookie", "X_Api_Key"])
async def test_a_page_that_depends_on_who_asked_is_checked_for_every_user(front, rig, secret):
    async def page(request):
        who = request.headers.get(secret.replace("_", "-"), "nobody")
        head = {"ETag": f'W/"{who}"', "Last-Modified": LONG_AGO}
        is_same = (
            request.headers.get("If-None-Match") == head["ETag"] or "If-Modified-Since" in request.headers
        )
        return web.Response(status=304, headers=head) if is_same else web.Response(text=who, headers=head)

    rig.origin.script["/me"] = page
    for who in ("ann", "bo", "bo", "ann"):
        assert (await front.get("/me", Cache_Control="max-stale", **{secret: who})).body == who.encode()
    await rig.origin_stack.aclose()
    assert (await front.get("/me", Cache_Control="max-stale, stale-if-error=999")).status == 504


@pytest.mark.parametrize("order", [(True, False), (False, True)])
async def test_a_plain_response_does_not_hide_the_one_for_cors(front, origin, order):
    async def bucket(request):
        cors = {"Vary": "Origin", "Access-Control-Allow-Origin": "*"} if "Origin" in request.headers else {}
        return web.Response(text="x", headers={"Cache-Control": "max-age=60", **cors})

    origin.script["/a"] = bucket
    for is_cors in order * 2:
        got = await front.get("/a", **({"Origin": "https://player.test"} if is_cors else {}))
        assert not is_cors or "Access-Control-Allow-Origin" in got.headers
    assert len(origin.seen) == 2


async def test_spellings_of_accept_encoding_share_one_copy(front, origin):
    origin.add("/a", 100_000, fields={"Vary": "Accept-Encoding"})
    for spelling in ("gzip, deflate, br", "br,gzip", "identity", "gzip, deflate, br, zstd"):
        await front.get("/a", Accept_Encoding=spelling)
    assert origin.sent == 100_000


async def test_an_old_error_page_does_not_keep_a_new_object_missing(front, origin, monkeypatch):
    monkeypatch.setattr(freshness, "MOST_HEURISTIC_SECONDS_WITHOUT_CONTENT", 0)
    origin.reply("/a", 404, Last_Modified=LONG_AGO)
    await front.get("/a")
    origin.script.clear()
    data = origin.add("/a", 10)
    assert (await front.get("/a")).body == data
    assert "If-Modified-Since" not in origin.seen[-1].headers


async def test_users_who_waited_for_an_error_go_on_together(front, origin):
    the_rest, first = asyncio.Barrier(4), asyncio.Event()

    async def busy(_):
        await (first.wait() if len(origin.seen) == 1 else the_rest.wait())
        return web.Response(status=503)

    origin.script["/a"] = busy
    crowd = asyncio.gather(*(front.get("/a") for _ in range(5)))
    await until(lambda: origin.seen)
    first.set()
    assert [got.status for got in await crowd] == [503] * 5


async def test_forty_ranges_are_served(front, origin):
    data, starts = origin.add("/a", 500_000), range(0, 400_000, 10_000)
    for _ in range(2):
        got = await front.get("/a", Range="bytes=" + ",".join(f"{start}-{start + 99}" for start in starts))
        message = message_from_bytes(
            f"Content-Type: {got.headers['Content-Type']}\r\n\r\n".encode() + got.body
        )
        assert [part.get_payload(decode=True) for part in message.get_payload()] == [
            data[n : n + 100] for n in starts
        ]


async def test_a_seek_does_not_wait_for_a_download_that_cannot_be_divided(front, origin):
    origin.items["/a"] = Item(10**8, fields={"Cache-Control": "max-age=60", "ETag": 'W/"0"'})
    async with front.open("/a") as playing:
        await playing.content.readany()
        got = await front.get("/a", Range="bytes=-10")
        assert (got.status, len(got.body)) == (206, 10)
        assert origin.sent < 10**8 / 2


async def test_a_304_that_varies_on_less_renews_the_response(front, origin):
    origin.add("/a", 1000, "no-cache", {"Vary": "Accept-Encoding, Origin"})
    await front.get("/a")
    origin.add("/a", 1000, "no-cache", {"Vary": "Origin"})
    assert (len((await front.get("/a")).body), origin.sent) == (1000, 1000)


async def test_an_unknown_directive_changes_nothing(front, origin):
    origin.add("/a", 10, "max-age=60, stale-while-revalidate=600", {"Age": "100"})
    await front.get("/a")
    assert (await front.get("/a", Cache_Control="nothing-at-all")).hit


async def test_a_redirect_inside_the_origin_stays_on_the_cache(rig, origin):
    cell = await rig.cell(origin=f"{rig.origin_url}/site")
    for location, rewritten in [
        (f"{rig.origin_url}/site/dir/?x", "/dir/?x"),
        ("/site/dir/", "/dir/"),
        ("/site//elsewhere.test/", "/.//elsewhere.test/"),
        ("https://elsewhere.test/site/dir/", "https://elsewhere.test/site/dir/"),
    ]:
        origin.reply("/site/dir", 302, Location=location)
        assert (await cell.get("/dir")).headers["Location"] == rewritten


async def test_bytes_beyond_ascii_pass_in_a_url_and_in_a_field(rig):
    field, heads = b"Content-Disposition: inline; filename=caf\xe9.txt\r\n", []

    async def converse(reader, writer):
        heads.append(await reader.readuntil(b"\r\n\r\n"))
        writer.write(b"HTTP/1.1 200 OK\r\nCache-Control: max-age=60\r\nContent-Length: 1\r\n%b\r\nx" % field)

    cell = await bare_origin(rig, converse)
    for _ in range(2):
        assert field in await cell.raw("GET /a?q=é HTTP/1.1\r\nHost: x\r\nConnection: close\r\n\r\n".encode())
    assert [head.split()[1] for head in heads] == [b"/a?q=%C3%A9"]


async def test_a_body_that_only_a_close_ends_is_not_stored(rig):
    bodies = [b"whole", b"wh"]

    async def converse(reader, writer):
        await reader.readuntil(b"\r\n\r\n")
        writer.write(b"HTTP/1.0 200 OK\r\nCache-Control: max-age=60\r\n\r\n" + bodies.pop())

    cell = await bare_origin(rig, converse)
    assert [(await cell.get("/a")).body for _ in range(2)] == [b"wh", b"whole"]


async def test_an_answer_that_comes_before_the_upload_ends_is_passed_on(rig):
    async def converse(reader, writer):
        await reader.readuntil(b"\r\n\r\n")
        writer.write(b"HTTP/1.1 413 Too Large\r\nContent-Length: 0\r\nConnection: close\r\n\r\n")

    cell = await bare_origin(rig, converse)
    assert {(await cell.get("/a", "PUT", bytes(1_000_000))).status for _ in range(10)} == {413}


@pytest.mark.parametrize(("method", "status"), [("GET", 200), ("PUT", 200), ("POST", 502)])
async def test_a_request_that_meets_dead_idle_connections_is_repeated_if_that_is_safe(rig, method, status):
    three, numbers = asyncio.Barrier(3), itertools.count()

    async def converse(reader, writer):
        await reader.readuntil(b"\r\n\r\n")
        if next(numbers) < 3:
            await three.wait()
        writer.write(b"HTTP/1.1 200 OK\r\nContent-Length: 0\r\n\r\n")
        await reader.readuntil(b"\r\n\r\n")  # It closes just as the second request comes.

    cell = await bare_origin(rig, converse)
    await asyncio.gather(*(cell.get(f"/{number}") for number in range(3)))
    assert (await cell.get("/a", method, None if method == "GET" else b"new")).status == status
