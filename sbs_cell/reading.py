"""Reads spans of one object out of a cell: from its store, a download in progress, or the origin."""

from collections import deque

from sbs_cell.http.messages import Request
from sbs_cell.http.ranges import Span
from sbs_cell.memory import LEAST_BUFFER, Lease
from sbs_cell.placement.stripes import CHUNK_BYTES
from sbs_cell.source import ChangedError, GoneError, Order, Piece
from sbs_cell.storage.store import Store
from sbs_cell.upstream.downloads import Downloads
from sbs_cell.upstream.transfer import Follower


class Reading:
    """The `Body` of an order.

    It finds each piece only when that is asked for, so a slow user holds little.
    """

    def __init__(self, request: Request, order: Order, store: Store, downloads: Downloads) -> None:
        self._request = request
        self._order = order
        self._entry = order.entry
        self._spans = deque(order.spans)
        self._store = store
        self._downloads = downloads
        self._followers: dict[int, Follower] = {}  # By the position that each will read next.
        self._lease = Lease(downloads.memory)

    async def open_gaps(self) -> None:
        """Join or start a download for what the store lacks, and wait until the origin has confirmed it."""
        for start, end in self._spans:
            while start < end:
                follower = self._followers.get(start)
                if not follower and (reached := self._entry.run_end(self._held(start), start)) > start:
                    start = reached
                    continue
                follower = follower or self._join(start, end, True) or self._fetch(start, end)
                start = follower.transfer.end or end
        for follower in list(self._followers.values()):
            await follower.transfer.opened()

    async def read(self) -> Piece:
        self._lease.set(0)
        while self._spans:
            start, end = self._spans[0]
            if follower := self._followers.get(start):
                piece = await follower.read()
                del self._followers[start]
                if piece and start + len(piece) < end:
                    self._followers[start + len(piece)] = follower
                else:
                    follower.close()
            else:
                piece = await self._stored(start, min([end, *(at for at in self._followers if at > start)]))
                if not piece and not self._join(start, end, self._order.fetches):
                    if not self._order.fetches:
                        raise GoneError("the cell no longer holds those bytes")
                    await self.open_gaps()
                    if start not in self._followers:  # The store lists them, but its disk does not answer.
                        self._fetch(start, end)
            if piece:
                self._spans.popleft()
                if start + len(piece) < end:
                    self._spans.appendleft((start + len(piece), end))
                return piece
        return b""

    def close(self) -> None:
        self._lease.set(0)
        while self._followers:
            self._followers.popitem()[1].close()

    def _held(self, position: int) -> int:
        chunk = position // CHUNK_BYTES
        waiting = (
            held for held in self._downloads.handover.held(self._entry) if held.start // CHUNK_BYTES == chunk
        )
        stripes = self._store.stripes(self._entry, chunk)
        for held in waiting:
            stripes |= held.stripes
        return stripes

    async def _stored(self, start: int, end: int) -> Piece:
        """Return the next bytes from the store or a handover, or none if neither has them."""
        entry = self._entry
        chunk = start // CHUNK_BYTES
        base = chunk * CHUNK_BYTES
        stripes = self._store.stripes(entry, chunk)
        if entry.run_end(stripes, start) > start:
            # A view keeps the whole file in memory for as long as the user takes to read it.
            size = entry.cut(chunk).bytes_in(stripes)
            if may_view := self._lease.could_be(size):
                self._lease.set(size)
            else:
                end = min(end, start + LEAST_BUFFER, base + CHUNK_BYTES)
            loaded = await self._store.load(
                entry, chunk, -1 if may_view else entry.stripes(chunk, (start, end))
            )
            if loaded and (reached := min(entry.run_end(loaded.sound, start), end)) > start:
                piece = loaded.bytes_at(start - base, reached - base)
                return piece if may_view else bytes(piece)
        for held in self._downloads.handover.held(entry):
            if (
                held.start // CHUNK_BYTES == chunk
                and (reached := min(entry.run_end(held.stripes, start), end)) > start
            ):
                return bytes(
                    held.data[start - held.start : min(reached, start + 4 * LEAST_BUFFER) - held.start]
                )
        return b""

    def _join(self, start: int, end: int, only_if_near: bool) -> Follower | None:
        for transfer in self._downloads.bringing(self._entry):
            is_near = start <= transfer.horizon or not (only_if_near and self._entry.divisible)
            reach = end if transfer.end is None else transfer.end
            if transfer.floor <= start < reach and is_near:
                self._followers[start] = follower = transfer.follow(start, min(end, reach))
                return follower
        return None

    def _fetch(self, start: int, end: int) -> Follower:
        if not self._entry.divisible:
            raise ChangedError("a part of the object is gone, and the origin cannot send it alone")
        end = self._gap_end((start, end))
        span = self._entry.widened((start, end))
        transfer = self._downloads.fetch_gap(self._request, self._entry, span, self._order.ring)
        self._followers[start] = follower = transfer.follow(start, end)
        return follower

    def _gap_end(self, span: Span) -> int:
        """Return where the next bytes start that are stored or on their way."""
        start, end = span
        entry = self._entry
        ends = [end, *(each.floor for each in self._downloads.bringing(entry) if each.floor > start)]
        for chunk, stripes in self._store.all_stripes(entry).items():
            if start // CHUNK_BYTES <= chunk <= end // CHUNK_BYTES:
                ends += [first for first, _ in entry.spans(chunk, stripes) if first > start]
        return min(ends)
