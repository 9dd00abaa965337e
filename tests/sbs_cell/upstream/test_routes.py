"""The operator's choices: several origins, rules by path, and parameters that are set aside."""

import json

import pytest
from aiohttp import web
from yarl import URL

from sbs_agent import InputError
from sbs_agent.fleet.file import PURGE_TOKEN
from sbs_cell.announce.command import Job, announce
from sbs_cell.announce.renditions import Choice
from sbs_cell.upstream.origins_file import OriginOptions
from sbs_emulator.http.origin import EmulatedOrigin, Item, bytes_of
from tests.sbs_cell.rig import BIG, FRONTS, WatchedOrigin
from tests.support import ROOT


def signing(origin, item):
    """Make the origin serve `item` for any token that starts with "good"."""
    origin.default = item

    async def handle(request):
        origin.seen.append(request)
        if not request.query.get("token", "").startswith("good"):
            return web.Response(status=403, text="bad token", headers={"Cache-Control": "max-age=60"})
        return await EmulatedOrigin.handle(origin, request.clone(rel_url=request.path))

    origin.handle = handle


@pytest.fixture
async def signed_url(rig):
    origin = rig.origin = WatchedOrigin()
    signing(origin, Item(BIG))
    return await rig.stack.enter_async_context(origin.serving())


@pytest.mark.parametrize("kind", FRONTS)
async def test_five_good_tokens_cost_one_download_and_the_origin_judges_each(rig, signed_url, kind):
    front = await rig.front(kind, origin=OriginOptions(signed_url, tokens=frozenset({"token", "expires"})))
    for number in range(5):
        assert (await front.get(f"/a?expires={number}&token=good{number}")).body == bytes_of("/a", 0, 0, BIG)
        assert rig.origin.seen[-1].query["token"] == f"good{number}"
    for target in ("/a?token=bad", "/a?token=", "/a?expires=1", "/a"):
        for fields in ({}, {"Range": "bytes=0-9"}, {"Cache_Control": "max-stale"}):
            got = await front.get(target, **fields)
            assert (got.status, got.body) == (403, b"bad token")
    assert (await front.get("/a?token=good")).status == 200
    assert rig.origin.sent == BIG


async def test_a_signed_copy_is_not_served_while_the_origin_is_away(rig, origin):
    cell = await rig.cell(origin=OriginOptions(rig.origin_url, tokens=frozenset({"token"})))
    origin.add("/a?token=1", 10, "max-age=600, stale-if-error=600")
    await cell.get("/a?token=1")
    await rig.origin_stack.aclose()
    assert [(await cell.get(target)).status for target in ("/a?token=2", "/a")] == [504, 504]


async def test_a_parameter_that_only_tracks_needs_no_check(rig, origin):
    cell = await rig.cell(origin=OriginOptions(rig.origin_url, trackers=frozenset({"utm_source"})))
    data = origin.add("/a?v=1&utm_source=x", 10)
    for target in ("/a?v=1&utm_source=x", "/a?utm_source=y&v=1", "/a?v=1"):
        assert (await cell.get(target)).body == data
    assert (len(origin.seen), (await cell.get("/a?v=2")).status) == (1, 404)


@pytest.fixture
async def listed(rig):
    """A file of two origins, and the second of them."""
    other = WatchedOrigin()
    url = await rig.stack.enter_async_context(other.serving())
    file = rig.folder / "origins.toml"
    text = (ROOT / "tests/samples/origins-v1.toml").read_text()
    file.write_text(
        text.replace("https://media.example.org", rig.origin_url).replace("http://10.0.0.7:8000", url)
    )
    return OriginOptions(file=file), other


@pytest.mark.parametrize("kind", FRONTS)
async def test_the_host_chooses_the_origin_and_any_other_is_refused(rig, origin, listed, kind):
    front, other = await rig.front(kind, origin=listed[0]), listed[1]
    ours, theirs = origin.add("/a", 100_000), other.add("/a", 100_000, version=1)
    for host, data in [
        ("video.test", ours),
        ("games.test", theirs),
        ("VOD.test.:8080", ours),
        ("games.test", theirs),
    ]:
        assert (await front.get("/a", Host=host)).body == data
    for host in ("elsewhere.test", URL(rig.origin_url).raw_authority):
        assert (await front.get("/a", Host=host)).status == 421
    assert [request.host for request in origin.seen + other.seen] == [
        URL(rig.origin_url).raw_authority,
        "cdn.games.test",
    ]


async def test_purge_and_prefetch_go_to_the_origin_of_their_host(rig, origin, listed):
    (_, gateway), other = await rig.fleet("ab", origin=listed[0]), listed[1]
    origin.add("/a.ts", 100), other.add("/a.ts", 100)
    urls = ["http://video.test/a.ts", "http://games.test/a.ts", "http://elsewhere.test/a.ts"]
    outcome = await announce(rig.plan, None, Job(urls, Choice("all"), [], None, None, True), lambda *_: None)
    assert (outcome.held, [failure.url for failure in outcome.failed]) == (2, ["//elsewhere.test/a.ts"])
    bearer = f"Bearer {rig.plan.token(PURGE_TOKEN)}"
    assert json.loads((await gateway.get("/a.ts", "PURGE", Host="games.test", Authorization=bearer)).body)[
        "purged"
    ]
    assert [(await gateway.get("/a.ts", Host=host)).hit for host in ("video.test", "games.test")] == [
        True,
        False,
    ]


@pytest.mark.parametrize(
    ("path", "control", "is_cached"),
    [
        ("/pool/a.deb", None, True),
        ("/pool/a.deb", "max-age=0", False),
        ("/pool/a.deb", "private", False),
        ("/other", None, False),
        ("/account/a.deb", "max-age=60", False),
        ("/x/../%61ccount/a", "max-age=60", False),
    ],
)
async def test_a_rule_forbids_caching_or_gives_the_lifetime_that_the_origin_does_not(
    rig, listed, path, control, is_cached
):
    cell = await rig.cell(origin=listed[0])
    listed[1].reply(path, **({"Cache_Control": control} if control else {}))
    request = f"GET {path} HTTP/1.1\r\nHost: games.test\r\nConnection: close\r\n\r\n".encode()
    assert [b"; hit" in await cell.raw(request) for _ in range(2)] == [False, is_cached]


async def test_a_reload_takes_a_good_file_and_keeps_the_last_if_the_new_one_is_bad(rig, origin, listed):
    cell, file = await rig.cell(origin=listed[0]), listed[0].file
    origin.add("/a", 10)
    await cell.get("/a", Host="video.test")
    for text in (file.read_text().replace("vod.test", "new.test"), "[[origin"):
        file.write_text(text)
        cell.running.reload()
        assert (await cell.get("/a", Host="new.test")).hit
    assert cell.counters["refused_reloads"] == 1


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", "either --origin"),
        ('[[origin]]\nhosts = ["a"]', "`url`"),
        ('[[origin]]\nhosts = ["a"]\nurl = "ftp://b"', "`url` must be"),
        ('[[origin]]\nhosts = ["http://a"]\nurl = "http://b"', "takes a host name"),
        ('[[origin]]\nhosts = ["a"]\nurl = "http://b"\n' * 2, "two origins have the host 'a'"),
        ('[[rule]]\npath = "a"\ncache = "1h"', "must start with /"),
        ('[[rule]]\npath = "/a"\ncache = "long"', "`cache`"),
        ('[[rule]]\npath = "/a"\ncache = "1h"\nhost = "b"', r"no \[\[origin\]\] has"),
        ("version = 2", "version 2"),
    ],
)
def test_a_bad_file_is_refused_with_its_cause(tmp_path, text, cause):
    (tmp_path / "origins.toml").write_text(text)
    with pytest.raises(InputError, match=cause):
        OriginOptions(file=tmp_path / "origins.toml").load()
