"""Gathers the body of one response, chunk by chunk, from the stripes of the cells in range.

For each chunk it sends every cell an `Order`, and reads their parts in byte order. If a cell fails, the rest
of the chunk is divided again.
"""

import asyncio
from collections.abc import AsyncIterator, Sequence
from functools import reduce
from operator import or_

from sbs_cell.http.entry import Entry, by_chunk
from sbs_cell.http.ranges import Span
from sbs_cell.placement.stripes import assign
from sbs_cell.serving.cells_in_range import CellsInRange
from sbs_cell.source import (
    Body,
    CellLostError,
    ChangedError,
    Fetched,
    FetchError,
    Order,
    OriginError,
    Piece,
    Source,
    UnreachableError,
)

MOST_RETRIES = 2  # Retries in a row that may bring no byte. Each chunk starts with one more for each cell.
PAUSE_SECONDS = 0.25


class Cursor:
    """Reads a body in pieces of limited size, and tracks the `position` of its next byte."""

    def __init__(self, body: Body, position: int = 0) -> None:
        self.body = body
        self.position = position
        self._left: Piece = b""

    async def take(self, most: int) -> Piece:
        piece = self._left or await self.body.read()
        if not piece:
            raise FetchError("a part of the reply ended early")
        self._left = b""
        if len(piece) > most:
            piece, self._left = memoryview(piece)[:most], memoryview(piece)[most:]
        self.position += len(piece)
        return piece


def first_gap(nearby: CellsInRange, entry: Entry, spans: Sequence[Span]) -> int | None:
    """Return how many chunks of these spans come before the first that the cells do not fully hold.

    Returns None if they hold everything.
    """
    parts = (part for span in spans for part in by_chunk(span))
    for count, (chunk, span) in enumerate(parts):
        if entry.stripes(chunk, span) & ~reduce(or_, nearby.held(entry, chunk), 0):
            return count
    return None


class GatheredBody:
    """A `Body` made of `parts`, which are literal bytes and spans of one version of an object.

    `lead` is a response from the origin that is already bringing some of those bytes.
    """

    def __init__(
        self, nearby: CellsInRange, entry: Entry, parts: Sequence[bytes | Span], lead: Fetched | None
    ) -> None:
        self._nearby = nearby
        self._entry = entry
        self._lead = Cursor(lead.body, lead.head.start) if lead else None
        self._lead_end = (lead.head.end or 0) if lead else 0
        self._open: dict[Source, Cursor] = {}
        # These cells cannot reach the origin, but still send what they hold.
        self._cut_off: set[Source] = set()
        self._current: Source | None = None
        self._opens_with_text = len(parts) > 1
        self._begun = False
        self._pieces = self._all_pieces(parts)

    async def start(self) -> list[Piece]:
        """Read up to and including the first piece of the object itself, which makes its version certain."""
        pieces: list[Piece] = []
        while len(pieces) <= self._opens_with_text and (piece := await self.read()):
            pieces.append(piece)
        self._begun = True
        return pieces

    async def read(self) -> Piece:
        return await anext(self._pieces, b"")

    def close(self) -> None:
        self._drop_lead()
        self._close_parts()

    async def _all_pieces(self, parts: Sequence[bytes | Span]) -> AsyncIterator[Piece]:
        started = False
        for part in parts:
            if isinstance(part, bytes):
                yield part
                continue
            for chunk, span in by_chunk(part):
                if started and not self._lead_to(*span) and first_gap(self._nearby, self._entry, [span]) == 0:
                    await self._nearby.look()  # Other users may have brought it since the response began.
                started = True
                async for piece in self._chunk_pieces(chunk, *span):
                    yield piece

    async def _chunk_pieces(self, chunk: int, start: int, end: int) -> AsyncIterator[Piece]:
        """Yield a span of one chunk. After a failure, what is left of it is divided among the cells again."""
        retries = MOST_RETRIES + len(self._nearby.cells)
        failed = False
        while start < end:
            try:
                for cursor, length, cell in await self._plan(chunk, start, end, tell=not failed):
                    self._current = cell
                    stop = start + length
                    while cursor is self._lead and cursor.position < start:
                        await cursor.take(start - cursor.position)
                    while start < stop:
                        piece = await cursor.take(stop - start)
                        start += len(piece)
                        retries = max(retries, MOST_RETRIES)
                        yield piece
            except FetchError as error:
                retries = retries - 1
                failed = True
                if retries < 0 or isinstance(error, ChangedError) or error.status != 502:
                    raise
                await self._recover(error)
            self._close_parts()

    async def _plan(
        self, chunk: int, start: int, end: int, tell: bool
    ) -> list[tuple[Cursor, int, Source | None]]:
        """Send every cell its order, and return in byte order which cursors to read and how much.

        With `tell`, each cell also counts the request, even if it has nothing to send.
        """
        entry = self._entry
        cells = self._nearby.cells
        cut = entry.cut(chunk)
        held = self._nearby.held(entry, chunk)
        anywhere = reduce(or_, held, 0)
        led = self._lead_to(start, end) or start
        rest = entry.stripes(chunk, (led, end)) if led < end else 0
        shares = self._share_out(chunk, rest, held)
        count = (end - start) / cut.size if tell else 0.0
        missed = min(cut.share_in(entry.stripes(chunk, (start, end)) & ~anywhere), count)
        orders = {}
        for index, cell in enumerate(cells):
            spans = entry.spans(chunk, shares[index], (led, end))
            if spans or tell:
                others = reduce(or_, held[:index] + held[index + 1 :], 0)
                orders[cell] = Order(entry, chunk, spans, count, missed, others)
        await self._send(orders)
        turns = sorted((span, index) for index, order in enumerate(orders.values()) for span in order.spans)
        senders = list(orders)
        plan: list[tuple[Cursor, int, Source | None]] = []
        if self._lead and led > start:
            plan.append((self._lead, led - start, None))
        return plan + [
            (self._open[senders[index]], high - low, senders[index]) for (low, high), index in turns
        ]

    def _share_out(self, chunk: int, wanted: int, held: list[int]) -> list[int]:
        cells = self._nearby.cells
        cut = self._entry.cut(chunk)
        if len(cells) == 1:
            return [wanted]
        shares = assign(cut, wanted, [cell.offset for cell in cells], held)
        able = [index for index, cell in enumerate(cells) if cell not in self._cut_off]
        if able and len(able) < len(cells):
            lacking = wanted & ~reduce(or_, held)
            shares = [share & ~lacking for share in shares]
            moved = assign(cut, lacking, [cells[index].offset for index in able], [0] * len(able))
            for index, stripes in zip(able, moved, strict=True):
                shares[index] |= stripes
        return shares

    async def _send(self, orders: dict[Source, Order]) -> None:
        """Send all orders at once, so that every version is confirmed before the chunk starts to go out."""
        senders = []
        for cell, order in orders.items():
            if order.spans:
                senders.append(cell)
            else:
                await cell.read(self._nearby.request, order)
        if len(senders) == 1:
            outcomes = [await self._order(senders[0], orders[senders[0]])]
        else:
            outcomes = await asyncio.gather(*(self._order(cell, orders[cell]) for cell in senders))
        for cell, failure in zip(senders, outcomes, strict=True):
            if failure:
                self._current = cell
                raise failure

    async def _order(self, cell: Source, order: Order) -> FetchError | None:
        try:
            self._open[cell] = Cursor(await cell.read(self._nearby.request, order))
        except FetchError as error:
            return error
        return None

    async def _recover(self, error: FetchError) -> None:
        if self._current is None:
            self._drop_lead()
        elif isinstance(error, CellLostError):
            await self._nearby.lose(self._current)
        elif isinstance(error, UnreachableError):
            self._cut_off.add(self._current)
        if isinstance(error, OriginError) and self._begun:  # It is too late to tell the user to try again.
            await asyncio.sleep(PAUSE_SECONDS)

    def _lead_to(self, start: int, end: int) -> int | None:
        """Return the position up to which the lead supplies a span, or None if it lacks the span's start."""
        if self._lead and self._lead.position <= start < self._lead_end:
            return min(self._lead_end, end)
        return None

    def _drop_lead(self) -> None:
        if self._lead:
            self._lead.body.close()
            self._lead = None

    def _close_parts(self) -> None:
        while self._open:
            self._open.popitem()[1].body.close()
