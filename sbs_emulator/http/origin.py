"""An origin whose objects are made up from their names, so that anyone can check any byte of them."""

import random
import ssl
import zlib
from collections.abc import AsyncIterator, Iterator, Mapping
from contextlib import asynccontextmanager, suppress
from dataclasses import dataclass, field
from functools import cache

from aiohttp import web

_PERIOD = 4_194_319  # A prime, so that no misplaced chunk or stripe repeats the right bytes.
_PIECE = 2**18


@cache
def _noise() -> memoryview:
    return memoryview(random.Random(0).randbytes(_PERIOD) * 2)


def pieces_of(path: str, version: int, start: int, end: int) -> Iterator[memoryview]:
    shift = zlib.crc32(f"{version} {path}".encode())
    for position in range(start, end, _PIECE):
        place = (position + shift) % _PERIOD
        yield _noise()[place : place + min(_PIECE, end - position)]


def bytes_of(path: str, version: int, start: int, end: int) -> bytes:
    return b"".join(pieces_of(path, version, start, end))


@dataclass(frozen=True)
class Item:
    """One object, and which of Range, validators and Content-Length its origin offers."""

    size: int
    version: int = 0
    ranged: bool = True
    validated: bool = True
    sized: bool = True
    fields: Mapping[str, str] = field(default_factory=lambda: {"Cache-Control": "max-age=86400"})


class EmulatedOrigin:
    """Serves `items` by path, and `default` for any other. `sent` counts the bytes of bodies."""

    def __init__(self, default: Item | None = None) -> None:
        self.items: dict[str, Item] = {}
        self.default = default
        self.sent = 0

    @asynccontextmanager
    async def serving(self, port: int = 0, tls: ssl.SSLContext | None = None) -> AsyncIterator[str]:
        """Yield its URL, on loopback."""
        server = web.Server(self.handle, access_log=None, handler_cancellation=True, auto_decompress=False)
        runner = web.ServerRunner(server, shutdown_timeout=0.01)
        await runner.setup()
        try:
            await web.TCPSite(runner, "127.0.0.1", port, ssl_context=tls).start()
            yield f"{'https' if tls else 'http'}://127.0.0.1:{runner.addresses[0][1]}"
        finally:
            await runner.cleanup()

    async def handle(self, request: web.BaseRequest) -> web.StreamResponse:
        item = self.items.get(request.raw_path, self.default)
        if item is None:
            return web.Response(status=404)
        tag = f'"{item.version}"'
        head = {"X-Version": str(item.version), **({"ETag": tag} if item.validated else {}), **item.fields}
        if item.validated and request.headers.get("If-None-Match") == head["ETag"]:
            return web.Response(status=304, headers=head)
        status = 200
        start = 0
        end = item.size
        if item.ranged and item.sized:
            head["Accept-Ranges"] = "bytes"
            if "Range" in request.headers and "," not in request.headers["Range"]:
                status = 206
                (start, end, _) = request.http_range.indices(item.size)
                if start >= end:
                    return web.Response(status=416, headers={"Content-Range": f"bytes */{item.size}"})
                head["Content-Range"] = f"bytes {start}-{end - 1}/{item.size}"
        response = web.StreamResponse(status=status, headers=head)
        response.content_length = end - start if item.sized else None
        with suppress(ConnectionError):  # Caches hang up on what they no longer want.
            await response.prepare(request)
            for piece in pieces_of(request.raw_path, item.version, start, end * (request.method != "HEAD")):
                await self.write(response, piece)
        return response

    async def write(self, response: web.StreamResponse, piece: memoryview) -> None:
        self.sent += len(piece)
        await response.write(piece)
