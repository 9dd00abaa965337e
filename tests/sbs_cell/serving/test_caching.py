"""One shared cache, as a player sees it through a lone cell, a gateway or a cell with neighbours."""

import asyncio
import gzip
from email import message_from_bytes

import pytest
from aiohttp import web

from sbs_cell.placement.stripes import CHUNK_BYTES, SMALL_BYTES
from sbs_emulator.http.origin import Item, bytes_of
from tests.sbs_cell.rig import BIG, PLAIN_ORIGINS, until

STALE = {"Age": "100"}  # With max-age=60, a response is stale as it arrives.


@pytest.mark.parametrize("size", [0, 1, SMALL_BYTES + 1, 131_072, BIG])
async def test_each_byte_crosses_the_backhaul_once(front, origin, size):
    data = origin.add("/a", size, fields={"Age": "7"})
    first, second = await front.get("/a"), await front.get("/a")
    assert (first.status, first.body, first.hit) == (200, data, False)
    assert (second.status, second.body, second.hit) == (200, data, True)
    assert origin.sent == size
    assert int(second.headers["Age"]) >= 7
    assert second.headers["Via"].startswith("1.1 sbs-")
    assert origin.seen[0].headers["Via"].startswith("1.1 sbs-")


@pytest.mark.parametrize("lacks", PLAIN_ORIGINS, ids=str)
async def test_a_plain_origin_is_cached_and_ranged_all_the_same(front, origin, lacks):
    data = origin.add("/a", BIG, **lacks)
    assert (await front.get("/a")).body == data
    sent = origin.sent
    assert sent <= BIG + SMALL_BYTES
    assert (await front.get("/a")).body == data
    part = await front.get("/a", Range=f"bytes={CHUNK_BYTES - 5}-{CHUNK_BYTES + 4}")
    assert (part.status, part.body, origin.sent) == (206, data[CHUNK_BYTES - 5 : CHUNK_BYTES + 5], sent)


@pytest.mark.parametrize("lacks", PLAIN_ORIGINS, ids=str)
async def test_a_first_range_of_a_plain_origin_is_right(front, origin, lacks):
    data = origin.add("/a", BIG, **lacks)
    got = await front.get("/a", Range="bytes=3000000-3000099")
    assert (got.status, got.body) in [(206, data[3_000_000:3_000_100]), (200, data)]


@pytest.mark.parametrize(
    ("control", "answered", "asked"),
    [
        ("private, max-age=60", {}, {}),
        ("no-store", {}, {}),
        ("public, max-age=60", {"Set-Cookie": "a=b"}, {}),
        ("max-age=60", {}, {"Authorization": "Basic x"}),
        ("max-age=60", {"Vary": "*"}, {}),
    ],
)
@pytest.mark.parametrize("size", [100, 100_000])
async def test_what_is_one_users_is_never_given_to_another(front, rig, control, answered, asked, size):
    for version in range(2):
        data = rig.origin.add("/a", size, control, answered, version=version)
        got = await front.get("/a", **(asked if version == 0 else {}))
        assert (got.status, got.body, got.headers.get("Set-Cookie")) == (
            200,
            data,
            answered.get("Set-Cookie"),
        )
        assert "Content-Range" not in got.headers
        assert version or not list(rig.folder.glob("*/objects-v1/*/*"))
    assert all("Cookie" not in request.headers for request in rig.origin.seen)


async def test_a_stale_object_is_revalidated_once_for_all_its_chunks(front, origin):
    data = origin.add("/a", BIG, "max-age=60", STALE)
    await front.get("/a")
    origin.add("/a", BIG, "max-age=60", {"X-New": "1"})
    asked = len(origin.seen)
    assert (await front.get("/a", Range="bytes=0-9")).headers["X-New"] == "1"
    tail, whole = await front.get("/a", Range="bytes=-10"), await front.get("/a")
    assert (tail.hit, tail.body, whole.hit, whole.body) == (True, data[-10:], True, data)
    assert [request.headers["If-None-Match"] for request in origin.seen[asked:]] == ['"0"']
    assert origin.sent == BIG


@pytest.mark.parametrize("held", ["0-99", f"0-{CHUNK_BYTES - 1}", "-100"])
async def test_fresh_stripes_are_not_joined_to_a_newer_version(front, origin, held):
    origin.add("/a", BIG)
    await front.get("/a", Range=f"bytes={held}")
    data = origin.add("/a", BIG, version=1)
    got = await front.get("/a")
    assert (got.headers["ETag"], got.body) == ('"1"', data)
    assert (await front.get("/a", Range="bytes=0-99")).body == data[:100]


async def test_conditions_and_head_are_answered_from_the_store(front, origin):
    origin.add("/a", 50_000, fields={"Last-Modified": "Sun, 06 Nov 1994 08:49:37 GMT"})
    await front.get("/a")
    asked = len(origin.seen)
    head = await front.get("/a", "HEAD")
    assert (head.status, head.headers["Content-Length"], head.body) == (200, "50000", b"")
    same = await front.get("/a", If_None_Match='"x", W/"0"')
    assert (same.status, same.headers["ETag"]) == (304, '"0"')
    assert (await front.get("/a", If_Modified_Since="Sun, 06 Nov 1994 08:49:37 GMT")).status == 304
    assert (await front.get("/a", If_Modified_Since="Sun, 06 Nov 1994 08:49:36 GMT")).status == 200
    later = "Sun, 06 Nov 2000 00:00:00 GMT"
    assert (await front.get("/a", If_None_Match='"x"', If_Modified_Since=later)).status == 200
    for condition, status in (('"0"', 206), ('"x"', 200), ('W/"0"', 200), (later, 200)):
        assert (await front.get("/a", Range="bytes=0-1", If_Range=condition)).status == status
    beyond = await front.get("/a", Range="bytes=50000-")
    assert (beyond.status, beyond.headers["Content-Range"]) == (416, "bytes */50000")
    assert len(origin.seen) == asked


async def test_a_first_head_or_condition_fetches_no_body(front, origin):
    origin.add("/a", BIG)
    assert (await front.get("/a", "HEAD")).headers["Content-Length"] == str(BIG)
    assert (await front.get("/a", If_None_Match='"0"')).status == 304
    assert (await front.get("/a", Range=f"bytes={BIG + SMALL_BYTES}-")).status == 416
    assert (await front.get("/a", Cache_Control="only-if-cached")).status == 504
    assert origin.sent == 0


async def test_several_ranges_of_a_huge_file_do_not_fetch_what_lies_between(front, origin):
    size, starts = 10**11, [9 * 10**10, 5, 10**9]
    origin.items["/a"] = Item(size)
    got = await front.get("/a", Range="bytes=" + ",".join(f"{start}-{start + 9}" for start in starts))
    message = message_from_bytes(f"Content-Type: {got.headers['Content-Type']}\r\n\r\n".encode() + got.body)
    assert [(part["Content-Range"], part.get_payload(decode=True)) for part in message.get_payload()] == [
        (f"bytes {start}-{start + 9}/{size}", bytes_of("/a", 0, start, start + 10)) for start in starts
    ]
    assert origin.sent < 20 * CHUNK_BYTES  # It began the whole object, since it takes only one range.


async def test_variants_live_side_by_side_and_codings_are_left_alone(front, origin):
    bodies = {"gzip": gzip.compress(b"text"), "identity": b"text"}

    async def negotiate(request):
        coding = request.headers.get("Accept-Encoding", "identity")
        head = {"Vary": "Accept-Encoding", "Cache-Control": "max-age=60", "Content-Encoding": coding}
        return web.Response(body=bodies[coding], headers=head)

    origin.script["/a"] = negotiate
    for _ in range(3):
        assert (await front.get("/a", Accept_Encoding="gzip")).body == bodies["gzip"]
        assert (await front.get("/a")).body == bodies["identity"]
    assert len(origin.seen) == 2


@pytest.mark.parametrize(
    ("control", "on_error", "on_outage"),
    [
        ("stale-if-error=600", 200, 200),
        ("stale-if-error=5", 503, 504),
        ("must-revalidate", 503, 504),
        ("x", 503, 200),
    ],
)
async def test_stale_replies_stand_in_only_where_allowed(front, rig, control, on_error, on_outage):
    data = rig.origin.add("/a", 100_000, f"max-age=60, {control}", STALE)
    await front.get("/a")
    rig.origin.reply("/a", 503, Cache_Control="max-age=60")
    got = await front.get("/a")
    assert (got.status, got.body == data) == (on_error, on_error == 200)
    await rig.origin_stack.aclose()
    got = await front.get("/a")
    assert (got.status, got.body == data) == (on_outage, on_outage == 200)
    assert (await front.get("/unknown")).status == 502


async def test_stale_while_revalidate_answers_first_and_asks_after(front, origin):
    old = origin.add("/a", 100, "max-age=60, stale-while-revalidate=600", STALE)
    await front.get("/a")
    new = origin.add("/a", 100, version=1)
    assert (await front.get("/a")).body == old
    await until(lambda: origin.sent == 200)
    assert (await front.get("/a")).body == new


@pytest.mark.parametrize(("status", "invalidates"), [(201, True), (500, False)])
async def test_other_methods_pass_through_and_invalidate(front, rig, status, invalidates):
    origin, upload = rig.origin, bytes(range(256)) * 1000
    old = {path: origin.add(path, 100_000) for path in ("/d/a", "/d/b", "/d/c", "/d/d")}
    for path in old:
        await front.get(path)
    origin.reply("/d/a", status, b"got ", Location="b", Content_Location=f"{rig.origin_url}/d/c")
    got = await front.get("/d/a", "POST", upload, Expect="100-continue")
    assert (got.status, got.body) == (status, b"got " + upload)
    origin.script.clear()
    for path in old:
        new = origin.add(path, 100_000, version=1)
        assert (await front.get(path)).body == (new if invalidates and path != "/d/d" else old[path])


@pytest.mark.parametrize("lacks", [{}, PLAIN_ORIGINS[3]], ids=str)
@pytest.mark.parametrize("changes", [False, True])
async def test_a_download_that_breaks_is_finished_or_cut_but_never_mixed(front, origin, lacks, changes):
    data, origin.pause_at = origin.add("/a", BIG, **lacks), CHUNK_BYTES
    async with front.open("/a") as response:
        body = await response.content.readexactly(1000)
        await origin.paused.wait()
        origin.add("/a", BIG, version=int(changes), **lacks)
        origin.pause_at = None
        for request in origin.seen:
            if request.transport:
                request.transport.abort()
        cut = False
        try:
            async for piece in response.content.iter_any():
                body += piece
        except Exception:
            cut = True
    assert (cut, len(body) < BIG) == (changes, changes)
    assert body == data[: len(body)]


@pytest.mark.parametrize("lacks", PLAIN_ORIGINS[:2], ids=str)
async def test_stepping_through_an_object_that_cannot_be_cut_fetches_it_once(front, origin, lacks):
    size = 6 * CHUNK_BYTES
    data = origin.add("/a", size, **lacks)
    for start in range(0, size, 1_500_000):
        got = await front.get("/a", Range=f"bytes={start}-{start + 999}")
        assert (got.status, got.body) == (206, data[start : start + 1000])
    assert origin.sent <= size + SMALL_BYTES


async def test_a_gap_that_the_origin_now_calls_private_is_not_shared(front, origin):
    origin.add("/a", 200_000)
    await front.get("/a", Range="bytes=0-9")
    origin.add("/a", 200_000, "private")
    assert (await front.get("/a")).headers["Cache-Control"] == "private"


async def test_a_304_that_forbids_storing_ends_the_entry(front, origin):
    origin.add("/a", 100, "max-age=60", STALE)
    await front.get("/a")
    origin.add("/a", 100, "private")
    await front.get("/a")
    assert not (await front.get("/a", Cache_Control="max-stale")).hit


async def test_a_write_whose_user_hangs_up_still_invalidates(front, origin):
    origin.add("/a", 100)
    await front.get("/a")
    reached = asyncio.Event()

    async def hang(_):
        reached.set()
        await asyncio.Event().wait()

    origin.script["/a"] = hang
    put = asyncio.create_task(front.get("/a", "PUT", b"new"))
    await reached.wait()
    put.cancel()
    await until(lambda: origin.seen[-1].transport is None)
    origin.script.clear()
    new = origin.add("/a", 100, version=1)
    assert (await front.get("/a")).body == new
