"""Calls a cell of an earlier release."""

import asyncio
import time
from collections import deque
from collections.abc import Awaitable, Callable, Coroutine
from contextlib import suppress

import aiohttp
import msgspec
from aiohttp import ClientWebSocketResponse, WSMsgType
from msgspec.structs import replace

from sbs_cell import source
from sbs_cell.http.entry import by_chunk
from sbs_cell.limits import IDLE_SECONDS
from sbs_cell.peers.protocol import Forwarded, encode, error_of, lead_of, on_our_clock
from sbs_cell.peers.v1 import protocol
from sbs_cell.peers.v1.protocol import Call, FetchOptions, Order, PeerReply
from sbs_cell.source import Body, CellLostError, Chain, Fetched, FetchError, Heard, Holding, Piece

SILENCE_SECONDS = 4.0  # Enough for the largest message at 1 Mbit/s, since only whole messages are seen.
MOST_IDLE = 64  # The most idle connections that are kept open to one cell.


class OldCell:
    """Makes the calls of `Source` in version 1. `lost` turns what went wrong into the error to raise."""

    def __init__(
        self,
        connect: Callable[[], Awaitable[ClientWebSocketResponse]],
        in_background: Callable[[Coroutine[None, None, object]], asyncio.Task[object]],
        lost: Callable[[str], FetchError],
    ) -> None:
        self.connect = connect
        self.in_background = in_background
        self.lost = lost
        self._idle: list[tuple[float, ClientWebSocketResponse]] = []

    async def look(self, request: Forwarded) -> Holding:
        reply = await _Call(self).make(_about("look", request))
        if not (found := reply.holding):
            return Holding(request.target)
        return Holding(request.target, on_our_clock(found.entry, lead_of(reply.clock)), found.stripes)

    async def ask(self, request: Forwarded, options: source.FetchOptions, upload: Body | None) -> Fetched:
        body = _Call(self)
        wishes = FetchOptions(False, options.insist, options.validate)
        reply = await body.make(replace(_about("ask", request), options=wishes, uploads=bool(upload)), upload)
        if not (head := reply.head):
            body.close()
            raise self.lost("does not answer as a cell does")
        return Fetched(
            replace(head, entry=head.entry and on_our_clock(head.entry, lead_of(reply.clock))), body
        )

    async def read(self, request: Forwarded, order: source.Order) -> Body:
        parts = (part for span in order.spans for part in by_chunk(span))
        calls = (
            replace(_about("read", request), order=Order(order.entry, chunk, [span])) for chunk, span in parts
        )
        body = _Chunks(self, deque(calls))
        await body.open_next()
        return body

    def hear(self, heard: Heard) -> None:
        order = Order(heard.entry, heard.chunk, [], heard.count, heard.missed, heard.shared)
        self.in_background(self._tell(Call("read", target=heard.entry.target, order=order)))

    async def invalidate(self, targets: list[str]) -> None:
        await _Call(self).make(Call("invalidate", targets=targets))

    async def purge(self, target: str, token: str) -> bool:
        return (await _Call(self).make(Call("purge", target=target, token=token))).found

    def idle_socket(self) -> ClientWebSocketResponse | None:
        """Return the newest idle connection, after closing any that the cell will soon time out."""
        while self._idle and time.monotonic() - self._idle[0][0] > IDLE_SECONDS / 2:
            self.in_background(self._idle.pop(0)[1].close())
        return self._idle.pop()[1] if self._idle else None

    def give_back(self, socket: ClientWebSocketResponse, reusable: bool) -> None:
        if reusable and len(self._idle) < MOST_IDLE:
            self._idle.append((time.monotonic(), socket))
        else:
            self.in_background(socket.close())

    def close_idle(self) -> None:
        while self._idle:
            self.in_background(self._idle.pop()[1].close())

    async def _tell(self, call: Call) -> None:
        with suppress(CellLostError, aiohttp.ClientError, ConnectionError):
            socket = self.idle_socket() or await self.connect()
            await socket.send_bytes(encode(call))
            self.give_back(socket, reusable=True)


class _Chunks:
    """A `Body` that reads one chunk after another, each with a call of its own."""

    def __init__(self, cell: OldCell, calls: deque[Call]) -> None:
        self._cell = cell
        self._calls = calls
        self._body: Body = Chain()

    async def open_next(self) -> None:
        self._body = body = _Call(self._cell)
        await body.make(self._calls.popleft())

    async def read(self) -> Piece:
        while not (piece := await self._body.read()) and self._calls:
            await self.open_next()
        return piece

    def close(self) -> None:
        self._body.close()


class _Call:
    """Makes one call on a connection, and then acts as the `Body` that follows the reply."""

    def __init__(self, cell: OldCell) -> None:
        self._cell = cell
        self._socket: ClientWebSocketResponse | None = None
        self._uploading: asyncio.Task[object] | None = None
        self._left: int | None = None

    async def make(self, call: Call, upload: Body | None = None) -> PeerReply:
        cell = self._cell
        self._socket = cell.idle_socket()
        # An idle connection may be dead because the cell has restarted, so a safe call is tried twice.
        may_repeat = self._socket is not None and call.method in ("GET", "HEAD") and not upload
        try:
            while True:
                try:
                    self._socket = self._socket or await cell.connect()
                except CellLostError as error:
                    raise cell.lost(str(error)) from None
                try:
                    await self._socket.send_bytes(encode(call))
                    if upload:
                        self._uploading = cell.in_background(_upload(self._socket, upload))
                    reply = protocol.decode_reply(await self._receive())
                    break
                except (aiohttp.ClientError, ConnectionError):
                    self.close()
                    if not may_repeat:
                        raise cell.lost("does not answer") from None
                    may_repeat = False
        except BaseException as error:
            self.close()
            if isinstance(error, msgspec.DecodeError):
                raise cell.lost("does not answer as a cell does") from None
            raise
        self._left = reply.length
        if self._left == 0:
            self._release(reusable=not self._uploading)
        return reply

    async def read(self) -> bytes:
        if not self._socket:
            return b""
        try:
            data = await self._receive()
        except (ConnectionError, msgspec.DecodeError):
            raise self._cell.lost("does not answer") from None
        if self._left is not None:
            self._left -= len(data)
        if not data or self._left == 0:
            self._release(reusable=not self._uploading)
        return data

    def close(self) -> None:
        self._release(reusable=False)

    def _release(self, reusable: bool) -> None:
        if self._uploading:
            self._uploading.cancel()
        if self._socket:
            self._cell.give_back(self._socket, reusable)
            self._socket = None

    async def _receive(self) -> bytes:
        """Return the next binary message, or no bytes at END.

        A broken connection raises `ConnectionError`.
        """
        assert self._socket
        while True:
            try:
                message = await self._socket.receive(SILENCE_SECONDS)
            except TimeoutError:
                raise self._cell.lost("has fallen silent") from None
            if message.type is WSMsgType.BINARY:
                return bytes(message.data)
            if message.type is not WSMsgType.TEXT:
                raise ConnectionResetError
            note = protocol.decode_note(message.data)
            if note.error:
                raise error_of(*note.error)
            if note.end:
                return b""


async def _upload(socket: ClientWebSocketResponse, body: Body) -> None:
    try:
        while piece := await body.read():
            await socket.send_bytes(bytes(piece))
        await socket.send_str(protocol.END)
    except (aiohttp.ClientError, ConnectionError):
        await socket.close()


def _about(name: protocol.CallName, request: Forwarded) -> Call:
    return Call(name, request.method, request.target, request.fields)
