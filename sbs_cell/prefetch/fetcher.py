"""Fetches heads and stripes from the origin into the store, a paced piece at a time.

It sends nothing of any user's request but the fields that select a variant.
"""

import secrets
import time
from collections.abc import Callable
from contextlib import closing

from msgspec.structs import replace

from sbs_agent.service.monitor import Monitor
from sbs_cell.exchange import verdict
from sbs_cell.http import freshness, ranges, rules
from sbs_cell.http.entry import Entry, by_chunk
from sbs_cell.http.fields import Pairs
from sbs_cell.http.messages import OriginHead, Request
from sbs_cell.http.ranges import Span
from sbs_cell.placement.stripes import CHUNK_BYTES, Cut, turn_of
from sbs_cell.prefetch.directory import Locator
from sbs_cell.prefetch.ledger import Ledger
from sbs_cell.prefetch.pacer import Pacer
from sbs_cell.source import Body, ChangedError, FetchError, OriginError
from sbs_cell.storage.store import Store
from sbs_cell.upstream.downloads import Downloads
from sbs_cell.upstream.origin import Origin

# The receive buffer of a prefetch's socket. A body that cannot be asked for in pieces is paced by reading it
# slowly, and this bounds what the origin can send ahead of that.
WINDOW = 2**16
_FIRST_BYTE = [("Range", ranges.request_field((0, 1)))]


class UnfitError(FetchError):
    """The object is gone or may not be cached, so asking again soon is of no use."""


class NoRoomError(FetchError):
    """The store did not take what was fetched."""

    def __init__(self, message: str = "the disk has no room for it", status: int = 507) -> None:
        super().__init__(message, status)


class Fetcher:
    """Runs one fetch at a time. Any call may raise `FetchError`."""

    def __init__(
        self, store: Store, origin: Origin, downloads: Downloads, pacer: Pacer, monitor: Monitor
    ) -> None:
        self.ledger = Ledger(store.disk)
        self._store = store
        self._origin = origin
        self._downloads = downloads
        self._pacer = pacer
        self._monitor = monitor
        self._target: str | None = None  # That of the last request, unless it has been purged since.

    def void(self, target: str) -> None:
        """Keep a response that is on its way from being stored, because its target was purged or changed."""
        if target == self._target:
            self._target = None

    def holds_all(self, entry: Entry) -> bool:
        chunks = (chunk for chunk, _ in by_chunk((0, entry.length or 0)))
        return entry.length is not None and all(
            self._store.stripes(entry, chunk) == entry.cut(chunk).full for chunk in chunks
        )

    async def head(self, locator: Locator, takes: Callable[[Entry], bool], whole: bool = False) -> Entry:
        """Return an object's entry, and ask the origin only if the store has no fresh one.

        An object that cannot be divided arrives with its head, and is stored if `takes` says so. With `whole`
        the caller expects that, and saves the request that would find it out.
        """
        request = self._origin.routes.with_rule(locator.request)
        if request.never_cached:
            raise UnfitError("a rule says that it is never cached")
        stored = await self._store.select(request)
        if stored and not (stored.divisible or self.holds_all(stored)):
            if self._downloads.of(locator.target):
                return stored  # A user is fetching it.
            stored = None
        if stored and stored.status != 200:
            stored = None
        if stored and freshness.reusable(stored.freshness, request, time.time()):
            return stored
        conditions = rules.validators(stored) if stored else []
        if not whole and (entry := await self._ask(request, stored, [*conditions, *_FIRST_BYTE], takes)):
            return entry
        if entry := await self._ask(request, stored, conditions * whole, takes):
            return entry
        raise UnfitError("the origin's response does not fit the request")

    async def fill(self, locator: Locator, entry: Entry, chunk: int, stripes: int) -> None:
        """Fetch these stripes of a divisible chunk, except those that are held or are on their way."""
        while lacking := stripes & ~self._store.stripes(entry, chunk) & ~self._downloads.coming(entry, chunk):
            start, end = entry.spans(chunk, lacking)[0]
            # A run is kept at least once a second, since each decision makes room for only its own budget.
            stripe = entry.cut(chunk).stripe
            end = min(end, start + max(int(min(self._pacer.rate, CHUNK_BYTES)) // stripe, 1) * stripe)
            data = bytearray()
            try:
                await self._fetch_run(
                    self._origin.routes.with_rule(locator.request), entry, (start, end), data
                )
            except OriginError:
                await self._keep(entry, entry.cut(chunk), start, data)
                raise
            await self._keep(entry, entry.cut(chunk), start, data)

    async def _ask(
        self, request: Request, stored: Entry | None, added: Pairs, takes: Callable[[Entry], bool]
    ) -> Entry | None:
        """Ask for an object's head. Return None if it takes a plain request to get any further."""
        await self._pacer.turn()
        response, body = await self._send(request, added)
        with closing(body):
            if response.status == 416 or (response.status == 304 and not stored):
                return None
            if stored and response.status == 304:
                entry = rules.freshened(stored, request, response)
                if entry:
                    _check(request, OriginHead(200, entry.headers, response.requested, response.received))
                    await self._put(entry)
                return entry
            _check(request, response)
            is_ranged = _FIRST_BYTE[0] in added
            joins = not self._downloads.gaps.is_wary(request.target) and not (
                is_ranged and response.status == 200
            )
            entry, _ = rules.describe(request, response, secrets.token_hex(), joins)
            if response.status == 206:
                await body.read()  # Reading the one byte frees the connection.
                if not entry.divisible:
                    return entry if entry.length and not takes(entry) else None
                await self._put(entry)
            elif entry.length == 0:
                await self._put(entry)
            elif entry.cut(0).count == 1 and takes(entry):
                return await self._download(entry, body)
            else:
                self._pacer.spend(min(entry.length or 2 * WINDOW, 2 * WINDOW))  # This much is on its way.
                if entry.divisible:
                    await self._put(entry)
            return entry

    async def _download(self, entry: Entry, body: Body) -> Entry:
        """Store a whole body, and return its entry, which by then has a length."""
        most = self._store.disk.capacity
        if (entry.length or 0) > most:
            raise UnfitError("it cannot be divided, and is larger than the disk")
        await self._put(entry)
        data = bytearray()
        start = 0
        while piece := await body.read():
            self._count(len(piece))
            data += piece
            if start + len(data) > most:
                raise UnfitError("it cannot be divided, and is larger than the disk")
            while len(data) >= CHUNK_BYTES:
                await self._keep(
                    entry, Cut.of(CHUNK_BYTES, turn_of(entry.key), False), start, data[:CHUNK_BYTES]
                )
                del data[:CHUNK_BYTES]
                start += CHUNK_BYTES
            if start + len(data) != entry.length:
                await self._pacer.turn()
        await self._keep(entry, Cut.of(len(data), turn_of(entry.key), False), start, data)
        if entry.length is None:
            await self._store.measure(entry, start + len(data))
        return replace(entry, length=start + len(data))

    async def _fetch_run(self, request: Request, entry: Entry, run: Span, data: bytearray) -> None:
        """Add a run of stripes to `data`. Stop early if a user's miss has brought the next one."""
        chunk = run[0] // CHUNK_BYTES
        while (start := run[0] + len(data)) < run[1]:
            end = min(start + await self._pacer.turn(), run[1])
            brought = self._store.stripes(entry, chunk) | self._downloads.coming(entry, chunk)
            if brought & entry.stripes(chunk, (start, start + 1)):
                return
            # A piece that is broken off may have crossed the link all the same.
            self._pacer.spend(end - start)
            async with self._pacer.giving_way(end - start):
                await self._fetch_piece(request, entry, (start, end), data)

    async def _fetch_piece(self, request: Request, entry: Entry, span: Span, data: bytearray) -> None:
        response, body = await self._send(request, [("Range", ranges.request_field(span))])
        with closing(body):
            if response.status != 416:
                _check(request, response)
            if isinstance(verdict.of_gap(request, response, entry, span[0]), verdict.Surprise):
                await self._store.revise(
                    entry.target,
                    lambda known: [rules.invalidated(old) if old == entry else old for old in known],
                )
                raise ChangedError("the origin's ranges are not all of one version")
            left = span[1] - span[0]
            while left and (piece := (await body.read())[:left]):
                data += piece
                left -= len(piece)
                self._monitor.counters["prefetched_bytes"] += len(piece)
            if left == span[1] - span[0]:
                raise OriginError("the origin's response ended early")

    async def _send(self, request: Request, added: Pairs) -> tuple[OriginHead, Body]:
        self._target = request.target
        response, body = await self._origin.send(request, frozenset(), added)
        self._pacer.spend(sum(len(name) + len(value) + 4 for name, value in response.headers.items()))
        return response, body

    def _count(self, size: int) -> None:
        self._pacer.spend(size)
        self._monitor.counters["prefetched_bytes"] += size

    async def _put(self, entry: Entry) -> None:
        await self._store.variants(entry.target)  # After this, `put` does not wait, so no purge can slip in.
        if self._target != entry.target:
            raise ChangedError("it was purged or changed while it was being fetched")
        await self._store.put(entry)

    async def _keep(self, entry: Entry, cut: Cut, start: int, data: bytearray) -> None:
        """Offer the whole stripes in `data`, which begins at a stripe's first byte."""
        chunk, inside = divmod(start, CHUNK_BYTES)
        end = inside + len(data)
        last = cut.count if end == cut.size else end // cut.stripe
        if not data or not (stripes := (1 << last) - (1 << inside // cut.stripe)):
            return
        if all(known.version != entry.version for known in await self._store.variants(entry.target)):
            raise ChangedError("it was purged or changed while it was being fetched")
        self.ledger.fetched(entry.content(chunk), cut, stripes)
        await self._store.keep(entry, cut, start, bytes(data), prefetched=True)
        if stripes & ~self._store.stripes(entry, chunk):
            raise NoRoomError


def _check(request: Request, response: OriginHead) -> None:
    status = response.status
    if status >= 500 or status in (408, 429):
        raise OriginError(f"the origin answered {status}")
    if status not in (200, 206):
        raise UnfitError(f"the origin answered {status}")
    if not rules.storable(request, 200, response):
        raise UnfitError("the origin does not let a shared cache store it")
