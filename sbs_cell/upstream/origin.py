"""The HTTP client that sends a cell's requests to its one origin.

Nothing in a user's request can direct a fetch to any other host.
"""

import re
import secrets
import socket
import ssl
import time
from functools import partial
from pathlib import Path
from typing import Any
from urllib.parse import unquote

import aiohttp
from aiohttp.abc import AbstractStreamWriter
from multidict import CIMultiDict
from yarl import URL

from sbs_agent import InputError
from sbs_agent.service.monitor import Monitor
from sbs_cell.http import fields
from sbs_cell.http.fields import Pairs
from sbs_cell.http.messages import OriginHead, Request
from sbs_cell.limits import MAX_FIELD_BYTES, MAX_FIELDS
from sbs_cell.source import Body, FetchError, OriginError, UnreachableError

CONNECT_SECONDS = 5.0
SILENCE_SECONDS = 30.0

# These fields are not forwarded. With them, one user could make the origin write another host or path into a
# response that every user will get.
_HOST_OVERRIDES = frozenset(
    {
        "forwarded",
        "host",
        "x-forwarded-host",
        "x-forwarded-port",
        "x-forwarded-prefix",
        "x-forwarded-proto",
        "x-forwarded-scheme",
        "x-original-url",
        "x-rewrite-url",
    }
)
_DOT_SEGMENT = re.compile(r"[/\\]\.\.(?:[/\\;]|$)")


def client_session(
    trusted: Path | None,
    timeout: aiohttp.ClientTimeout,
    *middlewares: aiohttp.ClientMiddlewareType,
    window: int | None = None,
) -> aiohttp.ClientSession:
    """Make an HTTP client that passes bytes on unchanged.

    `trusted` is a file of certificates to verify servers by. If it is None, the system's are used. `window`
    is the size of each socket's receive buffer, which bounds how far a server can run ahead of a slow reader.
    """
    try:
        context = ssl.create_default_context(cafile=trusted) if trusted else True
    except OSError as error:
        raise InputError(f"cannot read certificates from {trusted}: {error.strerror}") from None
    sockets = partial(_socket_with_window, window) if window else None
    buffering: dict[str, Any] = {"read_bufsize": window // 4} if window else {}
    return aiohttp.ClientSession(
        connector=aiohttp.TCPConnector(limit=0, ssl=context, socket_factory=sockets),
        timeout=timeout,
        middlewares=middlewares,
        cookie_jar=aiohttp.DummyCookieJar(),
        skip_auto_headers=("Accept", "Accept-Encoding", "Content-Type", "User-Agent"),
        auto_decompress=False,
        max_line_size=MAX_FIELD_BYTES,
        max_field_size=MAX_FIELD_BYTES,
        max_headers=MAX_FIELDS,
        **buffering,
    )


def _socket_with_window(window: int, address: aiohttp.AddrInfoType) -> socket.socket:
    made = socket.socket(*address[:3])
    made.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, window)
    return made


def parse_origin(text: str) -> URL:
    try:
        url = URL(text.strip())
        plain = url.scheme in ("http", "https") and url.host and url.port and not (url.query or url.fragment)
    except ValueError:
        plain = False
    if not plain or url.user or url.password:
        raise InputError(
            "--origin must be http://HOST[:PORT][/PATH] or the same with https, with no user name"
        )
    return url


class Upload(aiohttp.Payload):
    """A user's request body, in the form that aiohttp sends.

    It can be read only once, so it fails if aiohttp tries to send the request again.
    """

    def __init__(self, body: Body) -> None:
        super().__init__(body)
        self._body = body
        self._started = False

    def decode(self, encoding: str = "utf-8", errors: str = "strict") -> str:
        raise TypeError("an upload is a stream")

    async def write(self, writer: AbstractStreamWriter) -> None:
        if self._started:
            raise ConnectionResetError("the connection closed, and the request's body cannot be sent again")
        self._started = True
        while piece := await self._body.read():
            await writer.write(piece)


class OriginBody:
    """The body of the origin's response, as a `Body`. It counts the bytes that arrive."""

    def __init__(self, response: aiohttp.ClientResponse, monitor: Monitor) -> None:
        self._response = response
        self._monitor = monitor

    async def read(self) -> bytes:
        try:
            piece = await self._response.content.readany()
        except (aiohttp.ClientError, OSError) as error:
            raise _failure(error, self._monitor) from None
        self._monitor.counters["origin_bytes"] += len(piece)
        return piece

    def close(self) -> None:
        self._response.release()  # This closes the connection if the response was not read to the end.


class Origin:
    """Sends requests to the origin at `url`, and turns network failures into `OriginError`."""

    def __init__(
        self, url: URL, via: str, trusted: Path | None, monitor: Monitor, window: int | None = None
    ) -> None:
        self._url = url
        self._via = via
        self._monitor = monitor
        self._mark = f"sbs-{secrets.token_hex(6)}"
        self._prefix = url.raw_path.rstrip("/")
        timeout = aiohttp.ClientTimeout(sock_connect=CONNECT_SECONDS, sock_read=SILENCE_SECONDS)
        self._session = client_session(trusted, timeout, window=window)

    async def close(self) -> None:
        await self._session.close()

    def check_for_loop(self, request: Request) -> None:
        """Refuse a request that has been through this cell before: it would wait for itself (RFC 8586)."""
        if self._mark in fields.joined(request.headers, "CDN-Loop"):
            raise FetchError("the request has come back to the cell: is it its own origin?", 508)

    async def send(
        self, request: Request, dropped: frozenset[str], added: Pairs, upload: Body | None = None
    ) -> tuple[OriginHead, Body]:
        """Forward a request without the user's `dropped` fields, and with our `added` ones."""
        if self._prefix and _DOT_SEGMENT.search(unquote(request.target.partition("?")[0])):
            raise FetchError("the path climbs out of the origin's folder", 400)
        dropped |= _HOST_OVERRIDES | ({"expect"} if upload else {"expect", "content-length"})
        passed = fields.without(fields.end_to_end(request.headers).items(), dropped)
        headers = CIMultiDict(pair for pair in passed if not pair[0].lower().startswith("sbs-"))
        headers.extend([*added, ("Via", self._via), ("CDN-Loop", self._mark)])
        if request.method in ("OPTIONS", "TRACE") and (hops := fields.count(headers.get("Max-Forwards"))):
            headers["Max-Forwards"] = str(hops - 1)
        # The whole target is given as the path, so it reaches the origin as spelt and cannot name a host.
        url = URL.build(
            scheme=self._url.scheme,
            authority=self._url.raw_authority,
            path=self._prefix + request.target,
            encoded=True,
        )
        requested = time.time()
        self._monitor.counters["origin_requests"] += 1
        try:
            response = await self._session.request(
                request.method, url, headers=headers, data=upload and Upload(upload), allow_redirects=False
            )
        except (aiohttp.ClientError, OSError) as error:
            raise _failure(error, self._monitor) from None
        head = OriginHead(response.status, fields.end_to_end(response.headers), requested, time.time())
        return head, OriginBody(response, self._monitor)

    def targets_changed(self, request: Request, response: OriginHead) -> list[str]:
        """Return the targets that an unsafe request invalidates (RFC 9111, section 4.4).

        They are its own target, and any of this origin's that Location or Content-Location names.
        """
        targets = [request.target]
        asked = self._url.join(URL.build(path=self._prefix + request.target.partition("?")[0], encoded=True))
        for name in ("Location", "Content-Location"):
            try:
                url = asked.join(URL(response.headers[name], encoded=True))
                if url.origin() == asked.origin() and url.raw_path.startswith(f"{self._prefix}/"):
                    targets.append(url.raw_path_qs.removeprefix(self._prefix))
                elif url.raw_authority == request.headers.get("Host"):
                    targets.append(url.raw_path_qs)
            except (KeyError, ValueError):
                continue
        return list(dict.fromkeys(targets))


def _failure(error: Exception, monitor: Monitor) -> OriginError:
    """Log a failure, and return it as an `OriginError`.

    The message names only the kind of failure, because aiohttp's own would quote URLs and headers.
    """
    failure = OriginError("the origin's reply broke off, or is not HTTP")
    if isinstance(error, aiohttp.ClientConnectorCertificateError):
        reason = getattr(error.certificate_error, "verify_message", "unknown")
        failure = UnreachableError(f"the origin's certificate was refused: {reason}")
    elif isinstance(error, aiohttp.ClientConnectorError | aiohttp.ConnectionTimeoutError):
        failure = UnreachableError("the origin cannot be reached")
    elif isinstance(error, TimeoutError):
        failure = OriginError(f"the origin was silent for {SILENCE_SECONDS:g} s", 504)
    monitor.warn("origin_errors", str(failure))
    return failure
