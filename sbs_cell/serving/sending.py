"""Writes response bodies to the server's clients and reads their request bodies, with an idle timeout."""

import asyncio
import struct
import time
from contextlib import suppress
from socket import SO_LINGER, SOL_SOCKET

from aiohttp import HttpVersion11, web
from aiohttp.http import HttpProcessingError

from sbs_cell.http.fields import Pairs, content_length
from sbs_cell.limits import IDLE_SECONDS
from sbs_cell.rate_meter import RateMeter
from sbs_cell.source import OriginError, Piece
from sbs_cell.vitals import Vitals

MOST_WRITTEN = 2**20  # The most bytes in one write. Each write must finish within IDLE_SECONDS.
MOST_JOINED = 2**16  # A whole body up to this size is copied, so that it goes out with its head in one call.


class Sender:
    """Sends one response. The head goes out with the first write, and may be replaced until then.

    A write raises `ConnectionError` if the client has gone. `status` is 0 until there is a head.
    """

    def __init__(self, http: web.BaseRequest, meter: RateMeter, vitals: Vitals) -> None:
        self.status = self.sent = 0
        self._http = http
        self._meter = meter
        self._vitals = vitals
        self._asked = time.monotonic()
        self._head: Pairs = []
        self._length: int | None = None
        self._is_hit: bool | None = None
        self._response: web.StreamResponse | None = None

    @property
    def address(self) -> str | None:
        return self._http.remote

    @property
    def has_begun(self) -> bool:
        return self._response is not None

    async def respond(self, status: int, head: Pairs, is_hit: bool | None = None) -> None:
        """Set the head. The time to the first byte is counted if `is_hit` is given."""
        self.status = status
        self._head = head
        self._is_hit = is_hit
        self._length = 0 if self._http.method == "HEAD" or status in (204, 304) else content_length(head)
        if self._length is None:
            await self._start()  # A stream of events may be slow to begin.

    async def reply(self, status: int, head: Pairs, text: bytes) -> None:
        """Send a response of our own, which no cache may store."""
        own = [
            ("Content-Length", str(len(text))),
            ("Cache-Control", "no-store"),
            ("X-Content-Type-Options", "nosniff"),
        ]
        await self.respond(status, [*head, *own])
        await self.write(text)

    async def write(self, piece: Piece) -> None:
        if self._length == 0:
            return
        is_whole = not self.has_begun and self._length == len(piece) <= MOST_JOINED
        if is_whole and not self._is_backed_up():
            self._begin(web.Response(status=self.status, headers=self._head, body=bytes(piece)))
            self.sent = len(piece)
            return
        response = await self._start()
        for start in range(0, len(piece), MOST_WRITTEN):
            part = memoryview(piece)[start : start + MOST_WRITTEN]
            since = time.monotonic()
            try:
                async with asyncio.timeout(IDLE_SECONDS):
                    await response.write(part)
                    await self._http.writer.drain()
            except TimeoutError:
                self.abort()
                raise ConnectionResetError("the client reads nothing") from None
            self._meter.note(len(part), time.monotonic() - since)
            self.sent += len(part)

    async def finish(self) -> web.StreamResponse:
        """Return the response for aiohttp to end.

        Raises `FetchError` if that would pass off a part as whole.
        """
        if self._length not in (None, self.sent):
            raise OriginError("the body is not as long as its head said")
        return await self._start()

    async def _start(self) -> web.StreamResponse:
        if self._response is not None:
            return self._response
        self._begin(response := web.StreamResponse(status=self.status, headers=self._head))
        if self._http.version < HttpVersion11 and self._length is None:
            response.force_close()  # Only closing can mark the end of this body.
        await response.prepare(self._http)
        return response

    def _begin(self, response: web.StreamResponse) -> None:
        self._response = response
        if self._is_hit is not None:
            self._vitals.time_first_byte(self._is_hit, time.monotonic() - self._asked)

    def abort(self) -> None:
        """End the connection at once, so that the client can tell that the response is incomplete."""
        if transport := self._http.transport:
            if self._http.version < HttpVersion11:  # An orderly close could pass for the end of the body.
                with suppress(OSError):
                    transport.get_extra_info("socket").setsockopt(
                        SOL_SOCKET, SO_LINGER, struct.pack("ii", 1, 0)
                    )
            transport.abort()

    def _is_backed_up(self) -> bool:
        """Whether earlier bytes are still waiting to be sent.

        If so, we must write with our own timeout. aiohttp would wait for ever on a client that pipelines
        requests and reads no responses.
        """
        return bool(self._http.transport and self._http.transport.get_write_buffer_size())


class UserBody:
    """A request's body, as a `Body`."""

    def __init__(self, http: web.BaseRequest) -> None:
        self._content = http.content

    async def read(self) -> bytes:
        try:
            async with asyncio.timeout(IDLE_SECONDS):
                return await self._content.readany()
        except (TimeoutError, HttpProcessingError, web.RequestPayloadError):
            raise ConnectionResetError("the request's body stopped, or is malformed") from None

    def close(self) -> None:
        """Do nothing, because the server skips whatever is left unread."""
