"""Fetches the gaps of an object with Range, and remembers whose ranges have proved untrustworthy."""

import math
import time

from sbs_agent.service.monitor import Monitor
from sbs_cell.exchange import verdict
from sbs_cell.exchange.verdict import Surprise
from sbs_cell.http import ranges, rules, variants
from sbs_cell.http.entry import Entry
from sbs_cell.http.messages import OriginHead, Request
from sbs_cell.http.ranges import Span
from sbs_cell.recent import Recent
from sbs_cell.source import Body, Chain, ChangedError, Piece
from sbs_cell.storage.store import Store
from sbs_cell.upstream.origin import Origin

OBJECT_SECONDS, ORIGIN_SECONDS = 3600.0, 600.0  # How long each is not asked for ranges.
MOST_DISTRUSTED = 20_000
# An origin's score rises by one for each object whose ranges surprise us, and falls a little with each good
# range. So a few changed objects are forgiven, and a balancer that fails one range in four is not.
FORGIVEN, DISTRUSTED_AT = 0.25, 3.0


class Gaps:
    """Sends a cell's Range requests for users. Objects that it is wary of are kept in one piece."""

    def __init__(self, store: Store, origin: Origin, monitor: Monitor) -> None:
        self._store = store
        self._origin = origin
        self._monitor = monitor
        self._until: Recent[object, float] = Recent(MOST_DISTRUSTED)  # By target, or by origin.
        self._scores: dict[object, float] = {}

    def is_wary(self, target: str) -> bool:
        if not self._until:
            return False
        untils = (self._until.get(name, -math.inf) for name in (target, self._origin.routes.split(target)[0]))
        return max(untils) > time.monotonic()

    async def open(self, request: Request, wanted: Entry, span: Span) -> tuple[Entry, OriginHead, Body]:
        """Return the origin's own entry, its response and the bytes of a span. Raises `ChangedError`."""
        request = variants.as_selected(wanted, request)
        entry, response, body, end = await self._ask(request, wanted, span)
        return entry, response, _Continued(self, request, wanted, (end, span[1]), body, end - span[0])

    async def _ask(self, request: Request, wanted: Entry, span: Span) -> tuple[Entry, OriginHead, Body, int]:
        if self.is_wary(wanted.target):
            raise ChangedError("the origin's ranges of this object cannot be trusted")
        # If-Range would make the origin send a changed object whole, so we check the validator ourselves.
        added = [("Range", ranges.request_field(span))]
        response, body = await self._origin.send(request, rules.CONDITIONS | rules.RANGE_FIELDS, added)
        found = verdict.of_gap(request, response, wanted, span[0])
        if isinstance(found, Surprise):
            body.close()
            await self._learn(wanted, found)
            raise ChangedError(found.reason)
        upstream = self._origin.routes.split(wanted.target)[0]
        self._scores[upstream] = max(self._scores.get(upstream, 0.0) - FORGIVEN, 0.0)
        return found.entry, response, self._origin.watched(wanted.target, body), found.part[1] or 0

    async def _learn(self, entry: Entry, surprise: Surprise) -> None:
        self._monitor.warn("range_surprises", surprise.reason)
        if surprise.systematic and not self.is_wary(entry.target):
            upstream = self._origin.routes.split(entry.target)[0]
            self._scores[upstream] = score = min(self._scores.get(upstream, 0.0) + 1, DISTRUSTED_AT)
            if score == DISTRUSTED_AT:
                self._until.put(upstream, time.monotonic() + ORIGIN_SECONDS)
        if surprise.untrusted:
            self._until.put(entry.target, time.monotonic() + OBJECT_SECONDS)
        if surprise.outdated:
            await self._store.revise(
                entry.target,
                lambda known: [rules.invalidated(e) if e.version == entry.version else e for e in known],
            )


class _Continued:
    """A `Body` that asks for the `rest` of a span if only its start came (RFC 9110, section 14.2)."""

    def __init__(self, gaps: Gaps, request: Request, entry: Entry, rest: Span, body: Body, size: int) -> None:
        self._gaps = gaps
        self._request = request
        self._entry = entry
        self._rest = rest
        self._body = body
        self._left = size

    async def read(self) -> Piece:
        start, end = self._rest
        if not self._left and start < end:
            await self._body.read()  # Reading the end frees the connection.
            self._body.close()
            self._body = Chain()
            _, _, self._body, reached = await self._gaps._ask(self._request, self._entry, self._rest)
            self._rest = reached, end
            self._left = reached - start
        piece = (await self._body.read())[: self._left]
        self._left -= len(piece)
        return piece

    def close(self) -> None:
        self._body.close()
