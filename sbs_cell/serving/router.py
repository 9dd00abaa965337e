"""Routes each request to the fleet's own routes, a purge or the handler, and accounts for its response."""

import asyncio
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import msgspec
from aiohttp import HttpVersion11, web
from multidict import CIMultiDict

from sbs_agent.service.monitor import Monitor
from sbs_cell.http import fields
from sbs_cell.http.fields import Headers
from sbs_cell.http.messages import Request
from sbs_cell.http.targets import RESERVED, host_of, target_of
from sbs_cell.peers import protocol
from sbs_cell.peers.purging import purge
from sbs_cell.peers.server import PeerServer
from sbs_cell.prefetch import messages
from sbs_cell.rate_meter import RateMeter
from sbs_cell.serving.access_log import AccessLog
from sbs_cell.serving.announcements import AnnouncementRoute
from sbs_cell.serving.handler import Handler
from sbs_cell.serving.sending import Sender, UserBody
from sbs_cell.source import FetchError, Source
from sbs_cell.vitals import Vitals

MAX_HEAD_BYTES = 2**16
CELLS_FIELD = "SBS-Cells"
HEALTH_ROUTE = f"{RESERVED}health"
HEALTH_CELLS = 4  # A gateway's health check asks at most so many cells, until one answers.
_JSON = [("Content-Type", "application/json")]
_TEXT = [("Content-Type", "text/plain; charset=utf-8")]


class OverloadedError(FetchError):
    cause = "too_many_connections"


@dataclass
class Router:
    """`fleet` is every cell that a purge goes to. Both it and `by_name` change when the fleet file does.

    `by_name` holds the cells that a request may name in SBS-Cells, or is None if that field is not trusted.
    """

    handler: Handler
    monitor: Monitor
    meter: RateMeter
    vitals: Vitals
    access_log: AccessLog | None = None
    fleet: Sequence[Source] = ()
    peer_server: PeerServer | None = None
    by_name: Mapping[str, Source] | None = None
    announcements: AnnouncementRoute | None = None

    async def route(self, http: web.BaseRequest, is_excess: bool) -> web.StreamResponse:
        """Respond to a request. If its connection `is_excess`, only a peer is served."""
        sender = Sender(http, self.meter, self.vitals)
        try:
            try:
                if self.peer_server and http.raw_path == protocol.ROUTE:
                    return await self.peer_server.handle(http)
                if is_excess:
                    raise OverloadedError("there are too many connections: try again in a moment", 503)
                if self.announcements and http.raw_path == messages.ROUTE:
                    return await self.announcements.handle(http)
                await self._respond(http, sender)
                return await sender.finish()
            except ConnectionError:
                raise
            except Exception as error:
                return await self._refuse(sender, error)
        except ConnectionError:
            sender.abort()
            return web.Response(status=499)  # Nobody is left to read it.
        finally:
            if sender.status and not http.raw_path.startswith(HEALTH_ROUTE):
                self.monitor.counters["requests"] += 1
                self.monitor.counters["sent_bytes"] += sender.sent
                if self.access_log:
                    self.access_log.note(http, sender.status, sender.sent)

    async def _refuse(self, sender: Sender, error: Exception) -> web.StreamResponse:
        if isinstance(error, FetchError):
            self.vitals.count_error(error.cause)
        else:
            self.vitals.count_error("internal")
            self.monitor.warn("internal_errors", "a request failed", error=error)
            error = FetchError("internal error: see the log", 500)
        if sender.has_begun:
            self.monitor.warn("cut_replies", f"a reply was cut: {error}")
            raise ConnectionAbortedError
        retry = [("Retry-After", "1"), ("Connection", "close")] * isinstance(error, OverloadedError)
        await sender.reply(error.status, [*_TEXT, *retry], f"{error}\n".encode())
        return await sender.finish()

    async def _respond(self, http: web.BaseRequest, sender: Sender) -> None:
        target = target_of(http.raw_path)
        if http.method == "CONNECT" or target is None:
            raise FetchError(
                "the target must be a path: this is a cache for its own origins, not a proxy", 400
            )
        if target.startswith(RESERVED):
            if target.partition("?")[0] != HEALTH_ROUTE:
                raise FetchError("this route is for the fleet's own use", 403)
            await self._report_health(sender)
            return
        if sum(len(name) + len(value) for name, value in http.raw_headers) > MAX_HEAD_BYTES:
            raise FetchError(f"a request's fields are limited to {MAX_HEAD_BYTES:,} bytes", 431)
        headers: Headers = http.headers
        if not http.raw_path.startswith("/") and (host := host_of(http.raw_path)):  # RFC 9112, section 3.2.2.
            headers = CIMultiDict([*fields.without(headers.items(), frozenset({"host"})), ("Host", host)])
        if http.method == "PURGE":
            await self._purge(target, headers, sender)
            return
        in_range = self._in_range(headers)
        upload = UserBody(http) if http.body_exists else None
        if upload and http.version >= HttpVersion11 and headers.get("Expect", "").lower() == "100-continue":
            await http.writer.write(b"HTTP/1.1 100 Continue\r\n\r\n")
            http.writer.output_size = 0
        await self.handler.serve(Request(http.method, target, headers), in_range, upload, sender)

    def _in_range(self, headers: Headers) -> list[Source] | None:
        if self.by_name is None or CELLS_FIELD not in headers:
            return None
        names = dict.fromkeys(filter(None, map(str.strip, fields.joined(headers, CELLS_FIELD).split(","))))
        if unknown := [name for name in names if name not in self.by_name]:
            raise FetchError(
                f"{CELLS_FIELD} names {unknown[0][:40]!r}, which is not one of this gateway's cells", 400
            )
        return [self.by_name[name] for name in names]

    async def _purge(self, target: str, headers: Headers, sender: Sender) -> None:
        scheme, _, token = headers.get("Authorization", "").partition(" ")
        if scheme.lower() != "bearer" or not token.isascii():
            raise FetchError("PURGE needs the purge token, as `Authorization: Bearer TOKEN`", 403)
        host = CIMultiDict(fields.pairs(headers)).get("Host")
        result = await purge(self.fleet, target, host, token.strip())
        if result.purged or result.absent:
            self.handler.note_change(target)
        await sender.reply(502 if result.failed else 200, _JSON, msgspec.json.encode(result) + b"\n")

    async def _report_health(self, sender: Sender) -> None:
        """Say whether any cell takes work. The origin is never asked, since hits are served without it."""
        cells = self.handler.cells
        likely = sorted(cells, key=lambda cell: not cell.reachable)[:HEALTH_CELLS]
        is_ready = await likely[0].answers() or any(
            await asyncio.gather(*(cell.answers() for cell in likely[1:]))
        )
        report = {
            "status": "ready" if is_ready else "no cell answers",
            "cells": len(cells),
            "reachable_cells": sum(cell.reachable for cell in cells) * is_ready,
            **self.vitals.summary(),
        }
        await sender.reply(200 if is_ready else 503, _JSON, msgspec.json.encode(report) + b"\n")
