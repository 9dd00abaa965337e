"""Sends a user's request body to the origin, and saves the response of an origin that will not take it."""

import http.client
import io
import socket
from contextlib import suppress
from typing import Any

import aiohttp
from aiohttp.abc import AbstractStreamWriter

from sbs_cell.source import Body

MOST_REPEATED = 2**16  # A body can be sent again as long as no more than this has been read of it.
MOST_SALVAGED = 2**16


class Upload:
    """A user's request body, on its way to the origin. The owner must `close` it."""

    def __init__(self, body: Body) -> None:
        self._body = body
        self._read: list[bytes] = []
        self._size = 0
        self._socket: socket.socket | None = None

    @property
    def can_repeat(self) -> bool:
        return self._size <= MOST_REPEATED

    def payload(self) -> aiohttp.Payload:
        return _Payload(self)

    async def write(self, writer: Any) -> None:
        self.close()
        if writer.transport and not writer.transport.get_extra_info("sslcontext"):
            # When a write fails, asyncio closes the socket unread. This copy keeps what had arrived.
            self._socket = writer.transport.get_extra_info("socket").dup()
        for known in self._read:
            await writer.write(known)
        while piece := await self._body.read():
            self._size += len(piece)
            self._read = [*self._read, bytes(piece)] if self.can_repeat else []
            await writer.write(piece)

    def unread(self) -> bytes:
        """Return what the origin sent that nobody has read, after the connection has failed."""
        with suppress(OSError):
            if self._socket:
                return self._socket.recv(MOST_SALVAGED, socket.MSG_DONTWAIT)
        return b""

    def early_response(self) -> tuple[int, list[tuple[str, str]], bytes] | None:
        """Return the status, fields and body of a response that came before the connection failed.

        A server may answer and close without reading the whole request (RFC 9112, section 9.5).
        """
        with suppress(http.client.HTTPException, ValueError):
            response = http.client.HTTPResponse(_Received(self.unread()))  # type: ignore[arg-type]
            response.begin()
            head = [
                (name, value.encode("latin-1").decode(errors="surrogateescape"))
                for name, value in response.getheaders()
                if name.lower() != "content-length" and value.isprintable()
            ]
            try:
                return response.status, head, response.read()
            except http.client.IncompleteRead:  # The reset overtook the body. The status still says why.
                return response.status, [], b""
        return None

    def close(self) -> None:
        if self._socket:
            self._socket.close()
            self._socket = None


class _Payload(aiohttp.Payload):
    def decode(self, encoding: str = "utf-8", errors: str = "strict") -> str:
        raise TypeError("an upload is a stream")

    async def write(self, writer: AbstractStreamWriter) -> None:
        await self._value.write(writer)


class _Received:
    """Presents bytes as the socket that `http.client` parses a response from."""

    def __init__(self, data: bytes) -> None:
        self._data = data

    def makefile(self, mode: str) -> io.BytesIO:
        return io.BytesIO(self._data)
