"""The cell's end of a peer connection. It runs the calls of gateways and neighbours on the local `Cell`."""

import asyncio
import time
from collections.abc import Awaitable
from contextlib import suppress
from typing import TypeVar

import msgspec
from aiohttp import WSMsgType, web

from sbs_cell.cell import Cell, is_token
from sbs_cell.http.targets import is_target
from sbs_cell.limits import IDLE_SECONDS
from sbs_cell.peers import protocol
from sbs_cell.peers.protocol import Call, Note, PeerReply
from sbs_cell.placement.stripes import CHUNK_BYTES
from sbs_cell.rate_meter import RateMeter
from sbs_cell.source import Body, Chain, FetchError, FetchOptions, Order

T = TypeVar("T")


class PeerServer:
    """Accepts peer connections that carry the peer token, and replies to their calls."""

    def __init__(self, cell: Cell, peer_token: str, meter: RateMeter) -> None:
        self._cell = cell
        self._token = peer_token
        self._meter = meter
        self._open: set[asyncio.Transport] = set()

    def close(self) -> None:
        """Abort every peer connection. The handlers at the other end go on with other cells."""
        for transport in self._open:
            transport.abort()

    async def handle(self, http: web.BaseRequest) -> web.StreamResponse:
        """Serve one peer connection until it ends. Raises `FetchError` if the connection is refused."""
        if not is_token(http.headers.get(protocol.TOKEN_FIELD, ""), self._token):
            raise FetchError("this route needs the fleet's peer token", 403)
        socket = web.WebSocketResponse(compress=False, max_msg_size=protocol.MAX_MESSAGE_BYTES)
        if not socket.can_prepare(http):
            raise FetchError("this route is a WebSocket", 400)
        if not (transport := http.transport):
            raise ConnectionResetError
        await socket.prepare(http)
        connection = _Connection(socket, self._meter)
        self._open.add(transport)
        try:
            with suppress(ConnectionError, TimeoutError, msgspec.DecodeError):
                while (message := await socket.receive(IDLE_SECONDS)).type is WSMsgType.BINARY:
                    await self._reply_to(protocol.decode_call(message.data), connection)
        finally:
            self._open.discard(transport)
            connection.close()
            transport.abort()
        return socket

    async def _reply_to(self, call: Call, connection: "_Connection") -> None:
        if call.order and not call.order.spans:
            if _is_sound(call, call.order):
                await self._cell.read(call.request, call.order)
            return
        body: Body = Chain()
        try:
            reply, body = await connection.wait_for(self._dispatch(call, connection))
            await connection.send(protocol.encode(reply))
            while piece := await connection.wait_for(body.read()):
                for start in range(0, len(piece), protocol.MAX_DATA_BYTES):
                    await connection.send(memoryview(piece)[start : start + protocol.MAX_DATA_BYTES])
            if reply.length is None:
                await connection.socket.send_str(protocol.END)
        except FetchError as error:
            await connection.socket.send_str(Note.of(error).text)
        finally:
            body.close()

    async def _dispatch(self, call: Call, connection: "_Connection") -> tuple[PeerReply, Body]:
        cell = self._cell
        if not is_target(call.target):
            raise FetchError("the call's target is not a path", 400)
        if call.name == "look":
            holding = await cell.look(call.request)
            return PeerReply(time.time(), holding=holding), Chain()
        if call.name == "ask":
            upload = _Uploaded(connection.socket) if call.uploads else None
            fetched = await cell.ask(call.request, call.options or FetchOptions(), upload)
            head = fetched.head
            length = head.end - head.start if head.entry and head.end is not None else None
            return PeerReply(time.time(), length, head=head), fetched.body
        if call.name == "read":
            if not call.order or not _is_sound(call, call.order):
                raise FetchError("the order is not for spans of its own chunk and target", 400)
            body = await cell.read(call.request, call.order)
            return PeerReply(time.time(), sum(end - start for start, end in call.order.spans)), body
        if call.name == "invalidate":
            await cell.invalidate(call.targets)
            return PeerReply(time.time()), Chain()
        found = await cell.purge(call.target, call.token)
        return PeerReply(time.time(), found=found), Chain()


class _Connection:
    """One peer connection. Twice a second it tells the handler how long the cell has waited, if at all."""

    def __init__(self, socket: web.WebSocketResponse, meter: RateMeter) -> None:
        self.socket = socket
        self._meter = meter
        self._waited = 0.0
        self._waiting_since: float | None = None
        self._beating: asyncio.Task[None] | None = None

    def close(self) -> None:
        if self._beating:
            self._beating.cancel()

    async def send(self, data: bytes | memoryview) -> None:
        since = time.monotonic()
        async with asyncio.timeout(IDLE_SECONDS):
            await self.socket.send_bytes(data)  # type: ignore[arg-type]  # It takes views, as its check says.
        self._meter.note(len(data), time.monotonic() - since)

    async def wait_for(self, work: Awaitable[T]) -> T:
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
                await asyncio.sleep(protocol.BEAT_SECONDS)
                waited = self._waited
                self._waited = 0.0
                if self._waiting_since is not None:
                    waited += time.monotonic() - self._waiting_since
                    self._waiting_since = time.monotonic()
                if waited > protocol.BEAT_SECONDS / 10:
                    await self.socket.send_str(Note(waited).text)
        self._beating = None


class _Uploaded:
    """A user's request body that arrives over a peer connection, as a `Body`."""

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
        """Do nothing, because the caller closes any peer connection that carried an upload."""


def _is_sound(call: Call, order: Order) -> bool:
    """Whether an order is valid.

    Its spans must lie in its chunk, and its entry must be for the target that would be fetched.
    """
    low = order.chunk * CHUNK_BYTES
    high = min(low + CHUNK_BYTES, order.entry.length or 0)
    inside = 0 <= low < high and all(low <= start < end <= high for start, end in order.spans)
    named = order.entry.target == call.target and is_target(call.target) and call.method == "GET"
    return inside and named and 0 <= order.missed <= order.count <= 1
