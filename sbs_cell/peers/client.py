"""The calling end of a peer connection, through which a handler uses a cell across the network.

However the cell fails, the caller gets `CellLostError` after a bounded wait.
"""

import asyncio
import time
from collections.abc import Coroutine
from contextlib import suppress
from pathlib import Path

import aiohttp
import msgspec
from aiohttp import ClientWebSocketResponse, WSMsgType
from msgspec.structs import replace
from yarl import URL

from sbs_agent.fleet.file import Site
from sbs_agent.service.monitor import Monitor
from sbs_cell.http import fields
from sbs_cell.http.messages import Request
from sbs_cell.limits import IDLE_SECONDS
from sbs_cell.peers import protocol
from sbs_cell.peers.protocol import Call, PeerReply
from sbs_cell.source import Body, CellLostError, Chain, Fetched, FetchError, FetchOptions, Holding, Order
from sbs_cell.upstream.origin import client_session

# Seconds that a cell may keep a handler waiting, not counting its waits on its disk or the origin.
PEER_TIMEOUT = 2.0
LEAST_RATE = 125_000  # Bytes a second, or 1 Mbit/s. A slower link gradually uses up the timeout.
RETRY_SECONDS = 0.5
MOST_IDLE = 64  # The most idle connections that are kept open to one cell.


class PeerConnections:
    """Opens peer connections, and holds the session, token and background tasks that they all share."""

    def __init__(self, token: str, trusted: Path | None, monitor: Monitor) -> None:
        self._session = client_session(trusted, aiohttp.ClientTimeout(), _refuse_redirects)
        self._token = token
        self.monitor = monitor
        self._tasks: set[asyncio.Task[object]] = set()

    async def close(self) -> None:
        while self._tasks:
            for task in self._tasks:
                task.cancel()
            await asyncio.wait(self._tasks)
        await self._session.close()

    async def connect(self, url: URL) -> ClientWebSocketResponse:
        return await self._session.ws_connect(
            url.with_path(protocol.ROUTE),
            headers={protocol.TOKEN_FIELD: self._token},
            max_msg_size=protocol.MAX_MESSAGE_BYTES,
            timeout=aiohttp.ClientWSTimeout(ws_close=0.001),  # Closing cancels a call, so it must not wait.
        )

    def in_background(self, work: Coroutine[None, None, object]) -> asyncio.Task[object]:
        self._tasks.add(task := asyncio.create_task(work))
        task.add_done_callback(self._tasks.discard)
        return task


class PeerClient:
    """A remote cell, as a `Source`.

    After a failure the cell is marked unreachable, until it replies to a `look` sent in the background.
    """

    def __init__(self, site: Site, connections: PeerConnections) -> None:
        self.name = site.name
        self.offset = site.offset
        self.reachable = True
        self.connections = connections
        self._url = URL(site.url)
        self._idle: list[tuple[float, ClientWebSocketResponse]] = []

    async def look(self, request: Request) -> Holding | None:
        reply = await _Exchange(self).call(_about("look", request))
        holding = reply.holding
        return holding and Holding(reply.on_our_clock(holding.entry, time.time()), holding.stripes)

    async def ask(self, request: Request, options: FetchOptions, upload: Body | None = None) -> Fetched:
        exchange = _Exchange(self)
        call = replace(_about("ask", request), options=options, uploads=bool(upload))
        reply = await exchange.call(call, upload)
        if not (head := reply.head):
            exchange.close()
            raise self.lost("does not answer as a cell does")
        return Fetched(
            replace(head, entry=head.entry and reply.on_our_clock(head.entry, time.time())), exchange
        )

    async def read(self, request: Request, order: Order) -> Body:
        exchange = _Exchange(self)
        if order.spans:
            await exchange.call(replace(_about("read", request), order=order))
            return exchange
        await exchange.tell(Call("read", target=request.target, order=order))
        return Chain()

    async def invalidate(self, targets: list[str]) -> None:
        await _Exchange(self).call(Call("invalidate", targets=targets))

    async def purge(self, target: str, token: str) -> bool:
        return (await _Exchange(self).call(Call("purge", target=target, token=token))).found

    def idle_socket(self) -> ClientWebSocketResponse | None:
        """Return the newest idle connection, after closing any that the cell will soon time out."""
        while self._idle and time.monotonic() - self._idle[0][0] > IDLE_SECONDS / 2:
            self.connections.in_background(self._idle.pop(0)[1].close())
        return self._idle.pop()[1] if self._idle else None

    async def new_socket(self) -> ClientWebSocketResponse:
        try:
            async with asyncio.timeout(PEER_TIMEOUT):
                return await self.connections.connect(self._url)
        except aiohttp.WSServerHandshakeError as error:
            raise self.lost(
                "refused the peer token" if error.status == 403 else f"answered {error.status}"
            ) from None
        except (aiohttp.ClientError, OSError):
            raise self.lost("does not answer") from None

    def give_back(self, socket: ClientWebSocketResponse, reusable: bool) -> None:
        if reusable and len(self._idle) < MOST_IDLE:
            self._idle.append((time.monotonic(), socket))
        else:
            self.connections.in_background(socket.close())

    def lost(self, reason: str) -> CellLostError:
        """Mark the cell unreachable, start checking for its return, and return the error to raise."""
        error = CellLostError(f"the cell {self.name!r} {reason}")
        while self._idle:
            self.connections.in_background(self._idle.pop()[1].close())
        if self.reachable:
            self.reachable = False
            self.connections.monitor.warn("lost_cells", str(error))
            self.connections.in_background(self._wait_for_return())
        return error

    async def _wait_for_return(self) -> None:
        while not self.reachable:
            await asyncio.sleep(RETRY_SECONDS)
            with suppress(FetchError):
                await _Exchange(self).call(Call("look"))
                self.reachable = True


class _Exchange:
    """Makes one call on a peer connection, and then acts as the `Body` that follows the reply."""

    def __init__(self, cell: PeerClient) -> None:
        self._cell = cell
        self._time_left = PEER_TIMEOUT
        self._socket: ClientWebSocketResponse | None = None
        self._uploading: asyncio.Task[object] | None = None
        self._left: int | None = None

    async def call(self, call: Call, upload: Body | None = None) -> PeerReply:
        cell = self._cell
        self._socket = cell.idle_socket()
        # An idle connection may be dead because the cell has restarted, so a safe call is tried twice.
        may_repeat = self._socket is not None and call.method in ("GET", "HEAD") and not upload
        try:
            while True:
                self._socket = self._socket or await cell.new_socket()
                try:
                    await self._socket.send_bytes(protocol.encode(call))
                    if upload:
                        self._uploading = cell.connections.in_background(_upload(self._socket, upload))
                    reply = protocol.decode_reply(await self._receive(0))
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
            self._finish()
        return reply

    async def tell(self, call: Call) -> None:
        """Send a call that gets no reply, without waiting. If it is lost, the cell only misses a count."""
        if (socket := self._cell.idle_socket()) is None:
            self._cell.connections.in_background(self._connect_and_tell(call))
            return
        await self._send_alone(socket, call)

    async def read(self) -> bytes:
        if not self._socket:
            return b""
        try:
            data = await self._receive(protocol.MAX_DATA_BYTES if self._left is None else self._left)
        except (ConnectionError, msgspec.DecodeError):
            raise self._cell.lost("does not answer") from None
        if self._left is not None:
            self._left -= len(data)
        if not data or self._left == 0:
            self._finish()
        return data

    def close(self) -> None:
        self._release(reusable=False)

    def _finish(self) -> None:
        self._release(reusable=self._uploading is None)

    def _release(self, reusable: bool) -> None:
        if self._uploading:
            self._uploading.cancel()
        if self._socket:
            self._cell.give_back(self._socket, reusable)
            self._socket = None

    async def _connect_and_tell(self, call: Call) -> None:
        with suppress(FetchError):
            await self._send_alone(await self._cell.new_socket(), call)

    async def _send_alone(self, socket: ClientWebSocketResponse, call: Call) -> None:
        self._socket = socket
        with suppress(aiohttp.ClientError, ConnectionError):
            await socket.send_bytes(protocol.encode(call))
            self._finish()
        self.close()

    async def _receive(self, expected: int) -> bytes:
        """Return the next binary message, or no bytes at END.

        A broken connection raises `ConnectionError`.
        """
        assert self._socket
        while True:
            started = time.monotonic()
            try:
                message = await self._socket.receive(
                    self._time_left + min(expected, protocol.MAX_DATA_BYTES) / LEAST_RATE
                )
            except TimeoutError:
                raise self._cell.lost("is too slow") from None
            self._time_left -= time.monotonic() - started
            if message.type is WSMsgType.BINARY:
                self._earn(len(message.data) / LEAST_RATE)
                return bytes(message.data)
            if message.type is not WSMsgType.TEXT:
                raise ConnectionResetError
            note = protocol.decode_note(message.data)
            self._earn(note.waited)
            note.raise_error()
            if note.end:
                return b""

    def _earn(self, seconds: float) -> None:
        """Give the cell back some time, for bytes that it has sent or a wait that it has reported."""
        self._time_left = min(max(self._time_left + seconds, 0.001), PEER_TIMEOUT)


async def _upload(socket: ClientWebSocketResponse, body: Body) -> None:
    try:
        while piece := await body.read():
            await socket.send_bytes(bytes(piece))
        await socket.send_str(protocol.END)
    except (aiohttp.ClientError, ConnectionError):
        await socket.close()


async def _refuse_redirects(
    request: aiohttp.ClientRequest, send: aiohttp.ClientHandlerType
) -> aiohttp.ClientResponse:
    """Fail on a redirect. aiohttp would follow it while opening a WebSocket, and take the token along."""
    response = await send(request)
    if 300 <= response.status < 400:
        response.close()
        raise aiohttp.ClientConnectionError("redirected")
    return response


def _about(name: protocol.CallName, request: Request) -> Call:
    return Call(name, request.method, request.target, fields.pairs(request.headers))
