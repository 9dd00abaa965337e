"""The cell's end of peer connections. It runs the calls of gateways and neighbours on the local `Cell`."""

import asyncio
import time
from contextlib import suppress
from functools import partial
from typing import Any

import msgspec
from aiohttp import WSMsgType, web

from sbs_agent.service.monitor import Monitor
from sbs_cell.cell import Cell, is_token
from sbs_cell.http.ranges import length_of
from sbs_cell.limits import IDLE_SECONDS
from sbs_cell.memory import LEAST_BUFFER
from sbs_cell.peers import protocol
from sbs_cell.peers.channel import Channel, Incoming, Outgoing
from sbs_cell.peers.protocol import AnyCall, Beat, Cancel, Credit, Data, Failed, Hear, Reply
from sbs_cell.peers.v1.server import OldCaller
from sbs_cell.placement.stripes import SMALL_BYTES
from sbs_cell.rate_meter import RateMeter
from sbs_cell.source import Body, CellLostError, Chain, FetchError, Piece
from sbs_cell.vitals import Vitals

MOST_CALLS = 20_000  # Open at once on one connection.
# A cell that is shutting down refuses these. The rest belong to responses that have begun, or must not be
# lost.
_NEW_WORK = (protocol.Look, protocol.Ask, protocol.Take, protocol.Ping)


class PeerServer:
    """Accepts peer connections that carry the `token`, and replies to their calls."""

    def __init__(self, cell: Cell, meter: RateMeter, vitals: Vitals, monitor: Monitor) -> None:
        self.cell = cell
        self.token: str | None = None
        self.meter = meter
        self.vitals = vitals
        self.monitor = monitor
        self.draining = False
        self._callers: dict[_Caller | OldCaller, asyncio.Transport] = {}

    @property
    def is_busy(self) -> bool:
        return any(caller.is_busy for caller in self._callers)

    def close(self) -> None:
        """End every peer connection. The handlers at the other end go on with other cells."""
        for transport in self._callers.values():
            transport.close()

    async def handle(self, http: web.BaseRequest) -> web.StreamResponse:
        """Serve one peer connection until it ends. Raises `FetchError` if the connection is refused."""
        if not is_token(http.headers.get(protocol.TOKEN_FIELD, ""), self.token):
            raise FetchError("this route needs the fleet's peer token", 403)
        socket = web.WebSocketResponse(compress=False, max_msg_size=protocol.MAX_MESSAGE_BYTES)
        if not socket.can_prepare(http):
            raise FetchError("this route is a WebSocket", 400)
        if not (transport := http.transport):
            raise ConnectionResetError
        caller: _Caller | OldCaller
        if http.headers.get(protocol.VERSION_FIELD) == protocol.VERSION:
            socket.headers[protocol.VERSION_FIELD] = protocol.VERSION
            caller = _Caller(socket, self)
        else:
            caller = OldCaller(socket, self.cell, self.meter, http.remote, lambda: self.draining)
        await socket.prepare(http)
        self._callers[caller] = transport
        try:
            with suppress(ConnectionError, TimeoutError, msgspec.DecodeError):
                await caller.serve()
        finally:
            del self._callers[caller]
            transport.abort()
        return socket


class _Caller:
    """One peer connection, which runs each of its calls in a task."""

    def __init__(self, socket: web.WebSocketResponse, server: PeerServer) -> None:
        self._socket = socket
        self._server = server
        self._cell = server.cell
        self._channel = Channel(socket, server.cell.downloads.memory, server.meter.note)
        self._calls: dict[int, asyncio.Task[None]] = {}
        self._last_heard = time.monotonic()

    @property
    def is_busy(self) -> bool:
        return bool(self._calls)

    async def serve(self) -> None:
        beating = asyncio.create_task(self._beat())
        try:
            while (message := await self._socket.receive()).type is WSMsgType.BINARY:
                self._last_heard = time.monotonic()
                self._take(protocol.decode_for_cell(message.data))
        finally:
            for task in [beating, *self._calls.values()]:
                task.cancel()

    async def _beat(self) -> None:
        while time.monotonic() < self._last_heard + IDLE_SECONDS:  # A caller that is alive pings.
            await asyncio.sleep(protocol.BEAT_SECONDS)
            if self._calls:
                self._channel.post(Beat(0))
        await self._socket.close(drain=False)

    def _take(self, message: AnyCall | Hear | Data | Credit | Cancel) -> None:
        number = message.call
        if isinstance(message, protocol.Call):
            if number in self._calls or len(self._calls) >= MOST_CALLS:
                raise ConnectionResetError("the caller has too many calls open")
            outgoing = Outgoing(self._channel, number, message.credit)
            self._calls[number] = task = asyncio.create_task(self._run(message, outgoing))
            task.add_done_callback(partial(self._forget, number, outgoing))
        elif isinstance(message, Hear):
            for heard in message.heard:
                self._cell.hear(heard)
        elif not isinstance(message, Cancel):
            self._channel.route(message)
        elif number in self._calls:
            self._calls[number].cancel()

    def _forget(self, number: int, outgoing: Outgoing, _: object) -> None:
        del self._calls[number]
        outgoing.close()
        if upload := self._channel.incoming.get(number):
            upload.close()

    async def _run(self, call: AnyCall, outgoing: Outgoing) -> None:
        server = self._server
        began = time.monotonic()
        body: Body = Chain()
        try:
            if server.draining and isinstance(call, _NEW_WORK):
                raise CellLostError("is shutting down")
            result, length, body = await self._dispatch(call)
            first: Piece = b""
            if isinstance(call, protocol.Look) and 0 < (length or 0) <= min(call.credit, SMALL_BYTES):
                with suppress(FetchError):  # The holding is still of use, and the body will fail again.
                    first = await body.read()
            outgoing.sent = len(first)
            await self._channel.send(Reply(call.call, time.time(), length, bytes(first), **result))
            if isinstance(call, protocol.Ask) or (length and isinstance(call, protocol.Look)):
                server.vitals.time_first_byte(isinstance(call, protocol.Look), time.monotonic() - began)
            await outgoing.send(body, length)
        except Exception as error:
            if not isinstance(error, FetchError):
                server.monitor.warn("internal_errors", "a peer's call failed", error=error)
                error = FetchError("internal error: see the cell's log", 500)
            if not isinstance(error, CellLostError):
                server.vitals.count_error(error.cause)
            await self._channel.send(Failed(call.call, type(error).__name__, str(error), error.status))
        finally:
            body.close()

    async def _dispatch(self, call: AnyCall) -> tuple[dict[str, Any], int | None, Body]:
        """Return the fields of a call's reply, and its body with the length, if that is known."""
        cell = self._cell
        match call:
            case protocol.Look():
                holding, body = await cell.look(call.request.request(), call.early)
                return {"holding": holding}, length_of(holding.early), body
            case protocol.Read():
                return {}, length_of(call.order.spans), await cell.read(call.request.request(), call.order)
            case protocol.Ask():
                upload = self._upload(call.call) if call.uploads else None
                fetched = await cell.ask(call.request.request(), call.options, upload)
                return {"head": fetched.head}, fetched.head.length, fetched.body
            case protocol.Give():
                entry, body = cell.downloads.handover.give(call.parcel)
                return {"entry": entry}, entry.cut(call.parcel.chunk).bytes_in(call.parcel.stripes), body
            case protocol.Take():
                await cell.take(call.parcel)
            case protocol.Invalidate():
                await cell.invalidate(call.targets)
            case protocol.PurgeTarget():
                return (
                    {"found": await cell.purge(call.target, call.host, call.token, call.purge_id)},
                    0,
                    Chain(),
                )
            case protocol.ListPurges():
                purges, cursor = cell.purges.since(call.cursor)
                return {"purges": purges, "cursor": cursor}, 0, Chain()
        return {}, 0, Chain()

    def _upload(self, number: int) -> Incoming:
        self._channel.post(Credit(number, LEAST_BUFFER))
        return Incoming(self._channel, number, LEAST_BUFFER, lambda: None)
