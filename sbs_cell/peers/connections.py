"""Opens peer connections, and makes calls on them.

A connection fails only if it closes or falls silent. However slow the link, one whose bytes keep coming is
kept.
"""

import asyncio
import itertools
from collections.abc import Callable, Coroutine
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

import aiohttp
import msgspec
from aiohttp import ClientWebSocketResponse, WSMsgType
from yarl import URL

from sbs_agent.service.monitor import Monitor
from sbs_cell.memory import Memory
from sbs_cell.peers import protocol
from sbs_cell.peers.channel import Channel, Incoming, Outgoing
from sbs_cell.peers.protocol import Beat, Call, Cancel, Failed, Reply
from sbs_cell.source import Body, CellLostError, FetchError
from sbs_cell.upstream.connections import client_session, tls_context

SILENT_BEATS = 4  # A cell with a call open is lost once it has missed so many beats in a row.
CONNECT_SECONDS = 2.0
PING_BEATS = 40  # A connection is tried this often, which keeps it open and finds it out if it is dead.

Blame = Callable[[str], FetchError]  # Turns what went wrong with a cell into the error to raise.


class PeerConnections:
    """Holds the session, `token` and background tasks that all of a process's peer connections share.

    `via` is what the process adds to the requests that it forwards (RFC 9110, section 7.6.3).
    """

    def __init__(self, trusted: Path | None, via: str, memory: Memory, monitor: Monitor) -> None:
        self.token = ""
        self.via = via
        self.memory = memory
        self.monitor = monitor
        connector = aiohttp.TCPConnector(limit=0, ssl=tls_context(trusted))
        self._session = client_session(connector, aiohttp.ClientTimeout(), self._check_handshake)
        self._handshakes: dict[object, aiohttp.ClientResponse] = {}  # By the task that is connecting.
        self._tasks: set[asyncio.Task[Any]] = set()

    async def close(self) -> None:
        while self._tasks:
            for task in self._tasks:
                task.cancel()
            await asyncio.wait(self._tasks)
        await self._session.close()

    def in_background(self, work: Coroutine[None, None, object]) -> asyncio.Task[object]:
        self._tasks.add(task := asyncio.create_task(work))
        task.add_done_callback(self._tasks.discard)
        return task

    async def connect(self, url: URL) -> "Connection | ClientWebSocketResponse":
        """Return a connection, or only its socket if the cell speaks version 1. Raises `CellLostError`."""
        socket, handshake = await self._open(url, {protocol.VERSION_FIELD: protocol.VERSION})
        if handshake.headers.get(protocol.VERSION_FIELD) != protocol.VERSION:
            return socket
        if not (transport := handshake.connection and handshake.connection.transport):
            raise CellLostError("does not answer")
        return Connection(socket, transport, self)

    async def connect_v1(self, url: URL) -> ClientWebSocketResponse:
        return (await self._open(url, {}))[0]

    async def _open(
        self, url: URL, fields: dict[str, str]
    ) -> tuple[ClientWebSocketResponse, aiohttp.ClientResponse]:
        task = asyncio.current_task()
        try:
            async with asyncio.timeout(CONNECT_SECONDS):
                socket = await self._session.ws_connect(
                    url.with_path(protocol.ROUTE),
                    headers={protocol.TOKEN_FIELD: self.token, **fields},
                    max_msg_size=protocol.MAX_MESSAGE_BYTES,
                    timeout=aiohttp.ClientWSTimeout(ws_close=0.001),  # Closing must never wait for the cell.
                )
            return socket, self._handshakes[task]
        except aiohttp.WSServerHandshakeError as error:
            raise CellLostError(
                "refused the peer token" if error.status == 403 else f"answered {error.status}"
            ) from None
        except (aiohttp.ClientError, OSError):
            raise CellLostError("does not answer") from None
        finally:
            self._handshakes.pop(task, None)

    async def _check_handshake(
        self, request: aiohttp.ClientRequest, send: aiohttp.ClientHandlerType
    ) -> aiohttp.ClientResponse:
        """Note the response, and fail on a redirect, which aiohttp would follow with the token."""
        self._handshakes[asyncio.current_task()] = response = await send(request)
        if 300 <= response.status < 400:
            response.close()
            raise aiohttp.ClientConnectionError("redirected")
        return response


class Connection:
    """The calling end of one peer connection."""

    def __init__(
        self, socket: ClientWebSocketResponse, transport: asyncio.Transport, shared: PeerConnections
    ) -> None:
        self.channel = Channel(socket, shared.memory)
        self.is_open = True
        self.retired = False  # It closes once its calls have ended.
        self._socket = socket
        self._transport = transport
        self._shared = shared
        self._numbers = itertools.count(1)
        self._calls: dict[int, tuple[asyncio.Future[Reply | None], Blame]] = {}  # Those not fully answered.
        self._tap = _Tap(transport)
        self._tasks = [shared.in_background(self._receive()), shared.in_background(self._watch())]

    @property
    def load(self) -> int:
        return len(self._calls)

    async def call(
        self, make: Callable[[int, int], Call], window: int, blame: Blame, upload: Body | None = None
    ) -> tuple[Reply, Incoming]:
        """Send the call that `make` returns for a number and a credit. The caller must close the body."""
        if not self.is_open:
            raise blame("does not answer")
        number = next(self._numbers)
        uploading = self._shared.in_background(self._upload(number, upload)) if upload else None
        body = Incoming(self.channel, number, window, partial(self._end, number, uploading))
        replied: asyncio.Future[Reply | None] = asyncio.get_running_loop().create_future()
        self._calls[number] = replied, blame
        try:
            await self.channel.send(make(number, window))
            if reply := await replied:
                return reply, body
            await body.read()  # This raises what the call failed with.
            raise blame("does not answer as a cell does")
        except BaseException:
            body.close()
            raise

    def _end(self, number: int, uploading: asyncio.Task[object] | None) -> None:
        if uploading:
            uploading.cancel()
        if self._calls.pop(number, None):
            self.channel.post(Cancel(number))

    def _fail(self, number: int, failure: Callable[[], Exception]) -> None:
        replied, _ = self._calls.pop(number)
        self.channel.incoming[number].fail(failure)
        if not replied.done():
            replied.set_result(None)

    def _close(self, reason: str) -> None:
        self.is_open = False
        self._transport.abort()
        for number, (_, blame) in list(self._calls.items()):
            self._fail(number, partial(blame, reason))
        for task in self._tasks:
            task.cancel()

    async def _upload(self, number: int, upload: Body) -> None:
        outgoing = Outgoing(self.channel, number, 0)
        try:
            await outgoing.send(upload, None)
        except ConnectionError:
            if number in self._calls:
                self._fail(number, partial(ConnectionResetError, "the request's body stopped"))
                self.channel.post(Cancel(number))
        finally:
            outgoing.close()

    async def _receive(self) -> None:
        try:
            with suppress(ConnectionError, msgspec.DecodeError):
                while (message := await self._socket.receive()).type is WSMsgType.BINARY:
                    self._take(protocol.decode_for_caller(message.data))
        finally:
            self._close("does not answer")
            await self._socket.close()

    def _take(self, message: Reply | protocol.Data | protocol.Credit | Failed | Beat) -> None:
        number = message.call
        if isinstance(message, Beat) or number not in self._calls:
            return
        replied, blame = self._calls[number]
        body = self.channel.incoming[number]
        if isinstance(message, Failed):
            failure: Callable[[], Exception] = partial(
                protocol.error_of, message.kind, message.reason, message.status
            )
            self._fail(
                number, partial(blame, message.reason) if message.kind == CellLostError.__name__ else failure
            )
            return
        if not isinstance(message, Reply):
            self.channel.route(message)
        elif not replied.done():
            replied.set_result(message)
            body.expect(message.length)
            if message.data:
                body.feed(message.data)
        if body.is_complete and replied.done():
            del self._calls[number]

    async def _watch(self) -> None:
        """Close the connection if it falls silent. Beats are counted, so a stall of ours blames nobody."""
        silent = 0
        for beat in itertools.count(1):
            if beat % PING_BEATS == 0:
                self._shared.in_background(self._ping())
            was_waiting = bool(self._calls)
            await asyncio.sleep(protocol.BEAT_SECONDS)
            silent = 0 if self._tap.has_heard() or not was_waiting else silent + 1
            if silent == SILENT_BEATS or (self.retired and not self._calls):
                break
        self._close("has fallen silent")

    async def _ping(self) -> None:
        with suppress(FetchError):
            (await self.call(protocol.Ping, 0, CellLostError))[1].close()


class _Tap(asyncio.Protocol):
    """Stands between a transport and its protocol, to notice bytes that do not yet make a whole message."""

    def __init__(self, transport: asyncio.Transport) -> None:
        self._inner: Any = transport.get_protocol()
        self._heard = False
        transport.set_protocol(self)

    def has_heard(self) -> bool:
        """Whether any byte has come since the last call."""
        heard, self._heard = self._heard, False
        return heard

    def data_received(self, data: bytes) -> None:
        self._heard = True
        self._inner.data_received(data)

    def eof_received(self) -> None:
        self._inner.eof_received()

    def connection_lost(self, exc: Exception | None) -> None:
        self._inner.connection_lost(exc)

    def pause_writing(self) -> None:
        self._inner.pause_writing()

    def resume_writing(self) -> None:
        self._inner.resume_writing()
