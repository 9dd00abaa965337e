"""A cell's end of the link: it answers the calls of gateways and neighbours."""

import asyncio
import time
from collections.abc import Awaitable
from contextlib import suppress
from typing import TypeVar

import msgspec
from aiohttp import web

from sbs_cell import link
from sbs_cell.cell import Cell, is_token
from sbs_cell.link import Call, Kind
from sbs_cell.messages import Body, Chain, FetchError, Piece
from sbs_cell.placement import CHUNK_BYTES
from sbs_cell.sending import IDLE_SECONDS, RateMeter, Sender, UserBody
from sbs_cell.targets import is_target

T = TypeVar("T")


class Routes:
    def __init__(self, cell: Cell, peer_token: str, meter: RateMeter) -> None:
        self._cell, self._token, self._meter = cell, peer_token, meter

    async def handle(self, http: web.BaseRequest) -> web.StreamResponse:
        """Raises `FetchError` for a call that is refused."""
        if not is_token(http.headers.get(link.TOKEN_FIELD, ""), self._token):
            raise FetchError("this route needs the fleet's peer token", 403)
        name, call = http.raw_path.removeprefix(link.PREFIX), await _read_call(http)
        frames = _Frames(Sender(http, 200, [], self._meter))
        body: Body = Chain()
        try:
            result, body = await frames.wait_for(self._dispatch(name, call, http))
            await frames.send(Kind.RESULT, msgspec.msgpack.encode((time.time(), result)))
            while piece := await frames.wait_for(body.read()):
                for start in range(0, len(piece), link.MAX_DATA_BYTES):
                    await frames.send(Kind.DATA, memoryview(piece)[start : start + link.MAX_DATA_BYTES])
            await frames.send(Kind.END, b"")
        except FetchError as error:
            await frames.send(Kind.ERROR, link.pack_error(error))
        finally:
            body.close()
        return await frames.finish()

    async def _dispatch(self, name: str, call: Call, http: web.BaseRequest) -> tuple[object, Body]:
        cell = self._cell
        if name == "look":
            return await cell.look(call.request), Chain()
        if name == "ask":
            reply = await cell.ask(call.request, call.question, UserBody(http) if call.uploads else None)
            return reply.head, reply.body
        if name == "read" and call.order and _is_sound(call):
            return None, await cell.read(call.request, call.order)
        if name == "invalidate":
            await cell.invalidate(call.targets)
            return None, Chain()
        if name == "purge":
            return await cell.purge(call.target, call.token), Chain()
        raise FetchError("the cell has no such call", 400)


class _Frames:
    """Frames gather until the cell must wait, so that a short reply goes out in one write."""

    def __init__(self, sender: Sender) -> None:
        self._sender = sender
        self._unsent: list[Piece] = []
        self._unsent_bytes = 0
        self._waited = 0.0

    async def send(self, kind: Kind, data: Piece) -> None:
        self._unsent += [link.FRAME.pack(kind, self._waited, len(data)), data]
        self._unsent_bytes += len(data)
        self._waited = 0.0
        if self._unsent_bytes >= link.MAX_DATA_BYTES:
            await self._flush()

    async def finish(self) -> web.StreamResponse:
        return await self._sender.finish(self._take())

    async def wait_for(self, work: Awaitable[T]) -> T:
        """If the work does not end at once, send what has gathered, and then beats."""
        ended = asyncio.Event()
        beating: list[asyncio.Task[None]] = []
        due = asyncio.get_running_loop().call_soon(
            lambda: beating.append(asyncio.create_task(self._beat(ended)))
        )
        try:
            return await work
        finally:
            due.cancel()
            ended.set()
            if beating:
                await asyncio.wait(beating)

    async def _beat(self, ended: asyncio.Event) -> None:
        with suppress(ConnectionError):  # The handler will meet it too.
            while not ended.is_set():
                await self._flush()
                since = time.monotonic()
                with suppress(TimeoutError):
                    async with asyncio.timeout(link.BEAT_SECONDS):
                        await ended.wait()
                self._waited += time.monotonic() - since
                if not ended.is_set():
                    await self.send(Kind.BEAT, b"")

    async def _flush(self) -> None:
        if self._unsent:
            await self._sender.write(self._take())

    def _take(self) -> bytes:
        data, self._unsent, self._unsent_bytes = b"".join(self._unsent), [], 0
        return data


async def _read_call(http: web.BaseRequest) -> Call:
    try:
        async with asyncio.timeout(IDLE_SECONDS):
            (length,) = link.LENGTH.unpack(await http.content.readexactly(link.LENGTH.size))
            if length > link.MAX_CALL_BYTES:
                raise FetchError(f"a call is limited to {link.MAX_CALL_BYTES:,} bytes", 413)
            call = msgspec.msgpack.decode(await http.content.readexactly(length), type=Call)
    except (TimeoutError, asyncio.IncompleteReadError, msgspec.DecodeError, UnicodeError):
        raise FetchError("the call is cut short or malformed", 400) from None
    if not is_target(call.target):
        raise FetchError("the call's target is not a path", 400)
    return call


def _is_sound(call: Call) -> bool:
    """The spans must lie in their chunk, and be of the target that would be fetched."""
    order = call.order
    if not order or order.entry.target != call.target or call.method != "GET" or order.chunk < 0:
        return False
    low = order.chunk * CHUNK_BYTES
    high = min(low + CHUNK_BYTES, order.entry.length or 0)
    inside = low < high and all(low <= start < end <= high for start, end in order.spans)
    return inside and 0 <= order.missed <= order.count <= 1
