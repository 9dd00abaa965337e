"""One cell, which serves the stripes that it holds, and fetches and stores the ones that it lacks.

It joins the store to the origin. The local handler calls it directly, and other handlers call it through
`peers.server`. It tells the prefetcher what its users ask for.
"""

import hmac
from collections.abc import Callable
from operator import itemgetter

from sbs_cell.http import fields, freshness, rules
from sbs_cell.http.entry import Entry, by_chunk
from sbs_cell.http.messages import Request
from sbs_cell.http.ranges import Span
from sbs_cell.placement.stripes import CHUNK_BYTES
from sbs_cell.prefetch.prefetcher import Prefetcher
from sbs_cell.source import Body, Chain, Fetched, FetchedHead, FetchError, FetchOptions, Holding, Order, Piece
from sbs_cell.storage.store import Store
from sbs_cell.upstream.collapsing import RequestCollapser
from sbs_cell.upstream.downloads import Downloads
from sbs_cell.upstream.origin import Origin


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
        purge_token: str | None,
    ) -> None:
        self.name = name
        self.offset = store.disk.offset
        self.downloads = downloads
        self._store = store
        self._origin = origin
        self._purge_token = purge_token
        self._collapser = RequestCollapser(store, origin, self.downloads)
        self._prefetcher = prefetcher
        downloads.is_ordered = prefetcher.is_ordered
        downloads.on_measured = self._note_chunks

    def hit(self, request: Request, now: float) -> tuple[Entry, memoryview] | None:
        """Return a fresh object that is wholly in memory, and count the request. Otherwise return None.

        This is a shortcut for the commonest kind of request.
        """
        found = self._store.in_memory(request)
        if not found or not freshness.reusable(found[0].freshness, request, now):
            return None
        self._prefetcher.saw(request)
        self._hear(Order(found[0], 0, [], 1.0, 0.0, 0))
        return found

    async def look(self, request: Request) -> Holding | None:
        self._prefetcher.saw(request)
        entry = await self._store.select(request)
        if entry is None:
            return None
        stripes = self._store.all_stripes(entry)
        self.downloads.add_coming(entry, stripes)
        return Holding(entry, stripes)

    async def ask(self, request: Request, options: FetchOptions, upload: Body | None = None) -> Fetched:
        self._origin.check_for_loop(request)
        if not upload and not rules.bypasses(request):
            return await self._collapser.ask(request, options)
        response, body = await self._origin.send(request, frozenset(), [], upload)
        changed = []
        if request.method not in rules.SAFE_METHODS and response.status < 400:
            changed = self._origin.targets_changed(request, response)
        return Fetched(
            FetchedHead(response.status, fields.pairs(response.headers), invalidated=changed), body
        )

    async def read(self, request: Request, order: Order) -> Body:
        entry = order.entry
        chunk = order.chunk
        if order.count:
            self._hear(order)
        followers = Chain()
        transfers = []
        parts: list[tuple[int, Piece | Body]] = []

        def fetch(stripes: int, span: Span) -> None:
            for run in entry.spans(chunk, stripes, span):
                for transfer, part in self.downloads.bring(request, entry, chunk, run):
                    transfers.append(transfer)
                    followers.parts.append(follower := transfer.follow(*part))
                    parts.append((part[0], follower))

        try:
            held = self._store.stripes(entry, chunk)
            base = chunk * CHUNK_BYTES
            wanted = [(entry.stripes(chunk, span), span) for span in order.spans]
            # Join transfers before reading the disk, because a transfer could end during the read.
            for stripes, span in wanted:
                if stripes & ~held:
                    fetch(stripes & ~held, span)
            loaded = (
                await self._store.load(entry, chunk) if any(held & stripes for stripes, _ in wanted) else None
            )
            sound = loaded.sound if loaded else 0
            for stripes, span in wanted:
                if stripes & held & ~sound:
                    fetch(stripes & held & ~sound, span)
                if loaded:
                    runs = entry.spans(chunk, stripes & held & sound, span)
                    parts += [(start, loaded.bytes_at(start - base, end - base)) for start, end in runs]
            for transfer in transfers:
                await transfer.opened()
        except BaseException:
            followers.close()
            raise
        return Chain(part for _, part in sorted(parts, key=itemgetter(0)))

    async def invalidate(self, targets: list[str]) -> None:
        # A weak validator may miss the change, so only divisible entries are kept for revalidation.
        for target in targets:
            await self._withdraw(target, lambda known: [rules.invalidated(e) for e in known if e.divisible])

    async def purge(self, target: str, token: str) -> bool:
        if not is_token(token, self._purge_token):
            raise FetchError("that is not the purge token", 403)
        found = bool(await self._store.variants(target))
        if not await self._withdraw(target, lambda known: []):
            raise FetchError("the cell's disk does not answer, so a restart could undo the purge", 503)
        return found

    def _hear(self, order: Order) -> None:
        entry = order.entry
        chunk = order.chunk
        content = entry.content(chunk)
        self._store.disk.hear(content, entry.cut(chunk), order.count, order.missed, order.shared)
        self._prefetcher.heard(content, entry, chunk)

    def _note_chunks(self, entry: Entry) -> None:
        for chunk, _ in by_chunk((0, entry.length or 0)):
            self._prefetcher.heard(entry.content(chunk), entry, chunk)

    async def _withdraw(self, target: str, change: Callable[[list[Entry]], list[Entry]]) -> bool:
        """Change a target's entries, and stop fetches in progress from storing the old ones again.

        Returns False if the disk did not make the change in time.
        """
        self._collapser.void(target)
        self._prefetcher.void(target)
        for transfer in self.downloads.of(target):
            transfer.keeps = False
        if not await self._store.revise(target, change):
            return True
        return await self._store.flush()


def is_token(given: str, token: str | None) -> bool:
    return token is not None and hmac.compare_digest(given.encode(errors="replace"), token.encode())
