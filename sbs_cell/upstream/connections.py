"""Makes the HTTP clients that cells and gateways use, and keeps their idle connections fit for reuse."""

import math
import socket
import ssl
import time
from functools import partial
from pathlib import Path
from typing import Any
from weakref import WeakKeyDictionary, WeakSet

import aiohttp
from aiohttp.connector import Connection

from sbs_agent import InputError
from sbs_cell.limits import MAX_FIELD_BYTES, MAX_FIELDS

KEPT_SECONDS = 75.0  # How long an idle connection stays open, unless the server says that it closes sooner.
READ_BUFFER = 2**15  # aiohttp stops reading a socket once twice this is unread.


class Connector(aiohttp.TCPConnector):
    """A pool that passes over the connections which their server has probably closed.

    `reused` holds the requests that were sent on a connection which had been idle.
    """

    def __init__(self, context: ssl.SSLContext | bool, window: int | None = None) -> None:
        """`window` is each socket's receive buffer, which bounds how far a server can run ahead of us."""
        sockets = partial(_socket_with_window, window) if window else None
        super().__init__(limit=0, ssl=context, socket_factory=sockets, keepalive_timeout=KEPT_SECONDS)
        self.reused: WeakSet[aiohttp.ClientRequest] = WeakSet()
        self.idle_limits: dict[tuple[str, int | None], float] = {}  # By host and port.
        self._idle_since: WeakKeyDictionary[Any, float] = WeakKeyDictionary()
        self._doubted: dict[tuple[str, int | None], float] = {}

    def doubt(self, host: str, port: int | None) -> None:
        """Use none of the connections to a server that are idle now, since one of them proved dead."""
        self._doubted[host, port] = time.monotonic()

    async def connect(self, req: aiohttp.ClientRequest, traces: Any, timeout: Any) -> Connection:
        server = req.host, req.port
        while True:
            connection = await super().connect(req, traces, timeout)
            protocol = connection.protocol
            since = self._idle_since.get(protocol)
            oldest = time.monotonic() - self.idle_limits.get(server, KEPT_SECONDS)
            if since is None or since > max(oldest, self._doubted.get(server, -math.inf)):
                break
            connection.close()
        if since is not None:
            self.reused.add(req)
        connection.add_callback(lambda: self._idle_since.__setitem__(protocol, time.monotonic()))
        return connection


def tls_context(trusted: Path | None) -> ssl.SSLContext | bool:
    """Return what verifies servers: the certificates in the file `trusted`, or with True the system's."""
    try:
        return ssl.create_default_context(cafile=trusted) if trusted else True
    except OSError as error:
        raise InputError(f"cannot read certificates from {trusted}: {error.strerror}") from None


def client_session(
    connector: aiohttp.BaseConnector,
    timeout: aiohttp.ClientTimeout,
    *middlewares: aiohttp.ClientMiddlewareType,
    buffer: int = READ_BUFFER,
) -> aiohttp.ClientSession:
    """Make an HTTP client that passes bytes on unchanged."""
    return aiohttp.ClientSession(
        connector=connector,
        timeout=timeout,
        middlewares=middlewares,
        cookie_jar=aiohttp.DummyCookieJar(),
        skip_auto_headers=("Accept", "Accept-Encoding", "Content-Type", "User-Agent"),
        auto_decompress=False,
        max_line_size=MAX_FIELD_BYTES,
        max_field_size=MAX_FIELD_BYTES,
        max_headers=MAX_FIELDS,
        read_bufsize=buffer,
    )


def _socket_with_window(window: int, address: aiohttp.AddrInfoType) -> socket.socket:
    made = socket.socket(*address[:3])
    made.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, window)
    return made
