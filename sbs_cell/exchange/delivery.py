"""Plans the body of one response as parts, each of which one cell sends from its store or from the origin."""

from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass

from sbs_cell.exchange.coverage import Coverage
from sbs_cell.exchange.steps import Send, Stream, Write
from sbs_cell.http.ranges import Span
from sbs_cell.placement.stripes import CHUNK_BYTES, assign
from sbs_cell.source import ChangedError, Order, Source

MOST_SKIPPED = CHUNK_BYTES  # Of a stream's bytes, to reach a part that could also be fetched alone.
MOST_AHEAD = 16  # Parts that are planned at once. Each gap among them takes a connection to the origin.


@dataclass(slots=True)
class _Part:
    """The bytes from `start` to `end`, which are at `offset` in a stream.

    They belong to the `wanted` span.
    """

    stream: Stream
    offset: int
    start: int
    end: int
    wanted: Span


class Delivery:
    """Turns the literal bytes and spans of a response into orders for the cells, and into bytes to send.

    `streams` are those that have been opened and are still needed.
    """

    def __init__(self, parts: Sequence[bytes | Span], coverage: Coverage, ready: list[Stream]) -> None:
        """`ready` are streams that the cells are sending already, which are used before any other."""
        self.coverage = coverage
        self.streams = set(ready)
        self._ready = ready
        # Each span that is still to be planned comes with the position that planning has reached in it.
        self._unplanned: deque[bytes | tuple[int, Span]] = deque(
            part if isinstance(part, bytes) else (part[0], part) for part in parts
        )
        self._planned: deque[bytes | _Part] = deque()
        self._heard: tuple[int, Span] | None = None

    @property
    def is_complete(self) -> bool:
        return not self._planned and not self._unplanned

    def plan(self, ahead: int, fetchers: Sequence[Source]) -> dict[Stream, Order] | None:
        """Plan the next part, and those that start within `ahead` bytes after it. Return their orders.

        Gaps go to the `fetchers`. If there is a gap and no fetcher, return None. Raises `ChangedError` if the
        next part is a gap that cannot be fetched alone.
        """
        orders: dict[Stream, Order] = {}
        while self._unplanned and len(self._planned) < MOST_AHEAD and self._lead() < ahead:
            item = self._unplanned[0]
            if isinstance(item, bytes):
                self._planned.append(item)
                self._unplanned.popleft()
                continue
            position, wanted = item
            part = self._from_ready(position, wanted) or self._order(position, wanted, fetchers, orders)
            if part is None:
                if orders or (self._planned and not self.coverage.entry.divisible):
                    break
                if self.coverage.entry.divisible:
                    return None
                raise ChangedError("a part of the object is gone, and the origin cannot send it alone")
            self._planned.append(part)
            self._unplanned.popleft()
            if part.end < wanted[1]:
                self._unplanned.appendleft((part.end, wanted))
        return orders

    def next(self) -> Send | Write:
        """Return the next bytes to send, which are at most a chunk."""
        part = self._planned[0]
        if isinstance(part, bytes):
            return Write(part)
        chunk = part.start // CHUNK_BYTES
        low, high = chunk * CHUNK_BYTES, (chunk + 1) * CHUNK_BYTES
        heard = []
        if self._heard != (chunk, part.wanted):
            self._heard = chunk, part.wanted
            heard = self.coverage.heard(chunk, (max(part.wanted[0], low), min(part.wanted[1], high)))
        return Send(part.stream, part.offset, min(part.end, high) - part.start, heard)

    def advance(self, sent: int) -> None:
        """Note that so many of the next bytes have been sent."""
        part = self._planned[0]
        if isinstance(part, bytes):
            self._planned.popleft()
            return
        part.start += sent
        part.offset += sent
        if part.start == part.end:
            self._planned.popleft()
            if part.end == part.stream.spans[-1][1]:
                self.streams.discard(part.stream)

    def abandon_streams(self) -> None:
        """Put back all that is planned and not sent, to be planned anew."""
        self.streams = set()
        self._ready = []
        while self._planned:
            part = self._planned.pop()
            if isinstance(part, bytes):
                self._unplanned.appendleft(part)
                continue
            if part.end < part.wanted[1]:
                self._unplanned.popleft()
            self._unplanned.appendleft((part.start, part.wanted))

    def _lead(self) -> int:
        """Return how many bytes are planned beyond the next to be sent, or -1 if none are planned."""
        sizes = [part.end - part.start for part in self._planned if not isinstance(part, bytes)]
        return sum(sizes) - min(sizes[0], CHUNK_BYTES) if sizes else -1

    def _from_ready(self, position: int, wanted: Span) -> _Part | None:
        for stream in self._ready:
            offset = 0
            for start, end in stream.spans:
                skipped = offset + position - start - stream.used
                is_near = skipped <= MOST_SKIPPED or not self.coverage.entry.divisible
                if start <= position < end and skipped >= 0 and is_near:
                    part = _Part(stream, offset + position - start, position, min(end, wanted[1]), wanted)
                    stream.used = part.offset + part.end - part.start
                    return part
                offset += end - start
        return None

    def _order(
        self, position: int, wanted: Span, fetchers: Sequence[Source], orders: dict[Stream, Order]
    ) -> _Part | None:
        coverage = self.coverage
        entry = coverage.entry
        starts = (start for stream in self._ready if not stream.used for start, _ in stream.spans)
        limit = min([wanted[1], *(start for start in starts if start > position)])
        if found := coverage.holder(position):
            cell, end = found[0], min(found[1], limit)
            order = Order(entry, [(position, end)])
        elif entry.divisible and fetchers:
            # Users who meet the same gap choose the same cell, so that they share one request.
            chunk = position // CHUNK_BYTES
            stripe = entry.stripes(chunk, (position, position + 1))
            shares = assign(entry.cut(chunk), stripe, [each.offset for each in fetchers], [0] * len(fetchers))
            cell, end = fetchers[shares.index(stripe)], coverage.gap_end(position, limit)
            order = Order(entry, [(position, end)], True, tuple(each.name for each in coverage.cells))
        else:
            return None
        stream = Stream(cell, order.spans)
        self.streams.add(stream)
        orders[stream] = order
        return _Part(stream, 0, position, end, wanted)
