"""Writes response bodies to the server's clients and reads their request bodies, with an idle timeout."""

import asyncio
import struct
import time
from contextlib import suppress
from socket import SO_LINGER, SOL_SOCKET

from aiohttp import HttpVersion11, web
from aiohttp.http import HttpProcessingError

from sbs_cell.http.fields import Pairs
from sbs_cell.limits import IDLE_SECONDS
from sbs_cell.rate_meter import RateMeter
from sbs_cell.source import Piece

MOST_WRITTEN = 2**20  # The most bytes in one write. Each write must finish within IDLE_SECONDS.
MOST_JOINED = 2**16  # A whole body up to this size is copied, so that it goes out with its head in one call.


class Sender:
    """Sends one response. The head goes out with the first write.

    A write raises `ConnectionError` if the client has gone.
    """

    def __init__(self, http: web.BaseRequest, status: int, head: Pairs, meter: RateMeter) -> None:
        self._http = http
        self._status = status
        self._head = head
        self._meter = meter
        self._response: web.StreamResponse | None = None
        self.sent = 0

    async def start(self) -> web.StreamResponse:
        if self._response is None:
            self._response = web.StreamResponse(status=self._status, headers=self._head)
            if self._http.version < HttpVersion11 and self._response.content_length is None:
                self._response.force_close()  # Only closing can mark the end of this body.
            await self._response.prepare(self._http)
        return self._response

    async def write(self, piece: Piece) -> None:
        response = await self.start()
        for start in range(0, len(piece), MOST_WRITTEN):
            part = memoryview(piece)[start : start + MOST_WRITTEN]
            since = time.monotonic()
            try:
                async with asyncio.timeout(IDLE_SECONDS):
                    await response.write(part)
            except TimeoutError:
                self.abort()
                raise ConnectionResetError("the client reads nothing") from None
            self._meter.note(len(part), time.monotonic() - since)
            self.sent += len(part)

    async def finish(self, last: Piece = b"") -> web.StreamResponse:
        if self._response is None and 0 < len(last) <= MOST_JOINED and not self._is_backed_up():
            self.sent = len(last)
            return web.Response(status=self._status, headers=self._head, body=bytes(last))
        await self.write(last)
        return await self.start()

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
