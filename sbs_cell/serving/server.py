"""The HTTP server of a cell or a gateway. It limits the connections, and drains them when it stops."""

import asyncio
import logging
import resource
import ssl
import time
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager
from typing import Any

from aiohttp import web

from sbs_agent import InputError
from sbs_cell import raw_bytes
from sbs_cell.limits import IDLE_SECONDS, MAX_FIELD_BYTES, MAX_FIELDS
from sbs_cell.peers import protocol
from sbs_cell.serving.router import Router

MAX_CONNECTIONS = 4096
SPARE_FILES = 64  # For the store, the agent and the peers.
# Past the limit, so many more connections may wait this long for their 503. Any others are closed at once.
MOST_EXCESS, EXCESS_SECONDS = 256, 2.0
DRAIN_SECONDS = 10.0  # At shutdown, responses in progress get this long to finish.
_DRAIN_CHECK_SECONDS = 0.02


class _Server(web.Server):
    """An aiohttp server that knows which of its connections are in use, and which exceed the limit."""

    def __init__(self, router: Router, **options: Any) -> None:
        super().__init__(self._handle, **options)
        self._router = router
        self._open: dict[web.RequestHandler, asyncio.Transport] = {}
        self._excess: set[web.RequestHandler] = set()
        self._busy: set[web.RequestHandler] = set()
        self._peers: set[web.RequestHandler] = set()
        self._draining = False

    def connection_made(self, handler: web.RequestHandler, transport: asyncio.Transport) -> None:
        super().connection_made(handler, transport)
        raw_bytes.escape_targets(handler)
        transport.set_write_buffer_limits(1, 0)  # The kernel's buffer is enough, and is not on our budget.
        limit = _connection_limit()
        if len(self._open) - len(self._excess) >= limit:
            self._router.monitor.warn("refused_connections", f"more than {limit:,} connections")
            self._excess.add(handler)
            seconds = EXCESS_SECONDS * (len(self._excess) <= min(MOST_EXCESS, limit // 2))
            asyncio.get_running_loop().call_later(seconds, self._drop_excess, handler)
        self._open[handler] = transport

    def connection_lost(self, handler: web.RequestHandler, exc: BaseException | None = None) -> None:
        super().connection_lost(handler, exc)
        self._open.pop(handler, None)
        self._excess.discard(handler)

    async def drain(self, seconds: float) -> None:
        """Take no new work, and wait for the rest to finish. What is still unfinished after that is cut."""
        self._draining = True
        deadline = time.monotonic() + seconds
        peers = self._router.peer_server
        if peers:
            peers.draining = True
        for handler in self._open.keys() - self._busy:
            handler.force_close()
        await _until(lambda: self._open.keys() <= self._peers and not (peers and peers.is_busy), deadline)
        if peers:
            peers.close()
        await _until(lambda: not self._open, deadline)
        for transport in list(self._open.values()):
            transport.abort()

    async def _handle(self, http: web.BaseRequest) -> web.StreamResponse:
        handler = http.protocol
        self._busy.add(handler)
        if self._router.peer_server and http.raw_path == protocol.ROUTE:
            self._peers.add(handler)
        try:
            response = await self._router.route(http, handler in self._excess)
        finally:
            self._busy.discard(handler)
            self._peers.discard(handler)
        if self._draining or handler in self._excess:
            response.force_close()
        return response

    def _drop_excess(self, handler: web.RequestHandler) -> None:
        if handler in self._excess and handler not in self._peers:
            self._open[handler].abort()


@asynccontextmanager
async def listening(
    router: Router, host: str, port: int, tls: ssl.SSLContext | None, drain_seconds: float
) -> AsyncIterator[str]:
    """Serve while the block runs, and yield the URL."""
    raw_bytes.keep_field_bytes()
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
    runner = web.ServerRunner(server, shutdown_timeout=1.0)
    await runner.setup()
    site = web.TCPSite(runner, host, port, ssl_context=tls, backlog=1024)
    try:
        try:
            await site.start()
        except OSError as error:
            raise InputError(f"cannot listen on {host}:{port}: {error.strerror}") from None
        bound = f"[{host}]" if ":" in host else host
        yield f"{'https' if tls else 'http'}://{bound}:{runner.addresses[0][1]}"
    finally:
        await site.stop()
        await server.drain(drain_seconds)
        await runner.cleanup()


def _connection_limit() -> int:
    """Return how many connections may be open. Each may need a second file, for the origin."""
    files = resource.getrlimit(resource.RLIMIT_NOFILE)[0]
    return (
        MAX_CONNECTIONS
        if files == resource.RLIM_INFINITY
        else min(MAX_CONNECTIONS, (files - SPARE_FILES) // 2)
    )


async def _until(condition: Callable[[], bool], deadline: float) -> None:
    while not condition() and time.monotonic() < deadline:
        await asyncio.sleep(_DRAIN_CHECK_SECONDS)
