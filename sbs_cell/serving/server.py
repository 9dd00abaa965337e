"""The HTTP server of a cell or a gateway.

It enforces the limits on connections and requests, routes each request, and sends the response. The caching
itself is in `handler`.
"""

import asyncio
import logging
import ssl
from collections.abc import AsyncIterator, Mapping, Sequence
from contextlib import asynccontextmanager
from dataclasses import dataclass
from typing import Any

import msgspec
from aiohttp import HttpVersion11, web

from sbs_agent import InputError
from sbs_agent.service.monitor import Monitor
from sbs_cell.http import fields
from sbs_cell.http.messages import Request
from sbs_cell.http.targets import target_of
from sbs_cell.limits import IDLE_SECONDS, MAX_FIELD_BYTES, MAX_FIELDS
from sbs_cell.peers import protocol
from sbs_cell.peers.purging import purge
from sbs_cell.peers.server import PeerServer
from sbs_cell.prefetch import messages
from sbs_cell.rate_meter import RateMeter
from sbs_cell.serving.access_log import AccessLog
from sbs_cell.serving.announcements import AnnouncementRoute
from sbs_cell.serving.handler import Handler
from sbs_cell.serving.resume import Response
from sbs_cell.serving.sending import Sender, UserBody
from sbs_cell.source import Chain, FetchError, Source

MAX_CONNECTIONS = 4096
MAX_HEAD_BYTES = 2**16
STOP_SECONDS = 2.0  # At shutdown, responses in progress get this long to finish.
CELLS_FIELD = "SBS-Cells"


@dataclass(frozen=True)
class Router:
    """Routes each request to the fleet's own routes, a purge or the handler, and sends the response.

    `fleet` is every cell that a purge goes to. `by_name` holds the cells that a request may name in
    SBS-Cells, or is None if that field is not trusted.
    """

    handler: Handler
    fleet: Sequence[Source]
    monitor: Monitor
    meter: RateMeter
    access_log: AccessLog | None = None
    peer_server: PeerServer | None = None
    by_name: Mapping[str, Source] | None = None
    announcements: AnnouncementRoute | None = None

    async def __call__(self, http: web.BaseRequest) -> web.StreamResponse:
        try:
            if self.peer_server and http.raw_path == protocol.ROUTE:
                return await self.peer_server.handle(http)
            if self.announcements and http.raw_path == messages.ROUTE:
                return await self.announcements.handle(http)
            response = await self._respond(http)
        except FetchError as error:
            response = self.handler.refusal(error)
        except ConnectionError:
            return web.Response(status=499)  # Nobody is left to read it.
        except Exception as error:
            self.monitor.warn("internal_errors", "a request failed", error=error)
            response = self.handler.refusal(FetchError("internal error: see the log", 500))
        return await self._send(http, response)

    async def _respond(self, http: web.BaseRequest) -> Response:
        target = target_of(http.raw_path)
        if http.method == "CONNECT" or target is None:
            raise FetchError("the target must be a path: this is a cache for one origin, not a proxy", 400)
        if target.startswith(protocol.RESERVED):
            raise FetchError("this route is for the fleet's own use", 403)
        if sum(len(name) + len(value) for name, value in http.raw_headers) > MAX_HEAD_BYTES:
            raise FetchError(f"a request's fields are limited to {MAX_HEAD_BYTES:,} bytes", 431)
        if http.method == "PURGE":
            return await self._purge(http, target)
        in_range = self._in_range(http)
        upload = UserBody(http) if http.body_exists else None
        if (
            upload
            and http.version >= HttpVersion11
            and http.headers.get("Expect", "").lower() == "100-continue"
        ):
            await http.writer.write(b"HTTP/1.1 100 Continue\r\n\r\n")
            http.writer.output_size = 0
        return await self.handler.respond(Request(http.method, target, http.headers), in_range, upload)

    def _in_range(self, http: web.BaseRequest) -> list[Source] | None:
        if self.by_name is None or CELLS_FIELD not in http.headers:
            return None
        names = dict.fromkeys(
            filter(None, map(str.strip, fields.joined(http.headers, CELLS_FIELD).split(",")))
        )
        if unknown := [name for name in names if name not in self.by_name]:
            raise FetchError(
                f"{CELLS_FIELD} names {unknown[0][:40]!r}, which is not one of this gateway's cells", 400
            )
        return [self.by_name[name] for name in names]

    async def _purge(self, http: web.BaseRequest, target: str) -> Response:
        scheme, _, token = http.headers.get("Authorization", "").partition(" ")
        if scheme.lower() != "bearer" or not token.isascii():
            raise FetchError("PURGE needs the purge token, as `Authorization: Bearer TOKEN`", 403)
        result = await purge(self.fleet, target, token.strip())
        if result.purged or result.absent:
            self.handler.note_change(target)
        text = msgspec.json.encode(result) + b"\n"
        head = [("Content-Type", "application/json"), ("Content-Length", str(len(text)))]
        return Response(502 if result.failed else 200, head, Chain([text]))

    async def _send(self, http: web.BaseRequest, response: Response) -> web.StreamResponse:
        sender = Sender(http, response.status, response.fields, self.meter)
        body = response.body
        length = response.length
        try:
            if http.method == "HEAD" or response.status in (204, 304):
                return await sender.finish()
            if length is None:
                await sender.start()  # A stream of events may be slow to begin.
            while piece := await body.read():
                if not sender.sent and len(piece) == length:
                    await body.read()  # Reading the end frees the connection that the body came by.
                    return await sender.finish(piece)
                await sender.write(piece)
            if length is not None and sender.sent != length:
                raise FetchError("the body is not as long as its head said")
            return await sender.finish()
        except Exception as error:
            if isinstance(error, FetchError):
                self.monitor.warn("cut_replies", f"a reply was cut: {error}")
            elif not isinstance(error, ConnectionError):
                self.monitor.warn("internal_errors", "a reply failed", error=error)
            sender.abort()
            return web.Response(status=499)
        finally:
            body.close()
            self.monitor.counters["requests"] += 1
            self.monitor.counters["sent_bytes"] += sender.sent
            if self.access_log:
                self.access_log.note(http, response.status, sender.sent)


class _Server(web.Server):
    """An aiohttp server that closes a new connection at once if it would exceed MAX_CONNECTIONS."""

    def __init__(self, router: Router, **options: Any) -> None:
        super().__init__(router, **options)
        self._monitor = router.monitor
        self._count = 0

    def connection_made(self, handler: web.RequestHandler, transport: asyncio.Transport) -> None:
        super().connection_made(handler, transport)
        self._count += 1
        if self._count > MAX_CONNECTIONS:
            self._monitor.warn("refused_connections", f"more than {MAX_CONNECTIONS:,} connections")
            asyncio.get_running_loop().call_soon(transport.abort)

    def connection_lost(self, handler: web.RequestHandler, exc: BaseException | None = None) -> None:
        super().connection_lost(handler, exc)
        self._count -= 1


@asynccontextmanager
async def listening(router: Router, host: str, port: int, tls: ssl.SSLContext | None) -> AsyncIterator[str]:
    """Serve while the block runs, and yield the URL."""
    silent = logging.Logger("sbs_cell.http")  # aiohttp would log the bytes of a bad request, tokens and all.
    silent.disabled = True
    server = _Server(
        router,
        handler_cancellation=True,
        logger=silent,
        access_log=None,
        auto_decompress=False,
        keepalive_timeout=IDLE_SECONDS,
        max_line_size=MAX_FIELD_BYTES,
        max_field_size=MAX_FIELD_BYTES,
        max_headers=MAX_FIELDS,
    )
    runner = web.ServerRunner(server, shutdown_timeout=STOP_SECONDS / 2)  # aiohttp waits twice.
    await runner.setup()
    try:
        try:
            await web.TCPSite(runner, host, port, ssl_context=tls, backlog=1024).start()
        except OSError as error:
            raise InputError(f"cannot listen on {host}:{port}: {error.strerror}") from None
        bound = f"[{host}]" if ":" in host else host
        yield f"{'https' if tls else 'http'}://{bound}:{runner.addresses[0][1]}"
    finally:
        if router.peer_server:
            router.peer_server.close()
        await runner.cleanup()
