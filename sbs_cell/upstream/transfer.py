"""Streams one body from the origin to everyone who wants its bytes, in bounded memory.

Each reader is a `Follower`. The transfer keeps a window of recent bytes for them, and offers each chunk to
the store. `downloads` starts the transfers.
"""

import asyncio
import sys
import time
from bisect import bisect_right
from collections.abc import Awaitable, Callable
from contextlib import AbstractContextManager, suppress

from sbs_cell.http.entry import Entry
from sbs_cell.memory import Lease, Memory
from sbs_cell.placement.stripes import CHUNK_BYTES, SMALL_BYTES
from sbs_cell.source import Body, FetchError, GoneError, OriginError, Piece, Ring

# While memory can be spared, a transfer runs this far ahead of its fastest follower, and of its slowest.
LEAD, WINDOW = CHUNK_BYTES // 2, 2 * CHUNK_BYTES
SHORT_WINDOW = CHUNK_BYTES // 8  # When memory is short, it keeps only this much.
NEAR = CHUNK_BYTES // 4  # A reader who starts further ahead than this is served sooner by a new fetch.
# The total seconds that a transfer waits for slow followers while another follower has nothing to read.
SLOW_FOLLOWER_TIMEOUT = 1.0
ABANDONED_AFTER = 120.0  # A transfer stops if no follower has read for this many seconds.

Opener = Callable[["Transfer"], Awaitable[Body]]
Keeper = Callable[["Transfer", int, bytes], Awaitable[bool]]


class Transfer:
    """Downloads the bytes of `entry` from `start` to `end`, for the cells of a `ring` to keep.

    `end` is None until a body of unknown length has ended. The bytes from `floor` to `arrived` are in memory.
    `keep` is called with what arrived of each chunk, and `waiting` is entered for each wait on the origin.

    If every follower leaves, the transfer still finishes when no more than a chunk is left. It also finishes
    an indivisible object of known length, for as long as every chunk of it is being stored.
    """

    def __init__(
        self,
        entry: Entry,
        span: tuple[int, int | None],
        ring: Ring,
        open_body: Opener,
        keep: Keeper,
        waiting: AbstractContextManager[None],
        memory: Memory,
    ) -> None:
        self.entry = entry
        self.ring = ring
        self.floor, self.end = span
        self.arrived = self._offered = self.floor
        # This turns False once the response may not be stored, or its target is purged or changed.
        self.keeps = True
        self.is_open = False  # The origin has confirmed the version.
        self._keep = keep
        self._waiting = waiting
        self._memory = memory
        self._lease = Lease(memory)
        self._wait_left = SLOW_FOLLOWER_TIMEOUT
        self._starts: list[int] = []
        self._pieces: list[Piece] = []
        self._followers: set[Follower] = set()
        self._all_kept = True
        self._failure: FetchError | None = None
        self._progress = asyncio.Event()
        self._moved = asyncio.Event()
        self.task = asyncio.create_task(self._run(open_body))
        self.task.add_done_callback(lambda _: self._release())

    @property
    def horizon(self) -> int:
        """The position past which a new fetch would be quicker than waiting, if the origin allows one."""
        return self.arrived + NEAR if self.entry.takes_ranges else sys.maxsize

    @property
    def is_sound(self) -> bool:
        return not self._failure or self.arrived == self.end

    def follow(self, start: int, end: int | None) -> "Follower":
        follower = Follower(self, start, end)
        self._followers.add(follower)
        self._moved.set()
        return follower

    async def opened(self) -> None:
        while not self.is_open:
            await self._next_progress()

    async def piece_at(self, position: int, end: int | None) -> Piece:
        self._moved.set()
        while position >= self.arrived:
            if position == self.end:
                return b""
            await self._next_progress()
        if position < self.floor:
            raise GoneError("the reply fell too far behind a download that it shared")
        index = bisect_right(self._starts, position) - 1
        start = self._starts[index]
        piece = memoryview(self._pieces[index])[position - start : None if end is None else end - start]
        if self.task.done():
            self._release()
        return piece

    def leave(self, follower: "Follower") -> None:
        self._followers.discard(follower)
        self._moved.set()
        if self.task.done():
            self._release()

    def abort(self, failure: FetchError) -> None:
        self._failure = self._failure or failure
        self._announce()
        self.task.cancel()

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
                self.is_open = True
                self._announce()
                await self._pump(body)
            finally:
                body.close()
        except FetchError as error:
            failure = error
        finally:
            self._failure = self._failure or failure  # Only a follower that wants more than arrived meets it.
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
            self._lease.set(self.arrived - self.floor)
            self._announce()
            while (boundary := (self._offered // CHUNK_BYTES + 1) * CHUNK_BYTES) <= self.arrived:
                await self._offer(boundary)

    async def _is_wanted(self) -> bool:
        """Wait until there is room in the window. Return False if the transfer should stop instead."""
        idle_since = time.monotonic()
        while True:
            if self._memory.is_short and self.arrived - self._offered > SHORT_WINDOW:
                await self._offer_early()
            lead, window = (LEAD, WINDOW) if self._memory.can_spare(0) else (0, SHORT_WINDOW)
            # Until its length is known an object cannot be found in the store, so latecomers join it here.
            kept_from = self._offered if self.keeps else self.arrived
            kept_from = min(kept_from, self.arrived - window) if self.end is None else kept_from
            positions = [follower.position for follower in self._followers if follower.position >= self.floor]
            if not positions:
                self._forget_before(kept_from)
                storing = self.keeps and self._all_kept and not self.entry.divisible
                return self.end is not None and (storing or self.end - self.arrived <= CHUNK_BYTES)
            slowest = (
                min(positions) if self._wait_left > 0 else max(min(positions), self.arrived - window + 1)
            )
            self._forget_before(min(slowest, kept_from))
            if self.arrived - max(positions) <= lead and self.arrived - slowest < window:
                return True
            self._moved.clear()
            starved = max(positions) >= self.arrived
            since = time.monotonic()
            with suppress(TimeoutError):  # It wakes now and then, in case memory has run short meanwhile.
                async with asyncio.timeout(self._wait_left if starved else SLOW_FOLLOWER_TIMEOUT):
                    await self._moved.wait()
                    idle_since = time.monotonic()
            self._wait_left -= (time.monotonic() - since) * starved
            if time.monotonic() - idle_since > ABANDONED_AFTER:
                return False

    def _forget_before(self, position: int) -> None:
        count = len(self._starts) if position >= self.arrived else bisect_right(self._starts, position) - 1
        if count > 0:
            del self._starts[:count], self._pieces[:count]
            self.floor = self._starts[0] if self._starts else self.arrived
            self._lease.set(self.arrived - self.floor)

    def _release(self) -> None:
        """Once the download is over, keep only what the followers have yet to read."""
        self._forget_before(min((follower.position for follower in self._followers), default=self.arrived))

    async def _offer_early(self) -> None:
        """Free the part of a chunk that has arrived: by storing its stripes, or by not storing the object."""
        self.keeps &= self.entry.divisible
        await self._offer(self.arrived // SMALL_BYTES * SMALL_BYTES)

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
        self.transfer = transfer
        self.position = start
        self._end = end

    async def read(self) -> Piece:
        if self.position == self._end:
            return b""
        piece = await self.transfer.piece_at(self.position, self._end)
        self.position += len(piece)
        return piece

    def close(self) -> None:
        self.transfer.leave(self)
