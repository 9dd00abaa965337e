"""Streams one body from the origin to everyone who wants its bytes, in bounded memory.

Each reader is a `Follower`. The transfer keeps a window of recent bytes for them, and offers each chunk to
the store. `downloads` starts the transfers.
"""

import asyncio
import sys
import time
from bisect import bisect_right
from collections.abc import Awaitable, Callable
from contextlib import AbstractContextManager

from sbs_cell.http.entry import Entry
from sbs_cell.placement.stripes import CHUNK_BYTES
from sbs_cell.source import Body, FetchError, OriginError, Piece

WINDOW = 2 * CHUNK_BYTES  # Bytes kept behind the newest, for followers that are slower or came later.
# The total seconds that a transfer waits for slow followers while another follower has nothing to read.
SLOW_FOLLOWER_TIMEOUT = 2.0
ABANDONED_AFTER = 120.0  # A transfer stops if no follower has read for this many seconds.

Opener = Callable[["Transfer"], Awaitable[Body]]
Keeper = Callable[["Transfer", int, bytes], Awaitable[bool]]


class Transfer:
    """Downloads the bytes of `entry` from `start` to `end`.

    `end` is None until a body of unknown length has ended. The bytes from `floor` to `arrived` are in memory.
    `keep` is called with what arrived of each chunk, and `waiting` is entered for each wait on the origin.

    If every follower leaves, the transfer still finishes when no more than a chunk is left. It also finishes
    an indivisible object of known length, for as long as every chunk of it is being stored.
    """

    def __init__(
        self,
        entry: Entry,
        start: int,
        end: int | None,
        open_body: Opener,
        keep: Keeper,
        waiting: AbstractContextManager[None],
    ) -> None:
        self.entry = entry
        self.end = end
        self.floor = self.arrived = self._offered = start
        # This turns False once the response may not be stored, or its target is purged or changed.
        self.keeps = True
        self._keep = keep
        self._waiting = waiting
        self._wait_left = SLOW_FOLLOWER_TIMEOUT
        self._starts: list[int] = []
        self._pieces: list[Piece] = []
        self._followers: set[Follower] = set()
        self._opened = False
        self._all_kept = True
        self._failure: FetchError | None = None
        self._progress = asyncio.Event()
        self._moved = asyncio.Event()
        self.task = asyncio.create_task(self._run(open_body))

    @property
    def horizon(self) -> int:
        """The position past which a new fetch would be quicker than waiting, if the origin allows one."""
        return self.arrived + WINDOW if self.entry.divisible else sys.maxsize

    def brings(self, start: int, end: int) -> bool:
        """Whether a follower of this span would get all of it, and without a long wait."""
        reaches = self.end is None or end <= self.end
        sound = not self._failure or self.arrived == self.end
        return reaches and sound and self.floor <= start <= self.horizon

    def follow(self, start: int, end: int | None) -> "Follower":
        follower = Follower(self, start, end)
        self._followers.add(follower)
        self._moved.set()
        return follower

    async def opened(self) -> None:
        """Wait until the origin has confirmed the version."""
        while not self._opened:
            await self._next_progress()

    async def piece_at(self, position: int, end: int | None) -> Piece:
        self._moved.set()
        while position >= self.arrived:
            if position == self.end:
                return b""
            await self._next_progress()
        if position < self.floor:
            raise OriginError("the reply fell too far behind a download that it shared")
        index = bisect_right(self._starts, position) - 1
        start = self._starts[index]
        return memoryview(self._pieces[index])[position - start : None if end is None else end - start]

    def leave(self, follower: "Follower") -> None:
        self._followers.discard(follower)
        self._moved.set()

    async def _next_progress(self) -> None:
        if self._failure:
            raise self._failure.again()
        await self._progress.wait()

    def _announce(self) -> None:
        self._progress.set()
        self._progress = asyncio.Event()

    async def _run(self, open_body: Opener) -> None:
        failure: FetchError = OriginError("the origin's reply ended early")
        try:
            with self._waiting:
                body = await open_body(self)
            try:
                self._opened = True
                self._announce()
                await self._pump(body)
            finally:
                body.close()
        except FetchError as error:
            failure = error
        finally:
            self._failure = failure  # Only a follower that wants more than arrived will meet it.
            self._announce()
        if self.end is not None:
            await self._offer(self.arrived)

    async def _pump(self, body: Body) -> None:
        while self.arrived != self.end and await self._is_wanted():
            with self._waiting:
                piece = await body.read()
            if not piece:
                if self.end is None:
                    self.end = self.arrived
                return
            self._starts.append(self.arrived)
            self._pieces.append(piece if self.end is None else piece[: self.end - self.arrived])
            self.arrived += len(self._pieces[-1])
            self._announce()
            while (boundary := (self._offered // CHUNK_BYTES + 1) * CHUNK_BYTES) <= self.arrived:
                await self._offer(boundary)

    async def _is_wanted(self) -> bool:
        """Wait until there is room in the window. Return False if the transfer should stop instead."""
        while True:
            positions = [follower.position for follower in self._followers if follower.position >= self.floor]
            if not positions:
                self._forget_before(min(self._offered, self.arrived - WINDOW))
                storing = self.keeps and self._all_kept and not self.entry.divisible
                return self.end is not None and (storing or self.end - self.arrived <= CHUNK_BYTES)
            slowest = min(positions)
            fastest = max(positions)
            pace = slowest if self._wait_left > 0 else fastest
            if self.arrived - pace < WINDOW:
                self._forget_before(min(pace, self._offered, self.arrived - WINDOW))
                return True
            self._moved.clear()
            starved = fastest >= self.arrived
            since = time.monotonic()
            try:
                async with asyncio.timeout(self._wait_left if starved else ABANDONED_AFTER):
                    await self._moved.wait()
            except TimeoutError:
                if not starved:
                    return False
            self._wait_left -= (time.monotonic() - since) * starved

    def _forget_before(self, position: int) -> None:
        if (count := bisect_right(self._starts, position) - 1) > 0:
            del self._starts[:count], self._pieces[:count]
            self.floor = self._starts[0]

    async def _offer(self, end: int) -> None:
        start = self._offered
        self._offered = end
        if self.keeps:
            first = max(bisect_right(self._starts, start) - 1, 0)
            placed = zip(self._starts[first:], self._pieces[first:], strict=True)
            parts = [memoryview(piece)[max(start - at, 0) : max(end - at, 0)] for at, piece in placed]
            self._all_kept &= await self._keep(self, start, b"".join(parts))


class Follower:
    """A `Body` that reads a span of a transfer."""

    def __init__(self, transfer: Transfer, start: int, end: int | None) -> None:
        self._transfer = transfer
        self.position = start
        self._end = end

    async def read(self) -> Piece:
        if self.position == self._end:
            return b""
        piece = await self._transfer.piece_at(self.position, self._end)
        self.position += len(piece)
        return piece

    def close(self) -> None:
        self._transfer.leave(self)
