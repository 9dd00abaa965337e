"""One cell, which serves the stripes that it holds, and fetches and stores the ones that it lacks.

It joins the store to the origin. The local handler calls it directly, and other handlers call it through
`peers`. It tells the prefetcher what its users ask for.
"""

import hmac
import time
from collections.abc import Callable

from sbs_cell.http import fields, freshness, rules
from sbs_cell.http.entry import Entry, by_chunk
from sbs_cell.http.messages import Request
from sbs_cell.http.ranges import Span
from sbs_cell.http.responses import wanted_spans
from sbs_cell.placement.stripes import CHUNK_BYTES, SMALL_BYTES, assign
from sbs_cell.prefetch.prefetcher import Prefetcher
from sbs_cell.reading import Reading
from sbs_cell.recent import Recent
from sbs_cell.source import (
    Body,
    Chain,
    Early,
    Fetched,
    FetchedHead,
    FetchError,
    FetchOptions,
    Heard,
    Holding,
    Order,
    Parcel,
    Purge,
)
from sbs_cell.storage.purges import PurgeLog
from sbs_cell.storage.store import Store
from sbs_cell.upstream.collapsing import RequestCollapser
from sbs_cell.upstream.downloads import Downloads
from sbs_cell.upstream.origin import Origin

MOST_WITHDRAWN = 20_000


class Cell:
    """The cell that runs in this process. It implements `Source`, which documents the main methods."""

    reachable = True

    def __init__(
        self,
        name: str,
        store: Store,
        origin: Origin,
        downloads: Downloads,
        prefetcher: Prefetcher,
        purges: PurgeLog,
    ) -> None:
        self.name = name
        self.offset = store.disk.offset
        self.downloads = downloads
        self.purges = purges
        self.purge_token: str | None = None
        self._store = store
        self._origin = origin
        self._collapser = RequestCollapser(store, origin, self.downloads)
        self._prefetcher = prefetcher
        self._withdrawn: Recent[str, float] = Recent(MOST_WITHDRAWN)  # When each was last purged or changed.
        downloads.handover.is_ordered = prefetcher.is_ordered
        downloads.on_measured = self._note_chunks

    async def close(self) -> None:
        await self._collapser.close()

    def move(self, offset: float) -> None:
        """Take another place on the circle. What the cell holds stays, and drifts there as it is replaced."""
        self.offset = self._store.disk.offset = offset

    def names(self, target: str, host: str | None = None) -> list[str]:
        """Return the names under which a target is stored: at the origin of this host, or at each."""
        return self._origin.routes.names(target, host)

    def in_memory(self, request: Request, now: float) -> tuple[Entry, memoryview] | None:
        """Return a fresh object that is wholly in memory, if there is one. It is a shortcut for most hits."""
        located = self._origin.routes.locate(request)
        if not located or located.signed or located.never_cached:
            return None
        found = self._store.in_memory(located)
        if not found or not freshness.reusable(found[0].freshness, request, now):
            return None
        self._prefetcher.saw(located)
        return found

    async def look(self, request: Request, early: Early | None = None) -> tuple[Holding, Body]:
        request = self._locate(request)
        target = request.target
        self._prefetcher.saw(request)
        entry = None if request.never_cached else await self._store.select(request)
        about = (
            self.purges.latest(target),
            self.downloads.gaps.is_wary(target),
            self._origin.is_cut_off(target),
        )
        if entry is None:
            return Holding(target, None, {}, [], [], *about), Chain()
        if request.signed:
            entry = rules.invalidated(entry)  # The origin must judge this user's token.
        stripes = {} if self._store.is_stuck else self._store.all_stripes(entry)
        spans = _early_spans(entry, stripes, request, early) if early else []
        for held in self.downloads.handover.held(entry):
            chunk = held.start // CHUNK_BYTES
            stripes[chunk] = stripes.get(chunk, 0) | held.stripes
        holding = Holding(target, entry, stripes, self.downloads.arriving(entry), spans, *about)
        return holding, Reading(
            request, Order(entry, spans), self._store, self.downloads
        ) if spans else Chain()

    async def ask(self, request: Request, options: FetchOptions, upload: Body | None = None) -> Fetched:
        request = self._locate(request)
        self._origin.check_for_loop(request)
        if not (upload or request.never_cached or rules.bypasses(request)):
            return await self._collapser.ask(request, options)
        response, body = await self._origin.send(request, frozenset(), [], upload)
        changed = []
        if request.method not in rules.SAFE_METHODS and response.status < 400:  # RFC 9111, section 4.4.
            changed = self._origin.targets_changed(request, response)
        return Fetched(
            FetchedHead(response.status, fields.pairs(response.headers), invalidated=changed), body
        )

    async def read(self, request: Request, order: Order) -> Body:
        request = self._locate(request)
        entry = order.entry
        is_inside = all(0 <= start < end <= (entry.length or 0) for start, end in order.spans)
        if request.method != "GET" or entry.target != request.target or not is_inside:
            raise FetchError("the order is not for spans of its own target", 400)
        reading = Reading(request, order, self._store, self.downloads)
        try:
            if order.fetches:
                await reading.open_gaps()
        except BaseException:
            reading.close()
            raise
        return reading

    def hear(self, heard: Heard) -> None:
        entry = heard.entry
        chunk = heard.chunk
        if 0 <= chunk * CHUNK_BYTES < (entry.length or 0) and 0 <= heard.missed <= heard.count <= 1:
            content = entry.content(chunk)
            self._store.disk.hear(content, entry.cut(chunk), heard.count, heard.missed, heard.shared)
            self._prefetcher.heard(content, entry, chunk)

    async def answers(self) -> bool:
        return True

    async def invalidate(self, targets: list[str]) -> None:
        # A weak validator may miss the change, so only divisible entries are kept for revalidation.
        for name in [name for target in targets for name in self.names(target)]:
            await self._withdraw(name, lambda known: [rules.invalidated(e) for e in known if e.divisible])

    async def purge(self, target: str, host: str | None, token: str, purge_id: str) -> bool:
        if not is_token(token, self.purge_token):
            raise FetchError("that is not the purge token", 403)
        if not (names := self.names(target, host)):
            raise FetchError("the URL's host is not one of this cell's origins", 421)
        found = [bool(await self._store.variants(name)) for name in names]
        if not await self.learn([Purge(purge_id, name, time.time()) for name in names]):
            raise FetchError("the cell's disk does not answer, so a restart could undo the purge", 503)
        return any(found)

    async def learn(self, purges: list[Purge]) -> bool:
        """Carry out the purges that are news to this cell. Return False if the disk did not do so in time."""
        in_time = True
        for purge in filter(self.purges.add, purges):

            def survivors(known: list[Entry], when: float = purge.when) -> list[Entry]:
                return [entry for entry in known if entry.freshness.received > when]

            in_time &= await self._withdraw(purge.target, survivors)
        await self.purges.save()
        return in_time

    async def take(self, parcel: Parcel) -> None:
        await self.downloads.handover.take(
            parcel, lambda entry: entry.freshness.received <= self._withdrawn.get(entry.target, 0.0)
        )

    def _locate(self, request: Request) -> Request:
        if located := self._origin.routes.locate(request):
            return located
        raise FetchError("the request's Host is not one of this cache's origins", 421)

    def _note_chunks(self, entry: Entry) -> None:
        for chunk, _ in by_chunk((0, entry.length or 0)):
            self._prefetcher.heard(entry.content(chunk), entry, chunk)

    async def _withdraw(self, target: str, change: Callable[[list[Entry]], list[Entry]]) -> bool:
        """Change a target's entries, and stop fetches in progress from storing the old ones again.

        Returns False if the disk did not make the change in time.
        """
        self._withdrawn.put(target, time.time())
        self._collapser.void(target)
        self._prefetcher.void(target)
        self.downloads.void(target)
        if not await self._store.revise(target, change):
            return True
        return await self._store.flush()


def _early_spans(entry: Entry, stripes: dict[int, int], request: Request, early: Early) -> list[Span]:
    """Return the spans that a cell sends before it is asked: its own part of the first that are wanted."""
    wanted = wanted_spans(entry, request)
    if not wanted or entry.freshness.always_validate or not 0 <= early.place < len(early.offsets):
        return []
    start, end = wanted[0]
    chunk = start // CHUNK_BYTES
    held = stripes.get(chunk, 0)
    cut = entry.cut(chunk)
    # Any cell may be the one that holds a small object, and a second copy of it costs less than a round trip.
    if held and cut.size > SMALL_BYTES:
        held &= assign(cut, cut.full, early.offsets, [0] * len(early.offsets))[early.place]
    return entry.spans(chunk, held, (start, min(end, start + early.most, chunk * CHUNK_BYTES + cut.size)))


def is_token(given: str, token: str | None) -> bool:
    return token is not None and hmac.compare_digest(given.encode(errors="replace"), token.encode())
