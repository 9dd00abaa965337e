"""Serves a gateway or a neighbour of an earlier release."""

import asyncio
import secrets
import time
from collections.abc import Awaitable, Callable
from contextlib import suppress
from typing import TypeVar

from aiohttp import WSMsgType, web

from sbs_cell import source
from sbs_cell.cell import Cell
from sbs_cell.http import fields
from sbs_cell.http.ranges import length_of
from sbs_cell.limits import IDLE_SECONDS
from sbs_cell.peers.protocol import BEAT_SECONDS, MAX_DATA_BYTES, encode, request_of
from sbs_cell.peers.v1 import protocol
from sbs_cell.peers.v1.protocol import Call, FetchOptions, Holding, Note, PeerReply
from sbs_cell.rate_meter import RateMeter
from sbs_cell.source import Body, Chain, FetchError, Heard

T = TypeVar("T")


class OldCaller:
    """One connection of version 1, from this `address`."""

    def __init__(
        self,
        socket: web.WebSocketResponse,
        cell: Cell,
        meter: RateMeter,
        address: str | None,
        is_draining: Callable[[], bool],
    ) -> None:
        self.is_busy = False
        self._socket = socket
        self._cell = cell
        self._meter = meter
        self._address = address
        self._is_draining = is_draining
        self._waited = 0.0
        self._waiting_since: float | None = None
        self._beating: asyncio.Task[None] | None = None

    async def serve(self) -> None:
        try:
            while (message := await self._socket.receive(IDLE_SECONDS)).type is WSMsgType.BINARY:
                call = protocol.decode_call(message.data)
                if self._is_draining() and call.name in ("look", "ask"):
                    return
                if (order := call.order) and order.count:
                    self._cell.hear(Heard(order.entry, order.chunk, order.count, order.missed, order.shared))
                if not order or order.spans:
                    self.is_busy = True
                    await self._reply_to(call)
                    self.is_busy = False
        finally:
            if self._beating:
                self._beating.cancel()

    async def _reply_to(self, call: Call) -> None:
        body: Body = Chain()
        try:
            reply, body = await self._wait_for(self._dispatch(call))
            await self._send(encode(reply))
            while piece := await self._wait_for(body.read()):
                for start in range(0, len(piece), MAX_DATA_BYTES):
                    await self._send(memoryview(piece)[start : start + MAX_DATA_BYTES])
            if reply.length is None:
                await self._socket.send_str(protocol.END)
        except FetchError as error:
            await self._socket.send_str(Note(error=(type(error).__name__, str(error), error.status)).text)
        finally:
            body.close()

    async def _dispatch(self, call: Call) -> tuple[PeerReply, Body]:
        cell = self._cell
        # The caller did not add its user's address, so the last one in the field may be the user's invention.
        request = request_of(call.method, call.target, fields.forwarded_for(call.fields, self._address))
        if call.name == "look":
            found, _ = await cell.look(request)
            return PeerReply(
                time.time(), holding=Holding(found.entry, found.stripes) if found.entry else None
            ), Chain()
        if call.name == "ask":
            wishes = call.options or FetchOptions()
            upload = _Uploaded(self._socket) if call.uploads else None
            fetched = await cell.ask(request, source.FetchOptions(wishes.insist, wishes.validate), upload)
            return PeerReply(time.time(), fetched.head.length, head=fetched.head), fetched.body
        if call.name == "read":
            if not (order := call.order):
                raise FetchError("the call has no order", 400)
            body = await cell.read(request, source.Order(order.entry, order.spans, fetches=True))
            return PeerReply(time.time(), length_of(order.spans)), body
        if call.name == "invalidate":
            await cell.invalidate(call.targets)
            return PeerReply(time.time()), Chain()
        had = await cell.purge(call.target, None, call.token, secrets.token_hex(8))
        return PeerReply(time.time(), found=had), Chain()

    async def _send(self, data: bytes | memoryview) -> None:
        since = time.monotonic()
        async with asyncio.timeout(IDLE_SECONDS):
            await self._socket.send_bytes(data)  # type: ignore[arg-type]  # It takes views, as its check says.
        self._meter.note(len(data), time.monotonic() - since)

    async def _wait_for(self, work: Awaitable[T]) -> T:
        self._beating = self._beating or asyncio.create_task(self._beat())
        self._waiting_since = time.monotonic()
        try:
            return await work
        finally:
            self._waited += time.monotonic() - self._waiting_since
            self._waiting_since = None

    async def _beat(self) -> None:
        """Report the time spent waiting, until there is none. A note sent after its call ends is harmless."""
        with suppress(ConnectionError):
            while self._waited or self._waiting_since is not None:
                await asyncio.sleep(BEAT_SECONDS)
                waited = self._waited
                self._waited = 0.0
                if self._waiting_since is not None:
                    waited += time.monotonic() - self._waiting_since
                    self._waiting_since = time.monotonic()
                if waited > BEAT_SECONDS / 10:
                    await self._socket.send_str(Note(waited).text)
        self._beating = None


class _Uploaded:
    """A user's request body that arrives over the connection, as a `Body`."""

    def __init__(self, socket: web.WebSocketResponse) -> None:
        self._socket = socket

    async def read(self) -> bytes:
        message = await self._socket.receive(IDLE_SECONDS)
        if message.type is WSMsgType.BINARY:
            return bytes(message.data)
        if message.data != protocol.END:
            raise ConnectionResetError("the request's body stopped")
        return b""

    def close(self) -> None:
        """Do nothing, because the caller closes any connection that carried an upload."""
