"""Request collapsing: users who miss on the same target at the same time share one request to the origin.

A cell comes here when a target is unknown or needs revalidation. If the response may be stored, it becomes an
entry and `downloads` takes over its body. Otherwise it is passed on to the user who asked.
"""

import asyncio
import secrets
import time
from dataclasses import dataclass, field

from sbs_cell.http import fields, freshness, ranges, rules
from sbs_cell.http.entry import Entry
from sbs_cell.http.messages import OriginHead, Request
from sbs_cell.http.ranges import Span
from sbs_cell.http.rules import Part
from sbs_cell.placement.stripes import CHUNK_BYTES, SMALL_BYTES
from sbs_cell.recent import Recent
from sbs_cell.source import Body, Fetched, FetchedHead, FetchOptions, OriginError, UnreachableError
from sbs_cell.storage.store import Store
from sbs_cell.upstream.downloads import Downloads
from sbs_cell.upstream.origin import Origin
from sbs_cell.upstream.transfer import Transfer

# The number of targets remembered as uncacheable. Requests for them are neither collapsed nor probed.
MOST_UNCACHED = 20_000
# Bytes. An indivisible object that is larger than this is not fetched whole to serve one range.
MOST_FOR_A_RANGE = 2**25
MOST_WAITS = 3  # A request may wait more than once, since the one ahead may be for another variant.


@dataclass(eq=False)
class _PendingRequest:
    """A request that is waiting for the origin's response.

    It becomes `void` if its target is purged or changed meanwhile, and then its response is not stored.
    """

    request: Request
    stored: Entry | None = None
    wants_whole: bool = False
    void: bool = False
    failure: OriginError | None = None
    answered: asyncio.Event = field(default_factory=asyncio.Event)


class RequestCollapser:
    """Sends cacheable requests to the origin, and makes later ones for the same target wait for the first."""

    def __init__(self, store: Store, origin: Origin, downloads: Downloads) -> None:
        self._store = store
        self._origin = origin
        self._downloads = downloads
        self._open: dict[str, list[_PendingRequest]] = {}
        self._uncached: Recent[str, None] = Recent(MOST_UNCACHED)
        self._most_whole = min(MOST_FOR_A_RANGE, store.disk.capacity / 2)

    def void(self, target: str) -> None:
        """Keep the responses to this target's pending requests from being stored."""
        for pending in self._open.get(target, ()):
            pending.void = True

    async def ask(self, request: Request, options: FetchOptions) -> Fetched:
        if not rules.is_personal(request) and (shared := await self._share(request, options)):
            return shared
        pending = _PendingRequest(request)
        others = self._open.setdefault(request.target, [])
        others.append(pending)
        try:
            pending.stored = await self._store.select(request)
            return await self._forward(pending, options)
        except OriginError as error:
            if isinstance(error, UnreachableError) or error.status == 504:  # Others would fare no better.
                pending.failure = error
            raise
        finally:
            others.remove(pending)
            if not others:
                del self._open[request.target]
            pending.answered.set()

    async def _share(self, request: Request, options: FetchOptions) -> Fetched | None:
        """Return the response to another user's request, if this user may share it (RFC 9111, section 4)."""
        since = time.time() if options.insist else 0.0
        for waits in range(MOST_WAITS + 1):
            stored = await self._store.select(request)
            for transfer in self._downloads.of(request.target):
                entry = transfer.entry
                from_the_start = transfer.keeps and not entry.divisible and transfer.brings(0, 0)
                if from_the_start and rules.matches(entry, request) and _is_reusable(entry, request):
                    head = FetchedHead(entry.status, entry=entry, end=entry.length, stored=True)
                    return Fetched(head, transfer.follow(0, entry.length))
            if stored and stored.freshness.received >= since and _is_reusable(stored, request):
                return Fetched(FetchedHead(stored.status, entry=stored, stored=True))
            never_reused = stored and (stored.freshness.always_validate or not stored.freshness.lifetime)
            ahead = [
                other for other in self._open.get(request.target, ()) if not rules.is_personal(other.request)
            ]
            if not ahead or never_reused or request.target in self._uncached or waits == MOST_WAITS:
                break
            pending = ahead[0]
            await pending.answered.wait()
            if pending.failure:
                raise pending.failure.again()
        return None

    async def _forward(self, pending: _PendingRequest, options: FetchOptions) -> Fetched:
        """Send the request upstream.

        If the conditions or range that we added make the response useless, send it again without them.
        """
        request = pending.request
        stored = pending.stored
        conditions = rules.validators(stored) if stored and stored.version == options.validate else []
        probe = None if request.target in self._uncached else _probe(request, options.share)
        while True:
            dropped = rules.CONDITIONS if conditions else frozenset()
            added = list(conditions)
            if probe or pending.wants_whole:
                dropped |= rules.RANGE_FIELDS
            if probe:
                added.append(("Range", ranges.request_field(probe)))
            with self._downloads.backhaul:
                response, body = await self._origin.send(request, dropped, added)
            fetched = None
            try:
                if stored and conditions and rules.confirms(stored, request, response):
                    body.close()
                    fetched = await self._freshen(pending, stored, response)
                    conditions = []
                else:
                    fetched = await self._take(pending, response, body, probed=bool(probe))
                    probe = None
            finally:
                if not fetched:
                    body.close()
            if fetched:
                return fetched

    async def _freshen(self, pending: _PendingRequest, old: Entry, response: OriginHead) -> Fetched | None:
        entry = rules.freshened(old, response)
        if entry is None:
            return None
        stored = not pending.void and rules.storable(pending.request, entry.status, entry.headers)
        if stored:
            await self._store.put(entry)
        elif not rules.is_personal(pending.request) and not rules.shareable(pending.request, entry.headers):
            await self._forget(pending.request)
        return Fetched(FetchedHead(304, entry=entry, stored=stored))

    async def _take(
        self, pending: _PendingRequest, response: OriginHead, body: Body, probed: bool
    ) -> Fetched | None:
        """Make an entry of a response, or pass it on.

        Return None if the response suits only our probe, and not the user's request.
        """
        request = pending.request
        status = response.status
        ranged = "Range" in request.headers and not pending.wants_whole
        entry, part = rules.describe(request, response, probed or ranged, secrets.token_hex())
        whole = part == (0, entry.length)
        storable = rules.storable(request, entry.status, response.headers)
        # An error must not replace a good response, and a 206 to If-Range may leave fields out.
        unfit = (pending.stored and status >= 500) or (
            status == 206 and not probed and "If-Range" in request.headers
        )
        if storable and request.method == "GET" and part and (whole or entry.divisible) and not unfit:
            self._uncached.pop(request.target, None)
            return await self._download(pending, status, entry, part, body)
        if storable and status == 206 and probed and entry.length and entry.length <= self._most_whole:
            pending.wants_whole = True  # Its parts cannot be joined, so it is cached whole or not at all.
        elif status < 500 and status not in (304, 416) and not unfit and not rules.is_personal(request):
            if pending.stored and status in (200, 206, 404, 410) and not (storable and status == 206):
                await self._forget(request)
            if request.method == "GET":
                self._uncached.put(request.target, None)
        passed = fields.pairs(response.headers)
        if not probed or status not in (206, 416):
            return Fetched(FetchedHead(status, passed), body)
        if status == 206 and whole and not ranged:
            return Fetched(FetchedHead(200, fields.without(passed, frozenset({"content-range"}))), body)
        return None

    async def _forget(self, request: Request) -> None:
        await self._store.revise(
            request.target, lambda known: [old for old in known if not rules.matches(old, request)]
        )

    async def _download(
        self, pending: _PendingRequest, status: int, entry: Entry, part: Part, body: Body
    ) -> Fetched:
        async def opened(_: Transfer) -> Body:
            return body

        # If each download of an indivisible object replaced the one before, none might ever finish.
        second = not entry.divisible and any(
            other.keeps
            and rules.matches(other.entry, pending.request)
            and _is_reusable(other.entry, pending.request)
            for other in self._downloads.of(entry.target)
        )
        if not pending.void and not second:
            await self._store.put(entry)
        transfer = self._downloads.start(entry, *part, opened)
        transfer.keeps = not pending.void and not second
        return Fetched(FetchedHead(status, [], entry, *part, stored=transfer.keeps), transfer.follow(*part))


def _is_reusable(entry: Entry, request: Request) -> bool:
    return freshness.reusable(entry.freshness, request, time.time())


def _probe(request: Request, share: bool) -> Span | None:
    """Return the span to request while an object's length is unknown, or None to send the request as it is.

    Both ends of the span fall on stripe boundaries, however the object turns out to be cut.
    """
    if request.method != "GET" or "Authorization" in request.headers:
        return None
    specs = ranges.parse(request.headers.get("Range"))
    if not specs:
        return (0, SMALL_BYTES) if share else None
    first, last = specs[0]
    start = (first or 0) // SMALL_BYTES * SMALL_BYTES
    if share or first is None:
        return start, start + SMALL_BYTES
    chunk_end = (start // CHUNK_BYTES + 1) * CHUNK_BYTES
    return start, chunk_end if last is None else min((last // SMALL_BYTES + 1) * SMALL_BYTES, chunk_end)
