"""Asking the origin about a target that is unknown or stale, once for all who are waiting."""

import asyncio
import secrets
import time
from dataclasses import dataclass, field

from sbs_cell.http import fields, ranges, rules
from sbs_cell.http.entry import Entry
from sbs_cell.http.ranges import Span
from sbs_cell.http.rules import Part, Request, Response
from sbs_cell.placement.disk import CHUNK_BYTES, SMALL_BYTES
from sbs_cell.recent import Recent
from sbs_cell.source import Body, Head, OriginError, Question, Reply, UnreachableError
from sbs_cell.storage.store import Store
from sbs_cell.upstream.downloads import Downloads
from sbs_cell.upstream.origin import Origin
from sbs_cell.upstream.transfer import Transfer

MOST_UNCACHED = 20_000  # Targets remembered as not cacheable. Their users neither queue nor probe.
MOST_FOR_A_RANGE = 2**25  # Bytes. A larger object that cannot be cut is not fetched whole for one range.
MOST_WAITS = 3  # The first to be answered may have asked for another variant.


@dataclass(eq=False)
class _Inquiry:
    """A request whose reply has yet to come. It is void if its target is purged or changed meanwhile."""

    request: Request
    stored: Entry | None = None
    wants_whole: bool = False
    void: bool = False
    failure: OriginError | None = None
    answered: asyncio.Event = field(default_factory=asyncio.Event)


class Inquiries:
    def __init__(self, store: Store, origin: Origin, downloads: Downloads) -> None:
        self._store = store
        self._origin = origin
        self._downloads = downloads
        self._open: dict[str, list[_Inquiry]] = {}
        self._uncached: Recent[str, None] = Recent(MOST_UNCACHED)
        self._most_whole = min(MOST_FOR_A_RANGE, store.disk.capacity / 2)

    def void(self, target: str) -> None:
        for inquiry in self._open.get(target, ()):
            inquiry.void = True

    async def ask(self, request: Request, question: Question) -> Reply:
        if not rules.is_personal(request) and (shared := await self._share(request, question)):
            return shared
        inquiry = _Inquiry(request)
        others = self._open.setdefault(request.target, [])
        others.append(inquiry)
        try:
            inquiry.stored = await self._store.select(request)
            return await self._inquire(inquiry, question)
        except OriginError as error:
            if isinstance(error, UnreachableError) or error.status == 504:  # Others would fare no better.
                inquiry.failure = error
            raise
        finally:
            others.remove(inquiry)
            if not others:
                del self._open[request.target]
            inquiry.answered.set()

    async def _share(self, request: Request, question: Question) -> Reply | None:
        """The reply to another user's request, if it may be given to this one too (RFC 9111, section 4)."""
        since = time.time() if question.insist else 0.0
        for waits in range(MOST_WAITS + 1):
            stored = await self._store.select(request)
            for transfer in self._downloads.of(request.target):
                entry = transfer.entry
                from_the_start = transfer.keeps and not entry.divisible and transfer.brings(0, 0)
                if from_the_start and rules.matches(entry, request) and _is_reusable(entry, request):
                    head = Head(entry.status, entry=entry, end=entry.length, stored=True)
                    return Reply(head, transfer.follow(0, entry.length))
            if stored and stored.freshness.received >= since and _is_reusable(stored, request):
                return Reply(Head(stored.status, entry=stored, stored=True))
            never_reused = stored and (stored.freshness.always_validate or not stored.freshness.lifetime)
            ahead = [
                other for other in self._open.get(request.target, ()) if not rules.is_personal(other.request)
            ]
            if not ahead or never_reused or request.target in self._uncached or waits == MOST_WAITS:
                break
            inquiry = ahead[0]
            await inquiry.answered.wait()
            if inquiry.failure:
                raise inquiry.failure.again()
        return None

    async def _inquire(self, inquiry: _Inquiry, question: Question) -> Reply:
        """If our own conditions or range make a reply useless, ask again without them."""
        request = inquiry.request
        stored = inquiry.stored
        conditions = rules.validators(stored) if stored and stored.version == question.validate else []
        probe = None if request.target in self._uncached else _probe(request, question.share)
        while True:
            dropped = rules.CONDITIONS if conditions else frozenset()
            added = list(conditions)
            if probe or inquiry.wants_whole:
                dropped |= rules.RANGE_FIELDS
            if probe:
                added.append(("Range", ranges.request_field(probe)))
            with self._downloads.backhaul:
                response, body = await self._origin.send(request, dropped, added)
            reply = None
            try:
                if stored and conditions and rules.confirms(stored, request, response):
                    body.close()
                    reply = await self._freshen(inquiry, stored, response)
                    conditions = []
                else:
                    reply = await self._take(inquiry, response, body, probed=bool(probe))
                    probe = None
            finally:
                if not reply:
                    body.close()
            if reply:
                return reply

    async def _freshen(self, inquiry: _Inquiry, old: Entry, response: Response) -> Reply | None:
        entry = rules.freshened(old, response)
        if entry is None:
            return None
        stored = not inquiry.void and rules.storable(inquiry.request, entry.status, entry.headers)
        if stored:
            await self._store.put(entry)
        elif not rules.is_personal(inquiry.request) and not rules.shareable(inquiry.request, entry.headers):
            await self._forget(inquiry.request)
        return Reply(Head(304, entry=entry, stored=stored))

    async def _take(self, inquiry: _Inquiry, response: Response, body: Body, probed: bool) -> Reply | None:
        """Make an entry of a reply, or pass it on. None if it answers our probe and not the user."""
        request = inquiry.request
        status = response.status
        ranged = "Range" in request.headers and not inquiry.wants_whole
        entry, part = rules.describe(request, response, probed or ranged, secrets.token_hex())
        whole = part == (0, entry.length)
        storable = rules.storable(request, entry.status, response.headers)
        # An error must not replace a good reply, and a 206 to If-Range may leave fields out.
        unfit = (inquiry.stored and status >= 500) or (
            status == 206 and not probed and "If-Range" in request.headers
        )
        if storable and request.method == "GET" and part and (whole or entry.divisible) and not unfit:
            self._uncached.pop(request.target, None)
            return await self._download(inquiry, status, entry, part, body)
        if storable and status == 206 and probed and entry.length and entry.length <= self._most_whole:
            inquiry.wants_whole = True  # Its parts cannot be joined, so it is cached whole or not at all.
        elif status < 500 and status not in (304, 416) and not unfit and not rules.is_personal(request):
            if inquiry.stored and status in (200, 206, 404, 410) and not (storable and status == 206):
                await self._forget(request)
            if request.method == "GET":
                self._uncached.put(request.target, None)
        passed = fields.pairs(response.headers)
        if not probed or status not in (206, 416):
            return Reply(Head(status, passed), body)
        if status == 206 and whole and not ranged:
            return Reply(Head(200, fields.without(passed, frozenset({"content-range"}))), body)
        return None

    async def _forget(self, request: Request) -> None:
        await self._store.revise(
            request.target, lambda known: [old for old in known if not rules.matches(old, request)]
        )

    async def _download(self, inquiry: _Inquiry, status: int, entry: Entry, part: Part, body: Body) -> Reply:
        async def opened(_: Transfer) -> Body:
            return body

        # Were each download of an indivisible object to replace the one before, none might ever finish.
        second = not entry.divisible and any(
            other.keeps
            and rules.matches(other.entry, inquiry.request)
            and _is_reusable(other.entry, inquiry.request)
            for other in self._downloads.of(entry.target)
        )
        if not inquiry.void and not second:
            await self._store.put(entry)
        transfer = self._downloads.start(entry, *part, opened, prefetched=False)
        transfer.keeps = not inquiry.void and not second
        return Reply(Head(status, [], entry, *part, stored=transfer.keeps), transfer.follow(*part))


def _is_reusable(entry: Entry, request: Request) -> bool:
    return rules.reusable(entry, request, time.time())


def _probe(request: Request, share: bool) -> Span | None:
    """The span to ask for while an object's length is unknown. Its ends are those of stripes, in any cut."""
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
