"""The HTTP client that sends a cell's requests to its origins.

Nothing in a user's request can direct a fetch to a host that the operator has not listed.
"""

import asyncio
import re
import secrets
import time
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext, suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from urllib.parse import unquote, urljoin

import aiohttp
from multidict import CIMultiDict
from yarl import URL

from sbs_agent.service.monitor import Monitor
from sbs_cell.http import fields, rules
from sbs_cell.http.fields import Headers, Pairs
from sbs_cell.http.messages import OriginHead, Request
from sbs_cell.http.routes import Routes, Upstream
from sbs_cell.http.targets import RESERVED, host_of, is_target, target_of
from sbs_cell.source import Body, Chain, FetchError, OriginError, UnreachableError
from sbs_cell.upstream.connections import KEPT_SECONDS, READ_BUFFER, Connector, client_session, tls_context
from sbs_cell.upstream.uploads import Upload
from sbs_cell.upstream.watch import Watch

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
_LOCATIONS = ("Location", "Content-Location")
_DOT_SEGMENT = re.compile(r"[/\\]\.\.(?:[/\\;]|$)")
_KEEP_ALIVE = re.compile(r"\btimeout=(\d{1,9})", re.IGNORECASE)


@dataclass
class _Link:
    """What a cell knows of its way to one origin. It is `persistent` if the origin keeps connections open."""

    watch: Watch
    persistent: bool = False
    last_used: float = -KEPT_SECONDS
    warming: asyncio.Task[None] | None = None


class _DroppedError(Exception):
    """A connection failed before any response.

    aiohttp does not know this class, so it leaves retries to us.
    """

    def __init__(self, was_idle: bool) -> None:
        self.was_idle = was_idle


class OriginBody:
    """The body of the origin's response, as a `Body`. It counts the bytes that arrive.

    `watch` is entered for each wait, and whoever expects a steady flow of bytes sets it.
    """

    def __init__(self, response: aiohttp.ClientResponse, upload: Upload | None, monitor: Monitor) -> None:
        self.watch: AbstractContextManager[None] = nullcontext()
        self._response = response
        self._protocol = response.connection and response.connection.protocol
        self._upload = upload
        self._monitor = monitor
        self._left = response.content_length

    async def read(self) -> bytes:
        try:
            with self.watch:
                piece = await self._response.content.readany()
            # A body with no stated end is whole only if the connection closed in good order.
            is_closed = not piece and not _is_framed(self._response)
            if is_closed and self._protocol and isinstance(error := self._protocol.exception(), OSError):
                raise error
        except (aiohttp.ClientError, OSError) as error:
            piece = self._upload.unread() if self._upload else b""
            if len(piece) != self._left:
                raise _failure(error, self._monitor) from None
        self._monitor.counters["origin_bytes"] += len(piece)
        self._left = self._left and self._left - len(piece)
        return piece

    def close(self) -> None:
        self._response.release()  # This closes the connection if the response was not read to the end.
        if self._upload:
            self._upload.close()


class Origin:
    """Sends each request to the origin that its stored name belongs to. Failures become `OriginError`.

    `routes` may be replaced at any time. `on_cut_off` is called with an origin that has stopped answering.
    """

    def __init__(
        self, routes: Routes, via: str, trusted: Path | None, monitor: Monitor, window: int | None = None
    ) -> None:
        self.routes = routes
        self.on_cut_off: Callable[[Upstream], None] = lambda upstream: None
        self._via = via
        self._monitor = monitor
        self._mark = f"sbs-{secrets.token_hex(6)}"
        self._links: dict[Upstream, _Link] = {}
        self._context = tls_context(trusted)
        self._connector = Connector(self._context, window)
        self._timeout = aiohttp.ClientTimeout(sock_connect=CONNECT_SECONDS, sock_read=SILENCE_SECONDS)
        buffer = window // 4 if window else READ_BUFFER
        self._session = client_session(self._connector, self._timeout, self._send_once, buffer=buffer)

    async def close(self) -> None:
        for link in self._links.values():
            link.watch.close()
            if link.warming:
                link.warming.cancel()
        await self._session.close()

    def is_cut_off(self, target: str) -> bool:
        return any(link.watch.cut_off for link in self._links.values()) and self._link(target).watch.cut_off

    def is_persistent(self, target: str) -> bool:
        return self._link(target).persistent

    def watched(self, target: str, body: Body) -> Body:
        """Return a body whose silence will be looked into."""
        if isinstance(body, OriginBody):
            body.watch = self._link(target).watch
        return body

    def keep_warm(self, target: str) -> None:
        """Open a connection for the next miss, if the last has probably been closed."""
        upstream, _ = self.routes.split(target)
        if upstream is None:
            return
        link = self._link(target)
        idle_limit = self._connector.idle_limits.get((upstream.url.raw_host or "", upstream.url.port))
        if time.monotonic() > link.last_used + (idle_limit or KEPT_SECONDS):
            link.last_used = time.monotonic()
            link.warming = asyncio.create_task(self._connect(upstream))

    def check_for_loop(self, request: Request) -> None:
        """Refuse a request that has been through this cell before: it would wait for itself (RFC 8586)."""
        if self._mark in fields.joined(request.headers, "CDN-Loop"):
            raise FetchError("the request has come back to the cell: is it its own origin?", 508)

    async def send(
        self, request: Request, dropped: frozenset[str], added: Pairs, body: Body | None = None
    ) -> tuple[OriginHead, Body]:
        """Forward a request without the user's `dropped` fields, and with our `added` ones."""
        upstream, target = self._split(request.spelt or request.target)
        if upstream.folder and _DOT_SEGMENT.search(unquote(target.partition("?")[0])):
            raise FetchError("the path climbs out of the origin's folder", 400)
        dropped |= _HOST_OVERRIDES | ({"expect"} if body else {"expect", "content-length"})
        passed = fields.without(fields.end_to_end(request.headers).items(), dropped)
        headers = CIMultiDict(pair for pair in passed if not pair[0].lower().startswith("sbs-"))
        headers.extend([*added, ("Via", self._via), ("CDN-Loop", self._mark)])  # RFC 9110, section 7.6.3.
        if upstream.send_host:
            headers["Host"] = upstream.send_host
        if request.method in ("OPTIONS", "TRACE") and (hops := fields.count(headers.get("Max-Forwards"))):
            headers["Max-Forwards"] = str(hops - 1)  # RFC 9110, section 7.6.2.
        # The whole target is given as the path, so it reaches the origin as spelt and cannot name a host.
        url = upstream.url
        url = URL.build(
            scheme=url.scheme, authority=url.raw_authority, path=upstream.folder + target, encoded=True
        )
        link = self._link(request.target)
        upload = Upload(body) if body else None
        requested = time.time()
        link.last_used = time.monotonic()
        self._monitor.counters["origin_requests"] += 1
        try:
            with link.watch:
                response = await self._request(request.method, url, headers, upload)
        except BaseException as error:
            early = upload.early_response() if upload else None
            if upload:
                upload.close()
            if not isinstance(error, aiohttp.ClientError | OSError | _DroppedError):
                raise
            if early:
                passed_on = _for_users(
                    upstream, CIMultiDict([*early[1], ("Content-Length", str(len(early[2])))])
                )
                return OriginHead(early[0], passed_on, requested, time.time()), Chain([early[2]])
            if isinstance(failure := _failure(error, self._monitor), UnreachableError):
                link.watch.lose()
            raise failure from None
        self._note_persistence(link, url, response)
        passed_on = _for_users(upstream, response.headers)
        head = OriginHead(response.status, passed_on, requested, time.time(), _is_framed(response))
        return head, OriginBody(response, upload, self._monitor)

    def targets_changed(self, request: Request, response: OriginHead) -> list[str]:
        """Return the stored names that an unsafe request invalidates (RFC 9111, section 4.4).

        They are its own, and any of this origin's that Location or Content-Location names.
        """
        upstream, asked = self._split(request.target)
        targets = [request.target]
        for location in filter(None, map(response.headers.get, _LOCATIONS)):
            with suppress(ValueError):
                url = urljoin(f"http://{request.headers.get('Host', '')}{asked}", location)
                if host_of(url) == request.headers.get("Host", "") and (target := target_of(url)):
                    targets += self.routes.names(upstream.prefix + target)
        return list(dict.fromkeys(targets))

    def _split(self, name: str) -> tuple[Upstream, str]:
        upstream, target = self.routes.split(name)
        if upstream is None or target.startswith(RESERVED) or not is_target(target):
            raise FetchError("that is not a path at any of this cell's origins", 421)
        return upstream, target

    def _link(self, target: str) -> _Link:
        upstream, _ = self._split(target)
        if upstream not in self._links:
            self._links[upstream] = _Link(Watch(upstream.url, self._context, partial(self._lost, upstream)))
        return self._links[upstream]

    def _lost(self, upstream: Upstream) -> None:
        self._monitor.warn("cut_offs", "the origin does not answer, so other cells will fetch for this one")
        self._connector.doubt(upstream.url.raw_host or "", upstream.url.port)
        self.on_cut_off(upstream)

    async def _request(
        self, method: str, url: URL, headers: CIMultiDict[str], upload: Upload | None
    ) -> aiohttp.ClientResponse:
        """Send a request.

        If it meets a dead idle connection, repeat it once on a new one, where that is safe.
        """
        send = partial(self._session.request, method, url, headers=headers, allow_redirects=False)
        try:
            return await send(data=upload and upload.payload())
        except _DroppedError as error:
            if error.was_idle:
                self._connector.doubt(url.raw_host or "", url.port)
            if (
                not error.was_idle
                or method not in rules.IDEMPOTENT_METHODS
                or not (not upload or upload.can_repeat)
            ):
                raise
        return await send(data=upload and upload.payload())

    async def _send_once(
        self, request: aiohttp.ClientRequest, send: aiohttp.ClientHandlerType
    ) -> aiohttp.ClientResponse:
        try:
            return await send(request)
        except aiohttp.ClientConnectorError:
            raise
        except (aiohttp.ClientOSError, aiohttp.ServerDisconnectedError, ConnectionResetError):
            raise _DroppedError(request in self._connector.reused) from None

    def _note_persistence(self, link: _Link, url: URL, response: aiohttp.ClientResponse) -> None:
        closes = "close" in fields.joined(response.headers, "Connection").lower()
        link.persistent = response.version == aiohttp.HttpVersion11 and not closes
        if stated := _KEEP_ALIVE.search(response.headers.get("Keep-Alive", "")):
            # A second is left for the request to arrive before the origin's close.
            seconds = int(stated[1])
            self._connector.idle_limits[url.raw_host or "", url.port] = max(seconds - 1, seconds / 2)

    async def _connect(self, upstream: Upstream) -> None:
        request = aiohttp.ClientRequest("GET", upstream.url, loop=asyncio.get_running_loop())
        with suppress(aiohttp.ClientError, OSError):
            (await self._connector.connect(request, [], self._timeout)).release()


def _for_users(upstream: Upstream, headers: Headers) -> Headers:
    passed = fields.end_to_end(headers)  # RFC 9110, section 7.6.1.
    for name in _LOCATIONS:
        if name in passed:
            passed[name] = upstream.as_users_ask(passed[name])
    return passed


def _is_framed(response: aiohttp.ClientResponse) -> bool:
    """Whether the response says where its body ends (RFC 9112, section 6.3)."""
    if response.status in (204, 304) or response.method == "HEAD":
        return True
    codings = fields.joined(response.headers, "Transfer-Encoding").lower()
    return codings.endswith("chunked") if codings else "Content-Length" in response.headers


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
