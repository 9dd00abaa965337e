"""Carries many bodies at once over one peer connection, each at the pace of its own reader.

Both ends use it. `Incoming` is a body that arrives, and `Outgoing` is one that is being sent.
"""

import asyncio
import time
from collections import deque
from collections.abc import Callable
from contextlib import suppress

from aiohttp import ClientWebSocketResponse, web

from sbs_cell.memory import LEAST_BUFFER, Lease, Memory
from sbs_cell.peers import protocol
from sbs_cell.peers.protocol import Credit, Data, Message
from sbs_cell.source import Body, FetchError, Piece

MOST_WINDOW = 2**20  # The bytes of one body that may be in flight. It fills 200 Mbit/s at a delay of 20 ms.


class Channel:
    """One end of a peer connection. `incoming` and `outgoing` are its bodies, by the number of their call.

    `note_write` is told how many bytes of a body were written, and how many seconds that took.
    """

    def __init__(
        self,
        socket: ClientWebSocketResponse | web.WebSocketResponse,
        memory: Memory,
        note_write: Callable[[int, float], None] = lambda size, seconds: None,
    ) -> None:
        self._note_write = note_write
        self.memory = memory
        self.incoming: dict[int, Incoming] = {}
        self.outgoing: dict[int, Outgoing] = {}
        self._socket = socket
        self._posted: deque[Message] = deque()
        self._posting: asyncio.Task[None] | None = None
        self._data_turn = asyncio.Lock()

    async def send(self, message: Message) -> None:
        """Send a message. If the connection has failed, whoever reads it will find that out."""
        with suppress(ConnectionError):
            await self._socket.send_bytes(protocol.encode(message))

    async def send_data(self, data: Data) -> None:
        # Bodies take turns, so that a slow link has only one of their messages waiting in memory.
        async with self._data_turn:
            since = time.monotonic()
            await self.send(data)
            self._note_write(len(data.data), time.monotonic() - since)

    def post(self, message: Message) -> None:
        """Send a message soon, without waiting."""
        self._posted.append(message)
        self._posting = self._posting or asyncio.create_task(self._send_posted())

    def route(self, message: Data | Credit) -> None:
        """Hand a message to its body. One that comes after its call has ended is dropped."""
        if isinstance(message, Data):
            if incoming := self.incoming.get(message.call):
                incoming.feed(message.data)
        elif outgoing := self.outgoing.get(message.call):
            outgoing.allow(message.total)

    async def _send_posted(self) -> None:
        while self._posted:
            await self.send(self._posted.popleft())
        self._posting = None


class Incoming:
    """A `Body` that arrives on a channel. Its sender may run a `window` of bytes ahead of its reader.

    The window doubles while the reader is kept waiting and memory can be spared. It halves while the sender
    is.
    """

    def __init__(self, channel: Channel, call: int, window: int, on_close: Callable[[], None]) -> None:
        self.credit = window
        self.is_complete = False
        self._channel = channel
        self._call = call
        self._window = window
        self._on_close = on_close
        self._lease = Lease(channel.memory)
        self._lease.set(window)
        self._length: int | None = None
        self._received = self._taken = 0
        self._pieces: deque[Piece] = deque()
        self._failure: Callable[[], Exception] | None = None
        self._waiter: asyncio.Future[None] | None = None
        channel.incoming[call] = self

    def expect(self, length: int | None) -> None:
        self._length = length
        if length is not None:
            self.credit = min(self.credit, length)
            self.is_complete = not length
            self._lease.set(self.credit)

    def feed(self, data: Piece) -> None:
        self._received += len(data)
        if self._received > self.credit:
            raise ConnectionResetError("the peer sent more than there is room for")
        if data:
            self._pieces.append(data)
        self.is_complete = self._received == self._length if data else self._length is None
        self._wake()

    def fail(self, failure: Callable[[], Exception]) -> None:
        """Make the reader meet this error, once it has read what arrived."""
        self._failure = self._failure or failure
        self._wake()

    async def read(self) -> Piece:
        if self.credit != self._length and not self.is_complete:
            self._grant()
        self._lease.set(self.credit - self._taken)
        while not self._pieces:
            if self.is_complete:
                return b""
            if self._failure:
                raise self._failure()
            self._waiter = asyncio.get_running_loop().create_future()
            await self._waiter
        self._taken += len(piece := self._pieces.popleft())
        return piece

    def close(self) -> None:
        if self._channel.incoming.pop(self._call, None):
            self._lease.set(0)
            self._pieces.clear()
            self._on_close()

    def _grant(self) -> None:
        if self.credit - self._taken > self._window // 2:
            return
        is_backed_up = self._pieces and self._received == self.credit
        window = self._window // 2 if is_backed_up else min(2 * self._window, MOST_WINDOW)
        self._window = max(window if self._lease.could_be(window) else 0, LEAST_BUFFER)
        credit = min(self._taken + self._window, self._length or 2**62)
        if credit > self.credit:
            self.credit = credit
            self._channel.post(Credit(self._call, credit))

    def _wake(self) -> None:
        if self._waiter and not self._waiter.done():
            self._waiter.set_result(None)


class Outgoing:
    """Sends one body on a channel, as far as its receiver's `credit` allows. Its owner must `close` it."""

    def __init__(self, channel: Channel, call: int, credit: int) -> None:
        self.sent = 0
        self._channel = channel
        self._call = call
        self._credit = credit
        self._allowed = asyncio.Event()
        channel.outgoing[call] = self

    def allow(self, total: int) -> None:
        self._credit = max(self._credit, total)
        self._allowed.set()

    async def send(self, body: Body, length: int | None) -> None:
        piece: Piece = b""
        while self.sent != length:
            while self.sent >= self._credit:
                self._allowed.clear()
                await self._allowed.wait()
            view = memoryview(piece or await body.read())
            if not view and length is not None:
                raise FetchError("a part of the reply ended early")
            size = min(self._credit - self.sent, protocol.MAX_DATA_BYTES, len(view))
            piece = view[size:]
            self.sent += size
            await self._channel.send_data(Data(self._call, view[:size]))
            if not view:
                return

    def close(self) -> None:
        self._channel.outgoing.pop(self._call, None)


def first_window(memory: Memory) -> int:
    """Return the window with which a body starts: the largest, as long as most of the memory is free."""
    return MOST_WINDOW if memory.can_spare(memory.used + MOST_WINDOW) else LEAST_BUFFER
