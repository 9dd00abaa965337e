"""Request collapsing, and the pace at which a cell fetches from the origin."""

import asyncio

import pytest
from aiohttp import web

from sbs_cell.placement.stripes import CHUNK_BYTES, SMALL_BYTES
from sbs_emulator.http.origin import Item
from tests.sbs_cell.rig import PLAIN_ORIGINS


@pytest.mark.parametrize("lacks", [{}, *PLAIN_ORIGINS[::3]], ids=str)
@pytest.mark.parametrize("size", [1000, CHUNK_BYTES])
async def test_a_crowd_of_misses_shares_one_fetch(front, origin, size, lacks):
    data, origin.pause_at = origin.add("/a", size, **lacks), 0
    crowd = asyncio.gather(*(front.get("/a") for _ in range(20)))
    await origin.paused.wait()
    origin.resume.set()
    assert {got.body for got in await crowd} == {data}
    assert origin.sent <= size + SMALL_BYTES * (not lacks.get("validated", True))


@pytest.mark.parametrize("lacks", [{}, PLAIN_ORIGINS[3]], ids=str)
async def test_the_first_byte_goes_out_before_the_last_is_fetched(front, origin, lacks):
    data, origin.pause_at = origin.add("/a", CHUNK_BYTES, **lacks), 1
    async with front.open("/a") as response:
        first = await response.content.readany()
        assert 0 < origin.sent < CHUNK_BYTES
        origin.resume.set()
        assert first + await response.read() == data


@pytest.mark.parametrize("lacks", [{}, PLAIN_ORIGINS[3]], ids=str)
async def test_a_huge_object_is_fetched_no_faster_than_it_is_read(front, origin, lacks):
    origin.items["/a"] = Item(10**11, **lacks)
    async with front.open("/a") as response:
        await response.content.readexactly(3 * CHUNK_BYTES)
        for _ in range(50):  # Time for a cell with no back pressure to run far ahead.
            await front.get("/other")
    assert origin.sent < 40 * CHUNK_BYTES


async def test_authorised_requests_do_not_queue_behind_each_other(front, origin):
    everyone = asyncio.Barrier(3)

    async def meet(_):
        await everyone.wait()
        return web.Response()

    origin.script["/a"] = meet
    replies = await asyncio.gather(*(front.get("/a", Authorization=f"user {n}") for n in range(3)))
    assert [got.status for got in replies] == [200] * 3
